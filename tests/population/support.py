"""A family whose cells have one value and a known likelihood, so that quadrature is exact."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.special import softmax

from melanozoo.engines import Density, find_modes
from melanozoo.model import Prior, StanProblem
from melanozoo.population.cell import CellResults
from melanozoo.population.hierarchy import Hierarchy
from melanozoo.population.interim import SEARCH_DEPTH, pilot_draws
from melanozoo.population.spreading import CellWorkers
from melanozoo.population.stages import fit_population

PROGRAM = Path(__file__).with_name("cell.stan")
MEAN_PRIOR, SD_PRIOR = Prior("lognormal", 0, 2), Prior("gamma", 4, 16)


@dataclasses.dataclass(frozen=True)
class Cell:
    """Its likelihood is a mixture of two normals of its log value, both of this width."""

    centres: tuple[float, float]
    width: float = 0.1
    share: float = 0.5
    is_nearly_normal = False

    def problem(self, priors, run):
        data = vars(self) | {"prior_value": [prior.stan() for prior in priors]}
        starts = [{"log_value": [x], "follower": x} for x in self.centres]
        return StanProblem(PROGRAM, data, starts, target_accept=0.9)

    def results(self, variables):
        logs, follower = variables["log_value"], variables["follower"][..., None]
        return CellResults(logs, {"log_value": logs}, {"follower": follower})


def hierarchy_of(groups, mean_prior=MEAN_PRIOR):
    cell_group = np.repeat(np.arange(len(groups)), [len(cells) for cells in groups])
    return Hierarchy(
        ["value"], list("abcdefg"[: len(groups)]), cell_group, [mean_prior], [SD_PRIOR]
    )


def pilot(cell, prior, run):
    problem = cell.problem(prior.priors(), run)
    density = Density(problem.program, problem.data)
    return pilot_draws(
        problem, density, find_modes(problem, density, SEARCH_DEPTH), "log_value", run
    )


def fitted(groups, run, mean_prior=MEAN_PRIOR):
    hierarchy, cells = hierarchy_of(groups, mean_prior), [cell for own in groups for cell in own]
    with CellWorkers([f"c{index}" for index in range(len(cells))], run) as workers:
        tasks = {i: functools.partial(pilot, c, hierarchy.of_any_cell) for i, c in enumerate(cells)}
        pilots = list(workers.each(tasks, run, "searched").values())
        return fit_population(hierarchy, cells, pilots, workers, run)


class Exact:
    """The posterior on a grid of (sd between cells, a group's mean)."""

    sds, means = np.linspace(0.004, 1.4, 240)[:, None], np.linspace(-9, 9, 2400)

    def __init__(self, groups, mean_prior=MEAN_PRIOR):
        prior = np.exp(mean_prior.logpdf(np.exp(self.means)) + self.means)
        each = [prior * np.prod([sum(self.terms(c)) for c in cells], axis=0) for cells in groups]
        totals = [own.sum(axis=1, keepdims=True) + 1e-300 for own in each]
        self.of_sd = softmax(SD_PRIOR.logpdf(self.sds) + np.log(totals).sum(axis=0))
        self.of_groups = [self.of_sd * own / total for own, total in zip(each, totals, strict=True)]

    def terms(self, cell):
        spread = np.hypot(self.sds, cell.width)
        return [
            share * stats.norm.pdf(centre, self.means, spread) + 1e-40
            for share, centre in zip((cell.share, 1 - cell.share), cell.centres, strict=True)
        ]

    def mean_of_cell(self, group, cell):
        kept, terms = self.sds**2 / (self.sds**2 + cell.width**2), self.terms(cell)
        shrunk = [self.means + kept * (centre - self.means) for centre in cell.centres]
        return (self.of_groups[group] * np.multiply(terms, shrunk).sum(0) / sum(terms)).sum()
