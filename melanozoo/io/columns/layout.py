"""Which of a file's columns is which of ours."""

from __future__ import annotations

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from melanozoo.errors import InputError
from melanozoo.io.columns.names import Heading, name_key
from melanozoo.io.columns.units import find_unit
from melanozoo.io.columns.values import looks_like_number
from melanozoo.io.grid import Kind
from melanozoo.io.request import CELL_LABELS, LIGHTS, REPEAT_LABELS, TIME, TRIGGER, Request
from melanozoo.io.table import Column
from melanozoo.phrases import listed, quoted

_NUMBERED = re.compile(
    r"(cell|roi|mean|sweep|trial|trace|episode)(?:\d|[\W_]+[^\W_](?![^\W\d_]))", re.I
)
_CELL_WORDS = ("cell", "roi", "mean")  # ImageJ heads its ROIs Mean1, Mean2, ...


@dataclass
class Wide:
    """Many columns of the file that all hold one column of ours, each for one cell or sweep."""

    column: Column
    label: str
    positions: list[int]


@dataclass
class Layout:
    positions: dict[str, int] = field(default_factory=dict)
    wide: Wide | None = None
    filters: dict[str, int] = field(default_factory=dict)  # `where` on columns that are not ours
    unused: dict[str, int] = field(default_factory=dict)  # but perhaps telling recordings apart
    clocks: set[int] = field(default_factory=set)
    selection: dict[str, object] = field(default_factory=dict)

    def kinds(self, request: Request) -> dict[int, Kind]:
        kinds: dict[int, Kind] = dict.fromkeys(self.filters.values(), "label")
        kinds.update(dict.fromkeys(self.unused.values(), "unused"))
        for column in request.columns:
            if column.name in self.positions:
                is_switch = column.name in (*LIGHTS, TRIGGER) and column.kind == "number"
                kinds[self.positions[column.name]] = "switch" if is_switch else column.kind
        kinds.update(dict.fromkeys(self.wide.positions if self.wide else (), "number"))
        kinds.update(dict.fromkeys(self.clocks, "clock"))
        return dict(sorted(kinds.items()))


def find_layout(headings: Sequence[Heading], request: Request) -> Layout:
    layout = Layout()
    for name, given in request.rename.items():
        if not _is_pattern(given, headings):
            _claim(layout, name, _find_named(given, headings, request), headings, request)
    _match_by_name(layout, headings, request)
    for key in request.where:
        position = _best([heading.rank_as_named(key) for heading in headings])
        ours = _our_name(key, request)
        is_ours = ours in layout.positions or set(position) & set(layout.positions.values())
        if position and not is_ours:
            layout.filters[key] = _find_named(key, headings, request)
    layout.wide = _find_wide(layout, headings, request)
    _require_columns(layout, headings, request)
    layout.selection = {
        _filter_name(key, layout, headings, request): value for key, value in request.where.items()
    }
    return layout


def _our_name(key: str, request: Request) -> str | None:
    ranks = [Heading(key, key).rank_as(column) for column in request.columns]
    best = _best([rank if rank is not None and rank <= 1 else None for rank in ranks])
    return request.columns[best[0]].name if best else None


def _filter_name(key: str, layout: Layout, headings: Sequence[Heading], request: Request) -> str:
    if key in layout.filters:
        return key
    ours = _our_name(key, request)
    if ours is not None and ours in layout.positions:
        return ours
    if layout.wide and name_key(key) == layout.wide.label:
        return layout.wide.label
    position = _find_named(key, headings, request)
    return next(name for name, taken in layout.positions.items() if taken == position)


def _best(ranks: Sequence[int | None]) -> list[int]:
    lowest = min((rank for rank in ranks if rank is not None), default=-1)
    return [position for position, rank in enumerate(ranks) if rank == lowest]


def _is_pattern(given: str, headings: Sequence[Heading]) -> bool:
    return "*" in given and all(heading.text != given for heading in headings)


def _its_columns(headings: Sequence[Heading]) -> str:
    return f"Its columns are {listed(heading.text for heading in headings if heading.text)}."


