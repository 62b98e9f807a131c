"""Arrays saved by NumPy and MATLAB. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.names import Heading
from melanozoo.io.columns.values import RawTable
from melanozoo.io.formats.raw import frame_table, reading
from melanozoo.io.table import TIME, Column, Request
from melanozoo.phrases import counted, listed, quoted

Arrays = dict[str, NDArray[Any]]
_MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "u1"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}


@dataclass(frozen=True)
class StoredArray:
    """An array as its header describes it. `dtype` is object for all but plain numbers."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[], Any]
    is_fortran: bool = False
    member: str = ""
    """Its place in a .npz or HDF5 file, from which it can also be read in parts."""

    def load(self) -> Any:
        limits.check_array(self.shape, self.path.name)
        limits.check_decompressed(math.prod(self.shape) * self.dtype.itemsize, self.path.name)
        return self.fetch()


def stored_arrays(path: Path) -> dict[str, StoredArray]:
    """Those of a .npy, .npz or .mat file by name, none of them read yet."""
    if path.suffix.lower() == ".npy":
        array = np.lib.format.open_memmap(path, mode="r")
        return {"": StoredArray(path, array.shape, array.dtype, lambda: array)}
    if path.suffix.lower() == ".npz":
        return dict(_in_npz(path))
    import h5py

    return _in_hdf5(path) if h5py.is_hdf5(path) else dict(_in_mat(path))


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    is_first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)


def _in_npz(path: Path) -> Iterator[tuple[str, StoredArray]]:
    def fetch(member: str) -> Any:
        with np.load(path, allow_pickle=False) as archive:
            return archive[member]

    limits.check_archive(path)
    with zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                shape, is_fortran, dtype = read_npy_header(file)
            stored = StoredArray(path, shape, dtype, partial(fetch, member), is_fortran, member)
            yield member.removesuffix(".npy"), stored


def _in_mat(path: Path) -> Iterator[tuple[str, StoredArray]]:
    from scipy.io import loadmat, whosmat

    def fetch(name: str, is_plain: bool) -> Any:
        return loadmat(path, variable_names=[name], simplify_cells=not is_plain).get(name)

    for name, shape, kind in whosmat(path):
        dtype = np.dtype(_MATLAB_TYPES.get(kind, object))
        yield name, StoredArray(path, shape, dtype, partial(fetch, name, kind in _MATLAB_TYPES))


def _in_hdf5(path: Path) -> dict[str, StoredArray]:
    """MATLAB's version 7.3, which writes every array's axes in reverse."""
    import h5py

    def fetch(member: str) -> Any:
        with h5py.File(path) as file:
            return np.transpose(file[member][()])

    def describe(member: str, item: Any) -> None:
        stored = StoredArray(path, (), np.dtype(object), lambda: None)
        is_here = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
        if is_here and item.dtype.kind in "biuf" and item.attrs.get("MATLAB_class") != b"char":
            stored = StoredArray(
                path, item.shape[::-1], item.dtype, partial(fetch, member), member=member
            )
        if not member.startswith("#"):
            arrays[member.replace("/", ".")] = stored

    arrays: dict[str, StoredArray] = {}
    with h5py.File(path) as file:
        file.visititems(describe)
    return arrays


def read_array(path: Path, request: Request) -> RawTable:
    """The signal's array gives a column for each trace; vectors as long as it stand beside them."""
    kind = "a MATLAB file" if path.suffix.lower() == ".mat" else "a NumPy file of plain numbers"
    with reading(request.source, kind, "Save its numbers again; pickled objects are not opened."):
        arrays = dict(_flattened({name: each.load() for name, each in stored_arrays(path).items()}))
    if not arrays:
        raise request.unfinished("holds no array of numbers")
    column = request.signal or request.column(TIME) or request.columns[0]
    name = _choose(arrays, column, request)
    vectors = {own: array for own, array in arrays.items() if array.ndim == 1 and own != name}
    traces = _one_column_a_trace(arrays[name], name, vectors, request)
    n_rows, count = traces.shape
    beside = {own.rpartition(".")[2]: each for own, each in vectors.items() if len(each) == n_rows}
    limits.check_rows(traces.size, request.source)
    request.note(
        f"Read {quoted(name) if name else 'the array'} as {counted(count, 'column')} "
        f"of {counted(n_rows, 'row')}, numbered from 1."
    )
    # A signal's array alone is read as a text file with no header, and may hold its own times.
    is_alone = not beside and request.signal
    names = [column.name] if count == 1 and not is_alone else [str(at + 1) for at in range(count)]
    frame = pd.DataFrame(traces, columns=names, copy=False)
    table = frame_table(pd.concat([frame, pd.DataFrame(beside, frame.index)], axis=1), request)
    if count > 1 and not is_alone and column.name == "fluorescence":
        table.headings[:count] = [replace(each, is_trace=True) for each in table.headings[:count]]
    renamed = [ours for ours, given in request.rename.items() if given == name]
    return replace(table, is_editable=False, renamed=renamed)


def _flattened(variables: Mapping[str, Any], within: str = "") -> Iterator[tuple[str, Any]]:
    """Arrays of numbers, those in structures too. A cell array of vectors is padded to a matrix."""
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{within}{name}.")
        elif isinstance(value, np.ndarray) and value.size > 1:
            if value.dtype == object and all(map(_is_vector, value.flat)):
                vectors = [pd.Series(np.ravel(each), dtype=float) for each in value.flat]
                # With blank rows enough that its longer axis is that of the vectors.
                n_rows = max(len(vectors) + 1, *map(len, vectors))
                value = pd.concat(vectors, axis=1).reindex(range(n_rows)).to_numpy()
            if value.dtype.kind in "biuf" and not name.startswith("__"):
                yield within + name, np.squeeze(value)


def _is_vector(value: Any) -> bool:
    return np.ndim(value) <= 1 and np.asarray(value).dtype.kind in "iuf"


def _names(name: str, column: Column | None) -> bool:
    return Heading.parse(name.rpartition(".")[2]).names(column)


def _choose(arrays: Arrays, column: Column, request: Request) -> str:
    given = request.option("series") or request.rename.get(column.name, "")
    found = [name for name in arrays if given and fnmatchcase(name.lower(), given.lower())]
    if not found and not request.options["series"]:
        others = set(request.rename.values())
        others |= {name for name in arrays for each in request.columns if _names(name, each)}
        found = [name for name in arrays if _names(name, column)]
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
    if array.shape[0] == array.shape[1]:
        mend = "Give --set time_axis=rows if each row is one time, or columns."
        raise InputError(f"{request.source} holds a square array.", mend)
    times = [
        own
        for own in vectors
        if own == request.rename.get(TIME) or _names(own, request.column(TIME))
    ]
    if timed := {len(vectors[own]) for own in times} & set(array.shape):
        return array if len(array) in timed else array.T
    request.note("Time is taken to run along the longer axis; if not, give --set time_axis.")
    return array if array.shape[0] > array.shape[1] else array.T
