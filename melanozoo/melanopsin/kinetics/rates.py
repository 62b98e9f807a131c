"""How a cell's kinetic values become the rate of each step in each stretch of light."""

import re
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from melanozoo.melanopsin.kinetics.relaxations import Relaxations, three_states, two_states
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.stats.arrays import Array, Mask

Rates = dict[str, Any]

DIRECTIONS = ("on", "off")
SPECTRUM_OF_STEP = {"on": "on", "off": "off", "to_e": "off", "from_e": "on"}
_LIGHTS = ("dark", "blue", "green", "light")
REPORTED_ORDER = (
    *(f"{light}_{step}" for light in _LIGHTS for step in DIRECTIONS),
    *(f"{light}_{step}" for light in _LIGHTS for step in ("to_e", "from_e")),
    *(f"{part}_{step}_nm" for part in ("peak", "width") for step in DIRECTIONS),
)
_STAN_VALUES = {
    "melanopsin_single": "dark_on dark_off blue_on green_off",
    "melanopsin_tristate": "dark_on dark_off dark_to_e dark_from_e blue_on blue_to_e blue_from_e "
    "green_off green_to_e green_from_e",
    "melanopsin_wavelength": "dark_on dark_off dark_from_e light_on light_off light_to_e "
    "light_from_e peak_on_nm peak_off_nm width_on_nm width_off_nm",
}


@dataclass(frozen=True)
class Location:
    """Where a posterior holds a kinetic value: the variables, and the coordinate in them."""

    of_cells: str
    of_population: str
    spread: str
    """The sd of its log between cells."""
    select: dict[str, str]


def locate(name: str) -> Location:
    kind, detail, *_ = name.split("_")
    if kind in ("peak", "width"):
        return Location(f"cell_{kind}_nm", f"{kind}_nm", f"{kind}_sd", {"direction": detail})
    if kind in _LIGHTS:
        return Location("rate", "population_rate", "cell_sd", {"transition": name})
    return Location("coefficient", "population_coefficient", "coefficient_sd", {"term": name})


