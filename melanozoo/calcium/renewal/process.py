"""A time-rescaled renewal process. stan/functions/calcium_renewal.stan has its likelihood too."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal.curves import Curve
from melanozoo.calcium.renewal.intervals import IntervalFamily
from melanozoo.stats.arrays import Array

Form = TypeVar("Form", bound=Curve, covariant=True)


@dataclass(frozen=True)
class Renewal(Generic[Form]):
    """One value of everything that is inferred."""

    intensity: Form
    shape: float = 1.0
    refractory: float = 0.0
    missed_share: float = 0.0
    false_share: float = 0.0
    false_rate: float = 0.0
    """Per second."""


def pointwise_log_likelihood(trains: Trains, process: Renewal) -> Array:
    """One term for each stretch of `trains`."""
    begins, ends = process.intensity.integral(trains.live_bounds(process.refractory))
    z = ends - begins
    terms = -z
    terms[trains.intervals] = trains.family.log_density(z[trains.intervals], process.shape)
    if trains.tails.stop > trains.tails.start:
        terms[trains.tails] = trains.tail_family.log_survival(z[trains.tails], process.shape)
    terms[trains.ends_in_spike] += np.log(process.intensity.at(trains.spikes))
    return terms


def uniform_residuals(trains: Trains, process: Renewal) -> Array:
    """Each interval's quantile, which is uniform where the model holds (Brown et al. 2002).

    An interval is seen only if it ends inside the window, so the quantile is given that.
    """
    integral = process.intensity.integral
    begins, ends = integral(trains.live_bounds(process.refractory)[:, trains.intervals])
    quantiles = -np.expm1(trains.family.log_survival(ends - begins, process.shape))
    end = trains.limits[1, trains.gap_trials]
    known, seen = np.isfinite(end), np.ones(end.size)
    remaining = integral(end[known]) - begins[known]
    seen[known] = -np.expm1(trains.family.log_survival(remaining, process.shape))
    return np.divide(quantiles, seen, out=np.ones_like(seen), where=seen > 0)


def replicate_trains(rng: np.random.Generator, trains: Trains, process: Renewal) -> list[Array]:
    """A new train for each trial, over its span and given the spike that the fit was given."""
    most = 5 * max(trial.size for trial in trains.trials) + 200
    replicate = []
    for span, is_given in zip(trains.spans.T, np.isnan(trains.limits[0]), strict=True):
        spikes = draw_train(rng, process, trains.family, span, most, is_given)
        replicate.append(
            as_listed(rng, spikes, process, span, is_given) if trains.imperfect else spikes
        )
    return replicate


def as_listed(
    rng: np.random.Generator, spikes: Array, process: Renewal, span: Array, keep_first: bool = False
) -> Array:
    """What a detector makes of true spikes."""
    kept = rng.random(spikes.size) >= process.missed_share
    kept[:1] |= keep_first
    count = rng.poisson(min(process.false_rate * (span[1] - span[0]), 10 * spikes.size + 100))
    return np.sort(np.r_[spikes[kept], rng.uniform(span[0], span[1], count)])


def draw_train(
    rng: np.random.Generator,
    process: Renewal,
    family: IntervalFamily,
    span: Array,
    most: int,
    begins_with_spike: bool = False,
) -> Array:
    """Up to `most` spikes. The first is at the start of `span`, or an exponential wait after."""
    times = process.intensity.grid
    rescaled = process.intensity.integral(times)
    position, last = np.interp(span, times, rescaled).tolist()
    position += 0.0 if begins_with_spike else rng.exponential()
    intervals = _intervals(rng, family, process.shape)
    positions: list[float] = []
    while position <= last and len(positions) < most:
        positions.append(position)
        if process.refractory:
            recovered = np.interp(position, rescaled, times) + process.refractory
            position = np.interp(recovered, times, rescaled, right=np.inf)
        position += next(intervals)
    return np.interp(positions, rescaled, times)


def _intervals(rng: np.random.Generator, family: IntervalFamily, shape: float) -> Iterator[float]:
    while True:
        yield from family.draw(rng, shape, 64).tolist()
