"""A posterior's curves, at any times under any light."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from melanozoo.melanopsin.inference.problem import KineticProblem
from melanozoo.melanopsin.kinetics.photocycle import Photocycle
from melanozoo.melanopsin.kinetics.rates import Scheme, SpectralScheme, locate
from melanozoo.melanopsin.kinetics.relaxations import Relaxations
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.melanopsin.recording.photocurrents import Photocurrents
from melanozoo.model import FittedModel
from melanozoo.stats.arrays import Z_95, Array, Indices, pooled_draws, spread_over

_ABSENT = {
    "gain": 1.0,
    "baseline": 0.0,
    "sigma": np.nan,
    "drift_sd": 0.0,
    "leak": 0.0,
    "rundown": 0.0,
    "lag_s": 0.0,
    "light_shift_s": 0.0,
}
# Gauss and Legendre's points and weights, for the mean over a window with an sd of 1
_WINDOW = (np.column_stack(np.polynomial.legendre.leggauss(4)) * [np.sqrt(3), 0.5]).tolist()


@dataclass(frozen=True)
class CellDraws:
    """Draws of everything that sets a cell's current."""

    scheme: Scheme
    values: Array
    """(draw, cell, name)"""
    rig: Mapping[str, Array]
    """Each (draw, cell), with `rho` and `smoothing_s`. The gain has the cell's sign."""
    initial: Array
    """(draw, fresh start)"""

    @classmethod
    def from_posterior(
        cls, posterior: xr.Dataset, metadata: Mapping[str, Any], most: int | None = None
    ) -> CellDraws:
        """Of the `most` draws that are evenly spread, or of all."""
        total = posterior.sizes["chain"] * posterior.sizes["draw"]
        kept = spread_over(total, most or total)

        def flat(name: str, absent: float, dim: str = "cell") -> Array:
            if name in posterior:
                return pooled_draws(posterior[name])[kept].astype(float)
            return np.full((len(kept), len(metadata[f"{dim}s"])), absent)

        scheme = scheme_from(metadata)
        values = kinetic_draws(posterior, scheme, population=False, kept=kept)
        rig = {name: flat(name, absent) for name, absent in _ABSENT.items()}
        rig["gain"] = rig["gain"] * np.array(metadata["polarity"])
        rig["rho"] = flat("rho", 0.0)[:, metadata["noise_group"]]
        rig["smoothing_s"] = np.zeros_like(rig["gain"]) + metadata.get("smoothing_s", 0.0)
        return cls(scheme, values, rig, flat("initial", 0.0, "sweep"))

    def __len__(self) -> int:
        return len(self.values)

    def take(self, draws: Array | slice) -> CellDraws:
        rig = {name: values[draws] for name, values in self.rig.items()}
        return CellDraws(self.scheme, self.values[draws], rig, self.initial[draws])

    def thinned(self, most: int) -> CellDraws:
        return self.take(spread_over(len(self), most))

    @property
    def noise_sd(self) -> Array:
        """Of one sample about the curve."""
        return np.hypot(self.rig["sigma"], self.rig["drift_sd"])

    def opsin(self, light: Stretches) -> Relaxations:
        return self.scheme.relaxations(self.values, light, self.initial[:, light.run])

    def active(self, light: Stretches, at: Array, since_s: Array) -> Array:
        return self.opsin(light).at(at, since_s)

    def current(
        self, light: Stretches, at: Array, since_s: Array, elapsed: Array | float = 0.0
    ) -> Array:
        """`elapsed` is the share of the recording for which the cell has leaked and run down."""
        response, rig, cell = self.opsin(light), self.rig, light.cell[at]
        if rig["lag_s"].all():
            response = response.lagged(rig["lag_s"][:, light.cell], light)
        since_s, width_s = since_s - rig["light_shift_s"][:, cell], rig["smoothing_s"][:, cell]
        active = sum(
            weight * response.at(*light.locate(at, since_s + offset * width_s))
            for offset, weight in (_WINDOW if width_s.any() else [(0.0, 1.0)])
        )
        gain = rig["gain"][:, cell] * (1 - rig["rundown"][:, cell] * elapsed)
        return rig["baseline"][:, cell] + rig["leak"][:, cell] * elapsed + gain * active


