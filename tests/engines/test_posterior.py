"""The mode, the metric and the joining of modes, against exact answers."""

import dataclasses

import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import signal

from melanozoo.engines import Density, StanDraws, find_modes, sample_posterior
from melanozoo.engines.chains import sample_until_mixed
from melanozoo.engines.interface import end_to_end
from melanozoo.model import Run, StanProblem
from melanozoo.stats.mixing import smallest_bfmi
from melanozoo.stats.modes import without_strays

DRAWS = ("chain", "draw")
NORMAL = """
data { int N; vector[N] centre; matrix[N, N] precision; }
parameters { vector[N] x; vector[0] unused; }
model { x ~ multi_normal_prec(centre, precision); }
"""
TWO_MODES = """
data { real share; }
parameters { vector<lower=0>[3] x; }
model {
  target += log_mix(share, gamma_lpdf(x | 8, 8), gamma_lpdf(x | 100, 2));
}
"""
FUNNEL = """
parameters { vector[4] effect; real<lower=0> spread; cholesky_factor_corr[3] factor; }
model { effect ~ normal(1, spread); spread ~ normal(0, 1); factor ~ lkj_corr_cholesky(2); }
"""


def written(tmp_path, source):
    (path := tmp_path / "program.stan").write_text(source)
    return path


@pytest.fixture
def ridge(tmp_path):
    """A normal whose axes span four orders of magnitude."""
    rng = np.random.default_rng(0)
    axes, sd = np.linalg.qr(rng.normal(size=(30, 30)))[0], np.geomspace(1e-4, 1, 30)
    precision = (axes / sd**2) @ axes.T
    data = {"N": 30, "centre": rng.normal(size=30), "precision": (precision + precision.T) / 2}
    return StanProblem(written(tmp_path, NORMAL), data, [{"x": np.zeros(30), "unused": []}])


def test_the_mode_of_a_normal_has_its_centre_and_covariance(ridge):
    (mode,) = find_modes(ridge)
    assert mode.distance(ridge.data["centre"]) < 0.01
    whitened = mode.spread.T @ ridge.data["precision"] @ mode.spread
    np.testing.assert_allclose(whitened, np.eye(30), atol=0.1)


def test_a_known_mode_and_metric_take_the_place_of_the_search(tmp_path, monkeypatch):
    centre, sd = np.arange(8.0), np.geomspace(1e-4, 1, 8)
    data = {"N": 8, "centre": centre, "precision": np.diag(sd**-2)}
    start = {"x": centre, "unused": []}
    problem = StanProblem(written(tmp_path, NORMAL), data, [start], variances=2 * sd**2)
    monkeypatch.delattr("melanozoo.engines.density.optimise")
    draws = sample_posterior(problem, Run(1, 4, 50, 500))
    z = np.moveaxis((draws.variables["x"] - centre) / sd, -1, 0)
    for values, exact in ((z, 0), (z**2, 1)):
        assert (abs(values.mean(axis=(1, 2)) - exact) < 4 * array_stats.mcse(values)).all()
    assert draws.stats["n_steps"].mean() < 16


def assert_the_metric_is_kept(ridge, engine, warmup):
    draws = sample_posterior(ridge, Run(1, 4, warmup, 300, engine=engine))
    assert draws.stats["n_steps"].mean() < 16  # Stan's own estimate would need hundreds
    x = np.moveaxis(draws.variables["x"], -1, 0)
    assert np.abs((x.mean(axis=(1, 2)) - ridge.data["centre"]) / array_stats.mcse(x)).max() < 4.5


@pytest.mark.parametrize("warmup", [100, 149, 150, 400])
def test_no_warm_up_overwrites_the_metric(ridge, warmup):
    assert_the_metric_is_kept(ridge, "embedded", warmup)


@pytest.mark.parametrize("share", [0.5, 0.15])
def test_modes_are_joined_in_proportion_to_their_masses(tmp_path, share):
    starts = [{"x": np.full(3, x)} for x in (0.5, 1.5, 40)]
    problem = StanProblem(written(tmp_path, TWO_MODES), {"share": share}, starts)
    draws = sample_posterior(problem, Run(1, 4, 200, 1000))
    near = draws.variables["x"][..., 0] < 10
    error = np.sqrt(share * (1 - share) / near.size)
    assert abs(near.mean() - share) < 4 * error
    assert abs(min(draws.mode_shares) - share) < 4 * error
    assert draws.stats.attrs["mode_r_hat"] < 1.02
    density = Density(problem.program, problem.data)
    heights = density.heights(density.unconstrain_draws(draws.variables, {})[0])
    assert draws.stats["lp"][0].to_numpy() == pytest.approx(heights)


def test_a_stray_chain_counts_only_where_a_modes_own_run_has_left_it():
    stayed, left = np.array([[0, 0, 0, 1, 1, 1, 0, 0]]), np.array([[0, 0, 0, 1, 0, 0, 0, 0]])
    assert without_strays(stayed, [4, 4]).tolist() == [[0, 0, 0, -1, 1, 1, -1, -1]]
    assert without_strays(left, [4, 4]).tolist() == [[0, 0, 0, 1, -1, -1, -1, -1]]


def test_held_parameters_stay_at_their_start(tmp_path):
    start = {"effect": np.zeros(4), "spread": 0.4, "factor": np.eye(3)}
    problem = StanProblem(written(tmp_path, FUNNEL), {}, [start], hold=("spread", "factor"))
    (mode,) = find_modes(problem)
    found = Density(problem.program, {}).constrain(mode.centre)
    np.testing.assert_allclose([found["spread"], *found["effect"]], [0.4, 1, 1, 1, 1], atol=1e-3)


def test_chains_that_have_not_mixed_run_on_and_are_thinned(ridge):
    easy = dataclasses.replace(ridge, watch=("x",))
    assert "thin" not in sample_posterior(easy, Run(1, 4, 100, 1000)).stats.attrs

    class SlowChains:
        parts = ()

        def extended(self, draws):
            shocks = np.random.default_rng(len(self.parts)).normal(size=(4, 500 + draws))
            diverging = np.arange(4 * draws).reshape(4, -1) == len(self.parts) + 1
            walk = signal.lfilter([1], [1, -0.9], shocks)[:, 500:]
            stats = xr.Dataset({"diverging": (DRAWS, diverging), "energy": (DRAWS, walk)})
            self.parts += (StanDraws({"x": walk}, stats),)
            return end_to_end(self.parts)

    longer = sample_until_mixed(chains := SlowChains(), ["x"], Run(1, 4, 100, 1000))
    first = chains.parts[0]
    assert longer.variables["x"].shape == (4, 1000)
    assert array_stats.ess(first.variables["x"]) < 400 < array_stats.ess(longer.variables["x"])
    assert longer.stats["diverging"].sum() == longer.stats.attrs["thin"]
    # That of the chains as they ran is 2 (1 - 0.9); thinning would at least double it.
    assert 0.1 < smallest_bfmi(longer.stats) < 0.2
