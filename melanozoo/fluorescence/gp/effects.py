"""Basis functions for the main effects and interactions of a functional ANOVA.

Each column has an RBF kernel, written as sinusoids weighted by its spectrum. It is centred over
the column's range and scaled to unit variance there. An interaction's kernel is the product of
its columns'. So effects do not overlap, and an effect's sd is its typical size.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from melanozoo.stats.arrays import Array, Indices
from melanozoo.stats.gp_basis import SinusoidBasis, share_above

Effect = tuple[int, ...]
"""The positions of an effect's columns among the axes."""

DEFAULT_SIZE = 600
_PADDING = 1.7  # lengthscales from the data to where the sines vanish
_TOP_FREQUENCY = 4.0  # over the lengthscale
_FAINTEST = 0.01  # signal-to-noise ratio of a basis function that is kept


@dataclass(frozen=True)
class Axis:
    """A column as an input. Lengthscales are in units of `scale`, its standard deviation."""

    name: str
    low: float
    high: float
    scale: float
    circular: bool = False

    @classmethod
    def of(cls, name: str, values: Array, period: float | None) -> Axis:
        if period:  # as if its cosine and sine had each been z-scored
            return cls(name, 0.0, period, period / (2 * math.pi * math.sqrt(2)), circular=True)
        return cls(name, float(values.min()), float(values.max()), float(values.std()))

    @property
    def extent(self) -> float:
        return (self.high - self.low) / self.scale

    def grid(self, points: int) -> Array:
        return np.linspace(self.low, self.high, points, endpoint=not self.circular)


