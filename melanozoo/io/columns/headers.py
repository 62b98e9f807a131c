"""Finding the header among a file's first rows, and what imaging programs mean by theirs."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, pairwise

import numpy as np

from melanozoo.io import limits
from melanozoo.io.columns.names import Heading, channel_in, name_key, named_channels, unit_in_cell
from melanozoo.io.columns.units import dimension, unit_symbol
from melanozoo.io.columns.values import (
    RawTable,
    as_label,
    as_number,
    is_missing,
    looks_like_clock,
    looks_like_number,
)
from melanozoo.io.table import TIME, Column, Request
from melanozoo.phrases import counted, listed, quoted

SEARCHED_ROWS = 500
_ROWS_THAT_ARE_SURELY_DATA = 30
# Multi Measure without "One row per slice" has a row for each ROI in each frame.
IMAGEJ_MEAN = Heading("Mean", "fluorescence")
_IMAGEJ_TRACE = re.compile(r"Mean(\d+|\(.*\))")
_METAFLUOR_RATIO = re.compile(r"R\d+ R1")
_FEWEST_TIMES = 10
TextRow = tuple[int, list[str]]


@dataclass(frozen=True)
class Header:
    """`row` is None where the file has no header, and its columns go by their numbers."""

    first_rows: Sequence[TextRow]
    headings: list[Heading]
    row: int | None
    units_row: int | None
    first_data_row: int
    n_known: int = 0
    heads_numbers: bool = False
    fits_data: bool = False
    rejected: tuple[str, ...] = ()
    """Cells that the exporting program marks so, and whose headings are left empty."""

    @cached_property
    def n_named(self) -> int:
        """The width without the unnamed columns that a trailing separator leaves."""
        return _width([heading.text for heading in self.headings])

    def sample(self, position: int) -> list[str]:
        """A column's cells among the first rows, without those of comments and event marks."""
        data = (cells for number, cells in self.first_rows if number >= self.first_data_row)
        return [cells[position] for cells in data if len(cells) >= max(self.n_named, position + 1)]

    @property
    def merit(self) -> tuple[int, ...]:
        """Larger for the better of two readings of one file."""
        place = -self.first_data_row if self.heads_numbers else 0
        is_split = len(self.headings) > 1 and not self.n_known
        return (self.heads_numbers, place, self.n_known, self.fits_data, is_split)


def find_header(rows: Sequence[TextRow], request: Request) -> Header:
    """The first row that names a number column of the model and has numbers under that name.

    Failing that, the row that names most columns; failing that, the row above the first numbers.
    `rows` are not blank, and there is at least one.
    """
    if inscopix := _inscopix_header(rows, request):
        return inscopix
    best: Header | None = None
    n_numeric = 0
    for index, (_, cells) in enumerate(rows):
        n_numeric = n_numeric + 1 if _is_mostly_digits(cells) else 0
        if n_numeric > _ROWS_THAT_ARE_SURELY_DATA:
            break
        if all(looks_like_number(cell) or not cell for cell in cells):
            continue
        limits.check_columns(len(cells), request.source)
        header = _header_at(rows, index, request)
        if best and header.headings == best.headings:
            continue  # a second table must not take the place of a first that has a flaw
        if header.heads_numbers:
            return header
        if header.n_known > (best.n_known if best else 0):
            best = header
    if best and (best.fits_data or best.n_known > 1):
        return best
    fallback = _header_above_numbers(rows, request)
    return best if best and not (fallback.fits_data and fallback.row) else fallback


def _inscopix_header(rows: Sequence[TextRow], request: Request) -> Header | None:
    """Inscopix names its cells in one row, and gives the time's heading and their status below."""
    for (row, names), (below, statuses) in pairwise(rows[:_ROWS_THAT_ARE_SURELY_DATA]):
        if name_key(statuses[0]) != "timescellstatus" or len(names) != len(statuses):
            continue
        headings, rejected = [Heading("Time (s)", "Time", "s")], []
        for name, status in zip(map(as_label, names[1:]), statuses[1:], strict=True):
            if is_rejected := status.lower() == "rejected" and request.option("iscell"):
                rejected.append(name)
            is_kept = bool(name) and not is_rejected
            headings.append(Heading(name, name, is_trace=True) if is_kept else Heading("", ""))
        return Header(rows, headings, row, None, below + 1, 2, True, True, tuple(rejected))
    return None


def _is_mostly_digits(cells: Sequence[str]) -> bool:
    start = "".join(cells[:50])[:200]
    return sum(map(str.isdigit, start)) > sum(map(str.isalpha, start))


