"""The mechanisms that turn light into a current, with their exact and stochastic solutions.

Equations are numbered as in Houillon, Bessiere and Droulez 2010.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from itertools import accumulate
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import exprel

from melanozoo.errors import InputError
from melanozoo.options import Options
from melanozoo.rod.recording.light import Illumination
from melanozoo.stats.arrays import Array

Values = Mapping[str, Array]
"""Each parameter's draws, along one axis."""

DARK_CALCIUM, DARK_CGMP = 0.806, 3.474
STOCHASTIC_STEP_S = 0.001
_SETTLING_STEPS, _SETTLING_TIME_CONSTANTS = 500, 8


class Trajectory(NamedTuple):
    """Each is of shape (time,), or (trial, time) from the stochastic solution."""

    beta: Array
    cgmp: Array
    calcium: Array


@dataclass(frozen=True)
class Cascade:
    """Equations 1 to 6 with Table 1, in seconds and uM. A field may be an array of draws."""

    name = "paper"
    delay_s = 0.0

    k_r: Any = 12.0
    k_pde: Any = 0.625
    beta_dark: Any = 1.0
    gain: Any = 220 * 1.8e-4
    """nu_RPDE times beta_sub: how fast one R* raises the rate of hydrolysis."""
    kappa: Any = 39.35
    eta: Any = 9.13
    k_cyc: Any = 0.06
    gamma: Any = 50.0
    rho: Any = 0.01
    beta_sub: Any = 1.8e-4
    k_on: Any = 2500.0
    k_off: Any = 0.45

    @classmethod
    def from_options(cls, options: Options) -> Self:
        return cls(**{f.name: options[f.name] for f in fields(cls) if f.name in options})

    def at(self, values: Values, index: Any = (..., None)) -> Self:
        """With the fitted values in place: all draws, as a column, or those of `index`."""
        fitted: Options = {f.name: values[f.name][index] for f in fields(self) if f.name in values}
        return replace(self, **fitted)

    def cyclase(self, calcium: Any) -> Any:
        """Equation 5."""
        return self.rho + self.gamma / (1 + calcium / self.k_cyc)

    def shutoff(self, calcium: Any) -> Any:
        """Of rhodopsin."""
        return self.k_r

    def calcium_goal(self, cgmp: Any) -> Any:
        """The calcium at which influx and extrusion balance."""
        return self.eta * cgmp / self.kappa

    def current(self, cgmp: Any) -> Any:
        """As a share of the dark current."""
        return self.calcium_goal(cgmp) / self.steady_calcium(self.beta_dark)

    def steady_beta(self, background: Any) -> Any:
        return self.beta_dark + self.gain * background / (self.k_r * self.k_pde)

    def steady_calcium(self, beta: Any) -> Any:
        """The positive root of equation 21, which is equation 24 times lambda."""
        inflow = self.eta / (self.kappa * beta)
        half = (inflow * self.rho - self.k_cyc) / 2
        return half + np.sqrt(half**2 + inflow * self.k_cyc * (self.rho + self.gamma))

    def steady_cgmp(self, beta: Any) -> Any:
        return self.steady_calcium(beta) * self.kappa / self.eta

    def steady_current(self, background: Any) -> Any:
        return self.current(self.steady_cgmp(self.steady_beta(background)))

    def respond(self, solution: Callable[[Array], Trajectory], time_s: Array) -> dict[str, Array]:
        """The states and the `current`, from `solve` or `solve_stochastic` under some light."""
        path = solution(time_s - self.delay_s)
        return path._asdict() | {"current": self.current(path.cgmp)}

    def derived(self) -> dict[str, Any]:
        slower = np.minimum(self.k_r, self.k_pde)
        return {"dominant_time_constant_s": 1 / slower, "amplification": self.gain}


TABLE_1 = Cascade()


