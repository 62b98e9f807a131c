"""A file's cells as numbers, times and labels."""

import math
import re
import unicodedata
from array import array
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.names import Heading
from melanozoo.io.table import Floats, Request
from melanozoo.phrases import quoted

MISSING = ("", "NA", "NaN", "nan", "NAN", "N/A", "n/a", "#N/A", "null", "NULL", "None", "--", "-")
_MISSING = {word.casefold() for word in MISSING} | {"-nan", "<na>"}
_SWITCH_WORDS = {"true": 1.0, "on": 1.0, "yes": 1.0, "false": 0.0, "off": 0.0, "no": 0.0}
_SAMPLED_CELLS = 20_000
_TOTALS = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|median|sd|sem)\W*", re.I)
_ANY_NUMBER = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,' \u2019\xa0\u202f]*([eE][+-]?\d+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\u200b\ufeff]")
DAY_S = 86_400
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[-./]\d{1,2}[-./]\d{1,4})[ T]+)?"
    r"(?P<parts>\d{1,3}(?::\d\d){1,2})(?:[.,](?P<fraction>\d+))?"
    r" ?(?P<half>[AP]M)?(?:Z|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d))?",
    re.I,
)

# An unused column is read, as labels, only to tell recordings apart.
Kind = Literal["number", "switch", "clock", "label", "unused"]
Kinds = Mapping[int, Kind]
Row = tuple[int, Sequence[Any]]


class Values(NamedTuple):
    """The file's number for each row, and columns by their position in the file."""

    rows: pd.Index
    columns: Mapping[int, Any]


@dataclass(frozen=True)
class RawTable:
    """What every format makes of a file: headed columns, which are read once they are chosen."""

    headings: list[Heading]
    sample: Callable[[int], list[str]]
    """A column's first cells, as text."""
    read: Callable[[Kinds], Values]
    """Numbers as float64 and labels as categories."""
    is_editable: bool = True
    """Whether the user can add a column to the file."""
    renamed: Collection[str] = ()
    """Our columns whose `--column` the format has followed itself."""


def looks_like_number(cell: str) -> bool:
    return _ANY_NUMBER.fullmatch(cell.strip()) is not None


def as_number(cell: str) -> float:
    """A rough reading, for telling what a column holds; NaN for anything else."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


class NumberParser:
    """Reads the numbers of one file, all with the same decimal mark.

    The other mark groups thousands only where it cannot be a decimal mark (1,234.5), or where
    the user has said which is which: among numbers like 1.233, a lone 1,234 is a slip.
    """

    def __init__(self, mark: str = ".", mark_was_given: bool = False) -> None:
        self.mark = mark
        self._other = "," if mark == "." else "."
        self._mark_was_given = mark_was_given
        point = re.escape(mark)
        self._plain = re.compile(rf"[+-]?(\d+({point}\d*)?|{point}\d+)([eE][+-]?\d+)?")
        self._grouped = re.compile(
            rf"[+-]?[1-9]\d{{0,2}}([{self._other}' \u2019])\d{{3}}(\1\d{{3}})*({point}\d*)?"
        )

    def __call__(self, cell: object, is_switch: bool = False) -> float:
        """The number, or NaN for a missing one. Raises ValueError with the mend."""
        if isinstance(cell, int | float):
            return float(cell)
        text = str(cell).strip()
        if not self._plain.fullmatch(text):
            text = _INVISIBLE.sub("", text).replace("\u2212", "-")
            text = re.sub("[\xa0\u202f\u2009]", " ", text).strip()
            if text.casefold() in _MISSING:
                return math.nan
            if is_switch and text.casefold() in _SWITCH_WORDS:
                return _SWITCH_WORDS[text.casefold()]
            text = self._without_groups(text)
        return float(text.replace(",", "."))

    def _without_groups(self, text: str) -> str:
        if self._plain.fullmatch(text):
            return text
        match = self._grouped.fullmatch(text)
        if match and (self._mark_was_given or not _EITHER_WAY.fullmatch(text)):
            return text.replace(match[1], "")
        if self._other in text and looks_like_number(text):
            name = "point" if self.mark == "." else "comma"
            raise ValueError(
                f"The file is read with a decimal {name}. Use one decimal mark throughout, or "
                "say which it is with --set decimal=comma or --set decimal=point."
            )
        raise ValueError("Write a plain number there, with any unit in the heading.")


def choose_parser(sample: Iterable[object], request: Request) -> NumberParser:
    """The parser for the decimal mark that the user gave, or that the first numbers show."""
    if given := request.option("decimal"):
        request.note(f"Numbers have a decimal {given}, as set.")
        return NumberParser("," if given == "comma" else ".", mark_was_given=True)
    votes = {".": 0, ",": 0}
    undecided: dict[str, str] = {}
    for cell in islice(sample, _SAMPLED_CELLS):
        if isinstance(cell, str) and looks_like_number(cell):
            marks = re.findall("[.,]", cell)
            if _EITHER_WAY.fullmatch(cell.strip()):
                undecided.setdefault(marks[0], cell)
            elif marks and marks.count(marks[-1]) == 1:
                votes[marks[-1]] += 1
        if abs(votes["."] - votes[","]) > 100:
            break
    if votes[","] > votes["."]:
        request.note("Numbers have a decimal comma.")
        return NumberParser(",")
    if "," in undecided and not votes["."]:
        raise InputError(
            f"{request.source}: the comma in {quoted(undecided[','])} may be a decimal mark or "
            "may group thousands.",
            "Say which with --set decimal=comma or --set decimal=point.",
        )
    return NumberParser(".")


def as_label(cell: object) -> str:
    """A label as it was typed, without the spaces and invisible marks around it."""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else str(float(cell)).removesuffix(".0")
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", str(cell)).strip())


def refuse_totals(last_rows: Sequence[Row], request: Request) -> None:
    """A spreadsheet's row of totals would otherwise pass for one more cell or spike."""
    if len(last_rows) < 2:
        return
    (_, before), (row, last) = last_rows
    for cell, above in zip(last, before, strict=False):
        if cell != above and _TOTALS.fullmatch(str(cell).strip()):
            cause = f"{quoted(cell)} makes this last row look like a summary, not a recording"
            raise request.error(row, cause, "Delete the row.")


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


