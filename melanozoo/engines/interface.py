"""What both engines take and return."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
import xarray as xr

from melanozoo.model import Run
from melanozoo.stats.arrays import Array

Values = Mapping[str, Any]

_ARVIZ_NAMES = {
    "lp__": ("lp", float),
    "accept_stat__": ("acceptance_rate", float),
    "stepsize__": ("step_size", float),
    "treedepth__": ("tree_depth", np.int32),
    "n_leapfrog__": ("n_steps", np.int32),
    "divergent__": ("diverging", bool),
    "energy__": ("energy", float),
}


@dataclass(frozen=True)
class Nuts:
    target_accept: float = 0.8
    max_depth: int = 10
    metric: Literal["diag_e", "dense_e"] = "diag_e"
    inverse_metric: Array | None = None
    """Where adaptation starts: posterior (co)variances on the unconstrained scale."""
    step_size: float | None = None
    """Given this, nothing is tuned and there is no warm-up."""


@dataclass(frozen=True)
class StanDraws:
    variables: dict[str, Array]
    """Each of shape (chain, draw, *declared shape). Variables of size 0 are absent."""
    stats: xr.Dataset
    """The `sample_stats` group."""
    mode_shares: tuple[float, ...] = (1.0,)
    """Of the modes that were sampled apart and joined, the largest first."""

    def last(self, draws: int) -> StanDraws:
        variables = {name: values[:, -draws:] for name, values in self.variables.items()}
        return StanDraws(variables, self.stats.isel(draw=slice(-draws, None)), self.mode_shares)


class Chains(Protocol):
    """Chains that have warmed up, and can run on."""

    def extended(self, draws: int) -> StanDraws:
        """All their draws, after so many more in each."""


class Engine(Protocol):
    def version(self) -> str:
        """Raises InputError where the engine is not installed."""

    def sample(
        self, program: Path, data: Values, run: Run, inits: Sequence[Values] | None, nuts: Nuts
    ) -> StanDraws: ...


def end_to_end(parts: Sequence[StanDraws]) -> StanDraws:
    """The parts of the same chains, as one."""
    if len(parts) == 1:
        return parts[0]
    variables = {
        name: np.concatenate([part.variables[name] for part in parts], axis=1)
        for name in parts[0].variables
    }
    return StanDraws(variables, xr.concat([part.stats for part in parts], "draw"))


def without_empty(init: Values) -> dict[str, Any]:
    """JSON cannot hold the shape of an empty matrix, and CmdStan refuses an init without it."""
    return {name: value for name, value in init.items() if np.size(value)}


def group_columns(names: Sequence[str], values: Array) -> dict[str, Array]:
    """Fold the flat columns on the last axis (`theta[1,2]`) into arrays of the declared shape."""
    members: dict[str, list[tuple[int, list[int]]]] = {}
    for column, name in enumerate(names):
        variable, *index = re.split(r"[\[,.]", name.rstrip("]"))
        members.setdefault(variable, []).append((column, [int(i) - 1 for i in index]))
    grouped = {}
    for variable, entries in members.items():
        positions = np.empty(np.max([index for _, index in entries], axis=0).astype(int) + 1, int)
        for column, position in entries:
            positions[tuple(position)] = column
        grouped[variable] = values[..., positions]
    return grouped


def stan_draws(columns: dict[str, Array], nuts: Nuts) -> StanDraws:
    """Part the sampler's own columns from the program's."""
    stats = xr.Dataset(
        {
            ours: (("chain", "draw"), columns[theirs].astype(dtype))
            for theirs, (ours, dtype) in _ARVIZ_NAMES.items()
        },
        attrs={"max_tree_depth": nuts.max_depth},
    )
    return StanDraws({k: v for k, v in columns.items() if not k.endswith("__")}, stats)


def progress_reader(run: Run) -> Callable[[int, str], None]:
    """A function that takes a chain's line of Stan output and reports the run's progress."""
    done: dict[int, int] = {}

    def read(chain: int, line: str) -> None:
        if match := re.search(r"Iteration:\s*(\d+)", line):
            done[chain] = int(match[1])
            run.progress(sum(done.values()) / (run.chains * (run.warmup + run.draws)))

    return read
