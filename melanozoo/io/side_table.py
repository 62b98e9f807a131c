"""A table that stands beside the recordings, as a manifest does; and the onsets of trials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io.columns.headers import has_no_header
from melanozoo.io.columns.names import Heading
from melanozoo.io.columns.units import dimension
from melanozoo.io.columns.values import looks_like_number
from melanozoo.io.formats import Source, open_table, source_name
from melanozoo.io.formats.nwb import read_intervals
from melanozoo.io.options import READER_OPTIONS
from melanozoo.io.steps.assembling import check_blanks, tabulate
from melanozoo.io.steps.labels import group_codes, select
from melanozoo.io.steps.trials import NUMBER, UNTIL_NEXT, Onsets, numbered
from melanozoo.io.table import (
    CELL_LABELS,
    END,
    LIGHTS,
    ONSET,
    REPEAT_LABELS,
    START,
    SWEEP_START,
    TIME,
    TRIGGER,
    WARNING,
    Column,
    Notes,
    Request,
)
from melanozoo.options import resolve_options
from melanozoo.phrases import quoted

_DURATION = "duration_s"
_ONSET_NAMES = ("onsets", "onset time", "time", TIME, "t", "start", START, "start time", "frame")
_ONSET_COLUMNS = (
    Column(ONSET, "", unit="s", aliases=_ONSET_NAMES),
    Column(END, "", required=False, unit="s", aliases=("stop", "stop time", "end time", "offset")),
    Column(_DURATION, "", required=False, unit="s"),
)
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".gz", ".npy", ".mat")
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


def find_onsets(source: Source, request: Request) -> tuple[Onsets | None, Request]:
    """With what is then asked of the recording, as onsets change which columns it must have."""
    if request.options["onsets"] is None or not request.column(TIME):
        if request.options["around"] is not None:
            mend = "Give them, as in --set onsets=5,15,25."
            raise InputError("Option around needs onsets.", mend)
        return None, request
    if not isinstance(given := request.option("onsets"), str):
        return Onsets("as set", numbered(given)), request
    if (path := Path(given)).expanduser().is_file() and path.suffix.lower() not in (".abf", ".nwb"):
        return _from_table(given, path.name, request)
    is_nwb = not isinstance(source, pd.DataFrame) and Path(source).suffix.lower() == ".nwb"
    if is_nwb and (intervals := read_intervals(Path(str(source)), given, request)) is not None:
        if request.signal:
            request = request.requiring(Column(SWEEP_START, "", required=False, unit="s"))
        onsets, request = _from_table(intervals, f"its {given}", request)
        return replace(onsets, on_session_clock=True), request
    if given.lower().endswith(_TABLE_SUFFIXES):
        cause = f"There is no file {quoted(given, 200)} of onsets."
        raise InputError(cause, "Give its path from the working folder, or from the manifest.")
    return _from_column(given, request)


def _from_table(source: Source, name: str, request: Request) -> tuple[Onsets, Request]:
    side = side_request(source, _ONSET_COLUMNS, request)
    called = name if isinstance(source, str) else f"{request.source} ({name})"
    side = replace(side, source=called, columns=[c for c in side.columns if c.name != START])
    read = read_side_table(_upright(source, side), side, request)
    table = read.frame.assign(**{NUMBER: read.every_row.index.get_indexer(read.frame.index) + 1})
    if len(read.every_row) > len(table):
        table[UNTIL_NEXT] = _until_next(read.every_row)
    if _DURATION in table and END not in table:
        table[END] = table[ONSET] + table[_DURATION]
    if END in table and (is_backward := table[END] <= table[ONSET]).any():
        mend = "Give its end on the recording's clock, or a duration_s column instead."
        raise side.error(is_backward.idxmax(), "the trial does not end after its onset", mend)
    side.notes.add_unused()
    for note in side.notes.sentences:
        if not note.startswith("Read as"):
            request.note(note if note.startswith(WARNING) else f"{name}: {note}")
    request.notes.units |= side.notes.units  # those of columns that are not kept go with them
    table = table.drop(columns=_DURATION, errors="ignore")
    onsets = Onsets(f"from {name}", table, clock_zero_s=side.notes.clock_zero_s)
    return onsets, read.left_to_files.not_requiring(table.columns)


def _upright(source: Source, side: Request) -> Source:
    """One row of bare numbers, as MATLAB writes a vector, is a list. Two may be a start and end."""
    if not isinstance(source, str):
        return source
    try:
        table = open_table(source, replace(side, notes=Notes()))
    except InputError:  # the reading proper may settle it, or says what is wrong
        return source
    if len(table.headings) < 3 or not has_no_header(table):
        return source
    columns = [table.sample(at) for at in range(len(table.headings))]
    is_one_row = all(len(cells) == 1 and looks_like_number(cells[0]) for cells in columns)
    return pd.DataFrame({ONSET: [cells[0] for cells in columns]}) if is_one_row else source


def _until_next(table: pd.DataFrame) -> pd.Series:
    """A trial ends at the next stimulus, even at one that `where` leaves out."""
    ordered = table.sort_values(ONSET, kind="stable")
    onsets = ordered[ONSET].groupby(group_codes(ordered, list(table.filter(CELL_LABELS))))
    return onsets.shift(-1) - ordered[ONSET]


def _from_column(given: str, request: Request) -> tuple[Onsets, Request]:
    described, heading = f"from {quoted(given)}", Heading.parse(given)
    for column in request.columns:
        is_named = heading.names(column) or request.rename.get(column.name) == given
        if is_named and column.name != TIME and not column.measured:
            if request.signal is None and column.unit != "s":
                cause = f"Column {column.name} does not say when each trial of spikes began."
                raise InputError(cause, "Give onsets as times, a file, or a column of times.")
            column = replace(column, required=True, may_be_blank=True)
            return Onsets(described, column=column.name), request.requiring(column)
    holds_times = request.signal is None or dimension(heading.unit) == "time"
    name, unit = (ONSET, "s") if holds_times else (TRIGGER, "")
    request = request.requiring(Column(name, "", unit=unit, may_be_blank=True))
    return Onsets(described, column=name), replace(request, rename={**request.rename, name: given})
