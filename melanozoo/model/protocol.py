"""What a model must provide, whether Stan or NumPy samples it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.io import READER_OPTIONS, Column, Table, read_table
from melanozoo.model.declarations import (
    Check,
    Citation,
    Plot,
    PriorSlot,
    Proposal,
    Simulation,
    Toy,
    Variable,
)
from melanozoo.model.fitted import FittedModel
from melanozoo.model.posterior import Data, Posterior
from melanozoo.model.priors import Priors
from melanozoo.model.run import Run, Stages, StanProblem
from melanozoo.options import Option, Options

if TYPE_CHECKING:
    from plotnine import ggplot

Prepared = TypeVar("Prepared", contravariant=True)


class Model(ABC, Generic[Data]):
    """A model of the zoo. `Data` is its family's checked data."""

    name: str
    citations: Sequence[Citation]
    columns: Sequence[Column]
    variables: Sequence[Variable]
    options: Sequence[Option] = ()
    simulation_options: Sequence[Option] = ()
    prior_slots: Sequence[PriorSlot] = ()
    plots: Sequence[Plot] = ()
    """The report's pictures, in order. The first is named "predictive": the data with the fit."""
    joint_plots: Sequence[Plot] = ()
    """Pictures of a batch; each `draw` is given a mapping from label to Fit."""
    split_by: str | None = None
    """The label column whose values are fitted one by one."""
    pool_by: str | None = None
    """The label column under which several files are joined into one fit."""
    samples_cells_apart: bool = False
    """Whether one fit spreads its cells over `run.scheduler`, and keeps them in checkpoints."""
    uses_stan: bool = True
    chains: int = 4
    warmup: int = 500
    draws: int = 1000

    @cached_property
    def reader_options(self) -> Sequence[Option]:
        """A model's own option keeps its name, whatever options reading may gain."""
        own = {option.name for option in self.options}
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

    @abstractmethod
    def sample(self, data: Data, priors: Priors, run: Run) -> xr.DataTree:
        """The posterior, or the prior under `run.prior_only`, built by `build_tree`."""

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

    def predictive_data(self, fit: FittedModel) -> tuple[xr.Dataset, xr.Dataset] | None:
        """Data and replicates of one shape, for ArviZ, where the fit's own two groups are not."""
        return None

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        """Further results. Each is shown in the report and written as `<name>.csv`."""
        return {}

    @abstractmethod
    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation: ...


class ZooModel(Model[Data]):
    """One of the package's own, whose fit the core builds from a typed `Posterior`."""

    toy: Toy
    example: str
    """A file in data/. The first registered model that names it simulates it, with seed 1."""
    example_options: Options = MappingProxyType({})
    """Options that the example is fitted with, unless the user sets them."""
    redrawn: Sequence[str] = ()
    """Large draws, as "group/name", that a compact folder leaves to `redraw`."""

    @abstractmethod
    def posterior(self, data: Data, priors: Priors, run: Run) -> Posterior[Any]:
        """Run the sampler."""

    def sample(self, data: Data, priors: Priors, run: Run) -> xr.DataTree:
        return self.posterior(data, priors, run).to_tree()

    def redraw(self, fit: FittedModel) -> Mapping[str, np.ndarray]:
        """The values of `redrawn`, from the rest of a point estimate and its seed."""
        return {}

    def upgrade(self, tree: xr.DataTree, options: dict[str, Any], metadata: dict[str, Any]) -> None:
        """Give what any release saved today's form, in place. Nothing else knows of old fits."""


@runtime_checkable
class Exports(Protocol[Prepared]):
    """A model that `melanozoo export` can write out."""

    def stan_problem(self, data: Prepared, priors: Priors, run: Run) -> StanProblem | Stages:
        """The program and its input, as `engines.sample_posterior` takes them."""


@runtime_checkable
class Predicts(Protocol):
    """A model that gives the response to a protocol that was never recorded."""

    prediction_options: Sequence[Option]

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]: ...

    def predict(
        self, fit: FittedModel, protocol: Table, options: Options, rng: np.random.Generator
    ) -> pd.DataFrame:
        """The protocol's columns, then mean, q2.5, median and q97.5."""

    def plot_prediction(self, fit: FittedModel, prediction: pd.DataFrame) -> ggplot: ...


@runtime_checkable
class Designs(Protocol):
    """A model that proposes the next protocol."""

    design_options: Sequence[Option]

    def design(self, fit: FittedModel, options: Options) -> Proposal: ...
