"""The draws as the variables that users see, and the groups of a fit."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from melanozoo.melanopsin.inference.problem import KineticProblem, exercised
from melanozoo.melanopsin.inference.sampling import Sampled
from melanozoo.melanopsin.kinetics import derived
from melanozoo.melanopsin.kinetics.photocycle import Photocycle, in_order
from melanozoo.melanopsin.results import wording
from melanozoo.melanopsin.results.curves import DRAWS_FOR_SAMPLES, CellDraws, recorded_curves
from melanozoo.melanopsin.results.metadata import KineticMetadata
from melanozoo.model import POSITIVE, LogLikelihood, Posterior
from melanozoo.population.joint import Population
from melanozoo.stats.arrays import Array, spread_over
from melanozoo.stats.identifiability import CENTRAL_90, width_ratio

MOST_STORED = 1_000_000
"""Samples in `observed_data`. Beyond it only the shown ones are kept, with a digest of all."""
MOST_SHOWN = 50_000
"""Samples that are replicated, checked and plotted."""
_REPLICATED_NUMBERS, _REPLICATES = 1_000_000, (40, 400)
_DRAWS_FOR_NOTES = 1000
_SHARE_OF_PRIOR_WIDTH = 0.45
_GAIN_LOG_SD = 0.7
_LEFT_OUT_UNIT = (
    "one block of consecutive bins within a sweep (bins are shortest just after the light "
    "changes), predicted from all the bins outside it"
)


@dataclass
class KineticPosterior(Posterior[KineticProblem]):
    sampled: Sampled
    may_be_rounded = True

    def arrays(self) -> dict[str, Array]:
        arrays = dict(self.sampled.reported)
        if self.sampled.population is not None:
            arrays |= self._of_population(self.sampled.population)
        prefix = "population_cell_" if self.data.pooled else "cell_"
        for name in ("peak_nm", "width_nm"):  # of the one species, or of the lone cell
            if (own := arrays.pop(prefix + name, None)) is not None:
                arrays[name] = own[:, :, 0]
        if "peak_nm" in arrays and "width_nm" not in arrays:
            arrays["width_nm"] = derived.template_width(arrays["peak_nm"])
        return arrays

    def _of_population(self, population: Population) -> dict[str, Array]:
        scheme, recording = self.data.scheme, self.data.recording
        species, pulse = recording.cell_species, self.sampled.cells[0].pulse
        step_s = np.array([np.median(recording.step_s[species == k]) for k in np.unique(species)])
        gain = self.sampled.reported.get("gain", np.ones(self.sampled.reported["sigma"].shape))
        gain = _typical_gain(gain, species, self.run.rng(3))
        typical = derived.derived(scheme, np.exp(population.log_mean), gain, pulse, step_s)
        order = scheme.places(scheme.reported)
        return {
            **{f"population_{name}": values for name, values in typical.items()},
            **derived.by_variable(scheme, population.cell_sd, "spread"),
            "correlation": population.correlation[..., order, :][..., order],
            "species_ratio": typical["rate"] / typical["rate"][:, :, [self.data.reference]],
        }

    def coords(self) -> dict[str, Any]:
        recording, light = self.data.recording, self.data.recording.stretches
        rate_hz = float(f"{1 / recording.step_s[0]:.3g}")
        return derived.coordinates(self.data.scheme) | {
            "cell": recording.cells,
            "species": recording.species,
            "noise_group": recording.cells if self.data.pooled else [f"{rate_hz:g} Hz"],
            "sweep": [recording.sweeps[sweep] for sweep in light.sweep[light.starts_afresh]],
        }

    def sample_stats(self) -> xr.Dataset:
        return self.sampled.stats

    def metadata(self) -> KineticMetadata:
        if self.run.prior_only:
            return self._described
        # The prior sets much of the others' intervals, in the median cell.
        draws = self.data.scheme.by_name(self._cells.values)
        decided = [
            name
            for name in self.data.scheme.reported
            if width_ratio(draws[name], self.priors[name].quantile(CENTRAL_90, POSITIVE))
            <= _SHARE_OF_PRIOR_WIDTH
        ]
        slow_power = self.sampled.averaged["slow_power"]
        return replace(self._described, slow_power=slow_power, decided=decided)

    @cached_property
    def _described(self) -> KineticMetadata:
        """All that is known without the draws."""
        recording, scheme = self.data.recording, self.data.scheme
        return KineticMetadata(
            kinetics=scheme.kind,
            names=scheme.names,
            states=scheme.states,
            scheme_text=scheme.text if isinstance(scheme, Photocycle) else "",
            pooled=self.data.pooled,
            knows_decay="dark_off" in scheme.names or bool(exercised(recording)["dark"].any()),
            cells=recording.cells,
            sweeps=recording.sweeps,
            species=recording.species,
            reference=self.data.reference,
            brightest=recording.brightest,
            samples=len(recording.current),
            cell_species=recording.cell_species,
            noise_group=np.arange(len(recording.cells)),
            polarity=recording.polarity,
            span=np.array([cell.span for cell in recording.binned]),
            floor_sd=np.array([cell.survey.missed_sd for cell in self.sampled.cells]),
            step_s=recording.step_s,
            smoothing_s=self.data.smoothing_s,
            light_lead_s=np.zeros(len(recording.cells)),
            slow_power=np.zeros(0),
            decided=[],
        )

    @cached_property
    def _cells(self) -> CellDraws:
        return CellDraws.from_posterior(self.draws, self._described, _DRAWS_FOR_NOTES)

    def notes(self) -> list[str]:
        notes = list(self.data.notes)
        if not self.run.prior_only:
            notes += wording.notes_on_draws(self.data, self._cells, self.metadata().decided)
        return [*notes, *wording.recording_notes(self.data, len(self._shown))]

    @cached_property
    def _shown(self) -> Array:
        """All of a short file. Of a long one, a subset that is densest after the light changes."""
        stretch, count = self.data.recording.stretch, self.data.recording.samples_in_stretch
        if len(stretch) <= MOST_SHOWN:
            return np.arange(len(stretch))
        first = np.cumsum(count) - count
        running = np.cumsum((np.arange(1, len(stretch) + 1) - first[stretch]) ** -0.5)
        chosen = np.searchsorted(running, np.linspace(0, running[-1], MOST_SHOWN, endpoint=False))
        return np.union1d(chosen, first[count > 0])

    def observed(self) -> xr.Dataset:
        recording, light = self.data.recording, self.data.recording.stretches
        whole = len(recording.current) <= MOST_STORED
        kept = np.arange(len(recording.current)) if whole else self._shown
        stretch = recording.stretch[kept]
        columns = {
            "current": recording.current[kept],
            "time_s": recording.time_s[kept],
            "cell_index": light.cell[stretch],
            "sweep_index": light.sweep[stretch],
            "blue": light.blue[stretch].astype(np.int8),
            "green": light.green[stretch].astype(np.int8),
        }
        if light.wavelength_nm.any():
            columns["wavelength_nm"] = light.wavelength_nm[stretch]
        observed = xr.Dataset({n: ("sample", v) for n, v in columns.items()}, {"sample": kept})
        if not whole:
            digest = hashlib.sha256(np.ascontiguousarray(recording.current).data).digest()
            observed["digest_of_all"] = ("digest_byte", np.frombuffer(digest, np.uint8))
        return observed

    def curve(self) -> dict[str, xr.Dataset]:
        groups = {"mixing": mixing.group(self.draws)} if (mixing := self.sampled.mixing) else {}
        return {"constant_data": self._constant, **groups}

    @cached_property
    def _constant(self) -> xr.Dataset:
        recording, cells = self.data.recording, self.sampled.cells
        modes = np.array([own.survey.modes[0]["log_rate"] for own in cells])
        modes = in_order(self.data.scheme, cells[0].cell.relabellings, modes)
        alone = np.array([modes, [own.survey.error for own in cells]])
        return recording.stretches.to_dataset().assign(
            shown_stretch=("shown", recording.stretch[self._shown]),
            fitted_alone=(("estimate_and_error", "cell", "value"), alone),
            **({} if self.run.prior_only else self._fitted_bins()),
        )

    def _fitted_bins(self) -> dict[str, Any]:
        """Each bin with the mean of its curve, and the baselines that sweeps have of their own."""
        binned, light = self.data.recording.binned, self.data.recording.stretches
        names = ("sweep", "centre_s", "count", "current")
        bins = {name: np.concatenate([getattr(own.bins, name) for own in binned]) for name in names}
        sweep, count, curve = bins["sweep"], bins["count"], self.sampled.averaged["curve"]
        first, sweeps = np.searchsorted(light.sweep, sweep), len(self.data.own_baselines)
        at, since_s = light.locate(first, bins["centre_s"] - light.start_s[first])
        excess = np.bincount(sweep, count * (bins["current"] - curve), sweeps)
        offset = self.data.own_baselines * excess / np.bincount(sweep, count, sweeps).clip(1)
        some = CellDraws.from_posterior(self.draws, self._described, DRAWS_FOR_SAMPLES)
        lost_gain = (some.rig["gain"] * some.rig["rundown"])[:, light.cell[at]]
        lost = (lost_gain * some.active(light, at, since_s)).mean(axis=0)
        bins |= {
            "stretch": at,
            "variance": np.concatenate([own.fast_variance for own in binned]),
            "curve": curve + offset[sweep],
            "run_down": lost * light.elapsed(sweep, bins["centre_s"]),
        }
        stored = {f"bin_{name}": ("bin", values) for name, values in bins.items()}
        return stored | {"sweep_offset": ("sweep_index", offset)}

    def log_likelihood(self) -> LogLikelihood:
        places, unit, carried = [], self.sampled.cells[0].bins_in_unit, self.sampled.carried
        for cell in self.data.recording.binned:
            for own in cell.block_places:
                samples = np.bincount(np.arange(len(own)) // unit, cell.bins.count[own])
                first = own[::unit]
                places.append([cell.bins.sweep[first], cell.bins.start_s[first], samples])
        sweep, start_s, samples = np.hstack(places)
        coords = {
            "block": np.arange(len(sweep)),
            "block_sweep": ("block", sweep.astype(int)),
            "block_start_s": ("block", start_s),
            "block_samples": ("block", samples.astype(int)),
        }
        total = carried["total"].sum(axis=-1, dtype=float)
        return LogLikelihood("current", "block", carried["terms"], _LEFT_OUT_UNIT, coords, total)

    def replicates(self) -> xr.Dataset:
        recording, shown, chains = self.data.recording, self._shown, self.draws.sizes["chain"]
        wanted = int(np.clip(_REPLICATED_NUMBERS // len(shown), *_REPLICATES))
        draws = spread_over(self.draws.sizes["draw"], max(1, wanted // chains))
        count = chains * len(draws)
        some = CellDraws.from_posterior(self.draws.isel(draw=draws), self._described, count)
        light, stretch, rng = recording.stretches, recording.stretch[shown], self.run.rng(2)
        cell, time_s = light.cell[stretch], recording.time_s[shown]
        opens = np.diff(light.sweep[stretch], prepend=-1) != 0
        steps = np.rint(np.diff(time_s, prepend=0) / recording.step_s[cell]).clip(1)

        link = ~opens[:, None] * some.rig["rho"].T[cell] ** steps[:, None]
        fast = rng.standard_normal(link.shape) * np.sqrt(1 - link**2)
        for sample in range(1, len(shown)):
            fast[sample] += link[sample] * fast[sample - 1]
        current = recorded_curves(some, self._constant, time_s)
        current += some.rig["sigma"][:, cell] * fast.T
        for own in np.split(np.arange(len(shown)), np.flatnonzero(opens)[1:]):
            share = np.append(0, steps[own[1:]]) / max(steps[own[1:]].sum(), 1)
            shocks = rng.standard_normal((count, len(own))) * np.sqrt(6 * share)
            walk = shocks.cumsum(axis=1)
            current[:, own] += some.rig["drift_sd"][:, cell[own]] * (walk - walk @ share[:, None])
        replicates = current.astype(np.float32).reshape(chains, len(draws), -1)
        coords = {"draw": draws, "sample": shown}
        return xr.Dataset({"current": (("chain", "draw", "sample"), replicates)}, coords)


def _typical_gain(gain: Array, species: Array, rng: np.random.Generator) -> Array:
    """Each species' geometric mean, with the standard error that its cells' spread gives it."""
    count, logs = np.bincount(species), np.log(gain)
    mean = logs @ np.eye(len(count))[species] / count
    squares = np.square(logs - mean[..., species]).sum(axis=-1, keepdims=True)
    # One more cell, _GAIN_LOG_SD from its species' mean, serves where there are few.
    variance = (squares + _GAIN_LOG_SD**2) / (len(species) - len(count) + 1)
    return np.exp(mean + np.sqrt(variance / count) * rng.standard_normal(mean.shape))
