"""The joint report of a batch."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
import plotnine as p9

from melanozoo.model import Plot
from melanozoo.report import theme
from melanozoo.report.page import Findings, Link, Note, Page, Section, Verdict, plot_section
from melanozoo.results.batch import Batch

_MOST_PANELS = 8
_MOST_NAMED = 40


def batch_page(batch: Batch, folder: Path) -> Page:
    table = batch.diagnose()
    fitted = table[table["failure"] == ""]
    name, verdict, first = batch.label_name, batch.verdict, next(iter(batch.values()))
    verdicts: list[Verdict | Note] = [
        Verdict(
            verdict[key], f"The {claim} for {int(fitted[key].sum()):,} of {len(fitted):,} fits."
        )
        for key, claim in (
            (
                "converged",
                "sampler converged" if first.is_mcmc else "search for the best fit converged",
            ),
            ("describes_data", "model describes the data"),
        )
        if verdict[key] is not None
    ]
    if False in verdict.values():
        verdicts.append(
            Note('Do not quote a fit with a "no" below. Its own report, or run.json, says why.')
        )
    pages = {label: f"{home}/report.html" for label, home in batch.folder_names.items()}
    links = [Link(k, pages[k]) if (folder / pages[k]).exists() else k for k in fitted[name]]
    failures = table.loc[table["failure"] != "", [name, "failure"]]
    return Page(
        batch.model,
        f"{len(table):,} data sets, fitted one by one",
        [
            Section("Findings", [Findings(batch.findings(), False not in verdict.values())]),
            Section("Verdict", verdicts),
            Section("Not fitted", [failures] if len(failures) else []),
            *(plot_section(plot, batch) for plot in batch.plots()),
            Section("Each fit", [fitted.drop(columns="failure").assign(**{name: links})]),
            Section("All parameters", [batch.summary()]),
        ],
    )


def _parameters(batch: Batch) -> p9.ggplot | None:
    name, rows = batch.label_name, batch.headlines(_MOST_PANELS)
    rows = rows[rows["sd"] > 0].copy()
    if rows.empty:
        return None
    panels = [
        theme.plain(f"{parameter} ({unit})" if unit else parameter)
        for parameter, unit in zip(rows["parameter"], rows["unit"], strict=True)
    ]
    rows["panel"] = pd.Categorical(panels, list(dict.fromkeys(panels)))
    count = len(rows["panel"].cat.categories)
    columns = count if count <= 3 else -(-count // 2)
    facets = p9.facet_wrap("panel", ncol=columns, scales="free_x")
    if len(batch) > _MOST_NAMED:
        return (
            p9.ggplot(rows, p9.aes("median"))
            + p9.geom_histogram(bins=30, fill=theme.BLUE)
            + facets
            + p9.labs(x="Posterior median", y="Fits")
            + theme.theme(theme.grid_height(count, columns, 2.2))
        )
    labels = theme.plain_labels(batch)
    rows["label"] = pd.Categorical(rows["label"].map(labels), list(labels.values())[::-1])
    return (
        p9.ggplot(rows, p9.aes("median", "label"))
        + p9.geom_segment(p9.aes(x="q2.5", xend="q97.5", yend="label"), colour=theme.BLUE)
        + p9.geom_point(colour=theme.BLUE)
        + facets
        + p9.labs(x="", y="ROI" if name == "roi" else name.capitalize())
        + theme.theme(theme.grid_height(count, columns, 0.7 + 0.19 * len(batch)))
        + p9.theme(panel_spacing_x=0.03)
    )


PARAMETERS_PLOT = Plot(
    "parameters",
    "The fits side by side",
    f"Each fit's median and 95% interval; beyond {_MOST_NAMED} fits, a histogram of the medians.",
    _parameters,
)
