"""Samples in Gaussian noise with memory, and the sums at each distinct time that stand for them.

Each sample carries on a share of the one before it. `stan/functions/ar1.stan` has the same density.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from melanozoo.stats.arrays import Array, Indices, Mask

_NO_LINK = 1e6  # the lag of a sample that follows none
_LONGEST_LAG = 6.0


def summing(group: Indices) -> sparse.csc_array:
    """The matrix that adds up the rows of each group."""
    size = len(group)
    return sparse.csc_array((np.ones(size), group, np.arange(size + 1)), (group.max() + 1, size))


@dataclass(frozen=True)
class Succession:
    """Which sample each one follows, and by how many usual steps.

    A lag counts as at least 1: samples that nearly share a time still have noise of their own.
    """

    order: Indices
    """The samples in use, by series and then by time."""
    previous: Indices
    """A sample that follows none has itself here."""
    lags: Array
    lag_of: Indices

    @classmethod
    def of(cls, steps: Array, series: Indices, used: Mask) -> Self:
        """`steps` is each sample's time over the usual step."""
        order = np.lexsort((steps, series))
        order = order[used[order]]
        gap = np.diff(steps[order])
        linked = (np.diff(series[order]) == 0) & (gap < _LONGEST_LAG)
        previous, lag = np.arange(len(steps)), np.full(len(steps), _NO_LINK)
        previous[order[1:][linked]] = order[:-1][linked]
        lag[order[1:][linked]] = np.maximum(gap[linked], 1).round(1)
        return cls(order, previous, *np.unique(lag, return_inverse=True))

    @cached_property
    def following(self) -> Indices:
        """A sample that none follows has itself here."""
        following = np.arange(len(self.previous))
        linked = np.flatnonzero(self.previous != following)
        following[self.previous[linked]] = linked
        return following


class Ar1:
    """Noise of sd `sd` at each sample; an infinite one leaves the sample out.

    The methods take one row a sample. Q is the precision matrix.
    """

    def __init__(self, succession: Succession, sd: Array, correlation: float) -> None:
        self.succession = succession
        self.sd = sd
        self.carried = (correlation**succession.lags)[succession.lag_of]
        self._fresh = np.sqrt(1 - self.carried**2)
        self._own = 1 / (sd * self._fresh)
        self._back = -self.carried / (sd[succession.previous] * self._fresh)
        has_next = succession.following != np.arange(len(sd))
        self._forward = self._back[succession.following] * has_next

    def whiten(self, values: Array) -> Array:
        """The innovations, which are independent and standard normal."""
        return (self._own * values.T + self._back * values[self.succession.previous].T).T

    def precision_times(self, values: Array) -> Array:
        white = self.whiten(values)
        return (self._own * white.T + self._forward * white[self.succession.following].T).T

    @property
    def diagonal(self) -> Array:
        return self._own**2 + self._forward**2

    @property
    def coupling(self) -> Array:
        """The entry of Q between each sample and the one before it."""
        return self._own * self._back

    def precision(self) -> sparse.csr_array:
        size, previous = len(self.sd), self.succession.previous
        below = sparse.csr_array((self.coupling, previous, np.arange(size + 1)), (size, size))
        return sparse.csr_array(below + below.T + sparse.diags_array(self.diagonal))

    @property
    def log_determinant(self) -> float:
        """Of the covariance of the samples in use."""
        return -2 * float(np.log(self._own[self.succession.order]).sum())

    def unit_draw(self, rng: np.random.Generator) -> Array:
        """Noise with this memory and an sd of 1."""
        noise = self._fresh * rng.standard_normal(len(self.sd))
        carried, source = self.carried, self.succession.previous
        while carried.max() > 1e-9:  # each iteration doubles how far back the sum reaches
            noise = noise + carried * noise[source]
            carried, source = carried * carried[source], source[source]
        return noise


@dataclass(frozen=True)
class Links:
    """Pairs of frames whose samples follow one another."""

    middle: Array
    gaps: Array
    gap_of: Indices
    samples: Indices
    """Those that follow another."""
    of_sample: Indices
    coupling: Array
    """For each pair, the sum of its entries of the noise's precision."""


@dataclass(frozen=True)
class Frames:
    """Centred samples, with those that share a time collapsed to a count and a total.

    Each series has a signal of its own; they share their hyperparameters. Where the noise is not
    white, the sums are weighted by its precision, in units of noise_sd.
    """

    time: Array
    series: Indices
    count: Array
    total: Array
    sum_of_squares: float
    of_sample: Indices
    """The frame that each sample went into."""
    samples: int
    links: Links | None = None
    noise_log_determinant: float = 0.0

    @classmethod
    def of(cls, time: Array, value: Array, series: Indices | None = None) -> Self:
        times, code = np.unique(time, return_inverse=True)
        keys = np.arange(len(times))
        if series is not None:
            keys, code = np.unique(series * len(times) + code, return_inverse=True)
        return cls(
            time=times[keys % len(times)],
            series=keys // len(times),
            count=np.bincount(code).astype(float),
            total=np.bincount(code, value),
            sum_of_squares=float(value @ value),
            of_sample=code,
            samples=len(code),
        )

    def linked(self, succession: Succession) -> Self:
        """Ready for noise with memory."""
        samples = np.flatnonzero(succession.previous != np.arange(self.samples))
        size = len(self.time)
        keys = self.of_sample[samples] * size + self.of_sample[succession.previous[samples]]
        keys, link = np.unique(keys, return_inverse=True)
        later, earlier = self.time[keys // size], self.time[keys % size]
        gaps, gap_of = np.unique((later - earlier).round(9), return_inverse=True)
        links = Links((later + earlier) / 2, gaps, gap_of, samples, link, np.zeros(len(keys)))
        return replace(self, links=links if len(keys) else None)

    def weighted(self, value: Array, noise: Ar1) -> Self:
        """For value = signal + noise."""
        links, weighted = self.links, noise.precision_times(value)
        if links is not None:
            coupling = noise.coupling[links.samples]
            links = replace(links, coupling=np.bincount(links.of_sample, coupling))
        return replace(
            self,
            count=np.bincount(self.of_sample, noise.diagonal),
            total=np.bincount(self.of_sample, weighted),
            sum_of_squares=float(value @ weighted),
            samples=len(noise.succession.order),
            links=links if links is not None and links.coupling.any() else None,
            noise_log_determinant=noise.log_determinant,
        )

    @cached_property
    def span(self) -> tuple[float, float]:
        return float(self.time.min()), float(self.time.max())

    @property
    def duration(self) -> float:
        return self.span[1] - self.span[0]
