"""A Gaussian process with a squared exponential kernel, as sinusoids with independent weights.

The basis is a quadrature of the kernel's spectrum (Solin and Särkkä 2020,
doi:10.1007/s11222-019-09886-w). It does not depend on the hyperparameters; only the weights'
prior sds do. `stan/functions/gp_basis.stan` has the same `weight_sd`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from melanozoo.stats.arrays import Array

Span = tuple[float, float]

_CROWDING = 10.0  # extra frequencies near zero: this many to 2 pi e-foldings


@dataclass(frozen=True)
class SinusoidBasis:
    """The functions cos(frequency (x - origin) - phase). Frequencies are in radians a unit of x."""

    frequency: Array
    phase: Array
    bandwidth: Array
    """Of the spectrum that each function stands for, as one of a pair of a cosine and a sine."""
    origin: float = 0.0

    @classmethod
    def periodic(cls, period: float, harmonics: Array, origin: float = 0.0) -> SinusoidBasis:
        """The cosine, then the sine, of each harmonic. The kernel wraps round at `period`."""
        step = 2 * math.pi / period
        harmonic = np.repeat(harmonics, 2)
        bandwidth = np.where(harmonic == 0, step / 2, step)
        return cls(step * harmonic, np.tile([0, math.pi / 2], len(harmonics)), bandwidth, origin)

    @classmethod
    def vanishing(cls, ends: Span, count: int) -> SinusoidBasis:
        """Sines that are zero at both `ends`, which should lie 1.7 lengthscales beyond the data."""
        step = math.pi / (ends[1] - ends[0])
        constant = np.ones(count)
        frequency = step * np.arange(1, count + 1)
        return cls(frequency, math.pi / 2 * constant, 2 * step * constant, ends[0])

    @classmethod
    def crowded(
        cls, span: Span, cutoff: float, longest: float, fewest: int = 2, most: int = 10**6
    ) -> SinusoidBasis:
        """Pairs of a cosine and a sine up to `cutoff`: 2 pi / duration apart, closer near 0.

        So one small basis holds every lengthscale from about 3 / `cutoff` up to `longest`, with
        no boundary effects. `fewest` and `most` bound the basis's size.
        """
        duration = span[1] - span[0]

        def rank(frequency: Array | float) -> Array:
            extra = _CROWDING * np.arcsinh(frequency * longest / 2)
            return np.asarray((duration * frequency + extra) / (2 * np.pi))

        pairs = int(np.clip(np.ceil(rank(cutoff)), fewest // 2, most // 2))
        table = np.geomspace(1e-3 / longest, 2 * np.pi * pairs / duration, 4000)
        frequency = np.interp(np.arange(pairs) + 0.5, rank(table), table).repeat(2)
        bandwidth = 2 * np.pi / (duration + _CROWDING / np.hypot(frequency, 2 / longest))
        return cls(frequency, np.tile([0, math.pi / 2], pairs), bandwidth, sum(span) / 2)

    def __getitem__(self, some: slice) -> SinusoidBasis:
        return SinusoidBasis(
            self.frequency[some], self.phase[some], self.bandwidth[some], self.origin
        )

    @property
    def size(self) -> int:
        return len(self.frequency)

    @property
    def reach(self) -> float:
        """The frequency at which the last band ends."""
        return float(self.frequency[-1] + self.bandwidth[-1] / 2)

    def at(self, x: Array) -> Array:
        """One row a value of x, one column a function."""
        return np.cos(np.outer(x - self.origin, self.frequency) - self.phase)

    def mean(self, span: Span) -> Array:
        """Of each function over `span`. Less this, none mimics a constant."""
        return self._mean_of_multiple(span, 1)

    def variance(self, span: Span) -> Array:
        return 0.5 + 0.5 * self._mean_of_multiple(span, 2) - self.mean(span) ** 2

    def _mean_of_multiple(self, span: Span, times: int) -> Array:
        middle = self.frequency * (sum(span) / 2 - self.origin) - self.phase
        cycles = self.frequency * (span[1] - span[0]) / (2 * np.pi)
        return np.cos(times * middle) * np.sinc(times * cycles)

    def weight_sd(self, lengthscale: float) -> Array:
        """The prior sd of each weight, for a process of sd 1."""
        peak = lengthscale * math.sqrt(2 / math.pi)
        return np.sqrt(peak * self.bandwidth) * np.exp(-((lengthscale * self.frequency) ** 2) / 4)


def share_above(frequency: Array | float, lengthscale: Array | float) -> Array:
    """The share of the process's variance that lies above a frequency."""
    return special.erfc(frequency * lengthscale / math.sqrt(2))


def cutoff_leaving(share: Array | float, lengthscale: Array | float) -> Array:
    """The frequency above which that share of the variance lies."""
    return math.sqrt(2) * special.erfcinv(share) / lengthscale


def whitening_data(
    leading_rows: Array, diagonal: Array, mode: Array, score: Array, weight_sd: Array
) -> dict[str, Any]:
    """The data of `unwhiten` in stan/functions/whitening.stan.

    They come from the log likelihood of the weights near their `mode`, with the gradient `score`.

    Args:
        leading_rows, diagonal: of its negative Hessian.
        weight_sd: the prior sds there.
    """
    leading = len(leading_rows)
    own, cross = leading_rows[:, :leading], leading_rows[:, leading:]
    own = (own + own.T) / 2
    # A trailing weight is drawn first, so it is free by what the leading ones can take up.
    scale = weight_sd[:leading, None]
    taken = scale * linalg.solve(np.eye(leading) + scale * own * scale.T, scale * cross)
    trailing = np.maximum(diagonal[leading:] - (cross * taken).sum(axis=0), 0)
    return {
        "n_leading": leading,
        "leading_information": np.hstack([own, cross]),
        "trailing_information": trailing,
        "projection": score + np.append(leading_rows @ mode, trailing * mode[leading:]),
    }
