"""Does a renewal process describe these spikes?

The rescaled intervals are tested draw by draw, as those of a single best fit look too good. The
median p-value over draws falls below a level with at most twice that probability.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import optimize, stats

from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal.likelihood import log_likelihood
from melanozoo.calcium.renewal.process import FAMILIES, IntervalFamily, Renewal, Steps
from melanozoo.calcium.results import fitted
from melanozoo.calcium.results.fitted import ExperimentMetadata, SpikeMetadata
from melanozoo.model import Check, FittedModel
from melanozoo.stats.arrays import Array, Indices, pooled_draws

_LEVEL = 0.01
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
_ODDS = 20
_NOTICEABLE = 1.1  # the factor in a cell's CV that matters
_MANY_CELLS = 0.2
_MOST_CV = 0.6  # beyond it, an error looks like any other interval
_FEWEST_INTERVALS, _MOST_INTERVALS = 8, 2000
_USUAL_SHARE = 0.04
_TOO_NARROW = 1.2  # a 95% interval then holds the truth in 90% of experiments


def _quantiles(fit: FittedModel) -> Array:
    """(draw, interval), uniform where the model holds."""
    return np.clip(fit.group("rescaled")["quantile"].to_numpy(), 1e-15, 1 - 1e-15)


def _plotting_positions(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def ordered_quantiles(fit: FittedModel) -> tuple[Array, Array]:
    """Those that the model expects, and the median over draws of those observed."""
    observed = np.median(np.sort(_quantiles(fit), axis=1), axis=0)
    return _plotting_positions(observed.size), observed


def slopes(fit: FittedModel) -> dict[str, float]:
    """Of the Q-Q and K-S plots, through the origin. Both are 1 where the model holds."""
    expected, observed = ordered_quantiles(fit)
    pairs = {"Q-Q": (np.log1p(-expected), np.log1p(-observed)), "K-S": (expected, observed)}
    return {name: float(x @ y / (x @ x)) for name, (x, y) in pairs.items()}


def serial_correlation(fit: FittedModel, lag: int) -> tuple[Array, int]:
    """Each draw's rank correlation between intervals `lag` apart in a trial, and the pairs."""
    trial = fit.group("rescaled")["trial"].to_numpy()
    pairs = trial[lag:] == trial[:-lag]
    ranks = stats.zscore(stats.rankdata(_quantiles(fit), method="ordinal", axis=1), axis=1)
    products = (ranks[:, lag:] * ranks[:, :-lag])[:, pairs]
    return products.sum(axis=1) / max(pairs.sum(), 1), int(pairs.sum())


def check_renewal(fit: FittedModel, by_size: bool = False) -> list[Check]:
    """Many cells together reject any model, so `by_size` only cautions of a small departure."""
    checks = []
    for test in (_counts, _distribution, _independence):
        if found := test(fit):
            check, size = found
            if by_size and not check.passed and size < _NEGLIGIBLE[check.name]:
                advice = "The departure is too small to matter to a comparison of cells."
                check = replace(check, advice=advice, advisory=True)
            checks.append(check)
    return [*checks, *_detection(fit)]


def _distribution(fit: FittedModel) -> tuple[Check, float]:
    ordered = np.sort(_quantiles(fit), axis=1)
    count = ordered.shape[1]
    distance = np.median(np.abs(ordered - _plotting_positions(count)).max(axis=1)) + 0.5 / count
    p = float(stats.kstwo.sf(distance, count))
    verb = "follow" if p >= _LEVEL else "do not follow"
    finding = (
        f"The rescaled intervals {verb} the {fit.options['isi']} family "
        f"(Kolmogorov-Smirnov distance {distance:.2f}, {_p(p)})."
    )
    advice = (
        "Compare other families (isi), estimate a refractory period, and look for missed spikes."
    )
    return Check("interval distribution", p >= _LEVEL, finding, advice, p), float(distance)


