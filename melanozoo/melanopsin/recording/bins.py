"""One cell's samples as the likelihood sees them: the means of bins that are locked to the light.

Bins are narrow just after the light changes and widen from there, so their number hardly grows
with the sample rate. They depend on the recording alone, so that any two models can be compared.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.stats.arrays import Array, Indices, Mask
from melanozoo.stats.noise import (
    Bands,
    Components,
    ar1_mean_variance,
    find_blips,
    find_hum,
    independent_components,
    robust_sd,
    scatter_bands,
    smoothing_sd,
)

_GROWTH = 0.45  # a bin's width over its time since the light changed: six bins a decade
_BINS_IN_SWEEP = 30
_BINS_IN_RISE = 4
_MOST_IN_BLOCK = 160
_FEWEST_COMPONENTS = 30
_BRIEF = 6  # samples
_SOME_MEMORY = 0.6


@dataclass(frozen=True)
class Bins:
    """One entry a bin, by sweep and time."""

    sweep: Array
    start_s: Array
    """The time of its first sample."""
    centre_s: Array
    spread_s: Array
    """The mean and sd of its samples' times."""
    count: Array
    current: Array

    @property
    def highest_rho(self) -> float:
        """The scatter within bins cannot show a memory of over a sixth of the widest."""
        return max(float(np.exp(-6 / self.count.max())), _SOME_MEMORY)


