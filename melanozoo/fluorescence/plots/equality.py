"""Pictures of an equality test."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.fluorescence.analyses.equality import Equality
from melanozoo.fluorescence.classical import classical_band
from melanozoo.fluorescence.gp.mixture import normal_band
from melanozoo.fluorescence.results.plot_parts import compared_curves, some_rows
from melanozoo.model import Plot
from melanozoo.report import theme


def _difference(result: Equality) -> p9.ggplot:
    first, second = map(theme.plain, result.levels)
    stretches = p9.geom_rect(
        p9.aes(xmin="start_s", xmax="end_s"),
        result.regions,
        ymin=-np.inf,
        ymax=np.inf,
        fill=theme.ORANGE,
        alpha=0.35,
        inherit_aes=False,
    )
    return (
        p9.ggplot(some_rows(result.difference), p9.aes("time_s", "difference"))
        + (stretches if len(result.regions) else None)
        + p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper"), fill=theme.GREY, alpha=0.4)
        + p9.geom_hline(yintercept=0, colour=theme.FIT)
        + p9.geom_line(colour=theme.INK, size=0.5)
        + p9.labs(x="Time (s)", y=f"{first} less {second}")
        + theme.theme(3.0)
    )


def _signals(result: Equality) -> p9.ggplot:
    recording, found, time = result._recording, result._contrast, result.difference["time_s"]
    labels = list(theme.plain_labels(result.levels).values())
    parts = []
    for side, rows in enumerate((result._in_first, ~result._in_first)):
        samples = recording.time[rows], recording.trial[rows], recording.value[rows]
        smooth = normal_band(recording.value.mean() + found.means[side], found.sds[side])
        curves = {
            "Gaussian process": pd.DataFrame({"time_s": time} | smooth),
            "The classical pipeline": classical_band(*samples, time.to_numpy()),
        }
        parts += [some_rows(c).assign(method=name, by=labels[side]) for name, c in curves.items()]
    colours = dict(zip(labels, (theme.BLUE, theme.VERMILION), strict=True))
    unit = result._request.table.units.get("fluorescence", "")
    figure = compared_curves(pd.concat(parts), colours, unit)
    return figure + p9.facet_wrap("method", ncol=1) + theme.theme(4.8)


def _euler(result: Equality) -> p9.ggplot:
    return (
        p9.ggplot(result.euler, p9.aes("z"))
        + p9.geom_ribbon(p9.aes(ymin="null_q2.5", ymax="null_q97.5"), fill=theme.GREY, alpha=0.35)
        + p9.geom_line(p9.aes(y="null_mean"), colour=theme.GREY)
        + p9.geom_vline(xintercept=result._request.options["threshold"], linetype="dashed")
        + p9.geom_line(p9.aes(y="observed"), colour=theme.FIT, size=0.9)
        + p9.scale_y_sqrt(breaks=[0, 2, 10, 25, 50, 100, 200, 500, 1000])
        + p9.labs(x="Threshold (z)", y="Stretches beyond it")
        + theme.theme(3.0)
    )


EQUALITY_PLOTS = (
    Plot(
        "difference",
        "The difference",
        "The band holds at all times at once, at the level 1 - alpha. Orange marks the stretches "
        "where it leaves out zero.",
        _difference,
    ),
    Plot(
        "signals",
        "The two signals",
        "With pointwise 95% bands. Below, for comparison: cubic splines averaged over trials.",
        _signals,
    ),
    Plot(
        "euler",
        "The Euler characteristic",
        "The number of separate stretches where the difference is beyond a threshold: observed "
        "in orange, and the mean and central 95% of the null in grey. p_euler is taken at the "
        "dashed line. One long difference counts as little as one blip, so go by the largest z.",
        _euler,
    ),
)
