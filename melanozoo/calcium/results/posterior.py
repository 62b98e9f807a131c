"""From draws of renewal processes to the groups that a calcium fit holds."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from melanozoo.calcium.inference.stan_data import SPREADS, drawn_processes
from melanozoo.calcium.recording.experiment import Experiment
from melanozoo.calcium.recording.trains import Trains, time_bins
from melanozoo.calcium.renewal.likelihood import doubts, pointwise_log_likelihood, uniform_residuals
from melanozoo.calcium.renewal.process import (
    Curve,
    Renewal,
    Steps,
    midpoints,
    spike_rate,
)
from melanozoo.calcium.results.fitted import ExperimentMetadata, SpikeMetadata
from melanozoo.model import LogLikelihood, Posterior
from melanozoo.model.posterior import Data
from melanozoo.stats.arrays import Array, Indices

_FEWEST_REPLICATES = 100  # with fewer, no check could fail at the 1% level
_REPLICATED_SPIKES = 400_000
_TERMS_AT_ONCE = 100_000
_LIKE_NEIGHBOURS = 1.6
_STEPS = 200


@dataclass
class SpikePosterior(Posterior[Data]):
    """Of one or more series of trains, each with a process of its own in every draw."""

    sampled: Mapping[str, Array]
    stats: xr.Dataset
    most_replicates: ClassVar[int] = 200

    @abstractmethod
    def trains(self) -> tuple[Trains, Sequence[Trains]]:
        """All the trials in turn, and the same by series."""

    @abstractmethod
    def processes(self, series: int, draws: Indices) -> Sequence[Renewal]:
        """In those draws, counted chain after chain."""

    def arrays(self) -> dict[str, Array]:
        shares = {"missed_share", "false_share"}
        return {name: x[..., 0] if name in shares else x for name, x in self.sampled.items()}

    def sample_stats(self) -> xr.Dataset:
        return self.stats

    def observed(self) -> xr.Dataset:
        whole, _ = self.trains()
        limits = {
            name: row[0] if (row == row[0]).all() else ("recording", row)
            for name, row in zip(("start_s", "end_s"), whole.limits, strict=True)
            if np.isfinite(row).any()
        }
        times, trials = np.concatenate(whole.trials), _numbered(whole.trials)
        spikes = {"time_s": ("spike", times), "trial": ("spike", trials)}
        return xr.Dataset({**spikes, "n_trials": len(whole.trials), **limits})

    def log_likelihood(self) -> LogLikelihood:
        whole, _ = self.trains()
        # With imperfect detection, Stan has only the total.
        has_terms = "log_lik" in self.sampled and not whole.imperfect
        terms = self.sampled["log_lik"] if has_terms else self._pointwise_terms()
        terms = terms.astype(np.float32) if terms.size > 2_000_000 else terms
        firsts = {"interval": whole.run_length * np.arange(terms.shape[-1])}
        unit = "one interval" if whole.run_length == 1 else f"a run of {whole.run_length} intervals"
        # The thesis's terms do not integrate to 1, so they must not be compared with those that do.
        ends = " (with the thesis's end terms)" if whole.poisson_tails else ""
        return LogLikelihood("spikes", "interval", terms, f"{unit} between spikes{ends}", firsts)

    def _pointwise_terms(self) -> Array:
        """(chain, draw, run of stretches)"""
        (whole, series), count = self.trains(), self.run.chains * self.run.draws
        runs = np.arange(whole.bounds.shape[1]) // whole.run_length
        of_stretch = _numbered([each.trials for each in series])[whole.stretch_trials]
        terms = np.zeros((count, runs[-1] + 1))
        for number, trains in enumerate(series):
            own, firsts = np.unique(runs[of_stretch == number], return_index=True)
            at_once = 1 + _TERMS_AT_ONCE // trains.bounds.shape[1]
            for draws in np.split(np.arange(count), range(at_once, count, at_once)):
                each = pointwise_log_likelihood(trains, self.processes(number, draws))
                terms[np.ix_(draws, own)] += np.add.reduceat(each, firsts, axis=1)
        return terms.reshape(self.run.chains, self.run.draws, -1)

    @cached_property
    def _checked(self) -> list[tuple[Trains, Sequence[Renewal]]]:
        """Each series, with the draws that its replicates and residuals come from."""
        whole, series = self.trains()
        affordable = _REPLICATED_SPIKES // whole.bounds.shape[1]
        count = int(np.clip(affordable, _FEWEST_REPLICATES, self.most_replicates))
        draws = np.linspace(0, self.run.chains * self.run.draws - 1, count).astype(int)
        return [(trains, self.processes(number, draws)) for number, trains in enumerate(series)]

    def replicates(self) -> xr.Dataset:
        """Each draw's trains, padded with NaN (and trial -1) to one length."""
        rng, cells = self.run.rng(1), self._checked
        drawn = [
            [train for trains, own in cells for train in trains.replicate(rng, own[draw])]
            for draw in range(len(cells[0][1]))
        ]
        times = _padded([np.concatenate(each) for each in drawn], np.nan)
        trials = _padded([_numbered(each) for each in drawn], np.int32(-1))
        dims = ("chain", "draw", "replicated_spike")
        return xr.Dataset({"time_s": (dims, times[None]), "trial": (dims, trials[None])})

    def curve(self) -> dict[str, xr.Dataset]:
        (whole, _), cells = self.trains(), self._checked
        with np.errstate(all="ignore"):  # a draw from the prior can put an interval anywhere
            quantiles = np.hstack([uniform_residuals(*cell) for cell in cells])
            lengths = np.concatenate([_lengths(*cell) for cell in cells])
            found = [doubts(*cell) for cell in cells if whole.imperfect]
        rescaled = {
            "quantile": (("replicate", "interval"), quantiles),
            "length": ("interval", lengths),
            "trial": ("interval", whole.gap_trials),
        }
        groups = {"rescaled": xr.Dataset(rescaled)}
        if found:
            columns = {name: ("spike", np.hstack([d[name] for d in found])) for name in found[0]}
            groups["doubts"] = xr.Dataset(columns)
        return groups


