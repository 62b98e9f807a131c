"""A recording's likelihood: in NumPy, and as a Stan problem with starts and enough solver steps.

The noise is white, plus slow noise that is first-order autoregressive and reflects at the ends of
the sweep. Its precision is then a sum of the identity and a second difference, so both are
independent in a timebase's components.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from melanozoo.engines import Density, find_modes
from melanozoo.model import POSITIVE, UNIT_INTERVAL, UNUSED, Priors, StanProblem
from melanozoo.rod.cascade.equations import (
    DARK_CALCIUM,
    BayesianFilter,
    Cascade,
    ExtendedCascade,
    Values,
)
from melanozoo.rod.cascade.solver import Solver, take
from melanozoo.rod.recording.sweeps import Ensemble, RodRecording, Timebase
from melanozoo.stats.arrays import Array
from melanozoo.stats.criteria import block_log_densities

NOISE = ("sigma", "slow_fraction", "slow_time_s")
SUPPORTS = dict.fromkeys(("slow_fraction", "t01", "t10"), UNIT_INTERVAL)
SUPPORTS["shutoff_speedup"] = (1, math.inf)
# Each program, with its switch and the parameters that this gives one element or none.
_PROGRAMS = {
    Cascade: ("rod_cascade", "free_feedback", ("kappa", "k_cyc")),
    ExtendedCascade: ("rod_cascade_extended", "rhodopsin_feedback", ("shutoff_speedup",)),
    BayesianFilter: ("rod_hmm", "free_filter", ("t01", "t10")),
}
_STEP_COUNTS = (24, 32, 48, 64, 80, 96, 128, 160, 192, 256, 384, 512, 768)
_FIRST_STEPS = 48
# The solver's error, in standard deviations of the noise over all the data together. No
# parameter is moved by more than this many of its own, to first order.
_SOLVER_TOLERANCE = 0.25
_FELT_SATURATION = 0.05  # a response of this share of the dark current begins to change shape
# k_r, k_pde and the mechanism's own rate, in units of 1 / (time to peak).
_KINETICS = ((10, 0.6, 2), (10, 2, 0.6), (2, 0.6, 10), (3, 1.5, 2), (30, 0.2, 1))


class Likelihood:
    def __init__(self, mechanism: Cascade, recording: RodRecording, steps: int) -> None:
        self.mechanism, self.recording, self.steps = mechanism, recording, steps
        time_s = np.concatenate([base.time_s for base in recording.timebases])
        self.solver = Solver(mechanism, recording.lights, steps, time_s)
        self.to_points = {
            base: recording.polarity * self.solver.interpolation(base.time_s, base.averaging)
            for base in recording.timebases
        }

    def points(self, values: Values) -> list[Array]:
        """Each ensemble's fitted response: (draw, point)."""
        response, ensembles = self.solver.response(values), self.recording.ensembles
        return [response[:, e.light] @ self.to_points[e.timebase].T for e in ensembles]

    def parts(
        self, values: Values, points: list[Array] | None = None
    ) -> Iterator[tuple[Ensemble, Array, Array, Array]]:
        """Each ensemble, its fitted components, their precision, and its amplitude's variance."""
        recording, noise = self.recording, [values[name][:, None] for name in NOISE]
        floor = recording.noise_floor**2
        precision = {base: 1 / (_variance(base, *noise) + floor) for base in recording.timebases}
        cv = values.get("amplitude_cv", 0 * values["gain"])[:, None]
        for each, fitted in zip(recording.ensembles, points or self.points(values), strict=True):
            base, spread = each.timebase, cv**2 * recording.photon_noise(each)
            yield each, fitted @ base.to_components.T, precision[base], spread

    def size_in_noise(self, draw: Values, errors: list[Array]) -> float:
        """Of an error in each ensemble's points, in standard deviations over all the data."""
        parts = self.parts(draw, errors)
        return float(np.sqrt(sum(len(e.sweeps) * np.sum(p * x**2) for e, x, p, _ in parts)))

    def by_sweep(self, values: Values) -> Array:
        """Each sweep's log density: (draw, sweep)."""
        terms = np.empty((len(values["gain"]), len(self.recording.light_of_sweep)))
        for ensemble, fitted, precision, spread in self.parts(values):
            mean = ensemble.components.mean(axis=0)
            shared, own, matched = mean - fitted, (ensemble.components - mean).T, precision * fitted
            squares = _dot(precision, shared**2) + 2 * (precision * shared) @ own
            along = _dot(matched, shared) + matched @ own
            inflation = 1 + spread * _dot(matched, fitted)
            squares += precision @ own**2 - spread * along**2 / inflation
            volume = np.log(precision / (2 * np.pi)).sum(axis=1, keepdims=True) - np.log(inflation)
            terms[:, ensemble.sweeps] = (volume - squares) / 2
        return terms

    def by_block(self, values: Values, length: int, rng: np.random.Generator) -> Array:
        """Each block's log density given the rest of its sweep, in order of sweep and time.

        Where amplitudes vary, each draw takes one from the sweep's own posterior.
        """
        terms = {}
        for ensemble, fitted, precision, spread in self.parts(values):
            rotation, matched = ensemble.timebase.to_components, precision * fitted
            doubt = spread / (1 + spread * _dot(matched, fitted))
            for sweep, seen in zip(ensemble.sweeps, ensemble.components, strict=True):
                amplitude = rng.normal(1 + doubt * _dot(matched, seen - fitted), np.sqrt(doubt))
                residual, block = seen - amplitude * fitted, np.arange(rotation.shape[1]) // length
                terms[sweep] = block_log_densities(rotation, 1 / precision, residual, block)
        return np.hstack([terms[sweep] for sweep in sorted(terms)])


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("dk,dk->d", a, b)[:, None]


