"""Neurodata Without Borders files, through pynwb: patch clamp, ROI responses and spike times."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import translate
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.errors import InputError, import_extra
from melanozoo.io import limits
from melanozoo.io.columns.units import factor, scaled, unit_symbol
from melanozoo.io.columns.values import RawTable
from melanozoo.io.formats.raw import instrument_table, noting_warnings, reading, stack_traces
from melanozoo.io.steps.labels import numbered_apart
from melanozoo.io.steps.light import FAINTEST_PULSE, find_light, note_unequal_pulses
from melanozoo.io.table import (
    CELL_LABELS,
    LIGHTS,
    REPEAT_LABELS,
    SWEEP_START,
    TIME,
    TRIGGER,
    Floats,
    Request,
)
from melanozoo.phrases import counted, listed, quoted

_LIKELY_PA = (1e-4, 1e9)


@contextmanager
def _opened(path: Path, request: Request) -> Iterator[tuple[Any, Any]]:
    pynwb = import_extra("pynwb", f"Reading {request.source}")
    mend = "Check it with pynwb-validate, or write it again."
    with (
        reading(request.source, "an NWB 2 file", mend),
        noting_warnings("pynwb", request),
        pynwb.NWBHDF5IO(str(path), "r", load_namespaces=True) as stream,
    ):
        yield pynwb, stream.read()


def read_nwb(path: Path, request: Request) -> RawTable:
    with _opened(path, request) as (pynwb, file):
        if (signal := request.signal) is None:
            return instrument_table(_spike_times(file, request), {}, request)
        everything = [each for each in file.objects.values() if isinstance(each, pynwb.TimeSeries)]
        everything.sort(key=_natural_order)
        is_imaging = signal.name == "fluorescence"
        usual = pynwb.ophys.RoiResponseSeries if is_imaging else pynwb.icephys.VoltageClampSeries
        given = request.option("series") or request.rename.get(signal.name)
        candidates = [each for each in everything if isinstance(each, usual)]
        chosen = _named(given, everything, request) if given else candidates
        if not chosen or (is_imaging and len(chosen) > 1):
            problem = "several series" if chosen else f"no {usual.__name__}"
            raise _ask(f"has {problem} to take {signal.name} from", chosen or everything, request)
        if is_imaging:
            frame, unit = _roi_responses(chosen[0], signal.name, request), _unit_of(chosen[0])
            clocks = [frame[TIME].to_numpy()]
        else:
            frame, unit, clocks = _sweeps(chosen, signal.name, request)
            stimuli = [one for one in everything if isinstance(one, pynwb.ogen.OptogeneticSeries)]
            # Those left out count too: their lights would fall on the chosen ones.
            overlap = _overlap([*chosen, *(each for each in candidates if each not in chosen)])
            for light, sources in _light_sources(stimuli, everything, request).items():
                own = _pair_with_sweeps(sources, chosen, candidates, request) if overlap else None
                frame[light] = _light_on(
                    sources, clocks, own, light, request, sources[0] in stimuli
                )
        if TRIGGER in request.rename:
            series = _named(request.rename[TRIGGER], everything, request)
            clock = np.concatenate(clocks)
            frame[TRIGGER] = sum(_held(one, _values_of(one, request), clock) for one in series)
        return instrument_table(frame, {signal.name: unit}, request)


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


def _natural_order(series: Any) -> list[Any]:
    return [
        int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", _path_of(series))
    ]


def _path_of(series: Any) -> str:
    """The name with its container's, as DfOverF and Fluorescence often hold the same name."""
    is_nested = series.parent is not None and series.parent.parent is not None
    return f"{series.parent.name}/{series.name}" if is_nested else str(series.name)


def _named(pattern: str, series: Sequence[Any], request: Request) -> list[Any]:
    is_like = re.compile(translate(pattern), re.I).match
    found = [each for each in series if is_like(each.name) or is_like(_path_of(each))]
    if not found:
        cause = f"{request.source} has no series {quoted(pattern)}."
        raise InputError(cause, f"Its series are {listed(map(_path_of, series))}.")
    return found


def _times_of(series: Any) -> Floats:
    if series.timestamps is not None:
        return np.asarray(series.timestamps[:], dtype=np.float64)
    return float(series.starting_time) + np.arange(len(series.data)) / float(series.rate)


