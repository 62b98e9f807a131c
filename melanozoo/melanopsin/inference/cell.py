"""One cell's part of a problem: all that a worker needs to fit it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from melanozoo.melanopsin.inference.problem import KineticProblem
from melanozoo.melanopsin.kinetics.ordering import relabellings
from melanozoo.melanopsin.kinetics.rates import Scheme
from melanozoo.melanopsin.recording.bins import BinnedCell
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.model import POSITIVE, Prior, Priors
from melanozoo.population.hierarchy import LogNormals
from melanozoo.stats.arrays import Array, Indices, Mask

RIG_NAMES = ("gain", "baseline", "sigma", "drift_sd", "leak", "rundown", "lag_s", "light_shift_s")
CELL_TERMS = (*RIG_NAMES, "rho", "initial", "initial_mode", "initial_concentration")
"""A cell's parameters beside its kinetics."""


@dataclass(frozen=True)
class CellProblem:
    scheme: Scheme
    binned: BinnedCell
    light: Stretches
    polarity: float
    smoothing_s: float
    own_baselines: Mask
    """For each sweep of the whole recording."""
    options: Mapping[str, Any]
    value_priors: Sequence[Prior]
    """In the order of the scheme's names."""
    rig_priors: Priors
    """Of the terms that are switched on."""
    usual_logs: Array
    usual_lag_s: float
    """About the priors' medians."""
    relabellings: Indices


def cell_problems(
    problem: KineticProblem, priors: Priors, value_priors: Sequence[Prior]
) -> list[CellProblem]:
    recording, light = problem.recording, problem.recording.stretches
    of_rig = [name for name in CELL_TERMS if name in priors]
    lag_s = priors["lag_s"].quantile(0.5, POSITIVE) if "lag_s" in priors else 0.0
    usual_logs, ways = LogNormals.like(value_priors).centre, relabellings(problem.scheme, priors)
    return [
        CellProblem(
            scheme=problem.scheme,
            binned=binned,
            light=dataclasses.replace(own := light.select(light.cell == cell), cell=0 * own.cell),
            polarity=recording.polarity[cell],
            smoothing_s=problem.smoothing_s[cell],
            own_baselines=problem.own_baselines,
            options=dict(problem.options),
            value_priors=value_priors,
            rig_priors={name: priors[name].element(cell) for name in of_rig},
            usual_logs=usual_logs,
            usual_lag_s=np.broadcast_to(lag_s, len(recording.cells))[cell],
            relabellings=ways,
        )
        for cell, binned in enumerate(recording.binned)
    ]
