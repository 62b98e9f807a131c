"""The third stage: each cell given the population, which makes draws of the whole hierarchy.

The weight of a cell's draw is the population's density there, over the interim prior's. The mean
weight is the cell's likelihood with no mixture in it, so the same sums correct the population.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from melanozoo.engines import StanDraws
from melanozoo.model import Run
from melanozoo.population.cell import CellSample
from melanozoo.population.hierarchy import Hierarchy, LogNormals
from melanozoo.stats.arrays import Array, Indices
from melanozoo.stats.mixing import Mixing, smallest_bfmi

_BLOCK = 32  # a pick is of a block and then within it, which spares a running sum over all
_AT_ONCE = 100


@dataclass(frozen=True)
class Scatter:
    """The covariance of cells about their mean, in each draw of the population."""

    covariance: Array

    @cached_property
    def precision(self) -> Array:
        return np.linalg.inv(self.covariance)

    @cached_property
    def log_peak(self) -> Array:
        return -np.linalg.slogdet(self.covariance)[1] / 2


def resampled(
    draws: Array, prior: LogNormals, mean: Array, scatter: Scatter, rng: np.random.Generator
) -> tuple[Indices, Array]:
    """For each draw of the population: one of the cell's draws, and the cell's log likelihood."""
    origin, (row, column) = draws.mean(axis=0), np.triu_indices(draws.shape[1])
    x, away = draws - origin, mean - origin
    pull = np.einsum("dij,dj->di", scatter.precision, away)
    # The log weight is linear in these features, so one product of matrices gives them all.
    features = np.c_[x[:, row] * x[:, column], x, -prior.log_density(draws).sum(axis=1)]
    features = np.pad(features, ((0, -len(x) % _BLOCK), (0, 0))).T.astype(np.float32, order="C")
    features[-1, len(x) :] = -1e30
    bend = scatter.precision[:, row, column] * np.where(row == column, -0.5, -1)
    slopes = np.c_[bend, pull, np.ones(len(pull))].astype(np.float32)

    picks, log_sum = np.empty(len(pull), np.intp), np.empty(len(pull))
    for own in (slice(first, first + _AT_ONCE) for first in range(0, len(pull), _AT_ONCE)):
        weight = slopes[own] @ features
        top = weight.max(axis=1)
        weight -= top[:, None]
        np.maximum(weight, -60, out=weight)  # subnormal numbers are slow
        blocks = np.exp(weight, out=weight).reshape(len(top), -1, _BLOCK)
        sums = (blocks.reshape(-1, _BLOCK) @ np.ones(_BLOCK, np.float32)).reshape(len(top), -1)
        block = _pick(sums, rng)
        picks[own] = _BLOCK * block + _pick(blocks[np.arange(len(top)), block], rng)
        log_sum[own] = top + np.log(sums.sum(axis=1, dtype=float))
    return picks, log_sum + scatter.log_peak - (pull * away).sum(axis=1) / 2


def _pick(weight: Array, rng: np.random.Generator) -> Indices:
    running = weight.cumsum(axis=1, dtype=float)
    return (running < rng.random((len(weight), 1)) * running[:, -1:]).sum(axis=1)


def smoothed(log_weight: Array) -> Array:
    """By Pareto smoothing. A lone draw in a cell's tail would else make a spike of its own."""
    try:
        with np.errstate(all="ignore"):
            return array_stats.psislw(-log_weight)[0]
    except (IndexError, ValueError):  # too few, or too alike, to have a tail
        return log_weight


def in_proportion(log_weight: Array, length: int, rng: np.random.Generator) -> Indices:
    """(chain, length) places in the flattened weights (chain, draw), each chain from its own.

    They stay in order, so that a draw which is taken twice shows as autocorrelation.
    """
    running = np.exp(log_weight - log_weight.max(axis=1, keepdims=True)).cumsum(axis=1)
    return np.array(
        [
            chain * len(own)
            + own.searchsorted((rng.random() + np.arange(length)) / length * own[-1])
            for chain, own in enumerate(running)
        ]
    )