def scheme_from(metadata: Mapping[str, Any]) -> Scheme:
    if "scheme_text" in metadata:
        return Photocycle(tuple(metadata["names"]), metadata["states"], metadata["scheme_text"])
    kind = SpectralScheme if "peak_on_nm" in metadata["names"] else Scheme
    return kind(tuple(metadata["names"]), metadata["states"])


def kinetic_draws(
    posterior: xr.Dataset, scheme: Scheme, population: bool, kept: Indices | slice = slice(None)
) -> Array:
    """(draw, cell or species, name). A lone cell's spectra stand under the population's names."""
    columns = []
    for name in scheme.names:
        variable, place = locate(name, population)
        if variable not in posterior:
            variable, place = locate(name, population=True)
        draws = pooled_draws(posterior[variable].sel(place))[kept].astype(float)
        columns.append(draws.reshape(len(draws), -1))
    return np.stack(columns, axis=-1)


def with_noise(low: Array, middle: Array, high: Array, sigma: Array) -> Array:
    """A curve's 95% band, widened in quadrature to one for recorded samples."""
    noise = Z_95 * sigma
    return np.array(
        [middle - np.hypot(middle - low, noise), middle + np.hypot(high - middle, noise)]
    )


MOST_STORED = 1_000_000
"""Samples in `observed_data`. Beyond it only the shown ones are kept, with a digest of all."""
MOST_SHOWN = 50_000
"""Samples that are replicated, checked and plotted."""
_REPLICATED_NUMBERS, _REPLICATES = 1_000_000, (40, 400)
_BAND_DRAWS = 60


def shown_samples(recording: Photocurrents) -> Array:
    """All of a short file. Of a long one, a subset that is densest after the light changes."""
    if len(recording.current) <= MOST_SHOWN:
        return np.arange(len(recording.current))
    first = np.cumsum(recording.samples_in_stretch) - recording.samples_in_stretch
    running = np.cumsum(
        (np.arange(1, len(recording.stretch) + 1) - first[recording.stretch]) ** -0.5
    )
    chosen = np.searchsorted(running, np.linspace(0, running[-1], MOST_SHOWN, endpoint=False))
    return np.union1d(chosen, first[recording.samples_in_stretch > 0])


def observed_data(recording: Photocurrents, shown: Array) -> xr.Dataset:
    whole = len(recording.current) <= MOST_STORED
    kept = np.arange(len(recording.current)) if whole else shown
    light, stretch = recording.stretches, recording.stretch[kept]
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
    observed = xr.Dataset({name: ("sample", v) for name, v in columns.items()}, {"sample": kept})
    if not whole:
        digest = hashlib.sha256(np.ascontiguousarray(recording.current).data).digest()
        observed["digest_of_all"] = ("digest_byte", np.frombuffer(digest, np.uint8))
    return observed


