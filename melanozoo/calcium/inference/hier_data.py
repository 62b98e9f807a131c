"""An experiment as calcium_hier.stan takes it, with the rough estimates that start NUTS."""

from __future__ import annotations

import numpy as np

from melanozoo.calcium.inference.stan_data import (
    live_bounds,
    renewal_data,
    renewal_start,
    rough_regularity,
    stretches_of,
)
from melanozoo.calcium.recording.experiment import Experiment
from melanozoo.calcium.recording.trains import Trains
from melanozoo.model import Prior, Priors, StanProblem
from melanozoo.stats.arrays import Array

SPREADS = {
    "cell_sd": ("cell_sd", "response_sd"),
    "shape_sd": ("shape_sd", "shape_response_sd"),
    "dish_sd": ("dish_sd", "dish_response_sd"),
    "dish_shape_sd": ("dish_shape_sd", "dish_shape_response_sd"),
}
"""The program's vectors of sds, and what a fit calls the levels' and the responses'."""
_IDLE = Prior("lognormal", 0, 1)  # for what has no part in a fit, and the easiest to sample
_MOST_DENSE = 400
_PRIOR_INTERVALS = 3
_LEAST_SD = 0.1


def _rough_series(trains: Trains, position: Array) -> tuple[float, float, float, float, float]:
    """The log rate, the intervals, their log variance; the trend and the spread of its times."""
    refractory = trains.longest_refractory / 2 if trains.refractory is None else trains.refractory
    usable = trains.gaps > refractory
    logs, position = np.log(trains.gaps[usable] - refractory), position[usable]
    if logs.size < 4 or np.ptp(position) == 0:
        return np.log(trains.rate), logs.size, np.nan, 0.0, 0.0
    position = position - position.mean()
    trend = -position @ logs / (position @ position)
    variance = 1 / rough_regularity(logs + trend * position, trains.imperfect)
    return np.log(trains.rate), logs.size, variance, trend, position @ position


def _rough(experiment: Experiment) -> dict[str, Array]:
    """(member, 2): an estimate from its own data, and that estimate's precision."""
    series, family, rows = experiment.series, experiment.whole.family, []
    for trains, origin in zip(experiment.trains, series["origin"], strict=True):
        middles = trains.bounds[:, trains.intervals].mean(axis=0) - origin
        rows.append(_rough_series(trains, experiment.course.position(middles)))
    rate, count, variance, trend, leverage = np.array(rows).T
    usual = 0.5 if np.isnan(variance).all() else np.nanmedian(variance)
    variance = count * np.nan_to_num(variance, nan=usual) + _PRIOR_INTERVALS * usual
    regularity = (count + _PRIOR_INTERVALS) / variance if family.has_shape else np.ones(count.size)
    shape = np.log([family.shape_for(each) for each in regularity])
    per_interval = (
        0.5 / np.log2(family.shape_for(2) / family.shape_for(1)) ** 2 if family.has_shape else 0
    )

    def own(value: Array, precision: Array) -> Array:
        baseline = series["baseline"].to_numpy()
        joint = 1 / (1 / (precision + 1e-9) + np.append(1 / (precision + 1e-9), 0)[baseline])
        return np.column_stack([value - np.append(value, 0)[baseline], joint])

    weight = np.bincount(series["cell"], leverage * regularity)
    trend = np.bincount(series["cell"], leverage * regularity * trend) / (weight + 1e-9)
    return {
        "rate": own(rate, np.maximum(count - 1, 0) * regularity + 0.5),
        "shape": own(shape, np.maximum(count - 2, 0) * per_interval),
        "trend": np.column_stack([trend, weight]),
    }


def _pooled(rough: Array, group: Array) -> tuple[Array, float]:
    """The same for each group of members, and the members' sd about their group."""
    value, precision = rough.T
    sd = 0.5
    for _ in range(5):
        weight = precision / (1 + precision * sd**2) + 1e-9
        totals = np.bincount(group, weight)
        means = np.bincount(group, weight * value) / np.maximum(totals, 1e-9)
        spare = (weight > 1e-3).sum() - (totals > 1e-3).sum()
        sd = max(sd * np.sqrt((1 + weight @ (value - means[group]) ** 2) / (1 + spare)), _LEAST_SD)
    return np.column_stack([means, totals]), sd


def hier_problem(experiment: Experiment, priors: Priors, prior_only: bool) -> StanProblem:
    whole, series, groups = experiment.whole, experiment.series, experiment.groups
    course, count = experiment.course, len(experiment.conditions)
    of_stretch = experiment.trial_series[stretches_of(whole).stretch_trials]
    bounds = live_bounds(whole, whole.longest_refractory / 2)
    begins, ends = course.position(bounds - series["origin"].to_numpy()[of_stretch])
    design = np.eye(count)[groups["condition"]] - np.eye(count + 1, count)[groups["against"]]
    group, kind = series["group"].to_numpy(), (groups["against"] >= 0).to_numpy(int)
    kinds = range(kind.max() + 1)

    rough = _rough(experiment)
    start = {k: v for k, v in renewal_start(whole, 1).items() if k not in ("log_rate", "isi_shape")}
    (usual,), trend_sd = _pooled(rough["trend"], np.zeros(len(rough["trend"]), int))
    start |= {"trend": usual[0], "trend_sd": trend_sd, "bend": np.zeros(course.n_bends)}
    start["cell_trend"] = np.full(len(rough["trend"]), usual[0])
    for name, population, spread in (("rate", "intensity", "cell"), ("shape", "shape", "shape")):
        by_group, _ = _pooled(rough[name], group)
        members = [kind[group] == k for k in kinds]
        logs = np.linalg.lstsq(design, by_group[:, 0])[0]
        start |= {
            f"population_{population}": np.exp(logs),
            f"{spread}_sd": [_pooled(rough[name][each], group[each])[1] for each in members],
            f"dish_{name}": design @ logs,
            f"own_{name}": rough[name][:, 0],
        }
        rough[f"dish_{name}"] = by_group * experiment.has_dishes
    start |= {
        name: [0.25 if name in priors else 1] * len(kinds) for name in ("dish_sd", "dish_shape_sd")
    }

    data = renewal_data(whole, {"isi_shape": _IDLE, **priors}, prior_only) | {
        "n_conditions": count,
        "n_groups": len(groups),
        "n_cells": len(rough["trend"]),
        "n_series": len(series),
        "has_dishes": int(experiment.has_dishes),
        "reference": experiment.reference + 1,
        "design": design,
        "group_kind": kind + 1,
        "group": group + 1,
        "cell": series["cell"].to_numpy() + 1,
        "baseline": series["baseline"].to_numpy() % (len(series) + 1) + 1,
        "series": of_stretch + 1,
        "n_bends": course.n_bends,
        "cell_middle": experiment.cell_middles,
        "mean_time": (begins + ends) / 2,
        "end_time": ends,
        "mean_shapes": course.mean_shapes(begins, ends),
        "end_shapes": course.shapes(ends),
        **{f"rough_{name}": value * (not prior_only) for name, value in rough.items()},
        **{
            f"prior_{vector}": np.array([priors.get(name, _IDLE).stan() for name in names])
            for vector, names in SPREADS.items()
        },
    }
    return StanProblem(
        "calcium_hier",
        data,
        [start],
        hold=(*SPREADS, "trend_sd"),
        watch=("population_intensity", *SPREADS, "trend_sd"),
        target_accept=0.9,
        metric="dense_e" if sum(map(np.size, start.values())) <= _MOST_DENSE else "diag_e",
    )