def since_start(seconds: Floats, request: Request) -> Floats:
    """A clock that starts in its first hour is a stopwatch, and stays as it is."""
    if request.notes.clock_zero_s is None:
        first = float(np.nanmin(seconds))
        request.notes.clock_zero_s = first if first >= 3600 else 0.0
        zero = f"the first, {timedelta(seconds=round(first % DAY_S, 6))}"
        request.note(f"Clock times became seconds since {zero if first >= 3600 else '0:00'}.")
    return np.round(seconds - request.notes.clock_zero_s, 6)


def number_positions(kinds: Kinds) -> list[int]:
    return [at for at, kind in kinds.items() if kind not in ("label", "unused")]


def as_block(rows: Sequence[Row], kinds: Kinds) -> Values:
    columns = {at: np.array([cells[at] for _, cells in rows], dtype=object) for at in kinds}
    return Values(pd.Index([number for number, _ in rows], dtype=np.int64), columns)


def collect(
    blocks: Iterable[Values],
    headings: Sequence[Heading],
    kinds: Kinds,
    parse: NumberParser,
    request: Request,
) -> Values:
    """Blocks of cells as whole columns. Arrays grow in place, so no column is ever held twice."""
    parsers = {"number": parse, "switch": partial(parse, is_switch=True)}
    converters = {
        at: parsers.get(kinds[at]) or ClockParser(request) for at in number_positions(kinds)
    }
    labels: dict[int, dict[str, int]] = {at: {} for at in kinds if at not in converters}
    grown = {at: array("i" if at in labels else "d") for at in kinds}
    rows: pd.Index = pd.RangeIndex(0)
    for block in blocks:
        rows = rows.append(block.rows)
        limits.check_rows(len(rows), request.source)
        limits.check_array((len(rows), len(kinds)), request.source)
        for at in kinds:
            cells = block.columns[at]
            if at in labels:
                cells = _label_codes(cells, labels[at], request)
            elif cells.dtype == object:
                cells = _numbers(cells, block.rows, converters[at], headings[at], request)
            grown[at].frombytes(cells.tobytes())
    columns: dict[int, Any] = {at: np.frombuffer(each, each.typecode) for at, each in grown.items()}
    for at, known in labels.items():
        columns[at] = pd.Categorical.from_codes(columns[at], pd.Index(list(known), dtype=object))
    return Values(rows, columns)


def _numbers(
    cells: Any, rows: pd.Index, convert: Any, heading: Heading, request: Request
) -> Floats:
    numbers = np.empty(len(rows))
    for index, cell in enumerate(cells):
        try:
            numbers[index] = convert(cell)
        except ValueError as mend:
            expected = "a clear time" if isinstance(convert, ClockParser) else "a number"
            cause = f"{quoted(cell)} in column {quoted(heading.text)} is not {expected}"
            raise request.error(rows[index], cause, str(mend)) from None
    return numbers


def _label_codes(cells: Any, known: dict[str, int], request: Request) -> NDArray[np.intc]:
    """Each cell's number among the `known` labels, which gain any that are new."""
    codes, distinct = pd.factorize(cells)
    limits.check_labels(len(distinct), request.source)
    texts = [*map(as_label, distinct.tolist()), *[""] * bool((codes < 0).any())]  # a null is -1
    ours = [known.setdefault(text, len(known)) for text in texts]
    limits.check_labels(len(known), request.source)
    return np.array(ours, dtype=np.intc)[codes]
