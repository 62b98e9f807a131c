"""What a fit says of its trials: in its notes, findings, methods and table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.trials.terms import DEVIATIONS
from melanozoo.model import FittedModel, estimate
from melanozoo.phrases import counted, in_prose
from melanozoo.stats.arrays import pooled_draws


def trial_notes(trials: Trials) -> list[str]:
    notes = []
    if trials.fixed_growth != 1:
        notes.append(
            f"The noise is {trials.fixed_growth:.3g} times as large where the signal is highest "
            "as where it is lowest. Here, weighting by that would write the peaks off as noise. So "
            "the samples count alike, noise_growth is fixed at that value, and the bands are "
            "scaled to the noise afterwards."
        )
    if (aside := trials.artefact).any():
        notes.append(
            f"{counted(int(aside.sum()), 'sample')} far from the other trials did not count "
            f"towards the fit: {in_prose(_stretches_aside(trials), most=4)}. The tissue may have "
            "moved; if they are the cell's own rare events, the mean response lacks them. The "
            "residual plot marks them, and --set noise=plain keeps them."
        )
    return notes


def _stretches_aside(trials: Trials) -> list[str]:
    order = np.lexsort((trials.time, trials.trial))
    trial, time, aside = trials.trial[order], trials.time[order], trials.artefact[order]
    run = np.append(0, np.cumsum(np.diff(aside) | (np.diff(trial) != 0)))
    return [
        f"trial {number + 1} from {times.min():.4g} to {times.max():.4g} s"
        for (number, _), times in pd.Series(time[aside]).groupby([trial[aside], run[aside]])
    ]


def trial_finding(fit: FittedModel) -> str:
    posterior = fit.posterior
    noise = f"noise of a sample had an sd of {estimate(posterior['noise_sd'])}"
    if "offset_sd" not in posterior:
        return f"The {noise}; the intervals do not allow for trials that differ."
    if "gain_sd" not in posterior:
        return f"The {noise}."
    gain = estimate(100 * posterior["gain_sd"].to_numpy(), "%")
    return f"The gain varied from trial to trial by {gain}, and the {noise}."


def trial_methods(fit: FittedModel) -> str:
    trials = Trials.of(fit)
    text = "The noise was independent and Gaussian"
    if trials.differ:
        text = (
            f"Each trial had its own {'gain, ' * ('gain_sd' in trials.terms)}offset and linear "
            "drift, drawn from normal distributions "
            "whose sds were estimated, and intervals are for the mean over trials. The noise was "
            "Gaussian and first-order autoregressive"
        )
    if "noise_growth" in trials.terms:
        text += ", with an sd that was linear in a first estimate of the signal"
    if trials.fixed_growth != 1:
        text += "; the bands were then scaled by a noise sd that was linear in the signal"
    if aside := int(trials.artefact.sum()):
        text += f". Outlying stretches of single trials were left out ({counted(aside, 'sample')})"
    return f"{text}."


def trial_table(fit: FittedModel) -> dict[str, pd.DataFrame]:
    """Trials are numbered from 1, in the order of the file."""
    posterior = fit.posterior
    if "trial_gain" not in posterior:
        return {}
    means = {n.removeprefix("trial_"): pooled_draws(posterior[n]).mean(axis=0) for n in DEVIATIONS}
    numbers = np.arange(posterior.sizes["trial"]) + 1
    return {"trials": pd.DataFrame({"trial": numbers} | means)}
