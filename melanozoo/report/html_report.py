"""The report that fits, batches and comparisons are given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
from plotnine import ggplot

from melanozoo.model import Plot
from melanozoo.report import plots
from melanozoo.report.batch_page import PARAMETERS_PLOT, batch_page
from melanozoo.report.fit_page import fit_page
from melanozoo.report.page import write_page
from melanozoo.report.plots import CHAIN_PLOTS
from melanozoo.results.batch import Batch
from melanozoo.results.fit import Fit


class HtmlReport:
    def fit_plots(self) -> Sequence[Plot]:
        return [plots.PRIOR_PLOT, *CHAIN_PLOTS]

    def batch_plots(self) -> Sequence[Plot]:
        return [PARAMETERS_PLOT]

    def comparison_plot(self, table: pd.DataFrame, ic: str) -> ggplot:
        return plots.comparison_plot(table, ic)

    def write_fit(self, fit: Fit, tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
        write_page(folder / "report.html", fit_page(fit, tables))

    def write_batch(self, batch: Batch, folder: Path) -> None:
        write_page(folder / "report.html", batch_page(batch, folder))


REPORT = HtmlReport()
