"""Pictures of the fits of both models, and of their batches."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.fluorescence.recording.stimuli import is_warped
from melanozoo.fluorescence.results import plot_parts as parts
from melanozoo.fluorescence.results.effects import EffectMetadata, FittedEffects, effect_tables
from melanozoo.fluorescence.results.latent import FittedLatent, signal_table
from melanozoo.fluorescence.results.plot_parts import MOST_PANELS, some_rows
from melanozoo.fluorescence.results.posterior import trials_of
from melanozoo.model import FittedModel, Plot
from melanozoo.report import theme
from melanozoo.stats.arrays import Z_95, Array, spread_over

_CLOSE_UP_LENGTHSCALES = 50
_MOST_RESPONSES = 10
_WHEEL = [theme.BLUE, theme.GREEN, theme.ORANGE, theme.PURPLE]


def prediction_plot(fit: FittedModel, prediction: pd.DataFrame, names: list[str]) -> p9.ggplot:
    """Along the column with the most values, in a panel for each value of the others."""
    along = max(names, key=lambda name: prediction[name].nunique())
    others = [name for name in names if name != along]
    table = parts.by_stimulus(prediction.assign(along=prediction[along]), others)
    label = "Time (s)" if along == "time_s" else theme.plain(along)
    figure = parts.panels(some_rows(table), "along", label, fit.unit("fluorescence"))
    if table.groupby("stimulus", observed=True).size().min() < 3:
        return figure + p9.geom_pointrange(p9.aes(y="mean", ymin="q2.5", ymax="q97.5"))
    return figure + theme.band(0.3) + p9.geom_line(p9.aes(y="mean"), colour=theme.FIT)


def _noise_sd(fit: FittedModel) -> Array:
    """At each sample. The plain model's is of one size."""
    return np.asarray(fit.group("fitted").get("noise_sd", fit.posterior["noise_sd"].median()))


def _residuals(fit: FittedModel) -> p9.ggplot | None:
    if fit.prior_only:
        return None
    trials, fitted = trials_of(fit), fit.group("fitted")
    mean, unit = fitted["mean"].to_numpy(), fit.unit("fluorescence")
    residual = trials.value - fitted.get("in_trial", fitted["mean"]).to_numpy()
    reach = Z_95 * _noise_sd(fit)
    samples = pd.DataFrame({"residual": residual, "reach": reach, "aside": trials.artefact})
    against = {"Time (s)": trials.time, "Fitted signal": mean}
    views = [samples.assign(x=x, against=name) for name, x in against.items()]
    table = pd.concat(some_rows(view[~trials.artefact], 3000) for view in views)
    aside = pd.concat(view[trials.artefact] for view in views)
    crosses = p9.geom_point(p9.aes(y="residual"), aside, shape="x", colour=theme.BLUE)
    return (
        p9.ggplot(table, p9.aes("x"))
        + p9.geom_ribbon(p9.aes(ymin="-reach", ymax="reach"), fill=theme.FIT, alpha=0.2)
        + p9.geom_point(p9.aes(y="residual"), size=0.7, stroke=0, alpha=0.5, colour=theme.DATA)
        + (crosses if len(aside) else None)
        + p9.facet_wrap("against", scales="free_x")
        + p9.labs(x="", y=theme.with_unit("Sample less its trial's fit", unit))
        + theme.theme(3.0)
    )


def _close_up(curve: pd.DataFrame) -> pd.DataFrame:
    """The stretch where the signal moves most, short enough to read."""
    length = min(len(curve), 3 * _CLOSE_UP_LENGTHSCALES if len(curve) > 300 else 300)
    steps = np.abs(np.diff(curve["mean"], prepend=curve["mean"][0]))
    return curve.iloc[np.convolve(steps, np.ones(length), "valid").argmax() :][:length]


def _even_times(curve: pd.DataFrame) -> Array:
    return np.linspace(curve["time_s"].min(), curve["time_s"].max(), 900)


