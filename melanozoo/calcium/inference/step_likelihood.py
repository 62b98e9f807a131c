"""The likelihood of a step function, kept up to date at the cost of what a move touches."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable

import numpy as np

from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal.intervals import FAMILIES
from melanozoo.stats.arrays import Array


class _Stretches:
    """Stretches that share a formula, ordered so that those a move touches lie together."""

    def __init__(self, bounds: Array, term: Callable[[Array, float], Array]) -> None:
        self.bounds = bounds[:, np.lexsort(bounds)]
        self.term = term
        self.ends: list[float] = self.bounds[1].tolist()
        earliest = np.minimum.accumulate(self.bounds[0, ::-1])
        self.earliest_begins: list[float] = earliest[::-1].tolist()


class StepLikelihood:
    """The log likelihood in rescaled time, term by term, at one shape and refractory period.

    The log intensity at the spikes is left to the caller, who counts the spikes of each step.
    """

    def __init__(self, trains: Trains) -> None:
        kinds = (
            (trains.waits, FAMILIES["poisson"].log_survival, False),
            (trains.intervals, trains.family.log_density, True),
            (trains.tails, trains.tail_family.log_survival, True),
        )
        present = [kind for kind in kinds if kind[0].stop > kind[0].start]
        self._groups = [_Stretches(trains.bounds[:, part], term) for part, term, _ in present]
        self._follow_spikes = [follows for _, _, follows in present]
        self._of_intervals = int(trains.waits.stop > 0)
        self._shape = 1.0
        self._bounds: list[Array] = []
        self._terms: list[Array] = []
        self._pending: list[tuple[Array, Array]] = []
        self._pending_all: tuple[float, list[Array], list[Array]] | None = None

    @property
    def total(self) -> float:
        return float(sum(terms.sum() for terms in self._terms))

    def propose_all(
        self, edges: list[float], heights: list[float], shape: float, refractory: float
    ) -> float:
        """The change in the log likelihood, with every term computed afresh."""
        areas = _areas(edges, heights)
        all_bounds, all_terms = [], []
        for group, follows_spike in zip(self._groups, self._follow_spikes, strict=True):
            bounds = group.bounds
            if refractory and follows_spike:
                bounds = np.array([np.minimum(bounds[0] + refractory, bounds[1]), bounds[1]])
            rescaled = np.interp(bounds, edges, areas)
            all_bounds.append(bounds)
            all_terms.append(group.term(rescaled[1] - rescaled[0], shape))
        self._pending, self._pending_all = [], (shape, all_bounds, all_terms)
        return float(sum(terms.sum() for terms in all_terms)) - self.total

    def propose(self, edges: list[float], heights: list[float], begin: float, end: float) -> float:
        """The change in the log likelihood, where the intensity differs from `begin` to `end`."""
        areas = _areas(edges, heights)
        self._pending, self._pending_all = [], None
        change = 0.0
        for group, bounds, terms in zip(self._groups, self._bounds, self._terms, strict=True):
            first, stop = bisect_right(group.ends, begin), bisect_left(group.earliest_begins, end)
            if first < stop:
                rescaled = np.interp(bounds[:, first:stop], edges, areas)
                old, new = terms[first:stop], group.term(rescaled[1] - rescaled[0], self._shape)
                change += np.add.reduce(new - old)
                self._pending.append((old, new))
        return float(change)

    def scatter(self, edges: list[float], heights: list[float]) -> float:
        """Of the rescaled intervals about 1. The regularity that fits them is about 1 over it."""
        z = np.subtract(
            *np.interp(self._bounds[self._of_intervals], edges, _areas(edges, heights))[::-1]
        )
        return float((z - np.log(z)).sum() / z.size - 1 + 1e-9)

    def accept(self) -> None:
        """Keep the last proposal."""
        if self._pending_all:
            self._shape, self._bounds, self._terms = self._pending_all
        for old, new in self._pending:
            old[:] = new


def _areas(edges: list[float], heights: list[float]) -> list[float]:
    areas = [0.0]
    for j, height in enumerate(heights):
        areas.append(areas[-1] + height * (edges[j + 1] - edges[j]))
    return areas
