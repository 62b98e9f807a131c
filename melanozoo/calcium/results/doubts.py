"""Signs of missed and false spikes in a fit that allows for none, and the list in one that does."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from scipy import optimize

from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal import likelihood as imperfect
from melanozoo.calcium.renewal.curves import Curve, Steps
from melanozoo.calcium.renewal.intervals import FAMILIES, IntervalFamily
from melanozoo.calcium.renewal.process import Renewal
from melanozoo.model import Check, FittedModel
from melanozoo.stats.arrays import Array, Indices

LISTED = 0.2
"""The probability of an error from which a spike or gap is listed."""
_ODDS = 20
_NOTICEABLE = 1.1  # the factor in a cell's CV that matters
_MANY_CELLS = 0.2
_MOST_CV = 0.6  # beyond it, an error looks like any other interval
_FEWEST_INTERVALS, _MOST_INTERVALS = 8, 2000
_USUAL_SHARE = 0.04
_LIKE_NEIGHBOURS = 1.6


def without_pauses(curve: Curve, trains: Trains) -> Curve:
    """A step function less the steps that one missed or false spike could account for.

    Such a step holds a spike or two at most, and departs from neighbours that are alike.
    """
    if not isinstance(curve, Steps) or curve.heights.size < 3:
        return curve
    before, own, after = curve.heights[:-2], curve.heights[1:-1], curve.heights[2:]
    spikes = np.histogram(trains.spikes, curve.edges)[0][1:-1]
    stands_out = (own - before) * (own - after) > 0
    alike = np.abs(np.log(before / after)) < math.log(_LIKE_NEIGHBOURS)
    inner = np.where(stands_out & alike & (spikes <= 2 + (own > before)), (before + after) / 2, own)
    return Steps(curve.edges, np.r_[curve.heights[0], inner, curve.heights[-1]])


def evidence_of_errors(z: Array, trial: Indices, family: IntervalFamily) -> tuple[float, float]:
    """How much better rescaled intervals fit with errors than without, as a log likelihood ratio,
    and the factor by which their CV is then too large."""
    z = np.maximum(z[:_MOST_INTERVALS], 1e-9)
    z, trial = z / z.mean(), trial[: z.size]
    plain = optimize.minimize_scalar(
        lambda log_shape: -family.log_density(z, math.exp(log_shape)).sum(), bounds=(-9, 9)
    )
    trials = tuple(
        np.r_[0, part.cumsum()] for part in np.split(z, np.flatnonzero(np.diff(trial)) + 1)
    )
    trains = Trains(trials, family, np.full((2, len(trials)), np.nan))
    usual = z[np.abs(z / np.quantile(z, 0.5, method="higher") - 1) < 0.5].mean()
    cv = float(family.cv(np.exp(plain.x)))
    candidates = [
        Renewal(Steps.flat(trains.window, rate), family.shape_for(each**-2), 0, share, share, share)
        for each in min(cv, _MOST_CV) * 1.25 ** -np.arange(9)
        for rate in (1, 1 / usual)
        for share in (_USUAL_SHARE, min(1 / z.size, _USUAL_SHARE / 2))
    ]
    totals = imperfect.log_likelihood(trains, candidates)
    best = candidates[int(totals.argmax())]
    return float(totals.max() + plain.fun), cv / float(family.cv(np.array(best.shape)))


def check_detection(fit: FittedModel) -> Check | None:
    rescaled, family = fit.group("rescaled"), FAMILIES[fit.options["isi"]]
    if "length" not in rescaled or "doubts" in fit.idata.children or not family.has_shape:
        return None
    frame = rescaled[["length", "trial"]].to_dataframe()
    cells = frame.groupby(_cell_of_trial(fit)[frame["trial"]], sort=False)
    found = {
        cell: evidence_of_errors(rows["length"].to_numpy(), rows["trial"].to_numpy(), family)
        for cell, rows in cells
        if len(rows) >= _FEWEST_INTERVALS
    }
    if not found:
        return None
    name, limit = "missed or false spikes", math.log(_ODDS * len(found))
    factors = {cell: factor for cell, (evidence, factor) in found.items() if evidence > limit}
    strongest = max(evidence for evidence, _ in found.values())
    if not factors:
        return Check(
            name, True, "The intervals show no sign of missed or false spikes.", value=strongest
        )
    where = ""
    if "cells" in fit.metadata:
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
    return Check(name, False, finding, advice, strongest, harmed <= _MANY_CELLS * len(found))


def _harm(fit: FittedModel, factor: float) -> str:
    """The factor comes from a coarse grid, so it is rounded."""
    if factor <= _NOTICEABLE:
        return "isi_cv is hardly affected"
    if fit.model == "calcium-pwc":  # whose pauses take up an unknown part of it
        return "some changes in the rate are not real, or isi_cv is too high"
    return f"isi_cv is too high by roughly {round(factor - 1, 1):.0%}"


def _cell_of_trial(fit: FittedModel) -> Array:
    if "cells" not in fit.metadata:
        return np.full(len(fit.metadata["trials"]), "")
    return np.array(fit.metadata["cells"])[fit.metadata["trial_series"]]


def doubt_tables(fit: FittedModel) -> dict[str, pd.DataFrame]:
    """The spikes that may be false, and the gaps that may hide missed ones."""
    if "doubts" not in fit.idata.children or fit.prior_only:
        return {}
    spikes = (
        fit.group("observed_data")[["time_s", "trial"]].merge(fit.group("doubts")).to_dataframe()
    )
    real = spikes["time_s"].where(spikes["false"] < 0.5)
    spikes["from_s"] = real.groupby(spikes["trial"]).transform(lambda t: t.ffill().shift())
    spikes["cell"] = _cell_of_trial(fit)[spikes["trial"]]
    spikes["trial"] = np.array(fit.metadata["trials"])[spikes["trial"]]
    labels = [name for name in ("cell", "trial") if spikes[name].nunique() > 1]
    false = spikes.loc[spikes["false"] >= LISTED, [*labels, "time_s", "false"]]
    gaps = spikes.loc[
        spikes["missed_before"] >= LISTED,
        [*labels, "from_s", "time_s", "missed_before", "n_missed"],
    ]
    names = {"time_s": "to_s", "missed_before": "probability", "n_missed": "spikes_if_missed"}
    return {
        "doubtful_spikes": false.rename(columns={"false": "probability_false"}).reset_index(
            drop=True
        ),
        "doubtful_gaps": gaps.rename(columns=names).reset_index(drop=True),
    }
