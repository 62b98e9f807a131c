"""Pictures over time: data, residuals, states and predictions."""

import math
from typing import cast

import numpy as np
import pandas as pd
import plotnine as p9
from mizani.breaks import breaks_extended

from melanozoo.melanopsin.kinetics.photocycle import Photocycle
from melanozoo.melanopsin.kinetics.rates import SpectralScheme
from melanozoo.melanopsin.recording.light import Stretches, find_stretches
from melanozoo.melanopsin.recording.photocurrents import label_codes
from melanozoo.melanopsin.results.curves import CellDraws, new_cells, shown_samples
from melanozoo.melanopsin.results.metadata import KineticMetadata
from melanozoo.model import FittedModel, Plot
from melanozoo.report import theme
from melanozoo.stats.arrays import Array, median_and_band, spread_over

_MOST_PANELS, _MOST_POINTS, _MOST_BARS = 30, 30_000, 3000
_POINTS_IN_SWEEP, _OCCUPANCY_DRAWS, _RESIDUAL_BINS = 600, 200, 30


def predictive_plot(fit: FittedModel) -> p9.ggplot:
    """A panel for each sweep where they are few, else for each cell."""
    shown, light, metadata = shown_samples(fit), Stretches.of(fit), KineticMetadata.of(fit)
    by_sweep = len(metadata.sweeps) <= 12
    labels, owner = (metadata.sweeps, light.sweep) if by_sweep else (metadata.cells, light.cell)
    names, panel = np.array([*theme.plain_labels(labels).values()]), owner[shown["stretch"]]
    panels, caption = np.unique(panel), ""
    if len(labels) > _MOST_PANELS:
        by_panel = shown.groupby(panel)
        worst = (by_panel["residual"].std() / by_panel["current"].agg(np.ptp)).nlargest(6).index
        panels = np.union1d(worst, np.setdiff1d(panels, worst)[spread_over(len(labels) - 6, 24)])
        caption = (
            f"{len(panels)} of {len(labels)} cells, with the 6 that have the largest residuals."
        )

    kept = np.flatnonzero(np.isin(panel, panels))
    kept = kept[spread_over(len(kept), _MOST_POINTS)]
    frame = shown.iloc[kept].rename(columns={"sweep_index": "sweep"})
    frame["panel"] = pd.Categorical(names[panel[kept]], names[panels])
    layers_deep = frame.groupby("panel", observed=True)["sweep"].nunique().max()
    return (
        _panels(frame, light, names[owner], ["noisy_q2.5", "noisy_q97.5", "current"])
        + theme.band(0.25 / layers_deep, "noisy_")
        + p9.geom_line(p9.aes(y="current"), colour=theme.DATA, size=0.3, alpha=0.9)
        + p9.geom_line(p9.aes(y="median"), colour=theme.FIT, size=0.55)
        + p9.labs(y=_current_label(fit), caption=caption)
    )


def prediction_plot(fit: FittedModel, prediction: pd.DataFrame) -> p9.ggplot:
    who = prediction.columns[0]
    labels = theme.plain_labels(prediction[who])
    kept = np.array(list(labels))[spread_over(len(labels), _MOST_PANELS)]
    rows = prediction[prediction[who].isin(kept)]
    panel, _ = label_codes(rows, who, "")
    within, names = label_codes(rows, "sweep", "")
    sweep = panel * len(names) + within
    sweep_panel = np.repeat(np.arange(len(kept)), len(names))
    light, _ = find_stretches(rows, sweep, sweep_panel, 1.0, False, "the protocol")
    titles = np.array([labels[label] for label in kept])
    frame = rows.assign(panel=pd.Categorical(titles[panel], titles), sweep=sweep)
    return (
        _panels(frame, light, titles[light.cell], ["q2.5", "q97.5"])
        + theme.band()
        + p9.geom_line(p9.aes(y="median"), colour=theme.FIT, size=0.6)
        + p9.labs(y=_current_label(fit) if "noisy_q2.5" in rows else "Active fraction")
    )


