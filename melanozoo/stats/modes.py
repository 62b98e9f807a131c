"""Find a density's modes, tell them apart, and join the draws of those that no chain crosses.

To join them, the space is split into one region a mode. The draws in a region are draws of the
posterior there, so only the regions' masses are missing, and bridge sampling gives them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.special import log_expit, logsumexp, softmax

from melanozoo.stats.arrays import Array, Indices, Mask, spread_over
from melanozoo.stats.mixing import Mixing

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


LogHeights = Callable[[Array], Array]
"""The log density at each row."""

NEGLIGIBLE_LOG_MASS = 7.0
MINOR_SHARE = 0.02
"""A mode with less of the mass hardly moves a 95% interval."""

_SAME_MODE_SD = 2.0
_MOST_SEARCHES = 4
_FEWEST_DRAWS = 50
_MOST_BRIDGED = 1000
_ENOUGH_OF_A_RUN = 0.25
_STRAY = -1
_BRIDGE_TOLERANCE = 1e-6


def distinct(modes: Sequence[Laplace], depth: float = NEGLIGIBLE_LOG_MASS) -> list[Laplace]:
    """Each mode once, the largest first, without those that are lighter by this log mass."""
    kept: list[Laplace] = []
    for mode in sorted(modes, key=lambda mode: -mode.height):
        if is_new(mode, kept):
            kept.append(mode)
    kept.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in kept if mode.log_mass > kept[0].log_mass - depth]


def with_exchanges(
    density: LogDensity,
    modes: Sequence[Laplace],
    pairs: Sequence[tuple[int, int]],
    depth: float = NEGLIGIBLE_LOG_MASS,
) -> list[Laplace]:
    """These modes, and those that lie near one of the largest with two coordinates exchanged."""
    found, searched = list(modes), list[Laplace]()
    while len(searched) < _MOST_SEARCHES:
        fresh = [mode for mode in distinct(found) if is_new(mode, searched)]
        if not fresh:
            break
        searched.append(fresh[0])
        optima = [_optimise_exchanged(density, fresh[0].centre, list(pair)) for pair in pairs]
        found = distinct([*found, *filter(None, optima)], depth)
    return found


def _optimise_exchanged(density: LogDensity, point: Array, pair: list[int]) -> Laplace | None:
    """The pair is held until the rest has adjusted, or the search would just undo the exchange."""
    start, free = point.copy(), np.ones(len(point), bool)
    start[pair], free[pair] = point[pair[::-1]], False
    with np.errstate(all="ignore"):
        adjusted = optimise(density, start, free)
        return adjusted and optimise(density, adjusted.centre)


def is_new(mode: Laplace, known: Sequence[Laplace]) -> bool:
    return all(other.distance(mode.centre) > _SAME_MODE_SD for other in known)


def nearest(modes: Sequence[Laplace], points: Array) -> Indices:
    """The region of each point (..., coordinate).

    Correlations are ignored: a ridge that curves would leave the thin side of its own ellipse.
    """
    variance = np.mean([np.square(mode.spread).sum(axis=1) for mode in modes], axis=0)
    return np.argmin([np.square(points - mode.centre) @ (1 / variance) for mode in modes], axis=0)


def without_strays(region: Indices, lengths: Sequence[int]) -> Indices:
    """`region` (chain, draw) has one run a mode, end to end. Strays are put in no region.

    A chain that strays into another mode's region has the wrong metric there, and crawls. Its
    draws are used only where that mode's own run has left too few.
    """
    home = np.arange(len(lengths)).repeat(lengths)
    stayed = np.bincount(home, (region == home).mean(axis=0)) / lengths
    return np.where((region != home) & (stayed[region] >= _ENOUGH_OF_A_RUN), _STRAY, region)


def region_shares(
    log_heights: LogHeights,
    modes: Sequence[Laplace],
    points: Array,
    region: Indices,
    rng: np.random.Generator,
) -> Array:
    """Each region's share of the mass, from draws (..., coordinate) that cover them all."""
    masses = [_log_mass(log_heights, modes, k, points[region == k], rng) for k in range(len(modes))]
    return softmax(masses)


def _log_mass(
    log_heights: LogHeights,
    modes: Sequence[Laplace],
    index: int,
    points: Array,
    rng: np.random.Generator,
) -> float:
    """By bridge sampling (Meng and Wong 1996, Statistica Sinica 6, 831)."""
    from scipy import stats  # slow to import, and most cells have one mode

    mode = modes[index]
    if len(points) < max(_FEWEST_DRAWS, 4 * len(mode.centre)):
        return mode.log_mass if len(points) else -np.inf
    # Neighbouring draws are alike, so the proposal is fitted to one half and tried on the other.
    fitted, held = np.array_split(points, 2)
    held = held[spread_over(len(held), _MOST_BRIDGED)]
    covariance = np.atleast_2d(np.cov(fitted.T)) + 0.01 * mode.covariance
    root = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
    proposal = stats.multivariate_normal(fitted.mean(axis=0), root)
    proposed = proposal.rvs(len(held), rng).reshape(held.shape)
    ours = log_heights(held) - proposal.logpdf(held)
    theirs = log_heights(proposed) - proposal.logpdf(proposed)
    theirs[nearest(modes, proposed) != index] = -np.inf
    if not (np.isfinite(ours).all() and np.isfinite(theirs).any()):
        return mode.log_mass
    log_mass = float(np.median(ours))
    for _ in range(200):
        step = logsumexp(log_expit(theirs - log_mass)) - logsumexp(log_expit(log_mass - ours))
        log_mass += step
        if abs(step) < _BRIDGE_TOLERANCE:
            break
    return log_mass


def picks_in_proportion(
    region: Indices, shares: Array, length: int, rng: np.random.Generator
) -> Indices:
    """(chain, length) places in the flattened `region` (chain, draw), each chain from its own."""
    chains = len(region)
    wanted = rng.choice(len(shares), (chains, length), p=shares)
    picks = np.empty((chains, length), np.intp)
    for chain, k in np.ndindex(chains, len(shares)):
        own = (region == k) & (np.arange(chains) == chain)[:, None]
        slots = wanted[chain] == k
        pool = np.flatnonzero(own if own.sum() >= slots.sum() / 2 else region == k)
        picks[chain, slots] = pool[np.arange(slots.sum()) * len(pool) // max(slots.sum(), 1)]
    return picks


def r_hat_within(points: Array, inside: Mask) -> float:
    """The largest among the chains' draws in one region. A region that few reached reads 2."""
    chains = [chain[own] for chain, own in zip(points, inside, strict=True)]
    if not (chains := [chain for chain in chains if len(chain) >= _FEWEST_DRAWS]):
        return 2.0
    length = min(map(len, chains)) // 2 * 2
    even = np.array([chain[np.arange(length) * len(chain) // length] for chain in chains])
    halves = even.reshape(2 * len(chains), length // 2, -1)
    return Mixing.of(np.moveaxis(halves, -1, 0)).largest_r_hat
