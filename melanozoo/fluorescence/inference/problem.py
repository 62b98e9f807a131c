"""NUTS for either model: the Stan data of the samples and their trials, and the starts.

The engine's own route, from the joint mode and a dense metric, does not suit these posteriors: see
`unwhiten`. Both models know their marginal mode from linear algebra, and start there.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from melanozoo.engines import Nuts, sample_stan
from melanozoo.engines.chains import NutsChains, sample_until_mixed
from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.inference.mode import TrialMode
from melanozoo.fluorescence.trials.regression import TrialRegression
from melanozoo.fluorescence.trials.terms import DEVIATIONS, TERMS
from melanozoo.model import UNUSED, Priors, Run, StanProblem
from melanozoo.stats.arrays import Array, Indices
from melanozoo.stats.whitening import whitening_data

_WHITENING = ("leading_information", "trailing_information", "projection")
_SCATTER = 1.5  # of the starts, in posterior sds: wider than the posterior, so that R-hat can tell
_TARGET_ACCEPT = 0.85
_RETUNING = 50  # iterations, for the step size of chains that run on


def trial_data(trials: Trials, priors: Priors) -> dict[str, Any]:
    """Stan takes the samples in order, without the artefacts."""
    succession, order = trials.succession, trials.succession.order
    return {
        "n_samples": len(order),
        "fluorescence": trials.value[order],
        "trials_differ": int(trials.differ),
        "n_trials": trials.count,
        "trial": trials.trial[order] + 1,
        "rest": trials.rest,
        "first_fit": trials.first_fit[order],
        "noise_remembers": int(trials.has_memory),
        "n_lags": len(succession.lags),
        "lags": succession.lags,
        "lag_of": succession.lag_of[order] + 1,
        "noise_grows": int("noise_growth" in trials.terms),
        "level": trials.level[order],
    } | {f"prior_{name}": priors.get(name, UNUSED).stan() for name in TERMS}


def whitening(
    mode: TrialMode,
    noise_sd: float,
    signal: Array,
    leading_design: Array,
    project: Callable[[Array], Array],
    weights: tuple[Array, Array, Array],
) -> dict[str, Any]:
    """The data of `unwhiten`, for the signal's weights and then the trials' free deviations.

    Args:
        signal, leading_design: the mode's signal, and the first basis functions, at the samples.
        project: X'v for all the basis functions, where each column v has a value a sample.
        weights: each one's information, mode and prior sd.
    """
    trials, variation, (diagonal, at_mode, prior_sd) = mode.trials, mode.variation, weights
    noise = trials.noise(variation, noise_sd)
    columns = np.column_stack([leading_design, trials.value - signal - trials.shift(variation)])
    sums = project(noise.precision_times(columns))
    if variation.deviations is not None:
        regression = TrialRegression(trials, noise)
        own = np.diagonal(regression.information, axis1=1, axis2=2)
        sums = np.vstack([sums, _to_free(regression.scores(columns), trials)])
        at_mode = np.append(at_mode, _to_free(variation.deviations, trials))
        for term, each in _groups(trials):
            free = len(each) - 1
            diagonal = np.append(
                diagonal, (own[each[:-1], term] * free + own[each[-1], term]) / (free + 1)
            )
            prior_sd = np.append(prior_sd, np.full(free, variation.sds[term]))
    data = whitening_data(sums[:, :-1].T, diagonal, at_mode, sums[:, -1], prior_sd)
    return data | {"n_whitened": len(at_mode)}


def _groups(trials: Trials) -> Iterator[tuple[int, Indices]]:
    """Each term, with each set of trials in which it adds up to zero; in Stan's order."""
    for group in range(trials.gain_groups.max() + 1):
        yield 0, np.flatnonzero(trials.gain_groups == group)
    yield from ((term, np.arange(trials.count)) for term in (1, 2))


def _to_free(by_trial: Array, trials: Trials) -> Array:
    """The transpose of Stan's `adding_to_zero`, from an array (trial, term, ...)."""
    parts = []
    for term, each in _groups(trials):
        n, first, last = len(each), by_trial[each[:-1], term], by_trial[each[-1], term]
        parts.append(first - first.sum(axis=0) / (n + math.sqrt(n)) - last / math.sqrt(n))
    return np.concatenate(parts)


