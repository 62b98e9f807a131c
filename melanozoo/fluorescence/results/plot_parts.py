"""Pieces that the plots of the fits and of the analyses share."""

from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9
from scipy.interpolate import CubicSpline

from melanozoo.report import theme
from melanozoo.stats.arrays import Z_95, Array, Indices, spread_over

_MOST_POINTS = 6000
MOST_PANELS = 12
PALE = "#C9CCD1"  # for ROIs that were left out, or have no value


def some_rows(frame: pd.DataFrame, most: int = _MOST_POINTS) -> pd.DataFrame:
    return frame.iloc[spread_over(len(frame), most)]


def in_order(labels: Any) -> pd.Categorical:
    """So that panels and legends keep the order in which the labels first appear."""
    return pd.Categorical(labels, list(dict.fromkeys(labels)))


def normal_band(mean: Array, sd: Array | float, prefix: str = "") -> dict[str, Array]:
    return {"mean": mean, f"{prefix}q2.5": mean - Z_95 * sd, f"{prefix}q97.5": mean + Z_95 * sd}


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
    lines = [[f"{theme.plain(name, 20)} {x:.4g}" for x in shown[name]] for name in stimuli]
    labels = in_order(list(map("\n".join, zip(*lines, strict=True))))
    return table.merge(shown.assign(stimulus=labels), on=stimuli)


def panels(table: pd.DataFrame, x: str, label: str, unit: str) -> p9.ggplot:
    count = table["stimulus"].nunique()
    return (
        p9.ggplot(table, p9.aes(x))
        + p9.facet_wrap("stimulus", ncol=min(count, 4))
        + axes(unit, label)
        + theme.theme(max(3.0, theme.grid_height(count, 4, 1.7)))
        + p9.theme(panel_spacing_x=0.025)
    )


def colour_bar() -> p9.guide_colorbar:
    """In a browser, the default shading of an SVG bar is brighter than the colours it is for."""
    return p9.guide_colorbar(display="rectangles", nbin=60)


def field_map(rois: pd.DataFrame, *layers: Any, **looks: str) -> p9.ggplot | None:
    """A point at each ROI's x and y, with y running down as in an image. None without places."""
    if "x" not in rois or (rois := rois.dropna(subset=["x", "y"])).empty:
        return None
    size = float(np.clip(45 / np.sqrt(len(rois)), 1.5, 5))
    return (
        p9.ggplot(rois, p9.aes("x", "y", **looks))
        + p9.geom_point(size=size, stroke=0)
        + list(layers)
        + p9.scale_y_reverse()
        + p9.coord_fixed()
        + theme.theme(5.5, 7)
        + p9.theme(legend_position="right")
    )


def interpolated_trials(time: Array, trial: Indices, value: Array, grid: Array) -> Array:
    """The classical pipeline, kept as a baseline: each trial's frame averages, by a cubic spline.

    One row a trial; beyond its own ends it keeps its end values.
    """
    order, rows = np.lexsort((time, trial)), []
    for members in np.split(order, np.flatnonzero(np.diff(trial[order])) + 1):
        frame = _frames(time[members])
        count = np.bincount(frame)
        x, y = (np.bincount(frame, column[members]) / count for column in (time, value))
        inside = np.clip(grid, x[0], x[-1])
        rows.append(CubicSpline(x, y)(inside) if len(x) > 1 else np.full(len(grid), y[0]))
    return np.array(rows)


def classical_band(time: Array, trial: Indices, value: Array, grid: Array) -> pd.DataFrame:
    """The mean over trials, with 1.96 standard errors."""
    trials = interpolated_trials(time, trial, value, grid)
    error = trials.std(axis=0, ddof=1) / np.sqrt(len(trials)) if len(trials) > 1 else 0.0
    return pd.DataFrame({"time_s": grid} | normal_band(trials.mean(axis=0), error))


def _frames(time: Array) -> Indices:
    """Scan lines that cross an ROI in quick succession belong to one frame."""
    steps = np.diff(time)
    if not len(steps):
        return np.zeros(1, np.intp)
    return np.append(0, np.cumsum(steps > 0.2 * np.quantile(steps, 0.9)))
