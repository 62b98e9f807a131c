"""Rates that depend on the light's wavelength: the twin of melanopsin_spectra.stan."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from melanozoo.melanopsin.kinetics.rates import Rates, Scheme
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.stats.arrays import Array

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
