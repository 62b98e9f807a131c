"""A mechanism's responses to a set of lights, on the Stan programs' steps, for many draws at once.

Steps are fixed, so the gradient is smooth and none can fail. Each is a backward difference of
fourth order, which is stable however bright the light. Parameters are of shape (draw, 1), photons
of shape (node, [draw,] light), and results of shape (draw, light, node).
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.special import comb

from melanozoo.rod.cascade.equations import BayesianFilter, Cascade, ExtendedCascade, Values
from melanozoo.rod.recording.light import Illumination
from melanozoo.stats.arrays import Array

_IMPLICIT = 12 / 25
_MOST_JUMPS, _JUMP_SHARE, _JUMP_WIDTH = 12, 0.06, 1e-3
_SMOOTHNESS = 4
_BATCH = 500
_PEAK_FINER = 3


class Solver:
    """On a grid that reaches the last of `time_s`, the times at which the response is wanted."""

    def __init__(
        self, mechanism: Cascade, lights: Sequence[Illumination], steps: int, time_s: Array
    ) -> None:
        self.mechanism, self.lights, times = mechanism, lights, np.unique(time_s[time_s > 0])
        self.end_s = times[-1]
        self.lead_s = mechanism.filter_step_s / 2 if isinstance(mechanism, BayesianFilter) else 0.0
        """How long before each node `fall` holds."""
        self.grid = grid = SolverGrid(steps, self.end_s + self.lead_s, lights)
        self.photons = np.column_stack([grid.photons(light) for light in lights])
        self.background = np.array([light.background for light in lights])
        # A delayed response begins between nodes, so it is read at sample times near the nodes.
        self.is_delayed = isinstance(mechanism, ExtendedCascade)
        nearest = np.interp(grid.time_s, times, np.arange(len(times))).round().astype(int)
        self.readout_s = times[np.unique(nearest)] if self.is_delayed else grid.time_s

    def fall(self, values: Values, scale: Any = 1) -> Array:
        """At the nodes, before any delay, with the stimuli multiplied by `scale` (draw, light)."""
        rod, photons = self.mechanism.at(values), self.photons[:, None] * scale
        return _FALLS[type(rod)](rod, photons, self.background, self.grid.step_s)

    def response(self, values: Values) -> Array:
        """(draw, light, readout), positive whatever the recording's polarity."""
        fall = self.fall(values)
        if self.is_delayed:
            times = self.readout_s - values["delay_s"][:, None]
            fall = np.array(list(map(self.grid.interpolated, fall, times)))
        return values["dark_current"][:, None, None] * fall

    def interpolation(self, time_s: Array, averaging: Any = None) -> Array:
        """The matrix from `response` to the response at `time_s`, or its averages."""
        return self.grid.interpolation(time_s + self.lead_s, averaging, self.readout_s)

    @cached_property
    def _finer(self) -> tuple[Array, Array]:
        """Times between the nodes, and the matrix from `fall` to them."""
        time_s = SolverGrid(_PEAK_FINER * self.grid.count, self.end_s, self.lights).time_s
        return time_s, self.grid.interpolation(time_s + self.lead_s).T

    def peaks(self, values: Values, scale: Any = 1) -> tuple[Array, Array]:
        """The height and time of the largest `fall`: (draw, light) each."""
        time_s, to_finer = self._finer
        scale = np.broadcast_to(scale, (len(values["gain"]), len(self.lights)))
        found = in_batches(
            lambda some: _tops(self.fall(some, some["scale"]) @ to_finer, time_s),
            {**values, "scale": scale},
        )
        return found[..., 0], found[..., 1] + self.mechanism.at(values).delay_s


def take(values: Values, index: Any) -> dict[str, Array]:
    return {name: draws[index] for name, draws in values.items()}


def in_batches(function: Callable[[Values], Array], values: Values) -> Array:
    """Apply a function to a few hundred draws at a time, to bound the memory."""
    starts = range(0, len(values["gain"]), _BATCH)
    return np.concatenate([function(take(values, slice(at, at + _BATCH))) for at in starts])


