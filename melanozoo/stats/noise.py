"""The noise of a trace in bins: fast noise, drift, a filter's smoothing, blips and mains hum.

A bin is given by its `first` sample and its `count`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, linalg, ndimage, optimize

from melanozoo.stats.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Components:
    """`rotation @ means` has variance 1 where the samples have. The first is their overall mean."""

    rotation: Array
    walk: Array
    """Each one's variance under a walk, about its mean, whose steps have variance 1."""

    @property
    def roughness(self) -> Array:
        """The squared frequency, as 2 - 2 cos(omega)."""
        return np.append(0.0, 1 / np.maximum(self.walk[1:], 0.25))


def independent_components(centre: Array, spread: Array, count: Array) -> Components:
    """From the mean and sd of each bin's sample times, in steps, and its number of samples.

    White noise and a random walk are both independent along the axes of one generalised
    eigendecomposition. Those axes are much like cosines, so AR(1) noise is nearly independent along
    them too, with the power that its spectrum has at each one's frequency.
    """
    walk = np.minimum.outer(centre, centre) - centre[0]
    walk -= np.diag(spread * np.sqrt((1 - 1 / count**2) / 3))
    weight = np.sqrt(count)
    contrasts = linalg.null_space(weight[None]).T * weight
    variance, axes = np.linalg.eigh(contrasts @ walk @ contrasts.T)
    rotation = np.vstack([count / np.sqrt(count.sum()), axes.T[::-1] @ contrasts])
    return Components(rotation, np.append(0.0, np.maximum(variance[::-1], 0)))


def ar1_power(roughness: Array, sigma: ArrayLike, rho: ArrayLike) -> Array:
    rho = np.asarray(rho)
    return np.square(sigma) * (1 - rho**2) / ((1 - rho) ** 2 + rho * roughness)


def ar1_mean_variance(count: Array, sigma: float, rho: float) -> Array:
    """Of the mean of `count` consecutive samples."""
    ends = 2 * rho * (1 - rho ** count.astype(int)) / (count * (1 - rho) ** 2)
    return sigma**2 / count * ((1 + rho) / (1 - rho) - ends)


_TREND = 3  # terms of the polynomial that stands for the curve within a bin
_BANDS = 10


@dataclass(frozen=True)
class Bands:
    """The scatter's cosine components, gathered by frequency."""

    roughness: Array
    """The squared frequency, as 2 - 2 cos(omega)."""
    power: Array
    count: Array

    def fit_ar1(self, highest_rho: float) -> tuple[float, float]:
        """The likeliest sigma and rho."""

        def variance(rho: float) -> float:
            return np.average(self.power / ar1_power(self.roughness, 1, rho), weights=self.count)

        def cost(rho: float) -> float:
            return float(self.count @ np.log(variance(rho) * ar1_power(self.roughness, 1, rho)))

        rho = optimize.minimize_scalar(cost, bounds=(-0.5, highest_rho), method="bounded").x
        return float(np.sqrt(variance(rho))), float(rho)

    def slow_power_error(self, rho: float) -> float:
        """The standard error of that fit's log power at frequency 0, which it extrapolates."""
        # Each band's log power is the slow power's, less log(1 + slope * roughness).
        shape = self.roughness / ((1 - rho) ** 2 + rho * self.roughness)
        mean = np.average(shape, weights=self.count)
        spread = self.count @ (shape - mean) ** 2
        return float(np.sqrt(2 / self.count.sum() + 2 * mean**2 / spread))


def detrended(values: Array, first: Indices, count: Indices) -> Array:
    """The values less a parabola in each bin; 0 outside the bins, and in those too short."""
    scatter = np.zeros_like(values)
    for samples, trend in _by_length(first, count):
        scatter[samples] = values[samples] - values[samples] @ trend @ trend.T
    return scatter


