"""A grid's values under our names and in our units, one sample a row."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.clock import since_start
from melanozoo.io.columns.layout import Layout, Wide
from melanozoo.io.columns.names import Heading, name_key
from melanozoo.io.columns.units import dimension, factor, find_unit, scaled, unit_symbol
from melanozoo.io.grid import Values
from melanozoo.io.request import TIME, Request
from melanozoo.io.table import Column
from melanozoo.phrases import counted, listed, quoted


def assemble(
    values: Values, headings: Sequence[Heading], layout: Layout, request: Request
) -> pd.DataFrame:
    """The frame, with labels as categories. The units of its numbers go to the request."""
    columns = {key: values.columns[at] for key, at in (layout.filters | layout.unused).items()}
    units = request.units
    for column in request.columns:
        if (position := layout.positions.get(column.name)) is None:
            continue
        heading, cells = headings[position], values.columns[position]
        if name_key(heading.text) != name_key(column.name) and (
            heading.name != column.name or not heading.unit
        ):
            request.note(f"Column {quoted(heading.text)} is {column.name}.")
        if position in layout.clocks:
            is_length = column.name == "duration_s"
            cells = cells if is_length else since_start(np.asarray(cells), request)
            units[column.name] = "s"
        elif isinstance(cells, np.ndarray):
            cells, units[column.name] = _in_our_unit(cells, heading, column, request)
        columns[column.name] = cells
    frame = pd.DataFrame(columns, index=values.rows, copy=False)
    if layout.wide:
        frame, unit = _stack(frame, values, headings, layout.wide, request)
        units[layout.wide.column.name] = unit
    used = {at for at, kind in layout.kinds(request).items() if kind != "unused"}
    request.unused = [each.text for at, each in enumerate(headings) if each.text and at not in used]
    return frame


def _in_our_unit(
    numbers: NDArray[np.float64], heading: Heading, column: Column, request: Request
) -> tuple[NDArray[np.float64], str]:
    if column.measured or not column.unit:
        return numbers, heading.unit
    unit = _stated_unit(heading, column, request)
    if not unit and column.name == TIME and request.signal and _counts_frames(numbers):
        if request.options["frame_rate"]:
            unit = "frames"
        elif not heading.text:
            request.warn("The times count 1, 2, 3, like frames. If so, give --set frame_rate=HZ.")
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


def _counts_frames(numbers: NDArray[np.float64]) -> bool:
    steps = np.diff(numbers[:1000])
    return bool(
        (numbers[:1000] % 1 == 0).all() and steps.any() and np.median(steps[steps != 0]) == 1
    )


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
) -> tuple[pd.DataFrame, str]:
    """A wide table as a long one, each column's rows after the last's."""
    traces: dict[str, tuple[NDArray[np.float64], str]] = {}
    empty = []
    for position in wide.positions:
        heading = _label_and_unit(headings[position])
        numbers = np.asarray(values.columns[position])
        if heading.name in traces:
            cause = f"{request.source} has two columns called {quoted(heading.name)}."
            raise InputError(cause, f"Give each {wide.label} its own heading.")
        if np.isnan(numbers).all() and not request.keeps_silence:
            empty.append(heading.text)
        else:
            traces[heading.name] = _in_our_unit(numbers, heading, wide.column, request)
    if not traces:
        cause = f"{request.source}: the columns {listed(empty)} hold no numbers."
        raise InputError(cause, "Check that the export finished.")
    limits.check_rows(len(shared) * len(traces), request.source)
    signal, unit = _in_one_unit(traces, request)
    frame = shared.take(np.tile(np.arange(len(shared)), len(traces)))
    codes = np.repeat(np.arange(len(traces), dtype=np.int32), len(shared))
    frame[wide.label] = pd.Categorical.from_codes(codes, pd.Index(list(traces), dtype=object))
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
            request.warn(f"There are more {wide.label}s than samples. Each must be a column.")
        return frame, unit
    is_kept = ~np.isnan(signal).reshape(len(traces), -1)
    is_kept[:, 0] |= ~is_kept.any(axis=1)
    return frame[is_kept.ravel()], unit


def _label_and_unit(heading: Heading) -> Heading:
    """`Cell 1 (pA)` has a unit; in `Cell 1 (WT)`, `Cell (A)` and `Cell A` all is label."""
    is_bracketed = heading.text.endswith((")", "]", "}"))
    is_numbered = any(letter.isdigit() for letter in heading.name)
    is_clear = len(heading.unit) > 1 or (is_bracketed and is_numbered)
    if find_unit(heading.unit) and is_clear:
        return heading
    return Heading(heading.text, heading.text)


def _in_one_unit(
    traces: dict[str, tuple[NDArray[np.float64], str]], request: Request
) -> tuple[NDArray[np.float64], str]:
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