def _variance(base: Timebase, sigma: Array, slow_fraction: Array, slow_time_s: Array) -> Array:
    """Of each component, along the last axis. `sigma` is that of one sample of one trial."""
    per_sample = -np.expm1(-base.interval_s / slow_time_s)
    per_point = -np.expm1(-base.samples_per_point * base.interval_s / slow_time_s)
    shared = (1 - per_sample) * per_point / (base.samples_per_point * per_sample**2)
    own = (2 - per_sample) / per_sample - 2 * shared
    lagged = (2 * per_point - base.roughness) / (per_point**2 + (1 - per_point) * base.roughness)
    slow = own + shared * per_point * lagged
    return sigma**2 / base.n_trials * (1 - slow_fraction + slow_fraction * slow)


def draw_noise(
    time_s: Array, sigma: Any, slow_fraction: Any, slow_time_s: Any, rng: np.random.Generator
) -> Array:
    """Stationary noise of shape (sweep, time), from arguments of shape (sweep,)."""
    slow, white = rng.standard_normal((2, len(time_s), len(sigma)))
    kept = np.exp(-np.diff(time_s)[:, None] / slow_time_s)
    slow[1:] *= np.sqrt(1 - kept**2)
    for n, share in enumerate(kept):
        slow[n + 1] += share * slow[n]
    return (sigma * (np.sqrt(slow_fraction) * slow + np.sqrt(1 - slow_fraction) * white)).T


def prior_quantile(priors: Priors, name: str, p: Any) -> Array:
    return priors[name].quantile(p, SUPPORTS.get(name, POSITIVE))


def faster_and_slower(priors: Priors) -> tuple[str, str]:
    """The two shut-off rates, as the priors order them."""
    r_is_faster = prior_quantile(priors, "k_r", 0.5) >= prior_quantile(priors, "k_pde", 0.5)
    return ("k_r", "k_pde") if r_is_faster else ("k_pde", "k_r")


