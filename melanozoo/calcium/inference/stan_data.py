"""The data and starting values that the Stan programs share, and their draws as processes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from melanozoo.calcium.recording.trains import Trains, after_refractory
from melanozoo.calcium.renewal.curves import Curve, locate
from melanozoo.calcium.renewal.likelihood import Links
from melanozoo.calcium.renewal.process import Renewal
from melanozoo.model import UNUSED, Priors
from melanozoo.stats.arrays import Array

_OPTIONAL_PRIORS = ("isi_shape", "refractory_s", "missed_share", "false_share")
_FIRST_SHARE = 0.03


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


def polyline_data(trains: Trains, knots: Array) -> dict[str, Any]:
    """Where the stretches lie among the knots."""
    spacing = knots[1] - knots[0]
    knot, fraction = locate(knots, live_bounds(trains))
    return {
        "n_knots": knots.size,
        "spacing_s": spacing,
        "begin_knot": knot[0] + 1,
        "begin_fraction": fraction[0],
        "end_knot": knot[1] + 1,
        "end_fraction": fraction[1],
        "n_reach": 1 + math.ceil(trains.longest_refractory / spacing),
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


def renewal_draw(
    trains: Trains,
    variables: Mapping[str, Array],
    index: tuple[int, ...],
    intensity: Curve,
    series: int = 0,
) -> Renewal:
    def drawn(name: str, place: int = 0) -> float:
        return float(variables[name][index].flat[place]) if name in variables else 0.0

    errors = drawn("missed_share"), drawn("false_share"), drawn("false_rate", series)
    shape = drawn("shape", series) if trains.family.has_shape else 1.0
    return Renewal(intensity, shape, drawn("dead_s"), *errors)
