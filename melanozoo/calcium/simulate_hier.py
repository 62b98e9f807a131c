"""A simulated experiment: cells in dishes under conditions, all slowly declining."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.calcium.recording.conditions import is_control
from melanozoo.calcium.recording.experiment import BEFORE
from melanozoo.calcium.renewal.curves import Steps
from melanozoo.calcium.renewal.intervals import FAMILIES
from melanozoo.calcium.results.posterior import spike_rate
from melanozoo.calcium.simulate import ERRORS, INTERVALS, listed_train, true_shape
from melanozoo.errors import InputError
from melanozoo.model import Simulation
from melanozoo.options import (
    Option,
    Options,
    integer,
    list_of,
    non_negative,
    number,
    positive,
    text,
)

OPTIONS = (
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
    *INTERVALS,
    *ERRORS,
)
_STEPS = 600


def simulate(rng: np.random.Generator, options: Options) -> Simulation:
    conditions, ratios, switch = options["conditions"], options["rate_ratio"], options["switch"]
    if len(set(conditions)) != len(ratios) or len(conditions) != len(ratios):
        raise InputError(
            f"There are {len(set(conditions))} conditions and {len(ratios)} values of rate_ratio.",
            "Give one for each.",
        )
    edges = np.union1d(np.linspace(0, options["end"], _STEPS + 1), min(switch or 0, options["end"]))
    times, shape, dishes = (edges[1:] + edges[:-1]) / 2, true_shape(options), options["dishes"]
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
            spikes = listed_train(
                rng, curve, shape * rng.lognormal(0, options["shape_sd"]), options
            )
            labels = {"condition": condition, "dish": place * dishes + dish + 1}
            labels["cell"] = place * options["cells"] + cell + 1
            frames.append(pd.DataFrame(labels | {"time_s": spikes if spikes.size else [np.nan]}))
    frame = pd.concat(frames, ignore_index=True).assign(start_s=0.0, end_s=options["end"])

    typical = spike_rate(options["intensity"] * np.r_[ratios, 1], options["refractory"])
    rates = xr.DataArray(typical, {"condition": [*conditions, BEFORE]})[: None if switch else -1]
    truth = {
        "population_rate": rates,
        "rate_ratio": rates / float(rates[-1 if switch and not is_control(conditions[0]) else 0]),
        "population_cv": xr.full_like(rates, FAMILIES[options["isi"]].cv(np.array(shape))),
        "cv_ratio": xr.ones_like(rates),
        "late_early_ratio": np.exp(0.75 * options["trend"]),
        "refractory_s": options["refractory"],
        **{name: options[name] for name in ("cell_sd", "shape_sd", "trend", "trend_sd")},
        **{
            name: options[name]
            for name in ["dish_sd"] * bool(dishes) + ["response_sd"] * bool(switch)
        },
        **{each.name: options[each.name] for each in ERRORS if options[each.name]},
    }
    return Simulation(frame if dishes else frame.drop(columns="dish"), xr.Dataset(truth))
