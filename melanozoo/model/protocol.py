"""What a model must provide, whether Stan or NumPy samples it."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from melanozoo.errors import InputError
from melanozoo.io import READER_OPTIONS, Column, read_table
from melanozoo.model.priors import POSITIVE, Prior, Support
from melanozoo.model.run import Stages, StanProblem
from melanozoo.options import Option, Options

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import xarray as xr
    from plotnine import ggplot

    from melanozoo.model.fitted import FittedModel
    from melanozoo.model.run import Run

Data = TypeVar("Data")
Priors = Mapping[str, Prior]


@dataclass(frozen=True)
class Variable:
    """A posterior variable. In `unit`, `{current}` stands for that column's unit in the file."""

    name: str
    dims: tuple[str, ...]
    unit: str
    description: str
    summarised: bool = True
    """False keeps a long curve out of summary.csv. Convergence is still checked on it."""
    headline: bool = False
    """Printed after the fit, shown first in the report, and used for prior sensitivity."""
    headline_unless: str = ""
    """Another variable, which takes this one's place as a headline where a fit has both."""


def fill_unit(template: str, units: Mapping[str, str]) -> str:
    return re.sub(r"\{(\w+)\}", lambda name: units.get(name[1]) or f"{name[1]} units", template)


@dataclass(frozen=True)
class PriorSlot:
    """A name that `--prior` takes, and the posterior values that the prior is a density of."""

    name: str
    description: str
    support: Support = POSITIVE
    variable: str | tuple[str, ...] | None = None
    """The posterior variable, where its name is not the slot's; of several, the first present."""
    select: Mapping[str, str] = field(default_factory=dict)
    """Coordinates within the variable, as in {"transition": "blue_on"}."""
    families: tuple[str, ...] = ()
    """The only families that the sampler can take here; empty for any."""


@dataclass(frozen=True)
class Citation:
    text: str
    doi: str = ""

    def __str__(self) -> str:
        return f"{self.text} doi:{self.doi}" if self.doi else self.text


@dataclass(frozen=True)
class Check:
    """One test of a fit, in plain words: what was found, and what to do if it failed."""

    name: str
    passed: bool
    finding: str
    advice: str = ""
    value: float | None = None
    advisory: bool = False
    """A failure is shown as a caution, and leaves the verdict alone."""


@dataclass(frozen=True)
class Plot:
    """A picture of a fit. `draw` returns None where it does not apply to that fit."""

    name: str
    title: str
    caption: str
    draw: Callable[[Any], ggplot | None]


@dataclass(frozen=True)
class Simulation:
    """Simulated data as a user would supply them, and the true values of posterior variables."""

    data: pd.DataFrame | Mapping[str, np.ndarray]
    truth: xr.Dataset


@dataclass(frozen=True)
class Proposal:
    """The next protocol, as `predict` takes it, with the intervals that it should give."""

    protocol: pd.DataFrame
    intervals: pd.DataFrame
    verdict: str
    plot: ggplot


@dataclass(frozen=True)
class Toy:
    """A fit of a few CPU seconds, in which CI checks every headline variable against the truth."""

    recovers: tuple[str, ...]
    """The variables that must also come out with an sd under half their true value."""
    simulate: Options = field(default_factory=dict)
    options: Options = field(default_factory=dict)
    warmup: int = 200
    draws: int = 200
    unrecovered: Mapping[str, str] = field(default_factory=dict)
    """Each headline variable that the simulation has no true value of, and why."""


