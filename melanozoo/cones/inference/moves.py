"""Moves that each leave a mosaic's target exactly invariant.

A proposal that cannot be made (a crowded site, a cone that the prior excludes, a push with no way
back) counts as a rejection, so the chance of choosing each kind of move never varies.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from melanozoo.cones.mosaic.evidence import Evidence
from melanozoo.cones.mosaic.lattice import (
    NO_CONE,
    SITES_PER_PIXEL,
    Lattice,
    Packing,
    Window,
    in_sites,
    square,
)
from melanozoo.cones.mosaic.state import DEGENERATE, Mosaic

SHARES = {"birth": 0.15, "death": 0.05, "recolour": 0.1, "shift": 0.5, "redraw": 0.2}
LONGEST_PUSH = 6
_DOUBTFUL_ODDS = (1e-2, 1e5)
"""Wide on the side of a cone, which looks surer than it is while its neighbours stand aside."""
_MOST_CANDIDATES = 600
STEPS = ((0, 1), (1, 0), (0, -1), (-1, 0))


class Mover:
    """Makes moves on any mosaic over one body of evidence, and counts them by kind."""

    def __init__(self, evidence: Evidence) -> None:
        lattice = evidence.lattice
        self.n_rows, self.n_columns, _ = lattice.shape
        self.allowed, self.support = evidence.allowed, evidence.support
        self.judged: Counter[str] = Counter()
        self.accepted: Counter[str] = Counter()
        self._cone_grid = np.full(lattice.shape, NO_CONE)
        self._cone_grid.flat[self.support] = self.support
        self.window_side = int(lattice.exclusion * SITES_PER_PIXEL / math.sqrt(2)) + 1
        """Of the widest square whose sites all exclude each other."""
        self._moves = [getattr(self, name) for name in SHARES]
        """Each takes the mosaic, two uniform numbers that choose the move, and one that decides."""
        self._limits = np.cumsum(list(SHARES.values()))[:-1]

    def advance(self, mosaic: Mosaic, n_moves: int, rng: np.random.Generator) -> None:
        kinds = self._limits.searchsorted(rng.random(n_moves)).tolist()
        for kind, uniforms in zip(kinds, rng.random((n_moves, 3)).tolist(), strict=True):
            self._moves[kind](mosaic, *uniforms)

    def birth(self, mosaic: Mosaic, which: float, _: float, verdict: float) -> None:
        cone = self.support.item(int(which * len(self.support)))
        if not mosaic.packing.crowding(cone):
            log_ratio = math.log(self.birth_ratio(len(mosaic.cones)))
            self.judge("birth", mosaic, [], [cone], verdict, log_ratio)

    def death(self, mosaic: Mosaic, which: float, _: float, verdict: float) -> None:
        if cones := mosaic.cones:
            log_ratio = -math.log(self.birth_ratio(len(cones) - 1))
            self.judge("death", mosaic, [cones[int(which * len(cones))]], [], verdict, log_ratio)

    def birth_ratio(self, n_before: int) -> float:
        """The chance of proposing that cone's death, over the chance of proposing its birth."""
        return (SHARES["death"] / (n_before + 1)) / (SHARES["birth"] / len(self.support))

    def recolour(self, mosaic: Mosaic, which: float, how: float, verdict: float) -> None:
        if cones := mosaic.cones:
            cone = cones[int(which * len(cones))]
            other = cone - cone % 3 + (cone + 1 + int(2 * how)) % 3
            if self.allowed.item(other):
                self.judge("recolour", mosaic, [cone], [other], verdict)

    def shift(self, mosaic: Mosaic, which: float, how: float, verdict: float) -> None:
        """Move a cone one site, and with it the cones in its way."""
        if cones := mosaic.cones:
            down, right = STEPS[int(4 * how)]
            if pushed := self.pushed(mosaic.packing, cones[int(which * len(cones))], down, right):
                step = 3 * (down * self.n_columns + right)
                self.judge("shift", mosaic, pushed, [cone + step for cone in pushed], verdict)

    def pushed(self, packing: Packing, first: int, down: int, right: int) -> list[int]:
        """The cones that move, or none if no single shift would bring them all back.

        The way back starts from a cone that pushed nobody, so there must be just one of those.
        """
        moving, ends = [first], 0
        for cone in moving:
            if (moved := self.stepped(cone, down, right)) == NO_CONE:
                return []
            if packing.crowding(moved) == 1:  # by the cone itself
                ends += 1
            else:
                moving += [other for other in packing.too_near(moved) if other not in moving]
            if ends > 1 or len(moving) > LONGEST_PUSH:
                return []
        return moving

    def stepped(self, cone: int, down: int, right: int) -> int:
        """The cone of that type a step away, or NO_CONE if there can be none."""
        row, column = divmod(cone // 3, self.n_columns)
        inside = 0 <= row + down < self.n_rows and 0 <= column + right < self.n_columns
        return self._cone_grid.item(row + down, column + right, cone % 3) if inside else NO_CONE

    def redraw(self, mosaic: Mosaic, which: float, _: float, verdict: float) -> None:
        centre = self.support.item(int(which * len(self.support)))
        self.redraw_window(mosaic, self.window_about(centre), verdict)

    def sweep(self, mosaic: Mosaic, rng: np.random.Generator, share: float = 1.0) -> list[int]:
        """Redraw a share of the windows of a randomly offset tiling. Returns the cones in doubt."""
        windows = self.tiling(*rng.integers(self.window_side, size=2).tolist())
        offers = zip(windows, rng.random((len(windows), 2)).tolist(), strict=True)
        chosen = [(window, verdict) for window, (which, verdict) in offers if which < share]
        doubtful = [self.redraw_window(mosaic, *offer) for offer in chosen]
        return [cone for cone in doubtful if cone != NO_CONE]

    def tiling(self, down: int, right: int) -> list[Window]:
        side = self.window_side
        rows, columns = (
            [slice(max(start, 0), start + side) for start in range(-offset, length, side)]
            for offset, length in ((down, self.n_rows), (right, self.n_columns))
        )
        return list(itertools.product(rows, columns))

    def redraw_window(self, mosaic: Mosaic, window: Window, verdict: float) -> int:
        """Gibbs: draw what stands in a window, one cone or none, given all that is outside it.

        Every site and type in the window is judged in one array operation. The window is
        chosen without a look at the mosaic, so no proposal ratio arises. Returns the likeliest
        cone if it was in doubt whether there is one, or else NO_CONE.
        """
        packing = mosaic.packing
        before = packing.occupant(window)
        if before != NO_CONE:
            mosaic.apply([before], [])
        candidates = self.open_in(packing, window)
        if not len(candidates):
            return NO_CONE
        gains = mosaic.gains(candidates)
        best = gains.argmax()
        peak = max(gains.item(best), 0.0)
        odds = np.exp(gains - peak).cumsum()
        some, none = odds.item(-1), math.exp(-peak)
        choice = odds.searchsorted(verdict * (some + none), side="right")
        after = candidates.item(choice) if choice < len(candidates) else NO_CONE
        if after != NO_CONE:
            mosaic.apply([], [after])
        self.judged["redraw"] += 1
        self.accepted["redraw"] += after != before
        in_doubt = _DOUBTFUL_ODDS[0] * none < some < _DOUBTFUL_ODDS[1] * none
        return candidates.item(best) if in_doubt else NO_CONE

    def window_about(self, cone: int) -> Window:
        row, column = divmod(cone // 3, self.n_columns)
        reach = self.window_side // 2
        return square(row - reach, column - reach, self.window_side)

    def open_in(self, packing: Packing, window: Window) -> np.ndarray:
        """The allowed cones there that have room."""
        cones = self._cone_grid[window][packing.crowd[window] == 0]
        return cones[cones != NO_CONE]

    def allowed_in(self, window: Window) -> np.ndarray:
        cones = self._cone_grid[window]
        return cones[cones != NO_CONE]

    def judge(
        self,
        kind: str,
        mosaic: Mosaic,
        removed: Sequence[int],
        added: Sequence[int],
        verdict: float,
        log_ratio: float = 0.0,
    ) -> bool:
        """Make the change if it is accepted. `log_ratio` is what counts besides this target."""
        self.judged[kind] += 1
        if is_accepted := accepts(mosaic.change(removed, added) + log_ratio, verdict):
            self.accepted[kind] += 1
            mosaic.apply(removed, added)
        return is_accepted


def accepts(log_ratio: float, uniform: float) -> bool:
    """Metropolis and Hastings's rule."""
    return log_ratio >= 0 or uniform < math.exp(log_ratio)


def mend(mover: Mover, mosaic: Mosaic, rng: np.random.Generator) -> None:
    """Redraw a patch about each cone and each close pair. For the warm-up: the map picks them.

    A bright cone that was split in two, or two that were merged, never look doubtful.
    """
    side = 2 * mover.window_side
    sites = mosaic.evidence.lattice.sites(mosaic.cones)
    pairs = KDTree(sites).query_pairs(side - 1, p=np.inf, output_type="ndarray")
    for row, column in np.vstack([(sites[pairs].sum(axis=1) + 1) // 2, sites]).tolist():
        redraw_patch(mover, mosaic, square(row - side // 2, column - side // 2, side), rng.random())


def redraw_patch(mover: Mover, mosaic: Mosaic, patch: Window, verdict: float) -> None:
    """Draw none, one or two cones, given all outside. A patch that holds more is left alone.

    So one cone can split or two can merge. One cone at a time, that needs the first to stand aside
    where it fits badly, and it seldom does.
    """
    packing = mosaic.packing
    standing = packing.standing[patch]
    before = (standing[standing > 0] - 1).tolist()
    if len(before) > 2:
        return
    mosaic.apply(before, [])
    candidates, after = mover.open_in(packing, patch), before
    if 0 < len(candidates) <= _MOST_CANDIDATES:
        singly = mosaic.gains(candidates)
        first, second = _compatible(mosaic.evidence.lattice, candidates)
        paired = singly[first] + singly[second] + interactions(mosaic, candidates, first, second)
        gains = np.concatenate([paired, singly, [0.0]])
        odds = np.exp(gains - gains.max()).cumsum()
        choice = int(odds.searchsorted(verdict * odds[-1], side="right"))
        if choice < len(paired):
            after = candidates[[first[choice], second[choice]]].tolist()
        else:
            after = candidates[choice - len(paired) :][:1].tolist()
        mover.judged["patch"] += 1
        mover.accepted["patch"] += after != before
    mosaic.apply([], after)


def _compatible(lattice: Lattice, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of each pair that is far enough apart."""
    row, column, _ = (each.astype(np.int32) for each in lattice.locate(candidates))
    radius = in_sites(lattice.exclusion)
    apart = (row[:, None] - row) ** 2 + (column[:, None] - column) ** 2 > radius**2
    first, second = np.divmod(np.flatnonzero(apart), len(candidates))
    return first[first < second], second[first < second]


def interactions(
    mosaic: Mosaic, candidates: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """What the birth of each pair adds beyond its two single births, where delta is 1."""
    total = np.zeros(len(first))
    if not len(first):
        return total
    evidence, lattice = mosaic.evidence, mosaic.evidence.lattice
    rows, columns = np.divmod(candidates, lattice.row_length)
    shared = lattice.row_overlap[rows[first], rows[second]]
    shared *= lattice.column_overlap[columns[first], columns[second]]
    owner, entries = evidence.connections(candidates)
    indices = evidence.cells[entries]
    for index in np.unique(indices).tolist():
        cell, own = mosaic.cells[index], indices == index
        score, ridge = np.zeros((2, len(candidates)))
        score[owner[own]] = evidence.scores[entries[own]]
        ridge[owner[own]] = evidence.ridges[entries[own]]
        both = np.flatnonzero(score[first] * score[second])
        if not len(both):
            continue
        one, other = first[both], second[both]
        overlaps = lattice.row_overlap[cell.rows].take(rows, 1).T
        overlaps *= lattice.column_overlap[cell.columns].take(columns, 1).T
        product = overlaps @ cell.table.T
        spanned = overlaps @ product[:, :-1].T
        length = np.sqrt(np.maximum(1 + ridge - spanned.diagonal(), DEGENERATE))
        residual = (score - product[:, -1]) / length
        a, b = residual[one], residual[other]
        cosine = (shared[both] - spanned[one, other]) / (length[one] * length[other])
        spread = 1 - cosine**2
        extra = cosine * (cosine * (a * a + b * b) - 2 * a * b) / np.maximum(spread, DEGENERATE)
        if ridge.any():
            extra -= np.log(np.maximum(spread, DEGENERATE))
        total[both] += np.where(spread > DEGENERATE, 0.5 * mosaic.beta[index] * extra, -np.inf)
    return total
