"""How a cell's kinetic values become the rate of each step in each stretch of light."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from melanozoo.melanopsin.kinetics.relaxations import Relaxations, three_states, two_states
from melanozoo.melanopsin.recording.bins import BinnedCell
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.stats.arrays import Array, Mask

Rates = dict[str, float]

STEPS = ("on", "off", "to_e", "from_e")
COEFFICIENTS = ("conductance_", "half_", "hill_")
"""How the names of a photocycle's values that are not rates begin."""
_LIGHTS = ("dark", "blue", "green", "light")
_REPORTED = (
    *(f"{light}_{step}" for pair in (STEPS[:2], STEPS[2:]) for light in _LIGHTS for step in pair),
    *(f"{part}_{step}_nm" for part in ("peak", "width") for step in STEPS[:2]),
)
_STAN_VALUES = {
    2: "dark_on dark_off blue_on green_off",
    3: "dark_on dark_off dark_to_e dark_from_e blue_on blue_to_e blue_from_e "
    "green_off green_to_e green_from_e",
}


def locate(name: str, population: bool) -> tuple[str, dict[str, str]]:
    """The posterior variable that holds a kinetic value, and where in it."""
    if name.endswith("_nm"):
        part, direction, _ = name.split("_")
        return f"{'' if population else 'cell_'}{part}_nm", {"direction": direction}
    if name.startswith(COEFFICIENTS):
        return f"{'population_' * population}coefficient", {"term": name}
    return "population_rate" if population else "rate", {"transition": name}


@dataclass(frozen=True)
class Scheme:
    """Rates named `<light>_<step>`, such as `blue_on`.

    A step with no rate for a light keeps its dark rate, and one with no dark rate is closed.
    """

    names: tuple[str, ...]
    """In the order of the program's `log_rate`."""
    states: int

    @property
    def step_names(self) -> tuple[str, ...]:
        return STEPS[: 2 * self.states - 2]

    @property
    def reported(self) -> list[str]:
        """The names in the order that users see."""
        return [name for name in _REPORTED if name in self.names]

    @property
    def transitions(self) -> list[str]:
        return [name for name in self.reported if not name.endswith("_nm")]

    @property
    def switches_on(self) -> Mask:
        """Which of the names take the resting opsin out of rest, under the activating light."""
        return np.isin(self.names, ("blue_on", "light_on"))

    @property
    def has_mirror(self) -> bool:
        """See mirror.py."""
        return self.states == 3

    @property
    def exchangeable(self) -> list[tuple[int, int]]:
        """Places of the pairs of rates whose exchange may lead to another mode."""
        return []

    def relaxations(self, values: Array, light: Stretches, initial: Array) -> Relaxations:
        """From values (draw, cell, name), and M (draw, stretch) where a stretch starts afresh."""
        on, off, *of_e = self.steps(values, light)
        if self.states == 2:
            return two_states(on, off, light, initial)
        return three_states(on, off, of_e[0], of_e[1], light, initial)

    def steps(self, values: Array, light: Stretches) -> list[Array]:
        """Each step's rates (draw, stretch)."""
        rate = dict(zip(self.names, np.moveaxis(values[:, light.cell], -1, 0), strict=True))
        found = []
        for step in self.step_names:
            lit = dark = rate.get(f"dark_{step}", 0 * rate[self.names[0]]) * ~light.dormant
            for colour, shines in (("green", light.green), ("blue", light.blue)):
                lit = np.where(shines, rate.get(f"{colour}_{step}", lit), lit)
            # Predictions may ask for more than the brightest light that was fitted.
            found.append(np.maximum(0, dark + light.intensity * (lit - dark)))
        return found

    @property
    def program(self) -> str:
        return "melanopsin_single" if self.states == 2 else "melanopsin_tristate"

    def guesses(self, usual: Rates, speed: float, light: Stretches) -> list[Rates]:
        """Values to climb from, given the priors' medians and the speed of the response's rise."""
        first = usual | {name: speed for name in usual if name in ("blue_on", "light_on")}
        if self.states == 2:
            return [first]
        quick = [("dark_off",), ("blue_to_e", "light_to_e", "dark_to_e")]
        return [
            first | {name: 8 * first[name] for name in names if name in first}
            for names in ((), *quick, quick[0] + quick[1])
        ]

    def stan_data(self, light: Stretches) -> dict[str, Any]:
        return {
            "place": self.places_of(_STAN_VALUES[self.states]),
            "green": light.green * light.intensity,
            "green_alone": (light.green & ~light.blue) * light.intensity,
        }

    def finer_pieces(self, data: Mapping[str, Any], binned: BinnedCell) -> dict[str, Any]:
        """For a program that cuts the stretches further."""
        return {}

    def places_of(self, wanted: str) -> list[int]:
        """Of a program's values among the names, from 1. One past the last stands for 0."""
        taken = [
            name if name in self.names else re.sub("^(blue|green)", "dark", name)
            for name in wanted.split()
        ]
        return [1 + [*self.names, name].index(name) for name in taken]


DIRECTIONS = ("on", "off")
SPECTRUM_OF_STEP = {"on": "on", "off": "off", "to_e": "off", "from_e": "on"}
_SPECTRAL_VALUES = (
    "dark_on dark_off dark_from_e light_on light_off light_to_e light_from_e "
    "peak_on_nm peak_off_nm width_on_nm width_off_nm"
)


def gaussian_tuning(wavelength: Array, peak: Array, width: Array) -> Array:
    return np.exp(-0.5 * ((wavelength - peak) / width) ** 2)


