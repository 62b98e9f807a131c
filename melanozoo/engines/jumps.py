"""NUTS with jumps between its transitions, for thin curved ridges with several modes.

1. Each mode is explored, and a mixture is fitted to it.
2. The chains jump, as that mixture proposes, before every transition of NUTS.
3. NUTS reaches what the mixture missed. Its metric is the mean curvature, which is stiff enough
   for every mode.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from melanozoo.engines.density import Density
from melanozoo.engines.interface import Nuts, StanDraws, end_to_end, group_columns, stan_draws
from melanozoo.engines.workers import run_chains
from melanozoo.model import Run, StanProblem
from melanozoo.stats.arrays import Array
from melanozoo.stats.mixtures import Proposal, blended, fitted_proposal
from melanozoo.stats.modes import MINOR_SHARE, Laplace

FIRST_STEP = 0.2


@dataclass(frozen=True)
class Walk:
    """A row a transition."""

    points: Array
    rows: Array
    """Every column that Stan writes."""
    acceptance: float


class Walker:
    def __init__(self, problem: StanProblem, density: Density, rng: np.random.Generator) -> None:
        self.density = density
        self.columns: dict[str, Array] = {}
        """Where each variable is in a row, once there has been a walk."""
        self._empty, self._rng = problem.empty_parameters, rng

    def walk(self, starts: Array, length: int, nuts: Nuts, step: float) -> Walk:
        names, rows = self.density.walk(starts, length, nuts, step, int(self._rng.integers(2**31)))
        self.columns = self.columns or group_columns(names, np.arange(len(names)))
        values = {name: rows[..., self.columns[name]] for name in self.density.parameters}
        points = np.concatenate(self.density.unconstrain_draws(values, self._empty))
        rows = np.concatenate(rows)
        return Walk(points, rows, rows[:, self.columns["accept_stat__"]].mean())


def dense_nuts(precision: Array, target_accept: float, max_depth: int) -> Nuts:
    covariance = np.linalg.inv(precision)
    return Nuts(target_accept, max_depth, "dense_e", (covariance + covariance.T) / 2)


_STAGES, _OUTERMOST_STARTS, _FURTHER_STARTS = 8, 18, 6
_ACCEPT, _DEPTH = 0.85, 5


@dataclass(frozen=True)
class Guide:
    proposal: Proposal
    precision: Array
    """The mean curvature."""


def explore(
    walker: Walker,
    modes: Sequence[Laplace],
    length: int,
    rng: np.random.Generator,
    progress: Callable[[float], None],
) -> Guide:
    """Each mode apart, with walks of this `length`. A small one gets more than its share."""
    log_mass = np.array([mode.log_mass for mode in modes])
    effort, proposals, precisions = softmax(log_mass / 2), [], []
    for done, (mode, share) in enumerate(zip(modes, effort, strict=True)):
        draws, precision = _to_the_ends(walker, mode, int(np.ceil(_STAGES * share)), length, rng)
        proposals.append(fitted_proposal(draws, precision, rng))
        precisions.append(precision)
        progress(effort[: done + 1].sum())
    return Guide(blended(proposals, effort), np.tensordot(softmax(log_mass), precisions, 1))


def _to_the_ends(
    walker: Walker, mode: Laplace, stages: int, length: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Points, and their mean curvature, by walking again and again from the outermost so far.

    They hold too much of the ridges' ends, on purpose: a chain sticks where the mixture is thin.
    """
    starts, step = np.tile(mode.centre, (_FURTHER_STARTS, 1)), FIRST_STEP
    draws, squares = mode.centre[None], np.linalg.inv(mode.covariance)
    for _ in range(1 + stages):
        walk = walker.walk(starts, length, dense_nuts(squares / len(draws), _ACCEPT, _DEPTH), step)
        draws = np.vstack([draws, walk.points])
        squares += walker.density.gradient_squares(walk.points)
        step *= np.exp(3 * (walk.acceptance - _ACCEPT))
        outermost = rng.choice([*draws.argmin(0), *draws.argmax(0)], _OUTERMOST_STARTS)
        starts = draws[[*outermost, *rng.integers(len(draws), size=_FURTHER_STARTS)]]
    return draws, squares / len(draws)


_CANDIDATES = 24