def _find_named(given: str, headings: Sequence[Heading], request: Request) -> int:
    """The column that the user named, by its heading or else by its number from 1."""
    found = _best([heading.rank_as_named(given) for heading in headings])
    if len(found) == 1:
        return found[0]
    if found:
        numbers = " or ".join(str(position + 1) for position in found[:5])
        cause = f"{request.source} has {len(found)} columns called {quoted(given)}."
        raise InputError(cause, f"Give the column's number instead: {numbers}.")
    if given.isdecimal() and 1 <= int(given) <= len(headings):
        return int(given) - 1
    raise InputError(f"{request.source} has no column {quoted(given)}.", _its_columns(headings))


def _claim(
    layout: Layout, name: str, position: int, headings: Sequence[Heading], request: Request
) -> None:
    for other, taken in layout.positions.items():
        if taken == position:
            cause = f"Column {quoted(headings[position].text)} is given for {other} and {name}."
            raise InputError(f"{request.source}: {cause}", "Name a different column for each.")
    layout.positions[name] = position


def _match_by_name(layout: Layout, headings: Sequence[Heading], request: Request) -> None:
    """Closer matches go first, so that an alias never takes another column's own name."""
    unnamed = [column for column in request.columns if column.name not in request.rename]
    ranks = {column.name: [heading.rank_as(column) for heading in headings] for column in unnamed}
    if TIME in ranks and not _best(ranks[TIME]):
        ranks[TIME] = [0 if _counts_time(heading, request) else None for heading in headings]
    for rank in range(4):
        for name in [name for name in ranks if name not in layout.positions]:
            taken = set(layout.positions.values())
            found = [at for at, each in enumerate(ranks[name]) if each == rank and at not in taken]
            found += _lettered_siblings(found, headings)
            if len(found) > 1 and _heads_wide_table(name, found, headings):
                del ranks[name]
            elif len(found) > 1:
                raise InputError(
                    f"{request.source} has {len(found)} columns that could be {name}: "
                    f"{listed(headings[at].text for at in found)}.",
                    f"Choose one by its heading or number, as in --column {name}={found[0] + 1}.",
                )
            elif found:
                layout.positions[name] = found[0]


def _lettered_siblings(found: Sequence[int], headings: Sequence[Heading]) -> list[int]:
    """Beside `current_B`, `current_A` is one of several, not a current in amperes."""
    if len(found) != 1 or headings[found[0]].unit != "A":
        return []
    sibling = headings[found[0]].text[:-1].casefold() + "b"
    return [at for at, heading in enumerate(headings) if heading.text.casefold() == sibling]


def _heads_wide_table(name: str, found: Sequence[int], headings: Sequence[Heading]) -> bool:
    """`ROI (1)` and `ROI (2)` head a wide table's traces; they hold no labels."""
    texts = {headings[position].text for position in found}
    return name in CELL_LABELS + REPEAT_LABELS and len(texts) == len(found)


def _counts_time(heading: Heading, request: Request) -> bool:
    """A heading that is only a unit: `seconds`, `ms`, or `frame` when the rate is given."""
    unit = find_unit(heading.text)
    if unit is None or len(heading.text) == 1 or unit.symbol in ("days", "min"):
        return False
    return unit.dimension == "time" or (
        unit.dimension == "frames" and request.options["frame_rate"] is not None
    )


def _wide_column(request: Request) -> Column | None:
    """What a wide table would hold: the signal, or the times of events."""
    return request.signal or request.column(TIME)


def _spare(layout: Layout, headings: Sequence[Heading]) -> list[int]:
    taken = {*layout.positions.values(), *layout.filters.values()}
    return [at for at, heading in enumerate(headings) if heading.text and at not in taken]


def _free_labels(layout: Layout, request: Request) -> list[str]:
    names = CELL_LABELS + REPEAT_LABELS
    return [name for name in names if request.column(name) and name not in layout.positions]


