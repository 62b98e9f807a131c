"""A Gibbs redraw of a patch with room for two cones, so that one can split or two can merge.

One cone at a time, that needs the first to stand aside where it fits badly, and it seldom does.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from melanozoo.cones.inference.moves import Mover
from melanozoo.cones.mosaic.cell import DEGENERATE
from melanozoo.cones.mosaic.lattice import in_sites
from melanozoo.cones.mosaic.packing import Window, square
from melanozoo.cones.mosaic.state import Mosaic

_MOST_CANDIDATES = 600


def mend(mover: Mover, mosaic: Mosaic, rng: np.random.Generator) -> None:
    """Redraw a patch about each cone and each close pair. For the warm-up: the map picks them.

    A bright cone that was split in two, or two that were merged, never look doubtful.
    """
    side = 2 * mover.window_side
    sites = np.column_stack(mosaic.evidence.lattice.locate(mosaic.cones)[:2])
    pairs = KDTree(sites).query_pairs(side - 1, p=np.inf, output_type="ndarray")
    for row, column in np.vstack([(sites[pairs].sum(axis=1) + 1) // 2, sites]).tolist():
        redraw_patch(mover, mosaic, square(row - side // 2, column - side // 2, side), rng.random())


def redraw_patch(mover: Mover, mosaic: Mosaic, patch: Window, verdict: float) -> None:
    """Draw none, one or two cones, given all outside. A patch that holds more is left alone."""
    packing = mosaic.packing
    standing = packing.standing[patch]
    before = (standing[standing > 0] - 1).tolist()
    if len(before) > 2:
        return
    mosaic.apply(before, [])
    candidates, after = mover.open_in(packing, patch), before
    if 0 < len(candidates) <= _MOST_CANDIDATES:
        singly = mosaic.gains(candidates)
        first, second = _compatible(mosaic, candidates)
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


def _compatible(mosaic: Mosaic, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of each pair that is far enough apart."""
    lattice = mosaic.evidence.lattice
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
    lattice = mosaic.evidence.lattice
    rows, columns = np.divmod(candidates, lattice.row_length)
    shared = lattice.row_overlap[rows[first], rows[second]]
    shared *= lattice.column_overlap[columns[first], columns[second]]
    evidence = mosaic.evidence
    owner, entries = evidence.connections(candidates)
    indices, scores, ridges = (
        a[entries] for a in (evidence.cells, evidence.scores, evidence.ridges)
    )
    for index in np.unique(indices).tolist():
        cell, own = mosaic.cells[index], indices == index
        score, ridge = np.zeros((2, len(candidates)))
        score[owner[own]], ridge[owner[own]] = scores[own], ridges[own]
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
