"""A table that stands beside the recordings and labels them: a manifest, or a list of onsets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io.columns.names import Heading
from melanozoo.io.formats import Source, open_table, source_name
from melanozoo.io.options import READER_OPTIONS
from melanozoo.io.steps.assembling import check_blanks, tabulate
from melanozoo.io.steps.labels import select
from melanozoo.io.table import (
    CELL_LABELS,
    LIGHTS,
    REPEAT_LABELS,
    SWEEP_START,
    TIME,
    Column,
    Request,
)
from melanozoo.options import resolve_options

Result = TypeVar("Result")


@dataclass(frozen=True)
class SideTable:
    frame: pd.DataFrame
    """Its own columns, those of the model that it gives, and its others as labels."""
    every_row: pd.DataFrame
    """With those that `where` left out."""
    request: Request
    left_to_files: Request
    """The recordings' request, less the columns, `--column` and `--where` that this one took."""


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


def settled(read: Callable[[Request], Result], side: Request, request: Request) -> Result:
    """Read again with the recordings' `sheet` or `decimal`, if this table turns out to ask."""
    try:
        return read(side)
    except InputError as error:
        for name in ("sheet", "decimal"):
            if request.options[name] != side.options[name] and f"--set {name}=" in error.mend:
                options = {**side.options, name: request.option(name)}
                return settled(read, replace(side, options=options), request)
        raise


def _synonyms(column: Column, request: Request) -> list[str]:
    alike = next((names for names in (CELL_LABELS, REPEAT_LABELS) if column.name in names), ())
    return [name for name in alike if not request.column(name)]


def read_side_table(source: Source, side: Request, request: Request) -> SideTable:
    """Takes from `request` each `--column` and `--where` that names one of the table's headings."""

    def read(side: Request) -> tuple[pd.DataFrame, Request]:
        table = open_table(source, side)
        for ours, given in side.rename.items():
            is_here = not given.isdecimal() and any(each.is_named(given) for each in table.headings)
            if request.column(ours) and not is_here:
                side = side.without_renaming([ours])
        return tabulate(table, side, every_column=True), side

    rename = {ours: given for ours, given in request.rename.items() if side.column(ours)}
    every_row, side = settled(read, replace(side, rename=rename), request)
    frame, where = every_row, dict(request.where)
    for key in request.where:
        if (name := _column_called(key, frame, side)) is not None:
            frame = select(frame, {name: where.pop(key)}, side)
    frame = check_blanks(frame, side)
    request.notes.used_options |= side.notes.used_options
    rest = replace(request, where=where).without_renaming(side.rename).not_requiring(frame.columns)
    return SideTable(frame, every_row, side, rest)


def _column_called(key: str, frame: pd.DataFrame, side: Request) -> str | None:
    for name in map(str, frame):
        heading = Heading.parse(side.rename.get(name, name))
        if Heading.parse(key).names(side.column(name)) or heading.is_named(key):
            return name
    return None
