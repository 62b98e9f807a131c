"""A raw table under our names and in our units, one sample a row."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.headers import IMAGEJ_MEAN
from melanozoo.io.columns.layout import Layout, Wide
from melanozoo.io.columns.names import SUBJECT, Heading, name_key
from melanozoo.io.columns.units import dimension, factor, find_unit, scaled, unit_symbol
from melanozoo.io.columns.values import RawTable, Values, since_start
from melanozoo.io.steps.labels import (
    as_labels,
    group_codes,
    labels_in,
    rank_in_group,
    select,
    unused_in,
)
from melanozoo.io.table import CELL_LABELS, TIME, Column, Floats, Mask, Request
from melanozoo.phrases import counted, listed, quoted


def tabulate(table: RawTable, request: Request, every_column: bool = False) -> pd.DataFrame:
    """The model's columns, and as labels those others that may tell recordings apart."""
    request = request.without_renaming(table.renamed)
    layout = Layout(table, request, every_column)
    values = table.read(dict(sorted(layout.kinds.items())))
    if values.rows.empty and request.keeps_silence and request.in_manifest:
        return pd.DataFrame({TIME: [np.nan]}, index=[1])
    if values.rows.empty:
        raise request.unfinished("has a header but no rows of data")
    frame = _under_our_names(values, layout, request)
    if layout.wide:
        frame = _stack(frame, values, layout.headings, layout.wide, request)
    request.notes.unused = [
        heading.text
        for at, heading in enumerate(layout.headings)
        if heading.text and layout.kinds.get(at, "unused") == "unused"
    ]
    if IMAGEJ_MEAN in layout.headings:
        frame = _with_imagej_rois(frame, request)
    if request.signal and request.column(TIME) and TIME not in frame:
        frame = _with_frame_times(frame, request)
    return select(frame, layout.selection, request)


def _under_our_names(values: Values, layout: Layout, request: Request) -> pd.DataFrame:
    columns = {key: values.columns[at] for key, at in layout.others.items()}
    units = request.notes.units
    for column in request.columns:
        if (position := layout.positions.get(column.name)) is None:
            continue
        heading, cells = layout.headings[position], values.columns[position]
        is_ours_with_unit = heading.name == column.name and heading.unit
        if name_key(heading.text) != name_key(column.name) and not is_ours_with_unit:
            request.note(f"Column {quoted(heading.text)} is {column.name}.")
        if layout.kinds[position] == "clock":
            is_length = column.name == "duration_s"
            cells = cells if is_length else since_start(cells, request)
            units[column.name] = "s"
        elif isinstance(cells, np.ndarray):
            cells, units[column.name] = _in_our_unit(cells, heading, column, request)
        columns[column.name] = cells
    return pd.DataFrame(columns, index=values.rows, copy=False)


def _in_our_unit(
    numbers: Floats, heading: Heading, column: Column, request: Request
) -> tuple[Floats, str]:
    if column.measured or not column.unit:
        return numbers, heading.unit
    unit = _stated_unit(heading, column, request)
    if not unit and column.name == TIME and request.signal and _counts_frames(numbers):
        if request.options["frame_rate"]:
            unit = "frames"
        elif not heading.text:
            request.notes.warn(
                "The times count 1, 2, 3, like frames. If so, give --set frame_rate=HZ."
            )
    if not unit:
        if name_key(heading.text) != name_key(column.name):
            request.note(f"{column.name} has no unit in the file and is taken as {column.unit}.")
        return numbers, column.unit
    if column.unit == "s" and dimension(unit) == "frames":
        if (rate := request.option("frame_rate")) is None:
            cause = f"{request.source}: column {quoted(heading.text)} counts frames."
            raise InputError(cause, "Give the frames per second with --set frame_rate=HZ.")
        request.note(f"Frames became seconds at {rate:g} Hz.")
        return numbers / rate, column.unit
    by = factor(unit, column.unit)
    if by is None and find_unit(column.unit):
        raise InputError(
            f"{request.source}: column {quoted(heading.text)} is in {quoted(unit)}, which cannot "
            f"be converted to {column.unit}.",
            f"Give {column.name} in {column.unit}, and say so in its heading.",
        )
    if by is None:
        request.note(f"{column.name} is marked {quoted(unit)} and is taken as {column.unit}.")
    elif by != 1:
        request.note(f"{column.name} was converted from {unit} to {column.unit}.")
    return scaled(numbers, by or Fraction(1)), column.unit


