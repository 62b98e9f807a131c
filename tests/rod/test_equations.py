"""Reference values are from LSODA at rtol 1e-10, confirmed by Radau."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

from melanozoo.rod.cascade.equations import TABLE_1, BayesianFilter, solve, solve_stochastic
from melanozoo.rod.recording import light


def test_dark_state():
    assert TABLE_1.steady_calcium(1) == pytest.approx(0.80604449, abs=1e-8)
    assert TABLE_1.steady_cgmp(1) == pytest.approx(3.47402527, abs=1e-8)


@pytest.mark.parametrize(
    ("intensity", "calcium"),
    [(100, 0.64639480), (600, 0.38005629), (1000, 0.30447331), (10000, 0.08766182)],
)
def test_steady_light(intensity, calcium):
    assert TABLE_1.steady_calcium(TABLE_1.steady_beta(intensity)) == pytest.approx(calcium, 1e-7)
    settled = solve(TABLE_1, light.step(intensity), np.array([60.0]))
    assert settled.calcium[0] == pytest.approx(calcium, 1e-7)


@pytest.mark.parametrize(
    ("background", "flash", "lowest", "at", "gap"),
    [
        (0, 200, 0.67371604, 0.87264, 0.128953),
        (0, 800, 0.46412628, 0.67199, 0.280359),
        (0, 2000, 0.30608864, 0.48763, 0.385863),
        (0, 85000, 0.03174143, 0.28957, 0.663213),
        (600, 200, 0.35644303, 0.46511, 0.014390),
        (600, 800, 0.30321067, 0.42163, 0.045689),
        (600, 2000, 0.23962562, 0.36593, 0.083231),
        (600, 85000, 0.03143203, 0.28944, 0.262752),
    ],
)
def test_flash_references(background, flash, lowest, at, gap):
    time_s = np.arange(200_001) / 200_000
    path = solve(TABLE_1, light.flash(flash, background), time_s)
    assert path.calcium.min() == pytest.approx(lowest, rel=1e-6)
    assert time_s[path.calcium.argmin()] == pytest.approx(at, abs=1e-5)
    odds = BayesianFilter(t01=0.1, t10=0.1).follow(path.beta[::200])
    assert np.abs(odds - path.calcium[::200]).max() == pytest.approx(gap, abs=1e-6)


def test_periodic_light_drives_beta_as_a_linear_system_would():
    time_s, c = np.linspace(40, 50, 30), TABLE_1
    transfer = c.gain / ((2j + c.k_r) * (2j + c.k_pde))
    expected = c.steady_beta(100) - 100 * (transfer * np.exp(2j * time_s)).real
    assert solve(c, light.periodic(100, np.pi), time_s).beta == pytest.approx(expected, 1e-7)


def test_a_brief_flash_in_a_table_is_not_stepped_over():
    table = light.tabulated(np.array([0, 5, 5.001]), np.array([0, 2e5, 0]))
    time_s = np.linspace(0.1, 3, 30)
    expected = solve(TABLE_1, light.flash(200, 0, 0.001), time_s).cgmp
    assert solve(TABLE_1, table, time_s + 5).cgmp == pytest.approx(expected, 1e-7)


@pytest.mark.parametrize(
    "stimulus", [light.flash(2000), light.flash(2000, 600, 0), light.step(30), light.periodic(1000)]
)
def test_stochastic_mean_follows_the_deterministic_cascade(stimulus):
    time_s, trials = np.array([-0.1, 0.05, 0.2, 0.5, 1, 2]), 400
    noisy = solve_stochastic(TABLE_1, stimulus, time_s, np.random.default_rng(1), trials)
    smooth = solve(TABLE_1, stimulus, time_s)
    for name in ("beta", "cgmp", "calcium"):
        draws = getattr(noisy, name)
        error = draws.std(axis=0) / np.sqrt(trials)
        assert (np.abs(draws.mean(axis=0) - getattr(smooth, name)) < 4 * error).all()


@pytest.mark.parametrize("rhodopsin", [0, 20])
def test_dark_variance_is_that_of_the_linearised_cascade(rhodopsin):
    c, trials = TABLE_1, 4000
    beta = c.steady_beta(rhodopsin)
    cgmp, calcium = c.steady_cgmp(beta), c.steady_calcium(beta)
    feedback = c.gamma * c.k_cyc / (c.k_cyc + calcium) ** 2
    drift = [  # R*, its hydrolysis, spontaneous PDE, cGMP, calcium
        [-c.k_r, 0, 0, 0, 0],
        [c.gain, -c.k_pde, 0, 0, 0],
        [0, 0, -c.k_off, 0, 0],
        [0, -cgmp, -c.beta_sub * cgmp, -beta, -feedback],
        [0, 0, 0, c.eta, -c.kappa],
    ]
    exact = solve_continuous_lyapunov(np.array(drift), -np.diag([rhodopsin, 0, 2 * c.k_on, 0, 0]))
    rng = np.random.default_rng(1)
    dark = solve_stochastic(c, light.flash(0), np.array([0.0]), rng, trials, rhodopsin)
    beta_variance = c.beta_sub**2 * c.k_on / c.k_off + exact[1, 1]
    measured = [dark.beta.var(), dark.cgmp.var(), dark.calcium.var()]
    four_errors = 4 * np.sqrt(2 / trials)
    assert measured == pytest.approx([beta_variance, exact[3, 3], exact[4, 4]], rel=four_errors)