def _values_of(series: Any, request: Request, n_dimensions: int = 1) -> Floats:
    shape = series.data.shape
    limits.check_rows(int(np.prod(shape, dtype=object)), request.source)
    is_timed = series.timestamps is None or series.timestamps.shape == shape[:1]
    if len(shape) > n_dimensions or not is_timed or not shape[0]:
        cause = f"{request.source}: series {quoted(series.name)} is not one value for each time."
        raise InputError(cause, "Choose another with --set series=NAME.")
    return np.asarray(series.data[:], np.float64) * float(series.conversion) + float(series.offset)


def _unit_of(series: Any) -> str:
    """As it is stored: pynwb calls every clamp current amperes, whatever the file says."""
    unit = series.data.attrs.get("unit", series.unit)
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    return "" if unit.lower() in ("n.a.", "n/a", "unknown") else unit_symbol(unit)


def _ask(problem: str, series: Sequence[Any], request: Request) -> InputError:
    mend = f"Give --set series=NAME, one of: {listed(map(_path_of, series))}."
    return InputError(f"{request.source} {problem}.", mend if series else "Give another file.")


def _distinct(ids: Sequence[object], what: str, request: Request) -> list[str]:
    labels = numbered_apart([str(each) for each in ids])
    if changed := [new for old, new in zip(ids, labels, strict=True) if str(old) != new]:
        request.note(f"Some {what}s share an id. They are kept apart, as {listed(changed, 4)}.")
    return labels


def _spike_times(file: Any, request: Request) -> pd.DataFrame:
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
    return stack_traces(trains, {request.label_among(CELL_LABELS): labels})


def _roi_responses(series: Any, name: str, request: Request) -> pd.DataFrame:
    values = _values_of(series, request, n_dimensions=2)
    values = values.reshape(len(values), -1)
    ids, is_cell = np.arange(values.shape[1]), np.ones(values.shape[1], dtype=bool)
    if (rois := getattr(series, "rois", None)) is not None:
        rows = np.asarray(rois.data[:])
        ids = np.asarray(rois.table.id[:])[rows]
        # suite2p's column has a probability beside it. NeuroConv's is called accepted.
        marks = [each for each in rois.table.colnames if each.lower() in ("iscell", "accepted")]
        is_cell = np.ones(len(ids), dtype=bool)
        if marks and request.option("iscell"):
            is_cell = np.reshape(rois.table[marks[0]].data[:], (len(rois.table), -1))[rows, 0] != 0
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
    request.note(f"Read as NWB: {counted(len(ids), 'ROI')} of {quoted(_path_of(series))}{kept}.")
    labels = _distinct(list(ids[is_cell]), "ROI", request)
    label = request.label_among(CELL_LABELS[::-1])
    frame = stack_traces([_times_of(series)] * len(labels), {label: labels})
    frame[name] = values[:, is_cell].T.ravel()
    return frame


def _sweeps(
    series: Sequence[Any], name: str, request: Request
) -> tuple[pd.DataFrame, str, list[Floats]]:
    """Each series as a sweep that starts at 0 s, and its samples' times on the session's clock."""
    limits.check_rows(sum(len(each.data) for each in series), request.source)
    unit = "pA" if factor(_unit_of(series[0]), "pA") else _unit_of(series[0])
    values = []
    for each in series:
        if (by := factor(_unit_of(each), unit)) is None:
            raise _ask(f"has series in {unit} and in {_unit_of(each)}", series, request)
        if _unit_of(each) != unit_symbol(each.unit):
            request.note(f"The unit is {_unit_of(each)}, as in the file, whatever pynwb says.")
        values.append(scaled(_values_of(each, request), by))
    clocks = [_times_of(each) for each in series]
    times = [
        clock - clock[0] if each.timestamps is not None else np.arange(len(clock)) / each.rate
        for each, clock in zip(series, clocks, strict=True)
    ]
    cells = [_cell_of(each) for each in series]
    sweeps = [str(getattr(each, "sweep_number", None)) for each in series]
    if "None" in sweeps or len(set(zip(cells, sweeps, strict=True))) < len(series):
        sweeps = [_path_of(each) for each in series]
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
        request.notes.warn(
            f"The largest current is {largest:.3g} pA. Check the unit and conversion."
        )
    return frame, unit, clocks


def _overlap(series: Sequence[Any]) -> bool:
    """Whether two sweeps of a cell claim the same time, as where a converter starts all at 0."""
    spans = sorted((_cell_of(each), *_times_of(each)[[0, -1]]) for each in series if len(each.data))
    return any(one[0] == later[0] and later[1] < one[2] for one, later in pairwise(spans))


def _cell_of(series: Any) -> str:
    electrode = getattr(series, "electrode", None)
    return "1" if electrode is None else str(electrode.cell_id or electrode.name)


