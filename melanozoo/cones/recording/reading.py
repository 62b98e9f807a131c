"""Named arrays from .npz and .mat files, or from a mapping. Nothing is ever unpickled."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from melanozoo.cones.recording.movie import (
    Movie,
    average_movie,
    hdf5_movie,
    sliced_movie,
    zipped_movie,
)
from melanozoo.errors import InputError, unknown_name
from melanozoo.io import limits
from melanozoo.io.formats.arrays import stored_arrays
from melanozoo.io.formats.raw import opening, reading
from melanozoo.options import Options
from melanozoo.phrases import in_prose

LONGEST_SIDE_PX = 640
_OF_AVERAGES = ("sta", "n_spikes"), ("stimulus_variance", "colours")
_OF_SPIKES = ("spike_times", "spike_cell", "stimulus"), ("frame_times", "frame_rate", "colours")
"""The arrays that each kind of input must have, and those that it may."""
_NAMES = tuple(dict.fromkeys(name for names in (*_OF_AVERAGES, *_OF_SPIKES) for name in names))
_ALIASES = {"colors": "colours", "spike_clusters": "spike_cell"}
_REAL = "fiub"

Chooser = Callable[[Iterable[str]], dict[str, str]]
"""From the names in a file, to our name for each array wanted and the file's."""


class Arrays(dict[str, np.ndarray]):
    """The arrays under our names, with where they came from and how they were read."""

    source: str
    notes: tuple[str, ...]


def read_arrays(source: Any, rename: Mapping[str, str], options: Options) -> Arrays:
    """STAs made from a movie cover the roi alone, and come with `origin` and `cell_ids`."""
    is_path, movie_file = isinstance(source, str | os.PathLike), options["stimulus"]
    label = Path(source).name if is_path else "The data"

    def choose(names: Iterable[str]) -> dict[str, str]:
        return _choose(list(names), rename, label, bool(movie_file))

    found: dict[str, Any]
    if is_path:
        found = _read_file(Path(source), choose)
    elif isinstance(source, Mapping):
        found = {ours: source[theirs] for ours, theirs in choose(source).items()}
    else:
        raise InputError(
            f"cones-cast takes arrays, not a {type(source).__name__}.",
            "Give a .npz or .mat file, or a dict that holds sta and n_spikes.",
        )
    stimulus = found.pop("stimulus", None)
    arrays = Arrays({name: _numbers(values, name, label) for name, values in found.items()})
    shapes = [f"{name} {list(a.shape)}" if a.ndim else name for name, a in arrays.items()]
    arrays.source, arrays.notes = label, (f"Read the arrays {in_prose(shapes)}.",)
    if "sta" not in arrays:
        with _readable(Path(movie_file).name if movie_file else label):
            _add_averages(arrays, _movie(stimulus, movie_file, label), options)
    elif options["lags"]:
        raise InputError(f"{label} holds STAs already, so lags does not apply.", "Leave it out.")
    return arrays


def region_of(height: int, width: int, roi: list[int] | None, label: str) -> tuple[slice, slice]:
    top, bottom, left, right = roi or (0, height, 0, width)
    if bottom > height or right > width:
        raise InputError(
            f"{label}: the roi reaches beyond the STAs, which are {height} x {width} pixels.",
            f"Keep it within 0-{height},0-{width}.",
        )
    if max(bottom - top, right - left) > LONGEST_SIDE_PX:
        raise InputError(
            f"{label}: {bottom - top} x {right - left} pixels is over the limit of "
            f"{LONGEST_SIDE_PX} a side.",
            "Fit a part at a time, with --set roi=TOP-BOTTOM,LEFT-RIGHT.",
        )
    return slice(top, bottom), slice(left, right)


def _movie(stimulus: Any, file: str | None, label: str) -> Movie:
    if file:
        path = Path(file)
        if path.suffix.lower() != ".npy":
            return _movie(_read_file(path, _choose_movie)["stimulus"], None, path.name)
        stimulus, label = np.load(_existing(path), mmap_mode="r"), path.name
    if isinstance(stimulus, Movie):
        return stimulus
    if (array := np.asarray(stimulus)).dtype.kind not in _REAL:
        raise _not_numbers("stimulus", label)
    return sliced_movie(array, label)


