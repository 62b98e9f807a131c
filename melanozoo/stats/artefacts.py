"""Blips and mains hum in a trace that has been cut into bins, each from its `first` sample."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from melanozoo.stats.arrays import Array, Indices, Mask
from melanozoo.stats.noise import detrended

_WINDOW, _NARROW_BIN, _WIDE_BIN = 7, 3, 14
_FALSE_BLIP_ODDS, _JUMP_SD = 100, 3.8
_MAINS_HZ, _MAINS_TOLERANCE_HZ = (50.0, 60.0), 0.3
_LEAST_HUM_SHARE, _FEWEST_HUM_SAMPLES = 0.1, 500


def robust_sd(values: Array, first: Indices) -> float:
    """Of the samples about the line through their bins' medians."""
    count = np.diff(first, append=len(values))
    line = np.interp(np.arange(len(values)), first + (count - 1) / 2, _medians(values, first))
    wide = np.repeat(count >= _WINDOW, count)
    scatter = (values - line)[wide] if wide.mean() > 0.3 else np.diff(values, 2) / np.sqrt(6)
    return _spread(scatter) if scatter.size else 0.0


def find_blips(values: Array, first: Indices, sd: float) -> Mask:
    """Brief rises that noise cannot explain. For dips, pass the negated values."""
    count, medians = np.diff(first, append=len(values)), _medians(values, first)
    # The change between neighbouring bins is allowed on top, so that an edge or a peak is no blip.
    highest = 2 * ndimage.maximum_filter1d(medians, 3) - ndimage.minimum_filter1d(medians, 3)
    excess = values - np.where(count >= _WIDE_BIN, highest, np.inf).repeat(count)
    # Narrower bins have no such median. A running one cuts a smooth peak, but by under a tenth.
    above = values - ndimage.median_filter(values, _WINDOW, mode="nearest")
    is_plain = np.repeat(count >= _NARROW_BIN, count) & (above > 0.1 * np.ptp(medians))
    excess = np.where(is_plain, np.maximum(excess, above), excess)
    certain = (excess > sd * np.sqrt(2 * np.log(_FALSE_BLIP_ODDS * len(values)))) & (sd > 0)
    return ndimage.binary_propagation(certain, mask=excess > sd) | _between_jumps(values)


def _between_jumps(values: Array) -> Mask:
    """The few samples between a jump up and a like one down, on a trace of any slope."""
    steps, blip = np.diff(values), np.zeros(len(values), bool)
    if len(steps) < _WINDOW:
        return blip
    jump = steps - ndimage.median_filter(steps, _WINDOW, mode="mirror")
    least = _JUMP_SD * _spread(steps - np.median(steps))
    for up in np.flatnonzero((jump > least) & (least > 0)).tolist():
        after = jump[up + 1 : up + _WINDOW - 1]
        if after.size and -2 * jump[up] < after.min() < -max(least, jump[up] / 2):
            blip[up + 1 : up + 2 + after.argmin()] = True
    return blip


def _spread(scatter: Array) -> float:
    """The sd, by quantiles. Coarsely rounded samples can leave the median at 0."""
    return float(np.max(np.quantile(np.abs(scatter), [0.5, 0.9]) / [0.6745, 2.0]))


def find_hum(time_s: Array, values: Array, first: Indices) -> tuple[float, Array] | None:
    """The frequency and waveform of hum that makes up a tenth or more of the scatter in bins."""
    count = np.diff(first, append=len(values))
    if len(values) < _FEWEST_HUM_SAMPLES or np.median(np.diff(time_s)) > 1 / (3 * _MAINS_HZ[-1]):
        return None
    scatter, time_s = detrended(values, first, count), time_s - time_s[0]
    _, hz = max(_strongest_near(mains, time_s, scatter) for mains in _MAINS_HZ)
    waves = np.array([np.cos(2 * np.pi * hz * time_s), np.sin(2 * np.pi * hz * time_s)])
    seen = np.array([detrended(wave, first, count) for wave in waves])
    weights = np.linalg.lstsq(seen @ seen.T, seen @ scatter, rcond=None)[0]
    is_resolved = np.square(seen).sum() > len(values) / 4  # else the bins' parabolas took it
    if is_resolved and weights @ seen @ scatter > _LEAST_HUM_SHARE * scatter @ scatter:
        return hz, weights @ waves
    return None


def _strongest_near(hz: float, time_s: Array, scatter: Array) -> tuple[float, float]:
    """The height and place of the periodogram's peak, from the signal shifted down by `hz`."""
    chunk_s = 0.05
    chunk, turned = (time_s / chunk_s).astype(int), scatter * np.exp(-2j * np.pi * hz * time_s)
    sums = np.bincount(chunk, turned.real) + 1j * np.bincount(chunk, turned.imag)
    offsets = np.fft.fftfreq(32 * len(sums), chunk_s)
    heights = np.abs(np.fft.fft(sums, len(offsets))) * (np.abs(offsets) <= _MAINS_TOLERANCE_HZ)
    return float(heights.max()), hz + float(offsets[heights.argmax()])


def _medians(values: Array, first: Indices) -> Array:
    return np.array([np.median(part) for part in np.split(values, first[1:])])
