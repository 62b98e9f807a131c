"""The point estimate of how trials and noise vary, for either model of the signal.

It takes turns with the signal's own estimate. A turn sees a few posterior draws of the signal, and
not its mean alone, which would hide the noise that the signal has taken up (Monte Carlo EM).
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np
from scipy import special

from melanozoo.fluorescence.gp.line_search import peak_near
from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.trials.artefacts import artefacts_behind_gains, find_artefacts
from melanozoo.fluorescence.trials.regression import TrialRegression
from melanozoo.fluorescence.trials.terms import NO_VARIATION, TRIAL_SDS, Variation
from melanozoo.model import Prior, Priors
from melanozoo.stats.arrays import Array

_MOST_TURNS = 10
_CORRELATIONS = special.expit(np.linspace(-7, 5, 241))
_LOG_SD_STEPS = np.linspace(-9, 5, 141)
_LARGEST_LOG_GROWTH = 5.0
_DOUBTFUL_GAIN_SD = 0.4
_STRAYED = 0.2  # 1 - noise_correlation, over its value at the mode
# For the samples to be weighted by the noise's size: its largest sd over its median, and its skew.
_STEEPEST_GROWTH, _LARGEST_SKEW = 3.0, 0.5
# Roberts's sequence fills a cube evenly from its start.
_EVEN_STEPS = 1 / 1.220744 ** np.arange(1, 4)


class SignalFit(Protocol):
    """A model of the signal, at the mode of its own hyperparameters."""

    noise_sd: float

    def refit(self, trials: Trials, variation: Variation, afresh: bool, last: bool) -> None:
        """`afresh` where much has changed since the last turn."""

    def at_samples(self, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The signal's mean, and draws in columns."""


@dataclass(frozen=True)
class TrialMode:
    trials: Trials
    variation: Variation
    sd_grids: Array
    """For each of the three sds: logs, and the posterior's distribution function at them."""
    settled: bool = True

    def sd_quantiles(self, levels: Array) -> Array:
        pairs = zip(self.sd_grids, np.broadcast_to(levels, (len(levels), 3)).T, strict=True)
        return np.exp([np.interp(level, below, logs) for (logs, below), level in pairs]).T

    def lost_the_signal(self, draws: Mapping[str, Array]) -> bool:
        """Have the chains strayed from this mode to a false one, in which the response is noise?

        The noise's size follows a first fit. So noise that hardly changes within a trial takes that
        fit's shape, and can stand in for the signal.
        """
        if not (self.trials.has_memory and "noise_growth" in self.trials.terms):
            return False
        fresh = (1 - draws["noise_correlation"]) / (1 - self.variation.correlation)
        return bool(np.mean(fresh < _STRAYED) > 0.01)

    def variations(self, count: int) -> list[Variation]:
        """Few trials say little of their sds, so even a point estimate keeps those uncertain."""
        if not self.trials.differ:
            return [self.variation] * count
        levels = (0.5 + np.outer(np.arange(count), _EVEN_STEPS)) % 1
        rest = self.variation.correlation, self.variation.growth, self.variation.deviations
        return [Variation(sds, *rest) for sds in self.sd_quantiles(levels)]


