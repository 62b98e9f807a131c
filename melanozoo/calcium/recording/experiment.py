"""A table of many cells to an experiment: which series belong to which cell, dish and condition."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import legendre

from melanozoo.calcium.recording.trains import (
    CELL_COLUMNS,
    CELL_OPTIONS,
    DETECTION,
    FEWEST_INTERVALS,
    Trains,
    check_variation,
    gather_trains,
)
from melanozoo.errors import InputError, unknown_name
from melanozoo.io import Column, Table
from melanozoo.options import NUMBER_PATTERN, Option, Options, flag, list_of, number, text
from melanozoo.phrases import counted, listed
from melanozoo.stats.arrays import Array, Indices

BEFORE, AFTER, ALL = "before", "after", "all"
_BENDS = 7
_FEW_SPIKES = 3
_NODES, _WEIGHTS = legendre.leggauss(5)
_CONTROL = re.compile(r"control|ctrl?|ctl|vehicle|veh|dmso|untreated|baseline|before|pre|wt", re.I)
_DOSE = re.compile(rf"([^\d.]*?[ _:]|){NUMBER_PATTERN}([^\d]*)")
_MOLAR = {"pM": 1e-12, "nM": 1e-9, "uM": 1e-6, "µM": 1e-6, "μM": 1e-6, "mM": 1e-3, "M": 1.0}
_FEWEST_DOSES = 3


def _switch(value: Any) -> list[float]:
    if len(times := list_of(number)(value)) not in (1, 2) or times[-1] < times[0]:
        raise ValueError("a time in seconds, or two in order, such as 300,360")
    return [times[0], times[-1]]


COLUMNS = (
    replace(CELL_COLUMNS[0], description="The time of a spike. Blank for a cell with none."),
    Column("cell", "The cell.", kind="label", required=False),
    Column("condition", "Its treatment, genotype or dose.", "label", False, aliases=("treatment",)),
    Column(
        "dish", "Cells that are more alike than others.", "label", False, aliases=("coverslip",)
    ),
    *CELL_COLUMNS[2:],
)
OPTIONS = (
    *(option for option in CELL_OPTIONS if option.name not in ("ends", "silent_trials")),
    DETECTION,
    Option("reference", None, text, "The condition to compare with; a control, or else the first."),
    Option(
        "paired", False, flag, "A cell's name under two conditions means one and the same cell."
    ),
    Option(
        "switch",
        None,
        _switch,
        "When every cell's condition began. With two times, the spikes between are left out.",
    ),
)


@dataclass(frozen=True)
class Course:
    """The slow time course that all cells share: a trend, bent by Legendre polynomials from the
    second on. It stands still outside."""

    start: float
    end: float
    n_bends: int

    def position(self, times: Array) -> Array:
        return np.clip((times - self.start) / (self.end - self.start), 0, 1) - 0.5

    def shapes(self, positions: Array) -> Array:
        """(..., bend). Each has a mean of 0, and an rms of 1 over its degree."""
        degrees = np.arange(2, self.n_bends + 2)
        polynomials = legendre.legvander(2 * positions, self.n_bends + 1)[..., 2:]
        return polynomials * np.sqrt(2 * degrees + 1) / degrees

    def mean_shapes(self, begins: Array, ends: Array) -> Array:
        inside = begins + (ends - begins) * (_NODES[:, None] + 1) / 2
        return np.tensordot(_WEIGHTS / 2, self.shapes(inside), 1)


@dataclass(frozen=True)
class Experiment:
    """A series is one cell under one condition."""

    trains: tuple[Trains, ...]
    series: pd.DataFrame
    """Its `label`; the numbers of its `cell`, `condition`, `group` and `baseline` series (or -1);
    the condition that it is `against`, its baseline's (or -1); and the `origin` of its cell's time.
    """
    conditions: tuple[str, ...]
    reference: int
    has_dishes: bool
    notes: tuple[str, ...] = ()

    @cached_property
    def whole(self) -> Trains:
        """All the series' trials, in turn."""
        return replace(
            self.trains[0],
            trials=tuple(trial for each in self.trains for trial in each.trials),
            limits=np.hstack([each.limits for each in self.trains]),
            labels=tuple(label for each in self.trains for label in each.labels),
        )

    @cached_property
    def trial_series(self) -> Indices:
        return np.repeat(np.arange(len(self.trains)), [len(each.trials) for each in self.trains])

    @property
    def is_paired(self) -> bool:
        return bool((self.series["baseline"] >= 0).any())

    @cached_property
    def windows(self) -> Array:
        """(2, series), from each one's origin."""
        return np.array([each.window for each in self.trains]).T - self.series["origin"].to_numpy()

    @cached_property
    def course(self) -> Course:
        # Where conditions follow one another, a course with more bends could pass for their effect.
        bends = 1 if self.is_paired else _BENDS
        return Course(float(self.windows.min()), float(self.windows.max()), bends)

    @property
    def positions(self) -> pd.DataFrame:
        """Each series' `first` and `last`, along the course."""
        return pd.DataFrame(self.course.position(self.windows.T), columns=["first", "last"])

    @cached_property
    def cell_middles(self) -> Array:
        spans = self.positions.groupby(self.series["cell"])
        return (spans["first"].min() + spans["last"].max()).to_numpy() / 2

    @cached_property
    def groups(self) -> pd.DataFrame:
        """The `condition` of each, and that of its members' baselines (or -1)."""
        return self.series.groupby("group")[["condition", "against"]].first()


