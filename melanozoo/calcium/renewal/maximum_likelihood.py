"""The maximum-likelihood fit of one constant intensity, shown beside the posterior."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal.curves import Steps
from melanozoo.calcium.renewal.process import Renewal, pointwise_log_likelihood
from melanozoo.stats.arrays import Array


def maximum_likelihood(trains: Trains) -> dict[str, float]:
    """The estimates by variable; none where the likelihood has no maximum."""
    refractory = _best_refractory(trains) if trains.refractory is None else trains.refractory
    if refractory is None:
        return {}
    _, intensity, shape = _profile(trains, refractory)
    estimates = {"mean_intensity": intensity}
    if trains.family.has_shape:
        estimates |= {"isi_cv": float(trains.family.cv(np.array(shape))), "isi_shape": shape}
    return estimates | ({"refractory_s": refractory} if trains.refractory is None else {})


def _best_refractory(trains: Trains) -> float | None:
    """The highest local maximum: most families' likelihoods are infinite at the shortest gap."""
    shortest = float(trains.gaps.min())
    if not trains.family.has_shape:
        return shortest
    grid = shortest * (1 - np.geomspace(1, 1e-4, 25))
    values = np.array([-np.inf, *(_profile(trains, refractory)[0] for refractory in grid)])
    peaks = np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    if not peaks.size:
        return None
    best = peaks[values[peaks + 1].argmax()]
    found = optimize.minimize_scalar(
        lambda refractory: -_profile(trains, refractory)[0],
        bounds=(grid[max(best - 1, 0)], grid[best + 1]),
        options={"xatol": 1e-6 * shortest},
    )
    return float(found.x) if -found.fun > values[best + 1] else float(grid[best])


def _profile(trains: Trains, refractory: float) -> tuple[float, float, float]:
    """The highest log likelihood at one refractory period, with its intensity and shape."""

    def loss(logs: Array) -> float:
        intensity, shape = np.exp(np.r_[logs, 0.0][:2])
        process = Renewal(Steps.flat(trains.window, intensity), shape, refractory)
        return -float(pointwise_log_likelihood(trains, process).sum())

    live = trains.gaps - refractory
    start = [1 / live.mean()]
    if trains.family.has_shape:
        start.append(trains.family.shape_for(live.mean() ** 2 / live.var()))
    simplex = np.log(start) + 0.1 * np.eye(len(start) + 1, len(start))
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            loss,
            simplex[-1],
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-9},
        )
    intensity, shape = np.exp(np.r_[found.x, 0.0][:2])
    return -float(found.fun), float(intensity), float(shape)
