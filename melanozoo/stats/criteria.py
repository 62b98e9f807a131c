"""How well draws predict what is left out, and the pointwise terms of correlated noise.

PSIS-LOO and WAIC follow Vehtari, Gelman and Gabry 2017, doi:10.1007/s11222-016-9696-4.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from melanozoo.stats.arrays import Array, Indices, Mask

_WAIC_VARIANCE_LIMIT = 0.4


@dataclass(frozen=True)
class Pointwise:
    """For each left-out unit: its elpd, its effective parameters, and whether to doubt them."""

    elpd: Array
    penalty: Array
    unreliable: Mask


def waic(terms: Array) -> Pointwise:
    """From log likelihoods of shape (chain, draw, unit)."""
    draws = terms.reshape(-1, terms.shape[-1])
    penalty = draws.var(axis=0)
    fitted = logsumexp(draws, axis=0) - np.log(len(draws))
    return Pointwise(fitted - penalty, penalty, penalty > _WAIC_VARIANCE_LIMIT)


def loo(terms: Array) -> Pointwise:
    """From log likelihoods of shape (chain, draw, unit)."""
    import arviz_stats
    from arviz_base import from_dict
    from arviz_stats.base import array_stats

    draws = terms.shape[0] * terms.shape[1]
    fitted = logsumexp(terms, axis=(0, 1)) - np.log(draws)
    elpd, unreliable = fitted.copy(), np.zeros(len(fitted), bool)
    # A term that no parameter touches needs no reweighting, and has no tail to fit.
    if (varies := np.ptp(terms, axis=(0, 1)) > 0).any():
        varying = terms[..., varies]
        with warnings.catch_warnings(action="ignore"):
            some = np.moveaxis(varying[..., :: max(1, varying.shape[-1] // 50)], -1, 0)
            efficiency = float(np.nanmean(array_stats.ess(some, method="mean"))) / draws
            tree = from_dict({"log_likelihood": {"terms": varying}})
            result = arviz_stats.loo(tree, pointwise=True, reff=min(efficiency, 1.0))
        elpd[varies] = result.elpd_i.to_numpy()
        unreliable[varies] = ~(result.pareto_k.to_numpy() <= result.good_k)
    return Pointwise(elpd, fitted - elpd, unreliable)


CRITERIA = {"loo": loo, "waic": waic}


def stacking_weights(elpd: Array) -> Array:
    """The mixture of models (rows) that best predicts the left-out units, by EM.

    Yao et al. 2018, doi:10.1214/17-BA1091. ArviZ 1.x stacks LOO alone, and WAIC needs it too.
    """
    density = softmax(elpd, axis=0)
    weights = np.full(len(elpd), 1 / len(elpd))
    for _ in range(20_000):
        updated = weights * (density / (weights @ density)).mean(axis=1)
        if np.abs(updated - weights).max() < 1e-9:
            break
        weights = updated
    return weights


def block_log_densities(rotation: Array, variance: Array, rotated: Array, block: Indices) -> Array:
    """(draw, block), for noise under which `rotation @ residual` is independent.

    With correlated noise one sample is no test of a model, since its neighbours predict it. A block
    is. With precision matrix Q and residual r, a block b given all the rest has precision Q[b, b]
    and is off its mean by Q[b, b]^-1 (Q r)[b] (Bürkner, Gabry and Vehtari 2021,
    doi:10.1007/s00180-020-01045-4).

    Args:
        rotation: (component, sample).
        variance, rotated: each component's variance and its `rotation @ residual`, by draw.
        block: each sample's block, counted from 0.
    """
    precision = 1 / variance.T
    surprise = rotation.T @ (precision * rotated.T)
    terms = np.empty((block.max() + 1, len(rotated)))
    for index in range(len(terms)):
        own = rotation[:, block == index].T
        within = (own[:, None] * own).reshape(-1, len(precision)) @ precision
        terms[index] = _conditional(
            within.reshape(len(own), len(own), -1), surprise[block == index]
        )
    return terms.T


def _conditional(precision: Array, surprise: Array) -> Array:
    """By elimination, one sample at a time, for all the draws along the last axis."""
    total = np.zeros(surprise.shape[1])
    while len(surprise):
        pivot, link = precision[0, 0], precision[1:, 0] / precision[0, 0]
        total += (np.log(pivot / (2 * np.pi)) - surprise[0] ** 2 / pivot) / 2
        surprise = surprise[1:] - link * surprise[0]
        precision = precision[1:, 1:] - link[:, None] * precision[0, 1:]
    return total
