"""When trials begin: from a list, a file, an NWB trials table, or a column of the recording."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io.clock import DAY_S
from melanozoo.io.columns.names import Heading
from melanozoo.io.columns.units import dimension
from melanozoo.io.columns.values import looks_like_number
from melanozoo.io.formats.nwb import read_intervals
from melanozoo.io.formats.opening import Source, open_grid
from melanozoo.io.grouping import Codes, group_codes
from melanozoo.io.request import (
    CELL_LABELS,
    END,
    ONSET,
    REPEAT_LABELS,
    START,
    SWEEP_START,
    TIME,
    TRIGGER,
    Request,
)
from melanozoo.io.side_table import read_side_table, side_request
from melanozoo.io.steps.light import trigger_is_on
from melanozoo.io.table import WARNING, Column
from melanozoo.phrases import quoted

NUMBER = "number of the onset"
UNTIL_NEXT = "time to the next onset"
_DURATION = "duration_s"
_ONSET_NAMES = ("onsets", "onset time", "time", TIME, "t", "start", START, "start time", "frame")
ONSET_COLUMNS = (
    Column(ONSET, "", unit="s", aliases=_ONSET_NAMES),
    Column(END, "", required=False, unit="s", aliases=("stop", "stop time", "end time", "offset")),
    Column(_DURATION, "", required=False, unit="s"),
)
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".gz", ".npy", ".mat")


@dataclass(frozen=True)
class Onsets:
    """Either a table with a row for each onset, or the recording's column that marks them."""

    described: str
    table: pd.DataFrame | None = None
    column: str = ""
    clock_zero_s: float | None = None
    on_session_clock: bool = False

    def seconds(self, request: Request) -> pd.DataFrame | None:
        """The table, with clock times counted from where the recording's are."""
        if self.table is None or self.clock_zero_s is None:
            return self.table
        if request.clock_zero_s is None and self.clock_zero_s:
            cause = f"The onsets are times of day, but the times of {request.source} are not."
            raise InputError(cause, "Give the onsets in seconds on the recording's clock.")
        zero = request.clock_zero_s or 0.0
        shift = self.clock_zero_s - zero
        if (self.clock_zero_s < DAY_S) != (zero < DAY_S):  # only one of them has dates
            shift = (shift + DAY_S / 2) % DAY_S - DAY_S / 2
        times = [name for name in (ONSET, END) if name in self.table]
        return self.table.assign(**{name: (self.table[name] + shift).round(6) for name in times})


def find_onsets(source: Source, request: Request) -> Onsets | None:
    """Before the recording is read, as this changes which columns it must have."""
    if (given := request.options["onsets"]) is None or not request.column(TIME):
        if request.options["around"] is not None:
            raise InputError(
                "Option around needs onsets.", "Give them, as in --set onsets=5,15,25."
            )
        return None
    request.option("onsets")
    if not isinstance(given, str):
        table = pd.DataFrame({ONSET: given, NUMBER: np.arange(1, len(given) + 1)})
        return Onsets("as set", table)
    is_nwb = not isinstance(source, pd.DataFrame) and Path(source).suffix.lower() == ".nwb"
    if Path(given).expanduser().is_file():
        return _from_table(given, Path(given).name, request)
    if is_nwb and (intervals := read_intervals(Path(str(source)), given, request)) is not None:
        if request.signal:
            request.require(Column(SWEEP_START, "", required=False, unit="s"))
        return replace(_from_table(intervals, f"its {given}", request), on_session_clock=True)
    if given.lower().endswith(_TABLE_SUFFIXES):
        cause = f"There is no file {quoted(given, 200)} of onsets."
        raise InputError(cause, "Give its path from the working folder, or from the manifest.")
    return _from_column(given, request)


