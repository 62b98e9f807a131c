"""Neurodata Without Borders files, through pynwb: patch clamp, ROI responses and spike times."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.units import factor, scaled, unit_symbol
from melanozoo.io.long_table import LongTable, numbered_apart, stack_traces
from melanozoo.io.nwb_light import held, light_on, light_sources, pair_with_sweeps
from melanozoo.io.nwb_series import (
    Floats,
    in_order_of_names,
    named,
    of_type,
    path_of,
    times_of,
    unit_of,
    values_of,
)
from melanozoo.io.request import CELL_LABELS, REPEAT_LABELS, SWEEP_START, TIME, TRIGGER, Request
from melanozoo.phrases import counted, listed, quoted

_LIKELY_PA = (1e-4, 1e9)


@contextmanager
def _opened(path: Path, request: Request) -> Iterator[tuple[Any, Any]]:
    pynwb = request.import_extra("pynwb")
    with (
        request.reading("an NWB 2 file", "Check it with pynwb-validate, or write it again."),
        request.noting_warnings("pynwb"),
        pynwb.NWBHDF5IO(str(path), "r", load_namespaces=True) as stream,
    ):
        yield pynwb, stream.read()


def read_nwb(path: Path, request: Request) -> LongTable:
    with _opened(path, request) as (pynwb, file):
        if (signal := request.signal) is None:
            return _spike_times(file, request)
        everything = in_order_of_names(of_type(list(file.objects.values()), pynwb.TimeSeries))
        is_imaging = signal.name == "fluorescence"
        usual = pynwb.ophys.RoiResponseSeries if is_imaging else pynwb.icephys.VoltageClampSeries
        given = request.option("series") or request.rename.get(signal.name)
        candidates = of_type(everything, usual)
        chosen = named(given, everything, request) if given else candidates
        if not chosen or (is_imaging and len(chosen) > 1):
            problem = "several series" if chosen else f"no {usual.__name__}"
            raise _ask(f"has {problem} to take {signal.name} from", chosen or everything, request)
        if is_imaging:
            table = _roi_responses(chosen[0], signal.name, request)
            clock = table.frame[TIME].to_numpy()
        else:
            table, clocks = _sweeps(chosen, signal.name, request)
            clock, stimuli = (
                np.concatenate(clocks),
                of_type(everything, pynwb.ogen.OptogeneticSeries),
            )
            # Those left out count too: their lights would fall on the chosen ones.
            overlap = _overlap([*chosen, *(each for each in candidates if each not in chosen)])
            for light, sources in light_sources(stimuli, everything, request).items():
                own = pair_with_sweeps(sources, chosen, candidates, request) if overlap else None
                is_power = sources[0] in stimuli
                table.frame[light] = light_on(sources, clocks, own, light, request, is_power)
        if TRIGGER in request.rename:
            series = named(request.rename[TRIGGER], everything, request)
            table.frame[TRIGGER] = sum(held(one, values_of(one, request), clock) for one in series)
        return table


def read_intervals(path: Path, name: str, request: Request) -> pd.DataFrame | None:
    """The plain columns of `trials`, `epochs` or another table of intervals, if it is there."""
    with _opened(path, request) as (_, file):
        tables = {"trials": file.trials, "epochs": file.epochs, **(file.intervals or {})}
        if (table := tables.get(name)) is None:
            if name != "trials":
                return None
            cause = f"{request.source} has no trials table."
            raise InputError(cause, "Give the onsets as times, as a file or as a series' name.")
        limits.check_labels(len(table), request.source)
        plain = [each for each in table.colnames if type(table[each]).__name__ == "VectorData"]
        columns = {each: np.asarray(table[each].data[:]) for each in plain}
        return pd.DataFrame({each: cells for each, cells in columns.items() if cells.ndim == 1})


def _ask(problem: str, series: Sequence[Any], request: Request) -> InputError:
    mend = f"Give --set series=NAME, one of: {listed(map(path_of, series))}."
    return InputError(f"{request.source} {problem}.", mend if series else "Give another file.")


def _distinct(ids: Sequence[object], what: str, request: Request) -> list[str]:
    labels = numbered_apart([str(each) for each in ids])
    if changed := [new for old, new in zip(ids, labels, strict=True) if str(old) != new]:
        request.note(f"Some {what}s share an id. They are kept apart, as {listed(changed, 4)}.")
    return labels


def _spike_times(file: Any, request: Request) -> LongTable:
    if file.units is None or "spike_times" not in file.units.colnames:
        raise InputError(
            f"{request.source} has no spike times in a Units table.",
            "If it holds calcium traces, find their spikes first, with melanozoo detect-spikes.",
        )
    index = file.units["spike_times"]
    limits.check_rows(len(index.target.data), request.source)
    limits.check_labels(len(file.units), request.source)
    ends = np.asarray(index.data[:], dtype=np.int64)
    trains = np.split(np.asarray(index.target.data[:], dtype=np.float64), ends[:-1])
    request.note(f"Read as NWB: the spike times of {counted(len(trains), 'unit')}.")
    labels = _distinct(file.units.id[:], "unit", request)
    if request.keeps_silence:
        trains = [train if len(train) else np.array([np.nan]) for train in trains]
    if silent := [label for label, train in zip(labels, trains, strict=True) if not len(train)]:
        request.note(f"Units without spikes are left out: {listed(silent, 8)}.")
    return LongTable(stack_traces(trains, {request.label_among(CELL_LABELS): labels}), {TIME: "s"})


def _roi_responses(series: Any, name: str, request: Request) -> LongTable:
    values = values_of(series, request, n_dimensions=2)
    values = values.reshape(len(values), -1)
    ids, is_cell = np.arange(values.shape[1]), np.ones(values.shape[1], dtype=bool)
    if (rois := getattr(series, "rois", None)) is not None:
        rows = np.asarray(rois.data[:])
        ids, is_cell = (
            np.asarray(rois.table.id[:])[rows],
            _marked_as_cells(rois.table, request)[rows],
        )
    if len(ids) != values.shape[1]:
        raise InputError(
            f"{request.source}: series {quoted(series.name)} has {values.shape[1]:,} columns "
            f"for {counted(len(ids), 'ROI')}.",
            "Write it with time as the first dimension, as NWB requires.",
        )
    if not is_cell.any():
        cause = f"{request.source} marks none of its {len(ids):,} ROIs as a cell."
        raise InputError(cause, "Keep them all with --set iscell=false.")
    kept = "" if is_cell.all() else f"; kept those marked as cells, {is_cell.sum():,}"
    request.note(f"Read as NWB: {counted(len(ids), 'ROI')} of {quoted(path_of(series))}{kept}.")
    labels = _distinct(list(ids[is_cell]), "ROI", request)
    label = request.label_among(CELL_LABELS[::-1])
    frame = stack_traces([times_of(series)] * len(labels), {label: labels})
    frame[name] = values[:, is_cell].T.ravel()
    return LongTable(frame, {TIME: "s", name: unit_of(series)})


def _marked_as_cells(table: Any, request: Request) -> Any:
    """By suite2p's column, which has a probability beside it, or by NeuroConv's."""
    for name in table.colnames:
        if name.lower() in ("iscell", "accepted") and request.option("iscell"):
            return np.asarray(table[name].data[:]).reshape(len(table), -1)[:, 0] != 0
    return np.ones(len(table), dtype=bool)


def _sweeps(series: Sequence[Any], name: str, request: Request) -> tuple[LongTable, list[Floats]]:
    """Each series as a sweep that starts at 0 s, and its samples' times on the session's clock."""
    limits.check_rows(sum(len(each.data) for each in series), request.source)
    unit = "pA" if factor(unit_of(series[0]), "pA") else unit_of(series[0])
    values = []
    for each in series:
        if (by := factor(unit_of(each), unit)) is None:
            raise _ask(f"has series in {unit} and in {unit_of(each)}", series, request)
        if unit_of(each) != unit_symbol(each.unit):
            request.note(f"The unit is {unit_of(each)}, as in the file, whatever pynwb says.")
        values.append(scaled(values_of(each, request), by))
    clocks = [times_of(each) for each in series]
    times = [
        clock - clock[0] if each.timestamps is not None else np.arange(len(clock)) / each.rate
        for each, clock in zip(series, clocks, strict=True)
    ]
    cells = [_cell_of(each) for each in series]
    sweeps = [str(getattr(each, "sweep_number", None)) for each in series]
    if "None" in sweeps or len(set(zip(cells, sweeps, strict=True))) < len(series):
        sweeps = [path_of(each) for each in series]
    if len(set(cells)) > 1 and not request.column("cell") and "cell" not in request.where:
        cause = f"{request.source} holds several cells, but this model fits one."
        raise InputError(cause, f"Give --where cell=NAME, one of: {listed(dict.fromkeys(cells))}.")
    frame = stack_traces(times, {"cell": cells, request.label_among(REPEAT_LABELS): sweeps})
    frame[name] = np.concatenate(values)
    if request.column(SWEEP_START) and not _overlap(series):
        frame[SWEEP_START] = np.repeat([clock[0] for clock in clocks], list(map(len, clocks)))
    request.note(
        f"Read as NWB: {counted(len(series), 'sweep')} of {counted(len(set(cells)), 'cell')}, "
        f"in {unit}, each timed from its own start."
    )
    if unit == "pA" and not _LIKELY_PA[0] < (largest := frame[name].abs().max()) < _LIKELY_PA[1]:
        request.warn(f"The largest current is {largest:.3g} pA. Check the unit and conversion.")
    return LongTable(frame, {TIME: "s", name: unit}), clocks


def _overlap(series: Sequence[Any]) -> bool:
    """Whether two sweeps of a cell claim the same time, as where a converter starts all at 0."""
    spans = sorted((_cell_of(each), *times_of(each)[[0, -1]]) for each in series if len(each.data))
    return any(one[0] == later[0] and later[1] < one[2] for one, later in pairwise(spans))


def _cell_of(series: Any) -> str:
    electrode = getattr(series, "electrode", None)
    return "1" if electrode is None else str(electrode.cell_id or electrode.name)