def _latent(fit: FittedModel) -> p9.ggplot:
    whole, samples = signal_table(fit), fit.group("observed_data").to_dataframe()
    views = {"The whole recording": whole}
    if len(close := _close_up(whole)) < len(whole) / 2:
        views["Where it changes most"] = close
    curves = pd.concat(some_rows(view).assign(view=name) for name, view in views.items())
    within = {n: samples["time_s"].between(*v["time_s"].iloc[[0, -1]]) for n, v in views.items()}
    points = pd.concat(some_rows(samples[rows]).assign(view=name) for name, rows in within.items())
    return (
        p9.ggplot(curves, p9.aes("time_s"))
        + parts.samples_and_bands(points, 0.8)
        + (p9.facet_wrap("view", ncol=1, scales="free_x") if len(views) > 1 else None)
        + parts.axes(fit.unit("fluorescence"))
        + theme.theme(1.2 + 2.1 * len(views))
    )


def _draws(fit: FittedModel) -> p9.ggplot:
    posterior, rng = FittedLatent.of(fit), np.random.default_rng(fit.seed)
    time = _even_times(_close_up(signal_table(fit)))
    lines = []
    for number, chosen in enumerate(rng.integers(len(posterior.scales), size=5)):
        draw = posterior.curves(chosen, posterior.signal(chosen), time, rng)[0]
        lines.append(pd.DataFrame({"time_s": time, "latent": draw, "draw": str(number)}))
    return (
        p9.ggplot(pd.concat(lines), p9.aes("time_s", "latent", colour="draw"))
        + p9.geom_line(size=0.5, show_legend=False)
        + p9.scale_colour_manual(theme.colours(5))
        + parts.axes(fit.unit("fluorescence"))
        + theme.theme(2.8)
    )


def _classical(fit: FittedModel) -> p9.ggplot | None:
    if fit.prior_only:
        return None
    curve, trials = _close_up(signal_table(fit)), trials_of(fit)
    classical = parts.classical_band(trials.time, trials.trial, trials.value, _even_times(curve))
    table = pd.concat([curve.assign(by="Gaussian process"), classical.assign(by="Classical")])
    colours = {"Gaussian process": theme.FIT, "Classical": theme.BLUE}
    return parts.compared_curves(table, colours, fit.unit("fluorescence")) + theme.theme(3.2)


def _warp(fit: FittedModel) -> p9.ggplot | None:
    if not is_warped(fit.options):
        return None
    warp = FittedLatent.of(fit).warp
    local = float(fit.posterior["lengthscale_s"].median()) / warp.speed
    table = pd.DataFrame({"time_s": (warp.real[1:] + warp.real[:-1]) / 2, "local": local})
    return (
        p9.ggplot(some_rows(table), p9.aes("time_s", "local"))
        + p9.geom_line(colour=theme.FIT)
        + p9.expand_limits(y=0)
        + p9.labs(x="Time (s)", y="Lengthscale in real time (s)")
        + theme.theme(2.6)
    )


def _responses(batch: Mapping[str, FittedModel]) -> p9.ggplot:
    """One above another in one panel, on one scale, so that their sizes compare."""
    labels = list(batch)
    fits = {labels[i]: batch[labels[i]] for i in spread_over(len(labels), _MOST_RESPONSES)}
    bands = [some_rows(signal_table(fit), 1000) for fit in fits.values()]
    step = float(f"{max(b['q97.5'].max() - b['q2.5'].min() for b in bands):.2g}")
    levels, heights = -step * np.arange(len(bands)), ["mean", "q2.5", "q97.5"]
    for band, level in zip(bands, levels, strict=True):
        band[heights] += level - (band["mean"].max() + band["mean"].min()) / 2
    table = pd.concat(band.assign(row=row) for row, band in enumerate(bands))
    unit = next(iter(fits.values())).unit("fluorescence") or "fluorescence units"
    return (
        p9.ggplot(table, p9.aes("time_s", "mean", group="row"))
        + theme.band(0.3)
        + p9.geom_line(colour=theme.FIT, size=0.5)
        + p9.scale_y_continuous(breaks=list(levels), labels=list(theme.plain_labels(fits).values()))
        + p9.labs(x="Time (s)", y=f"Rows {step:g} {theme.plain(unit)} apart")
        + theme.theme(2 + 0.45 * len(bands))
    )


