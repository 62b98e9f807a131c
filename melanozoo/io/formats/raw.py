"""A DataFrame as a grid: the user's own, or the one that an instrument's file became."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.io import limits
from melanozoo.io.columns.headers import SEARCHED_ROWS
from melanozoo.io.columns.names import Heading
from melanozoo.io.columns.values import as_label, choose_parser
from melanozoo.io.grid import LABELS, Collector, Kinds, Values
from melanozoo.io.request import Request


class FrameGrid:
    """Rows are numbered from 1. A named index counts as a column."""

    def __init__(self, frame: pd.DataFrame, request: Request) -> None:
        limits.check_rows(len(frame), request.source)
        limits.check_columns(frame.shape[1], request.source)
        levels = [name for name in frame.index.names if name and name not in frame.columns]
        self._frame = frame.reset_index(levels) if levels else frame
        self._request = request
        self.headings = [_heading(name, dtype) for name, dtype in self._frame.dtypes.items()]

    def sample(self, position: int) -> list[str]:
        cells = self._frame.iloc[:SEARCHED_ROWS, position]
        if cells.dtype.kind == "m":
            cells = cells / pd.Timedelta(seconds=1)
        return [as_label(cell) for cell in cells.astype(object).where(cells.notna(), "")]

    def read(self, kinds: Kinds) -> Values:
        columns = {at: _cells(self._frame.iloc[:, at], kinds[at] in LABELS) for at in kinds}
        texts = [
            columns[at] for at in kinds if kinds[at] not in LABELS and columns[at].dtype == "O"
        ]
        sample = (cell for row in zip(*texts, strict=True) for cell in row)
        parse = choose_parser(sample, self._request)
        collector = Collector(self._request, self.headings, kinds, parse)
        collector.add_columns(np.arange(1, len(self._frame) + 1), columns)
        return collector.finish()


def _heading(name: object, dtype: Any) -> Heading:
    parts = name if isinstance(name, tuple) else (name,)
    heading = Heading.parse(" ".join(map(as_label, parts)).strip())
    return replace(heading, unit="s") if dtype.kind == "m" else heading


def _cells(column: pd.Series, is_label: bool) -> Any:
    if is_label:
        return column
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(seconds=1)
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    return column.astype(object).where(column.notna(), "").to_numpy()
