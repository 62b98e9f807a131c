"""A source of any format to a frame of the model's columns, and of labels that it does not take."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io.clock import holds_clock_times
from melanozoo.io.columns.assembling import assemble
from melanozoo.io.columns.layout import Layout, find_layout
from melanozoo.io.columns.names import Heading, name_key
from melanozoo.io.exporters import interpret_headings, is_imagej_list, with_imagej_rois
from melanozoo.io.formats.abf import read_abf
from melanozoo.io.formats.arrays import MATRIX_SUFFIXES, matrix_grid
from melanozoo.io.formats.nwb import read_nwb
from melanozoo.io.formats.raw import FrameGrid
from melanozoo.io.formats.suite2p import read_suite2p
from melanozoo.io.formats.text import TextGrid
from melanozoo.io.formats.workbook import WorkbookGrid
from melanozoo.io.grid import Grid
from melanozoo.io.grouping import group_codes, labels_in, rank_in_group, unused_in
from melanozoo.io.long_table import LongTable
from melanozoo.io.request import CELL_LABELS, TIME, Request
from melanozoo.io.selecting import select
from melanozoo.io.steps.channels import CHANNEL_COLUMN
from melanozoo.io.steps.labels import SUBJECT, has_telling_name

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_INSTRUMENTS = {".abf": read_abf, ".nwb": read_nwb}
_UNREADABLE = {".ods", ".h5", ".parquet", ".pkl", ".zip", ".json", ".bz2"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def source_name(source: Source) -> str:
    """Every session's output is called suite2p, so such folders take their parents' names."""
    if isinstance(source, pd.DataFrame):
        return "the DataFrame"
    parts = Path(os.path.abspath(source)).parts  # noqa: PTH100 (a link keeps its own name)
    kept = 1
    while kept < len(parts) - 1 and re.fullmatch(r"F\.npy|suite2p|plane\d+", parts[-kept]):
        kept += 1
    return os.fsencode("/".join(parts[-kept:])).decode(errors="replace")


def is_table(source: Source) -> bool:
    """Text, a workbook or a DataFrame, as against what an instrument or a program saved."""
    if isinstance(source, pd.DataFrame):
        return True
    path = Path(source).expanduser()
    return path.is_file() and path.suffix.lower() not in (*_INSTRUMENTS, *MATRIX_SUFFIXES)


def load(source: Source, request: Request) -> pd.DataFrame:
    if not isinstance(source, pd.DataFrame):
        path = Path(source).expanduser()
        path.stat()
        if path.is_dir() or _is_suite2p_file(path):
            return _from_instrument(read_suite2p, path if path.is_dir() else path.parent, request)
        if path.is_file() and (read := _INSTRUMENTS.get(path.suffix.lower())):
            return _from_instrument(read, path, request)
    return tabulate(open_grid(source, request), request)


def _is_suite2p_file(path: Path) -> bool:
    """As against any array that was saved under that name."""
    is_among_others = path.parent.name.startswith("plane") or path.with_name("Fneu.npy").exists()
    return path.name == "F.npy" and (is_among_others or path.with_name("iscell.npy").exists())


def open_grid(source: Source, request: Request) -> Grid:
    if isinstance(source, pd.DataFrame):
        return FrameGrid(source, request)
    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f"{source} is not an ordinary file.", "Save the data to a file first.")
    if path.suffix.lower() in MATRIX_SUFFIXES:
        request.has_headings = False
        return matrix_grid(path, request)
    with path.open("rb") as stream:
        start = stream.read(4)
    if path.suffix.lower() in _UNREADABLE or start == _OLD_EXCEL:
        kind = "an old or encrypted Excel" if start == _OLD_EXCEL else f"a {path.suffix}"
        raise InputError(
            f"{request.source} is {kind} file, which cannot be read as a table.",
            "Save it as CSV or .xlsx, or load it in Python and pass a DataFrame.",
        )
    return (WorkbookGrid if start == b"PK\x03\x04" else TextGrid)(path, request)


def _from_instrument(
    read: Callable[[Path, Request], LongTable], path: Path, request: Request
) -> pd.DataFrame:
    table = read(path, request)
    for name in request.rename:
        if name not in table.frame:
            cause = f"{request.source} has nothing that {request.flag_for(name)} could name."
            raise InputError(cause, "Leave it out.")
    request.rename, request.has_headings = {}, False
    grid = FrameGrid(table.frame, request)
    grid.headings = [
        replace(heading, name=heading.text, unit=table.units.get(heading.text, ""))
        for heading in grid.headings
    ]
    return tabulate(grid, request)


def tabulate(grid: Grid, request: Request, every_column: bool = False) -> pd.DataFrame:
    """Unused columns that may tell recordings apart are read too, as labels."""
    headings = interpret_headings(grid, request)
    layout = find_layout(headings, request)
    if every_column or any(map(request.column, CELL_LABELS)):
        _add_unused(layout, headings, grid, request, every_column)
    for column in request.columns:
        at = layout.positions.get(column.name)
        if column.unit == "s" and at is not None and holds_clock_times(grid.sample(at)):
            layout.clocks.add(at)
    values = grid.read(layout.kinds(request))
    if values.rows.empty and request.keeps_silence and request.is_listed:
        return pd.DataFrame({TIME: [np.nan]}, index=[1])
    if values.rows.empty:
        raise request.unfinished("has a header but no rows of data")
    frame = assemble(values, headings, layout, request)
    if is_imagej_list(headings):
        frame = with_imagej_rois(frame, request)
    if request.signal and request.column(TIME) and TIME not in frame:
        frame = _with_frame_times(frame, request)
    return select(frame, layout.selection, request)


def _add_unused(
    layout: Layout, headings: list[Heading], grid: Grid, request: Request, every_column: bool
) -> None:
    used = layout.kinds(request)
    for at, heading in enumerate(headings):
        name = heading.text
        if not name or at in used or name in layout.filters or name in layout.unused:
            continue
        is_telling = has_telling_name(name) or bool(CHANNEL_COLUMN.fullmatch(name_key(name)))
        is_telling = is_telling or (name == "Label" and is_imagej_list(headings))
        if request.column(name) is None and (
            every_column or is_telling or 2 * len(set(cells := grid.sample(at))) <= len(cells)
        ):
            layout.unused[name] = at


def _with_frame_times(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    rate = request.option("frame_rate")
    subjects = [name for name in unused_in(frame, request) if SUBJECT.fullmatch(name_key(name))]
    traces = group_codes(frame, [*labels_in(frame, request), *subjects])
    request.note(f"There is no time column, so each trace starts at 0 s and runs at {rate:g} Hz.")
    request.units[TIME] = "s"
    return frame.assign(**{TIME: rank_in_group(traces) / rate})
