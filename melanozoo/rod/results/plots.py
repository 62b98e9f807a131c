"""The pictures of a rod fit."""

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.model import FittedModel, Plot
from melanozoo.report import theme
from melanozoo.rod.results.posterior import FittedRod, fitted_rod
from melanozoo.stats.arrays import median_and_band, spread_over

_MOST_PANELS = 6
_MOST_LEGEND_ENTRIES = 12


def _shown_backgrounds(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows of a few backgrounds, with their names."""
    every = np.unique(frame["background"])
    frame = frame[frame["background"].isin(every[spread_over(len(every), _MOST_PANELS)])]
    named = pd.Categorical(frame["background"]).rename_categories(
        lambda x: f"Background {x:,.10g} R*/s" if x else "Dark adapted"
    )
    return frame.assign(background=named)


def _colours(count: int, name: str) -> list[p9.scale_colour_manual]:
    colours = theme.colours(count) if count > 1 else [theme.FIT]
    guide = "legend" if 1 < count <= _MOST_LEGEND_ENTRIES else None
    fill = p9.scale_fill_manual(colours, guide=None)
    return [p9.scale_colour_manual(colours, name=name, guide=guide), fill]


def _banded_line(by: str, size: float = 0.5) -> list[p9.geom_line]:
    ribbon = p9.geom_ribbon(p9.aes(ymin="q2.5", ymax="q97.5", fill=by), alpha=0.25)
    return [ribbon, p9.geom_line(p9.aes(y="median", colour=by), size=size)]


def _by_light(rod: FittedRod, quantity: str, row_height: float) -> p9.ggplot:
    """Empty axes: a colour for each flash, and a panel for each background."""
    recording, parts = rod.recording, []
    for number, curves in enumerate(rod.curves):
        at = curves.ensemble.light
        columns = {"time_s": curves.ensemble.timebase.point_s, "data": curves.data}
        columns |= median_and_band(curves.draws) | {"residual": curves.data - curves.median}
        flash, background = (
            float(f"{recording.brightness(at):.4g}"),
            recording.lights[at].background,
        )
        parts.append(pd.DataFrame(columns).assign(line=number, flash=flash, background=background))
    frame = _shown_backgrounds(pd.concat(parts))
    frame["flash"] = pd.Categorical(frame["flash"]).rename_categories(lambda x: f"{x:,.10g}")
    panels = frame["background"].nunique()
    name = "Brightest light (R*/s), or flash (R*)" if recording.is_sustained else "Flash (R*)"
    time = "Time (s)" if recording.is_sustained else "Time from the flash (s)"
    plot = (
        p9.ggplot(frame, p9.aes("time_s", group="line"))
        + _colours(frame["flash"].nunique(), name)
        + p9.labs(x=time, y=theme.with_unit(quantity, rod.unit))
        + theme.theme(theme.grid_height(panels, 2, row_height))
    )
    return plot + p9.facet_wrap("background", ncol=2) if panels > 1 else plot


def predictive(fit: FittedModel) -> p9.ggplot:
    axes = _by_light(fitted_rod(fit), "Response", 3.0)
    # Where the fit misses, only their colour says which curve the points belong to.
    fill = {"fill": "flash"} if axes.data["flash"].nunique() > 1 else {}
    dots = p9.geom_point(p9.aes(y="data", **fill), size=1.3, stroke=0, alpha=0.7, show_legend=False)
    return axes + dots + _banded_line("flash", size=0.7)


def residuals(fit: FittedModel) -> p9.ggplot | None:
    if fit.prior_only:
        return None
    return (
        _by_light(fitted_rod(fit), "Data less fit", 2.0)
        + p9.geom_hline(yintercept=0, colour=theme.GREY)
        + p9.geom_line(p9.aes(y="residual", colour="flash"), size=0.5)
    )


def amplitudes(fit: FittedModel) -> p9.ggplot | None:
    rod = fitted_rod(fit)
    if fit.prior_only or (light := rod.recording.repeated_light) is None:
        return None
    frame = pd.DataFrame({"amplitude": np.concatenate([c.amplitudes for c in rod.single_trials])})
    title = f"Response to {rod.recording.name_light(light)}, over the fitted mean"
    return (
        p9.ggplot(frame, p9.aes("amplitude"))
        + p9.geom_histogram(bins=int(2.5 * np.sqrt(len(frame))), fill=theme.BLUE, colour="white")
        + p9.labs(x=title, y="Sweeps")
        + theme.theme(2.8)
    )


def intensity_response(fit: FittedModel) -> p9.ggplot | None:
    if fit.prior_only:
        return None
    rod = fitted_rod(fit)
    recording, curve, marks = rod.recording, rod.flashes.intensity_response, []
    for c in rod.curves:
        light, flash = recording.lights[c.ensemble.light], recording.strength[c.ensemble.light]
        if flash and not light.is_sustained:
            marks.append(("data", light.background, flash, c.data[np.abs(c.median).argmax()]))
    halves = np.median(rod.flashes.half_saturating, axis=0)
    for (background, own), flash in zip(curve.groupby("background"), halves, strict=True):
        peak = np.interp(np.log(flash), np.log(own["flash"]), own["median"])
        marks.append(("half", background, flash, peak))
    points = pd.DataFrame(marks, columns=["part", "background", "flash", "median"])
    frame = _shown_backgrounds(pd.concat([curve.assign(part="curve"), points], ignore_index=True))
    line, data, half = (frame[frame["part"] == part] for part in ("curve", "data", "half"))
    down = p9.aes(xend="flash", yend=0, colour="background")
    title = "Flash (R*)" if recording.knows_flash else "Flash, in multiples of the recorded one"
    return (
        p9.ggplot(line, p9.aes("flash", "median"))
        + _banded_line("background")
        + p9.geom_segment(down, half, linetype="dashed", show_legend=False)
        + p9.geom_point(data=data, colour=theme.DATA, size=2)
        + p9.scale_x_log10(labels=lambda breaks: [f"{x:,.10g}" for x in breaks])
        + _colours(frame["background"].nunique(), " ")
        + p9.labs(x=title, y=theme.with_unit("Peak response", rod.unit))
        + theme.theme(3.4)
    )


def predicted(fit: FittedModel, prediction: pd.DataFrame) -> p9.ggplot:
    labels = prediction["sweep"].unique()
    names = theme.plain_labels(labels[spread_over(len(labels), _MOST_LEGEND_ENTRIES)])
    frame = prediction[prediction["sweep"].isin(names)]
    frame = frame.assign(sweep=pd.Categorical(frame["sweep"].map(names), list(names.values())))
    return (
        p9.ggplot(frame, p9.aes("time_s", "median"))
        + _banded_line("sweep")
        + _colours(len(names), "Sweep")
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
