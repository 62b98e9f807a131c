"""Find the spikes in one evenly sampled trace.

A calcium spike is a rise that is fast beside any drift. So the default looks for steps: the mean
of the next few samples less that of the last few, at the width that shows them best.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage, signal, stats

from melanozoo.stats.arrays import Array, Indices, Mask

_FALSE_ALARMS = 0.02  # the most that white noise alone is expected to give, in a trace at a width
_SMALLEST_SHARE = 0.25  # of the neighbouring spikes' rise
_NEIGHBOURS = 4
_FEWEST_EXAMPLES = 5
_LEAST_MERIT = 0.2  # among so many widths, noise alone often yields a rise that barely counts
_SUSPECT = 3.0  # sds of a rise that might be a spike, and so is kept out of the noise
_AMPLE = 3.0  # times the least rise that counts; a wider step than gives this only blurs the times
_SKEWED = 0.4
_GROWTHS = np.r_[0, np.geomspace(0.3, 30, 25)]
_LEAST_EVIDENCE = 12.0  # in log likelihood; neighbouring differences share most of their noise
_TAIL_DEGREES = 5


def direction_of(trace: Array) -> Literal["up", "down", "unclear"]:
    """A spike leaves its baseline fast and returns slowly, and most of a trace is baseline."""
    if np.ptp(trace) == 0:
        return "up"
    level = _skew(trace - ndimage.median_filter(trace, trace.size // 5 | 1, mode="nearest"))
    if level > -max(_SKEWED, 3 * np.sqrt(6 / trace.size)):
        return "up"
    skews = []
    for width in 2 ** np.arange(int(np.log2(max(trace.size / 50, 1))) + 1):
        means = ndimage.uniform_filter1d(trace, width)
        skews.append(_skew(means[width:] - means[:-width]))
    onset = max(skews, key=abs)
    return "down" if onset < -2 * _SKEWED else "up" if onset > _SKEWED else "unclear"


def _skew(values: Array) -> float:
    values = values - values.mean()
    return float(np.mean(values**3) / max(np.mean(values**2) ** 1.5, 1e-300))


def with_even_noise(trace: Array) -> Array:
    """Where the noise's sd grows with the signal, the transformation that levels it.

    The noise is read from third differences where the trace is not rising. The samples on either
    side say where that is, and at what level, so that the choice does not depend on the noise.
    """
    runs = np.lib.stride_tricks.sliding_window_view(trace, 8)
    before, after = runs[:, :2].mean(axis=1), runs[:, 6:].mean(axis=1)
    calm = after <= before
    noise, level = np.diff(runs[calm, 2:6], 3)[:, 0], (before + after)[calm] / 2
    low = np.quantile(trace, 0.25)
    if (reach := trace.max() - low) == 0 or np.count_nonzero(noise) <= noise.size / 2:
        return trace

    def evidence(growth: float) -> float:
        relative = 1 + growth * np.maximum(level - low, 0) / reach
        scale = relative * np.median(np.abs(noise) / relative) / stats.t.ppf(0.75, _TAIL_DEGREES)
        tails = np.log1p((noise / scale) ** 2 / _TAIL_DEGREES) * (_TAIL_DEGREES + 1) / 2
        return -float(np.sum(np.log(scale) + tails))

    evidences = np.array([evidence(growth) for growth in _GROWTHS])
    if evidences.max() - evidences[0] < _LEAST_EVIDENCE:
        return trace
    scale = reach / _GROWTHS[evidences.argmax()]
    return np.minimum(trace, low) + scale * np.log1p(np.maximum(trace - low, 0) / scale)


@dataclass(frozen=True)
class _Rises:
    width: int
    steps: Array
    at: Indices
    clearance: Array
    """Of each rise that noise cannot explain, over the least such rise."""
    excess: float
    """The steps' noise over what white noise would give."""


def threshold_crossings(trace: Array, threshold: float) -> Indices:
    """The first sample above the threshold in each excursion.

    An excursion ends once the trace is clear below the threshold, so that noise cannot split it.
    """
    halfway_down = (threshold - np.quantile(trace, 0.1)) / 2
    margin = max(min(5 * white_noise(trace), halfway_down), 0.0)
    decided = np.flatnonzero((trace > threshold) | (trace <= threshold - margin))
    above = trace[decided] > threshold
    return decided[1:][above[1:] & ~above[:-1]]