def _find_wide(layout: Layout, headings: Sequence[Heading], request: Request) -> Wide | None:
    column = _wide_column(request)
    for name, given in request.rename.items():
        if _is_pattern(given, headings) and (column is None or name != column.name):
            raise InputError(f"A pattern with * cannot name {name}.", _its_columns(headings))
    if column is None or column.name in layout.positions:
        return None
    spare = _spare(layout, headings)
    if pattern := request.rename.get(column.name):
        spare = [at for at in spare if fnmatchcase(headings[at].text.lower(), pattern.lower())]
        if not spare:
            cause = f"{request.source} has no column like {quoted(pattern)}."
            raise InputError(cause, _its_columns(headings))
    marked = [at for at in spare if headings[at].is_trace]
    if word := request.option("wide"):
        label = request.label_among(CELL_LABELS if word in CELL_LABELS else REPEAT_LABELS)
        if label not in (free := _free_labels(layout, request)):
            raise InputError(
                f"The columns of {request.source} cannot each be a {word}: the model has no "
                f"{label}, or the file gives it in a column.",
                f"Give --set wide={' or '.join(free)}." if free else "Leave out --set wide.",
            )
        return Wide(column, label, marked or spare) if spare else None
    if marked and request.signal:
        label = request.label_among(CELL_LABELS)
        return Wide(column, label, marked) if label in _free_labels(layout, request) else None
    numbered = {at: match for at in spare if (match := _NUMBERED.match(headings[at].text))}
    words = {match[1].lower() for match in numbered.values()}
    if len(words) != 1:
        return None
    label = request.label_among(CELL_LABELS if words.pop() in _CELL_WORDS else REPEAT_LABELS)
    is_clear = len(numbered) > 1 or len(spare) == 1
    if not is_clear or label not in _free_labels(layout, request):
        return None
    return Wide(column, label, spare if pattern else list(numbered))


def _require_columns(layout: Layout, headings: Sequence[Heading], request: Request) -> None:
    missing = [
        column
        for column in request.columns
        if column.required
        and column.name not in layout.positions
        and not (layout.wide and column.name in (layout.wide.column.name, layout.wide.label))
        and not (column.name in LIGHTS and request.options[column.name])
        and not (column.name == TIME and request.signal and request.options["frame_rate"])
    ]
    if len(missing) == 1 and not layout.positions and [each.text for each in headings] == ["1"]:
        layout.positions[missing[0].name] = 0
    elif missing:
        spare = [headings[at].text for at in _spare(layout, headings)]
        if not request.has_headings:  # only an array's numbered columns can be named
            spare = [text for text in spare if text not in CELL_LABELS + REPEAT_LABELS]
        cause = f"{request.source} has no column {' or '.join(column.name for column in missing)}."
        mends = [_mend(column, spare, layout, request) for column in missing]
        if request.has_headings or spare:
            cause = f"{cause} {_its_columns(headings)}"
        raise InputError(cause, " ".join([*_spoilt_row(headings), *mends]))


def _spoilt_row(headings: Sequence[Heading]) -> list[str]:
    """A first row of data with text in one cell is taken for the header."""
    words = [each.text for each in headings if each.text and not looks_like_number(each.text)]
    if len(words) != 1 or not any("." in each.text for each in headings if each.text != words[0]):
        return []
    return [f"If that is a row of data, mend {quoted(words[0])}, which is not a number."]


def _mend(column: Column, spare: Sequence[str], layout: Layout, request: Request) -> str:
    """Only the ways that are open to this file."""
    name, ways = column.name, []
    if spare:
        nearest = difflib.get_close_matches(name, spare[:200], n=1)
        example = quoted(nearest[0]) if nearest else "NUMBER" if "1" in spare else "HEADING"
        ways.append(f"name it with --column {name}={example}")
    if name in LIGHTS:
        ways.append(f"give the light's times, as in --set {name}=10-20,50-60")
    elif name == TIME and request.signal:
        ways.append("give the samples per second with --set frame_rate=HZ")
    elif column is _wide_column(request):
        if len(spare) > 1 and (free := _free_labels(layout, request)):
            settings = " or ".join(f"--set wide={label}" for label in free)
            ways.append(f"give {settings} if each other column is one {' or '.join(free)}")
    elif request.column(TIME) and not column.measured:
        manifest = (
            "the manifest" if request.is_listed else "a manifest, beside a column called file"
        )
        ways.append(f"give each file's {name} in {manifest}")
    mend = ", or ".join(ways) or "add it"
    return f"{mend[0].upper()}{mend[1:]}."
