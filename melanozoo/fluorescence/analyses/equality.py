"""Do two conditions give the same latent signal, and if not, when do they differ?"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.errors import InputError
from melanozoo.fluorescence.analyses import base
from melanozoo.fluorescence.analyses.contrast import contrast, p_value, shared_scales
from melanozoo.fluorescence.gp.frames import Frames
from melanozoo.fluorescence.gp.kernels import BumpKernel
from melanozoo.fluorescence.recording.samples import COLUMNS, RoiSamples, read_with_positions
from melanozoo.fluorescence.recording.stimuli import WARP, is_warped, named_warp
from melanozoo.fluorescence.results import plot_parts as parts
from melanozoo.io import READER_OPTIONS, Column, Table
from melanozoo.model import Plot
from melanozoo.options import Option, Options, list_of, text
from melanozoo.phrases import counted, listed
from melanozoo.report import theme
from melanozoo.results.storage import PathLike
from melanozoo.stats.arrays import Array, Mask

_LEVELS = Option(
    "levels", None, list_of(text), "The two conditions to compare, as in local,global."
)
OPTIONS = (_LEVELS, WARP, base.alpha_option(0.05), base.REPLICATES, base.THRESHOLD, *READER_OPTIONS)
_THRESHOLDS = np.linspace(0, 10, 41)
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


def test_equality(
    data: Any,
    *,
    by: str = "condition",
    out: PathLike | None = None,
    seed: int = 1,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Test whether two conditions have the same latent signal.

    Returns a result with `p_value`, `p_euler`, `regions`, `difference`, `euler`, `plot()` and
    `save()`; for several ROIs, a dict of them.

    Args:
        data: a file or a DataFrame.
        by: the column that holds the conditions.
        out: a folder for result.json, the tables and report.html.
        columns, where: as for `fit`.
        options: levels, warp, alpha, replicates, threshold, and those for reading files.
    """
    if by in ("time_s", "fluorescence"):
        raise InputError(f"{by} cannot hold the conditions.", "Give --by a column of labels.")
    wanted = [*(c for c in COLUMNS if c.name != by), Column(by, "The condition.", "label")]
    settings = base.checked_settings(OPTIONS, options, out)
    table = read_with_positions(data, wanted, columns, where, settings)
    analyse = partial(Equality, options=settings, seed=seed, by=by)
    return base.saved(analyse(table) if by == "roi" else base.for_each_roi(table, analyse), out)


test_equality.__test__ = False  # type: ignore[attr-defined]  # or pytest collects it on import