@dataclass(frozen=True)
class ExtendedCascade(Cascade):
    """That of stan/rod_cascade_extended.stan.

    Its dark levels are held at Table 1's, which takes the place of eta, gamma and rho.
    """

    name = "extended"

    delay_s: Any = 0.0
    channel_hill: Any = 1.0
    cyclase_hill: Any = 1.0
    shutoff_speedup: Any = 1.0

    def cyclase(self, calcium: Any) -> Any:
        fastest = self.beta_dark * DARK_CGMP * (1 + self.bound(DARK_CALCIUM))
        return fastest / (1 + self.bound(calcium))

    def bound(self, calcium: Any) -> Any:
        """The odds that calcium has stopped a cyclase."""
        return np.abs(calcium / self.k_cyc) ** self.cyclase_hill

    def shutoff(self, calcium: Any) -> Any:
        most = self.shutoff_speedup
        return self.k_r * most / (1 + (most - 1) * (calcium / DARK_CALCIUM) ** 2)

    def calcium_goal(self, cgmp: Any) -> Any:
        return DARK_CALCIUM * self.current(cgmp)

    def current(self, cgmp: Any) -> Any:
        return np.abs(cgmp / DARK_CGMP) ** self.channel_hill

    def steady_beta(self, background: Any) -> Any:
        by_light, most = super().steady_beta(background) - self.beta_dark, self.shutoff_speedup
        cgmp = self._resting_cgmp(self.beta_dark + by_light / most, by_light * (1 - 1 / most))
        return self.cyclase(self.calcium_goal(cgmp)) / cgmp

    def steady_calcium(self, beta: Any) -> Any:
        return self.calcium_goal(self.steady_cgmp(beta))

    def steady_cgmp(self, beta: Any) -> Any:
        return self._resting_cgmp(beta, 0)

    def _resting_cgmp(self, least_beta: Any, by_calcium: Any) -> Any:
        """Newton's method converges from the dark, as the imbalance is convex in log cGMP."""
        cgmp = DARK_CGMP
        for _ in range(12):
            calcium, prolonged = self.calcium_goal(cgmp), by_calcium * self.current(cgmp) ** 2
            beta, stopped = least_beta + prolonged, 1 - 1 / (1 + self.bound(calcium))
            slope = 1 + self.channel_hill * (2 * prolonged / beta + self.cyclase_hill * stopped)
            cgmp = cgmp * (self.cyclase(calcium) / (beta * cgmp)) ** (1 / slope)
        return cgmp

    def derived(self) -> dict[str, Any]:
        return super().derived() | {"amplification": self.gain * self.channel_hill}


