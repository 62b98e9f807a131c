"""calcium-hier: groups of cells, each with its own rate and regularity about its condition's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from melanozoo.calcium import predict
from melanozoo.calcium.inference.stan_data import SPREADS, hier_problem
from melanozoo.calcium.models import base
from melanozoo.calcium.recording import experiment
from melanozoo.calcium.recording.experiment import Experiment
from melanozoo.calcium.renewal.process import Renewal
from melanozoo.calcium.results.checks import check_renewal, check_spread
from melanozoo.calcium.results.findings import error_findings, experiment_findings, raw_rates
from melanozoo.calcium.results.fitted import ExperimentMetadata, cell_table, doubt_tables, series_of
from melanozoo.calcium.results.hier_plots import EXPERIMENT_PLOTS
from melanozoo.calcium.results.posterior import ExperimentPosterior
from melanozoo.calcium.simulate import EXPERIMENT_SIMULATION, simulate_experiment
from melanozoo.engines import sample_posterior
from melanozoo.io import Column, Table
from melanozoo.model import (
    REAL,
    Check,
    Exports,
    FittedModel,
    Prior,
    Priors,
    PriorSlot,
    Run,
    Simulation,
    StanProblem,
    Toy,
    Variable,
    lognormal,
)
from melanozoo.options import Options
from melanozoo.phrases import counted

_CONDITION, _CELL = ("condition",), ("cell",)
_SDS = {
    "cell_sd": (1.0, "The sd of the cells' log intensities."),
    "response_sd": (1.0, "The sd of the change in a cell's log intensity between conditions."),
    "dish_sd": (0.5, "The sd of the dishes' log intensities."),
    "dish_response_sd": (0.5, "The sd of a dish's change in log intensity between conditions."),
    "shape_sd": (1.0, "The sd of the cells' log shapes."),
    "shape_response_sd": (0.5, "The sd of the change in a cell's log shape between conditions."),
    "dish_shape_sd": (0.5, "The sd of the dishes' log shapes."),
    "dish_shape_response_sd": (0.5, "The sd of a dish's change in log shape between conditions."),
    "trend_sd": (0.5, "The sd of the cells' own trends."),
}
"""Each one's meaning, after the scale of its half-normal prior."""
_TREND = "The common change in log intensity over the whole recording, along a straight line."
_BEND = "How much each Legendre polynomial bends that line."
_MAIN = (
    Variable("rate_ratio", _CONDITION, "", "A typical cell's rate over the reference's."),
    Variable("population_rate", _CONDITION, "1/s", "A typical (median) cell's spike rate."),
    Variable("cv_ratio", _CONDITION, "", "A typical cell's isi_cv over the reference's."),
    Variable("population_cv", _CONDITION, "", "A typical cell's isi_cv."),
    Variable("cell_sd", (), "", _SDS["cell_sd"][1]),
    replace(base.LATE_EARLY_RATIO, description="The common course's last quarter over its first."),
)
_VARIABLES = (
    *(replace(variable, headline=True) for variable in _MAIN),
    base.REFRACTORY,
    *base.ERROR_SHARES,
    Variable("new_cell_rate", _CONDITION, "1/s", "The spike rate of a new cell in a new dish."),
    Variable("new_cell_cv", _CONDITION, "", "Its isi_cv."),
    Variable("new_cell_shape", _CONDITION, "", "Its isi_shape.", summarised=False),
    *(Variable(name, (), "", meaning) for name, (_, meaning) in _SDS.items() if name != "cell_sd"),
    Variable("trend", (), "", _TREND),
    Variable("bend", ("degree",), "", _BEND, summarised=False),
    Variable("population_intensity", _CONDITION, "1/s", "A typical cell's.", summarised=False),
    Variable("population_shape", _CONDITION, "", "A typical cell's isi_shape."),
    Variable("cell_rate", _CELL, "1/s", "A cell's spike rate, less the common time course."),
    Variable("cell_intensity", _CELL, "1/s", "That outside refractory periods.", summarised=False),
    Variable("isi_cv", _CELL, "", "Sd over mean of its rescaled intervals."),
    Variable("isi_shape", _CELL, "", "Its interval family's shape."),
    Variable("cell_trend", _CELL, "", "Its own trend.", summarised=False),
)


