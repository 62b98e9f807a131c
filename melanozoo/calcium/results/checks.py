"""Does a renewal process describe these spikes?

The rescaled intervals are tested draw by draw, as those of a single best fit look too good. The
median p-value over draws falls below a level with at most twice that probability.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from melanozoo.model import Check, FittedModel
from melanozoo.stats.arrays import Array

LEVEL = 0.01
_COUNT_BINS = 12
_MORE_FREEDOM = {
    "calcium-constant": "Use calcium-gp or calcium-pwc",
    "calcium-gp": "Try calcium-pwc, or a prior for shorter lengthscales",
    "calcium-pwc": "Raise mean_changes, or try calcium-gp",
    "calcium-hier": "Set switch if rates jump at a known time, or fit each cell with calcium-gp",
}
_NEGLIGIBLE = {
    "spike counts over time": 0.1,
    "interval distribution": 0.05,
    "serial correlation": 0.2,
}
"""The counts' rms miss as a share of their mean, the Kolmogorov-Smirnov distance, and a rank
correlation that makes isi_cv about 10% too large."""


def quantiles(fit: FittedModel) -> Array:
    """(draw, interval), uniform where the model holds."""
    return np.clip(fit.group("rescaled")["quantile"].to_numpy(), 1e-15, 1 - 1e-15)


def plotting_positions(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def slopes(fit: FittedModel) -> dict[str, float]:
    """Of the Q-Q and K-S plots, through the origin. Both are 1 where the model holds."""
    observed = np.median(np.sort(quantiles(fit), axis=1), axis=0)
    expected = plotting_positions(observed.size)
    pairs = {"Q-Q": (np.log1p(-expected), np.log1p(-observed)), "K-S": (expected, observed)}
    return {name: float(x @ y / (x @ x)) for name, (x, y) in pairs.items()}


def serial_correlation(fit: FittedModel, lag: int) -> tuple[Array, int]:
    """Each draw's rank correlation between intervals `lag` apart in a trial, and the pairs."""
    trial = fit.group("rescaled")["trial"].to_numpy()
    pairs = trial[lag:] == trial[:-lag]
    ranks = stats.zscore(stats.rankdata(quantiles(fit), method="ordinal", axis=1), axis=1)
    products = (ranks[:, lag:] * ranks[:, :-lag])[:, pairs]
    return products.sum(axis=1) / max(pairs.sum(), 1), int(pairs.sum())


def check_trains(fit: FittedModel, by_size: bool = False) -> list[Check]:
    """Many cells together reject any model, so `by_size` only cautions of a small departure."""
    checks = []
    for test in (_counts, _distribution, _independence):
        if found := test(fit):
            check, size = found
            if by_size and not check.passed and size < _NEGLIGIBLE[check.name]:
                advice = "The departure is too small to matter to a comparison of cells."
                check = replace(check, advice=advice, advisory=True)
            checks.append(check)
    return checks


def _distribution(fit: FittedModel) -> tuple[Check, float]:
    ordered = np.sort(quantiles(fit), axis=1)
    count = ordered.shape[1]
    distance = np.median(np.abs(ordered - plotting_positions(count)).max(axis=1)) + 0.5 / count
    p = float(stats.kstwo.sf(distance, count))
    verb = "follow" if p >= LEVEL else "do not follow"
    return Check(
        "interval distribution",
        p >= LEVEL,
        f"The rescaled intervals {verb} the {fit.options['isi']} family "
        f"(Kolmogorov-Smirnov distance {distance:.2f}, {_p(p)}).",
        "Compare other families (isi), estimate a refractory period, and look for missed spikes.",
        p,
    ), float(distance)


def _independence(fit: FittedModel) -> tuple[Check, float] | None:
    correlations, pairs = serial_correlation(fit, 1)
    if pairs < 8:  # no correlation could reach the level
        return None
    correlation = float(np.median(correlations))
    p = float(2 * stats.norm.sf(abs(correlation) * np.sqrt(pairs)))
    verb = "show no clear dependence" if p >= LEVEL else "depend on each other"
    advice = (
        f"The rate changes in ways that this fit misses. {_MORE_FREEDOM[fit.model]}. If that "
        "fails too, the cell bursts or varies between trials, and the bands are too narrow."
        if correlation > 0
        else "Long and short intervals alternate, which no renewal process describes. Timing "
        "errors in the spikes' detection can cause it."
    )
    finding = f"Successive rescaled intervals {verb} (rank correlation {correlation:.2f}, {_p(p)})."
    return Check("serial correlation", p >= LEVEL, finding, advice, p), abs(correlation)


def _counts(fit: FittedModel) -> tuple[Check, float]:
    """Pearson's statistic on counts in time bins, against that of the replicated trains."""
    start, end = fit.metadata["window"]
    edges = np.linspace(start, end, _COUNT_BINS + 1)
    replicated = fit.group("posterior_predictive")["time_s"].to_numpy()[0]
    trains = [fit.group("observed_data")["time_s"].to_numpy(), *replicated]
    counts = np.array([np.histogram(train[~np.isnan(train)], edges)[0] for train in trains])
    # The added variance keeps one spike at the edge of a bin from deciding the test.
    misfit = ((counts - counts.mean(axis=0)) ** 2 / (counts.var(axis=0) + 0.5)).sum(axis=1)
    worse = int((misfit[1:] >= misfit[0]).sum())
    p = (worse + 1) / len(trains)
    passed = p > LEVEL
    verb = "match" if passed else "do not match"
    return Check(
        "spike counts over time",
        passed,
        f"The counts in {_COUNT_BINS} time bins {verb} the fit "
        f"({worse} of {len(replicated)} replicated recordings stray as far).",
        _silent_trials_advice(fit)
        or f"{_MORE_FREEDOM[fit.model]}. Failing that, try another interval family (isi).",
        p,
    ), float(np.sqrt(np.mean((counts[0] - counts[1:].mean(axis=0)) ** 2)) / counts[0].mean())


def _silent_trials_advice(fit: FittedModel) -> str:
    """Regular intervals fix the rate, so no freer time course can explain a trial of silence."""
    n_trials = len(fit.metadata["trials"])
    n_silent = n_trials - np.unique(fit.group("observed_data")["trial"]).size
    if not n_silent or "cells" in fit.metadata:
        return ""
    replicates = fit.group("posterior_predictive")
    trials = replicates["trial"].where(replicates["time_s"].notnull()).to_numpy()[0]
    silent = np.array([n_trials - np.unique(each[~np.isnan(each)]).size for each in trials])
    if np.mean(silent >= n_silent) > LEVEL:
        return ""
    return (
        f"{n_silent} of the {n_trials} trials had no spike, which this rate cannot explain. If "
        "they were never recorded, remove them. If the cell spikes in some trials only, "
        "isi=poisson gives its mean rate over them all, with too narrow an interval."
    )


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
