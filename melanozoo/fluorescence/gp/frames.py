"""Samples of a signal over time, reduced to sums at each distinct time."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from melanozoo.fluorescence.gp.ar1 import Ar1, Succession
from melanozoo.stats.arrays import Array, Indices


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
    def of(cls, time: Array, value: Array, series: Indices | None = None) -> Frames:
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

    def linked(self, succession: Succession) -> Frames:
        """Ready for noise with memory."""
        samples, size = (
            np.flatnonzero(succession.previous != np.arange(self.samples)),
            len(self.time),
        )
        keys = self.of_sample[samples] * size + self.of_sample[succession.previous[samples]]
        keys, link = np.unique(keys, return_inverse=True)
        later, earlier = self.time[keys // size], self.time[keys % size]
        gaps, gap_of = np.unique((later - earlier).round(9), return_inverse=True)
        links = Links((later + earlier) / 2, gaps, gap_of, samples, link, np.zeros(len(keys)))
        return dataclasses.replace(self, links=links if len(keys) else None)

    def weighted(self, value: Array, noise: Ar1) -> Frames:
        """For value = signal + noise."""
        links, weighted = self.links, noise.precision_times(value)
        if links is not None:
            coupling = noise.coupling[links.samples]
            links = dataclasses.replace(links, coupling=np.bincount(links.of_sample, coupling))
        return dataclasses.replace(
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
