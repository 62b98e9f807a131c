"""The lengthscale, signal and noise of a signal over time: default priors and the posterior mode.

The search profiles the lengthscale over its whole range, since it may have several peaks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from melanozoo.fluorescence.gp.bumps import BUMPS_PER_LENGTHSCALE, Bumps, Regression, Signal
from melanozoo.fluorescence.gp.frames import Frames
from melanozoo.fluorescence.gp.line_search import peak_near
from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.inference.mode import log_scale_density
from melanozoo.fluorescence.recording.samples import frame_interval
from melanozoo.fluorescence.trials.terms import Variation
from melanozoo.fluorescence.warping import Warp
from melanozoo.model import POSITIVE, Prior, Priors, lognormal
from melanozoo.stats.arrays import Array, Indices

HYPERPARAMETERS = ("lengthscale_s", "signal_sd", "noise_sd")
LARGEST_RATIO = 1e3
"""Of signal to noise. Beyond it, rounding in the basis would pass for noise."""
_MOST_BUMPS = 3e6


@dataclass(frozen=True)
class Estimate:
    lengthscale: float
    signal_sd: float
    noise_sd: float
    log_posterior: float = 0.0


@dataclass(frozen=True)
class Approximation:
    inducing: bool = False
    size: int | None = None
    """The most bumps or inducing inputs within the recording; None for all that are needed."""

    def regression(
        self, frames: Frames, lengthscale: float, span: tuple[float, float] | None = None
    ) -> Regression:
        spacing = frames.duration / (self.size - 1) if self.size and self.inducing else 0.0
        return Regression(frames, Bumps(lengthscale, span or frames.span, self.inducing, spacing))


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
def _central_range(prior: Prior) -> tuple[float, ...]:
    return tuple(prior.quantile([0.01, 0.99], POSITIVE))


def lengthscale_limits(
    frames: Frames, prior: Prior, approximation: Approximation
) -> tuple[float, float]:
    """The lengthscales considered: a factor of two beyond the prior's central 98%."""
    low, high = _central_range(prior)
    bumps = _MOST_BUMPS / (frames.series.max() + 1)
    if approximation.size and not approximation.inducing:
        bumps = min(bumps, approximation.size)
    resolved = max(frames.duration / bumps, frames.duration / len(frames.time) / 100)
    low = max(low / 2, BUMPS_PER_LENGTHSCALE * resolved)
    return float(low), float(max(min(2 * high, 10 * frames.duration), 2 * low))


