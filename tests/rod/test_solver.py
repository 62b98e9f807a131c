"""Stan's fixed steps against SciPy's adaptive ones, and against the iterated filter."""

import numpy as np
import pytest
import stanli

from melanozoo.locations import shipped
from melanozoo.rod.cascade.equations import BayesianFilter, Cascade, solve
from melanozoo.rod.cascade.solver import SolverGrid, cgmp_fall
from melanozoo.rod.recording import light

RODS = {
    "amphibian": (Cascade(), 12, [200, 2000, 85000], 600),
    "mammalian": (Cascade(k_r=25, k_pde=5, beta_dark=4, gain=15), 2, [5, 100, 5000], 100),
    "equal rates": (Cascade(k_r=1.1, k_pde=1.1, kappa=1.5), 7, [1, 100, 10000], 30),
}


@pytest.fixture(scope="module")
def stan():
    source = (shipped("stan") / "functions" / "rod_kinetics.stan").read_text()
    mir = stanli.stan_to_mir(f"functions {{{source}}} model {{}}")
    return lambda name, **arguments: stanli.Function(name, mir=mir)(**arguments)


def arguments(stan, c, lights, grid):
    photons = np.array([grid.photons(each) for each in lights])
    names = ("k_r", "k_pde", "beta_dark", "gain", "kappa", "k_cyc", "eta", "gamma", "rho")
    return {name: float(getattr(c, name)) for name in names} | {
        "added": stan("photons_by_step", photons=photons),
        "background": np.array([float(each.background) for each in lights]),
        "h": grid.step_s,
    }


@pytest.mark.parametrize("rod", RODS)
@pytest.mark.parametrize(("is_adapted", "duration"), [(False, 0.01), (True, 0.0)])
def test_stan_agrees_with_scipy_up_to_the_saturating_flash(stan, rod, is_adapted, duration):
    c, end_s, flashes, background = RODS[rod]
    lights = [light.flash(flash, background * is_adapted, duration) for flash in flashes]
    grid, dark = SolverGrid(1500, end_s), c.steady_cgmp(c.beta_dark)
    given = arguments(stan, c, lights, grid)
    pde = stan("pde_course", **{name: given[name] for name in ("added", "h", "k_r", "k_pde")})
    for each, active, fall in zip(lights, pde, stan("cgmp_fall", **given), strict=True):
        exact, resting = solve(c, each, grid.time_s), c.steady_beta(each.background)
        assert resting + c.gain * active == pytest.approx(exact.beta, abs=1e-5 * exact.beta.max())
        assert c.steady_cgmp(resting) - dark * fall == pytest.approx(exact.cgmp, abs=1e-6 * dark)


@pytest.mark.parametrize(("t01", "t10", "within"), [(0.001, 0.002, 3e-5), (0.1, 0.1, 5e-3)])
def test_stan_filter_agrees_with_equation_11(stan, t01, t10, within):
    c, end_s, flashes, _ = RODS["amphibian"]
    grid, time_s = SolverGrid(600, end_s + 0.0005), np.arange(1000 * end_s + 1) / 1000
    given = arguments(stan, c, [light.flash(flash) for flash in flashes], grid)
    change = -c.steady_calcium(1) * stan("odds_fall", t01=t01, t10=t10, step_s=0.001, **given)
    for flash, ours in zip(flashes, change @ grid.interpolation(time_s + 0.0005).T, strict=True):
        exact = BayesianFilter(t01=t01, t10=t10).follow(solve(c, light.flash(flash), time_s).beta)
        assert ours == pytest.approx(exact - exact[0], abs=within * np.ptp(exact))


def test_absurd_rates_cannot_fail_a_step():
    rates, grid = 10 ** np.random.default_rng(1).uniform(-4, 5, (5, 300, 1)), SolverGrid(24, 10)
    photons = np.outer(grid.photons(light.flash(1)), [1, 1e9])
    assert np.isfinite(cgmp_fall(Cascade(*rates), photons, np.array([0, 1e6]), grid.step_s)).all()
