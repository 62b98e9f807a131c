"""What `simulate` takes for the calcium models, and the truth that it returns."""

from __future__ import annotations

from collections.abc import Callable
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.calcium.recording.data import ISI
from melanozoo.calcium.recording.trains import time_bins
from melanozoo.calcium.renewal.curves import Polyline, Steps
from melanozoo.calcium.renewal.intervals import FAMILIES
from melanozoo.calcium.renewal.process import Renewal, as_listed, draw_train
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
    positive,
)
from melanozoo.stats.arrays import Array

WINDOW: Options = MappingProxyType({"start": 0, "end": 20})
"""That of the default simulations."""
_DEFAULT_INFORMATION = 10.0
_CELLS = 20_000
_MOST_SPIKES = 5_000_000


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


INTERVALS = (
    ISI,
    Option("isi_shape", None, positive, "The family's shape; by default a CV of about 0.3."),
    Option("refractory", 0.0, non_negative, "The refractory period in seconds."),
)
ERRORS = (
    Option("missed_share", 0.0, between(0, 0.5), "The share of spikes that a detector misses."),
    Option("false_share", 0.0, between(0, 0.5), "The share of the listed spikes that it invents."),
)


def true_shape(options: Options) -> float:
    family = FAMILIES[options["isi"]]
    if options["isi_shape"] not in (None, 1) and not family.has_shape:
        raise InputError("Poisson intervals have no shape.", "Leave isi_shape out.")
    return options["isi_shape"] or family.shape_for(_DEFAULT_INFORMATION)


def listed_train(rng: np.random.Generator, curve: Steps, shape: float, options: Options) -> Array:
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


def simulation_options(intensity: list[float] | str, joined: str) -> tuple[Option, ...]:
    return (
        Option(
            "intensity",
            intensity,
            _intensity,
            "Rates per second, spread evenly over the window; cosines; in Python, any function.",
        ),
        Option("between", joined, choice("lines", "steps"), "How those rates are joined."),
        *INTERVALS,
        Option("end", 20.0, positive, "The length of the recording in seconds."),
        Option("trials", 1, integer(1, 10_000), "Trains for each cell."),
        Option("cells", 1, integer(1, 10_000), "Cells, all of the same intensity."),
        *ERRORS,
    )


def simulate(rng: np.random.Generator, options: Options) -> Simulation:
    family, end, refractory = FAMILIES[options["isi"]], options["end"], options["refractory"]
    shape = true_shape(options)
    intensity = _intensity_function(options)
    edges = np.linspace(0, end, _CELLS + 1)
    rates = intensity(edges)
    curve = Steps(edges, (rates[1:] + rates[:-1]) / 2)
    trains = {
        (cell + 1, trial + 1): pd.Series(listed_train(rng, curve, shape, options))
        for cell, trial in np.ndindex(options["cells"], options["trials"])
    }
    spikes = (
        pd.concat(trains, names=["cell", "trial"])
        .rename("time_s")
        .reset_index(["cell", "trial"])
        .reset_index(drop=True)
    )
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
        **{each.name: options[each.name] for each in ERRORS if options[each.name]},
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
