"""The search for a fit's mode, whichever model the signal has.

It alternates between the signal's hyperparameters and the trials' terms. An iteration sees a few
posterior draws of the signal, and not its mean alone, which would hide the noise that the signal
has taken up (Monte Carlo EM).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import special

from melanozoo.fluorescence.gp.trials import TrialRegression, Trials, Variation
from melanozoo.fluorescence.recording.samples import TRIAL_SDS, RoiData
from melanozoo.model import Prior, Priors, lognormal
from melanozoo.stats.arrays import Array, Mask
from melanozoo.stats.gp_basis import Span

_MOST_ITERATIONS = 10
_CORRELATIONS = special.expit(np.linspace(-7, 5, 241))
_LOG_SD_STEPS = np.linspace(-9, 5, 141)
_LARGEST_LOG_GROWTH = 5.0
_DOUBTFUL_GAIN_SD = 0.4
_STRAYED = 0.2  # 1 - noise_correlation, over its value at the mode
# For the samples to be weighted by the noise's size: its largest sd over its median, and its skew.
_STEEPEST_GROWTH, _LARGEST_SKEW = 3.0, 0.5
# Roberts's sequence fills a cube evenly from its start.
_EVEN_STEPS = 1 / 1.220744 ** np.arange(1, 4)
# For artefacts:
_FEWEST_TRIALS = 3
_CORE, _EDGE = 6.0, 2.5  # in sds, of a mean over three frames and of one frame
_MOST_SHARE = 0.1
_FAINTEST_ECHO = 0.15  # of a true response, in the other repeats
_NARROWING = 6  # of the steps of a line search, from round to round


class ModeSearch(ABC):
    """A model of the signal, which keeps its hyperparameters at their mode as the trials change."""

    priors: Priors
    scales: Any
    """The hyperparameters, as a named tuple in the order of the Stan program's parameters."""

    @abstractmethod
    def refit(self, trials: Trials, variation: Variation, afresh: bool, last: bool) -> None:
        """`afresh` where much has changed since the last iteration."""

    @abstractmethod
    def at_samples(self, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The signal's mean, and draws in columns."""

    @abstractmethod
    def for_nuts(self, mode: "TrialMode", prior_only: bool) -> tuple[str, dict[str, Any], Array]:
        """Move to a basis that serves all plausible `scales`.

        Gives the Stan program, the signal's data for it, and the posterior sds of log `scales`.
        """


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

    def as_draws(self, scales: Any, count: int) -> dict[str, Array]:
        """Few trials say little of their sds, so even a point estimate keeps those uncertain."""
        fixed = scales._asdict() | self.variation.named(self.trials.terms)
        draws = {name: np.repeat([value], count, axis=0) for name, value in fixed.items()}
        if self.trials.differ:
            sds = self.sd_quantiles((0.5 + np.outer(np.arange(count), _EVEN_STEPS)) % 1).T
            draws |= {name: own for name, own in zip(TRIAL_SDS, sds, strict=True) if name in draws}
        return draws


def trial_priors(data: RoiData) -> dict[str, Prior]:
    """Wide enough for trials that are alike, and for those that differ by the whole response."""
    size = data.recording.value.std() / 10
    priors = {
        "gain_sd": lognormal(0.1, 1),
        "offset_sd": lognormal(size, 1.5),
        "slope_sd": lognormal(2 * size / np.ptp(data.recording.time), 1.5),
        "noise_correlation": Prior("beta", 1, 2),
        "noise_growth": lognormal(1, 1),
    }
    return {name: priors[name] for name in data.terms}


def find_mode(search: ModeSearch, data: RoiData, may_weight: bool = True) -> TrialMode:
    """Leaves `search` at its mode too. Without `may_weight`, the noise's growth ends up fixed."""
    samples = data.recording
    trials = Trials.unfitted(samples.time, samples.trial, samples.value, data.terms, data.stimulus)
    mode = TrialMode(trials, Variation(), np.empty(0))
    search.refit(trials, mode.variation, afresh=True, last=not trials.terms)
    draws = int(np.clip(30_000 // len(trials.value), 1, 8))
    fitted, is_fixed, has_doubted = mode.variation, False, False
    for iteration in range(_MOST_ITERATIONS if trials.terms else 0):
        mean, drawn = search.at_samples(draws, np.random.default_rng(0))
        trials = trials if is_fixed else trials.around(mean)
        mode = _refit_terms(search, trials, mode.variation, mean, drawn, twice=iteration == 0)
        variation = mode.variation
        # Without repeats, a peak that the weights shrink counts as more noise at each iteration.
        if is_fixed and not trials.differ and _is_too_steep(trials, variation.growth):
            return find_mode(search, data, may_weight=False)
        if not is_fixed:
            # The first fit is one without growth, which would shrink the peaks that it rests on.
            residual = trials.value - mean - trials.shift(variation)
            residual /= trials.relative_sd(variation.growth)
            found = _find_artefacts(trials, residual)
            if variation.sds[0] > _DOUBTFUL_GAIN_SD and not (has_doubted or found.any()):
                found, has_doubted = _artefacts_behind_gains(trials, variation, mean), True
            is_same = iteration > 0 and np.array_equal(found, trials.artefact)
            is_fixed = is_same or iteration >= _MOST_ITERATIONS // 2
            if not is_fixed:
                trials = trials.around(mean, found)
                variation = replace(variation, growth=1.0)
            elif not may_weight or _weights_would_mislead(trials, variation.growth, residual):
                terms = tuple(term for term in trials.terms if term != "noise_growth")
                trials = replace(trials, terms=terms, fixed_growth=variation.growth)
                variation = replace(variation, growth=1.0)
                mode = _refit_terms(search, trials, variation, mean, drawn, twice=True)
                variation = mode.variation
        change, fitted = _change(fitted, variation), variation
        last = (is_fixed and change < 1) or iteration == _MOST_ITERATIONS - 1
        search.refit(trials, variation, afresh=change > 8, last=last)
        if last:
            return replace(mode, settled=change < 3)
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


def _refit_terms(
    search: ModeSearch, trials: Trials, now: Variation, mean: Array, drawn: Array, twice: bool
) -> TrialMode:
    """`twice` where the noise_sd still counts all the trials' differences as noise."""
    noise_sd, grids = search.scales.noise_sd, np.empty(0)
    for _ in range(1 + twice):
        residuals = trials.value[:, None] - drawn
        if trials.differ:
            regression = TrialRegression(trials, trials.noise(now, noise_sd))
            scores = regression.scores(residuals)
            sds, grids = _sd_medians(regression, scores, now, search.priors)
            deviations = regression.draws(scores, sds, np.random.default_rng(1))
            residuals -= np.einsum("ij,ijk->ik", trials.sample_shapes, deviations[trials.trial])
            best = regression.solve(regression.scores((trials.value - mean)[:, None]), sds)
            now = replace(now, sds=sds, deviations=best[..., 0])
        now, noise_sd = _noise_mode(trials, now, search.priors, residuals)
    return TrialMode(trials, now, grids)


def _sd_medians(
    regression: TrialRegression, scores: Array, now: Variation, priors: Priors
) -> tuple[Array, Array]:
    """Each of the trials' sds given the others, and the `sd_grids` that they are the medians of."""
    trials, size, grids = regression.trials, regression.trials.value.std(), []
    usual = np.array([1, size, size / np.ptp(trials.time)])
    sds = usual / 10 if now.deviations is None else now.sds.copy()
    for term, name in enumerate(TRIAL_SDS):
        logs = math.log(usual[term]) + _LOG_SD_STEPS
        if name in trials.terms:
            density = regression.sd_log_likelihood(term, np.exp(logs), scores, sds)
            density += log_scale_density(priors[name])(logs)
            mass = np.exp(density - density.max())
        else:  # an sd of 0
            logs, mass = np.full_like(logs, -1e3), np.ones(len(logs))
        grids.append([logs, below := (np.cumsum(mass) - mass / 2) / mass.sum()])
        sds[term] = math.exp(np.interp(0.5, below, logs))
    return sds, np.array(grids)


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
        variance = ((now - 2 * carried * across + carried**2 * before) / fresh).sum(1) / samples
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
    found = replace(now, correlation=float(correlation[0]), growth=growth)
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


def _find_artefacts(trials: Trials, residual: Array) -> Mask:
    """Stretches where one trial leaps away from the others, as when the tissue moves.

    `residual` is the samples less their trial's fit, over the noise's relative size.
    """
    nothing = np.zeros(len(residual), bool)
    if not trials.differ or trials.count < _FEWEST_TRIALS:
        return nothing
    order = np.lexsort((trials.time, trials.trial))
    single, same = residual[order], np.diff(trials.trial[order]) == 0
    smooth = single + np.append(0, same * single[:-1]) + np.append(same * single[1:], 0)
    # A high quantile, so that the tail of skewed noise is not taken for artefacts.
    sds = np.quantile(np.abs([single, smooth]), 0.85, axis=1) / 1.44 + 1e-300
    single, smooth = single / sds[0], smooth / sds[1]
    size, known = np.abs(smooth), trials.artefact[order]
    if size.max() < _CORE:
        return nothing

    # A response that the curve misses is in every trial, and must stay to be seen.
    place = trials.places()[order]
    others = np.bincount(place, smooth)[place] - smooth
    shared = others / np.maximum(np.bincount(place)[place] - 1, 1) * np.sign(smooth) > size / 3
    # An artefact drags the curve from the other trials too, so the worst go first.
    worst = size[~known & ~shared].max(initial=0)
    core = (size > _CORE) & ~shared & (known | (size > worst / 2))

    side = np.sign(single) * (np.abs(single) > _EDGE)
    run = np.append(0, np.cumsum((np.diff(side) != 0) | ~same))
    found = nothing.copy()
    found[order] = (np.bincount(run, core)[run] > 0) & (side != 0)
    return found if found.mean() <= _MOST_SHARE else nothing


def _artefacts_behind_gains(trials: Trials, variation: Variation, mean: Array) -> Mask:
    """With few repeats the curve follows an artefact, and wild gains then explain the rest.

    A response under a high gain goes the cell's usual way, or is in the other repeats too, more
    weakly. Only what does neither is taken for an artefact.
    """
    assert variation.deviations is not None
    lines = replace(variation, deviations=variation.deviations * [0, 1, 1])
    level = trials.value - trials.shift(lines)
    found = _find_artefacts(trials, level - mean)
    own, place = level - trials.rest, trials.places()
    others = (np.bincount(place, own)[place] - own) / np.maximum(np.bincount(place)[place] - 1, 1)
    echo, power = (np.bincount(trials.trial, found * own * each) for each in (others, own))
    is_against = own * np.sum((mean - trials.rest) ** 3) < 0
    return found & is_against & (echo < _FAINTEST_ECHO * power)[trials.trial]


def peak_near(
    height: Callable[[float], float], guess: float, step: float, limits: Span, rounds: int = 1
) -> float:
    """Walk uphill in steps, then take the top of a parabola; each further round in finer steps.

    From a guess within half a step, a round costs three values. SciPy's searches take ten.
    """
    (low, high), at = limits, cache(height)
    for _ in range(rounds):
        step = min(step, (high - low) / 2)
        middle = min(max(guess, low + step), high - step)
        points = [middle - step, middle, middle + step]
        while at(points[2]) > at(points[1]) and points[2] < high - 1e-12:
            points = [*points[1:], min(points[2] + 1.5 * (points[2] - points[1]), high)]
        while at(points[0]) > at(points[1]) and points[0] > low + 1e-12:
            points = [max(points[0] - 1.5 * (points[1] - points[0]), low), *points[:2]]
        a, b, c = points
        rise, fall = (at(b) - at(a)) / (b - a), (at(c) - at(b)) / (c - b)
        guess = max(points, key=at)
        if fall < rise:
            guess = min(max((a + b) / 2 + rise / (rise - fall) * (c - a) / 2, a), c)
        if c - a > 3 * step and min(guess - low, high - guess) > step:  # too wide to trust
            guess = peak_near(at, guess, step, (a, c))
        step /= _NARROWING
    return guess
