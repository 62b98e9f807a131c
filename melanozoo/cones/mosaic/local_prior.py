"""A prior on each weight, from the same cell's weights on the neighbouring cones of a first map.

The paper gives every weight one wide prior, and connects a cell only where its STA stands out. So
a faint cone pays as much as a bright one and is doubted too much, and its type decides which cells
it has. Here a cone at the rim of a field is expected to be faint, and one at the middle bright.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from melanozoo.cones.mosaic.evidence import Connections, Evidence, gather, score_cones
from melanozoo.cones.mosaic.lattice import SITES_PER_PIXEL, TYPES, Lattice

# Distances are in cone spacings, and weights in standard deviations of the STA's noise.
_OWN_RADIUS = 0.6
"""A first cone this near a site is the site's own, not its neighbour."""
_NEIGHBOUR_SD = 0.6
_REACH = 2.0
_BLANK_NEIGHBOURS = 0.1
"""So many of weight 0 are added, so that the prior fades to nothing away from the map."""
_SCATTER = 0.3
"""Of a weight about its neighbours' mean, as a share of it, even where they all agree."""
_LEAST_VARIANCE = 0.2
_CHANCE_SURPRISE = 16.0
"""Noise alone gives this square. If it widened the prior, a false cone would vouch for itself."""
_CONNECTED_POWER = 2.0
"""A cell connects to the sites where it expects a squared weight above this."""
_SEEN_POWER = 10.0
"""Where all the cells together expect less, a cone would not show, and none is reported."""


def with_local_priors(
    first: Evidence, cones: Sequence[int], sta: np.ndarray, stimulus_variance: float
) -> Evidence:
    """The evidence under priors that are learnt from these cones, as `first` weighs them."""
    lattice, precision = first.lattice, first.n_spikes * stimulus_variance
    power = np.zeros(lattice.shape[:2])

    def links() -> Iterator[Connections]:
        scales = first.n_spikes / np.sqrt(precision)
        for image, scale, prior in zip(sta, scales, weight_priors(first, cones), strict=True):
            sites, mean, variance = prior
            power.flat[sites] += mean**2 + variance
            reached = (len(TYPES) * sites[:, None] + np.arange(len(TYPES))).ravel()
            mean, ridge = mean.repeat(len(TYPES)), 1 / variance.repeat(len(TYPES))
            scores = score_cones(lattice, image, scale).ravel()[reached]
            yield Connections(
                reached, scores + ridge * mean, ridge, ridge * mean**2 - np.log(ridge)
            )

    evidence = gather(lattice, first.n_spikes, precision, links())
    return replace(evidence, floor=first.floor, seen=power.ravel() > _SEEN_POWER)


def weight_priors(first: Evidence, cones: Sequence[int]) -> Iterator[tuple[np.ndarray, ...]]:
    """For each cell: the sites that it connects to, and its weight's mean and variance at each."""
    lattice, ordered = first.lattice, np.sort(cones)
    around = _Neighbourhoods(lattice, ordered)
    for own in first.by_cell(ordered):
        weights = np.zeros(len(ordered))
        weights[ordered.searchsorted(own.cones)] = np.linalg.solve(
            lattice.gram(own.cones), own.scores
        )
        mean, square = around.average(weights), around.average(weights**2)
        variance = square - mean**2 + (_SCATTER * mean) ** 2
        # A first map lacks the faint cones, so where neighbours disagree their mean is too high.
        mean *= np.divide(mean**2, square, out=np.zeros_like(mean), where=square > 0)
        # A cone unlike its neighbours, as in an opponent cell, must not be forced to their mean.
        surprise = np.where(around.has_own, weights[around.nearest] - mean, 0.0)
        variance = np.maximum(variance, surprise**2 - _CHANCE_SURPRISE) + _LEAST_VARIANCE
        sites = np.flatnonzero(mean**2 + variance > _CONNECTED_POWER)
        yield sites, mean[sites], variance[sites]


class _Neighbourhoods:
    """The cones of a first map that lie about each site."""

    def __init__(self, lattice: Lattice, cones: np.ndarray) -> None:
        self._shape = lattice.shape[:2]
        self._sites = np.column_stack(lattice.locate(cones)[:2])
        tree = KDTree(self._sites)
        apart = np.median(tree.query(self._sites, k=[2])[0])  # infinite for a lone cone
        spacing = min(apart, 2 * SITES_PER_PIXEL * lattice.exclusion)

        distance, self.nearest = tree.query(np.indices(self._shape).reshape(2, -1).T)
        self.has_own = distance <= _OWN_RADIUS * spacing
        steps = np.arange(-int(_REACH * spacing), int(_REACH * spacing) + 1)
        radius = np.hypot(steps[:, None], steps) / spacing
        is_neighbour = (radius > _OWN_RADIUS) & (radius <= _REACH)
        self._ring = is_neighbour * np.exp((1 - radius**2) / (2 * _NEIGHBOUR_SD**2))
        self._count = self._sum(np.ones(len(cones))) + _BLANK_NEIGHBOURS

    def average(self, values: np.ndarray) -> np.ndarray:
        """[site]: over its neighbours, of a value for each cone."""
        return self._sum(values) / self._count

    def _sum(self, values: np.ndarray) -> np.ndarray:
        span = len(self._ring)
        total = np.zeros(np.add(self._shape, span - 1))
        for (row, column), value in zip(self._sites[values != 0], values[values != 0], strict=True):
            total[row : row + span, column : column + span] += value * self._ring
        return total[span // 2 : -(span // 2), span // 2 : -(span // 2)].ravel()
