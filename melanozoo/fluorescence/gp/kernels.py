"""The RBF kernel over time in its three forms: bumps, inducing inputs and sinusoids.

All have one interface. Each gives the signal's posterior through a banded solver, says how far it
is from the exact kernel, and names the form in which NUTS samples it.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from melanozoo.errors import InputError
from melanozoo.fluorescence.gp.banded import Cholesky
from melanozoo.fluorescence.gp.bumps import (
    BUMPS_PER_LENGTHSCALE,
    BumpMatrix,
    Bumps,
    Regression,
    Signal,
)
from melanozoo.fluorescence.gp.frames import Frames
from melanozoo.options import Options
from melanozoo.stats.arrays import Array
from melanozoo.stats.gp_basis import SinusoidBasis, Span, share_above

LARGEST_RATIO = 1e3
"""Of signal to noise. Beyond it, rounding in the basis would pass for noise."""
_MOST_BUMPS, _MOST_SINUSOIDS = 3e6, 20_000
_MOST_INDUCING_WORK = 3e7  # inducing inputs squared, times distinct times: 50 ms a gradient
_INDUCING_PER_LENGTHSCALE, _INDUCING_MARGIN, _JITTER = 1.5, 2, 1e-8
_CHEAP_HARMONICS = 150
_KNOTS_PER_HARMONIC = 4


class LatentScales(NamedTuple):
    """The hyperparameters. An array of `draws` has these as its columns."""

    lengthscale_s: float
    signal_sd: float
    noise_sd: float


@dataclass(frozen=True)
class Kernel(ABC):
    size: int | None = None
    """The most basis functions within the recording; None for all that are needed."""

    form: ClassVar[str]
    program: ClassVar[str] = "fluorescence_gp"

    @staticmethod
    def chosen_by(options: Options) -> "Kernel":
        form = InducingKernel if options["approximation"] == "inducing" else BumpKernel
        return form(options["basis_size"])

    def regression(
        self, frames: Frames, lengthscale: float, span: Span | None = None
    ) -> Regression:
        return Regression(frames, Bumps.of(lengthscale, span or frames.span))

    def signal(self, frames: Frames, scales: LatentScales, span: Span | None = None) -> Signal:
        return Signal(self.regression(frames, scales.lengthscale_s, span), *scales[1:])

    def lengthscales(self, frames: Frames, wanted: Span) -> Span:
        """The range that this form holds, as near to that `wanted` as it can be."""
        low = max(wanted[0], BUMPS_PER_LENGTHSCALE * (frames.duration / self._most_bumps(frames)))
        return float(low), float(max(min(wanted[1], 10 * frames.duration), 2 * low))

    def _most_bumps(self, frames: Frames) -> float:
        return min(_MOST_BUMPS / (frames.series.max() + 1), 100 * len(frames.time))

    @abstractmethod
    def error(self, frames: Frames, draws: Array) -> float:
        """What the form costs at these hyperparameters, by a measure of its own."""

    def for_nuts(self, frames: Frames, draws: Array, weight: Array) -> "Kernel":
        """The form that NUTS samples, large enough for these weighted draws."""
        return FourierKernel.sized(frames, draws, weight, self.size)

    def stan_data(self, frames: Frames) -> dict[str, Any]:
        """For `program`, from a form that `for_nuts` gave."""
        raise NotImplementedError


class BumpKernel(Kernel):
    form = "bumps"

    def _most_bumps(self, frames: Frames) -> float:
        return min(super()._most_bumps(frames), self.size or math.inf)

    def error(self, frames: Frames, draws: Array) -> float:
        """The change in the log evidence with a third more bumps."""
        lengthscale, *sds = np.median(draws, axis=0)
        bases = (Bumps.of(lengthscale, frames.span, refinement) for refinement in (1, 4 / 3))
        usual, finer = (Regression(frames, bumps).log_evidence(*sds) for bumps in bases)
        return abs(finer - usual)


class InducingRegression(Regression):
    """Titsias's bound on the evidence. On a regular grid, his inducing inputs are wider bumps with
    correlated weights."""

    def __init__(self, frames: Frames, bumps: Bumps) -> None:
        super().__init__(frames, bumps)
        row = np.exp(-((np.arange(bumps.window) / bumps.width) ** 2))
        row[0] += _JITTER
        self._prior = np.repeat(row[:, None], len(self.projection), axis=1)
        factor = Cholesky(self._prior)
        self._log_determinant, self._covariance = factor.log_determinant, factor.inverse_band()
        self.variance_lost = float(frames.count @ self.unexplained(self.design))

    def unexplained(self, design: BumpMatrix) -> Array:
        return np.maximum(1 - design.variance(self._covariance), 0)

    def add_prior(self, band: Array, columns: slice = slice(None)) -> Array:
        band[: self.bumps.window] += self._prior[:, columns]
        return band

    def evidence_terms(self, ratio: float) -> tuple[float, float]:
        penalty, misfit = super().evidence_terms(ratio)
        return penalty - self._log_determinant + ratio**2 * self.variance_lost, misfit


class InducingKernel(Kernel):
    form, program = "inducing", "fluorescence_gp_inducing"

    def regression(
        self, frames: Frames, lengthscale: float, span: Span | None = None
    ) -> InducingRegression:
        least = frames.duration / (self.size - 1) if self.size else 0.0
        spacing = max(lengthscale / _INDUCING_PER_LENGTHSCALE, least)
        width = lengthscale * math.sqrt(2) / spacing
        return InducingRegression(frames, Bumps(span or frames.span, spacing, width))

    def error(self, frames: Frames, draws: Array) -> float:
        """The variance that falls between the inducing inputs, over the noise's."""
        lengthscale, signal_sd, noise_sd = np.median(draws, axis=0)
        lost = self.regression(frames, lengthscale).variance_lost
        return lost / frames.samples * (signal_sd / noise_sd) ** 2

    def for_nuts(self, frames: Frames, draws: Array, weight: Array) -> Kernel:
        shortest = draws[np.searchsorted(np.cumsum(weight), 0.01), 0]
        size = self.size or math.ceil(_INDUCING_PER_LENGTHSCALE * frames.duration / shortest) + 1
        if (size + 2 * _INDUCING_MARGIN) ** 2 * len(frames.time) > _MOST_INDUCING_WORK:
            raise InputError(
                f"NUTS on {size:,} inducing inputs and {len(frames.time):,} distinct times would "
                "take hours.",
                "Leave approximation at its default, or add --set method=map.",
            )
        return InducingKernel(size)

    def stan_data(self, frames: Frames) -> dict[str, Any]:
        assert self.size
        steps = np.arange(-_INDUCING_MARGIN, self.size + _INDUCING_MARGIN)
        return {
            "time_s": frames.time,
            "n_inducing": len(steps),
            "inducing_time_s": frames.span[0] + steps * frames.duration / (self.size - 1),
            "jitter": _JITTER,
        }


