"""The plots that suit any model: its priors, its chains, and comparisons."""

import itertools

import numpy as np
import pandas as pd
import plotnine as p9
from scipy import stats

from melanozoo.model import POSITIVE, Plot, Prior
from melanozoo.model.priors import Support
from melanozoo.report import theme
from melanozoo.results.fit import Fit
from melanozoo.results.sensitivity import governed
from melanozoo.results.summary import draws_of
from melanozoo.stats.arrays import spread_over

_BINS = 70
_COLUMNS = 3
_WIDTH, _HEIGHT = 0.86, 0.58  # of a curve within its cell


def prior_posterior(fit: Fit) -> p9.ggplot | None:
    """The cells share one pair of axes, since a facet each would cost as much as a small fit."""
    curves: list[pd.DataFrame] = []
    titles, ticks = [], []
    for slot, prior, draws in governed(fit):
        values = draws.to_numpy()[np.isfinite(draws.to_numpy())]
        if not (values.size and np.ptp(values) > 0):
            continue
        on_log = (slot.support == POSITIVE or prior.family == "lognormal") and values.min() > 0
        curve = _densities(prior, slot.support, values, on_log)
        row, column = divmod(len(curves), _COLUMNS)
        ends, span = (curve["x"].min(), curve["x"].max()), (column, column + _WIDTH)
        title = theme.with_unit(theme.plain(slot.name), draws.attrs.get("unit", ""))
        titles.append((column + _WIDTH / 2, _HEIGHT + 0.1 - row, title))
        ticks += [(np.interp(x, ends, span), -row, text) for x, text in _ticks(*ends, on_log)]
        curve["value"] = 10 ** curve["x"] if on_log else curve["x"]
        place = {"x": np.interp(curve["x"], ends, span), "y": _HEIGHT * curve["height"] - row}
        curves.append(curve.assign(name=slot.name, **place))
    if not curves:
        return None
    rows = pd.concat(curves, ignore_index=True)[["name", "kind", "value", "height", "x", "y"]]
    rows["kind"] = pd.Categorical(rows["kind"], ["prior", "posterior"])
    names = ["prior", "draws from the prior" if fit.prior_only else "posterior"]
    titled, marked = (pd.DataFrame(each, columns=["x", "y", "text"]) for each in (titles, ticks))
    return (
        p9.ggplot(rows, p9.aes("x", "y"))
        + p9.geom_segment(p9.aes(xend="x", yend="y - 0.04"), marked, colour=theme.GREY, size=0.4)
        + p9.geom_polygon(p9.aes(fill="kind", group="name + kind.astype(str)"), alpha=0.6)
        + p9.geom_text(p9.aes(label="text"), marked, size=8, nudge_y=-0.12, colour="#4A4F57")
        + p9.geom_text(p9.aes(label="text"), titled, size=9, fontweight="bold")
        + p9.scale_fill_manual([theme.GREY, theme.BLUE], labels=names, name=" ")
        + p9.scale_x_continuous(breaks=[], expand=(0, 0.06))
        + p9.scale_y_continuous(breaks=[], expand=(0, 0.1))
        + p9.labs(x="", y="")
        + theme.theme(theme.grid_height(len(curves), _COLUMNS, 1.25))
    )


def _ticks(low: float, high: float, on_log: bool) -> list[tuple[float, str]]:
    from matplotlib.ticker import MaxNLocator

    decades = on_log and high - low > 2
    ends = (10**low, 10**high) if on_log and not decades else (low, high)
    values = np.asarray(MaxNLocator(4, steps=[1, 2, 5], integer=decades).tick_values(*ends))
    values = 10**values if decades else values[values > 0] if on_log else values
    places = np.log10(values) if on_log else values
    return [(x, f"{v:g}") for x, v in zip(places, values, strict=True) if low <= x <= high]


def _densities(prior: Prior, support: Support, values: np.ndarray, on_log: bool) -> pd.DataFrame:
    """Both outlines, scaled to a height of 1. Priors that differ by cell are shown mixed."""
    scale = np.log10 if on_log else np.asarray
    ends = prior.quantile(np.array([[0.01], [0.99]]), support)
    bulk = tuple(np.quantile(scale(values), [0.001, 0.999]))
    counts, edges = np.histogram(scale(values), min(_BINS, 5 + int(values.size**0.5)), bulk)
    low, high = scale(np.maximum([ends.min(), ends.max()], 1e-300 if on_log else -np.inf))
    grid = np.linspace(min(low, edges[0]), max(high, edges[-1]), 2 * _BINS)
    density = np.exp(prior.logpdf((10**grid if on_log else grid)[:, None])).mean(axis=1)
    density = np.nan_to_num(density * (10**grid if on_log else 1), posinf=0)
    smooth = np.convolve(counts, [1, 4, 6, 4, 1], mode="same")
    parts = {"prior": (grid, density), "posterior": ((edges[1:] + edges[:-1]) / 2, smooth)}
    return pd.concat(
        pd.DataFrame(
            {"x": np.pad(x, 1, "edge"), "height": np.pad(y / max(y.max(), 1e-300), 1), "kind": kind}
        )
        for kind, (x, y) in parts.items()
    )


