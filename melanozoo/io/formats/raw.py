"""What the formats share: a DataFrame as a raw table, and the guards around their libraries."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.headers import SEARCHED_ROWS
from melanozoo.io.columns.names import Heading
from melanozoo.io.columns.values import (
    Kinds,
    RawTable,
    Values,
    as_label,
    choose_parser,
    collect,
    number_positions,
)
from melanozoo.io.steps.labels import as_labels
from melanozoo.io.table import ONSET, TIME, TRIGGER, Floats, Request
from melanozoo.phrases import quoted


def frame_table(frame: pd.DataFrame, request: Request) -> RawTable:
    """Rows are numbered from 1. A named index counts as a column."""
    limits.check_rows(len(frame), request.source)
    limits.check_columns(frame.shape[1], request.source)
    levels = [name for name in frame.index.names if name and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    headings = [_heading(name, dtype) for name, dtype in frame.dtypes.items()]

    def sample(position: int) -> list[str]:
        return [as_label(cell) for cell in _plain(frame.iloc[:SEARCHED_ROWS, position], True)]

    def read(kinds: Kinds) -> Values:
        numbers = {at: _plain(frame.iloc[:, at]) for at in number_positions(kinds)}
        rows = zip(*(cells for cells in numbers.values() if cells.dtype == object), strict=True)
        parse = choose_parser((cell for row in rows for cell in row), request)
        columns = {at: numbers.get(at, frame.iloc[:, at]) for at in kinds}
        block = Values(pd.RangeIndex(1, len(frame) + 1), columns)
        return collect([block], headings, kinds, parse, request)

    return RawTable(headings, sample, read)


def _heading(name: object, dtype: Any) -> Heading:
    parts = name if isinstance(name, tuple) else (name,)
    heading = Heading.parse(" ".join(map(as_label, parts)).strip())
    return replace(heading, unit="s") if dtype.kind == "m" else heading


def _plain(column: pd.Series, as_objects: bool = False) -> Any:
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(seconds=1)
    if column.dtype.kind in "biuf" and not as_objects:
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    return column.astype(object).where(column.notna(), "").to_numpy()


def stack_traces(times: Sequence[Floats], labels: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """The times of one trace after another, with each trace's labels on its rows."""
    frame = pd.DataFrame({TIME: np.concatenate(times)}, copy=False)
    for name, each_trace in labels.items():
        frame[name] = as_labels(each_trace, np.arange(len(times))).repeat(list(map(len, times)))
    return frame


def instrument_table(frame: pd.DataFrame, units: Mapping[str, str], request: Request) -> RawTable:
    """Of a frame that is under our names already, with its times in seconds."""
    for name in request.rename:
        if name not in frame:
            flag = "--set onsets" if name in (ONSET, TRIGGER) else f"--column {name}"
            raise InputError(
                f"{request.source} has nothing that {flag} could name.", "Leave it out."
            )
    units = {TIME: "s", **units}
    headings = [Heading(name, name, units.get(name, "")) for name in frame.columns]
    table = frame_table(frame, request)
    return replace(table, headings=headings, is_editable=False, renamed=request.rename)


@contextmanager
def opening(source: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"{source} cannot be read: {error.strerror or error}."
        raise InputError(cause, "Check its name, and that you may read it.") from error


@contextmanager
def reading(source: str, kind: str, mend: str) -> Iterator[None]:
    """Around a format's own library, which meets a damaged file with any exception at all."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        detail = quoted(f"{type(error).__name__}: {error}", 120)
        raise InputError(f"{source} is damaged or not {kind} ({detail}).", mend) from error


@contextmanager
def noting_warnings(library: str, request: Request) -> Iterator[None]:
    """What a format's own library says of the file becomes a note, each kind once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    said = [each for each in caught if issubclass(each.category, UserWarning)]
    for each in {(each.filename, each.lineno): each for each in said[::-1]}.values():
        request.note(f"{library} says: {quoted(' '.join(str(each.message).split()), 200)}.")
    for each in (each for each in caught if each not in said):
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
