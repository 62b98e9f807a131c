"""One fitted model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.errors import InputError, unknown_name
from melanozoo.io import read_table, write_csv
from melanozoo.model import FittedModel, Model, Plot, Predicts, ZooModel
from melanozoo.options import resolve_options
from melanozoo.registry import entries, get_model
from melanozoo.results.for_arviz import for_arviz
from melanozoo.results.saved_format import write_posterior_and_record
from melanozoo.results.storage import atomic_folder
from melanozoo.results.summary import SUMMARY_COLUMNS, statistics
from melanozoo.results.verdicts import (
    POINT_ESTIMATE,
    Diagnosis,
    findings_of,
    mixing_checks,
    nuts_checks,
)
from melanozoo.stats.arrays import Array

if TYPE_CHECKING:
    from plotnine import ggplot

_MOST_IN_FULL = 20


class Report(Protocol):
    """What draws results and writes their pages. It is handed in, as `report/` stands above."""

    def fit_plots(self) -> Sequence[Plot]: ...

    def batch_plots(self) -> Sequence[Plot]: ...

    def comparison_plot(self, table: pd.DataFrame, ic: str) -> ggplot: ...

    def write_fit(self, fit: Fit, tables: Mapping[str, pd.DataFrame], folder: Path) -> None: ...

    def write_batch(self, batch: Any, folder: Path) -> None: ...


class Fit(FittedModel):
    """A posterior with its data, settings and verdicts. Made by `mz.fit` and `mz.load`.

    Without a `report` it has its model's own plots alone, and is saved with no page.
    """

    def __init__(
        self,
        idata: xr.DataTree,
        record: Mapping[str, Any],
        definition: Model[Any] | None = None,
        diagnosis: Diagnosis | None = None,
        report: Report | None = None,
        findings: Sequence[str] | None = None,
    ) -> None:
        super().__init__(idata, record)
        self._definition = definition
        self._diagnosis = diagnosis
        self._report = report
        self._findings = findings

    def findings(self) -> list[str]:
        """The results in sentences for a paper, after any warning of what may not be quoted."""
        if self._findings is None:
            self._findings = findings_of(self, self.diagnose(), self.definition)
        return list(self._findings)

    def summary(self) -> pd.DataFrame:
        """One row a parameter, with its unit, 95% interval, bulk ESS and R-hat."""
        rows = self.statistics[self.statistics["summarised"]]
        return rows[SUMMARY_COLUMNS].reset_index(drop=True)

    def diagnose(self) -> Diagnosis:
        """Did the sampler converge (`.converged`)? Does the model fit (`.describes_data`)?"""
        if self._diagnosis is None:
            sampler = [] if self.is_mcmc else [POINT_ESTIMATE]
            if self.is_mcmc:
                sampler += mixing_checks(self.statistics, self.posterior.sizes["chain"])
                sampler += nuts_checks(self.group("sample_stats"))
            sampler += self.definition.check_sampler(self)
            model = () if self.prior_only else self.definition.check(self)
            self._diagnosis = Diagnosis(sampler, list(model))
        return self._diagnosis

    def plot(self, name: str = "predictive") -> ggplot:
        """One of the report's plots, as a plotnine object that can be added to."""
        return draw_named(self.plots(), name, self)

    def predict(
        self,
        protocol: str | os.PathLike[str] | pd.DataFrame,
        *,
        seed: int = 1,
        columns: Mapping[str, str] | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The response to a protocol that was never recorded, with its 95% band."""
        model = self.predictor
        wanted = model.protocol_columns(self)
        settings = resolve_options(model.prediction_options, options)
        table = read_table(protocol, wanted, rename=columns)
        return model.predict(self, table, settings, np.random.default_rng(seed))

    def save(self, out: str | os.PathLike[str], *, report: bool = True) -> Path:
        """Write the fit's folder, whole or not at all."""
        with atomic_folder(out) as folder:
            self.write_files(folder, report)
        return Path(out)

    def to_arviz(self) -> Any:
        """What the installed ArviZ takes, with data and replicates that it can compare."""
        predictive = None
        if "posterior_predictive" in self.idata.children:
            predictive = self.group("observed_data"), self.group("posterior_predictive")
            # A saved model of the user's own need not be registered for its draws to be read.
            if self._definition or self.model in entries():
                predictive = self.definition.predictive_data(self) or predictive
        return for_arviz(self.idata, predictive)

    def __repr__(self) -> str:
        sizes = self.posterior.sizes
        data = "simulated data" if self.simulated else self.record["data"]["source"]
        return f"<Fit of {self.model} to {data}: {sizes['chain']} x {sizes['draw']} draws>"

    # What follows is for batches and the report.

    @property
    def definition(self) -> Model[Any]:
        return self._definition or get_model(self.model)

    @property
    def predictor(self) -> Predicts:
        if not isinstance(model := self.definition, Predicts):
            raise InputError(
                f"{self.model} does not predict new protocols.", "Use the fit's plots."
            )
        return model

    @cached_property
    def statistics(self) -> pd.DataFrame:
        mixing = self.group("mixing") if "mixing" in self.idata.children else None
        return statistics(self.posterior, self.is_mcmc, mixing)

    def headline(self, most: int) -> pd.DataFrame:
        """Rows of `statistics` for the variables that a user came for."""
        rows = self.statistics[self.statistics["summarised"]]
        if rows["headline"].any():
            rows = rows[rows["headline"]]
        if self.is_mcmc and rows["varies"].any():
            rows = rows[rows["varies"]]
        if len(rows) > most:  # drop from the longest variables first
            place = rows.groupby("variable").cumcount()
            rows = rows.loc[place.sort_values(kind="stable").index[:most].sort_values()]
        return rows

    def pointwise_log_likelihood(self) -> Array:
        """Of shape (chain, draw, left-out unit)."""
        (terms,) = self.group("log_likelihood").data_vars.values()
        values = terms.transpose("chain", "draw", ...).to_numpy().astype(float)
        return values.reshape(*values.shape[:2], -1)

    def plots(self) -> list[Plot]:
        own = self.definition.plots
        taken = {plot.name for plot in own}
        shared = self._report.fit_plots() if self._report else ()
        return [*own, *(plot for plot in shared if plot.name not in taken)]

    def write_files(self, folder: Path, page: bool, one_of: int = 1) -> None:
        """Fill a folder that exists and is empty, for a fit that is `one_of` so many in a batch."""
        tables = self.definition.tables(self)
        for name, table in {"summary": self.summary(), **tables}.items():
            write_csv(table, folder / f"{name}.csv")
        if page and self._report:
            self._report.write_fit(self, tables, folder)
        model = self.definition
        is_compact = one_of > _MOST_IN_FULL and not (page or self.is_mcmc)
        left_out = model.redrawn if is_compact and isinstance(model, ZooModel) else None
        said = self.diagnose(), self.findings(), model.overview(self)
        write_posterior_and_record(folder, self, *said, left_out)


def draw_named(plots: list[Plot], name: str, subject: Any) -> ggplot:
    known = {plot.name: plot for plot in plots}
    if name not in known:
        raise unknown_name("plot", name, known)
    if (figure := known[name].draw(subject)) is None:
        others = ", ".join(plot.name for plot in plots if plot.draw(subject) is not None)
        raise InputError(f"The plot {name!r} does not apply to this fit.", f"Try: {others}.")
    return figure