def new_cells_plot(fit: FittedModel) -> p9.ggplot | None:
    metadata, light = KineticMetadata.of(fit), Stretches.of(fit)
    if not metadata.pooled:
        return None
    light = light.select(light.sweep == 0)
    at, since_s, time_s = _points_through(light, 0)
    titles = [*theme.plain_labels(metadata.species).values()][:_MOST_PANELS]
    cells = zip(titles, new_cells(fit, np.random.default_rng(fit.seed)), strict=False)
    frame = pd.concat(
        cell.band(light, at, since_s, in_current=False).assign(time_s=time_s, panel=title, sweep=0)
        for title, (_, cell) in cells
    ).astype({"panel": pd.CategoricalDtype(titles)})
    repeated = light.select(np.tile(np.arange(len(light)), len(titles)))
    return (
        _panels(frame, repeated, np.repeat(titles, len(light)), ["q2.5", "q97.5"], shared=True)
        + theme.band()
        + p9.geom_line(p9.aes(y="median"), colour=theme.FIT, size=0.7)
        + p9.labs(y="Active fraction")
    )


def occupancy_plot(fit: FittedModel) -> p9.ggplot:
    cells, light = CellDraws.of(fit, _OCCUPANCY_DRAWS), Stretches.of(fit)
    scheme, light = cast(Photocycle, cells.scheme), light.select(light.cell == 0)
    sweep = light.sweep[np.argmax(light.intensity * light.blue)]
    at, since_s, time_s = _points_through(light, sweep)
    frames, values = [], cells.values[:, :1]
    for state, alone in zip(scheme.diagram.states, np.eye(scheme.states), strict=True):
        weight = np.broadcast_to(alone, (len(values), 1, scheme.states))
        draws = scheme.weighted(values, light, cells.initial[:, light.run], weight).at(at, since_s)
        frames.append(pd.DataFrame(median_and_band(draws)).assign(time_s=time_s, state=state))
    frame = pd.concat(frames).astype({"state": pd.CategoricalDtype(scheme.diagram.states)})
    lit = light.select(light.lit & (light.sweep == sweep))
    colours = theme.colours(scheme.states)
    sweeps = [*theme.plain_labels(KineticMetadata.of(fit).sweeps).values()]
    return (
        p9.ggplot(frame, p9.aes("time_s", "median"))
        + p9.geom_rect(
            p9.aes(xmin="xmin", xmax="xmax", ymin=1.03, ymax=1.07),
            pd.DataFrame({"xmin": lit.start_s, "xmax": lit.start_s + lit.duration_s}),
            inherit_aes=False,
            fill=np.where(lit.blue, theme.SKY, theme.GREEN).tolist(),
        )
        + p9.geom_ribbon(p9.aes(ymin="q2.5", ymax="q97.5", fill="state"), alpha=0.2)
        + p9.geom_line(p9.aes(colour="state"), size=0.7)
        + p9.scale_y_continuous(breaks=np.linspace(0, 1, 5))
        + p9.scale_colour_manual(colours)
        + p9.scale_fill_manual(colours)
        + p9.labs(x="Time (s)", y="Occupancy", colour="", fill="")
        + p9.labs(caption=f"Shown: {sweeps[sweep]}." * (len(sweeps) > 1))
        + theme.theme(3.4)
    )


