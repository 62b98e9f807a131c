"""Gaussian noise with memory: each sample carries on a share of the one before it.

`stan/functions/ar1.stan` has the same density.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from melanozoo.stats.arrays import Array, Indices, Mask

NO_LINK = 1e6
"""The lag of a sample that follows none."""
_LONGEST_LAG = 6.0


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
    def of(cls, steps: Array, series: Indices, used: Mask) -> Succession:
        """`steps` is each sample's time over the usual step."""
        order = np.lexsort((steps, series))
        order = order[used[order]]
        gap = np.diff(steps[order])
        linked = (np.diff(series[order]) == 0) & (gap < _LONGEST_LAG)
        previous, lag = np.arange(len(steps)), np.full(len(steps), NO_LINK)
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
        size = len(self.sd)
        below = sparse.csr_array(
            (self.coupling, self.succession.previous, np.arange(size + 1)), (size, size)
        )
        return sparse.csr_array(below + below.T + sparse.diags_array(self.diagonal))

    @property
    def log_determinant(self) -> float:
        """Of the covariance of the samples in use."""
        return -2 * float(np.log(self._own[self.succession.order]).sum())

    def unit_draw(self, rng: np.random.Generator) -> Array:
        """Noise with this memory and an sd of 1."""
        noise = self._fresh * rng.standard_normal(len(self.sd))
        carried, source = self.carried, self.succession.previous
        while carried.max() > 1e-9:  # each turn doubles how far back the sum reaches
            noise = noise + carried * noise[source]
            carried, source = carried * carried[source], source[source]
        return noise
