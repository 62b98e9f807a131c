"""The default engine: stanli, which runs Stan in this process with no C++ compiler."""

import contextlib
import functools
import io
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import stanli

from melanozoo.engines.interface import (
    Nuts,
    StanDraws,
    Values,
    group_columns,
    progress_reader,
    stan_draws,
)
from melanozoo.engines.programs import expanded_source, in_authors_lines
from melanozoo.errors import InputError, SamplingError
from melanozoo.model import Run
from melanozoo.stats.arrays import Array


def version() -> str:
    return f"stanli {stanli.__version__}"


def bind(program: Path, data: Values) -> stanli.Model:
    """The program with its data, ready for gradients."""
    return stanli.Model(mir=_translate(expanded_source(program)), data=dict(data))


def sample(
    program: Path, data: Values, run: Run, inits: Sequence[Values] | None, nuts: Nuts
) -> StanDraws:
    with stan_errors(program):
        return sample_bound(bind(program, data), run, inits, nuts)


def sample_bound(
    model: stanli.Model, run: Run, inits: Sequence[Values] | None, nuts: Nuts
) -> StanDraws:
    tunes = nuts.step_size is None
    with _progress_from_stdout(run) as refresh:
        fit = model.sample(
            chains=run.chains,
            parallel_chains=min(run.jobs, run.chains),
            seed=run.seed,
            warmup=run.warmup * tunes,
            samples=run.draws,
            inits=None if inits is None else np.array([unconstrain(model, init) for init in inits]),
            adapt_engaged=tunes,
            step_size=nuts.step_size,
            delta=nuts.target_accept,
            max_depth=nuts.max_depth,
            metric=nuts.metric,
            inv_metric=nuts.inverse_metric,
            refresh=refresh,
        )
    columns = group_columns(stanli.SAMPLER_COLUMNS, fit.sampler_stats)
    return stan_draws(columns | group_columns(fit.names, fit.draws()), nuts)


def walk(
    model: stanli.Model, points: Array, length: int, nuts: Nuts, step: float, seed: int
) -> tuple[list[str], Array]:
    """Draws from each point, with no tuning: the columns' names, and (point, draw, column)."""
    fit = model.sample(
        chains=len(points),
        parallel_chains=1,
        seed=seed,
        warmup=0,
        samples=length,
        inits=points,
        adapt_engaged=False,
        step_size=step,
        max_depth=nuts.max_depth,
        metric=nuts.metric,
        inv_metric=nuts.inverse_metric,
        refresh=0,
    )
    return [*stanli.SAMPLER_COLUMNS, *fit.names], np.dstack([fit.sampler_stats, fit.draws()])


@functools.lru_cache(maxsize=32)
def _translate(source: str) -> str:
    return str(stanli.stan_to_mir(source))


def unconstrain(model: stanli.Model, init: Values) -> np.ndarray:
    # CmdStan ignores what is not a parameter, so a Mode's values can serve as inits on both.
    parameters = {name.split("[")[0] for name in model.constrained_names}
    known = {k: v for k, v in init.items() if k in parameters or np.size(v) == 0}
    return model.unconstrain(known)


@contextlib.contextmanager
def stan_errors(program: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, ValueError) as error:
        reason = in_authors_lines(str(error), program).strip()
        raise SamplingError(f"Stan could not run {program.name}: {reason}") from error


class _StanOutput(io.TextIOBase):
    def __init__(self, read: Callable[[int, str], None]) -> None:
        self.read_line = read
        self.terminal = sys.stdout

    def write(self, text: str) -> int:
        if match := re.match(r"Chain \[(\d+)\]", text):
            with contextlib.redirect_stdout(self.terminal):
                self.read_line(int(match[1]), text)
        return len(text)


@contextlib.contextmanager
def _progress_from_stdout(run: Run) -> Iterator[int]:
    """stanli reports progress only by printing. Yields the iterations between its lines."""
    # stdout belongs to every thread, so only the main one may redirect it.
    if run.is_silent or threading.current_thread() is not threading.main_thread():
        yield 0
        return
    with contextlib.redirect_stdout(_StanOutput(progress_reader(run))):
        yield max(1, (run.warmup + run.draws) // 50)
