"""One cell's spikes, cut into the stretches that the likelihood sums over."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from melanozoo.calcium.renewal.intervals import FAMILIES, IntervalFamily
from melanozoo.stats.arrays import Array, Mask

_MOST_TERMS = 1000


@dataclass(frozen=True)
class Trains:
    """Spike times by trial, with the choices that fix their likelihood.

    The stretches run: the waits from a trial's start (to its first spike, or through a silent
    trial), the intervals between spikes, and the tails from a last spike to its trial's end.
    """

    trials: tuple[Array, ...]
    family: IntervalFamily
    limits: Array
    """When each trial's recording started (row 0) and ended (row 1); NaN where not known."""
    refractory: float | None = 0.0
    """None where it is to be estimated."""
    poisson_tails: bool = False
    imperfect: bool = False
    """Whether spikes may have been missed, and listed ones may be false."""
    labels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @cached_property
    def spiking(self) -> list[Array]:
        return [trial for trial in self.trials if trial.size]

    @cached_property
    def _outer_spikes(self) -> Array:
        """Each trial's first and last. A silent trial's wait runs to its end."""
        pairs = zip(self.trials, self.limits[1], strict=True)
        return np.array([trial[[0, -1]] if trial.size else (end, np.nan) for trial, end in pairs]).T

    @cached_property
    def spans(self) -> Array:
        """`limits`, with a trial's first or last spike for one that is not known."""
        return np.where(np.isnan(self.limits), self._outer_spikes, self.limits)

    @cached_property
    def window(self) -> tuple[float, float]:
        return float(self.spans.min()), float(self.spans.max())

    @property
    def duration(self) -> float:
        return self.window[1] - self.window[0]

    @cached_property
    def bounds(self) -> Array:
        """When each stretch begins (row 0) and ends (row 1), refractory period included."""
        waits = self.limits[0], self._outer_spikes[0]
        tails = self._outer_spikes[1], self.limits[1]
        bounds = np.hstack([waits, *((t[:-1], t[1:]) for t in self.spiking), tails])
        return bounds[:, ~np.isnan(bounds).any(axis=0)].copy()

    @cached_property
    def waits(self) -> slice:
        return slice(0, int(np.isfinite(self.limits[0]).sum()))

    @cached_property
    def intervals(self) -> slice:
        return slice(self.waits.stop, self.waits.stop + sum(t.size - 1 for t in self.spiking))

    @property
    def tails(self) -> slice:
        return slice(self.intervals.stop, self.bounds.shape[1])

    @property
    def tail_family(self) -> IntervalFamily:
        return FAMILIES["poisson"] if self.poisson_tails else self.family

    @cached_property
    def ends_in_spike(self) -> Mask:
        mask = np.arange(self.bounds.shape[1]) < self.intervals.stop
        mask[self.waits] = np.isfinite(self._outer_spikes[1, np.isfinite(self.limits[0])])
        return mask

    @cached_property
    def spikes(self) -> Array:
        """The spikes that the likelihood explains: all but those that it is given."""
        return self.bounds[1, self.ends_in_spike]

    @cached_property
    def gaps(self) -> Array:
        """The intervals between spikes, in seconds."""
        return self.bounds[1, self.intervals] - self.bounds[0, self.intervals]

    @cached_property
    def gap_trials(self) -> Array:
        """The trial of each of those."""
        return np.repeat(np.arange(len(self.trials)), [max(t.size - 1, 0) for t in self.trials])

    @cached_property
    def stretch_trials(self) -> Array:
        started, ended = np.isfinite(self.limits)
        tailed = ended & np.isfinite(self._outer_spikes[1])
        return np.r_[np.flatnonzero(started), self.gap_trials, np.flatnonzero(tailed)]

    @property
    def longest_refractory(self) -> float:
        """The most that an estimated period can be, or else 0. False spikes cut gaps short."""
        if self.refractory is not None:
            return 0.0
        if self.imperfect:
            return float(min(np.quantile(self.gaps, 0.25), 0.95 * self.gaps.mean()))
        return float(self.gaps.min())

    @cached_property
    def rate(self) -> float:
        """Spikes per second outside a fixed refractory period."""
        begins, ends = self.live_bounds(self.refractory or 0.0)
        return max(self.spikes.size, 0.5) / float((ends - begins).sum())

    @property
    def run_length(self) -> int:
        """The stretches that make one term of the pointwise log likelihood."""
        return math.ceil(self.bounds.shape[1] / _MOST_TERMS)

    def live_bounds(self, refractory: float) -> Array:
        """`bounds`, less the refractory period that follows each spike."""
        return after_refractory(self.bounds, self.waits.stop, refractory)


def after_refractory(bounds: Array, n_waits: int, refractory: float) -> Array:
    if refractory == 0:
        return bounds
    bounds = bounds.copy()
    bounds[0, n_waits:] = np.minimum(bounds[0, n_waits:] + refractory, bounds[1, n_waits:])
    return bounds


def time_bins(window: tuple[float, float], spikes: int) -> tuple[Array, Array]:
    """The edges and centres of the bins at which the intensity is reported."""
    edges = np.linspace(*window, int(np.clip(spikes // 6, 100, 300)) + 1)
    return edges, (edges[1:] + edges[:-1]) / 2
