"""From draws of a renewal process to the groups that every calcium fit holds."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from melanozoo.calcium.recording.trains import Trains, time_bins
from melanozoo.calcium.renewal import likelihood as imperfect
from melanozoo.calcium.renewal.process import (
    Renewal,
    pointwise_log_likelihood,
    replicate_trains,
    uniform_residuals,
)
from melanozoo.calcium.results.doubts import without_pauses
from melanozoo.model import Run, Variable, build_tree, label_draws
from melanozoo.stats.arrays import Array

FEWEST_REPLICATES = 100  # with fewer, no check could fail at the 1% level
_REPLICATED_SPIKES = 400_000
_TERMS_AT_ONCE = 100_000

ProcessAt = Callable[[int, int], Renewal]
"""The process of a chain and a draw."""
CellDraws = tuple[Trains, Sequence[Renewal]]


def renewal_tree(
    trains: Trains,
    run: Run,
    process_at: ProcessAt,
    variables: Sequence[Variable],
    own: Mapping[str, Array],
    sample_stats: xr.Dataset,
    notes: Sequence[str] = (),
    metadata: Mapping[str, Any] | None = None,
) -> xr.DataTree:
    """A whole fit. The sampler's `own` draws fill the variables that the processes do not imply."""
    _, times = time_bins(trains.window, trains.spikes.size)
    quarters = np.linspace(*trains.window, 5)

    size = (run.chains, run.draws)
    intensity, areas = np.empty((*size, times.size)), np.empty((*size, 5))
    shape, refractory = np.empty(size), np.empty(size)
    processes = [process_at(*index) for index in np.ndindex(size)]
    for index, process in zip(np.ndindex(size), processes, strict=True):
        intensity[index] = process.intensity.at(times)
        areas[index] = process.intensity.integral(quarters)
        shape[index], refractory[index] = process.shape, process.refractory

    arrays = {
        **own,
        **error_shares(own),
        "intensity": intensity,
        "mean_intensity": areas[..., 4] / trains.duration,
        "late_early_ratio": (areas[..., 4] - areas[..., 3]) / areas[..., 1],
        "isi_shape": shape,
        "isi_cv": trains.family.cv(shape),
        "refractory_s": refractory,
    }
    if trains.refractory != 0:
        arrays["mean_spike_rate"] = spike_rate(intensity, refractory[..., None]).mean(axis=-1)

    terms = None if trains.imperfect else own.get("log_lik")
    if terms is None and not run.prior_only:
        terms = pointwise_terms(trains, processes, trains.run_length).reshape(*size, -1)
    picked = [processes[pick] for pick in replicated_draws(trains, run)]
    return build_tree(
        posterior=label_draws(variables, arrays, {"time": times}),
        sample_stats=sample_stats,
        notes=[*trains.notes, *notes],
        metadata={"window": trains.window, "trials": trains.labels, **(metadata or {})},
        **pointwise_groups(trains, terms),
        **checking_groups(trains, [(trains, picked)], run),
    )


def error_shares(variables: Mapping[str, Array]) -> dict[str, Array]:
    return {n: variables[n][..., 0] for n in ("missed_share", "false_share") if n in variables}


