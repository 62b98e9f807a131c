"""The likelihood of trains, as calcium_renewal.stan and calcium_detection.stan have it too.

With imperfect detection, each true spike is missed with one probability, and false ones are a
Poisson stream. A link joins two events of a train (its start, listed spikes and end) and takes the
spikes between for false. A labelling of the spikes is a path of links, and the forward recursion
sums over all of them. That is done for many processes at once, which lie along the first axis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Self

import numpy as np
from scipy import optimize, special

from melanozoo.calcium.recording.trains import Trains, after_refractory
from melanozoo.calcium.renewal.process import FAMILIES, IntervalFamily, Renewal, Steps
from melanozoo.stats.arrays import Array, Indices, Mask

REACH = 3
"""Events that a link can go back, so two false spikes can be in a row."""
_JOINED = np.arange(1, 6)  # true intervals in one link, so four can be missed in a row
_SHORTEST = 1e-6  # in rescaled time; the log density falls steeply below it
_GIVEN_REAL, _GIVEN_FALSE = 1, 2


def log_likelihood(trains: Trains, processes: Sequence[Renewal]) -> Array:
    if trains.imperfect:
        return _Paths(trains, processes).reached[:, -1]
    return pointwise_log_likelihood(trains, processes).sum(axis=1)


def pointwise_log_likelihood(trains: Trains, processes: Sequence[Renewal]) -> Array:
    """(process, stretch of `trains`), each given the spikes that were listed before it."""
    if trains.imperfect:
        return _Predictions(trains, processes).stretch_terms()
    return np.array([_perfect_terms(trains, process) for process in processes])


def uniform_residuals(trains: Trains, processes: Sequence[Renewal]) -> Array:
    """(process, interval): its quantile, uniform where the model holds (Brown et al. 2002).

    An interval is seen only if it ends inside the window, so the quantile is given that.
    """
    if trains.imperfect:
        return _Predictions(trains, processes).residuals()
    return np.array([_perfect_residuals(trains, process) for process in processes])


def _perfect_terms(trains: Trains, process: Renewal) -> Array:
    begins, ends = process.intensity.integral(trains.live_bounds(process.refractory))
    z = ends - begins
    terms = -z
    terms[trains.intervals] = trains.family.log_density(z[trains.intervals], process.shape)
    if trains.tails.stop > trains.tails.start:
        terms[trains.tails] = trains.tail_family.log_survival(z[trains.tails], process.shape)
    terms[trains.ends_in_spike] += np.log(process.intensity.at(trains.spikes))
    return terms


def _perfect_residuals(trains: Trains, process: Renewal) -> Array:
    integral = process.intensity.integral
    begins, ends = integral(trains.live_bounds(process.refractory)[:, trains.intervals])
    quantiles = -np.expm1(trains.family.log_survival(ends - begins, process.shape))
    end = trains.limits[1, trains.gap_trials]
    known, seen = np.isfinite(end), np.ones(end.size)
    remaining = integral(end[known]) - begins[known]
    seen[known] = -np.expm1(trains.family.log_survival(remaining, process.shape))
    return np.divide(quantiles, seen, out=np.ones_like(seen), where=seen > 0)


@dataclass(frozen=True)
class Links:
    """In the order of a train's stretches: waits, intervals, tails."""

    bounds: Array
    waits: slice
    intervals: slice
    ends_in_spike: Mask
    stretch_trials: Indices
    event: Indices
    """Where each arrives. A trial's events are its spikes, then its end."""
    back: Indices
    """How many events earlier it leaves."""
    first_spike: Indices
    """What it takes a first spike for that the fit is given; 0 where that does not apply."""
    trial_ends: Indices
    """The events that are no spikes."""

    @classmethod
    def of(cls, trains: Trains) -> Self:
        sizes = np.array([trial.size + 1 for trial in trains.trials])
        trial = np.repeat(np.arange(sizes.size), sizes)
        place = np.arange(sizes.sum()) - (sizes.cumsum() - sizes)[trial] + 1
        times = np.concatenate([*map(np.append, trains.trials, trains.spans[1])])
        event, skipped = np.nonzero(place[:, None] > np.arange(REACH))
        is_wait, at_end = place[event] == skipped + 1, (place == sizes[trial])[event]
        order = np.argsort(np.where(is_wait, 0, 1 + at_end), kind="stable")
        event, skipped, is_wait, at_end = (v[order] for v in (event, skipped, is_wait, at_end))
        begins = np.where(
            is_wait, trains.spans[0, trial[event]], times.take(event - skipped - 1, mode="wrap")
        )
        is_given = is_wait & np.isnan(trains.limits[0, trial[event]])
        first_spike = is_given * np.where(skipped, _GIVEN_FALSE, _GIVEN_REAL)
        n_waits = int(is_wait.sum())
        return cls(
            bounds=np.array([begins, times[event]]),
            waits=slice(0, n_waits),
            intervals=slice(n_waits, n_waits + int((~is_wait & ~at_end).sum())),
            ends_in_spike=~at_end & (first_spike != _GIVEN_REAL),
            stretch_trials=trial[event],
            event=event,
            back=skipped + 1,
            first_spike=first_spike,
            trial_ends=sizes.cumsum() - 1,
        )

    @property
    def n_false(self) -> Indices:
        """The false spikes that each explains."""
        return self.back - 1 - (self.first_spike == _GIVEN_FALSE)

    def by_event(self, values: Array, absent: float = -np.inf) -> Array:
        """From (..., link) to (..., event, events back)."""
        table = np.full((*values.shape[:-1], self.event.max() + 1, REACH), absent)
        table[..., self.event, self.back - 1] = values
        return table


