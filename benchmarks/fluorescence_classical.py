"""The GP beside the classical pipeline, by their error about simulated chirp responses."""

import numpy as np

import melanozoo as mz
from benchmarks.harness import Row
from melanozoo.fluorescence.results.plot_parts import interpolated_trials
from melanozoo.options import resolve_options
from melanozoo.registry import get_model

DATA_SETS = 10


def errors(seed):
    model = get_model("fluorescence-gp")
    options = resolve_options(model.simulation_options, {})
    simulated = model.simulate(np.random.default_rng(seed), options)
    table, truth = simulated.data, simulated.truth["latent"]
    grid = truth["time"].to_numpy()
    fit = mz.fit("fluorescence-gp", table, method="map", warp="chirp", quiet=True)
    ours = fit.predict(truth["time"].to_series().to_frame("time_s"))["mean"].to_numpy()
    trial = table["trial"].factorize()[0]
    trials = interpolated_trials(
        table["time_s"].to_numpy(), trial, table["fluorescence"].to_numpy(), grid
    )
    return [
        np.sqrt(np.mean((curve - truth.to_numpy()) ** 2)) for curve in (ours, trials.mean(axis=0))
    ]


def rows():
    ours, classical = np.mean([errors(seed) for seed in range(DATA_SETS)], axis=0)
    case = f"{DATA_SETS} simulated chirp responses, method=map, warp=chirp"
    yield Row(case, "RMSE about the true signal", ours, classical, "frame average, spline, mean")
