"""calcium-hier: groups of cells, each with its own rate and regularity about its condition's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.calcium import predict as prediction
from melanozoo.calcium import simulate_hier as simulate
from melanozoo.calcium.inference.hier_data import SPREADS, hier_problem
from melanozoo.calcium.models import base
from melanozoo.calcium.recording.experiment import COLUMNS, OPTIONS, Experiment, check_experiment
from melanozoo.calcium.renewal.curves import Polyline
from melanozoo.calcium.renewal.intervals import FAMILIES
from melanozoo.calcium.renewal.process import Renewal
from melanozoo.calcium.results import checks
from melanozoo.calcium.results import fitted as cells
from melanozoo.calcium.results.doubts import check_detection, doubt_tables
from melanozoo.calcium.results.findings import error_findings
from melanozoo.calcium.results.hier_findings import group_findings, raw_rates
from melanozoo.calcium.results.hier_plots import PLOTS
from melanozoo.calcium.results.hier_posterior import hier_posterior, hier_tree
from melanozoo.engines import sample_posterior
from melanozoo.errors import unknown_name
from melanozoo.io import Column, Table
from melanozoo.model import (
    REAL,
    Check,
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
from melanozoo.stats.arrays import pooled_draws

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
VARIABLES = (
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


class Hierarchical(base.CalciumModel[Experiment]):
    """Groups of cells under conditions: how the rate and the regularity differ between them."""

    name = "calcium-hier"
    example = "calcium_hier.csv"
    columns = COLUMNS
    options = OPTIONS
    variables = VARIABLES
    prior_slots = (
        PriorSlot("intensity", "A typical cell's intensity.", variable="population_intensity"),
        PriorSlot("isi_shape", "A typical cell's shape.", variable="population_shape"),
        *(PriorSlot(name, meaning) for name, (_, meaning) in _SDS.items()),
        PriorSlot("trend", _TREND, REAL),
        PriorSlot("bend", _BEND, REAL),
        *base.PRIOR_SLOTS[1:],
        *base.ERROR_SLOTS,
    )
    plots = PLOTS
    pool_by = "cell"
    warmup = 200
    simulation_options = simulate.OPTIONS
    toy = Toy(tuple(variable.name for variable in _MAIN), warmup=100, draws=150)

    def prepare(self, table: Table, options: Options) -> Experiment:
        return check_experiment(table, options)

    def default_priors(self, data: Experiment) -> Priors:
        names = ["trend_sd"]
        for vector, kinds in SPREADS.items():
            lacks_shape = "shape" in vector and not data.whole.family.has_shape
            if not lacks_shape and (data.has_dishes or "dish" not in vector):
                names += kinds[: 1 + data.is_paired]
        return {
            "intensity": lognormal(data.whole.rate, 2),
            **base.interval_priors(data.whole),
            **{
                name: Prior("normal", 0, scale)
                for name, (scale, _) in _SDS.items()
                if name in names
            },
            "trend": Prior("normal", 0, 1),
            "bend": Prior("normal", 0, 0.3),
        }

    def stan_problem(self, data: Experiment, priors: Priors, run: Run) -> StanProblem:
        return hier_problem(data, priors, run.prior_only)

    def sample(self, data: Experiment, priors: Priors, run: Run) -> xr.DataTree:
        draws = sample_posterior(self.stan_problem(data, priors, run), run)
        posterior = hier_posterior(data, draws.variables, priors, self.variables, run.rng(2))
        return hier_tree(data, draws, posterior, run)

    def check(self, fit: FittedModel) -> Sequence[Check]:
        found = (
            *checks.check_trains(fit, by_size=True),
            check_detection(fit),
            cells.check_spread(fit),
        )
        return [check for check in found if check]

    def findings(self, fit: FittedModel) -> list[str]:
        return [*group_findings(fit), *error_findings(fit)]

    def still_quotable(self, fit: FittedModel, failed: Sequence[Check]) -> str:
        return raw_rates(fit)

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        return {"cells": cells.cell_table(fit), **doubt_tables(fit)}

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        return simulate.simulate(rng, options)

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]:
        return (
            *prediction.COLUMNS,
            Column("condition", "That of a new cell; each in turn by default.", "label", False),
            Column("cell", "A recorded cell, in place of a new one.", "label", False),
        )

    def windows(self, fit: FittedModel, protocol: pd.DataFrame) -> pd.DataFrame:
        if "cell" not in protocol and "condition" not in protocol:
            protocol = protocol.merge(
                fit.posterior["condition"].to_dataframe().reset_index(drop=True), how="cross"
            )
        name = "cell" if "cell" in protocol else "condition"
        known = fit.posterior[name].to_numpy().tolist()
        if unknown := [label for label in protocol[name] if label not in known]:
            raise unknown_name(name, unknown[0], known)
        course, series = cells.course_of(fit), cells.series_of(fit).set_index("label")
        first, last = course.start, course.end
        if name == "cell":
            own = series.loc[protocol["cell"]]
            first, last = ((own[edge] + own["origin"]).to_numpy() for edge in ("from_s", "to_s"))
        return prediction.mark_beyond(protocol, first, last)

    def processes(
        self, fit: FittedModel, window: pd.Series, draws: list[int], rng: np.random.Generator
    ) -> list[Renewal]:
        posterior, knots = fit.posterior, np.linspace(window["start_s"], window["end_s"], 65)
        dead = pooled_draws(posterior["refractory_s"])[draws]
        if "cell" in window:
            number = fit.metadata["cells"].index(window["cell"])
            values = cells.series_intensity(fit, number, knots, draws)
            shape = posterior.sel(cell=window["cell"]).get("isi_shape")
        else:
            course, own = cells.course_of(fit), posterior.sel(condition=window["condition"])
            rate, shape = pooled_draws(own["new_cell_rate"])[draws], own.get("new_cell_shape")
            tilt = rng.normal(0, pooled_draws(own["trend_sd"])[draws])
            values = (rate / (1 - dead * rate))[:, None] * course.factor(posterior, knots, draws)
            values *= np.exp(np.outer(tilt, course.position(knots)))
        shapes = np.ones(len(draws)) if shape is None else pooled_draws(shape)[draws]
        return [
            Renewal(Polyline(knots, row), *rest)
            for row, *rest in zip(values, shapes, dead, strict=True)
        ]

    def methods(self, fit: FittedModel) -> str:
        series, bends = cells.series_of(fit), cells.course_of(fit).n_bends
        level = "dish's, and those about their " if "dish_sd" in fit.posterior else ""
        sentences = [
            f"The {series['spikes'].sum():,} spikes of {counted(series['cell'].nunique(), 'cell')} "
            "were modelled as time-rescaled renewal processes (Powell; Brown et al. 2002) with "
            f"rescaled intervals {FAMILIES[fit.options['isi']].formula}. The cells' log "
            f"intensities and log shapes were normal about their {level}condition's."
        ]
        if not level:
            sentences.append("Cells were taken to be independent of one another.")
        if switch := fit.options["switch"]:
            left_out = f", and spikes until {switch[1]:g} s were left out" * (switch[1] > switch[0])
            sentences.append(f"Each cell's condition began at {switch[0]:g} s{left_out}.")
        if "response_sd" in fit.posterior:
            sentences.append("Each cell's change between conditions was normal in the same way.")
        sentences.append(
            f"All log intensities followed one polynomial in time, of degree {bends + 1}, whose "
            "slope varied normally between cells."
        )
        return " ".join([*sentences, base.describe_intervals(fit)])


MODEL = Hierarchical()
