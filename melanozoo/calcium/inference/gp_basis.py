"""The GP's basis: a rough fit that sizes it, the program on it, and whether it was enough."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import integrate, interpolate, special

from melanozoo.calcium.inference import stan_data
from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal.likelihood import log_likelihood
from melanozoo.calcium.renewal.process import Polyline, locate, midpoints
from melanozoo.model import POSITIVE, Priors, StanProblem
from melanozoo.stats.arrays import Array, spread_over
from melanozoo.stats.gp_basis import SinusoidBasis, Span, cutoff_leaving, whitening_data

MOST_FUNCTIONS = 400
MOST_UNRESOLVED = 0.025
# Where the error in the log likelihood has this sd, weights that mend it keep 96% of the draws.
MOST_QUADRATURE_SD = 0.2
_FEWEST_FUNCTIONS = 16
_FEWEST_CELLS = 64
_RUNG_RATIO = 1.35
_MOST_ROUNDS = 12
_LEADING = 32


@dataclass(frozen=True)
class Basis:
    """Sinusoids at evenly spaced knots, for lengthscales from about 3 / `cutoff` to `longest`."""

    window: Span
    cutoff: float
    longest: float
    refinement: int = 1
    """Multiplies the number of knots."""

    @cached_property
    def sinusoids(self) -> SinusoidBasis:
        sizes = _FEWEST_FUNCTIONS, MOST_FUNCTIONS
        return SinusoidBasis.crowded(self.window, self.cutoff, self.longest, *sizes)

    @cached_property
    def knots(self) -> Array:
        """Eight to the fastest period, before refinement."""
        cells = math.ceil(8 * self.sinusoids.reach * np.ptp(self.window) / (2 * np.pi))
        return np.linspace(*self.window, max(cells, _FEWEST_CELLS) * self.refinement + 1)

    @cached_property
    def matrix(self) -> Array:
        """(knot, function). Each has mean zero over the window, so that none mimics the level."""
        return self.sinusoids.at(self.knots) - self.sinusoids.mean(self.window)

    def curve(self, typical_intensity: float, coefficients: Array) -> Polyline:
        return Polyline(self.knots, typical_intensity * np.exp(self.matrix @ coefficients))


def needed_cutoff(lengthscale: Array, amplitude: Array, information: Array | float) -> Array:
    """The frequency above which the GP holds nothing that these data could show.

    The functions left out hold under 5% of the variance, and would add under half a degree of
    freedom to the fit, where the data's `information` on the log intensity is spread evenly.
    """
    return cutoff_leaving(np.minimum(1 / (information * amplitude**2), 0.05), lengthscale)


@dataclass(frozen=True)
class RoughFit:
    """As if the intervals were gamma."""

    intensity: Polyline
    regularity: float = 1.0
    """What one interval tells of the log intensity."""
    lengthscale: float = math.nan
    amplitude: float = math.nan


def survey(trains: Trains, priors: Priors, prior_only: bool = False) -> tuple[Basis, RoughFit]:
    """A basis for all the lengthscales that the data leave plausible, and the best fit.

    Each round of Fisher scoring weighs every lengthscale and amplitude on a grid, so a fast rhythm
    is found even if no slow one hints at it.
    """
    shortest, longest = priors["lengthscale_s"].quantile([0.001, 0.999], POSITIVE)
    longest = float(np.clip(longest, 2 * trains.duration, 100 * trains.duration))
    shortest = float(np.clip(shortest, trains.duration / MOST_FUNCTIONS, longest / 2))
    rungs = math.ceil(math.log(longest / shortest, _RUNG_RATIO)) + 1
    lengthscales = np.geomspace(shortest, longest, rungs)[:, None]
    least, greatest = priors["amplitude"].quantile([0.001, 0.9999], POSITIVE)
    amplitudes = np.geomspace(least, greatest, 50)
    log_prior = priors["lengthscale_s"].logpdf(lengthscales)
    log_prior = log_prior + priors["amplitude"].logpdf(amplitudes)
    log_prior += np.log(lengthscales * amplitudes)

    basis = Basis(trains.window, 4 / shortest, longest)
    log_x = np.full(basis.knots.size, math.log(trains.rate))
    rough = RoughFit(Polyline(basis.knots, np.exp(log_x)))
    for _ in range(_MOST_ROUNDS):
        score, precision, z = quadratic(trains, basis, rough)
        of_functions = without_level(score, precision)
        sds = map(basis.sinusoids.weight_sd, lengthscales[:, 0])
        fits = [regress(*of_functions, sd, amplitudes) for sd in sds]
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

    if prior_only:
        shortest = float(priors["lengthscale_s"].quantile(0.005, POSITIVE))
        return replace(basis, cutoff=3 / shortest), rough
    cutoffs = needed_cutoff(lengthscales, amplitudes, trains.spikes.size * max(regularity, 1))
    weights = special.softmax(log_weights).ravel()
    cutoff = np.quantile(cutoffs.ravel(), 0.995, weights=weights, method="inverted_cdf")
    return replace(basis, cutoff=float(cutoff) * math.sqrt(_RUNG_RATIO)), rough


def quadratic(trains: Trains, basis: Basis, rough: RoughFit) -> tuple[Array, Array, Array]:
    """Near `rough`, the log likelihood is `score' c - c' precision c / 2`.

    c is the log level, then the functions' coefficients. Also returns the rescaled intervals.
    """
    knots, x = basis.knots, rough.intensity.at(basis.knots)
    design = np.column_stack([np.ones(knots.size), basis.matrix, np.log(x)])
    running = integrate.cumulative_trapezoid(x[:, None] * design, knots, axis=0, initial=0)
    refractory = trains.gaps.min() / 2 if trains.refractory is None else trains.refractory
    bounds = trains.live_bounds(refractory)
    areas = np.subtract(*interpolate.interp1d(knots, running, axis=0)(bounds[::-1]))
    edges = np.r_[knots[0], midpoints(knots), knots[-1]]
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


def problem_on(
    basis: Basis, rough: RoughFit, trains: Trains, priors: Priors, prior_only: bool
) -> StanProblem:
    score, precision = without_level(*quadratic(trains, basis, rough)[:2])
    sd = rough.amplitude * basis.sinusoids.weight_sd(rough.lengthscale)
    mode = regress(score, precision, sd, np.ones(1))[1][0]
    # The program multiplies these by each draw's own regularity.
    share = 0 if prior_only else 1 / rough.regularity
    whitening = whitening_data(
        share * precision[: min(_LEADING, sd.size - 2)],
        share * precision.diagonal(),
        mode,
        share * (score - precision @ mode),
        sd * math.sqrt(rough.regularity),
    )
    knots, spacing = basis.knots, basis.knots[1] - basis.knots[0]
    knot, fraction = locate(knots, stan_data.live_bounds(trains))
    data = stan_data.renewal_data(trains, priors, prior_only) | {
        "n_knots": knots.size,
        "spacing_s": spacing,
        "begin_knot": knot[0] + 1,
        "begin_fraction": fraction[0],
        "end_knot": knot[1] + 1,
        "end_fraction": fraction[1],
        "n_reach": 1 + math.ceil(trains.longest_refractory / spacing),
        "n_basis": sd.size,
        "basis": basis.matrix,
        "frequency": basis.sinusoids.frequency,
        "bandwidth": basis.sinusoids.bandwidth,
        **whitening,
    }
    scales = {"lengthscale_s": rough.lengthscale, "amplitude": rough.amplitude}
    start = stan_data.renewal_start(trains, rough.regularity) | {"innovation": np.zeros(sd.size)}
    return StanProblem("calcium_gp", data, [start | scales], tuple(scales), target_accept=0.95)


def review(
    trains: Trains, basis: Basis, draws: Mapping[str, Array], prior_only: bool
) -> tuple[float, float, Basis]:
    """How well a basis served, and one that would mend it.

    First comes the share of draws whose lengthscale is too short or too long for it, and then the
    sd of the log likelihood's change with four times the knots.
    """
    lengthscale = draws["lengthscale_s"]
    regularity = np.maximum(np.vectorize(trains.family.information)(draws["shape"]), 1)
    information = 1.0 if prior_only else trains.spikes.size * regularity
    cutoffs = needed_cutoff(lengthscale, draws["amplitude"], information)
    unresolved = float(np.mean((cutoffs > basis.sinusoids.reach) | (lengthscale > basis.longest)))

    picks = spread_over(lengthscale.size, 50)
    levels = draws["typical_intensity"].ravel()[picks]
    coefficients = np.concatenate(draws["weight_sd"] * draws["weight"])[picks]

    def totals(each: Basis) -> Array:
        curves = map(each.curve, levels, coefficients)
        return log_likelihood(trains, stan_data.drawn_processes(trains, draws, curves, picks))

    finer = replace(basis, refinement=4 * basis.refinement)
    error = 0.0 if prior_only else float(np.std(totals(basis) - totals(finer)))

    if unresolved > MOST_UNRESOLVED:
        cutoff = max(basis.cutoff, 1.3 * float(np.quantile(cutoffs, 0.995)))
        longest = max(basis.longest, float(np.quantile(lengthscale, 0.999)))
        basis = replace(basis, cutoff=cutoff, longest=longest)
    if error > MOST_QUADRATURE_SD:
        basis = replace(basis, refinement=2 * basis.refinement)
    return unresolved, error, basis
