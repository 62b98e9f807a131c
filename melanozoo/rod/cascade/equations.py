"""The cascade of Houillon, Bessiere and Droulez 2010, equations 1 to 6, solved by SciPy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy.integrate import solve_ivp

from melanozoo.errors import InputError
from melanozoo.rod.recording.light import Illumination
from melanozoo.stats.arrays import Array


@dataclass(frozen=True)
class Cascade:
    """Table 1. Rates are per second and concentrations in uM. A field may be an array of draws."""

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
    def of(cls, values: Mapping[str, Any], index: Any = (..., None)) -> Self:
        """With the fitted values in place: all draws, as a column, or else one."""
        return cls(**{f.name: values[f.name][index] for f in fields(cls) if f.name in values})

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


TABLE_1 = Cascade()
DARK_CALCIUM, DARK_CGMP = 0.806, 3.474


@dataclass(frozen=True)
class ExtendedCascade(Cascade):
    """That of stan/rod_cascade_extended.stan, less its delay.

    Its dark levels are held at Table 1's, which takes the place of eta, gamma and rho.
    """

    channel_hill: Any = 1.0
    cyclase_hill: Any = 1.0
    shutoff_speedup: Any = 1.0

    def cyclase(self, calcium: Any) -> Any:
        return (
            self.beta_dark * DARK_CGMP * (1 + self.bound(DARK_CALCIUM)) / (1 + self.bound(calcium))
        )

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


@dataclass(frozen=True)
class Trajectory:
    """Each is of shape (time,), or (trial, time) from the stochastic simulator."""

    beta: Array
    cgmp: Array
    calcium: Array


def solve(cascade: Cascade, light: Illumination, time_s: Array, rtol: float = 1e-10) -> Trajectory:
    """The cascade at increasing times, from its steady state under the light's background."""
    c = cascade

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
