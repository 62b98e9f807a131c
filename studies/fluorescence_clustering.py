"""Does clustering leave one population whole, and find the types in a mixed one?

Trials are simulated, most about the mean chirp responses of 14 bipolar types (Franke et al. 2017).
Run as `python -m studies.fluorescence_clustering [PART]...`, with MELANOZOO_REAL_DATA set; the
parts are whole, pairs, shapes and types.
"""

import itertools
import sys

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.cluster import hierarchy
from scipy.ndimage import gaussian_filter1d

import melanozoo as mz
from melanozoo.fluorescence.simulate import Noise, frame_times
from studies.real_data import REAL_DATA

OFF_TYPES = ("BC1", "BC2", "BC3a", "BC3b", "BC4")


def simulate(rng, means, types, trials=4, uneven=False, shared_sd=0.0, noise_sd=0.15):
    """Uneven ROIs differ in gain by 40%, in noise by 30% and in offset; so do their trials.

    Odd and even ROIs are two scan fields, each with slow noise of `shared_sd` in all its ROIs.
    """
    times, parts = frame_times(31, 7.8125, trials, staggered=True), []
    fields = gaussian_filter1d(rng.standard_normal((2, len(times))), 3)
    fields *= shared_sd / fields.std()
    for number, kind in enumerate(types):
        mean = means[means["roi"] == kind]
        signal = np.interp(times["time_s"], mean["time_s"], mean["fluorescence"])
        gain, spread, offset = rng.normal(0, [0.4, 0.3, 1.0]) * uneven
        noise = Noise(noise_sd * np.exp(spread), skew=1.0 * uneven, gain_sd=0.2 * uneven)
        value = offset + noise.added_to(np.exp(gain) * signal, times, rng)
        parts.append(times.assign(fluorescence=value + fields[number % 2], roi=f"{kind}-{number}"))
    return pd.concat(parts, ignore_index=True)


def of_shapes(rng, shapes, each=5, trials=6, noise=None):
    """Trials of 12 s, with noise of 0.3."""
    times = frame_times(12, 8, trials, staggered=False)
    values = (
        (noise or Noise(0.3)).added_to(shape(times["time_s"].to_numpy()), times, rng)
        for shape in np.repeat(shapes, each)
    )
    return pd.concat(times.assign(fluorescence=value, roi=roi) for roi, value in enumerate(values))


SHAPES = {
    "periodic": [np.sin, lambda t: -np.sin(t), lambda t: np.exp(-t / 4) * np.sin(t)],
    "slow step": [
        lambda t, size=size: np.sin(3 * t) + size * special.expit(t - 6) for size in (-0.5, 0, 0.5)
    ],
}


def adjusted_rand(first, second):
    table = pd.crosstab(np.asarray(first), np.asarray(second)).to_numpy()
    both, a, b, total = (
        special.comb(n, 2).sum() for n in (table, table.sum(0), table.sum(1), table.sum())
    )
    return (both - a * b / total) / ((a + b) / 2 - a * b / total)


def ward(responses, count):
    return hierarchy.fcluster(
        hierarchy.linkage(stats.zscore(responses, axis=1), "ward"), count, "maxclust"
    )


def shapes(_):
    for name, kinds in SHAPES.items():
        rng = np.random.default_rng(3)
        found = [mz.cluster(of_shapes(rng, kinds)).clusters["cluster"] for _ in range(20)]
        right = sum(adjusted_rand(each, np.arange(15) // 5) == 1 for each in found)
        print(f"Three {name} types, 5 ROIs each: exactly those in {right} of 20", flush=True)


def types(means, fields=2):
    kinds = np.repeat(means["roi"].unique(), 10)
    for noise_sd, uneven in itertools.product((0.15, 0.3), (False, True)):
        rng, rows = np.random.default_rng(4), []
        for _ in range(fields):
            table = simulate(rng, means, kinds, uneven=uneven, noise_sd=noise_sd)
            result = mz.cluster(table)
            found = {
                "ours": result.clusters["cluster"],
                "told 14": mz.cluster(table, clusters=14).clusters["cluster"],
                "Ward, trial means": ward(
                    table["fluorescence"].to_numpy().reshape(140, 4, -1).mean(axis=1), 14
                ),
                "Ward, smoothed": ward(result._field.responses, 14),
            }
            rows.append(
                {name: adjusted_rand(kinds, each) for name, each in found.items()}
                | {"clusters": found["ours"].max()}
            )
        print(
            f"14 types, {noise_sd=}, {uneven=}:",
            pd.DataFrame(rows).mean().round(2).to_dict(),
            flush=True,
        )


def whole(means):
    types = means["roi"].unique()
    cases = {
        "12 ROIs": (12, {}),
        "12 uneven ROIs": (12, {"uneven": True}),
        "5 uneven ROIs": (5, {"uneven": True}),
        "12 ROIs in two fields with shared noise": (12, {"shared_sd": 0.1}),
        "12 ROIs of one trial": (12, {"trials": 1}),
    }
    for number, (name, (rois, case)) in enumerate(cases.items()):
        rng = np.random.default_rng([1, number])
        tables = (simulate(rng, means, [types[i % 14]] * rois, **case) for i in range(56))
        whole = [
            mz.cluster(table, replicates=199).clusters["cluster"].max() == 1 for table in tables
        ]
        print(f"One type, {name}: left whole in {sum(whole)} of {len(whole)}", flush=True)


def pairs(means):
    types, rng, found = means["roi"].unique(), np.random.default_rng(2), []
    for _ in range(30):
        pair = rng.choice(OFF_TYPES), rng.choice([kind for kind in types if kind not in OFF_TYPES])
        table = simulate(rng, means, np.repeat(pair, 6), uneven=True)
        found.append(mz.cluster(table).clusters["cluster"].to_numpy())
    apart = sum(not set(c[:6]) & set(c[6:]) for c in found)
    exact = sum(len(set(c[:6])) == len(set(c[6:])) == 1 and c[0] != c[6] for c in found)
    print(f"One OFF and one ON type, 6 uneven ROIs each: apart in {apart} of 30, exact in {exact}")


def main(*parts):
    means = pd.read_csv(REAL_DATA / "fluorescence" / "bipolar_type_means.csv.gz")
    for part in (whole, pairs, shapes, types):
        if part.__name__ in parts or not parts:
            part(means.query("condition == 'local'"))


if __name__ == "__main__":
    main(*sys.argv[1:])
