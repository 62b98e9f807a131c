"""Whole runs of changes, drawn from an approximation to their posterior.

Steps that follow a gradual drift can only be rearranged together, which single births and moves
do very slowly. On a grid, with the heights integrated out of the approximate likelihood, the weight
of a run is a product over its steps. So powers of one matrix sum over all the runs between any two
times, and a run is drawn change by change (as in Fearnhead 2006, doi:10.1007/s11222-006-8450-8).
This affects the mixing alone.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable
from itertools import pairwise
from math import inf, lgamma, log

import numpy as np
from scipy import ndimage, special

from melanozoo.calcium.inference.proposals import NOTHING, Tally, landmarks
from melanozoo.calcium.inference.step_prior import StepPrior
from melanozoo.calcium.recording.trains import Trains
from melanozoo.stats.arrays import Array, spread_over

LONGEST_RUN = 5
_MOST_CELLS = 400
_CELLS_IN_GAP = 4
_LONG_GAP = 1.5  # times those around it
_NEGLIGIBLE = -110.0  # in log weight, so that no product of a run underflows


class Staircases:
    def __init__(
        self,
        trains: Trains,
        prior: StepPrior,
        tally: Callable[[float], Tally],
        regularity: float,
        refractory: float,
    ) -> None:
        borders = _grid(trains)
        # A place is the window's start, a cell of the grid, or the window's end.
        times = np.r_[borders[0], (borders[1:] + borders[:-1]) / 2, borders[-1]]
        self._borders: list[float] = borders.tolist()
        self._widths = np.r_[0, np.diff(borders), 0] / trains.duration
        weights = _log_step_weights(times, prior, tally, regularity, refractory)
        if len(trains.spiking) == 1:
            _forgive_pauses(weights, times, trains.spiking[0], regularity)
        self._sums = [_scaled(weights)]
        for _ in range(LONGEST_RUN):
            self._sums.append(self._sums[0] * self._widths @ self._sums[-1])
        self._onwards = self._sums[0] * self._widths
        more = [prior.log_one_more(k, 1.0) for k in range(prior.max_changes)]
        self._log_priors = np.r_[0, np.cumsum(more), np.full(LONGEST_RUN, -np.inf)]

    def redraw(
        self, rng: np.random.Generator, edges: list[float], others: int
    ) -> tuple[list[float], float] | None:
        """New changes between the outer `edges`, where the window has so many `others`.

        Also returns the log ratio of the priors of the number, times that of the proposals.
        """
        first, *old, last = map(self._place, edges)
        log_priors = self._log_priors[others : others + LONGEST_RUN + 1]
        chances = np.exp(log_priors - log_priors.max()) * [each[first, last] for each in self._sums]
        if (backward := self._log_weight([first, *old, last])) == -inf:
            return None
        new = [first]
        for left in range(_pick(rng, chances), 0, -1):
            new.append(_pick(rng, self._onwards[new[-1]] * self._sums[left - 1][:, last]))
        cuts = [rng.uniform(self._borders[place - 1], self._borders[place]) for place in new[1:]]
        # The prior of the number is in the proposal too, and all but the unit of time cancels.
        unit = (len(old) - len(cuts)) * log(self._borders[-1] - self._borders[0])
        return cuts, backward - self._log_weight([*new, last]) + unit

    def _place(self, time: float) -> int:
        return bisect_right(self._borders, time) if time > self._borders[0] else 0

    def _log_weight(self, places: list[int]) -> float:
        weight = 1.0
        for begin, end in pairwise(places):
            weight *= self._sums[0].item(begin, end)
        return log(weight) if weight else -inf


def _pick(rng: np.random.Generator, weights: Array) -> int:
    totals = weights.cumsum()
    return int(totals.searchsorted(rng.random() * totals[-1], side="right"))


def _grid(trains: Trains) -> Array:
    """Cells that lie within the gaps between spikes, where there are few enough of those."""
    times = landmarks(trains)
    times = times[spread_over(times.size, 3 * _MOST_CELLS // 4)]
    spare = min(_MOST_CELLS - times.size, _CELLS_IN_GAP * times.size)
    parts = np.ceil(np.diff(times) / trains.duration * spare)
    reached = np.r_[0, parts.cumsum()]
    return np.interp(np.arange(reached[-1] + 1), reached, times)


def _log_step_weights(
    times: Array,
    prior: StepPrior,
    tally: Callable[[float], Tally],
    regularity: float,
    refractory: float,
) -> Array:
    """(begin, end): a step's share of the window, times its approximate marginal likelihood."""
    spikes, intervals, seen, within = np.array([NOTHING, *map(tally, times[1:].tolist())]).T
    count = spikes + (regularity - 1) * intervals
    exposure = seen + (regularity - 1) * within - regularity * refractory * intervals
    count, exposure, width = (np.maximum(x - x[:, None], 0) for x in (count, exposure, times))
    shape = 1.0 if prior.martingale else prior.height_shape
    rate = prior.rate_at(refractory) * shape / prior.height_shape
    weights = special.gammaln(shape + count) - (shape + count) * np.log(rate + exposure)
    with np.errstate(divide="ignore"):
        return weights + shape * log(rate) - lgamma(shape) + np.log(width / np.ptp(times))


def _forgive_pauses(log_weights: Array, times: Array, spikes: Array, regularity: float) -> None:
    """The approximation charges the steps on either side of a pause for their share of its long
    gap. In truth the pause makes up for them, so long as they leave it anything to do."""
    gaps = np.diff(spikes)
    lengths = gaps / np.maximum(ndimage.median_filter(gaps, 7, mode="mirror"), 1e-300)
    for gap in np.flatnonzero((lengths > _LONG_GAP) & (lengths < 100)):
        inside = slice(*times.searchsorted(spikes[gap : gap + 2]))
        share, z = 1 - (times[inside] - times[inside, None]) / gaps[gap], lengths[gap]
        charge = max(regularity - 1, 0) * (z - 1 - log(z))
        log_weights[inside, inside] += charge * np.minimum(share, 1 / z)


def _scaled(log_weights: Array) -> Array:
    """Over the best run to each place. That factor is the same for all runs between two places."""
    best = np.zeros(len(log_weights))
    for place in range(1, best.size):
        best[place] = (best[:place] + log_weights[:place, place]).max()
    log_weights = log_weights + best[:, None] - best
    return np.exp(log_weights, where=log_weights > _NEGLIGIBLE, out=np.zeros_like(log_weights))
