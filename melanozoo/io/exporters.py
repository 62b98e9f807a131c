"""The headings of imaging programs, and of files with no header, as the model's columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from melanozoo.io.columns.names import Heading, name_key
from melanozoo.io.columns.units import dimension
from melanozoo.io.columns.values import as_number
from melanozoo.io.grid import Grid
from melanozoo.io.grouping import as_labels, group_codes, rank_in_group
from melanozoo.io.request import CELL_LABELS, TIME, Request
from melanozoo.io.steps.channels import channel_in, named_channels

_IMAGEJ_TRACE = re.compile(r"Mean(\d+|\(.*\))")
_METAFLUOR_RATIO = re.compile(r"R\d+ R1")
_FEWEST_TIMES = 10


def interpret_headings(grid: Grid, request: Request) -> list[Heading]:
    """The grid's headings, less those to ignore, with the times and the traces marked."""
    headings = _without_ignored(grid.headings, request)
    if (signal := request.signal) is None:
        return headings
    has_header = [each.text for each in grid.headings] != _numbers_up_to(len(headings))
    if not _has_times(headings, request):
        _mark_times(headings, grid, has_header, request)
    if signal.name in request.rename or _names(headings, signal.name, request):
        return headings
    is_imaging = signal.name == "fluorescence"
    texts = [each.text if each.name != "time" else "" for each in headings]
    if named := named_channels(request):
        is_trace = [channel_in(text, named) is not None for text in texts]
    elif not has_header:
        # Where the times repeat, one of the other columns is a label.
        is_wide = _rises(grid.sample(0)) == (TIME in request.rename or not texts[0])
        taken = set(request.rename.values())
        is_trace = [bool(text and is_wide and text not in taken) for text in texts]
        if sum(is_trace) == 1 and not request.options["wide"]:
            at = is_trace.index(True)
            return _with(headings, at, replace(headings[at], name=signal.name))
        is_trace = [each and is_imaging for each in is_trace]
    elif is_imaging and "Mean" in texts:
        return _with(headings, texts.index("Mean"), Heading("Mean", signal.name))
    elif any(map(_METAFLUOR_RATIO.fullmatch, texts)):
        request.note("Read as a MetaFluor log: the signal is each region's first ratio.")
        is_trace = [bool(_METAFLUOR_RATIO.fullmatch(text)) for text in texts]
    else:
        is_trace = [bool(_IMAGEJ_TRACE.fullmatch(text)) for text in texts]
    return [
        replace(heading, is_trace=True) if marked else heading
        for heading, marked in zip(headings, is_trace, strict=True)
    ]


def _numbers_up_to(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]


def _with(headings: list[Heading], at: int, heading: Heading) -> list[Heading]:
    return [*headings[:at], heading, *headings[at + 1 :]]


def _without_ignored(headings: Sequence[Heading], request: Request) -> list[Heading]:
    kept = list(headings)
    for given in request.options["ignore"] or ():
        for at, heading in enumerate(headings):
            if heading.rank_as_named(given) is not None:
                request.option("ignore")
                request.note(f"Column {heading.text!r} is ignored, as set.")
                kept[at] = Heading("", "")
    return kept


def _names(headings: Sequence[Heading], name: str, request: Request) -> bool:
    column = request.column(name)
    return column is not None and any(each.rank_as(column) is not None for each in headings)


def _has_times(headings: Sequence[Heading], request: Request) -> bool:
    is_unit = any(dimension(each.text) == "time" and each.text[1:] for each in headings)
    is_named = TIME in request.rename or _names(headings, TIME, request)
    return bool(is_named or is_unit or not request.column(TIME))


def _rises(cells: Sequence[str]) -> bool:
    """As times do, and no noisy signal."""
    numbers = np.array([as_number(cell) for cell in cells])
    return len(numbers) >= _FEWEST_TIMES and bool((np.diff(numbers) > 0).all())


def _mark_times(headings: list[Heading], grid: Grid, has_header: bool, request: Request) -> None:
    """A column of frame numbers, or a first column without a heading that rises."""
    keys = [name_key(each.text) for each in headings]
    if counters := [keys.index(word) for word in ("frame", "frames", "slice") if word in keys]:
        cells = grid.sample(counters[0])
        if len(set(cells)) > 1 and all(map(str.isdecimal, cells)):
            headings[counters[0]] = Heading(headings[counters[0]].text, "time", "frames")
            return
    first = grid.sample(0)
    labels = [each.name for each in request.columns if each.kind == "label"]
    is_long = "mean" in keys and "label" in keys
    is_long |= any(_names(headings, name, request) for name in labels) and not _has_traces(headings)
    if (has_header and grid.headings[0].text) or is_long or not headings[1:] or not first[1:]:
        return
    if (np.diff([as_number(cell) for cell in first]) == 1).all():
        headings[0] = Heading(headings[0].text or "frame", "time", "frames")
    elif _rises(first) and (request.options["frame_rate"] or request.options["time_unit"]):
        headings[0] = Heading(headings[0].text or "1", "time")


def _has_traces(headings: Sequence[Heading]) -> bool:
    return any(each.is_trace or _IMAGEJ_TRACE.fullmatch(each.text) for each in headings)


def is_imagej_list(headings: Sequence[Heading]) -> bool:
    """Multi Measure without "One row per slice": a row for each ROI in each frame."""
    return Heading("Mean", "fluorescence") in headings


def with_imagej_rois(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """ImageJ's Label is `image:ROI:slice`; without one, ROIs come in the same order each frame."""
    label = request.label_among(CELL_LABELS[::-1])
    if label in frame or not request.column(label):
        return frame
    if "Label" in frame:
        parts = [text.split(":") for text in frame["Label"].cat.categories]
        names = [each[1] if len(each) > 2 else "1" for each in parts]
        rois = as_labels(names, frame["Label"].cat.codes.to_numpy())
    elif TIME in frame:
        ranks = rank_in_group(group_codes(frame, [TIME, "Ch"]))
        rois = as_labels(_numbers_up_to(ranks.max() + 1), ranks)
    else:
        return frame
    request.found_use_for("Label")
    frame = frame.drop(columns="Label", errors="ignore")
    if len(rois.categories) == 1:
        return frame
    request.note(f"Read as ImageJ's results for {len(rois.categories):,} ROIs.")
    return frame.assign(**{label: rois})
