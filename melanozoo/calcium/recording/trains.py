"""One cell's table to checked trains, cut into the stretches that the likelihood sums over."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.calcium.renewal.process import (
    FAMILIES,
    IntervalFamily,
    Renewal,
    as_listed,
    draw_train,
    midpoints,
)
from melanozoo.errors import InputError
from melanozoo.io import Column, Table
from melanozoo.options import Option, Options, choice, integer, non_negative, number
from melanozoo.phrases import counted
from melanozoo.stats.arrays import Array, Mask
from melanozoo.stats.gp_basis import Span

FEWEST_INTERVALS = 3
_MOST_TERMS = 1000
_WHERE_NOT_OFFERED = {"silent_trials": 0, "ends": "renewal", "detection": "perfect"}
"""What calcium-hier and calcium-pwc do in place of the options that they lack."""


def _refractory(value: Any) -> float | str:
    if str(value).strip().lower() in ("estimate", "estimated"):
        return "estimate"
    try:
        return non_negative(value)
    except ValueError:
        raise ValueError("a time in seconds, or the word estimate") from None


_OPTIONAL_TIME: dict[str, Any] = {"required": False, "unit": "s", "may_be_blank": True}
CELL_COLUMNS = (
    Column(
        "time_s",
        "The time of a spike; one row a spike. Blank for a trial with none.",
        unit="s",
        may_be_blank=True,
    ),
    Column("cell", "Cells are fitted one by one.", kind="label", required=False),
    Column("trial", "Repeats that share one intensity.", kind="label", required=False),
    Column("start_s", "When the trial's recording began.", **_OPTIONAL_TIME),
    Column("end_s", "When the trial's recording ended.", **_OPTIONAL_TIME),
)
ISI = Option("isi", "gamma", choice(*FAMILIES), f"The interval family: {', '.join(FAMILIES)}.")
CELL_OPTIONS = (
    ISI,
    Option("refractory", 0.0, _refractory, "The refractory period in seconds, or estimate."),
    Option("start", None, number, "When the recording began; else the first spike is given."),
    Option("end", None, number, "When the recording ended; else it stops at the last spike."),
    Option(
        "ends",
        "renewal",
        choice("renewal", "thesis"),
        "The silence before end: the family's own survival (renewal), or Poisson's (thesis).",
    ),
    Option("silent_trials", 0, integer(0, 100_000), "Trials with no spike, and so with no row."),
)
DETECTION = Option(
    "detection",
    "perfect",
    choice("perfect", "imperfect"),
    "With imperfect, some spikes may have been missed and some listed ones may be false.",
)


@dataclass(frozen=True)
class Trains:
    """Spike times by trial, with the choices that fix their likelihood.

    The stretches run: the waits from a trial's start (to its first spike, or through a silent
    trial), the intervals between spikes, and the tails from a last spike to its trial's end.
    """

    trials: tuple[Array, ...]
    family: IntervalFamily
    limits: Array
    """When each trial's recording started (row 0) and ended (row 1); NaN where not known."""
    refractory: float | None = 0.0
    """None where it is to be estimated."""
    poisson_tails: bool = False
    imperfect: bool = False
    """Whether spikes may have been missed, and listed ones may be false."""
    labels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @cached_property
    def spiking(self) -> list[Array]:
        return [trial for trial in self.trials if trial.size]

    @cached_property
    def _outer_spikes(self) -> Array:
        """Each trial's first and last. A silent trial's wait runs to its end."""
        pairs = zip(self.trials, self.limits[1], strict=True)
        return np.array([trial[[0, -1]] if trial.size else (end, np.nan) for trial, end in pairs]).T

    @cached_property
    def spans(self) -> Array:
        """`limits`, with a trial's first or last spike for one that is not known."""
        return np.where(np.isnan(self.limits), self._outer_spikes, self.limits)

    @cached_property
    def window(self) -> Span:
        return float(self.spans.min()), float(self.spans.max())

    @property
    def duration(self) -> float:
        return self.window[1] - self.window[0]

    @cached_property
    def bounds(self) -> Array:
        """When each stretch begins (row 0) and ends (row 1), refractory period included."""
        waits = self.limits[0], self._outer_spikes[0]
        tails = self._outer_spikes[1], self.limits[1]
        bounds = np.hstack([waits, *((t[:-1], t[1:]) for t in self.spiking), tails])
        return bounds[:, ~np.isnan(bounds).any(axis=0)].copy()

    @cached_property
    def waits(self) -> slice:
        return slice(0, int(np.isfinite(self.limits[0]).sum()))

    @cached_property
    def intervals(self) -> slice:
        return slice(self.waits.stop, self.waits.stop + sum(t.size - 1 for t in self.spiking))

    @property
    def tails(self) -> slice:
        return slice(self.intervals.stop, self.bounds.shape[1])

    @property
    def tail_family(self) -> IntervalFamily:
        return FAMILIES["poisson"] if self.poisson_tails else self.family

    @cached_property
    def ends_in_spike(self) -> Mask:
        mask = np.arange(self.bounds.shape[1]) < self.intervals.stop
        mask[self.waits] = np.isfinite(self._outer_spikes[1, np.isfinite(self.limits[0])])
        return mask

    @cached_property
    def spikes(self) -> Array:
        """The spikes that the likelihood explains: all but those that it is given."""
        return self.bounds[1, self.ends_in_spike]

    @cached_property
    def gaps(self) -> Array:
        """The intervals between spikes, in seconds."""
        return self.bounds[1, self.intervals] - self.bounds[0, self.intervals]

    @cached_property
    def gap_trials(self) -> Array:
        """The trial of each of those."""
        return np.repeat(np.arange(len(self.trials)), [max(t.size - 1, 0) for t in self.trials])

    @cached_property
    def stretch_trials(self) -> Array:
        started, ended = np.isfinite(self.limits)
        tailed = ended & np.isfinite(self._outer_spikes[1])
        return np.r_[np.flatnonzero(started), self.gap_trials, np.flatnonzero(tailed)]

    @property
    def longest_refractory(self) -> float:
        """The most that an estimated period can be, or else 0. False spikes cut gaps short."""
        if self.refractory is not None:
            return 0.0
        if self.imperfect:
            return float(min(np.quantile(self.gaps, 0.25), 0.95 * self.gaps.mean()))
        return float(self.gaps.min())

    @cached_property
    def rate(self) -> float:
        """Spikes per second outside a fixed refractory period."""
        begins, ends = self.live_bounds(self.refractory or 0.0)
        return max(self.spikes.size, 0.5) / float((ends - begins).sum())

    @property
    def run_length(self) -> int:
        """The stretches that make one term of the pointwise log likelihood."""
        return math.ceil(self.bounds.shape[1] / _MOST_TERMS)

    def live_bounds(self, refractory: float) -> Array:
        """`bounds`, less the refractory period that follows each spike."""
        return after_refractory(self.bounds, self.waits.stop, refractory)

    def replicate(self, rng: np.random.Generator, process: Renewal) -> list[Array]:
        """A new train for each trial, over its span and given the spike that the fit was given."""
        most, trains = 5 * max(trial.size for trial in self.trials) + 200, []
        for span, is_given in zip(self.spans.T, np.isnan(self.limits[0]), strict=True):
            spikes = draw_train(rng, process, self.family, span, most, is_given)
            trains.append(
                as_listed(rng, spikes, process, span, is_given) if self.imperfect else spikes
            )
        return trains


