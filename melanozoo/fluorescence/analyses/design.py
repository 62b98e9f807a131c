"""Which stimuli should be shown next?"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.errors import InputError, unknown_name
from melanozoo.fluorescence.recording.experiment import (
    CIRCULAR,
    Axis,
    Observations,
    input_grid,
    periods,
)
from melanozoo.fluorescence.recording.stimuli import CONTRAST_RANGE, FREQUENCY_RANGE_HZ, blue_noise
from melanozoo.fluorescence.results.effects import FittedEffects
from melanozoo.model import Designs
from melanozoo.model.run import check_count, check_seed
from melanozoo.options import NUMBER_PATTERN, Option, Options, number, resolve_options
from melanozoo.registry import get_model
from melanozoo.report import theme
from melanozoo.report.figures import save_plot
from melanozoo.report.proposal import NextProtocol, next_protocol
from melanozoo.results.batch import Batch, open_saved
from melanozoo.results.fit import Fit
from melanozoo.results.storage import PathLike, csv_path, save_table
from melanozoo.stats.arrays import Array, Indices

_RANGE = re.compile(f"([^:]+):{NUMBER_PATTERN}[-:]{NUMBER_PATTERN}")
_STEPS = {1: 72, 2: 21, 3: 8, 4: 5}  # along each stimulus column, by how many there are
_MOST_FRAMES = 64
_NEGLIGIBLE = 1e-3  # share of the variance that a compression may drop
_PANELS = {"sd_now": "Now", "sd_after": "Once these are shown"}


def _ranges(value: Any) -> dict[str, list[float]]:
    expected = ValueError("a low and a high end for each column, as in contrast:0.1-1,size:50-800")
    if isinstance(value, str):
        matches = [_RANGE.fullmatch(item) for item in value.split(",")]
        value = {m[1].strip(): m.groups()[1:] for m in matches if m} if all(matches) else {}
    if not (isinstance(value, Mapping) and value):
        raise expected
    ranges = {str(name): [number(end) for end in ends] for name, ends in value.items()}
    if any(len(ends) != 2 or ends[0] >= ends[1] for ends in ranges.values()):
        raise expected
    return ranges


_RANGES = Option(
    "ranges",
    None,
    _ranges,
    "Where stimuli may lie, as in frequency_hz:1-8,contrast:0.1-1; by default, as recorded.",
)


class Design(pd.DataFrame):
    """The stimuli, one a row, the most useful first.

    `uncertainty` maps the signal's sd over the stimuli, now and once these have been shown; it is
    None for a first batch. `verdict` says in words what was done.
    """

    _metadata: ClassVar[list[str]] = ["verdict", "uncertainty"]
    verdict: str
    uncertainty: pd.DataFrame | None

    def plot(self) -> p9.ggplot:
        """The stimuli, on the map of uncertainty where there is one."""
        return _design_plot(pd.DataFrame(self), self.uncertainty)

    def save(self, out: PathLike) -> list[Path]:
        """Write the stimuli to `out`, and beside it their picture and the map as a table."""
        path = csv_path(out, "stimuli")
        tables = {path: pd.DataFrame(self)}
        if self.uncertainty is not None:
            tables[path.with_suffix(".map.csv")] = self.uncertainty
        for target, table in tables.items():
            save_table(table, target)
        save_plot(self.plot(), path.with_suffix(".map.png"))
        return [*tables, path.with_suffix(".map.png")]


def design(
    fit: Fit | PathLike | None = None,
    *,
    n: int = 30,
    out: PathLike | None = None,
    seed: int = 1,
    **options: Any,
) -> Design | NextProtocol:
    """Choose the next `n` stimuli, each the one that lowers the total variance most.

    For a melanopsin fit, propose the next light protocol instead; see docs/schemes.md.

    Args:
        fit: a `fluorescence-anova` fit, or its folder. With none yet, the batch is blue noise.
        out: a CSV file for the stimuli; the map of uncertainty is written beside it.
        options: ranges, and for a first batch, circular.
    """
    n = check_count("number of stimuli", n, 1, 1000)
    rng = np.random.default_rng(check_seed(seed))
    if out is not None:
        csv_path(out, "stimuli")
    opening = "There is no fit yet"
    if isinstance(fit, str | os.PathLike):
        folder = Path(fit)
        opening = f"There is no fit in {folder} yet"
        is_empty = not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))
        fit = None if is_empty else open_saved(folder)
    if isinstance(fit, Fit) and isinstance(fit.definition, Designs):
        return next_protocol(fit.definition, fit, options, out)
    if isinstance(fit, Batch) and isinstance(get_model(fit.model), Designs):
        raise InputError("A design is for one fit.", "Give one cell's fit or subfolder.")
    settings = resolve_options((_RANGES, CIRCULAR), options)
    if not isinstance(fit, Fit | None):
        raise InputError("A design is for the fit of one ROI.", "Give one ROI's fit or subfolder.")
    batch = _next_batch(fit, n, settings) if fit else _first_batch(n, settings, rng, opening)
    if out is not None:
        batch.save(out)
    return batch


def _rounded(values: Array, axes: Sequence[Axis]) -> dict[str, Array]:
    """To a ten-thousandth of each range or finer, as a stimulator would take them."""
    digits = [4 - int(np.floor(np.log10(axis.high - axis.low))) for axis in axes]
    return {a.name: x.round(d) for a, x, d in zip(axes, values.T, digits, strict=True)}


def _first_batch(n: int, options: Options, rng: np.random.Generator, opening: str) -> Design:
    ranges = dict(options["ranges"] or {})
    circular = [item.partition(":")[0] for item in options["circular"] or ()]
    wraps = periods(options, [*ranges, *circular])
    ranges |= {name: [0, wraps[name]] for name in circular if name not in ranges}
    source = "" if ranges else " (the paper's sines; give yours with --set ranges=...)"
    ranges = ranges or {"frequency_hz": FREQUENCY_RANGE_HZ, "contrast": CONTRAST_RANGE}
    axes = [
        Axis(n, low, high, 1.0, wraps.get(n) == high - low) for n, (low, high) in ranges.items()
    ]
    low, high = np.transpose(list(ranges.values()))
    points = low + (high - low) * blue_noise(n, [axis.circular for axis in axes], rng)
    spans = ", ".join(f"{axis.name} from {axis.low:g} to {axis.high:g}" for axis in axes)
    batch = Design(_rounded(points, axes))
    batch.verdict = f"{opening}, so these {n} stimuli are blue noise over {spans}{source}."
    batch.uncertainty = None
    return batch


def _next_batch(fit: Fit, n: int, options: Options) -> Design:
    if fit.model != "fluorescence-anova":
        raise InputError(
            f"A {fit.model} fit has no stimulus columns to choose.", "Fit fluorescence-anova."
        )
    if options["circular"]:
        raise InputError("The fit already says which columns are circular.", "Drop that option.")
    signal = FittedEffects.of(fit)
    axes, steady = list(signal.data.axes), signal.data.steady_columns(signal.trials.trial)
    if len(steady) not in _STEPS:
        raise InputError(
            f"The fit has {len(steady)} columns that stay constant within a trial.",
            f"A design chooses 1 to {max(_STEPS)} such columns. Give each stimulus its own trial.",
        )
    names = [axes[c].name for c in steady]
    for name, (low, high) in (options["ranges"] or {}).items():
        if name not in names:
            raise unknown_name("stimulus column", name, names)
        c = steady[names.index(name)]
        whole = axes[c].circular and high - low >= axes[c].high
        axes[c] = replace(axes[c], low=low, high=high, circular=whole)

    stimuli = input_grid(axes, steady, _STEPS[len(steady)])[:, steady]
    candidates = Candidates(signal, steady, stimuli)
    picks, after = candidates.pick(n)
    columns = _rounded(stimuli, [axes[c] for c in steady])
    batch = Design({name: values[picks] for name, values in columns.items()})
    sds = {"sd_now": np.sqrt(candidates.variance), "sd_after": np.sqrt(after)}
    batch.uncertainty = pd.DataFrame(columns | sds)
    batch.verdict = (
        f"Showing these {n} stimuli should lower the signal's sd, over all stimuli, from "
        f"{np.sqrt(candidates.variance.mean()):.3g} to {np.sqrt(after.mean()):.3g}."
    )
    return batch


class Candidates:
    """What one trial of each stimulus would measure, in coordinates that are standard normal now.

    A new trial borrows its frames (time, phase) from the most similar trial already recorded.
    """

    def __init__(self, signal: FittedEffects, steady: list[int], stimuli: Array) -> None:
        inputs, samples = _frames(signal.data, signal.trials.trial, steady, stimuli)
        frames, inputs = inputs.shape[1], np.concatenate(inputs)
        weights = signal.typical_weights(inputs)
        design = weights.regression.basis.at(inputs) / np.sqrt(frames)

        # Keep the directions of the weights, then of each trial's frames, that hold any variance.
        spread = weights.spread
        self._importance, directions = _leading(spread.T @ (design.T @ design) @ spread)
        measured = (design @ (spread @ directions)).reshape(len(stimuli), frames, -1)
        _, patterns = _leading(measured @ measured.swapaxes(1, 2))
        self._measured = patterns.swapaxes(1, 2) @ measured
        self._noise_variance = weights.scales.noise_sd**2 / samples
        self.variance = (self._measured**2).sum(axis=(1, 2))
        """Of the signal, averaged over a trial of each stimulus."""

    def pick(self, count: int) -> tuple[list[int], Array]:
        """Stimuli, each the one that lowers the total variance most, and `variance` after all."""
        measured = self._measured
        picks: list[int] = []
        noise = self._noise_variance[:, None, None] * np.eye(measured.shape[1])
        covariance = measured.copy()  # of what each trial measures, with the coordinates
        for _ in range(count):
            observed = covariance @ measured.swapaxes(1, 2) + noise
            useful = (covariance * self._importance) @ covariance.swapaxes(1, 2)
            fall = np.trace(np.linalg.solve(observed, useful), axis1=1, axis2=2)
            # A neighbour teaches as much as a repeat, and more if the fit is too smooth.
            fall[picks[len(picks) - len(picks) % len(fall) :]] = -np.inf
            picks.append(best := int(fall.argmax()))
            update = np.linalg.solve(observed[best], covariance[best])
            covariance -= (covariance @ measured[best].T) @ update
        return picks, np.maximum((covariance * measured).sum(axis=(1, 2)), 0)


def _leading(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues and vectors that make up nearly all of each matrix's trace."""
    values, vectors = np.linalg.eigh(matrices)
    dropped = np.cumsum(values, axis=-1) <= _NEGLIGIBLE * values.sum(axis=-1, keepdims=True)
    first = int(dropped.sum(axis=-1).min())
    return values[..., first:], vectors[..., first:]


