"""Sample a program in its own parameters, with the geometry worked out here.

1. Optimise from the problem's starts to its modes, and take the curvature at each.
2. Its inverse is NUTS's metric. Stan would replace a metric with its own noisier estimate in any
   warm-up of 150 iterations or more, so a longer warm-up is run in two parts, and the draws of the
   first mend the metric of the second. If some of them diverge, the second takes shorter steps.
3. Modes that the chains do not cross between are sampled apart and joined by their masses.
4. Chains that have not mixed in the problem's watched variables run on, and are thinned.

A problem that asks for jumps goes to jumps/ in place of steps 2 and 3. One that knows its mode
skips steps 1 to 3: it is too large for a curvature, and Stan adapts its diagonal metric.
"""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr
from scipy.special import softmax

from melanozoo.engines.chains import NutsChains, ends, sample_until_mixed
from melanozoo.engines.density import Density, find_modes
from melanozoo.engines.interface import Chains, Nuts, StanDraws, Values
from melanozoo.engines.jumps import JumpingChains
from melanozoo.model import Run, StanProblem
from melanozoo.stats import modes as regions
from melanozoo.stats.arrays import Array, spread_over
from melanozoo.stats.mixing import smallest_bfmi
from melanozoo.stats.modes import Laplace, refined_covariance

WARMUP_THAT_KEEPS_METRIC = 149

_FIRST_TUNING, _LAST_TUNING, _MINOR_WARMUP = 40, 100, 60
_FEWEST_TUNING_DRAWS = 500
_SCATTER = 1.5  # of the starts about a known mode, in sds, so that R-hat can tell the chains apart
_RETUNING = 50  # iterations, for the step size of those chains when they run on
_FEW_DIVERGENT = 0.003
_FREE_CROSSINGS = 0.04  # of the draws
_SPARE_DRAWS, _SHORTEST_SHARE = 4, 0.15  # a mode's run, against its rough share of the mass


def sample_posterior(problem: StanProblem, run: Run) -> StanDraws:
    return sample_until_mixed(start_chains(problem, run), problem.watch, run)


def start_chains(problem: StanProblem, run: Run) -> Chains:
    density = Density(problem.program, problem.data)
    if problem.variances is not None:
        return _from_known_mode(problem, density, problem.variances, run)
    modes = find_modes(problem, density)
    if problem.jumps and run.engine == "embedded":  # CmdStan would start anew at every transition
        return JumpingChains(problem, density, modes, run)
    if len(modes) == 1:
        return _in_one_mode(problem, density, modes[0], run)
    return _InEachMode(problem, density, modes, run)


def _from_known_mode(problem: StanProblem, density: Density, variances: Array, run: Run) -> Chains:
    away = run.rng(100).uniform(-_SCATTER, _SCATTER, (run.chains, len(variances)))
    points = density.unconstrain(problem.starts[0]) + variances**0.5 * away
    nuts = Nuts(problem.target_accept, inverse_metric=variances)
    return NutsChains(density.sample, _inits_at(problem, density, points), nuts, run, _RETUNING)


def _in_one_mode(problem: StanProblem, density: Density, mode: Laplace, run: Run) -> Chains:
    return NutsChains(density.sample, *tuned_start(problem, density, mode, run))


class _InEachMode:
    def __init__(
        self, problem: StanProblem, density: Density, modes: Sequence[Laplace], run: Run
    ) -> None:
        self._problem, self._density, self._modes, self._run = problem, density, modes, run
        shares = softmax([mode.log_mass for mode in modes])
        self._lengths = np.clip(_SPARE_DRAWS * shares, _SHORTEST_SHARE, 1)
        self._chains: dict[int, Chains] = {}
        self._points: dict[int, Array] = {}
        self._draws = 0

    def extended(self, draws: int) -> StanDraws:
        runs, count = [], len(self._modes)
        for index, mode in enumerate(self._modes):
            if not self._draws and not self._is_visited(index):
                own = self._run.reseeded(101, index).stage(index / count, 1 / count)
                if self._lengths[index] < 1:
                    own = dataclasses.replace(own, warmup=min(own.warmup, _MINOR_WARMUP))
                self._chains[index] = _in_one_mode(self._problem, self._density, mode, own)
            if index in self._chains:
                runs.append(self._run_on(index, int(np.ceil(self._lengths[index] * draws))))
        self._draws += draws
        self._run.progress(1.0)
        if len(runs) == 1:
            return runs[0]
        apart, points = [self._modes[index] for index in self._chains], [*self._points.values()]
        return _joined(self._density, apart, runs, points, self._draws, self._run.rng(102))

    def _is_visited(self, index: int) -> bool:
        """Freely, by the chains of a larger mode."""
        visits = [regions.nearest(self._modes, own) == index for own in self._points.values()]
        return any(
            np.diff(visit).mean() >= _FREE_CROSSINGS for visit in visits if visit[0, 1:].size
        )

    def _run_on(self, index: int, draws: int) -> StanDraws:
        whole = self._chains[index].extended(draws)
        new = whole.last(draws).variables
        points = self._density.unconstrain_draws(new, self._problem.empty_parameters)
        self._points[index] = np.hstack([self._points.get(index, points[:, :0]), points])
        return whole