@dataclass(frozen=True)
class BinnedCell:
    bins: Bins
    scatter: Bands
    sigma: float
    rho: float
    """The fast noise as the scatter within bins shows it, whatever the model."""
    step_s: float
    pulse_s: float
    reach_s: float
    """How far the light's true timing may be from its rows."""
    latency_s: float
    """From the light's rows to a quarter of the response; negative where that comes first."""
    rise_s: float
    """The same from when the light truly comes, or near enough."""
    blips: int
    hum: tuple[float, float] | None
    """Its frequency and amplitude, where it was taken out."""
    smoothing_s: float
    """The sd of the kernel of a low-pass filter, where the noise shows one."""

    @cached_property
    def fast_variance(self) -> Array:
        return ar1_mean_variance(self.bins.count, self.sigma, self.rho)

    @cached_property
    def most_fast_variance(self) -> Array:
        """Two standard errors more: a short recording's scatter says little of its bins' means."""
        is_measured = self.scatter.count.sum() >= _FEWEST_COMPONENTS and len(self.scatter.count) > 1
        error = self.scatter.slow_power_error(self.rho) if is_measured else 0.0
        return self.fast_variance * np.exp(2 * min(error, 1))

    @cached_property
    def span(self) -> float:
        """The size of the response, which noise does not inflate."""
        mean, doubt = self.bins.current, np.sqrt(self.fast_variance)
        return float(max((mean - 2 * doubt).max() - (mean + 2 * doubt).min(), doubt.min()))

    @property
    def block_places(self) -> list[Indices]:
        """Each sweep's bins. A long sweep is split, to keep the cost linear."""
        sweep = self.bins.sweep
        sweeps = np.split(np.arange(len(sweep)), np.flatnonzero(np.diff(sweep)) + 1)
        return [
            part for own in sweeps for part in np.array_split(own, -(-len(own) // _MOST_IN_BLOCK))
        ]

    @cached_property
    def blocks(self) -> list[tuple[Indices, Components]]:
        """Those, with their rotations."""
        centre, spread = self.bins.centre_s / self.step_s, self.bins.spread_s / self.step_s
        return [
            (own, independent_components(centre[own], spread[own], self.bins.count[own]))
            for own in self.block_places
        ]


@dataclass
class _Sweep:
    index: int
    time_s: Array
    current: Array
    light: Stretches
    step_s: float
    reach_s: float

    @property
    def switches_s(self) -> Array:
        return self.light.start_s[self.light.lit | ~self.light.opens_sweep]

    def first_samples(self, finest_s: float, also_before: bool) -> Indices:
        """Of the bins. `also_before` narrows them towards a change of light from both sides."""
        length = len(self.time_s) * self.step_s
        widest = max(1, round(length / _BINS_IN_SWEEP / self.step_s))
        finest, steps = min(max(1, round(finest_s / self.step_s)), widest), [0]
        while steps[-1] * _GROWTH < widest:
            steps.append(steps[-1] + max(finest, round(steps[-1] * _GROWTH)))
        widening, edges = np.array(steps) * self.step_s, []
        ends = [*self.light.start_s[1:], self.time_s[-1] + self.step_s]
        for start, end in zip(self.light.start_s, ends, strict=True):
            since = widening if start in self.switches_s else widening[:1]
            parts = round((end - start) / self.step_s) // widest
            even = np.linspace(since[-1], end - start, 1 + parts)
            edges += [start + since[since < end - start], start + even[even > since[-1]]]
            if also_before and end in self.switches_s:
                edges.append(end - widening[widening < min(self.reach_s, (end - start) / 2)])
        first = np.searchsorted(self.time_s, np.concatenate(edges) - self.step_s / np.pi)
        return np.union1d(0, first[first < len(self.time_s)]).astype(np.intp)

    def near(self, moments_s: Array, before_s: float, after_s: float) -> Mask:
        """The samples around any of these moments."""
        opened = np.searchsorted(moments_s - before_s, self.time_s, side="right")
        return opened > np.searchsorted(moments_s + after_s, self.time_s, side="left")

    def steady_parts(self) -> list[Array]:
        """The current between the changes of light, without their corners."""
        parts, _ = ndimage.label(~self.near(self.switches_s, self.reach_s, self.reach_s))
        return [self.current[part] for part in ndimage.find_objects(parts)]


def bin_cell(
    time_s: Array, current: Array, sweep: Array, light: Stretches, step_s: float, polarity: float
) -> BinnedCell:
    """From one cell's samples, each one's sweep, and that cell's stretches."""
    pulse_s = light.typical_s(light.blue) if (light.blue & (light.duration_s > 0)).any() else step_s
    reach_s = max(4 * step_s, pulse_s / 25, 0.01)
    edges = np.flatnonzero(np.diff(sweep, prepend=-1, append=-1))
    sweeps, blips, hums, rises = [], 0, [], []
    for own in map(slice, edges[:-1], edges[1:]):
        index = int(sweep[own.start])
        its_light = light.select(light.sweep == index)
        sweeps.append(one := _Sweep(index, time_s[own], current[own], its_light, step_s, reach_s))
        sd = robust_sd(one.current, one.first_samples(step_s, also_before=True))
        blips += _drop_blips(one, sd, polarity)
        if found := find_hum(one.time_s, one.current, one.first_samples(step_s, False)):
            one.current = one.current - found[1]
            hums.append((found[0], float(np.abs(found[1]).max())))
        rises.append((*_rise(one, sd, polarity), sd))
    _, latency_s, rise_s, sd = max(rises)

    firsts = [one.first_samples(rise_s / _BINS_IN_RISE, latency_s < rise_s / 2) for one in sweeps]
    offsets = np.cumsum([0, *(len(one.time_s) for one in sweeps)])
    first = np.concatenate([own + offset for own, offset in zip(firsts, offsets, strict=False)])
    time_s = np.concatenate([one.time_s for one in sweeps])
    current = np.concatenate([one.current for one in sweeps])
    count = np.diff(first, append=len(time_s))
    centre_s = np.add.reduceat(time_s, first) / count
    bins = Bins(
        sweep=np.repeat([one.index for one in sweeps], [len(own) for own in firsts]),
        start_s=time_s[first],
        centre_s=centre_s,
        spread_s=np.sqrt(np.add.reduceat((time_s - centre_s.repeat(count)) ** 2, first) / count),
        count=count,
        current=np.add.reduceat(current, first) / count,
    )
    # No parabola follows the corner where the light changes.
    corner = np.concatenate([one.near(one.switches_s, 0, reach_s) for one in sweeps])
    smooth = ~corner[first] if count[~corner[first]].sum() > len(corner) / 4 else count > 0
    scatter = scatter_bands(current, first[smooth], count[smooth])
    sigma, rho = sd or 1e-6 * float(np.ptp(current)), 0.0
    if scatter.count.sum() >= _FEWEST_COMPONENTS:
        sigma, rho = scatter.fit_ar1(bins.highest_rho)
    hum = max(hums, key=lambda found: found[1], default=None)
    timing = step_s, pulse_s, reach_s, latency_s, rise_s
    smoothing_s = step_s * smoothing_sd(part for one in sweeps for part in one.steady_parts())
    return BinnedCell(bins, scatter, sigma, rho, *timing, blips, hum, smoothing_s)


def _drop_blips(sweep: _Sweep, sd: float, polarity: float) -> int:
    first, light = sweep.first_samples(sweep.step_s, also_before=True), sweep.light
    blip = np.zeros(len(sweep.time_s), bool)
    # A brief response is no blip: it starts as the light goes on, or goes off for a moment.
    moments = light.blue, ~light.blue & (light.duration_s < _BRIEF * sweep.step_s)
    for sign, starts in zip((polarity, -polarity), moments, strict=True):
        found, count = ndimage.label(find_blips(sign * sweep.current, first, sd))
        at_switch = sweep.near(light.start_s[starts], 1.5 * sweep.step_s, 1.5 * sweep.step_s)
        responses = found[at_switch & (np.diff(found, prepend=0) > 0)]
        blip |= np.isin(found, np.setdiff1d(np.arange(1, count + 1), responses))
    if blip.any():
        sweep.time_s, sweep.current = sweep.time_s[~blip], sweep.current[~blip]
    return int(blip.sum())


def _rise(sweep: _Sweep, sd: float, polarity: float) -> tuple[float, float, float]:
    """The size of the response to the sweep's first light, its latency and its rise time."""
    unseen = -np.inf, sweep.reach_s, sweep.reach_s
    if not sweep.light.blue.any():
        return unseen
    first = sweep.first_samples(sweep.step_s, also_before=True)
    count, onset = np.diff(first, append=len(sweep.time_s)), sweep.light.blue.argmax()
    since_s = np.add.reduceat(sweep.time_s, first) / count - sweep.light.start_s[onset]
    mean, later = np.add.reduceat(sweep.current, first) / count, since_s >= -sweep.reach_s
    rest = np.median(mean[~later][-3:]) if not later.all() else mean[0]
    response = np.where(later, polarity * (mean - rest) - 2 * sd / np.sqrt(count), -np.inf)
    if response.max() < 2 * sd / np.sqrt(count.max()):
        return unseen
    quarter, most = (
        min(since_s[np.argmax(response > share * response.max())], sweep.light.duration_s[onset])
        for share in (0.25, 0.75)
    )
    # An exponential takes 3.8 times as long from there to three quarters as to its first quarter.
    return response.max(), quarter, max(quarter, (most - quarter) / 3.8, sweep.step_s / 2)