@dataclass(frozen=True)
class Scheme:
    """R, M and perhaps E, with rates named `<light>_<step>`, such as `blue_on`.

    A step with no rate for a light keeps its dark rate, and one with no dark rate is closed.
    """

    kind: ClassVar[str] = "two lights"
    names: tuple[str, ...]
    """In the order of the program's `log_rate`."""
    states: int

    @property
    def program(self) -> str:
        return "melanopsin_single" if self.states == 2 else "melanopsin_tristate"

    @property
    def reported(self) -> list[str]:
        """The names in the order that users see."""
        return [name for name in REPORTED_ORDER if name in self.names]

    @property
    def transitions(self) -> list[str]:
        return [name for name in self.reported if locate(name).of_cells == "rate"]

    @property
    def has_green(self) -> bool:
        return any(name.startswith("green_") for name in self.names)

    @property
    def switches_on(self) -> Mask:
        """Which of the names take the resting opsin out of rest, under the activating light."""
        return np.isin(self.names, ("blue_on", "light_on"))

    @property
    def mirror(self) -> list[int]:
        """The places of on, to_e and from_e under the activating light, where there is an E.

        From rest, the current under one pulse is exactly unchanged by on' = to_e + from_e,
        to_e' = on - from_e and gain' = gain on / on'. Only a later pulse, the dark after it, or the
        priors part those two solutions.
        """
        steps = ("on", "to_e", "from_e") if self.states == 3 else ()
        choices = ([f"{light}_{step}" for light in ("blue", "light", "dark")] for step in steps)
        return [next(self.names.index(n) for n in names if n in self.names) for names in choices]

    def places(self, names: list[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def by_name(self, values: Array) -> dict[str, Array]:
        """From values (..., name)."""
        return dict(zip(self.names, np.moveaxis(values, -1, 0), strict=True))

    def relaxations(self, values: Array, light: Stretches, initial: Array) -> Relaxations:
        """From values (draw, cell, name), and M (draw, stretch) where a stretch starts afresh."""
        value = self.by_name(values[:, light.cell])
        on, off = (self.step_rate(step, value, light) for step in DIRECTIONS)
        if self.states == 2:
            return two_states(on, off, light, initial)
        to_e, from_e = (self.step_rate(step, value, light) for step in ("to_e", "from_e"))
        return three_states(on, off, to_e, from_e, light, initial)

    def step_rate(self, step: str, value: dict[str, Array], light: Stretches) -> Array:
        """(draw, stretch), as is each value."""
        lit = dark = value.get(f"dark_{step}", 0 * value[self.names[0]]) * ~light.dormant
        for colour, shines in (("green", light.green), ("blue", light.blue)):
            lit = np.where(shines, value.get(f"{colour}_{step}", lit), lit)
        # Predictions may ask for more than the brightest light that was fitted.
        return np.maximum(0, dark + light.intensity * (lit - dark))

    def guesses(self, usual: Rates, speed: float, light: Stretches) -> list[Rates]:
        """Where to optimise from, given the priors' medians and the speed of the rise."""
        first = usual | {name: speed for name in usual if name in ("blue_on", "light_on")}
        if self.states == 2:
            return [first]
        quick = [("dark_off",), ("blue_to_e", "light_to_e", "dark_to_e")]
        return [
            first | {name: 8 * first[name] for name in names if name in first}
            for names in ((), *quick, quick[0] + quick[1])
        ]

    def stan_data(self, light: Stretches) -> dict[str, Any]:
        taken = [
            name if name in self.names else re.sub("^(blue|green)", "dark", name)
            for name in _STAN_VALUES[self.program].split()
        ]
        place = [1 + [*self.names, name].index(name) for name in taken]  # J + 1 stands for 0
        green = light.green * light.intensity
        return {"place": place, "green": green, "green_alone": green * ~light.blue}


@dataclass(frozen=True)
class SpectralScheme(Scheme):
    """`light_<step>` is the rate that light adds at its spectrum's peak.

    The spectra are `peak_<direction>_nm` and, unless they are templates, `width_<direction>_nm`.
    The twin of melanopsin_spectra.stan.
    """

    kind = "spectra"
    program = "melanopsin_wavelength"

    @property
    def gaussian(self) -> bool:
        return "width_on_nm" in self.names

    def tuning(self, direction: str, value: dict[str, Array], wavelength: Array) -> Array:
        peak = value[f"peak_{direction}_nm"]
        if not self.gaussian:
            return govardovskii_tuning(wavelength, peak)
        return np.exp(-0.5 * ((wavelength - peak) / value[f"width_{direction}_nm"]) ** 2)

    def step_rate(self, step: str, value: dict[str, Array], light: Stretches) -> Array:
        tuning = self.tuning(SPECTRUM_OF_STEP[step], value, _any_wavelength(light))
        added = value[f"light_{step}"] * (light.intensity * tuning)
        return value.get(f"dark_{step}", 0.0) * ~light.dormant + added

    def guesses(self, usual: Rates, speed: float, light: Stretches) -> list[Rates]:
        low, middle, high = np.quantile(light.wavelengths_nm, [0.2, 0.5, 0.8])
        return [
            guess | {"peak_on_nm": on, "peak_off_nm": off}
            for guess in super().guesses(usual, speed, light)[::3]
            for on, off in ((low, high), (high, low), (middle, high), (middle, low))
        ]

    def stan_data(self, light: Stretches) -> dict[str, Any]:
        own = {"gaussian": int(self.gaussian), "wavelength": _any_wavelength(light)}
        return {"place": super().stan_data(light)["place"], "states": self.states, **own}


def _any_wavelength(light: Stretches) -> Array:
    # The dark has an intensity of 0, so any wavelength that keeps the template finite will do.
    return np.where(light.blue, light.wavelength_nm, 500.0)


def govardovskii_tuning(wavelength: Array, peak: Array) -> Array:
    """The A1 template of Govardovskii et al. 2000, doi:10.1017/S0952523800174036."""
    beta = 0.26 * np.exp(-(((wavelength - 189 - 0.315 * peak) / (0.195 * peak - 40.5)) ** 2))
    return alpha_band(peak / wavelength, peak) + beta


def alpha_band(x: Array, peak: Array) -> Array:
    a = 0.8795 + 0.0459 * np.exp(-((peak - 300) ** 2) / 11940)
    rising = np.exp(69.7 * (a - x)) + np.exp(28 * (0.922 - x))
    return 1 / (rising + np.exp(-14.9 * (1.104 - x)) + 0.674)
