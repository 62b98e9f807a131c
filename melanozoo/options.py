"""Named options, given as text on the command line or as values in Python.

A parser takes either form and returns something JSON can hold, so that a saved fit keeps its
options. It raises ValueError with what it expected, as in "a positive number".
"""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from melanozoo.errors import InputError, unknown_name

Parser = Callable[[Any], Any]
Options = Mapping[str, Any]
NUMBER_PATTERN = r"\s*([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?)\s*"


@dataclass(frozen=True)
class Option:
    """One `--set NAME=VALUE`. A default of None means "not given"."""

    name: str
    default: Any
    parse: Parser
    description: str


def resolve_options(declared: Iterable[Option], given: Options) -> dict[str, Any]:
    """Every declared option's value: parsed where it is given, else its default."""
    known = {option.name: option for option in declared}
    values = {name: option.default for name, option in known.items()}
    for name, value in given.items():
        if name not in known:
            raise unknown_name("option", name, known)
        if value is None:
            continue
        try:
            values[name] = known[name].parse(value)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"Option {name} cannot be {value!r}.", f"Give {error}.") from None
    return values


def choice(*allowed: str, **synonyms: str) -> Parser:
    def parse(value: Any) -> str:
        word = str(value).strip().lower()
        word = synonyms.get(word, word)
        if word not in allowed:
            raise ValueError(f"one of: {', '.join(allowed)}")
        return word

    return parse


def number(value: Any) -> float:
    try:
        parsed = float(value)
    except (TypeError, ValueError):
        parsed = math.nan
    if not math.isfinite(parsed):
        raise ValueError("a number")
    return parsed


def positive(value: Any) -> float:
    if (parsed := number(value)) <= 0:
        raise ValueError("a number above 0")
    return parsed


def non_negative(value: Any) -> float:
    if (parsed := number(value)) < 0:
        raise ValueError("a number that is 0 or more")
    return parsed


def between(low: float, high: float, *, ends: bool = True) -> Parser:
    def parse(value: Any) -> float:
        if not low <= (parsed := number(value)) <= high or (not ends and parsed in (low, high)):
            span = f"from {low:g} to {high:g}" if ends else f"above {low:g} and below {high:g}"
            raise ValueError(f"a number {span}")
        return parsed

    return parse


def integer(minimum: int = 1, maximum: int | None = None) -> Parser:
    def parse(value: Any) -> int:
        parsed = number(value)
        if not parsed.is_integer() or parsed < minimum:
            raise ValueError(f"a whole number that is {minimum} or more")
        if maximum is not None and parsed > maximum:
            raise ValueError(f"a whole number up to {maximum:,}")
        return int(parsed)

    return parse


def flag(value: Any) -> bool:
    word = str(value).strip().lower()
    if word in ("true", "yes", "on", "1"):
        return True
    if word in ("false", "no", "off", "0"):
        return False
    raise ValueError("true or false")


def text(value: Any) -> str:
    """A label, a column's name or a path."""
    return os.fsdecode(value) if isinstance(value, os.PathLike) else str(value).strip()


def list_of(parse_item: Parser) -> Parser:
    """Items separated by commas, or any Python sequence of them."""

    def parse(value: Any) -> list[Any]:
        if isinstance(value, str):
            value = [item for item in value.split(",") if item.strip()]
        return [parse_item(item) for item in (value if isinstance(value, Iterable) else [value])]

    return parse
