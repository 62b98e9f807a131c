"""A file seen as headed columns, and the gathering of its values in compact arrays."""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from melanozoo.io import limits
from melanozoo.io.clock import ClockParser
from melanozoo.io.columns.names import Heading
from melanozoo.io.columns.values import NumberParser, as_label, as_western, is_undecoded
from melanozoo.io.request import Request
from melanozoo.phrases import quoted

Kind = Literal["number", "switch", "clock", "label", "unused"]
LABELS = ("label", "unused")  # an unused column is read only to tell recordings apart
Kinds = Mapping[int, Kind]
Row = tuple[int, Sequence[Any]]


@dataclass
class Values:
    """Columns by their position in the file, and the file's number for each row."""

    rows: pd.Index
    columns: dict[int, NDArray[np.float64] | pd.Categorical]


class Grid(Protocol):
    @property
    def headings(self) -> Sequence[Heading]: ...

    def sample(self, position: int) -> list[str]:
        """A column's first cells, as text."""

    def read(self, kinds: Kinds) -> Values: ...


class Collector:
    """Gathers rows block by block. Arrays grow in place, so no column is ever held twice."""

    def __init__(
        self, request: Request, headings: Sequence[Heading], kinds: Kinds, parse: NumberParser
    ) -> None:
        self._request, self._headings, self._kinds, self._parse = request, headings, kinds, parse
        self._rows = array("q")
        self._clocks = {at: ClockParser(request) for at, kind in kinds.items() if kind == "clock"}
        self._columns: dict[int, array[Any]] = {
            position: array("i" if kind in LABELS else "d") for position, kind in kinds.items()
        }
        self._codes: dict[int, dict[str, int]] = {position: {} for position in kinds}

    def add_rows(self, rows: Iterable[Row]) -> None:
        """Add rows of cells that are text or numbers."""
        rows = list(rows)
        numbers = np.array([number for number, _ in rows], dtype=np.int64)
        columns = {position: [cells[position] for _, cells in rows] for position in self._kinds}
        self.add_columns(numbers, {key: np.array(columns[key], dtype=object) for key in columns})

    def add_columns(self, rows: NDArray[np.int64], columns: Mapping[int, Any]) -> None:
        limits.check_rows(len(self._rows) + len(rows), self._request.source)
        limits.check_array((len(self._rows) + len(rows), len(columns)), self._request.source)
        self._rows.frombytes(rows.astype(np.int64).tobytes())
        for position, kind in self._kinds.items():
            convert = self._label_codes if kind in LABELS else self._numbers
            self._columns[position].frombytes(convert(position, columns[position], rows).tobytes())

    def _numbers(self, position: int, cells: Any, rows: NDArray[np.int64]) -> NDArray[Any]:
        if cells.dtype.kind in "biuf":
            return np.asarray(cells, dtype=np.float64)
        is_switch, clock = self._kinds[position] == "switch", self._clocks.get(position)
        numbers = np.empty(len(rows))
        for index, cell in enumerate(cells):
            try:
                numbers[index] = clock(cell) if clock else self._parse(cell, is_switch)
            except ValueError as mend:
                name = quoted(self._headings[position].text)
                expected = "a clear time" if clock else "a number"
                cause = f"{quoted(cell)} in column {name} is not {expected}"
                raise self._request.error(rows[index], cause, str(mend)) from None
        return numbers

    def _label_codes(self, position: int, cells: Any, rows: NDArray[np.int64]) -> NDArray[Any]:
        codes, distinct = _factorize(cells)
        known = self._codes[position]
        limits.check_labels(len(distinct), self._request.source)
        ours = []
        for code, cell in enumerate(distinct):
            label = as_label(cell)
            if is_undecoded(label) and self._kinds[position] == "unused":
                label = as_western(label) or ascii(label)[1:-1].replace("\\udc", "%")
            elif is_undecoded(label):
                label = self._decoded(label, rows[np.argmax(codes == code)])
            ours.append(known.setdefault(label, len(known)))
        if (codes < 0).any():
            ours.append(known.setdefault("", len(known)))
        limits.check_labels(len(known), self._request.source)
        return np.array(ours, dtype=np.intc)[codes]

    def _decoded(self, label: str, row: int) -> str:
        if (western := as_western(label)) is None:
            raise self._request.error(
                row,
                "a label is not UTF-8 text, and the file does not say what its encoding is",
                "Save it as UTF-8, or name the code page, as in --set encoding=cp1251 "
                "(or cp1252, gbk, shift_jis, cp949).",
            )
        self._request.note(
            "Some labels are not UTF-8 and were read as Windows-1252; "
            "if they look wrong, name the code page with --set encoding=NAME."
        )
        return western

    def finish(self) -> Values:
        rows = np.frombuffer(self._rows, dtype=np.int64)
        is_unbroken = len(rows) and rows[-1] - rows[0] == len(rows) - 1
        index = pd.RangeIndex(rows[0], rows[-1] + 1) if is_unbroken else pd.Index(rows, copy=False)
        values = Values(index, {})
        for position, column in self._columns.items():
            if self._kinds[position] in LABELS:
                codes = np.frombuffer(column, dtype=np.intc)
                labels = pd.Index(list(self._codes[position]), dtype=object)
                values.columns[position] = pd.Categorical.from_codes(codes, labels)
            else:
                values.columns[position] = np.frombuffer(column, dtype=np.float64)
        return values


def _factorize(cells: Any) -> tuple[NDArray[np.intp], list[Any]]:
    """Codes in order of appearance, with -1 for a null, and the distinct cells."""
    if isinstance(cells, np.ndarray) and cells.dtype == object:
        # pandas hashes text as C strings, which cannot hold a NUL or an undecoded byte.
        seen: dict[Any, int] = {}
        codes = [seen.setdefault(cell, len(seen)) for cell in cells]
        return np.array(codes, dtype=np.intp), list(seen)
    found, distinct = pd.factorize(cells)
    return found, distinct.tolist()
