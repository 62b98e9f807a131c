"""The two-state Bayesian filter, and its mappings to the biochemistry.

Equations are those of Houillon, Bessiere and Droulez 2010. `u` is the posterior odds of the
hidden state, `f` the likelihood ratio of one observation, and `t01` and `t10` the transition
probabilities of one step. `scale` is the paper's lambda: calcium in uM for odds of 1.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from melanozoo.rod.cascade.equations import TABLE_1, Cascade
from melanozoo.stats.arrays import Array

STEP_S = 0.001


def update(u: Any, f: Any, t01: Any, t10: Any) -> Any:
    """One step: equation 11."""
    return f * (t01 + (1 - t10) * u) / (1 - t01 + t10 * u)


def iterate(u0: Any, f: Array, t01: Any, t10: Any) -> Array:
    """`u0`, then the odds after each likelihood ratio along the first axis of `f`."""
    odds = [u0 + 0 * update(u0, f[0], t01, t10)]
    for ratio in f:
        odds.append(update(odds[-1], ratio, t01, t10))
    return np.array(odds)


def steady_odds(f: Any, t01: Any, t10: Any) -> Any:
    """The positive root of equation 20."""
    linear = 1 - t01 - f * (1 - t10)
    # Each sign of the linear term has its own form that does not cancel.
    total = np.abs(linear) + np.sqrt(linear**2 + 4 * f * t01 * t10)
    return np.where(linear > 0, 2 * f * t01 / total, total / (2 * t10))[()]


def contraction(u: Any, t01: Any, t10: Any) -> Any:
    """The factor by which a small distance from the steady odds `u` shrinks in one step.

    It is positive in the subcritical case (t01 + t10 < 1), 0 in the critical case, and negative
    in the supercritical case, where the odds oscillate.
    """
    return u * (1 - t01 - t10) / ((t01 + (1 - t10) * u) * (1 - t01 + t10 * u))


def time_constant(u: Any, t01: Any, t10: Any, step_s: float = STEP_S) -> Any:
    """Seconds in which a small distance from the steady odds `u` falls to 1/e."""
    with np.errstate(divide="ignore"):
        return -step_s / np.log(np.abs(contraction(u, t01, t10)))


def closed_form(n: Any, u0: Any, f: Any, t01: Any, t10: Any) -> Any:
    """The odds after `n` whole steps of a constant `f`.

    Equation 18, rearranged to hold in the critical case, and where `u0` is already steady.
    """
    u = steady_odds(f, t01, t10)
    factor = contraction(u, t01, t10)
    left = factor**n
    crowding = t10 / (1 - t01 + t10 * u) * (1 - left) / (1 - factor)
    return u + (u0 - u) * left / (1 + (u0 - u) * crowding)


def matched_filter(beta: Any, cascade: Cascade = TABLE_1, scale: float = 1) -> tuple[Any, Any, Any]:
    """Equation 23: the t01, t10 and f of the one filter whose f is proportional to 1 / beta."""
    c = cascade
    spare = c.k_cyc * (c.gamma + c.rho) - scale * c.rho
    t01 = (c.gamma + c.rho) * (scale - c.k_cyc) / (scale * c.gamma)
    f = c.eta * spare / (beta * c.kappa * scale * (scale - c.k_cyc))
    return t01, spare / (c.gamma * c.k_cyc), f


def likelihood_ratio(
    beta: Any, t01: Any, t10: Any, cascade: Cascade = TABLE_1, scale: float = 1
) -> Any:
    """Equations 24 and 25: the f under which any filter settles where calcium does."""
    u = cascade.steady_calcium(beta) / scale
    return u / update(u, 1, t01, t10)


def follow(beta: Array, t01: float, t10: float, cascade: Cascade = TABLE_1) -> Array:
    """The odds at each step of `beta` (its first axis), from the steady state of the first."""
    f = likelihood_ratio(beta[1:], t01, t10, cascade)
    return iterate(cascade.steady_calcium(beta[0]), f, t01, t10)