def _independence(fit: FittedModel) -> tuple[Check, float] | None:
    correlations, pairs = serial_correlation(fit, 1)
    if pairs < 8:  # no correlation could reach the level
        return None
    correlation = float(np.median(correlations))
    p = float(2 * stats.norm.sf(abs(correlation) * np.sqrt(pairs)))
    verb = "show no clear dependence" if p >= _LEVEL else "depend on each other"
    advice = (
        f"The rate changes in ways that this fit misses. {_MORE_FREEDOM[fit.model]}. If that "
        "fails too, the cell bursts or varies between trials, and the bands are too narrow."
        if correlation > 0
        else "Long and short intervals alternate, which no renewal process describes. Timing "
        "errors in the spikes' detection can cause it."
    )
    finding = f"Successive rescaled intervals {verb} (rank correlation {correlation:.2f}, {_p(p)})."
    return Check("serial correlation", p >= _LEVEL, finding, advice, p), abs(correlation)


def _counts(fit: FittedModel) -> tuple[Check, float]:
    """Pearson's statistic on counts in time bins, against that of the replicated trains."""
    edges = np.linspace(*SpikeMetadata.of(fit).window, _COUNT_BINS + 1)
    observed = fitted.spike_counts(fit.group("observed_data"), edges)
    replicated = fitted.spike_counts(fit.group("posterior_predictive"), edges)[0]
    counts = np.vstack([observed, replicated])
    # The added variance keeps one spike at the edge of a bin from deciding the test.
    misfit = ((counts - counts.mean(axis=0)) ** 2 / (counts.var(axis=0) + 0.5)).sum(axis=1)
    worse = int((misfit[1:] >= misfit[0]).sum())
    p = (worse + 1) / len(counts)
    finding = (
        f"The counts in {_COUNT_BINS} time bins {'match' if p > _LEVEL else 'do not match'} the "
        f"fit ({worse} of {len(replicated)} replicated recordings stray as far)."
    )
    freer = f"{_MORE_FREEDOM[fit.model]}. Failing that, try another interval family (isi)."
    advice = _silent_trials_advice(fit) or freer
    miss = np.sqrt(np.mean((observed - replicated.mean(axis=0)) ** 2)) / observed.mean()
    return Check("spike counts over time", p > _LEVEL, finding, advice, p), float(miss)


def _silent_trials_advice(fit: FittedModel) -> str:
    """Regular intervals fix the rate, so no freer time course can explain a trial of silence."""
    about = SpikeMetadata.of(fit)
    n_trials = len(about.trials)
    n_silent = n_trials - np.unique(fit.group("observed_data")["trial"]).size
    if not n_silent or about.cells:
        return ""
    replicates = fit.group("posterior_predictive")
    trials = replicates["trial"].where(replicates["time_s"].notnull()).to_numpy()[0]
    silent = np.array([n_trials - np.unique(each[~np.isnan(each)]).size for each in trials])
    if np.mean(silent >= n_silent) > _LEVEL:
        return ""
    return (
        f"{n_silent} of the {n_trials} trials had no spike, which this rate cannot explain. If "
        "they were never recorded, remove them. If the cell spikes in some trials only, "
        "isi=poisson gives its mean rate over them all, with too narrow an interval."
    )


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def _detection(fit: FittedModel) -> list[Check]:
    """Signs of missed and false spikes, in a fit that allows for none."""
    about, family = SpikeMetadata.of(fit), FAMILIES[fit.options["isi"]]
    if about.imperfect or not family.has_shape:
        return []
    frame = fit.group("rescaled")[["length", "trial"]].to_dataframe().dropna()
    found = {
        cell: _evidence_of_errors(rows["length"].to_numpy(), rows["trial"].to_numpy(), family)
        for cell, rows in frame.groupby(about.cell_at(frame["trial"]), sort=False)
        if len(rows) >= _FEWEST_INTERVALS
    }
    if not found:
        return []
    name, limit = "missed or false spikes", math.log(_ODDS * len(found))
    factors = {cell: factor for cell, (evidence, factor) in found.items() if evidence > limit}
    strongest = max(evidence for evidence, _ in found.values())
    if not factors:
        finding = "The intervals show no sign of missed or false spikes."
        return [Check(name, True, finding, value=strongest)]
    where = ""
    if about.cells:
        listed = ", ".join(list(factors)[:8]) + ", ..." * (len(factors) > 8)
        where = f" in cell{'s' * (len(factors) > 1)} {listed} ({len(factors)} of {len(found):,})"
    finding = (
        f"Some intervals{where} look like two joined by a missed spike, or one cut by a false "
        f"spike. If they are, {_harm(fit, float(np.median(list(factors.values()))))}."
    )
    model = "calcium-gp" if fit.model == "calcium-pwc" else "again"
    advice = (
        f"Look at the detected spikes on the trace, or fit {model} with detection=imperfect, which "
        "allows for such errors and lists them. Real pauses and bursts look the same."
    )
    harmed = sum(factor > _NOTICEABLE for factor in factors.values())
    return [Check(name, False, finding, advice, strongest, harmed <= _MANY_CELLS * len(found))]


