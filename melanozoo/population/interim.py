"""The prior that each cell is sampled under: roughly what the other cells predict of it.

It is divided out again, so it may depend on the data, and only decides how many draws are wasted.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from melanozoo.engines import Density
from melanozoo.engines.posterior import nuts_with, scattered_inits
from melanozoo.model import Run, StanProblem
from melanozoo.population.hierarchy import Hierarchy, LogNormals
from melanozoo.stats.arrays import Array
from melanozoo.stats.modes import Laplace

SEARCH_DEPTH = 20.0
"""In log mass: a cell's mode that is so much lighter may still be the one that others choose."""

_PILOT_WARMUP, _PILOT_DRAWS, _DEPTH = 10, 50, 4
_MEAN_POINTS, _TINY = 100, 1e-300
_MOST_CELLS = 8  # a group's pilots count as no more, or their errors would add up
_SMOOTHING = 0.3  # of a pilot's sd
_WIDER_MEAN, WIDER_SD = 1.4, 1.15
_FURTHEST_SD = 2.5  # from the middle 80% of the cell's own pilot


class Pilot(NamedTuple):
    """Some rough draws from every mode of a cell, under `Hierarchy.of_any_cell`."""

    log_values: Array
    weight: Array


def pilot_draws(
    problem: StanProblem, density: Density, modes: Sequence[Laplace], name: str, run: Run
) -> Pilot:
    """Of the variable `name`, by a short chain in each mode. Like the search, it is embedded."""
    draws = []
    for index, mode in enumerate(modes):
        short = Run(run.reseeded(index).seed, 1, _PILOT_WARMUP, _PILOT_DRAWS)
        nuts = dataclasses.replace(nuts_with(problem, mode.covariance), max_depth=_DEPTH)
        inits = scattered_inits(problem, density, mode, short)
        draws.append(density.sample(short, inits, nuts).variables[name][0])
    return Pilot(np.vstack(draws), softmax([mode.log_mass for mode in modes]).repeat(_PILOT_DRAWS))


def interim_priors(hierarchy: Hierarchy, pilots: Sequence[Pilot]) -> tuple[list[LogNormals], Array]:
    """Each cell's, and a rough sd between cells."""
    found = [_of_one_value(hierarchy, pilots, value) for value in range(len(hierarchy.names))]
    centre, sd, between = (np.transpose(part) for part in zip(*found, strict=True))
    priors = [
        hierarchy.of_any_cell if hierarchy.is_lone[group] else LogNormals(*own)
        for group, *own in zip(hierarchy.cell_group, centre, sd, strict=True)
    ]
    return priors, between


def _of_one_value(
    hierarchy: Hierarchy, pilots: Sequence[Pilot], value: int
) -> tuple[Array, Array, float]:
    """By the hierarchy of this value alone, on a grid of (sd between cells, group's mean)."""
    group, sds = hierarchy.cell_group, hierarchy.likely_sds[:, value]
    of_mean, of_cell = (
        LogNormals(own.centre[value], own.sd[value])
        for own in (hierarchy.of_mean, hierarchy.of_any_cell)
    )
    draws = [(pilot.log_values[:, value], pilot.weight) for pilot in pilots]
    every = np.concatenate([x for x, _ in draws])
    reach = 3 * min(of_mean.sd, sds[-1] + every.std())
    means = np.union1d(
        np.linspace(every.min() - reach, every.max() + reach, _MEAN_POINTS),
        of_mean.centre + of_mean.sd * np.linspace(-3, 3, 13),
    )
    log_prior = of_mean.log_density(means) + np.log(np.gradient(means))

    # Where a pilot is nearly as wide as its prior, the gaps between its draws are all that it says.
    variance = np.array([np.cov(x, aweights=weight) for x, weight in draws])
    narrowed = (1 - variance / of_cell.sd**2).clip(0) ** 3
    power = (narrowed * np.minimum(1, _MOST_CELLS / np.bincount(group))[group])[:, None, None]
    of_cells = power * [np.log(_terms(*own, of_cell, sds, means).sum(-1) + _TINY) for own in draws]
    of_groups = log_prior + [of_cells[group == own].sum(axis=0) for own in range(group.max() + 1)]
    of_sds = np.logaddexp.reduce(of_groups, axis=-1, keepdims=True)
    of_sd = softmax(of_sds.sum(axis=0))

    by_others = of_groups[group] - of_cells
    of_means = (of_sd * softmax(by_others, axis=-1)).sum(axis=1)
    centre = of_means @ means
    doubt = (of_means * np.square(means - centre[:, None])).sum(axis=1)
    sd = np.sqrt(_WIDER_MEAN**2 * doubt + WIDER_SD**2 * of_sd[:, 0] @ sds**2)

    # It must also reach the cell's own draws, as the whole grid weighs them.
    grids = softmax(by_others + of_sds.sum(axis=0) - of_sds[group], axis=(1, 2))
    for cell, (x, weight) in enumerate(draws):
        weight = np.tensordot(grids[cell], _terms(x, weight, of_cell, sds, means)) + _TINY
        ends = np.quantile(x, [0.1, 0.9], weights=weight, method="inverted_cdf")
        sd[cell] = max(sd[cell], abs(np.clip(centre[cell], *ends) - centre[cell]) / _FURTHEST_SD)
    return centre, sd, of_sd[:, 0] @ sds


def _terms(x: Array, weight: Array, prior: LogNormals, sds: Array, means: Array) -> Array:
    """(sd, mean, draw): each draw's part in the cell's likelihood."""
    variance = (sds**2 + _SMOOTHING**2 * np.cov(x, aweights=weight, ddof=0))[:, None, None]
    density = np.exp(-0.5 * np.square(x - means[:, None]) / variance) / np.sqrt(variance)
    return density * softmax(np.log(weight) - prior.log_density(x))
