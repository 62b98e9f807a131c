"""`mz.detect_spikes`: from a calcium trace to the spike times that the models take."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.calcium.detection import peaks
from melanozoo.errors import InputError
from melanozoo.io import READER_OPTIONS, Column, Table, read_table
from melanozoo.options import Option, Options, choice, non_negative, number, resolve_options
from melanozoo.phrases import counted
from melanozoo.report import theme
from melanozoo.report.figures import save_plot
from melanozoo.results.storage import PathLike, csv_path, save_table
from melanozoo.stats.arrays import spread_over

_KEPT = "Kept with each spike."
COLUMNS = (
    Column("time_s", "The time of a sample.", unit="s"),
    Column("fluorescence", "The calcium signal.", measured=True),
    Column("condition", _KEPT, "label", False, aliases=("treatment",), may_be_blank=True),
    Column("dish", _KEPT, "label", False, aliases=("coverslip",)),
    Column("cell", "Each is searched on its own.", "label", required=False, aliases=("roi",)),
    Column("trial", _KEPT, "label", required=False, may_be_blank=True),
)
_IDENTITY = ("dish", "cell")
_LABELS = [column.name for column in COLUMNS if column.kind == "label"]
OPTIONS = (
    Option("threshold", None, number, "A fixed threshold, in the trace's units."),
    Option("direction", "auto", choice("auto", "up", "down"), "Which way the spikes go."),
    Option("min_interval", 0.0, non_negative, "Spikes closer than this, in seconds, are one."),
    *READER_OPTIONS,
)
_FEWEST_SAMPLES = 10
_LONG_GAP = 5  # sampling intervals
_MOST_PANELS = 12
_MOST_POINTS = 6000
_LONGEST_TITLE = 80


def detect_spikes(
    trace: Any,
    *,
    threshold: float | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The spikes of a calcium trace, one a row, as the calcium models take them.

    Args:
        trace: `time_s`, `fluorescence` and optionally `cell`, `trial`, `condition` and `dish`,
            in anything that `fit` reads.
        threshold: a spike is the first sample of each excursion above this. By default it is the
            peak after each rise that is too fast for drift and too large for noise.
        columns, where: how to read the file, as in `fit`.
        options: `direction` (auto, up or down), `min_interval` in seconds, and those of reading.
        out: a CSV file to write. A PNG of the same name shows the trace with its spikes.

    Returns:
        `time_s` after the labels, then the `start_s` and `end_s` of its trace. A labelled trace
        without a spike has a row with no time. `.attrs["notes"]` says what to look out for, and
        `.attrs["reading"]` how the trace was read.
    """
    settings = resolve_options(OPTIONS, {"threshold": threshold, **options})
    table = read_table(trace, COLUMNS, rename=columns, where=where, options=settings)
    if out is not None and table.was_read_from(csv_path(out, "spikes")):
        raise InputError(f"{out} is the trace itself.", "Write the spikes to another file.")
    traces, notes = {}, table.warnings
    for label, name, rows in each_trace(table):
        try:
            traces[label], remarks = _marked(rows, name, settings)
        except InputError as error:
            notes.append(str(error))
            failure = error
        else:
            notes += [*remarks, *_cautions(traces[label], name)]
    if not traces:
        raise failure

    spikes = spike_table(list(traces.values()))
    spikes.attrs.update(notes=notes, reading=table.reading)
    if out is not None:
        if len(traces) > _MOST_PANELS:
            notes.append(f"The picture shows {_MOST_PANELS} traces; choose others with --where.")
        plot = trace_plot(traces, settings["threshold"], table.units.get("fluorescence", ""))
        save_plot(plot, picture_path(out))
        save_table(spikes, out)
    return spikes


def picture_path(out: PathLike) -> Path:
    return Path(out).with_suffix(".png")


def each_trace(table: Table) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Each trace's label, its name in messages, and its rows."""
    labels = [name for name in _LABELS if name in table.frame]
    for cell in _groups(table.frame, [name for name in labels if name in _IDENTITY]):
        # Stretches of one recording are searched together, so that no spike is lost at a border.
        is_continuous = (np.diff(cell["time_s"]) > 0).all()
        by = [name for name in labels if name in _IDENTITY or not is_continuous]
        for rows in _groups(cell, by):
            named = [name for name in labels if name in by or _is_its_group(name, rows)]
            label = ", ".join(f"{name} {rows[name].iloc[0]}" for name in named)
            yield label, f"{table.source}, {label}" if label else table.source, rows


def _is_its_group(name: str, rows: pd.DataFrame) -> bool:
    return name == "condition" and rows[name].nunique() == 1 and rows[name].iloc[0] != ""


def _groups(frame: pd.DataFrame, by: list[str]) -> list[pd.DataFrame]:
    return [rows for _, rows in frame.groupby(by, sort=False)] if by else [frame]


