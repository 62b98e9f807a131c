"""A stimulus movie, read a stretch at a time from wherever it lies."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from melanozoo.errors import InputError


@dataclass(frozen=True)
class Movie:
    shape: tuple[int, ...]
    """[frame, y, x, rgb]"""
    stretches: Callable[[int], Iterator[np.ndarray]]
    """Yields the frames in order, so many at a time."""


def sliced_movie(array: np.ndarray, label: str) -> Movie:
    """Of an array in memory, or mapped from a file."""
    axes = _axes(array.shape, label)
    return Movie(array.transpose(axes).shape, lambda n: _slices(array, axes, n))


def hdf5_movie(path: Path, name: str, stored_shape: tuple[int, ...]) -> Movie:
    """Of a v7.3 .mat file, which stores its axes in reverse."""
    axes = tuple(3 - axis for axis in _axes(stored_shape[::-1], path.name))

    def stretches(n_frames: int) -> Iterator[np.ndarray]:
        import h5py

        with h5py.File(path, "r") as file:
            yield from _slices(file[name], axes, n_frames)

    return Movie(tuple(stored_shape[axis] for axis in axes), stretches)


def zipped_movie(path: Path, member: str, header: tuple[tuple[int, ...], bool, np.dtype]) -> Movie:
    """Of a .npz file, which can only be read from start to end."""
    shape, is_fortran, dtype = header
    axes = _axes(shape, path.name)
    if axes[0] != (3 if is_fortran else 0):
        raise InputError(
            f"{path.name} does not store stimulus frame by frame, so it cannot be read in parts.",
            "Save it as numpy.ascontiguousarray of [frame, y, x, rgb].",
        )

    def stretches(n_frames: int) -> Iterator[np.ndarray]:
        frame, total = [shape[axis] for axis in axes[1:]], shape[axes[0]]
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            read_npy_header(file)
            for start in range(0, total, n_frames):
                count = min(n_frames, total - start)
                values = np.frombuffer(file.read(count * math.prod(frame) * dtype.itemsize), dtype)
                if is_fortran:
                    yield values.reshape(count, *frame[::-1]).transpose(0, 3, 2, 1)
                else:
                    yield values.reshape(count, *frame)

    return Movie(tuple(shape[axis] for axis in axes), stretches)


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy = np.lib.format
    is_first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)


def _axes(shape: tuple[int, ...], label: str) -> tuple[int, ...]:
    """Which are the frame, y, x and the colour."""
    if len(shape) != 4 or 3 not in shape[2:] or 0 in shape:
        raise InputError(
            f"{label}: stimulus has the shape {list(shape)}.",
            "It must be [frame, y, x, rgb] or [y, x, rgb, frame], with three colours.",
        )
    return (0, 1, 2, 3) if shape[3] == 3 else (3, 0, 1, 2)


def _slices(array: Any, axes: tuple[int, ...], n_frames: int) -> Iterator[np.ndarray]:
    before = (slice(None),) * axes[0]
    for start in range(0, array.shape[axes[0]], n_frames):
        yield array[(*before, slice(start, start + n_frames))].transpose(axes)
