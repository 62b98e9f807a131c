"""From a problem to draws: of a lone cell, or of a population in two stages."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from melanozoo.engines import sample_posterior
from melanozoo.melanopsin.inference.cell import cell_problems
from melanozoo.melanopsin.inference.modes import survey
from melanozoo.melanopsin.inference.pointwise import bins_in_unit
from melanozoo.melanopsin.inference.priors import spread_slot
from melanozoo.melanopsin.inference.problem import KineticProblem
from melanozoo.melanopsin.inference.surveyed_cell import SurveyedCell
from melanozoo.melanopsin.kinetics.pulse_response import standard_pulse
from melanozoo.model import Priors, Run
from melanozoo.population.cell import CellResults
from melanozoo.population.convergence import CellMixing
from melanozoo.population.hierarchy import Hierarchy
from melanozoo.population.interim import Pilot
from melanozoo.population.joint import Population
from melanozoo.population.spreading import CellWorkers
from melanozoo.population.stages import fit_population, sample_prior
from melanozoo.stats.arrays import Array

_SURVEY_SHARE = 0.15


@dataclass(frozen=True)
class Draws:
    cells: Sequence[SurveyedCell]
    stats: xr.Dataset
    reported: Mapping[str, Array]
    """This and the next two are those of `CellResults`, for all the cells."""
    carried: Mapping[str, Array] = field(default_factory=dict)
    averaged: Mapping[str, Array] = field(default_factory=dict)
    population: Population | None = None
    mixing: CellMixing | None = None


def sample(problem: KineticProblem, priors: Priors, run: Run) -> Draws:
    with CellWorkers(problem.recording.cells, run) as workers:
        cells = surveyed_cells(problem, priors, workers, run.stage(0, _SURVEY_SHARE))
        rest = run.stage(_SURVEY_SHARE, 1 - _SURVEY_SHARE)
        if not problem.pooled:
            draws = sample_posterior(cells[0].problem(cells[0].cell.value_priors, run), rest)
            own = cells[0].results(draws.variables)
            return Draws(cells, draws.stats, own.reported, own.carried, own.averaged)
        hierarchy = hierarchy_of(problem, priors)
        if run.prior_only:
            return _from_the_prior(hierarchy, cells, workers, rest)
        joint = fit_population(hierarchy, cells, pilots_of(cells), workers, rest)
    reported, carried = joint.of_cells("reported"), joint.of_cells("carried")
    mixing = CellMixing.of(joint, hierarchy)
    return Draws(cells, joint.stats, reported, carried, joint.averaged, joint.population, mixing)


def hierarchy_of(problem: KineticProblem, priors: Priors) -> Hierarchy:
    names, recording = problem.scheme.names, problem.recording
    of_means, of_sds = zip(*((priors[n], priors[spread_slot(n)]) for n in names), strict=True)
    return Hierarchy(names, recording.species, recording.cell_species, of_means, of_sds)


def surveyed_cells(
    problem: KineticProblem, priors: Priors, workers: CellWorkers, run: Run
) -> list[SurveyedCell]:
    names, value_priors = problem.scheme.names, [priors[name] for name in problem.scheme.names]
    if problem.pooled:
        value_priors = hierarchy_of(problem, priors).of_any_cell.priors()
    cells = cell_problems(problem, priors, value_priors)
    tasks = {i: functools.partial(survey, cell, problem.pooled) for i, cell in enumerate(cells)}
    surveys, near_nm = list(workers.each(tasks, run, "searched").values()), 0.0
    if "peak_on_nm" in names:
        peaks = [own.modes[0]["log_rate"][names.index("peak_on_nm")] for own in surveys]
        near_nm = np.exp(np.median(peaks))
    pulse = standard_pulse(problem.recording.stretches, near_nm)
    in_unit = bins_in_unit(problem.recording.binned)
    return [
        SurveyedCell(cell, found, pulse, in_unit, run.prior_only)
        for cell, found in zip(cells, surveys, strict=True)
    ]


def pilots_of(cells: Sequence[SurveyedCell]) -> list[Pilot]:
    return [cell.survey.pilot for cell in cells if cell.survey.pilot]


def _from_the_prior(
    hierarchy: Hierarchy, cells: Sequence[SurveyedCell], workers: CellWorkers, run: Run
) -> Draws:
    """With no data, a cell's values come straight from the population, and its rig from Stan."""
    population, stats, logs = sample_prior(hierarchy, run.stage(0, 0.1))
    tasks = {
        i: functools.partial(_with_values, cell, logs[:, :, i]) for i, cell in enumerate(cells)
    }
    found = [own.reported for own in workers.each(tasks, run.stage(0.1, 0.9), "sampled").values()]
    reported = {name: np.concatenate([own[name] for own in found], axis=2) for name in found[0]}
    return Draws(cells, stats, reported, population=population)


def _with_values(cell: SurveyedCell, logs: Array, run: Run) -> CellResults:
    draws = sample_posterior(cell.problem(cell.cell.value_priors, run), run)
    return cell.results(draws.variables | {"log_rate": logs})
