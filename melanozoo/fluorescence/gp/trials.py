"""An ROI's samples with their trials' deviations and noise, for either model of the signal."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from melanozoo.fluorescence.gp.ar1 import Ar1, Succession
from melanozoo.fluorescence.gp.mixture import Mixture, normal_log_density
from melanozoo.fluorescence.groups import draws_group
from melanozoo.fluorescence.recording.samples import frame_interval
from melanozoo.fluorescence.trials.terms import Variation
from melanozoo.model import FittedModel
from melanozoo.stats.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Trials:
    """The samples, and what a first fit settles: where the noise is large, and the artefacts."""

    time: Array
    trial: Indices
    value: Array
    terms: tuple[str, ...]
    stimulus: Indices
    """Of each sample, numbered from 0. It is the same throughout a trial."""
    first_fit: Array
    """The signal at each sample."""
    artefact: Mask
    fixed_growth: float = 1.0
    """A growth that the samples cannot be weighted by, which scales the bands in its stead."""

    @classmethod
    def unfitted(
        cls,
        time: Array,
        trial: Indices,
        value: Array,
        terms: Sequence[str] = (),
        stimulus: Indices | None = None,
    ) -> Trials:
        stimulus = np.zeros_like(trial) if stimulus is None else stimulus
        return cls(
            time,
            trial,
            value,
            tuple(terms),
            stimulus,
            np.zeros(len(time)),
            np.zeros(len(time), bool),
        )

    @classmethod
    def of(cls, fit: FittedModel) -> Trials:
        observed = fit.group("observed_data")
        time, trial, value = (observed[n].to_numpy() for n in ("time_s", "trial", "fluorescence"))
        trials = cls.unfitted(time, trial, value, fit.metadata.get("terms", ()))
        constant = fit.group("constant_data")
        if "first_fit" not in constant:
            return trials
        artefact = constant["artefact"].to_numpy().astype(bool)
        return dataclasses.replace(
            trials,
            stimulus=constant["stimulus"].to_numpy().astype(np.intp),
            first_fit=constant["first_fit"].to_numpy(),
            artefact=artefact,
            fixed_growth=fit.metadata["fixed_growth"],
        )

    def constant_data(self) -> dict[str, Any]:
        kept = {"first_fit": self.first_fit, "artefact": self.artefact.astype(np.int8)}
        kept["stimulus"] = self.stimulus.astype(np.int32)
        return {name: ("sample", values) for name, values in kept.items() if not self.are_plain}

    def around(self, signal: Array, artefact: Mask | None = None) -> Trials:
        artefact = self.artefact if artefact is None else artefact
        moved = dataclasses.replace(self, first_fit=signal, artefact=artefact)
        same = ["by_trial", "step", *["succession"] * np.array_equal(artefact, self.artefact)]
        vars(moved).update({name: vars(self)[name] for name in same if name in vars(self)})
        return moved

    @property
    def are_plain(self) -> bool:
        """Identical, in white noise of one size. A growth that is fixed is not among `terms`."""
        return not self.terms and self.fixed_growth == 1

    @property
    def differ(self) -> bool:
        return "offset_sd" in self.terms

    @property
    def has_memory(self) -> bool:
        return "noise_correlation" in self.terms

    @cached_property
    def count(self) -> int:
        return int(self.trial.max()) + 1

    @cached_property
    def gain_groups(self) -> Indices:
        """Each trial's group, within which gains add up to zero: so alone, it has none."""
        if "gain_sd" not in self.terms:
            return np.arange(self.count)
        return self.stimulus[np.unique(self.trial, return_index=True)[1]]

    @property
    def repeats(self) -> float:
        return self.count / (int(self.gain_groups.max()) + 1)

    @cached_property
    def by_trial(self) -> sparse.csc_array:
        """Sums rows over each trial."""
        size = len(self.trial)
        return sparse.csc_array(
            (np.ones(size), self.trial, np.arange(size + 1)), (self.count, size)
        )

    @cached_property
    def step(self) -> float:
        return frame_interval(self.time, self.trial)

    @cached_property
    def succession(self) -> Succession:
        return Succession.of(self.time / self.step, self.trial, ~self.artefact)

    def places(self) -> Indices:
        """Numbers that samples share where they repeat one frame of one stimulus."""
        frame = ((self.time - self.time.min()) / self.step + 0.1).astype(np.intp)
        key = frame + (frame.max() + 1) * self.stimulus
        return np.unique(key, return_inverse=True)[1]

    @cached_property
    def middle(self) -> float:
        return float(self.time.min() + self.time.max()) / 2

    @cached_property
    def _range(self) -> tuple[float, float]:
        return float(self.first_fit.min()), float(self.first_fit.max())

    @property
    def rest(self) -> float:
        """What a gain leaves as it is: zero, or the end of the signal's range nearest to it."""
        return min(max(0.0, self._range[0]), self._range[1])

    @cached_property
    def level(self) -> Array:
        return self._level_of(self.first_fit)

    def _level_of(self, signal: Array) -> Array:
        low, high = self._range
        return np.clip((signal - low) / (high - low + 1e-300), 0, 1)

    @cached_property
    def _mean_level(self) -> float:
        return float(self.level[~self.artefact].mean())

    def relative_sd(self, growth: Array | float, signal: Array | None = None) -> Array:
        """Of the noise at each sample, or at other values of the signal; 1 on average."""
        level = self.level if signal is None else self._level_of(signal)
        return (1 + (growth - 1) * level) / (1 + (growth - 1) * self._mean_level)

    def stretch(self, signal: Array | None = None) -> Array:
        """The factor by which a fixed growth scales each sd; its mean square is 1."""
        return self.relative_sd(self.fixed_growth, signal) / self._fixed_rms

    @cached_property
    def _fixed_rms(self) -> float:
        return float(np.sqrt(np.mean(self.relative_sd(self.fixed_growth) ** 2)))

    def noise(self, variation: Variation, noise_sd: float = 1.0) -> Ar1:
        sd = np.where(self.artefact, np.inf, noise_sd * self.relative_sd(variation.growth))
        return Ar1(self.succession, sd, variation.correlation)

    def shapes(self, signal: Array, time: Array) -> Array:
        """What a unit of gain, of offset and of slope adds; one row a time."""
        return np.column_stack([signal - self.rest, np.ones(len(time)), time - self.middle])

    @cached_property
    def sample_shapes(self) -> Array:
        return self.shapes(self.first_fit, self.time)

    def shift(self, variation: Variation) -> Array | float:
        """What each sample's own trial adds to the signal."""
        if variation.deviations is None:
            return 0.0
        return np.einsum("ij,ij->i", self.sample_shapes, variation.deviations[self.trial])

    def pointwise_terms(
        self,
        signal: Array,
        variation: Variation,
        noise: Ar1,
        noise_sd: float,
        rows: Indices,
        kept: Array | float = 1.0,
        between: Array | float = 0.0,
    ) -> Array:
        """The log density of each of `rows`, given the other samples.

        `kept` is 1 less each one's leverage, where the signal is integrated out, and `between` any
        variance of the signal that its basis leaves out.
        """
        residual, aside = self.value - signal - self.shift(variation), self.artefact[rows]
        precision = noise.diagonal[rows] * kept + 1e-300
        error = np.where(aside, residual[rows], noise.precision_times(residual)[rows] / precision)
        usual = noise_sd * self.relative_sd(variation.growth)[rows]
        variance = np.where(aside, usual**2, 1 / precision) + between
        return normal_log_density(error, np.sqrt(variance) * self.stretch()[rows])

    def common_sds(self, sds: Array) -> Array:
        """How far the mean of all trials may be from that of these."""
        return sds / np.sqrt([self.repeats, self.count, self.count])

    def mixture(
        self,
        time: Array,
        mean: Array,
        variance: Array,
        noise_sd: Array,
        variations: Sequence[Variation],
    ) -> Mixture:
        """The mean response, and a new trial's sample, from the Gaussian process's moments."""
        stretch, sds = self.stretch(mean) ** 2, np.array([each.sds for each in variations])
        growth = np.array([[each.growth] for each in variations])
        noise = stretch * (noise_sd[:, None] * self.relative_sd(growth, mean)) ** 2
        mean = np.broadcast_to(mean, noise.shape)

        def spread(sds: Array) -> Array:
            gain, offset, slope = sds.T[..., None]
            return (
                (gain * (mean - self.rest)) ** 2 + offset**2 + (slope * (time - self.middle)) ** 2
            )

        return Mixture(mean, stretch * variance + spread(self.common_sds(sds)), noise + spread(sds))

    def sample_groups(
        self,
        mean: Array,
        signals: Array,
        noise_sd: Sequence[float],
        variations: Sequence[Variation],
        rng: np.random.Generator,
    ) -> dict[str, xr.Dataset]:
        """What the checks and plots need, and replicates of these trials, from some joint draws.

        There may be several `signals` in a row for each draw of the rest.
        """
        shifts = np.array([self.shift(variation) + 0 * mean for variation in variations])
        pairs = list(zip(variations, noise_sd, strict=True))
        sds = self.stretch() * np.array(
            [sd * self.relative_sd(variation.growth) for variation, sd in pairs]
        )
        noises = [self.noise(*pair) for pair in pairs]
        draw_of = np.arange(len(signals)) * len(pairs) // len(signals)
        units = [noises[draw].unit_draw(rng) for draw in draw_of]
        replicates = signals + shifts[draw_of] + sds[draw_of] * units
        fitted = {"mean": mean, "draw_of_signal": signals[0]}
        if not self.are_plain:
            fitted["in_trial"] = mean + shifts.mean(axis=0)
            fitted["noise_sd"] = sds.mean(axis=0)
            drawn = mean + self.stretch() * (signals[0] - mean) + shifts[0]
            fitted["innovation"] = noises[0].whiten((self.value - drawn) / self.stretch())
        return {
            "fitted": xr.Dataset({name: ("sample", values) for name, values in fitted.items()}),
            "posterior_predictive": draws_group(
                "fluorescence", replicates[None].astype(np.float32)
            ),
        }