def _points_through(light: Stretches, sweep: int) -> tuple[Array, Array, Array]:
    """Densest after each change of light: their stretches, and their times in those and in all."""
    own = np.flatnonzero(light.sweep == sweep)
    steps = np.linspace(0, 1, max(3, _POINTS_IN_SWEEP // len(own))) ** 3
    at, since_s = own.repeat(len(steps)), np.outer(light.duration_s[own], steps).ravel()
    return at, since_s, light.start_s[at] + since_s


def _panels(
    frame: pd.DataFrame, light: Stretches, panel: Array, extent: list[str], shared: bool = False
) -> p9.ggplot:
    """Empty panels, with the bars of each stretch's light above the columns of `extent`."""
    by_panel = frame.groupby("panel", observed=True)
    low, high = by_panel[extent].min().min(axis=1), by_panel[extent].max().max(axis=1)
    if shared:
        low[:], high[:] = low.min(), high.max()
    bars = _light_bars(light, panel, by_panel["time_s"].agg(np.ptp))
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
    if len(light.wavelengths_nm) > 1:
        hues = [theme.PURPLE, theme.BLUE, theme.SKY, theme.GREEN, theme.ORANGE, theme.VERMILION]
        colour = np.array(hues)[np.searchsorted([425, 465, 505, 570, 620], light.wavelength_nm)]
    bars = pd.DataFrame(
        {"panel": panel, "xmin": light.start_s, "width": light.duration_s, "colour": colour}
    )[light.lit & np.isin(panel, span_s.index)]
    # Overlaid sweeps may differ in colour at one time.
    mixed = bars.groupby(["panel", "xmin"])["colour"].transform("nunique") > 1
    bars = bars.assign(colour=bars["colour"].mask(mixed, theme.GREY)).drop_duplicates()
    bars = bars.groupby("panel").head(_MOST_BARS // len(span_s))
    thinnest = span_s.reindex(bars["panel"]).to_numpy() / 300
    return bars.assign(xmax=bars["xmin"] + np.maximum(bars["width"], thinnest))


def residual_plot(fit: FittedModel) -> p9.ggplot | None:
    if fit.prior_only:
        return None
    shown, light, metadata = shown_samples(fit), Stretches.of(fit), KineticMetadata.of(fit)
    response = shown.groupby("cell_index")["current"].transform(np.ptp)
    phase = _phases(light, one_light=isinstance(metadata.scheme, SpectralScheme))
    frame = shown[["cell_index"]].assign(
        phase=phase[shown["stretch"].to_numpy()].remove_unused_categories(),
        since_s=shown["time_s"] - light.start_s[shown["stretch"]],
        residual=100 * shown["residual"] / response,
    )
    longest = frame.groupby("phase", observed=True)["since_s"].transform("max").clip(1e-12)
    place = np.sqrt(frame["since_s"] / longest) * _RESIDUAL_BINS
    frame["bin"] = place.astype(int).clip(0, _RESIDUAL_BINS - 1)
    cells = frame.groupby(["phase", "cell_index", "bin"], observed=True).mean().reset_index()
    mean = cells.groupby(["phase", "bin"], observed=True).mean().reset_index()
    alpha = min(0.8, 2 / math.sqrt(len(metadata.cells)))
    return (
        p9.ggplot(mean, p9.aes("since_s", "residual"))
        + p9.geom_hline(yintercept=0, colour=theme.INK, size=0.4)
        + p9.geom_line(p9.aes(group="cell_index"), cells, colour=theme.GREY, size=0.35, alpha=alpha)
        + p9.geom_line(colour=theme.FIT, size=0.9)
        + p9.facet_wrap("phase", ncol=3, scales="free_x")
        + p9.labs(x="Time since the light changed (s)", y="Residual (% of the current's range)")
        + theme.theme(theme.grid_height(frame["phase"].nunique(), 3, 2.1))
    )


def _phases(light: Stretches, one_light: bool) -> pd.Categorical:
    lights = ["light" if one_light else "blue light", "green light", "both lights"]
    code = light.blue + 2 * light.green
    names = ["Before any light"]
    names += [f"{when} {name}" for name in lights for when in ("Under", "Dark after")]
    after = 2 * np.roll(code, 1) * ~light.opens_sweep
    return pd.Categorical.from_codes(np.where(light.lit, 2 * code - 1, after), names)


def _current_label(fit: FittedModel) -> str:
    if fit.options["rescale"] == "percentile":
        return "Rescaled current"
    return theme.with_unit("Current", fit.unit("current"))


PREDICTIVE = Plot(
    "predictive",
    "The data and the fit",
    "The recorded current (black), the kinetic curve (red) and the band in which 95% of samples "
    "should lie. Bars along the top show the light.",
    predictive_plot,
)
RESIDUALS = Plot(
    "residuals",
    "Residuals",
    "The response less the kinetic curve, averaged in bins of time since the light changed: each "
    "cell in grey, their mean in red. Under a good model they stay near 0, with no shared shape.",
    residual_plot,
)
NEW_CELLS = Plot(
    "new_cells",
    "New cells",
    "The active fraction that an unrecorded cell would show under the first sweep's light: the "
    "median and a 95% band.",
    new_cells_plot,
)
OCCUPANCY = Plot(
    "occupancy",
    "The states over time",
    "The share of the opsin in each state, with 95% bands, in the first cell's brightest sweep.",
    occupancy_plot,
)
