"""The compiled engine: find CmdStan, build a program into the user's cache, and run it."""

import contextlib
import hashlib
import logging
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import cmdstanpy
from filelock import FileLock

from melanozoo.background import repeating
from melanozoo.engines.interface import (
    Nuts,
    StanDraws,
    Values,
    group_columns,
    progress_reader,
    stan_draws,
    without_empty,
)
from melanozoo.engines.programs import expanded_source, in_authors_lines
from melanozoo.errors import InputError, SamplingError
from melanozoo.locations import cache, checkout_cmdstan
from melanozoo.model import Run

OLDEST = (2, 37)

_INSTALL = (
    "Install it with `make cmdstan`, `conda install -c conda-forge cmdstan` or "
    "`python -m cmdstanpy.install_cmdstan`, or use --engine embedded, which needs nothing."
)
_COMPILE = "import sys, cmdstanpy; cmdstanpy.compile_stan_file(sys.argv[1])"
_ACTIVATE = """export CONDA_PREFIX="$0" PATH="$0/bin:$PATH"
for script in "$0"/etc/conda/activate.d/*.sh; do . "$script"; done
exec "$@"
"""
_STANC_ERROR = re.compile(
    r"(?:Syntax|Semantic) error.*?(?=^\S*make\S*: |\Z)", re.DOTALL | re.MULTILINE
)
# What a failed build's log says, its cause, and the mend. The first that matches is given.
_FAILURES = (
    ("No space left|quota exceeded", "the disk is full", "Free some space."),
    (
        "Killed|out of memory|memory exhausted|Cannot allocate",
        "the compiler ran out of memory",
        "A build needs about 3 GB: close other programs.",
    ),
    (
        r"(\+\+|make)\S*: (command not found|not found|No such file)|directory: '\S*make",
        "there is no C++ compiler or no make",
        "Install both, or use conda-forge's CmdStan, which brings its own.",
    ),
    (
        "Permission denied|Read-only file system",
        "CmdStan's folder cannot be written to",
        "Install a CmdStan of your own.",
    ),
    (
        "undefined reference|Undefined symbols|cannot find -l|precompiled header",
        "this compiler is not the one that CmdStan was built with",
        "Activate CmdStan's own environment, or run `make clean-all build` in its folder.",
    ),
    ("", "the compiler stopped", "Try `make clean-all build` in CmdStan's folder."),
)


@dataclass(frozen=True)
class Installation:
    path: Path
    version: str

    def with_its_compiler(self, command: Sequence[str | Path]) -> list[str | Path]:
        """conda-forge's CmdStan links only with its environment's compiler, so activate that."""
        prefix = self.path.parent.parent
        is_active = Path(os.environ.get("CONDA_PREFIX", "")).resolve() == prefix
        if os.name == "nt" or is_active or not (prefix / "conda-meta").is_dir():
            return list(command)
        return ["bash", "-c", _ACTIVATE, prefix, *command]


def installation() -> Installation:
    """The CmdStan in $CMDSTAN, else that of `make cmdstan`, else the newest in ~/.cmdstan."""
    try:
        if not os.environ.get("CMDSTAN") and checkout_cmdstan().is_dir():
            cmdstanpy.set_cmdstan_path(str(checkout_cmdstan()))
        path = Path(cmdstanpy.cmdstan_path()).resolve()
        makefile = (path / "makefile").read_text(errors="replace")
    except (ValueError, OSError) as error:
        cause = f"The cmdstan engine needs CmdStan, and cmdstanpy says: {error}"
        raise InputError(cause, _INSTALL) from None
    found = re.search(r"CMDSTAN_VERSION := ((\d+)\.(\d+)\S*)", makefile)
    if found is None or (int(found[2]), int(found[3])) < OLDEST:
        raise InputError(
            f"The CmdStan in {path} is {found[1] if found else 'of no known version'}, and "
            f"{OLDEST[0]}.{OLDEST[1]} or later is needed.",
            _INSTALL,
        )
    return Installation(path, found[1])


