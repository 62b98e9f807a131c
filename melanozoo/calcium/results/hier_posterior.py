"""From calcium_hier.stan's draws to a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict

import numpy as np
import xarray as xr

from melanozoo.calcium.inference.hier_data import SPREADS
from melanozoo.calcium.inference.stan_data import renewal_draw
from melanozoo.calcium.recording.experiment import Experiment
from melanozoo.calcium.renewal.curves import Steps
from melanozoo.calcium.renewal.process import Renewal
from melanozoo.calcium.results.posterior import (
    FEWEST_REPLICATES,
    checking_groups,
    error_shares,
    pointwise_groups,
    pointwise_terms,
    replicated_draws,
    spike_rate,
)
from melanozoo.engines import StanDraws
from melanozoo.model import Priors, Run, Variable, build_tree, label_draws
from melanozoo.stats.arrays import Array

_STEPS = 200


def hier_posterior(
    experiment: Experiment,
    own: Mapping[str, Array],
    priors: Priors,
    variables: Sequence[Variable],
    rng: np.random.Generator,
) -> xr.Dataset:
    whole, course, dead = experiment.whole, experiment.course, own["dead_s"][..., None]
    arrays = {name: value for name, value in own.items() if name not in SPREADS}
    for vector, names in SPREADS.items():
        arrays |= {name: own[vector][..., k] for k, name in enumerate(names) if name in priors}
    responds = np.zeros(len(experiment.conditions), bool)
    responds[experiment.groups.query("against >= 0")["condition"]] = True

    def new_cell(population: str, *vectors: str) -> Array:
        """One cell of a new dish, under each condition."""
        values = own[population].copy()
        for vector in vectors:
            for name, applies in zip(SPREADS[vector], (np.ones(1), responds), strict=True):
                if name in priors:
                    noise = rng.normal(size=(*dead.shape[:2], applies.size))
                    values *= np.exp(arrays[name][..., None] * applies * noise)
        return values

    quarters = course.mean_shapes(np.array([-0.5, 0.25]), np.array([-0.25, 0.5]))
    new_shape = new_cell("population_shape", "shape_sd", "dish_shape_sd")
    arrays |= {
        **error_shares(own),
        "refractory_s": own["dead_s"],
        "cell_rate": spike_rate(own["cell_intensity"], dead),
        "cell_trend": own["cell_trend"][..., experiment.series["cell"].to_numpy()],
        "late_early_ratio": np.exp(0.75 * own["trend"] + own["bend"] @ (quarters[1] - quarters[0])),
        "new_cell_rate": spike_rate(new_cell("population_intensity", "cell_sd", "dish_sd"), dead),
        "isi_shape": own["shape"],
        "isi_cv": whole.family.cv(own["shape"]),
        "new_cell_shape": new_shape,
        "new_cell_cv": whole.family.cv(new_shape),
    }
    absent = ["rate_ratio", "cv_ratio"] * (len(experiment.conditions) == 1)
    if not whole.family.has_shape:
        absent += [name for name in arrays if "shape" in name or "cv" in name]
    coords = {"condition": list(experiment.conditions), "cell": experiment.series["label"].tolist()}
    coords["degree"] = list(range(2, course.n_bends + 2))
    return label_draws(variables, {k: v for k, v in arrays.items() if k not in absent}, coords)


def hier_tree(
    experiment: Experiment, draws: StanDraws, posterior: xr.Dataset, run: Run
) -> xr.DataTree:
    whole, series = experiment.whole, experiment.series
    middles = experiment.cell_middles[series["cell"]]
    picks = replicated_draws(whole, run, FEWEST_REPLICATES)
    curves = posterior[["cell_intensity", "cell_trend", "trend", "bend"]]

    def processes(number: int, wanted: Sequence[int]) -> list[Renewal]:
        trains = experiment.trains[number]
        edges = np.linspace(*trains.window, _STEPS + 1)
        times = (edges[1:] + edges[:-1]) / 2 - series["origin"][number]
        values = experiment.course.intensity(curves, number, middles[number], times, wanted)
        return [
            renewal_draw(trains, draws.variables, divmod(i, run.draws), Steps(edges, row), number)
            for i, row in zip(wanted, values, strict=True)
        ]

    terms = draws.variables.get("log_lik")
    if whole.imperfect and terms is not None:
        runs = np.arange(whole.bounds.shape[1]) // whole.run_length
        terms = np.zeros((runs[-1] + 1, run.chains * run.draws))
        for number, trains in enumerate(experiment.trains):
            own = runs[experiment.trial_series[whole.stretch_trials] == number]
            np.add.at(
                terms, own, pointwise_terms(trains, processes(number, range(terms.shape[1])), 1).T
            )
        terms = terms.T.reshape(run.chains, run.draws, -1)
    cells = [(trains, processes(number, picks)) for number, trains in enumerate(experiment.trains)]
    metadata = {
        "window": whole.window,
        "trials": whole.labels,
        "trial_series": experiment.trial_series,
        "cells": series["label"].tolist(),
        "series": {
            **series[["cell", "condition", "group", "baseline", "origin"]].to_dict("list"),
            "middle": middles,
            "from_s": experiment.windows[0],
            "to_s": experiment.windows[1],
            "spikes": [sum(map(len, each.trials)) for each in experiment.trains],
        },
        "reference": experiment.conditions[experiment.reference],
        "course": asdict(experiment.course),
    }
    return build_tree(
        posterior=posterior,
        sample_stats=draws.stats,
        notes=experiment.notes,
        metadata=metadata,
        **pointwise_groups(whole, terms),
        **checking_groups(whole, cells, run),
    )
