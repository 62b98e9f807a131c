import numpy as np
import pytest
from scipy import stats

from melanozoo.fluorescence.gp import banded, bumps
from melanozoo.fluorescence.gp.banded import Cholesky, determinant_and_form
from melanozoo.fluorescence.gp.bumps import Bumps, Regression, Signal
from melanozoo.fluorescence.gp.frames import Ar1, Frames, Succession
from melanozoo.fluorescence.gp.kernels import BumpKernel, InducingKernel, LatentScales
from tests.fluorescence import dense

TIME, VALUE = dense.uneven_samples()
FRAMES = Frames.of(TIME, VALUE)
NEW = np.linspace(-1, 11, 37)


@pytest.mark.parametrize("size", [5, 12, 13])
def test_band_of_the_inverse(size):
    rng = np.random.default_rng(size)
    lower = np.triu(np.tril(rng.normal(size=(size, size))), -3) + 4 * np.eye(size)
    matrix = lower @ lower.T

    def band(full):
        return np.array([np.pad(np.diagonal(full, -d), (0, d)) for d in range(4)])

    factor = Cholesky(band(matrix))
    np.testing.assert_allclose(factor.inverse_band(), band(np.linalg.inv(matrix)), atol=1e-12)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("size", [3, 10, 14, 15, 24, 47])
def test_a_band_factored_in_blocks_matches_the_dense_matrix(size, monkeypatch):
    monkeypatch.setattr(banded, "_ENTRIES_IN_CACHE", 40)
    rng = np.random.default_rng(size)
    lower = np.triu(np.tril(rng.normal(size=(size, size))), -3) + 4 * np.eye(size)
    matrix, vector = lower @ lower.T, rng.normal(size=size)
    band = np.array([np.pad(np.diagonal(matrix, -d), (0, d), constant_values=9) for d in range(4)])
    found = determinant_and_form(lambda columns: band[:, columns].copy(), 4, vector)
    exact = np.linalg.slogdet(matrix)[1], vector @ np.linalg.solve(matrix, vector)
    assert found == pytest.approx(exact)


@pytest.mark.parametrize("jitter", [0, 0.03])
def test_noise_with_memory_matches_the_exact_gp_across_blocks(jitter, monkeypatch):
    monkeypatch.setattr(bumps, "_ROWS_IN_CACHE", 16)
    rng, trial = np.random.default_rng(0), np.repeat([0, 1], 50)
    time = np.tile(np.arange(50) / 10, 2) + rng.uniform(0, jitter, 100)
    value = np.sin(3 * time) + rng.normal(0, 0.3, 100)
    succession = Succession.of(10 * time, trial, np.ones(100, bool))
    noise = Ar1(succession, rng.uniform(0.5, 2, 100), 0.6)
    frames = Frames.of(time, value).linked(succession).weighted(value, noise)
    regression = Regression(frames, Bumps.of(0.3, frames.span))
    signal = Signal(regression, 1, 0.3)

    kernel, precision = dense.rbf(time, time, 0.3), noise.precision().toarray()
    total = kernel + 0.09 * np.linalg.inv(precision)
    exact = stats.multivariate_normal.logpdf(value, cov=total)
    assert regression.log_evidence(1, 0.3) == pytest.approx(exact, abs=1e-3)
    mean = kernel @ np.linalg.solve(total, value)
    np.testing.assert_allclose(signal.at_samples(), mean, atol=1e-4)

    covariance = kernel - kernel @ np.linalg.solve(total, kernel)
    samples, shares = np.arange(48) + np.arange(3)[:, None], rng.normal(size=(3, 48))
    exact = np.einsum("ai,bi,abi->i", shares, shares, covariance[samples[:, None], samples])
    found = signal.variance_of(frames.of_sample[samples], shares)
    # The covariance of bumps beyond the band is left out.
    np.testing.assert_allclose(found, exact, rtol=1e-3)


