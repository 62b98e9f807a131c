"""What physiologists quote of a response, at each draw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.rod.cascade.equations import Cascade
from melanozoo.rod.cascade.solver import SolverGrid
from melanozoo.rod.recording import light
from melanozoo.rod.recording.sweeps import ResponseFamily
from melanozoo.rod.solver import Mechanism, Solver, Values, in_batches
from melanozoo.stats.arrays import Array, median_and_band

_STEPS, _FINER = 96, 3
_DIM = 1e-6  # the probe's rise in hydrolysis, relative to the dark's
_SECANT_STEPS = 4
_CURVE = np.logspace(-2, 2, 49)  # about the half-saturating flash


class Peaks:
    """The height and time of the largest fall under each light, up to `end_s`."""

    def __init__(
        self,
        mechanism: Mechanism,
        lights: Sequence[light.Illumination],
        end_s: float,
        steps: int = _STEPS,
    ) -> None:
        self.solver = Solver(mechanism, lights, steps, np.array([end_s]))
        self.fine = SolverGrid(_FINER * steps, end_s, lights)
        self.to_fine = self.solver.grid.interpolation(self.fine.time_s + mechanism.lead_s).T

    def __call__(self, values: Values, scale: Any = 1) -> tuple[Array, Array]:
        """(draw, light) each, with the lights multiplied by `scale`."""
        scale = np.broadcast_to(scale, (len(values["gain"]), len(self.solver.background)))
        found = in_batches(
            lambda some: _peaks(self.solver.fall(some, some["scale"]) @ self.to_fine, self.fine),
            {**values, "scale": scale},
        )
        return found[..., 0], found[..., 1] + values.get("delay_s", np.zeros(1))[:, None]


def measure(
    mechanism: Mechanism, family: ResponseFamily, values: Values, steps: int = _STEPS
) -> dict[str, Array]:
    """Peaks of each sweep, and what flashes of any strength do on each background."""
    levels, current = (
        np.unique(family.background),
        family.polarity * values["dark_current"][:, None],
    )
    if family.is_sustained:
        peak, time_s = Peaks(mechanism, family.lights, family.end_s, steps)(values)
    else:
        peak, time_s = Peaks(mechanism, family.lights, _latest_peak_s(family, values))(values)
    is_lit = family.strength > 0
    is_flash = is_lit & [not each.is_sustained for each in family.lights]
    sensitivity, dim_time_s, half = _of_flashes(mechanism, family, values)
    return {
        "peak_response": (current * np.where(is_lit, peak, 0))[:, family.light_of_sweep],
        "time_to_peak_s": np.where(is_flash, time_s, np.nan)[:, family.light_of_sweep],
        "sensitivity": current * sensitivity,
        "dim_time_to_peak_s": dim_time_s,
        "integration_time_s": _dim_area(mechanism.cascade.of(values), levels) / sensitivity,
        "half_saturating_flash": half,
        "dominant_time_constant_s": 1 / np.minimum(values["k_r"], values["k_pde"]),
    }


def intensity_response(
    mechanism: Mechanism, family: ResponseFamily, values: Values
) -> pd.DataFrame:
    """The peak against the flash's strength on each background, with its 95% band."""
    halves, tables = np.median(_of_flashes(mechanism, family, values)[2], axis=0), []
    for level, half in zip(np.unique(family.background), halves, strict=True):
        flashes = np.array([float(f"{x:.2g}") for x in half * _CURVE])
        lights = [light.flash(x, level, family.options["flash_duration_s"]) for x in flashes]
        peak, _ = Peaks(mechanism, lights, _latest_peak_s(family, values))(values)
        band = median_and_band(family.polarity * values["dark_current"][:, None] * peak)
        tables.append(pd.DataFrame({"background": level, "flash": flashes, **band}))
    return pd.concat(tables, ignore_index=True)


def _of_flashes(
    mechanism: Mechanism, family: ResponseFamily, values: Values
) -> tuple[Array, Array, Array]:
    """On each background: a dim flash's peak per photon, its time, and half-saturation."""
    levels, c = np.unique(family.background), mechanism.cascade.of(values)
    photon = [light.flash(1, level, family.options["flash_duration_s"]) for level in levels]
    peaks, probe = (
        Peaks(mechanism, photon, _latest_peak_s(family, values)),
        _DIM * c.k_r * c.beta_dark / c.gain,
    )
    dim_peak, dim_time_s = peaks(values, probe)
    flowing = _steady_current(c, levels)
    # Saturation is nearly exponential, so log(-log(what is left)) is nearly linear in log(flash).
    x, last, slope = np.log(np.log(2) * flowing * probe / dim_peak), None, 0.7
    for _ in range(_SECANT_STEPS):
        y = np.log(-np.log2(np.clip(1 - peaks(values, np.exp(x))[0] / flowing, 1e-9, 1 - 1e-9)))
        if last is not None:
            slope = np.clip((y - last[1]) / (x - last[0] + 1e-12), 0.1, 2)
        x, last = x - y / slope, (x, y)
    return dim_peak / probe, dim_time_s, np.exp(x)


def _latest_peak_s(family: ResponseFamily, values: Values) -> float:
    """No flash response peaks later than the sum of its stages' time constants."""
    stages = sum(1 / values[name] for name in ("k_r", "k_pde", "beta_dark"))
    longest = np.max(stages + values.get("filter_time_constant_s", 0))
    return 1.5 * float(longest + family.options["flash_duration_s"])


def _peaks(fall: Array, steps: SolverGrid) -> Array:
    """The height and time of each curve's top, from a parabola through its three highest nodes."""
    top = np.clip(fall.argmax(axis=-1), 1, steps.count - 2)[..., None]
    before, at, after = (np.take_along_axis(fall, top + k, -1)[..., 0] for k in (-1, 0, 1))
    slope, bend = (after - before) / 2, 2 * at - before - after
    shift = np.clip(slope / np.maximum(bend, 1e-300), -1, 1)
    time_s = np.interp(top[..., 0] + shift, np.arange(steps.count), steps.time_s)
    return np.stack([at + shift * slope - shift**2 * bend / 2, time_s], axis=-1)


def _steady_current(c: Cascade, background: Array) -> Array:
    return c.current(c.steady_cgmp(c.steady_beta(background)))


def _dim_area(c: Cascade, levels: Array) -> Array:
    """The area of a dim response per photon is the steady response's slope against light."""
    nudge = 1e-4 * c.steady_beta(levels) * c.k_r * c.k_pde / c.gain
    return (_steady_current(c, levels - nudge) - _steady_current(c, levels + nudge)) / (2 * nudge)
