"""What headings name: one of our columns and its unit, a kind of label, or a channel."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Self

from melanozoo.errors import InputError
from melanozoo.io.columns.units import find_unit, unit_symbol
from melanozoo.io.table import Column, Request

_BRACKETED = re.compile(r"(.*?)\s*[(\[{]\s*(?:in\s+)?(.*?)\s*[)\]}]\W*", re.DOTALL)
_BRACKETED_WITHIN = re.compile(r"(.+?)\s*[(\[]([^)\]]+)[)\]]\s*(.+)", re.DOTALL)
_SUFFIXED = re.compile(r"(.+?)(?:[\s_]in)?[\s_/,.\-]+([^\s_/,.\-]+)\.?", re.DOTALL)
_CAMEL_CASE = re.compile(r"([Tt]ime)([A-Z][A-Za-z]*)")

# What rigs and people call our columns, after a model's own names and aliases.
_COMMON_NAMES = {
    "time_s": ("t", "times", "timestamp", "timestamps", "elapsed time"),
    "current": ("i", "im", "photocurrent", "membrane current"),
    "response": ("current", "i", "im", "photocurrent"),
    "fluorescence": ("f", "dff", "dff0", "\u0394F/F", "\u0394F/F0", "fluo", "luma"),
    "blue": ("blue light", "blue led"),
    "green": ("green light", "green led"),
    "cell": ("cell id", "cell name"),
    "roi": ("roi id",),
    "sweep": ("sweep number",),
    "trial": ("trial number",),
}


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
STIMULUS = re.compile(
    "(direction|orientation|angle|contrast|frequency|phase|wavelength|intensity|flash|stim).*"
)
CHANNEL_COLUMN = re.compile("ch|channel|wavelength(nm)?|excitation(nm)?|led(state)?")


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass(frozen=True)
class Heading:
    text: str
    name: str
    unit: str = ""
    is_trace: bool = False
    """Known, from the program that wrote it, to head one cell's signal."""

    @classmethod
    def parse(cls, text: str) -> Self:
        """Split off anything in brackets, or a last word that is a known unit."""
        if len(text) > 200:
            return cls(text, text)
        if (match := _BRACKETED.fullmatch(text)) and match[1]:
            return cls(text, match[1], unit_symbol(match[2]).strip("-"))
        if (match := _BRACKETED_WITHIN.fullmatch(text)) and (unit := find_unit(match[2])):
            return cls(text, f"{match[1]} {match[3]}", unit.symbol)
        match = _SUFFIXED.fullmatch(text) or _CAMEL_CASE.fullmatch(text)
        if match and (unit := find_unit(match[2])):
            return cls(text, match[1], unit.symbol)
        return cls(text, text)

    def rank_as(self, column: Column) -> int | None:
        """0 for the column's own name, more for a looser match, None for none."""
        names = [self.text]
        if column.kind == "number" or not find_unit(self.unit):  # `Cell A` is not in amperes
            names.append(self.name)
        ranks = _ranks(column.name, tuple(column.aliases))
        return min((ranks[key] for key in map(name_key, names) if key in ranks), default=None)

    def rank_as_named(self, given: str) -> int | None:
        """How well this is the heading that the user typed."""
        if self.text == unicodedata.normalize("NFC", given.strip()):
            return 0
        keys = (name_key(self.text), name_key(self.name))
        return keys.index(key) + 1 if (key := name_key(given)) and key in keys else None

    def names(self, column: Column | None) -> bool:
        return column is not None and self.rank_as(column) is not None

    def is_named(self, given: str) -> bool:
        return self.rank_as_named(given) is not None

    def is_like(self, pattern: str) -> bool:
        return fnmatchcase(self.text.casefold(), pattern.casefold())

    def stands_for(self, column: Column, rename: Mapping[str, str]) -> bool:
        """By what the user calls the column, or else by its own names."""
        if (given := rename.get(column.name)) is None:
            return self.names(column)
        return self.is_named(given) or ("*" in given and self.is_like(given))


@lru_cache(maxsize=256)
def _ranks(name: str, aliases: tuple[str, ...]) -> dict[str, int]:
    tiers = [(name,), (Heading.parse(name).name,), aliases, _COMMON_NAMES.get(name, ())]
    return {name_key(each): rank for rank, tier in list(enumerate(tiers))[::-1] for each in tier}


def unit_in_cell(cell: str) -> str | None:
    """The unit in a cell of a row of units: bracketed or known. None where it is neither."""
    if match := _BRACKETED.fullmatch(cell[:200]):
        return None if match[1] else match[2]
    return cell if find_unit(cell) else None


def has_telling_name(heading: str) -> bool:
    kinds = (SUBJECT, CONDITION, REPEAT, _OCCASION)
    return any(kind.fullmatch(name_key(heading)) for kind in kinds)


def wanted_channels(request: Request) -> list[str]:
    channel, ratio = request.options["channel"], request.options["ratio"]
    if channel and ratio:
        raise InputError("Options channel and ratio are both given.", "Leave one out.")
    return list(ratio or [channel] * bool(channel))


def named_channels(request: Request) -> list[str]:
    """Words to look for in headings, such as 340 and 380. One digit is a place in a cycle."""
    wanted = wanted_channels(request)
    return [] if all(re.fullmatch(r"\d", each) for each in wanted) else wanted


def channel_in(text: str, channels: Sequence[str]) -> tuple[int, str] | None:
    """Which channel a heading names, and the rest of it: `ROI 2` of `ROI 2 340`."""
    for place, word in enumerate(channels):
        like_start, like_end = (r"\d" if word[at].isdigit() else "[a-z]" for at in (0, -1))
        found = list(re.finditer(f"(?<!{like_start}){re.escape(word)}(?!{like_end})", text, re.I))
        if found:
            rest = text[: found[-1].start()] + text[found[-1].end() :]
            return place, " ".join(rest.replace("()", "").split()).strip(" _-:,")
    return None