def after_refractory(bounds: Array, n_waits: int, refractory: float) -> Array:
    if refractory == 0:
        return bounds
    bounds = bounds.copy()
    bounds[0, n_waits:] = np.minimum(bounds[0, n_waits:] + refractory, bounds[1, n_waits:])
    return bounds


def time_bins(window: Span, spikes: int) -> tuple[Array, Array]:
    """The edges and centres of the bins at which the intensity is reported."""
    edges = np.linspace(*window, int(np.clip(spikes // 6, 100, 300)) + 1)
    return edges, midpoints(edges)


def prepare_trains(table: Table, options: Options) -> Trains:
    """One cell's table as Trains. Raises InputError where the model cannot take it."""
    frame, source = table.frame, table.source
    if "cell" in frame and len(frame):
        source = f"{source}, cell {frame['cell'].iloc[0]}"
    trains = gather_trains(frame, source, options)
    if trains.gaps.size < FEWEST_INTERVALS:
        raise InputError(
            f"{source}: the train is too short to fit. It has "
            f"{counted(frame['time_s'].count(), 'spike')} and "
            f"{counted(trains.gaps.size, 'interval')}, and needs at least {FEWEST_INTERVALS}.",
            "Record for longer, add trials, or leave this cell out.",
        )
    check_variation(trains, source)
    return trains


def gather_trains(frame: pd.DataFrame, source: str, options: Options) -> Trains:
    """However few their spikes. A trial with none is a row with no time."""
    options = {**_WHERE_NOT_OFFERED, **options}
    frame = frame.sort_values("time_s", kind="stable")
    trial_of = frame["trial"].to_numpy(str) if "trial" in frame else np.full(len(frame), "1")
    groups = dict(list(frame.groupby(trial_of)))
    labels = sorted(groups, key=lambda label: (len(label), label))
    blank = sum(rows["time_s"].isna().all() for rows in groups.values())
    unlisted = max(options["silent_trials"] - blank, 0)
    groups = {label: groups[label] for label in labels}
    groups |= {f"silent {i + 1}": frame[:0] for i in range(unlisted)}
    limits = np.reshape([_limits(rows, source, options) for rows in groups.values()], (-1, 2)).T
    trials = [rows["time_s"].dropna() for rows in groups.values()]
    if imperfect := options["detection"] == "imperfect":
        _check_errors_can_show(options)
    else:
        for times in trials:
            _check_gaps(times, source, options)
    return Trains(
        trials=tuple(times.to_numpy(float) for times in trials),
        family=FAMILIES[options["isi"]],
        limits=limits,
        refractory=None if options["refractory"] == "estimate" else options["refractory"],
        poisson_tails=options["ends"] == "thesis",
        imperfect=imperfect,
        labels=tuple(groups),
        notes=_notes(labels, unlisted, bool(np.isnan(limits).any())),
    )


def _limits(rows: pd.DataFrame, source: str, options: Options) -> tuple[float, float]:
    """When a trial started and ended, by the options and its own columns, whichever is less.

    An option that reached beyond a trial's own window would count unrecorded time as silence.
    """
    times, limits = rows["time_s"].dropna(), {}
    for name, inner in (("start", np.fmax), ("end", np.fmin)):
        own = rows.get(f"{name}_s", times[:0]).dropna().drop_duplicates()
        if options[name] is None and len(own) > 1:
            raise InputError(
                f"{source}, rows {own.index[0]} and {own.index[1]}: one train has two {name}s.",
                "Name the trial or cell column that tells the recordings apart.",
            )
        given = np.nan if options[name] is None else options[name]
        limits[name] = inner(own.min() if name == "start" else own.max(), given)
    start, end = limits.values()
    if start >= end:
        raise InputError(f"The window starts at {start:g} s and ends at {end:g} s.", "Mend either.")
    for name, limit, sign, side in (("start", start, -1, "before"), ("end", end, 1, "after")):
        if len(outside := times[sign * (times - limit) > 0]):
            raise InputError(
                f"{source}, row {outside.index[0]}: the train has "
                f"{counted(len(outside), 'spike')} outside the window; the one at "
                f"{outside.iloc[0]:.10g} s is {side} {name}={limit:.10g}.",
                f"Move {name}, or remove those rows.",
            )
    if times.empty and np.isnan(start + end):
        raise InputError(f"{source}: silent trials need a window.", "Set both start and end.")
    if options["ends"] == "thesis" and np.isnan(end):
        raise InputError("ends=thesis needs the end of the window.", "Set end.")
    return start, end


def _check_errors_can_show(options: Options) -> None:
    if options["isi"] == "poisson":
        raise InputError(
            "Missed and false spikes leave a Poisson train Poisson, so no fit can find them.",
            "Choose another isi, or leave detection out.",
        )
    if options["ends"] == "thesis":
        raise InputError("detection=imperfect has no ends=thesis.", "Leave either out.")


def _check_gaps(times: pd.Series, source: str, options: Options) -> None:
    refractory = options["refractory"]
    if len(times) < 2 or (options["isi"] == "poisson" and refractory == 0):
        return
    gaps = np.diff(times.to_numpy())
    shortest = int(gaps.argmin())
    where = f"{source}, rows {times.index[shortest]} and {times.index[shortest + 1]}"
    if gaps[shortest] == 0:
        forbids = "a refractory period" if refractory else f"isi={options['isi']}"
        raise InputError(
            f"{where}: two spikes are tied at {times.iloc[shortest]:.10g} s, "
            f"which {forbids} forbids.",
            "Remove the duplicate, name the trial or cell column that tells them apart, "
            "or set isi=poisson with no refractory period.",
        )
    if refractory != "estimate" and gaps[shortest] <= refractory * (1 + 1e-9):
        raise InputError(
            f"{where}: two spikes are {gaps[shortest]:.6g} s apart, within the refractory "
            f"period of {refractory:g} s.",
            "Shorten it, or set refractory=estimate.",
        )


def check_variation(trains: Trains, source: str) -> None:
    if not trains.gaps.any():
        raise InputError(f"{source}: all the spikes are tied.", "Check the time_s column.")
    needs_spread = trains.family.has_shape or trains.refractory is None
    if needs_spread and np.ptp(trains.gaps) < 1e-6 * trains.gaps.mean():
        raise InputError(
            f"{source}: every interval is {trains.gaps[0]:g} s, so there is no variation to fit.",
            "Check that time_s holds the spikes' times, and not those of samples or stimuli.",
        )


def _notes(labels: list[str], unlisted: int, open_ended: bool) -> tuple[str, ...]:
    notes = []
    if len(labels) > 1 and open_ended:
        notes.append(
            "Without both start and end, each trial counts only from its first spike or to its "
            "last, which overstates the rate of short trials. Set them if you know them."
        )
    numbers = [int(label) for label in labels if label.isdecimal()]
    skipped = max(numbers) - min(numbers) + 1 - len(numbers) if numbers else 0
    if skipped > unlisted:
        notes.append(
            f"The trials' numbers skip {skipped}. If those were recorded and had no spike, "
            "count them in silent_trials, or the rate will be too high."
        )
    return tuple(notes)
