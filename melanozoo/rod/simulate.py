"""Simulated recordings under any light, for `melanozoo simulate`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.errors import InputError
from melanozoo.io import Column, read_table
from melanozoo.model import Simulation, Variable
from melanozoo.options import (
    Option,
    Options,
    between,
    choice,
    flag,
    integer,
    list_of,
    non_negative,
    positive,
    text,
)
from melanozoo.rod.cascade.equations import (
    STOCHASTIC_STEP_S,
    Cascade,
    Trajectory,
    solve,
    solve_stochastic,
)
from melanozoo.rod.inference.problem import draw_noise
from melanozoo.rod.recording import light
from melanozoo.rod.recording.light import Illumination
from melanozoo.stats.arrays import Array

_PRESETS: Mapping[str, Mapping[str, Any]] = {
    "amphibian": {"flash": [200, 800, 2000, 85000], "background": [0, 600]}
    | {"duration_s": 12.0, "sample_rate_hz": 50.0, "slow_time_s": 0.3},
    # Round numbers of a mouse rod's order, not measurements.
    "mammalian": {"flash": [5, 20, 80, 1000], "background": [0, 100]}
    | {"duration_s": 1.5, "sample_rate_hz": 400.0, "slow_time_s": 0.05}
    | {"k_r": 25.0, "k_pde": 5.0, "beta_dark": 4.0, "gain": 15.0},
}
# Round numbers of a salamander's and a mouse's order, on top of those.
_EXTENDED_PRESETS: Mapping[str, Mapping[str, Any]] = {
    "amphibian": {"flash": [20, 100, 500, 5000], "kappa": 2.5, "delay_s": 0.02},
    "mammalian": {"gain": 3.0, "kappa": 30.0, "delay_s": 0.003},
}
_COOPERATIVE = {"channel_hill": 3.0, "cyclase_hill": 2.0, "k_cyc": 0.2, "shutoff_speedup": 1.0}
_LIGHT_COLUMNS = (
    Column("time_s", "When each intensity begins.", unit="s"),
    Column("intensity", "Photoisomerisations per second."),
)
_MOST_VALUES = 50_000_000


def _levels(value: Any) -> list[float]:
    if not (levels := list_of(non_negative)(value)):
        raise ValueError("one or more numbers")
    return levels


CURRENT_SIGNS = {"outward": "positive", "inward": "negative"}
FLASH_DURATION = Option(
    "flash_duration_s", 0.01, non_negative, "A flash's length; 0 is an instant."
)
CASCADE = Option(
    "cascade",
    "paper",
    choice("paper", "extended"),
    "extended adds a delay, and Hill coefficients for the channels and the cyclase.",
)
EXTENDED_OPTIONS = (
    CASCADE,
    Option("delay_s", None, non_negative, "Of the extended cascade; by default the rod's."),
    Option("channel_hill", None, positive, "Of the extended cascade: 3."),
    Option("cyclase_hill", None, positive, "Of the extended cascade: 2."),
    Option("shutoff_speedup", None, between(1, 100), "Of the extended cascade: 1, which is none."),
)
OPTIONS = (
    Option("rod", "amphibian", choice(*_PRESETS), "Sets the rates, flashes and times not given."),
    Option("light", "flash", choice("flash", "step", "periodic", "file"), "The stimulus."),
    Option("flash", None, _levels, "Flash strengths, in photoisomerisations."),
    FLASH_DURATION,
    Option("intensity", [100, 1000, 10000], _levels, "Of a step, or a periodic light's mean, /s."),
    Option("period_s", 2 * np.pi, positive, "Of periodic light."),
    Option(
        "light_file", None, text, "A table of time_s and intensity (/s), each held to the next."
    ),
    Option("background", None, _levels, "Steady lights (/s); each stimulus is given on each."),
    Option("sweeps", 1, integer(1, 100_000), "Repeats of each light."),
    Option("duration_s", None, positive, "The record's length after time 0."),
    Option("baseline_s", None, non_negative, "Its length before; by default a twelfth of that."),
    Option("sample_rate_hz", None, positive, "Samples a second."),
    Option("stochastic", False, flag, "Add photon noise, and spontaneous rhodopsin and PDE."),
    Option("spontaneous_rhodopsin", 0.02, non_negative, "Isomerisations per second in the dark."),
    Option("dark_current", 20.0, positive, "The response when every channel is shut."),
    Option(
        "polarity",
        "positive",
        choice("positive", "negative", **CURRENT_SIGNS),
        "The sign of the response.",
    ),
    Option("sigma", 0.2, non_negative, "The standard deviation of the recording's noise."),
    Option("slow_fraction", 0.5, between(0, 1), "The share of its variance that is correlated."),
    Option("slow_time_s", None, positive, "The correlation time of that share."),
    Option("states", False, flag, "Add columns of beta, cGMP, calcium and any filter's odds."),
    *(
        Option(name, None, non_negative if name == "rho" else positive, f"Table 1: {value:g}.")
        for name, value in dataclasses.asdict(Cascade()).items()
    ),
)


def simulate(
    rng: np.random.Generator, options: Options, kind: type[Cascade], variables: Sequence[Variable]
) -> Simulation:
    given = {name: value for name, value in options.items() if value is not None}
    if "light_file" in given:
        given["light"] = "file"
    dark = {} if given["light"] == "flash" and "flash" not in given else {"background": [0]}
    o = {**_PRESETS[given["rod"]], **_extension(given), **dark, **given}
    rod, lights, repeats = kind.from_options(o), _lights(o), o["sweeps"]
    time_s = _sample_times(o, len(lights))
    size = o["dark_current"] * (1 if o["polarity"] == "positive" else -1)
    solution: Callable[..., Trajectory] = solve
    if o["stochastic"]:
        rate = o["spontaneous_rhodopsin"]
        solution = partial(solve_stochastic, rng=rng, trials=repeats, spontaneous_rhodopsin=rate)

    tables, sigma = [], np.full(repeats, o["sigma"])
    for number, (labels, stimulus) in enumerate(lights):
        states = rod.respond(partial(solution, rod, stimulus), time_s)
        noise = draw_noise(time_s, sigma, o["slow_fraction"], o["slow_time_s"], rng)
        response = size * (1 - states.pop("current")) + noise
        columns = {
            "sweep": (1 + number * repeats + np.arange(repeats))[:, None],
            "time_s": time_s,
            "response": response.round(3 - int(np.log10(o["sigma"]))) if o["sigma"] else response,
            **labels,
            **({} if o["light"] == "flash" else {"light_per_s": stimulus.mean_rates(time_s)}),
            **(states if o["states"] else {}),
        }
        tables.append(
            pd.DataFrame({k: np.broadcast_to(v, noise.shape).ravel() for k, v in columns.items()})
        )
    known = o | dataclasses.asdict(rod) | rod.derived()
    truth = {v.name: known[v.name] for v in variables if v.name in known}
    return Simulation(pd.concat(tables, ignore_index=True), xr.Dataset(truth))


def _extension(given: Options) -> Options:
    """The defaults that the extended cascade adds."""
    is_extended = given.get("cascade") == "extended"
    foreign = ("eta", "gamma", "rho") if is_extended else [o.name for o in EXTENDED_OPTIONS[1:]]
    if stray := [name for name in foreign if name in given]:
        raise InputError(
            f"cascade={given['cascade']} has no {stray[0]}.", "Leave it out, or change cascade."
        )
    if given["stochastic"] and given.get("shutoff_speedup", 1) > 1:
        raise InputError("The stochastic cascade has no shutoff_speedup.", "Leave one of them out.")
    return {**_COOPERATIVE, **_EXTENDED_PRESETS[given["rod"]]} if is_extended else {}


def _sample_times(o: Options, n_lights: int) -> Array:
    before, after = o.get("baseline_s", o["duration_s"] / 12), o["duration_s"]
    step_s = o.get("filter_step_s", STOCHASTIC_STEP_S if o["stochastic"] else np.inf)
    finest = max(o["sample_rate_hz"], 1 / step_s)
    if (before + after) * finest * o["sweeps"] * n_lights > _MOST_VALUES:
        raise InputError(
            f"That is more than {_MOST_VALUES:,} time steps.", "Lower duration_s or sweeps."
        )
    first, last = round(before * o["sample_rate_hz"]), round(after * o["sample_rate_hz"])
    if last < 1:
        raise InputError("No sample would follow time 0.", "Raise duration_s or sample_rate_hz.")
    return (np.arange(-first, last + 1) / o["sample_rate_hz"]).round(9)


def _lights(o: Options) -> list[tuple[dict[str, float], Illumination]]:
    """Each condition's columns, and its light."""
    stimuli: list[tuple[dict[str, float], Illumination]]
    if o["light"] == "flash":
        stimuli = [({"flash": x}, light.flash(x, 0, o["flash_duration_s"])) for x in o["flash"]]
    elif o["light"] == "step":
        stimuli = [({"intensity": x}, light.step(x)) for x in o["intensity"]]
    elif o["light"] == "periodic":
        stimuli = [({"intensity": x}, light.periodic(x, o["period_s"])) for x in o["intensity"]]
    else:
        stimuli = [({}, _read_light(o.get("light_file")))]
    return [
        (labels | {"background": level}, dataclasses.replace(stimulus, background=level))
        for level in o["background"]
        for labels, stimulus in stimuli
    ]


def _read_light(path: str | None) -> Illumination:
    if path is None:
        raise InputError("light=file needs a file.", "Add --set light_file=FILE.")
    table = read_table(path, _LIGHT_COLUMNS)
    time_s, intensity = table.frame["time_s"], table.frame["intensity"]
    if (bad := (time_s.diff() <= 0) | (intensity < 0)).any():
        raise InputError(
            f"{table.source}, row {bad.idxmax()}: time does not rise, or intensity is negative.",
            "Give rising times, and photoisomerisations per second.",
        )
    return light.tabulated(time_s.to_numpy(), intensity.to_numpy())
