"""Labels: grouping and selecting rows by them, and keeping different recordings apart."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io.columns.names import (
    CONDITION,
    REPEAT,
    STIMULUS,
    SUBJECT,
    has_telling_name,
    name_key,
)
from melanozoo.io.columns.values import as_label, as_number
from melanozoo.io.table import CELL_LABELS, LIGHTS, REPEAT_LABELS, TIME, Codes, Mask, Request
from melanozoo.phrases import listed, quoted


def labels_in(frame: pd.DataFrame, request: Request) -> list[str]:
    return [each.name for each in request.columns if each.kind == "label" and each.name in frame]


def unused_in(frame: pd.DataFrame, request: Request) -> list[str]:
    """Columns that the model does not take, and that were read as labels all the same."""
    return [str(name) for name in frame if request.column(str(name)) is None]


def group_codes(frame: pd.DataFrame, names: Iterable[str]) -> Codes:
    """A number for each combination of values in these columns, from 0 in order of appearance."""
    if not (present := [name for name in dict.fromkeys(names) if name in frame]):
        return np.zeros(len(frame), dtype=np.intp)
    return frame.groupby(present, sort=False, observed=True, dropna=False).ngroup().to_numpy()


def splits_further(frame: pd.DataFrame, by: Sequence[str], name: str) -> bool:
    return bool(group_codes(frame, [*by, name]).max() > group_codes(frame, by).max())


def rows_by_group(groups: Codes) -> Iterator[Codes]:
    order = np.argsort(groups, kind="stable")
    return iter(np.split(order, np.flatnonzero(np.diff(groups[order])) + 1))


def rank_in_group(groups: Codes) -> Codes:
    return pd.Series(groups).groupby(groups).cumcount().to_numpy()


def as_labels(texts: Iterable[object], codes: Codes) -> pd.Categorical:
    """`texts[codes]`, where texts may repeat."""
    own, distinct = pd.factorize(np.array([str(text) for text in texts], dtype=object))
    return pd.Categorical.from_codes(own[codes], pd.Index(distinct, dtype=object))


def numbered_apart(names: Sequence[str]) -> list[str]:
    """`a`, `a-2`, `a-3` where a name repeats."""
    taken, seen, labels = set(names), Counter[str](), []
    for name in names:
        label = name
        while seen[name] and label in taken:
            seen[name] += 1
            label = f"{name}-{seen[name]}"
        seen[name] = max(seen[name], 1)
        taken.add(label)
        labels.append(label)
    return labels


def joined_labels(frame: pd.DataFrame, names: Iterable[str]) -> pd.Categorical:
    """Several columns as one label, as in `drug:3`."""
    present = [name for name in names if name in frame]
    groups = group_codes(frame, present)
    firsts = frame[present].iloc[np.unique(groups, return_index=True)[1]]
    return as_labels((":".join(map(str, row)) for row in firsts.itertuples(index=False)), groups)


def spans_overlap(frame: pd.DataFrame, groups: Codes, label: str) -> bool:
    """Whether, in some group, one label's times begin before another's have ended."""
    times = pd.Series(frame[TIME].to_numpy())
    spans = times.groupby([groups, frame[label].cat.codes.to_numpy()]).agg(["min", "max"]).dropna()
    spans = spans.droplevel(1).sort_values("min")
    return bool((spans["min"] < spans["max"].groupby(level=0).shift()).any())


def are_interleaved(frame: pd.DataFrame, groups: Codes, label: str) -> bool:
    """Whether a column's values run side by side in time, rather than in turns."""
    order = np.lexsort((frame[TIME].to_numpy(), groups))
    codes, groups = frame[label].cat.codes.to_numpy()[order], groups[order]
    switches = np.count_nonzero((np.diff(codes) != 0) & (np.diff(groups) == 0))
    sizes = pd.Series(codes).groupby([groups, codes]).size()
    outnumbered = len(frame) - sizes.groupby(level=0).max().sum()
    # Independent trains switch at least once for each row of the sparser.
    return bool(switches > max(outnumbered / 2, 2 * (len(sizes) - groups[-1] - 1)))


class NoSuchRows(InputError):
    """In a manifest, only some of the files need hold the rows that are asked for."""


def select(frame: pd.DataFrame, where: Mapping[str, Any], request: Request) -> pd.DataFrame:
    """A list of values keeps the rows that have any of them; each must occur."""
    for name, wanted in where.items():
        is_several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        texts = [as_label(each) for each in (wanted if is_several else [wanted])]
        keep = np.zeros(len(frame), dtype=bool)
        for text in texts:
            matches = _matches(frame[name], text, request.column(name) is not None)
            if not matches.any():
                there = [as_label(value) for value in frame[name].unique()]
                raise NoSuchRows(
                    f"{request.source} has no row with {name} = {quoted(text)}.",
                    f"The values there are {listed(there)}.",
                )
            keep |= matches
        values = " or ".join(map(quoted, texts))
        request.note(f"Kept the {keep.sum():,} of {len(frame):,} rows where {name} is {values}.")
        frame = frame[keep]
    return frame


def _matches(column: pd.Series, text: str, is_declared: bool) -> Mask:
    wanted = _number(text)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        numbers = column.to_numpy()
        return np.isclose(numbers, wanted, rtol=1e-12, atol=0) if text else np.isnan(numbers)
    same = [
        label == text or (not is_declared and _number(label) == wanted)
        for label in column.cat.categories
    ]
    return np.array(same)[column.cat.codes.to_numpy()]


def _number(text: str) -> float:
    """NaN, which equals nothing, for words and for codes such as 007."""
    return math.nan if re.match(r"0\d", text) or "_" in text else as_number(text)


