"""Which of a file's columns is which of ours."""

import difflib
import re
from collections.abc import Sequence
from typing import NamedTuple

from melanozoo.errors import InputError
from melanozoo.io.columns.headers import IMAGEJ_MEAN, interpret_headings
from melanozoo.io.columns.names import CHANNEL_COLUMN, Heading, has_telling_name, name_key
from melanozoo.io.columns.units import find_unit
from melanozoo.io.columns.values import Kind, RawTable, holds_clock_times, looks_like_number
from melanozoo.io.table import CELL_LABELS, LIGHTS, REPEAT_LABELS, TIME, TRIGGER, Column, Request
from melanozoo.phrases import listed, quoted

_NUMBERED = re.compile(
    r"(cell|roi|mean|sweep|trial|trace|episode)(?:\d|[\W_]+[^\W_](?![^\W\d_]))", re.I
)
_CELL_WORDS = ("cell", "roi", "mean")  # ImageJ heads its ROIs Mean1, Mean2, ...


class Wide(NamedTuple):
    """Many columns of the file that all hold one column of ours, each for one cell or sweep."""

    column: Column
    label: str
    positions: list[int]


class Layout:
    """Positions in the file: of our columns, and of `others` that select or tell apart its rows."""

    def __init__(self, table: RawTable, request: Request, every_column: bool) -> None:
        self._table, self._request = table, request
        self.headings = interpret_headings(table, request)
        self.positions: dict[str, int] = {}
        self.others: dict[str, int] = {}
        self._match_renamed()
        self._match_by_name()
        for key in request.where:
            named = set(_best([heading.rank_as_named(key) for heading in self.headings]))
            is_ours = self._our_name(key) in self.positions or named & {*self.positions.values()}
            if named and not is_ours:
                self.others[key] = self._find_named(key)
        self.wide = self._find_wide()
        self._require_columns()
        self.selection = {self._selected_by(key): value for key, value in request.where.items()}
        self.kinds: dict[int, Kind] = dict.fromkeys(self.others.values(), "label")
        self.kinds |= dict.fromkeys(self.wide.positions if self.wide else (), "number")
        for column in (column for column in request.columns if column.name in self.positions):
            self.kinds[self.positions[column.name]] = self._kind(column)
        if every_column or any(map(request.column, CELL_LABELS)):
            self._add_unused(every_column)

    def _kind(self, column: Column) -> Kind:
        if column.unit == "s" and holds_clock_times(
            self._table.sample(self.positions[column.name])
        ):
            return "clock"
        is_switch = column.name in (*LIGHTS, TRIGGER) and column.kind == "number"
        return "switch" if is_switch else column.kind

    def _add_unused(self, every_column: bool) -> None:
        """Columns that may tell recordings apart are read too."""
        for at, name in enumerate(heading.text for heading in self.headings):
            if not name or at in self.kinds or name in self.others or self._request.column(name):
                continue
            is_telling = has_telling_name(name) or bool(CHANNEL_COLUMN.fullmatch(name_key(name)))
            is_telling |= every_column or (name == "Label" and IMAGEJ_MEAN in self.headings)
            if is_telling or 2 * len(set(cells := self._table.sample(at))) <= len(cells):
                self.others[name], self.kinds[at] = at, "unused"

    def _our_name(self, key: str) -> str | None:
        ranks = [Heading(key, key).rank_as(column) for column in self._request.columns]
        best = _best([rank if rank in (0, 1) else None for rank in ranks])
        return self._request.columns[best[0]].name if best else None

    def _selected_by(self, key: str) -> str:
        """The frame's name for a column of `--where`."""
        if key in self.others:
            return key
        if (ours := self._our_name(key)) in self.positions:
            return ours
        if self.wide and name_key(key) == self.wide.label:
            return self.wide.label
        position = self._find_named(key)
        return next(name for name, taken in self.positions.items() if taken == position)

    @property
    def _its_columns(self) -> str:
        return f"Its columns are {listed(each.text for each in self.headings if each.text)}."

    def _find_named(self, given: str) -> int:
        """The column that the user named, by its heading or else by its number from 1."""
        found = _best([heading.rank_as_named(given) for heading in self.headings])
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " or ".join(str(position + 1) for position in found[:5])
            cause = f"{self._request.source} has {len(found)} columns called {quoted(given)}."
            raise InputError(cause, f"Give the column's number instead: {numbers}.")
        if given.isdecimal() and 1 <= int(given) <= len(self.headings):
            return int(given) - 1
        raise InputError(
            f"{self._request.source} has no column {quoted(given)}.", self._its_columns
        )

    @property
    def _wide_column(self) -> Column | None:
        """What a wide table would hold: the signal, or the times of events."""
        return self._request.signal or self._request.column(TIME)

    def _match_renamed(self) -> None:
        for name, given in self._request.rename.items():
            if "*" in given and all(heading.text != given for heading in self.headings):
                if self._wide_column is None or name != self._wide_column.name:
                    raise InputError(f"A pattern with * cannot name {name}.", self._its_columns)
                continue
            at = self._find_named(given)
            for other in (other for other, taken in self.positions.items() if taken == at):
                cause = f"Column {quoted(self.headings[at].text)} is given for {other} and {name}."
                raise InputError(
                    f"{self._request.source}: {cause}", "Name a different column for each."
                )
            self.positions[name] = at

    def _match_by_name(self) -> None:
        """Closer matches go first, so that an alias never takes another column's own name."""
        headings, request = self.headings, self._request
        unnamed = [column for column in request.columns if column.name not in request.rename]
        ranks = {column.name: [each.rank_as(column) for each in headings] for column in unnamed}
        if TIME in ranks and not _best(ranks[TIME]):
            ranks[TIME] = [0 if _counts_time(heading, request) else None for heading in headings]
        for rank in range(4):
            for name in [name for name in ranks if name not in self.positions]:
                taken = set(self.positions.values())
                found = [
                    at for at, own in enumerate(ranks[name]) if own == rank and at not in taken
                ]
                found += _lettered_siblings(found, headings)
                texts = [headings[at].text for at in found]
                if len(found) == 1:
                    self.positions[name] = found[0]
                elif found and name in CELL_LABELS + REPEAT_LABELS and len({*texts}) == len(texts):
                    del ranks[name]  # `ROI (1)` and `ROI (2)` head a wide table's traces
                elif found:
                    first = found[0] + 1
                    raise InputError(
                        f"{request.source} has {len(found)} columns that could be {name}: "
                        f"{listed(texts)}.",
                        f"Choose one by its heading or number, as in --column {name}={first}.",
                    )

    def _spare(self) -> list[int]:
        taken = {*self.positions.values(), *self.others.values()}
        return [at for at, heading in enumerate(self.headings) if heading.text and at not in taken]

    def _free_labels(self) -> list[str]:
        names = CELL_LABELS + REPEAT_LABELS
        return [name for name in names if self._request.column(name) and name not in self.positions]

    def _find_wide(self) -> Wide | None:
        headings, request, column = self.headings, self._request, self._wide_column
        if column is None or column.name in self.positions:
            return None
        spare, free = self._spare(), self._free_labels()
        pattern = request.rename.get(column.name)
        if pattern and not (spare := [at for at in spare if headings[at].is_like(pattern)]):
            cause = f"{request.source} has no column like {quoted(pattern)}."
            raise InputError(cause, self._its_columns)
        marked = [at for at in spare if headings[at].is_trace]
        numbered = {at: match for at in spare if (match := _NUMBERED.match(headings[at].text))}
        words = {match[1].lower() for match in numbered.values()}
        if given := request.option("wide"):
            word, chosen = given, marked or spare
        elif marked and request.signal:
            word, chosen = "cell", marked
        elif len(words) == 1 and (len(numbered) > 1 or len(spare) == 1):
            word, chosen = words.pop(), spare if pattern else list(numbered)
        else:
            return None
        label = request.label_among(CELL_LABELS if word in _CELL_WORDS else REPEAT_LABELS)
        if given and label not in free:
            raise InputError(
                f"The columns of {request.source} cannot each be a {word}: the model has no "
                f"{label}, or the file gives it in a column.",
                f"Give --set wide={' or '.join(free)}." if free else "Leave out --set wide.",
            )
        return Wide(column, label, chosen) if chosen and label in free else None

    def _require_columns(self) -> None:
        request, texts = self._request, [heading.text for heading in self.headings]
        there = {*self.positions, *(name for name in LIGHTS if request.options[name])}
        if self.wide:
            there |= {self.wide.column.name, self.wide.label}
        if request.signal and request.options["frame_rate"]:
            there.add(TIME)
        missing = [each for each in request.columns if each.required and each.name not in there]
        if len(missing) == 1 and not self.positions and texts == ["1"]:
            self.positions[missing[0].name] = 0
        elif missing:
            spare = [texts[at] for at in self._spare()]
            if not self._table.is_editable:  # only an array's numbered columns can be named
                spare = [text for text in spare if text not in CELL_LABELS + REPEAT_LABELS]
            cause = f"{request.source} has no column {' or '.join(each.name for each in missing)}."
            if self._table.is_editable or spare:
                cause = f"{cause} {self._its_columns}"
            mends = [self._mend(column, spare) for column in missing]
            raise InputError(cause, " ".join([*_spoilt_row(texts), *mends]))

    def _mend(self, column: Column, spare: Sequence[str]) -> str:
        """Only the ways that are open to this file."""
        name, request, ways = column.name, self._request, []
        if spare:
            nearest = difflib.get_close_matches(name, spare[:200], n=1)
            example = quoted(nearest[0]) if nearest else "NUMBER" if "1" in spare else "HEADING"
            ways.append(f"name it with --column {name}={example}")
        if name in LIGHTS:
            ways.append(f"give the light's times, as in --set {name}=10-20,50-60")
        elif name == TIME and request.signal:
            ways.append("give the samples per second with --set frame_rate=HZ")
        elif column is self._wide_column:
            if len(spare) > 1 and (free := self._free_labels()):
                settings = " or ".join(f"--set wide={label}" for label in free)
                ways.append(f"give {settings} if each other column is one {' or '.join(free)}")
        elif request.column(TIME) and not column.measured:
            book = (
                "the manifest" if request.in_manifest else "a manifest, beside a column called file"
            )
            ways.append(f"give each file's {name} in {book}")
        mend = ", or ".join(ways) or "add it"
        return f"{mend[0].upper()}{mend[1:]}."