def _frames(
    data: Observations, trial: Indices, steady: list[int], stimuli: Array
) -> tuple[Array, Indices]:
    """Inputs (stimulus, frame, column) spread over a trial, and that trial's number of samples."""
    order, sizes = np.argsort(trial, kind="stable"), np.bincount(trial)
    starts = np.cumsum(sizes) - sizes
    shown = data.inputs[order[starts]][:, steady]
    scale = np.array([data.axes[c].scale for c in steady])
    distance = (((stimuli[:, None] - shown) / scale) ** 2).sum(axis=-1)
    # A trial that was cut short would make the stimuli near it look useless.
    nearest = np.where(sizes >= 0.8 * np.median(sizes), distance, np.inf).argmin(axis=1)
    frames = min(int(np.median(sizes)), _MOST_FRAMES)
    steps = ((np.arange(frames) + 0.5) / frames * sizes[nearest, None]).astype(int)
    inputs = data.inputs[order[starts[nearest, None] + steps]]
    inputs[:, :, steady] = stimuli[:, None]
    return inputs, sizes[nearest]


def _design_plot(stimuli: pd.DataFrame, uncertainty: pd.DataFrame | None) -> p9.ggplot:
    """Along the first two stimulus columns, averaged over any others."""
    names = dict(zip(stimuli.columns, "xy", strict=False))
    axes = list(names.values())
    labels = {axis: theme.plain(name) for name, axis in names.items()}
    points = stimuli[list(names)].rename(columns=names)
    if uncertainty is None:
        if axes == ["x"]:
            points["y"], labels["y"] = range(1, len(points) + 1), "Trial"
        dots = p9.geom_point(p9.aes("x", "y"), colour=theme.FIT, size=2)
        return p9.ggplot(points) + dots + p9.labs(**labels) + theme.theme(4.0, 5.5)

    table = uncertainty[[*names, *_PANELS]].rename(columns=names).groupby(axes).mean()
    table = table.rename(columns=_PANELS).reset_index().melt(axes, var_name="when", value_name="sd")
    if axes == ["x"]:
        return (
            p9.ggplot(table, p9.aes("x", "sd"))
            + p9.geom_line(p9.aes(colour="when"), size=0.9)
            + p9.geom_point(data=points.assign(sd=0), colour=theme.INK)
            + p9.scale_colour_manual([theme.BLUE, theme.VERMILION])
            + p9.labs(**labels, y="sd of the signal", colour="")
            + theme.theme(3.6)
        )
    return (
        p9.ggplot(table, p9.aes("x", "y"))
        + p9.geom_raster(p9.aes(fill="sd"), interpolation="bilinear")
        + p9.geom_point(data=points.assign(when="Now"), fill="white", size=2.5)
        + p9.facet_wrap("when")
        + p9.labs(**labels, fill="sd of the\nsignal")
        + theme.theme(3.8)
        + p9.theme(legend_position="right", panel_grid_major=p9.element_blank())
    )
