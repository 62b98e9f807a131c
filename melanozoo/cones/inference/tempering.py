"""CAST: a slow chain on the posterior, coupled to a fast one that wanders a ladder of levels.

The pair's target is p(slow) * p_levels(fast) * exp(-weights[levels]), whose first margin is the
posterior whatever the weights are. The chance of a level move falls steeply with the number of
cones that it heats, so a large image is cut into regions, each with a level of its own.
"""

from __future__ import annotations

import math

import numpy as np

from melanozoo.cones.inference.moves import Mover, accepts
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
        self.levels = [0] * len(self._members)
        self.weights = np.zeros((len(self._members), n_levels))
        self.visits = np.zeros(n_levels, dtype=int)

    @property
    def regions(self) -> range:
        return range(len(self.levels))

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
        self.mover.judged["swap"] += 1
        change = self.slow.change(of_slow, of_fast) + self.fast.change(of_fast, of_slow)
        if accepts(change, verdict):
            self.mover.accepted["swap"] += 1
            self.slow.apply(of_slow, of_fast)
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
    for index, (cones, scores, *_) in enumerate(evidence.by_cell(np.flatnonzero(evidence.allowed))):
        if len(cones):
            members[region_of_site[cones[np.abs(scores).argmax()] // 3]].append(index)
    return [cells for cells in members if cells]
