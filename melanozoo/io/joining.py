"""Several files as one table, for a model of a population."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.checking import lookalike_key, lookalike_note
from melanozoo.io.columns.units import factor, scaled
from melanozoo.io.long_table import numbered_apart
from melanozoo.io.request import END, LIGHTS, REPEAT_LABELS, START, SWEEP_START, TIME
from melanozoo.io.table import WARNING, Table
from melanozoo.phrases import in_prose, listed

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
    refuse_copies(tables)
    tables = [replace(table, frame=table.frame.copy(deep=False)) for table in tables]
    said = _label([table.frame for table in tables], tables, label_column)
    joined = stack_tables(tables, source)
    return replace(joined, notes=(*joined.notes, *said))


def stack_tables(tables: Sequence[Table], source: str, most_named: int | None = None) -> Table:
    """Tables whose labels are final. Only `most_named` files' own notes are kept."""
    limits.check_rows(sum(len(table.frame) for table in tables), source)
    notes = _joint_notes(tables, most_named)
    units = {name: unit for table in tables[::-1] for name, unit in table.units.items()}
    converted: dict[str, list[str]] = {}
    frames = [_in_units(table, units, converted) for table in tables]
    notes += [f"{in_prose(sources, 3)}: {note}" for note, sources in converted.items()]
    notes += _lookalikes_between(frames)
    _fill_absent_columns(frames, tables)
    files = tuple(file for table in tables for file in table.files)
    simulated = any(table.simulated for table in tables)
    return Table(pd.concat(frames), source, units, tuple(notes), files, simulated)


def refuse_copies(tables: Sequence[Table]) -> None:
    """The same recording twice would narrow the population's intervals unnoticed."""
    seen: dict[tuple[int, int], Table] = {}
    for table in tables:
        if TIME in table.frame and table.frame[TIME].isna().all():
            continue  # silence is always alike
        digest = int(pd.util.hash_pandas_object(table.frame, index=False).to_numpy().sum())
        first = seen.get(key := (len(table.frame), digest))
        if first is not None:
            cause = f"{first.source} and {table.source} hold the same data."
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


def _in_units(table: Table, units: dict[str, str], converted: dict[str, list[str]]) -> pd.DataFrame:
    frame = table.frame.copy(deep=False)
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
    return frame


def _fill_absent_columns(frames: Sequence[pd.DataFrame], tables: Sequence[Table]) -> None:
    holders = {name: table.source for table in tables for name in table.frame}
    for frame, table in zip(frames, tables, strict=True):
        for name in (name for name in holders if name not in frame):
            if name not in _WHERE_ABSENT:
                cause = f"{table.source} has no column {name}, but {holders[name]} has."
                raise InputError(cause, "Give it in every file or in none.")
            frame[name] = _WHERE_ABSENT[name]


def file_labels(sources: Sequence[str]) -> list[str]:
    """Each file's name without its extension, numbered where two are alike."""
    stems = [re.sub(r"(\.[A-Za-z]\w{1,4})?(\.gz)?$", "", each) or each for each in sources]
    return numbered_apart(stems)


def prefixed(labels: pd.Series, prefix: str) -> NDArray[np.object_]:
    codes, distinct = pd.factorize(labels)
    return np.array([f"{prefix}:{label}" for label in distinct], dtype=object)[codes]


def _label(frames: Sequence[pd.DataFrame], tables: Sequence[Table], name: str) -> list[str]:
    files, notes = file_labels([table.source for table in tables]), []
    had_labels = [name in frame for frame in frames]
    for frame, file, had in zip(frames, files, had_labels, strict=True):
        if not had:
            frame[name] = file
    if not all(had_labels):
        notes.append(f"Each file without a {name} column is one {name}, named after the file.")
    counts = Counter(label for frame in frames for label in frame[name].unique())
    if not (shared := [label for label, count in counts.items() if count > 1]):
        return notes
    for frame, file, had in zip(frames, files, had_labels, strict=True):
        if had:
            frame[name] = prefixed(frame[name], file)
    return [
        *notes,
        f"Several files have a {name} {listed(shared, 3)}. They are kept apart, with the file's "
        "name in front.",
    ]
