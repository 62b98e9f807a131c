"""A plain, slow likelihood from SciPy's distributions, and data as the models prepare them."""

import itertools

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

from melanozoo.engines.embedded import bind
from melanozoo.engines.programs import program_path
from melanozoo.io import Table
from melanozoo.options import resolve_options

SHORT = {"chains": 2, "warmup": 150, "draws": 200, "jobs": 1, "quiet": True}
SHAPES = {"poisson": 1.0, "gamma": 4.0, "inverse-gaussian": 3.0, "lognormal": 0.15, "weibull": 2.2}


def distribution(isi, shape):
    if isi == "poisson":
        return stats.expon()
    if isi == "gamma":
        return stats.gamma(shape, scale=1 / shape)
    if isi == "inverse-gaussian":
        return stats.invgauss(1 / shape, scale=shape)
    if isi == "lognormal":
        return stats.lognorm(np.sqrt(2 * shape), scale=np.exp(-shape))
    return stats.weibull_min(shape, scale=1 / special.gamma(1 + 1 / shape))


def log_likelihood(trials, intensity, corners, isi, shape, refractory, start, end):
    """`corners` are the times at which the intensity jumps or bends."""

    def area(begin, stop):
        inside = [begin, *(time for time in corners if begin < time < stop), max(begin, stop)]
        pieces = itertools.pairwise(inside)
        return sum(integrate.fixed_quad(intensity, a, b, n=2)[0] for a, b in pieces)

    law, total = distribution(isi, shape), 0.0
    for times in trials:
        if start is not None:
            total += np.log(intensity(times[0])) - area(start, times[0])
        for before, time in itertools.pairwise(times):
            total += np.log(intensity(time)) + law.logpdf(area(before + refractory, time))
        if end is not None:
            total += law.logsf(area(times[-1] + refractory, end))
    return total


def table_of(trials):
    numbers = np.repeat(np.arange(len(trials)), [len(times) for times in trials]).astype(str)
    return pd.DataFrame({"trial": numbers, "time_s": np.concatenate(trials)})


def prepare(model, trials, **options):
    table = Table(table_of(trials), "spikes.csv")
    return model.prepare(table, resolve_options(model.options, options))


def stan_total(program, data, trains, shape, refractory, **values):
    values = {"missed_share": [], "false_share": []} | values
    values["isi_shape"] = [shape] * trains.family.has_shape
    values["refractory_s"] = [refractory] * (trains.refractory is None)
    posterior, prior = (bind(program_path(program), data | {"prior_only": i}) for i in (0, 1))
    point = posterior.unconstrain(values)
    return posterior.log_prob_grad(point)[0] - prior.log_prob_grad(point)[0]


def log_rate(trains, intensity, refractory):
    estimated = refractory if trains.refractory is None else 0
    return np.log(intensity * (1 - estimated / trains.gaps.mean()))


def failed(fitted):
    return {check.name for check in fitted.diagnose().model_checks if not check.passed}


def z_scores(draws, truth):
    return np.abs((draws.mean(("chain", "draw")) - truth) / draws.std(("chain", "draw")))
