"""Arrays saved by NumPy and MATLAB, as headed columns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.names import Heading
from melanozoo.io.formats.raw import FrameGrid
from melanozoo.io.request import TIME, Request
from melanozoo.io.table import Column
from melanozoo.phrases import counted, listed, quoted

MATRIX_SUFFIXES = (".npy", ".npz", ".mat")
Arrays = dict[str, NDArray[Any]]


def matrix_grid(path: Path, request: Request) -> FrameGrid:
    """The signal's array gives a column for each trace; vectors as long as it stand beside them."""
    kind = "a MATLAB file" if path.suffix.lower() == ".mat" else "a NumPy file of plain numbers"
    with request.reading(kind, "Save its numbers again; pickled objects are not opened."):
        loaded = _matlab(path, request) if path.suffix.lower() == ".mat" else _numpy(path, request)
        arrays = dict(_flattened(loaded))
    if not arrays:
        raise request.unfinished("holds no array of numbers")
    column = request.signal or request.column(TIME) or request.columns[0]
    name = _choose(arrays, column, request)
    request.rename = {ours: given for ours, given in request.rename.items() if given != name}
    vectors = {own: array for own, array in arrays.items() if array.ndim == 1 and own != name}
    traces = _one_column_a_trace(arrays[name], name, vectors, request)
    beside = {own: vector for own, vector in vectors.items() if len(vector) == len(traces)}
    limits.check_rows(traces.size, request.source)
    request.note(
        f"Read {quoted(name) if name else 'the array'} as {counted(traces.shape[1], 'column')} "
        f"of {counted(len(traces), 'row')}, numbered from 1."
    )
    frame = pd.DataFrame(traces, columns=[str(at + 1) for at in range(traces.shape[1])], copy=False)
    if not beside and request.signal:
        return FrameGrid(frame, request)  # as a text file with no header, perhaps with its times
    is_wide = traces.shape[1] > 1
    frame = frame if is_wide else frame.set_axis([column.name], axis=1)
    short = [own.rpartition(".")[2] for own in beside]
    named = pd.DataFrame(dict(zip(short, beside.values(), strict=True)), index=frame.index)
    grid = FrameGrid(pd.concat([frame, named], axis=1), request)
    if is_wide and column.name == "fluorescence":
        count = traces.shape[1]
        grid.headings[:count] = [replace(each, is_trace=True) for each in grid.headings[:count]]
    return grid


def _numpy(path: Path, request: Request) -> Mapping[str, Any]:
    if path.suffix.lower() == ".npy":
        array = np.lib.format.open_memmap(path, mode="r")
        limits.check_array(array.shape, request.source)
        return {"": array}
    limits.check_archive(path)
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def _matlab(path: Path, request: Request) -> Mapping[str, Any]:
    from scipy.io import matlab

    if matlab.matfile_version(str(path))[0] < 2:
        for _, shape, _ in matlab.whosmat(path):
            limits.check_array(shape, request.source)
        return matlab.loadmat(path, simplify_cells=True)
    import h5py  # version 7.3 is HDF5, with every array transposed

    arrays = {}

    def collect(name: str, item: Any) -> None:
        is_numbers = isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf"
        if is_numbers and name[0] != "#" and item.attrs.get("MATLAB_class") != b"char":
            limits.check_array(item.shape, request.source)
            arrays[name.replace("/", ".")] = np.transpose(item[()])

    with h5py.File(path) as file:
        file.visititems(collect)
    return arrays


def _flattened(variables: Mapping[str, Any], within: str = "") -> Iterator[tuple[str, Any]]:
    """Arrays of numbers, those in structures too. A cell array of vectors is padded to a matrix."""
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{within}{name}.")
        elif isinstance(value, np.ndarray) and value.size > 1:
            if value.dtype == object and all(map(_is_vector, value.flat)):
                vectors = [pd.Series(np.ravel(each), dtype=float) for each in value.flat]
                value = _side_by_side(vectors)
            if value.dtype.kind in "biuf" and not name.startswith("__"):
                yield within + name, np.squeeze(value)


def _is_vector(value: Any) -> bool:
    return np.ndim(value) <= 1 and np.asarray(value).dtype.kind in "iuf"


def _side_by_side(vectors: list[pd.Series]) -> NDArray[np.float64]:
    """With blank rows enough that its longer axis is that of the vectors."""
    n_rows = max(len(vectors) + 1, *map(len, vectors))
    return pd.concat(vectors, axis=1).reindex(range(n_rows)).to_numpy()


def _choose(arrays: Arrays, column: Column, request: Request) -> str:
    def names_column(name: str, wanted: Column) -> bool:
        return Heading.parse(name.rpartition(".")[2]).rank_as(wanted) is not None

    given = request.option("series") or request.rename.get(column.name, "")
    found = [name for name in arrays if given and fnmatchcase(name.lower(), given.lower())]
    if not found and not request.options["series"]:
        others = set(request.rename.values())
        others |= {name for name in arrays for each in request.columns if names_column(name, each)}
        found = [name for name in arrays if names_column(name, column)]
        found = found or [name for name in arrays if name not in others]
    if len(found) != 1:
        cause = f"{request.source} does not say which array is the {column.name}."
        raise InputError(cause, f"Give --set series=NAME, one of: {listed(found or arrays)}.")
    return found[0]


def _one_column_a_trace(
    array: NDArray[Any], name: str, vectors: Arrays, request: Request
) -> NDArray[Any]:
    if array.ndim == 1:
        return array[:, None]
    if array.ndim > 2:
        cause = f"{request.source}: {quoted(name or 'the array')} has {array.ndim} dimensions."
        raise InputError(cause, "Save one trace in each row or column, and one trial in a file.")
    if axis := request.option("time_axis"):
        return array if axis == "rows" else array.T
    time = request.column(TIME)
    lengths = {
        len(vector)
        for own, vector in vectors.items()
        if own == request.rename.get(TIME)
        or (time and Heading.parse(own.rpartition(".")[2]).rank_as(time) is not None)
    }
    if array.shape[0] == array.shape[1]:
        mend = "Give --set time_axis=rows if each row is one time, or columns."
        raise InputError(f"{request.source} holds a square array.", mend)
    if timed := lengths & set(array.shape):
        return array if len(array) in timed else array.T
    request.note("Time is taken to run along the longer axis; if not, give --set time_axis.")
    return array if array.shape[0] > array.shape[1] else array.T
