"""The second stage: what each cell says of its log values, as stan/population.stan takes it."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from melanozoo.engines import Density
from melanozoo.model import StanProblem
from melanozoo.population.hierarchy import Hierarchy, LogNormals
from melanozoo.stats.arrays import Array
from melanozoo.stats.mixtures import NormalMixture, fitted_mixture
from melanozoo.stats.modes import Laplace, distinct, is_new, optimise

# A component as wide as the interim prior would have its estimate infinitely far off.
_LEAST_GAINED, _FURTHEST_SD, _MOST_ADDED = 0.001, 10, 0.5
_SURE = 3  # standard errors


class Evidence(NamedTuple):
    """The likelihood is the sum over rows of weight * normal(estimate | log values, error)."""

    log_weight: Array
    estimate: Array
    error: Array
    place: Array
    """Where each component's draws lie."""

    def mean_under(self, prior: LogNormals) -> Array:
        spread, away = self.error + np.diag(prior.sd**2), self.estimate - prior.centre
        pull = np.linalg.solve(spread, away[..., None])[..., 0]
        miss = np.linalg.slogdet(spread)[1] + (away * pull).sum(axis=1)
        return prior.centre + prior.sd**2 * (softmax(self.log_weight - miss / 2) @ pull)


def evidence_of(draws: Array, prior: LogNormals, effective: float) -> Evidence:
    """From draws (draw, value) under that interim prior."""
    mixture = fitted_mixture((draws - prior.centre) / prior.sd, effective)
    # Chance narrowing would add up over the cells, and weights cannot widen a population again.
    return without_prior(mixture, prior, chance=_SURE * np.sqrt(2 / effective))


def without_prior(standardised: NormalMixture, prior: LogNormals, chance: float = 0) -> Evidence:
    """Along an axis, normal(m, s) over the standard normal is normal(m / (1 - s), s / (1 - s))."""
    variance, axes = np.linalg.eigh(standardised.covariance)
    centre = np.einsum("kj,kja->ka", standardised.centre, axes)
    least = np.clip(np.abs(centre) / _FURTHEST_SD, _LEAST_GAINED, _MOST_ADDED)
    variance = np.minimum(np.where(variance > 1 - min(chance, _MOST_ADDED), 1, variance), 1 - least)
    gained = 1 - variance
    log_weight = np.log(standardised.weight) + (centre**2 / gained - np.log(gained)).sum(axis=1) / 2
    axes = prior.sd[:, None] * axes
    return Evidence(
        log_weight,
        prior.centre + np.einsum("kja,ka->kj", axes, centre / gained),
        (axes * (variance / gained)[:, None]) @ axes.swapaxes(1, 2),
        prior.centre + prior.sd * standardised.centre,
    )


_MOST_STARTS, _MOST_SOLUTIONS = 12, 6
# Other solutions, and other modes of the whole, may hold at another sd between cells.
_SD_FACTORS = (0.7, 0.25, 2.5)
_LEAST_LEFT = 0.02
_APART = 3.5  # so that a solution has 0.2% of the place of its nearest neighbour
_MOST_DENSE = 150  # parameters


class _Group(NamedTuple):
    """Several cells, with a row for each solution of their mean: see `log_share` in Stan."""

    cells: Sequence[Evidence]
    centre: Array
    reach: Array
    left: Array
    metric: Array


def population_problem(
    hierarchy: Hierarchy, evidence: Sequence[Evidence], rough_sd: Array
) -> StanProblem:
    """The groups of one cell have no mean in it."""
    groups, lone, (centre, sd) = [], [], hierarchy.of_mean
    for group, is_lone in enumerate(hierarchy.is_lone):
        cells = list(itertools.compress(evidence, hierarchy.cell_group == group))
        if is_lone:
            (own,) = cells
            error = own.error + np.diag(sd**2)
            lone.append(own._replace(estimate=own.estimate - centre, error=error))
        else:
            groups.append(_with_solutions(hierarchy, cells, rough_sd))
    return _problem(hierarchy, groups, lone, rough_sd)


def prior_problem(hierarchy: Hierarchy) -> StanProblem:
    """With a mean for every group, and no evidence."""
    groups = [_in_one_place([], *hierarchy.of_mean)] * len(hierarchy.groups)
    return _problem(hierarchy, groups, [], np.median(hierarchy.likely_sds, axis=0))


def _in_one_place(cells: Sequence[Evidence], centre: Array, sd: Array) -> _Group:
    return _Group(cells, centre[None], 0 * sd[None], np.diag(sd**2)[None], np.diag(1 / sd))


