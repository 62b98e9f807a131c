"""Whether chains have mixed, by Vehtari et al. 2021, doi:10.1214/20-BA1221.

R-hat and the effective sample sizes equal ArviZ's, which takes one scalar at a time, and so costs
as much as sampling a cell. Draws are (scalar, chain, draw).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import fft, special

from melanozoo.stats.arrays import Array, Mask

MAX_R_HAT = 1.01
MAX_MODE_R_HAT = 1.05  # a mode's draws can be few
MIN_ESS = 400
MIN_BFMI = 0.3
MAX_DIVERGENT_FRACTION = 0.01
RUN_LONGER = "Run longer, with twice the --warmup and --draws."


def has_mixed(r_hat: float = 1, ess: float = MIN_ESS, mode_r_hat: float = 1) -> bool:
    """The one rule, for a verdict and for whether to run on. What is not given counts as met."""
    return bool(r_hat < MAX_R_HAT and ess >= MIN_ESS and mode_r_hat < MAX_MODE_R_HAT)


def smallest_bfmi(stats: xr.Dataset) -> float:
    """Over the chains. Thinning or shuffling flatters it, so such draws carry their chains' own."""
    if "e_bfmi" in stats.attrs:
        return float(stats.attrs["e_bfmi"])
    energy = stats["energy"].transpose("chain", "draw").to_numpy()
    return float((np.square(np.diff(energy)).mean(axis=1) / energy.var(axis=1, ddof=1)).min())


_FEWEST_DRAWS = 4
_NUMBERS_AT_ONCE = 100_000


class Mixing(NamedTuple):
    """Of each scalar. NaN where one never varies, or is not finite."""

    ess_bulk: Array
    ess_tail: Array
    r_hat: Array

    @classmethod
    def of(cls, draws: Array) -> Mixing:
        found = np.full((3, len(draws)), np.nan)
        with np.errstate(all="ignore"):
            usable = np.flatnonzero(varies(draws) & np.isfinite(draws).all(axis=(1, 2)))
            if usable.size and draws.shape[2] >= _FEWEST_DRAWS:
                parts = min(len(usable), 1 + draws.size // _NUMBERS_AT_ONCE)
                for own in np.array_split(usable, parts):
                    found[:, own] = _mixing(draws[own].astype(float, copy=False))
        return cls(*found)

    def passes(self, margin: float = 1, mode_r_hat: float = 1) -> bool:
        """Where only that share of the effective draws may be counted on."""
        return has_mixed(self.largest_r_hat, margin * self.least_ess, mode_r_hat)

    @property
    def least_ess(self) -> float:
        return float(np.fmin.reduce(np.r_[self.ess_bulk, self.ess_tail], initial=np.inf))

    @property
    def largest_r_hat(self) -> float:
        return float(np.fmax.reduce(self.r_hat, initial=1))


def varies(draws: Array) -> Mask:
    """Rounding error alone can make a fixed value, such as a correlation's diagonal, vary."""
    largest = np.abs(draws).max(axis=(1, 2))
    return ~(np.ptp(draws, axis=(1, 2)) <= 1e-12 * largest) | ~np.isfinite(largest)


def _mixing(draws: Array) -> tuple[Array, Array, Array]:
    half = draws.shape[2] // 2
    halves = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    scores, median = _normal_scores(halves)
    ordered = np.sort(draws.reshape(len(draws), -1))
    tails = [_ess(halves <= _quantile(ordered, share)) for share in (0.05, 0.95)]
    r_hat = np.maximum(_r_hat(scores), _r_hat(_normal_scores(np.abs(halves - median))[0]))
    return _ess(scores), np.minimum(*tails), r_hat if draws.shape[1] > 1 else np.nan * r_hat


def _quantile(ordered: Array, share: float) -> Array:
    place, part = divmod(share * (ordered.shape[1] - 1), 1)
    low, high = ordered[:, int(place)], ordered[:, int(place) + 1]
    return (low + part * (high - low))[:, None, None]


def _normal_scores(draws: Array) -> tuple[Array, Array]:
    """Of their ranks, which ties share; and the median."""
    flat = draws.reshape(len(draws), -1)
    size, order = flat.shape[1], flat.argsort()
    order += size * np.arange(len(flat))[:, None]
    ordered = flat.ravel()[order]
    is_new = np.ones(flat.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    first = np.flatnonzero(is_new)
    tied = np.diff(first, append=flat.size)
    by_half_rank = special.ndtri((np.arange(2 * size) / 2 + 0.625) / (size + 0.25))
    scores = np.empty(flat.size)
    scores[order.ravel()] = by_half_rank[2 * (first % size) + tied - 1].repeat(tied)
    median = ordered[:, size // 2 - 1 : size // 2 + 1].mean(axis=1)
    return scores.reshape(draws.shape), median[:, None, None]


def _r_hat(draws: Array) -> Array:
    within, between = draws.var(axis=2, ddof=1).mean(axis=1), draws.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])


def _ess(draws: Array) -> Array:
    """By Geyer's initial monotone sequence."""
    _, chains, length = draws.shape
    means, padded = draws.mean(axis=2), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft((draws - means[..., None]).astype(np.float32), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1, dtype=float)
    covariance = fft.irfft(power, padded)[:, :length] / length
    variance = covariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / variance
    correlation[:, 0] = 1

    count = max((length - 1) // 2, 1)
    even = correlation[:, : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    last = np.c_[pairs[:, :-1] <= 0, np.ones(len(pairs), bool)].argmax(axis=1)
    before = np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < last[:, None])
    end, end_pair = (own[np.arange(len(last)), last] for own in (even, pairs))
    time = 2 * before.sum(axis=1) - 1 + np.where((end > 0) | (end_pair >= 0), end, 0)
    total = chains * length
    return np.where(variance[:, 0] > 0, total / np.maximum(time, 1 / np.log10(total)), total)