def comparison_plot(table: pd.DataFrame, ic: str) -> p9.ggplot:
    labels = theme.plain_labels(table["model"])
    rows = table.assign(
        model=pd.Categorical(table["model"].map(labels), list(labels.values())[::-1])
    )
    return (
        p9.ggplot(rows, p9.aes("elpd_diff", "model", yend="model"))
        + p9.geom_vline(xintercept=0, colour=theme.GREY, linetype="dashed")
        + p9.geom_segment(
            p9.aes(x="elpd_diff - 2 * dse", xend="elpd_diff + 2 * dse"), colour=theme.BLUE
        )
        + p9.geom_segment(
            p9.aes(x="elpd_diff - dse", xend="elpd_diff + dse"), colour=theme.BLUE, size=1.8
        )
        + p9.geom_point(size=3, colour=theme.INK)
        + p9.labs(
            x=f"elpd ({ic.upper()}) less the best model's, with 1 and 2 standard errors", y=""
        )
        + theme.theme(1.2 + 0.45 * len(rows), 7.5)
    )


PRIOR_PLOT = Plot(
    "prior_posterior",
    "Prior against posterior",
    "Each curve is scaled to the same height, positive quantities are on a logarithmic axis, and "
    "cells or groups are pooled. A posterior that looks like its prior was not informed by the "
    "data; one at the prior's edge is being held back by it.",
    prior_posterior,
)


_PANELS = 3
_MOST_PAIRS, _MOST_PAIRED = 6, 12
_MOST_DRAWS = 1000
_LONGEST_LAG = 50
_SAME_QUANTITY = 0.9999  # the rank correlation of a rate and its time constant


def _worst(fit: Fit, by: str, count: int) -> pd.DataFrame:
    """Rows of the statistics, by "r_hat" or "ess_bulk", each from another variable."""
    rows = fit.statistics.dropna(subset=by).sort_values(by, ascending=by != "r_hat")
    return rows.drop_duplicates("variable").drop_duplicates("ess_bulk").head(count)


def _stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    rows = pd.concat(tables, names=["quantity"]).reset_index(level=0).reset_index(drop=True)
    return rows.assign(quantity=pd.Categorical(rows["quantity"], list(tables)))


def _by_chain(values: np.ndarray, x: np.ndarray, x_name: str, y_name: str) -> pd.DataFrame:
    chain = np.repeat(np.arange(1, len(values) + 1), len(x))
    return pd.DataFrame({"chain": chain, x_name: np.tile(x, len(values)), y_name: values.ravel()})


def _chain_panels(tables: dict[str, pd.DataFrame], x: str, y: str, scales: str) -> p9.ggplot:
    rows = _stacked(tables)
    return (
        p9.ggplot(rows, p9.aes(x, y, colour="factor(chain)"))
        + p9.facet_wrap("quantity", ncol=min(len(tables), _PANELS), scales=scales)
        + p9.scale_colour_manual(theme.colours(rows["chain"].max()), name="Chain")
        + theme.theme(theme.grid_height(len(tables), _PANELS, 1.8))
        + p9.theme(panel_spacing_x=0.02)
    )


def trace(fit: Fit) -> p9.ggplot | None:
    if (worst := _worst(fit, "ess_bulk", _PANELS)).empty:
        return None
    shown = spread_over(fit.posterior.sizes["draw"], _MOST_DRAWS)
    tables = {
        theme.with_unit(theme.plain(name, 36), unit): _by_chain(
            draws[:, shown], shown + 1, "draw", "value"
        )
        for name, unit, draws in zip(
            worst["parameter"], worst["unit"], draws_of(fit.posterior, worst), strict=True
        )
    }
    return (
        _chain_panels(tables, "draw", "value", "free_y")
        + p9.geom_path(size=0.25, alpha=0.7)
        + p9.guides(colour=p9.guide_legend(override_aes={"size": 1, "alpha": 1}))
        + p9.labs(x="Draw", y="")
    )


