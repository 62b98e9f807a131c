"""A scheme's occupancies and response, as sums of exponentials that may be complex."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from melanozoo.melanopsin.kinetics.rates import Rates, Scheme
from melanozoo.melanopsin.kinetics.relaxations import Relaxations
from melanozoo.melanopsin.kinetics.scheme_file import Diagram, Rate, parse_diagram
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.model import Priors
from melanozoo.stats.arrays import Array, Indices, Mask

HALF = "half_intensity"
_HUGE = 1e30
_CLOSED = 1e-30  # the speed of what does not move
_TRICKLE = 1e-11
_STARTS_A_VALUE, _START_LOG_SD = 2, 1.3


def odds_name(state: str) -> str:
    return f"conductance_odds_{state}"


@dataclass(frozen=True)
class Photocycle(Scheme):
    """`names` has the rates that are fitted, and then the coefficients."""

    kind = "photocycle"
    program = "melanopsin_scheme"
    text: str

    @cached_property
    def diagram(self) -> Diagram:
        """With only the rates that are fitted."""
        whole = parse_diagram(self.text)
        return replace(whole, rates=tuple(rate for rate in whole.rates if rate.name in self.names))

    @property
    def rates(self) -> tuple[Rate, ...]:
        return self.diagram.rates

    @property
    def reported(self) -> list[str]:
        return list(self.names)

    @property
    def switches_on(self) -> Mask:
        waking = ("blue", self.diagram.states[0])
        return np.isin(self.names, [r.name for r in self.rates if (r.light, r.source) == waking])

    @property
    def mirror(self) -> list[int]:
        return []

    @cached_property
    def flow(self) -> Array:
        """(rate, from, to): what each rate adds to the generator."""
        index = self.diagram.states.index
        flow = np.zeros((len(self.rates), self.states, self.states))
        for own, rate in zip(flow, self.rates, strict=True):
            own[index(rate.source), [index(rate.source), index(rate.target)]] = -1, 1
        return flow

    @cached_property
    def coefficient_places(self) -> dict[str, list[int]]:
        """Of the coefficients, among a cell's values followed by 0, 1 and a huge number."""
        zero, one, huge = range(len(self.names), len(self.names) + 3)
        place = {name: index for index, name in enumerate(self.names)}
        place[odds_name(self.diagram.conducting[0])] = huge
        return {
            "odds": [place.get(odds_name(state), zero) for state in self.diagram.states],
            "half": [place.get(HALF, huge)] * len(self.rates),
            "hill": [place.get(f"hill_{rate.hill}", one) for rate in self.rates],
        }

    def drive(self, light: Stretches) -> Array:
        """(stretch, rate)"""
        level = {"blue": light.blue * light.intensity, "green": light.green * light.intensity}
        return np.transpose([level.get(rate.light, 1.0 - light.dormant) for rate in self.rates])

    def coefficients(self, values: Array, kind: str) -> Array:
        constants = np.broadcast_to([0, 1, _HUGE], (*values.shape[:-1], 3))
        return np.concatenate([values, constants], axis=-1)[..., self.coefficient_places[kind]]

    def conductance(self, values: Array) -> Array:
        """(..., state)"""
        odds = self.coefficients(values, "odds")
        return odds / (1 + odds)

    def generator(self, values: Array, drive: Array) -> Array:
        """(..., from, to), from values (..., name) and their drive (..., rate)."""
        half, hill = (self.coefficients(values, kind) for kind in ("half", "hill"))
        share = drive**hill * (1 + half**hill) / (drive**hill + half**hill)
        return np.tensordot(values[..., : len(self.rates)] * share, self.flow, 1)

    def relaxations(self, values: Array, light: Stretches, initial: Array) -> Relaxations:
        return self.weighted(values, light, initial, self.conductance(values))

    def weighted(
        self, values: Array, light: Stretches, initial: Array, weight: Array
    ) -> Relaxations:
        """Of the sum of the occupancies, each with its weight (draw, cell, state)."""
        kinds, kind = np.unique(np.c_[light.cell, self.drive(light)], axis=0, return_inverse=True)
        cell, kind = kinds[:, 0].astype(int), kind.ravel()
        speeds, into, out = _modes(self.generator(values[:, cell], kinds[:, 1:]))
        seen = np.einsum("dkms,dks->dkm", out, weight[:, cell])
        rest, active = np.eye(self.states)[[0, self.diagram.open[0]]]
        amplitudes, state = np.empty((len(values), len(light), self.states), speeds.dtype), rest
        for s, (k, afresh) in enumerate(zip(kind, light.starts_afresh, strict=True)):
            if afresh:
                state = rest + initial[:, s, None] * (active - rest)
            modes = np.einsum("ds,dsm->dm", state, into[:, k])
            amplitudes[:, s] = modes * seen[:, k]
            left = modes * np.exp(-speeds[:, k] * light.duration_s[s])
            state = np.einsum("dm,dms->ds", left, out[:, k]).real
        amplitudes, speeds = np.moveaxis(amplitudes, -1, 0), np.moveaxis(speeds[:, kind], -1, 0)
        return Relaxations(amplitudes[0].real, list(amplitudes[1:]), list(speeds[1:]))

    def guesses(self, usual: Rates, speed: float, light: Stretches) -> list[Rates]:
        """The priors' medians, and points spread evenly about them."""
        from scipy.stats import qmc  # slow to import, in every worker

        spread = [_START_LOG_SD * (not name.startswith("hill")) for name in self.names]
        points = qmc.Halton(len(self.names), seed=0).random(_STARTS_A_VALUE * len(self.names))
        factors = np.exp(np.vstack([np.zeros(len(spread)), ndtri(points) * spread]))
        centre = np.array([usual[name] for name in self.names])
        return [dict(zip(self.names, centre * row, strict=True)) for row in factors]

    @cached_property
    def beside(self) -> Array:
        """For `from_totals` in Stan: a closed state's dark exits, beside its first blue one."""
        beside = np.zeros((len(self.names), len(self.names)))
        exits = [(rate.source, rate.light) for rate in self.rates]
        for other, rate in enumerate(self.rates):
            is_closed = rate.source not in self.diagram.conducting
            if is_closed and rate.light == "dark" and (rate.source, "blue") in exits:
                beside[other, exits.index((rate.source, "blue"))] = 1
        return beside

    def in_totals(self, log_rate: Array) -> Array:
        """The inverse of `from_totals`."""
        ratio = log_rate - self.beside @ log_rate
        return ratio + np.log1p(np.exp(ratio) @ self.beside)

    def stan_data(self, light: Stretches) -> dict[str, Any]:
        return {
            "states": self.states,
            "R": len(self.rates),
            "flow": self.flow.swapaxes(1, 2).reshape(len(self.rates), -1),
            "open": self.diagram.open[0] + 1,
            **{
                f"{kind}_place": np.add(places, 1)
                for kind, places in self.coefficient_places.items()
            },
            "beside": np.zeros((len(self.names), len(self.names))),
            "drive": self.drive(light),
        }


