"""The latent signal over time, drawn exactly for each draw of the other parameters."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.fluorescence.gp.ar1 import Ar1
from melanozoo.fluorescence.gp.bumps import Signal
from melanozoo.fluorescence.gp.frames import Frames
from melanozoo.fluorescence.gp.mixture import Mixture
from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.inference.latent import (
    HYPERPARAMETERS,
    Approximation,
    Estimate,
    frames_given,
    frames_of,
)
from melanozoo.fluorescence.trials.terms import Variation
from melanozoo.fluorescence.warping import Warp
from melanozoo.model import FittedModel
from melanozoo.options import Options
from melanozoo.stats.arrays import Array, Indices, pooled_draws, spread_over

MOST_LATENT_TIMES = 2000
_COMPONENTS = 200
_POINT_ESTIMATE_COMPONENTS = 16
_MIXTURE_ENTRIES = 2_000_000
_FAR = 8.0  # lengthscales from the data, where only the prior is left
_DRAWS_PER_LEVERAGE = 50


def approximation_of(options: Options) -> Approximation:
    return Approximation(options["approximation"] == "inducing", options["basis_size"])


@dataclass(frozen=True)
class LatentPosterior:
    """The methods take and give real times and values.

    A point estimate has one of `estimates`, and many `variations` that differ in their sds alone.
    """

    trials: Trials
    warp: Warp
    baseline: float
    approximation: Approximation
    estimates: Sequence[Estimate]
    variations: Sequence[Variation]
    prior_only: bool = False

    @classmethod
    def of(cls, fit: FittedModel) -> LatentPosterior:
        constant, posterior = fit.group("constant_data"), fit.posterior
        draws = np.column_stack([pooled_draws(posterior[name]) for name in HYPERPARAMETERS])
        return cls(
            Trials.of(fit),
            Warp(constant["real_time_s"].to_numpy(), constant["warped_time_s"].to_numpy()),
            fit.metadata["baseline"],
            approximation_of(fit.options),
            [Estimate(*draw) for draw in (draws if fit.is_mcmc else draws[:1])],
            Variation.each_in(fit),
            fit.prior_only,
        )

    @cached_property
    def frames(self) -> Frames:
        """In warped time."""
        return frames_of(self.trials, self.warp, self.baseline)

    def constant_data(self) -> xr.Dataset:
        """What `of` reads back."""
        kept = {
            "real_time_s": ("knot", self.warp.real),
            "warped_time_s": ("knot", self.warp.warped),
        }
        return xr.Dataset(kept | self.trials.constant_data())

    def frames_for(self, draw: int) -> Frames:
        return frames_given(self.frames, self.trials, self.variations[draw], self.baseline)

    def signal(self, draw: int, span: tuple[float, float] | None = None) -> Signal:
        """The mean of the recorded trials, less the baseline."""
        if len(self.estimates) == 1 and span in (None, self.frames.span):
            return self._only_signal
        return self._signal(draw, span)

    @cached_property
    def _only_signal(self) -> Signal:
        return self._signal(0, None)

    def _signal(self, draw: int, span: tuple[float, float] | None) -> Signal:
        frames, estimate = self.frames, self.estimates[draw]
        if self.prior_only:
            nothing = np.zeros_like(frames.count)
            frames = dataclasses.replace(frames, count=nothing, total=nothing, links=None)
        else:
            frames = self.frames_for(draw)
        # Only a prior draw can be shorter, and at this length it already is white noise.
        lengthscale = max(estimate.lengthscale, frames.duration / len(frames.time) / 100)
        regression = self.approximation.regression(frames, lengthscale, span)
        return Signal(regression, estimate.signal_sd, estimate.noise_sd)

    def at(self, time: Array, components: int = _COMPONENTS) -> Mixture:
        most = min(components, _MIXTURE_ENTRIES // len(time) + 20)
        chosen = spread_over(len(self.estimates), most)
        warped, (start, end) = self.warp(time), self.frames.span
        moments = []
        for draw in chosen:
            far = _FAR * self.estimates[draw].lengthscale
            near = np.clip(warped, start - far, end + far)
            signal = self.signal(draw, (min(start, near.min()), max(end, near.max())))
            design = signal.regression.bumps.at(near)
            moments.append((signal.mean(design), signal.variance(design)))
        mean, variance = np.swapaxes(moments, 0, 1)
        variations = [self.variations[draw] for draw in chosen]
        if len(self.estimates) == 1 and self.trials.differ:
            variations = list(self.variations[:_POINT_ESTIMATE_COMPONENTS])
        noise_sd = np.array([self.estimates[draw].noise_sd for draw in chosen])
        return self.trials.mixture(time, self.baseline + mean, variance, noise_sd, variations)

    def grid(self, fewest: int, most: int) -> Array:
        """Real times, three a lengthscale where the limits allow."""
        lengthscale = np.quantile([estimate.lengthscale for estimate in self.estimates], 0.1)
        count = int(np.clip(math.ceil(3 * self.frames.duration / lengthscale), fewest, most))
        return self.warp.inverse(np.linspace(*self.frames.span, count))

    def curves(self, draw: int, signal: Signal, time: Array, rng: np.random.Generator) -> Array:
        """Of the mean response: one for this draw, or for each variation of a point estimate."""
        variations = self.variations if len(self.estimates) == 1 else [self.variations[draw]]
        warped = np.clip(self.warp(time), *self.frames.span)
        design = signal.regression.bumps.at(warped)
        mean, curves = signal.mean(design), signal.draws(design, len(variations), rng)
        curves = self.baseline + mean + self.trials.stretch(self.baseline + mean) * (curves - mean)
        if self.trials.differ:
            sds = np.array([variation.sds for variation in variations])
            gain, offset, slope = rng.normal(0, self.trials.common_sds(sds)).T[..., None]
            curves += (
                gain * (curves - self.trials.rest) + offset + slope * (time - self.trials.middle)
            )
        return curves.astype(np.float32)

    def draws(
        self, time: Array, left_out: Indices, rng: np.random.Generator
    ) -> Iterator[tuple[Array, Array, float]]:
        """For each estimate: curves at `time`, pointwise terms, and the log evidence.

        A pointwise term has the signal integrated out, given the other samples. Leaving a sample
        out then moves a few parameters only, which importance sampling can follow.
        """
        trials = self.trials
        for draw, estimate in enumerate(self.estimates):
            signal, variation = self.signal(draw), self.variations[draw]
            noise = trials.noise(variation, estimate.noise_sd)
            # With memory the leverage is costly, but there are several trials, so it hardly varies.
            if not trials.has_memory or draw % _DRAWS_PER_LEVERAGE == 0:
                kept = np.maximum(1 - self._leverage(signal, noise, left_out), 1e-9)
            mean, between = self.baseline + signal.at_samples(), signal.between()[left_out]
            yield (
                self.curves(draw, signal, time, rng),
                trials.pointwise_terms(
                    mean, variation, noise, estimate.noise_sd, left_out, kept, between
                ),
                signal.regression.log_evidence(estimate.signal_sd, estimate.noise_sd),
            )

    def _leverage(self, signal: Signal, noise: Ar1, left_out: Indices) -> Array:
        frame, precision = self.frames.of_sample, noise.diagonal[left_out]
        if not self.trials.has_memory:
            variance = signal.explained_variance(signal.regression.design)[frame[left_out]]
            return precision * variance
        # A row of the noise's precision holds the sample before, its own and the one after.
        before, after = noise.succession.previous[left_out], noise.succession.following[left_out]
        coupling = noise.coupling
        shares = coupling[left_out], precision, coupling[after] * (after != left_out)
        variance = signal.variance_of(frame[[before, left_out, after]], np.array(shares))
        return variance / (precision + 1e-300)

    def sample_groups(self, replicates: int, rng: np.random.Generator) -> dict[str, xr.Dataset]:
        """The signal at each sample, and replicated data."""
        chosen = spread_over(len(self.estimates), replicates)
        each, means, drawn = replicates // len(chosen), [], []
        for draw in chosen:
            signal = self.signal(draw)
            means.append(signal.at_samples())
            drawn += list(
                signal.draws(signal.regression.design, each, rng)[:, self.frames.of_sample]
            )
        return self.trials.sample_groups(
            self.baseline + np.mean(means, axis=0),
            self.baseline + np.array(drawn),
            [self.estimates[draw].noise_sd for draw in chosen],
            [self.variations[draw] for draw in chosen],
            rng,
        )


def signal_table(fit: FittedModel) -> pd.DataFrame:
    """To five digits beyond those that a column's values all share."""
    signal = fit.group("signal")
    columns = {"time_s": signal.variables["time"]} | {str(n): signal.variables[n] for n in signal}
    values = np.column_stack([column.to_numpy() for column in columns.values()])
    size = np.minimum(np.abs(values), np.ptp(values, axis=0))
    size[:, 0] /= len(size) / 3  # times far below a step, or a steep signal would seem to move
    scale = 10 ** (4 - np.floor(np.log10(size + 1e-200)))
    return pd.DataFrame(np.round(values * scale) / scale, columns=list(columns))
