"""Excel workbooks, through openpyxl."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.headers import (
    SEARCHED_ROWS,
    TextRow,
    describe_header,
    find_header,
    sample_of,
)
from melanozoo.io.columns.values import as_label, choose_parser, refuse_totals
from melanozoo.io.grid import LABELS, Collector, Kinds, Row, Values
from melanozoo.io.request import Request
from melanozoo.io.sheet_markup import read_markup
from melanozoo.phrases import in_prose, listed, quoted

_BLOCK_CELLS = 200_000


class WorkbookGrid:
    def __init__(self, path: Path, request: Request) -> None:
        self._path, self._request = path, request
        limits.check_archive(path)
        with self._open() as book:
            starts = {sheet.title: _first_rows(sheet) for sheet in book.worksheets}
            hidden = [sheet.title for sheet in book.worksheets if sheet.sheet_state != "visible"]
        starts = {name: rows for name, rows in starts.items() if rows}
        if request.options["sheet"] is None and (hidden := [n for n in hidden if n in starts]):
            if len(hidden) < len(starts):
                starts = {name: rows for name, rows in starts.items() if name not in hidden}
                request.note(f"Hidden, and so read only with --set sheet=NAME: {listed(hidden)}.")
            else:
                request.warn(f"Every sheet with anything in it is hidden: {listed(hidden)}.")
        self._sheet = self._choose_sheet(starts)
        self._first_rows = starts[self._sheet]
        self._header = find_header(starts[self._sheet], request)
        self.headings = self._header.headings
        request.note(f"Read sheet {quoted(self._sheet)} of the workbook.")
        describe_header(self._header, starts[self._sheet], request)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        openpyxl = self._request.import_extra("openpyxl")
        mend = "Open it in a spreadsheet and save it again as .xlsx or CSV."
        with (
            self._request.reading("an Excel workbook", mend),
            self._path.open("rb") as stream,
            self._request.noting_warnings("openpyxl"),
            closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
        ):
            yield book

    def _choose_sheet(self, starts: dict[str, list[TextRow]]) -> str:
        source = self._request.source
        if not starts:
            raise self._request.unfinished("is empty")
        if (given := self._request.option("sheet")) is not None:
            names = [name for name in starts if name.strip().casefold() == given.casefold()]
            cause = f"{source} has no sheet {quoted(given)} with anything in it."
        else:
            headers = {name: find_header(rows, self._request) for name, rows in starts.items()}
            names = [name for name, header in headers.items() if header.heads_numbers]
            names = names or [name for name, header in headers.items() if header.n_known]
            names = names or list(starts)
            cause = f"{source} has several sheets that could hold the recording."
        if len(names) != 1:
            raise InputError(cause, f"Give --set sheet=NAME, one of: {listed(names or starts)}.")
        return names[0]

    def sample(self, position: int) -> list[str]:
        return sample_of(self._header, self._first_rows, position)

    def _check_markup(self, sheet: Any, kinds: Kinds) -> None:
        with sheet._get_source() as xml:
            markup = read_markup(xml)
        first = self._header.first_data_row
        used = [at for at, kind in kinds.items() if kind != "unused"]
        for at in used:
            if rows := [row for row in markup.unsaved_formulas.get(at, ()) if row >= first]:
                cause = f"column {quoted(self.headings[at].text)} has a formula with no saved value"
                mend = "Open the workbook in a spreadsheet and save it, which stores the values."
                raise self._request.error(rows[0], cause, mend)
        if rows := sorted(row for row in markup.hidden_rows if row >= first):
            self._request.warn(
                f"Hidden rows are read like any other: {in_prose(list(map(str, rows)), 5)}. "
                "To leave them out, delete them or give --where."
            )
        if hidden := [at for at in used if any(at in each for each in markup.hidden_columns)]:
            names = listed((self.headings[at].text for at in hidden), 5)
            self._request.warn(
                f"Hidden columns are read: {names}. --set ignore=NAME leaves one out."
            )

    def read(self, kinds: Kinds) -> Values:
        width = len(self.headings)
        percents = {at for at in kinds if "%" in self.headings[at].text + self.headings[at].unit}
        with self._open() as book:
            self._check_markup(book[self._sheet], kinds)
            rows = (
                (number, (cells + [""] * width)[:width])
                for number, cells in _rows(book[self._sheet], percents)
                if number >= self._header.first_data_row and any(c != "" for c in cells[:width])
            )
            block_rows = max(_BLOCK_CELLS // width, 2)
            block: list[Row] = list(islice(rows, block_rows))
            sample = (cells[at] for _, cells in block for at in kinds if kinds[at] not in LABELS)
            parse = choose_parser(sample, self._request)
            collector = Collector(self._request, self.headings, kinds, parse)
            last_rows: deque[Row] = deque(maxlen=2)
            while block:
                collector.add_rows(block)
                last_rows.extend(block[-2:])
                block = list(islice(rows, block_rows))
        refuse_totals(last_rows, self._request)
        return collector.finish()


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
