"""From a problem to draws: of a lone cell, or of a population in two stages."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from melanozoo.engines import sample_posterior
from melanozoo.melanopsin.inference.problem import KineticProblem, spread_slot
from melanozoo.melanopsin.inference.stan_data import Values, cell_problems, stan_data, start_at
from melanozoo.melanopsin.inference.surveyed_cell import SurveyedCell, bins_in_unit, survey
from melanozoo.melanopsin.kinetics.derived import standard_pulse
from melanozoo.model import Priors, Run, Stages, StanProblem
from melanozoo.population.cell import CellResults
from melanozoo.population.convergence import CellMixing
from melanozoo.population.hierarchy import Hierarchy
from melanozoo.population.interim import Pilot
from melanozoo.population.joint import Population
from melanozoo.population.spreading import CellWorkers
from melanozoo.population.stages import both_stages, fit_population, sample_prior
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


_SHARED = ("J", "place", "prior_only")
_OF_ONE_CELL = {"initial", "raw_gain", "raw_baseline", "raw_log_rate", "leak", "light_shift_s"}
_ACCEPT = 0.95  # a rate that the cells hardly inform forms a funnel with its sd


def in_stages(problem: KineticProblem, priors: Priors, run: Run) -> StanProblem | Stages:
    with CellWorkers(problem.recording.cells, run) as workers:
        cells = surveyed_cells(problem, priors, workers, run)
        if not problem.pooled:
            return _with_pointwise(cells[0].problem(cells[0].cell.value_priors, run))
        labelled = dict(zip(problem.recording.cells, cells, strict=True))
        return both_stages(hierarchy_of(problem, priors), labelled, pilots_of(cells), workers, run)


def _with_pointwise(problem: StanProblem) -> StanProblem:
    return dataclasses.replace(problem, data={**problem.data, "pointwise": 1})


def whole_hierarchy(problem: KineticProblem, priors: Priors, run: Run) -> StanProblem:
    """For melanopsin_hier.stan, which starts with each cell at its largest mode."""
    with CellWorkers(problem.recording.cells, run) as workers:
        cells = surveyed_cells(problem, priors, workers, run)
    hierarchy = hierarchy_of(problem, priors)
    each = [stan_data(own.cell, own.survey.missed_sd, run.prior_only) for own in cells]
    data: Values = {name: _padded([own[name] for own in each]) for name in each[0]}
    data["spectrum"] = _padded([own["spectrum"] for own in each], data["N"].max() + data["H"].max())
    data |= {
        name: each[0][name] for name in each[0] if name in _SHARED or name.startswith("has_")
    } | {
        "C": len(cells),
        "K": len(hierarchy.groups),
        "M": data["M"].max(),
        "species": hierarchy.cell_group + 1,
        "prior_rate": [prior.stan() for prior in hierarchy.mean_priors],
        "prior_cell_sd": [prior.stan() for prior in hierarchy.sd_priors],
    }
    start = _start(cells, each)
    member = np.eye(data["K"])[:, hierarchy.cell_group]
    start["log_species_rate"] = member @ start["log_rate"] / member.sum(axis=1, keepdims=True)
    start["cell_sd"] = np.median(hierarchy.likely_sds, axis=0)
    start["correlation_factor"] = np.eye(data["J"])
    held, watched = ("cell_sd", "correlation_factor"), ("log_species_rate", "cell_sd")
    return StanProblem("melanopsin_hier", data, [start], held, _ACCEPT, watch=watched)


def _start(cells: Sequence[SurveyedCell], each: Sequence[Values]) -> dict[str, Array]:
    starts = [_in_whole(own.survey.modes[0], data) for own, data in zip(cells, each, strict=True)]
    names = {*starts[0]} - _OF_ONE_CELL
    start = {name: np.array([own[name] for own in starts]) for name in names}
    return start | {"initial": np.concatenate([own["initial"] for own in starts])}


def _in_whole(mode: Values, data: Values) -> Values:
    return start_at(data, mode) | {
        "gain": mode["gain"],
        "baseline_in_spans": mode["baseline"] / data["span"],
        "leak_in_spans": mode["leak"] / data["span"],
        "shift_in_reaches": mode["light_shift_s"] / data["reach"],
    }


def _padded(values: Sequence[object], rows: int = 0) -> Array:
    """Stacked, each filled with zeros to the largest's shape, and to at least so many rows."""
    arrays = [np.asarray(own) for own in values]
    shape = np.max([own.shape for own in arrays], axis=0).astype(int)
    shape[:1] = np.maximum(shape[:1], rows)
    stacked = np.zeros((len(arrays), *shape), np.result_type(*{own.dtype for own in arrays}))
    for index, own in enumerate(arrays):
        filled: tuple[int | slice, ...] = (index, *(slice(size) for size in own.shape))
        stacked[filled] = own
    return stacked
