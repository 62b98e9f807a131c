"""Step functions as the reversible-jump sampler sees them: prior, likelihood and proposals.

The proposals come from an approximate likelihood, and affect the mixing alone.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from math import inf, lgamma, log, pi

import numpy as np
from scipy import ndimage, special

from melanozoo.calcium.recording.trains import Trains, after_refractory
from melanozoo.calcium.renewal.process import FAMILIES, midpoints
from melanozoo.model import Prior
from melanozoo.stats.arrays import Array, spread_over
from melanozoo.stats.gp_basis import Span

Tally = tuple[float, float, float, float]
"""Up to a time: spikes, intervals (with fractions), seconds observed, seconds within intervals."""
TallyAt = Callable[[float], Tally]
NOTHING: Tally = (0.0, 0.0, 0.0, 0.0)

# As fractions of a gap between spikes: how far inside it a pause lies, and the sd of its ends.
_INSET = 0.15
_JITTER = 0.18
LONGEST_RUN = 5
_MOST_CELLS = 400
_CELLS_IN_GAP = 4
_LONG_GAP = 1.5  # times those around it
_NEGLIGIBLE = -110.0  # in log weight, so that no product of a run underflows


@dataclass(frozen=True)
class StepPrior:
    """Poisson changes at the even order statistics of 2k + 1 uniform points; gamma heights.

    It is Green's (1995), and the martingale is Arjas and Gasbarra's (1994).
    """

    mean_changes: float
    max_changes: int
    martingale: bool
    height_shape: float
    height_rate: float
    rate_relief: float = 0.0
    """What each second of refractory period takes from `height_rate`."""

    def rate_at(self, refractory: float) -> float:
        return self.height_rate - self.rate_relief * refractory

    def draw_edges(self, rng: np.random.Generator, window: Span) -> list[float]:
        changes = min(int(rng.poisson(self.mean_changes)), self.max_changes)
        inner = np.sort(rng.uniform(*window, 2 * changes + 1))[1::2]
        return [window[0], *inner.tolist(), window[1]]

    def log_one_more(self, changes: int, duration: float) -> float:
        """The log prior ratio of one more change, less the factor of each step's width."""
        orderings = (2 * changes + 2) * (2 * changes + 3)
        return log(self.mean_changes / (changes + 1) * orderings / duration**2)

    def log_weight(self, heights: list[float], refractory: float) -> float:
        """Of the number of changes and the log heights, and so free of the unit of time."""
        steps = len(heights)
        log_number = (steps - 1) * log(self.mean_changes) - lgamma(steps)
        log_density = self.log_heights(heights, refractory) - steps * lgamma(self.height_shape)
        return log_number + log_density + sum(map(log, heights))

    def log_heights(self, heights: list[float], refractory: float) -> float:
        """Up to a constant that depends on their number."""
        shape, rate, total = self.height_shape, self.rate_at(refractory), 0.0
        for height in heights:
            total += shape * log(rate) + (shape - 1) * log(height) - rate * height
            if self.martingale:
                rate = shape / height
        return total


def log_density_of(prior: Prior) -> Callable[[float], float]:
    """Up to a constant. SciPy's costs several iterations, so the default is written out."""
    if prior.family != "lognormal":
        return prior.distribution().logpdf
    centre, sd = map(float, np.ravel(prior.arguments))
    return lambda value: -log(value) - ((log(value) - centre) / sd) ** 2 / 2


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
            (trains.bounds[:, trains.waits], FAMILIES["poisson"].log_survival),
            (trains.bounds[:, trains.intervals], trains.family.log_density),
            (trains.bounds[:, trains.tails], trains.tail_family.log_survival),
        )
        self._groups = [_Stretches(bounds, term) for bounds, term in kinds if bounds.size]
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
        for number, group in enumerate(self._groups):
            follows_spike = number >= self._of_intervals
            bounds = after_refractory(group.bounds, 0, refractory * follows_spike)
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
        begins, ends = np.interp(self._bounds[self._of_intervals], edges, _areas(edges, heights))
        z = ends - begins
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


