"""A lattice small enough to enumerate, and how far a fit's draws are from its posterior."""

import functools
from unittest import mock

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import melanozoo as mz
from melanozoo.cones.inference.search import greedy_search
from melanozoo.cones.mosaic.evidence import learn_log_activity, weigh_evidence, weight_priors
from melanozoo.cones.mosaic.lattice import Lattice
from tests.cones import reference

SHAPE, CONE_SD, EXCLUSION = (2, 3), 0.5, 1.75
LOG_ACTIVITY = (-0.5, -1.5, -1.0)
"""Of the prior "given", which has the paper's weights. Those learnt here are nearly flat."""
CLEAR = 3.5
"""A strength at which the default options find a first map, with nothing set or replaced."""


def faint_stas(strength=2.0):
    """Three cells, each with one cone so faint that many maps are plausible."""
    rng = np.random.default_rng(0)
    w = reference.fields([3 * 13, 3 * 34 + 1, 3 * 89 + 2], SHAPE, CONE_SD)
    signal = strength * w / np.linalg.norm(w, axis=1, keepdims=True)
    sta = (signal + rng.standard_normal(w.shape)).reshape(3, *SHAPE, 3) / 10
    return {"sta": sta, "n_spikes": np.full(3, 100), "colours": reference.COLOURS}


def quantities(maps, log_likelihood):
    """The number of cones, the likelihood, the cones of each type and in each pixel."""
    present = maps >= 0
    y, x, kind = reference.places(np.maximum(maps, 0), SHAPE)
    found = {"log likelihood": log_likelihood, "cones": present.sum(axis=-1)}
    found |= {f"{size} cones": present.sum(axis=-1) == size for size in (1, 2, 3)}
    found |= {name: (present & (kind == k)).sum(axis=-1) for k, name in enumerate("LMS")}
    for row, column in np.ndindex(SHAPE):
        here = present & (y // 1 == row) & (x // 1 == column)
        found[f"pixel {row}, {column}"] = here.sum(axis=-1)
    return found


def default_prior():
    """Each weight's prior and the activities. They define the target; the reference weighs it."""
    data, lattice = faint_stas(CLEAR), Lattice(*SHAPE, CONE_SD, EXCLUSION, reference.COLOURS)
    first = weigh_evidence(lattice, data["sta"], data["n_spikes"], 1.0)
    cones = greedy_search(first).cones
    priors = reference.by_cone(weight_priors(first, cones), SHAPE)
    return {"priors": priors, "log_activity": learn_log_activity(lattice, cones)}


@functools.cache
def exact_means(prior):
    data = faint_stas(CLEAR) if prior == "local" else faint_stas()
    given = default_prior() if prior == "local" else {"log_activity": LOG_ACTIVITY}
    maps, total, chance = reference.enumerate_posterior(
        data["sta"], data["n_spikes"], CONE_SD, EXCLUSION, **given
    )
    return {name: chance @ value for name, value in quantities(maps, total).items()}


def errors(method, draws, prior="given", **options):
    """Each quantity's sampled and exact mean, and the difference in Monte Carlo errors."""
    settings = {"cone_sd": CONE_SD, "exclusion": EXCLUSION, "thin": 20, "method": method}
    run = {"chains": 2, "warmup": 50, "draws": draws, "jobs": 1, "quiet": True}
    if prior == "local":
        fit = mz.fit("cones-cast", faint_stas(CLEAR), **settings, **run, **options)
    else:
        with mock.patch.multiple(
            "melanozoo.cones.models.cast",
            with_local_priors=lambda papers, *_: papers,
            learn_log_activity=lambda *_: np.array(LOG_ACTIVITY),
        ):
            fit = mz.fit("cones-cast", faint_stas(), min_evidence=0, **settings, **run, **options)
    total = fit.group("sample_stats")["total_log_likelihood"].to_numpy()
    return compare(fit.group("mosaics")["site"].to_numpy(), total, prior)


def compare(maps, total, prior="given"):
    rows = {
        name: (value.mean(), exact_means(prior)[name], array_stats.mcse(value.astype(float)))
        for name, value in quantities(maps, total).items()
        if np.ptp(value.astype(float)) or abs(value.mean() - exact_means(prior)[name]) > 0.005
    }
    table = pd.DataFrame(rows, index=["sampled", "exact", "mcse"], dtype=float).T
    return table.assign(z=(table["sampled"] - table["exact"]) / table["mcse"])
