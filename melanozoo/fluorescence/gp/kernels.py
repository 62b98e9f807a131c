"""The Fourier series that NUTS samples: how long it must be, and its data for Stan."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from melanozoo.fluorescence.gp.frames import Frames
from melanozoo.stats.arrays import Array
from melanozoo.stats.gp_basis import SinusoidBasis, share_above

_CHEAP_HARMONICS = 150
_KNOTS_PER_WAVE = 4


@dataclass(frozen=True)
class Weighted:
    """Hyperparameters that the posterior finds plausible, with weights that add up to 1."""

    lengthscale: Array
    ratio: Array
    """signal_sd / noise_sd"""
    weight: Array

    def truncation_error(self, frames: Frames, top_frequency: float) -> float:
        """Variance above the top frequency, over what the samples can tell from noise."""
        lost = share_above(top_frequency, self.lengthscale)
        return float(self.weight @ np.minimum(lost * self.ratio**2 * math.sqrt(frames.samples), 1))

    def wrapping_error(self, frames: Frames, gap: float) -> float:
        """False correlation of the two ends across the gap, over what the samples can tell."""
        nearby = frames.samples * np.minimum(self.lengthscale / frames.duration, 1)
        correlation = np.exp(-0.5 * (gap / self.lengthscale) ** 2)
        return float(self.weight @ np.minimum(correlation * np.sqrt(1 + nearby * self.ratio**2), 1))


@dataclass(frozen=True)
class FourierSeries:
    """Of n_fine * n_coarse harmonics from zero, with a spline from its grid to `frames`."""

    frames: Frames
    period: float
    n_fine: int
    n_coarse: int

    @classmethod
    def sized(cls, frames: Frames, plausible: Weighted, size: int | None) -> FourierSeries:
        """The shortest series with both errors small; with a `size`, one of about that many."""
        gap, top = plausible.lengthscale.min(), 1 / plausible.lengthscale.max()
        while plausible.wrapping_error(frames, gap) > 0.01:
            gap *= 1.05
        while plausible.truncation_error(frames, top) > 0.02:
            top *= 1.02
        period = frames.duration + gap
        # A short series is cheap, so let it serve even the least likely lengthscales.
        cheap = 2 * math.pi * _CHEAP_HARMONICS / period
        top = max(top, min(cheap, 4 / plausible.lengthscale.min()))
        top = max(top, 3 / np.exp(plausible.weight @ np.log(plausible.lengthscale)))
        harmonics = size // 2 if size else math.ceil(top * period / (2 * math.pi)) + 1
        n_coarse = math.ceil(math.sqrt(harmonics / 2))
        return cls(frames, period, math.ceil(harmonics / n_coarse), n_coarse)

    @cached_property
    def waves(self) -> SinusoidBasis:
        harmonics = np.arange(self.n_fine * self.n_coarse)
        return SinusoidBasis.periodic(self.period, harmonics, self.frames.span[0])

    @property
    def grid(self) -> Array:
        knots = _KNOTS_PER_WAVE * self.n_fine * self.n_coarse
        return self.waves.origin + self.period * np.arange(knots) / knots

    @property
    def lengthscales(self) -> tuple[float, float]:
        """Beyond these, a twentieth of the variance is left out, or the ends correlate by half."""
        return 1.96 / self.waves.reach, (self.period - self.frames.duration) / 1.18

    def error(self, plausible: Weighted) -> float:
        wrapping = plausible.wrapping_error(self.frames, self.period - self.frames.duration)
        return plausible.truncation_error(self.frames, self.waves.reach) + wrapping

    def weights_of(self, on_grid: Array) -> Array:
        """Of the series through these values, which lie along the first axis."""
        return (self._sums(on_grid).T * self.waves.bandwidth).T * self.period / np.pi / len(on_grid)

    def project(self, values: Array) -> Array:
        """X'v, for values at the frames."""
        return (self._sums(self._spline.T @ values).T * self._sharpening).T

    def stan_data(self) -> dict[str, Any]:
        return {
            "n_fine": self.n_fine,
            "n_coarse": self.n_coarse,
            "n_steps": _KNOTS_PER_WAVE * self.n_coarse,
            "n_waves": self.waves.size,
            "frequency": self.waves.frequency,
            "bandwidth": self.waves.bandwidth,
            "sharpening": self._sharpening,
            "knot": self._spline.indices.reshape(-1, 4).T + 1,
            "knot_share": self._spline.data.reshape(-1, 4).T,
        }

    def _sums(self, on_grid: Array) -> Array:
        spectrum = np.fft.rfft(on_grid, axis=0)[: self.waves.size // 2]
        return np.stack([spectrum.real, -spectrum.imag], axis=1).reshape(-1, *on_grid.shape[1:])

    @property
    def _sharpening(self) -> Array:
        return np.sinc(self.waves.frequency * self.period / (2 * np.pi * len(self.grid))) ** -4

    @cached_property
    def _spline(self) -> sparse.csr_array:
        knots = len(self.grid)
        position = (self.frames.time - self.waves.origin) * knots / self.period
        spline = BSpline.design_matrix(position, np.arange(-3.0, knots + 4), 3)
        parts = spline.data, (spline.indices - 1) % knots, spline.indptr
        return sparse.csr_array(parts, (len(position), knots))
