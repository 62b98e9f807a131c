"""One module a kind of file, each giving the same raw table."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io.columns.values import RawTable
from melanozoo.io.formats.abf import read_abf
from melanozoo.io.formats.arrays import read_array
from melanozoo.io.formats.nwb import read_nwb
from melanozoo.io.formats.raw import frame_table
from melanozoo.io.formats.suite2p import is_suite2p, read_suite2p
from melanozoo.io.formats.text import read_text
from melanozoo.io.formats.workbook import read_workbook
from melanozoo.io.table import Request

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

# A new format is a module with such a function, and a line here. Any other file is a workbook or
# text, whatever it is called.
_READERS: dict[str, Callable[[Path, Request], RawTable]] = {
    ".abf": read_abf,
    ".nwb": read_nwb,
    ".npy": read_array,
    ".npz": read_array,
    ".mat": read_array,
}
_UNREADABLE = {".ods", ".h5", ".parquet", ".pkl", ".zip", ".json", ".bz2"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def open_table(source: Source, request: Request) -> RawTable:
    if isinstance(source, pd.DataFrame):
        return frame_table(source, request)
    path = Path(source).expanduser()
    path.stat()  # for the system's own words on a file that is not there
    if is_suite2p(path):
        return read_suite2p(path, request)
    if not path.is_file():
        raise InputError(f"{source} is not an ordinary file.", "Save the data to a file first.")
    if read := _READERS.get(path.suffix.lower()):
        return read(path, request)
    with path.open("rb") as stream:
        start = stream.read(4)
    if path.suffix.lower() in _UNREADABLE or start == _OLD_EXCEL:
        kind = "an old or encrypted Excel" if start == _OLD_EXCEL else f"a {path.suffix}"
        raise InputError(
            f"{request.source} is {kind} file, which cannot be read as a table.",
            "Save it as CSV or .xlsx, or load it in Python and pass a DataFrame.",
        )
    return (read_workbook if start == b"PK\x03\x04" else read_text)(path, request)


def is_typed(path: Path) -> bool:
    """Text or a workbook, as against what an instrument or a program saved."""
    return path.is_file() and path.suffix.lower() not in _READERS


def files_of(source: Source) -> tuple[Path, ...]:
    return () if isinstance(source, pd.DataFrame) else (Path(source).expanduser(),)


def source_name(source: Source) -> str:
    """Every session's output is called suite2p, so such folders take their parents' names."""
    if isinstance(source, pd.DataFrame):
        return "the DataFrame"
    parts = Path(os.path.abspath(source)).parts  # noqa: PTH100 (a link keeps its own name)
    kept = 1
    while kept < len(parts) - 1 and re.fullmatch(r"F\.npy|suite2p|plane\d+", parts[-kept]):
        kept += 1
    return os.fsencode("/".join(parts[-kept:])).decode(errors="replace")
