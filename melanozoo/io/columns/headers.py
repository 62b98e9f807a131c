"""Finding the header among a file's first rows, below any title and above any row of units."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import pairwise

from melanozoo.io import limits
from melanozoo.io.clock import looks_like_clock
from melanozoo.io.columns.names import Heading, name_key, unit_in_cell
from melanozoo.io.columns.units import unit_symbol
from melanozoo.io.columns.values import as_label, as_western, is_missing, looks_like_number
from melanozoo.io.request import Request
from melanozoo.phrases import counted, listed, quoted

SEARCHED_ROWS = 500
_ROWS_THAT_ARE_SURELY_DATA = 30
TextRow = tuple[int, list[str]]


@dataclass(frozen=True)
class Header:
    """`row` is None where the file has no header, and its columns go by their numbers."""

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
        return max((at + 1 for at, heading in enumerate(self.headings) if heading.text), default=0)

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
        for name, status in zip(map(_heading_text, names[1:]), statuses[1:], strict=True):
            if is_rejected := status.lower() == "rejected" and request.option("iscell"):
                rejected.append(name)
            is_kept = bool(name) and not is_rejected
            headings.append(Heading(name, name, is_trace=True) if is_kept else Heading("", ""))
        return Header(headings, row, None, below + 1, 2, True, True, tuple(rejected))
    return None


def sample_of(header: Header, rows: Sequence[TextRow], position: int) -> list[str]:
    """A column's cells among the first rows, without those of comments and event marks."""
    data = (cells for number, cells in rows if number >= header.first_data_row)
    return [cells[position] for cells in data if len(cells) >= max(header.n_named, position + 1)]


def _is_mostly_digits(cells: Sequence[str]) -> bool:
    start = "".join(cells[:50])[:200]
    return sum(map(str.isdigit, start)) > sum(map(str.isalpha, start))


def _heading_text(cell: str) -> str:
    text = as_label(cell)
    return as_western(text) or text.encode("utf-8", "replace").decode()


def _known_columns(headings: Sequence[Heading], request: Request) -> tuple[int, list[int]]:
    """How many of the model's columns these headings name, and where its number columns are."""
    n_known, numbers = 0, []
    worded = [(at, one) for at, one in enumerate(headings) if not looks_like_number(one.text)]
    for column in request.columns:
        given = request.rename.get(column.name)
        for position, heading in worded:
            if given is None:
                is_match = heading.rank_as(column) is not None
            else:
                is_match = heading.rank_as_named(given) is not None or (
                    "*" in given and fnmatchcase(heading.text.casefold(), given.casefold())
                )
            if is_match:
                n_known += 1
                numbers += [position] if column.kind == "number" else []
                break
    return n_known, numbers


def _header_at(rows: Sequence[TextRow], index: int, request: Request) -> Header:
    row, cells = rows[index]
    headings = [Heading.parse(_heading_text(cell)) for cell in cells]
    n_known, numbers = _known_columns(headings, request)
    below, units_row = list(rows[index + 1 : index + 4]), None
    # Where no number is needed, as in a manifest, a cell called `a` or `s` is no unit.
    may_lack_numbers = not any(each.required and each.kind == "number" for each in request.columns)
    is_data = may_lack_numbers and below and any(map(_is_word, below[0][1]))
    if below and not is_data and _is_row_of_units(below[0][1], numbers):
        units_row, units = below.pop(0)
        for position, cell in enumerate(units[: len(headings)]):
            headings[position] = _with_unit(headings[position], _heading_text(cell))
    first = [cells for _, cells in below[:2]]
    under = [each[numbers[0]] if numbers[0] < len(each) else "?" for each in first if numbers]
    heads_numbers = _are_numbers(under)
    fits_data = bool(first) and _width(first[0]) <= len(cells) and _width(cells) <= len(first[0])
    first_data_row = (units_row or row) + 1
    return Header(headings, row, units_row, first_data_row, n_known, heads_numbers, fits_data)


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
    return any(unit_in_cell(_heading_text(cell)) is not None for cell in telling)


def _with_unit(heading: Heading, cell: str) -> Heading:
    bracketed = unit_in_cell(cell)
    unit = cell if bracketed is None else bracketed
    if is_missing(unit.strip("-")) or not heading.text or unit_symbol(unit) == heading.unit:
        return heading
    return Heading(f"{heading.text} ({unit})", heading.text, unit_symbol(unit))


def _header_above_numbers(rows: Sequence[TextRow], request: Request) -> Header:
    """For a file that names none of the model's columns, so that a message can list its own."""
    if not any(column.kind == "number" for column in request.columns):
        return _header_at(rows, 0, request)
    patterns = Counter(tuple(map(looks_like_number, cells)) for _, cells in rows[-5:])
    pattern = max(patterns, key=lambda each: (patterns[each], sum(each)))
    if not any(pattern):
        return _header_at(rows, 0, request)
    start = next(index for index, (_, cells) in enumerate(rows) if _is_like(cells, pattern))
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
    names = [str(position + 1) for position in range(len(cells))]
    return Header([Heading(name, name) for name in names], None, None, row, fits_data=True)


def _is_like(cells: Sequence[str], numbers: Sequence[bool]) -> bool:
    under = [cell for cell, is_number in zip(cells, numbers, strict=False) if is_number]
    return len(cells) == len(numbers) and _are_numbers(under)


def _are_numbers(cells: Sequence[str]) -> bool:
    """At least one number, and nothing else but missing values."""
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(present) and all(
        looks_like_number(cell) or looks_like_clock(cell) for cell in present
    )


def describe_header(header: Header, rows: Sequence[TextRow], request: Request) -> None:
    """Note what was passed over; refuse to pass over what looks like data."""
    above = [row for row in rows if row[0] < (header.row or header.first_data_row)]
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
    if header.rejected:
        request.note(
            f"Left out as rejected, unless --set iscell=false: {listed(header.rejected, 8)}."
        )
    if header.units_row:
        request.note(f"Row {header.units_row} gives the units.")
