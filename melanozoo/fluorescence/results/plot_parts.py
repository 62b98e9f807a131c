"""Pieces that the family's plots share."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.model import FittedModel, Plot
from melanozoo.report import theme
from melanozoo.stats.arrays import Z_95, spread_over

_MOST_POINTS = 6000
MOST_PANELS = 12


def some_rows(frame: pd.DataFrame, most: int = _MOST_POINTS) -> pd.DataFrame:
    return frame.iloc[spread_over(len(frame), most)]


def axes(unit: str, x: str = "Time (s)") -> p9.labs:
    return p9.labs(x=x, y=theme.with_unit("Fluorescence", unit), colour="", fill="")


def samples_and_bands(samples: pd.DataFrame, size: float) -> list[Any]:
    return [
        theme.band(0.13, "noisy_"),
        p9.geom_point(p9.aes(y="fluorescence"), samples, size=size, stroke=0, alpha=0.55),
        theme.band(0.4),
        p9.geom_line(p9.aes(y="mean"), colour=theme.FIT, size=0.5),
    ]


def compared_curves(table: pd.DataFrame, colours: dict[str, str], unit: str) -> p9.ggplot:
    """The mean and band of each value of the column `by`."""
    return (
        p9.ggplot(table, p9.aes("time_s", "mean", ymin="q2.5", ymax="q97.5"))
        + p9.geom_ribbon(p9.aes(fill="by"), alpha=0.22)
        + p9.geom_line(p9.aes(colour="by"), size=0.5)
        + p9.scale_colour_manual(colours)
        + p9.scale_fill_manual(colours)
        + axes(unit)
    )


def by_stimulus(table: pd.DataFrame, stimuli: list[str]) -> pd.DataFrame:
    """The rows of an even spread of the stimuli, with a label for each."""
    if not stimuli:
        return table.assign(stimulus="All trials")
    shown = some_rows(table[stimuli].drop_duplicates().sort_values(stimuli), MOST_PANELS)
    labels = [
        "\n".join(
            f"{theme.plain(name, 20)} {value:.4g}" for name, value in zip(stimuli, row, strict=True)
        )
        for row in shown.to_numpy()
    ]
    shown = shown.assign(stimulus=pd.Categorical(labels, list(dict.fromkeys(labels))))
    return table.merge(shown, on=stimuli)


def panels(table: pd.DataFrame, x: str, label: str, unit: str) -> p9.ggplot:
    count = table["stimulus"].nunique()
    return (
        p9.ggplot(table, p9.aes(x))
        + p9.facet_wrap("stimulus", ncol=min(count, 4))
        + axes(unit, label)
        + theme.theme(max(3.0, theme.grid_height(count, 4, 1.7)))
        + p9.theme(panel_spacing_x=0.025)
    )


def prediction_plot(fit: FittedModel, prediction: pd.DataFrame, names: list[str]) -> p9.ggplot:
    """Along the column with the most values, in a panel for each value of the others."""
    along = max(names, key=lambda name: prediction[name].nunique())
    table = by_stimulus(
        prediction.assign(along=prediction[along]), [n for n in names if n != along]
    )
    figure = panels(
        some_rows(table),
        "along",
        "Time (s)" if along == "time_s" else theme.plain(along),
        fit.unit("fluorescence"),
    )
    if table.groupby("stimulus", observed=True).size().min() < 3:
        return figure + p9.geom_pointrange(p9.aes(y="mean", ymin="q2.5", ymax="q97.5"))
    return figure + theme.band(0.3) + p9.geom_line(p9.aes(y="mean"), colour=theme.FIT)


def residual_plot(fit: FittedModel) -> p9.ggplot | None:
    if fit.prior_only:
        return None
    trials, fitted = Trials.of(fit), fit.group("fitted")
    mean, unit = fitted["mean"].to_numpy(), fit.unit("fluorescence")
    residual = trials.value - fitted.get("in_trial", fitted["mean"]).to_numpy()
    reach = Z_95 * np.asarray(fitted.get("noise_sd", fit.posterior["noise_sd"].median()))
    samples = pd.DataFrame({"residual": residual, "reach": reach, "aside": trials.artefact})
    against = {"Time (s)": trials.time, "Fitted signal": mean}
    views = [samples.assign(x=x, against=name) for name, x in against.items()]
    table = pd.concat(some_rows(view[~trials.artefact], 3000) for view in views)
    aside = pd.concat(view[trials.artefact] for view in views)
    return (
        p9.ggplot(table, p9.aes("x"))
        + p9.geom_ribbon(p9.aes(ymin="-reach", ymax="reach"), fill=theme.FIT, alpha=0.2)
        + p9.geom_point(p9.aes(y="residual"), size=0.7, stroke=0, alpha=0.5, colour=theme.DATA)
        + (
            p9.geom_point(p9.aes(y="residual"), aside, shape="x", colour=theme.BLUE)
            if len(aside)
            else None
        )
        + p9.facet_wrap("against", scales="free_x")
        + p9.labs(x="", y=theme.with_unit("Sample less its trial's fit", unit))
        + theme.theme(3.0)
    )


RESIDUALS = Plot(
    "residuals",
    "Residuals",
    "About 95% should lie within the band, which is the fitted noise. Any blue crosses are "
    "samples far from the other trials, which did not count towards the fit.",
    residual_plot,
)