def _stimuli(fit: FittedModel) -> p9.ggplot:
    signal, table = FittedEffects.of(fit), fit.group("observed_data").to_dataframe()
    data, trials, fitted = signal.data, signal.trials, fit.group("fitted")
    stimuli = {data.axes[c].name: data.inputs[:, c] for c in data.steady_columns(trials.trial)}
    mean, sd = fitted["mean"].to_numpy(), fitted["sd"].to_numpy()
    between = np.mean([each.sds**2 for each in signal.variations], axis=0)
    noisy = np.sqrt(sd**2 + _noise_sd(fit) ** 2 + trials.shapes(mean, trials.time) ** 2 @ between)
    bands = parts.normal_band(mean, sd) | parts.normal_band(mean, noisy, "noisy_")
    table = some_rows(parts.by_stimulus(table.assign(**stimuli, **bands), list(stimuli)))
    figure = parts.panels(table, "time_s", "Time (s)", fit.unit("fluorescence"))
    return figure + parts.samples_and_bands(table, 1)


def _sizes(fit: FittedModel) -> p9.ggplot:
    sizes = fit.posterior["effect_size"].quantile([0.025, 0.5, 0.975], ("chain", "draw"))
    table = pd.DataFrame(sizes.to_numpy().T, columns=["low", "median", "high"])
    labels = list(theme.plain_labels(sizes["effect"].to_numpy()).values())
    table["effect"] = pd.Categorical(labels, labels[::-1])
    return (
        p9.ggplot(table, p9.aes("effect", "median", ymin="low", ymax="high"))
        + p9.geom_hline(yintercept=float(fit.posterior["noise_sd"].median()), linetype="dashed")
        + p9.geom_pointrange(colour=theme.FIT)
        + p9.expand_limits(y=0)
        + p9.coord_flip()
        + p9.labs(x="", y="Root mean square of the effect")
        + theme.theme(1.0 + 0.3 * len(table))
    )


def _main_effects(fit: FittedModel) -> p9.ggplot | None:
    if (table := effect_tables(fit).get("main_effects")) is None:
        return None
    labels = theme.plain_labels(table["column"])
    table = table.assign(column=pd.Categorical(table["column"].map(labels), labels.values()))
    return (
        p9.ggplot(table, p9.aes("value"))
        + p9.geom_hline(yintercept=0, colour=theme.GREY)
        + theme.band(0.3)
        + p9.geom_line(p9.aes(y="mean"), colour=theme.FIT)
        + p9.facet_wrap("column", ncol=min(3, len(labels)), scales="free_x")
        + p9.labs(x="", y="Change from the baseline")
        + theme.theme(theme.grid_height(len(labels), 3, 2.1))
    )


def _interactions(fit: FittedModel) -> p9.ggplot | None:
    if "interaction" not in (effects := fit.group("effects")):
        return None
    maps = effects["interaction"][:MOST_PANELS]
    table = maps.to_dataset("part").to_dataframe().reset_index()
    titles = {
        str(panel): "\n".join(theme.plain(line, 60) for line in str(panel).splitlines())
        for panel in maps["panel"].to_numpy()
    }
    table["panel"] = parts.in_order(table["panel"].map(titles))
    reach = float(np.abs(table["mean"]).max())
    return (
        p9.ggplot(table, p9.aes("x", "y", fill="mean"))
        + p9.geom_raster(interpolation="bilinear")
        + p9.scale_fill_gradient2(
            low=theme.BLUE, high=theme.VERMILION, limits=(-reach, reach), guide=parts.colour_bar()
        )
        + p9.facet_wrap("panel", ncol=min(3, len(titles)), scales="free")
        + p9.labs(x="", y="", fill="Change")
        + theme.theme(theme.grid_height(len(titles), 3, 2.4))
        + p9.theme(legend_position="right", panel_grid_major=p9.element_blank())
    )


