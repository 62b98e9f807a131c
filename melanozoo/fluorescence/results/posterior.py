"""What the posteriors of both models share: the trials about the signal, and bands for it."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp, ndtr, ndtri

from melanozoo.fluorescence.gp.frames import Ar1
from melanozoo.fluorescence.gp.trials import DEVIATIONS, Trials, Variation
from melanozoo.fluorescence.inference.mode import ModeSearch, TrialMode
from melanozoo.fluorescence.recording.samples import RoiData
from melanozoo.model import FittedModel, LogLikelihood, Metadata, Posterior
from melanozoo.phrases import counted, in_prose
from melanozoo.stats.arrays import QUANTILES, Array, Indices, pooled_draws, spread_over

LogDensities = tuple[Array, float]
"""At one draw: the pointwise terms, and the log likelihood of all the samples."""
InTrials = tuple[dict[str, Array], Array]
"""What the checks and plots need at each sample, and replicates of the trials."""
_MOST_LEFT_OUT = 2000


@dataclass(frozen=True)
class RoiMetadata(Metadata):
    terms: tuple[str, ...]
    fixed_growth: float
    settled: bool
    """Whether the search for the mode did."""
    position: dict[str, float]

    @classmethod
    def upgrade(cls, options: dict[str, Any], saved: dict[str, Any]) -> None:
        """Before 0.3.0, trials were identical, in white noise."""
        if "terms" not in saved:
            options["noise"] = "plain"
            saved |= {"terms": [], "fixed_growth": 1.0, "settled": True, "position": {}}


def trials_of(fit: FittedModel) -> Trials:
    about, observed = RoiMetadata.of(fit), fit.group("observed_data")
    time, trial, value = (observed[n].to_numpy() for n in ("time_s", "trial", "fluorescence"))
    trials = Trials.unfitted(time, trial, value, about.terms, np.zeros_like(trial))
    if (trials := replace(trials, fixed_growth=about.fixed_growth)).are_plain:
        return trials
    constant = fit.group("constant_data")
    trials = replace(trials, stimulus=constant["stimulus"].to_numpy().astype(np.intp))
    return trials.around(constant["first_fit"].to_numpy(), constant["artefact"].to_numpy() > 0)


def trial_table(fit: FittedModel) -> dict[str, pd.DataFrame]:
    """Trials are numbered from 1, in the order of the file."""
    if "trial_gain" not in (posterior := fit.posterior):
        return {}
    means = {n.removeprefix("trial_"): pooled_draws(posterior[n]).mean(axis=0) for n in DEVIATIONS}
    return {"trials": pd.DataFrame({"trial": np.arange(posterior.sizes["trial"]) + 1} | means)}


@dataclass(frozen=True)
class Mixture:
    """Gaussian predictions: one row a draw of the hyperparameters, one column a point."""

    mean: Array
    variance: Array
    noise_variance: Array
    """What a single sample adds."""

    def with_noise(self) -> Self:
        return replace(self, variance=self.variance + self.noise_variance)

    def describe(self, levels: Mapping[str, float] = QUANTILES) -> dict[str, Array]:
        mean = self.mean.mean(axis=0)
        sd = np.sqrt(self.variance.mean(axis=0) + self.mean.var(axis=0))
        spread = np.sqrt(self.variance) + 1e-300
        columns = {"mean": mean}
        for name, level in levels.items():
            x = mean + sd * ndtri(level)
            for _ in range(6 if len(self.mean) > 1 else 0):  # Newton's method, with short steps
                z = (x - self.mean) / spread
                density = (np.exp(-0.5 * z**2) / spread).mean(axis=0) / np.sqrt(2 * np.pi)
                miss = ndtr(z).mean(axis=0) - level
                x = x - np.clip(miss / density, -sd / 3, sd / 3)
                if np.abs(miss).max() < 2e-4:
                    break
            columns[name] = x
        return columns | {"sd": sd}

    def log_density(self, value: Array) -> Array:
        terms = _normal_log_density(value - self.mean, np.sqrt(self.variance))
        return logsumexp(terms, axis=0) - np.log(len(terms))

    def bands(self) -> dict[str, Array]:
        ends = {"noisy_q2.5": 0.025, "noisy_q97.5": 0.975}
        noisy = self.with_noise().describe(ends)
        return self.describe() | {name: noisy[name] for name in ends}


def _normal_log_density(error: Array, sd: Array | float) -> Array:
    return -0.5 * (error / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class FittedSignal:
    """The signal, which is Gaussian given each draw of the other parameters.

    A point estimate has one value of the hyperparameters, and `variations` that differ in their
    sds alone.
    """

    trials: Trials
    values: Mapping[str, Array]
    """Draws under the posterior's names, chain after chain."""
    is_point_estimate: bool
    prior_only: bool

    @classmethod
    def _of(cls, fit: FittedModel, *further: Any) -> Self:
        values = {str(name): pooled_draws(draws) for name, draws in fit.posterior.items()}
        return cls(trials_of(fit), values, not fit.is_mcmc, fit.prior_only, *further)

    @cached_property
    def variations(self) -> list[Variation]:
        return Variation.each_of(self.values, self.trials.terms)

    def distinct(self, kind: Any) -> list[Any]:
        """The hyperparameters of each draw that has its own, as named tuples of that kind."""
        each = slice(1 if self.is_point_estimate else None)
        return list(map(kind, *(self.values[name][each] for name in kind._fields)))

    def mixture(
        self, time: Array, mean: Array, variance: Array, chosen: Indices, most: int
    ) -> Mixture:
        """The mean response, and a new trial's sample, from the signal's moments at some draws.

        A point estimate takes up to `most` of its variations instead.
        """
        trials, variations = self.trials, [self.variations[draw] for draw in chosen]
        if self.is_point_estimate and trials.differ:
            variations = self.variations[:most]
        stretch, sds = trials.stretch(mean) ** 2, np.array([each.sds for each in variations])
        relative_sd = trials.relative_sd(np.array([[each.growth] for each in variations]), mean)
        noise = stretch * (self.values["noise_sd"][chosen, None] * relative_sd) ** 2
        mean = np.broadcast_to(mean, noise.shape)

        def spread(sds: Array) -> Array:
            gain, offset, slope = sds.T[..., None]
            drift = slope * (time - trials.middle)
            return (gain * (mean - trials.rest)) ** 2 + offset**2 + drift**2

        variance = stretch * variance + spread(trials.common_sds(sds))
        return Mixture(mean, variance, noise + spread(sds))

    def in_trials(
        self, mean: Array, signals: Array, chosen: Indices, rng: np.random.Generator
    ) -> InTrials:
        """There may be several `signals` in a row for each of the `chosen` draws."""
        trials, stretch = self.trials, self.trials.stretch()
        pairs = [(self.variations[draw], self.values["noise_sd"][draw]) for draw in chosen]
        shifts = np.array([trials.shift(variation) + 0 * mean for variation, _ in pairs])
        sds = stretch * np.array([sd * trials.relative_sd(each.growth) for each, sd in pairs])
        noises = [trials.noise(*pair) for pair in pairs]
        draw_of = np.arange(len(signals)) * len(pairs) // len(signals)
        units = [noises[draw].unit_draw(rng) for draw in draw_of]
        fitted = {"mean": mean, "draw_of_signal": signals[0]}
        if not trials.are_plain:
            drawn = mean + stretch * (signals[0] - mean) + shifts[0]
            fitted |= {"in_trial": mean + shifts.mean(axis=0), "noise_sd": sds.mean(axis=0)}
            fitted["innovation"] = noises[0].whiten((trials.value - drawn) / stretch)
        return fitted, (signals + shifts[draw_of] + sds[draw_of] * units).astype(np.float32)

    @cached_property
    def left_out(self) -> Indices:
        """The samples that get a pointwise term: all, or an even spread of a long recording."""
        return spread_over(len(self.trials.value), _MOST_LEFT_OUT)

    def pointwise_terms(
        self,
        draw: int,
        signal: Array,
        noise: Ar1,
        kept: Array | float = 1,
        between: Array | float = 0,
    ) -> Array:
        """The log density of each sample that is `left_out`, given the others.

        `kept` is 1 less each one's leverage, where the signal is integrated out, and `between` any
        variance of the signal that its basis leaves out.
        """
        trials, rows, variation = self.trials, self.left_out, self.variations[draw]
        residual, aside = trials.value - signal - trials.shift(variation), trials.artefact[rows]
        precision = noise.diagonal[rows] * kept + 1e-300
        error = np.where(aside, residual[rows], noise.precision_times(residual)[rows] / precision)
        usual = self.values["noise_sd"][draw] * trials.relative_sd(variation.growth)[rows]
        variance = np.where(aside, usual**2, 1 / precision) + between
        return _normal_log_density(error, np.sqrt(variance) * trials.stretch()[rows])


