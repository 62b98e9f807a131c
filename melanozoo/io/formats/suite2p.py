"""suite2p's output folders."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.values import RawTable
from melanozoo.io.formats.raw import instrument_table, reading, stack_traces
from melanozoo.io.table import CELL_LABELS, Codes, Floats, Mask, Request
from melanozoo.phrases import counted, listed


def is_suite2p(path: Path) -> bool:
    """A folder or its F.npy, as against any array that was saved under that name."""
    has_others = any((path.parent / name).exists() for name in ("Fneu.npy", "iscell.npy"))
    is_in_plane = has_others or path.parent.name.startswith("plane")
    return path.is_dir() or (path.name == "F.npy" and is_in_plane)


def read_suite2p(path: Path, request: Request) -> RawTable:
    """Given a plane, its F.npy, its parent or that one's parent."""
    path = path if path.is_dir() else path.parent
    patterns = "F.npy", "plane*/F.npy", "suite2p/plane*/F.npy"
    planes = next(
        (found for each in patterns if (found := [f.parent for f in path.glob(each)])), []
    )
    planes.sort(key=lambda plane: (len(plane.name), plane.name))
    if not planes:
        suffixes = Counter(file.suffix for file in path.iterdir()).most_common(1) or [(".csv", 0)]
        raise InputError(
            f"{request.source} is a folder, and holds no suite2p output (plane0/F.npy).",
            f"Name its files, as in {path / '*'}{suffixes[0][0]}, or list them in a manifest: a "
            "table with a column called file.",
        )
    signal = request.require_signal("fluorescence traces")
    raws = [_load(plane / "F.npy", request) for plane in planes]
    marks, n_rois = _classed_as_cells(planes, raws, request), sum(map(len, raws))
    n_rows = sum(raw.shape[1] * int(mark.sum()) for raw, mark in zip(raws, marks, strict=True))
    limits.check_rows(n_rows, request.source)
    times, traces, places, labels, flat = [], [], [], [], []
    for plane, raw, is_cell in zip(planes, raws, marks, strict=True):
        if not raw.size:
            request.note(f"{plane.name} has no ROIs, and is skipped.")
            continue
        prefix, cells = f"{plane.name}-" * (len(planes) > 1), np.flatnonzero(is_cell)
        is_flat = np.ptp(raw[cells], axis=1) == 0  # all its pixels were shared with other ROIs
        kept, rate = cells[~is_flat], _frame_rate(plane, request)
        flat += [f"{prefix}{roi}" for roi in cells[is_flat]]
        labels += [f"{prefix}{roi}" for roi in kept]
        traces.append(_signal(plane, raw.shape, kept, request).ravel())
        times += [np.arange(raw.shape[1]) / rate] * len(kept)
        places.append(_places(plane, len(raw), request)[kept].repeat(raw.shape[1], axis=0))
    if flat:
        request.note(f"Left out, as their F is 0 or never changes: ROIs {listed(flat, 8)}.")
    if not labels:
        cause = f"{request.source}: none of its {n_rois} ROIs is classed as a cell and has a signal"
        raise InputError(cause, "Keep them all with --set iscell=false, or run suite2p again.")
    which = "classed as cells" if request.option("iscell") else "kept"
    request.notes.sentences.insert(
        0,
        f"Read as suite2p: {counted(len(planes), 'plane')} at {rate:g} Hz, with "
        f"{len(labels) + len(flat):,} of {counted(n_rois, 'ROI')} {which}, "
        "numbered from 0 as in suite2p.",
    )
    frame = stack_traces(times, {request.label_among(CELL_LABELS[::-1]): labels})
    frame[signal.name] = np.concatenate(traces)
    if np.isfinite(where := np.concatenate(places)).any():
        frame[["y", "x"]] = where
    return instrument_table(frame, {}, request)


def _load(file: Path, request: Request, mend: str = "Run suite2p again.") -> NDArray[Any]:
    """Mapped, not read, so that its size is known first; never unpickled."""
    name = f"{request.source}: {file.parent.name}/{file.name}"
    if not file.is_file():
        raise InputError(f"{name} is missing.", mend)
    try:
        array = np.lib.format.open_memmap(file, mode="r")
    except (ValueError, EOFError, OverflowError) as error:
        cause = f"{name} is damaged, or holds pickled objects, which are not opened."
        raise InputError(cause, "Copy it again from suite2p's output.") from error
    if not array.size:
        return np.empty((0, 0))
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(f"{name} is not a table of numbers with one row for each ROI.", mend)
    limits.check_array(array.shape, request.source)
    limits.check_labels(len(array), request.source)
    return array