def scatter_bands(values: Array, first: Indices, count: Indices) -> Bands:
    sums = np.zeros((3, _BANDS))
    edges = np.geomspace(_TREND * np.pi / count.max(initial=_TREND + 1), np.pi, _BANDS + 1)[1:-1]
    for samples, trend in _by_length(first, count):
        scatter = values[samples] - values[samples] @ trend @ trend.T
        squares = np.square(fft.dct(scatter, norm="ortho")).sum(axis=0)[_TREND:]
        left_by_trend = 1 - np.square(fft.dct(trend, norm="ortho", axis=0)).sum(axis=1)[_TREND:]
        omega = np.pi * np.arange(_TREND, len(trend)) / len(trend)
        band, bins = np.searchsorted(edges, omega), np.full(len(omega), len(samples))
        parts = (bins * (2 - 2 * np.cos(omega)), squares / left_by_trend, bins)
        sums += [np.bincount(band, part, _BANDS) for part in parts]
    roughness, power, components = sums[:, sums[1] > 0]
    return Bands(roughness / components, power / components, components)


def _by_length(first: Indices, count: Indices) -> Iterator[tuple[Indices, Array]]:
    """The samples (bin, place) of the bins of each length, and orthonormal polynomials there."""
    for length in np.unique(count[count > _TREND]):
        trend = np.linalg.qr(np.vander(np.linspace(-1, 1, length), _TREND))[0]
        yield first[count == length, None] + np.arange(length), trend


_SEGMENT, _FEWEST_SEGMENTS = 512, 8
_TAPER, _LINE = "blackmanharris", 19  # a running median over as many frequencies hides hum
_FALL = 4.0
_RHOS = 1 - np.geomspace(1, 0.001, 40)


def smoothing_sd(traces: Iterable[Array]) -> float:
    """The sd of the filter's kernel, in samples, or 0 where the noise shows none.

    The steps of white noise, of AR(1) noise and of drift all have their most power at the highest
    frequency. Only a filter makes that power fall, and stay down. The traces must hold no edges of
    the signal's own, whose power falls in the same way.
    """
    long = [np.diff(trace) for trace in traces if len(trace) > _SEGMENT]
    if sum(len(trace) // _SEGMENT for trace in long) < _FEWEST_SEGMENTS:
        return 0.0
    from scipy.signal import spectrogram  # slow to import, in every worker

    spectra = [spectrogram(own, window=_TAPER, nperseg=_SEGMENT, noverlap=0)[2] for own in long]
    # The median leaves out the segments that an artefact has struck.
    power = ndimage.median_filter(np.median(np.hstack(spectra), axis=1), _LINE, mode="mirror")
    fallen = np.flatnonzero(power >= power.max() / _FALL)[-1] + 1
    # Right at the top a fall may be chance, and at the bottom it is the signal's own trend.
    if not _LINE < fallen < len(power) - _LINE:
        return 0.0
    used = np.arange(_LINE // 2, fallen)
    return _gaussian_sd(2 * np.pi * used / _SEGMENT, power[used])


def _gaussian_sd(omega: Array, power: Array) -> float:
    """Of the kernel that, with the best AR(1) noise before it, gives steps of this power."""
    roughness = 2 - 2 * np.cos(omega)
    passed = np.log(power / (roughness * ar1_power(roughness, 1, _RHOS[:, None])))
    (slope, _), misses, *_ = np.polyfit(omega**2, passed.T, 1, full=True)
    return float(np.sqrt(max(-slope[misses.argmin()], 0)))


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
    sinusoids = np.array([np.cos(2 * np.pi * hz * time_s), np.sin(2 * np.pi * hz * time_s)])
    seen = np.array([detrended(sinusoid, first, count) for sinusoid in sinusoids])
    weights = np.linalg.lstsq(seen @ seen.T, seen @ scatter, rcond=None)[0]
    is_resolved = np.square(seen).sum() > len(values) / 4  # else the bins' parabolas took it
    if is_resolved and weights @ seen @ scatter > _LEAST_HUM_SHARE * scatter @ scatter:
        return hz, weights @ sinusoids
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