def gain_contrasts(trials: Trials) -> Array:
    """Takes the free gains to each trial's."""
    gains = trials.count - trials.gain_groups.max() - 1
    return _to_free(np.eye(trials.count)[:, None].repeat(3, axis=1), trials)[:gains].T


class WhitenedSampler:
    """A program whose parameters are the signal's scales, the trials' terms, then `whitened`.

    `scales` has each one's mode, in the program's order, and `spread` the posterior sds of their
    logarithms.
    """

    def __init__(
        self,
        program: str | Path,
        data: Mapping[str, Any],
        scales: Mapping[str, Array | float],
        spread: Array,
        mode: TrialMode,
        run: Run,
    ) -> None:
        self.program, self.trials, self.run = program, mode.trials, run
        self.data = {**data, "prior_only": int(run.prior_only)}
        self.weights = len(data.get("projection", ()))
        named = mode.variation.named(mode.trials.terms)
        terms = {name: np.array([named[name]] if name in named else []) for name in TERMS}
        self.scales = {**scales, **(terms if self.weights else {})}
        self.spread = np.append(spread, _term_spreads(mode))
        if run.prior_only:
            self.data |= {name: 0 * data[name] for name in _WHITENING if name in data}

    def problem(self) -> StanProblem:
        """For export, with the generated quantities."""
        hold = tuple(name for name, mode in self.scales.items() if self.weights and np.size(mode))
        start = self._start(0.0, self.run.rng(1))
        return StanProblem(
            self.program, self.data | {"generate": 1}, [start], hold, _TARGET_ACCEPT, "diag_e"
        )

    def draws(self) -> tuple[dict[str, Array], xr.Dataset]:
        """Chain after chain, under the posterior's names; and the sampler's statistics."""
        rng = self.run.rng(1)
        inits = [self._start(_SCATTER, rng) for _ in range(self.run.chains)]
        variances = np.append(self.spread**2, np.ones(self.weights))
        nuts = Nuts(_TARGET_ACCEPT, inverse_metric=None if self.run.prior_only else variances)
        sample = functools.partial(sample_stan, self.program, self.data | {"generate": 0})
        chains = NutsChains(sample, inits, nuts, self.run, _RETUNING)
        found = sample_until_mixed(chains, list(self.scales), self.run)
        wanted = {*self.scales, "weight", *DEVIATIONS} & set(found.variables)
        draws = {name: np.concatenate(found.variables[name]) for name in wanted}
        draws |= {name: draws[name][:, 0] for name in self.trials.terms}
        if not self.trials.differ:
            draws = {name: values for name, values in draws.items() if name not in DEVIATIONS}
        return draws, found.stats

    def _start(self, scatter: float, rng: np.random.Generator) -> dict[str, Any]:
        factors = np.exp(scatter * self.spread * rng.uniform(-1, 1, len(self.spread)))
        parts = np.split(factors, np.cumsum([np.size(mode) for mode in self.scales.values()]))
        start = {}
        for (name, mode), factor in zip(self.scales.items(), parts, strict=False):
            start[name] = mode * factor.reshape(np.shape(mode))
            if name == "noise_correlation":  # it is the odds that are scaled
                start[name] /= 1 - mode + start[name]
        if self.weights:
            start["whitened"] = min(scatter, 1) * rng.standard_normal(self.weights)
        return start


def _term_spreads(mode: TrialMode) -> list[float]:
    """Roughly each term's posterior sd on Stan's unconstrained scale."""
    trials, correlation, spreads = mode.trials, mode.variation.correlation, []
    samples = len(trials.value)
    if trials.differ:
        ends = mode.sd_quantiles(np.array([[0.16], [0.84]])).T
        spreads += [math.log(high / low) / 2 for low, high in ends if low > 0]
    if trials.has_memory:
        spreads.append(1 / math.sqrt(1 + samples * correlation**2 * (1 - correlation) / 2))
    if "noise_growth" in trials.terms:
        spreads.append(1 / math.sqrt(1 + 1.5 * samples * trials.level.var()))
    return spreads
