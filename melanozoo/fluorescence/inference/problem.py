"""What Stan samples for either model: the data of the samples and their trials, and the mode.

The engine's own search, for a joint mode and a dense metric, does not suit these posteriors: see
`unwhiten`. So the problem carries the marginal mode, which is known from linear algebra.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from melanozoo.fluorescence.gp.trials import TrialRegression, Trials
from melanozoo.fluorescence.inference.mode import ModeSearch, TrialMode
from melanozoo.fluorescence.recording.samples import TERMS
from melanozoo.model import UNUSED, Priors, StanProblem
from melanozoo.stats.arrays import Array, Indices
from melanozoo.stats.gp_basis import whitening_data

_WHITENING = ("leading_information", "trailing_information", "projection")
_TARGET_ACCEPT = 0.85


def stan_problem(search: ModeSearch, mode: TrialMode, prior_only: bool) -> StanProblem:
    """Each program's parameters are the signal's scales, the trials' terms, then any `whitened`."""
    program, data, spread = search.for_nuts(mode, prior_only)
    data |= trial_data(mode.trials, search.priors)
    data |= {"prior_only": int(prior_only), "generate": 0}
    scales, terms = search.scales._asdict(), mode.variation.named(mode.trials.terms)
    start, weights = dict(scales), data.get("n_whitened", 0)
    if weights:
        start |= {name: np.array([terms[name]] if name in terms else []) for name in TERMS}
        start["whitened"] = np.zeros(weights)
    variances = np.concatenate([spread, _term_spreads(mode), np.ones(weights)]) ** 2
    if prior_only:
        data |= {name: 0 * data[name] for name in _WHITENING if weights}
        variances = np.ones_like(variances)
    return StanProblem(
        program,
        data,
        [start],
        target_accept=_TARGET_ACCEPT,
        metric="diag_e",
        watch=(*scales, *mode.trials.terms),
        variances=variances,
        export_data={"generate": 1},
    )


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
            blend = (own[each[:-1], term] * free + own[each[-1], term]) / (free + 1)
            diagonal = np.append(diagonal, blend)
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
