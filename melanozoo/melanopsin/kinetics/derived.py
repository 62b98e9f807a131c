"""The quantities that users see, from a scheme's values. The paper's own are among them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from melanozoo.melanopsin.kinetics.photocycle import Photocycle
from melanozoo.melanopsin.kinetics.rates import DIRECTIONS, Scheme
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.stats.arrays import Array

Arrays = dict[str, Array]


def derived(
    scheme: Scheme, values: Array, gain: Array | float, pulse: Stretches, step_s: Array
) -> Arrays:
    """From values (chain, draw, cell, name). A species' median cell counts as a cell."""
    arrays = by_kind(scheme, values) | measures(scheme, values, pulse)
    arrays["peak"] = arrays["peak"] * gain
    if isinstance(scheme, Photocycle):
        if partial := [*map(scheme.diagram.states.index, scheme.diagram.conducting[1:])]:
            arrays["conductance"] = scheme.conductance(values)[..., partial]
    elif scheme.program == "melanopsin_single":
        arrays |= paper_quantities(arrays["rate"], scheme.transitions, step_s)
    return arrays


def by_kind(scheme: Scheme, values: Array) -> Arrays:
    """Values (..., name) as the variables that hold them."""
    kinds = {"rate": scheme.transitions, "coefficient": _terms(scheme)}
    for part in ("peak", "width"):
        kinds[f"cell_{part}_nm"] = [f"{part}_{direction}_nm" for direction in DIRECTIONS]
    return {
        kind: values[..., [*map(scheme.names.index, names)]]
        for kind, names in kinds.items()
        if names and names[0] in scheme.names
    }


def coordinates(scheme: Scheme) -> dict[str, list[str]]:
    """Of the variables above."""
    dark, lit = _dark_and_lit(scheme.transitions)
    return {
        **dict.fromkeys(("transition", "other_transition"), scheme.transitions),
        **dict.fromkeys(("quantity", "other_quantity"), scheme.reported),
        "direction": list(DIRECTIONS),
        "dark_transition": dark,
        "light_transition": lit,
        "term": _terms(scheme),
        "state": list(scheme.diagram.conducting[1:]) if isinstance(scheme, Photocycle) else [],
    }


def _terms(scheme: Scheme) -> list[str]:
    return list(scheme.names[len(scheme.rates) :]) if isinstance(scheme, Photocycle) else []


def _dark_of(name: str) -> str:
    return f"dark_{name.split('_')[1]}"


def _dark_and_lit(transitions: list[str]) -> tuple[list[str], list[str]]:
    """The dark rates, and the rates under light that have one."""
    dark = [name for name in transitions if _dark_of(name) == name]
    return dark, [name for name in transitions if name not in dark and _dark_of(name) in dark]


def paper_quantities(rates: Array, transitions: list[str], step_s: Array) -> Arrays:
    """The chain that steps once a sample, with probability inv_logit(c + light * L)."""
    rate = dict(zip(transitions, np.moveaxis(rates, -1, 0), strict=True))
    chance, log_odds = {}, {}
    for name, own in rate.items():
        back = rate.get("dark_off" if name.endswith("on") else "dark_on", np.zeros_like(own))
        relaxed = (own + back) * step_s
        chance[name] = own / (own + back) * -np.expm1(-relaxed)
        with np.errstate(divide="ignore"):
            stays = np.logaddexp(np.log(back), np.log(own) - relaxed) - np.log(own + back)
        log_odds[name] = np.log(chance[name]) - stays

    dark, lit = _dark_and_lit(transitions)
    added = [chance[n] - (chance[_dark_of(n)] if n in lit else 0) for n in transitions]
    arrays = {"percent_per_s": np.stack([_percent_per_s(p, step_s) for p in added], axis=-1)}
    if dark:
        arrays["logit_c"] = np.stack([log_odds[name] for name in dark], axis=-1)
    if lit:
        arrays["logit_L"] = np.stack([log_odds[n] - log_odds[_dark_of(n)] for n in lit], axis=-1)
    if len(dark) == 2:
        arrays["equilibrium"] = rate["dark_on"] / (rate["dark_on"] + rate["dark_off"])
    return arrays


