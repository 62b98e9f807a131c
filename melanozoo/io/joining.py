"""Several files as one table, in which no two recordings come to share their labels."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.names import CONDITION, SUBJECT, name_key
from melanozoo.io.columns.units import factor, scaled
from melanozoo.io.steps.labels import (
    group_codes,
    joined_labels,
    lookalike_key,
    lookalike_note,
    numbered_apart,
    splits_further,
    unused_in,
)
from melanozoo.io.table import (
    CELL_LABELS,
    END,
    LIGHTS,
    REPEAT_LABELS,
    START,
    SWEEP_START,
    TIME,
    WARNING,
    Request,
    Table,
)
from melanozoo.phrases import counted, in_prose, listed, quoted

# What the absence of a column means, where it can mean only one thing.
_WHERE_ABSENT: dict[str, object] = dict.fromkeys(LIGHTS, 0.0) | dict.fromkeys(REPEAT_LABELS, "1")
_WHERE_ABSENT |= dict.fromkeys((SWEEP_START, START, END), np.nan)
_MOST_LOOKALIKES = 5


def concat_tables(tables: Sequence[Table], label_column: str) -> Table:
    """One table in the first file's units, in which no two files share a label.

    A file without labels is labelled by its name. If any label is in two files, every label
    gets its file's name in front. Each row keeps its number in its own file.
    """
    if len(tables) == 1:
        return tables[0]
    source = f"the {len(tables)} files"
    if len(tables) <= 3:
        source = " + ".join(table.source for table in tables)
    _refuse_copies(tables)
    tables = [replace(table, frame=table.frame.copy(deep=False)) for table in tables]
    said = _label(tables, label_column)
    joined = _stack_tables(tables, source)
    return replace(joined, notes=(*joined.notes, *said))


def _stack_tables(tables: Sequence[Table], source: str, most_named: int | None = None) -> Table:
    """Of our own copies, whose labels are final. Only `most_named` files' own notes are kept."""
    limits.check_rows(sum(len(table.frame) for table in tables), source)
    notes = _joint_notes(tables, most_named)
    units = {name: unit for table in tables[::-1] for name, unit in table.units.items()}
    converted: dict[str, list[str]] = {}
    for table in tables:
        _convert(table, units, converted)
    notes += [f"{in_prose(sources, 3)}: {note}" for note, sources in converted.items()]
    frames = [table.frame for table in tables]
    notes += _lookalikes_between(frames)
    holders = {name: table.source for table in tables for name in table.frame}
    for table, name in product(tables, holders):
        if name not in table.frame and name not in _WHERE_ABSENT:
            cause = f"{table.source} has no column {name}, but {holders[name]} has."
            raise InputError(cause, "Give it in every file or in none.")
        if name not in table.frame:
            table.frame[name] = _WHERE_ABSENT[name]
    files = tuple(file for table in tables for file in table.files)
    simulated = any(table.simulated for table in tables)
    return Table(pd.concat(frames), source, units, tuple(notes), files, simulated)


def _refuse_copies(tables: Sequence[Table]) -> None:
    """The same recording twice would narrow the population's intervals unnoticed."""
    seen: dict[tuple[int, int], Table] = {}
    for table in tables:
        if TIME in table.frame and table.frame[TIME].isna().all():
            continue  # silence is always alike
        digest = int(pd.util.hash_pandas_object(table.frame, index=False).to_numpy().sum())
        if (key := (len(table.frame), digest)) in seen:
            cause = f"{seen[key].source} and {table.source} hold the same data."
            raise InputError(cause, "Give each recording once.")
        seen[key] = table


def _joint_notes(tables: Sequence[Table], most_named: int | None) -> list[str]:
    files = list({(table.source, table.files, table.notes): table for table in tables}.values())
    sources: dict[str, list[str]] = {}
    for table in files:
        for note in table.notes:
            sources.setdefault(note, []).append(table.source)
    warnings = {note: names for note, names in sources.items() if note.startswith(WARNING)}
    shared = [note for note, names in sources.items() if len(names) == len(files)]
    notes = [f"Every file: {note}" for note in shared if note not in warnings]
    own = [
        f"{table.source}: {' '.join(rest)}"
        for table in files
        if (rest := [note for note in table.notes if note not in shared and note not in warnings])
    ]
    notes += own[:most_named]
    if len(own) > len(own[:most_named]):
        notes.append("To see how each further file was read, give --where file=NAME.")
    return notes + [
        f"{WARNING}{in_prose(names, 3)}: {note.removeprefix(WARNING)}"
        for note, names in warnings.items()
    ]


