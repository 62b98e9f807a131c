"""Moves that spend their time by what the warm-up saw. That is frozen, so they are exact.

Most cones are certain and only jitter, which a table proposes far faster than a Gibbs redraw can
work it out. The time saved goes to what mixes slowly: cones that come and go, and close pairs
that can only move together.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from melanozoo.cones.inference.moves import STEPS, Mover, redraw_patch
from melanozoo.cones.mosaic.lattice import NO_CONE, SITES_PER_PIXEL, Packing, Window, square
from melanozoo.cones.mosaic.state import Mosaic

_MAPS = 3
_SWEEPS_PER_MAP = 5
_SWEPT_PER_DRAW = 0.1
_REVISITED = 0.15
"""The share of the doubtful places that is redrawn after each table's turn."""
_MOST_REVISITS = 0.015
"""For each cone of the map. Patches are dear, and faint cones mix well without them."""
_FLATTENING = 0.8
"""A table is a little wider than the conditional that it came from, because neighbours move."""
_NEGLIGIBLE_NATS = 9.0
_SQUEEZE = 0.85
"""A gap's table holds the sites that would have room at this share of the exclusion distance."""
_PAIR_REACH = 1.3
"""In exclusion distances. Cones further apart hardly hold each other in place."""
_PAIR_COST_NATS = 6.0
_PAIR_SAVING_NATS = 2.0

PairShift = tuple[tuple[int, ...], tuple[int, ...]]
"""Two cones of a surveyed map, and a step that their windows' cones take together, or take back."""


@dataclass
class WarmupSurvey:
    """A few maps from the end of the warm-up, and a cone for each time that one was in doubt."""

    maps: list[list[int]] = field(default_factory=list)
    doubtful: list[int] = field(default_factory=list)


def survey(mover: Mover, mosaic: Mosaic, rng: np.random.Generator) -> WarmupSurvey:
    seen = WarmupSurvey()
    for _ in range(_MAPS):
        for _ in range(_SWEEPS_PER_MAP):
            seen.doubtful += mover.sweep(mosaic, rng)
        seen.maps.append(list(mosaic.cones))
    return seen