def prepare_experiment(table: Table, options: Options) -> Experiment:
    frame, switch = table.frame, options["switch"]
    if "cell" not in frame:
        raise InputError(
            f"{table.source} has no column cell, and calcium-hier compares cells.",
            "Name it with --column cell=NAME, give a file for each cell, or use calcium-constant.",
        )
    has_dishes = "dish" in frame
    frame = frame.assign(
        dish=frame.get("dish", ""), condition=frame.get("condition", AFTER if switch else ALL)
    )
    rows, notes = pd.DataFrame(_series(frame, table.source, options)), []
    if len(lone := rows[[each.bounds.size == 0 or each.duration == 0 for each in rows["trains"]]]):
        notes.append(
            f"Cells with one spike and no window were left out ({listed(lone['name'], 6)}), which "
            "overstates the rate. Set start and end, so that they count."
        )
        rows = rows.drop(lone.index).reset_index(drop=True)
    rows["cell"] = rows.groupby(["lineage", "dish", "name"], sort=False).ngroup()
    _check_enough(rows, table.source, options)

    named = in_order(list(rows.loc[~rows["is_before"], "condition"].unique()))
    conditions = [BEFORE, *named] if switch else named
    reference = options["reference"] or (named[0] if is_control(named[0]) else conditions[0])
    if reference not in conditions:
        raise unknown_name("reference condition", reference, conditions)
    reference = conditions.index(reference)
    rows["label"] = _labels(rows)
    rows["condition"] = rows["condition"].map(conditions.index)
    rows["baseline"] = _baselines(rows, reference)
    rows["against"] = np.append(rows["condition"], -1)[rows["baseline"]]
    dishes = ["lineage", "dish"] * has_dishes
    rows["group"] = rows.groupby(["condition", "against", *dishes]).ngroup()
    starts = pd.Series([np.fmin.reduce(each.limits[0]) for each in rows["trains"]])
    rows["origin"] = starts.groupby(rows["cell"]).transform("min") if starts.notna().all() else 0.0

    series = rows[["label", "cell", "condition", "group", "baseline", "against", "origin"]]
    found = Experiment(tuple(rows["trains"]), series, tuple(conditions), reference, has_dishes)
    check_variation(found.whole, table.source)
    return replace(found, notes=(*notes, *_cautions(found, rows)))


def _series(frame: pd.DataFrame, source: str, options: Options) -> Iterator[dict[str, Any]]:
    """Names need only be unique within a dish and a `lineage`: an unpaired cell's condition."""
    if options["switch"] and (options["paired"] or (frame["condition"] == BEFORE).any()):
        raise InputError(
            "switch divides each cell's spikes into before and after; these are divided already.",
            "Use switch or paired, not both.",
        )
    keys = ["condition", "dish", "cell"]
    for (condition, dish, name), rows in frame.groupby(keys, sort=False, observed=True):
        trains = gather_trains(rows, f"{source}, cell {name}", options)
        parts = {False: trains}
        if switch := options["switch"]:
            before, after = _within(trains, -np.inf, switch[0]), _within(trains, switch[1], np.inf)
            parts = {True: before, False: after}
        for is_before, part in parts.items():
            if part.trials:
                yield {
                    "lineage": "" if options["paired"] else condition,
                    "dish": dish,
                    "name": str(name),
                    "condition": BEFORE if is_before else str(condition),
                    "is_before": is_before,
                    "trains": part,
                }


def _within(trains: Trains, begin: float, end: float) -> Trains:
    """The part of each trial between two times, which become its limits where they cut it."""
    kept = np.flatnonzero((trains.spans[0] < end) & (trains.spans[1] > begin))
    starts = np.where(trains.spans[0] < begin, begin, trains.limits[0])
    ends = np.where(trains.spans[1] > end, end, trains.limits[1])
    trials = (trains.trials[i] for i in kept)
    return replace(
        trains,
        trials=tuple(
            times[(times >= begin) & ((times < end) | (own <= end))]
            for times, own in zip(trials, trains.spans[1, kept], strict=True)
        ),
        limits=np.array([starts, ends])[:, kept],
        labels=tuple(trains.labels[i] for i in kept),
    )


