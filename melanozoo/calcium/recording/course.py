"""The slow time course that all cells share, and each series' intensity along it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.polynomial import legendre

from melanozoo.stats.arrays import Array, pooled_draws

_NODES, _WEIGHTS = legendre.leggauss(5)


@dataclass(frozen=True)
class Course:
    """A trend, bent by Legendre polynomials from the second on. It stands still outside."""

    start: float
    end: float
    n_bends: int

    def position(self, times: Array) -> Array:
        return np.clip((times - self.start) / (self.end - self.start), 0, 1) - 0.5

    def shapes(self, positions: Array) -> Array:
        """(..., bend). Each has a mean of 0, and an rms of 1 over its degree."""
        degrees = np.arange(2, self.n_bends + 2)
        polynomials = legendre.legvander(2 * positions, self.n_bends + 1)[..., 2:]
        return polynomials * np.sqrt(2 * degrees + 1) / degrees

    def mean_shapes(self, begins: Array, ends: Array) -> Array:
        inside = begins + (ends - begins) * (_NODES[:, None] + 1) / 2
        return np.tensordot(_WEIGHTS / 2, self.shapes(inside), 1)

    def factor(self, posterior: xr.Dataset, times: Array, draws: Sequence[int] | slice) -> Array:
        """(draw, time): what the course multiplies every intensity by."""
        positions = self.position(times)
        trend, bend = (pooled_draws(posterior[name])[draws] for name in ("trend", "bend"))
        return np.exp(trend[:, None] * positions + bend @ self.shapes(positions).T)

    def intensity(
        self, posterior: xr.Dataset, series: int, middle: float, times: Array, draws: Sequence[int]
    ) -> Array:
        """(draw, time), of a series whose cell's recording has that middle position."""
        level, own = (
            pooled_draws(posterior[n][..., series])[draws] for n in ("cell_intensity", "cell_trend")
        )
        tilt = np.outer(
            own - pooled_draws(posterior["trend"])[draws], self.position(times) - middle
        )
        return level[:, None] * np.exp(tilt) * self.factor(posterior, times, draws)