@dataclass
class CellPosterior(SpikePosterior[Trains]):
    every_process: Sequence[Renewal]
    about: SpikeMetadata
    remarks: Sequence[str] = ()

    def trains(self) -> tuple[Trains, Sequence[Trains]]:
        return self.data, [self.data]

    def processes(self, series: int, draws: Indices) -> Sequence[Renewal]:
        return [self.every_process[draw] for draw in draws]

    def _by_draw(self, value: Callable[[Renewal], Any]) -> Array:
        values = np.array([value(process) for process in self.every_process])
        return values.reshape(self.run.chains, self.run.draws, *values.shape[1:])

    def coords(self) -> dict[str, Array]:
        return {"time": time_bins(self.data.window, self.data.spikes.size)[1]}

    def arrays(self) -> dict[str, Array]:
        times, quarters = self.coords()["time"], np.linspace(*self.data.window, 5)
        intensity = self._by_draw(lambda process: process.intensity.at(times))
        areas = self._by_draw(lambda process: process.intensity.integral(quarters))
        shape = self._by_draw(lambda process: process.shape)
        refractory = self._by_draw(lambda process: float(process.refractory))
        arrays = super().arrays() | {
            "intensity": intensity,
            "mean_intensity": areas[..., 4] / self.data.duration,
            "late_early_ratio": (areas[..., 4] - areas[..., 3]) / areas[..., 1],
            "isi_shape": shape,
            "isi_cv": self.data.family.cv(shape),
            "refractory_s": refractory,
        }
        if self.data.refractory != 0:
            arrays["mean_spike_rate"] = spike_rate(intensity, refractory[..., None]).mean(axis=-1)
        return arrays

    def notes(self) -> Sequence[str]:
        return [*self.data.notes, *self.remarks]

    def metadata(self) -> SpikeMetadata:
        return self.about


class StepPosterior(CellPosterior):
    def arrays(self) -> dict[str, Array]:
        bins, _ = time_bins(self.data.window, self.data.spikes.size)
        counts = self._by_draw(lambda process: process.intensity.heights.size - 1)
        changed = self._by_draw(lambda process: process.intensity.changes_in(bins))
        return super().arrays() | {"n_changes": counts, "change_probability": changed}

    def curve(self) -> dict[str, xr.Dataset]:
        """Each draw's steps, then NaN. The j-th step means different things in different draws."""
        steps = [process.intensity for process in self.every_process]
        rows = {"begin_s": [s.edges[:-1] for s in steps], "height": [s.heights for s in steps]}
        dims, shape = ("chain", "draw", "step"), (self.run.chains, self.run.draws, -1)
        columns = {name: (dims, _padded(own, np.nan).reshape(shape)) for name, own in rows.items()}
        return super().curve() | {"steps": xr.Dataset(columns)}