@dataclass(frozen=True)
class ColumnBasis:
    """One column's waves, less their means, over z = (x - low) / scale."""

    axis: Axis
    waves: SinusoidBasis
    padding: float

    @classmethod
    def covering(
        cls, axis: Axis, shortest: float, longest: float, beyond: float, most: int
    ) -> ColumnBasis:
        """For lengthscales in a range, and inputs up to `beyond` outside the axis."""
        turns = _TOP_FREQUENCY / shortest / (2 * math.pi)
        if axis.circular:
            harmonics = np.arange(min(math.ceil(turns * axis.extent), most // 2)) + 1
            return cls(axis, SinusoidBasis.periodic(axis.extent, harmonics), math.inf)
        padding = _PADDING * longest + beyond / axis.scale
        count = min(math.ceil(2 * turns * (axis.extent + 2 * padding)), most)
        return cls(axis, SinusoidBasis.vanishing((-padding, axis.extent + padding), count), padding)

    @property
    def frequency(self) -> Array:
        return self.waves.frequency

    @cached_property
    def power(self) -> Array:
        """Each function's variance over the axis."""
        return self.waves.variance((0, self.axis.extent))

    def at(self, values: Array) -> Array:
        levels, level = np.unique(values, return_inverse=True)
        waves = self.waves.at((levels - self.axis.low) / self.axis.scale)
        return (waves - self.waves.mean((0, self.axis.extent)))[level]

    def spectrum(self, lengthscale: float) -> Array:
        """Variances of the weights, such that the function has variance 1 over the axis."""
        relative = np.exp(-0.5 * lengthscale**2 * (self.frequency**2 - self.frequency[0] ** 2))
        return relative / (relative @ self.power)


@dataclass(frozen=True)
class EffectBasis:
    """A constant, then products of the columns' sinusoids, the best determined first."""

    columns: Sequence[ColumnBasis]
    effects: Sequence[Effect]
    effect_of: Indices
    """For each function after the constant."""
    factors: Indices
    """For each of those and each column, which sinusoid it is a product of; -1 for none."""

    @classmethod
    def sized(
        cls,
        axes: Sequence[Axis],
        effects: Sequence[Effect],
        lengthscales: Array,
        strength: Array,
        size: int,
        beyond: Array | None = None,
    ) -> EffectBasis:
        """The functions that the data could tell from noise, up to `size` of them.

        Args:
            lengthscales: rows from the shortest plausible to the longest, one column an axis.
            strength: for each effect, n effect_sd^2 / noise_sd^2.
            beyond: how far outside each axis the basis must still hold.
        """
        beyond = np.zeros(len(axes)) if beyond is None else beyond
        columns = [
            ColumnBasis.covering(axis, lengthscales[0, c], lengthscales[-1, c], beyond[c], size)
            for c, axis in enumerate(axes)
        ]
        visible = [
            np.max([column.spectrum(each) for each in lengthscales[:, c]], axis=0) * column.power
            for c, column in enumerate(columns)
        ]
        scores, factors = [], []
        for effect, weight in zip(effects, strength, strict=True):
            score, chosen = np.array([max(weight, 10.0)]), np.full((1, len(axes)), -1)
            for c in effect:
                product = np.outer(score, visible[c])
                best = np.argsort(-product, axis=None, kind="stable")[:size]
                rows, sinusoid = np.unravel_index(best, product.shape)
                score, chosen = product[rows, sinusoid], chosen[rows]
                chosen[:, c] = sinusoid
            score[0] = np.inf  # no effect is left without a function
            scores.append(score)
            factors.append(chosen)
        effect_of = np.repeat(np.arange(len(effects)), [len(score) for score in scores])
        score = np.concatenate(scores or [np.zeros(0)])
        kept = np.argsort(-score, kind="stable")[: min(size - 1, (score > _FAINTEST).sum())]
        stacked = np.concatenate(factors or [np.zeros((0, len(axes)), int)])
        return cls(columns, effects, effect_of[kept], stacked[kept])

    @property
    def size(self) -> int:
        return len(self.effect_of) + 1

    def _product(self, per_column: Sequence[Array]) -> Array:
        """For each function, the product over its columns of their entries on the last axis."""
        picked = (
            np.concatenate([values, np.ones((*values.shape[:-1], 1))], axis=-1)[..., factor]
            for values, factor in zip(per_column, self.factors.T, strict=True)
        )
        return reduce(np.multiply, picked)

    def at(self, inputs: Array) -> Array:
        """The design matrix; `inputs` has one column an axis."""
        values = self._product([column.at(inputs[:, c]) for c, column in enumerate(self.columns)])
        return np.column_stack([np.ones(len(inputs)), values])

    def spectrum(self, lengthscale: Array) -> Array:
        """The variance of each weight after the constant, for effects of sd 1."""
        pairs = zip(self.columns, lengthscale, strict=True)
        return self._product([column.spectrum(each) for column, each in pairs])

    @cached_property
    def squared_frequency(self) -> Array:
        """For each function after the constant, along each column."""
        pairs = zip(self.columns, self.factors.T, strict=True)
        return np.column_stack([np.append(c.frequency**2, 0)[factor] for c, factor in pairs])

    def spectrum_slope(self, lengthscale: Array) -> Array:
        """d log spectrum / d log lengthscale, one column an axis."""
        typical = [
            (column.spectrum(each) * column.power) @ column.frequency**2
            for column, each in zip(self.columns, lengthscale, strict=True)
        ]
        return lengthscale**2 * ((self.factors >= 0) * typical - self.squared_frequency)

    def share_lost(self, lengthscale: Array) -> Array:
        """The share of each effect's variance that the functions left out would carry."""
        pairs = zip(self.columns, lengthscale, strict=True)
        power = [c.power * (1 - share_above(c.frequency[-1], each)) for c, each in pairs]
        held = self.spectrum(lengthscale) * self._product(power)
        return np.maximum(1 - np.bincount(self.effect_of, held, len(self.effects)), 0)

    def edge_error(self, lengthscale: Array) -> float:
        """The error in the kernel at the end of an axis, from the sines vanishing beyond it."""
        padding = np.array([column.padding for column in self.columns])
        return float(np.exp(-2 * (padding / lengthscale) ** 2).max())