def ranks(fit: Fit) -> p9.ggplot | None:
    if (worst := _worst(fit, "r_hat", 2 * _PANELS)).empty:
        return None
    length = fit.posterior.sizes["draw"]
    bins = int(np.clip(length // 50, 4, 12))
    tables = {}
    for row, draws in zip(worst.itertuples(), draws_of(fit.posterior, worst), strict=True):
        # Ties, as in a count, are broken at random so that they favour no chain.
        order = np.lexsort((np.random.default_rng(0).random(draws.size), draws.ravel()))
        places = (np.argsort(order) + 0.5).reshape(draws.shape) / draws.size
        shares = np.array([np.histogram(own, bins, (0, 1))[0] for own in places]) * bins / length
        title = f"{theme.plain(row.parameter, 36)}\nR-hat {row.r_hat:.3f}"
        tables[title] = _by_chain(shares, (np.arange(bins) + 0.5) / bins, "rank", "share")
    return (
        _chain_panels(tables, "rank", "share", "fixed")
        + p9.geom_hline(yintercept=1, colour=theme.GREY, linetype="dashed")
        + p9.geom_line(size=0.7)
        + p9.scale_x_continuous(breaks=[0, 0.5, 1], labels=["low", "middle", "high"])
        + p9.expand_limits(x=[0, 1], y=[0, 2])
        + p9.labs(x="Rank among all the draws", y="Draws / expected")
    )


def autocorrelation(fit: Fit) -> p9.ggplot | None:
    from arviz_stats.base import array_stats

    if (worst := _worst(fit, "ess_bulk", 2 * _PANELS)).empty:
        return None
    tables = {}
    for row, draws in zip(worst.itertuples(), draws_of(fit.posterior, worst), strict=True):
        covariance = array_stats.autocov(draws).mean(axis=0)[: _LONGEST_LAG + 1]
        tables[f"{theme.plain(row.parameter, 36)}, ESS {row.ess_bulk:,.0f}"] = pd.DataFrame(
            {"lag": np.arange(len(covariance)), "autocorrelation": covariance / covariance[0]}
        )
    return (
        p9.ggplot(_stacked(tables), p9.aes("lag", "autocorrelation", colour="quantity"))
        + p9.geom_hline(yintercept=0, colour=theme.GREY, linetype="dashed")
        + p9.geom_line(size=0.7)
        + p9.scale_colour_manual(theme.colours(len(tables)), name=" ")
        + p9.labs(x="Draws apart", y="Autocorrelation")
        + theme.theme(2.8)
        + p9.theme(legend_position="right")
    )


def pairs(fit: Fit) -> p9.ggplot | None:
    rows = fit.headline(_MOST_PAIRED).query("varies and finite")
    if len(rows) < 2:
        rows = fit.statistics.query("varies and finite and summarised").head(_MOST_PAIRED)
    if len(rows) < 2:
        return None
    draws = draws_of(fit.posterior, rows).reshape(len(rows), -1)
    names = [theme.with_unit(theme.plain(row.parameter, 30), row.unit) for row in rows.itertuples()]
    diverged = np.zeros(draws.shape[1], bool)
    if "diverging" in (sampler := fit.group("sample_stats")):
        diverged = sampler["diverging"].to_numpy().ravel()
    shown = np.union1d(spread_over(len(diverged), _MOST_DRAWS), np.flatnonzero(diverged))
    correlation = np.corrcoef(stats.rankdata(draws, axis=1))
    closest = sorted(
        itertools.combinations(range(len(rows)), 2),
        key=lambda pair: (abs(correlation[pair]) > _SAME_QUANTITY, -abs(correlation[pair])),
    )
    tables = {
        f"y: {names[j]}\nx: {names[i]}\nrank correlation {correlation[i, j]:.2f}": pd.DataFrame(
            {"x": draws[i, shown], "y": draws[j, shown], "diverged": diverged[shown]}
        )
        for i, j in closest[:_MOST_PAIRS]
    }
    points = _stacked(tables)
    plot = (
        p9.ggplot(points, p9.aes("x", "y"))
        + p9.geom_point(colour=theme.BLUE, size=0.9, stroke=0, alpha=0.4)
        + p9.facet_wrap("quantity", ncol=min(len(tables), _PANELS), scales="free")
        + p9.labs(x="", y="")
        + theme.theme(theme.grid_height(len(tables), _PANELS, 2.5), 3 * min(len(tables), _PANELS))
    )
    if diverged.any():
        plot += p9.geom_point(data=points[points["diverged"]], colour=theme.VERMILION, size=1)
    return plot


CHAIN_PLOTS = (
    Plot(
        "trace",
        "The chains, draw by draw",
        "The quantities that mix most slowly. Good chains lie on top of each other as one even "
        "band, with no trend and no flat stretch.",
        trace,
    ),
    Plot(
        "ranks",
        "Do the chains agree?",
        "The quantities with the largest R-hat. Chains that sample the same posterior all "
        "scatter about the dashed line; a slope or a hump means that one sits apart.",
        ranks,
    ),
    Plot(
        "autocorrelation",
        "How long the chains remember",
        "The quantities that mix most slowly, averaged over chains. The later a curve reaches 0, "
        "the more draws are needed.",
        autocorrelation,
    ),
    Plot(
        "pairs",
        "Results that move together",
        "The most correlated pairs among the main results. A thin ridge means that the data fix "
        "a combination of the two better than either. Divergent draws, if any, are red.",
        pairs,
    ),
)