@dataclass(frozen=True, kw_only=True)
class FourierKernel(Kernel):
    """Harmonics from zero, which Stan sums on a grid and carries to the frames by a spline.

    Given the hyperparameters, the signal is solved on bumps, as only those are banded.
    """

    size: int
    n_coarse: int
    origin: float
    period: float

    form = "sinusoids"

    @classmethod
    def sized(
        cls, frames: Frames, draws: Array, weight: Array, size: int | None
    ) -> "FourierKernel":
        """The shortest series with both errors small; with a `size`, one of about that many."""
        lengthscale = draws[:, 0]
        gap, top = lengthscale.min(), 1 / lengthscale.max()
        while weight @ _wrapping_errors(frames, draws, gap) > 0.01:
            gap *= 1.05
        while weight @ _truncation_errors(frames, draws, top) > 0.02:
            top *= 1.02
        period = frames.duration + gap
        # A short series is cheap, so let it serve even the least likely lengthscales.
        cheap = min(2 * math.pi * _CHEAP_HARMONICS / period, 4 / lengthscale.min())
        top = max(top, cheap, 3 / np.exp(weight @ np.log(lengthscale)))
        harmonics = size // 2 if size else math.ceil(top * period / (2 * math.pi)) + 1
        n_coarse = math.ceil(math.sqrt(harmonics / 2))
        if (size := 2 * n_coarse * math.ceil(harmonics / n_coarse)) > _MOST_SINUSOIDS:
            raise InputError(
                f"This signal needs {size:,} basis functions, and NUTS takes {_MOST_SINUSOIDS:,} "
                "at most.",
                "Use --set method=map, or fit a part with --set window=A-B.",
            )
        return cls(size=size, n_coarse=n_coarse, origin=frames.span[0], period=period)

    @cached_property
    def basis(self) -> SinusoidBasis:
        return SinusoidBasis.periodic(self.period, np.arange(self.size // 2), self.origin)

    @property
    def _knots(self) -> int:
        return _KNOTS_PER_HARMONIC * self.size // 2

    def lengthscales(self, frames: Frames, wanted: Span) -> Span:
        """Beyond these, a twentieth of the variance is left out, or the ends correlate by half."""
        return 1.96 / self.basis.reach, (self.period - frames.duration) / 1.18

    def error(self, frames: Frames, draws: Array) -> float:
        """From cutting the series short and from its wrapping round, over what the data detect."""
        wrapping = _wrapping_errors(frames, draws, self.period - frames.duration)
        return float(np.mean(_truncation_errors(frames, draws, self.basis.reach) + wrapping))

    def near_mode(self, frames: Frames, scales: LatentScales) -> tuple[Array, Array]:
        """The posterior mean of the signal at the samples, and of the weights."""
        signal = self.signal(frames, scales, (self.origin - self.period, self.origin + self.period))
        grid = self.origin + self.period * np.arange(self._knots) / self._knots
        at = signal.regression.bumps.at
        wrapped = signal.mean(at(grid)) + signal.mean(at(grid - self.period))
        weights = self._sums(wrapped) * self.basis.bandwidth * self.period / np.pi / self._knots
        return signal.at_samples(), weights

    def project(self, frames: Frames, values: Array) -> Array:
        """X'v, where each column v has a value a frame."""
        return self._sums(self._spline(frames).T @ values) * self._sharpening[:, None]

    def stan_data(self, frames: Frames) -> dict[str, Any]:
        spline = self._spline(frames)
        return {
            "n_fine": self.size // 2 // self.n_coarse,
            "n_coarse": self.n_coarse,
            "n_steps": _KNOTS_PER_HARMONIC * self.n_coarse,
            "n_sinusoids": self.size,
            "frequency": self.basis.frequency,
            "bandwidth": self.basis.bandwidth,
            "sharpening": self._sharpening,
            "knot": spline.indices.reshape(-1, 4).T + 1,
            "knot_share": spline.data.reshape(-1, 4).T,
        }

    def _sums(self, on_grid: Array) -> Array:
        spectrum = np.fft.rfft(on_grid, axis=0)[: self.size // 2]
        return np.stack([spectrum.real, -spectrum.imag], axis=1).reshape(-1, *on_grid.shape[1:])

    @property
    def _sharpening(self) -> Array:
        return np.sinc(self.basis.frequency * self.period / (2 * np.pi * self._knots)) ** -4

    def _spline(self, frames: Frames) -> sparse.csr_array:
        position = (frames.time - self.origin) * self._knots / self.period
        spline = BSpline.design_matrix(position, np.arange(-3.0, self._knots + 4), 3)
        parts = spline.data, (spline.indices - 1) % self._knots, spline.indptr
        return sparse.csr_array(parts, (len(position), self._knots))


def _truncation_errors(frames: Frames, draws: Array, top_frequency: float) -> Array:
    """Variance above the top frequency, over what the samples can tell from noise."""
    lengthscale, signal_sd, noise_sd = draws.T
    lost = share_above(top_frequency, lengthscale) * (signal_sd / noise_sd) ** 2
    return np.minimum(lost * math.sqrt(frames.samples), 1)


def _wrapping_errors(frames: Frames, draws: Array, gap: float) -> Array:
    """False correlation of the two ends across the gap, over what the samples can tell."""
    lengthscale, signal_sd, noise_sd = draws.T
    nearby = frames.samples * np.minimum(lengthscale / frames.duration, 1)
    correlation = np.exp(-0.5 * (gap / lengthscale) ** 2)
    return np.minimum(correlation * np.sqrt(1 + nearby * (signal_sd / noise_sd) ** 2), 1)