def _mismatch(file: str, request: Request) -> InputError:
    cause = f"{request.source}: {file} and F.npy differ in their numbers of ROIs or frames."
    return InputError(cause, "Use the files of one run of suite2p.")


def _classed_as_cells(planes: list[Path], raws: list[NDArray[Any]], request: Request) -> list[Mask]:
    """With several planes suite2p's GUI opens `combined`, and saves choices only there."""
    sizes = [len(raw) for raw in raws]
    if not request.option("iscell"):
        return [np.ones(size, dtype=bool) for size in sizes]
    combined = planes[0].parent / "combined"
    if planes[0] != combined and (combined / "iscell.npy").is_file():
        if len(marks := _marks(combined, None, request)) == sum(sizes):
            request.note("The cells are those of combined/iscell.npy, where suite2p's GUI saves.")
            return np.split(marks, np.cumsum(sizes)[:-1])
        request.notes.warn(
            "The cells are those of each plane's own iscell.npy. Choices in suite2p's combined "
            "view are not there: for those, give the whole suite2p folder, from one run."
        )
    return [
        _marks(plane, size, request) if size else np.zeros(0, dtype=bool)
        for plane, size in zip(planes, sizes, strict=True)
    ]


def _marks(folder: Path, n_rois: int | None, request: Request) -> Mask:
    iscell = _load(folder / "iscell.npy", request, "Keep every ROI with --set iscell=false.")
    if n_rois not in (None, len(iscell)):
        raise _mismatch("iscell.npy", request)
    return np.asarray(iscell[:, :1] != 0).ravel()


def _signal(plane: Path, shape: tuple[int, ...], kept: Codes, request: Request) -> Floats:
    def rows(name: str, mend: str) -> Floats:
        if (array := _load(plane / name, request, mend)).shape != shape:
            raise _mismatch(name, request)
        return np.asarray(array[kept], dtype=np.float64)

    wanted = request.option("ratio") or [request.option("channel") or "1"]
    if not set(wanted) <= {"1", "2"}:
        raise InputError("suite2p's channels are 1 and 2.", "Give one of those, or ratio=1/2.")
    share, channels = request.option("neuropil"), []
    for suffix in ("_chan2" * (each == "2") for each in wanted):
        channels.append(rows(f"F{suffix}.npy", "Leave out --set channel and --set ratio."))
        if share:
            channels[-1] -= share * rows(
                f"Fneu{suffix}.npy", "Go without it with --set neuropil=0."
            )
    correction = f" - {share:g} Fneu" if share else ", with no neuropil correction"
    request.note(f"The signal is F{correction}.")
    if wanted != ["1"]:
        request.note(f"The signal is channel {' over channel '.join(wanted)}.")
    return channels[0] / channels[1] if channels[1:] else channels[0]


def _places(plane: Path, n_rois: int, request: Request) -> Floats:
    """Each ROI's median pixel, as its row and column, where they are wanted and can be had."""
    file, unknown = plane / "stat.npy", np.full((n_rois, 2), np.nan)
    if not ({"x", "y"} <= {column.name for column in request.columns} and file.is_file()):
        return unknown
    if not request.option("allow_pickle"):
        request.note(
            "The ROIs' places are in stat.npy, a pickle. If you made that file yourself, "
            "--set allow_pickle=true adds maps of the field."
        )
        return unknown
    with reading(request.source, "suite2p output with ROIs in stat.npy", "Run suite2p again."):
        medians = [roi["med"] for roi in np.load(file, allow_pickle=True)]
        return np.array(medians, float).reshape(n_rois, 2)


def _frame_rate(plane: Path, request: Request) -> float:
    if rate := request.option("frame_rate"):
        return float(rate)
    mend = "Give each plane's frames per second with --set frame_rate=HZ"
    pickles = [file for name in ("ops.npy", "settings.npy") if (file := plane / name).is_file()]
    if not pickles:
        raise InputError(f"{request.source} does not hold its frame rate.", f"{mend}.")
    if not request.option("allow_pickle"):
        raise InputError(
            f"{request.source} has its frame rate only in {pickles[0].name}, a pickle, which can "
            "run any code when it is opened.",
            f"{mend}, or, if you made that file yourself, give --set allow_pickle=true.",
        )
    for file in pickles:
        kind = f"suite2p output with a frame rate in {file.name}"
        with reading(request.source, kind, f"{mend}."):
            rate = float(np.load(file, allow_pickle=True).item().get("fs", 0))
        if 0 < rate < np.inf:
            request.note(f"The frame rate is from {file.name}.")
            return rate
    raise InputError(f"{request.source}: {pickles[0].name} holds no frame rate.", f"{mend}.")
