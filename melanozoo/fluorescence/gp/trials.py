"""How trials and their noise depart from the paper's identical trials in white noise.

    sample = signal + gain (first fit - rest) + offset + slope time + noise

What the recorded trials have in common cannot be told from the signal. So the Gaussian process is
their mean, and their deviations add up to zero. The mean of all trials that might be run is then
uncertain by each deviation's sd over the root of their number.

Gains add up to zero among the repeats of each stimulus, or they would stand in for a cell's tuning.
They multiply a first fit of the signal, which makes them as linear as an offset.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from melanozoo.fluorescence.gp.frames import Ar1, Succession, summing
from melanozoo.fluorescence.recording.samples import TERMS, TRIAL_SDS, frame_interval
from melanozoo.stats.arrays import Array, Indices, Mask

DEVIATIONS = ("trial_gain", "trial_offset", "trial_slope")
_NO_SD = 1e-30  # stands for that of a term that is left out


@dataclass(frozen=True)
class Variation:
    """One value of each term. The defaults are the plain model."""

    sds: Array = field(default_factory=lambda: np.zeros(3))
    correlation: float = 0.0
    growth: float = 1.0
    deviations: Array | None = None
    """One row a trial: its gain less 1, its offset and its slope."""

    @classmethod
    def each_of(cls, draws: Mapping[str, Array], terms: Sequence[str]) -> list[Self]:
        """From draws under the posterior's names. A growth that is fixed is not among `terms`."""
        count = len(draws["noise_sd"])
        sds = np.column_stack([draws.get(name, np.zeros(count)) for name in TRIAL_SDS])
        deviations: Any = [None] * count
        if "trial_gain" in draws:
            deviations = np.stack([draws[name] for name in DEVIATIONS], axis=-1) - [1, 0, 0]
        correlation = draws.get("noise_correlation", np.zeros(count))
        growth = draws["noise_growth"] if "noise_growth" in terms else np.ones(count)
        return [cls(*each) for each in zip(sds, correlation, growth, deviations, strict=True)]

    def named(self, terms: Sequence[str]) -> dict[str, Any]:
        every = dict(zip(TERMS, (*self.sds, self.correlation, self.growth), strict=True))
        named = {name: every[name] for name in terms}
        return named if self.deviations is None else named | named_deviations(self.deviations)


def named_deviations(deviations: Array) -> dict[str, Array]:
    """Under the posterior's names, from the last axis."""
    return dict(zip(DEVIATIONS, np.moveaxis(deviations + np.array([1, 0, 0]), -1, 0), strict=True))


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
        cls, time: Array, trial: Indices, value: Array, terms: Sequence[str], stimulus: Indices
    ) -> Self:
        no_fit = np.zeros(len(time))
        return cls(time, trial, value, tuple(terms), stimulus, no_fit, no_fit.astype(bool))

    def around(self, signal: Array, artefact: Mask | None = None) -> Self:
        artefact = self.artefact if artefact is None else artefact
        moved = replace(self, first_fit=signal, artefact=artefact)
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

    @cached_property
    def by_trial(self) -> sparse.csc_array:
        return summing(self.trial)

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

    def common_sds(self, sds: Array) -> Array:
        """How far the mean of all trials may be from that of these."""
        repeats = self.count / (self.gain_groups.max() + 1)
        return sds / np.sqrt([repeats, self.count, self.count])


class TrialRegression:
    """The trials' deviations, given what the signal leaves over. Arrays are (trial, 3, ...)."""

    def __init__(self, trials: Trials, noise: Ar1) -> None:
        self.trials = trials
        self.noise = noise
        self._shapes = noise.whiten(trials.sample_shapes)
        self.information = self._sums(self._shapes)

    def _sums(self, white: Array) -> Array:
        products = self._shapes[:, :, None] * white[:, None]
        sums = self.trials.by_trial @ products.reshape(len(white), -1)
        return sums.reshape(-1, *products.shape[1:])

    def scores(self, residuals: Array) -> Array:
        """From one row a sample, and any number of columns."""
        return self._sums(self.noise.whiten(residuals))

    def _precision(self, sds: Array) -> Array:
        return self.information + np.diag(np.maximum(sds, _NO_SD) ** -2.0)

    def solve(self, scores: Array, sds: Array) -> Array:
        """The posterior mean of deviations that add up to zero."""
        covariance, groups = np.linalg.inv(self._precision(sds)), self.trials.gain_groups
        free = covariance @ scores
        # Hold each group's gains to a sum of zero, and then all the offsets and all the slopes.
        columns = np.concatenate([free, covariance[..., 1:]], axis=2)
        totals = np.zeros((groups.max() + 1, columns.shape[2]))
        np.add.at(totals, groups, columns[:, 0])
        totals /= np.bincount(groups, covariance[:, 0, 0])[:, None]
        columns -= covariance[..., :1] * totals[groups, None]
        free, lines = columns[..., :-2], columns[..., -2:]
        return free - lines @ np.linalg.solve(lines[:, 1:].sum(axis=0), free[:, 1:].sum(axis=0))

    def draws(self, scores: Array, sds: Array, rng: np.random.Generator) -> Array:
        root = np.linalg.cholesky(self._precision(sds))
        return self.solve(scores + root @ rng.standard_normal(scores.shape), sds)

    def drawn(self, sds: Array, signal: Array, rng: np.random.Generator) -> Array:
        return self.draws(self.scores((self.trials.value - signal)[:, None]), sds, rng)[..., 0]

    def sd_log_likelihood(self, term: int, tried: Array, scores: Array, sds: Array) -> Array:
        """Of each sd tried for one term, without the deviations; averaged over columns."""
        covariance = np.linalg.inv(self._precision(sds * np.where(np.arange(3) == term, 3e4, 1)))
        estimate = (covariance @ scores)[:, term]
        weight = 1 / (covariance[:, term, term] + tried[:, None] ** 2)
        groups = self.trials.gain_groups * (term == 0)
        within = groups[:, None] == np.arange(groups.max() + 1)
        total, sums = weight @ within, (weight[:, None] * estimate.T) @ within
        scatter = weight @ (estimate**2).mean(axis=1) - ((sums**2).mean(axis=1) / total).sum(axis=1)
        return 0.5 * (np.log(weight).sum(axis=1) - np.log(total).sum(axis=1) - scatter)
