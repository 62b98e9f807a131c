"""Each Stan program's density against dense linear algebra, up to a constant."""

import dataclasses

import numpy as np
import pytest
from scipy import special, stats

from melanozoo.engines.embedded import bind
from melanozoo.engines.programs import program_path
from melanozoo.fluorescence.gp.bumps import Bumps, Regression, Signal
from melanozoo.fluorescence.gp.effects import EffectBasis, EffectRegression, EffectScales, Weights
from melanozoo.fluorescence.gp.frames import Frames
from melanozoo.fluorescence.gp.kernels import FourierKernel, InducingKernel, LatentScales
from melanozoo.fluorescence.gp.trials import TrialRegression, Trials, Variation
from melanozoo.fluorescence.inference.effects import stan_data
from melanozoo.fluorescence.inference.latent import LatentSearch
from melanozoo.fluorescence.inference.mode import TrialMode
from melanozoo.fluorescence.inference.problem import trial_data
from melanozoo.fluorescence.recording.experiment import Axis, Observations
from melanozoo.fluorescence.recording.samples import TERMS
from melanozoo.model import Prior
from tests.fluorescence import dense

TIME, VALUE = dense.uneven_samples()
PRIOR = Prior("lognormal", 0, 1)
PRIORS = dict.fromkeys([*LatentScales._fields, "effect_sd", "lengthscale", *TERMS], PRIOR) | {
    "noise_correlation": Prior("beta", 1, 1)
}
SWITCHES = {"prior_only": 0, "generate": 0}
VARIATIONS = [
    Variation(np.array([0.2, 0.1, 0.05]), 0.5, 2.0),
    Variation(np.array([0.05, 0.4, 0.01]), 0.1, 0.7),
    Variation(np.array([0.4, 0.02, 0.1]), 0.8, 1.2),
]
POINTS = [(0.3, 1.0, 0.3), (0.5, 0.6, 0.5), (0.8, 2.0, 0.4)]


def unconstrained(point):
    """The program's coordinates, and their prior density with its Jacobian."""
    return np.log(point), stats.norm.logpdf(np.log(point)).sum()


def mode_of(time, value, terms, stimuli=1):
    """Five trials about some first fit. The whitening must be exact wherever it is centred."""
    trial = np.arange(len(time)) % 5
    trials = Trials.unfitted(time, trial, value, terms, trial % stimuli).around(
        np.sin(2 * time) + 1.5
    )
    deviations = np.outer([1, -0.3, -0.7, 0.3, -0.3], [0.1, 0.2, 0.03])
    variation = dataclasses.replace(VARIATIONS[0], deviations=deviations) if terms else Variation()
    return TrialMode(trials, variation, np.empty(0))


def latent_data(kernel, mode):
    search = LatentSearch(None, 0.0, PRIORS, kernel)
    search.frames, search.scales = Frames.of(TIME, VALUE), LatentScales(0.4, 1, 0.3)
    return search.stan_data(mode) | trial_data(mode.trials, PRIORS) | SWITCHES


def errors(trials, noise_sd, variation):
    """The covariance of all but the signal, the terms' coordinates, and their prior density."""
    if not trials.terms:
        return noise_sd**2 * np.eye(len(trials.time)), [], 0
    rho, (logs, prior) = variation.correlation, unconstrained([*variation.sds, variation.growth])
    covariance = dense.trial_covariance(trials, noise_sd, variation)
    return covariance, np.insert(logs, 3, special.logit(rho)), prior + np.log(rho * (1 - rho))


@pytest.mark.parametrize("terms", [(), TERMS])
def test_fourier_program_is_the_exact_gp(terms):
    mode = mode_of(TIME, VALUE, terms)
    data = latent_data(FourierKernel(size=384, n_coarse=12, origin=TIME.min(), period=15.0), mode)
    model, offsets = bind(program_path("fluorescence_gp"), data), []
    for (lengthscale, signal, noise), variation in zip(POINTS, VARIATIONS, strict=True):
        x, prior = unconstrained((lengthscale, signal, noise))
        covariance, more, more_prior = errors(mode.trials, noise, variation)
        kernel = signal**2 * dense.rbf(TIME, TIME, lengthscale)
        exact = dense.log_evidence(kernel + covariance, 0, VALUE)
        offsets.append(dense.integrated_over_z(model, [*x, *more]) - prior - more_prior - exact)
    assert np.ptp(offsets) < (1e-3 if terms else 1e-4)


@pytest.mark.parametrize("rows_at_once", [7, 4096])
def test_banded_signal_under_noise_with_memory_is_the_exact_gp(monkeypatch, rows_at_once):
    monkeypatch.setattr("melanozoo.fluorescence.gp.bumps._ROWS_IN_CACHE", rows_at_once)
    trials, variation = mode_of(TIME, VALUE, TERMS).trials, Variation(np.zeros(3), 0.6, 2.0)
    frames = (
        Frames.of(TIME, VALUE).linked(trials.succession).weighted(VALUE, trials.noise(variation))
    )
    regression = Regression(frames, Bumps.of(0.4, frames.span))
    kernel = dense.rbf(TIME, TIME, 0.4)
    whole = kernel + dense.trial_covariance(trials, 0.3, variation)
    assert regression.log_evidence(1, 0.3) == pytest.approx(
        dense.log_evidence(whole, 0, VALUE), abs=0.01
    )
    mean, covariance = dense.conditional(whole, kernel, kernel, 0, VALUE)
    signal = Signal(regression, 1, 0.3)
    np.testing.assert_allclose(signal.at_samples(), mean, atol=1e-3)
    variance = signal.variance(regression.design)[frames.of_sample]
    np.testing.assert_allclose(variance, covariance.diagonal(), rtol=0.01)


