"""Basis functions for the main effects and interactions of a functional ANOVA.

Each column has an RBF kernel, written as sinusoids weighted by its spectrum. It is centred over
the column's range and scaled to unit variance there. An interaction's kernel is the product of
its columns'. So effects do not overlap, and an effect's sd is its typical size.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from melanozoo.fluorescence.gp.trials import TrialRegression, Trials, Variation
from melanozoo.fluorescence.recording.experiment import Axis, Effect, Observations
from melanozoo.stats.arrays import Array, Indices
from melanozoo.stats.gp_basis import SinusoidBasis, share_above

DEFAULT_SIZE = 600
_PADDING = 1.7  # lengthscales from the data to where the sines vanish
_TOP_FREQUENCY = 4.0  # over the lengthscale
_FAINTEST = 0.01  # signal-to-noise ratio of a basis function that is kept
_BASELINE_SDS = 10.0  # its prior sd about the mean of the data, in sds of the data: next to flat
_ROWS_AT_ONCE = 5000


class EffectScales(NamedTuple):
    """The hyperparameters: an sd for each effect, a lengthscale for each axis, and the noise."""

    effect_sd: Array
    column_lengthscale: Array
    noise_sd: float

    @classmethod
    def from_log(cls, x: Array, effects: int) -> Self:
        return cls(np.exp(x[:effects]), np.exp(x[effects:-1]), math.exp(x[-1]))

    def log(self) -> Array:
        return np.log(np.hstack(self))


@dataclass(frozen=True)
class ColumnBasis:
    """One column's sinusoids, less their means, over z = (x - low) / scale."""

    axis: Axis
    sinusoids: SinusoidBasis
    padding: float

    @classmethod
    def covering(
        cls, axis: Axis, shortest: float, longest: float, beyond: float, most: int
    ) -> Self:
        """For lengthscales in a range, and inputs up to `beyond` outside the axis."""
        cycles = _TOP_FREQUENCY / shortest / (2 * math.pi)
        if axis.circular:
            harmonics = np.arange(min(math.ceil(cycles * axis.extent), most // 2)) + 1
            return cls(axis, SinusoidBasis.periodic(axis.extent, harmonics), math.inf)
        padding = _PADDING * longest + beyond / axis.scale
        count = min(math.ceil(2 * cycles * (axis.extent + 2 * padding)), most)
        return cls(axis, SinusoidBasis.vanishing((-padding, axis.extent + padding), count), padding)

    @property
    def frequency(self) -> Array:
        return self.sinusoids.frequency

    @cached_property
    def power(self) -> Array:
        """Each function's variance over the axis."""
        return self.sinusoids.variance((0, self.axis.extent))

    def at(self, values: Array) -> Array:
        levels, level = np.unique(values, return_inverse=True)
        at_levels = self.sinusoids.at((levels - self.axis.low) / self.axis.scale)
        return (at_levels - self.sinusoids.mean((0, self.axis.extent)))[level]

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
    ) -> Self:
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

    @classmethod
    def serving(
        cls,
        data: Observations,
        effects: Sequence[Effect],
        scales: Sequence[EffectScales],
        size: int,
        beyond: Array | None = None,
    ) -> Self:
        """For hyperparameters that are low, typical and high."""
        lengthscales = np.array([each.column_lengthscale for each in scales])
        strength = len(data.value) * (scales[2].effect_sd / scales[1].noise_sd) ** 2
        return cls.sized(data.axes, effects, lengthscales, strength, size, beyond)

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

    def in_chunks(self, inputs: Array) -> Iterator[tuple[slice, Array]]:
        """`at`, some rows at a time."""
        for start in range(0, len(inputs), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            yield rows, self.at(inputs[rows])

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


class Errors(NamedTuple):
    """All that is not the signal. Without a `noise_sd`, the trials' deviations are ignored."""

    trials: Trials
    variation: Variation
    noise_sd: float | None = None


class EffectRegression:
    """The data on one basis, reduced to X'X and X'y."""

    def __init__(
        self, data: Observations, basis: EffectBasis, errors: Errors | None = None
    ) -> None:
        self.data = data
        self.basis = basis
        self.baseline_sd = _BASELINE_SDS * float(data.value.std())
        self.gram, self.projection = np.zeros((basis.size, basis.size)), np.zeros(basis.size)
        self.samples, self.sum_of_squares = len(data.value), float(data.centred @ data.centred)
        if errors is not None:
            self._sum_under(*errors)
            return
        distinct, cell = data.cells
        count, total = np.bincount(cell), np.bincount(cell, data.centred)
        for rows, design in basis.in_chunks(distinct):
            self.projection += total[rows] @ design
            design *= np.sqrt(count[rows, None])
            self.gram += design.T @ design

    def _sum_under(self, trials: Trials, variation: Variation, noise_sd: float | None) -> None:
        """Weighted by the noise's precision, with the trials' deviations integrated out."""
        data, distinct, noise = self.data, self.data.cells[0], trials.noise(variation)
        precision = data.by_cell @ noise.precision() @ data.by_cell.T
        shapes = noise.precision_times(trials.sample_shapes)
        crossed = data.in_columns(shapes, 3 * trials.trial[:, None] + np.arange(3))
        weighted = noise.precision_times(data.centred)
        total, cross = data.by_cell @ weighted, np.zeros((3 * trials.count, self.basis.size))
        for rows, design in self.basis.in_chunks(distinct):
            near = np.unique(precision[rows].indices)
            is_whole = len(design) == len(near) == len(distinct)
            nearby = design if is_whole else self.basis.at(distinct[near])
            self.gram += design.T @ (precision[rows][:, near] @ nearby)
            self.projection += total[rows] @ design
            cross += crossed[rows].T @ design
        self.samples = len(trials.succession.order)
        self.sum_of_squares = float(data.centred @ weighted)
        if noise_sd and trials.differ:
            regression = TrialRegression(trials, noise)
            scores = np.column_stack([cross, regression.scores(data.centred[:, None]).ravel()])
            found = regression.solve(scores.reshape(trials.count, 3, -1), variation.sds / noise_sd)
            taken = scores.T @ np.concatenate(found)
            self.gram -= taken[:-1, :-1]
            self.projection -= taken[-1, :-1]
            self.sum_of_squares -= taken[-1, -1]

    def without_data(self) -> Self:
        """For draws from the prior, about the mean of the data."""
        empty = copy.copy(self)
        empty.gram, empty.projection = np.zeros_like(self.gram), np.zeros_like(self.projection)
        empty.baseline_sd = 1e-6 * self.baseline_sd
        return empty

    def signals(self, weights: Array) -> Array:
        """At the samples; one row for each row of `weights`."""
        distinct, cell = self.data.cells
        parts = [weights @ design.T for _, design in self.basis.in_chunks(distinct)]
        return self.data.value.mean() + np.hstack(parts)[:, cell]

    def project(self, totals: Array | sparse.csr_array) -> Array:
        """X'v, from the sums of each column v over the samples of each cell."""
        chunks = self.basis.in_chunks(self.data.cells[0])
        return np.sum([totals[rows].T @ design for rows, design in chunks], axis=0).T


class Weights:
    """The Gaussian posterior of the weights."""

    def __init__(self, regression: EffectRegression, scales: EffectScales) -> None:
        self.regression = regression
        self.scales = scales
        basis = regression.basis
        spread = np.sqrt(basis.spectrum(scales.column_lengthscale)) + 1e-12
        effect_sd = scales.effect_sd[basis.effect_of]
        self.prior_sd = np.append(regression.baseline_sd, effect_sd * spread)
        ratio = self.prior_sd / scales.noise_sd
        precision = regression.gram * ratio
        precision *= ratio[:, None]
        precision.flat[:: len(ratio) + 1] += 1
        self._root = linalg.cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
        self._whitened = self._solve(ratio * regression.projection / scales.noise_sd)
        self._standard = self._solve(self._whitened, "T")
        self.mean = self.prior_sd * self._standard

    def _solve(self, right: Array, transpose: str = "N") -> Array:
        return linalg.solve_triangular(self._root, right, transpose, True, check_finite=False)

    @cached_property
    def spread(self) -> Array:
        """S, where the covariance is S S'."""
        return (linalg.lapack.dtrtri(self._root, lower=1)[0] * self.prior_sd).T

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        white = rng.standard_normal((count, len(self.mean))).T
        return self.mean + self.prior_sd * self._solve(white, "T").T

    @property
    def _misfit(self) -> float:
        total = self.regression.sum_of_squares / self.scales.noise_sd**2
        return total - float(self._whitened @ self._whitened)

    @property
    def log_evidence(self) -> float:
        samples = self.regression.samples
        constant = samples * math.log(2 * math.pi * self.scales.noise_sd**2)
        return -0.5 * (constant + self._misfit) - float(np.log(self._root.diagonal()).sum())

    def log_evidence_slope(self) -> Array:
        """With respect to `scales.log()`."""
        basis = self.regression.basis
        variance = np.einsum("ij,ij->i", self.spread, self.spread) / self.prior_sd**2
        excess = self._standard**2 + variance - 1
        of_sds = np.bincount(basis.effect_of, excess[1:], len(basis.effects))
        of_lengthscales = 0.5 * excess[1:] @ basis.spectrum_slope(self.scales.column_lengthscale)
        of_noise = self._misfit - self.regression.samples - excess.sum()
        return np.hstack([of_sds, of_lengthscales, of_noise])