class Hierarchical(base.CalciumModel[Experiment], Exports[Experiment]):
    """Groups of cells under conditions: how the rate and the regularity differ between them."""

    name = "calcium-hier"
    example = "calcium_hier.csv"
    columns = experiment.COLUMNS
    options = experiment.OPTIONS
    variables = _VARIABLES
    prior_slots = (
        PriorSlot("intensity", "A typical cell's intensity.", variable="population_intensity"),
        PriorSlot("isi_shape", "A typical cell's shape.", variable="population_shape"),
        *(PriorSlot(name, meaning) for name, (_, meaning) in _SDS.items()),
        PriorSlot("trend", _TREND, REAL),
        PriorSlot("bend", _BEND, REAL),
        *base.PRIOR_SLOTS[1:],
        *base.ERROR_SLOTS,
    )
    plots = EXPERIMENT_PLOTS
    pool_by = "cell"
    warmup = 200
    simulation_options = EXPERIMENT_SIMULATION
    toy = Toy(tuple(variable.name for variable in _MAIN), warmup=100, draws=150)

    def prepare(self, table: Table, options: Options) -> Experiment:
        return experiment.prepare_experiment(table, options)

    def default_priors(self, data: Experiment) -> Priors:
        names = ["trend_sd"]
        for vector, kinds in SPREADS.items():
            lacks_shape = "shape" in vector and not data.whole.family.has_shape
            if not lacks_shape and (data.has_dishes or "dish" not in vector):
                names += kinds[: 1 + data.is_paired]
        return {
            "intensity": lognormal(data.whole.rate, 2),
            **base.interval_priors(data.whole),
            **{name: Prior("normal", 0, sd) for name, (sd, _) in _SDS.items() if name in names},
            "trend": Prior("normal", 0, 1),
            "bend": Prior("normal", 0, 0.3),
        }

    def stan_problem(self, data: Experiment, priors: Priors, run: Run) -> StanProblem:
        return hier_problem(data, priors, run.prior_only)

    def posterior(self, data: Experiment, priors: Priors, run: Run) -> ExperimentPosterior:
        draws = sample_posterior(self.stan_problem(data, priors, run), run)
        return ExperimentPosterior(self.variables, data, priors, run, draws.variables, draws.stats)

    def check(self, fit: FittedModel) -> Sequence[Check]:
        return [*check_renewal(fit, by_size=True), *check_spread(fit)]

    def findings(self, fit: FittedModel) -> list[str]:
        return [*experiment_findings(fit), *error_findings(fit)]

    def still_quotable(self, fit: FittedModel, failed: Sequence[Check]) -> str:
        return raw_rates(fit)

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        return {"cells": cell_table(fit), **doubt_tables(fit)}

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        return simulate_experiment(rng, options)

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]:
        return (
            *predict.COLUMNS,
            Column("condition", "That of a new cell; each in turn by default.", "label", False),
            Column("cell", "A recorded cell, in place of a new one.", "label", False),
        )

    def windows(self, fit: FittedModel, protocol: pd.DataFrame) -> pd.DataFrame:
        return predict.experiment_windows(fit, protocol)

    def processes(self, window: predict.WindowDraws) -> list[Renewal]:
        return predict.experiment_processes(window)

    def describe_spikes(self, fit: FittedModel) -> str:
        series = series_of(fit)
        return (
            f"The {series['spikes'].sum():,} spikes of {counted(series['cell'].nunique(), 'cell')} "
            "were modelled as time-rescaled renewal processes"
        )

    def describe_intensity(self, fit: FittedModel) -> str:
        degree = ExperimentMetadata.of(fit).course.n_bends + 1
        level = "dish's, and those about their " if "dish_sd" in fit.posterior else ""
        sentences = [
            f"The cells' log intensities and log shapes were normal about their {level}condition's."
        ]
        if not level:
            sentences.append("Cells were taken to be independent of one another.")
        if switch := fit.options["switch"]:
            left_out = f", and spikes until {switch[1]:g} s were left out" * (switch[1] > switch[0])
            sentences.append(f"Each cell's condition began at {switch[0]:g} s{left_out}.")
        if "response_sd" in fit.posterior:
            sentences.append("Each cell's change between conditions was normal in the same way.")
        sentences.append(
            f"All log intensities followed one polynomial in time, of degree {degree}, whose "
            "slope varied normally between cells."
        )
        return " ".join(sentences)


MODEL = Hierarchical()