@dataclass(frozen=True)
class _Rescaled:
    """Stretches under several processes: arrays of (process, stretch), or else (process, 1)."""

    family: IntervalFamily
    z: Array
    at_end: Array
    shape: Array
    refractory: Array
    missed_share: Array
    false_share: Array
    false_rate: Array

    @classmethod
    def of(cls, links: Links, family: IntervalFamily, processes: Sequence[Renewal]) -> Self:
        live = partial(after_refractory, links.bounds, links.waits.stop)
        reached = np.array([p.intensity.integral(live(p.refractory)) for p in processes])
        at_end = np.array([p.intensity.at(links.bounds[1]) for p in processes])
        names = "shape", "refractory", "missed_share", "false_share", "false_rate"
        scalars = np.array([attrgetter(*names)(process) for process in processes])
        return cls(family, reached[:, 1] - reached[:, 0], at_end, *scalars.T[..., None])

    def _sums(self, part: slice) -> Iterator[tuple[int, Array, IntervalFamily, Array, Array]]:
        """For k true intervals in a stretch: its log chance, and their mean's law and value."""
        log_chances = special.log_softmax(np.log(self.missed_share) * (_JOINED - 1), axis=1)
        of_sums = self.family if self.family.name == "inverse-gaussian" else FAMILIES["gamma"]
        regularity = self.family.cv(self.shape) ** -2
        for k in _JOINED.tolist():
            law, shape = (self.family, self.shape) if k == 1 else (of_sums, k * regularity)
            hidden_dead = (k - 1) * self.refractory * self.at_end[:, part]
            yield k, log_chances[:, [k - 1]], law, shape, (self.z[:, part] - hidden_dead) / k

    def log_densities(self, part: slice) -> Array:
        """(missed spikes, process, stretch), of ending there after so many."""
        rows = []
        for k, log_chance, law, shape, mean in self._sums(part):
            overlap = np.maximum(_SHORTEST - mean, 0)  # with refractory periods, so impossible
            density = law.log_density(mean + overlap, shape)
            rows.append(log_chance + density - np.log(k) - 1e9 * overlap)
        return np.array(rows)

    def log_survival(self, part: slice) -> Array:
        """Of no real spike being listed within the stretch."""
        rows = [
            log_chance + law.log_survival(np.maximum(mean, 0), shape)
            for _, log_chance, law, shape, mean in self._sums(part)
        ]
        return np.logaddexp.reduce(rows)


def _false_terms(links: Links, rescaled: _Rescaled) -> Array:
    """The false spikes' part of each link, as a Poisson stream's."""
    rate = rescaled.false_rate
    return links.n_false * np.log(rate) - rate * (links.bounds[1] - links.bounds[0])