def test_deviations_are_the_dense_conditional_mean():
    trials, variation = mode_of(TIME, VALUE, TERMS, stimuli=2).trials, VARIATIONS[0]
    regression = TrialRegression(trials, trials.noise(variation, 0.3))
    found = regression.solve(regression.scores(VALUE[:, None]), variation.sds)[..., 0]
    whole = dense.trial_covariance(trials, 0.3, variation)
    noise = dense.trial_covariance(trials, 0.3, dataclasses.replace(variation, sds=np.zeros(3)))
    shift = trials.shift(dataclasses.replace(variation, deviations=found))
    np.testing.assert_allclose(shift, (whole - noise) @ np.linalg.solve(whole, VALUE), atol=1e-8)


def test_inducing_program_is_titsias_bound():
    data = latent_data(InducingKernel(20), mode_of(TIME, VALUE, ()))
    model, offsets = bind(program_path("fluorescence_gp_inducing"), data), []
    for point in POINTS:
        x, prior = unconstrained(point)
        bound = dense.titsias_bound(TIME, data["inducing_time_s"], *point, VALUE)
        offsets.append(model.log_prob_grad(x)[0] - prior - bound)
    assert np.ptp(offsets) < 1e-5


@pytest.fixture(scope="module")
def anova():
    rng = np.random.default_rng(0)
    inputs = np.column_stack([rng.uniform(1, 8, 90), rng.uniform(0, 360, 90)])
    axes = [Axis.of("x", inputs[:, 0], None), Axis.of("angle", inputs[:, 1], 360)]
    value = np.sin(inputs[:, 0]) * np.cos(np.radians(inputs[:, 1])) + rng.normal(2, 0.3, 90)
    reach, strength = np.array([[0.6, 1.0], [1.0, 1.4], [1.6, 2.0]]), np.full(3, 1e5)
    basis = EffectBasis.sized(axes, [(0,), (1,), (0, 1)], reach, strength, 600)
    return EffectRegression(Observations(axes, inputs, value), basis)


ANOVA_POINTS = [
    EffectScales(np.array([0.3, 0.5, 0.7]), np.array([0.7, 1.2]), 0.3),
    EffectScales(np.array([1.0, 0.1, 0.4]), np.array([1.2, 1.9]), 0.5),
]


def dense_anova_evidence(data, scales, errors=None):
    def standardised(kernel, values, grid):
        def centred(a, b):
            means = kernel(a, grid).mean(axis=1)[:, None] + kernel(grid, b).mean(axis=0)
            return kernel(a, b) - means + kernel(grid, grid).mean()

        return centred(values, values) / centred(grid, grid).diagonal().mean()

    (x, angle), steps = data.inputs.T, (np.arange(300) + 0.5) / 300
    linear = standardised(
        lambda a, b: dense.rbf(a, b, scales.column_lengthscale[0] * x.std()),
        x,
        x.min() + np.ptp(x) * steps,
    )
    width = np.degrees(scales.column_lengthscale[1] / np.sqrt(2))
    circular = standardised(
        lambda a, b: sum(dense.rbf(a + 360 * k, b, width) for k in range(-3, 4)), angle, 360 * steps
    )
    kernel = np.tensordot(scales.effect_sd**2, [linear, circular, linear * circular], 1)
    errors = scales.noise_sd**2 * np.eye(len(x)) if errors is None else errors
    return dense.log_evidence(kernel + errors + 100 * data.value.var(), 0, data.centred)


@pytest.mark.parametrize("scales", ANOVA_POINTS)
def test_anova_basis_is_the_exact_gp(anova, scales):
    exact = dense_anova_evidence(anova.data, scales)
    assert Weights(anova, scales).log_evidence == pytest.approx(exact, abs=0.01)


def test_anova_slope_matches_differences(anova):
    x = ANOVA_POINTS[0].log()

    def evidence(at):
        return Weights(anova, EffectScales.from_log(at, 3)).log_evidence

    numeric = [(evidence(x + step) - evidence(x - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(
        Weights(anova, ANOVA_POINTS[0]).log_evidence_slope(), numeric, atol=1e-4
    )


@pytest.mark.parametrize("terms", [(), TERMS])
def test_anova_program_is_the_exact_gp(anova, terms):
    mode = mode_of(anova.data.inputs[:, 0], anova.data.value, terms, stimuli=2)
    data = stan_data(Weights(anova, ANOVA_POINTS[0]), mode, PRIORS)
    data |= trial_data(mode.trials, PRIORS) | SWITCHES
    model = bind(program_path("fluorescence_anova"), data)
    offsets = []
    for scales, variation in zip(ANOVA_POINTS, VARIATIONS, strict=False):
        covariance, more, prior = errors(mode.trials, scales.noise_sd, variation)
        prior += stats.norm.logpdf(scales.log()).sum()
        exact = dense_anova_evidence(anova.data, scales, covariance)
        offsets.append(dense.integrated_over_z(model, [*scales.log(), *more]) - prior - exact)
    assert np.ptp(offsets) < 0.02