def find_spikes(trace: Array) -> Indices:
    """The peak of each spike."""
    if (noise := white_noise(trace)) == 0:
        return np.empty(0, np.intp)
    widest = max(trace.size // 100, 4)
    widths = np.unique(np.geomspace(1, widest, 1 + round(2 * np.log2(widest))).round().astype(int))
    # Too narrow a step is lost in the noise, and too wide a one runs spikes together.
    found: list[_Rises] = []
    for width in widths:
        found.append(_rises(trace, int(width), noise, found[-1].excess if found else 1.0))
    merits = np.array([np.log(np.minimum(each.clearance, _AMPLE)).sum() for each in found])
    if merits.max() < _LEAST_MERIT:
        return np.empty(0, np.intp)
    return _peaks(trace, found[int(np.argmax(merits >= 0.99 * merits.max()))])


def spaced(times: Array, merits: Array, least: float) -> Mask:
    """Of spikes less than `least` apart, keeps the one of more merit, or else the earlier."""
    kept = np.ones(times.size, bool)
    for spike in np.argsort(-merits, kind="stable"):
        if kept[spike]:
            first = times.searchsorted(times[spike] - least, side="right")
            kept[first : times.searchsorted(times[spike] + least)] = False
            kept[spike] = True
    return kept


def white_noise(trace: Array) -> float:
    """The noise's sd, from second differences. A frame that repeats the last is not a sample."""
    fresh = trace[np.r_[True, np.diff(trace) != 0]]
    if fresh.size < max(trace.size / 2, 3):  # a coarsely rounded trace, or one free of noise
        fresh = trace
    floor = 1e-3 * float(np.ptp(trace))
    return max(_spread(np.diff(fresh, 2)) / np.sqrt(6), floor)


def _spread(values: Array) -> float:
    """The sd of a normal core about zero, whatever lies beyond three times that."""
    sizes = np.abs(values)
    scale = 1.4826 * np.median(sizes)
    return float(np.sqrt(np.mean(sizes[sizes <= 3 * scale] ** 2))) / 0.9866


def _rises(trace: Array, width: int, noise: float, excess: float) -> _Rises:
    """`excess` is the last width's, and stands where too little of the trace is quiet."""
    padded = np.pad(trace - trace[0], width, mode="symmetric")
    sums = np.r_[0.0, padded.cumsum()]
    means = (sums[width:] - sums[:-width]) / width
    steps = (means[width:] - means[:-width])[:-1]
    drift = np.maximum(ndimage.median_filter(steps, 12 * width + 1, mode="reflect"), 0)

    def above(least: float) -> Indices:
        height = np.maximum(drift + least, 2 * drift)
        at, found = signal.find_peaks(steps, height=height, distance=width + 1, prominence=0)
        # One rise can have two crests: between two spikes the trace has to stop rising.
        at = at[found["prominences"] > 0.7 * steps[at]]
        return at[_stands_out(steps[at])]

    sd = white_sd = noise * np.sqrt(2 / width)
    for _ in range(3):  # each round takes fewer crests of the noise for spikes
        quiet = _quiet_noise(steps, above(_SUSPECT * sd), width)
        sd = max(sd, excess * white_sd if quiet is None else quiet)
    strict = sd * stats.norm.isf(_FALSE_ALARMS / trace.size)
    at = above(strict)
    heights = (steps - drift)[at]
    if at.size >= _FEWEST_EXAMPLES:
        # Where there are spikes, a rise that is nearer to the smaller ones than to none is one
        # too, so long as white noise would add no more than that share of false ones.
        lenient = white_sd * stats.norm.isf(_FALSE_ALARMS * at.size / trace.size)
        at = above(float(np.clip(np.quantile(heights, 0.25) / 2, lenient, strict)))
    return _Rises(width, steps, at, heights / strict, sd / white_sd)


def _quiet_noise(steps: Array, rises: Indices, width: int) -> float | None:
    """The steps' sd away from the rises, which exceeds white noise's where noise is smooth."""
    near = np.zeros(steps.size, bool)
    near[rises] = True
    near = ndimage.maximum_filter1d(near, 2 * width + 1)
    bends = (steps[width:] - steps[:-width])[~near[width:] & ~near[:-width]]
    return _spread(bends) / np.sqrt(3) if bends.size >= 10 * width else None


def _stands_out(heights: Array) -> Mask:
    """Drops ripples far smaller than the spikes around them, which bleaching shrinks together."""
    if not heights.size:
        return np.zeros(0, bool)
    around = np.lib.stride_tricks.sliding_window_view(
        np.pad(heights, _NEIGHBOURS, mode="reflect"), 2 * _NEIGHBOURS + 1
    )
    return heights > _SMALLEST_SHARE * np.quantile(around, 0.75, axis=1)


def _peaks(trace: Array, rises: _Rises) -> Indices:
    """The highest point from each rise until the trace has turned."""
    smooth = ndimage.gaussian_filter1d(trace, rises.width / 5)
    falling = np.r_[np.flatnonzero(rises.steps <= 0), trace.size]
    stops = np.minimum(falling[falling.searchsorted(rises.at)] + 1, np.r_[rises.at[1:], trace.size])
    found = [at + smooth[at:stop].argmax() for at, stop in zip(rises.at, stops, strict=True)]
    return np.array(found, np.intp)
