"""The lengthscale, signal and noise of a signal over time: their priors, mode and Stan data.

The search profiles the lengthscale over its whole range, since it may have several peaks.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.special import softmax

from melanozoo.fluorescence.gp.bumps import Regression, Signal
from melanozoo.fluorescence.gp.frames import Frames, summing
from melanozoo.fluorescence.gp.kernels import LARGEST_RATIO, FourierKernel, Kernel, LatentScales
from melanozoo.fluorescence.gp.trials import Trials, Variation
from melanozoo.fluorescence.inference.mode import (
    ModeSearch,
    TrialMode,
    log_scale_density,
    peak_near,
)
from melanozoo.fluorescence.inference.problem import whitening
from melanozoo.fluorescence.recording.samples import frame_interval
from melanozoo.fluorescence.recording.stimuli import Warp
from melanozoo.model import POSITIVE, Prior, Priors, lognormal
from melanozoo.stats.arrays import Array, Indices, spread_over
from melanozoo.stats.gp_basis import Span

_PLAUSIBLE_NATS, _PLAUSIBLE_POINTS = 10.0, 21
_LEADING, _ALL_LEADING_UP_TO = 16, 48


def default_priors(time: Array, trial: Indices, value: Array) -> dict[str, Prior]:
    """Wide, and 98% sure of a lengthscale between the sampling step and half the recording."""
    shortest = math.log(max(frame_interval(time), frame_interval(time, trial) / 4))
    longest = max(math.log(np.ptp(time) / 2), shortest + 1)
    amplitude = lognormal(value.std() / 2, 1.5)
    return {
        "lengthscale_s": Prior("lognormal", (shortest + longest) / 2, (longest - shortest) / 4.65),
        "signal_sd": amplitude,
        "noise_sd": amplitude,
    }


@lru_cache(maxsize=8)
def _searched(prior: Prior) -> Span:
    """The lengthscales worth considering: a factor of two beyond the prior's central 98%."""
    low, high = prior.quantile([0.01, 0.99], POSITIVE)
    return low / 2, 2 * high


class Profile:
    """The posterior density of the log hyperparameters, at its highest for each lengthscale."""

    def __init__(self, frames: Frames, priors: Priors, kernel: Kernel) -> None:
        self.frames = frames
        self.limits = kernel.lengthscales(frames, _searched(priors["lengthscale_s"]))
        self._lengthscale_prior, self._signal_prior, self._noise_prior = (
            log_scale_density(priors[name]) for name in LatentScales._fields
        )
        self.regression = lru_cache(maxsize=1)(partial(kernel.regression, frames))
        self._seen: dict[float, tuple[float, LatentScales]] = {}
        self._log_ratio = self._penalty = 0.0

    def mode(self, rounds: int = 2, shortest: float = 0.0) -> LatentScales:
        """Each of `rounds` makes it finer, from about 30% without any to 0.2% with two."""
        low, high = np.log(self.limits)
        grid = np.linspace(low, high, max(3, math.ceil((high - low) / math.log(2)) + 1))
        step, grid = grid[1] - grid[0], grid[np.exp(grid) >= shortest]
        prior, heights = self._lengthscale_prior(grid), []
        for done, x in enumerate(grid):
            heights.append(self._height(x))
            # A longer lengthscale fits no closer; at best it saves the whole penalty.
            hope = self._penalty / 2 + prior[done:].max() - prior[done]
            if heights[-1] + hope < max(heights) - 15:
                break
        # A weak signal's profile is flat, with several low peaks: look closer wherever it is high.
        high_ground = grid[: len(heights)][np.array(heights) > max(heights) - 1]
        if len(high_ground) > 1 and rounds:
            for x in (high_ground[:, None] + step * np.array([-1, 1]) / 3).ravel():
                self._height(float(np.clip(x, low, high)))
        return self.mode_near(max(self._seen.values())[1], rounds)

    def mode_near(self, guess: LatentScales, rounds: int) -> LatentScales:
        self._log_ratio = math.log(guess.signal_sd / guess.noise_sd)
        limits = math.log(self.limits[0]), math.log(self.limits[1])
        best = peak_near(self._height, math.log(guess.lengthscale_s), 0.2, limits, rounds)
        self._height(best, max(rounds, 1))
        return max(self._seen.values())[1]

    def plausible(self) -> tuple[Array, Array]:
        """Scales at even steps of log lengthscale, wherever there is mass, and their weights."""
        self.mode()
        least = max(self._seen.values())[0] - _PLAUSIBLE_NATS
        for _ in range(2):
            seen = sorted(self._seen)
            inside = [i for i, x in enumerate(seen) if self._height(x) > least]
            ends = seen[max(inside[0] - 1, 0)], seen[min(inside[-1] + 1, len(seen) - 1)]
            steps = np.linspace(*ends, _PLAUSIBLE_POINTS)
            heights = [self._height(x) for x in steps]
        return np.array([self._seen[x][1] for x in steps]), softmax(heights)

    def _height(self, log_lengthscale: float, rounds: int = 1) -> float:
        if log_lengthscale not in self._seen or rounds > 1:
            lengthscale, reach = math.exp(log_lengthscale), math.log(LARGEST_RATIO)
            at = partial(self._best_noise, self.regression(lengthscale))
            log_ratio = peak_near(lambda x: at(x)[0], self._log_ratio, 0.3, (-reach, reach), rounds)
            self._log_ratio, (density, log_noise, self._penalty) = log_ratio, at(log_ratio)
            scales = LatentScales(lengthscale, math.exp(log_noise + log_ratio), math.exp(log_noise))
            self._seen[log_lengthscale] = density + self._lengthscale_prior(log_lengthscale), scales
        return self._seen[log_lengthscale][0]

    def _best_noise(self, regression: Regression, log_ratio: float) -> tuple[float, ...]:
        """The highest density at this ratio of signal to noise, its log noise_sd and penalty."""
        penalty, misfit = regression.evidence_terms(math.exp(log_ratio))
        samples = self.frames.samples

        def density(x: float) -> float:
            priors = self._noise_prior(x) + self._signal_prior(x + log_ratio)
            return priors - samples * x - 0.5 * misfit * math.exp(-2 * x)

        guess = 0.5 * math.log(misfit / samples)
        best = peak_near(density, guess, 0.03, (guess - 3, guess + 3), rounds=2)
        return density(best) - 0.5 * penalty, best, penalty