@dataclass(frozen=True)
class BayesianFilter(Cascade):
    """The two-state filter, in place of cGMP and calcium.

    `u` is the posterior odds of the hidden state, `f` the likelihood ratio of one observation, and
    `t01` and `t10` the transition probabilities of one step. Odds of 1 stand for 1 uM of calcium.
    """

    name = "filter"

    t01: Any = 0.001
    t10: Any = 0.001
    filter_step_s: float = 0.001

    @classmethod
    def from_options(cls, options: Options) -> Self:
        own, (t01, t10, _) = super().from_options(options), matched_filter(1)
        return replace(own, t01=t01, t10=t10) if options["filter"] == "matched" else own

    def update(self, u: Any, f: Any) -> Any:
        """One step: equation 11."""
        return f * (self.t01 + (1 - self.t10) * u) / (1 - self.t01 + self.t10 * u)

    def iterate(self, u0: Any, f: Array) -> Array:
        """`u0`, then the odds after each likelihood ratio along the first axis of `f`."""
        return np.array(list(accumulate(f, self.update, initial=u0)))

    def steady_odds(self, f: Any) -> Any:
        """The positive root of equation 20."""
        linear = 1 - self.t01 - f * (1 - self.t10)
        # Each sign of the linear term has its own form that does not cancel.
        total = np.abs(linear) + np.sqrt(linear**2 + 4 * f * self.t01 * self.t10)
        return np.where(linear > 0, 2 * f * self.t01 / total, total / (2 * self.t10))[()]

    def contraction(self, u: Any) -> Any:
        """The factor by which a small distance from the steady odds `u` shrinks in one step.

        It is positive in the subcritical case (t01 + t10 < 1), 0 in the critical case, and negative
        in the supercritical case, where the odds oscillate.
        """
        t01, t10 = self.t01, self.t10
        return u * (1 - t01 - t10) / ((t01 + (1 - t10) * u) * (1 - t01 + t10 * u))

    def closed_form(self, n: Any, u0: Any, f: Any) -> Any:
        """The odds after `n` whole steps of a constant `f`.

        Equation 18, rearranged to hold in the critical case, and where `u0` is already steady.
        """
        u = self.steady_odds(f)
        factor = self.contraction(u)
        crowding = self.t10 / (1 - self.t01 + self.t10 * u) * (1 - factor**n) / (1 - factor)
        return u + (u0 - u) * factor**n / (1 + (u0 - u) * crowding)

    def likelihood_ratio(self, beta: Any) -> Any:
        """Equations 24 and 25: the f under which any filter settles where calcium does."""
        u = self.steady_calcium(beta)
        return u / self.update(u, 1)

    def follow(self, beta: Array) -> Array:
        """The odds at each step of `beta` (its first axis), from the steady state of the first."""
        return self.iterate(self.steady_calcium(beta[0]), self.likelihood_ratio(beta[1:]))

    def respond(self, solution: Callable[[Array], Trajectory], time_s: Array) -> dict[str, Array]:
        step_s = self.filter_step_s
        first, last = np.floor(min(time_s[0], 0) / step_s), np.ceil(time_s[-1] / step_s)
        update_s = (step_s * np.arange(first, last + 1)).round(9)
        path = solution(times := np.union1d(update_s, time_s))
        states = {k: v[..., np.isin(times, time_s)] for k, v in path._asdict().items()}
        by_update = self.follow(path.beta[..., np.isin(times, update_s)].T)
        odds = np.apply_along_axis(lambda trial: np.interp(time_s, update_s, trial), 0, by_update).T
        return states | {"odds": odds, "current": odds / self.steady_calcium(self.beta_dark)}

    def derived(self) -> dict[str, Any]:
        factor = self.contraction(self.steady_calcium(self.beta_dark))
        with np.errstate(divide="ignore"):
            memory_s = -self.filter_step_s / np.log(np.abs(factor))
        return super().derived() | {"filter_time_constant_s": memory_s}


MECHANISMS = {kind.name: kind for kind in (Cascade, ExtendedCascade, BayesianFilter)}


def matched_filter(beta: Any, scale: float = 1) -> tuple[Any, Any, Any]:
    """Equation 23: the t01, t10 and f of the one filter whose f is proportional to 1 / beta.

    `scale` is the paper's lambda: calcium in uM for odds of 1.
    """
    c = TABLE_1
    spare = c.k_cyc * (c.gamma + c.rho) - scale * c.rho
    t01 = (c.gamma + c.rho) * (scale - c.k_cyc) / (scale * c.gamma)
    f = c.eta * spare / (beta * c.kappa * scale * (scale - c.k_cyc))
    return t01, spare / (c.gamma * c.k_cyc), f


