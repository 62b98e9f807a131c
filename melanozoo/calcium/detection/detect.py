"""`mz.detect_spikes`: from a calcium trace to the spike times that the models take."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.calcium.detection.peaks import find_spikes, spaced, threshold_crossings
from melanozoo.calcium.detection.plot import MOST_PANELS, trace_plot
from melanozoo.calcium.detection.shaping import direction_of, with_even_noise
from melanozoo.calcium.detection.traces import COLUMNS, each_trace, spike_table
from melanozoo.errors import InputError
from melanozoo.io import READER_OPTIONS, read_table
from melanozoo.options import Option, Options, choice, non_negative, number, resolve_options
from melanozoo.report.figures import save_plot
from melanozoo.results.storage import PathLike, csv_path, save_table

OPTIONS = (
    Option("threshold", None, number, "A fixed threshold, in the trace's units."),
    Option("direction", "auto", choice("auto", "up", "down"), "Which way the spikes go."),
    Option("min_interval", 0.0, non_negative, "Spikes closer than this, in seconds, are one."),
    *READER_OPTIONS,
)
_FEWEST_SAMPLES = 10
_LONG_GAP = 5  # sampling intervals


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
        if len(traces) > MOST_PANELS:
            notes.append(f"The picture shows {MOST_PANELS} traces; choose others with --where.")
        plot = trace_plot(traces, settings["threshold"], table.units.get("fluorescence", ""))
        save_plot(plot, picture_path(out))
        save_table(spikes, out)
    return spikes


def picture_path(out: PathLike) -> Path:
    return Path(out).with_suffix(".png")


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
    if direction == "auto" and (direction := direction_of(values)) != "up":
        if direction == "down" and threshold is None:
            notes.append(f"{name} has downward spikes, so its troughs were found.")
        else:
            direction = "up"
            notes.append(f"{name} may have downward spikes. If so, set direction=down.")
    sign = -1 if direction == "down" else 1
    if threshold is None:
        at = find_spikes(with_even_noise(sign * values))
    else:
        at = threshold_crossings(sign * values, sign * threshold)
    merits = sign * values[at] * (threshold is None)
    at = at[spaced(rows["time_s"].to_numpy()[at], merits, settings["min_interval"])]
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