def _tops(curves: Array, time_s: Array) -> Array:
    """The height and time of each curve's top, from a parabola through its three highest nodes."""
    top = np.clip(curves.argmax(axis=-1), 1, len(time_s) - 2)[..., None]
    before, at, after = (np.take_along_axis(curves, top + k, -1)[..., 0] for k in (-1, 0, 1))
    slope, bend = (after - before) / 2, 2 * at - before - after
    shift = np.clip(slope / np.maximum(bend, 1e-300), -1, 1)
    top_s = np.interp(top[..., 0] + shift, np.arange(len(time_s)), time_s)
    return np.stack([at + shift * slope - shift**2 * bend / 2, top_s], axis=-1)


class SolverGrid:
    """The nodes after time 0: close together there and where the lights jump, then apart."""

    def __init__(self, count: int, end_s: float, lights: Sequence[Illumination] = ()) -> None:
        self.count, self.end_s = count, end_s
        jumps = np.unique(np.concatenate([[0], *(light.jumps_s for light in lights)])) / end_s
        jumps = jumps[1:][np.diff(jumps) > 5 * _JUMP_WIDTH]
        self._jumps = jumps if len(jumps) <= _MOST_JUMPS else jumps[:0]
        self._evenness = min(4, max((light.swings for light in lights), default=0) / 2)
        even, known = np.arange(1, count + 1) / count, end_s * np.linspace(0, 1, 10_001) ** 3
        time_of = make_interp_spline(self.progress(known), known)
        self.time_s, self.step_s = time_of(even), _IMPLICIT * time_of(even, 1) / count

    def progress(self, time_s: Array) -> Array:
        """The share of the steps that come before each time."""
        share = np.r_[0, np.clip(time_s / self.end_s, 0, 1), 1]
        near_jumps = np.arcsinh((share[:, None] - self._jumps) / _JUMP_WIDTH).sum(axis=1)
        steps = np.cbrt(share) + self._evenness * share + _JUMP_SHARE * (near_jumps - near_jumps[0])
        return steps[1:-1] / steps[-1]

    @cached_property
    def weights(self) -> Array:
        """Of time 0 and the nodes, in barycentric interpolation (Floater and Hormann 2007)."""
        binomial = comb(_SMOOTHNESS, np.arange(_SMOOTHNESS + 1))
        sizes = np.convolve(np.ones(self.count + 1 - _SMOOTHNESS), binomial)
        return sizes * (-1) ** np.arange(self.count + 1)

    def interpolated(self, curves: Array, time_s: Array) -> Array:
        """Curves (light, node) at other times, as in rod_extended.stan."""
        gaps = np.cbrt(np.maximum(time_s, 1e-30)) - np.cbrt(np.r_[0, self.time_s])[:, None]
        nearness = self.weights[:, None] / np.where(gaps, gaps, 1e-30)
        return curves @ nearness[1:] / nearness.sum(axis=0)

    def photons(self, light: Illumination) -> Array:
        """Those that have arrived by each node, such that the steps give their exact area.

        The plain count would misplace the end of a flash that falls between two nodes.
        """
        return _by_step(light.photon_seconds(self.time_s)) / self.step_s

    def interpolation(self, time_s: Array, averaging: Any = None, known_s: Any = None) -> Array:
        """The matrix from a response at the nodes, or at `known_s`, to that at `time_s`."""
        places = np.r_[0, self.progress(self.time_s if known_s is None else known_s)]
        spline = make_interp_spline(places, np.eye(len(places))[:, 1:], k=min(5, len(places) - 1))
        local = BSpline.design_matrix(self.progress(time_s), spline.t, spline.k, True)
        return (local if averaging is None else averaging @ local) @ spline.c


def cgmp_fall(c: Cascade, photons: Array, background: Array, step_s: Array) -> Array:
    """The fall of cGMP from its level on the background, as a share of its dark level."""
    resting = c.steady_beta(background)
    cgmp, bound = [c.steady_cgmp(resting)] * 4, [c.steady_calcium(resting) + c.k_cyc] * 4
    for h, beta in zip(step_s, _hydrolysis(c, photons, background, step_s), strict=True):
        spared, kept = 1 / (1 + h * beta), 1 / (1 + h * c.kappa)
        inflow, made = h * c.eta * kept, spared * (h * c.gamma * c.k_cyc)
        left = spared * (_carried(cgmp) + h * c.rho)
        half = (c.k_cyc * (1 - kept) + kept * _carried(bound) + inflow * left) / 2
        bound.append(half + np.sqrt(half**2 + inflow * made))
        cgmp.append(left + made / bound[-1])
    return _fall(cgmp, c.steady_cgmp(c.beta_dark))