def _lookalikes_between(frames: Sequence[pd.DataFrame]) -> list[str]:
    """`Control` for one file and `control` for another would be two groups of the experiment."""
    first: dict[tuple[object, str], tuple[str, int]] = {}
    warnings: dict[str, None] = {}
    for number, frame in enumerate(frames):
        for name in frame.select_dtypes(exclude=["number", "bool"]):
            for label in frame[name].dropna().unique():
                other, seen_in = first.setdefault((name, lookalike_key(label)), (label, number))
                if other != label and seen_in != number:
                    warnings[WARNING + lookalike_note(name, other, label)] = None
    return list(warnings)[:_MOST_LOOKALIKES]


def _convert(table: Table, units: dict[str, str], converted: dict[str, list[str]]) -> None:
    frame = table.frame
    for name, unit in units.items():
        if name not in frame or (own := table.units.get(name, "")) == unit:
            continue
        if not own and unit in ("s", "nm"):  # the model's own unit, on what a manifest gave
            continue
        if (by := factor(own, unit)) is None:
            raise InputError(
                f"{table.source} gives {name} in {own or 'no unit'}, but another file in {unit}.",
                f"State a unit in every file's heading, as in '{name} ({unit})'.",
            )
        frame[name] = scaled(frame[name].to_numpy(), by)
        converted.setdefault(f"{name} was converted from {own} to {unit}.", []).append(table.source)


def _file_labels(sources: Iterable[str]) -> list[str]:
    """Each file's name without its extension, numbered where two are alike."""
    stems = [re.sub(r"(\.[A-Za-z]\w{1,4})?(\.gz)?$", "", each) or each for each in sources]
    return numbered_apart(stems)


def _prefixed(labels: pd.Series, prefix: str) -> NDArray[np.object_]:
    codes, distinct = pd.factorize(labels)
    return np.array([f"{prefix}:{label}" for label in distinct], dtype=object)[codes]


def _label(tables: Sequence[Table], name: str) -> list[str]:
    files = list(zip(tables, _file_labels(table.source for table in tables), strict=True))
    own = [table.frame[name].unique() if name in table.frame else [stem] for table, stem in files]
    shared = [label for label, count in Counter(chain(*own)).items() if count > 1]
    notes = []
    if not all(name in table.frame for table in tables):
        notes.append(f"Each file without a {name} column is one {name}, named after the file.")
    if shared:
        notes.append(
            f"Several files have a {name} {listed(shared, 3)}. They are kept apart, with the "
            "file's name in front."
        )
    for table, stem in files:
        if name not in table.frame:
            table.frame[name] = stem
        elif shared:
            table.frame[name] = _prefixed(table.frame[name], stem)
    return notes


@dataclass
class ListedFile:
    """A row of the manifest, and what was read for it."""

    row: Hashable
    path: Path
    table: Table
    is_repeated: bool
    """Other rows name the same file."""
    stem: str = ""


def join_entries(
    entries: Sequence[ListedFile], book: pd.DataFrame, side: Request, request: Request
) -> Table:
    """Put the labels of a manifest, whose own request is `side`, on its files' rows."""
    cell, repeat = request.label_among(CELL_LABELS), request.label_among(REPEAT_LABELS)
    book = book.loc[[entry.row for entry in entries]]
    sources = {entry.path: entry.table.source for entry in entries}
    stems, n_rows = dict(zip(sources, _file_labels(sources.values()), strict=True)), 0
    for entry in entries:
        frame = _picked(entry, book, (cell, repeat), side).copy(deep=False)
        limits.check_rows(n_rows := n_rows + len(frame), request.source)
        entry.table, entry.stem = replace(entry.table, frame=frame), stems[entry.path]
    tables = [entry.table for entry in entries]
    _refuse_copies(tables)
    if request.column(cell):
        _label_cells(entries, book, side)
    for name in (column.name for column in request.columns):
        # An option, such as the times of a light, is on the rows already.
        if name in book and name not in (cell, repeat, *side.options):
            _fill(entries, book[name], side)
    if request.column(repeat):
        _label_repeats(entries, book, side, request.signal is not None)
    _restart_clocks(entries, cell)
    joined = _stack_tables(tables, f"the experiment in {request.source}", most_named=10)
    frame = joined.frame.filter([column.name for column in request.columns])
    total = f"{counted(len(frame), 'row')} of {', '.join(frame.columns)}"
    if cell in frame:
        total += f", from {counted(frame[cell].nunique(), cell.replace('roi', 'ROI'))}"
    side.notes.add_unused()
    notes = (*side.notes.sentences, *joined.notes, f"In all, {total}.")
    units = {**side.notes.units_of(frame), **joined.units}
    return replace(joined, frame=frame, units=units, notes=notes)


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
    frame[name] = _prefixed(frame[name], label) if has_several else label


