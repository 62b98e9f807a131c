"""Every model's simulated example at its default settings on two seeds, and its growth."""

from __future__ import annotations

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import melanozoo as mz
from benchmarks.harness import CPU, ESS, GROWTH, PEAK, Row, cost, cpu_seconds
from melanozoo.cones.simulate import Size, simulate_retina
from melanozoo.registry import get_model, zoo

SEEDS = (1, 2)
SHORT = {"chains": 1, "warmup": 150, "draws": 150, "jobs": 1, "quiet": True}
# What is made ten times as large: an option of `simulate`, and its value at the smaller size
GROWN = {
    "melanopsin-single": ("sample_rate_hz", 5),
    "melanopsin-hier": ("cells", 10),
    "melanopsin-tristate": ("sample_rate_hz", 5),
    "melanopsin-wavelength": ("sample_rate_hz", 5),
    "calcium-constant": ("trials", 1),
    "calcium-gp": ("trials", 1),
    "calcium-pwc": ("trials", 1),
    "calcium-hier": ("cells", 2),
    "fluorescence-gp": ("trials", 4),
    "fluorescence-anova": ("trials", 24),
    "rod-cascade": ("sample_rate_hz", 50),
    "rod-hmm": ("sample_rate_hz", 50),
}


def fit_example(model: str, seed: int, with_report: bool) -> dict[str, float]:
    started = cpu_seconds()
    fit = mz.fit(model, seed=seed, jobs=1, quiet=True)
    figures = {
        "cpu": cpu_seconds() - started,
        "ess": fit.headline(40)["ess_bulk"].min(),
        "converged": fit.diagnose().converged,
        "divergent": int(np.sum(fit.group("sample_stats").get("diverging", 0))),
    }
    if with_report:
        with tempfile.TemporaryDirectory() as folder:
            out = fit.save(Path(folder, "fit"))
            figures["megabytes"] = sum(path.stat().st_size for path in out.iterdir()) / 1e6
        figures["total"] = cpu_seconds() - started
    return figures


def simulated(model: str, times: int) -> Any:
    if model == "cones-cast":  # a longer strip of the same retina, which `simulate` cannot make
        size = Size(18, 22 * times, 7 * times, 41 * times, 0.1)
        retina = simulate_retina(np.random.default_rng(1), size)
        return {"sta": retina.sta, "n_spikes": retina.n_spikes}
    option, size = GROWN[model]
    return mz.simulate(model, **{option: times * size})


def growth(model: str) -> float:
    """The CPU time of one short chain on ten times the data, over that on the smaller set."""
    mz.fit(model, **SHORT | {"warmup": 10, "draws": 10})  # imports, and Stan's translation
    seconds = []
    for times in (1, 10):
        data = simulated(model, times)
        started = cpu_seconds()
        mz.fit(model, data, **SHORT, **get_model(model).example_options)
        seconds.append(cpu_seconds() - started)
    return seconds[1] / seconds[0]


def rows() -> Iterator[Row]:
    for model in zoo():
        costs = [cost(functools.partial(fit_example, model, s, s == SEEDS[0])) for s in SEEDS]
        runs = [each.result for each in costs]
        yield Row(model, CPU, runs[0]["total"])
        yield Row(model, ESS, float(np.mean([r["ess"] / r["cpu"] for r in runs])))
        yield Row(model, PEAK, costs[0].peak_mb)
        if model in (*GROWN, "cones-cast"):
            yield Row(model, GROWTH, cost(functools.partial(growth, model)).result)
        yield Row(model, f"seeds of {len(SEEDS)} that converge", sum(r["converged"] for r in runs))
        yield Row(model, "divergences", sum(r["divergent"] for r in runs))
        yield Row(model, "folder MB", runs[0]["megabytes"])
        yield Row(
            model, "share of CPU in saving and the report", 1 - runs[0]["cpu"] / runs[0]["total"]
        )
