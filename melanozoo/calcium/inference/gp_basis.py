"""The GP's waves at evenly spaced knots, and whether they were enough for a posterior."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from melanozoo.calcium.inference.stan_data import renewal_draw
from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal import likelihood as imperfect
from melanozoo.calcium.renewal.curves import Polyline, Steps
from melanozoo.calcium.renewal.process import pointwise_log_likelihood
from melanozoo.stats.arrays import Array, spread_over
from melanozoo.stats.gp_basis import SinusoidBasis, cutoff_leaving

MOST_WAVES = 400
MOST_UNRESOLVED = 0.025
# Where the error in the log likelihood has this sd, weights that mend it keep 96% of the draws.
MOST_QUADRATURE_SD = 0.2
_FEWEST_WAVES = 16
_FEWEST_CELLS = 64
_NEW_STEPS, _OLD_STEPS = 100, 100
_BASIS_ERROR = 0.01  # of the amplitude; trusted further, a curve's flaws would be carried on


@dataclass(frozen=True)
class Basis:
    """For lengthscales from about 3 / `cutoff` to `longest`. A lower cutoff has its first waves."""

    window: tuple[float, float]
    cutoff: float
    longest: float
    refinement: int = 1
    """Multiplies the number of knots."""

    @cached_property
    def waves(self) -> SinusoidBasis:
        return SinusoidBasis.crowded(
            self.window, self.cutoff, self.longest, _FEWEST_WAVES, MOST_WAVES
        )

    @cached_property
    def knots(self) -> Array:
        """Eight to the fastest wave, before refinement."""
        cells = math.ceil(8 * self.waves.reach * np.ptp(self.window) / (2 * np.pi))
        return np.linspace(*self.window, max(cells, _FEWEST_CELLS) * self.refinement + 1)

    @cached_property
    def matrix(self) -> Array:
        """(knot, wave). Each has mean zero over the window, so that none mimics the level."""
        return self.waves.at(self.knots) - self.waves.mean(self.window)

    def curve(self, typical_intensity: float, coefficients: Array) -> Polyline:
        return Polyline(self.knots, typical_intensity * np.exp(self.matrix @ coefficients))


def needed_cutoff(lengthscale: Array, amplitude: Array, information: Array | float) -> Array:
    """The frequency above which the GP holds nothing that these data could show.

    The waves left out hold under 5% of the variance, and would add under half a degree of
    freedom to the fit, where the data's `information` on the log intensity is spread evenly.
    """
    return cutoff_leaving(np.minimum(1 / (information * amplitude**2), 0.05), lengthscale)


def review(
    trains: Trains, basis: Basis, draws: Mapping[str, Array], prior_only: bool
) -> tuple[dict[str, float], Basis]:
    """How well a basis served, and one that would mend it.

    `unresolved` is the share of draws whose lengthscale is too short or too long for it.
    `quadrature_sd` is that of the log likelihood's change with four times the knots.
    """
    lengthscale = draws["lengthscale_s"]
    regularity = np.maximum(np.vectorize(trains.family.information)(draws["shape"]), 1)
    information = 1.0 if prior_only else trains.spikes.size * regularity
    cutoffs = needed_cutoff(lengthscale, draws["amplitude"], information)
    unresolved = float(np.mean((cutoffs > basis.waves.reach) | (lengthscale > basis.longest)))

    finer = replace(basis, refinement=4 * basis.refinement)

    def total(each: Basis, index: tuple[int, int]) -> float:
        curve = each.curve(
            draws["typical_intensity"][index], (draws["weight_sd"][index] * draws["weight"][index])
        )
        process = renewal_draw(trains, draws, index, curve)
        if trains.imperfect:
            return imperfect.log_likelihood(trains, [process])[0]
        return pointwise_log_likelihood(trains, process).sum()

    picks = [divmod(pick, lengthscale.shape[1]) for pick in spread_over(lengthscale.size, 50)]
    error = 0.0 if prior_only else float(np.std([total(basis, i) - total(finer, i) for i in picks]))

    if unresolved > MOST_UNRESOLVED:
        cutoff = max(basis.cutoff, 1.3 * float(np.quantile(cutoffs, 0.995)))
        longest = max(basis.longest, float(np.quantile(lengthscale, 0.999)))
        basis = replace(basis, cutoff=cutoff, longest=longest)
    if error > MOST_QUADRATURE_SD:
        basis = replace(basis, refinement=2 * basis.refinement)
    return {"unresolved": unresolved, "quadrature_sd": error}, basis


def continued(
    rng: np.random.Generator,
    known: Steps,
    span: tuple[float, float],
    lengthscale: float,
    amplitude: float,
) -> Steps:
    """The curve, with a draw of the GP given it wherever the span reaches beyond."""
    first, last = known.edges[[0, -1]]
    before = np.linspace(span[0], min(span[1], first), _NEW_STEPS * (span[0] < first) + 1)
    after = np.linspace(max(span[0], last), span[1], _NEW_STEPS * (span[1] > last) + 1)
    if before.size + after.size == 2:
        return known
    kept = spread_over(known.heights.size, _OLD_STEPS)
    old, *new = ((each[1:] + each[:-1]) / 2 for each in (known.edges, before, after))
    times = np.concatenate([old[kept], *new])
    kernel = np.exp(-0.5 * ((times[:, None] - times) / lengthscale) ** 2)
    # The large constant frees the level: the fit says nothing of the GP's own mean over the window.
    root = amplitude * np.linalg.cholesky(kernel + 1e4 + _BASIS_ERROR**2 * np.eye(times.size))
    logs = np.log(known.heights[kept])
    given = linalg.solve_triangular(root[: kept.size, : kept.size], logs - logs.mean(), lower=True)
    drawn = root[kept.size :] @ np.r_[given, rng.normal(size=times.size - kept.size)]
    early, late = np.split(np.exp(logs.mean() + drawn), [before.size - 1])
    edges = np.r_[before[:-1], known.edges[:-1], after[:-1], max(span[1], last)]
    return Steps(edges, np.r_[early, known.heights, late])