def stan_problem(
    mechanism: Cascade, recording: RodRecording, priors: Priors, prior_only: bool
) -> StanProblem:
    given_steps, fewest = recording.options["solver_steps"], 0
    likelihood = Likelihood(mechanism, recording, given_steps or _FIRST_STEPS)
    problem = problem_from(likelihood, priors, _starts(likelihood, priors), prior_only)
    is_settled = prior_only or given_steps
    # On too few steps the solver's error passes for noise, so more steps can call for more again.
    while not is_settled:
        density = Density(problem.program, problem.data)
        modes = [density.constrain(mode.centre) for mode in find_modes(problem, density)]
        starts = {name: np.ravel([mode[name] for mode in modes]) for name in priors}
        fewest = _enough_steps(likelihood, take(starts, slice(1)), fewest)
        is_settled = fewest <= likelihood.steps
        likelihood = Likelihood(mechanism, recording, fewest)
        problem = problem_from(likelihood, priors, starts, prior_only)
    return problem


def problem_from(
    likelihood: Likelihood, priors: Priors, starts: Values, prior_only: bool = False
) -> StanProblem:
    recording, solver, mechanism = likelihood.recording, likelihood.solver, likelihood.mechanism
    program, switch, optional = _PROGRAMS[type(mechanism)]
    vectors = ("amplitude_cv", *optional)
    data = {
        **_rig_data(likelihood),
        switch: int(optional[0] in priors),
        "r_is_faster": int(faster_and_slower(priors)[0] == "k_r"),
        "prior_only": int(prior_only),
        "replicates": 0,
        **{f"prior_{name}": priors.get(name, UNUSED).stan() for name in (*priors, *vectors)},
    }
    points = [take(starts, index) for index in range(len(starts["gain"]))]
    for point in points:
        point |= {name: np.ravel(point[name] if name in priors else []) for name in vectors}
    if isinstance(mechanism, BayesianFilter):
        data["filter_step_s"] = mechanism.filter_step_s
    if isinstance(mechanism, ExtendedCascade):
        # Far above this scale, `saturation` is minus the log of the dark current.
        scale = recording.size / _FELT_SATURATION
        if recording.is_graded or prior_only:
            scale = float(prior_quantile(priors, "dark_current", 1e-3))
        data |= {"node_s": np.r_[0, solver.grid.time_s], "node_weights": solver.grid.weights}
        data |= {"readout_s": solver.readout_s, "current_scale": scale}
        points = [point | _straightened(point, scale) for point in points]
    # One flash leaves curved ridges, and a delay trades against a fast shut-off along another.
    accept = 0.95 if not recording.is_graded else 0.9 if solver.is_delayed else 0.8
    watch, export = tuple(priors), {"replicates": 1}
    return StanProblem(program, data, points, target_accept=accept, watch=watch, export_data=export)


def _rig_data(likelihood: Likelihood) -> dict[str, Any]:
    """The lights and sweeps, as rig/rod_data.stan takes them."""
    recording, solver = likelihood.recording, likelihood.solver
    bases, ensembles = recording.timebases, recording.ensembles
    return {
        "L": len(recording.lights),
        "M": likelihood.steps,
        "N": len(solver.readout_s),
        "photons": solver.photons.T,
        "background": solver.background,
        "h": solver.grid.step_s,
        "T": len(bases),
        "P": max(len(b.counts) for b in bases),
        "samples": _padded([b.counts for b in bases]).T,
        "interval_s": np.array([b.interval_s for b in bases]),
        "n_trials": np.array([b.n_trials for b in bases]),
        "to_points": _padded([likelihood.to_points[b] for b in bases]),
        "to_components": _padded([b.to_components for b in bases]),
        "roughness": _padded([b.roughness for b in bases]).T,
        "K": len(ensembles),
        "light": np.array([e.light + 1 for e in ensembles]),
        "timebase": np.array([bases.index(e.timebase) + 1 for e in ensembles]),
        "repeats": np.array([len(e.sweeps) for e in ensembles], dtype=float),
        "response": _padded([e.points.mean(axis=0) for e in ensembles]).T,
        "D": max(len(e.deviations) for e in ensembles),
        "deviations": _padded([e.deviations for e in ensembles]),
        "amplitudes_vary": int(recording.amplitudes_vary),
        "photon_noise": np.array([recording.photon_noise(e) for e in ensembles]),
        "noise_floor": recording.noise_floor,
    }


def _padded(arrays: list[Array]) -> Array:
    """Stacked, with zeros where one is smaller than the rest."""
    stack = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)))
    for room, array in zip(stack, arrays, strict=True):
        room[tuple(map(slice, array.shape))] = array
    return stack


