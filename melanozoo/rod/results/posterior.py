"""A rod's posterior: as the sampler leaves it, and as its checks and plots rebuild it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.engines.interface import StanDraws
from melanozoo.model import FittedModel, LogLikelihood, Metadata, Posterior
from melanozoo.rod.cascade.equations import MECHANISMS, Values
from melanozoo.rod.cascade.solver import Solver, in_batches
from melanozoo.rod.inference.problem import NOISE, Likelihood, draw_noise
from melanozoo.rod.recording.light import Illumination, flash
from melanozoo.rod.recording.sweeps import Ensemble, RodRecording
from melanozoo.rod.results.findings import Identifiability
from melanozoo.stats.arrays import Array, median_and_band, pooled_draws

_SWEEPS_AS_UNITS = 20
_FEWEST_BLOCKS, _LONGEST_BLOCK = 40, 10
_PREDICTED_VALUES = 400_000
_PLOTTED_DRAWS = 400
_FLASH_STEPS, _SECANT_STEPS = 96, 4
_DIM = 1e-6  # the probe's rise in hydrolysis, relative to the dark's
_CURVE = np.logspace(-2, 2, 49)  # about the half-saturating flash


@dataclass(frozen=True)
class RodMetadata(Metadata):
    mechanism: str
    """Its name in `MECHANISMS`."""
    solver_steps: int
    mode_shares: tuple[float, ...]


def upgrade(options: dict[str, Any], metadata: dict[str, Any]) -> None:
    """Before 0.3.0 there were only the paper's cascade and a free filter."""
    if "filter_step_s" in options:
        options.setdefault("filter", "free")
        metadata.setdefault("mechanism", "filter")
    else:
        options.setdefault("rhodopsin_feedback", False)
        metadata.setdefault("mechanism", options.setdefault("cascade", "paper"))


