"""The difference of two latent signals, and how large it would be if the labels meant nothing.

A unit is what gets relabelled whole: a trial, or an ROI. Whatever varies from unit to unit (gain,
drift, correlated or skewed noise) then varies under the null too. Nothing that is fitted before
the relabelling sees the labels, so each replicate is one banded solve a side.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from melanozoo.errors import InputError
from melanozoo.fluorescence.gp.banded import Cholesky
from melanozoo.fluorescence.gp.bumps import BumpMatrix, Regression, Signal
from melanozoo.fluorescence.gp.frames import Frames, summing
from melanozoo.fluorescence.gp.kernels import BumpKernel, LatentScales
from melanozoo.fluorescence.inference.latent import Profile, default_priors
from melanozoo.stats.arrays import Array, Indices, Mask

_TIE = 1e-7
_SAMPLES_FOR_SCALES = 20_000
_MOST_ENTRIES = 100_000_000


def shared_scales(
    time: Array, value: Array, unit: Indices, rng: np.random.Generator
) -> LatentScales:
    """Hyperparameters with each unit as a signal of its own, which no relabelling can change.

    A fit to the pooled units would not do: opposite responses cancel in it.
    """
    units = int(unit.max()) + 1
    chosen = rng.permutation(units)[: max(4, _SAMPLES_FOR_SCALES * units // len(time))]
    kept = np.isin(unit, chosen)
    series = np.unique(unit[kept], return_inverse=True)[1]
    frames = Frames.of(time[kept], value[kept] - value.mean(), series)
    return Profile(frames, default_priors(time, unit, value), BumpKernel()).mode(rounds=1)


@dataclass(frozen=True)
class Contrast:
    """First less second, on a grid. Row 0 is as observed; the others are null replicates."""

    difference: Array
    sd: Array
    """sqrt(var_1 + var_2), with latent variances, scaled by how noisy that row's units are."""
    overlap: Array
    """The share of a true difference that each row still holds."""
    null: str
    """permutation, rotation, signs or trials"""

    @cached_property
    def z(self) -> Array:
        return self.difference / self.sd

    @cached_property
    def largest_z(self) -> Array:
        return np.abs(self.z).max(axis=1)

    @property
    def p_value(self) -> float:
        return p_value(self.largest_z)

    def euler(self, threshold: float) -> Array:
        """For each row, the number of separate stretches beyond the threshold."""
        sign = (self.z > threshold).astype(np.int8) - (self.z < -threshold)
        return ((np.diff(sign, prepend=np.int8(0)) != 0) & (sign != 0)).sum(axis=1)

    def critical_z(self, alpha: float) -> float:
        """The half-width, in sds, of a simultaneous band that leaves out 0 if p <= alpha.

        A real difference leaks into the relabelled data and would widen the band. So this is the
        largest c that passes the test once whatever lies beyond c sds is taken as real.
        """
        rank = int(alpha * len(self.z) + 1e-9)

        def critical(largest: Array) -> float:
            return float(np.sort(largest)[::-1][rank]) + _TIE

        low, high = 0.0, critical(self.largest_z)
        if self.p_value > alpha:
            return high
        for _ in range(12):
            c = (low + high) / 2
            real = self.difference[0] - self.sd[0] * np.clip(self.z[0], -c, c)
            rest = np.abs(self.difference - np.outer(self.overlap, real)) / self.sd
            low, high = (c, high) if critical(rest.max(axis=1)) >= c else (low, c)
        return high


@dataclass(frozen=True)
class SignalContrast(Contrast):
    means: Array
    """Of the two signals, as observed."""
    sds: Array


def p_value(statistic: Array) -> float:
    """(1 + count) / (1 + B), where the first value is the observed one."""
    return float(np.mean(statistic >= statistic[0] - _TIE))


def contrast(
    pooled: Signal,
    value: Array,
    unit: Indices,
    first: Mask,
    grid: Array,
    replicates: int,
    alpha: float,
    rng: np.random.Generator,
) -> SignalContrast:
    """Compare the units marked `first` with the others. Each side's prior mean is `pooled`."""
    if (replicates + 1) * len(grid) > _MOST_ENTRIES:
        raise InputError(
            f"{replicates:,} replicates at {len(grid):,} times would not fit in memory.",
            "Lower --set replicates, or test a part with --set window=A-B.",
        )
    regression = pooled.regression
    frames, design = regression.frames, regression.design
    residual = value - pooled.at_samples()

    def by_unit(values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, (unit, frames.of_sample)), (len(first), len(frames.time)))

    members = np.tile(first, (replicates + 1, 1))
    if len(first) == 2:
        null, overlap, noisiness = "signs", np.append(1, np.zeros(replicates)), np.ones(1)
        sides = _flipped_projections(pooled, value, first[unit], replicates, rng)
    else:
        null, weights, signed = relabelled(first, replicates, alpha, rng)
        if null == "permutation":
            members = weights > 0
        overlap = signed @ first
        # Without this, a few noisy units on the smaller side would pass for a difference.
        variances = _relative_variances(frames.time[frames.of_sample], residual, unit)
        noisiness = signed**2 @ variances / (signed**2).sum(axis=1)
        projections = (by_unit(residual) @ design.matrix).toarray()
        sides = [weights @ projections, (1 - weights) @ projections]

    on_grid = regression.bumps.at(grid)
    counts = by_unit(np.ones(len(value)))
    (mean_1, variance_1), (mean_2, variance_2) = (
        _smoothed(pooled, counts, on_grid, side, projection)
        for side, projection in zip((members, ~members), sides, strict=True)
    )
    return SignalContrast(
        difference=mean_1 - mean_2,
        sd=np.sqrt((variance_1 + variance_2) * noisiness[:, None]),
        overlap=overlap,
        null=null,
        means=pooled.mean(on_grid) + np.array([mean_1[0], mean_2[0]]),
        sds=np.sqrt([variance_1[0], variance_2[0]]),
    )


