"""Pictures of a `fluorescence-gp` fit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.fluorescence.classical import classical_band
from melanozoo.fluorescence.results.latent import LatentPosterior, signal_table
from melanozoo.fluorescence.results.plot_parts import (
    RESIDUALS,
    axes,
    compared_curves,
    samples_and_bands,
    some_rows,
)
from melanozoo.fluorescence.warping import is_warped
from melanozoo.model import FittedModel, Plot
from melanozoo.report import theme
from melanozoo.stats.arrays import spread_over

_CLOSE_UP_LENGTHSCALES = 50
_MOST_RESPONSES = 10


def _close_up(curve: pd.DataFrame) -> pd.DataFrame:
    """The stretch where the signal moves most, short enough to read."""
    length = min(len(curve), 3 * _CLOSE_UP_LENGTHSCALES if len(curve) > 300 else 300)
    movement = np.convolve(
        np.abs(np.diff(curve["mean"], prepend=curve["mean"][0])), np.ones(length), "valid"
    )
    return curve.iloc[movement.argmax() :][:length]


def _even_times(curve: pd.DataFrame) -> np.ndarray:
    return np.linspace(curve["time_s"].min(), curve["time_s"].max(), 900)


def _predictive(fit: FittedModel) -> p9.ggplot:
    whole, samples = signal_table(fit), fit.group("observed_data").to_dataframe()
    views = {"The whole recording": whole}
    if len(close := _close_up(whole)) < len(whole) / 2:
        views["Where it changes most"] = close
    curves = pd.concat(some_rows(view).assign(view=name) for name, view in views.items())
    points = pd.concat(
        some_rows(samples[samples["time_s"].between(*view["time_s"].iloc[[0, -1]])]).assign(
            view=name
        )
        for name, view in views.items()
    )
    return (
        p9.ggplot(curves, p9.aes("time_s"))
        + samples_and_bands(points, 0.8)
        + (p9.facet_wrap("view", ncol=1, scales="free_x") if len(views) > 1 else None)
        + axes(fit.unit("fluorescence"))
        + theme.theme(1.2 + 2.1 * len(views))
    )


def _draws(fit: FittedModel) -> p9.ggplot:
    posterior, rng = LatentPosterior.of(fit), np.random.default_rng(fit.seed)
    time = _even_times(_close_up(signal_table(fit)))
    lines = []
    for number, chosen in enumerate(rng.integers(len(posterior.estimates), size=5)):
        draw = posterior.curves(chosen, posterior.signal(chosen), time, rng)[0]
        lines.append(pd.DataFrame({"time_s": time, "latent": draw, "draw": str(number)}))
    return (
        p9.ggplot(pd.concat(lines), p9.aes("time_s", "latent", colour="draw"))
        + p9.geom_line(size=0.5, show_legend=False)
        + p9.scale_colour_manual(theme.colours(5))
        + axes(fit.unit("fluorescence"))
        + theme.theme(2.8)
    )


def _classical(fit: FittedModel) -> p9.ggplot | None:
    if fit.prior_only:
        return None
    curve, observed = _close_up(signal_table(fit)), fit.group("observed_data")
    time, trial, value = (observed[name].to_numpy() for name in ("time_s", "trial", "fluorescence"))
    classical = classical_band(time, trial, value, _even_times(curve))
    table = pd.concat([curve.assign(by="Gaussian process"), classical.assign(by="Classical")])
    colours = {"Gaussian process": theme.FIT, "Classical": theme.BLUE}
    return compared_curves(table, colours, fit.unit("fluorescence")) + theme.theme(3.2)


def _warp(fit: FittedModel) -> p9.ggplot | None:
    if not is_warped(fit.options):
        return None
    warp = LatentPosterior.of(fit).warp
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


RESPONSES = Plot(
    "responses",
    "The mean responses",
    f"With their 95% bands, for an even spread of up to {_MOST_RESPONSES} of the fits.",
    _responses,
)
GP_PLOTS = (
    Plot(
        "predictive",
        "The data and the latent signal",
        "The samples of every trial, and the signal's posterior mean. The dark 95% band is for "
        "the signal, the pale one for a new sample with its noise.",
        _predictive,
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
    RESIDUALS,
)
