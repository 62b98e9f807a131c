"""CAST: a slow chain on the posterior, coupled to a fast one that wanders a ladder of levels.

The pair's target is p(slow) * p_levels(fast) * exp(-weights[levels]), whose first margin is the
posterior whatever the weights are. The chance of a level move falls steeply with the number of
cones that it heats, so a large image is cut into regions, each with a level of its own.
"""

import json
import math
import time
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Self

import numpy as np

from melanozoo.cones.inference.adapted_moves import AdaptedMoves, WarmupSurvey, survey
from melanozoo.cones.inference.moves import Mover, accepts, mend
from melanozoo.cones.inference.search import Search, lazy_search
from melanozoo.cones.mosaic.evidence import Evidence
from melanozoo.cones.mosaic.lattice import SITES_PER_PIXEL
from melanozoo.cones.mosaic.state import Mosaic

N_LEVELS = 20
_RUNGS = np.log1p(np.e * np.linspace(1, 0, N_LEVELS)) / np.log1p(np.e)
BETA: list[float] = (1 - 0.8 * (1 - _RUNGS)).tolist()
DELTA: list[float] = (1 - 0.9 * (1 - _RUNGS)).tolist()
REGION_PX = 16
LARGEST_GROUP = 40
_ITERATIONS_PER_LEVEL_MOVE = 3
_SWAPS_PER_LEVEL_MOVE = 0.3

Group = tuple[list[int], list[int]]
"""Cones of the slow chain and of the fast one that can only be exchanged together."""


class CoupledChains:
    def __init__(self, slow: Mosaic, fast: Mosaic, mover: Mover, n_levels: int) -> None:
        """The fast chain uses the first `n_levels` of the ladder."""
        self.n_levels = n_levels
        self.slow, self.fast, self.mover = slow, fast, mover
        self.fast_mover = Mover(slow.evidence)
        self._members = _regions(slow.evidence)
        self.regions = range(len(self._members))
        self.levels = [0] * len(self._members)
        self.weights = np.zeros((len(self._members), n_levels))
        self.visits = np.zeros(n_levels, dtype=int)

    def advance(self, n_iterations: int, rng: np.random.Generator, gain: float = 0.0) -> None:
        """An iteration is one move of each chain.

        A gain above 0 adapts the weights. They concern the fast chain, so the slow one rests.
        """
        per_round = _ITERATIONS_PER_LEVEL_MOVE * len(self.levels)
        for done in range(0, n_iterations, per_round):
            n_moves = min(per_round, n_iterations - done)
            if not gain:
                self.mover.advance(self.slow, n_moves, rng)
            self.fast_mover.advance(self.fast, n_moves, rng)
            for region, uniforms in enumerate(rng.random((len(self.levels), 5)).tolist()):
                if not gain and uniforms[0] < _SWAPS_PER_LEVEL_MOVE:
                    self.swap(*uniforms[1:3])
                self.move_level(region, *uniforms[3:])
                self.weights[region, self.levels[region]] += gain  # Wang and Landau
                self.visits[self.levels[region]] += 1

    def move_level(self, region: int, how: float, verdict: float) -> None:
        here = self.levels[region]
        there = here + (1 if how < 0.5 else -1)
        if 0 <= there < self.n_levels:
            change = self.tempered(region, there) - self.tempered(region, here)
            bias = self.weights.item(region, here) - self.weights.item(region, there)
            if accepts(change + bias, verdict):
                self.set_level(region, there)

    def set_level(self, region: int, level: int) -> None:
        self.levels[region] = level
        for index in self._members[region]:
            self.fast.beta[index], self.fast.delta[index] = BETA[level], DELTA[level]

    def tempered(self, region: int, level: int) -> float:
        """The fast chain's log likelihood for a region's cells, were they at that level."""
        cells, delta = self.fast.cells, DELTA[level]
        terms = (cells[i].explained ** delta - cells[i].cost for i in self._members[region])
        return 0.5 * BETA[level] * sum(terms)

    def swap(self, which: float, verdict: float) -> None:
        """Offer to exchange the group at a random place.

        The exchange leaves the group and its places as they were, so it is its own way back.
        Each chain judges it by its own target, so it is valid at any level.
        """
        place = self.mover.support.item(int(which * len(self.mover.support)))
        near = self.slow.packing.too_near(place) + self.fast.packing.too_near(place)
        if not near:
            return
        of_slow, of_fast = self.group(min(near, key=lambda cone: self._distance(cone, place)))
        if sorted(of_slow) == sorted(of_fast) or len(of_slow) + len(of_fast) > LARGEST_GROUP:
            return
        theirs = self.fast.change(of_fast, of_slow)
        if self.mover.judge("swap", self.slow, of_slow, of_fast, verdict, theirs):
            self.fast.apply(of_fast, of_slow)

    def group(self, cone: int, limit: float = LARGEST_GROUP) -> Group:
        """The cones linked to this one by overlaps between the chains; cut short past `limit`."""
        packings = self.slow.packing, self.fast.packing
        side = 0 if cone in packings[0] else 1
        found = {(side, cone)}
        members = [(side, cone)]
        for side, member in members:
            for other in packings[1 - side].too_near(member):
                if (1 - side, other) not in found:
                    found.add((1 - side, other))
                    members.append((1 - side, other))
            if len(members) > limit:
                break
        return [c for side, c in members if not side], [c for side, c in members if side]

    def harvest(self) -> None:
        """Give the slow chain every group of the fast one that improves it. Warm-up only."""
        waiting = set(self.slow.cones) ^ set(self.fast.cones)
        while waiting:
            of_slow, of_fast = self.group(min(waiting), math.inf)
            waiting.difference_update(of_slow, of_fast)
            if self.slow.change(of_slow, of_fast) > 0:
                self.slow.apply(of_slow, of_fast)

    def _distance(self, cone: int, place: int) -> tuple[float, int]:
        """Ties are broken by the cone, never by the chain that holds it."""
        return math.dist(self.slow.packing.site(cone), self.slow.packing.site(place)), cone


