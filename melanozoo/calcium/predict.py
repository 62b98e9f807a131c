"""Spike counts and trains in windows that were never recorded."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from melanozoo.calcium.renewal.process import (
    FAMILIES,
    Curve,
    IntervalFamily,
    Polyline,
    Renewal,
    Steps,
    draw_train,
    midpoints,
)
from melanozoo.calcium.results import fitted
from melanozoo.calcium.results.fitted import ExperimentMetadata, SpikeMetadata, StepMetadata
from melanozoo.errors import InputError, unknown_name
from melanozoo.io import Column, Table
from melanozoo.model import FittedModel
from melanozoo.options import Option, integer
from melanozoo.stats.arrays import QUANTILES, Array, Indices, pooled_draws, spread_over
from melanozoo.stats.gp_basis import Span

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
_NEW_STEPS, _OLD_STEPS = 100, 100
_BASIS_ERROR = 0.01  # of the amplitude; trusted further, a curve's flaws would be carried on


@dataclass(frozen=True)
class WindowDraws:
    """A row of a protocol, and the draws that it is predicted from."""

    fit: FittedModel
    row: pd.Series
    draws: Indices
    rng: np.random.Generator

    @property
    def span(self) -> Span:
        return self.row["start_s"], self.row["end_s"]

    def drawn(self, name: str, **labels: Any) -> Array:
        return pooled_draws(self.fit.posterior[name].sel(labels))[self.draws]

    def processes(
        self, curves: Iterable[Curve], shape: str = "isi_shape", **labels: Any
    ) -> list[Renewal]:
        """One for each draw, given its intensity."""
        shapes = self.drawn(shape, **labels) if shape in self.fit.posterior else repeat(1.0)
        return list(map(Renewal, curves, shapes, self.drawn("refractory_s")))


def checked_windows(protocol: Table) -> pd.DataFrame:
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
    processes: Callable[[WindowDraws], list[Renewal]],
    trains: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Each window's count with its band, or else `trains` trains of it, a row a spike."""
    family, sizes = FAMILIES[fit.options["isi"]], fit.posterior.sizes
    total = sizes["chain"] * sizes["draw"]
    draws = rng.integers(total, size=trains) if trains else spread_over(total, _DRAWS)
    rows = []
    for number, (_, row) in enumerate(windows.iterrows()):
        span = np.array([row["start_s"], row["end_s"]])
        drawn = processes(WindowDraws(fit, row, draws, rng))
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
                rows += [{**row, "trial": trial, "time_s": time} for time in times]
        else:
            counts = [each.size for each in found]
            band = np.quantile(counts, list(QUANTILES.values()), method="inverted_cdf")
            rows.append({**row, "mean": np.mean(counts), **dict(zip(QUANTILES, band, strict=True))})
    return pd.DataFrame(rows)


def _under_way(
    rng: np.random.Generator, process: Renewal, family: IntervalFamily, span: Array
) -> Array:
    """The spikes within a span, of a train that began well before it."""
    grid = process.intensity.grid
    edges = np.r_[span[0], grid[(grid > span[0]) & (grid < span[1])], span[1]]
    heights = np.maximum(process.intensity.at(midpoints(edges)), 1e-9 / np.ptp(span))
    begin = span[0] - rng.uniform(*_RUN_IN) * (1 / heights[0] + process.refractory)
    longer = Renewal(Steps(np.r_[begin, edges[1:]], heights), process.shape, process.refractory)
    spikes = draw_train(rng, longer, family, np.array([begin, span[1]]), 20 * _MOST_SPIKES)
    return spikes[spikes >= span[0]]


def gp_curves(window: WindowDraws) -> Iterator[Steps]:
    start, end = SpikeMetadata.of(window.fit).window
    edges = np.linspace(start, end, window.fit.posterior.sizes["time"] + 1)
    drawn = map(window.drawn, ("intensity", "lengthscale_s", "amplitude"))
    for values, *scales in zip(*drawn, strict=True):
        yield _continued_gp(window.rng, Steps(edges, values), window.span, *scales)


