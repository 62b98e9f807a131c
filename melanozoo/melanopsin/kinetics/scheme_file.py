"""A scheme as its file gives it: states, which of them conduct, and the steps between them."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from melanozoo.errors import InputError
from melanozoo.io import decoded
from melanozoo.phrases import in_prose

MOST_STATES = 8
PRESETS = {path.stem: path for path in sorted(Path(__file__).with_name("presets").glob("*.txt"))}
_Lists = Mapping[str, tuple[str, ...]]
_LIGHTS = ("dark", "blue", "green")
_PACES = ("fast", "slow")
_LONGEST_FILE = 100_000  # bytes
_NAME = "[A-Za-z][A-Za-z0-9]*"
_STEP_FORM = "Write a step as in `C -> O  blue fast, dark`, one direction a line."


@dataclass(frozen=True)
class Rate:
    """One way in which a step is driven. A step's rates add up."""

    source: str
    target: str
    light: str
    hill: str = "p"
    """Rates under light that name one exponent saturate alike."""
    pace: str | float = ""
    """Where the default prior lies: fast, slow, in between, or at so many per second."""

    @property
    def name(self) -> str:
        return f"{self.light}_{self.source}_{self.target}"


@dataclass(frozen=True)
class Diagram:
    states: tuple[str, ...]
    """The opsin rests in the first."""
    conducting: tuple[str, ...]
    """The first conducts in full, and each other by a share of that."""
    rates: tuple[Rate, ...]

    @property
    def open(self) -> list[int]:
        """The places of the conducting states."""
        return [self.states.index(state) for state in self.conducting]

    def swaps(self) -> list[dict[str, str]]:
        """The ways to exchange states' names that leave the scheme as it is."""
        fixed = self.states[0], self.conducting[0]
        free = [state for state in self.states if state not in fixed]
        steps = {(rate.source, rate.target, rate.light, rate.hill) for rate in self.rates}
        found = []
        for order in itertools.islice(itertools.permutations(free), 1, None):
            new = dict(zip((*fixed, *free), (*fixed, *order), strict=True))
            if {new[state] for state in self.conducting} == set(self.conducting) and all(
                (new[source], new[target], *rest) in steps for source, target, *rest in steps
            ):
                found.append(new)
        return found


def scheme_text(scheme: str) -> str:
    """Of a preset, or of a file."""
    path = PRESETS.get(scheme, Path(scheme).expanduser())
    if not path.is_file():
        raise InputError(
            f"The scheme {scheme!r} is neither a preset nor a file.",
            f"Give the path of a scheme file, or one of: {', '.join(PRESETS)}.",
        )
    try:
        if path.stat().st_size > _LONGEST_FILE:
            raise InputError(f"{scheme} is too long for a scheme.", "Is it a file of data?")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {scheme}: {error.strerror}.", "Check the file.") from None
    return decoded(raw).unicode_markup


def parse_diagram(text: str, source: str = "The scheme") -> Diagram:
    lists: dict[str, tuple[str, ...]] = {}
    rates: list[Rate] = []
    lines: dict[str, int] = {}
    for number, written in enumerate(text.splitlines(), 1):
        if not (line := written.partition("#")[0].replace("→", "->").strip()):
            continue
        where = f"{source}, line {number}"
        keyword, *names = re.split(r"[\s,:]+", line.rstrip(","))
        if (keyword := keyword.lower()) in ("states", "conducts"):
            lists[keyword], lines[keyword] = _listed(keyword, names, lists, where), number
            continue
        for rate in _step(line, lists, where):
            if rate.name in lines:
                raise InputError(
                    f"{where}: {rate.source} -> {rate.target} already has a {rate.light} rate, "
                    f"from line {lines[rate.name]}.",
                    "Remove one of the two.",
                )
            rates.append(rate)
            lines[rate.name] = number
    for keyword, example in (("states", "C O D"), ("conducts", "O")):
        if keyword not in lists:
            raise InputError(
                f"{source} has no `{keyword}` line.", f"Add one, as in `{keyword} {example}`."
            )
    diagram = Diagram(lists["states"], lists["conducts"], tuple(rates))
    _require_paths(diagram, f"{source}, line {lines['states']}")
    return diagram


