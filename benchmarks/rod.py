"""rod-cascade on simulated families of eight responses: the extended cascade's default fit with its
report, and the paper's cascade beside a direct four-state ODE program.

The baseline is given our starting points and metric, and is not charged for finding them.
"""

from __future__ import annotations

import functools
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats

import melanozoo as mz
from benchmarks.harness import CPU, ESS, Row, cost, seconds_per_call
from melanozoo.engines import Density, find_modes, sample_stan
from melanozoo.engines.posterior import nuts_with
from melanozoo.engines.programs import program_path
from melanozoo.io import read_table
from melanozoo.model import Run, StanProblem
from melanozoo.options import resolve_options
from melanozoo.rod.cascade.solver import SolverGrid
from melanozoo.rod.models.cascade import MODEL

DIRECT = Path(__file__).parent / "stan" / "rod_direct.stan"
BASELINE = "four states under ode_rk45"
CASE = "rod-cascade, 8 responses"
RUN = Run(seed=1, chains=1, warmup=100, draws=200)


def rows() -> Iterator[Row]:
    yield from against_direct_program()
    for rod in ("amphibian", "mammalian"):
        spent, case = cost(functools.partial(fit_extended, rod)), f"extended cascade, {rod}"
        yield Row(case, CPU, spent.cpu_seconds)
        yield Row(case, ESS, spent.result["ess"] / spent.cpu_seconds)
        yield Row(case, "verdicts of 2 that hold", spent.result["verdicts"])


def fit_extended(rod: str) -> dict[str, float]:
    frame = mz.simulate(MODEL.name, cascade="extended", rod=rod)
    fit = mz.fit(MODEL.name, frame, cascade="extended", seed=1, jobs=1, quiet=True)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit"))
    verdicts = [fit.diagnose().converged, fit.diagnose().describes_data]
    return {"ess": fit.headline(40)["ess_bulk"].min(), "verdicts": verdicts.count(True)}


def against_direct_program() -> Iterator[Row]:
    options = resolve_options(MODEL.options, {"flash_duration_s": 0})
    table = read_table(mz.simulate(MODEL.name, flash_duration_s=0), MODEL.columns)
    recording = MODEL.prepare(table, options)
    priors, started = MODEL.default_priors(recording), time.process_time()
    ours = MODEL.stan_problem(recording, priors, RUN)
    mode = find_modes(ours)[0]
    pilot_seconds = time.process_time() - started

    def measured(problem: StanProblem, spent: float) -> tuple[float, float, np.ndarray]:
        density, nuts = Density(problem.program, problem.data), nuts_with(problem, mode.covariance)
        gradient_ms = 1000 * seconds_per_call(lambda: density(mode.centre))
        started = time.process_time()
        draws = sample_stan(problem.program, problem.data, RUN, problem.starts[:1], nuts).variables
        spent += time.process_time() - started
        logs = np.log([draws[name] for name in priors])
        return gradient_ms, array_stats.ess(logs).min() / spent, logs[:, 0]

    with tempfile.TemporaryDirectory() as folder:
        source = program_path(ours.program).read_text().replace("cgmp_fall(", "direct_fall(")
        program = Path(folder) / DIRECT.name
        program.write_text(source.replace("}\ndata {", DIRECT.read_text() + "}\ndata {"))
        data = {**ours.data, "h": SolverGrid(ours.data["M"], recording.end_s).time_s}
        data["photons"] = np.outer(recording.strength, np.ones(data["M"]))  # all at time 0
        slow_ms, slow, direct = measured(replace(ours, program=program, data=data), 0)
    fast_ms, fast, logs = measured(ours, pilot_seconds)
    if (np.abs(logs.mean(axis=1) - direct.mean(axis=1)) > 0.5 * direct.std(axis=1)).any():
        raise RuntimeError("The two programs disagree on the posterior")
    yield Row(CASE, "ms a gradient", fast_ms, slow_ms, BASELINE)
    yield Row(CASE, ESS, fast, slow, BASELINE, higher_is_better=True)
