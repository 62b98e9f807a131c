"""A manifest's labels put on its files' rows, so that no two recordings come to share them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from melanozoo.io import limits
from melanozoo.io.columns.names import name_key
from melanozoo.io.grouping import group_codes, joined_labels, unused_in
from melanozoo.io.joining import file_labels, prefixed, refuse_copies, stack_tables
from melanozoo.io.request import CELL_LABELS, END, REPEAT_LABELS, START, SWEEP_START, TIME, Request
from melanozoo.io.side_table import SideTable
from melanozoo.io.steps.labels import CONDITION, SUBJECT
from melanozoo.io.table import Table
from melanozoo.phrases import counted, in_prose, listed, quoted


@dataclass
class ListedFile:
    """A row of the manifest, and what was read for it."""

    row: Hashable
    path: Path
    table: Table
    is_repeated: bool
    """Other rows name the same file."""
    shares_its_table: bool


def join_entries(entries: Sequence[ListedFile], manifest: SideTable, request: Request) -> Table:
    side = manifest.request
    cell, repeat = request.label_among(CELL_LABELS), request.label_among(REPEAT_LABELS)
    book = manifest.frame.loc[[entry.row for entry in entries]]
    n_rows = 0
    for entry in entries:
        frame = _picked(entry, book, (cell, repeat), side)
        limits.check_rows(n_rows := n_rows + len(frame), request.source)
        entry.table = replace(entry.table, frame=frame.copy(deep=False))
    tables = [entry.table for entry in entries]
    refuse_copies(tables)
    sources = {entry.path: entry.table.source for entry in entries}
    stems = dict(zip(sources, file_labels(list(sources.values())), strict=True))
    if request.column(cell):
        _label_cells(entries, book, stems, cell, repeat, side)
    for name in (column.name for column in request.columns):
        # An option, such as the times of a light, is on the rows already.
        if name in book and name not in (cell, repeat, *side.options):
            _fill(entries, book[name], side)
    if request.column(repeat):
        _label_repeats(entries, book, stems, cell, repeat, request, side)
    _restart_clocks(entries, cell)
    joined = stack_tables(tables, f"the experiment in {request.source}", most_named=10)
    frame = joined.frame[[each.name for each in request.columns if each.name in joined.frame]]
    total = f"{counted(len(frame), 'row')} of {', '.join(frame.columns)}"
    if cell in frame:
        total += f", from {counted(frame[cell].nunique(), cell.replace('roi', 'ROI'))}"
    side.note_unused()
    notes = (*side.notes, *joined.notes, f"In all, {total}.")
    units = {name: unit for name, unit in side.units.items() if unit and name in frame}
    return replace(joined, frame=frame, units={**units, **joined.units}, notes=notes)


def _picked(
    entry: ListedFile, book: pd.DataFrame, names: Sequence[str], side: Request
) -> pd.DataFrame:
    """Where a file has a row for each of its sweeps or cells, that row's share of it."""
    frame = entry.table.frame
    for name in (name for name in names if name in book and name in frame):
        given = book[name][entry.row]
        if (own := frame[name].unique()).size == 1:
            continue
        if entry.is_repeated and given in own:
            frame = frame[frame[name] == given]
        elif entry.is_repeated and name in REPEAT_LABELS and book[name].isin(own).any():
            cause = f"{entry.table.source} has no {name} {quoted(given)}"
            raise side.error(entry.row, cause, f"Its {name}s are {listed(own)}.")
        elif given in own:
            side.note(
                f"A file on one row keeps all its {name}s. To take one, add a column called "
                f"where, with {name}=N."
            )
    return frame


def _relabel(frame: pd.DataFrame, name: str, label: str) -> None:
    has_several = name in frame and frame[name].nunique() > 1
    frame[name] = prefixed(frame[name], label) if has_several else label