def _marked(rows: pd.DataFrame, name: str, settings: Options) -> tuple[pd.DataFrame, list[str]]:
    rows = rows.dropna(subset="fluorescence").sort_values("time_s", kind="stable")
    if len(rows) < _FEWEST_SAMPLES:
        raise InputError(
            f"{name} has {len(rows)} samples, too few to search.",
            f"Give at least {_FEWEST_SAMPLES}.",
        )
    if len(repeated := rows[rows["time_s"].duplicated()]):
        raise InputError(
            f"{name}, row {repeated.index[0]}: the time {repeated['time_s'].iloc[0]:g} s repeats.",
            "Name the column that tells the traces apart, with --column cell=NAME or trial=NAME.",
        )
    values = rows["fluorescence"].to_numpy(float)
    threshold, direction, notes = settings["threshold"], settings["direction"], []
    if direction == "auto" and (direction := peaks.direction_of(values)) != "up":
        if direction == "down" and threshold is None:
            notes.append(f"{name} has downward spikes, so its troughs were found.")
        else:
            direction = "up"
            notes.append(f"{name} may have downward spikes. If so, set direction=down.")
    sign = -1 if direction == "down" else 1
    if threshold is None:
        at = peaks.find_spikes(peaks.with_even_noise(sign * values))
    else:
        at = peaks.threshold_crossings(sign * values, sign * threshold)
    merits = sign * values[at] * (threshold is None)
    at = at[peaks.spaced(rows["time_s"].to_numpy()[at], merits, settings["min_interval"])]
    return rows.assign(is_spike=np.isin(np.arange(len(rows)), at)), notes


def _cautions(rows: pd.DataFrame, name: str) -> list[str]:
    notes = []
    if not rows["is_spike"].any():
        low, high = rows["fluorescence"].min(), rows["fluorescence"].max()
        notes.append(f"{name} has no spikes. Its trace runs from {low:.4g} to {high:.4g}.")
    times = rows["time_s"].to_numpy()
    gaps = np.diff(times)
    if gaps.max() > _LONG_GAP * np.median(gaps):
        notes.append(
            f"{name} has no samples for {gaps.max():.4g} s after {times[gaps.argmax()]:.6g} s. "
            "A spike there is missed, and a fit would take the gap for silence."
        )
    return notes


def spike_table(traces: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """From traces in time order, with a column `is_spike`.

    A rate is too high if silences go uncounted, so each train keeps its start and end.
    """
    stretches = [rows for trace in traces for rows in _stretches(trace)]
    labels = [name for name in _LABELS if any(name in rows for rows in stretches)]
    found = []
    for rows in stretches:
        spikes = rows[rows["is_spike"]]
        if spikes.empty and labels:
            spikes = rows.iloc[:1].assign(time_s=np.nan)
        spikes = spikes.reindex(columns=[*labels, "time_s"], fill_value="1")
        found.append(spikes.assign(start_s=rows["time_s"].iloc[0], end_s=rows["time_s"].iloc[-1]))
    return pd.concat(found, ignore_index=True)


def _stretches(trace: pd.DataFrame) -> list[pd.DataFrame]:
    """Its runs of unchanging labels. Those that come back, as after a washout, become trials."""
    labels = trace.filter(_LABELS)
    run = (labels != labels.shift()).any(axis=1).cumsum().to_numpy()
    if "trial" not in trace and run[-1] > max(len(labels.drop_duplicates()), 1):
        trace = trace.assign(trial=run.astype(str))
    return [rows for _, rows in trace.groupby(run)]


def trace_plot(traces: Mapping[str, pd.DataFrame], threshold: float | None, unit: str) -> p9.ggplot:
    # From all through the table, whose first traces tend to be of one condition.
    labels = list(traces)
    chosen = [labels[at] for at in spread_over(len(labels), _MOST_PANELS)]
    names = theme.plain_labels(chosen, _LONGEST_TITLE)
    shown = {
        f"{f'{name}: ' if name else ''}{counted(rows['is_spike'].sum(), 'spike')}": rows
        for name, rows in zip(names.values(), map(traces.__getitem__, chosen), strict=True)
    }

    def joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
        panels = pd.Categorical(np.repeat(list(shown), [len(part) for part in parts]), list(shown))
        return pd.concat(parts, ignore_index=True).assign(panel=panels)

    lines = joined([_outline(rows) for rows in shown.values()])
    marks = joined([rows[rows["is_spike"]] for rows in shown.values()])
    plot = (
        p9.ggplot(lines, p9.aes("time_s", "fluorescence"))
        + p9.geom_line(colour=theme.DATA, size=0.35)
        + p9.facet_wrap("panel", ncol=1, scales="free_y")
        + p9.labs(x="Time (s)", y=theme.with_unit("Fluorescence", unit))
        + theme.theme(1.6 + 1.3 * len(shown))
    )
    if len(marks):
        plot += p9.geom_point(data=marks, colour=theme.FIT, size=2.2, stroke=0)
    if threshold is not None:
        plot += p9.geom_hline(yintercept=threshold, colour=theme.FIT, linetype="dashed")
    return plot


def _outline(rows: pd.DataFrame) -> pd.DataFrame:
    """A long trace's highs and lows, which look the same as all of it."""
    if len(rows) <= _MOST_POINTS:
        return rows
    rows = rows.reset_index(drop=True)
    runs = rows.groupby(rows.index * (_MOST_POINTS // 2) // len(rows))["fluorescence"]
    return rows.loc[np.union1d(runs.idxmin(), runs.idxmax())]
