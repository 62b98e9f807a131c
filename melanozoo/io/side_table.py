"""A table that stands beside the recordings and labels them: a manifest, or a list of onsets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io.checking import check_blanks
from melanozoo.io.columns.names import Heading
from melanozoo.io.formats.opening import Source, open_grid, source_name, tabulate
from melanozoo.io.options import READER_OPTIONS
from melanozoo.io.request import CELL_LABELS, LIGHTS, REPEAT_LABELS, SWEEP_START, TIME, Request
from melanozoo.io.selecting import select
from melanozoo.io.table import Column
from melanozoo.options import resolve_options

Result = TypeVar("Result")


@dataclass(frozen=True)
class SideTable:
    frame: pd.DataFrame
    """Its own columns, those of the model that it gives, and its others as labels."""
    request: Request
    places: pd.Series
    """Each row's number from 1, before `where` left any out."""
    every_row: pd.DataFrame
    """With those that `where` left out."""


def side_request(source: Source, own: Sequence[Column], request: Request) -> Request:
    """Of the options about the recordings' format, only a lab's encoding holds for it too."""
    taken = {TIME, SWEEP_START, *LIGHTS, *(column.name for column in own)}
    labels = [
        replace(column, required=False, aliases=(*column.aliases, *_synonyms(column, request)))
        for column in request.columns
        if column.name not in taken and not column.measured
    ]
    carried = {name: request.options[name] for name in ("ignore", "frame_rate", "encoding")}
    options = resolve_options(READER_OPTIONS, carried)
    return Request(source_name(source), [*own, *labels], {}, {}, options)


def settled(name: str, read: Callable[[], Result], side: Request, request: Request) -> Result:
    """Read again with the recordings' option `name`, if this table turns out to ask for it."""
    try:
        return read()
    except InputError as error:
        if request.options[name] is None or f"--set {name}=" not in error.mend:
            raise
    side.options = {**side.options, name: request.option(name)}
    return read()


def _synonyms(column: Column, request: Request) -> list[str]:
    alike = next((names for names in (CELL_LABELS, REPEAT_LABELS) if column.name in names), ())
    return [name for name in alike if not request.column(name)]


def read_side_table(source: Source, side: Request, request: Request) -> SideTable:
    """Takes from `request` each `--column` and `--where` that names one of the table's headings."""
    side.rename = {ours: given for ours, given in request.rename.items() if side.column(ours)}
    grid = settled("sheet", lambda: open_grid(source, side), side, request)

    def heads(given: str) -> bool:
        return any(each.rank_as_named(given) is not None for each in grid.headings)

    side.rename = {
        ours: given
        for ours, given in side.rename.items()
        if not request.column(ours) or (heads(given) and not given.isdecimal())
    }
    request.rename = {ours: it for ours, it in request.rename.items() if ours not in side.rename}
    frame = settled("decimal", lambda: tabulate(grid, side, every_column=True), side, request)
    every_row, places = frame, pd.Series(np.arange(1, len(frame) + 1), index=frame.index)
    for key, value in dict(request.where).items():
        if (name := _column_called(key, frame, side)) is not None:
            frame = select(frame, {name: value}, side)
            request.where = {other: it for other, it in request.where.items() if other != key}
    frame = check_blanks(frame, side)
    request.used_options |= side.used_options
    return SideTable(frame, side, places[frame.index], every_row)


def _column_called(key: str, frame: pd.DataFrame, side: Request) -> str | None:
    for name in map(str, frame):
        column = side.column(name)
        is_ours = column and Heading.parse(key).rank_as(column) is not None
        if is_ours or Heading.parse(side.rename.get(name, name)).rank_as_named(key) is not None:
            return name
    return None