class ExperimentPosterior(SpikePosterior[Experiment]):
    most_replicates = _FEWEST_REPLICATES

    def trains(self) -> tuple[Trains, Sequence[Trains]]:
        return self.data.whole, self.data.trains

    def processes(self, series: int, draws: Indices) -> Sequence[Renewal]:
        trains = self.data.trains[series]
        edges = np.linspace(*trains.window, _STEPS + 1)
        values = self._about.intensity(self.draws, series, midpoints(edges), draws)
        curves = (Steps(edges, row) for row in values)
        return drawn_processes(trains, self.sampled, curves, draws, series)

    def coords(self) -> dict[str, Any]:
        return {
            "condition": list(self.data.conditions),
            "cell": self._about.cells,
            "degree": list(range(2, self.data.course.n_bends + 2)),
        }

    def arrays(self) -> dict[str, Array]:
        experiment, own, rng = self.data, self.sampled, self.run.rng(2)
        family, dead = experiment.whole.family, own["dead_s"][..., None]
        arrays = {name: value for name, value in super().arrays().items() if name not in SPREADS}
        for vector, sds in SPREADS.items():
            arrays |= {sd: own[vector][..., k] for k, sd in enumerate(sds) if sd in self.priors}
        responds = np.zeros(len(experiment.conditions), bool)
        responds[experiment.groups.query("against >= 0")["condition"]] = True

        def new_cell(population: str, *vectors: str) -> Array:
            """One cell of a new dish, under each condition."""
            values = own[population].copy()
            for vector in vectors:
                for name, applies in zip(SPREADS[vector], (np.ones(1), responds), strict=True):
                    if name in self.priors:
                        noise = rng.normal(size=(*dead.shape[:2], applies.size))
                        values *= np.exp(arrays[name][..., None] * applies * noise)
            return values

        first, last = experiment.course.mean_shapes(np.array([-0.5, 0.25]), np.array([-0.25, 0.5]))
        new_shape = new_cell("population_shape", "shape_sd", "dish_shape_sd")
        new_intensity = new_cell("population_intensity", "cell_sd", "dish_sd")
        arrays |= {
            "refractory_s": own["dead_s"],
            "cell_rate": spike_rate(own["cell_intensity"], dead),
            "cell_trend": own["cell_trend"][..., experiment.series["cell"].to_numpy()],
            "late_early_ratio": np.exp(0.75 * own["trend"] + own["bend"] @ (last - first)),
            "new_cell_rate": spike_rate(new_intensity, dead),
            "isi_shape": own["shape"],
            "isi_cv": family.cv(own["shape"]),
            "new_cell_shape": new_shape,
            "new_cell_cv": family.cv(new_shape),
        }
        absent = ["rate_ratio", "cv_ratio"] * (len(experiment.conditions) == 1)
        if not family.has_shape:
            absent += [name for name in arrays if "shape" in name or "cv" in name]
        return {name: value for name, value in arrays.items() if name not in absent}

    def notes(self) -> Sequence[str]:
        return self.data.notes

    def metadata(self) -> ExperimentMetadata:
        return self._about

    @cached_property
    def _about(self) -> ExperimentMetadata:
        experiment, series = self.data, self.data.series
        columns = {
            **series[["cell", "condition", "group", "baseline", "origin"]].to_dict("list"),
            "middle": experiment.cell_middles[series["cell"]],
            "from_s": experiment.windows[0],
            "to_s": experiment.windows[1],
            "spikes": [sum(map(len, each.trials)) for each in experiment.trains],
        }
        return ExperimentMetadata.for_trains(
            experiment.whole,
            cells=series["label"].tolist(),
            trial_series=experiment.trial_series.tolist(),
            series=columns,
            reference=experiment.conditions[experiment.reference],
            course=experiment.course,
        )


def _lengths(trains: Trains, processes: Sequence[Renewal]) -> Array:
    """Each interval in rescaled time, its refractory period included."""
    bounds = trains.bounds[:, trains.intervals]
    curves = [_without_pauses(each.intensity, trains) for each in processes[::5]]
    return np.median([np.diff(curve.integral(bounds), axis=0)[0] for curve in curves], axis=0)


def _without_pauses(curve: Curve, trains: Trains) -> Curve:
    """A step function less the steps that one missed or false spike could account for.

    Such a step holds a spike or two at most, and departs from neighbours that are alike.
    """
    if not isinstance(curve, Steps) or curve.heights.size < 3:
        return curve
    before, own, after = curve.heights[:-2], curve.heights[1:-1], curve.heights[2:]
    spikes = np.histogram(trains.spikes, curve.edges)[0][1:-1]
    stands_out = (own - before) * (own - after) > 0
    alike = np.abs(np.log(before / after)) < math.log(_LIKE_NEIGHBOURS)
    inner = np.where(stands_out & alike & (spikes <= 2 + (own > before)), (before + after) / 2, own)
    return Steps(curve.edges, np.r_[curve.heights[0], inner, curve.heights[-1]])


def _numbered(parts: Sequence[Sized]) -> Indices:
    """For each of their members, the number of its part."""
    return np.repeat(np.arange(len(parts)), [len(part) for part in parts])


def _padded(rows: Sequence[Array], blank: Any) -> Array:
    table = np.full((len(rows), max(1, *map(len, rows))), blank)
    for padded, row in zip(table, rows, strict=True):
        padded[: row.size] = row
    return table
