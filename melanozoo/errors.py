"""The errors that a user is meant to read."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Something the user can mend: what is wrong, then what to do about it."""

    def __init__(self, cause: str, mend: str = "") -> None:
        super().__init__(cause, mend)
        self.cause = cause
        self.mend = mend

    def __str__(self) -> str:
        cause = self.cause if self.cause.endswith((".", "?", "!")) else f"{self.cause}."
        return f"{cause} {self.mend}".strip()


class SamplingError(RuntimeError):
    """The input was accepted, but the sampler could not run on it."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt model, option, prior or plot."""
    names = list(known)
    if not names:
        return InputError(f"Unknown {kind} {name!r}.", "There are none here: leave it out.")
    nearest = difflib.get_close_matches(name, names, n=1)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.", f"{guess}Choose from: {', '.join(names)}.")


def import_extra(module: str, purpose: str) -> ModuleType:
    """An optional dependency. One that is there but broken is not called missing."""
    try:
        return importlib.import_module(module)
    except Exception as error:  # a clash of versions raises almost anything
        if isinstance(error, ModuleNotFoundError) and error.name == module:
            cause, mend = "is not installed", f"Run: pip install {module}"
        else:
            cause = f"is installed but cannot be imported ({type(error).__name__}: {error})"
            mend = f"Run: pip install --upgrade {module}"
        raise InputError(f"{purpose} needs {module}, which {cause}.", mend) from None
