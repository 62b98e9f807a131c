"""Which ROIs respond at all? Those whose trials agree better in step than shifted in time."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, stats

from melanozoo.errors import InputError
from melanozoo.fluorescence.analyses.base import REPLICATES, Analysis, AnalysisRequest, alpha_option
from melanozoo.fluorescence.analyses.field_responses import (
    POPULATION_OPTIONS,
    Population,
    population_of_samples,
)
from melanozoo.stats.arrays import Array

SHIFTS = dataclasses.replace(REPLICATES, default=9999)
OPTIONS = (
    *POPULATION_OPTIONS,
    dataclasses.replace(alpha_option(0.05), name="fdr", description="The false discovery rate."),
    SHIFTS,
)
_FEWEST_STRETCHES = 60  # smoothing may not leave so few that removing a line would matter
_FARTHEST = 3.0  # sds


def response_tests(
    population: Population, replicates: int, rng: np.random.Generator
) -> pd.DataFrame:
    """One row for each ROI in use. A shifted trial keeps its own events, skew and memory."""
    if population.frames is None:
        raise InputError(
            "Some ROI has no repeated trial, so its response cannot be told from its noise.",
            "Give two or more repeats of a stimulus; --set onsets=... cuts a continuous recording.",
        )
    first, second = np.array(list(itertools.combinations(range(population.folds.shape[1]), 2))).T
    shifts, rows = rng.random((population.folds.shape[1], replicates + 1)), []
    shifts[:, 0] = 0
    for frames, smooth in zip(population.frames, population.folds, strict=True):
        frames = np.nan_to_num(frames[:, ~np.isnan(frames).all(axis=0)])
        waves, count = fft.rfft(_without_memory(frames)), frames.shape[1]
        width = min(population.lengthscale_frames, count / _FEWEST_STRETCHES)
        waves *= np.exp(-((np.pi * fft.rfftfreq(count) * width) ** 2))
        products = fft.irfft(waves[first] * waves[second].conj(), count)
        steps = (shifts * count).astype(np.intp)
        lags = (steps[first] - steps[second]) % count
        agreement = np.take_along_axis(products, lags, axis=1).sum(axis=0)
        reliability = np.corrcoef(smooth)[first, second].mean()
        rows.append((reliability, np.mean(agreement >= agreement[0] - 1e-9)))
    table = pd.DataFrame(rows, columns=["reliability", "p_value"])
    return table.assign(q_value=stats.false_discovery_control(table["p_value"]))


def _without_memory(folds: Array) -> Array:
    """Slow noise would swamp a response, and a shift would put a jump where its ends meet."""
    now, before = folds[:, 1:], folds[:, :-1]
    carried = max(np.sum(now * before) / (np.sum(folds**2) + 1e-300), 0)
    fresh = np.hstack([folds[:, :1] * np.sqrt(1 - carried**2), now - carried * before])
    reach = _FARTHEST * np.quantile(np.abs(fresh), 0.68)  # so that rare transients do not either
    return np.clip(fresh, -reach, reach) if reach else fresh


class Responsiveness(Analysis):
    _command = "test-response"
    _title = "Which ROIs respond"

    def __init__(self, request: AnalysisRequest) -> None:
        self._request, options, rng = request, request.options, request.rng()
        self._population = data = population_of_samples(request.table, options, rng)
        tests = response_tests(data, options["replicates"], rng)
        self.rois = data.rois.join(tests.set_index(data.rois.index[data.used]))
        self.rois["responds"] = self.rois["q_value"] <= options["fdr"]
        self.verdict = (
            f"{self.rois['responds'].sum():,} of {len(tests):,} ROIs respond, at a false discovery "
            f"rate of {options['fdr']:g}."
        )
        self.notes = list(data.notes)
        if data.folds.shape[1] == 2:
            self.notes.append(
                "Two repeats have few shifts to compare with, so weak responses are missed."
            )

    @property
    def responding(self) -> pd.DataFrame:
        """The samples of the ROIs that respond, ready for `fit` or another analysis."""
        table = self._request.table
        rows = table.frame[table.frame["roi"].isin(self.rois["roi"][self.rois["responds"]])]
        unit = table.units.get("fluorescence")
        rows = rows.rename(columns={"fluorescence": f"fluorescence ({unit})"} if unit else {})
        rows.attrs["simulated"] = self._request.simulated
        return rows

    def summary(self) -> pd.DataFrame:
        return self.rois

    def _facts(self) -> dict[str, Any]:
        return {"responding": list(self.rois["roi"][self.rois["responds"]])}

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"rois": self.rois, "responding": self.responding}
        if self._request.simulated:  # a file is known to be simulated by the truth beside it
            tables["responding.truth"] = pd.DataFrame(columns=["parameter", "true_value"])
        return tables

    def _methods(self) -> str:
        options = self._request.options
        return (
            "Each trial's linear trend and first-order memory were removed, and it was smoothed. "
            "The summed cross-products of an ROI's repeats were compared with "
            f"{options['replicates']:,} replicates, in which each repeat was shifted circularly in "
            f"time. The false discovery rate was held at {options['fdr']:g} by Benjamini and "
            "Hochberg's procedure."
        )
