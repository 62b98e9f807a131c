"""Simulated cells and experiments, the options that they take, and their true values."""

from collections.abc import Callable
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.calcium.recording.experiment import BEFORE, is_control
from melanozoo.calcium.recording.trains import ISI, time_bins
from melanozoo.calcium.renewal.process import (
    FAMILIES,
    Polyline,
    Renewal,
    Steps,
    as_listed,
    draw_train,
    midpoints,
    spike_rate,
)
from melanozoo.errors import InputError
from melanozoo.model import Simulation
from melanozoo.options import (
    Option,
    Options,
    between,
    choice,
    integer,
    list_of,
    non_negative,
    number,
    positive,
    text,
)
from melanozoo.stats.arrays import Array

WINDOW: Options = MappingProxyType({"start": 0, "end": 20})
"""That of the default simulations."""
_DEFAULT_INFORMATION = 10.0
_MOST_SPIKES = 5_000_000
_CELL_STEPS, _EXPERIMENT_STEPS = 20_000, 600


def cosines(times: Array) -> Array:
    """The intensity of the thesis's figure 2.2."""
    return 2 * np.cos(times / 2) + np.cos(times / 4) + 2.8


def _intensity(value: Any) -> Any:
    if callable(value) or (isinstance(value, str) and value.strip() == "cosines"):
        return value
    try:
        rates = list_of(non_negative)(value)
    except ValueError:
        rates = []
    if not any(rates):
        raise ValueError("a rate above 0, several such as 2,5,1, or the word cosines")
    return rates


_INTERVALS = (
    ISI,
    Option("isi_shape", None, positive, "The family's shape; by default a CV of about 0.3."),
    Option("refractory", 0.0, non_negative, "The refractory period in seconds."),
)
_ERRORS = (
    Option("missed_share", 0.0, between(0, 0.5), "The share of spikes that a detector misses."),
    Option("false_share", 0.0, between(0, 0.5), "The share of the listed spikes that it invents."),
)
EXPERIMENT_SIMULATION = (
    Option("conditions", ["control", "drug"], list_of(text), "Their names."),
    Option("rate_ratio", [1.0, 0.6], list_of(positive), "What each multiplies the intensity by."),
    Option("intensity", 0.04, positive, "A typical cell's, per second."),
    Option("cells", 10, integer(1, 5000), "Cells under each condition."),
    Option("cell_sd", 0.3, non_negative, "The sd of the cells' log intensities."),
    Option("shape_sd", 0.4, non_negative, "The sd of their log shapes."),
    Option("dishes", 0, integer(0, 5000), "Dishes that each condition's cells are shared among."),
    Option("dish_sd", 0.25, non_negative, "The sd of the dishes' log intensities."),
    Option("trend", -0.3, number, "The change in log intensity over the recording."),
    Option("trend_sd", 0.2, non_negative, "The sd of the cells' own trends."),
    Option("switch", None, positive, "When the conditions begin, if not at the start."),
    Option("response_sd", 0.2, non_negative, "The sd of the log of the cells' responses to it."),
    Option("end", 900.0, positive, "The length of the recording in seconds."),
    *_INTERVALS,
    *_ERRORS,
)


def cell_simulation(intensity: list[float] | str, joined: str) -> tuple[Option, ...]:
    return (
        Option(
            "intensity",
            intensity,
            _intensity,
            "Rates per second, spread evenly over the window; cosines; in Python, any function.",
        ),
        Option("between", joined, choice("lines", "steps"), "How those rates are joined."),
        *_INTERVALS,
        Option("end", 20.0, positive, "The length of the recording in seconds."),
        Option("trials", 1, integer(1, 10_000), "Trains for each cell."),
        Option("cells", 1, integer(1, 10_000), "Cells, all of the same intensity."),
        *_ERRORS,
    )


def _true_shape(options: Options) -> float:
    family = FAMILIES[options["isi"]]
    if options["isi_shape"] not in (None, 1) and not family.has_shape:
        raise InputError("Poisson intervals have no shape.", "Leave isi_shape out.")
    return options["isi_shape"] or family.shape_for(_DEFAULT_INFORMATION)


def _listed_train(rng: np.random.Generator, curve: Steps, shape: float, options: Options) -> Array:
    """One train over the curve's window, with the options' refractory period and errors."""
    span, missed, false = curve.edges[[0, -1]], options["missed_share"], options["false_share"]
    mean = float(curve.integral(span[1]) / np.ptp(span))
    if (expected := mean * np.ptp(span) * options.get("trials", 1)) > _MOST_SPIKES:
        raise InputError(
            f"That would be about {expected:.2g} spikes.", "Lower the intensity, end or trials."
        )
    false_rate = false / (1 - false) * (1 - missed) * mean / (1 + options["refractory"] * mean)
    process = Renewal(curve, shape, options["refractory"], missed, false, false_rate)
    spikes = draw_train(rng, process, FAMILIES[options["isi"]], span, _MOST_SPIKES)
    return as_listed(rng, spikes, process, span) if missed or false else spikes


def _true_errors(options: Options) -> dict[str, float]:
    return {each.name: options[each.name] for each in _ERRORS if options[each.name]}