def _counts_frames(numbers: Floats) -> bool:
    steps = np.diff(first := numbers[:1000])
    return bool((first % 1 == 0).all() and steps.any() and np.median(steps[steps != 0]) == 1)


def _stated_unit(heading: Heading, column: Column, request: Request) -> str:
    """The one unit that the heading, its name and the user's option agree on."""
    stated = [heading.unit]
    if name_key(heading.name) == name_key(column.name):
        stated.append(column.unit)
    is_only_a_unit = dimension(heading.text) in ("time", "frames") and len(heading.text) > 1
    if is_only_a_unit and unit_symbol(heading.text) != "days":  # `day` counts dates, as a rule
        stated.append(unit_symbol(heading.text))
    if column.name == TIME and (given := request.option("time_unit")):
        stated.append(unit_symbol(given))
    distinct = list(dict.fromkeys(unit for unit in stated if unit))
    if len(distinct) > 1:
        raise InputError(
            f"{request.source}: column {quoted(heading.text)} is said to be in "
            f"{' and in '.join(map(quoted, distinct))}.",
            "Leave one unit, in its heading or in --set time_unit.",
        )
    return distinct[0] if distinct else ""


def _stack(
    shared: pd.DataFrame, values: Values, headings: Sequence[Heading], wide: Wide, request: Request
) -> pd.DataFrame:
    """A wide table as a long one, each column's rows after the last's."""
    traces: dict[str, tuple[Floats, str]] = {}
    empty = []
    for position in wide.positions:
        heading = _label_and_unit(headings[position])
        numbers = values.columns[position]
        if heading.name in traces:
            cause = f"{request.source} has two columns called {quoted(heading.name)}."
            raise InputError(cause, f"Give each {wide.label} its own heading.")
        if np.isnan(numbers).all() and not request.keeps_silence:
            empty.append(heading.text)
        else:
            traces[heading.name] = _in_our_unit(numbers, heading, wide.column, request)
    if not traces:
        raise request.unfinished(f"has no numbers in the columns {listed(empty)}")
    limits.check_rows(len(shared) * len(traces), request.source)
    signal, request.notes.units[wide.column.name] = _in_one_unit(traces, request)
    frame = shared.take(np.tile(np.arange(len(shared)), len(traces)))
    frame[wide.label] = as_labels(traces, np.arange(len(traces))).repeat(len(shared))
    frame[wide.column.name] = signal
    request.note(
        f"{counted(len(traces), 'column')} of {wide.column.name}, one for each {wide.label}: "
        f"{listed(traces, 4)}."
    )
    if empty:
        request.note(f"Empty, and so not used: {listed(empty, 8)}.")
    # Columns of events differ in length: their blanks are padding, not missing samples.
    if wide.column.measured:
        if len(traces) > max(len(shared), 10):
            request.notes.warn(f"There are more {wide.label}s than samples. Each must be a column.")
        return frame
    is_kept = ~np.isnan(signal).reshape(len(traces), -1)
    is_kept[:, 0] |= ~is_kept.any(axis=1)
    return frame[is_kept.ravel()]


def _label_and_unit(heading: Heading) -> Heading:
    """`Cell 1 (pA)` has a unit; in `Cell 1 (WT)`, `Cell (A)` and `Cell A` all is label."""
    is_bracketed = heading.text.endswith((")", "]", "}"))
    is_numbered = any(letter.isdigit() for letter in heading.name)
    is_clear = len(heading.unit) > 1 or (is_bracketed and is_numbered)
    if find_unit(heading.unit) and is_clear:
        return heading
    return Heading(heading.text, heading.text)


