"""The groups of a population, and its priors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from melanozoo.model import POSITIVE, Prior
from melanozoo.stats.arrays import Array, Indices, Mask

_SD_POINTS = 12


class LogNormals(NamedTuple):
    """Independent positive values, by the mean and sd of each one's log."""

    centre: Array
    sd: Array

    @classmethod
    def like(cls, priors: Sequence[Prior]) -> LogNormals:
        """With those priors' quartiles."""
        low, high = np.log([prior.quantile([0.25, 0.75], POSITIVE) for prior in priors]).T
        return cls((low + high) / 2, (high - low) / 1.3489795)

    def priors(self) -> list[Prior]:
        return [Prior("lognormal", *own) for own in zip(self.centre, self.sd, strict=True)]

    def log_density(self, logs: Array) -> Array:
        """Of each log, less a constant."""
        return -0.5 * np.square((logs - self.centre) / self.sd)


@dataclass(frozen=True)
class Hierarchy:
    """Cells' log values are multivariate normal, with a mean for each group and one covariance."""

    names: Sequence[str]
    groups: Sequence[str]
    cell_group: Indices
    mean_priors: Sequence[Prior]
    """On each value of a group's median cell."""
    sd_priors: Sequence[Prior]
    """On the sd of each log value between cells. The correlations are LKJ(2)."""

    @cached_property
    def is_lone(self) -> Mask:
        """For each group, whether it has one cell."""
        return np.bincount(self.cell_group) == 1

    @cached_property
    def of_mean(self) -> LogNormals:
        return LogNormals.like(self.mean_priors)

    @cached_property
    def likely_sds(self) -> Array:
        """(point, value): equally likely, by their priors."""
        shares = (np.arange(_SD_POINTS) + 0.5) / _SD_POINTS
        return np.transpose([prior.quantile(shares, POSITIVE) for prior in self.sd_priors])

    @cached_property
    def of_any_cell(self) -> LogNormals:
        """Before any data."""
        between = np.square(self.likely_sds).mean(axis=0)
        return LogNormals(self.of_mean.centre, np.sqrt(self.of_mean.sd**2 + between))