def keep_apart(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Drop the unused columns. One that tells recordings apart goes in front of the labels."""
    unused = unused_in(frame, request)
    cell, repeat = request.label_among(CELL_LABELS), request.label_among(REPEAT_LABELS)
    # Cells first: once they are apart, the other columns may have nothing left to tell.
    for name in sorted(unused, key=lambda name: not SUBJECT.fullmatch(name_key(name))):
        key = name_key(name)
        label = repeat if REPEAT.fullmatch(key) or STIMULUS.fullmatch(key) else cell
        if TIME not in frame or not request.column(label) or frame[name].nunique() < 2:
            continue
        frame = frame.assign(**{name: _filled_down(frame[name])})
        if _tells_apart(frame, name, label, request):
            frame = frame.assign(**{label: _finer_labels(frame, name, label, request)})
            request.notes.found_use_for(name)
            _say(name, label, frame, request)
    return frame.drop(columns=unused)


def _filled_down(cells: pd.Series) -> pd.Categorical:
    """A spreadsheet's label often stands on its first row alone."""
    last_filled = np.maximum.accumulate(np.where(cells != "", np.arange(len(cells)), 0))
    return cells.array[last_filled]


def _settings(frame: pd.DataFrame, request: Request) -> list[str]:
    """Numbers, such as a flash's strength, by which the model may itself tell sweeps apart."""
    numbers = [each for each in request.columns if each.kind == "number" and not each.measured]
    names = [each.name for each in numbers if each.name not in (TIME, *LIGHTS)]
    return [name for name in names if name in frame and not name.startswith(("onset", "trigger"))]


def _tells_apart(frame: pd.DataFrame, name: str, label: str, request: Request) -> bool:
    key, labels = name_key(name), labels_in(frame, request)
    cells = [each for each in labels if each not in REPEAT_LABELS]
    if SUBJECT.fullmatch(key):
        return splits_further(frame, cells if label in frame else [], name)
    # Trials 1 to 5 in one condition and 6 to 10 in another are not repeats.
    by = cells if CONDITION.fullmatch(key) else [*labels, *_settings(frame, request)]
    groups, finer = group_codes(frame, by), group_codes(frame, [*by, name])
    if not (added := finer.max() - groups.max()):
        return False
    before, after = _restarts(frame, groups, request), _restarts(frame, finer, request)
    if request.signal and label in REPEAT_LABELS and after:
        return False  # the models find these sweeps by their restarts, which a label would hide
    if after + added <= before and after <= len(frame) // 10 and 2 * added < len(frame):
        return True
    return has_telling_name(name) and are_interleaved(frame, groups, name)


def _restarts(frame: pd.DataFrame, groups: Codes, request: Request) -> int:
    """How often the time goes back within a group or, in a trace, stands still."""
    order = np.argsort(groups, kind="stable")
    steps = np.diff(frame[TIME].to_numpy()[order])[np.diff(groups[order]) == 0]
    return int(np.count_nonzero(steps <= 0 if request.signal else steps < 0))


def _finer_labels(frame: pd.DataFrame, name: str, label: str, request: Request) -> pd.Categorical:
    settings = _settings(frame, request)
    if label in frame or label in CELL_LABELS or not settings:
        return joined_labels(frame, [name, label])
    sweeps = group_codes(frame, [*settings, name])
    return as_labels(range(1, sweeps.max() + 2), sweeps)


def _say(name: str, label: str, frame: pd.DataFrame, request: Request) -> None:
    if STIMULUS.fullmatch(name_key(name)):
        request.notes.warn(
            f"The {label}s differ in {quoted(name)}, which is not used, so they count as repeats "
            f"of one stimulus. Take one with --where {quoted(f'{name}={frame[name].iloc[0]}')}."
        )
    else:
        request.note(
            f"Column {quoted(name)} tells recordings apart, so the {label}s are "
            f"{listed(frame[label].unique(), 4)}. To pool them, give --set ignore={quoted(name)}."
        )


def with_plain_labels(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Categories as text. Rows share one string for each label, at 8 bytes a row."""
    columns = {}
    for column in (column for column in request.columns if column.name in frame):
        cells = frame[column.name]
        if column.kind == "label":
            labels, codes = cells.cat.categories, cells.cat.codes.to_numpy()
            _check_lookalikes(cells, request)
            columns[column.name] = pd.Series(labels, dtype=str).array.take(codes)
        else:
            columns[column.name] = cells.to_numpy()
    return pd.DataFrame(columns, index=frame.index, copy=False)


def _check_lookalikes(cells: pd.Series, request: Request) -> None:
    """`WT` beside `wt` is pointed out, and refused where one stray row would become a group."""
    seen: dict[str, tuple[str, int]] = {}
    counts = cells.value_counts()
    for label, count in counts[counts > 0].items():
        other, n_other = seen.setdefault(lookalike_key(label), (label, count))
        if other == label:
            continue
        if count == 1 and n_other > 2:
            cause = f"{cells.name} is {quoted(label)} here alone, and {quoted(other)} elsewhere"
            mend = "Spell them alike, or give this one a clearly different label."
            raise request.error(cells.index[(cells == label).argmax()], cause, mend)
        request.note(lookalike_note(cells.name, other, label))


def lookalike_key(label: str) -> str:
    return unicodedata.normalize("NFKC", label).casefold().removesuffix(".0").rstrip(".")


def lookalike_note(column: object, first: str, second: str) -> str:
    return f"Check {column}: {listed([first, second])} look alike, but are kept apart as typed."