def replicated_draws(trains: Trains, run: Run, most: int = 200) -> list[int]:
    count = int(np.clip(_REPLICATED_SPIKES // trains.bounds.shape[1], FEWEST_REPLICATES, most))
    return np.linspace(0, run.chains * run.draws - 1, count).astype(int).tolist()


def pointwise_terms(trains: Trains, processes: Sequence[Renewal], run_length: int) -> Array:
    """(process, run of stretches): the log likelihood."""
    runs, parts = np.arange(0, trains.bounds.shape[1], run_length), []
    at_once = 1 + _TERMS_AT_ONCE // trains.bounds.shape[1]
    for first in range(0, len(processes), at_once):
        some = processes[first : first + at_once]
        if trains.imperfect:
            terms = imperfect.pointwise_log_likelihood(trains, some)
        else:
            terms = np.array([pointwise_log_likelihood(trains, process) for process in some])
        parts.append(np.add.reduceat(terms, runs, axis=1))
    return np.concatenate(parts)


def pointwise_groups(trains: Trains, terms: Array | None) -> dict[str, Any]:
    if terms is None:
        return {}
    terms = terms.astype(np.float32) if terms.size > 2_000_000 else terms
    firsts = {"interval": trains.run_length * np.arange(terms.shape[-1])}
    unit = "one interval" if trains.run_length == 1 else f"a run of {trains.run_length} intervals"
    # The thesis's terms do not integrate to 1, so they must not be compared with those that do.
    ends = " (with the thesis's end terms)" if trains.poisson_tails else ""
    return {
        "log_likelihood": xr.Dataset({"spikes": (("chain", "draw", "interval"), terms)}, firsts),
        "left_out_unit": f"{unit} between spikes{ends}",
    }


def checking_groups(whole: Trains, cells: Sequence[CellDraws], run: Run) -> dict[str, Any]:
    """The data, replicates and residuals of `whole`, whose trials are those of `cells` in turn."""
    rng = run.rng(1)
    replicates = [
        [train for trains, draws in cells for train in replicate_trains(rng, trains, draws[draw])]
        for draw in range(len(cells[0][1]))
    ]
    with np.errstate(all="ignore"):  # a draw from the prior can put an interval anywhere
        rescaled = {
            "quantile": (("replicate", "interval"), np.hstack([_quantiles(*c) for c in cells])),
            "length": ("interval", np.concatenate([_lengths(*cell) for cell in cells])),
            "trial": ("interval", whole.gap_trials),
        }
        doubts = [imperfect.doubts(*cell) for cell in cells if whole.imperfect]
    groups = {
        "observed_data": _observed(whole),
        "posterior_predictive": _padded(replicates),
        "rescaled": xr.Dataset(rescaled),
    }
    if doubts:
        columns = {name: ("spike", np.hstack([d[name] for d in doubts])) for name in doubts[0]}
        groups["doubts"] = xr.Dataset(columns)
    return groups


def spike_rate(intensity: Array, refractory: Array | float) -> Array:
    """Spikes per second, where the intensity changes little within one interval."""
    return intensity / (1 + refractory * intensity)


def _observed(trains: Trains) -> xr.Dataset:
    numbers = np.repeat(np.arange(len(trains.trials)), [trial.size for trial in trains.trials])
    limits = {
        name: row[0] if (row == row[0]).all() else ("recording", row)
        for name, row in zip(("start_s", "end_s"), trains.limits, strict=True)
        if np.isfinite(row).any()
    }
    return xr.Dataset(
        {
            "time_s": ("spike", np.concatenate(trains.trials)),
            "trial": ("spike", numbers),
            "n_trials": len(trains.trials),
            **limits,
        }
    )


def _quantiles(trains: Trains, processes: Sequence[Renewal]) -> Array:
    if trains.imperfect:
        return imperfect.uniform_residuals(trains, processes)
    return np.array([uniform_residuals(trains, process) for process in processes])


def _lengths(trains: Trains, processes: Sequence[Renewal]) -> Array:
    """Each interval in rescaled time, its refractory period included."""
    bounds = trains.bounds[:, trains.intervals]
    curves = [without_pauses(each.intensity, trains) for each in processes[::5]]
    return np.median([np.diff(curve.integral(bounds), axis=0)[0] for curve in curves], axis=0)


def _padded(replicates: Sequence[Sequence[Array]]) -> xr.Dataset:
    """Each draw's trains, padded with NaN (and trial -1) to one length."""
    longest = max(1, *(sum(map(len, replicate)) for replicate in replicates))
    times = np.full((1, len(replicates), longest), np.nan)
    numbers = np.full(times.shape, -1, np.int32)
    for draw, replicate in enumerate(replicates):
        counts = [train.size for train in replicate]
        times[0, draw, : sum(counts)] = np.concatenate(replicate)
        numbers[0, draw, : sum(counts)] = np.repeat(np.arange(len(counts)), counts)
    dims = ("chain", "draw", "replicated_spike")
    return xr.Dataset({"time_s": (dims, times), "trial": (dims, numbers)})
