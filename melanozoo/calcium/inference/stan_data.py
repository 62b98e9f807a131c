"""The data and starting values of the Stan programs, and their draws as processes."""

import math
from collections.abc import Iterable, Mapping
from itertools import repeat
from typing import Any

import numpy as np
from scipy import stats

from melanozoo.calcium.recording.experiment import Experiment
from melanozoo.calcium.recording.trains import Trains, after_refractory
from melanozoo.calcium.renewal.likelihood import Links
from melanozoo.calcium.renewal.process import Curve, Renewal
from melanozoo.model import UNUSED, Prior, Priors, StanProblem
from melanozoo.stats.arrays import Array, Indices

_OPTIONAL_PRIORS = ("isi_shape", "refractory_s", "missed_share", "false_share")
_FIRST_SHARE = 0.03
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


def stretches_of(trains: Trains) -> Trains | Links:
    return Links.of(trains) if trains.imperfect else trains


def live_bounds(trains: Trains, refractory: float = 0.0) -> Array:
    """Of the program's stretches, less a refractory period: by default, any known one."""
    stretches = stretches_of(trains)
    return after_refractory(stretches.bounds, stretches.waits.stop, trains.refractory or refractory)


def renewal_data(trains: Trains, priors: Priors, prior_only: bool) -> dict[str, Any]:
    stretches = stretches_of(trains)
    count = stretches.bounds.shape[1]
    n_false = first_spike = arriving = np.empty(0, int)
    if isinstance(stretches, Links):
        n_false, first_spike = stretches.n_false, stretches.first_spike
        arriving = stretches.by_event(np.arange(count), absent=count)
    slots = dict.fromkeys(_OPTIONAL_PRIORS, UNUSED) | dict(priors)
    return {
        "n_waits": stretches.waits.stop,
        "n_intervals": stretches.intervals.stop - stretches.waits.stop,
        "n_stretches": count,
        "length_s": stretches.bounds[1] - stretches.bounds[0],
        "ends_in_spike": stretches.ends_in_spike.astype(float),
        "run_length": trains.run_length,
        "family": trains.family.code,
        "tail_family": trains.tail_family.code,
        "known_refractory_s": trains.refractory or 0.0,
        "longest_refractory_s": trains.longest_refractory,
        "mean_interval_s": float(trains.gaps.mean()),
        "imperfect": int(trains.imperfect),
        "n_false": n_false.astype(float),
        "first_spike": first_spike + 1,
        "n_events": len(arriving),
        "arriving": arriving.ravel() + 1,
        "prior_only": int(prior_only),
        **{f"prior_{name}": prior.stan() for name, prior in slots.items()},
    }


def rough_regularity(log_intervals: Array, robust: bool) -> float:
    """About 1 / CV^2. The `robust` one sets aside what a few missed or false spikes add."""
    sd = stats.median_abs_deviation(log_intervals, scale="normal") if robust else 0.0
    return float(max(sd or np.std(log_intervals), 1e-3) ** -2)


def renewal_start(trains: Trains, regularity: float) -> dict[str, Any]:
    return {
        "log_rate": math.log(trains.rate),
        "isi_shape": [trains.family.shape_for(regularity)] * trains.family.has_shape,
        "refractory_s": [trains.longest_refractory / 2] * (trains.refractory is None),
        "missed_share": [_FIRST_SHARE] * trains.imperfect,
        "false_share": [_FIRST_SHARE] * trains.imperfect,
    }


def drawn_processes(
    trains: Trains,
    variables: Mapping[str, Array],
    curves: Iterable[Curve],
    draws: Indices | slice = slice(None),
    series: int = 0,
) -> list[Renewal]:
    """Those draws of a program, counted chain after chain, each with its own intensity."""

    def drawn(name: str, place: int = 0) -> Iterable[float]:
        if name not in variables:
            return repeat(0.0)
        return np.atleast_3d(variables[name])[..., place].ravel()[draws].tolist()

    errors = drawn("missed_share"), drawn("false_share"), drawn("false_rate", series)
    shapes = drawn("shape", series) if trains.family.has_shape else repeat(1.0)
    return list(map(Renewal, curves, shapes, drawn("dead_s"), *errors))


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