class Profile:
    """The posterior density of the log hyperparameters, at its highest for each lengthscale."""

    def __init__(
        self, frames: Frames, priors: Priors, approximation: Approximation | None = None
    ) -> None:
        self.frames = frames
        self.approximation = approximation or Approximation()
        self.limits = lengthscale_limits(frames, priors["lengthscale_s"], self.approximation)
        self._lengthscale_prior, self._signal_prior, self._noise_prior = (
            log_scale_density(priors[name]) for name in HYPERPARAMETERS
        )
        self.regression = lru_cache(maxsize=1)(partial(self.approximation.regression, frames))
        self._seen: dict[float, Estimate] = {}
        self._log_ratio = self._penalty = 0.0

    def mode(self, rounds: int = 2, shortest: float = 0.0) -> Estimate:
        """Each of `rounds` makes it finer, from about 30% without any to 0.2% with two."""
        low, high = np.log(self.limits)
        grid = np.linspace(low, high, max(3, math.ceil((high - low) / math.log(2)) + 1))
        step, grid = grid[1] - grid[0], grid[np.exp(grid) >= shortest]
        prior, heights = self._lengthscale_prior(grid), []
        for done, x in enumerate(grid):
            heights.append(self._at(x).log_posterior)
            # A longer lengthscale fits no closer; at best it saves the whole penalty.
            hope = self._penalty / 2 + prior[done:].max() - prior[done]
            if heights[-1] + hope < max(heights) - 15:
                break
        # A weak signal's profile is flat, with several low peaks: look closer wherever it is high.
        high_ground = grid[: len(heights)][np.array(heights) > max(heights) - 1]
        if len(high_ground) > 1 and rounds:
            for x in (high_ground[:, None] + step * np.array([-1, 1]) / 3).ravel():
                self._at(float(np.clip(x, low, high)))
        return self.mode_near(self._best(), rounds)

    def mode_near(self, guess: Estimate, rounds: int) -> Estimate:
        self._log_ratio, best = (
            math.log(guess.signal_sd / guess.noise_sd),
            math.log(guess.lengthscale),
        )
        if rounds:
            limits = math.log(self.limits[0]), math.log(self.limits[1])
            best = peak_near(lambda x: self._at(x).log_posterior, best, 0.2, limits, rounds)
        self._at(best, max(rounds, 1))
        return self._best()

    def plausible(self, depth: float = 10.0, points: int = 21) -> list[Estimate]:
        """Even steps of log lengthscale, over all that is within `depth` nats of the mode."""
        top = self.mode().log_posterior
        for _ in range(2):
            seen = sorted(self._seen)
            inside = [i for i, x in enumerate(seen) if self._seen[x].log_posterior > top - depth]
            ends = seen[max(inside[0] - 1, 0)], seen[min(inside[-1] + 1, len(seen) - 1)]
            estimates = [self._at(x) for x in np.linspace(*ends, points)]
        return estimates

    def _best(self) -> Estimate:
        return max(self._seen.values(), key=lambda estimate: estimate.log_posterior)

    def _at(self, log_lengthscale: float, rounds: int = 1) -> Estimate:
        if log_lengthscale not in self._seen or rounds > 1:
            lengthscale, reach = math.exp(log_lengthscale), math.log(LARGEST_RATIO)
            regression = self.regression(lengthscale)
            self._log_ratio = peak_near(
                lambda x: self._best_noise(regression, x)[0],
                self._log_ratio,
                0.3,
                (-reach, reach),
                rounds,
            )
            density, log_noise, self._penalty = self._best_noise(regression, self._log_ratio)
            self._seen[log_lengthscale] = Estimate(
                lengthscale,
                math.exp(log_noise + self._log_ratio),
                math.exp(log_noise),
                density + float(self._lengthscale_prior(log_lengthscale)),
            )
        return self._seen[log_lengthscale]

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
    return frames.weighted(
        trials.value - trials.shift(variation) - baseline, trials.noise(variation)
    )


class LatentMode:
    """The signal's side of the turns of `find_trial_mode`."""

    estimate: Estimate
    profile: Profile
    noise_sd: float
    _is_rough: bool

    def __init__(
        self, warp: Warp, baseline: float, priors: Priors, approximation: Approximation
    ) -> None:
        self.warp = warp
        self.baseline = baseline
        self.priors = priors
        self.approximation = approximation
        self._unweighted: tuple[object, Frames] | None = None

    def refit(self, trials: Trials, variation: Variation, afresh: bool, last: bool) -> None:
        is_first = self._unweighted is None
        if self._unweighted is None or self._unweighted[0] is not trials.succession:
            self._unweighted = trials.succession, frames_of(trials, self.warp, self.baseline)
        frames = frames_given(self._unweighted[1], trials, variation, self.baseline)
        self.profile = Profile(frames, self.priors, self.approximation)
        if is_first:
            self.estimate = self.profile.mode(2 * last)
        elif afresh:
            self.estimate = self.profile.mode(1 + last, self.estimate.lengthscale / 3)
        else:  # between turns the lengthscale is only searched while it is still a rough guess
            self.estimate = self.profile.mode_near(self.estimate, int(last or self._is_rough))
        self._is_rough = is_first
        self.noise_sd = self.estimate.noise_sd

    def at_samples(self, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        frames, estimate = self.profile.frames, self.estimate
        regression = self.profile.regression(estimate.lengthscale)
        signal = Signal(regression, estimate.signal_sd, estimate.noise_sd)
        drawn = signal.draws(regression.design, draws, rng).T[frames.of_sample]
        return self.baseline + signal.at_samples(), self.baseline + drawn
