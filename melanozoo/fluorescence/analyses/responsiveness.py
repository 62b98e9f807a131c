"""Which ROIs respond at all? Those whose trials agree better in step than shifted in time."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9
from scipy import fft, stats

from melanozoo.errors import InputError
from melanozoo.fluorescence.analyses import base, field_responses
from melanozoo.fluorescence.recording.samples import read_with_positions
from melanozoo.fluorescence.results import plot_parts as parts
from melanozoo.io import Table
from melanozoo.model import Plot
from melanozoo.options import Option, Options
from melanozoo.report import theme
from melanozoo.results.storage import PathLike
from melanozoo.stats.arrays import Array

SHIFTS = replace(base.REPLICATES, default=9999)
OPTIONS = (
    Option("fdr", 0.05, base.rate, "The false discovery rate."),
    SHIFTS,
    *field_responses.FIELD_OPTIONS,
)
_COLOURS = {"Responds": theme.FIT, "No response found": theme.GREY}
_FEWEST_STRETCHES = 60  # smoothing may not leave so few that removing a line would matter
_FARTHEST = 3.0  # sds


def test_response(
    data: Any,
    *,
    out: PathLike | None = None,
    seed: int = 1,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    **options: Any,
) -> "Responsiveness":
    """Test whether each ROI responds at all, with the false discovery rate held.

    Returns a result with `rois` (each one's test), `responding` (the samples of those that do),
    `plot()` and `save()`.

    Args:
        data: files, a suite2p folder or a DataFrame, with repeated trials of each ROI.
        out: a folder for rois.csv, responding.csv, result.json and report.html.
        columns, where: as for `fit`.
        options: fdr, stimuli, warp, replicates, and those for reading files.
    """
    settings = base.checked_settings(OPTIONS, options, out)
    table = read_with_positions(
        data, field_responses.field_columns(settings), columns, where, settings
    )
    return base.saved(Responsiveness(table, settings, seed), out)


test_response.__test__ = False  # type: ignore[attr-defined]


def response_tests(
    field: field_responses.FieldResponses, replicates: int, rng: np.random.Generator
) -> pd.DataFrame:
    """One row for each ROI in use. A shifted trial keeps its own events, skew and memory."""
    if field.frames is None:
        raise InputError(
            "Some ROI has no repeated trial, so its response cannot be told from its noise.",
            "Give two or more repeats of a stimulus; --set onsets=... cuts a continuous recording.",
        )
    first, second = np.array(list(itertools.combinations(range(field.folds.shape[1]), 2))).T
    shifts, rows = rng.random((field.folds.shape[1], replicates + 1)), []
    shifts[:, 0] = 0
    for frames, smooth in zip(field.frames, field.folds, strict=True):
        frames = np.nan_to_num(frames[:, ~np.isnan(frames).all(axis=0)])
        spectra, count = fft.rfft(_without_memory(frames)), frames.shape[1]
        width = min(field.lengthscale_frames, count / _FEWEST_STRETCHES)
        spectra *= np.exp(-((np.pi * fft.rfftfreq(count) * width) ** 2))
        products = fft.irfft(spectra[first] * spectra[second].conj(), count)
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


class Responsiveness(base.Analysis):
    _command = "test-response"
    _title = "Which ROIs respond"

    def __init__(self, table: Table, options: Options, seed: int) -> None:
        super().__init__(table, options, seed)
        data = field_responses.responses_of_samples(table, options, self._rng)
        tests = response_tests(data, options["replicates"], self._rng)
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
        table = self._table
        rows = table.frame[table.frame["roi"].isin(self.rois["roi"][self.rois["responds"]])]
        unit = table.units.get("fluorescence")
        rows = rows.rename(columns={"fluorescence": f"fluorescence ({unit})"} if unit else {})
        rows.attrs["simulated"] = self._table.simulated
        return rows

    def summary(self) -> pd.DataFrame:
        return self.rois

    def _record(self) -> dict[str, Any]:
        return {"responding": list(self.rois["roi"][self.rois["responds"]])}

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"rois": self.rois, "responding": self.responding}
        if self._table.simulated:  # a file is known to be simulated by the truth beside it
            tables["responding.truth"] = pd.DataFrame(columns=["parameter", "true_value"])
        return tables

    def _methods(self) -> str:
        options = self._options
        return (
            "Each trial's linear trend and first-order memory were removed, and it was smoothed. "
            "The summed cross-products of an ROI's repeats were compared with "
            f"{options['replicates']:,} replicates, in which each repeat was shifted circularly in "
            f"time. The false discovery rate was held at {options['fdr']:g} by Benjamini and "
            "Hochberg's procedure."
        )

    def _verdicts(self) -> pd.DataFrame:
        return self.rois.assign(verdict=np.where(self.rois["responds"], *_COLOURS))

    def _draw_reliability(self) -> p9.ggplot:
        tested = self._verdicts().dropna(subset="p_value")
        return (
            p9.ggplot(tested, p9.aes("reliability", "p_value", colour="verdict"))
            + p9.geom_point(size=2.5, stroke=0, alpha=0.7)
            + p9.scale_y_log10()
            + p9.scale_colour_manual(_COLOURS, name=" ")
            + p9.labs(x="Mean correlation between repeats", y="p")
            + theme.theme(3.2)
        )

    def _draw_map(self) -> p9.ggplot | None:
        colours = p9.scale_colour_manual(_COLOURS, name=" ")
        return parts.field_map(self._verdicts(), colours, colour="verdict")

    _plots = (
        Plot(
            "reliability",
            "Each ROI's test",
            "A point for each ROI. p is small where its repeats agree best in step.",
            _draw_reliability,
        ),
        Plot("map", "Responses over the field", "Each ROI at its place.", _draw_map),
    )
