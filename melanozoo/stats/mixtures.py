"""Mixtures that follow a cloud of draws: of normals, and of Student's t for proposing jumps."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import softmax

from melanozoo.stats.arrays import Array

_ROUNDS = 15
_MOST_COMPONENTS = 8
_LEAN = 0.2  # draws, on the covariance of all


class NormalMixture(NamedTuple):
    """Each has a row a component."""

    weight: Array
    centre: Array
    covariance: Array

    def log_terms(self, points: Array) -> Array:
        """(component, point), less a constant."""
        whitening = np.linalg.inv(np.linalg.cholesky(self.covariance))
        squares = np.square(whitening @ (points.T - self.centre[..., None])).sum(axis=1)
        log_peak = np.log(self.weight * np.diagonal(whitening, axis1=1, axis2=2).prod(axis=1))
        return log_peak[:, None] - squares / 2


def of_members(draws: Array, belongs: Array, usual: Array, lean: float) -> NormalMixture:
    """From each draw's share (component, draw). `lean` draws more have the `usual` covariance."""
    size = belongs.sum(axis=1)
    centre = belongs @ draws / size[:, None]
    apart = draws.T - centre[..., None]
    squares = (belongs[:, None] * apart) @ apart.swapaxes(1, 2)
    covariance = (squares + lean * usual) / (size + lean)[:, None, None]
    return NormalMixture(size / size.sum(), centre, covariance)


def fitted_mixture(draws: Array, effective: float) -> NormalMixture:
    """By expectation and maximisation. Components split for as long as Akaike's criterion gains."""
    size = draws.shape[1]
    usual = np.atleast_2d(np.cov(draws.T, ddof=0)) + 1e-10 * np.eye(size)
    belongs = np.ones((1, len(draws)))
    best = of_members(draws, belongs, usual, _LEAN)
    best_height = best.log_terms(draws).mean()
    while 2 * len(belongs) <= _MOST_COMPONENTS and len(draws) > 8 * size * len(belongs):
        longest = np.linalg.eigh(best.covariance)[1][..., -1]
        beyond = np.einsum("knj,kj->kn", draws - best.centre[:, None], longest) > 0
        belongs = np.vstack([belongs * beyond, belongs * ~beyond])
        for _ in range(_ROUNDS):
            mixture = of_members(draws, belongs[belongs.sum(axis=1) > size], usual, _LEAN)
            terms = mixture.log_terms(draws)
            belongs = np.exp(terms - (top := terms.max(axis=0)))
            belongs /= (total := belongs.sum(axis=0))
        height = np.mean(top + np.log(total))
        added = (len(belongs) - len(best.weight)) * (size + 1) * (size + 2) / 2
        if not added or effective * (height - best_height) < added:
            break
        best, best_height = mixture, height
    return best


_FREEDOM = 5
_DRAWS_A_COMPONENT, _MOST_PROPOSING = 150, 60
_EVENING = 0.6  # the power of the weights: a chain sticks where too little is proposed


class Proposal:
    """Each argument has a row a component."""

    def __init__(self, weight: Array, centre: Array, scale: Array) -> None:
        self.weight, self.centre, self.scale = weight / weight.sum(), centre, scale
        self._root = np.linalg.cholesky(scale)
        self._whitening = np.linalg.inv(self._root).swapaxes(1, 2)
        self._log_peak = np.log(self.weight) - np.linalg.slogdet(self._root)[1]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self.weight), count, p=self.weight)
        z = rng.standard_normal((count, self.centre.shape[1], 1))
        stretch = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return self.centre[chosen] + stretch * (self._root[chosen] @ z)[..., 0]

    def log_density(self, points: Array) -> Array:
        """Less a constant."""
        return np.logaddexp.reduce(self.log_terms(points))

    def log_terms(self, points: Array) -> Array:
        """(component, point)"""
        squares = np.square((points - self.centre[:, None]) @ self._whitening).sum(axis=-1)
        power = (_FREEDOM + points.shape[1]) / 2
        return self._log_peak[:, None] - power * np.log1p(squares / _FREEDOM)


def blended(proposals: Sequence[Proposal], shares: Array) -> Proposal:
    return Proposal(
        np.concatenate([own.weight * share for own, share in zip(proposals, shares, strict=True)]),
        np.concatenate([own.centre for own in proposals]),
        np.concatenate([own.scale for own in proposals]),
    )


def fitted_proposal(draws: Array, precision: Array, rng: np.random.Generator) -> Proposal:
    """By expectation and maximisation. `precision` is the density's usual curvature.

    The first clusters are cut in the units of that curvature, in which ridges are long and modes
    are far apart.
    """
    count = int(np.clip(len(draws) // _DRAWS_A_COMPONENT, 1, _MOST_PROPOSING))
    with warnings.catch_warnings(action="ignore"):  # of empty clusters, which get no weight
        _, label = kmeans2(draws @ np.linalg.cholesky(precision), count, minit="++", seed=rng)
    belongs, usual = 1.0 * (label == np.arange(count)[:, None]), np.linalg.inv(precision)
    for _ in range(_ROUNDS):
        # A component of few draws leans on the usual covariance.
        proposal = Proposal(
            *of_members(draws, belongs[belongs.sum(axis=1) >= 1], usual, len(usual))
        )
        belongs = softmax(proposal.log_terms(draws), axis=0)
    return Proposal(proposal.weight**_EVENING, proposal.centre, proposal.scale)