def _continued_gp(
    rng: np.random.Generator, known: Steps, span: Span, lengthscale: float, amplitude: float
) -> Steps:
    """The curve, with a draw of the GP given it wherever the span reaches beyond."""
    first, last = known.edges[[0, -1]]
    before = np.linspace(span[0], min(span[1], first), _NEW_STEPS * (span[0] < first) + 1)
    after = np.linspace(max(span[0], last), span[1], _NEW_STEPS * (span[1] > last) + 1)
    if before.size + after.size == 2:
        return known
    kept = spread_over(known.heights.size, _OLD_STEPS)
    times = np.r_[midpoints(known.edges)[kept], midpoints(before), midpoints(after)]
    kernel = np.exp(-0.5 * ((times[:, None] - times) / lengthscale) ** 2)
    # The large constant frees the level: the fit says nothing of the GP's own mean over the window.
    root = amplitude * np.linalg.cholesky(kernel + 1e4 + _BASIS_ERROR**2 * np.eye(times.size))
    logs = np.log(known.heights[kept])
    given = linalg.solve_triangular(root[: kept.size, : kept.size], logs - logs.mean(), lower=True)
    drawn = root[kept.size :] @ np.r_[given, rng.normal(size=times.size - kept.size)]
    early, late = np.split(np.exp(logs.mean() + drawn), [before.size - 1])
    edges = np.r_[before[:-1], known.edges[:-1], after[:-1], max(span[1], last)]
    return Steps(edges, np.r_[early, known.heights, late])


def step_curves(window: WindowDraws) -> Iterator[Steps]:
    """Each draw's steps, with further changes at the prior's pace where the span reaches beyond."""
    about, steps, rng = StepMetadata.of(window.fit), window.fit.group("steps"), window.rng
    prior, (first, last), (start, end) = about.step_prior, about.window, window.span
    pace = min(prior.mean_changes, prior.max_changes) / (last - first)

    def onwards(edge: float, limit: float, height: float, mean: float) -> tuple[Array, Array]:
        count = rng.poisson(pace * abs(limit - edge))
        factors = rng.gamma(prior.height_shape, 1 / prior.height_shape, count)
        heights = np.r_[height, factors].cumprod()[1:] if prior.martingale else mean * factors
        return np.r_[edge + (limit - edge) * np.sort(rng.random(count)), limit], heights

    drawn = (pooled_draws(steps[name])[window.draws] for name in ("begin_s", "height"))
    for begins, heights, dead in zip(*drawn, window.drawn("refractory_s"), strict=True):
        begins, heights = begins[np.isfinite(begins)], heights[np.isfinite(begins)]
        mean = prior.height_shape / prior.rate_at(dead)
        early_edges, early = onwards(first, min(start, first), heights[0], mean)
        late_edges, late = onwards(last, max(end, last), heights[-1], mean)
        edges = np.r_[early_edges[::-1], begins[1:], late_edges]
        yield Steps(edges, np.r_[early[::-1], heights, late])


def experiment_windows(fit: FittedModel, protocol: pd.DataFrame) -> pd.DataFrame:
    """Each is of a recorded cell, or of a new one under a condition."""
    if "cell" not in protocol and "condition" not in protocol:
        conditions = pd.DataFrame({"condition": fit.posterior["condition"].to_numpy()})
        protocol = protocol.merge(conditions, how="cross")
    name = "cell" if "cell" in protocol else "condition"
    known = fit.posterior[name].to_numpy().tolist()
    if unknown := [label for label in protocol[name] if label not in known]:
        raise unknown_name(name, unknown[0], known)
    if name == "condition":
        course = ExperimentMetadata.of(fit).course
        return mark_beyond(protocol, course.start, course.end)
    own = fitted.series_of(fit).set_index("label").loc[protocol["cell"]]
    first, last = ((own[edge] + own["origin"]).to_numpy() for edge in ("from_s", "to_s"))
    return mark_beyond(protocol, first, last)


def experiment_processes(window: WindowDraws) -> list[Renewal]:
    about, posterior = ExperimentMetadata.of(window.fit), window.fit.posterior
    knots = np.linspace(*window.span, 65)
    if "cell" in window.row:
        cell = window.row["cell"]
        values = about.intensity(posterior, about.cells.index(cell), knots, window.draws)
        return window.processes((Polyline(knots, row) for row in values), cell=cell)
    condition = window.row["condition"]
    rate = window.drawn("new_cell_rate", condition=condition)
    level = rate / (1 - window.drawn("refractory_s") * rate)
    tilt = window.rng.normal(0, window.drawn("trend_sd"))
    values = level[:, None] * about.course_factor(posterior, knots, window.draws)
    values *= np.exp(np.outer(tilt, about.course.position(knots)))
    curves = (Polyline(knots, row) for row in values)
    return window.processes(curves, "new_cell_shape", condition=condition)
