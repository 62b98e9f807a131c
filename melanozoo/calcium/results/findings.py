"""What a cell's spikes showed, in the words of a paper's Results."""

from __future__ import annotations

import numpy as np

from melanozoo.model import FittedModel, differs, estimate
from melanozoo.phrases import counted, in_prose
from melanozoo.stats.arrays import Array, pooled_draws

_SHARP = 0.05  # of the window: how closely a change must be placed to be called a jump
_LIKELY = 0.9
_MOST_JUMPS = 4
_PEAKED = 1.5


def cell_findings(fit: FittedModel) -> list[str]:
    posterior = fit.posterior
    rate = posterior.get("mean_spike_rate", posterior["mean_intensity"])
    parts = [f"The mean spike rate was {estimate(rate)}"]
    if fit.options["isi"] != "poisson":
        parts.append(f"the CV of the intervals {estimate(posterior['isi_cv'])}")
    if fit.options["refractory"] == "estimate":
        parts.append(f"the refractory period {estimate(posterior['refractory_s'])}")
    sentences = [f"{in_prose(parts)}."]
    if "n_changes" in posterior:
        sentences.append(_changes(fit))
    elif "late_early_ratio" in posterior:
        sentences += _peak(fit)
    if "late_early_ratio" in posterior:
        sentences.append(late_early_sentence(fit))
    return sentences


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


def _peak(fit: FittedModel) -> list[str]:
    intensity, times = pooled_draws(fit.posterior["intensity"]), fit.posterior["time"].to_numpy()
    rate = intensity / (1 + pooled_draws(fit.posterior["refractory_s"])[:, None] * intensity)
    if np.quantile(rate.max(axis=1) / rate.mean(axis=1), 0.025) < _PEAKED:
        return []
    when = estimate(times[rate.argmax(axis=1)], "s")
    return [f"The rate peaked at {estimate(rate.max(axis=1), '1/s')}, at {when}."]


def _changes(fit: FittedModel) -> str:
    count = fit.posterior["n_changes"]
    if (chance := float((count > 0).mean())) < _LIKELY:
        return f"The rate showed no clear jump: the probability of any was {chance:.0%}."
    begins = pooled_draws(fit.group("steps")["begin_s"])[:, 1:]
    jumps = _sharp_jumps(
        begins, fit.posterior["time"].to_numpy(), _SHARP * np.ptp(fit.metadata["window"])
    )
    when = (
        f", with {'a jump' if len(jumps) == 1 else 'jumps'} at {in_prose(jumps)}" if jumps else ""
    )
    return f"The number of changes in the rate was {estimate(count)}{when}."


def _sharp_jumps(begins: Array, times: Array, reach: float) -> list[str]:
    """When the changes are that nearly every draw has within `reach` of one time."""
    begins, found = np.nan_to_num(begins, nan=np.inf), {}
    for _ in range(_MOST_JUMPS):
        distances = np.array([np.abs(begins - time).min(axis=1) for time in times])
        best = int(np.minimum(distances, reach).mean(axis=1).argmin())
        if (distances[best] < reach).mean() < _LIKELY:
            break
        nearest = np.take_along_axis(
            begins, np.abs(begins - times[best]).argmin(axis=1)[:, None], 1
        )
        found[times[best]] = estimate(nearest[np.isfinite(nearest)], "s")
        begins = np.where(np.abs(begins - times[best]) < reach, np.inf, begins)
    return [found[time] for time in sorted(found)]


def error_findings(fit: FittedModel) -> list[str]:
    if "missed_share" not in fit.posterior:
        return []
    missed, false = (estimate(100 * fit.posterior[n], "%") for n in ("missed_share", "false_share"))
    return [
        f"This allows for {missed} of spikes being missed, and {false} of those listed being false."
    ]


def raw_count(fit: FittedModel) -> str:
    spikes, (start, end) = fit.group("observed_data").sizes["spike"], fit.metadata["window"]
    trials = f" in {count} trials" if (count := len(fit.metadata["trials"])) > 1 else ""
    return (
        f"The count, {counted(spikes, 'spike')}{trials} from {start:g} to {end:g} s, needs "
        "no model and may be quoted."
    )
