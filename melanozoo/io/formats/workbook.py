"""Excel workbooks, through openpyxl."""

import re
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

from melanozoo.errors import InputError, import_extra
from melanozoo.io import limits
from melanozoo.io.columns.headers import (
    SEARCHED_ROWS,
    Header,
    TextRow,
    describe_header,
    find_header,
)
from melanozoo.io.columns.values import (
    Kinds,
    RawTable,
    Row,
    Values,
    as_block,
    as_label,
    choose_parser,
    collect,
    number_positions,
    refuse_totals,
)
from melanozoo.io.formats.raw import noting_warnings, reading
from melanozoo.io.table import Request
from melanozoo.phrases import in_prose, listed, quoted

_BLOCK_CELLS = 200_000


def read_workbook(path: Path, request: Request) -> RawTable:
    limits.check_archive(path)
    with _opened(path, request) as book:
        starts = {sheet.title: rows for sheet in book.worksheets if (rows := _first_rows(sheet))}
        hidden = [name for name in starts if book[name].sheet_state != "visible"]
    if not starts:
        raise request.unfinished("is empty")
    if request.options["sheet"] is None and len(hidden) == len(starts):
        request.notes.warn(f"Every sheet with anything in it is hidden: {listed(hidden)}.")
    elif request.options["sheet"] is None and hidden:
        starts = {name: rows for name, rows in starts.items() if name not in hidden}
        request.note(f"Hidden, and so read only with --set sheet=NAME: {listed(hidden)}.")
    sheet = _choose_sheet(starts, request)
    header = find_header(starts[sheet], request)
    request.note(f"Read sheet {quoted(sheet)} of the workbook.")
    describe_header(header, request)
    return RawTable(header.headings, header.sample, partial(_values, path, sheet, header, request))


@contextmanager
def _opened(path: Path, request: Request) -> Iterator[Any]:
    openpyxl = import_extra("openpyxl", f"Reading {request.source}")
    mend = "Open it in a spreadsheet and save it again as .xlsx or CSV."
    with (
        reading(request.source, "an Excel workbook", mend),
        path.open("rb") as stream,
        noting_warnings("openpyxl", request),
        closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
    ):
        yield book


def _choose_sheet(starts: dict[str, list[TextRow]], request: Request) -> str:
    if (given := request.option("sheet")) is not None:
        names = [name for name in starts if name.strip().casefold() == given.casefold()]
        cause = f"{request.source} has no sheet {quoted(given)} with anything in it."
    else:
        headers = {name: find_header(rows, request) for name, rows in starts.items()}
        names = [name for name, header in headers.items() if header.heads_numbers]
        names = names or [name for name in headers if headers[name].n_known] or list(starts)
        cause = f"{request.source} has several sheets that could hold the recording."
    if len(names) != 1:
        raise InputError(cause, f"Give --set sheet=NAME, one of: {listed(names or starts)}.")
    return names[0]


def _values(path: Path, sheet: str, header: Header, request: Request, kinds: Kinds) -> Values:
    headings, width = header.headings, len(header.headings)
    percents = {at for at in kinds if "%" in headings[at].text + headings[at].unit}
    block_rows = max(_BLOCK_CELLS // width, 2)
    last_rows: deque[Row] = deque(maxlen=2)

    def blocks(block: list[Row], rest: Iterator[Row]) -> Iterator[Values]:
        while block:
            last_rows.extend(block[-2:])
            yield as_block(block, kinds)
            block = list(islice(rest, block_rows))

    with _opened(path, request) as book:
        _check_markup(book[sheet], header, [at for at in kinds if kinds[at] != "unused"], request)
        rows: Iterator[Row] = (
            (number, (cells + [""] * width)[:width])
            for number, cells in _rows(book[sheet], percents)
            if number >= header.first_data_row and any(cell != "" for cell in cells[:width])
        )
        first, numbers = list(islice(rows, block_rows)), number_positions(kinds)
        parse = choose_parser((cells[at] for _, cells in first for at in numbers), request)
        values = collect(blocks(first, rows), headings, kinds, parse, request)
    refuse_totals(last_rows, request)
    return values


def _check_markup(sheet: Any, header: Header, used: list[int], request: Request) -> None:
    """What openpyxl's fast reading does not tell: hidden rows and columns, and unsaved formulas."""
    from openpyxl.utils import coordinate_to_tuple

    names = {at + 1: header.headings[at].text for at in used}
    hidden_rows, hidden_columns, row = [], [], 0
    with sheet._get_source() as xml:
        for _, element in iterparse(xml):
            kind, is_hidden = element.tag.rpartition("}")[2], element.get("hidden") in ("1", "true")
            if kind == "col" and is_hidden:
                first, last = int(element.attrib["min"]), int(element.attrib["max"])
                hidden_columns += [names[column] for column in names if first <= column <= last]
            if kind != "row" or (row := int(element.get("r", row + 1))) < header.first_data_row:
                continue
            if is_hidden:
                hidden_rows.append(str(row))
            for place, cell in enumerate(element, start=1):
                # A formula that gives empty text is saved as text with no letters.
                if cell.find("{*}f") is None or cell.findtext("{*}v") or cell.get("t") == "str":
                    continue
                if (
                    column := coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else place
                ) in names:
                    cause = f"column {quoted(names[column])} has a formula with no saved value"
                    mend = (
                        "Open the workbook in a spreadsheet and save it, which stores the values."
                    )
                    raise request.error(row, cause, mend)
            element.clear()
    if hidden_rows:
        request.notes.warn(
            f"Hidden rows are read like any other: {in_prose(hidden_rows, 5)}. "
            "To leave them out, delete them or give --where."
        )
    if hidden := listed(hidden_columns, 5):
        request.notes.warn(f"Hidden columns are read: {hidden}. --set ignore=NAME leaves one out.")


def _rows(sheet: Any, percents: Collection[int] = ()) -> Iterator[tuple[int, list[Any]]]:
    """In the columns headed as `percents`, a cell that shows 25% is 25, though it stores 0.25."""
    sheet.reset_dimensions()  # some writers state too small a range, which would drop rows
    for number, row in enumerate(sheet.iter_rows(values_only=not percents), start=1):
        if percents:
            row = [_as_shown(cell) if at in percents else cell.value for at, cell in enumerate(row)]
        cells = ["" if cell is None else cell for cell in row]
        yield number, [cell.strip() if isinstance(cell, str) else cell for cell in cells]


def _as_shown(cell: Any) -> Any:
    if not isinstance(cell.value, int | float):
        return cell.value
    is_percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)  # a quoted % scales nothing
    return float(f"{cell.value * 100:.15g}") if is_percent else cell.value


def _first_rows(sheet: Any) -> list[TextRow]:
    """As text, all of one width: a sheet does not store the empty cells that end a row."""
    filled = (row for row in _rows(sheet) if any(cell != "" for cell in row[1]))
    rows = list(islice(filled, SEARCHED_ROWS))
    width = max((len(cells) for _, cells in rows), default=0)
    return [(n, [*map(as_label, cells), *[""] * (width - len(cells))]) for n, cells in rows]