def simulate_cells(rng: np.random.Generator, options: Options) -> Simulation:
    family, end, refractory = FAMILIES[options["isi"]], options["end"], options["refractory"]
    shape = _true_shape(options)
    intensity = _intensity_function(options)
    edges = np.linspace(0, end, _CELL_STEPS + 1)
    curve = Steps(edges, midpoints(intensity(edges)))
    trains = {
        (cell + 1, trial + 1): pd.Series(_listed_train(rng, curve, shape, options))
        for cell, trial in np.ndindex(options["cells"], options["trials"])
    }
    joined = pd.concat(trains, names=["cell", "trial"]).rename("time_s")
    spikes = joined.reset_index(["cell", "trial"]).reset_index(drop=True)
    single = [name for name in ("cell", "trial") if options[f"{name}s"] == 1]

    _, times = time_bins((0, end), int((spikes["cell"] == 1).sum()))
    quarters = intensity((np.arange(4000) + 0.5) * end / 4000).reshape(4, -1).mean(axis=1)
    truth = {
        "intensity": ("time", intensity(times)),
        "mean_intensity": quarters.mean(),
        "late_early_ratio": quarters[-1] / quarters[0] if quarters[0] else np.inf,
        "isi_shape": shape,
        "isi_cv": family.cv(np.array(shape)),
        "refractory_s": refractory,
        **_true_errors(options),
    }
    if options["between"] == "steps" and isinstance(options["intensity"], list):
        truth["n_changes"] = np.count_nonzero(np.diff(options["intensity"]))
    return Simulation(spikes.drop(columns=single), xr.Dataset(truth, {"time": times}))


def _intensity_function(options: Options) -> Callable[[Array], Array]:
    given, end = options["intensity"], options["end"]
    if isinstance(given, str):
        return cosines
    if callable(given):
        return lambda times: _checked(given(times), times)
    if options["between"] == "steps" or len(given) == 1:
        return Steps(np.linspace(0, end, len(given) + 1), np.array(given)).at
    return Polyline(np.linspace(0, end, len(given)), np.array(given)).at


def _checked(rates: Any, times: Array) -> Array:
    rates = np.broadcast_to(np.asarray(rates, float), times.shape)
    if (bad := ~(np.isfinite(rates) & (rates >= 0))).any():
        raise InputError(
            f"The intensity is {rates[bad][0]:.3g} at {times[bad][0]:.4g} s.",
            "Give a function that is finite and never negative.",
        )
    return rates


def simulate_experiment(rng: np.random.Generator, options: Options) -> Simulation:
    """Cells in dishes under conditions, all slowly declining."""
    conditions, ratios, switch = options["conditions"], options["rate_ratio"], options["switch"]
    if len(set(conditions)) != len(ratios) or len(conditions) != len(ratios):
        raise InputError(
            f"There are {len(set(conditions))} conditions and {len(ratios)} values of rate_ratio.",
            "Give one for each.",
        )
    edges = np.linspace(0, options["end"], _EXPERIMENT_STEPS + 1)
    edges = np.union1d(edges, min(switch or 0, options["end"]))
    times, shape, dishes = midpoints(edges), _true_shape(options), options["dishes"]
    frames = []
    for place, (condition, ratio) in enumerate(zip(conditions, ratios, strict=True)):
        of_dishes = options["dish_sd"] * rng.standard_normal(int(dishes)) if dishes else np.zeros(1)
        for cell in range(options["cells"]):
            dish = cell * of_dishes.size // options["cells"]
            level = of_dishes[dish] + rng.normal(0, options["cell_sd"])
            trend = rng.normal(options["trend"], options["trend_sd"]) * (times / edges[-1] - 0.5)
            response = np.log(ratio) + (rng.normal(0, options["response_sd"]) if switch else 0)
            logs = level + trend + response * (times > (switch or 0))
            curve = Steps(edges, options["intensity"] * np.exp(logs))
            own_shape = shape * rng.lognormal(0, options["shape_sd"])
            spikes = _listed_train(rng, curve, own_shape, options)
            labels = {"condition": condition, "dish": place * dishes + dish + 1}
            labels["cell"] = place * options["cells"] + cell + 1
            frames.append(pd.DataFrame(labels | {"time_s": spikes if spikes.size else [np.nan]}))
    frame = pd.concat(frames, ignore_index=True).assign(start_s=0.0, end_s=options["end"])

    typical = spike_rate(options["intensity"] * np.r_[ratios, 1], options["refractory"])
    rates = xr.DataArray(typical, {"condition": [*conditions, BEFORE]})[: None if switch else -1]
    given = ["cell_sd", "shape_sd", "trend", "trend_sd"]
    given += ["dish_sd"] * bool(dishes) + ["response_sd"] * bool(switch)
    truth = {
        "population_rate": rates,
        "rate_ratio": rates / float(rates[-1 if switch and not is_control(conditions[0]) else 0]),
        "population_cv": xr.full_like(rates, FAMILIES[options["isi"]].cv(np.array(shape))),
        "cv_ratio": xr.ones_like(rates),
        "late_early_ratio": np.exp(0.75 * options["trend"]),
        "refractory_s": options["refractory"],
        **{name: options[name] for name in given},
        **_true_errors(options),
    }
    return Simulation(frame if dishes else frame.drop(columns="dish"), xr.Dataset(truth))
