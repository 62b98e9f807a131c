"""A rough fit of the GP, as if the intervals were gamma. It sizes the basis and starts NUTS."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import integrate, interpolate, special

from melanozoo.calcium.inference.gp_basis import MOST_WAVES, Basis, needed_cutoff
from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal.curves import Polyline
from melanozoo.model import POSITIVE, Priors
from melanozoo.stats.arrays import Array

_RUNG_RATIO = 1.35
_MOST_ROUNDS = 12


@dataclass(frozen=True)
class RoughFit:
    intensity: Polyline
    regularity: float = 1.0
    """What one interval tells of the log intensity."""
    lengthscale: float = math.nan
    amplitude: float = math.nan


def quadratic(trains: Trains, basis: Basis, rough: RoughFit) -> tuple[Array, Array, Array]:
    """Near `rough`, the log likelihood is `score' c - c' precision c / 2`.

    c is the log level, then the waves' coefficients. Also returns the rescaled intervals.
    """
    knots, x = basis.knots, rough.intensity.at(basis.knots)
    design = np.column_stack([np.ones(knots.size), basis.matrix, np.log(x)])
    running = integrate.cumulative_trapezoid(x[:, None] * design, knots, axis=0, initial=0)
    refractory = trains.gaps.min() / 2 if trains.refractory is None else trains.refractory
    bounds = trains.live_bounds(refractory)
    areas = np.subtract(*interpolate.interp1d(knots, running, axis=0)(bounds[::-1]))
    edges = np.r_[knots[0], (knots[1:] + knots[:-1]) / 2, knots[-1]]
    exposure = x * np.diff([np.ptp(np.minimum(bounds, edge), axis=0).sum() for edge in edges])

    # A Poisson process's terms, then what the intervals' regularity adds to them.
    gradient = interpolate.interp1d(knots, design, axis=0)(trains.spikes).sum(0) - areas.sum(0)
    precision = design.T @ (exposure[:, None] * design)
    areas = areas[trains.intervals][trains.gaps > 0]
    z = areas[:, 0]
    gradient += (rough.regularity - 1) * (1 / z - 1) @ areas
    precision += max(rough.regularity - 1, 0) * (areas.T / z) @ areas
    return (gradient + precision[-1])[:-1], precision[:-1, :-1], z


def without_level(score: Array, precision: Array) -> tuple[Array, Array]:
    coupling = precision[0, 1:] / precision[0, 0]
    return score[1:] - coupling * score[0], precision[1:, 1:] - np.outer(coupling, precision[0, 1:])


def survey(trains: Trains, priors: Priors) -> tuple[Basis, RoughFit]:
    """A basis for all the lengthscales that the data leave plausible, and the best fit.

    Each round of Fisher scoring weighs every lengthscale and amplitude on a grid, so a fast rhythm
    is found even if no slow one hints at it.
    """
    shortest, longest = priors["lengthscale_s"].quantile([0.001, 0.999], POSITIVE)
    longest = float(np.clip(longest, 2 * trains.duration, 100 * trains.duration))
    shortest = float(np.clip(shortest, trains.duration / MOST_WAVES, longest / 2))
    rungs = math.ceil(math.log(longest / shortest, _RUNG_RATIO)) + 1
    lengthscales = np.geomspace(shortest, longest, rungs)[:, None]
    least, greatest = priors["amplitude"].quantile([0.001, 0.9999], POSITIVE)
    amplitudes = np.geomspace(least, greatest, 50)
    log_prior = priors["lengthscale_s"].logpdf(lengthscales) + priors["amplitude"].logpdf(
        amplitudes
    )
    log_prior += np.log(lengthscales * amplitudes)

    basis = Basis(trains.window, 4 / shortest, longest)
    log_x = np.full(basis.knots.size, math.log(trains.rate))
    rough = RoughFit(Polyline(basis.knots, np.exp(log_x)))
    for _ in range(_MOST_ROUNDS):
        score, precision, z = quadratic(trains, basis, rough)
        of_waves = without_level(score, precision)
        fits = [
            regress(*of_waves, basis.waves.weight_sd(each), amplitudes) for (each,) in lengthscales
        ]
        log_weights = log_prior + [evidence for evidence, _, _ in fits]
        rung, size = np.unravel_index(log_weights.argmax(), log_weights.shape)
        _, coefficients, freedom = (each[size] for each in fits[rung])
        level = (score[0] - precision[0, 1:] @ coefficients) / precision[0, 0]
        step = level + basis.matrix @ coefficients - log_x
        log_x = log_x + step / max(np.abs(step).max(), 1)

        # The usual approximation to a gamma's shape, given what the curve has taken up.
        s = (0.01 + np.sum(z - 1 - np.log(z))) / max(z.size - 1 - freedom, 1)
        shape = (3 - s + math.sqrt((s - 3) ** 2 + 24 * s)) / (12 * s)
        before, regularity = rough.regularity, shape if trains.family.has_shape else 1.0
        curve = Polyline(basis.knots, np.exp(log_x))
        rough = RoughFit(curve, regularity, lengthscales[rung, 0], amplitudes[size])
        if np.abs(step).max() < 0.05 and abs(regularity / before - 1) < 0.05:
            break

    cutoffs = needed_cutoff(lengthscales, amplitudes, trains.spikes.size * max(regularity, 1))
    weights = special.softmax(log_weights).ravel()
    cutoff = np.quantile(cutoffs.ravel(), 0.995, weights=weights, method="inverted_cdf")
    return replace(basis, cutoff=float(cutoff) * math.sqrt(_RUNG_RATIO)), rough


def regress(
    score: Array, precision: Array, sd: Array, amplitudes: Array
) -> tuple[Array, Array, Array]:
    """For each multiple of the prior `sd`: log evidence, coefficients and degrees of freedom."""
    scaled = np.diag(sd)[:, sd > 0.01 * sd.max()]
    strengths, axes = np.linalg.eigh(scaled.T @ precision @ scaled)
    axes = scaled @ axes
    signal = np.maximum(strengths, 0) * amplitudes[:, None] ** 2
    weights = score @ axes * amplitudes[:, None] ** 2 / (1 + signal)
    log_evidence = (weights @ (score @ axes) - np.log1p(signal).sum(axis=1)) / 2
    return log_evidence, weights @ axes.T, (signal / (1 + signal)).sum(axis=1)
