"""Many ROIs' responses on one grid, each estimated several times from data that share no noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.fluorescence.analyses.contrast import shared_scales
from melanozoo.fluorescence.gp.effects import EffectBasis, EffectRegression, EffectScales, Weights
from melanozoo.fluorescence.gp.frames import Frames
from melanozoo.fluorescence.gp.kernels import BumpKernel, LatentScales
from melanozoo.fluorescence.recording.experiment import KNOWN_STIMULI, Observations
from melanozoo.fluorescence.recording.samples import (
    COLUMNS,
    FEWEST_SAMPLES,
    RoiSamples,
    frame_interval,
    is_constant,
    rows_of_each,
)
from melanozoo.fluorescence.recording.stimuli import WARP, named_warp
from melanozoo.fluorescence.results.effects import EffectMetadata, FittedEffects
from melanozoo.io import READER_OPTIONS, Column, Table
from melanozoo.model import FittedModel
from melanozoo.options import Option, Options, list_of, text
from melanozoo.phrases import counted, in_prose, listed
from melanozoo.stats.arrays import Array, Indices, Mask

FIELD_OPTIONS = (
    Option("stimuli", None, list_of(text), "Columns whose every combination is its own stimulus."),
    WARP,
    *READER_OPTIONS,
)
MOST_ROIS = 20_000
_MOST_FOLDS = 6
_BLOCKS = 16  # of time, dealt to two folds where there is one trial
_GAP = 1.25  # from the start of one stimulus to that of the next, in durations
_GRID_POINTS = 400  # about so many, over the columns of an ANOVA


def field_columns(options: Options) -> Sequence[Column]:
    own = [replace(c, required=True) if c.name == "roi" else c for c in COLUMNS]
    if options["stimuli"] is None:
        return [*own, *(column for column in KNOWN_STIMULI if column.name != "phase_deg")]
    further = [name for name in options["stimuli"] if name not in {c.name for c in own}]
    return [*own, *(Column(name, "A stimulus.", "label") for name in further)]


@dataclass(frozen=True)
class FieldResponses:
    rois: pd.DataFrame
    """Every ROI that was given, with its x and y if it has them."""
    used: Mask
    """Which of those have responses here."""
    folds: Array
    """(ROI, fold, point), z-scored by ROI. Repeats of a stimulus are dealt to the folds in turn."""
    points: pd.DataFrame
    """Each point's `stimulus`, numbered from 0, and its place along one, such as `time_s`."""
    smoothing: str
    """How the responses were estimated, for the methods."""
    notes: list[str]
    frames: Array | None = None
    """As `folds`, but the mean in each frame, less each trial's line; NaN where there is none."""
    lengthscale_frames: float = 0.0
    blocks: Mask | None = None
    """Without repeats, the two folds hold alternate blocks of time: these are the second's."""

    @cached_property
    def responses(self) -> Array:
        if self.blocks is None:
            return self.folds.mean(axis=1)
        return np.where(self.blocks, self.folds[:, 1], self.folds[:, 0])

    def only(self, kept: Mask) -> Self:
        used = self.used.copy()
        used[used] = kept
        return replace(self, used=used, folds=self.folds[kept], frames=None)


