"""The arguments that several commands share."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from melanozoo.errors import InputError
from melanozoo.options import Option, resolve_options

ModelArgument = Annotated[str, typer.Argument(help="A name from `melanozoo list`.")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set an option.")
]
ColumnOption = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="OURS=THEIRS", help="Read a column under another name."),
]
WhereOption = Annotated[
    list[str] | None,
    typer.Option("--where", metavar="COLUMN=VALUE", help="Keep only the rows with this value."),
]
DataArgument = Annotated[
    list[Path] | None, typer.Argument(help="Data files; without any, the simulated example.")
]
PriorOption = Annotated[
    list[str] | None,
    typer.Option("--prior", metavar="NAME=SPEC", help="As in 'sigma=normal(0.02, 0.01)'."),
]
PriorOnlyOption = Annotated[
    bool, typer.Option("--prior-only", help="Show what the priors alone predict.")
]
SeedOption = Annotated[
    int, typer.Option("--seed", min=0, help="The same seed gives the same result.")
]
QuietOption = Annotated[bool, typer.Option("--quiet", help="Print only errors and warnings.")]


def pairs(items: Iterable[str] | None, flag: str) -> dict[str, str]:
    """The `NAME=VALUE` arguments of one repeatable flag."""
    found: dict[str, str] = {}
    for item in items or ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals):
            raise InputError(f"Cannot read {flag} {item!r}.", f"Write {flag} NAME=VALUE.")
        if name in found:
            raise InputError(f"{flag} gives {name} twice.", "Give it once.")
        found[name] = value
    return found


def settings(items: Iterable[str] | None, declared: Iterable[Option]) -> dict[str, str]:
    """The `--set` pairs, checked so that none can be taken for another keyword argument."""
    given = pairs(items, "--set")
    resolve_options(declared, given)
    return given
