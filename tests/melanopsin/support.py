"""Awkward recordings, and the plain sample-by-sample arithmetic that the models must equal."""

import numpy as np
import pandas as pd
from scipy import linalg

import melanozoo as mz
from melanozoo.engines import Density
from melanozoo.io import read_table
from melanozoo.melanopsin.inference.stan_data import (
    RIG_NAMES,
    cell_problems,
    first_guess,
    stan_data,
    start_at,
)
from melanozoo.options import resolve_options
from melanozoo.registry import get_model
from melanozoo.results.summary import scalars

CLEAN = dict.fromkeys(("drift", "leak", "rundown", "lag_s", "blips"), 0)


def checks(fit):
    return {check.name: check for check in fit.diagnose().model_checks}


def prepared(name, frame, **options):
    model = get_model(f"melanopsin-{name}")
    settings = resolve_options(model.options, options)
    return model, model.prepare(read_table(frame, model.columns), settings)


def unfitted_cells(problem, priors, prior_only=False, **given):
    """Each cell's Stan data, its density, and a point to scatter about."""
    found = []
    for cell in cell_problems(problem, priors, [priors[name] for name in problem.scheme.names]):
        data = stan_data(cell, 0.0, prior_only) | {"floor_sd": 0.01 * cell.binned.span} | given
        density = Density(problem.scheme.program, data | {"pointwise": 1})
        start = start_at(data, first_guess(cell) | {"log_rate": cell.usual_logs})
        found.append((data, density, density.unconstrain(start)))
    return found


def rig_of(values):
    """One cell's terms as numbers, with those that are switched off."""
    off = dict.fromkeys((*RIG_NAMES, "rho"), 0.0) | {"gain": 1.0}
    return {name: np.ravel(values.get(name, absent))[0] for name, absent in off.items()}


def sweep_frame(segments, step_s, **labels):
    """From (samples, blue, green, intensity, wavelength_nm) for each stretch."""
    counts, *columns = zip(*segments, strict=True)
    names = ("blue", "green", "intensity", "wavelength_nm")
    light = {n: np.repeat(c, counts) for n, c in zip(names, columns, strict=False)}
    return pd.DataFrame({"time_s": step_s * np.arange(sum(counts)) - 1.0, **light, **labels})