def _regions(evidence: Evidence) -> list[list[int]]:
    """The cells of each region that has any: those whose strongest evidence lies in it."""
    n_rows, n_columns, _ = evidence.lattice.shape
    down, across = (max(round(n / SITES_PER_PIXEL / REGION_PX), 1) for n in (n_rows, n_columns))
    row_band, column_band = np.arange(n_rows) * down // n_rows, np.arange(n_columns) * across
    region_of_site = (row_band[:, None] * across + column_band // n_columns).ravel()
    members: list[list[int]] = [[] for _ in range(down * across)]
    for index, (cones, scores, *_) in enumerate(evidence.by_cell(evidence.support)):
        if len(cones):
            members[region_of_site[cones[np.abs(scores).argmax()] // 3]].append(index)
    return [cells for cells in members if cells]


CHECKPOINT_SECONDS = 10.0
_PEAKS = (7, 6, 6, 5, 5, 4, 4, 3)
"""The level from which each annealing cycle cools. Beyond 7 the mosaic has melted."""
_DRAWS_PER_STAGE = 20

Stage = tuple[Callable[[int], None], int]
"""What to do, and for how many iterations."""


@dataclass(frozen=True)
class ChainPlan:
    n_levels: int
    """Of the ladder, for the fast chain; 0 for no fast chain."""
    warmup: int
    """In iterations."""
    draws: int
    thin: int
    """Iterations for each draw."""
    prior_only: bool = False


@dataclass
class ChainDraws:
    """What a chain has seen. `trace` holds (CPU seconds, log likelihood) after each stage."""

    draws: list[np.ndarray] = field(default_factory=list)
    log_likelihood: list[float] = field(default_factory=list)
    trace: list[tuple[float, float]] = field(default_factory=list)
    judged: Counter[str] = field(default_factory=Counter)
    accepted: Counter[str] = field(default_factory=Counter)
    level_visits: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))

    @classmethod
    def of_search(cls, search: Search) -> Self:
        trace = list(zip(search.seconds, search.log_likelihood, strict=True))
        return cls([np.sort(np.array(search.cones, dtype=np.int32))], [trace[-1][1]], trace)


def run_chain(
    evidence: Evidence,
    plan: ChainPlan,
    rng: np.random.Generator,
    progress: Callable[[float], None] = lambda fraction: None,
    checkpoint: Path | None = None,
) -> ChainDraws:
    """From start to finish, in stages, with a checkpoint between any two.

    Every stage begins by rebuilding the mosaics from their lists of cones. So rounding error never
    builds up, and a run that resumes is the same, bit for bit, as one that did not stop.
    """
    began = saved = time.process_time()
    chain = _Chain(evidence, plan, rng)
    stages = list(chain.stages())
    first = chain.restore(checkpoint) if checkpoint else 0
    trace = chain.record.trace
    if first:
        began -= trace[-1][0]
    else:
        trace.append((time.process_time() - began, chain.slow.log_likelihood))
    work = np.cumsum([n_iterations + 1 for _, n_iterations in stages])
    for index, (stage, n_iterations) in enumerate(stages[first:], first):
        for mosaic in chain.slow, chain.pair.fast:
            mosaic.reset(mosaic.cones)
        stage(n_iterations)
        now = time.process_time()
        trace.append((now - began, chain.slow.log_likelihood))
        if checkpoint and (now - saved >= CHECKPOINT_SECONDS or index + 1 == len(stages)):
            chain.save(checkpoint, index + 1)
            saved = now
        progress(work[index] / work[-1])
    return chain.record


class _Chain:
    def __init__(self, evidence: Evidence, plan: ChainPlan, rng: np.random.Generator) -> None:
        self.plan, self.rng, self.mover = plan, rng, Mover(evidence)
        self.slow = Mosaic(evidence, lazy_search(evidence, rng).cones)
        if plan.prior_only:
            self.slow.beta = [0.0] * evidence.n_cells
        self.pair = CoupledChains(self.slow, Mosaic(evidence), self.mover, plan.n_levels)
        self.seen = WarmupSurvey()
        self.record = ChainDraws(
            judged=self.mover.judged, accepted=self.mover.accepted, level_visits=self.pair.visits
        )

    def stages(self) -> Iterator[Stage]:
        if self.plan.n_levels:
            yield from self._tempered_warmup(self.plan.warmup)
        else:
            yield from [(self._walk, self.plan.warmup // 40)] * 40
        if self.plan.draws:
            yield self._settle, 0
        for done in range(0, self.plan.draws, _DRAWS_PER_STAGE):
            yield self._draw, min(_DRAWS_PER_STAGE, self.plan.draws - done) * self.plan.thin

    def _tempered_warmup(self, budget: int) -> Iterator[Stage]:
        """Find the mode by annealing, then learn the weights of the levels. None of it is kept."""
        yield from [(self._walk, budget // 100)] * 5
        for peak in _PEAKS:
            for level in range(peak, -1, -1):
                share = int(0.65 * budget / len(_PEAKS) / (peak + 1))
                yield partial(self._anneal, level, peak), share
        for level in range(self.plan.n_levels):
            yield partial(self._integrate, level), budget // (20 * self.plan.n_levels)
        for step, gain in enumerate(np.geomspace(1.0, 0.02, 10).tolist()):
            yield partial(self._adapt, gain, step % 3 == 0), budget // 40

    def _walk(self, n_iterations: int) -> None:
        self.mover.advance(self.slow, n_iterations, self.rng)

    def _heat(self, level: int, n_iterations: int) -> None:
        for region in self.pair.regions:
            self.pair.set_level(region, level)
        self.pair.fast_mover.advance(self.pair.fast, n_iterations, self.rng)

    def _anneal(self, level: int, peak: int, n_iterations: int) -> None:
        if level == peak:
            self.pair.fast.reset(self.slow.cones)
        self._heat(level, n_iterations)
        if level == 0:
            self.pair.harvest()

    def _integrate(self, level: int, n_iterations: int) -> None:
        """First weights, by thermodynamic integration: levels lie thousands of nats apart."""
        pair = self.pair
        if level == 0:
            pair.fast.reset(self.slow.cones)
        self._heat(level, n_iterations)
        for region in pair.regions:
            for upper in {max(level, 1), min(level + 1, pair.n_levels - 1)}:
                rise = pair.tempered(region, upper) - pair.tempered(region, upper - 1)
                pair.weights[region, upper:] += rise / 2

    def _rejoin(self) -> None:
        """Adaptation can force a poor map down the ladder, from where a swap would pass it on."""
        self.pair.fast.reset(self.slow.cones)
        self._heat(0, 0)

    def _adapt(self, gain: float, afresh: bool, n_iterations: int) -> None:
        if afresh:
            self._rejoin()
        self.pair.advance(n_iterations, self.rng, gain)

    def _settle(self, _: int) -> None:
        """End the warm-up: mend the map, see what is in doubt, and clear the counts."""
        mend(self.mover, self.slow, self.rng)
        self.seen = survey(self.mover, self.slow, self.rng)
        self._rejoin()
        self.record.judged.clear()
        self.record.accepted.clear()
        self.record.level_visits[:] = 0

    @cached_property
    def _adapted_moves(self) -> AdaptedMoves:
        return AdaptedMoves(self.mover, self.seen, self.slow)

    def _draw(self, n_iterations: int) -> None:
        for _ in range(n_iterations // self.plan.thin):
            self._adapted_moves.advance(self.slow, self.rng)
            if self.plan.n_levels:
                self.pair.advance(self.plan.thin, self.rng)
            else:
                self._walk(self.plan.thin)
            self.record.draws.append(np.sort(np.array(self.slow.cones, dtype=np.int32)))
            self.record.log_likelihood.append(self.slow.log_likelihood)

    def save(self, path: Path, n_stages: int) -> None:
        """Its folder is named by a hash of the fit and the code, so no other version reads it."""
        state = vars(self.record) | {
            "draws": [len(draw) for draw in self.record.draws],
            "n_stages": n_stages,
            "rng": self.rng.bit_generator.state,
            "slow": self.slow.cones,
            "fast": self.pair.fast.cones,
            "seen": asdict(self.seen),
            "levels": self.pair.levels,
            "weights": self.pair.weights,
        }
        cones = np.concatenate([np.empty(0, dtype=np.int32), *self.record.draws])
        path.parent.mkdir(parents=True, exist_ok=True)
        with (unfinished := path.with_suffix(".partial")).open("wb") as file:
            np.savez(file, state=json.dumps(state, default=np.ndarray.tolist).encode(), cones=cones)
        unfinished.replace(path)

    def restore(self, path: Path) -> int:
        """The number of stages that were done: 0 if the checkpoint is absent or damaged."""
        try:
            with path.open("rb") as file, np.load(file) as saved:
                state, cones = json.loads(saved["state"].item()), saved["cones"]
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
            return 0
        self.rng.bit_generator.state = state["rng"]
        self.slow.reset(state["slow"])
        self.pair.fast.reset(state["fast"])
        self.seen = WarmupSurvey(**state["seen"])
        for region, level in enumerate(state["levels"]):
            self.pair.set_level(region, level)
        self.pair.weights[:] = state["weights"]
        record = self.record
        record.draws = np.split(cones, np.cumsum(state["draws"], dtype=int))[:-1]
        record.log_likelihood, record.trace = state["log_likelihood"], state["trace"]
        record.judged.update(state["judged"])
        record.accepted.update(state["accepted"])
        record.level_visits[:] = state["level_visits"]
        return state["n_stages"]