def scattered_inits(
    problem: StanProblem, density: Density, mode: Laplace, run: Run
) -> list[Values]:
    return _inits_at(problem, density, density.scattered(mode, run.chains, run.rng(100)))


def _inits_at(problem: StanProblem, density: Density, points: Iterable[Array]) -> list[Values]:
    return [
        problem.empty_parameters | {name: own[name] for name in density.parameters}
        for own in map(density.constrain, points)
    ]


def nuts_with(problem: StanProblem, covariance: Array) -> Nuts:
    metric = (covariance + covariance.T) / 2 if problem.metric == "dense_e" else np.diag(covariance)
    return Nuts(problem.target_accept, metric=problem.metric, inverse_metric=metric.copy())


def tuned_start(
    problem: StanProblem, density: Density, mode: Laplace, run: Run
) -> tuple[list[Values], Nuts, Run]:
    """The first part of the warm-up: each chain's start, the metric, and the rest of the run."""
    inits, nuts = scattered_inits(problem, density, mode, run), nuts_with(problem, mode.covariance)
    if run.warmup <= WARMUP_THAT_KEEPS_METRIC:
        return inits, nuts, run

    last = min(_LAST_TUNING, run.warmup // 2)
    share = (run.warmup - last) / (run.warmup + run.draws)
    first_part = dataclasses.replace(
        run.stage(0, share).reseeded(103),
        warmup=_FIRST_TUNING,
        draws=run.warmup - last - _FIRST_TUNING,
    )
    tuning = density.sample(first_part, inits, nuts)
    if tuning.stats["diverging"].mean() > _FEW_DIVERGENT:
        problem = dataclasses.replace(problem, target_accept=1 - (1 - problem.target_accept) / 3)
    kept = spread_over(
        first_part.draws, max(_FEWEST_TUNING_DRAWS, 2 * len(mode.centre)) // run.chains + 1
    )
    thinned = {name: tuning.variables[name][:, kept] for name in density.parameters}
    points = np.concatenate(density.unconstrain_draws(thinned, problem.empty_parameters))
    gradients = np.array([density(point)[1] for point in points])
    usable = np.isfinite(gradients).all(axis=1)
    nuts = nuts_with(problem, refined_covariance(mode, points[usable], gradients[usable]))
    rest = dataclasses.replace(run.stage(share, 1 - share), warmup=last)
    return ends(inits, tuning), nuts, rest


def _joined(
    density: Density,
    modes: Sequence[Laplace],
    runs: Sequence[StanDraws],
    of_runs: Sequence[Array],
    length: int,
    rng: np.random.Generator,
) -> StanDraws:
    points, lengths = np.hstack(of_runs), [own.shape[1] for own in of_runs]
    region = regions.without_strays(regions.nearest(modes, points), lengths)
    shares = regions.region_shares(density.heights, modes, points, region, rng)
    picks = regions.picks_in_proportion(region, shares, length, rng)

    def picked(parts: Sequence[Array]) -> Array:
        return np.concatenate(np.concatenate(parts, axis=1))[picks]

    variables = {name: picked([run.variables[name] for run in runs]) for name in runs[0].variables}
    stats = xr.Dataset(
        {
            name: (column.dims, picked([run.stats[name].to_numpy() for run in runs]))
            for name, column in runs[0].stats.items()
        },
        attrs=dict(runs[0].stats.attrs),
    )
    # Shuffled together, the modes would hide chains that disagree within one of them.
    major = np.flatnonzero(shares > regions.MINOR_SHARE).tolist()
    stats.attrs["mode_r_hat"] = max(regions.r_hat_within(points, region == k) for k in major)
    stats.attrs["e_bfmi"] = min(smallest_bfmi(runs[k].stats) for k in major)
    return StanDraws(variables, stats, tuple(sorted(shares[shares > 0].tolist(), reverse=True)))
