"""A Gaussian process over time as a sum of Gaussian bumps: every matrix is then banded.

Independent weights on bumps exp(-d^2 / l^2), spaced l / 1.75 apart, have the RBF covariance of
lengthscale l to one part in a million.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.sparse import csc_array, csr_array

from melanozoo.fluorescence.gp.banded import Cholesky, determinant_and_form
from melanozoo.fluorescence.gp.frames import Frames, Links
from melanozoo.stats.arrays import Array, Indices
from melanozoo.stats.gp_basis import Span

BUMPS_PER_LENGTHSCALE = 1.75
_ROWS_IN_CACHE = 4096
_ENTRIES_IN_CACHE = 2**18
_REACH = 4.0  # widths from its centre, where a bump has fallen to 1e-7


@dataclass(frozen=True)
class Bumps:
    """Evenly spaced over `span`. Their width is in spacings."""

    span: Span
    spacing: float
    width: float
    height: float = 1.0

    @classmethod
    def of(cls, lengthscale: float, span: Span, refinement: float = 1.0) -> Self:
        """The basis for a signal of unit variance."""
        spacing = lengthscale / BUMPS_PER_LENGTHSCALE / refinement
        width = lengthscale / spacing
        return cls(span, spacing, width, (width**2 * math.pi / 2) ** -0.25)

    @cached_property
    def window(self) -> int:
        """How many bumps reach any one time."""
        return 2 * math.ceil(_REACH * self.width - 1e-9)

    @cached_property
    def size(self) -> int:
        return int((self.span[1] - self.span[0]) / self.spacing) + self.window

    @cached_property
    def overlap(self) -> Array:
        """The product of bumps d apart, relative to that of the two (or one) midway between."""
        d = np.arange(self.window)
        return np.exp(-(d**2 - d % 2) / (2 * self.width**2))

    def linked_overlap(self, gaps: Array, width: int) -> Array:
        """`overlap` for a b' + b a', where a and b are the bumps at two times; one row a gap."""
        d, gaps, scale = np.arange(width), gaps[:, None] / self.spacing, 0.5 / self.width**2
        return np.exp(scale * (d % 2 - (d - gaps) ** 2)) + np.exp(scale * (d % 2 - (d + gaps) ** 2))

    def pieces(
        self, time: Array, series: Indices | None = None, margin: int = 0
    ) -> Iterator[tuple[slice, slice, "BumpMatrix"]]:
        """`at`, in blocks of rows and columns that stay in the processor's cache."""
        for rows in _blocks(len(time)):
            part = self.at(time[rows], 0 if series is None else series[rows])
            low, high = max(part.first.min() - margin, 0), part.first.max() + self.window
            design = BumpMatrix(self, part.values, part.first - low, high - low)
            yield rows, slice(low, high), design

    def at(self, time: Array, series: Indices | int = 0) -> "BumpMatrix":
        position = (time - self.span[0]) / self.spacing
        cell = position.astype(np.intp)
        values = (position - cell) + (self.window // 2 - 1 - np.arange(self.window))[:, None]
        values *= values
        values *= -1 / self.width**2
        np.exp(values, out=values)
        values *= self.height
        size = self.size * int(np.max(series) + 1)
        return BumpMatrix(self, values, cell + series * self.size, size)


@dataclass(frozen=True)
class BumpMatrix:
    """The bumps at some times: row i holds `values[:, i]` from column `first[i]` on.

    Times are the last axis because NumPy is fast along a long one.
    """

    bumps: Bumps
    values: Array
    first: Indices
    size: int

    @cached_property
    def columns(self) -> Indices:
        return self.first + np.arange(len(self.values))[:, None]

    @cached_property
    def matrix(self) -> csr_array:
        return csr_array(self._compressed(self.values), (len(self.first), self.size))

    def _compressed(self, values: Array) -> tuple[Array, Indices, Indices]:
        window, rows = values.shape
        return values.T.ravel(), self.columns[:window].T.ravel(), np.arange(rows + 1) * window

    def take(self, rows: Indices | slice) -> Self:
        return type(self)(self.bumps, self.values[:, rows], self.first[rows], self.size)

    def _products(self) -> tuple[Array, Array]:
        """Squares, and products of neighbours. Any other product is a multiple of one of these."""
        return self.values**2, self.values[:-1] * self.values[1:]

    def _column_sums(self, values: Array) -> Array:
        return np.bincount(self.columns[: len(values)].ravel(), values.ravel(), self.size)

    def _row_sums(self, values: Array, weights: Array) -> Array:
        return np.einsum("ij,ij->j", values, weights[self.columns[: len(values)]])

    def times(self, weights: Array) -> Array:
        """X w, for one vector of weights or for columns of them."""
        if len(self.first) > _ROWS_IN_CACHE:
            blocks = map(self.take, _blocks(len(self.first)))
            return np.concatenate([block.times(weights) for block in blocks])
        if weights.size > len(weights):
            return self.matrix @ weights
        return self._row_sums(self.values, weights.ravel()).reshape(-1, *weights.shape[1:])

    def project(self, values: Array) -> Array:
        """X' y."""
        return self._column_sums(self.values * values)

    def product_sums(self, weight: Array) -> Array:
        """At each half step of the bumps: of the squares, then of the neighbours' products."""
        sums = np.empty(2 * self.size)
        sums[::2], sums[1::2] = (self._column_sums(each * weight) for each in self._products())
        return sums

    def gram(self, weight: Array, overlap: Array | None = None) -> Array:
        """The band of X' diag(weight) X; or with another `overlap`, for all rows or for each."""
        overlap = self.bumps.overlap[None] if overlap is None else overlap
        width = overlap.shape[1]
        if len(overlap) == 1:
            sums = np.concatenate([self.product_sums(weight), np.zeros(width)])
            return _midway(sums, width) * overlap.T
        band = np.empty((width, self.size))
        for odd, products in enumerate(self._products()):
            transposed = csc_array(self._compressed(products), (self.size + width, len(weight)))
            sums = transposed @ (overlap[:, odd::2] * weight[:, None])
            for half, row in enumerate(band[odd::2]):
                row[:] = sums[half : half + self.size, half]
        return band

    def variance(self, covariance: Array) -> Array:
        """The diagonal of X C X', from the band of C."""
        sums = np.zeros((2, self.size))
        for d, overlap in enumerate(self.bumps.overlap):
            both_sides = overlap * (2 if d else 1)
            sums[d % 2, d // 2 :][: self.size - d] += both_sides * covariance[d, : self.size - d]
        squares, neighbours = map(self._row_sums, self._products(), sums)
        return np.maximum(squares + neighbours, 0)


def _blocks(rows: int) -> list[slice]:
    return [slice(start, start + _ROWS_IN_CACHE) for start in range(0, rows, _ROWS_IN_CACHE)]


def _midway(sums: Array, width: int) -> Array:
    """A view as a band, with the sum midway between each two bumps. `width` zeros end `sums`."""
    shape, strides = (width, (len(sums) - width) // 2), (sums.itemsize, 2 * sums.itemsize)
    return np.ndarray(shape, sums.dtype, sums, strides=strides)


class Regression:
    """Frames on the bumps of one lengthscale. What remains to choose costs one factorisation."""

    def __init__(self, frames: Frames, bumps: Bumps) -> None:
        self.frames = frames
        self.bumps = bumps
        size = bumps.size * (int(frames.series[-1]) + 1)
        sums, self.projection = np.zeros(2 * size + bumps.window), np.zeros(size)
        for rows, columns, design in bumps.pieces(frames.time, frames.series):
            sums[2 * columns.start : 2 * columns.stop] += design.product_sums(frames.count[rows])
            self.projection[columns] += design.project(frames.total[rows])
        # The band of X' X is `_band * _row_scale`. Without links it takes no memory of its own.
        self._band, self._row_scale = _midway(sums, bumps.window), bumps.overlap[:, None]
        if frames.links is not None:
            self._band, self._row_scale = self._linked_band(frames.links), np.ones(())

    def _linked_band(self, links: Links) -> Array:
        """A product of bumps at two times is a multiple of one at the time midway."""
        bumps = self.bumps
        width = min(bumps.window + math.ceil(links.gaps[-1] / bumps.spacing), bumps.size)
        band = np.zeros((width, len(self.projection)), order="F")
        np.multiply(self._band, self._row_scale, out=band[: bumps.window])
        for rows, columns, design in bumps.pieces(links.middle, margin=width):
            gaps = links.gaps[links.gap_of[rows]] if len(links.gaps) > 1 else links.gaps
            band[:, columns] += design.gram(links.coupling[rows], bumps.linked_overlap(gaps, width))
        return band

    @cached_property
    def design(self) -> BumpMatrix:
        return self.bumps.at(self.frames.time, self.frames.series)

    def unexplained(self, design: BumpMatrix) -> Array | float:
        """The share of the signal's variance that falls between the bumps."""
        return 0.0

    def add_prior(self, band: Array, columns: slice = slice(None)) -> Array:
        """Add the weights' prior precision to these columns of a band, in place."""
        band[0] += 1
        return band

    def precision(self, ratio: float, columns: slice = slice(None)) -> Array:
        """The band of the weights' posterior precision, where `ratio` is signal_sd / noise_sd."""
        # In LAPACK's order, or it would copy the band.
        band = np.multiply(self._band[:, columns], ratio**2 * self._row_scale, order="F")
        return self.add_prior(band, columns)

    def evidence_terms(self, ratio: float) -> tuple[float, float]:
        """(penalty, misfit), where -2 log p = n log(2 pi noise^2) + penalty + misfit / noise^2."""
        columns_of, total = partial(self.precision, ratio), self.frames.sum_of_squares
        penalty, form = determinant_and_form(columns_of, len(self._band), self.projection)
        return penalty, max(total - ratio**2 * form, 1e-12 * total)

    def log_evidence(self, signal_sd: float, noise_sd: float) -> float:
        penalty, misfit = self.evidence_terms(signal_sd / noise_sd)
        constant = self.frames.samples * math.log(2 * math.pi * noise_sd**2)
        constant += self.frames.noise_log_determinant
        return -0.5 * (constant + penalty + misfit / noise_sd**2)


class Signal:
    """The posterior of the latent signal, given all three hyperparameters."""

    def __init__(self, regression: Regression, signal_sd: float, noise_sd: float) -> None:
        self.regression = regression
        self.signal_sd = signal_sd
        self.noise_sd = noise_sd
        ratio = signal_sd / noise_sd
        self._factor = Cholesky(regression.precision(ratio), overwrite=True)
        self.weights = ratio**2 * self._factor.solve(regression.projection)

    @cached_property
    def _covariance(self) -> Array:
        return self._factor.inverse_band()

    def mean(self, design: BumpMatrix) -> Array:
        return design.times(self.weights)

    def at_samples(self) -> Array:
        return self.mean(self.regression.design)[self.regression.frames.of_sample]

    def explained_variance(self, design: BumpMatrix) -> Array:
        return self.signal_sd**2 * design.variance(self._covariance)

    def variance(self, design: BumpMatrix) -> Array:
        between = self.signal_sd**2 * self.regression.unexplained(design)
        return self.explained_variance(design) + between

    def between(self) -> Array:
        """At each sample, the variance that falls between the bumps."""
        frames, share = self.regression.frames, self.regression.unexplained(self.regression.design)
        return self.signal_sd**2 * np.broadcast_to(share, len(frames.time))[frames.of_sample]

    def variance_of(self, frames: Indices, shares: Array) -> Array:
        """Of each column's sum of `shares` of the signal at `frames`, at most two links apart."""
        design, band = self.regression.design.take(frames.ravel()), self._covariance
        count, start = frames.shape[1], design.first.reshape(frames.shape).min(axis=0)
        # Each sum as weights on the bumps from its `start` on.
        place = design.columns.reshape(-1, *frames.shape) - start
        length, values = int(place.max()) + 1, design.values * shares.ravel()
        keys = place * count + np.arange(count)
        mix = np.bincount(keys.ravel(), values.ravel(), length * count).reshape(length, count)
        columns = np.minimum(start + np.arange(length)[:, None], design.size - 1)
        variance = np.zeros(count)
        # Bumps further apart than the band reaches have no weight in the same sum to speak of.
        for d in range(min(len(band), length)):
            covariance = band[d].take(columns[: length - d])
            variance += (2 if d else 1) * (mix[: length - d] * mix[d:] * covariance).sum(axis=0)
        return self.signal_sd**2 * variance

    def draws(self, design: BumpMatrix, count: int, rng: np.random.Generator) -> Array:
        """Joint draws, one a row."""
        size, parts = len(self.weights), []
        at_once = max(1, _ENTRIES_IN_CACHE // size)
        for done in range(0, count, at_once):
            white = rng.standard_normal((min(at_once, count - done), size)).T
            parts.append(design.times(self._factor.correlate(white)))
        deviation = np.hstack(parts).T
        if np.any(between := self.regression.unexplained(design)):
            deviation = deviation + np.sqrt(between) * rng.standard_normal(deviation.shape)
        return self.mean(design) + self.signal_sd * deviation

    def leave_one_out(self, value: Array) -> tuple[Array, Array]:
        """Each sample's error when it is predicted from all the others, and that error's sd."""
        variance = self.explained_variance(self.regression.design)
        kept = np.maximum(1 - variance / self.noise_sd**2, 1e-9)[self.regression.frames.of_sample]
        return (value - self.at_samples()) / kept, np.sqrt(self.noise_sd**2 / kept + self.between())
