"""Do two conditions give the same latent signal, and if not, when do they differ?"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.fluorescence.analyses.base import (
    REPLICATES,
    Analysis,
    AnalysisRequest,
    alpha_option,
)
from melanozoo.fluorescence.analyses.contrast import (
    THRESHOLDS,
    Contrast,
    contrast,
    p_value,
    pooled_signal,
    shared_scales,
)
from melanozoo.fluorescence.inference.latent import HYPERPARAMETERS
from melanozoo.fluorescence.recording.samples import RoiSamples
from melanozoo.fluorescence.warping import WARP, is_warped, named_warp
from melanozoo.io import Table
from melanozoo.options import Option, list_of, positive, text
from melanozoo.phrases import counted, listed
from melanozoo.stats.arrays import Array

THRESHOLD = Option("threshold", 3.0, positive, "The z at which p_euler counts stretches.")
OPTIONS = (
    Option("levels", None, list_of(text), "The two conditions to compare, as in local,global."),
    WARP,
    alpha_option(0.05),
    REPLICATES,
    THRESHOLD,
)
_NULLS = {
    "permutation": "permuting whole trials between the conditions",
    "rotation": "randomly rotating the contrast among whole trials",
    "signs": "flipping the signs of single samples' residuals",
}
_NULL_NOTES = {
    "rotation": "There are too few trials to permute, so the null mixes whole trials at random. "
    "That assumes Gaussian trials and has little power; four trials a side give an exact test.",
    "signs": "With one trial a condition, the null assumes independent noise. A change of gain or "
    "baseline from one trial to the next cannot be told from an effect of the condition.",
}


class Equality(Analysis):
    _command = "test-equality"
    _title = "Equality of two latent signals"

    def __init__(self, request: AnalysisRequest, by: str) -> None:
        options, frame = request.options, request.table.frame
        self.levels = _two_levels(request.table, by, options["levels"])
        self._request = request.part(frame[frame[by].isin(self.levels)])
        self._recording = recording = RoiSamples.of(self._request.table, apart=[by])
        self._in_first = in_first = (recording.frame[by] == self.levels[0]).to_numpy()
        _require_overlap(recording.time, in_first, self.levels)
        first = np.bincount(recording.trial, in_first) > 0
        if recording.trials > len(recording.value) / 3:
            raise InputError(
                f"The {recording.trials:,} trials of {request.source} have under 3 samples each.",
                "Check the column trial: it should number the repeats of the stimulus.",
            )
        self._trials = [int(first.sum()), int((~first).sum())]

        warp, rng, alpha = named_warp(options, recording.time), request.rng(), options["alpha"]
        time, centred = warp(recording.time), recording.value - recording.value.mean()
        self._scales = shared_scales(time, centred, recording.trial, rng)
        points = max(200, math.ceil(4 * np.ptp(time) / self._scales.lengthscale))
        grid = np.linspace(time.min(), time.max(), points)
        pooled = pooled_signal(time, centred, self._scales)
        self._contrast = found = contrast(
            pooled, centred, recording.trial, first, grid, options["replicates"], alpha, rng
        )

        self.p_value = found.p_value
        self.p_euler = p_value(found.euler(options["threshold"]))
        self._critical_z = found.critical_z(alpha)
        self.difference = difference_table(found, warp.inverse(grid), self._critical_z)
        self.regions = _regions(self.difference, self._critical_z)
        self.verdict = self._say()
        self.notes = [_NULL_NOTES[found.null]] if found.null in _NULL_NOTES else []
        if (
            self.p_value <= (1 + (self._trials[0] == self._trials[1])) / len(found.z)
            and len(found.z) <= options["replicates"]
        ):
            sizes = " and ".join(map(str, self._trials))
            self.notes.append(
                f"The largest z has the smallest p-value that {sizes} trials can give."
            )
        if by != "condition":
            self.notes += recording.pooling_notes()

    @property
    def euler(self) -> pd.DataFrame:
        """The Euler characteristic at each threshold, beside its null."""
        counts = np.array([self._contrast.euler(threshold) for threshold in THRESHOLDS])
        low, high = np.quantile(counts[:, 1:], [0.025, 0.975], axis=1)
        null = {"null_mean": counts[:, 1:].mean(axis=1), "null_q2.5": low, "null_q97.5": high}
        return pd.DataFrame({"z": THRESHOLDS, "observed": counts[:, 0]} | null)

    def summary(self) -> pd.DataFrame:
        """The stretches that differ."""
        return self.regions

    def _say(self) -> str:
        first, second = self.levels
        numbers = (
            f"p = {self.p_value:.3g} by the largest z; p = {self.p_euler:.3g} by the Euler "
            f"characteristic at z = {self._request.options['threshold']:g}"
        )
        if self.regions.empty:
            reach = float((self.difference["upper"] - self.difference["lower"]).median() / 2)
            return (
                f"No difference between {first} and {second} was found ({numbers}). One smaller "
                f"than about {reach:.2g} could have been missed."
            )
        stretches = counted(len(self.regions), "stretch", "stretches")
        return f"{first} and {second} differ in {stretches} of time ({numbers})."

    def _facts(self) -> dict[str, Any]:
        return {
            "p_value": self.p_value,
            "p_euler": self.p_euler,
            "regions": self.regions[["start_s", "end_s"]].to_numpy(),
            "levels": self.levels,
            "trials": self._trials,
            "largest_z": self._contrast.largest_z[0],
            "critical_z": self._critical_z,
            "null": self._contrast.null,
            "replicates": len(self._contrast.z) - 1,
            "hyperparameters": dict(
                zip(HYPERPARAMETERS, dataclasses.astuple(self._scales), strict=False)
            ),
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"difference": self.difference, "regions": self.regions, "euler": self.euler}

    def _methods(self) -> str:
        warped = " on time warped by the stimulus" * is_warped(self._request.options)
        first, second = (counted(count, "trial") for count in self._trials)
        return (
            f"The latent signals under {self.levels[0]} ({first}) and {self.levels[1]} ({second}) "
            f"were estimated by Gaussian process regression{warped}, with a squared exponential "
            f"kernel (lengthscale {self._scales.lengthscale:.3g} s) fitted without the labels. "
            "Their difference was divided by its posterior standard deviation. The largest such z "
            "and the number of stretches beyond a threshold were compared with "
            f"{len(self._contrast.z) - 1:,} replicates, made by {_NULLS[self._contrast.null]}."
        )


def difference_table(found: Contrast, time: Array, critical_z: float) -> pd.DataFrame:
    difference, sd = found.difference[0], found.sd[0]
    band = {"lower": difference - critical_z * sd, "upper": difference + critical_z * sd}
    return pd.DataFrame(
        {"time_s": time, "difference": difference, "sd": sd, "z": found.z[0]} | band
    )


def _regions(table: pd.DataFrame, critical_z: float) -> pd.DataFrame:
    """The stretches where the band leaves out zero, each reaching halfway to its neighbours."""
    time, z, difference = (table[name].to_numpy() for name in ("time_s", "z", "difference"))
    edges = np.concatenate([time[:1], (time[1:] + time[:-1]) / 2, time[-1:]])
    sign = np.sign(z) * (np.abs(z) > critical_z)
    changes = np.flatnonzero(np.diff(sign, prepend=0, append=0))
    rows = []
    for start, end in itertools.pairwise(changes):
        if sign[start]:
            peak = start + np.abs(z[start:end]).argmax()
            rows.append((edges[start], edges[end], time[peak], difference[peak], z[peak]))
    return pd.DataFrame(
        rows, columns=["start_s", "end_s", "peak_s", "difference", "z"], dtype=float
    )


def _two_levels(table: Table, by: str, asked: Sequence[str] | None) -> list[str]:
    samples = table.frame["fluorescence"].notna().groupby(table.frame[by], sort=False).sum()
    present = list(map(str, samples.index))
    levels = [_as_in_file(level, present) for level in asked] if asked else present
    if not asked and len(levels) == 1:
        raise InputError(
            f"In {table.source}, {by} is always {present[0]!r}: the other has no rows.",
            "Give data with two conditions, and check --by and --where.",
        )
    if len(set(levels)) != 2 or len(levels) != 2:
        raise InputError(
            f"The test compares two values of {by}, not {listed(levels)}.",
            "Choose two with --set levels=A,B.",
        )
    for level in levels:
        if samples.get(level, 0) < 3:
            found = counted(int(samples.get(level, 0)), "row").replace("0 rows", "no rows")
            raise InputError(
                f"The condition {level!r} has {found} with a fluorescence in {table.source}.",
                f"Each condition needs at least 3. The values of {by} are {listed(present)}.",
            )
    return levels


def _as_in_file(level: str, present: list[str]) -> str:
    """90 also names a label that the file writes as 90.0."""
    if level in present:
        return level
    same = pd.to_numeric(pd.Series(present), errors="coerce") == pd.to_numeric(level, "coerce")
    return present[int(same.argmax())] if same.sum() == 1 else level


def _require_overlap(time: Array, in_first: np.ndarray, levels: list[str]) -> None:
    (a, b), (c, d) = ((part.min(), part.max()) for part in (time[in_first], time[~in_first]))
    if min(b, d) <= max(a, c):
        raise InputError(
            f"{levels[0]} runs from {a:g} to {b:g} s and {levels[1]} from {c:g} to {d:g} s, so "
            "there is no time at which to compare them.",
            "Measure time_s from the start of each trial.",
        )
