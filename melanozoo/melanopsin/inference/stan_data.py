"""One cell's part of a problem, and from it the data and the starts of the programs."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from melanozoo.melanopsin.inference.problem import KineticProblem
from melanozoo.melanopsin.kinetics.photocycle import Photocycle, relabellings
from melanozoo.melanopsin.kinetics.rates import Scheme
from melanozoo.melanopsin.recording.bins import BinnedCell
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.model import POSITIVE, UNUSED, Prior, Priors
from melanozoo.population.hierarchy import LogNormals
from melanozoo.stats.arrays import Array, Indices, Mask

Values = dict[str, Any]

RIG_NAMES = ("gain", "baseline", "sigma", "drift_sd", "leak", "rundown", "lag_s", "light_shift_s")
CELL_TERMS = (*RIG_NAMES, "rho", "initial", "initial_mode", "initial_concentration")
"""A cell's parameters beside its kinetics."""
HIGHEST_FLOOR = 0.03  # of the response
# Left free, drift would stand in for any curve. A walk needs twice the sd of the wander that it
# stands for, where that forgets within a tenth of the sweep.
_DRIFT_LIMIT = 0.06
_SWEEP_BASELINE_SD = 0.2  # of the response
_NARROWEST_BIN = 0.01  # of a step; a wider one blurs an edge that falls right on a sample
_LAGS_IN_RISE, _RHO_SCALE = 250, 5  # as in `lag_of` and `rho_of`
_SEGMENTS_IN_RISE = 2
_TRANSFORMED = ("gain", "baseline", "lag_s", "rho", "curve", "noise")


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


def stan_data(cell: CellProblem, missed_sd: float, prior_only: bool = False) -> Values:
    """`missed_sd` is what the closest curve surely misses."""
    binned, bins, priors = cell.binned, cell.binned.bins, cell.rig_priors
    data = {
        "J": len(cell.scheme.names),
        "prior_rate": [prior.stan() for prior in cell.value_priors],
        "N": len(bins.count),
        "current": bins.current,
        "elapsed": cell.light.elapsed(bins.sweep, bins.centre_s),
        "polarity": cell.polarity,
        "span": binned.span,
        "rise_s": binned.rise_s,
        "reach": binned.reach_s,
        **noise_limits(missed_sd, binned.span),
        # Beside drift, fast noise is what the widest bin averages out.
        "rho_limit": bins.highest_rho,
        **_light_data(cell),
        **_noise_data(cell),
        "has_gain": int("gain" in priors),
        "has_faults": int("drift_sd" in priors),
        "has_shift": int("light_shift_s" in priors),
        "has_initial_mode": int("initial_mode" in priors),
        **{
            f"prior_{name}": priors.get(name, UNUSED).stan()
            for name in (*RIG_NAMES, "rho", "initial_concentration")
        },
        "prior_initial": priors.get("initial", priors.get("initial_mode", UNUSED)).stan(),
        "prior_only": int(prior_only),
        "pointwise": 0,
    }
    return data | (_segment_data(data, binned) if isinstance(cell.scheme, Photocycle) else {})


def noise_limits(missed_sd: float, span: float) -> dict[str, float]:
    """The floor under the bins' errors and the range of drift, from the closest curve's miss."""
    # A curve that misses by more fails whatever the noise. Drift then shrinks, to keep it close.
    kept = HIGHEST_FLOOR / max(missed_sd / span, HIGHEST_FLOOR)
    limit = span * (HIGHEST_FLOOR * kept**2 if missed_sd > 0 else _DRIFT_LIMIT)
    # A miss is smooth, so a floor that averages out over the bins must not be all of it.
    least = min(missed_sd, limit / 2)
    return {"floor_sd": missed_sd * kept, "least_drift": least, "drift_limit": limit}


def first_guess(cell: CellProblem) -> Values:
    """Of everything but the rates. A term that is switched off has size 0."""
    binned = cell.binned
    terms = {
        "gain": 1.2 * binned.span,
        "baseline": 0.0,
        "leak": 0.0,
        "rundown": 0.0,
        "lag_s": cell.usual_lag_s,
        "light_shift_s": min(binned.latency_s - binned.rise_s, 0) - binned.step_s / 7,
        "rho": binned.rho,
        "drift_sd": 0.001 * binned.span,
        "initial_mode": 0.2,
        "initial_concentration": 10.0,
    }
    guess = {name: np.full(int(name in cell.rig_priors), x) for name, x in terms.items()}
    initial = np.full(_free_starts(cell), 0.1)
    return guess | {"raw_gain": guess["gain"], "sigma": binned.sigma, "initial": initial}


def start_at(data: Values, values: Values) -> Values:
    """The program's parameters there, with the baseline where the data put it."""
    below_limit = np.maximum((data["rho_limit"] - values["rho"]) / (data["rho_limit"] + 1), 1e-3)
    return {name: x for name, x in values.items() if name not in _TRANSFORMED} | {
        "raw_log_rate": values["log_rate"],
        "raw_baseline": 0 * values["raw_gain"],
        "raw_lag": _before_softplus(np.cbrt(_LAGS_IN_RISE * values["lag_s"] / data["rise_s"])),
        "raw_rho": _before_softplus(_RHO_SCALE * np.sqrt(-np.log1p(-below_limit))),
    }


