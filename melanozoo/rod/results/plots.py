"""The pictures of a rod fit."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.model import FittedModel, Plot
from melanozoo.report import theme
from melanozoo.rod.fitted import FittedFamily, fitted
from melanozoo.stats.arrays import spread_over

_MOST_PANELS = 6
_MOST_LEGEND_ENTRIES = 12
_MOST_PREDICTED = 12


def _frame(view: FittedFamily) -> pd.DataFrame:
    family = view.family
    levels = np.unique(family.background)
    shown = levels[spread_over(len(levels), _MOST_PANELS)]
    parts = []
    for number, curves in enumerate(view.groups):
        low, middle, high = np.quantile(curves.fit, [0.025, 0.5, 0.975], axis=0)
        at = curves.group.light
        columns = {"time_s": curves.group.timebase.point_s, "data": curves.data, "group": number}
        columns |= {"low": low, "fit": middle, "high": high, "residual": curves.data - middle}
        light = {"flash": float(f"{family.level(at):.4g}"), "background": family.background[at]}
        parts.append(pd.DataFrame(columns | light))
    frame = pd.concat(parts)
    frame = frame[frame["background"].isin(shown)]
    return frame.assign(
        flash=pd.Categorical(frame["flash"]).rename_categories(lambda x: f"{x:,.10g}"),
        background=_named(frame["background"]),
    )


def _named(background: pd.Series) -> pd.Categorical:
    return pd.Categorical(background).rename_categories(
        lambda x: f"Background {x:,.10g} R*/s" if x else "Dark adapted"
    )


def _by_light(fit: FittedModel, frame: pd.DataFrame, quantity: str, row_height: float) -> p9.ggplot:
    """Empty axes: a colour for each flash, and a panel for each background."""
    flashes, panels = frame["flash"].nunique(), frame["background"].nunique()
    colours = theme.colours(flashes) if flashes > 1 else [theme.FIT]
    guide = "legend" if 1 < flashes <= _MOST_LEGEND_ENTRIES else None
    is_sustained = fitted(fit).family.is_sustained
    name = "Brightest light (R*/s), or flash (R*)" if is_sustained else "Flash (R*)"
    time = "Time (s)" if is_sustained else "Time from the flash (s)"
    plot = (
        p9.ggplot(frame, p9.aes("time_s", group="group"))
        + p9.scale_colour_manual(values=colours, name=name, guide=guide)
        + p9.scale_fill_manual(values=colours, guide=None)
        + p9.labs(x=time, y=theme.with_unit(quantity, fit.unit("response")))
        + theme.theme(theme.grid_height(panels, 2, row_height))
    )
    return plot + p9.facet_wrap("background", ncol=2) if panels > 1 else plot


def predictive(fit: FittedModel) -> p9.ggplot:
    frame = _frame(fitted(fit))
    # Where the fit misses, only their colour says which curve the points belong to.
    points = p9.aes(y="data", fill="flash") if frame["flash"].nunique() > 1 else p9.aes(y="data")
    return (
        _by_light(fit, frame, "Response", 3.0)
        + p9.geom_point(points, size=1.3, stroke=0, alpha=0.7, show_legend=False)
        + p9.geom_ribbon(p9.aes(ymin="low", ymax="high", fill="flash"), alpha=0.25)
        + p9.geom_line(p9.aes(y="fit", colour="flash"), size=0.7)
    )


def residuals(fit: FittedModel) -> p9.ggplot | None:
    if fit.prior_only:
        return None
    return (
        _by_light(fit, _frame(fitted(fit)), "Data less fit", 2.0)
        + p9.geom_hline(yintercept=0, colour=theme.GREY)
        + p9.geom_line(p9.aes(y="residual", colour="flash"), size=0.5)
    )


def amplitudes(fit: FittedModel) -> p9.ggplot | None:
    view = fitted(fit)
    if fit.prior_only or not view.family.repeated:
        return None
    light = view.family.dimmest_repeated
    frame = pd.DataFrame(
        {"amplitude": np.concatenate([c.amplitudes for c in view.single_trials(light)])}
    )
    return (
        p9.ggplot(frame, p9.aes("amplitude"))
        + p9.geom_histogram(bins=int(2.5 * np.sqrt(len(frame))), fill=theme.BLUE, colour="white")
        + p9.labs(x=f"Response to {view.family.describe(light)}, over the fitted mean", y="Sweeps")
        + theme.theme(2.8)
    )


def intensity_response(fit: FittedModel) -> p9.ggplot | None:
    if fit.prior_only:
        return None
    view = fitted(fit)
    family, curve = view.family, view.intensity_response
    measured = pd.DataFrame(
        [
            (family.background[at], family.strength[at], c.data[np.abs(c.median).argmax()])
            for c in view.groups
            if family.strength[at := c.group.light] and not family.lights[at].is_sustained
        ],
        columns=["background", "flash", "median"],
        dtype=float,
    )
    parts = {"curve": curve, "data": measured, "half": _half_saturation(fit, curve)}
    both = pd.concat([rows.assign(part=name) for name, rows in parts.items()], ignore_index=True)
    levels = np.unique(family.background)
    both = both[both["background"].isin(levels[spread_over(len(levels), _MOST_PANELS)])]
    both = both.assign(background=_named(both["background"]))
    colours = theme.colours(len(levels)) if len(levels) > 1 else [theme.FIT]
    return (
        p9.ggplot(both[both["part"] == "curve"], p9.aes("flash", "median"))
        + p9.geom_ribbon(p9.aes(ymin="q2.5", ymax="q97.5", fill="background"), alpha=0.25)
        + p9.geom_line(p9.aes(colour="background"))
        + p9.geom_segment(
            p9.aes(xend="flash", yend=0, colour="background"),
            both[both["part"] == "half"],
            linetype="dashed",
            show_legend=False,
        )
        + p9.geom_point(data=both[both["part"] == "data"], colour=theme.DATA, size=2)
        + p9.scale_x_log10(labels=lambda breaks: [f"{x:,.10g}" for x in breaks])
        + p9.scale_colour_manual(colours, name=" ", guide="legend" if len(levels) > 1 else None)
        + p9.scale_fill_manual(colours, guide=None)
        + p9.labs(
            x="Flash (R*)" if family.knows_flash else "Flash, in multiples of the recorded one",
            y=theme.with_unit("Peak response", fit.unit("response")),
        )
        + theme.theme(3.4)
    )


def _half_saturation(fit: FittedModel, curve: pd.DataFrame) -> pd.DataFrame:
    """The point of each background's curve at its half-saturating flash."""
    rows = []
    if "half_saturating_flash" in fit.posterior:  # older saved fits lack it
        flashes = fit.posterior["half_saturating_flash"].median(["chain", "draw"]).to_numpy()
        for (background, each), flash in zip(curve.groupby("background"), flashes, strict=True):
            peak = np.interp(np.log(flash), np.log(each["flash"]), each["median"])
            rows.append((background, flash, peak))
    return pd.DataFrame(rows, columns=["background", "flash", "median"], dtype=float).dropna()


