"""Normal approximations of a density whose gradient is known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from melanozoo.stats.arrays import Array, Mask

LogDensity = Callable[[Array], tuple[float, Array]]
"""The log density and its gradient; minus infinity outside the support."""

_NUDGE = 1e-6
_WIDEST_SD = 3.0
_ROUNDS, _STEPS_IN_ROUND = 8, 150
_SETTLED = 0.5  # a round that gains less log density than this ends the search
_PRIOR_DRAWS = 10


@dataclass(frozen=True)
class Laplace:
    """A mode, about which `centre + spread @ z` has nearly the density's shape for normal z."""

    centre: Array
    spread: Array
    height: float

    @property
    def covariance(self) -> Array:
        return self.spread @ self.spread.T

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(np.sqrt(2 * np.pi) * self.spread)[1])

    def distance(self, point: Array) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.spread, point - self.centre)))


def optimise(density: LogDensity, start: Array, free: Mask | None = None) -> Laplace | None:
    """The mode above a start, moving only the `free` coordinates. None outside the support.

    L-BFGS crawls along a narrow ridge, so each round runs it in the axes of the curvature.
    """
    free = np.ones(len(start), bool) if free is None else free
    point, height = start, density(start)[0]
    if not np.isfinite(height):
        return None
    for _ in range(_ROUNDS):
        bends = curvature(density, point)
        axes = np.zeros((len(point), free.sum()))
        axes[free] = spread_from(bends[np.ix_(free, free)])
        before = height
        point, height = _ascend(density, point, height, axes)
        if height - before < _SETTLED:
            break
    if height - before > _SETTLED**3:
        bends = curvature(density, point)
    return Laplace(point, spread_from(bends), height)


def curvature(density: LogDensity, point: Array) -> Array:
    """Minus the Hessian, by differences of the gradient."""
    gradient = density(point)[1]
    rows = np.array([gradient - density(moved)[1] for moved in point + _NUDGE * np.eye(len(point))])
    return np.nan_to_num((rows + rows.T) / (2 * _NUDGE), posinf=0, neginf=0)


def spread_from(precision: Array) -> Array:
    """A square root of the inverse. Flat axes, and those that bend the wrong way, stay finite."""
    sharpness, axes = np.linalg.eigh(precision)
    return axes / np.sqrt(np.maximum(np.abs(sharpness), _WIDEST_SD**-2))


def _ascend(density: LogDensity, origin: Array, height: float, axes: Array) -> tuple[Array, float]:
    best = (origin, height)

    def cost(z: Array) -> tuple[float, Array]:
        nonlocal best
        point = origin + axes @ z
        value, gradient = density(point)
        if not np.isfinite(value):  # the line search needs a number to back away from
            return 1.0 + z @ z, 2 * z
        if value > best[1]:
            best = (point, value)
        return height - value, -gradient @ axes

    limits = {"maxfun": 2 * _STEPS_IN_ROUND, "maxiter": _STEPS_IN_ROUND, "gtol": 1e-3}
    optimize.minimize(cost, np.zeros(axes.shape[1]), jac=True, method="L-BFGS-B", options=limits)
    return best


def refined_covariance(mode: Laplace, draws: Array, gradients: Array) -> Array:
    """The approximation's covariance, mended by draws and the gradients at them.

    The result is midway between the draws' covariance and the inverse of the gradients'
    (Seyboldt, Carlson and Carpenter, the nutpie sampler). For a normal density their sampling
    errors cancel, so few draws do little harm; a skewed one gets a fair compromise.
    """
    size = len(mode.centre)

    def scatter(rows: Array) -> Array:
        rows = rows - rows.mean(axis=0)
        return (rows.T @ rows + _PRIOR_DRAWS * np.eye(size)) / (len(rows) + _PRIOR_DRAWS)

    of_draws = scatter(np.linalg.solve(mode.spread, (draws - mode.centre).T).T)
    root = np.linalg.cholesky(scatter(gradients @ mode.spread))
    values, axes = np.linalg.eigh(root.T @ of_draws @ root)
    spread = mode.spread @ np.linalg.solve(root.T, axes * np.abs(values) ** 0.25)
    return spread @ spread.T
