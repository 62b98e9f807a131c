"""Spike-triggered averages from spike times and a movie, which is read a stretch at a time."""

import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import sgemm

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.formats.arrays import read_npy_header
from melanozoo.phrases import counted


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


MOST_LAGS = 60
_MEMORY_S = 0.25
"""How far before a spike the default lags reach."""
_VALUES_PER_STRETCH = 2**22
_MOST_CORRELATION = 0.1
_MOST_VARIANCE_RATIO = 1.2
_NOT_WHITE = {
    "successive frames": "Give each new frame once, with the time at which it appeared.",
    "neighbouring rows": "Give one value for each square of the noise, not each screen pixel.",
    "neighbouring columns": "Give one value for each square of the noise, not each screen pixel.",
    "colours": "Cone types need noise whose red, green and blue are independent.",
}


@dataclass(frozen=True)
class Averages:
    sta: np.ndarray
    """[cell, lag, y, x, rgb]. Lag 0 is the frame on the screen at the spike."""
    n_spikes: np.ndarray
    cell_ids: np.ndarray
    stimulus_variance: float
    note: str


def average_movie(
    movie: Movie,
    arrays: Mapping[str, np.ndarray],
    n_lags: int | None,
    region: tuple[slice, slice],
    label: str,
) -> Averages:
    n_frames = movie.shape[0]
    edges = _frame_edges(arrays, n_frames, label)
    frame_s = float(np.median(np.diff(edges)))
    n_lags = n_lags or min(math.ceil(_MEMORY_S / frame_s - 1e-6), MOST_LAGS)
    cell_ids, counts = _spikes_by_frame(arrays, edges, frame_s, n_lags, label)
    shape = (len(cell_ids), n_lags, *(axis.stop - axis.start for axis in region), 3)
    limits.check_array(shape, f"{label}: the STA of every cell and lag")

    n_rows, n_values = len(cell_ids) * n_lags, math.prod(shape[2:])
    sums = np.zeros((n_rows, n_values), dtype=np.float32)
    total, squares, start, offset = np.zeros(n_values), 0.0, 0, 0.0
    length = max(_VALUES_PER_STRETCH // max(math.prod(movie.shape[1:]), n_rows), 2)
    for stretch in movie.stretches(length):
        frames = np.array(stretch[:, region[0], region[1]], dtype=np.float32, order="C")
        if not np.isfinite(frames).all():
            raise InputError(f"{label}: stimulus has NaN or infinite values.", "Mend those frames.")
        if start == 0:
            offset = _check_white(frames, label)  # taken off at once, to keep the sums precise
        frames -= offset
        flat = frames.reshape(len(frames), -1)
        later = counts[:, start : start + len(flat) + n_lags - 1].toarray()
        weights = np.lib.stride_tricks.sliding_window_view(later, len(flat), axis=1)
        sgemm(1.0, flat.T, weights.reshape(n_rows, -1).T, 1.0, sums.T, overwrite_c=True)
        total += flat.sum(axis=0, dtype=float)
        squares += float(np.einsum("fv,fv->f", flat, flat).sum(dtype=float))
        start += len(flat)

    n_spikes, mean = counts.sum(axis=1, dtype=float), total / n_frames
    sta = sums.reshape(shape)
    sta /= np.maximum(n_spikes, 1).reshape(-1, 1, 1, 1, 1)
    sta -= mean.reshape(shape[2:])
    variance = (squares / n_values - n_frames * np.mean(mean**2)) / (n_frames - 1)
    note = (
        f"Averaged {counted(n_frames, 'frame')} of {1000 * frame_s:.3g} ms over "
        f"{counted(n_lags, 'lag')} (see --set lags), for {counted(len(cell_ids), 'cell')}. Of "
        f"{arrays['spike_times'].size:,} spikes, {n_spikes.sum():,.0f} fell within the movie. "
        f"The stimulus's variance was {variance:.3g}."
    )
    return Averages(sta, n_spikes, cell_ids, variance, note)


def _frame_edges(arrays: Mapping[str, np.ndarray], n_frames: int, label: str) -> np.ndarray:
    """When each frame appeared, and when the last one ended."""
    if n_frames < 2:
        raise InputError(f"{label}: stimulus has one frame.", "Give the whole movie.")
    if "frame_times" in arrays:
        times = arrays["frame_times"].ravel().astype(float)
        if len(times) != n_frames or not (np.isfinite(times).all() and np.diff(times).min() > 0):
            raise InputError(
                f"{label}: frame_times must hold {n_frames:,} rising times, one for each frame; "
                f"it has {len(times):,} values.",
                "Give the second at which each frame appeared.",
            )
        return np.append(times, times[-1] + np.median(np.diff(times)))
    rate = arrays.get("frame_rate", np.zeros(1))
    if rate.size != 1 or not 0 < rate.item() < np.inf:
        raise InputError(
            f"{label} does not say when the frames were shown.",
            "Add frame_times in seconds; or frame_rate, one number in Hz, if the first was at 0 s.",
        )
    return np.arange(n_frames + 1) / rate.item()


def _spikes_by_frame(
    arrays: Mapping[str, np.ndarray], edges: np.ndarray, frame_s: float, n_lags: int, label: str
) -> tuple[np.ndarray, sparse.csc_array]:
    """The cells, and counts [cell, frame] of the spikes that have all their lags."""
    times, cells = arrays["spike_times"].ravel(), arrays["spike_cell"].ravel()
    if len(times) != len(cells) or not np.isfinite(times).all() or (cells % 1 != 0).any():
        raise InputError(
            f"{label}: spike_times ({len(times):,} values) and spike_cell ({len(cells):,}) must "
            "give a finite time and a whole number for each spike.",
            "Join all the cells' spikes in one list, with each spike's cell beside it.",
        )
    n_frames, frame = len(edges) - 1, edges.searchsorted(times, side="right") - 1
    kept = (frame >= n_lags - 1) & (frame < n_frames)
    kept[kept] = times[kept] < edges[frame[kept]] + 2 * frame_s  # not in a pause between runs
    if kept.sum() <= 0.02 * len(times):
        raise InputError(
            f"{label}: only {kept.sum():,} of {len(times):,} spikes fall within the movie, which "
            f"runs from {edges[0]:g} to {edges[-1]:g} s.",
            "Give spike_times in seconds, on the frames' clock.",
        )
    cell_ids, index = np.unique(cells.astype(np.int64), return_inverse=True)
    entries = np.ones(kept.sum(), dtype=np.float32), (index[kept], frame[kept])
    return cell_ids, sparse.csc_array(entries, shape=(len(cell_ids), n_frames + n_lags))


def _check_white(frames: np.ndarray, label: str) -> float:
    """The likelihood holds only for white noise. Returns the mean of these frames."""
    centred = frames - frames.mean(axis=(0, 1, 2), dtype=float).astype(np.float32)
    variances = np.square(centred).mean(axis=(0, 1, 2), dtype=float)
    chance = 5 / math.sqrt(frames.size / 3)
    if not 0 < variances.max() < (_MOST_VARIANCE_RATIO + 2 * chance) * variances.min():
        raise InputError(
            f"{label}: in the first frames of stimulus, red, green and blue have the variances "
            f"{', '.join(f'{value:.3g}' for value in variances)}.",
            "They must be alike and above 0. Leave out blank frames, and scale the colours alike.",
        )
    for axis, (what, mend) in enumerate(_NOT_WHITE.items()):
        along = np.moveaxis(centred, axis, 0)
        correlation = np.mean(along[1:] * along[:-1]) / variances.mean() if len(along) > 1 else 0
        if abs(correlation) > _MOST_CORRELATION + chance:
            raise InputError(
                f"{label}: stimulus is not white noise; {what} correlate by {correlation:.2f}.",
                mend,
            )
    return float(frames.mean(dtype=float))
