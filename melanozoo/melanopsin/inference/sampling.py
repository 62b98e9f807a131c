"""From a problem to draws, or to an export: of a lone cell, or of a population."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from melanozoo.engines import sample_posterior
from melanozoo.melanopsin.inference.problem import KineticProblem
from melanozoo.melanopsin.inference.stan_data import Values, cell_problems, stan_data, start_at
from melanozoo.melanopsin.inference.surveyed_cell import SurveyedCell, survey
from melanozoo.melanopsin.kinetics.rates import SpectralScheme, locate
from melanozoo.model import Priors, Run, Stages, StanProblem
from melanozoo.population.cell import CellResults
from melanozoo.population.convergence import CellMixing
from melanozoo.population.hierarchy import Hierarchy
from melanozoo.population.joint import Population
from melanozoo.population.spreading import CellWorkers
from melanozoo.population.stages import both_stages, fit_population, sample_prior
from melanozoo.stats.arrays import Array

_SURVEY_SHARE = 0.15
_BINS_IN_UNIT, _UNITS_IN_ALL, _MOST_BINS_IN_UNIT = 2, 400, 8
_HIERARCHY_ACCEPT = 0.95  # a rate that the cells hardly inform forms a funnel with its sd


@dataclass(frozen=True)
class Sampled:
    cells: Sequence[SurveyedCell]
    stats: xr.Dataset
    reported: Mapping[str, Array]
    """This and the next two are those of `CellResults`, for all the cells."""
    carried: Mapping[str, Array] = field(default_factory=dict)
    averaged: Mapping[str, Array] = field(default_factory=dict)
    population: Population | None = None
    mixing: CellMixing | None = None


def sample(problem: KineticProblem, priors: Priors, run: Run) -> Sampled:
    with CellWorkers(problem.recording.cells, run) as workers:
        cells = surveyed_cells(problem, priors, workers, run.stage(0, _SURVEY_SHARE))
        rest = run.stage(_SURVEY_SHARE, 1 - _SURVEY_SHARE)
        if not problem.pooled:
            draws = sample_posterior(cells[0].problem(cells[0].cell.value_priors, run), rest)
            own = cells[0].results(draws.variables)
            return Sampled(cells, draws.stats, own.reported, own.carried, own.averaged)
        hierarchy = _hierarchy(problem, priors)
        if run.prior_only:
            return _from_the_prior(hierarchy, cells, workers, rest)
        pilots = [cell.survey.pilot for cell in cells if cell.survey.pilot]
        joint = fit_population(hierarchy, cells, pilots, workers, rest)
    reported, carried = joint.of_cells("reported"), joint.of_cells("carried")
    mixing = CellMixing.of(joint, hierarchy)
    return Sampled(cells, joint.stats, reported, carried, joint.averaged, joint.population, mixing)


def _hierarchy(problem: KineticProblem, priors: Priors) -> Hierarchy:
    names, recording = problem.scheme.names, problem.recording
    of_means, of_sds = zip(*((priors[n], priors[locate(n).spread]) for n in names), strict=True)
    return Hierarchy(names, recording.species, recording.cell_species, of_means, of_sds)


def surveyed_cells(
    problem: KineticProblem, priors: Priors, workers: CellWorkers, run: Run
) -> list[SurveyedCell]:
    scheme, value_priors = problem.scheme, [priors[name] for name in problem.scheme.names]
    if problem.pooled:
        value_priors = _hierarchy(problem, priors).of_any_cell.priors()
    cells = cell_problems(problem, priors, value_priors)
    tasks = {i: functools.partial(survey, cell, problem.pooled) for i, cell in enumerate(cells)}
    surveys, near_nm = list(workers.each(tasks, run, "searched").values()), 0.0
    if isinstance(scheme, SpectralScheme):
        peaks = [scheme.by_name(own.modes[0]["log_rate"])["peak_on_nm"] for own in surveys]
        near_nm = np.exp(np.median(peaks))
    pulse = problem.recording.stretches.standard_pulse(near_nm)
    bins = sum(len(cell.binned.bins.count) for cell in cells)
    in_unit = int(np.clip(round(bins / _UNITS_IN_ALL), _BINS_IN_UNIT, _MOST_BINS_IN_UNIT))
    return [
        SurveyedCell(cell, found, pulse, in_unit, run.prior_only)
        for cell, found in zip(cells, surveys, strict=True)
    ]


def _from_the_prior(
    hierarchy: Hierarchy, cells: Sequence[SurveyedCell], workers: CellWorkers, run: Run
) -> Sampled:
    """With no data, a cell's values come straight from the population, and its rig from Stan."""
    population, stats, logs = sample_prior(hierarchy, run.stage(0, 0.1))
    tasks = {i: functools.partial(_with_values, own, logs[:, :, i]) for i, own in enumerate(cells)}
    found = [own.reported for own in workers.each(tasks, run.stage(0.1, 0.9), "sampled").values()]
    reported = {name: np.concatenate([own[name] for own in found], axis=2) for name in found[0]}
    return Sampled(cells, stats, reported, population=population)


