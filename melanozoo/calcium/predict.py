"""Spike counts and trains in windows that were never recorded."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from melanozoo.calcium.renewal.curves import Steps
from melanozoo.calcium.renewal.intervals import FAMILIES, IntervalFamily
from melanozoo.calcium.renewal.process import Renewal, draw_train
from melanozoo.errors import InputError
from melanozoo.io import Column, Table
from melanozoo.model import FittedModel
from melanozoo.options import Option, integer
from melanozoo.stats.arrays import QUANTILES, Array, spread_over

COLUMNS = (
    Column("start_s", "When a window begins, on the recording's clock.", unit="s"),
    Column("end_s", "When it ends.", unit="s"),
)
OPTIONS = (
    Option("trains", 0, integer(0, 1000), "Give so many trains a window, in place of the counts."),
)
_DRAWS = 1000
_MOST_SPIKES = 20_000
_RUN_IN = (5, 15)  # mean intervals

Processes = Callable[["FittedModel", pd.Series, list[int], np.random.Generator], list[Renewal]]


def checked(protocol: Table) -> pd.DataFrame:
    frame = protocol.frame
    if len(empty := frame[frame["end_s"] <= frame["start_s"]]):
        raise InputError(
            f"{protocol.source}, row {empty.index[0]}: the window does not end after it starts.",
            "Mend start_s or end_s.",
        )
    return frame.reset_index(drop=True)


def mark_beyond(windows: pd.DataFrame, first: Array | float, last: Array | float) -> pd.DataFrame:
    return windows.assign(extrapolated=(windows["start_s"] < first) | (windows["end_s"] > last))


def predict_spikes(
    fit: FittedModel,
    windows: pd.DataFrame,
    processes: Processes,
    trains: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Each window's count with its band, or else `trains` trains of it, a row a spike."""
    family, sizes = FAMILIES[fit.options["isi"]], fit.posterior.sizes
    total = sizes["chain"] * sizes["draw"]
    draws = rng.integers(total, size=trains) if trains else spread_over(total, _DRAWS)
    rows = []
    for number, (_, window) in enumerate(windows.iterrows()):
        span = np.array([window["start_s"], window["end_s"]])
        drawn = processes(fit, window, draws.tolist(), rng)
        expected = np.median([np.ptp(each.intensity.integral(span)) for each in drawn])
        if expected > _MOST_SPIKES:
            raise InputError(
                f"From {span[0]:g} to {span[1]:g} s there would be about {expected:.2g} spikes.",
                f"Give windows of under {_MOST_SPIKES:,} spikes, in seconds.",
            )
        found = [_under_way(rng, each, family, span) for each in drawn]
        if trains:
            for trial, spikes in enumerate(found, number * trains + 1):
                times = spikes.tolist() or [np.nan]
                rows += [{**window, "trial": trial, "time_s": time} for time in times]
        else:
            counts = [each.size for each in found]
            band = np.quantile(counts, list(QUANTILES.values()), method="inverted_cdf")
            rows.append(
                {**window, "mean": np.mean(counts), **dict(zip(QUANTILES, band, strict=True))}
            )
    return pd.DataFrame(rows)


def _under_way(
    rng: np.random.Generator, process: Renewal, family: IntervalFamily, span: Array
) -> Array:
    """The spikes within a span, of a train that began well before it."""
    grid = process.intensity.grid
    edges = np.r_[span[0], grid[(grid > span[0]) & (grid < span[1])], span[1]]
    heights = np.maximum(process.intensity.at((edges[1:] + edges[:-1]) / 2), 1e-9 / np.ptp(span))
    begin = span[0] - rng.uniform(*_RUN_IN) * (1 / heights[0] + process.refractory)
    longer = Renewal(Steps(np.r_[begin, edges[1:]], heights), process.shape, process.refractory)
    spikes = draw_train(rng, longer, family, np.array([begin, span[1]]), 20 * _MOST_SPIKES)
    return spikes[spikes >= span[0]]
