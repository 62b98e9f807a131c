"""Do the rates' intervals hold, and the verdicts pass, on simulated cells with a rig's faults?

python -m studies.melanopsin_rig [CELLS [AT_FULL_LENGTH [FAULT ...]]]

Each cell has 90 s at 50 Hz, three pulses, and white noise of 2% of its gain. The first cells of
each fault are fitted at the default settings, and the rest with one short chain.
"""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd

from melanozoo.fitting.datasets import gather
from melanozoo.fitting.one_fit import Job
from melanozoo.melanopsin.models.single import MODEL, TRUE_RATES
from melanozoo.melanopsin.simulate import Light, simulate_cells
from melanozoo.model import Run
from melanozoo.options import resolve_options

PROTOCOL = (
    *(Light(5), Light(10, blue=1), Light(20), Light(10, green=1)),
    *(Light(10), Light(10, blue=1), Light(25)),
)
CLEAN = {"sample_rate_hz": 50, "sigma": 8, "rho": 0, "cells": 2}
CLEAN |= dict.fromkeys(("drift", "leak", "rundown", "lag_s", "blips"), 0)
EACH = {
    "wander": {"drift": 0.012, "drift_time_s": 8},
    "leak": {"leak": 0.03},
    "rundown": {"rundown": 0.12},
    "lag": {"lag_s": 0.15},
    "blips": {"blips": 6},
}
ALL = {name: value for fault in EACH.values() for name, value in fault.items()} | {"hum": 0.02}
FAULTS = {"all": ALL, "none": {}, **EACH, "early": {"light_shift_s": -0.005}, "settling": {}}
SHORT = (1, 60, 200)  # chains, warm-up and draws


def simulated(fault: str, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """One cell of a population, so that the rates differ from seed to seed."""
    rng = np.random.default_rng([list(FAULTS).index(fault), seed])
    options = resolve_options(MODEL.simulation_options, CLEAN | FAULTS[fault])
    simulation = simulate_cells(rng, options, {"all": TRUE_RATES}, [PROTOCOL])
    cell = pd.DataFrame(simulation.data).query("cell == 'c01'")
    if fault == "settling":  # a seal that settles, under a slow wave: no walk looks like this
        wave = np.sin(2 * np.pi * (cell["time_s"] / rng.uniform(20, 60) + rng.random()))
        settling = rng.normal(0, 0.03) * np.exp(-cell["time_s"] / 20)
        cell = cell.assign(current=cell["current"] + 400 * (settling + 0.01 * wave))
    return cell, simulation.truth["rate"].sel(cell="c01").to_series()


def trial(fault: str, seed: int, full_length: bool) -> dict[str, float]:
    cell, true = simulated(fault, seed)
    options = resolve_options([*MODEL.options, *MODEL.reader_options], {})
    (dataset,) = gather(MODEL, cell, options, {}, {}).datasets.values()
    run = Run(seed, MODEL.chains, MODEL.warmup, MODEL.draws) if full_length else Run(seed, *SHORT)
    fit = Job(MODEL, dataset, options, {}, run).execute(diagnose=False)
    rates = fit.posterior["rate"].sel(cell="c01", transition=true.index)
    low, high = rates.quantile([0.025, 0.975], ("chain", "draw")).to_numpy()
    return {
        "rates inside": float(np.mean((low < true) & (true < high))),
        "describes the data": all(check.passed or check.advisory for check in MODEL.check(fit)),
        "both verdicts": fit.diagnose().passed if full_length else np.nan,
        **{f"{name} width": x for name, x in zip(true.index, np.log(high / low), strict=True)},
    }


def main(cells: str = "200", at_full_length: str = "10", *faults: str) -> None:
    for fault in faults or FAULTS:
        trials = [trial(fault, seed, seed < int(at_full_length)) for seed in range(int(cells))]
        print(fault, pd.DataFrame(trials).astype(float).mean().round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