def _label_cells(
    entries: Sequence[ListedFile],
    book: pd.DataFrame,
    stems: dict[Path, str],
    cell: str,
    repeat: str,
    side: Request,
) -> None:
    if cell not in book and repeat in book and book[repeat].is_unique:
        side.note(f"There is no {cell} column, so the files are {repeat}s of the same {cell}s.")
    elif cell not in book:
        # Files that each have their own wavelength or flash are likely to be of one cell.
        stimuli = book.select_dtypes("number").drop(columns=[START, END], errors="ignore")
        is_series = len(stems) > 1 and not stimuli.empty and not stimuli.duplicated().any()
        (side.warn if is_series else side.note)(
            f"There is no {cell} column, so no two files share a {cell}. If some do, add one, "
            f"with the same label for the files of one {cell}."
        )
        book = book.assign(**{cell: [stems[entry.path] for entry in entries]})
    telling: list[str] = []
    for name in [*["species"] * ("species" in book), *unused_in(book, side)]:
        by = [*telling, cell]
        if group_codes(book, [*by, name]).max() == group_codes(book, by).max():
            continue
        if SUBJECT.fullmatch(name_key(name)) or CONDITION.fullmatch(name_key(name)):
            side.note(
                f"Column {quoted(name)} tells recordings apart, and stands in front of each "
                f"{cell}. To pool them, give --set ignore={quoted(name)}."
            )
            telling.append(name)
            side.found_use_for(name)
        else:
            side.note(f"Files that differ in {quoted(name)} are {repeat}s of one {cell}.")
    if cell in book or telling:
        for entry, label in zip(entries, joined_labels(book, [*telling, cell]), strict=True):
            _relabel(entry.table.frame, cell, label)


def _label_repeats(
    entries: Sequence[ListedFile],
    book: pd.DataFrame,
    stems: dict[Path, str],
    cell: str,
    repeat: str,
    request: Request,
    side: Request,
) -> None:
    def recordings(frame: pd.DataFrame) -> list[tuple[str, ...]]:
        names = (cell, "condition", repeat)
        labels = pd.DataFrame({name: frame.get(name, "1") for name in names}, frame.index)
        return list(labels.drop_duplicates().itertuples(index=False, name=None))

    for entry in entries:
        frame = entry.table.frame
        if repeat not in frame and request.signal and TIME in frame:
            cells = group_codes(frame, [cell])
            restarts = (pd.Series(frame[TIME].to_numpy()).groupby(cells).diff() < 0).groupby(cells)
            if (numbers := restarts.cumsum().to_numpy() + 1).max() > 1:
                frame[repeat] = np.arange(numbers.max() + 1).astype(str).astype(object)[numbers]
        if repeat in book:
            _relabel(frame, repeat, book[repeat][entry.row])
    own = [recordings(entry.table.frame) for entry in entries]
    counts = Counter(each for labels in own for each in labels)
    shared = {labels[0] for labels, count in counts.items() if count > 1}
    if shared:
        side.note(f"The {repeat}s of a {cell} that is in several files are named after the files.")
    for entry, labels in zip(entries, own, strict=True):
        if any(each[0] in shared for each in labels):
            frame, stem = entry.table.frame, stems[entry.path]
            name = f"{stem} (row {entry.row})" if entry.is_repeated else stem
            if repeat in book:
                frame[repeat] = prefixed(frame[repeat], name)
            else:
                _relabel(frame, repeat, name)


def _fill(entries: Sequence[ListedFile], given: pd.Series, side: Request) -> None:
    name = str(given.name)
    for entry in entries:
        frame, value = entry.table.frame, given[entry.row]
        if name in frame and (value == "" or pd.isna(value)):
            continue
        if name in frame and (others := frame[name][frame[name] != value].dropna()).size:
            cause = (
                f"{name} is {quoted(value)}, but {quoted(others.iloc[0])} in {entry.table.source}"
            )
            raise side.error(entry.row, cause, "Give it in the manifest or in the file, not both.")
        frame[name] = value
    if blank := [str(entry.row) for entry in entries if entry.table.frame[name].isna().all()]:
        side.note(f"{side.source} gives no {name} in row {in_prose(blank)}.")


def _restart_clocks(entries: Sequence[ListedFile], cell: str) -> None:
    """Two files share no clock. Each starts at 0, so none seems to follow after a known pause."""
    files: dict[Path, list[pd.DataFrame]] = {}
    holders: dict[object, set[Path]] = {}
    for entry in (entry for entry in entries if SWEEP_START in entry.table.frame):
        files.setdefault(entry.path, []).append(frame := entry.table.frame)
        for label in frame[cell].unique() if cell in frame else [""]:
            holders.setdefault(label, set()).add(entry.path)
    for path in {path for paths in holders.values() if len(paths) > 1 for path in paths}:
        zero = min((frame[SWEEP_START] + frame[TIME]).min() for frame in files[path])
        for frame in files[path]:
            frame[SWEEP_START] = frame[SWEEP_START] - zero