def solve(c: Cascade, light: Illumination, time_s: Array, rtol: float = 1e-10) -> Trajectory:
    """At increasing times, before any delay, from the steady state on the light's background."""

    def slope(t: float, state: Array, last: float) -> list[float]:
        # The second state is beta_sub times PDE*, which is all that the rest sees of it.
        rhodopsin, hydrolysis, cgmp, calcium = state
        return [
            float(light.rate(np.asarray(min(t, last)))) - c.shutoff(calcium) * rhodopsin,
            c.gain * rhodopsin - c.k_pde * hydrolysis,
            c.cyclase(calcium) - (c.beta_dark + hydrolysis) * cgmp,
            c.kappa * (c.calcium_goal(cgmp) - calcium),
        ]

    beta = c.steady_beta(light.background)
    rest = [light.background / c.shutoff(c.steady_calcium(beta)), beta - c.beta_dark]
    state = np.array([*rest, c.steady_cgmp(beta), c.steady_calcium(beta)])
    states = np.tile(state[:, None], len(time_s))
    state[0] += light.impulse
    # One solve between each pair of edges, so that no step can pass over a brief flash.
    starts = [edge for edge in light.edges if edge < time_s[-1]]
    for start, end in zip(starts, [*starts[1:], time_s[-1]], strict=False):
        inside = (time_s > start) & (time_s <= end)
        piece = solve_ivp(
            slope,
            (start, end),
            state,
            "LSODA",
            t_eval=np.union1d(time_s[inside], end),
            args=(np.nextafter(end, start),),
            rtol=rtol,
            atol=rtol / 100,
        )
        if not (piece.success and np.isfinite(piece.y).all()):
            raise InputError(
                f"The cascade cannot be solved beyond {start:g} s.",
                "Check that the rates are per second and the light is in photoisomerisations.",
            )
        states[:, inside], state = piece.y[:, : inside.sum()], piece.y[:, -1]
    return Trajectory(c.beta_dark + states[1], states[2], states[3])


def solve_stochastic(
    c: Cascade,
    light: Illumination,
    time_s: Array,
    rng: np.random.Generator,
    trials: int = 1,
    spontaneous_rhodopsin: float = 0.02,
) -> Trajectory:
    """The paper's hybrid cascade: independent trials, each stationary before its first time.

    Photons and spontaneous isomerisations (per second) are Poisson. Spontaneous PDE is born at
    `k_on` and dies at `k_off`. Its mean is already inside `beta_dark`, so only its fluctuation
    is added.
    """
    first, last = min(time_s[0], light.edges[0]), time_s[-1]
    slowest = min(c.k_r, c.k_pde, c.beta_dark, c.kappa)
    settling = first - np.linspace(0, _SETTLING_TIME_CONSTANTS / slowest, _SETTLING_STEPS)
    edges = [edge for edge in light.edges if edge < last]
    regular = np.arange(first, last, STOCHASTIC_STEP_S).round(9)
    nodes = np.unique(np.concatenate([settling, regular, edges, time_s]))
    steps = np.diff(nodes)
    expected = (light.rate(nodes[:-1] + steps / 2) + spontaneous_rhodopsin) * steps
    impulses = light.impulse * (nodes[:-1] == light.edges[0])

    mean_pde, dark_light = c.k_on / c.k_off, light.background + spontaneous_rhodopsin
    spontaneous = rng.poisson(mean_pde, trials)
    beta = np.full(trials, c.steady_beta(dark_light))
    rhodopsin, hydrolysis = np.full(trials, dark_light / c.k_r), beta - c.beta_dark
    cgmp, calcium = c.steady_cgmp(beta), c.steady_calcium(beta)
    kept = []
    is_kept = np.isin(nodes[1:], time_s)
    for step, mean, impulse, keep in zip(steps, expected, impulses, is_kept, strict=True):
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


def _decay(c: Cascade, rhodopsin: Array, hydrolysis: Array, time: float) -> tuple[Array, Array]:
    """Equations 1 and 2, exactly, while no photon arrives."""
    passed_on = time * np.exp(-min(c.k_r, c.k_pde) * time) * exprel(-abs(c.k_r - c.k_pde) * time)
    hydrolysis = hydrolysis * np.exp(-c.k_pde * time) + c.gain * passed_on * rhodopsin
    return rhodopsin * np.exp(-c.k_r * time), hydrolysis


def _relax(value: Array, target: Array, exponent: Array | float) -> Array:
    return target + (value - target) * np.exp(-exponent)