def _light_sources(
    stimuli: Sequence[Any], everything: Sequence[Any], request: Request
) -> dict[str, list[Any]]:
    """The series that the user named; else one wavelength is blue, and a longer second green."""
    lights = [name for name in LIGHTS if request.column(name)]
    renamed = [name for name in lights if name in request.rename]
    given = {name: _named(request.rename[name], everything, request) for name in renamed}
    if given or not lights or any(request.options[name] for name in lights):
        return given
    by_colour: dict[float, list[Any]] = {}
    for each in stimuli:
        colour = float(each.site.excitation_lambda)
        by_colour.setdefault(colour if colour > 0 else 0.0, []).append(each)
    unknown = {each.site.name for each in by_colour.get(0.0, ())}
    n_colours = len(by_colour) + max(len(unknown) - 1, 0)
    if not 1 <= n_colours <= (1 if unknown else len(lights)):
        raise InputError(
            f"{request.source} has optogenetic series of {counted(n_colours, 'wavelength')}"
            f"{', not all known' * bool(unknown)}. "
            f"Its series are {listed(map(_path_of, everything))}.",
            "Name the light's with --column blue=NAME, or give its times, as in --set blue=10-20.",
        )
    return dict(zip(lights, (by_colour[colour] for colour in sorted(by_colour)), strict=False))


def _light_on(
    sources: Sequence[Any],
    clocks: Sequence[Floats],
    own_sources: Sequence[int] | None,
    light: str,
    request: Request,
    is_power: bool,
) -> Floats:
    """`own_sources` gives each sweep's one series, where the sweeps share no clock."""
    traces = [_values_of(each, request) for each in sources]
    joined, name = np.concatenate(traces), _path_of(sources[0])
    if (is_missing := np.isnan(joined)).any():
        request.notes.warn(
            f"{listed(map(_path_of, sources), 3)} has {counted(is_missing.sum(), 'value')} "
            f"of NaN, where {light} is taken to be off. If it was on, give --set {light}=10-20."
        )
        joined = np.nan_to_num(joined, nan=0 if is_power else np.nanmin(joined, initial=np.inf))
    if is_power:
        heights = np.where(joined > FAINTEST_PULSE * joined.max(), joined, 0.0)
        request.note(f"{light} is on where {listed(map(_path_of, sources), 3)} has power.")
    else:
        _, heights = find_light(joined, name, light, request)
    if heights.any():
        note_unequal_pulses(heights, name, request, can_be_intensity=False)
    states = np.split(heights > 0, np.cumsum([len(trace) for trace in traces])[:-1])
    if own_sources is not None:
        pairs = zip(own_sources, clocks, strict=True)
        return np.concatenate([_held(sources[at], states[at], clock) for at, clock in pairs])
    clock = np.concatenate(clocks)
    is_on = np.zeros(len(clock))
    for each, state in zip(sources, states, strict=True):
        np.maximum(is_on, _held(each, state, clock), out=is_on)
    return is_on


def _held(series: Any, values: Any, clock: Floats) -> Floats:
    """Each value of a series holds until its next; outside the series it is 0."""
    times = _times_of(series)
    last_step = times[-1] - times[-2] if len(times) > 1 else 0.0
    edges = np.append(times, times[-1] + last_step) - 1e-9
    inside = np.flatnonzero((clock >= edges[0]) & (clock < edges[-1]))
    sampled = np.zeros(len(clock))
    sampled[inside] = values[np.searchsorted(edges, clock[inside], side="right") - 1]
    return sampled


def _pair_with_sweeps(
    sources: Sequence[Any], sweeps: Sequence[Any], all_sweeps: Sequence[Any], request: Request
) -> list[int]:
    """Where sweeps overlap on the file's clock, only their order says whose light is whose."""
    if len(sources) == 1:
        request.note(
            f"The sweeps share a start, so each has the light of {_path_of(sources[0])!r}."
        )
        return [0] * len(sweeps)
    if len(sources) != len(all_sweeps) or not all(each in all_sweeps for each in sweeps):
        raise InputError(
            f"{request.source}: its sweeps overlap in time, so it does not say which of "
            f"{listed(map(_path_of, sources), 4)} is each one's light.",
            "Give one of each with --set series=NAME --column blue=NAME, or each sweep's times, "
            "as in --set 'blue=1:10-20;2:10-30'.",
        )
    places = [all_sweeps.index(each) for each in sweeps]
    request.notes.warn(
        "The sweeps share a start, so they are paired with the lights in the order of their "
        f"names: {_path_of(sweeps[0])!r} with {_path_of(sources[places[0]])!r}, and so on."
    )
    return places
