"""The Stan data of a signal over time, on either approximation."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from melanozoo.errors import InputError
from melanozoo.fluorescence.gp.bumps import (
    INDUCING_JITTER,
    INDUCING_PER_LENGTHSCALE,
    Bumps,
    Regression,
    Signal,
)
from melanozoo.fluorescence.gp.frames import Frames
from melanozoo.fluorescence.gp.kernels import FourierSeries, Weighted
from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.inference.latent import HYPERPARAMETERS, Estimate, LatentMode
from melanozoo.fluorescence.inference.mode import TrialMode
from melanozoo.fluorescence.inference.problem import WhitenedSampler, trial_data, whitening
from melanozoo.model import Priors, Run
from melanozoo.stats.arrays import Array, spread_over

MOST_FOURIER_WEIGHTS = 20_000
MOST_INDUCING_WORK = 3e7
"""Inducing inputs squared, times distinct times: about 50 ms a gradient."""
_INDUCING_MARGIN = 2
_LEADING = 16
_ALL_LEADING_UP_TO = 48


def latent_sampler(
    found: LatentMode, trial_mode: TrialMode, run: Run
) -> tuple[WhitenedSampler, FourierSeries | None]:
    frames, approximation, priors = found.profile.frames, found.approximation, found.priors
    estimates = found.profile.plausible()
    density = np.array([estimate.log_posterior for estimate in estimates])
    plausible = Weighted(
        np.array([estimate.lengthscale for estimate in estimates]),
        np.array([estimate.signal_sd / estimate.noise_sd for estimate in estimates]),
        np.exp(density - np.logaddexp.reduce(density)),
    )
    mode = estimates[int(density.argmax())]
    data: dict[str, Any] = {f"prior_{name}": priors[name].stan() for name in HYPERPARAMETERS}
    data |= sample_data(frames, trial_mode.trials, found.baseline, priors)

    series = None
    if approximation.inducing:
        program = "fluorescence_gp_inducing"
        data |= inducing_data(frames, plausible, approximation.size)
    else:
        program = "fluorescence_gp"
        series = FourierSeries.sized(frames, plausible, approximation.size)
        data |= series_data(series, mode, trial_mode, found.baseline)
    variance = np.cov(np.log(plausible.lengthscale), aweights=plausible.weight, ddof=0)
    stretches = frames.duration / mode.lengthscale
    spread = np.sqrt([variance + 1e-5, 1 / (1 + stretches), 1 / frames.samples])
    scales = dict(
        zip(HYPERPARAMETERS, (mode.lengthscale, mode.signal_sd, mode.noise_sd), strict=True)
    )
    return WhitenedSampler(program, data, scales, spread, trial_mode, run), series


def sample_data(frames: Frames, trials: Trials, baseline: float, priors: Priors) -> dict[str, Any]:
    real_time = np.empty(len(frames.time))
    real_time[frames.of_sample] = trials.time
    return trial_data(trials, priors) | {
        "baseline": baseline,
        "n_times": len(frames.time),
        "time_of": frames.of_sample[trials.succession.order] + 1,
        "centred_time_s": real_time - trials.middle,
    }


def series_data(
    series: FourierSeries, mode: Estimate, trial_mode: TrialMode, baseline: float
) -> dict[str, Any]:
    """The series, and its whitening about `mode`."""
    frames, waves, grid = series.frames, series.waves, series.grid
    if waves.size > MOST_FOURIER_WEIGHTS:
        raise InputError(
            f"This signal needs {waves.size:,} basis functions, and NUTS takes "
            f"{MOST_FOURIER_WEIGHTS:,} at most.",
            "Use --set method=map, or fit a part with --set window=A-B.",
        )
    bumps = Bumps(mode.lengthscale, (grid[0] - series.period, grid[0] + series.period))
    signal = Signal(Regression(frames, bumps), mode.signal_sd, mode.noise_sd)
    wrapped = signal.mean(bumps.at(grid)) + signal.mean(bumps.at(grid - series.period))

    def project(values: Array) -> Array:
        totals = np.zeros((len(frames.time), values.shape[1]))
        np.add.at(totals, frames.of_sample, values)
        return series.project(totals)

    leading = waves.size - 1 if waves.size <= _ALL_LEADING_UP_TO else _LEADING
    design = waves[:leading].at(frames.time)[frames.of_sample]
    information = _information(frames, waves.frequency) * series.period / frames.duration
    prior_sd = mode.signal_sd * waves.weight_sd(mode.lengthscale)
    weights = information / mode.noise_sd**2, series.weights_of(wrapped), prior_sd
    fitted = baseline + signal.at_samples()
    return series.stan_data() | whitening(
        trial_mode, mode.noise_sd, fitted, design, project, weights
    )


def _information(frames: Frames, frequency: Array) -> Array:
    """What the samples say of a wave's weight, on average over its phase."""
    information = np.full(len(frequency), frames.count.sum() / 2)
    if (links := frames.links) is not None:
        some = spread_over(len(links.coupling), 200)
        turns = np.cos(np.outer(frequency, links.gaps[links.gap_of[some]]))
        information += links.coupling.sum() * turns.mean(axis=1)
    return information


def inducing_data(frames: Frames, plausible: Weighted, size: int | None) -> dict[str, Any]:
    if size is None:
        shortest = plausible.lengthscale[np.searchsorted(np.cumsum(plausible.weight), 0.01)]
        size = math.ceil(INDUCING_PER_LENGTHSCALE * frames.duration / shortest) + 1
    steps = np.arange(-_INDUCING_MARGIN, size + _INDUCING_MARGIN)
    if len(steps) ** 2 * len(frames.time) > MOST_INDUCING_WORK:
        raise InputError(
            f"NUTS on {size:,} inducing inputs and {len(frames.time):,} distinct times would "
            "take hours.",
            "Leave approximation at its default, or add --set method=map.",
        )
    return {
        "time_s": frames.time,
        "n_inducing": len(steps),
        "inducing_time_s": frames.span[0] + steps * frames.duration / (size - 1),
        "jitter": INDUCING_JITTER,
    }
