from dataclasses import replace

import numpy as np
import pytest

import melanozoo as mz
from melanozoo.calcium.inference import gp_basis
from melanozoo.calcium.inference.gp_basis import Basis
from melanozoo.calcium.models import gp
from melanozoo.engines.embedded import bind
from melanozoo.engines.programs import program_path
from tests.calcium.reference import prepare

SHORT = {"start": 0, "end": 20, "chains": 1, "warmup": 120, "draws": 120, "jobs": 1, "quiet": True}


def rhythm(times):
    return 4 * np.exp(np.sin(2 * np.pi * times / 1.5))


@pytest.mark.parametrize("lengthscale", [0.25, 1, 5, 20, 60])
def test_one_basis_holds_the_kernel_at_every_lengthscale(lengthscale):
    basis = Basis((100, 120), cutoff=16, longest=60)
    times = basis.knots
    exact = np.exp(-0.5 * ((times[:, None] - times) / lengthscale) ** 2)
    centring = np.eye(times.size) - np.r_[0.5, np.ones(times.size - 2), 0.5] / (times.size - 1)
    exact = centring @ exact @ centring.T
    scaled = basis.matrix * basis.sinusoids.weight_sd(lengthscale)
    assert np.abs(scaled @ scaled.T - exact).max() < 0.02 * exact.max()


@pytest.mark.parametrize("hyperparameters", [[1, 0, -1, 2], [0.5, 1.5, 0.3, 0]])
def test_whitening_leaves_the_weights_prior_normalised(hyperparameters):
    trains = prepare(gp.MODEL, [mz.simulate("calcium-gp")["time_s"]])
    priors = gp.MODEL.default_priors(trains)
    basis, guess = gp_basis.survey(trains, priors)

    def log_mass(plain):
        """The prior is Gaussian in the innovations, so Laplace's method is exact."""
        data = gp_basis.problem_on(basis, guess, trains, priors, plain).data | {"prior_only": 1}
        model, size = bind(program_path("calcium_gp"), data), basis.sinusoids.size
        value, slope = model.log_prob_grad(np.r_[hyperparameters, np.zeros(size)])
        slopes = [model.log_prob_grad(np.r_[hyperparameters, unit])[1] for unit in np.eye(size)]
        precision = (slope - slopes)[:, 4:]
        gain = slope[4:] @ np.linalg.solve(precision, slope[4:])
        return value + (gain - np.linalg.slogdet(precision)[1]) / 2

    assert log_mass(False) == pytest.approx(log_mass(True), abs=1e-6)


def test_the_basis_is_sized_for_a_fast_rhythm_with_no_slow_trend():
    def reach(intensity):
        spikes = mz.simulate("calcium-gp", intensity=intensity, trials=4)
        trains = prepare(gp.MODEL, [t for _, t in spikes.groupby("trial")["time_s"]])
        return gp_basis.survey(trains, gp.MODEL.default_priors(trains))[0].sinusoids.reach

    assert reach("cosines") < 2 * np.pi / 1.5 < reach(rhythm)


def start_too_small(monkeypatch):
    survey = gp_basis.survey

    def small(*arguments):
        basis, guess = survey(*arguments)
        return replace(basis, cutoff=0.1), guess

    monkeypatch.setattr(gp_basis, "survey", small)


def verdicts(fit):
    return {check.name: check.passed for check in fit.diagnose().sampler_checks}


def test_a_basis_that_proves_too_small_is_enlarged(monkeypatch):
    start_too_small(monkeypatch)
    fit = mz.fit("calcium-gp", **SHORT)
    assert fit.metadata["basis_size"] > 16
    assert verdicts(fit)["GP basis"]


def test_a_basis_that_cannot_grow_is_reported(monkeypatch):
    start_too_small(monkeypatch)
    monkeypatch.setattr(gp_basis, "MOST_FUNCTIONS", 16)
    fit = mz.fit("calcium-gp", **SHORT)
    assert not verdicts(fit)["GP basis"]
    assert not fit.diagnose().converged


def test_knots_that_prove_too_few_are_doubled_then_reported(monkeypatch):
    usual = mz.fit("calcium-gp", **SHORT).metadata
    monkeypatch.setattr(gp_basis, "MOST_QUADRATURE_SD", 1e-6)
    fit = mz.fit("calcium-gp", **SHORT)
    assert fit.metadata["knots"] > 3 * usual["knots"]
    assert fit.metadata["quadrature_sd"] < usual["quadrature_sd"] / 4
    assert not verdicts(fit)["GP quadrature"]