def awkward_recording(rng, cells=3, one_light=False):
    """Cells that differ in rate, length, sign and protocol, with gaps and uneven steps."""
    green = 0 if one_light else 1
    protocols = [
        [(12, 0, 0, 0, 0), (70, 1, 0, 2, 470), (90, 0, 0, 0, 0), (40, 1 - green, green, 2, 560)],
        [(30, 1, 0, 1, 430), (1, 0, 0, 0, 0), (25, 1, green, 2, 520), (2, 1, 0, 0.5, 600)]
        + [(9, 0, 0, 0, 0), (4, 1, 0, 2, 470)] * 3,
    ]
    frames = []
    for cell in range(cells):
        for sweep, protocol in enumerate(protocols[: 2 - cell % 2]):
            step_s = 0.2 / (1 + cell % 2)
            labels = {"cell": f"c{cell}", "sweep": f"s{sweep}", "species": "ab"[cell // 2]}
            frame = sweep_frame(protocol, step_s, **labels)
            if cell != 1:
                frame["time_s"] += rng.uniform(-0.08, 0.08, len(frame)) * step_s
            response = frame["blue"].ewm(span=12).mean() + rng.normal(0, 0.05, len(frame))
            frame["current"] = 30 + (-1) ** cell * 200 * response
            frame.loc[rng.random(len(frame)) < 0.05, "current"] = np.nan
            frames.append(frame.drop(index=[20, 21, 22, 40]))
    return pd.concat(frames, ignore_index=True)


def step_rates(value, row, level):
    """R to M, M to R, M to E and E to M in one row's light."""
    rates = []
    for step, spectrum in (("on", "on"), ("off", "off"), ("to_e", "off"), ("from_e", "on")):
        dark = lit = value.get(f"dark_{step}", 0.0)
        if row.green:
            lit = value.get(f"green_{step}", lit)
        if row.blue:
            lit = value.get(f"blue_{step}", lit)
        if row.blue and f"light_{step}" in value:
            lit = dark + value[f"light_{step}"] * absorbance(value, spectrum, row.wavelength_nm)
        rates.append(dark + level * (lit - dark))
    return rates


def absorbance(value, spectrum, nm):
    peak = value[f"peak_{spectrum}_nm"]
    if (width := value.get(f"width_{spectrum}_nm")) is not None:
        return np.exp(-((nm - peak) ** 2) / (2 * width**2))
    x, a = peak / nm, 0.8795 + 0.0459 * np.exp(-((peak - 300) ** 2) / 11940)
    terms = np.exp([69.7 * (a - x), 28 * (0.922 - x), -14.9 * (1.104 - x)])
    beta = 0.26 * np.exp(-(((nm - (189 + 0.315 * peak)) / (-40.5 + 0.195 * peak)) ** 2))
    return 1 / (terms.sum() + 0.674) + beta


def stepped_active(sweep, value, initial=None, brightest=1.0):
    """M at each row: the paper's recursion for two states, and expm for three."""
    sweep = sweep.assign(**{n: v for n, v in (("green", 0), ("intensity", 1)) if n not in sweep})
    active, silent, woken = initial or 0.0, 0.0, initial is not None
    path = [active]
    for row, step_s in zip(sweep.itertuples(), np.diff(sweep["time_s"]), strict=False):
        woken = woken or row.blue or row.green
        on, off, to_e, from_e = step_rates(value, row, row.intensity / brightest)
        if woken and (to_e or from_e):
            generator = np.array([[-on, on, 0], [off, -off - to_e, to_e], [0, from_e, -from_e]])
            state = np.array([1 - active - silent, active, silent])
            _, active, silent = state @ linalg.expm(generator * step_s)
        elif woken and on + off:
            p_on, p_off = np.array([on, off]) / (on + off) * (1 - np.exp(-(on + off) * step_s))
            active += p_on * (1 - active) - p_off * active
        path.append(active)
    return np.array(path)


def bin_windows(binned):
    """Each bin's (from, to): a window with the centre and the spread of its samples' times."""
    half = np.maximum(np.sqrt(3) * binned.bins.spread_s, binned.step_s / 200)
    return np.c_[binned.bins.centre_s - half, binned.bins.centre_s + half]


def window_means(sweep, value, windows, lag_s, shift_s, initial=None, brightest=1.0):
    """The lagged M, averaged over each (from, to), by one matrix exponential a row."""
    sweep = sweep.assign(**{n: v for n, v in (("green", 0), ("intensity", 1)) if n not in sweep})
    first, woken = initial or 0.0, initial is not None
    changes = np.append(sweep["time_s"].iloc[0] - 100, sweep["time_s"] + shift_s)
    rates = [(0, 0, 0, 0)]
    for row in sweep.itertuples():
        woken = woken or row.blue or row.green
        rates.append(np.multiply(step_rates(value, row, row.intensity / brightest), bool(woken)))
    follows, direct = (1 / lag_s, 0) if lag_s else (0, 1)
    generators = [  # of R, M, E, the lagged M, and its integral
        np.array(
            [
                [-on, on, 0, 0, 0],
                [off, -off - to_e, to_e, follows, direct],
                [0, from_e, -from_e, 0, 0],
                [0, 0, 0, -follows, 1 - direct],
                [0, 0, 0, 0, 0],
            ]
        )
        for on, off, to_e, from_e in rates
    ]
    states = [np.array([1 - first, first, 0, first, 0])]
    for step in linalg.expm(np.array(generators[:-1]) * np.diff(changes)[:, None, None]):
        states.append(states[-1] @ step)

    def integral(time_s):
        row = np.searchsorted(changes, time_s) - 1
        return (states[row] @ linalg.expm(generators[row] * (time_s - changes[row])))[-1]

    return np.array([(integral(end) - integral(start)) / (end - start) for start, end in windows])


def quick_fit(name, data, **settings):
    short = {"chains": 2, "warmup": 120, "draws": 150, "quiet": True, "jobs": 1}
    return mz.fit(f"melanopsin-{name}", data, **short | settings)


def standard_scores(fit, truth, variable):
    """How many posterior sds each true value lies from its mean, on the log scale."""
    names, draws = scalars(fit.posterior[variable])
    logs = np.log(draws.reshape(len(names), -1))
    return (logs.mean(axis=1) - np.log([truth[name] for name in names])) / logs.std(axis=1)
