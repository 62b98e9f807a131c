"""Keeping apart recordings that only a column which the model does not take tells apart."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from melanozoo.io.columns.names import name_key
from melanozoo.io.grouping import (
    Codes,
    are_interleaved,
    as_labels,
    group_codes,
    joined_labels,
    labels_in,
    unused_in,
)
from melanozoo.io.request import CELL_LABELS, LIGHTS, REPEAT_LABELS, TIME, Request
from melanozoo.phrases import listed, quoted


def _words(*alternatives: str) -> re.Pattern[str]:
    return re.compile(f"({'|'.join(alternatives)})(id|name|no|nr|num|number|label|index)?")


# No cell has two of these.
SUBJECT = _words(
    "cell|roi|neuron|unit|animal|mouse|rat|fish|subject|donor|retina|dish|well|coverslip|plate",
    "fov|genotype|species|construct|strain",
)
CONDITION = _words("condition|group|treatment|drug|dose|concentration|odou?r|slice|date")
REPEAT = _words("sweep|trial|rep|repeat|repetition|run|block|episode")
_OCCASION = _words("file|recording|session|experiment|day|plane|ch|channel|electrode")
_STIMULUS = re.compile(
    "(direction|orientation|angle|contrast|frequency|phase|wavelength|intensity|flash|stim).*"
)


def has_telling_name(heading: str) -> bool:
    kinds = (SUBJECT, CONDITION, REPEAT, _OCCASION)
    return any(kind.fullmatch(name_key(heading)) for kind in kinds)


def keep_apart(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Put such a column's values in front of the labels, and drop every unused column."""
    unused = unused_in(frame, request)
    cell, repeat = request.label_among(CELL_LABELS), request.label_among(REPEAT_LABELS)
    # Cells first: once they are apart, the other columns may have nothing left to tell.
    for name in sorted(unused, key=lambda name: not SUBJECT.fullmatch(name_key(name))):
        key = name_key(name)
        label = repeat if REPEAT.fullmatch(key) or _STIMULUS.fullmatch(key) else cell
        if TIME not in frame or not request.column(label) or frame[name].nunique() < 2:
            continue
        frame = frame.assign(**{name: _filled_down(frame[name])})
        if _tells_apart(frame, name, label, request):
            frame = frame.assign(**{label: _finer_labels(frame, name, label, request)})
            request.found_use_for(name)
            _say(name, label, frame, request)
    return frame.drop(columns=unused)


def _filled_down(cells: pd.Series) -> pd.Categorical:
    """A spreadsheet's label often stands on its first row alone."""
    codes = cells.cat.codes.to_numpy()
    last_filled = np.maximum.accumulate(np.where(cells != "", np.arange(len(cells)), 0))
    return pd.Categorical.from_codes(codes[last_filled], cells.cat.categories)


def _settings(frame: pd.DataFrame, request: Request) -> list[str]:
    """Numbers, such as a flash's strength, by which the model may itself tell sweeps apart."""
    numbers = [each for each in request.columns if each.kind == "number" and not each.measured]
    names = [each.name for each in numbers if each.name not in (TIME, *LIGHTS)]
    return [name for name in names if name in frame and not name.startswith(("onset", "trigger"))]


def _tells_apart(frame: pd.DataFrame, name: str, label: str, request: Request) -> bool:
    key = name_key(name)
    if SUBJECT.fullmatch(key):
        by = [each for each in labels_in(frame, request) if each not in REPEAT_LABELS]
        by = by if label in frame else []
        return bool(group_codes(frame, [*by, name]).max() > group_codes(frame, by).max())
    by = [*labels_in(frame, request), *_settings(frame, request)]
    if CONDITION.fullmatch(key):  # trials 1 to 5 in one and 6 to 10 in another are not repeats
        by = [each for each in labels_in(frame, request) if each not in REPEAT_LABELS]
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
    if _STIMULUS.fullmatch(name_key(name)):
        request.warn(
            f"The {label}s differ in {quoted(name)}, which is not used, so they count as repeats "
            f"of one stimulus. Take one with --where {quoted(f'{name}={frame[name].iloc[0]}')}."
        )
    else:
        request.note(
            f"Column {quoted(name)} tells recordings apart, so the {label}s are "
            f"{listed(frame[label].unique(), 4)}. To pool them, give --set ignore={quoted(name)}."
        )
