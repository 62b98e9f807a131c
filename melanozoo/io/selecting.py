"""`--where`: keeping the rows that have a value in a column."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from melanozoo.errors import InputError
from melanozoo.io.columns.values import as_label, as_number
from melanozoo.io.request import Request
from melanozoo.phrases import listed, quoted


class NoSuchRows(InputError):
    """In a manifest, only some of the files need hold the rows that are asked for."""


def select(frame: pd.DataFrame, where: Mapping[str, object], request: Request) -> pd.DataFrame:
    """A list of values keeps the rows that have any of them; each must occur."""
    for name, wanted in where.items():
        several = (
            wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
        )
        texts = [as_label(each) for each in several]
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


def _matches(column: pd.Series, text: str, is_declared: bool) -> NDArray[np.bool_]:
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
