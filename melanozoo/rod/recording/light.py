"""Light on a rod, in photoisomerisations per second. Each stimulus begins at time 0."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from melanozoo.stats.arrays import Array, Indices

_STEP_RISE_PER_S = 100.0  # the paper's figures 3 to 5
_JUMP = 0.3


@dataclass(frozen=True)
class Illumination:
    """A stimulus on top of a steady background, to which the rod has adapted."""

    stimulus: Callable[[Array], Array]
    background: float = 0.0
    edges: tuple[float, ...] = (0.0,)
    """Where the stimulus begins, and each later time at which it jumps."""
    impulse: float = 0.0
    """Photoisomerisations delivered in an instant at the first edge."""
    is_sustained: bool = False
    """More than a flash."""

    def rate(self, time_s: Array) -> Array:
        begun = time_s >= self.edges[0]
        return self.background + begun * self.stimulus(np.maximum(time_s, self.edges[0]))

    @property
    def rates(self) -> Array:
        """Of the stimulus, at each edge."""
        return self.stimulus(np.array(self.edges))

    @property
    def jumps_s(self) -> Array:
        """The edges at which a sustained light changes by much of its range."""
        is_large = np.abs(np.diff(self.rates, prepend=0)) > _JUMP * np.quantile(self.rates, 0.9)
        return np.array(self.edges)[self.is_sustained & is_large]

    @property
    def swings(self) -> float:
        """How far a sustained light goes up and down after its first rise, over its range."""
        rates = np.r_[0, self.rates]
        return float(np.abs(np.diff(rates)).sum() / rates.max() - 1) if self.is_sustained else 0.0

    @property
    def onset_s(self) -> float:
        return 0.0 if self.impulse else self.edges[np.argmax(self.rates > 0)]

    def total(self, end_s: float) -> float:
        """The photons of a stimulus that is steady between its edges."""
        edges = np.minimum(np.r_[self.edges, end_s], end_s)
        return self.impulse + float(self.stimulus(edges[:-1]) @ np.diff(edges))

    def mean_rates(self, time_s: Array) -> Array:
        """Of the stimulus, from each time to the next; the last is that at its time."""
        within = time_s[:-1, None] + np.diff(time_s)[:, None] * (np.arange(32) + 0.5) / 32
        return np.r_[self.rate(within).mean(axis=1), self.rate(time_s[-1:])] - self.background

    def photon_seconds(self, time_s: Array) -> Array:
        """The area under the stimulus's count of photons; exact if it is steady between edges."""
        cuts = np.union1d(time_s, self.edges)
        gained = (self.rate((cuts[1:] + cuts[:-1]) / 2) - self.background) * np.diff(cuts)
        count = self.impulse + np.cumsum(gained) - gained / 2
        return np.interp(time_s, cuts, np.r_[0, np.cumsum(count * np.diff(cuts))])


def flash(strength: float, background: float = 0.0, duration_s: float = 0.01) -> Illumination:
    if duration_s == 0:
        return Illumination(np.zeros_like, background, impulse=strength)
    return Illumination(
        lambda t: (t < duration_s) * strength / duration_s, background, (0.0, duration_s)
    )


def step(intensity: float) -> Illumination:
    return Illumination(lambda t: -intensity * np.expm1(-_STEP_RISE_PER_S * t))


def periodic(intensity: float, period_s: float = 2 * np.pi) -> Illumination:
    """Rises from 0 and swings about a mean of `intensity`."""
    return Illumination(lambda t: intensity * (1 - np.cos(2 * np.pi * t / period_s)))


def tabulated(time_s: Array, intensity: Array) -> Illumination:
    """Each intensity holds until the next time; the last holds for ever."""
    changes = np.r_[True, np.diff(intensity) != 0]
    edges, levels = time_s[changes], intensity[changes]
    return Illumination(lambda t: levels[np.searchsorted(edges, t, "right") - 1], 0, tuple(edges))


def lights_of(sweeps: xr.Dataset, flash_duration_s: float) -> tuple[list[Illumination], Indices]:
    """The distinct lights of `read_sweeps`, by background and strength, and each sweep's."""
    background = sweeps["background"].to_numpy()
    flashes = sweeps["flash"].to_numpy() if "flash" in sweeps else np.ones(len(background))
    owner, time_s, rate = (
        np.asarray(sweeps.get(name, ())) for name in ("light_sweep", "light_time_s", "light_per_s")
    )
    keys = [
        (level, x, tuple(rate[owner == n]), tuple(time_s[owner == n]))
        for n, (level, x) in enumerate(zip(background, flashes, strict=True))
    ]
    places = {key: place for place, key in enumerate(sorted(set(keys)))}
    lights = [
        _with_course(flash(x, level, flash_duration_s), np.array(times), np.array(rates))
        for level, x, rates, times in places
    ]
    return lights, np.array([places[key] for key in keys])


def _with_course(first: Illumination, time_s: Array, intensity: Array) -> Illumination:
    """A flash, and beside it a tabulated light that begins at time 0 or later."""
    if not len(time_s):
        return first
    more = tabulated(np.r_[-1, time_s], np.r_[0, intensity])
    return replace(
        first,
        stimulus=lambda t: first.stimulus(t) + more.stimulus(t),
        edges=tuple(np.union1d(first.edges, more.edges[1:])),
        is_sustained=True,
    )