class Model(ABC, Generic[Data]):
    """A model of the zoo. `Data` is its family's checked data."""

    name: str
    citations: Sequence[Citation]
    columns: Sequence[Column]
    variables: Sequence[Variable]
    toy: Toy
    example: str | None = None
    """A file in data/. The first registered model that names it simulates it, with seed 1."""
    example_options: Options = MappingProxyType({})
    """Options that the example is fitted with, unless the user sets them."""
    options: Sequence[Option] = ()
    simulation_options: Sequence[Option] = ()
    prediction_options: Sequence[Option] = ()
    design_options: Sequence[Option] = ()
    """A model that has any proposes protocols through `design`."""
    prior_slots: Sequence[PriorSlot] = ()
    plots: Sequence[Plot] = ()
    """The report's pictures, in order. The first is named "predictive": the data with the fit."""
    joint_plots: Sequence[Plot] = ()
    """Pictures of a batch; each `draw` is given a mapping from label to Fit."""
    redrawn: Sequence[str] = ()
    """Large draws, as "group/name", that a compact folder leaves to `redraw`."""
    split_by: str | None = None
    """The label column whose values are fitted one by one."""
    pool_by: str | None = None
    """The label column under which several files are joined into one fit."""
    rounds_large_fits: bool = False
    """Whether draws may lose digits far below their sd. Not for lists, such as of spike times."""
    samples_cells_apart: bool = False
    """Whether one fit spreads its cells over `run.scheduler`, and keeps them in checkpoints."""
    uses_stan: bool = True
    chains: int = 4
    warmup: int = 500
    draws: int = 1000

    @cached_property
    def reader_options(self) -> Sequence[Option]:
        """A model's own option keeps its name, whatever options reading may gain."""
        own = {name for option in self.options for name in (option.name, *option.aliases)}
        return [option for option in READER_OPTIONS if option.name not in own]

    def columns_for(self, options: Options) -> Sequence[Column]:
        """The columns to read, where options name further ones."""
        return self.columns

    def slots_for(self, names: Iterable[str]) -> Sequence[PriorSlot]:
        """The prior slots, where a user's file can name further ones, as these may be."""
        return self.prior_slots

    def read(self, source: Any, options: Options, rename: Mapping[str, str], where: Options) -> Any:
        """A Table of the user's data. A model of arrays returns a mapping of them instead."""
        reading = {option.name: options[option.name] for option in self.reader_options}
        columns = self.columns_for(options)
        return read_table(source, columns, rename=rename, where=where, options=reading)

    @abstractmethod
    def prepare(self, table: Any, options: Options) -> Data:
        """Check what `read` returned against the options. Raises InputError; samples nothing."""

    def default_priors(self, data: Data) -> Priors:
        """A prior for each slot that this fit uses, scaled to the data."""
        return {}

    def stan_problem(self, data: Data, priors: Priors, run: Run) -> StanProblem | Stages | None:
        """The program and its input, for `engines.sample_posterior` and `melanozoo export`."""
        return None

    @abstractmethod
    def sample(self, data: Data, priors: Priors, run: Run) -> xr.DataTree:
        """The posterior, or the prior under `run.prior_only`, built by `tree.build_tree`."""

    @abstractmethod
    def check(self, fit: FittedModel) -> Sequence[Check]:
        """Does the model describe the data? Each check must be able to fail."""

    def check_sampler(self, fit: FittedModel) -> Sequence[Check]:
        """Convergence checks of this model's own, beside R-hat, ESS and those of NUTS."""
        return ()

    def findings(self, fit: FittedModel) -> Sequence[str]:
        """Two or three sentences for a paper's Results, phrased with `model.findings`.

        Without any, the headline variables are quoted. The core adds what the verdicts imply.
        """
        return ()

    def still_quotable(self, fit: FittedModel, failed: Sequence[Check]) -> str:
        """What may be quoted although these checks of `check` failed."""
        return f"What may still be quoted is the failure itself. {failed[0].finding}"

    @abstractmethod
    def methods(self, fit: FittedModel) -> str:
        """The model as fitted, in a few sentences for a paper. The core adds priors and sampler."""

    def overview(self, fit: FittedModel) -> Mapping[str, float]:
        """Further columns of this fit's row in a batch's `table`, beside its parameters."""
        return {}

    def redraw(self, fit: FittedModel) -> Mapping[str, np.ndarray]:
        """The values of `redrawn`, from the rest of a point estimate and its seed."""
        return {}

    def predictive_data(self, fit: FittedModel) -> tuple[xr.Dataset, xr.Dataset] | None:
        """Data and replicates of one shape, for ArviZ, where the fit's own two groups are not."""
        return None

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        """Further results. Each is shown in the report and written as `<name>.csv`."""
        return {}

    @abstractmethod
    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation: ...

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]:
        """The columns of the table that `predict` takes."""
        raise InputError(f"{self.name} does not predict new protocols.", "Use the fit's plots.")

    def predict(
        self, fit: FittedModel, protocol: Any, options: Options, rng: np.random.Generator
    ) -> pd.DataFrame:
        """The response to a protocol (a Table): its columns, then mean, q2.5, median, q97.5."""
        raise NotImplementedError

    def design(self, fit: FittedModel, options: Options) -> Proposal:
        raise NotImplementedError

    def plot_prediction(self, fit: FittedModel, prediction: pd.DataFrame) -> ggplot | None:
        return None
