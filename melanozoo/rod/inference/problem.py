"""A response family as Stan's data, with starting points and enough solver steps."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from melanozoo.engines import Density, find_modes
from melanozoo.model import POSITIVE, UNUSED, Priors, StanProblem
from melanozoo.rod.declarations import SUPPORTS
from melanozoo.rod.likelihood import Likelihood
from melanozoo.rod.recording.sweeps import ResponseFamily
from melanozoo.rod.solver import Mechanism, Values, take
from melanozoo.stats.arrays import Array

_STEP_COUNTS = (24, 32, 48, 64, 80, 96, 128, 160, 192, 256, 384, 512, 768)
_FIRST_STEPS = 48
# The solver's error, in standard deviations of the noise over all the data together. No
# parameter is moved by more than this many of its own, to first order.
_SOLVER_TOLERANCE = 0.25
_FELT_SATURATION = 0.05  # a response of this share of the dark current begins to change shape
# k_r, k_pde and the mechanism's own rate, in units of 1 / (time to peak).
_KINETICS = ((10, 0.6, 2), (10, 2, 0.6), (2, 0.6, 10), (3, 1.5, 2), (30, 0.2, 1))


def prior_quantile(priors: Priors, name: str, p: Any) -> Array:
    return priors[name].quantile(p, SUPPORTS.get(name, POSITIVE))


def r_is_faster(priors: Priors) -> bool:
    return bool(prior_quantile(priors, "k_r", 0.5) >= prior_quantile(priors, "k_pde", 0.5))


def stan_problem(
    mechanism: Mechanism, family: ResponseFamily, priors: Priors, prior_only: bool
) -> StanProblem:
    likelihood = Likelihood(mechanism, family, family.options["solver_steps"] or _FIRST_STEPS)
    problem = problem_from(likelihood, priors, _starts(likelihood, priors), prior_only)
    is_settled = prior_only or family.options["solver_steps"]
    fewest = 0
    # On too few steps the solver's error passes for noise, so more steps can call for more again.
    while not is_settled:
        density = Density(problem.program, problem.data)
        modes = [density.constrain(mode.centre) for mode in find_modes(problem, density)]
        starts = {name: np.ravel([mode[name] for mode in modes]) for name in priors}
        fewest = count = _enough_steps(likelihood, take(starts, slice(1)), fewest)
        is_settled = count <= likelihood.solver.grid.count
        likelihood = Likelihood(mechanism, family, count)
        problem = problem_from(likelihood, priors, starts, prior_only)
    return problem


def problem_from(
    likelihood: Likelihood, priors: Priors, starts: Values, prior_only: bool = False
) -> StanProblem:
    family, solver = likelihood.family, likelihood.solver
    bases, groups, mechanism = family.timebases, family.groups, solver.mechanism
    size, depth = max(len(b.counts) for b in bases), max(len(g.deviations) for g in groups)
    slots = {*priors, "amplitude_cv", *mechanism.parameters}
    data = {
        "L": len(family.lights),
        "M": solver.grid.count,
        "photons": solver.photons.T,
        "background": solver.background,
        "h": solver.grid.step_s,
        "T": len(bases),
        "P": size,
        "samples": _stacked([b.counts for b in bases], size).T,
        "interval_s": np.array([b.interval_s for b in bases]),
        "n_trials": np.array([b.n_trials for b in bases]),
        "to_points": _stacked(
            [likelihood.to_points[b] for b in bases], size, len(solver.readout_s)
        ),
        "to_waves": _stacked([b.to_waves for b in bases], size - 1, size),
        "roughness": _stacked([b.roughness for b in bases], size - 1).T,
        "G": len(groups),
        "light": np.array([g.light + 1 for g in groups]),
        "timebase": np.array([bases.index(g.timebase) + 1 for g in groups]),
        "repeats": np.array([len(g.sweeps) for g in groups], dtype=float),
        "response": _stacked([g.points.mean(axis=0) for g in groups], size).T,
        "D": depth,
        "deviations": _stacked([g.deviations for g in groups], depth, size - 1),
        "amplitudes_vary": int(family.varies),
        "photon_noise": np.array([family.photon_noise(g) for g in groups]),
        "noise_floor": family.noise_floor,
        "r_is_faster": int(r_is_faster(priors)),
        "prior_only": int(prior_only),
        "replicates": 1,
        **{f"prior_{name}": priors.get(name, UNUSED).stan() for name in sorted(slots)},
        **mechanism.stan_data(),
    }
    if solver.is_delayed:
        data |= {"node_s": np.r_[0, solver.grid.time_s], "node_weights": solver.grid.weights}
        data |= {"N": len(solver.readout_s), "readout_s": solver.readout_s}
        # Far above this scale, `saturation` is minus the log of the dark current.
        data["current_scale"] = family.size / _FELT_SATURATION
        if family.is_graded or prior_only:
            data["current_scale"] = float(prior_quantile(priors, "dark_current", 1e-3))
    points = [
        {
            k: [v] if k in ("amplitude_cv", *mechanism.optional) else v
            for k, v in mechanism.stan_start(take(starts, index), data).items()
        }
        | {name: np.zeros(0) for name in slots - set(priors)}
        for index in range(len(starts["gain"]))
    ]
    # One flash leaves curved ridges, and a delay trades against a fast shut-off along another.
    accept = 0.95 if not family.is_graded else 0.9 if solver.is_delayed else 0.8
    return StanProblem(mechanism.program, data, points, target_accept=accept, watch=tuple(priors))


def _starts(likelihood: Likelihood, priors: Priors) -> Values:
    """For each guess at the rates, the gain and dark current that suit it best."""
    family, speed = likelihood.family, 1 / likelihood.family.time_to_peak_s
    strength = family.strength[family.strength > 0]
    gains = np.geomspace(0.01 / strength.max(), 100 / strength.min(), 24) * 10 * speed**2
    typical = {name: float(prior_quantile(priors, name, 0.5)) for name in priors}
    typical |= {"sigma": 2 * family.noise_size, "slow_fraction": 0.75, "dark_current": 1.0}
    faster, slower = ("k_r", "k_pde") if r_is_faster(priors) else ("k_pde", "k_r")
    guesses = [
        typical | {faster: fast * speed, slower: slow * speed} | own
        for fast, slow, rate in _KINETICS
        for own in likelihood.solver.mechanism.guesses(rate * speed)
    ]
    values = {name: np.repeat([g[name] for g in guesses], len(gains)) for name in priors}
    values["gain"] = np.tile(gains, len(guesses))
    overlap = power = np.zeros(len(values["gain"]))
    for group, fitted, precision, _ in likelihood.parts(values):
        overlap = overlap + (precision * fitted) @ group.waves.sum(axis=0)
        power = power + len(group.sweeps) * (precision * fitted**2).sum(axis=1)
    values["dark_current"] = current = np.maximum(overlap / power, family.size / 10)
    height = current * (overlap - current * power / 2)
    height += sum(priors[k].logpdf(values[k]) + np.log(values[k]) for k in ("gain", "dark_current"))
    best = np.nan_to_num(height, nan=-np.inf).reshape(len(guesses), -1).argmax(axis=1)
    return take(values, best + len(gains) * np.arange(len(guesses)))


def _enough_steps(likelihood: Likelihood, draw: Values, fewest: int) -> int:
    mechanism, family = likelihood.solver.mechanism, likelihood.family
    counts = [count for count in _STEP_COUNTS if count >= fewest]
    solutions = ((n, Likelihood(mechanism, family, n).points(draw)) for n in counts)
    for (count, coarse), (more, fine) in itertools.pairwise(solutions):
        change = likelihood.size_in_noise(draw, [a - b for a, b in zip(coarse, fine, strict=True)])
        # The error falls as the third power of the step, or faster.
        if change / (1 - (count / more) ** 3) < _SOLVER_TOLERANCE:
            return count
    return _STEP_COUNTS[-1]


def _stacked(arrays: list[Array], *shape: int) -> Array:
    """Padded with zeros to one shape."""
    stack = np.zeros((len(arrays), *shape))
    for room, array in zip(stack, arrays, strict=True):
        room[tuple(map(slice, array.shape))] = array
    return stack
