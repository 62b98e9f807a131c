"""The pictures of a calcium fit, of its predictions, and of a batch of fits."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import plotnine as p9
from scipy import stats

from melanozoo.calcium.results import fitted
from melanozoo.calcium.results.checks import ordered_quantiles, serial_correlation, slopes
from melanozoo.calcium.results.fitted import SpikeMetadata
from melanozoo.model import FittedModel, Plot
from melanozoo.report import theme
from melanozoo.stats.arrays import Z_95, spread_over

_BAND = "#DDE1E6"
_MOST_RASTER_TRIALS = 20
_MOST_NAMED_CELLS = 24


def cell_title(label: str) -> str:
    return f"cell {label}" if label.isdigit() else label


def _histogram(fit: FittedModel) -> pd.DataFrame:
    """Spikes per second of recording. A spike that the fit was given is not counted."""
    observed, spikes = fit.group("observed_data"), fitted.spikes_of(fit)
    by_trial, trials = spikes.groupby("trial")["time_s"], np.arange(int(observed["n_trials"]))
    starts, ends = (np.resize(observed.get(n, np.nan), trials.size) for n in ("start_s", "end_s"))
    counted = spikes[np.isfinite(starts)[spikes["trial"]] | (by_trial.cumcount() > 0)]
    begins = np.fmin(starts, by_trial.min().reindex(trials).to_numpy())
    ends = np.fmax(ends, by_trial.max().reindex(trials).to_numpy())
    bins = int(np.clip(1.8 * len(spikes) ** 0.5, 3, 100))
    edges = np.linspace(*SpikeMetadata.of(fit).window, bins + 1)
    exposure = np.diff(np.clip(edges[:, None], begins, ends).sum(axis=1))
    rate = np.histogram(counted["time_s"], edges)[0] / np.where(exposure > 0, exposure, np.inf)
    return pd.DataFrame({"begin": edges[:-1], "end": edges[1:], "rate": rate})


def draw_rate(fit: FittedModel) -> p9.ggplot:
    spikes, histogram = fitted.spikes_of(fit), _histogram(fit)
    bars = p9.aes(xmin="begin", xmax="end", ymin=0, ymax="rate")
    alpha = min(1, 300 / len(spikes))
    return (
        p9.ggplot(fitted.rate_band(fit), p9.aes("time_s", "median"))
        + p9.geom_rect(bars, histogram, fill=_BAND, colour="white", size=0.3, inherit_aes=False)
        + theme.band()
        + p9.geom_line(colour=theme.FIT, size=0.9)
        + p9.geom_rug(p9.aes("time_s"), spikes, colour=theme.DATA, alpha=alpha, inherit_aes=False)
        + p9.labs(x="Time (s)", y="Spikes per second")
        + theme.theme(3.6)
    )


def draw_raster(fit: FittedModel) -> p9.ggplot:
    observed = fit.group("observed_data")
    trials = min(int(observed["n_trials"]), _MOST_RASTER_TRIALS)
    replicated = fit.group("posterior_predictive").isel(chain=0)
    draws = spread_over(replicated.sizes["draw"], max(10 // trials, 1))
    frames = []
    for copy, group in enumerate([observed, *(replicated.isel(draw=draw) for draw in draws)]):
        trial = group["trial"].to_numpy()
        shown = (trial >= 0) & (trial < trials)
        row = copy * trials + trial[shown] + 0.6 * (copy > 0)
        kind = "replicated" if copy else "recorded"
        frames.append(pd.DataFrame({"time": group["time_s"][shown], "row": -row, "kind": kind}))
    ticks = p9.aes("time", "row - 0.4", xend="time", yend="row + 0.4", colour="kind")
    return (
        p9.ggplot(pd.concat(frames), ticks)
        + p9.geom_segment(size=0.4)
        + p9.scale_colour_manual({"recorded": theme.DATA, "replicated": theme.FIT})
        + p9.labs(x="Time (s)", y="One train a row", colour="")
        + theme.theme(3.2 if trials < 8 else 4.5)
        + p9.theme(axis_text_y=p9.element_blank(), panel_grid_major_y=p9.element_blank())
    )


def _diagonal(frame: pd.DataFrame, x: str, y: str) -> p9.ggplot:
    return (
        p9.ggplot(frame, p9.aes("model", "data"))
        + p9.geom_ribbon(p9.aes(ymin="low", ymax="high"), fill=_BAND)
        + p9.geom_abline(colour=theme.FIT)
        + p9.geom_point(colour=theme.DATA, size=1.4 if len(frame) < 300 else 0.7, stroke=0)
        + p9.labs(x=x, y=y)
        + theme.theme(3.6)
    )


def draw_qq(fit: FittedModel) -> p9.ggplot:
    model, data = ordered_quantiles(fit)
    rank = np.arange(1, data.size + 1)
    low, high = stats.beta.ppf([[0.025], [0.975]], rank, rank[::-1])
    frame = pd.DataFrame({"model": model, "data": data, "low": low, "high": high})
    return _diagonal(-np.log1p(-frame), "Exponential quantile", "Rescaled interval")


def draw_ks(fit: FittedModel) -> p9.ggplot:
    model, data = ordered_quantiles(fit)
    reach = stats.kstwo.isf(0.05, data.size) - 0.5 / data.size
    low, high = np.clip([model - reach, model + reach], 0, 1)
    frame = pd.DataFrame({"model": model, "data": data, "low": low, "high": high})
    return _diagonal(frame, "Uniform quantile", "Interval's quantile under the fit")


def draw_serial_correlation(fit: FittedModel) -> p9.ggplot | None:
    rows = []
    for lag in range(1, 11):
        correlations, pairs = serial_correlation(fit, lag)
        if pairs >= 5:
            rows.append((lag, np.median(correlations), min(Z_95 / np.sqrt(pairs), 1)))
    if not rows:
        return None
    limits = p9.aes(xmin="lag - 0.5", xmax="lag + 0.5", ymin="-limit", ymax="limit")
    return (
        p9.ggplot(pd.DataFrame(rows, columns=["lag", "value", "limit"]), p9.aes("lag", "value"))
        + p9.geom_rect(limits, fill=_BAND)
        + p9.geom_hline(yintercept=0, colour=theme.FIT)
        + p9.geom_segment(p9.aes(xend="lag", yend=0), colour=theme.DATA)
        + p9.geom_point(colour=theme.DATA, size=2)
        + p9.scale_x_continuous(breaks=range(1, len(rows) + 1))
        + p9.labs(x="Lag (intervals)", y="Rank correlation")
        + theme.theme(2.8)
    )


def draw_doubts(fit: FittedModel) -> p9.ggplot | None:
    about = SpikeMetadata.of(fit)
    if not about.imperfect:
        return None
    frame = fitted.spikes_of(fit).dropna().join(fit.group("doubts").to_dataframe())
    kinds = {"ends in a false spike": theme.FIT, "hides a missed spike": theme.BLUE}
    doubted = [frame["false"] >= fitted.LISTED, frame["missed_before"] >= fitted.LISTED]
    frame["kind"] = np.select(doubted, list(kinds), "")
    plot = p9.ggplot(mapping=p9.aes("time_s", "length_s"))
    height = 3.4
    if about.cells:
        counts = (frame["kind"] != "").groupby(frame["series"]).sum().nlargest(6)
        frame = frame[frame["series"].isin(counts.index[(counts > 0) | (counts.max() == 0)])]
        names = list(theme.plain_labels(about.cells).values())
        cells = pd.Categorical.from_codes(frame["series"], names)
        frame = frame.assign(cell=cells.remove_unused_categories())
        plot += p9.facet_wrap("cell", ncol=2, scales="free", labeller=cell_title)
        height = theme.grid_height(frame["series"].nunique(), 2, 1.7)
    plot += p9.geom_point(data=frame, colour=theme.GREY, size=1.5, stroke=0)
    plot += p9.expand_limits(y=0)
    if len(marked := frame[frame["kind"] != ""]):
        plot += p9.geom_point(p9.aes(colour="kind"), marked, size=2.8, stroke=0)
    return (
        plot
        + p9.scale_colour_manual(kinds)
        + p9.labs(x="Time (s)", y="Interval before the spike (s)", colour="")
        + theme.theme(height)
    )


def draw_prediction(prediction: pd.DataFrame) -> p9.ggplot:
    labels = prediction.filter(["condition", "cell"]).astype(str).map(theme.plain)
    frame = prediction.assign(group=labels.apply(" ".join, axis=1) if labels.shape[1] else "")
    if "time_s" in frame:
        frame["row"] = -frame.groupby(["group", "trial"], sort=False).ngroup()
        ticks = p9.aes("time_s", "row - 0.4", xend="time_s", yend="row + 0.4", colour="group")
        plot = p9.ggplot(frame.dropna(subset="time_s"), ticks) + p9.geom_segment(size=0.4)
        title, axis = "One predicted train a row", p9.scale_y_continuous(breaks=[])
    else:
        box = p9.aes(xmin="start_s", xmax="end_s", ymin="q2.5", ymax="q97.5", fill="group")
        line = p9.aes("start_s", "median", xend="end_s", yend="median", colour="group")
        plot = p9.ggplot(frame) + p9.geom_rect(box, alpha=0.2) + p9.geom_segment(line, size=1)
        title, axis = "Spikes in the window (median, 95%)", p9.scale_y_continuous(limits=(0, None))
    colours = theme.colours(frame["group"].nunique())
    if frame["extrapolated"].any():
        which = "Every window reaches" if frame["extrapolated"].all() else "Some windows reach"
        plot += p9.labs(caption=f"{which} beyond the recording: that is an extrapolation.")
    return (
        plot
        + axis
        + p9.scale_colour_manual(colours)
        + p9.scale_fill_manual(colours)
        + p9.labs(x="Time (s)", y=title, colour="", fill="")
        + theme.theme(3.6)
        + p9.theme(legend_position="top" if labels.shape[1] else "none")
    )


def draw_change_times(fit: FittedModel) -> p9.ggplot:
    chance = fit.posterior["change_probability"].mean(("chain", "draw")).to_dataframe()
    width = chance.index[1] - chance.index[0]
    return (
        p9.ggplot(chance.reset_index(), p9.aes("time", "change_probability"))
        + p9.geom_col(fill=theme.FIT, width=width)
        + p9.labs(x="Time (s)", y=f"Probability in {width:.3g} s")
        + theme.theme(3.0)
    )


def draw_change_counts(fit: FittedModel) -> p9.ggplot:
    frame = fitted.change_counts(fit)
    return (
        p9.ggplot(frame.melt("n_changes"), p9.aes("n_changes", "value", fill="variable"))
        + p9.geom_col(position="dodge", width=0.8)
        + p9.scale_fill_manual({"prior": theme.GREY, "posterior": theme.BLUE})
        + p9.scale_x_continuous(breaks=range(0, len(frame), 1 + len(frame) // 25))
        + p9.labs(x="Number of changes", y="Probability", fill="")
        + theme.theme(3.0)
    )


def draw_slopes(fits: Mapping[str, FittedModel]) -> p9.ggplot:
    names = theme.plain_labels(fits)
    rows = [
        {"cell": names[str(label)], "kind": f"{kind} slope", "slope": slope}
        for label, fit in fits.items()
        for kind, slope in slopes(fit).items()
    ]
    frame = pd.DataFrame(rows)
    plot = p9.ggplot(frame) + p9.geom_vline(xintercept=1, colour=theme.FIT) + p9.facet_wrap("kind")
    if len(fits) > _MOST_NAMED_CELLS:
        bars = p9.geom_histogram(p9.aes("slope"), bins=30, fill=theme.BLUE, alpha=0.8)
        return plot + bars + p9.labs(x="Slope", y="Cells") + theme.theme(3.2)
    return (
        plot
        + p9.geom_segment(p9.aes("slope", "cell", xend=1, yend="cell"), colour=theme.GREY)
        + p9.geom_point(p9.aes("slope", "cell"), colour=theme.DATA, size=2.2)
        + p9.scale_y_discrete(limits=list(names.values())[::-1])
        + p9.labs(x="Slope", y="Cell")
        + theme.theme(1.4 + 0.2 * len(fits))
    )


def draw_rates(fits: Mapping[str, FittedModel]) -> p9.ggplot:
    shown = dict(list(fits.items())[:_MOST_NAMED_CELLS])
    names = theme.plain_labels(shown)
    frame = pd.concat(
        fitted.rate_band(fit).assign(cell=names[str(label)]) for label, fit in shown.items()
    )
    frame["cell"] = pd.Categorical(frame["cell"], list(names.values()))
    return (
        p9.ggplot(frame, p9.aes("time_s", "median"))
        + theme.band()
        + p9.geom_line(colour=theme.FIT)
        + p9.facet_wrap("cell", ncol=4, labeller=cell_title)
        + p9.expand_limits(y=0)
        + p9.labs(x="Time (s)", y="Spikes per second")
        + theme.theme(theme.grid_height(len(shown), 4, 1.5))
    )


RATE = Plot(
    "predictive",
    "Spike rate over time",
    "The fitted rate (median and 95% band) over a histogram of the spikes. Ticks are spikes.",
    draw_rate,
)
CHANGE_TIMES = Plot(
    "change_times",
    "When the rate changes",
    "A tall, narrow peak is a jump. Low, broad ones are steps that stand in for a gradual drift.",
    draw_change_times,
)
CHANGE_COUNTS = Plot(
    "n_changes",
    "How many changes",
    "This depends on the priors: try other values of mean_changes and height_shape.",
    draw_change_counts,
)
DOUBTS = Plot(
    "doubts",
    "Doubtful spikes and gaps",
    f"Marked where the probability of an error is {fitted.LISTED:.0%} or more: look there on "
    "the trace. Of several cells, those with the most marks are shown.",
    draw_doubts,
)
CHECKS = (
    Plot(
        "raster",
        "Recorded and replicated trains",
        f"Trains simulated from the fit should look like the recorded ones (the first "
        f"{_MOST_RASTER_TRIALS} trials at most).",
        draw_raster,
    ),
    Plot(
        "qq",
        "Q-Q plot of the rescaled intervals",
        "Most sensitive to long intervals: a point far above the line may be a missed spike. "
        "The band holds each point with 95% probability.",
        draw_qq,
    ),
    Plot(
        "ks",
        "K-S plot of the rescaled intervals",
        "Most sensitive to typical intervals. The band holds all the points with 95% probability.",
        draw_ks,
    ),
    Plot(
        "serial_correlation",
        "Serial correlation of the rescaled intervals",
        "Independent intervals stay in the band at 19 lags of 20. Positive values mean that the "
        "rate changes in ways that the fit misses.",
        draw_serial_correlation,
    ),
)
JOINT = (
    Plot(
        "rates",
        "Spike rate of each cell",
        f"Medians and 95% bands, for the first {_MOST_NAMED_CELLS} cells at most.",
        draw_rates,
    ),
    Plot(
        "slopes",
        "Slopes of the Q-Q and K-S plots",
        "Where the model holds, the slopes scatter about 1; more widely for cells of few spikes.",
        draw_slopes,
    ),
)