def _header_at(rows: Sequence[TextRow], index: int, request: Request) -> Header:
    row, cells = rows[index]
    headings = [Heading.parse(as_label(cell)) for cell in cells]
    worded = [(at, each) for at, each in enumerate(headings) if not looks_like_number(each.text)]
    n_known, numbers = 0, []  # of the model's columns, and where its number columns are
    for column in request.columns:
        found = next((at for at, each in worded if each.stands_for(column, request.rename)), None)
        n_known += found is not None
        numbers += [found] if found is not None and column.kind == "number" else []
    below, units_row = list(rows[index + 1 : index + 4]), None
    # Where no number is needed, as in a manifest, a cell called `a` or `s` is no unit.
    may_lack_numbers = not any(each.required and each.kind == "number" for each in request.columns)
    is_data = may_lack_numbers and below and any(map(_is_word, below[0][1]))
    if below and not is_data and _is_row_of_units(below[0][1], numbers):
        units_row, units = below.pop(0)
        for position, cell in enumerate(units[: len(headings)]):
            headings[position] = _with_unit(headings[position], as_label(cell))
    first = [cells for _, cells in below[:2]]
    under = [each[numbers[0]] if numbers[0] < len(each) else "?" for each in first if numbers]
    heads_numbers = _are_numbers(under)
    fits_data = bool(first) and _width(first[0]) <= len(cells) and _width(cells) <= len(first[0])
    first_data_row = (units_row or row) + 1
    return Header(rows, headings, row, units_row, first_data_row, n_known, heads_numbers, fits_data)


def _is_word(cell: str) -> bool:
    return not is_missing(cell.strip("-")) and unit_in_cell(cell) is None


def _width(cells: Sequence[str]) -> int:
    return max((position + 1 for position, cell in enumerate(cells) if cell), default=0)


def _is_row_of_units(cells: Sequence[str], numbers: Sequence[int]) -> bool:
    if any(looks_like_number(cell) or looks_like_clock(cell) for cell in cells):
        return False
    if not "".join(cells).strip("-"):
        return True
    telling = [cells[at] for at in numbers if at < len(cells)] if numbers else cells
    if all(map(is_missing, telling)):
        telling = [cell for cell in cells if len(cell) > 1 or cell == "s"]
    return any(unit_in_cell(as_label(cell)) is not None for cell in telling)


def _with_unit(heading: Heading, cell: str) -> Heading:
    bracketed = unit_in_cell(cell)
    unit = cell if bracketed is None else bracketed
    if is_missing(unit.strip("-")) or not heading.text or unit_symbol(unit) == heading.unit:
        return heading
    return Heading(f"{heading.text} ({unit})", heading.text, unit_symbol(unit))


def _header_above_numbers(rows: Sequence[TextRow], request: Request) -> Header:
    """For a file that names none of the model's columns, so that a message can list its own."""
    patterns = Counter(tuple(map(looks_like_number, cells)) for _, cells in rows[-5:])
    pattern = max(patterns, key=lambda each: (patterns[each], sum(each)))
    if not any(pattern) or not any(column.kind == "number" for column in request.columns):
        return _header_at(rows, 0, request)
    start = next(
        index
        for index, (_, cells) in enumerate(rows)
        if len(cells) == len(pattern) and _are_numbers(list(compress(cells, pattern)))
    )
    if start > 1 and _is_row_of_units(rows[start - 1][1], ()):
        above_units = _header_at(rows, start - 2, request)
        if above_units.fits_data:
            return above_units
    if start > 0 and (header := _header_at(rows, start - 1, request)).fits_data:
        return header
    if start > 0 and len(header.headings) > 1:
        return header  # the rows that do not fit it are refused when they are read
    row, cells = rows[start]
    limits.check_columns(len(cells), request.source)
    return Header(
        rows,
        [Heading(name, name) for name in _numbers_up_to(len(cells))],
        None,
        None,
        row,
        fits_data=True,
    )


def _are_numbers(cells: Sequence[str]) -> bool:
    """At least one number, and nothing else but missing values."""
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(present) and all(
        looks_like_number(cell) or looks_like_clock(cell) for cell in present
    )


