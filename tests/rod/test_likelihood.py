"""The likelihood against dense covariance matrices, and Stan's density against NumPy's."""

import numpy as np
import pytest
from scipy import stats

import melanozoo as mz
from calibration.rod import noise_covariance
from melanozoo.engines import Density, sample_stan
from melanozoo.model import Run, lognormal
from melanozoo.registry import get_model
from melanozoo.rod.cascade.equations import TABLE_1, solve
from melanozoo.rod.cascade.solver import take
from melanozoo.rod.inference.problem import problem_from
from melanozoo.rod.recording import light
from melanozoo.rod.results.posterior import FlashResponses
from tests.rod.support import likelihood_of, one_draw

TRUTH = {"k_r": 12, "k_pde": 0.625, "beta_dark": 1, "gain": 0.0396, "dark_current": 20}
TRUTH |= {"sigma": 0.2, "slow_fraction": 0.6, "slow_time_s": 0.4, "amplitude_cv": 0.1}
OWN_TRUTH = {"kappa": 9, "k_cyc": 0.1, "t01": 0.01, "t10": 0.2}
OWN_TRUTH |= {"channel_hill": 2.5, "cyclase_hill": 2, "delay_s": 0.05, "shutoff_speedup": 3}
TIMES = {"duration_s": 5, "baseline_s": 0.9, "sample_rate_hz": 10}


@pytest.mark.parametrize(("run", "cv"), [(1, 0), (3, 0), (1, 0.1), (3, 0.1)])
def test_sweeps_and_blocks_match_dense_gaussians(run, cv):
    frame = mz.simulate("rod-cascade", flash=[300, 3000], sweeps=5, **TIMES)
    values, points, length = one_draw(TRUTH | {"amplitude_cv": cv}), 60 // run, 5
    likelihood = likelihood_of(frame, steps=500, max_points=points)
    averaging = np.repeat(np.eye(points), run, axis=1) / run
    sweeps, blocks = [], []
    for _, rows in frame.groupby("sweep"):
        flash = rows["flash"].iloc[0]
        cgmp = solve(TABLE_1, light.flash(flash), rows["time_s"].to_numpy()).cgmp
        mean = 20 * (1 - cgmp / cgmp[0])
        covariance = noise_covariance(TRUTH, 60, 0.1) + cv**2 * 300 / flash * np.outer(mean, mean)
        covariance += likelihood.recording.noise_floor**2 * np.eye(60)
        residual = averaging @ (rows["response"].to_numpy() - mean)
        covariance = averaging @ covariance @ averaging.T

        def density(kept, residual=residual, covariance=covariance):
            contrasts = np.diff(np.eye(points)[kept], axis=0)
            normal = stats.multivariate_normal(cov=contrasts @ covariance @ contrasts.T)
            return normal.logpdf(contrasts @ residual)

        index = np.arange(points)
        sweeps.append(density(index))
        blocks += [sweeps[-1] - density(index // length != b) for b in np.unique(index // length)]
    # Cosines and differences are two bases of the same contrasts, a constant volume apart.
    volume = (np.log(points) - (points - 1) * np.log(run)) / 2
    by_sweep = likelihood.by_sweep(values)[0]
    assert by_sweep == pytest.approx(np.array(sweeps) + volume, abs=1e-3)
    # Leaving a block out takes the harmonic mean, here over the draws of the sweep's amplitude.
    terms = likelihood.by_block(take(values, [0] * 2000), length, np.random.default_rng(1))
    weights = np.exp(blocks - terms)
    error = 4 * weights.std(axis=0) / np.sqrt(len(weights))
    assert (abs(weights.mean(axis=0) - 1) < 1e-3 + error).all()
    assert np.median(error) < 0.05


@pytest.mark.parametrize(
    ("model", "repeats", "options"),
    [
        ("rod-cascade", 1, {}),
        ("rod-cascade", 5, {"feedback": "free", "flash_duration_s": 0}),
        ("rod-cascade", 1, {"cascade": "extended"}),
        ("rod-cascade", 5, {"cascade": "extended", "rhodopsin_feedback": True}),
        ("rod-hmm", 5, {"polarity": "negative"}),
        ("rod-hmm", 1, {"filter": "matched"}),
    ],
)
def test_stan_density_is_numpys_with_missing_samples(model, repeats, options):
    frame = mz.simulate(model, flash=[0, 300, 30000], background=[0, 500], sweeps=repeats, **TIMES)
    frame["n_trials"] = np.where(frame["background"] > 0, 7, 1)
    frame.loc[[3, 70, 71, 200], "response"] = np.nan
    likelihood = likelihood_of(frame, model, **options)
    priors, rng = get_model(model).default_priors(likelihood.recording), np.random.default_rng(1)
    centre = TRUTH | OWN_TRUTH
    values = {name: centre[name] * rng.uniform(0.7, 1.3, 6) for name in priors}
    problem = problem_from(likelihood, priors, values)
    density = Density(problem.program, problem.data)
    points = [density.unconstrain(start) for start in problem.starts]
    terms = likelihood.by_sweep(values).sum(axis=1)
    assert [density.constrain(x)["log_lik"].sum() for x in points] == pytest.approx(terms, 1e-7)

    def log_jacobian(point):
        moved = [density.constrain(x) for x in (point, *(point + 1e-7 * np.eye(len(point))))]
        table = np.array([[values[name].item() for name in priors] for values in moved])
        return np.linalg.slogdet((table[1:] - table[0]) / 1e-7)[1]

    ours = terms + sum(prior.logpdf(values[name]) for name, prior in priors.items())
    theirs = [density(x)[0] - log_jacobian(x) for x in points]
    assert np.diff(theirs) == pytest.approx(np.diff(ours), rel=1e-7, abs=1e-4)


def test_stans_replicates_have_the_models_mean_and_noise():
    frame = mz.simulate("rod-cascade", flash=[300, 3000], sweeps=2, **TIMES)
    likelihood = likelihood_of(frame, max_points=30)
    priors = get_model("rod-cascade").default_priors(likelihood.recording)
    priors = {name: lognormal(TRUTH[name], 1e-4) for name in priors}
    values = one_draw({name: TRUTH[name] for name in priors})
    problem = problem_from(likelihood, priors, values, prior_only=True)
    data = {**problem.data, **problem.export_data}
    draws = sample_stan(problem.program, data, Run(1, 1, 100, 500), problem.starts)
    terms = likelihood.by_sweep({name: draws.variables[name][0] for name in priors})
    assert draws.variables["log_lik"][0].sum(axis=1) == pytest.approx(terms.sum(axis=1), 1e-7)
    noise = draws.variables["response_rep"][0, ..., 1] - likelihood.points(values)[1]
    contrasts = np.diff(np.eye(30), axis=0)
    averaged = contrasts @ np.repeat(np.eye(30), 2, axis=1) / 2
    covariance = averaged @ noise_covariance(TRUTH, 60, 0.1) @ averaged.T / 2
    white = np.linalg.solve(np.linalg.cholesky(covariance), contrasts @ noise.T)
    assert np.mean(white**2) == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))