def frames_of(trials: Trials, warp: Warp, baseline: float) -> Frames:
    frames = Frames.of(warp(trials.time), trials.value - baseline)
    return frames.linked(trials.succession) if trials.has_memory else frames


def frames_given(frames: Frames, trials: Trials, variation: Variation, baseline: float) -> Frames:
    """As a regression on the signal less the baseline."""
    if not trials.terms:
        return frames
    value = trials.value - trials.shift(variation) - baseline
    return frames.weighted(value, trials.noise(variation))


@dataclass
class LatentSearch(ModeSearch):
    warp: Warp
    baseline: float
    priors: Priors
    kernel: Kernel
    _unweighted: tuple[object, Frames] | None = None
    _is_rough: bool = True

    def refit(self, trials: Trials, variation: Variation, afresh: bool, last: bool) -> None:
        is_first = self._unweighted is None
        if self._unweighted is None or self._unweighted[0] is not trials.succession:
            self._unweighted = trials.succession, frames_of(trials, self.warp, self.baseline)
        self.frames = frames_given(self._unweighted[1], trials, variation, self.baseline)
        self.profile = Profile(self.frames, self.priors, self.kernel)
        if is_first:
            self.scales = self.profile.mode(2 * last)
        elif afresh:
            self.scales = self.profile.mode(1 + last, self.scales.lengthscale_s / 3)
        else:  # between iterations the lengthscale is only searched while it is a rough guess
            self.scales = self.profile.mode_near(self.scales, int(last or self._is_rough))
        self._is_rough = is_first

    def at_samples(self, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        regression = self.profile.regression(self.scales.lengthscale_s)
        signal = Signal(regression, *self.scales[1:])
        drawn = signal.draws(regression.design, draws, rng).T[self.frames.of_sample]
        return self.baseline + signal.at_samples(), self.baseline + drawn

    def for_nuts(self, mode: TrialMode, prior_only: bool) -> tuple[str, dict[str, Any], Array]:
        frames, (draws, weight) = self.frames, self.profile.plausible()
        self.scales = LatentScales(*draws[weight.argmax()])
        self.kernel = self.kernel.for_nuts(frames, draws, weight)
        variance = np.cov(np.log(draws[:, 0]), aweights=weight, ddof=0)
        stretches = frames.duration / self.scales.lengthscale_s
        spread = np.sqrt([variance + 1e-5, 1 / (1 + stretches), 1 / frames.samples])
        return self.kernel.program, self.stan_data(mode), spread

    def stan_data(self, mode: TrialMode) -> dict[str, Any]:
        frames, trials, real_time = self.frames, mode.trials, np.empty(len(self.frames.time))
        real_time[frames.of_sample] = trials.time
        data = {f"prior_{name}": self.priors[name].stan() for name in LatentScales._fields}
        if isinstance(self.kernel, FourierKernel):  # inducing inputs leave no weights to sample
            data |= self._whitening(self.kernel, mode)
        return {
            "baseline": self.baseline,
            "n_times": len(frames.time),
            "time_of": frames.of_sample[trials.succession.order] + 1,
            "centred_time_s": real_time - trials.middle,
            **self.kernel.stan_data(frames),
            **data,
        }

    def _whitening(self, series: FourierKernel, mode: TrialMode) -> dict[str, Any]:
        frames, scales, basis = self.frames, self.scales, series.basis
        signal, weights = series.near_mode(frames, scales)
        leading = basis.size - 1 if basis.size <= _ALL_LEADING_UP_TO else _LEADING
        information = _information(frames, basis.frequency) * series.period / frames.duration
        prior_sd = scales.signal_sd * basis.weight_sd(scales.lengthscale_s)
        return whitening(
            mode,
            scales.noise_sd,
            self.baseline + signal,
            basis[:leading].at(frames.time)[frames.of_sample],
            lambda values: series.project(frames, summing(frames.of_sample) @ values),
            (information / scales.noise_sd**2, weights, prior_sd),
        )


def _information(frames: Frames, frequency: Array) -> Array:
    """What the samples say of a sinusoid's weight, on average over its phase."""
    information = np.full(len(frequency), frames.count.sum() / 2)
    if (links := frames.links) is not None:
        some = spread_over(len(links.coupling), 200)
        cosines = np.cos(np.outer(frequency, links.gaps[links.gap_of[some]]))
        information += links.coupling.sum() * cosines.mean(axis=1)
    return information