def _link_terms(links: Links, rescaled: _Rescaled) -> Array:
    """Each link's log likelihood."""
    listed, tails = 1 - rescaled.missed_share, slice(links.intervals.stop, None)
    terms = -listed * rescaled.z + links.ends_in_spike * np.log(listed)
    terms[:, links.intervals] = np.logaddexp.reduce(rescaled.log_densities(links.intervals))
    terms[:, tails] = rescaled.log_survival(tails)
    terms += links.ends_in_spike * np.log(rescaled.at_end) + _false_terms(links, rescaled)
    terms += (links.first_spike == _GIVEN_REAL) * np.log1p(-rescaled.false_share)
    return terms + (links.first_spike == _GIVEN_FALSE) * np.log(rescaled.false_share)


def _silences(links: Links, rescaled: _Rescaled) -> Array:
    """As those, where no real spike has been listed by the link's end."""
    terms, after_spikes = (rescaled.missed_share - 1) * rescaled.z, slice(links.waits.stop, None)
    terms[:, after_spikes] = rescaled.log_survival(after_spikes)
    terms += _false_terms(links, rescaled) + (links.first_spike > 0) * np.log(rescaled.false_share)
    # A given first spike is false with the chance false_share, and not at the stream's rate.
    return terms - (links.first_spike == _GIVEN_REAL) * np.log(rescaled.false_rate)


def _forward(arrivals: Array) -> Array:
    """(process, REACH + event): the log likelihood up to each event, where that event is real."""
    reached = np.zeros((len(arrivals), REACH + arrivals.shape[1]))
    for event, terms in enumerate(arrivals[..., ::-1].swapaxes(0, 1)):
        paths = reached[:, event : event + REACH] + terms
        reached[:, REACH + event] = np.logaddexp.reduce(paths, axis=1)
    return reached


class _Paths:
    """The forward recursion over a train's links."""

    def __init__(self, trains: Trains, processes: Sequence[Renewal]) -> None:
        self.links = Links.of(trains)
        self.rescaled = _Rescaled.of(self.links, trains.family, processes)
        self.terms = _link_terms(self.links, self.rescaled)
        self.reached = _forward(self.links.by_event(self.terms))
        self.until_link = self.reached[:, REACH + self.links.event - self.links.back]


class _Predictions(_Paths):
    """What each event's listed past leads one to expect of it."""

    def __init__(self, trains: Trains, processes: Sequence[Renewal]) -> None:
        super().__init__(trains, processes)
        self.trains, self.processes, ends = trains, processes, self.links.trial_ends
        self.silent = self._silent_until(self.links, self.rescaled)
        as_false = np.logaddexp.reduce(self.silent[..., :-1], axis=-1)
        as_false += np.log(self.rescaled.false_rate)
        as_false[:, ends] = -np.inf
        self.listed = np.logaddexp(self.reached[:, REACH:], as_false)
        self.before = np.column_stack([np.zeros(len(processes)), self.listed[:, :-1]])
        self.firsts = np.r_[0, ends[:-1] + 1]
        self.inner = np.setdiff1d(self.links.event, np.r_[self.firsts, ends])

    def stretch_terms(self) -> Array:
        ends, (started, ended) = self.links.trial_ends, np.isfinite(self.trains.limits)
        tails = ends[ended & (ends > self.firsts)]
        return (self.listed - self.before)[:, np.r_[self.firsts[started], self.inner, tails]]

    def residuals(self) -> Array:
        trains, links = self.trains, self.links
        bounds = np.array([links.bounds[0], trains.spans[1, links.stretch_trials]])
        to_end = replace(links, bounds=bounds)
        rescaled = _Rescaled.of(to_end, trains.family, self.processes)
        in_time = self._chance_of_spike(self._silent_until(to_end, rescaled))
        in_time[:, np.isnan(trains.limits[1, trains.gap_trials])] = 1
        return self._chance_of_spike(self.silent) / np.maximum(in_time, 1e-300)

    def _silent_until(self, links: Links, rescaled: _Rescaled) -> Array:
        """(process, event, events back to the last real one): of the past, and then no spike."""
        return links.by_event(self.until_link + _silences(links, rescaled))

    def _chance_of_spike(self, silent: Array) -> Array:
        return -np.expm1((np.logaddexp.reduce(silent, axis=-1) - self.before)[:, self.inner])