def _evidence_of_errors(z: Array, trial: Indices, family: IntervalFamily) -> tuple[float, float]:
    """How much better rescaled intervals fit with errors than without, as a log likelihood ratio,
    and the factor by which their CV is then too large."""
    z = np.maximum(z[:_MOST_INTERVALS], 1e-9)
    z, trial = z / z.mean(), trial[: z.size]
    plain = optimize.minimize_scalar(
        lambda log_shape: -family.log_density(z, math.exp(log_shape)).sum(), bounds=(-9, 9)
    )
    parts = np.split(z, np.flatnonzero(np.diff(trial)) + 1)
    trials = tuple(np.r_[0, part.cumsum()] for part in parts)
    trains = Trains(trials, family, np.full((2, len(trials)), np.nan), imperfect=True)
    usual = z[np.abs(z / np.quantile(z, 0.5, method="higher") - 1) < 0.5].mean()
    cv = float(family.cv(np.exp(plain.x)))
    candidates = [
        Renewal(Steps.flat(trains.window, rate), family.shape_for(each**-2), 0, share, share, share)
        for each in min(cv, _MOST_CV) * 1.25 ** -np.arange(9)
        for rate in (1, 1 / usual)
        for share in (_USUAL_SHARE, min(1 / z.size, _USUAL_SHARE / 2))
    ]
    totals = log_likelihood(trains, candidates)
    best = candidates[int(totals.argmax())]
    return float(totals.max() + plain.fun), cv / float(family.cv(np.array(best.shape)))


def _harm(fit: FittedModel, factor: float) -> str:
    """The factor comes from a coarse grid, so it is rounded."""
    if factor <= _NOTICEABLE:
        return "isi_cv is hardly affected"
    if fit.model == "calcium-pwc":  # whose pauses take up an unknown part of it
        return "some changes in the rate are not real, or isi_cv is too high"
    return f"isi_cv is too high by roughly {round(factor - 1, 1):.0%}"


def check_spread(fit: FittedModel) -> list[Check]:
    """One sd serves all conditions. That matters where the few cells are the ones that scatter."""
    series, reference = fitted.series_of(fit), ExperimentMetadata.of(fit).reference
    logs = np.log(pooled_draws(fit.posterior["cell_intensity"])).mean(axis=0)
    series["own"] = logs - np.append(logs, 0)[series["baseline"]]
    found = []
    for _, rows in series.groupby(series["baseline"] >= 0):
        own = {str(k): v for k, v in rows.groupby("condition")["own"] if len(v) >= 3}
        if len(own) < 2:
            continue
        p = stats.levene(*own.values()).pvalue
        freedom = [len(v) - 1 for v in own.values()]
        pooled = np.average([v.var() for v in own.values()], weights=freedom)
        for condition in own.keys() - {reference}:
            pair = [own[name] for name in (condition, reference) if name in own]
            squared = sum(v.var() / len(v) for v in pair) / sum(pooled / len(v) for v in pair)
            fails = p < _LEVEL and squared > _TOO_NARROW**2
            found.append((fails, float(np.sqrt(squared)), condition))
    if not found:
        return []
    fails, factor, condition = max(found)
    finding = (
        f"The cells scatter more under some conditions than others, so the interval of "
        f"rate_ratio[{condition}] should be {factor - 1:.0%} wider."
        if fails
        else "One spread of cells serves all the comparisons."
    )
    advice = "Fit each condition alone, with --where condition=NAME, and compare population_rate."
    return [Check("spread of cells", not fails, finding, advice, factor)]