def _best(ranks: Sequence[int | None]) -> list[int]:
    lowest = min((rank for rank in ranks if rank is not None), default=-1)
    return [position for position, rank in enumerate(ranks) if rank == lowest]


def _lettered_siblings(found: Sequence[int], headings: Sequence[Heading]) -> list[int]:
    """Beside `current_B`, `current_A` is one of several, not a current in amperes."""
    if len(found) != 1 or headings[found[0]].unit != "A":
        return []
    sibling = headings[found[0]].text[:-1].casefold() + "b"
    return [at for at, heading in enumerate(headings) if heading.text.casefold() == sibling]


def _counts_time(heading: Heading, request: Request) -> bool:
    """A heading that is only a unit: `seconds`, `ms`, or `frame` when the rate is given."""
    unit = find_unit(heading.text)
    if unit is None or len(heading.text) == 1 or unit.symbol in ("days", "min"):
        return False
    return unit.dimension == "time" or (
        unit.dimension == "frames" and request.options["frame_rate"] is not None
    )


def _spoilt_row(texts: Sequence[str]) -> list[str]:
    """A first row of data with text in one cell is taken for the header."""
    words = [text for text in texts if text and not looks_like_number(text)]
    if len(words) != 1 or not any("." in text for text in texts if text != words[0]):
        return []
    return [f"If that is a row of data, mend {quoted(words[0])}, which is not a number."]