def _with_solutions(hierarchy: Hierarchy, cells: Sequence[Evidence], cell_sd: Array) -> _Group:
    modes, sds = zip(*_modes_of_mean(hierarchy, cells, cell_sd)[:_MOST_SOLUTIONS], strict=True)
    centre = np.array([mode.centre for mode in modes])
    covariance = np.array([mode.covariance for mode in modes])
    # The mean follows the cells' scatter as far as the cells, and not its prior, decide it.
    by_prior = np.diagonal(covariance, axis1=1, axis2=2) / hierarchy.of_mean.sd**2
    reach = np.maximum(1 - by_prior, 0) / np.sqrt(len(cells))
    left = list(map(_less, modes, reach * sds))
    metric = np.linalg.inv(np.linalg.cholesky(covariance.mean(axis=0))).T
    if len(modes) > 1:
        apart = np.linalg.norm((centre[:, None] - centre) @ metric, axis=-1)
        metric *= _APART / apart[apart > 0].min()
    return _Group(cells, centre, reach, np.array(left), metric)


def _less(mode: Laplace, sd: Array) -> Array:
    """The mode's covariance less these variances, but still positive."""
    taken = np.linalg.solve(mode.spread, np.diag(sd))
    share, axes = np.linalg.eigh(taken @ taken.T)
    root = mode.spread @ axes * np.sqrt(np.maximum(1 - share, _LEAST_LEFT))
    return root @ root.T


def _modes_of_mean(
    hierarchy: Hierarchy, cells: Sequence[Evidence], rough_sd: Array
) -> list[tuple[Laplace, Array]]:
    """Each with the sds between cells at which it was found."""
    size, places = len(rough_sd), np.vstack([own.place for own in cells])
    starts = [places.mean(axis=0)]
    while len(starts) <= min(len(places), _MOST_STARTS):  # each the furthest from those before
        apart = np.linalg.norm((places[:, None] - starts) / rough_sd, axis=-1).min(axis=1)
        starts.append(places[apart.argmax()])
    plain = _problem(hierarchy, [_in_one_place(cells, np.zeros(size), np.ones(size))], [], rough_sd)
    density, found = Density(plain.program, plain.data), list[tuple[Laplace, Array]]()

    def of_mean(held: Array, mean: Array) -> tuple[float, Array]:
        height, gradient = density(np.append(mean, held))
        return height, gradient[:size]

    for start in plain.starts:
        given = functools.partial(of_mean, density.unconstrain(start)[size:])
        with np.errstate(all="ignore"):
            modes = distinct([mode for mean in starts if (mode := optimise(given, mean))])
        known = [mode for mode, _ in found]
        is_apart = [is_new(mode, known) and all(is_new(k, [mode]) for k in known) for mode in modes]
        found += [(mode, start["cell_sd"]) for mode in itertools.compress(modes, is_apart)]
    return found


def _problem(
    hierarchy: Hierarchy, groups: Sequence[_Group], lone: Sequence[Evidence], cell_sd: Array
) -> StanProblem:
    size = len(cell_sd)
    members = [group.cells for group in groups for _ in group.centre] + [lone]

    def stacked(name: str, *shape: int) -> Array:
        return np.reshape([row for group in groups for row in getattr(group, name)], (-1, *shape))

    data = {
        "J": size,
        "prior_mean": [prior.stan() for prior in hierarchy.mean_priors],
        "prior_cell_sd": [prior.stan() for prior in hierarchy.sd_priors],
        "G": len(groups),
        "S": len(members) - 1,
        "first_solution": np.cumsum([1, *(len(group.centre) for group in groups)]),
        "centre": stacked("centre", size),
        "reach": stacked("reach", size),
        "left": stacked("left", size, size),
        "metric": stacked("metric", size, size),
        **_rows(members, size),
    }
    start = {"raw_mean": np.zeros((len(groups), size)), "correlation_factor": np.eye(size)}
    starts = [start | {"cell_sd": factor * cell_sd} for factor in _SD_FACTORS]
    problem = StanProblem("population", data, starts)
    is_large = size * (len(groups) + (size + 1) / 2) > _MOST_DENSE
    return dataclasses.replace(problem, metric="diag_e") if is_large else problem


def _rows(members: Sequence[Sequence[Evidence]], size: int) -> dict[str, Any]:
    """From the cells of each solution, and last those that are alone in their groups."""
    cells = [cell for own in members for cell in own]
    solution = np.repeat(np.arange(len(members)), [len(own) for own in members])
    count = np.array([len(cell.log_weight) for cell in cells], int)
    component = np.arange(count.max(initial=1))[:, None]
    return {
        "C": len(cells),
        "R": count.sum(),
        "K": len(component),
        "member": np.eye(len(members))[:, solution],
        "cell_rows": 1
        + np.where(component < count, count.cumsum() - count + component, count.sum()),
        "row_solution": 1 + solution.repeat(count),
        "log_weight": [own for cell in cells for own in cell.log_weight],
        "estimate": np.reshape([own for cell in cells for own in cell.estimate], (-1, size)),
        "error": np.reshape([own for cell in cells for own in cell.error], (-1, size * size)),
    }
