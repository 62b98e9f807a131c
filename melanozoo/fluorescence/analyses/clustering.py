"""How many kinds of response are there among the ROIs?

Splits are found on some trials and tested on the others. A test on the data that chose a split
would find noise significant.
"""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from melanozoo.errors import InputError
from melanozoo.fluorescence.analyses.base import REPLICATES, Analysis, AnalysisRequest, alpha_option
from melanozoo.fluorescence.analyses.equality import THRESHOLD
from melanozoo.fluorescence.analyses.field_responses import (
    MOST_ROIS,
    POPULATION_OPTIONS,
    Population,
    population_of_samples,
)
from melanozoo.fluorescence.analyses.partition import exactly, joined
from melanozoo.fluorescence.analyses.responsiveness import SHIFTS, response_tests
from melanozoo.fluorescence.analyses.splits import ForkTest, HeldOut
from melanozoo.options import Option, integer
from melanozoo.phrases import counted, in_prose, listed
from melanozoo.stats.arrays import Z_95, Indices

_POOR_CORRELATION = 0.5
OPTIONS = (
    *POPULATION_OPTIONS,
    Option("clusters", None, integer(1, MOST_ROIS), "How many; by default, as the tests support."),
    Option("fdr", None, alpha_option(0.05).parse, "Keep only ROIs that respond, at this rate."),
    alpha_option(0.01),
    REPLICATES,
    THRESHOLD,
)


class Clustering(Analysis):
    _command = "cluster"
    _title = "Clusters of ROIs"
    _rows_above_plots = 0  # the tests of the splits are evidence, not the answer

    def __init__(self, request: AnalysisRequest, population: Population | None = None) -> None:
        self._request, options, rng = request, request.options, request.rng()
        data = population or population_of_samples(request.table, options, rng)
        self.notes = list(data.notes)
        if options.get("fdr"):
            responds = (
                response_tests(data, SHIFTS.default, rng)["q_value"].to_numpy() <= options["fdr"]
            )
            data = data.only(responds)
            self.notes.append(
                f"{int((~responds).sum()):,} of {len(responds):,} ROIs showed no response, at a "
                f"false discovery rate of {options['fdr']:g}."
            )
        count = len(data.folds)
        if count < (needed := max(2, options["clusters"] or 0)):
            which = "that respond" if options.get("fdr") else "with a signal that varies"
            raise InputError(
                f"{request.table.source} has {counted(count, 'ROI')} {which}.",
                f"Give {needed} or more.",
            )
        self._population, self._held_out = data, HeldOut(data, options, rng)
        self._tests: list[tuple[int, ForkTest]] = []  # each with the number of the fork above it
        group = self._held_out.whole.settled(self._rejoined(self._split_from_the_top()))
        supported = int(group.max()) + 1
        if options["clusters"]:
            group = exactly(options["clusters"], self._held_out.whole, group)
            self.notes.append(
                f"You asked for {options['clusters']}; the tests support {supported}."
            )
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

    def _split_from_the_top(self) -> Indices:
        shapes = self._held_out.found
        group, waiting = np.zeros(len(shapes.values), np.intp), deque([(0, -1)])
        while waiting:
            number, above = waiting.popleft()
            if len(rows := np.flatnonzero(group == number)) > 1:
                first = shapes[rows].fork()[0]
                self._tests.append((above, test := self._held_out.test(rows, first)))
                if test.split:
                    group[rows[~first]] = new = group.max() + 1
                    group = shapes.settled(group)
                    waiting += [(each, len(self._tests) - 1) for each in (number, new)]
        return group

    def _rejoined(self, group: Indices) -> Indices:
        """An early split may cut through a kind, whose parts then end as neighbours."""
        shapes, apart = self._held_out.found, set()
        while group.max() > 1:
            for pair in shapes.nearest_pairs(group):
                rows = np.flatnonzero(np.isin(group, pair))
                first = group[rows] == pair[0]
                if (key := (rows.tobytes(), first.tobytes())) not in apart:
                    if not self._held_out.test(rows, first).split:
                        group = shapes.settled(joined(group, pair))
                        break
                    apart.add(key)
            else:
                break
        return group

    def _membership(self) -> pd.DataFrame:
        """`silhouette` is 1 where only its own cluster fits an ROI, and 0 midway to the next."""
        data, shapes, group = self._population, self._held_out.whole, self._group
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
        data, parts = self._population, []
        for number in range(self._group.max() + 1):
            responses = data.responses[members := self._group == number]
            reach, count = np.zeros(responses.shape[1]), len(responses)
            if count > 1:
                reach = (
                    special.stdtrit(count - 1, 0.975) * responses.std(axis=0, ddof=1) / count**0.5
                )
            if data.blocks is None:  # noise that the ROIs share shows only between trials
                folds = data.folds[members].mean(axis=0)
                reach = np.maximum(
                    reach, Z_95 * np.sqrt(folds.var(axis=0, ddof=1).mean() / len(folds))
                )
            mean = responses.mean(axis=0)
            band = {"mean": mean, "q2.5": mean - reach, "q97.5": mean + reach}
            parts.append(data.points.assign(cluster=number + 1, **band))
        table = pd.concat(parts, ignore_index=True)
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

    def _facts(self) -> dict[str, Any]:
        return {
            "n_clusters": self._group.max() + 1,
            "clusters": dict(zip(self.clusters["roi"], self.clusters["cluster"], strict=True)),
            "nodes": self.nodes.to_dict("records"),
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {name: getattr(self, name) for name in ("clusters", "membership", "means", "nodes")}

    def _methods(self) -> str:
        options, by_trial = self._request.options, self._population.blocks is None
        held = "a third of the repeats" if by_trial else "alternate blocks of time"
        noise = " and against the noise between trials" * by_trial
        asked = f" Clusters were then joined or split until there were {options['clusters']}."
        return (
            f"Each ROI's response was estimated by {self._population.smoothing}. ROIs were split "
            f"in two by their shape, again and again, with {held} held out. On those data each "
            f"split was tested against relabelled ROIs{noise}, and kept if p was at most "
            f"{options['alpha']:g}. Neighbouring clusters that failed that test were joined, and "
            "each ROI went to the cluster that it was most like over all the data."
            + asked
            * bool(options["clusters"])
        )