def _check_enough(rows: pd.DataFrame, source: str, options: Options) -> None:
    cells, intervals = rows["cell"].nunique(), sum(each.gaps.size for each in rows["trains"])
    if cells < 2 or intervals < FEWEST_INTERVALS:
        raise InputError(
            f"{source} has {counted(cells, 'cell')} and {counted(intervals, 'interval')} between "
            f"spikes. calcium-hier needs at least 2 and {FEWEST_INTERVALS}.",
            "For one cell, use calcium-constant or calcium-gp.",
        )
    if options["switch"] and cells == len(rows):
        raise InputError(
            f"No cell of {source} was recorded both before and after {options['switch'][0]:g} s.",
            "Give the switch in seconds on the spikes' own clock, and set start and end.",
        )
    if options["paired"] and cells == len(rows):
        raise InputError(
            f"paired is set, but no cell of {source} has the same name under two conditions.",
            "Put the conditions in one table or one manifest, with a cell and a condition column.",
        )


def _labels(rows: pd.DataFrame) -> pd.Series:
    """A cell's name, with as much in front as it takes to tell the series apart."""
    named = rows["lineage"].where(rows["lineage"] != rows["condition"], "")
    parts = rows.assign(lineage=named if rows["lineage"].nunique() > 1 else "")
    choices = (["name"], ["dish", "name"], ["condition", "name"], ["condition", "dish", "name"])
    for columns in (*choices, ["lineage", "condition", "dish", "name"]):
        if not parts.duplicated(columns).any():
            break
    return parts[columns].apply(lambda row: ":".join(filter(None, row)), axis=1)


def _baselines(rows: pd.DataFrame, reference: int) -> Indices:
    """Responses are measured from the reference, unless it is too quiet to fix a cell's level."""
    spikes = pd.Series([each.spikes.size for each in rows["trains"]]).groupby(rows["condition"])
    merits = pd.DataFrame({"cells": spikes.size(), "spikes": spikes.median()})
    if merits.loc[reference, "spikes"] >= _FEW_SPIKES:
        merits.loc[reference, "spikes"] = np.inf
    rank = pd.Series(range(len(merits)), merits.sort_values(["cells", "spikes"]).index)
    chosen = rows["condition"].map(rank).groupby(rows["cell"]).transform("idxmax").to_numpy()
    return np.where(chosen == rows.index, -1, chosen)


def _cautions(experiment: Experiment, rows: pd.DataFrame) -> Iterator[str]:
    conditions, by_condition = np.array(experiment.conditions), rows.groupby("condition")
    if not experiment.is_paired and rows.duplicated(["dish", "name"]).any():
        yield (
            "Cells of the same name under different conditions were taken for different cells. "
            "If they are the same cells, set paired=true."
        )
    if len(conditions) == 1:
        return
    if np.isnan(experiment.whole.limits).any():
        yield (
            "Without both start and end, a cell counts only from its first spike or to its last, "
            "and one that fell silent seems to have left. Set them if you know them."
        )
    if len(lone := conditions[by_condition.size() == 1]):
        yield f"Only one cell stands for {listed(lone.tolist())}."
    if experiment.has_dishes and (by_condition["group"].nunique() == 1).all():
        yield (
            "Each condition has one dish, so the data cannot tell a condition's effect from its "
            "dish's. The ratios' intervals rest on the prior for dish_sd."
        )
    spans = experiment.positions.groupby(rows["condition"])
    if not experiment.is_paired and spans["last"].max().min() - spans["first"].min().max() < 0.25:
        yield (
            "The conditions were recorded at different times on the file's clock, and the ratios "
            "carry the time course across. If each recording has its own start, give it in start_s."
        )


def is_control(label: str) -> bool:
    return _CONTROL.fullmatch(label.strip()) is not None


def doses_of(labels: Sequence[str]) -> tuple[dict[str, float], str]:
    """Each label's dose and their unit, for labels such as "vehicle", "300 nM" and "1 uM".

    Empty unless all are amounts of one thing in units that convert, with one control at most.
    """
    matches = {label: _DOSE.fullmatch(label) for label in labels if not is_control(label)}
    found = {k: (m[1].strip(), float(m[2]), m[3].strip()) for k, m in matches.items() if m}
    if len(labels) < _FEWEST_DOSES or len(found) < max(len(matches), len(labels) - 1):
        return {}, ""
    given = sorted(
        (amount * _MOLAR.get(unit, 1), name, unit)
        for name, amount, unit in found.values()
        if amount
    )
    units = {unit for _, _, unit in given}
    if not given or given[0][0] < 0 or len({name for _, name, _ in given}) > 1:
        return {}, ""
    # "dish 1" and "dish 2" are names; "1" and "2", or "ATP 1 mM", are amounts.
    if (len(units) > 1 and not units <= set(_MOLAR)) or (given[0][1] and units == {""}):
        return {}, ""
    unit = given[len(given) // 2][2]
    doses = {
        k: amount * _MOLAR.get(u, 1) / _MOLAR.get(unit, 1) for k, (_, amount, u) in found.items()
    }
    return {label: doses.get(label, 0.0) for label in labels}, unit


def in_order(labels: Sequence[str]) -> list[str]:
    """By dose, or else any control first and the rest as they came."""
    doses, _ = doses_of(labels)
    return sorted(labels, key=lambda label: doses.get(label, not is_control(label)))
