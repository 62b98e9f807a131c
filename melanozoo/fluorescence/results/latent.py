"""The posterior of `fluorescence-gp`: its signal, drawn exactly given the other parameters."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.fluorescence.gp.bumps import Signal
from melanozoo.fluorescence.gp.frames import Ar1, Frames
from melanozoo.fluorescence.gp.kernels import Kernel, LatentScales
from melanozoo.fluorescence.inference.latent import LatentSearch, frames_given, frames_of
from melanozoo.fluorescence.recording.samples import frame_interval
from melanozoo.fluorescence.recording.stimuli import Warp
from melanozoo.fluorescence.results.posterior import (
    FittedSignal,
    InTrials,
    LogDensities,
    Mixture,
    RoiMetadata,
    RoiPosterior,
)
from melanozoo.model import FittedModel
from melanozoo.stats.arrays import Array, spread_over
from melanozoo.stats.gp_basis import Span

_MOST_LATENT_TIMES = 2000
_COARSE_NOTE = (
    f"The draws of latent are kept at {_MOST_LATENT_TIMES:,} times, too few to trace this signal. "
    "signal.csv has it in full."
)
_COMPONENTS = 200
_POINT_ESTIMATE_COMPONENTS = 16
_MIXTURE_ENTRIES = 2_000_000
_FAR = 8.0  # lengthscales from the data, where only the prior is left
_DRAWS_PER_LEVERAGE = 50


@dataclass(frozen=True)
class LatentMetadata(RoiMetadata):
    baseline: float
    sampling_step: float
    kernel: str
    """The `form` in which the hyperparameters were fitted. The three that follow are its own."""
    basis_size: int | None
    limits: tuple[float, float]
    approximation_error: float

    @classmethod
    def upgrade(cls, options: dict[str, Any], saved: dict[str, Any]) -> None:
        """Up to 0.3.0 the options gave the form, and its error was not always kept."""
        super().upgrade(options, saved)
        if "kernel" not in saved:
            form = "sinusoids" if options["method"] == "nuts" else "bumps"
            saved["kernel"] = "inducing" if options["approximation"] == "inducing" else form
            error = saved.pop("series_error", None) or saved.pop("refinement_change", math.nan)
            saved["approximation_error"] = error
            saved.setdefault("basis_size", options["basis_size"])


@dataclass(frozen=True)
class FittedLatent(FittedSignal):
    """The methods take and give real times and values."""

    warp: Warp
    baseline: float
    kernel: Kernel

    @classmethod
    def of(cls, fit: FittedModel) -> Self:
        constant = fit.group("constant_data")
        warp = Warp(constant["real_time_s"].to_numpy(), constant["warped_time_s"].to_numpy())
        return cls._of(fit, warp, LatentMetadata.of(fit).baseline, Kernel.chosen_by(fit.options))

    @cached_property
    def scales(self) -> list[LatentScales]:
        return self.distinct(LatentScales)

    @cached_property
    def frames(self) -> Frames:
        """In warped time."""
        return frames_of(self.trials, self.warp, self.baseline)

    def signal(self, draw: int, span: Span | None = None) -> Signal:
        """The mean of the recorded trials, less the baseline."""
        if self.is_point_estimate and span in (None, self.frames.span):
            return self._only_signal
        return self._signal(draw, span)

    @cached_property
    def _only_signal(self) -> Signal:
        return self._signal(0, None)

    def _signal(self, draw: int, span: Span | None) -> Signal:
        frames, (lengthscale, *sds) = self.frames, self.scales[draw]
        if self.prior_only:
            frames = replace(frames, count=0 * frames.count, total=0 * frames.count, links=None)
        else:
            frames = frames_given(frames, self.trials, self.variations[draw], self.baseline)
        # Only a prior draw can be shorter, and at this length it already is white noise.
        lengthscale = max(lengthscale, frames.duration / len(frames.time) / 100)
        return Signal(self.kernel.regression(frames, lengthscale, span), *sds)

    def at(self, time: Array, components: int = _COMPONENTS) -> Mixture:
        most = min(components, _MIXTURE_ENTRIES // len(time) + 20)
        chosen = spread_over(len(self.scales), most)
        warped, (start, end) = self.warp(time), self.frames.span
        moments = []
        for draw in chosen:
            far = _FAR * self.scales[draw].lengthscale_s
            near = np.clip(warped, start - far, end + far)
            signal = self.signal(draw, (min(start, near.min()), max(end, near.max())))
            design = signal.regression.bumps.at(near)
            moments.append((signal.mean(design), signal.variance(design)))
        mean, variance = np.swapaxes(moments, 0, 1)
        mean += self.baseline
        return self.mixture(time, mean, variance, chosen, _POINT_ESTIMATE_COMPONENTS)

    def grid(self, fewest: int, most: int) -> Array:
        """Real times, three a lengthscale where the limits allow."""
        lengthscale = np.quantile([scales.lengthscale_s for scales in self.scales], 0.1)
        count = int(np.clip(math.ceil(3 * self.frames.duration / lengthscale), fewest, most))
        return self.warp.inverse(np.linspace(*self.frames.span, count))

    def curves(self, draw: int, signal: Signal, time: Array, rng: np.random.Generator) -> Array:
        """Of the mean response: one for this draw, or for each variation of a point estimate."""
        variations = self.variations if self.is_point_estimate else [self.variations[draw]]
        warped = np.clip(self.warp(time), *self.frames.span)
        design = signal.regression.bumps.at(warped)
        mean, curves = signal.mean(design), signal.draws(design, len(variations), rng)
        curves = self.baseline + mean + self.trials.stretch(self.baseline + mean) * (curves - mean)
        if self.trials.differ:
            sds = np.array([variation.sds for variation in variations])
            gain, offset, slope = rng.normal(0, self.trials.common_sds(sds)).T[..., None]
            drift = slope * (time - self.trials.middle)
            curves += gain * (curves - self.trials.rest) + offset + drift
        return curves.astype(np.float32)

    def draws(self, time: Array, rng: np.random.Generator) -> Iterator[tuple[Array, LogDensities]]:
        """For each of the `scales`: curves at `time`, the pointwise terms and the log evidence.

        A pointwise term has the signal integrated out, given the other samples. Leaving a sample
        out then moves a few parameters only, which importance sampling can follow.
        """
        for draw, (_, signal_sd, noise_sd) in enumerate(self.scales):
            signal, noise = self.signal(draw), self.trials.noise(self.variations[draw], noise_sd)
            # With memory the leverage is costly, but there are several trials, so it hardly varies.
            if not self.trials.has_memory or draw % _DRAWS_PER_LEVERAGE == 0:
                kept = np.maximum(1 - self._leverage(signal, noise), 1e-9)
            mean, between = self.baseline + signal.at_samples(), signal.between()[self.left_out]
            terms = self.pointwise_terms(draw, mean, noise, kept, between)
            evidence = signal.regression.log_evidence(signal_sd, noise_sd)
            yield self.curves(draw, signal, time, rng), (terms, evidence)

    def _leverage(self, signal: Signal, noise: Ar1) -> Array:
        frame, left_out = self.frames.of_sample, self.left_out
        precision = noise.diagonal[left_out]
        if not self.trials.has_memory:
            return precision * signal.explained_variance(signal.regression.design)[frame[left_out]]
        # A row of the noise's precision holds the sample before, its own and the one after.
        before, after = noise.succession.previous[left_out], noise.succession.following[left_out]
        coupling = noise.coupling
        shares = coupling[left_out], precision, coupling[after] * (after != left_out)
        variance = signal.variance_of(frame[[before, left_out, after]], np.array(shares))
        return variance / (precision + 1e-300)

    def at_samples(self, replicates: int, rng: np.random.Generator) -> InTrials:
        chosen, means, drawn = spread_over(len(self.scales), replicates), [], []
        for signal in map(self.signal, chosen):
            means.append(signal.at_samples())
            drawn.append(signal.draws(signal.regression.design, replicates // len(chosen), rng))
        signals = self.baseline + np.vstack(drawn)[:, self.frames.of_sample]
        return self.in_trials(self.baseline + np.mean(means, axis=0), signals, chosen, rng)


class LatentPosterior(RoiPosterior):
    search: LatentSearch

    def derive(self, rng: np.random.Generator) -> tuple[list[LogDensities], InTrials]:
        search, kernel = self.search, Kernel.chosen_by(self.data.options)
        given = self.trials, self.values, self.is_point_estimate, self.run.prior_only
        self._signal = signal = FittedLatent(*given, search.warp, search.baseline, kernel)
        self._time = np.unique(self.trials.time)
        if len(self._time) > _MOST_LATENT_TIMES:
            self._time = signal.grid(500, _MOST_LATENT_TIMES)
        self._grid = signal.grid(300, max(3000, 2 * len(signal.frames.time)))
        curves, densities = zip(*signal.draws(self._time, rng), strict=True)
        self.values["latent"] = np.concatenate(curves)
        return list(densities), signal.at_samples(self.replicate_count, self.run.rng(3))

    def coords(self) -> dict[str, Any]:
        return super().coords() | {"time": self._time}

    def curve(self) -> dict[str, xr.Dataset]:
        warp, bands = self._signal.warp, self._signal.at(self._grid, 100).bands()
        clock = {"real_time_s": ("knot", warp.real), "warped_time_s": ("knot", warp.warped)}
        signal = xr.Dataset({name: ("time", bands[name]) for name in bands}, {"time": self._grid})
        return self.groups(clock) | {"signal": signal}

    def notes(self) -> list[str]:
        is_coarse = len(self._time) == _MOST_LATENT_TIMES < len(self._grid) / 2
        return super().notes() + [_COARSE_NOTE] * is_coarse

    def metadata(self) -> LatentMetadata:
        search = self.search
        return LatentMetadata(
            **vars(super().metadata()),
            baseline=search.baseline,
            sampling_step=frame_interval(search.frames.time),
            kernel=search.kernel.form,
            basis_size=search.kernel.size,
            limits=search.kernel.lengthscales(search.frames, search.profile.limits),
            approximation_error=search.kernel.error(search.frames, np.array(self._signal.scales)),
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