def _add_averages(arrays: Arrays, movie: Movie, options: Options) -> None:
    region = region_of(movie.shape[1], movie.shape[2], options["roi"], arrays.source)
    averages = average_movie(movie, arrays, options["lags"], region, arrays.source)
    arrays.notes += (averages.note,)
    del arrays["spike_times"], arrays["spike_cell"]
    arrays.update(
        sta=averages.sta,
        n_spikes=averages.n_spikes,
        stimulus_variance=np.array(averages.stimulus_variance),
        cell_ids=averages.cell_ids,
        origin=np.array([axis.start for axis in region]),
    )


def _choose(
    names: Sequence[str], rename: Mapping[str, str], label: str, has_movie_file: bool
) -> dict[str, str]:
    held = f"It holds: {', '.join(map(str, names[:20])) or 'nothing'}."
    for ours, theirs in rename.items():
        if ours not in _NAMES:
            raise unknown_name("array", ours, _NAMES)
        if theirs not in names:
            raise InputError(f"{label} has no array named {theirs!r}.", held)
    offered = {*rename, *(str(name).lower() for name in names)}
    of_spikes = has_movie_file or ("sta" not in offered and offered & {"spike_times", "stimulus"})
    required, optional = _OF_SPIKES if of_spikes else _OF_AVERAGES
    chosen = {}
    for ours in (*required, *optional):
        if ours == "stimulus" and has_movie_file:
            continue
        alike = [name for name in names if _ALIASES.get(key := str(name).lower(), key) == ours]
        if ours in rename or ours in names:
            chosen[ours] = rename.get(ours, ours)
        elif len(alike) == 1:
            chosen[ours] = alike[0]
        elif alike or ours in required:
            apart = ", or its file with --set stimulus=FILE" if ours == "stimulus" else ""
            raise InputError(
                f"{label} has no array named {ours!r}.",
                f"{held} Name the right one with --column {ours}=NAME{apart}.",
            )
    return chosen


def _choose_movie(names: Iterable[str]) -> dict[str, str]:
    if "stimulus" not in (names := list(names)) and len(names) != 1:
        raise InputError(
            "The movie's file has no array named 'stimulus'.", "Name it so, or save it alone."
        )
    return {"stimulus": "stimulus" if "stimulus" in names else names[0]}


def _numbers(values: Any, name: str, label: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise _not_numbers(name, label) from None
    if array.dtype.kind not in "fiu":
        raise _not_numbers(name, label)
    limits.check_array(array.shape, label)
    return array


def _not_numbers(name: str, label: str) -> InputError:
    return InputError(
        f"{label}: {name} is not one plain array of real numbers.",
        "Stack lists, cell arrays and structs into a numeric array, and save that.",
    )


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"There is no file {path}.", "Check the path.")
    return path


def _read_file(path: Path, choose: Chooser) -> dict[str, Any]:
    """Arrays, with the stimulus as a `Movie` where the format can be read in parts."""
    if _existing(path).suffix.lower() not in (".npz", ".mat"):
        raise InputError(
            f"{path.name} is not a .npz or .mat file.",
            "Save the arrays with numpy.savez(file, sta=..., n_spikes=...) or MATLAB's save.",
        )
    arrays: dict[str, Any] = {}
    with _readable(path.name):
        stored = stored_arrays(path)
        for ours, theirs in choose(stored).items():
            if (array := stored[theirs]).dtype.kind not in _REAL:
                raise _not_numbers(theirs, path.name)
            if ours != "stimulus" or not array.member:
                arrays[ours] = array.load()
            elif path.suffix.lower() == ".npz":
                header = array.shape, array.is_fortran, array.dtype
                arrays[ours] = zipped_movie(path, array.member, header)
            else:
                arrays[ours] = hdf5_movie(path, array.member, array.shape[::-1])
    return arrays


@contextmanager
def _readable(label: str) -> Iterator[None]:
    with opening(label), reading(label, "a file of arrays", "Save it again."):
        yield
