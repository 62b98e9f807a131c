"""One intensity over the window, in the two forms that the models give it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from melanozoo.stats.arrays import Array, Indices


class Curve(Protocol):
    @property
    def grid(self) -> Array:
        """Times over the window, between which rescaled time runs all but straight."""

    def at(self, times: Array) -> Array:
        """The intensity, per second."""

    def integral(self, times: Array) -> Array:
        """Rescaled time: the integral of the intensity from the start of the window."""


@dataclass(frozen=True)
class Steps:
    """`heights[j]` from `edges[j]` up to `edges[j + 1]`."""

    edges: Array
    heights: Array

    @classmethod
    def flat(cls, window: tuple[float, float], height: float) -> Steps:
        return cls(np.array(window), np.array([height]))

    @property
    def grid(self) -> Array:
        return self.edges

    def at(self, times: Array) -> Array:
        return self.heights[self.edges[1:-1].searchsorted(times, side="right")]

    def integral(self, times: Array) -> Array:
        return np.interp(times, self.edges, self._areas)

    @cached_property
    def _areas(self) -> Array:
        widths = self.edges[1:] - self.edges[:-1]
        return np.concatenate([[0.0], (self.heights * widths).cumsum()])


@dataclass(frozen=True)
class Polyline:
    """Straight lines between `values` at evenly spaced `knots`."""

    knots: Array
    values: Array

    @property
    def grid(self) -> Array:
        return np.linspace(self.knots[0], self.knots[-1], max(8 * self.knots.size, 512))

    def at(self, times: Array) -> Array:
        return np.interp(times, self.knots, self.values)

    def integral(self, times: Array) -> Array:
        knot, part = locate(self.knots, times)
        left, rise = self.values[knot], self.values[knot + 1] - self.values[knot]
        spacing = self.knots[1] - self.knots[0]
        return spacing * (self._sums[knot] + part * (left + rise * part / 2))

    @cached_property
    def _sums(self) -> Array:
        return np.concatenate([[0.0], ((self.values[1:] + self.values[:-1]) / 2).cumsum()])


def locate(knots: Array, times: Array) -> tuple[Indices, Array]:
    """The knot before each time, and the fraction of the way from it to the next."""
    position = (times - knots[0]) / (knots[1] - knots[0])
    knot = np.minimum(position.astype(np.intp), len(knots) - 2)
    return knot, position - knot
