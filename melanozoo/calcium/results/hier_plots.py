"""The pictures of a fitted experiment."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.calcium.recording.experiment import doses_of
from melanozoo.calcium.renewal.process import spike_rate
from melanozoo.calcium.results.fitted import ExperimentMetadata, band_of, series_of, spikes_of
from melanozoo.calcium.results.plots import CHECKS, DOUBTS, cell_title
from melanozoo.model import FittedModel, Plot
from melanozoo.report import theme
from melanozoo.stats.arrays import median_and_band, pooled_draws, spread_over

_MOST_PANELS = 12
_RATE = "Spikes per second"
_RANGE = p9.aes(ymin="q2.5", ymax="q97.5")


def _band(fit: FittedModel, name: str) -> pd.DataFrame:
    return pd.DataFrame(band_of(fit, name))


def _conditions(fit: FittedModel) -> dict[str, str]:
    return theme.plain_labels(fit.posterior["condition"].to_numpy())


def _plain_numbers(values: Iterable[float]) -> list[str]:
    return [f"{value:g}" for value in values]


def _log_y() -> p9.scale_y_log10:
    return p9.scale_y_log10(breaks=theme.log_breaks, labels=_plain_numbers)


def draw_cells(fit: FittedModel) -> p9.ggplot:
    about, series, names = ExperimentMetadata.of(fit), series_of(fit), _conditions(fit)
    cells = series["cell"].unique()
    shown = series[series["cell"].isin(cells[spread_over(cells.size, _MOST_PANELS)])]
    titles = shown.groupby("cell")["label"].last()
    if len(series) > cells.size:  # a panel has several conditions, and its title none
        bare = titles.map(lambda label: ":".join(p for p in label.split(":") if p not in names))
        titles = bare if bare.is_unique else titles
    panels = theme.plain_labels(titles)
    dead = pooled_draws(fit.posterior["refractory_s"])
    draws, intervals, bands, points = spread_over(dead.size, 400), spikes_of(fit), [], []
    for number, row in enumerate(series.to_dict("records")):
        if row["cell"] in titles:
            labels = {"panel": panels[titles[row["cell"]]], "condition": names[row["condition"]]}
            times = np.linspace(row["from_s"], row["to_s"], 60)
            intensity = about.intensity(fit.posterior, number, times + row["origin"], draws)
            band = median_and_band(spike_rate(intensity, dead[draws, None]))
            bands.append(pd.DataFrame({"time_s": times, **band, **labels}))
            own = intervals[(intervals["series"] == number) & (intervals["length_s"] > 0)]
            middle = own["time_s"] - own["length_s"] / 2 - row["origin"]
            points.append(pd.DataFrame({"time_s": middle, "median": 1 / own["length_s"], **labels}))
    order = {"panel": list(panels.values()), "condition": list(names.values())}
    band_rows, point_rows = (
        pd.concat(frames).astype({k: pd.CategoricalDtype(v) for k, v in order.items()})
        for frames in (bands, points)
    )
    colours = dict(zip(names.values(), theme.colours(len(names)), strict=True))
    return (
        p9.ggplot(band_rows, p9.aes("time_s", "median"))
        + p9.geom_point(data=point_rows, colour=theme.DATA, size=0.9, stroke=0, alpha=0.6)
        + p9.geom_ribbon(p9.aes(ymin="q2.5", ymax="q97.5", fill="condition"), alpha=0.3)
        + p9.geom_line(p9.aes(colour="condition"), size=0.7)
        + p9.scale_colour_manual(colours)
        + p9.scale_fill_manual(colours)
        + _log_y()
        + p9.facet_wrap("panel", ncol=4, labeller=cell_title)
        + p9.labs(x="Time (s)", y=_RATE, colour="", fill="")
        + theme.theme(theme.grid_height(len(panels), 4, 1.35))
        + p9.theme(legend_position="top" if len(names) > 1 else "none")
    )


def _place_within(group: pd.Series) -> pd.Series:
    """From 0 to under 1, to set the members of each group side by side."""
    return group.groupby(group).cumcount() / group.groupby(group).transform("size")


def _by_condition(fit: FittedModel, title: str, own: str, typical: str, new: str) -> p9.ggplot:
    """Cells to the left of each condition's place; a typical cell and a new one on it."""
    series, names = series_of(fit), _conditions(fit)
    places, number = np.arange(len(names), dtype=float), series["condition"].map(list(names).index)
    beside = number - (0.45 - 0.3 * _place_within(number))
    cells = _band(fit, own).assign(x=beside, cell=series["cell"])
    typical_cells, new_cells = (_band(fit, name).assign(x=places) for name in (typical, new))
    plot, limits = p9.ggplot(typical_cells, p9.aes("x", "median")), (-0.7, len(names) - 0.6)
    if cells["cell"].duplicated().any():
        plot += p9.geom_line(p9.aes(group="cell"), cells, colour=theme.GREY, size=0.25, alpha=0.6)
    return (
        plot
        + p9.geom_linerange(_RANGE, new_cells, colour=theme.FIT, size=5, alpha=0.2)
        + p9.geom_linerange(_RANGE, cells, colour=theme.GREY, size=0.4)
        + p9.geom_point(data=cells, colour=theme.DATA, size=1.6, stroke=0)
        + p9.geom_pointrange(_RANGE, colour=theme.FIT, size=1)
        + _log_y()
        + p9.scale_x_continuous(breaks=places - 0.15, labels=list(names.values()), limits=limits)
        + p9.labs(x="", y=title)
        + theme.theme(3.8)
        + p9.theme(panel_grid_major_x=p9.element_blank())
    )