def _modes(generator: Array) -> tuple[Array, Array, Array]:
    """Speeds, the slowest first, with exp(generator t) = into @ diag(exp(-speeds t)) @ out."""
    # Equal rates can leave too few eigenvectors. A trickle between all states parts them.
    size = generator.shape[-1]
    trickle = np.random.default_rng(0).uniform(1, 2, (size, size))
    trickle -= np.diag(trickle.sum(axis=1))
    exits = -np.diagonal(generator, axis1=-2, axis2=-1)[..., None]
    roots, into = np.linalg.eig(generator + _TRICKLE * exits * trickle)
    order = np.argsort(np.abs(roots), axis=-1)
    speeds = -np.take_along_axis(roots, order, -1)
    into = np.take_along_axis(into, order[..., None, :], -1)
    still = np.abs(speeds) <= 1e-13 * np.abs(speeds[..., -1:])
    return np.where(still, _CLOSED, speeds), into, np.linalg.inv(into)


def exchangeable(scheme: Scheme) -> list[tuple[int, int]]:
    """Places of the pairs of rates whose exchange may lead to another mode.

    A photocycle's current shows time constants, but hardly which step under a light has which.
    """
    rates = scheme.rates if isinstance(scheme, Photocycle) else ()
    pairs = itertools.combinations(range(len(rates)), 2)
    return [(i, j) for i, j in pairs if rates[i].light == rates[j].light]


def relabellings(scheme: Scheme, priors: Priors) -> Indices:
    """(way, name): the orders of the values that give one posterior density, as it stands first."""
    found = [list(range(len(scheme.names)))]
    if not isinstance(scheme, Photocycle):
        return np.array(found)
    for new in scheme.diagram.swaps():
        renamed = {odds_name(state): odds_name(other) for state, other in new.items()}
        for rate in scheme.rates:
            moved = replace(rate, source=new[rate.source], target=new[rate.target])
            renamed[rate.name] = moved.name
        names = [renamed.get(name, name) for name in scheme.names]
        if all(priors[a] == priors[b] for a, b in zip(names, scheme.names, strict=True)):
            found.append(scheme.places(names))
    return np.array(found)


def in_order(scheme: Scheme, ways: Indices, log_rate: Array) -> Array:
    """Log rates (..., name), each set relabelled so that the first listed is left the fastest."""
    if len(ways) == 1 or not isinstance(scheme, Photocycle):
        return log_rate
    exits = -np.diagonal(scheme.flow, axis1=1, axis2=2)
    leaving = np.exp(log_rate[..., ways[:, : len(exits)]]) @ exits
    places = ways[np.argmin(np.log(leaving + 1e-300) @ np.arange(scheme.states), axis=-1)]
    return np.take_along_axis(log_rate, places, -1)
