"""The reversible-jump sampler on 45 to 4,500 spikes, and calcium-hier on 200 cells."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import melanozoo as mz
from benchmarks.harness import CPU, Row, cpu_seconds, seconds_per_call
from melanozoo.calcium.inference.rjmcmc import StepSampler
from melanozoo.calcium.models import pwc
from melanozoo.engines import embedded
from melanozoo.io import Table
from melanozoo.options import resolve_options

SPIKES = 45


def train(factor: int) -> tuple[pd.DataFrame, float]:
    """Simulated spikes and their window: one rise and fall of the rate, however long it is."""
    count = SPIKES * factor
    spikes = mz.simulate("calcium-gp", intensity="2,3.5,1.5,2", end=count / 2)[:count]
    return spikes, float(spikes["time_s"].iloc[-1]) + 0.2


def iterations_per_second(factor: int) -> float:
    spikes, end = train(factor)
    options = resolve_options(pwc.MODEL.options, {"start": 0, "end": end})
    data = pwc.MODEL.prepare(Table(spikes, "simulated"), options)
    sampler = StepSampler(
        data, data.prior, pwc.MODEL.default_priors(data), np.random.default_rng(1)
    )
    sampler.warm_up(10_000)
    return 1000 / seconds_per_call(functools.partial(sampler.advance, 1000), budget=2)


def many_cells() -> Iterator[Row]:
    """Chains run in turn, and are timed apart: they are all that a second core shares."""
    spikes = mz.simulate("calcium-hier", cells=100, end=1800)
    in_chains, sample = [], embedded.sample

    def timed(*arguments: Any) -> Any:
        began = cpu_seconds()
        draws = sample(*arguments)
        in_chains.append(cpu_seconds() - began)
        return draws

    began = cpu_seconds()
    with mock.patch.object(embedded, "sample", timed):
        fit = mz.fit("calcium-hier", spikes, jobs=1, quiet=True)
    total, case = cpu_seconds() - began, f"calcium-hier, 200 cells, {len(spikes):,} spikes"
    yield Row(case, CPU, total)
    yield Row(case, "CPU s of the busier of two cores", total - sum(in_chains) / 2)
    yield Row(
        case, "fits of 1 that converge", int(bool(fit.diagnose().converged)), higher_is_better=True
    )


def rows() -> Iterator[Row]:
    # The author's R package does 290 on 45 spikes. It is not run here, so it is no baseline.
    for factor in (1, 10, 100):
        case = f"calcium-pwc, {SPIKES * factor:,} spikes"
        rate = iterations_per_second(factor)
        yield Row(case, "reversible-jump iterations per CPU s", rate, higher_is_better=True)
    yield from many_cells()