def test_quoted_measures_are_those_of_the_simulated_response():
    # The record ends before any of the peaks.
    frame = mz.simulate("rod-cascade", flash=[0, 2000], background=[0, 600], duration_s=0.3)
    likelihood = likelihood_of(frame)
    found = FlashResponses(likelihood, one_draw(TRUTH)).measures()
    time_s = np.arange(40_000) / 1000

    def response(flash, background):
        cgmp = solve(TABLE_1, light.flash(flash, background), time_s).cgmp
        return 20 * (cgmp[0] - cgmp) / TABLE_1.steady_cgmp(1)

    for index, background in enumerate([0, 600]):
        bright, dim = response(2000, background), response(0.1, background)
        assert found["peak_response"][0, 2 * index : 2 * index + 2] == pytest.approx(
            [0, bright.max()], 1e-4
        )
        assert found["time_to_peak_s"][0, 2 * index + 1] == pytest.approx(
            time_s[bright.argmax()], abs=1e-3
        )
        assert found["dim_time_to_peak_s"][0, index] == pytest.approx(
            time_s[dim.argmax()], abs=1e-3
        )
        assert found["sensitivity"][0, index] == pytest.approx(dim.max() / 0.1, 1e-3)
        assert found["integration_time_s"][0, index] == pytest.approx(
            dim.sum() / 1000 / dim.max(), 1e-3
        )
