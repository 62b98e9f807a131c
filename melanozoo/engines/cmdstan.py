"""The compiled engine: CmdStan through cmdstanpy."""

from __future__ import annotations

import contextlib
import logging
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import cmdstanpy

from melanozoo.background import repeating
from melanozoo.engines.cmdstan_build import executable, installation
from melanozoo.engines.interface import (
    Nuts,
    StanDraws,
    Values,
    group_columns,
    progress_reader,
    stan_draws,
    without_empty,
)
from melanozoo.engines.programs import in_authors_lines
from melanozoo.errors import InputError, SamplingError
from melanozoo.model import Run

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
