"""What a cell's spikes or an experiment showed, in the words of a paper's Results."""

import numpy as np

from melanozoo.calcium.recording.experiment import AFTER, BEFORE
from melanozoo.calcium.results import fitted
from melanozoo.calcium.results.fitted import ExperimentMetadata, SpikeMetadata
from melanozoo.model import FittedModel, differs, estimate, ratio_sentence
from melanozoo.phrases import counted, in_prose
from melanozoo.stats.arrays import Array, pooled_draws

_SHARP = 0.05  # of the window: how closely a change must be placed to be called a jump
_LIKELY = 0.9
_MOST_JUMPS = 4
_PEAKED = 1.5


def mean_rate_sentence(fit: FittedModel) -> str:
    posterior = fit.posterior
    rate = posterior.get("mean_spike_rate", posterior["mean_intensity"])
    parts = [f"The mean spike rate was {estimate(rate)}"]
    if fit.options["isi"] != "poisson":
        parts.append(f"the CV of the intervals {estimate(posterior['isi_cv'])}")
    if fit.options["refractory"] == "estimate":
        parts.append(f"the refractory period {estimate(posterior['refractory_s'])}")
    return f"{in_prose(parts)}."


def late_early_sentence(fit: FittedModel) -> str:
    ratio = fit.posterior["late_early_ratio"]
    change = "fell" if ratio.median() < 1 else "rose"
    verb = change if differs(ratio, 1) else "did not change clearly"
    # With a refractory period the ratio is that of the intensities, which exceeds the rates'.
    what = "rate outside refractory periods" if fit.options["refractory"] else "rate"
    return (
        f"From the first quarter of the recording to the last the {what} {verb}: the ratio was "
        f"{estimate(ratio)}."
    )


def peak_findings(fit: FittedModel) -> list[str]:
    rate, times = fitted.rate_draws(fit), fit.posterior["time"].to_numpy()
    if np.quantile(rate.max(axis=1) / rate.mean(axis=1), 0.025) < _PEAKED:
        return []
    when = estimate(times[rate.argmax(axis=1)], "s")
    return [f"The rate peaked at {estimate(rate.max(axis=1), '1/s')}, at {when}."]


def changes_sentence(fit: FittedModel) -> str:
    count = fit.posterior["n_changes"]
    if (chance := float((count > 0).mean())) < _LIKELY:
        return f"The rate showed no clear jump: the probability of any was {chance:.0%}."
    begins = pooled_draws(fit.group("steps")["begin_s"])[:, 1:]
    reach = _SHARP * np.ptp(SpikeMetadata.of(fit).window)
    jumps = _sharp_jumps(begins, fit.posterior["time"].to_numpy(), reach)
    noun = "a jump" if len(jumps) == 1 else "jumps"
    when = f", with {noun} at {in_prose(jumps)}" if jumps else ""
    return f"The number of changes in the rate was {estimate(count)}{when}."


def _sharp_jumps(begins: Array, times: Array, reach: float) -> list[str]:
    """When the changes are that nearly every draw has within `reach` of one time."""
    begins, found = np.nan_to_num(begins, nan=np.inf), {}
    for _ in range(_MOST_JUMPS):
        distances = np.array([np.abs(begins - time).min(axis=1) for time in times])
        best = int(np.minimum(distances, reach).mean(axis=1).argmin())
        if (distances[best] < reach).mean() < _LIKELY:
            break
        away = np.abs(begins - times[best])
        nearest = np.take_along_axis(begins, away.argmin(axis=1)[:, None], 1)
        found[times[best]] = estimate(nearest[np.isfinite(nearest)], "s")
        begins = np.where(away < reach, np.inf, begins)
    return [found[time] for time in sorted(found)]


def error_findings(fit: FittedModel) -> list[str]:
    if not SpikeMetadata.of(fit).imperfect:
        return []
    missed, false = (estimate(100 * fit.posterior[n], "%") for n in ("missed_share", "false_share"))
    return [
        f"This allows for {missed} of spikes being missed, and {false} of those listed being false."
    ]


def raw_count(fit: FittedModel) -> str:
    about, spikes = SpikeMetadata.of(fit), fit.group("observed_data").sizes["spike"]
    (start, end), count = about.window, len(about.trials)
    trials = f" in {count} trials" if count > 1 else ""
    return (
        f"The count, {counted(spikes, 'spike')}{trials} from {start:g} to {end:g} s, needs "
        "no model and may be quoted."
    )


def experiment_findings(fit: FittedModel) -> list[str]:
    posterior, series = fit.posterior, fitted.series_of(fit)
    reference = ExperimentMetadata.of(fit).reference
    conditions = posterior["condition"].to_numpy().tolist()
    others = [condition for condition in conditions if condition != reference]
    if fit.options["switch"] and reference != conditions[0]:
        others = others[1:]  # the controls' own change is no treatment's

    def of(name: str, condition: str) -> str:
        return estimate(posterior[name].sel(condition=condition))

    def compare(quantity: str, name: str) -> str:
        if len(others) == 1:
            ratio = posterior[name].sel(condition=others[0])
            return ratio_sentence(quantity, named(others[0]), named(reference), ratio)
        ratios = in_prose([f"{of(name, each)} in {named(each)}" for each in others])
        return f"{quantity}, over that in {named(reference)}, was {ratios}."

    def named(condition: str) -> str:
        if condition not in (BEFORE, AFTER):
            return condition
        if fit.options["switch"]:
            return f"the time {condition} the switch"
        return f"the condition '{condition}'"

    if not others:
        rate = f"A typical cell's rate was {of('population_rate', reference)}"
        if "isi_cv" in posterior:
            rate += f", and the CV of its intervals {of('population_cv', reference)}"
        spread = estimate(np.exp(posterior["cell_sd"]), "")
        return [
            f"{rate}.",
            f"Over the {_cells(fit, reference)}, one sd of the rate was a factor of {spread}.",
            late_early_sentence(fit),
        ]
    sentences = [compare("The spike rate", "rate_ratio")]
    if len(others) == 1:
        rates = [
            f"{of('population_rate', each)} in {named(each)} ({_cells(fit, each)})"
            for each in (reference, *others)
        ]
        sentences.append(f"A typical cell's rate was {in_prose(rates)}.")
    if "cv_ratio" in posterior and series.groupby("condition")["spikes"].max().min() > 2:
        sentences.append(compare("The CV of the intervals", "cv_ratio"))
    return sentences


def _cells(fit: FittedModel, condition: str) -> str:
    rows = fitted.series_of(fit).query("condition == @condition")
    count = rows["group"].nunique()
    dishes = f" in {counted(count, 'dish', 'dishes')}" if "dish_sd" in fit.posterior else ""
    silent = int((rows["spikes"] == 0).sum())
    return f"{counted(len(rows), 'cell')}{dishes}" + f", {silent} silent" * bool(silent)


def raw_rates(fit: FittedModel) -> str:
    counts = fitted.series_of(fit).groupby("condition", sort=False)["spikes"].median()
    medians = in_prose([f"{count:g} in {condition}" for condition, count in counts.items()])
    return f"The median spike counts of a cell, {medians}, need no model and may be quoted."