def current_fall(c: ExtendedCascade, photons: Array, background: Array, step_s: Array) -> Array:
    """The same for the extended cascade's current."""
    beta = c.steady_beta(background)
    cgmp, calcium = [c.steady_cgmp(beta)] * 4, [c.steady_calcium(beta)] * 4
    rhodopsin, pde = [background / c.shutoff(calcium[0])] * 4, [beta - c.beta_dark] * 4
    cyclase, fastest = 1 / (1 + c.bound(calcium[0])), c.cyclase(0)
    for h, added in zip(step_s, _by_step(photons), strict=True):
        shutoff = c.shutoff(calcium[-3] + 3 * (calcium[-1] - calcium[-2]))
        rhodopsin.append((_carried(rhodopsin) + added + h * background) / (1 + h * shutoff))
        pde.append((_carried(pde) + h * c.gain * rhodopsin[-1]) / (1 + h * c.k_pde))
        loss, kept = np.abs(1 + h * (c.beta_dark + pde[-1])), 1 / (1 + h * c.kappa)
        # Step with the last node's cyclase, then mend that by one step of Newton's method.
        g = np.abs(_carried(cgmp) + h * fastest * cyclase) / loss
        inflow = (1 - kept) * c.calcium_goal(g)
        ca = np.abs(kept * _carried(calcium) + inflow)
        wanted, g_slope = 1 / (1 + c.bound(ca)), h * fastest / loss
        ca_slope = c.channel_hill * inflow * g_slope / g
        change = (wanted - cyclase) / (1 + c.cyclase_hill * wanted * (1 - wanted) * ca_slope / ca)
        cyclase = cyclase + change
        cgmp.append(g + g_slope * change)
        calcium.append(ca + ca_slope * change)
    return _fall([c.current(g) for g in cgmp], 1)


def odds_fall(c: BayesianFilter, photons: Array, background: Array, step_s: Array) -> Array:
    """The same for the filter's odds, half an update before each node."""
    t01, t10, odds = c.t01, c.t10, [c.steady_calcium(c.steady_beta(background))] * 4
    for h, beta in zip(step_s, _hydrolysis(c, photons, background, step_s), strict=True):
        goal = c.steady_calcium(beta)
        on, off = t01 + (1 - t10) * goal, 1 - t01 + t10 * goal
        pace = 2 * h / (c.filter_step_s * (on * off + (1 - t01 - t10) * goal))
        curved, plain = pace * t10 * on, pace * t01 * off
        half, known = (1 + plain - curved * goal) / 2, _carried(odds) + plain * goal
        odds.append(known / (half + np.sqrt(np.abs(half**2 + curved * known))))
    return _fall(odds, c.steady_calcium(c.beta_dark))


_FALLS: dict[type[Cascade], Callable[..., Array]] = {
    Cascade: cgmp_fall,
    ExtendedCascade: current_fall,
    BayesianFilter: odds_fall,
}


def _hydrolysis(c: Cascade, photons: Array, background: Array, step_s: Array) -> Iterator[Array]:
    """Equations 1 to 3: beta at each node in turn."""
    resting = c.steady_beta(background)
    rhodopsin, pde = [0 * resting] * 4, [0 * resting] * 4
    for h, added in zip(step_s, _by_step(photons), strict=True):
        rhodopsin.append((_carried(rhodopsin) + added) / (1 + h * c.k_r))
        pde.append((_carried(pde) + h * c.gain * rhodopsin[-1]) / (1 + h * c.k_pde))
        yield np.abs(resting + pde[-1])  # a step far too long for the rates can overshoot


def _by_step(photons: Array) -> Array:
    so_far = np.concatenate([np.zeros((4, *photons.shape[1:])), photons])
    return photons - _carried([so_far[n : n + len(photons)] for n in range(4)])


def _carried(states: list[Array]) -> Array:
    return (48 * states[-1] - 36 * states[-2] + 16 * states[-3] - 3 * states[-4]) / 25


def _fall(states: list[Array], dark: Any) -> Array:
    return np.moveaxis((states[0] - np.array(states[4:])) / dark, 0, -1)