def describe_header(header: Header, request: Request) -> None:
    """Note what was passed over; refuse to pass over what looks like data."""
    above = [row for row in header.first_rows if row[0] < (header.row or header.first_data_row)]
    data = [
        number
        for number, cells in above
        if len(cells) == len(header.headings)
        and all(looks_like_number(cell) or not cell for cell in cells)
    ]
    if len(data) > 2:
        cause = f"numbers start here, above the table that starts at row {header.first_data_row}"
        raise request.error(data[0], cause, "Keep one table in a file, with its header on top.")
    if above:
        title = quoted(" ".join(cell for cell in above[0][1] if cell), 40)
        request.note(f"Passed over {counted(len(above), 'row')} above the table, from {title}.")
    if header.row is None and request.options["wide"] and request.signal is None:
        cause = "these numbers may be the columns' labels or the first times"
        raise request.error(header.first_data_row, cause, "Head the columns cell1, cell2, ...")
    if header.row is None:
        request.note("There is no header, so the columns go by their numbers, from 1.")
    if rejected := listed(header.rejected, 8):
        request.note(f"Left out as rejected, unless --set iscell=false: {rejected}.")
    if header.units_row:
        request.note(f"Row {header.units_row} gives the units.")


def interpret_headings(table: RawTable, request: Request) -> list[Heading]:
    """The table's headings, less those to ignore, with the times and the traces marked."""
    headings = list(table.headings)
    for given in request.options["ignore"] or ():
        for at in (at for at, heading in enumerate(table.headings) if heading.is_named(given)):
            request.option("ignore")
            request.note(f"Column {table.headings[at].text!r} is ignored, as set.")
            headings[at] = Heading("", "")
    if (signal := request.signal) is None:
        return headings
    is_unit = any(dimension(each.text) == "time" and each.text[1:] for each in headings)
    if (time := request.column(TIME)) and not (is_unit or _has(time, headings, request)):
        _mark_times(headings, table, request)
    if _has(signal, headings, request):
        return headings
    is_imaging = signal.name == "fluorescence"
    texts = [each.text if each.name != "time" else "" for each in headings]
    if named := named_channels(request):
        is_trace = [channel_in(text, named) is not None for text in texts]
    elif has_no_header(table):
        # Where the times repeat, one of the other columns is a label.
        is_wide = _rises(table.sample(0)) == (TIME in request.rename or not texts[0])
        taken = set(request.rename.values())
        is_trace = [bool(text and is_wide and text not in taken) for text in texts]
        if sum(is_trace) == 1 and not request.options["wide"]:
            at = is_trace.index(True)
            headings[at] = replace(headings[at], name=signal.name)
            return headings
        is_trace = [each and is_imaging for each in is_trace]
    elif is_imaging and "Mean" in texts:
        headings[texts.index("Mean")] = IMAGEJ_MEAN
        return headings
    elif any(map(_METAFLUOR_RATIO.fullmatch, texts)):
        request.note("Read as a MetaFluor log: the signal is each region's first ratio.")
        is_trace = [bool(_METAFLUOR_RATIO.fullmatch(text)) for text in texts]
    else:
        is_trace = [bool(_IMAGEJ_TRACE.fullmatch(text)) for text in texts]
    return [
        replace(heading, is_trace=True) if marked else heading
        for heading, marked in zip(headings, is_trace, strict=True)
    ]


def _numbers_up_to(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]


def has_no_header(table: RawTable) -> bool:
    return [each.text for each in table.headings] == _numbers_up_to(len(table.headings))


def _has(column: Column, headings: Sequence[Heading], request: Request) -> bool:
    return column.name in request.rename or any(each.names(column) for each in headings)


def _rises(cells: Sequence[str]) -> bool:
    """As times do, and no noisy signal."""
    numbers = np.array([as_number(cell) for cell in cells])
    return len(numbers) >= _FEWEST_TIMES and bool((np.diff(numbers) > 0).all())


def _mark_times(headings: list[Heading], table: RawTable, request: Request) -> None:
    """A column of frame numbers, or a first column without a heading that rises."""
    keys = [name_key(each.text) for each in headings]
    if counters := [keys.index(word) for word in ("frame", "frames", "slice") if word in keys]:
        cells = table.sample(counters[0])
        if len(set(cells)) > 1 and all(map(str.isdecimal, cells)):
            headings[counters[0]] = Heading(headings[counters[0]].text, "time", "frames")
            return
    first = table.sample(0)
    labels = [each for each in request.columns if each.kind == "label"]
    has_labels = any(each.names(label) for each in headings for label in labels)
    has_traces = any(each.is_trace or _IMAGEJ_TRACE.fullmatch(each.text) for each in headings)
    is_long = ("mean" in keys and "label" in keys) or (has_labels and not has_traces)
    is_headed = table.headings[0].text and not has_no_header(table)
    if is_headed or is_long or not headings[1:] or not first[1:]:
        return
    if (np.diff([as_number(cell) for cell in first]) == 1).all():
        headings[0] = Heading(headings[0].text or "frame", "time", "frames")
    elif _rises(first) and (request.options["frame_rate"] or request.options["time_unit"]):
        headings[0] = Heading(headings[0].text or "1", "time")