def _relative_variances(time: Array, residual: Array, unit: Indices) -> Array:
    """Each unit's noise variance over that of all; from steps, which a smooth difference spares."""
    order = np.lexsort((time, unit))
    within = np.diff(unit[order]) == 0
    squares, owner = np.diff(residual[order])[within] ** 2, unit[order][1:][within]
    usual, units = squares.mean() + 1e-300, int(unit.max()) + 1
    return (1 + np.bincount(owner, squares / usual, units)) / (1 + np.bincount(owner, None, units))


def relabelled(
    first: Mask, replicates: int, alpha: float, rng: np.random.Generator
) -> tuple[str, Array, Array]:
    """The null's name; each unit's share in the first side; and its weight in the difference."""
    size, count = int(first.sum()), len(first)
    splits = math.comb(count, size) // (2 if 2 * size == count else 1)
    if splits * alpha >= 1.25:
        null, weights = "permutation", _permutations(first, replicates, rng).astype(float)
    else:
        null, weights = "rotation", _rotations(first, replicates, rng)
    return null, weights, weights / size - (1 - weights) / (count - size)


def _permutations(first: Mask, replicates: int, rng: np.random.Generator) -> Mask:
    """All the splits where they are few, else random ones."""
    count, size = len(first), int(first.sum())
    if math.comb(count, size) > replicates + 1:
        return np.vstack([first, rng.permuted(np.tile(first, (replicates, 1)), axis=1)])
    order = np.argsort(~first, kind="stable")  # so that the first combination is as observed
    chosen = order[np.array(list(itertools.combinations(range(count), size)))]
    members = np.zeros((len(chosen), count), bool)
    np.put_along_axis(members, chosen, True, axis=1)
    return members


def _rotations(first: Mask, replicates: int, rng: np.random.Generator) -> Array:
    """Fractional labels with the mean and spread of the real ones: exact for Gaussian units."""
    centred = first - first.mean()
    direction = rng.standard_normal((replicates, len(first)))
    direction -= direction.mean(axis=1, keepdims=True)
    direction *= np.linalg.norm(centred) / np.linalg.norm(direction, axis=1, keepdims=True)
    return first.mean() + np.vstack([centred, direction])


def _flipped_projections(
    pooled: Signal, value: Array, in_first: Mask, replicates: int, rng: np.random.Generator
) -> list[Array]:
    """With one unit a side, only single samples are left to resample: flip their signs."""
    regression, frame = pooled.regression, pooled.regression.frames.of_sample
    rows = regression.design.matrix[frame]
    # Residuals from the pooled signal would count a real difference as noise.
    apart = Frames.of(regression.frames.time[frame], value, in_first.astype(np.intp))
    own_fits = Signal(Regression(apart, regression.bumps), pooled.signal_sd, pooled.noise_sd)
    error, sd = own_fits.leave_one_out(value)
    noise = error * pooled.noise_sd / sd
    residual = value - pooled.at_samples()
    sides = []
    for side in (in_first, ~in_first):
        own, scale = rows[np.flatnonzero(side)].T, noise[side]
        flipped = (own @ (scale * rng.choice([-1, 1], len(scale))) for _ in range(replicates))
        sides.append(np.array([own @ residual[side], *flipped]))
    return sides


def _smoothed(
    pooled: Signal, counts: sparse.csr_array, grid: BumpMatrix, members: Mask, projections: Array
) -> tuple[Array, Array]:
    """One side's mean and variance in each row. Rows sampled at the same times share a factor."""
    spans = itertools.pairwise(counts.indptr)
    keys = [counts.indices[a:b].tobytes() + counts.data[a:b].tobytes() for a, b in spans]
    pattern = pd.factorize(np.array(keys, object))[0]
    pattern_counts = counts[np.unique(pattern, return_index=True)[1]].T
    regression, gain = pooled.regression, (pooled.signal_sd / pooled.noise_sd) ** 2
    mixes, mix_of = np.unique(members @ summing(pattern).T, axis=0, return_inverse=True)
    mean, variance = np.empty((2, len(members), len(grid.first)))
    for number, mix in enumerate(mixes):
        rows = mix_of.ravel() == number
        factor = Cholesky(regression.add_prior(gain * regression.design.gram(pattern_counts @ mix)))
        mean[rows] = gain * (grid.matrix @ factor.solve(projections[rows].T)).T
        variance[rows] = pooled.signal_sd**2 * grid.variance(factor.inverse_band())
    return mean, variance