def predicted(fit: FittedModel, prediction: pd.DataFrame) -> p9.ggplot:
    labels = prediction["sweep"].unique()
    names = theme.plain_labels(labels[spread_over(len(labels), _MOST_PREDICTED)])
    frame = prediction[prediction["sweep"].isin(names)]
    frame = frame.assign(sweep=pd.Categorical(frame["sweep"].map(names), list(names.values())))
    colours = theme.colours(len(names)) if len(names) > 1 else [theme.FIT]
    return (
        p9.ggplot(frame, p9.aes("time_s", "median"))
        + p9.geom_ribbon(p9.aes(ymin="q2.5", ymax="q97.5", fill="sweep"), alpha=0.25)
        + p9.geom_line(p9.aes(colour="sweep"))
        + p9.scale_colour_manual(colours, name="Sweep", guide="legend" if len(names) > 1 else None)
        + p9.scale_fill_manual(colours, guide=None)
        + p9.labs(x="Time (s)", y=theme.with_unit("Predicted response", fit.unit("response")))
        + theme.theme(3.4)
    )


PLOTS = (
    Plot(
        "predictive",
        "The responses and the fit",
        "Points are the mean of each light's sweeps, from their baseline. Lines are the fitted "
        f"response, with its 95% band. At most {_MOST_PANELS} backgrounds are shown.",
        predictive,
    ),
    Plot(
        "residuals",
        "What the fit leaves",
        "A good fit leaves noise like that before the flash. A slow swing that begins with the "
        "flash is misfit.",
        residuals,
    ),
    Plot(
        "intensity_response",
        "The intensity-response curve",
        "The peak that the fit gives a flash of any strength, with its 95% band. Points are the "
        "data at the fitted peaks. Beyond them, the curve rests on the model and the priors. A "
        "dashed line marks the half-saturating flash.",
        intensity_response,
    ),
    Plot(
        "amplitudes",
        "From trial to trial",
        "Each repeat's amplitude. With few photons a flash, failures gather at 0 and single "
        "photons at the next peak.",
        amplitudes,
    ),
)
