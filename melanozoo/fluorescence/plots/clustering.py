"""Pictures of a clustering, and of which ROIs respond."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.fluorescence.analyses.clustering import Clustering
from melanozoo.fluorescence.analyses.field_responses import Population
from melanozoo.fluorescence.analyses.responsiveness import Responsiveness
from melanozoo.fluorescence.plots.field import field_map
from melanozoo.fluorescence.results.plot_parts import some_rows
from melanozoo.model import Plot
from melanozoo.phrases import counted
from melanozoo.report import theme
from melanozoo.stats.arrays import Array, spread_over

_MOST_CLUSTERS = 16
_MOST_MARKS = 16
_MOST_NODES = 6
_MOST_TRACES = 8
_HUES = theme.PALETTE[:-1]  # grey is for the ROIs that were left out
_SHAPES = "o^sDvP"


def _along(data: Population) -> tuple[Array, list[Any]]:
    """Where each point is drawn, and that axis. Stimuli that one column sets are marked by it."""
    stimulus, place = data.points.to_numpy()[:, [0, -1]].T
    x, name = place + np.ptp(place) * stimulus, str(data.points.columns[-1])
    title = "Time (s)" if name == "time_s" else theme.plain(name)
    others = list(data.points.columns[1:-1])
    if len(others) == 1:
        marks = some_rows(data.points.assign(x=x).groupby("stimulus").mean(), _MOST_MARKS)
        axis = p9.scale_x_continuous(
            breaks=list(marks["x"]), labels=[f"{value:.3g}" for value in marks[others[0]]]
        )
        each = "a trial's time" if name == "time_s" else title
        return x, [axis, p9.labs(x=f"{theme.plain(others[0])}, each step with {each} within it")]
    steps = f"steps of {' and '.join(others)}" if others else "the stimuli"
    return x, [p9.labs(x=title + f", with {steps} end to end" * bool(stimulus.any()))]


def _colours(result: Clustering) -> dict[int, str]:
    """A few distinct ones, again and again: on the map each round has its own shape."""
    return {0: "#C9CCD1"} | {k + 1: _HUES[k % len(_HUES)] for k in range(result._group.max() + 1)}


def _dendrogram(result: Clustering) -> p9.ggplot:
    rows: list[dict[str, object]] = []

    def place(number: int, depth: int, leaf: int) -> tuple[float, int]:
        """Lays out a fork and those below it from row `leaf`. Gives its row, and the next."""
        test, below = result._tests[number][1], []
        for child, (above, _) in enumerate(result._tests):
            if above == number:
                row, leaf = place(child, depth + 1, leaf)
                below.append(row)
        y, leaf = (float(np.mean(below)), leaf) if below else (leaf, leaf + 1)
        p = np.nanmax([test.p_value, test.p_shift])
        text = f"N{number}: {test.sizes[0]} | {test.sizes[1]}\n"
        text += "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
        kind = "Split" if test.split else "Left whole"
        rows.extend(
            {"x": depth, "y": y, "to": to, "text": text, "kind": kind} for to in below or [np.nan]
        )
        return y, leaf

    leaves = place(0, 0, 0)[1]
    table = pd.DataFrame(rows)
    lines = table.dropna()
    return (
        p9.ggplot(table.drop_duplicates("text"), p9.aes("x", "y"))
        + (
            p9.geom_segment(p9.aes(xend="x + 1", yend="to"), lines, colour=theme.GREY)
            if len(lines)
            else None
        )
        + p9.geom_label(p9.aes(label="text", colour="kind"), size=8)
        + p9.scale_colour_manual({"Split": theme.FIT, "Left whole": theme.INK}, guide=None)
        + p9.scale_x_continuous(breaks=[], expand=(0, 0.6))
        + p9.scale_y_reverse(breaks=[], expand=(0, 0.7))
        + p9.labs(x="", y="")
        + theme.theme(min(0.8 + 0.5 * leaves, 16))
    )


def _signals(result: Clustering) -> p9.ggplot:
    data, (x, axis), means = result._population, _along(result._population), result.means
    traces, averages, titles = [], [], []
    for number in range(min(result._group.max() + 1, _MOST_CLUSTERS)):
        members = np.flatnonzero(result._group == number)
        titles.append(f"Cluster {number + 1} ({counted(len(members), 'ROI')})")
        own = means[means["cluster"] == number + 1].assign(along=x, panel=titles[-1])
        averages.append(some_rows(own, 1500))
        for roi in members[spread_over(len(members), _MOST_TRACES)]:
            traces.append(some_rows(own.assign(mean=data.responses[roi], roi=roi), 1500))
    kind, columns = {"panel": pd.CategoricalDtype(titles)}, 1 + (len(titles) > 5)
    return (
        p9.ggplot(pd.concat(averages).astype(kind), p9.aes("along", "mean"))
        + p9.geom_line(
            p9.aes(group="roi"), pd.concat(traces).astype(kind), colour="#C9CCD1", size=0.2
        )
        + p9.geom_ribbon(p9.aes(ymin="q2.5", ymax="q97.5", fill="factor(cluster)"), alpha=0.4)
        + p9.geom_line(p9.aes(colour="factor(cluster)"), size=0.5)
        + p9.scale_colour_manual(_colours(result), guide=None)
        + p9.scale_fill_manual(_colours(result), guide=None)
        + p9.facet_wrap("panel", ncol=columns)
        + axis
        + p9.labs(y="Response (z)")
        + theme.theme(theme.grid_height(len(titles), columns, 1.3))
    )


def _map(result: Clustering) -> p9.ggplot | None:
    colours = _colours(result)
    shapes = {k: _SHAPES[max(k - 1, 0) // len(_HUES) % len(_SHAPES)] for k in colours}
    return field_map(
        result.membership,
        p9.scale_colour_manual(colours, name="Cluster"),
        p9.scale_shape_manual(shapes, name="Cluster"),
        colour="factor(cluster)",
        shape="factor(cluster)",
    )


def _membership(result: Clustering) -> p9.ggplot | None:
    if (
        "silhouette" not in result.membership
        or (table := result.membership.dropna(subset="silhouette")).empty
    ):
        return None
    return (
        p9.ggplot(table, p9.aes("factor(cluster)", "silhouette", colour="factor(cluster)"))
        + p9.geom_hline(yintercept=0, colour=theme.GREY)
        + p9.geom_jitter(width=0.15, height=0, random_state=0, alpha=0.7, stroke=0, size=2.5)
        + p9.scale_colour_manual(_colours(result), guide=None)
        + p9.labs(x="Cluster", y="Silhouette")
        + theme.theme(2.6)
    )


def _nodes(result: Clustering) -> p9.ggplot:
    x, axis = _along(result._population)
    table = pd.concat(
        some_rows(
            pd.DataFrame({"x": x, "y": test.difference, "reach": test.half_width}), 1500
        ).assign(node=f"N{n}")
        for n, (_, test) in enumerate(result._tests[:_MOST_NODES])
    )
    return (
        p9.ggplot(table, p9.aes("x", "y"))
        + p9.geom_ribbon(p9.aes(ymin="y - reach", ymax="y + reach"), fill=theme.GREY, alpha=0.4)
        + p9.geom_hline(yintercept=0, colour=theme.FIT)
        + p9.geom_line(colour=theme.INK, size=0.4)
        + p9.facet_wrap("node", ncol=1, scales="free_y")
        + axis
        + p9.labs(y="Left less right")
        + theme.theme(theme.grid_height(table["node"].nunique(), 1, 1.1))
    )


_RESPONDS = {"Responds": theme.FIT, "No response found": theme.GREY}


def _verdicts(result: Responsiveness) -> pd.DataFrame:
    return result.rois.assign(verdict=np.where(result.rois["responds"], *_RESPONDS))


def _reliability(result: Responsiveness) -> p9.ggplot:
    return (
        p9.ggplot(
            _verdicts(result).dropna(subset="p_value"),
            p9.aes("reliability", "p_value", colour="verdict"),
        )
        + p9.geom_point(size=2.5, stroke=0, alpha=0.7)
        + p9.scale_y_log10()
        + p9.scale_colour_manual(_RESPONDS, name=" ")
        + p9.labs(x="Mean correlation between repeats", y="p")
        + theme.theme(3.2)
    )


CLUSTER_PLOTS = (
    Plot(
        "signals",
        "The clusters",
        f"Each cluster's mean with its 95% band, over up to {_MOST_TRACES} of its ROIs in grey. "
        f"At most {_MOST_CLUSTERS} clusters are drawn.",
        _signals,
    ),
    Plot(
        "map", "Clusters over the field", "Each ROI at its place. Any in grey were left out.", _map
    ),
    Plot(
        "membership",
        "How well each ROI belongs",
        "Near 1, only its own cluster's shape fits an ROI. Near 0, another fits as well.",
        _membership,
    ),
    Plot(
        "dendrogram",
        "The splits that were tried",
        "The ROIs on each side, and the larger of the two p-values. Orange splits were kept. "
        "ROIs may change sides afterwards, so the sizes need not add up.",
        _dendrogram,
    ),
    Plot(
        "nodes",
        "The test of each split",
        "The difference in shape between its two sides in the held-out data, with a "
        f"simultaneous band, for up to {_MOST_NODES} splits. p asks whether the whole curve "
        "repeats the difference that was found, so it can be small where the band covers zero.",
        _nodes,
    ),
)
RESPONSE_PLOTS = (
    Plot(
        "reliability",
        "Each ROI's test",
        "A point for each ROI. p is small where its repeats agree best in step.",
        _reliability,
    ),
    Plot(
        "map",
        "Responses over the field",
        "Each ROI at its place.",
        lambda result: field_map(
            _verdicts(result), p9.scale_colour_manual(_RESPONDS, name=" "), colour="verdict"
        ),
    ),
)