class AdaptedMoves:
    def __init__(self, mover: Mover, seen: WarmupSurvey, like: Mosaic) -> None:
        """For mosaics with the target of `like`, whose cones play no part."""
        self.mover, self.doubtful = mover, np.array(seen.doubtful)
        most = _MOST_REVISITS * max(len(seen.maps[-1]), 30) / max(len(self.doubtful), 1)
        self._revisited = min(_REVISITED / (_MAPS * _SWEEPS_PER_MAP), most)
        self.tables: list[ProposalTable] = []
        shifts: set[PairShift] = set()
        for index, cones in enumerate(seen.maps):
            reference = Mosaic(like.evidence, cones)
            reference.beta = like.beta
            shifts.update(_pair_shifts(mover, reference))
            self.tables.append(ProposalTable(mover, reference, index * mover.window_side // _MAPS))
        self.shifts = sorted(shifts)

    def advance(self, mosaic: Mosaic, rng: np.random.Generator) -> None:
        self.mover.sweep(mosaic, rng, _SWEPT_PER_DRAW)  # for whatever the survey missed
        for table in self.tables:
            table.jitter(mosaic, rng)
            self.revisit(mosaic, rng)
        for shift, uniforms in zip(self.shifts, rng.random((len(self.shifts), 2)), strict=True):
            self.shift_pair(mosaic, shift, *uniforms.tolist())

    def revisit(self, mosaic: Mosaic, rng: np.random.Generator) -> None:
        """Redraw a patch over some of the places that were in doubt."""
        side = 2 * self.mover.window_side
        for cone in self.doubtful[rng.random(len(self.doubtful)) < self._revisited].tolist():
            row, column = mosaic.packing.site(cone)
            down, right = rng.integers(side // 4, side - side // 4, 2).tolist()
            redraw_patch(self.mover, mosaic, square(row - down, column - right, side), rng.random())

    def shift_pair(self, mosaic: Mosaic, shift: PairShift, how: float, verdict: float) -> None:
        """Both cones must stay in their windows, so that the opposite step brings them back."""
        mover, packing, (places, step) = self.mover, mosaic.packing, shift
        windows = [mover.window_about(place) for place in places]
        before = [packing.occupant(window) for window in windows]
        if NO_CONE in before:
            return
        down, right = step if how < 0.5 else (-step[0], -step[1])
        after = [mover.stepped(cone, down, right) for cone in before]
        inside = (cone in mover.allowed_in(w) for cone, w in zip(after, windows, strict=True))
        if all(inside) and packing.has_room(before, after):
            mover.judge("pair", mosaic, before, after, verdict)


class ProposalTable:
    """What might stand in the window about each cone and gap of a map, given the rest of it."""

    def __init__(self, mover: Mover, reference: Mosaic, offset: int = 0) -> None:
        self.mover = mover
        self.windows: list[Window] = []
        self.log_chances: list[dict[int, float]] = []
        for window, cones, gains in _prospects(mover, reference, offset):
            options, log_odds = np.append(cones, NO_CONE), _FLATTENING * np.append(gains, 0.0)
            kept = log_odds > log_odds.max() - _NEGLIGIBLE_NATS
            if kept.sum() > 1:
                log_chance = log_odds[kept] - np.logaddexp.reduce(log_odds[kept])
                pairs = zip(options[kept].tolist(), log_chance.tolist(), strict=True)
                self.windows.append(window)
                self.log_chances.append(dict(pairs))
        # Each row's chances add up to 1, so one search of their running total serves every row.
        self._options = np.array([cone for row in self.log_chances for cone in row], dtype=int)
        self._limits = np.exp([each for row in self.log_chances for each in row.values()]).cumsum()
        ends = np.cumsum([0, *map(len, self.log_chances)])
        self._first, self._last = ends[:-1], ends[1:] - 1

    def jitter(self, mosaic: Mosaic, rng: np.random.Generator) -> None:
        """Offer each window a cone, or none, from its row: an independence sampler."""
        which, verdicts = rng.random((2, len(self.windows)))
        picks = self._limits.searchsorted(np.arange(len(which)) + which)
        offers = self._options[picks.clip(self._first, self._last)].tolist()
        for row, (after, verdict) in enumerate(zip(offers, verdicts.tolist(), strict=True)):
            if after not in mosaic.packing:
                self.offer(mosaic, row, after, verdict)

    def offer(self, mosaic: Mosaic, row: int, after: int, verdict: float) -> None:
        packing, log_chance = mosaic.packing, self.log_chances[row]
        before = packing.occupant(self.windows[row])
        if before == after or before not in log_chance:
            return
        removed = [] if before == NO_CONE else [before]
        added = [] if after == NO_CONE else [after]
        # A cone in the window crowds all of it, so any more crowding is a neighbour's.
        if not added or packing.crowding(after) == len(removed):
            log_ratio = log_chance[before] - log_chance[after]
            self.mover.judge("jitter", mosaic, removed, added, verdict, log_ratio)


def _prospects(
    mover: Mover, reference: Mosaic, offset: int
) -> Iterator[tuple[Window, np.ndarray, np.ndarray]]:
    """Windows, each with the cones that might stand there and their gains."""
    for cone in list(reference.cones):
        window = mover.window_about(cone)
        candidates = mover.allowed_in(window)
        reference.apply([cone], [])
        yield window, candidates, reference.gains(candidates)
        reference.apply([], [cone])
    lattice = reference.evidence.lattice
    loose = Packing(replace(lattice, exclusion=_SQUEEZE * lattice.exclusion), reference.cones)
    for window in mover.tiling(offset, offset):
        if len(candidates := mover.open_in(loose, window)):
            yield window, candidates, reference.gains(candidates)


def _pair_shifts(mover: Mover, reference: Mosaic) -> Iterator[PairShift]:
    """Steps of two neighbours that cost little, and much less than the same steps one by one."""
    cones, lattice = reference.cones, reference.evidence.lattice
    reach = _PAIR_REACH * lattice.exclusion * SITES_PER_PIXEL
    pairs = KDTree(lattice.sites(cones)).query_pairs(reach)

    def change(removed: tuple[int, ...], added: tuple[int, ...]) -> float:
        possible = NO_CONE not in added and reference.packing.has_room(removed, added)
        return reference.change(removed, added) if possible else -np.inf

    for pair, step in itertools.product(pairs, STEPS):
        before = tuple(sorted(cones[index] for index in pair))
        after = tuple(mover.stepped(cone, *step) for cone in before)
        if (together := change(before, after)) > -_PAIR_COST_NATS:
            singly = change(before[:1], after[:1]) + change(before[1:], after[1:])
            if together > singly + _PAIR_SAVING_NATS:
                yield before, step
