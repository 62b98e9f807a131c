"""Pictures over time: data, residuals and predictions."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import plotnine as p9
from mizani.breaks import breaks_extended

from melanozoo.melanopsin.predict import bands, new_cells
from melanozoo.melanopsin.recording.light import Stretches, find_stretches
from melanozoo.melanopsin.recording.photocurrents import label_codes
from melanozoo.melanopsin.results.curves import PlottedSamples
from melanozoo.model import FittedModel
from melanozoo.report import theme
from melanozoo.stats.arrays import Array, spread_over

MOST_PANELS = 30
_MOST_POINTS = 30_000
_MOST_BARS = 300
_BINS = 30


def predictive_plot(fit: FittedModel) -> p9.ggplot:
    """A panel for each sweep where they are few, else for each cell."""
    shown = PlottedSamples.of(fit)
    by_sweep = len(fit.metadata["sweeps"]) <= 12
    labels = fit.metadata["sweeps" if by_sweep else "cells"]
    owner = shown.light.sweep if by_sweep else shown.light.cell
    panels, caption = _chosen_panels(shown, owner[shown.stretch], len(labels))
    names = np.array(list(theme.plain_labels(labels).values()))

    kept = np.flatnonzero(np.isin(owner[shown.stretch], panels))
    kept = kept[spread_over(len(kept), _MOST_POINTS)]
    frame = pd.DataFrame(
        {
            "panel": pd.Categorical(names[owner[shown.stretch[kept]]], names[panels]),
            "sweep": shown.light.sweep[shown.stretch[kept]],
            "time_s": shown.time_s[kept],
            "current": shown.current[kept],
            "median": shown.curve[1, kept],
            "low": shown.band[0, kept],
            "high": shown.band[1, kept],
        }
    )
    layers_deep = frame.groupby("panel", observed=True)["sweep"].nunique().max()
    return (
        _traces(frame, shown.light, names[owner], ["low", "high", "current"], 0.25 / layers_deep)
        + p9.geom_line(p9.aes(y="current"), colour=theme.DATA, size=0.3, alpha=0.9)
        + p9.geom_line(p9.aes(y="median"), colour=theme.FIT, size=0.55)
        + p9.labs(y=_current_label(fit), caption=caption)
    )


def _chosen_panels(shown: PlottedSamples, panel: Array, count: int) -> tuple[Array, str]:
    if count <= MOST_PANELS:
        return np.unique(panel), ""
    size = pd.Series(shown.current).groupby(panel).agg(np.ptp)
    worst = (pd.Series(shown.residual).groupby(panel).std() / size).nlargest(6).index
    panels = np.union1d(worst, np.setdiff1d(size.index, worst)[spread_over(count - 6, 24)])
    return panels, f"{len(panels)} of {count} cells, with the 6 that have the largest residuals."


def prediction_plot(fit: FittedModel, prediction: pd.DataFrame) -> p9.ggplot:
    who = prediction.columns[0]
    labels = theme.plain_labels(prediction[who])
    kept = np.array(list(labels))[spread_over(len(labels), MOST_PANELS)]
    rows = prediction[prediction[who].isin(kept)]
    panel, _ = label_codes(rows, who, "")
    within, names = label_codes(rows, "sweep", "")
    sweep = panel * len(names) + within
    sweep_panel = np.repeat(np.arange(len(kept)), len(names))
    light, _ = find_stretches(rows, sweep, sweep_panel, 1.0, False, "the protocol")
    titles = np.array([labels[label] for label in kept])
    frame = rows.rename(columns={"q2.5": "low", "q97.5": "high"}).assign(
        panel=pd.Categorical(titles[panel], titles), sweep=sweep
    )
    return (
        _traces(frame, light, titles[light.cell], ["low", "high"], 0.25)
        + p9.geom_line(p9.aes(y="median"), colour=theme.FIT, size=0.6)
        + p9.labs(y=_current_label(fit) if "noisy_q2.5" in rows else "Active fraction")
    )


def new_cells_plot(fit: FittedModel) -> p9.ggplot | None:
    if "population_rate" not in fit.posterior:
        return None
    light = Stretches.from_dataset(fit.group("constant_data"))
    light = light.select(light.sweep == 0)
    steps = np.linspace(0, 1, max(2, 400 // len(light))) ** 2
    at = np.repeat(np.arange(len(light)), len(steps))
    since_s = np.outer(light.duration_s, steps).ravel()
    names, frames = theme.plain_labels(fit.metadata["species"]), []
    for label, cell in list(new_cells(fit, np.random.default_rng(fit.seed)))[:MOST_PANELS]:
        _, low, median, high = bands(cell, light, at, since_s, in_current=False)
        columns = {
            "time_s": light.start_s[at] + since_s,
            "low": low,
            "median": median,
            "high": high,
        }
        frames.append(pd.DataFrame(columns).assign(panel=names[label], sweep=0))
    frame = pd.concat(frames)
    titles = frame["panel"].unique()
    frame["panel"] = pd.Categorical(frame["panel"], titles)
    repeated = light.select(np.tile(np.arange(len(light)), len(titles)))
    return (
        _traces(frame, repeated, np.repeat(titles, len(light)), ["low", "high"], 0.25, shared=True)
        + p9.geom_line(p9.aes(y="median"), colour=theme.FIT, size=0.7)
        + p9.labs(y="Active fraction")
    )


def _traces(
    frame: pd.DataFrame,
    light: Stretches,
    stretch_panel: Array,
    extent: list[str],
    band_alpha: float,
    shared: bool = False,
) -> p9.ggplot:
    """Panels with the band from `low` to `high`, under bars for the light."""
    by_panel = frame.groupby("panel", observed=True)
    low, high = by_panel[extent].min().min(axis=1), by_panel[extent].max().max(axis=1)
    if shared:
        low[:], high[:] = low.min(), high.max()
    bars = _light_bars(light, stretch_panel, by_panel["time_s"].agg(np.ptp))
    top, height = (part.reindex(bars["panel"]).to_numpy() for part in (high, high - low))
    bars = bars.assign(
        ymin=top + 0.04 * height,
        ymax=top + 0.11 * height,
        panel=pd.Categorical(bars["panel"], frame["panel"].cat.categories),
    )
    count = len(high)
    columns = 1 if count == 1 else 2 if count <= 4 else 3 if count <= 12 else 5
    same_time = by_panel["time_s"].agg(["min", "max"]).nunique().max() == 1
    scales = "fixed" if shared else "free_y" if same_time else "free"
    plot = (
        p9.ggplot(frame, p9.aes("time_s", group="sweep"))
        + p9.geom_rect(
            p9.aes(xmin="xmin", xmax="xmax", ymin="ymin", ymax="ymax", fill="colour"),
            bars,
            inherit_aes=False,
        )
        + p9.geom_ribbon(p9.aes(ymin="low", ymax="high"), fill=theme.FIT, alpha=band_alpha)
        + p9.scale_fill_identity()
        + p9.labs(x="Time (s)")
        + theme.theme(theme.grid_height(count, columns, {1: 3.0, 2: 2.2, 3: 1.9, 5: 1.4}[columns]))
    )
    if columns == 5:  # each tick of each panel costs milliseconds
        few = {"breaks": breaks_extended(3)}
        plot += [p9.scale_x_continuous(**few), p9.scale_y_continuous(**few)]
        plot += p9.theme(axis_text=p9.element_text(size=7))
    return plot + p9.facet_wrap("panel", ncol=columns, scales=scales)


def _light_bars(light: Stretches, panel: Array, span_s: pd.Series) -> pd.DataFrame:
    colour = np.select(
        [light.blue & light.green, light.green], [theme.PURPLE, theme.GREEN], theme.SKY
    )
    if len(np.unique(light.wavelength_nm[light.blue])) > 1:
        hues = [theme.PURPLE, theme.BLUE, theme.SKY, theme.GREEN, theme.ORANGE, theme.VERMILION]
        colour = np.array(hues)[np.searchsorted([425, 465, 505, 570, 620], light.wavelength_nm)]
    bars = pd.DataFrame(
        {"panel": panel, "xmin": light.start_s, "width": light.duration_s, "colour": colour}
    )[light.lit & np.isin(panel, span_s.index)]
    # Overlaid sweeps may differ in colour at one time.
    mixed = bars.groupby(["panel", "xmin"])["colour"].transform("nunique") > 1
    bars = bars.assign(colour=bars["colour"].mask(mixed, theme.GREY)).drop_duplicates()
    bars = bars.groupby("panel").head(_MOST_BARS * 10 // len(span_s))
    thinnest = span_s.reindex(bars["panel"]).to_numpy() / 300
    return bars.assign(xmax=bars["xmin"] + np.maximum(bars["width"], thinnest))


def residual_plot(fit: FittedModel) -> p9.ggplot | None:
    if fit.prior_only:
        return None
    shown = PlottedSamples.of(fit)
    phase, phases = _phases(shown.light, "peak_nm" in fit.posterior)
    response = pd.Series(shown.current).groupby(shown.cell).transform(np.ptp)
    frame = pd.DataFrame(
        {
            "phase": pd.Categorical(phase[shown.stretch], phases).remove_unused_categories(),
            "cell": shown.cell,
            "since_s": shown.since_s,
            "residual": 100 * shown.residual / response,
        }
    )
    longest = frame.groupby("phase", observed=True)["since_s"].transform("max").clip(1e-12)
    frame["bin"] = np.sqrt(frame["since_s"] / longest).mul(_BINS).astype(int).clip(0, _BINS - 1)
    cells = frame.groupby(["phase", "cell", "bin"], observed=True).mean().reset_index()
    mean = cells.groupby(["phase", "bin"], observed=True).mean().reset_index()
    count = frame["phase"].nunique()
    return (
        p9.ggplot(mean, p9.aes("since_s", "residual"))
        + p9.geom_hline(yintercept=0, colour=theme.INK, size=0.4)
        + p9.geom_line(
            p9.aes(group="cell"),
            cells,
            colour=theme.GREY,
            size=0.35,
            alpha=min(0.8, 2 / math.sqrt(len(fit.metadata["cells"]))),
        )
        + p9.geom_line(colour=theme.FIT, size=0.9)
        + p9.facet_wrap("phase", ncol=3, scales="free_x")
        + p9.labs(x="Time since the light changed (s)", y="Residual (% of the current's range)")
        + theme.theme(theme.grid_height(count, 3, 2.1))
    )


def _phases(light: Stretches, one_light: bool) -> tuple[Array, list[str]]:
    lights = ["light" if one_light else "blue light", "green light", "both lights"]
    code = light.blue + 2 * light.green
    names = ["Before any light"]
    names += [f"{when} {name}" for name in lights for when in ("Under", "Dark after")]
    after = 2 * np.roll(code, 1) * ~light.opens_sweep
    return np.array(names)[np.where(light.lit, 2 * code - 1, after)], names


def _current_label(fit: FittedModel) -> str:
    if fit.options["rescale"] == "percentile":
        return "Rescaled current"
    return theme.with_unit("Current", fit.unit("current"))
