"""What an experiment showed, in the words of a paper's Results."""

from __future__ import annotations

import numpy as np

from melanozoo.calcium.recording.experiment import AFTER, BEFORE
from melanozoo.calcium.results.findings import late_early_sentence
from melanozoo.calcium.results.fitted import series_of
from melanozoo.model import FittedModel, estimate, ratio_sentence
from melanozoo.phrases import counted, in_prose


def group_findings(fit: FittedModel) -> list[str]:
    posterior, series, reference = fit.posterior, series_of(fit), fit.metadata["reference"]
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
    series = series_of(fit)
    rows = series[series["condition"] == condition]
    dishes = f" in {counted(rows['group'].nunique(), 'dish', 'dishes')}" * (
        "dish_sd" in fit.posterior
    )
    silent = int((rows["spikes"] == 0).sum())
    return f"{counted(len(rows), 'cell')}{dishes}" + f", {silent} silent" * bool(silent)


def raw_rates(fit: FittedModel) -> str:
    series = series_of(fit)
    counts = series.groupby("condition", sort=False)["spikes"].median()
    medians = in_prose([f"{count:g} in {condition}" for condition, count in counts.items()])
    return f"The median spike counts of a cell, {medians}, need no model and may be quoted."
