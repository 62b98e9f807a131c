"""How often the calcium models' 95% intervals hold the truth, on simulated rigs with faults.

`python -m studies.calcium_coverage groups 200` fits 200 experiments of each kind, and `cells 100`
single cells. Priors and options are the defaults, with one short chain to save time.
"""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

import melanozoo as mz
from melanozoo.calcium.models import hier
from melanozoo.engines import sample_posterior
from melanozoo.io import Table
from melanozoo.model import Run
from melanozoo.options import resolve_options
from melanozoo.stats.arrays import Array

DRAWS = 199
"""From the fifth smallest of so many to the fifth largest is a 95% interval."""
ERRORS = {"missed_share": 0.04, "false_share": 0.04}
NO_EFFECT = {"rate_ratio": "1,1"}
GROUPS: dict[str, dict[str, Any]] = {
    "no effect": NO_EFFECT,
    "effect": {},
    "dishes, no effect": {"dishes": 5, **NO_EFFECT},
    "dishes, effect": {"dishes": 5},
}
FAULTS: dict[str, dict[str, Any]] = {
    "switch during a decline": {
        "conditions": "drug",
        "rate_ratio": 0.6,
        "switch": 250,
        "trend": -0.8,
    },
    "wrong family, detection errors": {"isi": "lognormal", "refractory": 5, **ERRORS},
    "nearly silenced": {"rate_ratio": "1,0.08"},
}
REGULAR = {"isi_shape": 25, "end": 36}  # 72 spikes
CELLS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "errors, with the option": ("calcium-constant", REGULAR | ERRORS, {"detection": "imperfect"}),
    "errors": ("calcium-constant", REGULAR | ERRORS, {}),
    "clean": ("calcium-constant", REGULAR, {}),
    "clean, lognormal": (
        "calcium-constant",
        {"isi": "lognormal", "isi_shape": 0.02, "end": 36},
        {},
    ),
}
CURVES = {"calcium-gp": {}, "calcium-pwc": {"thin": 10}}
Row = dict[str, Any]


def holds(draws: Array, truth: float) -> bool:
    return bool(5 <= np.sum(draws < truth) <= DRAWS - 5)


def experiment(seed: int, simulated: Mapping[str, Any]) -> Row:
    spikes = mz.simulate("calcium-hier", seed=seed, end=500, **simulated)
    labelled = spikes.astype(dict.fromkeys(spikes.columns.intersection(["cell", "dish"]), str))
    options = resolve_options(hier.MODEL.options, {"switch": simulated.get("switch")})
    data, run = hier.MODEL.prepare(Table(labelled, ""), options), Run(seed, 1, 50, DRAWS)
    problem = hier.MODEL.stan_problem(data, hier.MODEL.default_priors(data), run)
    draws = sample_posterior(problem, run).variables
    truth = spikes.attrs["truth"]
    return {n: holds(draws[n][..., -1], truth[f"{n}[drug]"]) for n in ("rate_ratio", "cv_ratio")}


def cell(seed: int, model: str, simulated: Mapping[str, Any], options: Mapping[str, Any]) -> Row:
    spikes = mz.simulate(model, seed=seed, **simulated)
    lengths = {"chains": 1, "warmup": 75, "draws": DRAWS, "jobs": 1, "quiet": True, "seed": seed}
    fit = mz.fit(model, spikes, **lengths, **options)
    row = {
        name: holds(fit.posterior[name].to_numpy(), spikes.attrs["truth"][name])
        for name in ("mean_intensity", "isi_cv")
    }
    diagnosis = fit.diagnose()
    return row | {
        "passes": bool(diagnosis.describes_data),
        "wrong and passes": bool(diagnosis.describes_data and not row["isi_cv"]),
        "told of errors": any(
            "detection=" in c.advice for c in diagnosis.model_checks if not c.passed
        ),
    }


def kinds(part: str) -> Iterator[tuple[str, Callable[[int], Row]]]:
    for name, simulated in {"groups": GROUPS, "faults": FAULTS}.get(part, {}).items():
        yield name, functools.partial(experiment, simulated=simulated)
    curves = {model: (model, {}, options) for model, options in CURVES.items()}
    for name, (model, simulated, options) in {"cells": CELLS, "curves": curves}.get(
        part, {}
    ).items():
        yield name, functools.partial(cell, model=model, simulated=simulated, options=options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("groups", "faults", "cells", "curves"))
    parser.add_argument("count", type=int)
    arguments, rows = parser.parse_args(), []
    for number in range(1, arguments.count + 1):
        for kind, (name, fit) in enumerate(kinds(arguments.part)):
            rows.append({"kind": name, **fit(10_000 * kind + number)})
        if number % 20 == 0 or number == arguments.count:
            print(
                f"Of {number}:\n{pd.DataFrame(rows).groupby('kind', sort=False).sum().to_string()}",
                flush=True,
            )


if __name__ == "__main__":
    main()
