"""The quantities that users see, from a scheme's values. The paper's own are among them."""

from collections.abc import Callable

import numpy as np

from melanozoo.melanopsin.kinetics.photocycle import Photocycle
from melanozoo.melanopsin.kinetics.rates import DIRECTIONS, Scheme, alpha_band, locate
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.stats.arrays import Array

Arrays = dict[str, Array]

_GRID, _HALVINGS = 16, 13
_WIDEST_RANGE = 1e5  # of speeds; anything slower is a step that is closed
_ON, _OFF = np.array([0]), np.array([1])


def derived(
    scheme: Scheme, values: Array, gain: Array | float, pulse: Stretches, step_s: Array
) -> Arrays:
    """From values (chain, draw, cell, name). A species' median cell counts as a cell."""
    arrays = by_variable(scheme, values, "of_cells") | measures(scheme, values, pulse)
    arrays["peak"] = arrays["peak"] * gain
    if isinstance(scheme, Photocycle) and (partial := scheme.diagram.open[1:]):
        arrays["conductance"] = scheme.conductance(values)[..., partial]
    elif scheme.program == "melanopsin_single":
        arrays |= paper_quantities(arrays["rate"], scheme.transitions, step_s)
    return arrays


def by_variable(scheme: Scheme, values: Array, role: str) -> Arrays:
    """Values (..., name) as the variables that hold them. `role` is a field of `Location`."""
    names: dict[str, list[str]] = {}
    for name in scheme.reported:
        names.setdefault(getattr(locate(name), role), []).append(name)
    return {variable: values[..., scheme.places(own)] for variable, own in names.items()}


def coordinates(scheme: Scheme) -> dict[str, list[str]]:
    """Of the variables above."""
    dark, lit = _dark_and_lit(scheme.transitions)
    return {
        **dict.fromkeys(("transition", "other_transition"), scheme.transitions),
        **dict.fromkeys(("quantity", "other_quantity"), scheme.reported),
        "direction": list(DIRECTIONS),
        "dark_transition": dark,
        "light_transition": lit,
        "term": [name for name in scheme.names if locate(name).of_cells == "coefficient"],
        "state": list(scheme.diagram.conducting[1:]) if isinstance(scheme, Photocycle) else [],
    }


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


def measures(scheme: Scheme, values: Array, pulse: Stretches) -> dict[str, Array]:
    """What physiologists quote, of the opsin itself before any lag. `peak` is a fraction."""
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
    return _bisected(holds, low, high, _HALVINGS)[1]


def template_width(peak: Array) -> Array:
    """The sd of the Gaussian that is as wide at half height as the template's alpha band."""
    one = np.ones_like(peak)
    long, short = (
        peak / _bisected(lambda x: alpha_band(x, peak) <= 0.5, one, outer * one, 30)[0]
        for outer in (0.7, 1.5)
    )
    return (long - short) / np.sqrt(8 * np.log(2))


def _bisected(holds: Callable[[Array], Array], no: Array, yes: Array, times: int) -> list[Array]:
    """A point where a condition fails and one where it holds, brought together."""
    for _ in range(times):
        middle = (no + yes) / 2
        reached = holds(middle)
        no, yes = np.where(reached, no, middle), np.where(reached, middle, yes)
    return [no, yes]