def _label_cells(entries: Sequence[ListedFile], book: pd.DataFrame, side: Request) -> None:
    cell, repeat = side.label_among(CELL_LABELS), side.label_among(REPEAT_LABELS)
    if cell not in book and repeat in book and book[repeat].is_unique:
        side.note(f"There is no {cell} column, so the files are {repeat}s of the same {cell}s.")
    elif cell not in book:
        stems = [entry.stem for entry in entries]
        # Files that each have their own wavelength or flash are likely to be of one cell.
        stimuli = book.select_dtypes("number").drop(columns=[START, END], errors="ignore")
        is_series = len({*stems}) > 1 and not stimuli.empty and not stimuli.duplicated().any()
        (side.notes.warn if is_series else side.notes.add)(
            f"There is no {cell} column, so no two files share a {cell}. If some do, add one, "
            f"with the same label for the files of one {cell}."
        )
        book = book.assign(**{cell: stems})
    telling: list[str] = []
    for name in [*["species"] * ("species" in book), *unused_in(book, side)]:
        if not splits_further(book, [*telling, cell], name):
            continue
        if SUBJECT.fullmatch(name_key(name)) or CONDITION.fullmatch(name_key(name)):
            side.note(
                f"Column {quoted(name)} tells recordings apart, and stands in front of each "
                f"{cell}. To pool them, give --set ignore={quoted(name)}."
            )
            telling.append(name)
            side.notes.found_use_for(name)
        else:
            side.note(f"Files that differ in {quoted(name)} are {repeat}s of one {cell}.")
    if cell in book or telling:
        for entry, label in zip(entries, joined_labels(book, [*telling, cell]), strict=True):
            _relabel(entry.table.frame, cell, label)


def _label_repeats(
    entries: Sequence[ListedFile], book: pd.DataFrame, side: Request, are_traces: bool
) -> None:
    cell, repeat = side.label_among(CELL_LABELS), side.label_among(REPEAT_LABELS)
    own = []
    for entry in entries:
        frame = entry.table.frame
        if repeat not in frame and are_traces and TIME in frame:
            cells = group_codes(frame, [cell])
            restarts = (pd.Series(frame[TIME].to_numpy()).groupby(cells).diff() < 0).groupby(cells)
            if (numbers := restarts.cumsum().to_numpy() + 1).max() > 1:
                frame[repeat] = np.arange(numbers.max() + 1).astype(str).astype(object)[numbers]
        if repeat in book:
            _relabel(frame, repeat, book[repeat][entry.row])
        recordings = frame.reindex(columns=[cell, "condition", repeat], fill_value="1")
        own.append(list(recordings.drop_duplicates().itertuples(index=False, name=None)))
    counts = Counter(each for labels in own for each in labels)
    shared = {labels[0] for labels, count in counts.items() if count > 1}
    if shared:
        side.note(f"The {repeat}s of a {cell} that is in several files are named after the files.")
    for entry, labels in zip(entries, own, strict=True):
        if any(each[0] in shared for each in labels):
            frame, name = entry.table.frame, entry.stem + f" (row {entry.row})" * entry.is_repeated
            if repeat in book:
                frame[repeat] = _prefixed(frame[repeat], name)
            else:
                _relabel(frame, repeat, name)


def _fill(entries: Sequence[ListedFile], given: pd.Series, side: Request) -> None:
    name = str(given.name)
    for entry in entries:
        frame, value = entry.table.frame, given[entry.row]
        if name in frame and (value == "" or pd.isna(value)):
            continue
        if name in frame and (others := frame[name][frame[name] != value].dropna()).size:
            theirs = f"{quoted(others.iloc[0])} in {entry.table.source}"
            mend = "Give it in the manifest or in the file, not both."
            raise side.error(entry.row, f"{name} is {quoted(value)}, but {theirs}", mend)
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
