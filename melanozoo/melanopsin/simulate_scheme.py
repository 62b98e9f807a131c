"""Simulated currents of any scheme."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from melanozoo.melanopsin.kinetics.scheme_file import Diagram, parse_diagram, scheme_text
from melanozoo.melanopsin.simulate import Light, Network, StepRates, simulate_cells
from melanozoo.model import Simulation
from melanozoo.options import Options

_IN_PULSE = {"fast": 40.0, "": 6.0, "slow": 0.5}  # relaxations
_UNEVEN = (1.0, 1.5, 0.6, 0.4, 0.8, 0.25, 0.7)  # so that the rates of one pace differ
_CONDUCTANCE = 0.25


def network_of(diagram: Diagram, coefficients: Mapping[str, float]) -> StepRates:
    """Rates and coefficients are named as in a fit; one that is missing has no effect."""

    def network(given: Mapping[str, float], light: Light) -> Network:
        value, index = {**coefficients, **given}, diagram.states.index
        rates = np.zeros((len(diagram.states),) * 2)
        for rate in diagram.rates:
            share, hill = light.intensity, value.get(f"hill_{rate.hill}", 1.0)
            if half := value.get("half_intensity"):
                share = (1 + half**hill) / (1 + (half / share) ** hill)
            on = 1.0 if rate.light == "dark" else getattr(light, rate.light) * share
            rates[index(rate.source), index(rate.target)] += on * value.get(rate.name, 0.0)
        odds = np.array([value.get(f"conductance_odds_{state}", 0.0) for state in diagram.states])
        conductance = odds / (1 + odds)
        conductance[index(diagram.conducting[0])] = 1
        return Network(rates, conductance)

    return network


def simulate_scheme(rng: np.random.Generator, options: Options) -> Simulation:
    diagram = parse_diagram(scheme_text(options["scheme"]), options["scheme"])
    pulse_s, levels = options["pulse_s"], options["intensities"]
    rates = {
        rate.name: _IN_PULSE[rate.pace] * uneven / pulse_s
        if isinstance(rate.pace, str)
        else rate.pace
        for rate, uneven in zip(diagram.rates, np.resize(_UNEVEN, len(diagram.rates)), strict=True)
    }
    odds = _CONDUCTANCE / (1 - _CONDUCTANCE)
    coefficients = {f"conductance_odds_{state}": odds for state in diagram.conducting[1:]}
    coefficients["half_intensity"] = options["half_intensity"]
    has_green, sweeps = any(rate.light == "green" for rate in diagram.rates), []
    for level in np.divide(levels, max(levels)):
        pulse = [Light(pulse_s, blue=1, intensity=level), Light(pulse_s)]
        pulse += [Light(pulse_s / 2, green=1, intensity=level), Light(pulse_s / 2)] * has_green
        sweeps.append([Light(pulse_s / 3), *pulse * options["pulses"]])
    return simulate_cells(rng, options, {"all": rates}, sweeps, network_of(diagram, coefficients))