def _before_softplus(value: Array) -> Array:
    return value + np.log(-np.expm1(-value))


def _free_starts(cell: CellProblem) -> int:
    return int(cell.light.starts_afresh.sum()) * (cell.options["initial"] == "free")


def _light_data(cell: CellProblem) -> Values:
    """The stretches, and the pieces in which bins overlap them."""
    bins, reach_s, free = cell.binned.bins, cell.binned.reach_s, _free_starts(cell) > 0
    # A window with the mean and variance of the bin's sample times stands for those samples.
    # A filter has mixed their neighbours in, which adds its kernel's variance.
    spread_s = np.hypot(bins.spread_s, cell.smoothing_s)
    half_s = np.maximum(np.sqrt(3) * spread_s, _NARROWEST_BIN * cell.binned.step_s / 2)
    light = cell.light.with_margins(2 * float(reach_s + half_s.max()))
    origin, centre = light.origin_s, light.clock_s(bins.sweep, bins.centre_s)
    first, end = (np.searchsorted(origin, centre + side * (half_s + reach_s)) for side in (-1, 1))
    first = np.maximum(first - 1, 0)
    owner, order = _parts(end - first)
    stretch = first[owner] + order
    if not free:  # nothing is active there
        owner, stretch = owner[~light.dormant[stretch]], stretch[~light.dormant[stretch]]
    return {
        "S": len(light),
        "P": len(owner),
        "W": _free_starts(cell),
        "opening": light.starts_afresh * (1 + free * (light.run + 1)),
        "duration": light.duration_s,
        "awake": 1.0 - light.dormant,
        "blue": light.blue * light.intensity,
        **cell.scheme.stan_data(light),
        "piece_owner": stretch + 1,
        "piece_span": (centre[owner] - origin[stretch])[:, None] + np.outer(half_s[owner], [-1, 1]),
        "bin_pieces": np.searchsorted(owner, np.arange(len(centre) + 1)) + 1,
    }


def _segment_data(data: Values, binned: BinnedCell) -> Values:
    """The segments of stan/functions/melanopsin_scheme.stan, and their pieces of the bins."""
    duration, stretch = data["duration"], data["piece_owner"] - 1
    finest = binned.rise_s / _SEGMENTS_IN_RISE
    count = 1 + np.ceil(np.log2(np.maximum(duration / finest, 1))).astype(int)
    count[data["awake"] == 0] = data["W"] > 0
    owner, order = _parts(count)
    end = duration[owner] / 2.0 ** (count[owner] - 1 - order)
    start = np.where(order == 0, 0, end / 2)

    piece, place = _parts(count[stretch])
    segment = np.searchsorted(owner, stretch[piece]) + place
    # Each segment within reach costs a piece, and a sharp rise shows when the light came.
    reach = min(binned.reach_s, abs(binned.latency_s) + 4 * (binned.rise_s + binned.step_s))
    span = data["piece_span"][piece]
    meets = (span[:, 0] - reach < end[segment]) & (span[:, 1] + reach > start[segment])
    piece, segment, span = piece[meets], segment[meets], span[meets]
    return {
        # Only a long cycle swings enough to need the higher degree.
        "D": 6 if data["states"] <= 6 else 8,
        "G": len(owner),
        "P": len(piece),
        "reach": reach,
        "segments": count,
        "segment_length": end - start,
        "piece_owner": segment + 1,
        "piece_span": (span - start[segment, None]) / (end - start)[segment, None],
        "bin_pieces": np.searchsorted(piece, data["bin_pieces"] - 1) + 1,
    }


def _parts(count: Array) -> tuple[Array, Array]:
    """For things with so many parts each: every part's thing, and its place in that."""
    owner = np.repeat(np.arange(len(count)), count)
    return owner, np.arange(len(owner)) - np.searchsorted(owner, owner)


def _noise_data(cell: CellProblem) -> Values:
    binned, bins, rotations, of_bins = cell.binned, cell.binned.bins, [], []
    longest = max(np.ptp(bins.centre_s[bins.sweep == sweep]) for sweep in set(bins.sweep))
    step_variance = 6 / (longest / binned.step_s + 1)  # for a walk of sd 1 about its mean
    for own, components in binned.blocks:
        overall = bins.count[own].sum() * (np.arange(len(own)) == 0)
        loose = cell.own_baselines[bins.sweep[own[0]]] * (_SWEEP_BASELINE_SD * binned.span) ** 2
        columns = [
            components.roughness,
            components.walk * step_variance + overall,
            np.square(components.rotation).sum(axis=1),
            overall * loose,
        ]
        rotations.append(components.rotation)
        of_bins.append(np.column_stack(columns))
    # Real drift is smoother than a walk, so the scatter within bins must not bound it.
    of_bands = np.outer(binned.scatter.roughness, [1, 0, 0, 0])
    sizes = [len(rotation) for rotation in rotations]
    return {
        "B": len(sizes),
        "M": max(sizes),
        "H": len(of_bands),
        "rotation": np.array([np.pad(own, (0, max(sizes) - len(own))) for own in rotations]),
        "block_edge": np.cumsum([1, *sizes]),
        "spectrum": np.vstack([*of_bins, of_bands]),
        "scatter": np.c_[binned.scatter.power, binned.scatter.count],
    }
