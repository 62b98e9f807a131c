"""Lines of text to cells: one row at a time, or a whole regular block at once."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.io.columns.values import MISSING
from melanozoo.io.grid import LABELS, Kinds

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
# A unit in brackets belongs to the word before it: `Time (ms)` is one heading.
_WORD = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+(?: [(\[][^)\]]{0,40}[)\]])?)')
# Before 3.1 the default converter of pandas could be off in the last digit.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def split_line(line: str, separator: str) -> list[str]:
    """The stripped cells of one line, forgiving any stray quote as a title may have."""
    if separator == " ":
        return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line.strip())]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def split_rows(block: str, separator: str) -> Iterator[tuple[int, list[str] | None]]:
    """Each row's first line, counted from 0, and its cells; None where its quotes do not pair."""
    if separator == " ":
        yield from enumerate(split_line(line, " ") for line in block.split("\n"))
        return
    lines = io.StringIO(block, newline="\n")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    start = 0
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num
    except csv.Error:
        yield start, None


def split_regular_block(
    block: str, separator: str, decimal: str, width: int, kinds: Kinds
) -> dict[int, Any] | None:
    """The columns of a block that holds nothing unusual; None for any other.

    This is only a shortcut. pandas pads short rows and ignores surplus cells in silence, so the
    cells are counted first, and whatever is odd is left to the reading by rows.
    """
    if "\x00" in block or "#" in block[:1] or "\n#" in block or decimal == separator:
        return None
    try:
        data = block.encode()
    except UnicodeEncodeError:
        return None
    n_rows = _count_regular_rows(data, separator, width)
    if not n_rows:
        return None
    numbers = [position for position, kind in kinds.items() if kind not in LABELS]
    labels = [position for position, kind in kinds.items() if kind in LABELS]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.BytesIO(data),
                sep=r"\s+" if separator == " " else separator,
                decimal=decimal,
                header=None,
                usecols=list(kinds),
                dtype=dict.fromkeys(labels, object),  # as categories, 007 would become 7
                keep_default_na=False,
                na_values=dict.fromkeys(numbers, MISSING),
                skipinitialspace=separator != " ",
                low_memory=False,
                **_EXACT_FLOATS,
            )
    except (ValueError, OverflowError):
        return None
    if len(frame) != n_rows or any(dtype.kind not in "if" for dtype in frame.dtypes[numbers]):
        return None
    values = frame[numbers].to_numpy(dtype=np.float64)
    if np.isnan(values).all(axis=1).any() or np.isinf(values).any():
        return None
    return dict(zip(numbers, values.T, strict=True)) | {at: frame[at] for at in labels}


def _count_regular_rows(data: bytes, separator: str, width: int) -> int:
    """The number of lines if each has `width` cells, else 0."""
    letters = np.frombuffer(data, dtype=np.uint8)
    ends = np.flatnonzero(letters == ord("\n"))
    quotes = np.flatnonzero(letters == ord('"'))
    if (np.searchsorted(quotes, ends) % 2).any():
        return 0
    if separator == " ":
        is_gap = (letters == ord(" ")) | (letters == ord("\t")) | (letters == ord("\n"))
        marks = np.flatnonzero(~is_gap[:-1] & is_gap[1:])
        expected = width
    else:
        marks = np.flatnonzero(letters == ord(separator))
        expected = width - 1
    if len(quotes):
        # A quote inside a cell, as in 5", is a letter and protects no separator.
        if not np.isin(letters[quotes[::2] - 1], list(b'\n"' + separator.encode())).all():
            return 0
        marks = marks[np.searchsorted(quotes, marks) % 2 == 0]
    counts = np.diff(np.searchsorted(marks, ends), prepend=0)
    return len(ends) if (counts == expected).all() else 0
