"""Times written as a clock shows them: 14:03:27.2, 03:27.2 or 2024-01-31 14:03:27."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
from numpy.typing import NDArray

from melanozoo.io.columns.values import is_missing
from melanozoo.io.request import Request

DAY_S = 86_400
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[-./]\d{1,2}[-./]\d{1,4})[ T]+)?"
    r"(?P<parts>\d{1,3}(?::\d\d){1,2})(?:[.,](?P<fraction>\d+))?"
    r" ?(?P<half>[AP]M)?(?:Z|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d))?",
    re.I,
)


def looks_like_clock(cell: str) -> bool:
    return _CLOCK.fullmatch(cell.strip()) is not None


def holds_clock_times(cells: Sequence[str]) -> bool:
    """Dates alone, which all stand at midnight, are not times of samples."""
    first = next((cell for cell in cells if not is_missing(cell)), "")
    return looks_like_clock(first) and not all(cell.endswith(" 00:00:00") for cell in cells)


class ClockParser:
    """Reads one column, row after row, as seconds since midnight or, with a date, since 1970."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._date: str | None = None
        self._previous, self._midnights = 0.0, 0

    def __call__(self, cell: object) -> float:
        """Raises ValueError with the mend."""
        if isinstance(cell, timedelta):
            return cell.total_seconds()
        if is_missing(text := str(cell).strip()) or text == "NaT":
            return math.nan
        if (match := _CLOCK.fullmatch(text)) is None:
            raise ValueError("Write every time as the first is written, as in 14:03:27.2.")
        parts = [int(part) for part in match["parts"].split(":")]
        if len(parts) == 2:
            parts = [0, *parts] if self._is_minutes_and_seconds(match) else [*parts, 0]
        if match["half"]:
            parts[0] = parts[0] % 12 + 12 * (match["half"].upper() == "PM")
        seconds = 3600 * parts[0] + 60 * parts[1] + parts[2] + float(f"0.{match['fraction'] or 0}")
        if match["zone"]:
            minutes = int(match["zone"][0] + match["zone_minutes"])
            seconds -= 3600 * int(match["zone"]) + 60 * minutes
        if match["date"]:
            return seconds + DAY_S * self._days(match["date"])
        self._midnights += seconds < self._previous - DAY_S / 2
        self._previous = seconds
        return seconds + DAY_S * self._midnights

    def _is_minutes_and_seconds(self, match: re.Match[str]) -> bool:
        if match["fraction"] or match["date"] or match["half"]:
            return bool(match["fraction"])
        if (unit := self._request.option("time_unit")) not in ("s", "min"):
            raise ValueError("Give --set time_unit=s if it ends in seconds, or min if in minutes.")
        return bool(unit == "s")

    def _days(self, written: str) -> int:
        numbers = re.split(r"\D", written)
        if len(numbers[0]) == 4:
            return (date(*map(int, numbers)) - date(1970, 1, 1)).days
        self._date = self._date or written
        if written != self._date:
            raise ValueError("The date changes, and its order is unclear: write it as 2024-01-31.")
        return 0


def since_start(seconds: NDArray[np.float64], request: Request) -> NDArray[np.float64]:
    """A clock that starts in its first hour is a stopwatch, and stays as it is."""
    if request.clock_zero_s is None:
        first = float(np.nanmin(seconds))
        request.clock_zero_s = first if first >= 3600 else 0.0
        zero = f"the first, {timedelta(seconds=round(first % DAY_S, 6))}"
        request.note(f"Clock times became seconds since {zero if first >= 3600 else '0:00'}.")
    return np.round(seconds - request.clock_zero_s, 6)
