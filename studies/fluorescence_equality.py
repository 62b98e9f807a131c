"""The equality test's false positive rate, and its power beside the classical pipeline's.

All data are simulated: the first 12 s of the chirp at 7.8 frames a second.
Run as `python -m studies.fluorescence_equality [text]`, to run only the cases whose name has it.
"""

import sys

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import melanozoo as mz
from melanozoo.fluorescence.results.plot_parts import interpolated_trials
from melanozoo.fluorescence.simulate import Noise, chirp_response, frame_times

REPLICATES = 199
ALL_AT_ONCE = {"noise": Noise(skew=2, gain_sd=0.3), "drop": 0.1, "correlation": 0.6}
NULLS = {
    "3 and 9 trials": {"sizes": (3, 9)},
    "4 and 12, the 4 twice as noisy": {"sizes": (4, 12), "noisier": 2.0},
    "4 and 4, skewness 2": {"sizes": (4, 4), "noise": Noise(skew=2)},
    "6 and 6, gain sd 30%": {"sizes": (6, 6), "noise": Noise(gain_sd=0.3)},
    "3 and 9, skewed, gain, correlated, 10% missing": {"sizes": (3, 9), **ALL_AT_ONCE},
    "2 and 3 (rotation), skewed, gain": {"sizes": (2, 3), "noise": Noise(skew=2, gain_sd=0.3)},
    "1 and 1 (signs), skewed": {"sizes": (1, 1), "noise": Noise(skew=2)},
}
SURROUNDS = (0.55, 0.6, 0.7)


def simulate(rng, sizes, noise=None, surround=0.5, drop=0.0, correlation=0.0, noisier=1.0):
    noise, parts = noise or Noise(), []
    for condition, trials, strength in zip("ab", sizes, (0.5, surround), strict=True):
        table = frame_times(12, 7.8125, trials, staggered=True)
        signal = chirp_response(1.0, strength)(table["time_s"].to_numpy())
        value = noise.added_to(signal, table, rng)
        if condition == "a":
            value = signal + noisier * (value - signal)
        if correlation:
            white = noise.sd * rng.standard_normal((trials, len(table) // trials))
            value += lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white).ravel()
        value[rng.random(len(value)) < drop] = np.nan
        parts.append(table.assign(fluorescence=value, condition=condition))
    return pd.concat(parts, ignore_index=True)


def classical_p_value(table, rng):
    """The largest t of the spline-interpolated trials, under the same permutations."""
    trial = table.groupby(["condition", "trial"]).ngroup().to_numpy()
    time, value = table["time_s"].to_numpy(), table["fluorescence"].to_numpy()
    curves = interpolated_trials(time, trial, value, np.arange(0.1, 11.8, 0.032))
    half = len(curves) // 2
    orders = np.tile(np.arange(len(curves)), (REPLICATES + 1, 1))
    orders[1:] = rng.permuted(orders[1:], axis=1)
    first, second = curves[orders[:, :half]], curves[orders[:, half:]]
    spread = np.sqrt(first.var(axis=1) + second.var(axis=1))
    largest = np.abs((first.mean(axis=1) - second.mean(axis=1)) / spread).max(axis=1)
    return np.mean(largest >= largest[0] - 1e-9)


def false_positives(only, data_sets=500):
    print(f"Rejections at 5% in {data_sets} null data sets: largest z, Euler characteristic")
    for number, (name, case) in enumerate(NULLS.items()):
        if only not in name:
            continue
        rng = np.random.default_rng([1, number])
        results = (
            mz.test_equality(simulate(rng, **case), seed=seed, replicates=REPLICATES)
            for seed in range(data_sets)
        )
        rates = np.mean([(r.p_value <= 0.05, r.p_euler <= 0.05) for r in results], axis=0)
        print(f"  {name}: {rates[0]:.1%}, {rates[1]:.1%}", flush=True)


def power(data_sets=100):
    print(f"Power in {data_sets} data sets of 6 and 6 trials; coverage of the 95% band")
    for number, surround in enumerate(SURROUNDS):
        rng, found = np.random.default_rng([2, number]), []
        for seed in range(data_sets):
            table = simulate(rng, (6, 6), surround=surround)
            result = mz.test_equality(table, seed=seed, replicates=REPLICATES)
            band = result.difference
            truth = chirp_response()(band["time_s"]) - chirp_response(1.0, surround)(band["time_s"])
            p_values = result.p_value, result.p_euler, classical_p_value(table, rng)
            covered = ((band["lower"] <= truth) & (truth <= band["upper"])).all()
            found.append([*(p <= 0.05 for p in p_values), covered])
        z, euler, classical, coverage = np.mean(found, axis=0)
        print(
            f"  largest difference {np.abs(truth).max() / Noise().sd:.2f} noise sds: largest z "
            f"{z:.0%}, Euler {euler:.0%}, classical {classical:.0%}; coverage {coverage:.0%}",
            flush=True,
        )


if __name__ == "__main__":
    wanted = " ".join(sys.argv[1:])
    false_positives(wanted)
    if wanted in "power":
        power()