def posterior_predictive(
    posterior: xr.Dataset,
    metadata: Mapping[str, Any],
    constant: xr.Dataset,
    observed: xr.Dataset,
    rng: np.random.Generator,
) -> xr.Dataset:
    """At the samples of `observed`."""
    shown, chains = observed["sample"].to_numpy(), posterior.sizes["chain"]
    wanted = int(np.clip(_REPLICATED_NUMBERS // len(shown), *_REPLICATES))
    draws = spread_over(posterior.sizes["draw"], max(1, wanted // chains))
    some, step_s = (
        CellDraws.from_posterior(posterior.isel(draw=draws), metadata),
        metadata["step_s"],
    )
    samples = PlottedSamples.from_groups(some, constant, observed)
    cell, sweep = samples.cell, samples.light.sweep[samples.stretch]
    opens = np.diff(sweep, prepend=-1) != 0
    steps = np.rint(np.diff(samples.time_s, prepend=0) / step_s[cell]).clip(1)

    link = ~opens[:, None] * some.rig["rho"].T[cell] ** steps[:, None]
    fast = rng.standard_normal(link.shape) * np.sqrt(1 - link**2)
    for sample in range(1, len(shown)):
        fast[sample] += link[sample] * fast[sample - 1]
    current = samples.curves(some) + some.rig["sigma"][:, cell] * fast.T
    for own in np.split(np.arange(len(shown)), np.flatnonzero(opens)[1:]):
        share = np.append(0, steps[own[1:]]) / max(steps[own[1:]].sum(), 1)
        walk = np.cumsum(rng.standard_normal((len(some), len(own))) * np.sqrt(6 * share), axis=1)
        current[:, own] += some.rig["drift_sd"][:, cell[own]] * (walk - walk @ share[:, None])
    replicates = current.astype(np.float32).reshape(chains, len(draws), -1)
    return xr.Dataset(
        {"current": (("chain", "draw", "sample"), replicates)}, {"draw": draws, "sample": shown}
    )


def fitted_bins(problem: KineticProblem, cells: CellDraws, curve: Array) -> xr.Dataset:
    """Each bin with the mean of its `curve`, and the baselines that sweeps have of their own."""
    recording, light = problem.recording, problem.recording.stretches
    names = ("sweep", "centre_s", "count", "current")
    bins = {n: np.concatenate([getattr(own.bins, n) for own in recording.binned]) for n in names}
    sweep, count, sweeps = bins["sweep"], bins["count"], len(recording.sweeps)
    first = np.searchsorted(light.sweep, sweep)
    at, since_s = light.locate(first, bins["centre_s"] - light.start_s[first])
    excess = np.bincount(sweep, count * (bins["current"] - curve), sweeps)
    offset = problem.own_baselines * excess / np.bincount(sweep, count, sweeps).clip(1)
    some = cells.thinned(_BAND_DRAWS)
    lost = (some.rig["gain"] * some.rig["rundown"])[:, light.cell[at]] * some.active(
        light, at, since_s
    )
    bins |= {
        "stretch": at,
        "variance": np.concatenate([own.fast_variance for own in recording.binned]),
        "curve": curve + offset[sweep],
        "run_down": lost.mean(axis=0) * light.elapsed(sweep, bins["centre_s"]),
    }
    stored = xr.Dataset({f"bin_{name}": ("bin", values) for name, values in bins.items()})
    return stored.assign(sweep_offset=("sweep_index", offset))


@dataclass(frozen=True)
class PlottedSamples:
    """A fit's shown samples, with the draws that explain them."""

    cells: CellDraws
    light: Stretches
    stretch: Array
    time_s: Array
    current: Array
    offset: Array
    """Of the sweep's baseline from the cell's."""

    @classmethod
    def of(cls, fit: FittedModel) -> PlottedSamples:
        observed = fit.group("observed_data").sel(
            sample=fit.group("posterior_predictive")["sample"]
        )
        cells = CellDraws.from_posterior(fit.posterior, fit.metadata, _BAND_DRAWS)
        return cls.from_groups(cells, fit.group("constant_data"), observed)

    @classmethod
    def from_groups(
        cls, cells: CellDraws, constant: xr.Dataset, observed: xr.Dataset
    ) -> PlottedSamples:
        light, stretch = Stretches.from_dataset(constant), constant["shown_stretch"].to_numpy()
        offset = np.asarray(constant.get("sweep_offset", np.zeros(light.sweep[-1] + 1)))
        time_s, current = observed["time_s"].to_numpy(), observed["current"].to_numpy()
        return cls(cells, light, stretch, time_s, current, offset[light.sweep[stretch]])

    def curves(self, cells: CellDraws) -> Array:
        elapsed = self.light.elapsed(self.light.sweep[self.stretch], self.time_s)
        return cells.current(self.light, self.stretch, self.since_s, elapsed) + self.offset

    @cached_property
    def cell(self) -> Array:
        return self.light.cell[self.stretch]

    @cached_property
    def since_s(self) -> Array:
        return self.time_s - self.light.start_s[self.stretch]

    @cached_property
    def curve(self) -> Array:
        """The curve's 2.5%, 50% and 97.5% points."""
        draws = self.curves(self.cells)
        return np.quantile(draws, [0.025, 0.5, 0.975], axis=0)

    @cached_property
    def band(self) -> Array:
        """Where 95% of recorded samples should lie."""
        low, middle, high = self.curve
        return with_noise(low, middle, high, np.median(self.cells.noise_sd, axis=0)[self.cell])

    @cached_property
    def residual(self) -> Array:
        """Positive where the response is larger than the curve's."""
        return (self.current - self.curve[1]) * np.sign(self.cells.rig["gain"][0])[self.cell]