def _straightened(start: Values, current_scale: float) -> dict[str, Array]:
    """The coordinates that rod_cascade_extended.stan samples."""
    slower, faster = np.sort([start["k_r"], start["k_pde"]])
    odds = (start["k_cyc"] / DARK_CALCIUM) ** start["cyclase_hill"]
    share = current_scale / start["dark_current"]
    return {
        "gain_by_current": start["gain"] * start["dark_current"],
        "saturation": share + np.log(-np.expm1(-share)),
        "shutoff_mean": np.sqrt(faster * slower),
        "shutoff_ratio": faster / slower,
        "cyclase_odds": odds,
        "cyclase_slope": start["cyclase_hill"] / (1 + odds),
    }


def _guesses(mechanism: Cascade, priors: Priors, rate: float) -> list[dict[str, float]]:
    """Values that make the mechanism's own stage of the response relax at about this rate."""
    if isinstance(mechanism, ExtendedCascade):
        return [{"beta_dark": rate / 4, "kappa": times * rate} for times in (1, 8)]
    if isinstance(mechanism, BayesianFilter):
        total = min(rate * mechanism.filter_step_s, 0.5)
        free = [{"t01": share * total, "t10": (1 - share) * total} for share in (0.2, 0.8)]
        return free if "t01" in priors else [{"beta_dark": rate}]
    # Fast feedback nearly doubles the rate at which cGMP recovers.
    slow_calcium = [{"beta_dark": rate, "kappa": rate}] if "kappa" in priors else []
    return [{"beta_dark": rate / 2}, *slow_calcium]


def _starts(likelihood: Likelihood, priors: Priors) -> Values:
    """For each guess at the rates, the gain and dark current that suit it best."""
    recording, speed = likelihood.recording, 1 / likelihood.recording.time_to_peak_s
    strength = recording.strength[recording.strength > 0]
    gains = np.geomspace(0.01 / strength.max(), 100 / strength.min(), 24) * 10 * speed**2
    typical = {name: float(prior_quantile(priors, name, 0.5)) for name in priors}
    typical |= {"sigma": 2 * recording.noise_size, "slow_fraction": 0.75, "dark_current": 1.0}
    faster, slower = faster_and_slower(priors)
    guesses = [
        typical | {faster: fast * speed, slower: slow * speed} | own
        for fast, slow, rate in _KINETICS
        for own in _guesses(likelihood.mechanism, priors, rate * speed)
    ]
    values = {name: np.repeat([g[name] for g in guesses], len(gains)) for name in priors}
    values["gain"] = np.tile(gains, len(guesses))
    overlap = power = np.zeros(len(values["gain"]))
    for ensemble, fitted, precision, _ in likelihood.parts(values):
        overlap = overlap + (precision * fitted) @ ensemble.components.sum(axis=0)
        power = power + len(ensemble.sweeps) * (precision * fitted**2).sum(axis=1)
    values["dark_current"] = current = np.maximum(overlap / power, recording.size / 10)
    height = current * (overlap - current * power / 2)
    height += sum(priors[k].logpdf(values[k]) + np.log(values[k]) for k in ("gain", "dark_current"))
    best = np.nan_to_num(height, nan=-np.inf).reshape(len(guesses), -1).argmax(axis=1)
    return take(values, best + len(gains) * np.arange(len(guesses)))


def _enough_steps(likelihood: Likelihood, draw: Values, fewest: int) -> int:
    mechanism, recording = likelihood.mechanism, likelihood.recording
    counts = [count for count in _STEP_COUNTS if count >= fewest]
    solutions = ((n, Likelihood(mechanism, recording, n).points(draw)) for n in counts)
    for (count, coarse), (more, fine) in itertools.pairwise(solutions):
        change = likelihood.size_in_noise(draw, [a - b for a, b in zip(coarse, fine, strict=True)])
        # The error falls as the third power of the step, or faster.
        if change / (1 - (count / more) ** 3) < _SOLVER_TOLERANCE:
            return count
    return _STEP_COUNTS[-1]
