"""Find a Stan program, read it with its includes, and run it on either engine.

A program is the stem of a file in stan/, or the path of a user's own. Inits are dicts with every
parameter on its constrained scale.
"""

import importlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from melanozoo.engines.interface import Engine, Nuts, StanDraws, Values
from melanozoo.errors import InputError, unknown_name
from melanozoo.locations import shipped
from melanozoo.model import Run

_INCLUDE = re.compile(r"""^[ \t]*#include\s+["'<]?([^\s"'>]+)""")
_QUOTED_LINE = re.compile(r"^ +(\d+)(?=:  )", re.MULTILINE)


def program_path(program: str | Path) -> Path:
    path = Path(program) if str(program).endswith(".stan") else shipped("stan") / f"{program}.stan"
    if not path.is_file():
        raise InputError(f"There is no Stan program at {path}.", "Check the path.")
    return path


def expanded_source(program: Path) -> str:
    """The program as one text. Includes are sought beside it, then in the zoo's stan/."""
    return "".join(f"{text}\n" for _, _, text in _lines(program, program))


def in_authors_lines(message: str, program: Path) -> str:
    """Stan's message about the expanded text, with the files and lines that were written."""
    lines = list(_lines(program, program))

    def origin(number: str) -> tuple[Path, int]:
        path, own_number, _ = lines[min(max(int(number), 1), len(lines)) - 1]
        return path, own_number

    def place(match: re.Match[str]) -> str:
        path, number = origin(match[1])
        return f"in '{path}', line {number}"

    message = re.sub(r"in '[^'\n]*', line (\d+)", place, message)
    message = re.sub(r"(?<= to line )\d+", lambda last: str(origin(last[0])[1]), message)
    return _QUOTED_LINE.sub(lambda line: f"{origin(line[1])[1]:>{len(line[0])}}", message)


def _lines(path: Path, program: Path) -> Iterator[tuple[Path, int, str]]:
    """Each line of the expanded text, with its file and its number there."""
    for number, text in enumerate(path.read_text(encoding="utf-8").splitlines(), 1):
        if (include := _INCLUDE.match(text)) is None:
            yield path, number, text
            continue
        places = (folder / include[1] for folder in (program.parent, shipped("stan")))
        if (found := next(filter(Path.is_file, places), None)) is None:
            raise InputError(
                f"{path}, line {number}, includes {include[1]}, which is missing.",
                "Check the path.",
            )
        yield from _lines(found, program)


ENGINES = ("embedded", "cmdstan")


def get_engine(name: str) -> Engine:
    if name not in ENGINES:
        raise unknown_name("engine", name, ENGINES)
    return importlib.import_module(f"{__package__}.{name}")


def sample_stan(
    program: str | Path,
    data: Values,
    run: Run,
    inits: Sequence[Values] | None = None,
    nuts: Nuts | None = None,
) -> StanDraws:
    """NUTS draws of every parameter, transformed parameter and generated quantity.

    `inits` has one dict a chain. Raises SamplingError where Stan cannot run.
    """
    engine = get_engine(run.engine)
    return engine.sample(program_path(program), data, run, inits, nuts or Nuts())