def govardovskii_tuning(wavelength: Array, peak: Array) -> Array:
    """The A1 template of Govardovskii et al. 2000, doi:10.1017/S0952523800174036."""
    beta = 0.26 * np.exp(-(((wavelength - 189 - 0.315 * peak) / (0.195 * peak - 40.5)) ** 2))
    return _alpha_band(peak / wavelength, peak) + beta


def _alpha_band(x: Array, peak: Array) -> Array:
    a = 0.8795 + 0.0459 * np.exp(-((peak - 300) ** 2) / 11940)
    rising = np.exp(69.7 * (a - x)) + np.exp(28 * (0.922 - x))
    return 1 / (rising + np.exp(-14.9 * (1.104 - x)) + 0.674)


def template_width(peak: Array) -> Array:
    """The sd of the Gaussian that is as wide at half height as the template's alpha band."""
    edges = []
    for outer in (0.7, 1.5):
        inside, outside = np.ones_like(peak), np.full_like(peak, outer)
        for _ in range(30):
            middle = (inside + outside) / 2
            high = _alpha_band(middle, peak) > 0.5
            inside, outside = np.where(high, middle, inside), np.where(high, outside, middle)
        edges.append(peak / inside)
    return (edges[0] - edges[1]) / np.sqrt(8 * np.log(2))


@dataclass(frozen=True)
class SpectralScheme(Scheme):
    """`light_<step>` is the rate that light adds at its spectrum's peak.

    The spectra are `peak_<direction>_nm` and, unless they are templates, `width_<direction>_nm`.
    """

    @property
    def gaussian(self) -> bool:
        return "width_on_nm" in self.names

    def tuning(self, values: Array, direction: str, wavelength: Array) -> Array:
        peak = values[..., self.names.index(f"peak_{direction}_nm")]
        if not self.gaussian:
            return govardovskii_tuning(wavelength, peak)
        width = values[..., self.names.index(f"width_{direction}_nm")]
        return gaussian_tuning(wavelength, peak, width)

    def steps(self, values: Array, light: Stretches) -> list[Array]:
        own = values[..., light.cell, :]
        wavelength = _any_wavelength(light)
        absorbed = {d: light.intensity * self.tuning(own, d, wavelength) for d in DIRECTIONS}
        rate = dict(zip(self.names, np.moveaxis(own, -1, 0), strict=True))
        return [
            rate.get(f"dark_{step}", 0.0) * ~light.dormant
            + rate[f"light_{step}"] * absorbed[SPECTRUM_OF_STEP[step]]
            for step in self.step_names
        ]

    @property
    def program(self) -> str:
        return "melanopsin_wavelength"

    def guesses(self, usual: Rates, speed: float, light: Stretches) -> list[Rates]:
        low, middle, high = np.quantile(np.unique(light.wavelength_nm[light.blue]), [0.2, 0.5, 0.8])
        peaks = [(low, high), (high, low), (middle, high), (middle, low)]
        return [
            guess | {"peak_on_nm": on, "peak_off_nm": off}
            for guess in super().guesses(usual, speed, light)[::3]
            for on, off in peaks
        ]

    def stan_data(self, light: Stretches) -> dict[str, Any]:
        return {
            "place": self.places_of(_SPECTRAL_VALUES),
            "states": self.states,
            "gaussian": int(self.gaussian),
            "wavelength": _any_wavelength(light),
        }


def _any_wavelength(light: Stretches) -> Array:
    # The dark has an intensity of 0, so any wavelength that keeps the template finite will do.
    return np.where(light.blue, light.wavelength_nm, 500.0)


def mirrored(scheme: Scheme, values: dict[str, Any]) -> list[dict[str, Any]]:
    """One cell's values at the other solution, or near it; nothing where there is none."""
    if not scheme.has_mirror:
        return []
    on, to_e, from_e = _places(scheme)
    rate = np.exp(values["log_rate"])
    twin = rate.copy()
    twin[on], twin[to_e] = rate[to_e] + rate[from_e], max(rate[on] - rate[from_e], 0.1 * rate[on])
    return [values | {"log_rate": np.log(twin)}]


def lag_exchanged(scheme: Scheme, values: dict[str, Any]) -> list[dict[str, Any]]:
    """A slow lag after a fast opsin rises like the reverse, and no climb crosses between them."""
    on = scheme.switches_on
    speed, lag_s = np.exp(values["log_rate"][on]), values["lag_s"]
    if not (on.any() and len(lag_s)):
        return []
    log_rate = np.where(on, -np.log(lag_s), values["log_rate"])
    return [values | {"log_rate": log_rate, "lag_s": 1 / speed[:1]}]


def lag_is_slower(scheme: Scheme, rates: Array, lag_s: Array) -> Mask:
    """Than the switch-on, among rates (..., name)."""
    return rates[..., scheme.switches_on].sum(axis=-1) * lag_s > 1


def switches_on_faster(scheme: Scheme, log_rate: Array) -> Array:
    """Which of the two solutions log rates (..., name) are."""
    on, to_e, from_e = _places(scheme)
    return log_rate[..., on] > np.logaddexp(log_rate[..., to_e], log_rate[..., from_e])


def _places(scheme: Scheme) -> list[int]:
    """Of the rates that act under the activating light."""
    return [
        next(
            scheme.names.index(name)
            for name in (f"blue_{step}", f"light_{step}", f"dark_{step}")
            if name in scheme.names
        )
        for step in ("on", "to_e", "from_e")
    ]