def doubts(trains: Trains, processes: Sequence[Renewal]) -> dict[str, Array]:
    """For each listed spike: the probability that it is false, the probability that spikes were
    missed between it and the real one before, and how many there were if so."""
    paths = _Paths(trains, processes)
    links, terms = paths.links, paths.terms
    # The same recursion from the far end, along the links that leave each event.
    last, leaves = links.trial_ends[-1], links.event - links.back
    leaving = np.full((len(terms), last + 1, REACH), -np.inf)
    leaving[:, last - 1 - leaves, links.back - 1] = terms
    onward = _forward(leaving)[:, REACH - 1 + last - links.event]
    used = np.exp(paths.until_link + terms + onward - paths.reached[:, -1:])

    def by_spike(chances: Array, events: Indices) -> Array:
        return np.delete(np.bincount(events, chances, last + 1), links.trial_ends)

    hidden = special.softmax(paths.rescaled.log_densities(links.intervals), axis=0)
    missed = (used[:, links.intervals] * hidden).mean(axis=1)
    some = by_spike(missed[1:].sum(axis=0), links.event[links.intervals])
    expected = by_spike((_JOINED - 1) @ missed, links.event[links.intervals])
    return {
        "false": np.clip(1 - by_spike(used.mean(axis=0), links.event), 0, 1),
        "missed_before": some,
        "n_missed": expected / np.maximum(some, 1e-300),
    }


def maximum_likelihood(trains: Trains) -> dict[str, float]:
    """A constant intensity's estimates by variable; none where the likelihood has no maximum."""
    refractory = _best_refractory(trains) if trains.refractory is None else trains.refractory
    if refractory is None:
        return {}
    _, intensity, shape = _profile(trains, refractory)
    estimates = {"mean_intensity": intensity}
    if trains.family.has_shape:
        estimates |= {"isi_cv": float(trains.family.cv(np.array(shape))), "isi_shape": shape}
    return estimates | ({"refractory_s": refractory} if trains.refractory is None else {})


def _best_refractory(trains: Trains) -> float | None:
    """The highest local maximum: most families' likelihoods are infinite at the shortest gap."""
    shortest = float(trains.gaps.min())
    if not trains.family.has_shape:
        return shortest
    grid = shortest * (1 - np.geomspace(1, 1e-4, 25))
    values = np.array([-np.inf, *(_profile(trains, refractory)[0] for refractory in grid)])
    peaks = np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    if not peaks.size:
        return None
    best = peaks[values[peaks + 1].argmax()]
    found = optimize.minimize_scalar(
        lambda refractory: -_profile(trains, refractory)[0],
        bounds=(grid[max(best - 1, 0)], grid[best + 1]),
        options={"xatol": 1e-6 * shortest},
    )
    return float(found.x) if -found.fun > values[best + 1] else float(grid[best])


def _profile(trains: Trains, refractory: float) -> tuple[float, float, float]:
    """The highest log likelihood at one refractory period, with its intensity and shape."""

    def loss(logs: Array) -> float:
        intensity, shape = np.exp(np.r_[logs, 0.0][:2])
        process = Renewal(Steps.flat(trains.window, intensity), shape, refractory)
        return -float(_perfect_terms(trains, process).sum())

    live = trains.gaps - refractory
    start = [1 / live.mean()]
    if trains.family.has_shape:
        start.append(trains.family.shape_for(live.mean() ** 2 / live.var()))
    simplex = np.log(start) + 0.1 * np.eye(len(start) + 1, len(start))
    settings = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-9}
    with np.errstate(all="ignore"):
        found = optimize.minimize(loss, simplex[-1], method="Nelder-Mead", options=settings)
    intensity, shape = np.exp(np.r_[found.x, 0.0][:2])
    return -float(found.fun), float(intensity), float(shape)
