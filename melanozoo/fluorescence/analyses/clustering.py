"""How many kinds of response are there among the ROIs?"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9
from scipy import special

from melanozoo.errors import InputError
from melanozoo.fluorescence.analyses import base, field_responses
from melanozoo.fluorescence.analyses.field_responses import FIELD_OPTIONS, MOST_ROIS, FieldResponses
from melanozoo.fluorescence.analyses.responsiveness import SHIFTS, response_tests
from melanozoo.fluorescence.analyses.splits import HeldOut
from melanozoo.fluorescence.recording.samples import read_with_positions
from melanozoo.fluorescence.results import plot_parts as parts
from melanozoo.io import Table
from melanozoo.model import Plot
from melanozoo.options import Option, Options, integer
from melanozoo.phrases import counted, in_prose, listed
from melanozoo.report import theme
from melanozoo.results.batch import Batch, open_saved
from melanozoo.results.fit import Fit
from melanozoo.results.storage import PathLike
from melanozoo.stats.arrays import Z_95, Array, spread_over

_CLUSTERS = Option(
    "clusters", None, integer(1, MOST_ROIS), "How many; by default, as the tests support."
)
_FDR = Option("fdr", None, base.rate, "Keep only ROIs that respond, at this rate.")
_OPTIONS_FOR_FITS = (_CLUSTERS, base.alpha_option(0.01), base.REPLICATES, base.THRESHOLD)
OPTIONS = (*_OPTIONS_FOR_FITS, _FDR, *FIELD_OPTIONS)
_POOR_CORRELATION = 0.5
_MOST_CLUSTERS, _MOST_MARKS, _MOST_NODES, _MOST_TRACES = 16, 16, 6, 8  # in the plots
_HUES = theme.PALETTE[:-1]  # grey is for the ROIs that were left out
_SHAPES = "o^sDvP"


def cluster(
    data: Any,
    *,
    out: PathLike | None = None,
    seed: int = 1,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    **options: Any,
) -> "Clustering":
    """Cluster ROIs by the shape of their latent signal, splitting while a test supports it.

    Returns a result with `clusters` (roi, cluster), `membership`, `means`, `nodes`, `plot()` and
    `save()`.

    Args:
        data: files, a suite2p folder or a DataFrame, with several ROIs; or a batch of
            `fluorescence-anova` fits, or its folder.
        out: a folder for those four tables, result.json and report.html.
        columns, where: as for `fit`.
        options: clusters, fdr, stimuli, warp, alpha, replicates, threshold, and those for reading
            files.
    """
    if (fits := _as_fits(data)) is None:
        settings = base.checked_settings(OPTIONS, options, out)
        wanted = field_responses.field_columns(settings)
        table = read_with_positions(data, wanted, columns, where, settings)
        return base.saved(Clustering(table, settings, seed), out)
    if columns or where:
        raise InputError("Fits have no columns to name or rows to keep.", "Give those to fit.")
    settings, first = (
        base.checked_settings(_OPTIONS_FOR_FITS, options, out),
        next(iter(fits.values())),
    )
    source = f"the fits of {first.record['data']['source']}"
    table = Table(pd.DataFrame(), source, simulated=first.simulated)
    field = field_responses.responses_of_fits(fits)
    return base.saved(Clustering(table, settings, seed, field), out)


def _as_fits(data: Any) -> Mapping[str, Fit] | None:
    data = data[0] if isinstance(data, list | tuple) and len(data) == 1 else data
    if isinstance(data, str | os.PathLike) and (Path(data) / "run.json").is_file():
        data = open_saved(Path(data))
    if isinstance(data, Fit):
        raise InputError("That is the fit of one ROI.", "Give the folder of a whole batch.")
    return data if isinstance(data, Batch) else None


class Clustering(base.Analysis):
    _command = "cluster"
    _title = "Clusters of ROIs"
    _rows_above_plots = 0  # the tests of the splits are evidence, not the answer

    def __init__(
        self, table: Table, options: Options, seed: int, field: FieldResponses | None = None
    ) -> None:
        super().__init__(table, options, seed)
        data = field or field_responses.responses_of_samples(table, options, self._rng)
        self.notes = list(data.notes)
        if options.get("fdr"):
            q_values = response_tests(data, SHIFTS.default, self._rng)["q_value"].to_numpy()
            responds = q_values <= options["fdr"]
            data = data.only(responds)
            self.notes.append(
                f"{int((~responds).sum()):,} of {len(responds):,} ROIs showed no response, at a "
                f"false discovery rate of {options['fdr']:g}."
            )
        count = len(data.folds)
        if count < (needed := max(2, options["clusters"] or 0)):
            which = "that respond" if options.get("fdr") else "with a signal that varies"
            cause = f"{table.source} has {counted(count, 'ROI')} {which}."
            raise InputError(cause, f"Give {needed} or more.")
        held_out = HeldOut(data, options, self._rng)
        self._field, self._shapes = data, held_out.whole
        group, self._tests = held_out.split_from_the_top()
        group = self._shapes.settled(held_out.rejoined(group))
        supported = int(group.max()) + 1
        if asked := options["clusters"]:
            group = self._shapes.exactly(asked, group)
            self.notes.append(f"You asked for {asked}; the tests support {supported}.")
        self._group = pd.factorize(group)[0]
        self.membership = self._membership()
        self.clusters = self.membership[["roi", "cluster"]].copy()

        sizes = np.bincount(self._group)
        self.verdict = (
            f"The {count:,} ROIs fall into {counted(len(sizes), 'cluster')}, of "
            f"{in_prose(list(map(str, sizes)), most=40)}."
        )
        if len(sizes) == 1 == supported:
            self.verdict = f"The {count:,} ROIs are one cluster: held-out data support no split."
        if not data.used.all():
            self.notes.append("Cluster 0 holds the ROIs that were left out.")
        if poor := list(self.clusters["roi"][self.membership["correlation"] < _POOR_CORRELATION]):
            self.notes.append(
                f"The correlation with the rest of its cluster is under {_POOR_CORRELATION} for "
                f"{counted(len(poor), 'ROI')}: {listed(poor, 10)}."
            )
        if data.blocks is not None:
            self.notes.append(
                "Some ROI has no repeated trial, so alternate blocks of time are held out. Shared "
                "slow noise, such as neuropil, can then pass for a kind of response."
            )

    def _membership(self) -> pd.DataFrame:
        """`silhouette` is 1 where only its own cluster fits an ROI, and 0 midway to the next."""
        data, shapes, group = self._field, self._shapes, self._group
        rows, length = np.arange(len(group)), np.linalg.norm(shapes.values, axis=1, keepdims=True)
        alike = np.clip(shapes.likeness(group) / (length + 1e-300), -1, 1)
        own = np.where(np.bincount(group)[group] > 1, alike[rows, group], np.nan)
        alike[rows, group] = -np.inf
        found = pd.DataFrame({"cluster": group + 1, "correlation": own}, data.rois.index[data.used])
        if group.max():
            near, far = 1 - own, 1 - alike.max(axis=1)
            found["next_cluster"] = pd.array(alike.argmax(axis=1) + 1, "Int64")
            found["silhouette"] = (far - near) / (np.maximum(near, far) + 1e-300)
        return data.rois.join(found).fillna({"cluster": 0}).astype({"cluster": int})

    @property
    def means(self) -> pd.DataFrame:
        """Each cluster's mean z-scored response. Its 95% band allows for ROIs and for trials."""
        data, tables = self._field, []
        for number in range(self._group.max() + 1):
            responses = data.responses[members := self._group == number]
            reach, count = np.zeros(responses.shape[1]), len(responses)
            if count > 1:
                error = responses.std(axis=0, ddof=1) / count**0.5
                reach = special.stdtrit(count - 1, 0.975) * error
            if data.blocks is None:  # noise that the ROIs share shows only between trials
                folds = data.folds[members].mean(axis=0)
                error = np.sqrt(folds.var(axis=0, ddof=1).mean() / len(folds))
                reach = np.maximum(reach, Z_95 * error)
            mean = responses.mean(axis=0)
            band = {"mean": mean, "q2.5": mean - reach, "q97.5": mean + reach}
            tables.append(data.points.assign(cluster=number + 1, **band))
        table = pd.concat(tables, ignore_index=True)
        return table[["cluster", *table.columns.drop("cluster")]]

    @property
    def nodes(self) -> pd.DataFrame:
        """Each fork that was tested, from the top."""
        names = ("p_value", "p_shift", "p_euler", "null", "split")
        return pd.DataFrame(
            {"node": f"N{number}", "rois_left": test.sizes[0], "rois_right": test.sizes[1]}
            | {name: getattr(test, name) for name in names}
            for number, (_, test) in enumerate(self._tests)
        )

    def summary(self) -> pd.DataFrame:
        return self.nodes

    def _record(self) -> dict[str, Any]:
        return {
            "n_clusters": self._group.max() + 1,
            "clusters": dict(zip(self.clusters["roi"], self.clusters["cluster"], strict=True)),
            "nodes": self.nodes.to_dict("records"),
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in ("clusters", "membership", "means", "nodes")}

    def _methods(self) -> str:
        options, by_trial = self._options, self._field.blocks is None
        held = "a third of the repeats" if by_trial else "alternate blocks of time"
        noise = " and against the noise between trials" * by_trial
        count = options["clusters"]
        asked = f" Clusters were then joined or split until there were {count}." * bool(count)
        return (
            f"Each ROI's response was estimated by {self._field.smoothing}. ROIs were split "
            f"in two by their shape, again and again, with {held} held out. On those data each "
            f"split was tested against relabelled ROIs{noise}, and kept if p was at most "
            f"{options['alpha']:g}. Neighbouring clusters that failed that test were joined, and "
            f"each ROI went to the cluster that it was most like over all the data.{asked}"
        )

    def _colours(self) -> dict[int, str]:
        """A few distinct ones, again and again: on the map each round has its own shape."""
        clusters = range(self._group.max() + 1)
        return {0: parts.PALE} | {k + 1: _HUES[k % len(_HUES)] for k in clusters}

    def _draw_dendrogram(self) -> p9.ggplot:
        rows: list[dict[str, object]] = []

        def place(number: int, depth: int, leaf: int) -> tuple[float, int]:
            """Lays out a fork and those below it from row `leaf`. Gives its row and the next."""
            test, below = self._tests[number][1], []
            for child, (above, _) in enumerate(self._tests):
                if above == number:
                    row, leaf = place(child, depth + 1, leaf)
                    below.append(row)
            y, leaf = (float(np.mean(below)), leaf) if below else (leaf, leaf + 1)
            p = np.nanmax([test.p_value, test.p_shift])
            text = f"N{number}: {test.sizes[0]} | {test.sizes[1]}\n"
            text += "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
            kind = "Split" if test.split else "Left whole"
            node = {"x": depth, "y": y, "text": text, "kind": kind}
            rows.extend(node | {"to": to} for to in below or [np.nan])
            return y, leaf

        leaves = place(0, 0, 0)[1]
        table = pd.DataFrame(rows)
        lines = table.dropna()
        segments = p9.geom_segment(p9.aes(xend="x + 1", yend="to"), lines, colour=theme.GREY)
        return (
            p9.ggplot(table.drop_duplicates("text"), p9.aes("x", "y"))
            + (segments if len(lines) else None)
            + p9.geom_label(p9.aes(label="text", colour="kind"), size=8)
            + p9.scale_colour_manual({"Split": theme.FIT, "Left whole": theme.INK}, guide=None)
            + p9.scale_x_continuous(breaks=[], expand=(0, 0.6))
            + p9.scale_y_reverse(breaks=[], expand=(0, 0.7))
            + p9.labs(x="", y="")
            + theme.theme(min(0.8 + 0.5 * leaves, 16))
        )

    def _draw_signals(self) -> p9.ggplot:
        data, (x, axis), means = self._field, _along(self._field), self.means
        traces, averages, titles = [], [], []
        for number in range(min(self._group.max() + 1, _MOST_CLUSTERS)):
            members = np.flatnonzero(self._group == number)
            titles.append(f"Cluster {number + 1} ({counted(len(members), 'ROI')})")
            own = means[means["cluster"] == number + 1].assign(along=x, panel=titles[-1])
            averages.append(parts.some_rows(own, 1500))
            for roi in members[spread_over(len(members), _MOST_TRACES)]:
                traces.append(parts.some_rows(own.assign(mean=data.responses[roi], roi=roi), 1500))
        kind, columns = {"panel": pd.CategoricalDtype(titles)}, 1 + (len(titles) > 5)
        rois = pd.concat(traces).astype(kind)
        return (
            p9.ggplot(pd.concat(averages).astype(kind), p9.aes("along", "mean"))
            + p9.geom_line(p9.aes(group="roi"), rois, colour=parts.PALE, size=0.2)
            + p9.geom_ribbon(p9.aes(ymin="q2.5", ymax="q97.5", fill="factor(cluster)"), alpha=0.4)
            + p9.geom_line(p9.aes(colour="factor(cluster)"), size=0.5)
            + p9.scale_colour_manual(self._colours(), guide=None)
            + p9.scale_fill_manual(self._colours(), guide=None)
            + p9.facet_wrap("panel", ncol=columns)
            + axis
            + p9.labs(y="Response (z)")
            + theme.theme(theme.grid_height(len(titles), columns, 1.3))
        )

    def _draw_map(self) -> p9.ggplot | None:
        colours = self._colours()
        shapes = {k: _SHAPES[max(k - 1, 0) // len(_HUES) % len(_SHAPES)] for k in colours}
        by_colour = p9.scale_colour_manual(colours, name="Cluster")
        by_shape = p9.scale_shape_manual(shapes, name="Cluster")
        looks = dict.fromkeys(("colour", "shape"), "factor(cluster)")
        return parts.field_map(self.membership, by_colour, by_shape, **looks)

    def _draw_membership(self) -> p9.ggplot | None:
        table = self.membership.reindex(columns=["cluster", "silhouette"]).dropna()
        if table.empty:
            return None
        return (
            p9.ggplot(table, p9.aes("factor(cluster)", "silhouette", colour="factor(cluster)"))
            + p9.geom_hline(yintercept=0, colour=theme.GREY)
            + p9.geom_jitter(width=0.15, height=0, random_state=1, alpha=0.7, stroke=0, size=2.5)
            + p9.scale_colour_manual(self._colours(), guide=None)
            + p9.labs(x="Cluster", y="Silhouette")
            + theme.theme(2.6)
        )

    def _draw_nodes(self) -> p9.ggplot:
        x, axis = _along(self._field)
        curves = [
            pd.DataFrame({"x": x, "y": test.difference, "reach": test.half_width, "node": f"N{n}"})
            for n, (_, test) in enumerate(self._tests[:_MOST_NODES])
        ]
        table = pd.concat(parts.some_rows(curve, 1500) for curve in curves)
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

    _plots = (
        Plot(
            "signals",
            "The clusters",
            f"Each cluster's mean with its 95% band, over up to {_MOST_TRACES} of its ROIs in "
            f"grey. At most {_MOST_CLUSTERS} clusters are drawn.",
            _draw_signals,
        ),
        Plot(
            "map",
            "Clusters over the field",
            "Each ROI at its place. Any in grey were left out.",
            _draw_map,
        ),
        Plot(
            "membership",
            "How well each ROI belongs",
            "Near 1, only its own cluster's shape fits an ROI. Near 0, another fits as well.",
            _draw_membership,
        ),
        Plot(
            "dendrogram",
            "The splits that were tried",
            "The ROIs on each side, and the larger of the two p-values. Orange splits were "
            "kept. ROIs may change sides afterwards, so the sizes need not add up.",
            _draw_dendrogram,
        ),
        Plot(
            "nodes",
            "The test of each split",
            "The difference in shape between its two sides in the held-out data, with a "
            f"simultaneous band, for up to {_MOST_NODES} splits. p asks whether the whole curve "
            "repeats the difference that was found, so it can be small where the band covers "
            "zero.",
            _draw_nodes,
        ),
    )


def _along(data: FieldResponses) -> tuple[Array, list[Any]]:
    """Where each point is drawn, and that axis. Stimuli that one column sets are marked by it."""
    stimulus, place = data.points.to_numpy()[:, [0, -1]].T
    x, name = place + np.ptp(place) * stimulus, str(data.points.columns[-1])
    title = "Time (s)" if name == "time_s" else theme.plain(name)
    others = list(data.points.columns[1:-1])
    if len(others) == 1:
        marks = parts.some_rows(data.points.assign(x=x).groupby("stimulus").mean(), _MOST_MARKS)
        labels = [f"{value:.3g}" for value in marks[others[0]]]
        axis = p9.scale_x_continuous(breaks=list(marks["x"]), labels=labels)
        each = "a trial's time" if name == "time_s" else title
        return x, [axis, p9.labs(x=f"{theme.plain(others[0])}, each step with {each} within it")]
    steps = f"steps of {' and '.join(others)}" if others else "the stimuli"
    return x, [p9.labs(x=title + f", with {steps} end to end" * bool(stimulus.any()))]