@dataclass(frozen=True)
class Population:
    """Draws, each with its leading axes."""

    log_mean: Array
    """(..., group, value)"""
    cell_sd: Array
    correlation: Array

    @classmethod
    def of(cls, variables: Mapping[str, Array], groups: int, sampled: Indices) -> Population:
        """From population.stan's, chain after chain. A group that it leaves out has NaN."""
        flat = {name: np.concatenate(values) for name, values in variables.items()}
        cell_sd, factor = flat["cell_sd"], flat["correlation_factor"]
        log_mean = np.full((len(cell_sd), groups, cell_sd.shape[1]), np.nan)
        if len(sampled):
            chosen = flat["solution"].astype(int)[..., None] - 1
            log_mean[:, sampled] = np.take_along_axis(flat["solution_mean"], chosen, axis=1)
        correlation = factor @ factor.swapaxes(1, 2)
        correlation[:, *np.diag_indices(cell_sd.shape[1])] = 1
        return cls(log_mean, cell_sd, correlation)

    @property
    def covariance(self) -> Array:
        return self.correlation * self.cell_sd[..., None] * self.cell_sd[..., None, :]

    def take(self, draws: Indices) -> Population:
        return Population(self.log_mean[draws], self.cell_sd[draws], self.correlation[draws])

    @property
    def scalars(self) -> Array:
        """(..., scalar): every group's log means, and then the log sds."""
        every = np.concatenate([self.log_mean, np.log(self.cell_sd)[..., None, :]], axis=-2)
        return every.reshape(*every.shape[:-2], -1)


@dataclass(frozen=True)
class Joint:
    population: Population
    """(chain, draw, ...)"""
    stats: xr.Dataset
    samples: Sequence[CellSample]
    picks: Sequence[Indices]
    """For each cell, which of its draws goes with each (chain, draw) of the population."""
    leverage: Array
    """(cell, scalar): the share of a population scalar's variance that a cell's values explain."""

    @cached_property
    def efficiency(self) -> Array:
        """For each cell, the share of its draws that count, since their weights differ."""
        both = zip(self.picks, self.samples, strict=True)
        return np.array([_efficiency(picks, sample.size) for picks, sample in both])

    def cell_mixing(self, cell: int, own: Mixing) -> Mixing:
        """What resampling leaves of it. No draw counts twice, however often it was picked."""
        sample, efficiency = self.samples[cell], self.efficiency[cell]
        kept = np.minimum(own[:2], sample.size)
        # Unequal weights cost more where they, and the scalar, both change slowly along a chain.
        by_weights = (1 / efficiency - 1) / np.maximum(kept, sample.ess_of_values)
        bulk, tail = 1 / (1 / kept + by_weights + 1 / self.picks[cell].size)
        return Mixing(bulk, tail, own.r_hat)

    @cached_property
    def error_shares(self) -> Array:
        """(cell, scalar): the Monte Carlo variance that each cell's draws leave in the mean of a
        population scalar, over that scalar's posterior variance."""
        effective = self.efficiency * [sample.ess_of_values for sample in self.samples]
        return self.leverage / effective[:, None]

    @property
    def width_shares(self) -> Array:
        """The same for a scalar's sd. Normals' squares correlate as the square of their own."""
        return self.error_shares * self.leverage.clip(0) / 2

    def of_cells(self, kind: str) -> dict[str, Array]:
        """The cells' `reported` or `carried` arrays, as (chain, draw, element, ...)."""
        found = {}
        for name in getattr(self.samples[0].results, kind):
            arrays = [getattr(sample.results, kind)[name] for sample in self.samples]
            edges = np.cumsum([own.shape[2] for own in arrays])
            shape = (*self.picks[0].shape, edges[-1], *arrays[0].shape[3:])
            found[name] = np.empty(shape, arrays[0].dtype)
            parts = np.split(found[name], edges[:-1], axis=2)
            for part, own, picks in zip(parts, arrays, self.picks, strict=True):
                part[:] = np.concatenate(own)[picks]
        return found

    @property
    def averaged(self) -> dict[str, Array]:
        """Under the interim priors, which hardly differ from the population for this purpose."""
        found = [sample.results.averaged for sample in self.samples]
        return {name: np.concatenate([own[name] for own in found]) for name in found[0]}


class _Given(NamedTuple):
    """One cell, given each of the candidates."""

    size: int
    picks: Indices
    log_weight: Array


