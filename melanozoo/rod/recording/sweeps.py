"""Sweeps arranged for fitting: grouped by light and by sample times, and turned into waves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.ndimage import uniform_filter1d

from melanozoo.options import Options
from melanozoo.phrases import quoted
from melanozoo.rod.noise import Timebase
from melanozoo.rod.recording import light
from melanozoo.stats.arrays import Array, Indices

_FEWEST_REPEATS = 5
_NOISE_FLOOR = 2e-4


@dataclass(frozen=True)
class SweepGroup:
    """The sweeps that share a light and a timebase."""

    light: int
    onset_s: float
    timebase: Timebase
    sweeps: Indices
    points: Array
    """(sweep, point)"""

    @cached_property
    def waves(self) -> Array:
        return self.points @ self.timebase.to_waves.T

    @cached_property
    def deviations(self) -> Array:
        """A square root of the waves' scatter about their mean, with no more rows than waves."""
        return np.asarray(np.linalg.qr(self.waves - self.waves.mean(axis=0), mode="r"))

    @cached_property
    def excursion(self) -> tuple[float, float]:
        """How soon the smoothed mean is halfway to its furthest point, and that signed size."""
        mean, time_s = self.points.mean(axis=0), self.timebase.point_s
        baseline = mean[: max(1, int((time_s <= self.onset_s).sum()))].mean()
        smooth = uniform_filter1d(mean - baseline, 1 + 2 * (len(mean) // 50)) * (
            time_s > self.onset_s
        )
        furthest = np.abs(smooth).argmax()
        halfway = np.argmax(smooth * smooth[furthest] >= smooth[furthest] ** 2 / 2)
        return float(time_s[halfway] - self.onset_s), float(smooth[furthest])


class ResponseFamily:
    """Built from `observed_data` and the options, so that a saved fit can build it again."""

    def __init__(self, observed: xr.Dataset, options: Options) -> None:
        self.observed, self.options = observed, options
        self.knows_flash = "flash" in observed
        self.lights, self.light_of_sweep = light.lights_of(observed, options["flash_duration_s"])
        self.background = np.array([each.background for each in self.lights])
        self.n_trials = observed["n_trials"].to_numpy()
        self.end_s = float(observed["time_s"].max())
        self.strength = np.array([each.total(self.end_s) for each in self.lights])
        """All of each light's photons."""
        self.is_sustained = any(each.is_sustained for each in self.lights)

        starts = np.flatnonzero(np.diff(observed["sweep_index"].to_numpy())) + 1
        responses = np.split(observed["response"].to_numpy(), starts)
        timebases: dict[tuple[bytes, float], Timebase] = {}
        members: dict[tuple[int, tuple[bytes, float]], list[int]] = {}
        for sweep, time_s in enumerate(np.split(observed["time_s"].to_numpy(), starts)):
            key = (time_s.round(8) + 0.0).tobytes(), float(self.n_trials[sweep])
            if key not in timebases:
                timebases[key] = Timebase(time_s, options["max_points"], key[1])
            members.setdefault((int(self.light_of_sweep[sweep]), key), []).append(sweep)
        self.timebases = list(timebases.values())
        self.groups = [
            SweepGroup(
                at,
                self.lights[at].onset_s,
                timebases[key],
                np.array(sweeps),
                np.array([timebases[key].averaging @ responses[sweep] for sweep in sweeps]),
            )
            for (at, key), sweeps in sorted(members.items())
        ]

    @cached_property
    def lit(self) -> list[SweepGroup]:
        return [group for group in self.groups if self.strength[group.light] > 0]

    @cached_property
    def polarity(self) -> int:
        if self.options["polarity"] != "auto":
            return 1 if self.options["polarity"] == "positive" else -1
        votes = [len(group.sweeps) * group.excursion[1] for group in self.lit]
        return 1 if sum(votes) >= 0 else -1

    @cached_property
    def size(self) -> float:
        """The largest mean response."""
        return max(abs(group.excursion[1]) for group in self.lit)

    @property
    def time_to_peak_s(self) -> float:
        """Roughly, of the dimmest clear response, from its rise: a step's may have no peak."""
        clearest = max(self.lit, key=lambda group: abs(group.excursion[1]) >= self.size / 10)
        return max(3 * clearest.excursion[0], self.end_s / 100)

    @property
    def noise_floor(self) -> float:
        """Added to the white noise, so that data with none still have a posterior."""
        return _NOISE_FLOOR * self.size

    @cached_property
    def noise_size(self) -> float:
        """The white noise of one sample, from second differences."""
        sizes = [
            np.median(np.abs(np.diff(group.points, 2)))
            * np.sqrt(group.timebase.run / 6)
            / 0.675
            * np.sqrt(group.timebase.n_trials)
            for group in self.groups
        ]
        return max(float(np.median(sizes)), self.noise_floor)

    @cached_property
    def repeated(self) -> list[int]:
        """The lights with enough single trials of a flash to show how its amplitude varies."""
        enough = np.bincount(self.light_of_sweep, self.n_trials == 1) >= _FEWEST_REPEATS
        return np.flatnonzero(enough & (self.strength > 0)).tolist()

    @property
    def varies(self) -> bool:
        """Whether each sweep has an amplitude of its own."""
        wanted = self.options["trial_variation"]
        return bool(self.repeated) if wanted is None else wanted

    @property
    def dimmest_repeated(self) -> int:
        return min(self.repeated, key=lambda at: self.strength[at])

    @property
    def is_graded(self) -> bool:
        """Graded flashes near saturation. One flash, repeated, is nearly always a dim one."""
        flash = self.strength[self.strength > 0]
        return bool(flash.max() >= 4 * flash.min())

    def level(self, at: int) -> float:
        """A flash's strength, or a sustained light's highest rate."""
        each = self.lights[at]
        rates = each.stimulus(np.array(each.edges))
        return float(rates.max() if each.is_sustained else self.strength[at])

    def describe(self, at: int) -> str:
        name = f"the flash of {self.level(at):,g} R*" if self.knows_flash else "the flash"
        if self.lights[at].is_sustained:
            name = f"the light of up to {float(f'{self.level(at):.4g}'):,.10g} R*/s"
        return f"{name} on {self.background[at]:,g} R*/s" if self.background[at] else name

    def name_sweeps(self, group: SweepGroup) -> str:
        first, more = self.observed["sweep"].to_numpy()[group.sweeps[0]], len(group.sweeps) - 1
        first = first if first.isdigit() else quoted(first)
        named = f"the mean of sweep {first} and {more} more" if more else f"sweep {first}"
        return f"{named} ({self.describe(group.light)})" if self.knows_flash else named

    def photon_noise(self, group: SweepGroup) -> float:
        """The variance of a sweep's relative amplitude, over one trial's of the dimmest flash."""
        flash = self.strength
        photons = flash[group.light] * group.timebase.n_trials
        return float(flash[flash > 0].min() / photons) if photons else 0.0