def approximate(
    before: Tally, after: Tally, regularity: float, refractory: float, trials: int
) -> tuple[float, float, bool]:
    """A step's likelihood is about `height ** count * exp(-exposure * height)`.

    Returns the count, the exposure, and whether that is close.
    """
    intervals, extra = after[1] - before[1], regularity - 1
    # Regularity says little of a step that holds no whole interval, so widen the proposal.
    if not (is_close := intervals >= 2 * trials or extra <= 1):
        extra *= (intervals / (2 * trials)) ** 3
    count = after[0] - before[0] + extra * intervals
    exposure = after[2] - before[2] + extra * (after[3] - before[3])
    exposure -= (1 + extra) * refractory * intervals
    return (count if count > 0 else 0.0), (exposure if exposure > 0 else 0.0), is_close


class Tallies:
    """Running totals over the window, from which any step's share of the data is a difference."""

    def __init__(self, trains: Trains) -> None:
        times = landmarks(trains)
        gaps = trains.gaps
        intervals = trains.bounds[:, trains.intervals]
        slopes = np.column_stack(
            [
                _coverage(times, intervals[:, gaps > 0], 1 / gaps[gaps > 0]),
                _coverage(times, trains.bounds, np.ones(trains.bounds.shape[1])),
                _coverage(times, intervals, np.ones(gaps.size)),
            ]
        )
        totals = np.vstack([np.zeros(3), np.cumsum(slopes[:-1] * np.diff(times)[:, None], axis=0)])
        spikes = np.sort(trains.spikes).searchsorted(times, side="right")
        self._times: list[float] = times.tolist()
        self._rows: list[list[float]] = np.column_stack([spikes, totals, slopes]).tolist()

    def __call__(self, time: float) -> Tally:
        """The totals up to a time after the start of the window."""
        row = bisect_right(self._times, time) - 1
        spikes, intervals, seen, within, per_second, trials, trials_within = self._rows[row]
        since = time - self._times[row]
        return (
            spikes,
            intervals + since * per_second,
            seen + since * trials,
            within + since * trials_within,
        )


def landmarks(trains: Trains) -> Array:
    """A trial of one spike can set the window and yet lie in no stretch."""
    return np.union1d(trains.bounds, trains.window)


def _coverage(times: Array, bounds: Array, weights: Array) -> Array:
    """The summed weight of the stretches that are open just after each time."""
    opened, closed = (np.bincount(times.searchsorted(row), weights, len(times)) for row in bounds)
    return np.cumsum(opened - closed)


class Pauses:
    """Pairs of changes around one gap between spikes, which single births seldom build."""

    def __init__(self, trains: Trains) -> None:
        self._times: list[float] = landmarks(trains).tolist()
        self._duration = trains.duration

    def draw(self, rng: np.random.Generator) -> list[float]:
        """Empty where their middle left the gap, since `log_density` finds the gap by it."""
        begin, width = self._gap_at(self._times[0] + self._duration * rng.random())
        cuts = [begin + width * (place + _JITTER * rng.normal()) for place in (_INSET, 1 - _INSET)]
        return cuts if 0 <= sum(cuts) / 2 - begin < width else []

    def log_density(self, first: float, second: float) -> float:
        begin, width = self._gap_at((first + second) / 2)
        misses = (first - begin) / width - _INSET, (second - begin) / width - 1 + _INSET
        peak = -log(2 * pi * _JITTER**2 * width * self._duration)
        return peak - (misses[0] ** 2 + misses[1] ** 2) / (2 * _JITTER**2)

    def _gap_at(self, time: float) -> tuple[float, float]:
        after = bisect_right(self._times, time, hi=len(self._times) - 1)
        return self._times[after - 1], self._times[after] - self._times[after - 1]


class Staircases:
    """Whole runs of changes, drawn from an approximation to their posterior.

    Steps that follow a gradual drift can only be rearranged together, which single births and moves
    do very slowly. On a grid, with the heights integrated out, the weight of a run is a product
    over its steps. So powers of one matrix sum over all the runs between any two times, and a run
    is drawn change by change (as in Fearnhead 2006, doi:10.1007/s11222-006-8450-8).
    """

    def __init__(
        self, trains: Trains, prior: StepPrior, tally: TallyAt, regularity: float, refractory: float
    ) -> None:
        borders = _grid(trains)
        # A place is the window's start, a cell of the grid, or the window's end.
        times = np.r_[borders[0], midpoints(borders), borders[-1]]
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
    times: Array, prior: StepPrior, tally: TallyAt, regularity: float, refractory: float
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
