"""What the data suggest for a step's height and for a pause. They affect the mixing alone."""

from __future__ import annotations

from bisect import bisect_right
from math import log, pi

import numpy as np

from melanozoo.calcium.recording.trains import Trains
from melanozoo.stats.arrays import Array

Tally = tuple[float, float, float, float]
"""Up to a time: spikes, intervals (with fractions), seconds observed, seconds within intervals."""
NOTHING: Tally = (0.0, 0.0, 0.0, 0.0)

# As fractions of a gap between spikes: how far inside it a pause lies, and the sd of its ends.
_INSET = 0.15
_JITTER = 0.18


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