class Candidates:
    """Draws of population.stan, which the cells' own draws then correct."""

    def __init__(self, hierarchy: Hierarchy, draws: StanDraws, run: Run) -> None:
        self._hierarchy, self._draws, self._run = hierarchy, draws, run
        sampled = np.flatnonzero(~hierarchy.is_lone)
        self._population = Population.of(draws.variables, len(hierarchy.groups), sampled)
        self._among = Scatter(self._population.covariance)
        self._alone = Scatter(self._among.covariance + np.diag(hierarchy.of_mean.sd**2))
        self._given: dict[int, _Given] = {}

    def efficiency(self, cell: int, sample: CellSample) -> float:
        return _efficiency(self._resampled(cell, sample).picks, sample.size)

    def prediction(self, group: int, wider: float = 1.0) -> LogNormals:
        """Of a new cell in a group of several."""
        mean = self._population.log_mean[:, group]
        between = np.square(self._population.cell_sd).mean(axis=0)
        return LogNormals(mean.mean(axis=0), wider * np.sqrt(mean.var(axis=0) + between))

    def joined(self, samples: Sequence[CellSample]) -> Joint:
        for cell, sample in enumerate(samples):
            if cell not in self._given or self._given[cell].size != sample.size:
                self._given[cell] = self._resampled(cell, sample)
        given, run, scalars = list(self._given.values()), self._run, self._population.scalars
        scalars = (scalars - scalars.mean(axis=0)) / (scalars.std(axis=0) + 1e-300)
        leverage = [
            _explained(scalars, np.concatenate(sample.results.log_values)[own.picks])
            for sample, own in zip(samples, given, strict=True)
        ]
        log_weight = sum(own.log_weight for own in given) - _by_mixtures(self._draws.variables)
        kept = in_proportion(smoothed(log_weight).reshape(run.chains, -1), run.draws, run.rng(112))
        picks, stats = [own.picks[kept] for own in given], _stats_of(self._draws.stats, kept)
        return Joint(self._population.take(kept), stats, list(samples), picks, np.array(leverage))

    def _resampled(self, cell: int, sample: CellSample) -> _Given:
        """For a cell that is alone in its group, this also draws the group's mean."""
        hierarchy, rng, prior = self._hierarchy, self._run.rng(114, cell), sample.prior
        draws, group = np.concatenate(sample.results.log_values), hierarchy.cell_group[cell]
        mean = self._population.log_mean[:, group]
        if hierarchy.is_lone[group]:
            mean[:] = hierarchy.of_mean.centre
            picks, log_weight = resampled(draws, prior, mean, self._alone, rng)
            mean[:], of_prior = _lone_mean(hierarchy, draws[picks], self._among, rng)
            log_weight += of_prior
        else:
            picks, log_weight = resampled(draws, prior, mean, self._among, rng)
        return _Given(sample.size, picks.astype(np.int32), log_weight)


def _efficiency(picks: Indices, size: int) -> float:
    """From how often the same one of so many draws was picked."""
    repeats = np.square(np.bincount(picks.ravel())).sum() / picks.size - 1
    return float(1 / max(repeats * size / picks.size, 1))


def _by_mixtures(variables: Mapping[str, Array]) -> Array:
    """The log likelihood that Stan took for each draw."""
    each = np.concatenate(variables["log_likelihood"])
    if "solution" not in variables:
        return each[:, -1]
    chosen = np.concatenate(variables["solution"]).astype(int) - 1
    return np.take_along_axis(each, chosen, axis=1).sum(axis=1) + each[:, -1]


def _lone_mean(
    hierarchy: Hierarchy, log_values: Array, among: Scatter, rng: np.random.Generator
) -> tuple[Array, Array]:
    """A mean given its one cell, under a lognormal prior; and the log weight of its true prior."""
    centre, sd = hierarchy.of_mean
    covariance = np.linalg.inv(among.precision + np.diag(sd**-2))
    pull = among.precision @ log_values[..., None] + (centre / sd**2)[:, None]
    noise = np.linalg.cholesky(covariance) @ rng.standard_normal(pull.shape)
    mean = (covariance @ pull + noise)[..., 0]
    true = [
        prior.logpdf(np.exp(x)) + x for prior, x in zip(hierarchy.mean_priors, mean.T, strict=True)
    ]
    return mean, np.sum(true, axis=0) - hierarchy.of_mean.log_density(mean).sum(axis=1)


def _explained(standardised: Array, log_values: Array) -> Array:
    """R squared of each column on the values and their squares, less what chance gives."""
    away = log_values - log_values.mean(axis=0)
    features = np.c_[away, away**2 - away.var(axis=0)]
    products = features.T @ standardised
    slopes = np.linalg.lstsq(features.T @ features, products)[0]
    return ((slopes * products).sum(axis=0) - features.shape[1]) / len(features)


def _stats_of(stats: xr.Dataset, kept: Indices) -> xr.Dataset:
    """A transition that diverged is counted, whether or not its draw was kept."""
    columns = {name: (own.dims, own.to_numpy().ravel()[kept]) for name, own in stats.items()}
    diverging = stats["diverging"].to_numpy().reshape(*kept.shape, -1)
    attrs = {**stats.attrs, "e_bfmi": smallest_bfmi(stats)}
    attrs |= {"thin": diverging.shape[-1]} if diverging.shape[-1] > 1 else {}
    return xr.Dataset(columns | {"diverging": (("chain", "draw"), diverging.any(-1))}, attrs=attrs)
