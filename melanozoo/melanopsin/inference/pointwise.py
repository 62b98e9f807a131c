"""The log likelihood of each block of time, given everything outside it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from melanozoo.melanopsin.recording.bins import BinnedCell
from melanozoo.stats.arrays import Array
from melanozoo.stats.criteria import block_log_densities

LEFT_OUT_UNIT = (
    "one block of consecutive bins within a sweep (bins are shortest just after the light "
    "changes), predicted from all the bins outside it"
)
_BINS_IN_UNIT, _UNITS_IN_ALL, _MOST_BINS_IN_UNIT = 2, 400, 8


class CellLikelihood(NamedTuple):
    terms: Array
    """(draw, left-out unit)"""
    total: Array
    """Of the bins and of the scatter within them, less a constant."""
    slow_power: Array
    """The mean sum of squares of the slowest third of the components, and their number."""


def bins_in_unit(cells: Sequence[BinnedCell]) -> int:
    bins = sum(len(cell.bins.count) for cell in cells)
    return int(np.clip(round(bins / _UNITS_IN_ALL), _BINS_IN_UNIT, _MOST_BINS_IN_UNIT))


def cell_likelihood(cell: BinnedCell, curve: Array, noise: Array, unit: int) -> CellLikelihood:
    """From the programs' `curve` and `noise`, by draw."""
    of_bands = noise[:, curve.shape[1] :] ** 2
    total = -(np.log(of_bands) + cell.scatter.power / of_bands) @ cell.scatter.count / 2
    terms, slow_power = [], np.zeros(2)
    for own, components in cell.blocks:
        rotation, variance = components.rotation, noise[:, own] ** 2
        rotated = (cell.bins.current[own] - curve[:, own]) @ rotation.T
        terms.append(block_log_densities(rotation, variance, rotated, np.arange(len(own)) // unit))
        scores, slow = rotated**2 / variance, max(1, len(own) // 3)
        total += np.linalg.slogdet(rotation)[1]
        total -= (np.log(2 * np.pi * variance) + scores).sum(axis=1) / 2
        slow_power += scores[:, :slow].sum(axis=1).mean(), slow
    return CellLikelihood(np.hstack(terms), total, slow_power)


def log_likelihood_group(cells: Sequence[BinnedCell], terms: Array) -> xr.Dataset:
    """From every cell's terms (chain, draw, left-out unit)."""
    places, unit = [], bins_in_unit(cells)
    for cell in cells:
        for own in cell.block_places:
            samples = np.bincount(np.arange(len(own)) // unit, cell.bins.count[own])
            places.append([cell.bins.sweep[own[::unit]], cell.bins.start_s[own[::unit]], samples])
    sweep, start_s, samples = np.hstack(places)
    return xr.Dataset(
        {"current": (("chain", "draw", "block"), terms)},
        coords={
            "block": np.arange(len(sweep)),
            "block_sweep": ("block", sweep.astype(int)),
            "block_start_s": ("block", start_s),
            "block_samples": ("block", samples.astype(int)),
        },
    )