def responses_of_samples(
    table: Table, options: Options, rng: np.random.Generator
) -> FieldResponses:
    """Each trial smoothed in time, with the stimuli laid end to end."""
    stimuli = options["stimuli"] or ()
    places = [name for name in ("x", "y") if name in table.frame and name not in stimuli]
    rois, used = _rois(table, places)
    frame = table.frame[table.frame["roi"].isin(rois["roi"][used])].drop(columns=places)
    samples = RoiSamples.of(replace(table, frame=frame), apart=stimuli)
    frame, roi = samples.frame, pd.Index(rois["roi"][used]).get_indexer(samples.frame["roi"])
    names = [name for name in frame if name not in ("time_s", "fluorescence", "roi", "trial")]
    stimulus = frame.groupby(names).ngroup().to_numpy() if names else np.zeros_like(roi)
    if len(np.unique(samples.trial * (stimulus.max() + 1) + stimulus)) > samples.trials:
        raise InputError(
            f"{listed(names)} must be constant within a trial, and is not.",
            "Name the columns that tell stimuli apart with --set stimuli=A,B, or condition; or "
            "cluster the ROIs' fluorescence-anova fits.",
        )
    warp = named_warp(options, samples.time)
    within = warp(samples.time)
    start, duration = within.min(), float(np.ptp(within))
    time = within + _GAP * duration * stimulus
    by_roi = pd.Series(samples.value).groupby(roi)
    value = ((samples.value - by_roi.transform("mean")) / by_roi.transform("std")).to_numpy()
    scales = shared_scales(time, value, roi, rng)
    # One trial says nothing of what happens between its frames.
    interval = frame_interval(within, samples.trial)
    lengthscale = max(scales.lengthscale_s, 0.7 * interval)
    scales = scales._replace(lengthscale_s=lengthscale)

    count = max(200 // (stimulus.max() + 1), math.ceil(3 * duration / lengthscale)) + 1
    shown, step = np.divmod(np.arange((stimulus.max() + 1) * count), count)
    along = start + duration * step / (count - 1)
    grid = along + _GAP * duration * shown
    repeat = _repeat_numbers(samples.trial, roi, stimulus)
    repeats = min(int(repeat.groupby(roi).max().min()) + 1, _MOST_FOLDS)
    fold = repeat.to_numpy() % repeats if repeats > 1 else _block(within, start, duration)

    folds, seen = [], np.ones(len(grid), bool)
    for own in rows_of_each(roi):
        folds.append(_smoothed(time[own], value[own], fold[own], max(repeats, 2), scales, grid))
        times, reach = np.sort(time[own]), 3 * lengthscale
        seen &= np.searchsorted(times, grid + reach) > np.searchsorted(times, grid - reach)
    if seen.sum() < FEWEST_SAMPLES:
        raise InputError(
            f"The ROIs of {table.source} have next to no stimulus and time in common.",
            "Measure time_s from the start of each trial, and give ROIs that saw the same stimuli.",
        )
    notes = []
    if not used.all():
        notes.append(
            f"{counted(int((~used).sum()), 'ROI')} with a constant signal or too few samples "
            f"could not be used: {listed(list(rois['roi'][~used]))}."
        )
    if seen.mean() < 0.9:
        notes += [f"Only the {seen.mean():.0%} of the time at which every ROI was recorded counts."]
    joined = f", with each value of {' and '.join(names)} laid end to end" * bool(names)
    return FieldResponses(
        rois,
        used,
        np.array(folds)[..., seen],
        pd.DataFrame({"stimulus": shown, "time_s": warp.inverse(along)})[seen],
        f"Gaussian process regression (squared exponential kernel, lengthscale "
        f"{lengthscale:.3g} s){joined}",
        notes,
        _frames(samples, value, roi, fold, stimulus) if repeats > 1 else None,
        lengthscale / interval,
        None if repeats > 1 else _block(along, start, duration)[seen] == 1,
    )


def _frames(
    samples: RoiSamples, value: Array, roi: Indices, fold: Indices, stimulus: Indices
) -> Array:
    """Bleaching is in step from trial to trial too, and is no response: hence the line."""
    trial = samples.trial

    def mean(x: Array) -> Array:
        return (np.bincount(trial, x) / np.bincount(trial))[trial]

    time = samples.time - mean(samples.time)
    value = value - mean(value) - time * mean(time * value) / (mean(time**2) + 1e-300)
    first = pd.Series(samples.time).groupby(roi).transform("min").to_numpy()
    frame = ((samples.time - first) / frame_interval(samples.time, trial) + 0.1).astype(np.intp)
    shape = [each.max() + 1 for each in (roi, fold, stimulus, frame)]
    place, size = np.ravel_multi_index((roi, fold, stimulus, frame), shape), math.prod(shape)
    with np.errstate(invalid="ignore"):
        means = np.bincount(place, value, size) / np.bincount(place, None, size)
    return means.reshape(*shape[:2], -1)


def _repeat_numbers(trial: Indices, *stimulus: Indices) -> pd.Series:
    """For each sample, how many earlier trials showed the same."""
    return pd.Series(trial).groupby(list(stimulus)).rank(method="dense").astype(int) - 1


def _block(time: Array, start: float, duration: float) -> Indices:
    return np.minimum((time - start) * _BLOCKS / duration, _BLOCKS - 1).astype(np.intp) % 2


def _smoothed(
    time: Array, value: Array, fold: Indices, folds: int, scales: LatentScales, grid: Array
) -> Array:
    """Each fold counts as if it had all the samples, so that all are smoothed alike."""
    frames = Frames.of(time, value, fold)
    weight = len(time) / np.bincount(fold)[frames.series]
    frames = replace(frames, count=frames.count * weight, total=frames.total * weight)
    signal = BumpKernel().signal(frames, scales, (grid[0], grid[-1] + 1e-9 * (grid[-1] - grid[0])))
    bumps = signal.regression.bumps
    weights = np.pad(signal.weights, (0, folds * bumps.size - len(signal.weights)))
    return weights.reshape(folds, -1) @ bumps.at(grid).matrix.T


def _rois(table: Table, places: list[str]) -> tuple[pd.DataFrame, Mask]:
    by_roi = table.frame.groupby("roi", sort=False)
    values = (own.dropna().to_numpy() for _, own in by_roi["fluorescence"])
    used = np.array([len(own) >= 2 * FEWEST_SAMPLES and not is_constant(own) for own in values])
    rois = by_roi.size().index.to_frame(index=False)
    if len(places) == 2 and (by_roi[places].nunique() <= 1).all(axis=None):
        rois = by_roi[places].max().reset_index()
    if not 1 <= used.sum() <= MOST_ROIS:
        raise InputError(
            f"{table.source} has {counted(int(used.sum()), 'ROI')} with a signal that varies over "
            f"{2 * FEWEST_SAMPLES} samples or more.",
            f"Give from 2 to {MOST_ROIS:,}.",
        )
    return rois, used


def responses_of_fits(fits: Mapping[str, FittedModel]) -> FieldResponses:
    """Each ANOVA's response over all its columns, drawn again from each fold of its trials.

    All take the fits' median hyperparameters: ROIs that were smoothed differently would differ.
    """
    rows, recordings, typical, kinds = [], [], [], set()
    for label, fit in fits.items():
        if fit.model != "fluorescence-anova" or fit.prior_only:
            raise InputError(
                f"These are {'prior-only ' * fit.prior_only}fits of {fit.model}.",
                "Give fluorescence-anova fits, or the recordings themselves.",
            )
        signal = FittedEffects.of(fit)
        rows.append({"roi": label, **EffectMetadata.of(fit).position})
        recordings.append((signal.data, _repeat_of(signal.data, signal.trials.trial)))
        typical.append(signal.quantile(0.5).log())
        kinds.add((*(axis.name for axis in signal.data.axes), *signal.effects))
    if len(kinds) > 1:
        raise InputError("The fits have different effects.", "Fit all with one --set effects=A,B.")
    first, effects, logs = recordings[0][0], signal.effects, np.array(typical)
    logs[:, : len(effects)] -= logs[:, -1:]
    logs[:, -1] = 0
    axes, scales = first.axes, EffectScales.from_log(np.median(logs, axis=0), len(effects))
    basis = EffectBasis.serving(first, effects, [scales] * 3, signal.size)

    need = np.array([axis.extent for axis in axes]) / scales.column_lengthscale
    counts = np.maximum(need * (_GRID_POINTS / need.prod()) ** (1 / len(axes)), 3).astype(int)
    order = np.argsort(counts, kind="stable")  # the finest column runs fastest
    steps, names = [axes[c].grid(counts[c]) for c in order], [axes[c].name for c in order]
    points = pd.MultiIndex.from_product(steps, names=names).to_frame(index=False)
    design = basis.at(points[[axis.name for axis in axes]].to_numpy())

    if (count := min(*(repeat.max() + 1 for _, repeat in recordings), _MOST_FOLDS)) < 2:
        raise InputError(
            "Some fit has a single trial.", "Clustering needs two or more of each ROI."
        )
    folds = np.empty((len(recordings), count, len(points)))
    for roi, (data, repeat) in enumerate(recordings):
        value = data.centred / data.value.std()
        for fold in range(count):
            own = repeat % count == fold
            part = EffectRegression(Observations(axes, data.inputs[own], value[own]), basis)
            folds[roi, fold] = design @ Weights(part, scales).mean + value[own].mean()
    points.insert(0, "stimulus", np.arange(len(points)) // counts.max())
    smoothing = (
        f"the Gaussian process ANOVA in {in_prose([axis.name for axis in axes])}, at the median "
        "hyperparameters of the ROIs' fits"
    )
    return FieldResponses(
        pd.DataFrame(rows), np.ones(len(rows), bool), folds, points, smoothing, []
    )


def _repeat_of(data: Observations, trial: Indices) -> Indices:
    """Of each sample. Where some stimulus is shown once, three sets of trials are the repeats."""
    repeat = _repeat_numbers(trial, stimulus := data.stimulus(trial))
    fewest = int(repeat.groupby(stimulus).max().min()) + 1
    return repeat.to_numpy() % fewest if fewest > 1 else trial % 3