def _with_values(cell: SurveyedCell, logs: Array, run: Run) -> CellResults:
    draws = sample_posterior(cell.problem(cell.cell.value_priors, run), run)
    return cell.results(draws.variables | {"log_rate": logs})


def export_as_sampled(data: KineticProblem, priors: Priors, run: Run) -> StanProblem | Stages:
    """A lone cell's program, or both stages of a population."""
    with CellWorkers(data.recording.cells, run) as workers:
        cells = surveyed_cells(data, priors, workers, run)
        if not data.pooled:
            alone = cells[0].problem(cells[0].cell.value_priors, run)
            return dataclasses.replace(alone, export_data={"pointwise": 1})
        labelled = dict(zip(data.recording.cells, cells, strict=True))
        pilots = [cell.survey.pilot for cell in cells if cell.survey.pilot]
        return both_stages(_hierarchy(data, priors), labelled, pilots, workers, run)


def export_whole_hierarchy(data: KineticProblem, priors: Priors, run: Run) -> StanProblem:
    """For melanopsin_hier.stan, which starts with each cell at its largest mode."""
    with CellWorkers(data.recording.cells, run) as workers:
        cells = surveyed_cells(data, priors, workers, run)
    hierarchy = _hierarchy(data, priors)
    each = [stan_data(own.cell, own.survey.missed_sd, run.prior_only) for own in cells]
    given: Values = {name: _padded([own[name] for own in each]) for name in each[0]}
    given["spectrum"] = _padded(
        [own["spectrum"] for own in each], given["N"].max() + given["H"].max()
    )
    shared = ["J", "place", "prior_only", *(name for name in given if name.startswith("has_"))]
    given |= {name: each[0][name] for name in shared} | {
        "C": len(cells),
        "K": len(hierarchy.groups),
        "M": given["M"].max(),
        "species": hierarchy.cell_group + 1,
        "prior_rate": [prior.stan() for prior in hierarchy.mean_priors],
        "prior_cell_sd": [prior.stan() for prior in hierarchy.sd_priors],
    }
    starts = list(map(_start_in_hierarchy, cells, each))
    start = {name: np.array([own[name] for own in starts]) for name in starts[0]}
    start["initial"] = np.concatenate([own.survey.modes[0]["initial"] for own in cells])
    member = np.eye(given["K"])[:, hierarchy.cell_group]
    start["log_species_rate"] = member @ start["log_rate"] / member.sum(axis=1, keepdims=True)
    start["cell_sd"] = np.median(hierarchy.likely_sds, axis=0)
    start["correlation_factor"] = np.eye(given["J"])
    held, watched = ("cell_sd", "correlation_factor"), ("log_species_rate", "cell_sd")
    return StanProblem("melanopsin_hier", given, [start], held, _HIERARCHY_ACCEPT, watch=watched)


def _start_in_hierarchy(cell: SurveyedCell, data: Values) -> Values:
    mode = cell.survey.modes[0]
    replaced = ("initial", "raw_gain", "raw_baseline", "raw_log_rate", "leak", "light_shift_s")
    return {name: x for name, x in start_at(data, mode).items() if name not in replaced} | {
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