def jumped(density: Density, proposal: Proposal, point: Array, rng: np.random.Generator) -> Array:
    """Pick among the present place and some candidates, by their importance weights.

    That leaves the posterior as it is, so a poor proposal slows the chain and does not bias it.
    """
    candidates = np.vstack([point, proposal.draw(_CANDIDATES, rng)])
    log_weight = density.heights(candidates) - proposal.log_density(candidates)
    return candidates[np.argmax(log_weight + rng.gumbel(size=len(candidates)))]


@dataclass(frozen=True)
class Leg:
    """Of a chain, which goes on from its last point with its step size."""

    points: Array
    step: float
    columns: dict[str, Array] = field(default_factory=dict)


def continued(
    last: Leg,
    walker: Walker,
    proposal: Proposal,
    nuts: Nuts,
    length: int,
    tunes: bool,
    rng: np.random.Generator,
    progress: Callable[[float], None],
) -> Leg:
    point, log_steps, walks = last.points[-1], [np.log(last.step)], []
    for done in range(length):
        point = jumped(walker.density, proposal, point, rng)
        walks.append(walker.walk(point[None], 1, nuts, np.exp(log_steps[-1])))
        point = walks[-1].points[0]
        # Near an acceptance of 1, the step size has to answer to ever smaller shortfalls.
        surplus = 1 - (1 - walks[-1].acceptance) / (1 - nuts.target_accept)
        log_steps.append(log_steps[-1] + tunes * max(surplus, -5) / (4 * np.sqrt(done + 10)))
        progress((done + 1) / length)
    rows = np.vstack([walk.rows for walk in walks])
    return Leg(
        np.vstack([walk.points for walk in walks]),
        np.exp(np.mean(log_steps[length // 2 :])),
        {name: rows[:, places] for name, places in walker.columns.items()},
    )


_LEARNT = 0.3
_SHORTEST_WARMUP = 30
_WALKS_IN_WARMUP, _TUNING_IN_WARMUP = 15, 3  # each is this much shorter


class JumpingChains:
    def __init__(
        self, problem: StanProblem, density: Density, modes: Sequence[Laplace], run: Run
    ) -> None:
        self._problem, self._parts = problem, list[StanDraws]()
        warmup, rng = max(run.warmup, _SHORTEST_WARMUP), run.rng(100)
        walker, progress = Walker(problem, density, rng), run.stage(0, 0.3).progress
        guide = explore(walker, modes, warmup // _WALKS_IN_WARMUP, rng, progress)
        self._proposal, self._precision = guide.proposal, guide.precision
        self._nuts = dense_nuts(guide.precision, problem.target_accept, _DEPTH)
        # From different modes, so that R-hat shows it if the jumps fail to cross.
        major = [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(MINOR_SHARE)]
        self._last = [
            Leg(np.array(density.scattered(major[chain % len(major)], 1, rng)), FIRST_STEP)
            for chain in range(run.chains)
        ]
        self._advance(run.stage(0.3, 0.1).reseeded(105), warmup // _TUNING_IN_WARMUP, tunes=True)
        self._run = run.stage(0.4, 0.6).reseeded(106)

    def extended(self, draws: int) -> StanDraws:
        self._learn()
        self._advance(self._run, draws, tunes=False)
        self._run = self._run.stage(1, 0).reseeded(104)
        columns = [leg.columns for leg in self._last]
        stacked = {name: np.array([own[name] for own in columns]) for name in columns[0]}
        self._parts.append(stan_draws(stacked, self._nuts))
        self._parts[-1].stats.attrs["jumps"] = 1
        return end_to_end(self._parts)

    def _learn(self) -> None:
        """A chain sticks where too little is proposed, so its last points show where to add."""
        points = np.vstack([leg.points for leg in self._last])
        further = fitted_proposal(points, self._precision, self._run.rng(107))
        self._proposal = blended([self._proposal, further], np.array([1 - _LEARNT, _LEARNT]))

    def _advance(self, run: Run, length: int, tunes: bool) -> None:
        problem, proposal, nuts, last = self._problem, self._proposal, self._nuts, self._last

        def chain(index: int, rng: np.random.Generator, progress: Callable[[float], None]) -> Leg:
            walker = Walker(problem, Density(problem.program, problem.data), rng)
            return continued(last[index], walker, proposal, nuts, length, tunes, rng, progress)

        self._last = run_chains(chain, run)