def executable(program: Path, say: Callable[[str], None] = print) -> Path:
    """The program's build, keyed by its source, its includes and the CmdStan that builds it."""
    cmdstan, source = installation(), expanded_source(program)
    key = hashlib.sha256(f"{cmdstan}\n{source}".encode()).hexdigest()[:16]
    folder = cache("cmdstan", f"{program.stem}-{key}")
    built = folder / (f"{program.stem}.exe" if os.name == "nt" else program.stem)
    if built.exists():
        return built
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"CmdStan's builds cannot be kept in {cache()} ({error.strerror}).",
            "Set MELANOZOO_CACHE to a folder that you can write to.",
        ) from None
    with FileLock(folder / "lock"):
        if not built.exists():
            say(
                f"Building {program.name} as C++ with CmdStan {cmdstan.version}. This takes a "
                "minute or two, and happens once."
            )
            _build(program, source, cmdstan, built)
    return built


def _build(program: Path, source: str, cmdstan: Installation, built: Path) -> None:
    log = built.with_name("build.log")
    # Built aside and then moved, so that a killed build is never taken for a whole one.
    with tempfile.TemporaryDirectory(dir=built.parent) as scratch, log.open("wb") as output:
        (copy := Path(scratch, program.name)).write_text(source, encoding="utf-8")
        command = cmdstan.with_its_compiler([sys.executable, "-c", _COMPILE, copy])
        if subprocess.run(command, stdout=output, stderr=output, check=False).returncode == 0:
            Path(scratch, built.name).replace(built)
            return
    cause = explain_failure(log.read_text(errors="replace"), program)
    raise SamplingError(f"CmdStan could not build {program.name}: {cause}\nThe whole log is {log}")


def explain_failure(log: str, program: Path) -> str:
    if stanc_error := _STANC_ERROR.search(log):
        return in_authors_lines(stanc_error[0], program).strip()
    cause, mend = next(rest for sign, *rest in _FAILURES if re.search(sign, log))
    return f"{cause}.\n{mend} Or use --engine embedded, which builds nothing."


_EXACT_DIGITS = 17
_MOST_LINES = 6


def version() -> str:
    return f"CmdStan {installation().version} through cmdstanpy {cmdstanpy.__version__}"


def sample(
    program: Path, data: Values, run: Run, inits: Sequence[Values] | None, nuts: Nuts
) -> StanDraws:
    read, tunes = progress_reader(run), nuts.step_size is None
    with (
        _session(program, run) as (model, folder),
        repeating(lambda: _report_progress(folder, read), 0.5),
    ):
        fit = model.sample(
            data=dict(data),
            chains=run.chains,
            parallel_chains=min(run.jobs, run.chains),
            seed=run.seed,
            iter_warmup=run.warmup * tunes,
            iter_sampling=run.draws,
            inits=None if inits is None else [without_empty(init) for init in inits],
            adapt_engaged=tunes,
            adapt_delta=nuts.target_accept if tunes else None,
            step_size=nuts.step_size,
            max_treedepth=nuts.max_depth,
            metric=nuts.metric,
            inv_metric=nuts.inverse_metric,
            sig_figs=_EXACT_DIGITS,
            output_dir=folder,
            show_progress=False,
            force_one_process_per_chain=True,
        )
        return stan_draws(group_columns(fit.column_names, fit.draws().swapaxes(0, 1)), nuts)


@contextlib.contextmanager
def _session(program: Path, run: Run) -> Iterator[tuple[cmdstanpy.CmdStanModel, Path]]:
    """The built model and a folder for its output, with cmdstanpy's logging held back."""
    logger = logging.getLogger("cmdstanpy")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield cmdstanpy.CmdStanModel(exe_file=executable(program, run.say)), Path(folder)
    except (InputError, SamplingError):
        raise
    except (RuntimeError, ValueError) as error:
        raise SamplingError(
            f"CmdStan could not run {program.name}: {_reason(error, program)}"
        ) from error
    finally:
        logger.disabled = was_disabled


def _reason(error: Exception, program: Path) -> str:
    """Stan's own complaints, once each, without cmdstanpy's account of the command."""
    text = in_authors_lines(str(error), program).partition("Command and output files")[0]
    lines = dict.fromkeys(filter(None, map(str.strip, text.splitlines())))
    return "\n".join(list(lines)[:_MOST_LINES])


def _report_progress(folder: Path, read: Callable[[int, str], None]) -> None:
    """cmdstanpy has no progress callback, so follow each chain's console log."""
    for chain, log in enumerate(sorted(folder.glob("*stdout*"))):
        if lines := re.findall(r"Iteration:.*", log.read_text(errors="replace")):
            read(chain, lines[-1])