def _response_map(batch: Any) -> p9.ggplot | None:
    legend = p9.labs(colour="Range of the\nresponse"), p9.guides(colour=parts.colour_bar())
    return parts.field_map(batch.table(), *legend, colour="response_range")


def _tuning_map(batch: Any) -> p9.ggplot | None:
    """Of the first stimulus column that has peaks, a circular one before others."""
    rois, about = batch.table(), EffectMetadata.of(next(iter(batch.values())))
    for axis in sorted(about.axes, key=lambda axis: not axis.circular):
        if (name := f"peak[{axis.name}]") in rois:
            scale = p9.scale_colour_gradientn(
                [*_WHEEL, _WHEEL[0]] if axis.circular else _WHEEL,
                limits=(axis.low, axis.high),
                breaks=list(np.linspace(axis.low, axis.high, 5).round(2)),
                na_value=parts.PALE,
                guide=parts.colour_bar(),
            )
            title = p9.labs(colour=f"Preferred\n{theme.plain(axis.name, 20)}")
            rois = rois.assign(peak=rois[name].astype(float))
            return parts.field_map(rois, scale, title, colour="peak")
    return None


_RESIDUALS = Plot(
    "residuals",
    "Residuals",
    "About 95% should lie within the band, which is the fitted noise. Any blue crosses are "
    "samples far from the other trials, which did not count towards the fit.",
    _residuals,
)
GP_PLOTS = (
    Plot(
        "predictive",
        "The data and the latent signal",
        "The samples of every trial, and the signal's posterior mean. The dark 95% band is for "
        "the signal, the pale one for a new sample with its noise.",
        _latent,
    ),
    Plot("draws", "Five draws of the signal", "Where the signal changes most.", _draws),
    Plot(
        "classical",
        "Beside the classical pipeline",
        "Classical: frames averaged, each trial interpolated by a cubic spline, then the mean "
        "over trials with 1.96 standard errors. Shown where the signal changes most.",
        _classical,
    ),
    Plot(
        "warp",
        "The warp",
        "The signal may change fastest where the stimulus does. Fit without the warp too, and "
        "run melanozoo compare, to see whether it helped.",
        _warp,
    ),
    _RESIDUALS,
)
ANOVA_PLOTS = (
    Plot(
        "predictive",
        "The data and the fit",
        f"Up to {MOST_PANELS} of the stimuli. The dark 95% band is for the signal, the pale one "
        "for a new sample with its noise.",
        _stimuli,
    ),
    Plot(
        "sizes",
        "The size of each effect",
        "Medians and 95% intervals; the dashed line is the noise of one sample. A size cannot be "
        "negative: to ask whether an effect is there at all, run melanozoo select-kernel.",
        _sizes,
    ),
    Plot(
        "effects",
        "Main effects",
        "Each column's effect, averaged over the others, with its 95% band.",
        _main_effects,
    ),
    Plot(
        "interactions",
        "Interactions",
        "The posterior mean of what each interaction adds to the simpler effects.",
        _interactions,
    ),
    _RESIDUALS,
)
RESPONSES = Plot(
    "responses",
    "The mean responses",
    f"With their 95% bands, for an even spread of up to {_MOST_RESPONSES} of the fits.",
    _responses,
)
RESPONSE_MAP = Plot(
    "response_map",
    "Responses over the field",
    "The range of each ROI's mean response: its highest value less its lowest.",
    _response_map,
)
TUNING_MAP = Plot(
    "tuning_map",
    "Tuning over the field",
    "Where each ROI's main effect peaks; grey where it has no single clear peak.",
    _tuning_map,
)