def _from_table(source: Source, name: str, request: Request) -> Onsets:
    side = side_request(source, ONSET_COLUMNS, request)
    side.columns = [column for column in side.columns if column.name != START]
    side.source = name if isinstance(source, str) else f"{request.source} ({name})"
    read = read_side_table(_upright(source, side), side, request)
    table = read.frame.assign(**{NUMBER: read.places})
    if len(read.every_row) > len(table):
        table[UNTIL_NEXT] = _until_next(read.every_row)
    if _DURATION in table and END not in table:
        table[END] = table[ONSET] + table[_DURATION]
    if END in table and (is_backward := table[END] <= table[ONSET]).any():
        mend = "Give its end on the recording's clock, or a duration_s column instead."
        raise side.error(is_backward.idxmax(), "the trial does not end after its onset", mend)
    side.note_unused()
    for note in side.notes:
        if not note.startswith("Read as"):
            request.note(note if note.startswith(WARNING) else f"{name}: {note}")
    request.make_optional(map(str, table))
    request.units |= {name: unit for name, unit in side.units.items() if request.column(name)}
    table = table.drop(columns=_DURATION, errors="ignore")
    return Onsets(f"from {name}", table, clock_zero_s=side.clock_zero_s)


def _upright(source: Source, side: Request) -> Source:
    """One row of bare numbers, as MATLAB writes a vector, is a list. Two may be a start and end."""
    if not isinstance(source, str):
        return source
    try:
        grid = open_grid(source, replace(side, notes=[]))
    except InputError:  # the reading proper may settle it, or says what is wrong
        return source
    numbers = [str(at + 1) for at in range(len(grid.headings))]
    if len(numbers) < 3 or [each.text for each in grid.headings] != numbers:
        return source
    columns = [grid.sample(at) for at in range(len(numbers))]
    if not all(len(cells) == 1 and looks_like_number(cells[0]) for cells in columns):
        return source
    return pd.DataFrame({ONSET: [cells[0] for cells in columns]})


def _until_next(table: pd.DataFrame) -> pd.Series:
    """A trial ends at the next stimulus, even at one that `where` leaves out."""
    ordered = table.sort_values(ONSET, kind="stable")
    onsets = ordered[ONSET].groupby(group_codes(ordered, list(table.filter(CELL_LABELS))))
    return onsets.shift(-1) - ordered[ONSET]


def _from_column(given: str, request: Request) -> Onsets:
    described, heading = f"from {quoted(given)}", Heading.parse(given)
    for column in request.columns:
        is_named = heading.rank_as(column) is not None or request.rename.get(column.name) == given
        if is_named and column.name != TIME and not column.measured:
            if request.signal is None and column.unit != "s":
                cause = f"Column {column.name} does not say when each trial of spikes began."
                raise InputError(cause, "Give onsets as times, a file, or a column of times.")
            request.require(replace(column, required=True, may_be_blank=True))
            return Onsets(described, column=column.name)
    holds_times = request.signal is None or dimension(heading.unit) == "time"
    column = Column(ONSET, "", unit="s") if holds_times else Column(TRIGGER, "")
    request.require(replace(column, may_be_blank=True))
    request.rename = {**request.rename, column.name: given}
    return Onsets(described, column=column.name)


def marked_onsets(frame: pd.DataFrame, rows: Codes, name: str, request: Request) -> pd.DataFrame:
    """The onsets that a column marks in one recording, whose `rows` are in time order."""
    column, cells = request.column(name), frame[name].iloc[rows]
    if column and column.unit == "s":
        times = np.unique(cells.dropna().to_numpy())
    else:
        if column and column.kind == "label":
            is_start = np.diff(cells.cat.codes.to_numpy(), prepend=-1) != 0
            is_start &= ~cells.isin([""] if name in REPEAT_LABELS else ["", "0"]).to_numpy()
        else:
            is_on = trigger_is_on(np.nan_to_num(cells.to_numpy()))
            is_start = is_on & ~np.append(True, is_on[:-1])
            if is_on[0]:
                request.note("The trigger is already on as the recording starts: that is no onset.")
        times = frame[TIME].to_numpy()[rows[is_start]]
    return pd.DataFrame({ONSET: times, NUMBER: np.arange(1, len(times) + 1)})