class Equality(base.Analysis):
    _command = "test-equality"
    _title = "Equality of two latent signals"

    def __init__(self, table: Table, options: Options, seed: int, by: str) -> None:
        self.levels = _two_levels(table, by, options["levels"])
        table = replace(table, frame=table.frame[table.frame[by].isin(self.levels)])
        super().__init__(table, options, seed)
        self._recording = recording = RoiSamples.of(table, apart=[by])
        self._in_first = in_first = (recording.frame[by] == self.levels[0]).to_numpy()
        _require_overlap(recording.time, in_first, self.levels)
        first = np.bincount(recording.trial, in_first) > 0
        if recording.trials > len(recording.value) / 3:
            raise InputError(
                f"The {recording.trials:,} trials of {base.source_of(table)} have under 3 samples "
                "each.",
                "Check the column trial: it should number the repeats of the stimulus.",
            )
        self._trials = [int(first.sum()), int((~first).sum())]

        warp, rng, alpha = named_warp(options, recording.time), self._rng, options["alpha"]
        time, centred = warp(recording.time), recording.value - recording.value.mean()
        self._scales = shared_scales(time, centred, recording.trial, rng)
        points = max(200, math.ceil(4 * np.ptp(time) / self._scales.lengthscale_s))
        grid = np.linspace(time.min(), time.max(), points)
        pooled = BumpKernel().signal(Frames.of(time, centred), self._scales)
        self._contrast = found = contrast(
            pooled, centred, recording.trial, first, grid, options["replicates"], alpha, rng
        )

        self.p_value = found.p_value
        self.p_euler = p_value(found.euler(options["threshold"]))
        self._critical_z = found.critical_z(alpha)
        difference, reach = found.difference[0], self._critical_z * found.sd[0]
        curve = {"difference": difference, "sd": found.sd[0], "z": found.z[0]}
        band = {"lower": difference - reach, "upper": difference + reach}
        self.difference = pd.DataFrame({"time_s": warp.inverse(grid)} | curve | band)
        self.regions = _regions(self.difference, self._critical_z)
        self.verdict = self._say()
        self.notes = [_NULL_NOTES[found.null]] if found.null in _NULL_NOTES else []
        smallest = (1 + (self._trials[0] == self._trials[1])) / len(found.z)
        if self.p_value <= smallest and len(found.z) <= options["replicates"]:
            sizes = " and ".join(map(str, self._trials))
            self.notes += [f"The largest z has the smallest p-value that {sizes} trials can give."]
        if by != "condition":
            self.notes += recording.pooling_notes()

    @property
    def euler(self) -> pd.DataFrame:
        """The Euler characteristic at each threshold, beside its null."""
        counts = np.array([self._contrast.euler(threshold) for threshold in _THRESHOLDS])
        low, high = np.quantile(counts[:, 1:], [0.025, 0.975], axis=1)
        null = {"null_mean": counts[:, 1:].mean(axis=1), "null_q2.5": low, "null_q97.5": high}
        return pd.DataFrame({"z": _THRESHOLDS, "observed": counts[:, 0]} | null)

    def summary(self) -> pd.DataFrame:
        """The stretches that differ."""
        return self.regions

    def _say(self) -> str:
        first, second = self.levels
        numbers = (
            f"p = {self.p_value:.3g} by the largest z; p = {self.p_euler:.3g} by the Euler "
            f"characteristic at z = {self._options['threshold']:g}"
        )
        if self.regions.empty:
            reach = float((self.difference["upper"] - self.difference["lower"]).median() / 2)
            return (
                f"No difference between {first} and {second} was found ({numbers}). One smaller "
                f"than about {reach:.2g} could have been missed."
            )
        stretches = counted(len(self.regions), "stretch", "stretches")
        return f"{first} and {second} differ in {stretches} of time ({numbers})."

    def _record(self) -> dict[str, Any]:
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
            "hyperparameters": self._scales._asdict(),
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"difference": self.difference, "regions": self.regions, "euler": self.euler}

    def _methods(self) -> str:
        warped = " on time warped by the stimulus" * is_warped(self._options)
        first, second = (counted(count, "trial") for count in self._trials)
        return (
            f"The latent signals under {self.levels[0]} ({first}) and {self.levels[1]} ({second}) "
            f"were estimated by Gaussian process regression{warped}, with a squared exponential "
            f"kernel (lengthscale {self._scales.lengthscale_s:.3g} s) fitted without the labels. "
            "Their difference was divided by its posterior standard deviation. The largest such z "
            "and the number of stretches beyond a threshold were compared with "
            f"{len(self._contrast.z) - 1:,} replicates, made by {_NULLS[self._contrast.null]}."
        )

    def _draw_difference(self) -> p9.ggplot:
        first, second = map(theme.plain, self.levels)
        look = {"ymin": -np.inf, "ymax": np.inf, "fill": theme.ORANGE, "alpha": 0.35}
        ends = p9.aes(xmin="start_s", xmax="end_s")
        stretches = p9.geom_rect(ends, self.regions, inherit_aes=False, **look)
        return (
            p9.ggplot(parts.some_rows(self.difference), p9.aes("time_s", "difference"))
            + (stretches if len(self.regions) else None)
            + p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper"), fill=theme.GREY, alpha=0.4)
            + p9.geom_hline(yintercept=0, colour=theme.FIT)
            + p9.geom_line(colour=theme.INK, size=0.5)
            + p9.labs(x="Time (s)", y=f"{first} less {second}")
            + theme.theme(3.0)
        )

    def _draw_signals(self) -> p9.ggplot:
        recording, found, time = self._recording, self._contrast, self.difference["time_s"]
        labels = list(theme.plain_labels(self.levels).values())
        bands = []
        for side, rows in enumerate((self._in_first, ~self._in_first)):
            samples = recording.time[rows], recording.trial[rows], recording.value[rows]
            smooth = parts.normal_band(recording.value.mean() + found.means[side], found.sds[side])
            curves = {
                "Gaussian process": pd.DataFrame({"time_s": time} | smooth),
                "The classical pipeline": parts.classical_band(*samples, time.to_numpy()),
            }
            for name, curve in curves.items():
                bands.append(parts.some_rows(curve).assign(method=name, by=labels[side]))
        colours = dict(zip(labels, (theme.BLUE, theme.VERMILION), strict=True))
        unit = self._table.units.get("fluorescence", "")
        figure = parts.compared_curves(pd.concat(bands), colours, unit)
        return figure + p9.facet_wrap("method", ncol=1) + theme.theme(4.8)

    def _draw_euler(self) -> p9.ggplot:
        return (
            p9.ggplot(self.euler, p9.aes("z"))
            + p9.geom_ribbon(
                p9.aes(ymin="null_q2.5", ymax="null_q97.5"), fill=theme.GREY, alpha=0.35
            )
            + p9.geom_line(p9.aes(y="null_mean"), colour=theme.GREY)
            + p9.geom_vline(xintercept=self._options["threshold"], linetype="dashed")
            + p9.geom_line(p9.aes(y="observed"), colour=theme.FIT, size=0.9)
            + p9.scale_y_sqrt(breaks=[0, 2, 10, 25, 50, 100, 200, 500, 1000])
            + p9.labs(x="Threshold (z)", y="Stretches beyond it")
            + theme.theme(3.0)
        )

    _plots = (
        Plot(
            "difference",
            "The difference",
            "The band holds at all times at once, at the level 1 - alpha. Orange marks the "
            "stretches where it leaves out zero.",
            _draw_difference,
        ),
        Plot(
            "signals",
            "The two signals",
            "With pointwise 95% bands. Below, for comparison: cubic splines averaged over trials.",
            _draw_signals,
        ),
        Plot(
            "euler",
            "The Euler characteristic",
            "The number of separate stretches where the difference is beyond a threshold: "
            "observed in orange, and the mean and central 95% of the null in grey. p_euler is "
            "taken at the dashed line. One long difference counts as little as one blip, so go by "
            "the largest z.",
            _draw_euler,
        ),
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
    columns = ["start_s", "end_s", "peak_s", "difference", "z"]
    return pd.DataFrame(rows, columns=columns, dtype=float)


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


def _require_overlap(time: Array, in_first: Mask, levels: list[str]) -> None:
    (a, b), (c, d) = ((part.min(), part.max()) for part in (time[in_first], time[~in_first]))
    if min(b, d) <= max(a, c):
        raise InputError(
            f"{levels[0]} runs from {a:g} to {b:g} s and {levels[1]} from {c:g} to {d:g} s, so "
            "there is no time at which to compare them.",
            "Measure time_s from the start of each trial.",
        )