def draw_levels(fit: FittedModel) -> p9.ggplot:
    return _by_condition(fit, _RATE, "cell_rate", "population_rate", "new_cell_rate")


def draw_regularity(fit: FittedModel) -> p9.ggplot | None:
    if "isi_cv" not in fit.posterior:
        return None
    return _by_condition(fit, "CV of the intervals", "isi_cv", "population_cv", "new_cell_cv")


def draw_doses(fit: FittedModel) -> p9.ggplot | None:
    labels = list(_conditions(fit))
    kept = labels[1:] if fit.options["switch"] else labels
    doses, unit = doses_of(kept)
    if not doses:
        return None
    rates = _band(fit, "population_rate").set_axis(labels).loc[kept].assign(dose=pd.Series(doses))
    given = np.log10(rates.loc[rates["dose"] > 0, "dose"])
    rates["x"] = given.reindex(kept, fill_value=given.min() - max(np.ptp(given) / 3, 0.3))
    cells = _band(fit, "cell_rate").assign(x=series_of(fit)["condition"].map(rates["x"])).dropna()
    # Beside the interval, which would hide them.
    cells["x"] -= np.ptp(rates["x"]) * (0.05 - 0.035 * _place_within(cells["x"]))
    line = rates[rates["dose"] > 0]
    return (
        p9.ggplot(rates, p9.aes("x", "median"))
        + p9.geom_point(data=cells, colour=theme.GREY, size=1.6, stroke=0, alpha=0.7)
        + p9.geom_line(data=line, colour=theme.FIT)
        + p9.geom_pointrange(_RANGE, colour=theme.FIT, size=0.9)
        + p9.scale_x_continuous(breaks=rates["x"].tolist(), labels=_plain_numbers(rates["dose"]))
        + _log_y()
        + p9.labs(x=theme.with_unit("Dose", unit), y=_RATE)
        + theme.theme(3.8)
    )


def draw_course(fit: FittedModel) -> p9.ggplot:
    about = ExperimentMetadata.of(fit)
    times = np.linspace(about.course.start, about.course.end, 150)
    band = median_and_band(about.course_factor(fit.posterior, times, slice(None)))
    return (
        p9.ggplot(pd.DataFrame({"time_s": times, **band}), p9.aes("time_s", "median"))
        + p9.geom_hline(yintercept=1, colour=theme.GREY, linetype="dashed")
        + theme.band()
        + p9.geom_line(colour=theme.FIT, size=0.9)
        + p9.expand_limits(y=0)
        + p9.labs(x="Time (s)", y="Rate over its typical value")
        + theme.theme(3.0)
    )


_KEY = (
    "Black points are cells and the orange one a typical cell, with 95% intervals. The pale bar "
    "holds 95% of new cells."
)
EXPERIMENT_PLOTS = (
    Plot(
        "predictive",
        "Each cell's rate over time",
        f"A point is one over an interval between spikes; the band is the fitted rate (95%). At "
        f"most {_MOST_PANELS} cells are shown.",
        draw_cells,
    ),
    Plot("rates", "Spike rate by condition", f"{_KEY} The time course is taken out.", draw_levels),
    Plot(
        "doses",
        "Spike rate against dose",
        "A typical cell's rate at each dose, with its 95% interval; grey points are cells. The "
        "line only joins the doses: no curve is assumed.",
        draw_doses,
    ),
    Plot(
        "regularity", "Regularity by condition", f"Lower is more regular. {_KEY}", draw_regularity
    ),
    Plot(
        "course",
        "The common time course",
        "What all rates are multiplied by as the recording goes on (median and 95% band).",
        draw_course,
    ),
    DOUBTS,
    *CHECKS,
)
