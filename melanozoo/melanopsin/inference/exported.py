"""What `melanozoo export` writes: one cell, the whole hierarchy, or both of its stages."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from melanozoo.melanopsin.inference.problem import KineticProblem
from melanozoo.melanopsin.inference.sampling import hierarchy_of, pilots_of, surveyed_cells
from melanozoo.melanopsin.inference.stan_data import Values, stan_data, start_at
from melanozoo.melanopsin.inference.surveyed_cell import SurveyedCell
from melanozoo.model import Priors, Run, Stages, StanProblem
from melanozoo.population.spreading import CellWorkers
from melanozoo.population.stages import both_stages
from melanozoo.stats.arrays import Array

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
