"""Text tables: CSV and its relatives."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from melanozoo.errors import InputError
from melanozoo.io.columns.headers import (
    SEARCHED_ROWS,
    Header,
    TextRow,
    describe_header,
    find_header,
    sample_of,
)
from melanozoo.io.columns.values import (
    as_label,
    choose_parser,
    is_missing,
    looks_like_number,
    refuse_totals,
)
from melanozoo.io.grid import LABELS, Collector, Kinds, Row, Values
from melanozoo.io.options import SEPARATOR_WORDS
from melanozoo.io.request import Request
from melanozoo.io.splitting import SEPARATORS, split_line, split_regular_block, split_rows
from melanozoo.io.textfile import BLOCK_CHARACTERS, TextFile
from melanozoo.phrases import counted, in_prose, quoted

_Reading = tuple[Header, str, list[TextRow]]
_COMMENT_MARK = re.compile(r"^(#+|%+|//)\s+|^#(?=[A-Za-z])")


class TextGrid:
    def __init__(self, path: Path, request: Request) -> None:
        self._request = request
        self._marks: dict[int, str] = {}
        self._file = TextFile(path, request)
        lines = self._first_lines()
        readings = []
        given = request.option("separator")
        for separator in [SEPARATOR_WORDS.get(given, given)] if given else SEPARATORS:
            is_used = given or separator.isspace() or any(separator in line for _, line in lines)
            if is_used and (rows := _split(lines, separator)):
                readings.append((find_header(rows, request), separator, rows))
        if not readings:
            raise request.unfinished("is empty")
        self._header, self._separator, rows = max(_credible(readings), key=_merit)
        self._first_rows = rows
        self.headings = self._header.headings
        self._describe()
        describe_header(self._header, rows, request)

    def _first_lines(self) -> list[tuple[int, str]]:
        lines: list[tuple[int, str]] = []
        size = number = 0
        with self._file.open() as text:
            while len(lines) < SEARCHED_ROWS and (line := self._file.read_line(text)):
                number, size = number + 1, size + len(line)
                if as_label(line) and not line.startswith("```"):
                    lines.append((number, line.rstrip("\n")))
                if size > BLOCK_CHARACTERS // 8 and (len(lines) > 20 or number > 100_000):
                    break
        return lines

    def _describe(self) -> None:
        encoding = self._file.encoding.removesuffix("-sig").upper()
        kind = f"{'gzipped ' * self._file.is_gzipped}{encoding} text"
        layout = f"separated by {SEPARATORS.get(self._separator, quoted(self._separator))}"
        self._request.note(f"Read as {kind}, {layout if self.headings[1:] else 'in one column'}.")

    def sample(self, position: int) -> list[str]:
        return sample_of(self._header, self._first_rows, position)

    def read(self, kinds: Kinds) -> Values:
        parse = choose_parser(self._number_cells(kinds), self._request)
        collector = Collector(self._request, self.headings, kinds, parse)
        last_rows: deque[Row] = deque(maxlen=2)
        for first_line, block in self._blocks():
            width = len(self.headings)
            columns = split_regular_block(block, self._separator, parse.mark, width, kinds)
            if columns is None:
                rows = list(self._rows(first_line, block))
                collector.add_rows(rows)
                last_rows.extend(rows[-2:])
            else:
                numbers = np.arange(first_line, first_line + block.count("\n"))
                collector.add_columns(numbers, columns)
                tail = block[:-1].rsplit("\n", 2)[-2:]
                last_rows.extend(self._rows(numbers[-len(tail)], "\n".join(tail)))
        if marks := list(self._marks.values()):
            self._request.note(f"Passed over event marks among the data: {in_prose(marks, 8)}.")
        refuse_totals(last_rows, self._request)
        return collector.finish()

    def _blocks(self) -> Iterator[tuple[int, str]]:
        return self._file.blocks(self._header.first_data_row, len(self.headings))

    def _number_cells(self, kinds: Kinds) -> Iterator[str]:
        numbers = [position for position, kind in kinds.items() if kind not in LABELS]
        for first_line, block in self._blocks():
            for _, cells in self._rows(first_line, block):
                yield from (cells[position] for position in numbers)

    def _rows(self, first_line: int, block: str) -> Iterator[Row]:
        """The rows that hold data, each as wide as the header."""
        width, n_named = len(self.headings), self._header.n_named
        names = [heading.text for heading in self.headings]
        for offset, cells in split_rows(block, self._separator):
            row = first_line + offset
            if cells is None:
                cause = (
                    "a quotation mark is not closed or has text after it, or a cell is very long"
                )
                raise self._request.error(row, cause, 'Close it, and write one in a label as "".')
            if not "".join(cells).strip().strip("\x00\x1a"):
                continue
            first = cells[0].strip().lstrip("\ufeff")
            if first.startswith(("# ", "```")) or (first[:1] == "#" and len(cells) < n_named):
                self._request.note("Passed over comment lines among the data.")
            elif first == names[0] and [as_label(cell) for cell in cells] == names:
                self._request.note("Passed over repeats of the header among the data.")
            elif len(cells) < n_named and self._is_event_mark(cells):
                self._marks.setdefault(row, f"{quoted(cells[1].strip(), 40)} at {first}")
            elif len(cells) < n_named or "".join(cells[width:]).strip():
                raise self._wrong_width(row, cells)
            else:
                yield row, cells + [""] * (width - len(cells))

    def _is_event_mark(self, cells: list[str]) -> bool:
        """A time and a remark, as MetaFluor logs them, where a row would have numbers."""
        if len(cells) != 2 or not looks_like_number(cells[0]) or is_missing(cells[1]):
            return False
        is_numbers = any(map(looks_like_number, self.sample(1)[:5]))
        return is_numbers and any(letter.isalpha() for letter in cells[1].replace("e", ""))

    def _wrong_width(self, row: int, cells: list[str]) -> InputError:
        text = quoted(self._separator.join(cells))
        cause = f"{text} has {counted(len(cells), 'cell')}, but the table has {len(self.headings)}"
        if len(cells) < len(self.headings):
            mend = "Complete the row, writing NA for a missing sample, or delete it."
        elif self._separator == ",":
            mend = "Quote labels that hold a comma; with decimal commas, separate by semicolons."
        else:
            mend = "Give every column a heading, and quote labels that hold the separator."
        return self._request.error(row, cause, mend)


def _split(lines: list[tuple[int, str]], separator: str) -> list[TextRow]:
    """The rows that are not blank. A header may be written as a comment, as NumPy does."""
    rows = [(number, split_line(_COMMENT_MARK.sub("", line), separator)) for number, line in lines]
    return [row for row in rows if any(row[1])]


def _credible(readings: list[_Reading]) -> list[_Reading]:
    """Spaces do not separate where another mark splits the header and the rows alike."""
    split_at = {
        header.row
        for header, separator, _ in readings
        if separator != " "
        and header.row
        and header.fits_data
        and header.headings[1:]
        and header.n_known
    }
    return [each for each in readings if each[1] != " " or each[0].row not in split_at]


def _merit(reading: _Reading) -> tuple[int, ...]:
    header, separator, _ = reading
    # Any sentence splits at spaces, so that reading counts only if the rows bear it out.
    is_credible = separator != " " or header.fits_data or header.n_known > 1
    return (is_credible, *header.merit)
