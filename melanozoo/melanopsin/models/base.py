"""What the family's models do alike."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.errors import unknown_name
from melanozoo.io import Column, Table
from melanozoo.melanopsin import declarations, design
from melanozoo.melanopsin import predict as prediction
from melanozoo.melanopsin.inference import exported, sampling
from melanozoo.melanopsin.inference.priors import default_priors
from melanozoo.melanopsin.inference.problem import KineticProblem
from melanozoo.melanopsin.recording.photocurrents import Photocurrents, read_photocurrents
from melanozoo.melanopsin.results import findings, wording
from melanozoo.melanopsin.results.checks import check_fit
from melanozoo.melanopsin.results.posterior import fit_tree
from melanozoo.melanopsin.results.shrinkage import shrinkage_tables
from melanozoo.melanopsin.results.trace_plots import prediction_plot
from melanozoo.model import (
    Check,
    Citation,
    FittedModel,
    Priors,
    Proposal,
    Run,
    Stages,
    StanProblem,
    ZooModel,
)
from melanozoo.options import Options
from melanozoo.population.convergence import cell_checks

if TYPE_CHECKING:
    from plotnine import ggplot


class MelanopsinModel(ZooModel[KineticProblem]):
    samples_cells_apart = True
    rounds_large_fits = True
    citations: Sequence[Citation] = (declarations.PAPER,)
    columns: Sequence[Column] = declarations.COLUMNS
    warmup = 300
    prediction_options = prediction.OPTIONS
    design_options = design.OPTIONS

    @abstractmethod
    def choose_rates(
        self, recording: Photocurrents, options: Options, source: str
    ) -> KineticProblem:
        """Choose the rates that this recording can inform."""

    def prepare(self, table: Table, options: Options) -> KineticProblem:
        recording = read_photocurrents(table, options)
        if options.get("reference") not in (None, *recording.species):
            raise unknown_name("reference species", options["reference"], recording.species)
        return self.choose_rates(recording, options, table.source)

    def default_priors(self, data: KineticProblem) -> Priors:
        return default_priors(data)

    def stan_problem(self, data: KineticProblem, priors: Priors, run: Run) -> StanProblem | Stages:
        return exported.in_stages(data, priors, run)

    def sample(self, data: KineticProblem, priors: Priors, run: Run) -> xr.DataTree:
        draws = sampling.sample(data, priors, run)
        return fit_tree(data, priors, draws, self.variables, self.kinetic_metadata(data), run)

    def kinetic_metadata(self, data: KineticProblem) -> dict[str, Any]:
        """What `curves.scheme_from` needs."""
        return {"names": data.scheme.names, "states": data.scheme.states}

    def check(self, fit: FittedModel) -> Sequence[Check]:
        return check_fit(fit)

    def check_sampler(self, fit: FittedModel) -> Sequence[Check]:
        return cell_checks(fit)

    def findings(self, fit: FittedModel) -> list[str]:
        return findings.findings(fit)

    def still_quotable(self, fit: FittedModel, failed: Sequence[Check]) -> str:
        return findings.measured_peak(fit)

    def methods(self, fit: FittedModel) -> str:
        return wording.methods(fit)

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        return shrinkage_tables(fit)

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]:
        unused = ("current", "cell", "species", "sweep_start_s")
        return [column for column in self.columns if column.name not in unused]

    def predict(
        self, fit: FittedModel, protocol: Table, options: Options, rng: np.random.Generator
    ) -> pd.DataFrame:
        return prediction.predict(fit, protocol, options, rng)

    def design(self, fit: FittedModel, options: Options) -> Proposal:
        return design.propose(fit, options)

    def plot_prediction(self, fit: FittedModel, prediction: pd.DataFrame) -> ggplot:
        return prediction_plot(fit, prediction)
