"""The paper's hybrid cascade: random isomerisations and PDE drive smooth cGMP and calcium."""

from __future__ import annotations

import numpy as np
from scipy.special import exprel

from melanozoo.rod.cascade.equations import Cascade, Trajectory
from melanozoo.rod.recording.light import Illumination
from melanozoo.stats.arrays import Array

_STEP_S = 0.001
_SETTLING_STEPS = 500
_SETTLING_TIME_CONSTANTS = 8


def solve_stochastic(
    cascade: Cascade,
    light: Illumination,
    time_s: Array,
    rng: np.random.Generator,
    trials: int = 1,
    spontaneous_rhodopsin: float = 0.02,
) -> Trajectory:
    """Independent trials, each stationary under the background before its first time.

    Photons and spontaneous isomerisations (per second) are Poisson. Spontaneous PDE is born at
    `k_on` and dies at `k_off`. Its mean is already inside `beta_dark`, so only its fluctuation
    is added.
    """
    c = cascade
    nodes = _nodes(c, light, time_s)
    steps = np.diff(nodes)
    expected = (light.rate(nodes[:-1] + steps / 2) + spontaneous_rhodopsin) * steps
    impulses = light.impulse * (nodes[:-1] == light.edges[0])

    mean_pde, dark_light = c.k_on / c.k_off, light.background + spontaneous_rhodopsin
    spontaneous = rng.poisson(mean_pde, trials)
    beta = np.full(trials, c.steady_beta(dark_light))
    rhodopsin, hydrolysis = np.full(trials, dark_light / c.k_r), beta - c.beta_dark
    cgmp, calcium = c.steady_cgmp(beta), c.steady_calcium(beta)
    kept = []
    for step, mean, impulse, keep in zip(
        steps, expected, impulses, np.isin(nodes[1:], time_s), strict=True
    ):
        if impulse:
            rhodopsin = rhodopsin + rng.poisson(impulse, trials)
        rhodopsin, hydrolysis = _decay(c, rhodopsin, hydrolysis, step / 2)
        rhodopsin = rhodopsin + rng.poisson(mean, trials)
        rhodopsin, hydrolysis = _decay(c, rhodopsin, hydrolysis, step / 2)

        dying = -np.expm1(-c.k_off * step)
        spontaneous += rng.poisson(mean_pde * dying, trials) - rng.binomial(spontaneous, dying)
        before = beta
        beta = np.maximum(c.beta_dark + hydrolysis + c.beta_sub * (spontaneous - mean_pde), 1e-9)

        # Strang splitting: each of the two equations is exact while the other state is held.
        midway = (before + beta) / 2
        calcium = _relax(calcium, c.calcium_goal(cgmp), c.kappa * step / 2)
        cgmp = _relax(cgmp, c.cyclase(calcium) / midway, midway * step)
        calcium = _relax(calcium, c.calcium_goal(cgmp), c.kappa * step / 2)
        if keep:
            kept.append((beta, cgmp, calcium))
    return Trajectory(*np.moveaxis(np.array(kept), 0, -1))


def _nodes(cascade: Cascade, light: Illumination, time_s: Array) -> Array:
    first, last = min(time_s[0], light.edges[0]), time_s[-1]
    slowest = min(cascade.k_r, cascade.k_pde, cascade.beta_dark, cascade.kappa)
    settling = first - np.linspace(0, _SETTLING_TIME_CONSTANTS / slowest, _SETTLING_STEPS)
    edges = [edge for edge in light.edges if edge < last]
    regular = np.arange(first, last, _STEP_S).round(9)
    return np.unique(np.concatenate([settling, regular, edges, time_s]))


def _decay(c: Cascade, rhodopsin: Array, hydrolysis: Array, time: float) -> tuple[Array, Array]:
    """Equations 1 and 2, exactly, while no photon arrives."""
    passed_on = time * np.exp(-min(c.k_r, c.k_pde) * time) * exprel(-abs(c.k_r - c.k_pde) * time)
    hydrolysis = hydrolysis * np.exp(-c.k_pde * time) + c.gain * passed_on * rhodopsin
    return rhodopsin * np.exp(-c.k_r * time), hydrolysis


def _relax(value: Array, target: Array, exponent: Array | float) -> Array:
    return target + (value - target) * np.exp(-exponent)
