"""Many ROIs' responses on one grid, each estimated several times from data that share no noise."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.fluorescence.analyses.contrast import shared_scales
from melanozoo.fluorescence.effects.posterior import EffectPosterior
from melanozoo.fluorescence.gp.bumps import Bumps, Regression, Signal
from melanozoo.fluorescence.gp.effects import EffectBasis
from melanozoo.fluorescence.gp.frames import Frames
from melanozoo.fluorescence.inference.effects import EffectRegression, Observations, Scales, Weights
from melanozoo.fluorescence.inference.latent import Estimate
from melanozoo.fluorescence.recording.experiment import KNOWN_STIMULI
from melanozoo.fluorescence.recording.samples import (
    COLUMNS,
    FEWEST_SAMPLES,
    RoiSamples,
    frame_interval,
    is_constant,
)
from melanozoo.fluorescence.warping import WARP, named_warp
from melanozoo.io import Column, Table
from melanozoo.model import FittedModel
from melanozoo.options import Option, Options, list_of, text
from melanozoo.phrases import counted, in_prose, listed
from melanozoo.stats.arrays import Array, Indices, Mask

POPULATION_OPTIONS = (
    Option("stimuli", None, list_of(text), "Columns whose every combination is its own stimulus."),
    WARP,
)
MOST_ROIS = 20_000
_MOST_FOLDS = 6
_BLOCKS = 16  # of time, dealt to two folds where there is one trial
_GAP = 1.25  # from the start of one stimulus to that of the next, in durations
_GRID_POINTS = 400  # about so many, over the columns of an ANOVA


def population_columns(options: Options) -> Sequence[Column]:
    own = [dataclasses.replace(c, required=True) if c.name == "roi" else c for c in COLUMNS]
    if options["stimuli"] is None:
        return [*own, *(column for column in KNOWN_STIMULI if column.name != "phase_deg")]
    taken = {column.name for column in own}
    return [
        *own,
        *(Column(n, "A stimulus.", "label") for n in options["stimuli"] if n not in taken),
    ]


@dataclass(frozen=True)
class Population:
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

    def only(self, kept: Mask) -> Population:
        used = self.used.copy()
        used[used] = kept
        return dataclasses.replace(self, used=used, folds=self.folds[kept], frames=None)


def population_of_samples(table: Table, options: Options, rng: np.random.Generator) -> Population:
    """Each trial smoothed in time, with the stimuli laid end to end."""
    stimuli = options["stimuli"] or ()
    places = [name for name in ("x", "y") if name in table.frame and name not in stimuli]
    rois, used = _rois(table, places)
    frame = table.frame[table.frame["roi"].isin(rois["roi"][used])].drop(columns=places)
    samples = RoiSamples.of(dataclasses.replace(table, frame=frame), apart=stimuli)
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
    lengthscale = max(scales.lengthscale, 0.7 * frame_interval(within, samples.trial))
    scales = dataclasses.replace(scales, lengthscale=lengthscale)

    count = max(200 // (stimulus.max() + 1), math.ceil(3 * duration / lengthscale)) + 1
    shown, step = np.divmod(np.arange((stimulus.max() + 1) * count), count)
    along = start + duration * step / (count - 1)
    grid = along + _GAP * duration * shown
    repeat = pd.Series(samples.trial).groupby([roi, stimulus]).rank(method="dense").astype(int)
    repeats = min(int(repeat.groupby(roi).max().min()), _MOST_FOLDS)
    fold = (repeat.to_numpy() - 1) % repeats if repeats > 1 else _block(within, start, duration)

    folds, seen = [], np.ones(len(grid), bool)
    for own in np.split(np.argsort(roi, kind="stable"), np.cumsum(np.bincount(roi))[:-1]):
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
        notes.append(
            f"Only the {seen.mean():.0%} of the time at which every ROI was recorded counts."
        )
    joined = f", with each value of {' and '.join(names)} laid end to end" * bool(names)
    return Population(
        rois,
        used,
        np.array(folds)[..., seen],
        pd.DataFrame({"stimulus": shown, "time_s": warp.inverse(along)})[seen],
        f"Gaussian process regression (squared exponential kernel, lengthscale "
        f"{lengthscale:.3g} s){joined}",
        notes,
        _frames(samples, value, roi, fold, stimulus) if repeats > 1 else None,
        lengthscale / frame_interval(within, samples.trial),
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
        return (np.bincount(place, value, size) / np.bincount(place, None, size)).reshape(
            *shape[:2], -1
        )


def _block(time: Array, start: float, duration: float) -> Indices:
    return np.minimum((time - start) * _BLOCKS / duration, _BLOCKS - 1).astype(np.intp) % 2


def _smoothed(
    time: Array, value: Array, fold: Indices, folds: int, scales: Estimate, grid: Array
) -> Array:
    """Each fold counts as if it had all the samples, so that all are smoothed alike."""
    frames = Frames.of(time, value, fold)
    weight = len(time) / np.bincount(fold)[frames.series]
    frames = dataclasses.replace(frames, count=frames.count * weight, total=frames.total * weight)
    bumps = Bumps(scales.lengthscale, (grid[0], grid[-1] + 1e-9 * (grid[-1] - grid[0])))
    found = Signal(Regression(frames, bumps), scales.signal_sd, scales.noise_sd).weights
    weights = np.zeros(folds * bumps.size)
    weights[: len(found)] = found
    return weights.reshape(folds, -1) @ bumps.at(grid).matrix.T


def _rois(table: Table, places: list[str]) -> tuple[pd.DataFrame, Mask]:
    by_roi = table.frame.groupby("roi", sort=False)
    used = np.array(
        [
            values.count() >= 2 * FEWEST_SAMPLES and not is_constant(values.dropna().to_numpy())
            for _, values in by_roi["fluorescence"]
        ]
    )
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


def population_of_fits(fits: Mapping[str, FittedModel]) -> Population:
    """Each ANOVA's response over all its columns, drawn again from each fold of its trials.

    All take the fits' median hyperparameters: ROIs that were smoothed differently would differ.
    """
    rows, posteriors = [], []
    for label, fit in fits.items():
        if fit.model != "fluorescence-anova" or fit.prior_only:
            raise InputError(
                f"These are {'prior-only ' * fit.prior_only}fits of {fit.model}.",
                "Give fluorescence-anova fits, or the recordings themselves.",
            )
        rows.append({"roi": label, **fit.metadata.get("position", {})})
        posterior = EffectPosterior.of(fit)
        posteriors.append(dataclasses.replace(posterior, draws=[posterior.typical], variations=()))
    axes, effects = posteriors[0].data.axes, posteriors[0].effects
    if len({(*(axis.name for axis in p.data.axes), *p.effects) for p in posteriors}) > 1:
        raise InputError("The fits have different effects.", "Fit all with one --set effects=A,B.")
    logs = np.array([each.typical.log() for each in posteriors])
    logs[:, : len(effects)] -= logs[:, -1:]
    logs[:, -1] = 0
    scales = Scales.from_log(np.median(logs, axis=0), len(effects))
    strength = len(posteriors[0].data.value) * scales.effect_sd**2
    basis = EffectBasis.sized(axes, effects, scales.lengthscale[None], strength, posteriors[0].size)

    need = np.array([axis.extent for axis in axes]) / scales.lengthscale
    counts = np.maximum(need * (_GRID_POINTS / need.prod()) ** (1 / len(axes)), 3).astype(int)
    order = np.argsort(counts, kind="stable")  # the finest column runs fastest
    steps = np.meshgrid(*(axes[c].grid(counts[c]) for c in order), indexing="ij")
    points = pd.DataFrame(
        {axes[c].name: each.ravel() for c, each in zip(order, steps, strict=True)}
    )
    design = basis.at(points[[axis.name for axis in axes]].to_numpy())

    repeats = [_repeat_of(each) for each in posteriors]
    count = min(*(int(repeat.max()) + 1 for repeat in repeats), _MOST_FOLDS)
    if count < 2:
        raise InputError(
            "Some fit has a single trial.", "Clustering needs two or more of each ROI."
        )
    folds = np.empty((len(posteriors), count, len(points)))
    for roi, (each, repeat) in enumerate(zip(posteriors, repeats, strict=True)):
        value = each.data.centred / each.data.value.std()
        for fold in range(count):
            own = repeat % count == fold
            part = EffectRegression(Observations(axes, each.data.inputs[own], value[own]), basis)
            folds[roi, fold] = design @ Weights(part, scales).mean + value[own].mean()
    points.insert(0, "stimulus", np.arange(len(points)) // counts.max())
    smoothing = (
        f"the Gaussian process ANOVA in {in_prose([axis.name for axis in axes])}, at the median "
        "hyperparameters of the ROIs' fits"
    )
    return Population(pd.DataFrame(rows), np.ones(len(rows), bool), folds, points, smoothing, [])


def _repeat_of(posterior: EffectPosterior) -> Indices:
    """Of each sample. Where some stimulus is shown once, three sets of trials are the repeats."""
    trial = posterior.trials.trial
    stimulus = posterior.data.stimulus(trial)
    repeat = pd.Series(trial).groupby(stimulus).rank(method="dense").astype(int)
    fewest = int(repeat.groupby(stimulus).max().min())
    return (repeat.to_numpy() - 1) % fewest if fewest > 1 else trial % 3