def _in_one_unit(traces: dict[str, tuple[Floats, str]], request: Request) -> tuple[Floats, str]:
    first, (_, unit) = next(iter(traces.items()))
    converted = []
    for label, (numbers, own) in traces.items():
        if (by := factor(own, unit)) is None:
            raise InputError(
                f"{request.source}: column {quoted(first)} is in {unit or 'no unit'}, but "
                f"{quoted(label)} is in {own or 'no unit'}.",
                "Give them one unit, or pick the signal's columns by a pattern, as in "
                "--column 'current=*(pA)'.",
            )
        if by != 1:
            request.note(f"Columns in {own} were converted to {unit}.")
        converted.append(scaled(numbers, by))
    return np.concatenate(converted), unit


def _with_imagej_rois(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """ImageJ's Label is `image:ROI:slice`; without one, ROIs come in the same order each frame."""
    label = request.label_among(CELL_LABELS[::-1])
    if label in frame or not request.column(label):
        return frame
    if "Label" in frame:
        parts = [text.split(":") for text in frame["Label"].cat.categories]
        names = [each[1] if len(each) > 2 else "1" for each in parts]
        rois = as_labels(names, frame["Label"].cat.codes.to_numpy())
    elif TIME in frame:
        ranks = rank_in_group(group_codes(frame, [TIME, "Ch"]))
        rois = as_labels(range(1, ranks.max() + 2), ranks)
    else:
        return frame
    request.notes.found_use_for("Label")
    frame = frame.drop(columns="Label", errors="ignore")
    if len(rois.categories) == 1:
        return frame
    request.note(f"Read as ImageJ's results for {len(rois.categories):,} ROIs.")
    return frame.assign(**{label: rois})


def _with_frame_times(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    rate = request.option("frame_rate")
    subjects = [name for name in unused_in(frame, request) if SUBJECT.fullmatch(name_key(name))]
    traces = group_codes(frame, [*labels_in(frame, request), *subjects])
    request.note(f"There is no time column, so each trace starts at 0 s and runs at {rate:g} Hz.")
    request.notes.units[TIME] = "s"
    return frame.assign(**{TIME: rank_in_group(traces) / rate})


def check_blanks(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Without the optional columns that are wholly empty."""
    kept = []
    for column in (column for column in request.columns if column.name in frame):
        cells = frame[column.name]
        is_blank = np.asarray(cells == "" if column.kind == "label" else cells.isna())
        may_be_silent = column.name == TIME and request.keeps_silence
        if may_be_silent and (request.in_manifest or not is_blank.all()):
            _check_silences(frame, is_blank, request)
        elif is_blank.all() and (column.required or column.name in request.rename):
            cause = f"{request.source}: column {column.name} is empty."
            raise InputError(cause, "Fill it in, or name another with --column.")
        elif is_blank.all():
            request.note(f"Column {column.name} is empty, and so not used.")
            continue
        if is_blank.any() and not (column.measured or column.may_be_blank):
            others = is_blank.sum() - 1
            also = f" (and in {counted(others, 'other row')})" if others else ""
            cause = f"the value of {column.name} is missing{also}"
            mend = "Fill it in on every row, or delete the row."
            raise request.error(frame.index[is_blank.argmax()], cause, mend)
        if column.kind == "number" and (is_infinite := np.isinf(cells.to_numpy())).any():
            cause, mend = f"{column.name} is infinite", "Give a finite number, or delete the row."
            raise request.error(frame.index[is_infinite.argmax()], cause, mend)
        if column.measured and is_blank.any():
            request.note(f"{column.name} is missing in {counted(is_blank.sum(), 'row')}.")
        kept.append(column.name)
    return frame[[*kept, *unused_in(frame, request)]]


def _check_silences(frame: pd.DataFrame, is_blank: Mask, request: Request) -> None:
    """A row with no time stands for a trial or cell with no events; among events it is a slip."""
    if not is_blank.any():
        return
    trains = group_codes(frame, [*labels_in(frame, request), *unused_in(frame, request)])
    if (is_slip := is_blank & np.isin(trains, trains[~is_blank])).any():
        mend = "Fill it in, or delete the row. Only a trial or cell with no spike has no time."
        raise request.error(frame.index[is_slip.argmax()], "the value of time_s is missing", mend)
    n_silent = len(set(trains[is_blank]))
    request.note(f"Trials or cells that were recorded and had no spike: {n_silent:,}.")