@dataclass
class RoiPosterior(Posterior[RoiData]):
    search: ModeSearch
    mode: TrialMode
    values: dict[str, Array]
    """Chain after chain. `derive` adds to them."""
    stats: xr.Dataset

    may_be_rounded = True

    def __post_init__(self) -> None:
        self.trials, self._chains = self.mode.trials, self.stats.sizes.get("chain", 1)
        self._terms, (self._fitted, self._replicates) = self.derive(self.run.rng(2))

    @abstractmethod
    def derive(self, rng: np.random.Generator) -> tuple[Sequence[LogDensities], InTrials]:
        """Draw the signal, and what follows from it."""

    @property
    def is_point_estimate(self) -> bool:
        return self.data.options["method"] == "map"

    @property
    def replicate_count(self) -> int:
        return int(np.clip(40_000 // len(self.trials.value), 1, 20))

    def arrays(self) -> dict[str, Array]:
        arrays = {n: v.reshape(self._chains, -1, *v.shape[1:]) for n, v in self.values.items()}
        if self.trials.fixed_growth != 1:
            arrays["noise_growth"] = np.full_like(arrays["noise_sd"], self.trials.fixed_growth)
        return arrays

    def coords(self) -> dict[str, Any]:
        return {"trial": np.arange(self.trials.count) + 1}

    def sample_stats(self) -> xr.Dataset:
        return self.stats

    def observed(self) -> xr.Dataset:
        trials = self.trials
        columns = {"fluorescence": trials.value, "time_s": trials.time, "trial": trials.trial}
        return xr.Dataset(_by_sample(columns))

    def groups(self, constant: dict[str, Any]) -> dict[str, xr.Dataset]:
        """Those of `curve` that both models have, with the signal's own `constant` data."""
        trials = self.trials
        kept = {"first_fit": trials.first_fit, "artefact": trials.artefact.astype(np.int8)}
        kept = {} if trials.are_plain else kept | {"stimulus": trials.stimulus.astype(np.int32)}
        groups = {"constant_data": constant | _by_sample(kept), "fitted": _by_sample(self._fitted)}
        return {name: xr.Dataset(variables) for name, variables in groups.items()}

    def log_likelihood(self) -> LogLikelihood:
        pointwise, totals = zip(*self._terms, strict=True)
        samples = len(self.trials.value)
        rows = spread_over(samples, _MOST_LEFT_OUT)
        terms = np.array(pointwise, np.float32).reshape(self._chains, -1, len(rows))
        unit = "one sample" + f" (an even spread of the {samples:,})" * (samples > len(rows))
        total = np.reshape(totals, terms.shape[:2])
        return LogLikelihood("fluorescence", "sample", terms, unit, {"sample": rows}, total)

    def replicates(self) -> xr.Dataset:
        return xr.Dataset({"fluorescence": (("chain", "draw", "sample"), self._replicates[None])})

    def metadata(self) -> RoiMetadata:
        trials, position = self.trials, self.data.recording.position
        return RoiMetadata(trials.terms, trials.fixed_growth, self.mode.settled, position)

    def notes(self) -> list[str]:
        trials, notes = self.trials, list(self.data.notes)
        if self.is_point_estimate:
            but = ", but for the trials' sds," * trials.differ
            notes.append(
                f"This is a point estimate: the hyperparameters{but} are fixed at their posterior "
                "mode, so they have no intervals, and the bands leave out their uncertainty."
            )
        if trials.fixed_growth != 1:
            notes.append(
                f"The noise is {trials.fixed_growth:.3g} times as large where the signal is "
                "highest as where it is lowest. Here, weighting by that would write the peaks off "
                "as noise. So the samples count alike, noise_growth is fixed at that value, and "
                "the bands are scaled to the noise afterwards."
            )
        if aside := int(trials.artefact.sum()):
            notes.append(
                f"{counted(aside, 'sample')} far from the other trials did not count towards the "
                f"fit: {in_prose(_stretches_aside(trials), most=4)}. The tissue may have moved; if "
                "they are the cell's own rare events, the mean response lacks them. The residual "
                "plot marks them, and --set noise=plain keeps them."
            )
        return notes


def _by_sample(columns: Mapping[str, Array]) -> dict[str, Any]:
    return {name: ("sample", values) for name, values in columns.items()}


def _stretches_aside(trials: Trials) -> list[str]:
    order = np.lexsort((trials.time, trials.trial))
    trial, time, aside = trials.trial[order], trials.time[order], trials.artefact[order]
    run = np.append(0, np.cumsum(np.diff(aside) | (np.diff(trial) != 0)))
    return [
        f"trial {number + 1} from {times.min():.4g} to {times.max():.4g} s"
        for (number, _), times in pd.Series(time[aside]).groupby([trial[aside], run[aside]])
    ]
