"""A fitted experiment's cells: their table, their rates over time, and how evenly they scatter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from melanozoo.calcium.recording.course import Course
from melanozoo.calcium.results.checks import LEVEL
from melanozoo.model import Check, FittedModel
from melanozoo.stats.arrays import Array, median_and_band, pooled_draws

_TOO_NARROW = 1.2  # a 95% interval then holds the truth in 90% of experiments


def series_of(fit: FittedModel) -> pd.DataFrame:
    """A row for each cell under each condition, in the order of the posterior's `cell`."""
    series = pd.DataFrame(fit.metadata["series"]).assign(label=fit.metadata["cells"])
    return series.assign(condition=fit.posterior["condition"].to_numpy()[series["condition"]])


def course_of(fit: FittedModel) -> Course:
    return Course(**fit.metadata["course"])


def series_intensity(fit: FittedModel, number: int, times: Array, draws: Sequence[int]) -> Array:
    """(draw, time), on the clock of its spikes."""
    origin, middle = (fit.metadata["series"][name][number] for name in ("origin", "middle"))
    return course_of(fit).intensity(fit.posterior, number, middle, times - origin, draws)


def cell_table(fit: FittedModel) -> pd.DataFrame:
    table = series_of(fit)[["label", "condition", "spikes"]].rename(columns={"label": "cell"})
    for name, heading in (("cell_rate", "rate"), ("isi_cv", "isi_cv")):
        if name in fit.posterior:
            band = median_and_band(pooled_draws(fit.posterior[name]))
            table[heading] = band.pop("median")
            table = table.assign(**{f"{heading}_{edge}": values for edge, values in band.items()})
    return table


def check_spread(fit: FittedModel) -> Check | None:
    """One sd serves all conditions. That matters where the few cells are the ones that scatter."""
    series, reference = series_of(fit), fit.metadata["reference"]
    logs = np.log(pooled_draws(fit.posterior["cell_intensity"])).mean(axis=0)
    series["own"] = logs - np.append(logs, 0)[series["baseline"]]
    found = []
    for _, rows in series.groupby(series["baseline"] >= 0):
        own = {str(k): v for k, v in rows.groupby("condition")["own"] if len(v) >= 3}
        if len(own) < 2:
            continue
        p = stats.levene(*own.values()).pvalue
        pooled = np.average(
            [v.var() for v in own.values()], weights=[len(v) - 1 for v in own.values()]
        )
        for condition in own.keys() - {reference}:
            pair = [own[name] for name in (condition, reference) if name in own]
            squared = sum(v.var() / len(v) for v in pair) / sum(pooled / len(v) for v in pair)
            found.append(
                (p < LEVEL and squared > _TOO_NARROW**2, float(np.sqrt(squared)), condition)
            )
    if not found:
        return None
    fails, factor, condition = max(found)
    finding = (
        f"The cells scatter more under some conditions than others, so the interval of "
        f"rate_ratio[{condition}] should be {factor - 1:.0%} wider."
        if fails
        else "One spread of cells serves all the comparisons."
    )
    advice = "Fit each condition alone, with --where condition=NAME, and compare population_rate."
    return Check("spread of cells", not fails, finding, advice, factor)
