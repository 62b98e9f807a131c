"""One cell of a table as a number or a label."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import islice

from melanozoo.errors import InputError
from melanozoo.io.request import Request
from melanozoo.phrases import quoted

MISSING = ("", "NA", "NaN", "nan", "NAN", "N/A", "n/a", "#N/A", "null", "NULL", "None", "--", "-")
_MISSING = {word.casefold() for word in MISSING} | {"-nan", "<na>"}
_SWITCH_WORDS = {"true": 1.0, "on": 1.0, "yes": 1.0, "false": 0.0, "off": 0.0, "no": 0.0}
_SAMPLED_CELLS = 20_000
_TOTALS = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|median|sd|sem)\W*", re.I)
_ANY_NUMBER = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,' \u2019\xa0\u202f]*([eE][+-]?\d+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\u200b\ufeff]")
_UNDECODED = re.compile("[\udc80-\udcff]+")
_WESTERN_SIGNS = "\u00b5\u00b0\u00b1\u00b2\u00b3\u2013"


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


def is_undecoded(text: str) -> bool:
    return _UNDECODED.search(text) is not None


def as_western(text: str) -> str | None:
    """Text whose non-UTF-8 bytes are Windows-1252 accents in Latin words or signs such as micro.

    None for anything else: runs of such bytes are another script, in a code page we cannot tell.
    """
    pieces, end = [], 0
    for run in _UNDECODED.finditer(text):
        letters = run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        beside = text[max(run.start() - 1, 0) : run.start()] + text[run.end() : run.end() + 1]
        is_sign = len(letters) == 1 and letters in _WESTERN_SIGNS
        is_accent = len(letters) <= 2 and all("\xc0" <= letter <= "\xff" for letter in letters)
        if not (is_sign or (is_accent and re.search("[A-Za-z]", beside))):
            return None
        pieces += [text[end : run.start()], letters]
        end = run.end()
    return "".join([*pieces, text[end:]])


def refuse_totals(last_rows: Sequence[tuple[int, Sequence[object]]], request: Request) -> None:
    """A spreadsheet's row of totals would otherwise pass for one more cell or spike."""
    if len(last_rows) < 2:
        return
    (_, before), (row, last) = last_rows
    for cell, above in zip(last, before, strict=False):
        if cell != above and _TOTALS.fullmatch(str(cell).strip()):
            cause = f"{quoted(cell)} makes this last row look like a summary, not a recording"
            raise request.error(row, cause, "Delete the row.")