def find_trial_mode(
    trials: Trials, priors: Priors, signal: SignalFit, may_weight: bool = True
) -> TrialMode:
    """Leaves `signal` at its mode too. Without `may_weight`, the noise's growth ends up fixed."""
    unfitted, mode = trials, TrialMode(trials, NO_VARIATION, np.empty(0))
    signal.refit(trials, mode.variation, afresh=True, last=not trials.terms)
    draws = int(np.clip(30_000 // len(trials.value), 1, 8))
    fitted, is_fixed, has_doubted = NO_VARIATION, False, False
    for turn in range(_MOST_TURNS if trials.terms else 0):
        mean, drawn = signal.at_samples(draws, np.random.default_rng(0))
        trials = trials if is_fixed else trials.around(mean)
        mode = _turn(trials, mode.variation, priors, mean, drawn, signal.noise_sd, again=turn == 0)
        variation = mode.variation
        # Without repeats, a peak that the weights shrink counts as more noise at each turn.
        if is_fixed and not trials.differ and _is_too_steep(trials, variation.growth):
            return find_trial_mode(unfitted, priors, signal, may_weight=False)
        if not is_fixed:
            # The first fit is one without growth, which would shrink the peaks that it rests on.
            residual = trials.value - mean - trials.shift(variation)
            residual /= trials.relative_sd(variation.growth)
            found = find_artefacts(trials, residual)
            if variation.sds[0] > _DOUBTFUL_GAIN_SD and not (has_doubted or found.any()):
                found, has_doubted = artefacts_behind_gains(trials, variation, mean), True
            is_same = turn > 0 and np.array_equal(found, trials.artefact)
            is_fixed = is_same or turn >= _MOST_TURNS // 2
            if not is_fixed:
                trials = trials.around(mean, found)
                variation = dataclasses.replace(variation, growth=1.0)
            elif not may_weight or _weights_would_mislead(trials, variation.growth, residual):
                terms = tuple(term for term in trials.terms if term != "noise_growth")
                trials = dataclasses.replace(trials, terms=terms, fixed_growth=variation.growth)
                variation = dataclasses.replace(variation, growth=1.0)
                mode = _turn(trials, variation, priors, mean, drawn, signal.noise_sd, again=True)
                variation = mode.variation
        change, fitted = _change(fitted, variation), variation
        last = (is_fixed and change < 1) or turn == _MOST_TURNS - 1
        signal.refit(trials, variation, afresh=change > 8, last=last)
        if last:
            return dataclasses.replace(mode, settled=change < 3)
    return mode


def _weights_would_mislead(trials: Trials, growth: float, residual: Array) -> bool:
    """They would write the peaks off as noise; and skewed noise makes peaks in the first fit."""
    used = residual[~trials.artefact]
    skew = abs(np.mean(((used - used.mean()) / used.std()) ** 3))
    is_skewed = growth != 1 and skew > max(_LARGEST_SKEW, 3.5 * math.sqrt(6 / len(used)))
    return bool(is_skewed) or _is_too_steep(trials, growth)


def _is_too_steep(trials: Trials, growth: float) -> bool:
    relative_sd = trials.relative_sd(growth)
    return bool(relative_sd.max() > _STEEPEST_GROWTH * np.median(relative_sd))


def _change(old: Variation, new: Variation) -> float:
    """Under 1 where the band would move by about 2% or less."""
    memory = abs(math.atanh(new.correlation) - math.atanh(old.correlation))
    return max(memory / 0.015, abs(math.log(new.growth / old.growth)) / 0.15)


def _turn(
    trials: Trials,
    now: Variation,
    priors: Priors,
    mean: Array,
    drawn: Array,
    noise_sd: float,
    again: bool,
) -> TrialMode:
    residuals, grids = trials.value[:, None] - drawn, []
    if trials.differ:
        regression = TrialRegression(trials, trials.noise(now, noise_sd))
        scores = regression.scores(residuals)
        size = trials.value.std()
        usual = np.array([1, size, size / np.ptp(trials.time)])
        sds = usual / 10 if now.deviations is None else now.sds.copy()
        for term, name in enumerate(TRIAL_SDS):
            logs = math.log(usual[term]) + _LOG_SD_STEPS
            if name not in trials.terms:
                sds[term] = 0
                grids.append([np.full_like(logs, -1e3), np.linspace(0, 1, len(logs))])
                continue
            density = regression.sd_log_likelihood(term, np.exp(logs), scores, sds)
            density += log_scale_density(priors[name])(logs)
            mass = np.exp(density - density.max())
            grids.append([logs, (np.cumsum(mass) - mass / 2) / mass.sum()])
            sds[term] = math.exp(np.interp(0.5, grids[-1][1], logs))
        deviations = regression.draws(scores, sds, np.random.default_rng(1))
        residuals = residuals - np.einsum(
            "ij,ijk->ik", trials.sample_shapes, deviations[trials.trial]
        )
        best = regression.solve(regression.scores((trials.value - mean)[:, None]), sds)
        now = dataclasses.replace(now, sds=sds, deviations=best[..., 0])
    now, noise_sd = _noise_mode(trials, now, priors, residuals)
    if again:  # the first turn began with all the trials' differences counted as noise
        return _turn(trials, now, priors, mean, drawn, noise_sd, again=False)
    return TrialMode(trials, now, np.array(grids))


def _noise_mode(
    trials: Trials, now: Variation, priors: Priors, residuals: Array
) -> tuple[Variation, float]:
    """The best memory, then the best growth, each at its own best noise_sd."""
    succession, used = trials.succession, ~trials.artefact
    previous, samples = succession.previous, len(succession.order)
    squares = (residuals**2).mean(axis=1) * used
    products = (residuals * residuals[previous]).mean(axis=1) * used

    count = np.bincount(succession.lag_of, used)

    def profile(growth: float, correlations: Array) -> tuple[Array, Array]:
        sd = trials.relative_sd(growth)
        own = squares / sd**2
        parts = own, products / (sd * sd[previous]), own[previous]
        now, across, before = (np.bincount(succession.lag_of, part) for part in parts)
        carried = correlations[:, None] ** succession.lags
        fresh = 1 - carried**2
        variance = ((now - 2 * carried * across + carried**2 * before) / fresh).sum(
            axis=1
        ) / samples
        height = samples * np.log(variance) + np.log(fresh) @ count + 2 * np.log(sd) @ used
        return -0.5 * height, np.sqrt(variance)

    correlation, growth = np.array([now.correlation]), now.growth
    if trials.has_memory:
        density = profile(growth, _CORRELATIONS)[0] + _logit_density(priors["noise_correlation"])
        correlation = _CORRELATIONS[[density.argmax()]]
    if "noise_growth" in trials.terms:
        prior = log_scale_density(priors["noise_growth"])

        def height(log_growth: float) -> float:
            return float(profile(math.exp(log_growth), correlation)[0][0] + prior(log_growth))

        limits = (-_LARGEST_LOG_GROWTH, _LARGEST_LOG_GROWTH)
        growth = math.exp(peak_near(height, math.log(growth), 0.3, limits))
    found = dataclasses.replace(now, correlation=float(correlation[0]), growth=growth)
    return found, float(profile(growth, correlation)[1][0])


@lru_cache(maxsize=8)
def _logit_density(prior: Prior) -> Array:
    return prior.logpdf(_CORRELATIONS) + np.log(_CORRELATIONS * (1 - _CORRELATIONS))


@lru_cache(maxsize=32)
def log_scale_density(prior: Prior) -> Callable[[Any], Any]:
    """The prior's log density of log(x), less a constant. SciPy is too slow for an inner loop."""
    if prior.family == "lognormal":
        centre, spread = map(float, np.ravel(prior.arguments))
        return lambda log_x: -0.5 * ((log_x - centre) / spread) ** 2
    grid = np.log(prior.quantile(0.5, (0, math.inf))) + np.linspace(-30, 30, 12001)
    table = np.maximum(prior.logpdf(np.exp(grid)), -1e12) + grid
    return lambda log_x: np.interp(log_x, grid, table)