@dataclass
class RodPosterior(Posterior[RodRecording]):
    likelihood: Likelihood
    sampled: StanDraws

    @cached_property
    def values(self) -> dict[str, Array]:
        return {name: self.sampled.variables[name].ravel() for name in self.priors}

    def _by_chain(self, pooled: Array) -> Array:
        return pooled.reshape(self.run.chains, -1, *pooled.shape[1:])

    def arrays(self) -> dict[str, Array]:
        derived = self.likelihood.mechanism.at(self.values, ...).derived()
        measures = FlashResponses(self.likelihood, self.values).measures()
        return {name: self._by_chain(x) for name, x in (derived | measures | self.values).items()}

    def coords(self) -> dict[str, Any]:
        return {"sweep": self.data.observed["sweep"], "background": self.data.backgrounds}

    @cached_property
    def draws(self) -> xr.Dataset:
        draws = super().draws
        for variable in self.variables:
            if not self.data.knows_flash and "R*" in variable.unit and variable.name in draws:
                unit = variable.unit.replace("per R*", "per flash").replace("R*", "times the flash")
                draws[variable.name].attrs["unit"] = unit
        return draws

    def sample_stats(self) -> xr.Dataset:
        return self.sampled.stats

    def observed(self) -> xr.Dataset:
        return self.data.observed

    def log_likelihood(self) -> LogLikelihood:
        likelihood, bases, rng = self.likelihood, self.data.timebases, self.run.rng(3)
        points = sum(ensemble.points.size for ensemble in self.data.ensembles)
        if len(self.data.light_of_sweep) >= _SWEEPS_AS_UNITS:
            terms, unit = in_batches(likelihood.by_sweep, self.values), "one sweep"
        else:
            shortest = min(len(base.point_s) for base in bases)
            length = int(np.clip(points // _FEWEST_BLOCKS, 1, min(_LONGEST_BLOCK, shortest // 2)))
            terms = in_batches(lambda some: likelihood.by_block(some, length, rng), self.values)
            span = length * bases[0].samples_per_point * bases[0].interval_s
            unit = f"one block of {span:.2g} s, given the rest of its sweep"
        # Part of the unit's name, so that fits of differently averaged data do not compare.
        unit += f" (of {points:,} fitted points in all)"
        total = self.sampled.variables["log_lik"].sum(axis=-1)
        return LogLikelihood("response", "unit", self._by_chain(terms), unit, total=total)

    def replicates(self) -> xr.Dataset:
        """A few whole recordings, each sweep on its real baseline."""
        recording, solver, run, rng = self.data, self.likelihood.solver, self.run, self.run.rng(4)
        observed, sweep_of = (recording.observed[k].to_numpy() for k in ("response", "sweep_index"))
        count = np.clip(_PREDICTED_VALUES // (len(observed) * run.chains), 1, min(25, run.draws))
        kept = np.arange(count) * (run.draws // count)
        values = {name: self.sampled.variables[name][:, kept].ravel() for name in self.priors}
        response = recording.polarity * solver.response(values)
        cv = values.get("amplitude_cv", np.zeros(len(response)))[:, None]
        replicates = np.empty((len(response), len(observed)), np.float32)
        for ensemble in recording.ensembles:
            time_s, repeats = ensemble.timebase.time_s, len(ensemble.sweeps)
            mean = (response[:, ensemble.light] @ solver.interpolation(time_s).T)[:, None]
            size = rng.normal(1, cv * np.sqrt(recording.photon_noise(ensemble)), (len(cv), repeats))
            noise = {name: np.repeat(values[name], repeats) for name in NOISE}
            noise["sigma"] = noise["sigma"] / np.sqrt(ensemble.timebase.n_trials)
            samples = np.searchsorted(sweep_of, ensemble.sweeps)[:, None] + np.arange(len(time_s))
            new = draw_noise(time_s, rng=rng, **noise).reshape(-1, *samples.shape)
            new += size[..., None] * mean
            before = time_s <= max(ensemble.onset_s, time_s[0])
            baseline = (observed[samples] - new)[..., before].mean(axis=-1, keepdims=True)
            replicates[:, samples] = new + baseline
        by_chain = (("chain", "draw", "sample"), self._by_chain(replicates))
        return xr.Dataset({"response": by_chain}, {"draw": kept})

    def notes(self) -> list[str]:
        identifiability = Identifiability(self.data, self.priors, self.values)
        return list(identifiability.notes(self.sampled.mode_shares, self.run.prior_only))

    def metadata(self) -> RodMetadata:
        name, steps = self.likelihood.mechanism.name, self.likelihood.steps
        return RodMetadata(name, steps, self.sampled.mode_shares)


class FlashResponses:
    """What physiologists quote of flashes of any strength on each background, at each draw."""

    def __init__(self, likelihood: Likelihood, values: Values) -> None:
        self.likelihood, self.recording, self.values = likelihood, likelihood.recording, values
        self.rod = c = likelihood.mechanism.at(values)
        self.current = self.recording.polarity * values["dark_current"][:, None]
        self.duration_s = self.recording.options["flash_duration_s"]
        # No flash response peaks later than the sum of its stages' time constants.
        stages = 1 / c.k_r + 1 / c.k_pde + 1 / c.beta_dark
        longest = np.max(stages + c.derived().get("filter_time_constant_s", 0))
        self.end_s = 1.5 * float(longest + self.duration_s)

        backgrounds, probe = self.recording.backgrounds, _DIM * c.k_r * c.beta_dark / c.gain
        photon = self._solver([flash(1, each, self.duration_s) for each in backgrounds])
        dim_peak, self.dim_time_s = photon.peaks(values, probe)
        self.peak_per_photon, flowing = dim_peak / probe, c.steady_current(backgrounds)
        # Saturation is nearly exponential, so log(-log(left)) is nearly linear in log(flash).
        x, last, slope = np.log(np.log(2) * flowing * probe / dim_peak), None, 0.7
        for _ in range(_SECANT_STEPS):
            left = 1 - photon.peaks(values, np.exp(x))[0] / flowing
            y = np.log(-np.log2(np.clip(left, 1e-9, 1 - 1e-9)))
            if last is not None:
                slope = np.clip((y - last[1]) / (x - last[0] + 1e-12), 0.1, 2)
            x, last = x - y / slope, (x, y)
        self.half_saturating = np.exp(x)

    def _solver(self, lights: list[Illumination]) -> Solver:
        return Solver(self.likelihood.mechanism, lights, _FLASH_STEPS, np.array([self.end_s]))

    def measures(self) -> dict[str, Array]:
        recording, c, backgrounds = self.recording, self.rod, self.recording.backgrounds
        is_lit, of_sweep = recording.strength > 0, recording.light_of_sweep
        is_flash = is_lit & [not light.is_sustained for light in recording.lights]
        own = self.likelihood.solver if recording.is_sustained else self._solver(recording.lights)
        peak, time_s = own.peaks(self.values)
        # The area of a dim response per photon is the steady response's slope against light.
        nudge = 1e-4 * c.steady_beta(backgrounds) * c.k_r * c.k_pde / c.gain
        fall = c.steady_current(backgrounds - nudge) - c.steady_current(backgrounds + nudge)
        return {
            "peak_response": (self.current * np.where(is_lit, peak, 0))[:, of_sweep],
            "time_to_peak_s": np.where(is_flash, time_s, np.nan)[:, of_sweep],
            "sensitivity": self.current * self.peak_per_photon,
            "dim_time_to_peak_s": self.dim_time_s,
            "integration_time_s": fall / (2 * nudge) / self.peak_per_photon,
            "half_saturating_flash": self.half_saturating,
        }

    @cached_property
    def intensity_response(self) -> pd.DataFrame:
        """The peak against the flash's strength on each background, with its 95% band."""
        halves, tables = np.median(self.half_saturating, axis=0), []
        for background, half in zip(self.recording.backgrounds, halves, strict=True):
            flashes = np.array([float(f"{x:.2g}") for x in half * _CURVE])
            solver = self._solver([flash(x, background, self.duration_s) for x in flashes])
            band = median_and_band(self.current * solver.peaks(self.values)[0])
            tables.append(pd.DataFrame({"background": background, "flash": flashes, **band}))
        return pd.concat(tables, ignore_index=True)


class FittedEnsemble:
    """An ensemble beside the draws of its fit (draw, point), under the median noise."""

    def __init__(self, draws: Array, ensemble: Ensemble, *parts: Array) -> None:
        fitted, precision, spread = (part[0] for part in parts)
        self.ensemble, self.draws, self.median = ensemble, draws, np.median(draws, axis=0)
        mean, before = ensemble.points.mean(axis=0), ensemble.is_baseline
        self.data = mean - (mean - self.median)[before if before.sum() > 2 else ...].mean()
        """The mean of its sweeps, from a baseline of 0."""
        root = np.sqrt(precision)
        residual, shape = root * (ensemble.components - fitted), root * fitted
        power = max(shape @ shape, 1e-300)
        excess = residual @ shape / power
        self.amplitudes, self.amplitude_noise = 1 + excess, 1 / power
        """Each sweep's over the fitted one, and the variance that the noise alone gives those."""
        self.whitened = residual - np.outer(excess, shape) * (1 - (1 + spread * power) ** -0.5)
        """The residual components (sweep, component), which the model makes standard normal."""


class FittedRod:
    """A finished fit, on a few hundred of its draws."""

    def __init__(self, fit: FittedModel) -> None:
        kept, self.unit = RodMetadata.of(fit), fit.unit("response")
        self.recording = RodRecording(fit.group("observed_data"), fit.options)
        self.mechanism = MECHANISMS[kept.mechanism].from_options(fit.options)
        self.likelihood = Likelihood(self.mechanism, self.recording, kept.solver_steps)
        draws = {name: pooled_draws(fit.posterior[name]) for name in fit.priors}
        self.values = {name: v[:: max(1, len(v) // _PLOTTED_DRAWS)] for name, v in draws.items()}
        self.identifiability = Identifiability(self.recording, fit.priors, self.values)

    @cached_property
    def curves(self) -> list[FittedEnsemble]:
        typical = {name: np.median(draws, keepdims=True) for name, draws in self.values.items()}
        points = self.likelihood.points(self.values)
        parts = self.likelihood.parts(typical, [fit.mean(axis=0, keepdims=True) for fit in points])
        return [FittedEnsemble(draws, *own) for draws, own in zip(points, parts, strict=True)]

    @cached_property
    def flashes(self) -> FlashResponses:
        return FlashResponses(self.likelihood, self.values)

    @property
    def single_trials(self) -> list[FittedEnsemble]:
        """Of the recording's repeated light."""
        repeats = (c for c in self.curves if c.ensemble.light == self.recording.repeated_light)
        return [c for c in repeats if c.ensemble.timebase.n_trials == 1]


@lru_cache(maxsize=1)
def fitted_rod(fit: FittedModel) -> FittedRod:
    return FittedRod(fit)
