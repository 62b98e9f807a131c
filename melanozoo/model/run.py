"""What a model hands to an engine, and how that is to be sampled."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np

from melanozoo.errors import InputError
from melanozoo.options import integer
from melanozoo.stats.arrays import Array


def check_count(name: str, value: object, minimum: int, maximum: int) -> int:
    try:
        return integer(minimum, maximum)(value)
    except ValueError as error:
        raise InputError(f"The {name} cannot be {value!r}.", f"Give {error}.") from None


def check_seed(seed: object) -> int:
    return check_count("seed", seed, 0, 2**31 - 1)


class Progress(Protocol):
    def __call__(self, fraction: float, /, count: str = "") -> None:
        """Of all the sampling that is done, and that in words, as in "5 of 27 cells"."""


def _ignore(news: object, /, count: str = "") -> None:
    pass


@dataclass(frozen=True)
class Run:
    """The sampler's settings. Draws must depend on the first six alone."""

    seed: int
    chains: int
    warmup: int
    draws: int
    prior_only: bool = False
    engine: str = "embedded"
    jobs: int = 1
    scheduler: str | None = None
    """The address of a Dask cluster, for a population's cells."""
    progress: Progress = field(default=_ignore, compare=False)
    checkpoints: Path | None = None
    """A folder (not yet made) that the same fit finds again after an interruption."""
    say: Callable[[str], None] = field(default=_ignore, compare=False)
    """Tells the user of a long wait, unless they asked for quiet."""

    def rng(self, *stream: int) -> np.random.Generator:
        """Random numbers for inits, predictions and so on; other streams are independent."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def reseeded(self, *stream: int) -> Run:
        return replace(self, seed=int(self.rng(*stream).integers(2**31)))

    def stage(self, done: float, share: float) -> Run:
        """For a share of the sampling, whose progress counts on from what is `done`."""

        def progress(fraction: float, /, count: str = "") -> None:
            self.progress(done + share * fraction, count)

        return self if self.is_silent else replace(self, progress=progress)

    @property
    def is_silent(self) -> bool:
        return self.progress is _ignore

    def for_a_worker(self, *stream: int) -> Run:
        """For one of many tasks, each with a core and a seed of its own."""
        sizes = self.chains, self.warmup, self.draws
        return Run(self.reseeded(*stream).seed, *sizes, self.prior_only, self.engine)


@dataclass(frozen=True)
class StanProblem:
    """A program with its data, and where to look for the modes of its posterior.

    The search takes every unconstrained parameter to have a prior sd of about 1 or less, as Stan's
    own defaults do. Declare one that is in the data's units with `offset` and `multiplier`.
    """

    program: str | Path
    """The stem of a file in stan/, or the path of a user's own."""
    data: Mapping[str, Any]
    starts: Sequence[Mapping[str, Any]]
    """Each has every parameter, on its constrained scale."""
    hold: tuple[str, ...] = ()
    """Parameters that stay at their starts during the search: a hierarchy's sds, for instance,
    have their joint mode where the posterior has no mass."""
    target_accept: float = 0.8
    metric: Literal["dense_e", "diag_e"] = "dense_e"
    """A dense one costs the cube of the parameters an iteration, which tells beyond some 500."""
    watch: tuple[str, ...] = ()
    """Variables for which the chains run on, up to four times as long, until they have mixed."""
    jumps: bool = False
    """Whether the embedded engine jumps along curved ridges between the transitions of NUTS.
    That suits some twenty parameters, and no more."""
    variances: Array | None = None
    """Given these, the first start is a mode that the family knows, and nothing is searched. They
    are the posterior's there, roughly, on Stan's unconstrained scale."""
    export_data: Mapping[str, Any] = field(default_factory=dict)
    """What an export has in place of some `data`, as to switch its generated quantities on."""

    @property
    def empty_parameters(self) -> dict[str, Any]:
        """Those of size 0, which draws lack and a start needs."""
        return {name: value for name, value in self.starts[0].items() if np.size(value) == 0}


@dataclass(frozen=True)
class Stages:
    """A fit that takes several programs, for `melanozoo export`."""

    problems: Mapping[str, StanProblem]
    """Each by its title."""
    guide: str
    """How they fit together, in Markdown."""