def _listed(keyword: str, names: list[str], lists: _Lists, where: str) -> tuple[str, ...]:
    if keyword in lists:
        raise InputError(f"{where}: `{keyword}` comes twice.", "Put all its states on one line.")
    if odd := [name for name in names if not re.fullmatch(_NAME, name)]:
        raise InputError(
            f"{where}: {odd[0]!r} cannot name a state.", "Use a letter, then letters and digits."
        )
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{where}: {twice[0]} is listed twice.", "List each state once.")
    if keyword == "states":
        if not 2 <= len(names) <= MOST_STATES:
            raise InputError(
                f"{where}: a scheme has 2 to {MOST_STATES} states, not {len(names)}.",
                "List that many, the resting one first.",
            )
        return tuple(names)
    states = _require_states(names, lists, where)
    if not names or states[0] in names:
        fault = f"{states[0]}, the resting state, cannot conduct" if names else "nothing conducts"
        raise InputError(
            f"{where}: {fault}.",
            "List the open states here, the best conductor first, and a closed one first in "
            "`states`.",
        )
    return tuple(names)


def _require_states(names: Iterable[str], lists: _Lists, where: str) -> tuple[str, ...]:
    if (states := lists.get("states")) is None:
        raise InputError(
            f"{where}: no states are listed yet.", "Start the file as in `states C O D`."
        )
    if unknown := [name for name in names if name not in states]:
        raise InputError(
            f"{where}: there is no state {unknown[0]}.",
            f"Use one of {', '.join(states)}, or add it to the `states` line.",
        )
    return states


def _step(line: str, lists: _Lists, where: str) -> list[Rate]:
    if not (match := re.fullmatch(rf"({_NAME})\s*->\s*({_NAME})[\s:]*(.*)", line)):
        raise InputError(
            f"{where}: {line[:60]!r} is not `states`, `conducts` or a step.", _STEP_FORM
        )
    source, target, drivers = match.groups()
    _require_states((source, target), lists, where)
    if source == target:
        raise InputError(f"{where}: the step leads from {source} to itself.", "Name another state.")
    words, rates = drivers.lower().replace(",", " ").split(), []
    mend = "After the states write dark, blue or green, each with fast, slow or a rate if you wish."
    if not words:
        raise InputError(f"{where}: nothing drives {source} -> {target}.", mend)
    while words:
        light, _, hill = (word := words.pop(0)).partition("^")
        if light not in _LIGHTS or (hill and (light == "dark" or not hill.isalnum())):
            raise InputError(f"{where}: {word!r} cannot drive a step.", mend)
        pace = _pace(words.pop(0), where) if words and _is_pace(words[0]) else ""
        rates.append(Rate(source, target, light, hill or "p", pace))
    return rates


def _is_pace(word: str) -> bool:
    return word in _PACES or word[0] in "+-.0123456789"


def _pace(word: str, where: str) -> str | float:
    if word in _PACES:
        return word
    try:
        if 0 < (rate := float(word.removesuffix("/s"))) < math.inf:
            return rate
    except ValueError:
        pass
    raise InputError(f"{where}: {word!r} is not a rate.", "Give a number above 0, per second.")


def _require_paths(diagram: Diagram, where: str) -> None:
    rest = diagram.states[0]
    if not any(rate.source == rest and rate.light == "blue" for rate in diagram.rates):
        raise InputError(
            f"{where}: blue light drives no step out of {rest}, where the opsin rests.",
            f"Add one, as in `{rest} -> {diagram.states[1]}  blue`, or list another state first.",
        )
    reached = {rest}
    for _ in diagram.states:
        reached |= {rate.target for rate in diagram.rates if rate.source in reached}
    if lost := [state for state in diagram.states if state not in reached]:
        raise InputError(
            f"{where}: no steps lead from {rest} to {in_prose(lost)}.",
            "Add a step that does, or remove the state.",
        )
