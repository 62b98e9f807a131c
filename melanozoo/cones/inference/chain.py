"""One chain from start to finish, in stages, with a checkpoint between any two.

Every stage begins by rebuilding the mosaics from their lists of cones. So rounding error never
builds up, and a run that resumes from a checkpoint is the same, bit for bit, as one that did not
stop.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from melanozoo.cones.inference.adapted_moves import AdaptedMoves, WarmupSurvey, survey
from melanozoo.cones.inference.checkpoint import read_checkpoint, write_checkpoint
from melanozoo.cones.inference.moves import Mover
from melanozoo.cones.inference.patch import mend
from melanozoo.cones.inference.search import lazy_search
from melanozoo.cones.inference.tempering import CoupledChains
from melanozoo.cones.mosaic.evidence import Evidence
from melanozoo.cones.mosaic.state import Mosaic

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


def run_chain(
    evidence: Evidence,
    plan: ChainPlan,
    rng: np.random.Generator,
    progress: Callable[[float], None] = lambda fraction: None,
    checkpoint: Path | None = None,
) -> ChainDraws:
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
        chain.rebuild()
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
        self.tempered = plan.n_levels > 0
        self.seen = WarmupSurvey()
        self.record = ChainDraws(
            judged=self.mover.judged, accepted=self.mover.accepted, level_visits=self.pair.visits
        )

    def stages(self) -> Iterator[Stage]:
        budget = self.plan.warmup
        if self.tempered:
            yield from self._tempered_warmup(budget)
        else:
            yield from [(self._walk, budget // 40)] * 40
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
            if self.tempered:
                self.pair.advance(self.plan.thin, self.rng)
            else:
                self._walk(self.plan.thin)
            self.record.draws.append(np.sort(np.array(self.slow.cones, dtype=np.int32)))
            self.record.log_likelihood.append(self.slow.log_likelihood)

    def rebuild(self) -> None:
        for mosaic in self.slow, self.pair.fast:
            mosaic.reset(mosaic.cones)

    def save(self, path: Path, n_stages: int) -> None:
        record = self.record
        state = {
            "n_stages": n_stages,
            "rng": self.rng.bit_generator.state,
            "slow": self.slow.cones,
            "fast": self.pair.fast.cones,
            "seen": asdict(self.seen),
            "levels": self.pair.levels,
            "weights": self.pair.weights.tolist(),
            "log_likelihood": record.log_likelihood,
            "trace": record.trace,
            "judged": record.judged,
            "accepted": record.accepted,
            "level_visits": record.level_visits.tolist(),
        }
        write_checkpoint(path, state, record.draws)

    def restore(self, path: Path) -> int:
        """The number of stages that were done: 0 without a usable checkpoint."""
        if (saved := read_checkpoint(path)) is None:
            return 0
        state, self.record.draws = saved
        self.rng.bit_generator.state = state["rng"]
        self.slow.reset(state["slow"])
        self.pair.fast.reset(state["fast"])
        self.seen = WarmupSurvey(**state["seen"])
        for region, level in enumerate(state["levels"]):
            self.pair.set_level(region, level)
        self.pair.weights[:] = state["weights"]
        record = self.record
        record.log_likelihood = state["log_likelihood"]
        record.trace = [(seconds, value) for seconds, value in state["trace"]]
        record.judged.update(state["judged"])
        record.accepted.update(state["accepted"])
        record.level_visits[:] = state["level_visits"]
        return state["n_stages"]
