"""The time series of an NWB file: their names, times and values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.units import unit_symbol
from melanozoo.io.request import Request
from melanozoo.phrases import listed, quoted

Floats = NDArray[np.float64]


def of_type(series: Sequence[Any], kind: type) -> list[Any]:
    return [each for each in series if isinstance(each, kind)]


def in_order_of_names(series: Sequence[Any]) -> list[Any]:
    def natural(each: Any) -> list[Any]:
        parts = re.split(r"(\d+)", path_of(each))
        return [int(part) if part.isdecimal() else part for part in parts]

    return sorted(series, key=natural)


def path_of(series: Any) -> str:
    """The name with its container's, as DfOverF and Fluorescence often hold the same name."""
    is_nested = series.parent is not None and series.parent.parent is not None
    return f"{series.parent.name}/{series.name}" if is_nested else str(series.name)


def named(pattern: str, series: Sequence[Any], request: Request) -> list[Any]:
    found = [
        each
        for each in series
        if any(fnmatchcase(name.lower(), pattern.lower()) for name in (each.name, path_of(each)))
    ]
    if not found:
        cause = f"{request.source} has no series {quoted(pattern)}."
        raise InputError(cause, f"Its series are {listed(map(path_of, series))}.")
    return found


def times_of(series: Any) -> Floats:
    if series.timestamps is not None:
        return np.asarray(series.timestamps[:], dtype=np.float64)
    return float(series.starting_time) + np.arange(len(series.data)) / float(series.rate)


def values_of(series: Any, request: Request, n_dimensions: int = 1) -> Floats:
    shape = series.data.shape
    limits.check_rows(int(np.prod(shape, dtype=object)), request.source)
    is_timed = series.timestamps is None or series.timestamps.shape == shape[:1]
    if len(shape) > n_dimensions or not is_timed or not shape[0]:
        cause = f"{request.source}: series {quoted(series.name)} is not one value for each time."
        raise InputError(cause, "Choose another with --set series=NAME.")
    return np.asarray(series.data[:], np.float64) * float(series.conversion) + float(series.offset)


def unit_of(series: Any) -> str:
    """As it is stored: pynwb calls every clamp current amperes, whatever the file says."""
    unit = series.data.attrs.get("unit", series.unit)
    unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    return "" if unit.lower() in ("n.a.", "n/a", "unknown") else unit_symbol(unit)