@pytest.mark.parametrize("form", [BumpKernel, InducingKernel])
@pytest.mark.parametrize("lengthscale", [0.03, 0.4, 30])
def test_matches_the_exact_gp(lengthscale, form):
    regression = form().regression(FRAMES, lengthscale, (-1, 11))
    kernel, cross, prior = (
        1.44 * dense.rbf(a, b, lengthscale) for a, b in ((TIME, TIME), (NEW, TIME), (NEW, NEW))
    )
    exact = dense.log_evidence(kernel, 0.3, VALUE)
    assert regression.log_evidence(1.2, 0.3) == pytest.approx(exact, abs=0.02)
    mean, covariance = dense.conditional(kernel, cross, prior, 0.3, VALUE)
    signal, design = Signal(regression, 1.2, 0.3), regression.bumps.at(NEW)
    np.testing.assert_allclose(signal.mean(design), mean, atol=2e-3)
    # Inducing inputs lose about 1e-5 of the signal's variance.
    np.testing.assert_allclose(signal.variance(design), covariance.diagonal(), rtol=5e-3, atol=5e-5)


def test_few_inducing_inputs_give_titsias_bound():
    regression = InducingKernel(15).regression(FRAMES, 0.4)
    steps = np.arange(regression.bumps.size) - regression.bumps.window // 2 + 1
    inducing = FRAMES.span[0] + FRAMES.duration / 14 * steps
    bound = dense.titsias_bound(TIME, inducing, 0.4, 1.2, 0.3, VALUE)
    assert regression.log_evidence(1.2, 0.3) == pytest.approx(bound, abs=1e-3)
    assert bound < dense.log_evidence(1.44 * dense.rbf(TIME, TIME, 0.4), 0.3, VALUE) - 10


def test_draws_have_the_exact_covariance():
    near = np.array([3.5, 4.2, 4.5, 7.0])
    regression = Regression(FRAMES, Bumps.of(0.4, FRAMES.span))
    draws = Signal(regression, 1, 0.3).draws(
        regression.bumps.at(near), 20_000, np.random.default_rng(0)
    )
    kernels = (dense.rbf(a, b, 0.4) for a, b in ((TIME, TIME), (near, TIME), (near, near)))
    mean, covariance = dense.conditional(*kernels, 0.3, VALUE)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(20_000)
    assert np.abs(np.cov(white) - np.eye(4)).max() < 4 * np.sqrt(2 / 20_000)


def test_leave_one_out_matches_refitting():
    error, sd = Signal(Regression(FRAMES, Bumps.of(0.4, FRAMES.span)), 1, 0.3).leave_one_out(VALUE)
    kernel = dense.rbf(TIME, TIME, 0.4)
    for i in (0, 40, 79):
        rest = np.arange(len(TIME)) != i
        mean, variance = dense.conditional(
            kernel[rest][:, rest], kernel[[i]][:, rest], 1, 0.3, VALUE[rest]
        )
        assert error[i] == pytest.approx(VALUE[i] - mean[0], abs=1e-3)
        assert sd[i] == pytest.approx(np.sqrt(variance[0, 0] + 0.09), rel=1e-3)


def test_series_are_independent():
    series = np.arange(len(TIME)) % 3
    kernel = dense.rbf(TIME, TIME, 0.4) * np.equal.outer(series, series)
    regression = Regression(Frames.of(TIME, VALUE, series), Bumps.of(0.4, FRAMES.span))
    exact = dense.log_evidence(kernel, 0.3, VALUE)
    assert regression.log_evidence(1, 0.3) == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("form", ["bumps", "inducing", "sinusoids"])
def test_each_form_of_the_kernel_is_the_exact_gp_and_knows_when_it_is_too_small(form):
    """test_programs.py holds the Stan programs of the last two to the same dense kernel."""
    scales = LatentScales(0.4, 1.2, 0.3)
    draws = np.array([scales])

    def kernel(size):
        chosen = (InducingKernel if form == "inducing" else BumpKernel)(size)
        return chosen if form == "bumps" else chosen.for_nuts(FRAMES, draws, np.ones(1))

    enough, few = kernel(None), kernel(8)
    exact = 1.44 * dense.rbf(TIME, TIME, 0.4)
    mean = dense.conditional(exact, exact, exact, 0.3, VALUE)[0]
    np.testing.assert_allclose(enough.signal(FRAMES, scales).at_samples(), mean, atol=2e-3)
    assert enough.form == form and enough.error(FRAMES, draws) < 0.03
    assert few.error(FRAMES, draws) > 0.5 or few.lengthscales(FRAMES, (0.1, 5))[0] > 0.4
    if form == "sinusoids":
        design = enough.basis.at(TIME) * enough.basis.weight_sd(0.4)
        np.testing.assert_allclose(1.44 * design @ design.T, exact, atol=0.01)