def _percent_per_s(chance: Array, step_s: Array) -> Array:
    percent = 100 * np.sign(chance) * (1 - (1 - np.abs(chance)) ** (1 / step_s))
    # Fast steps are all 100 %/s; what varies there is rounding error, which R-hat cannot judge.
    return np.where(np.quantile(percent, 0.01, axis=(0, 1)) > 99.999, 100.0, percent)


_GRID, _HALVINGS = 16, 13
_WIDEST_RANGE = 1e5  # of speeds; anything slower is a step that is closed
_ON, _OFF = np.array([0]), np.array([1])


def standard_pulse(light: Stretches, near_nm: float = 0.0) -> Stretches:
    """The usual pulse at the highest intensity, of the wavelength nearest that given, then dark."""
    chosen = light.blue & (light.duration_s > 0)
    if near_nm:
        distance = np.abs(light.wavelength_nm - near_nm)
        chosen &= distance == distance[chosen].min()
    chosen &= light.intensity == light.intensity[chosen].max()
    pulse = light.select(np.repeat(chosen.argmax(), 2))
    nothing, lit = np.zeros(2, bool), np.array([True, False])
    return replace(
        pulse,
        cell=0 * pulse.cell,
        duration_s=np.full(2, light.typical_s(chosen)),
        blue=lit,
        green=nothing,
        intensity=pulse.intensity * lit,
        carries_on=nothing,
    )


def measures(scheme: Scheme, values: Array, pulse: Stretches) -> dict[str, Array]:
    """Of the opsin itself, before any lag, from values (..., name). `peak` is a fraction."""
    flat = values.reshape(-1, 1, values.shape[-1])
    response = scheme.relaxations(flat, pulse, np.zeros((len(flat), 2)))
    length_s, speeds = pulse.duration_s[0], np.abs(response.speeds)
    soonest = 0.05 / speeds.max(axis=0)
    latest = np.minimum(30 / speeds.min(axis=0), _WIDEST_RANGE * soonest)
    lit, dark = ((soonest[:, phase], latest[:, phase]) for phase in (_ON, _OFF))

    slope = response.derivative()
    top_s = _first_time(lambda t: slope.at(_ON, t) < 0, *lit)
    top, peak_s = response.at(_ON, top_s), np.minimum(top_s, length_s)
    peak, end = response.at(_ON, peak_s), response.at(_ON, length_s)
    found = {
        "peak": peak,
        "time_to_peak_s": np.where(top_s < lit[1], peak_s, length_s),
        "steady_over_peak": np.where(top_s < lit[1], end / peak, 1.0),
        "tau_on_s": _first_time(lambda t: response.at(_ON, t) > top * -np.expm1(-1), *lit),
    }
    if (speeds[..., 1].max(axis=0) * length_s > 1e-12).all():
        final = response.at(_OFF, dark[1])
        left = np.abs(end - final) / np.e
        found["tau_off_s"] = _first_time(
            lambda t: np.abs(response.at(_OFF, t) - final) < left, *dark
        )
    return {name: draws.reshape(values.shape[:-1]) for name, draws in found.items()}


def _first_time(holds: Callable[[Array], Array], soonest: Array, latest: Array) -> Array:
    """When a condition first holds, by a coarse search and then by halving; else `latest`."""
    low, high, ratio = latest.copy(), latest.copy(), (latest / soonest) ** (1 / _GRID)
    for step in range(_GRID, -1, -1):
        time = soonest * ratio**step
        reached = holds(time)
        low, high = np.where(reached, time / ratio, low), np.where(reached, time, high)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        reached = holds(middle)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high
