"""A posterior's curves: of recorded cells or new ones, at any times under any light."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.melanopsin.kinetics.rates import Scheme, locate
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.melanopsin.results.metadata import KineticMetadata
from melanozoo.model import FittedModel
from melanozoo.stats.arrays import Z_95, Array, median_and_band, pooled_draws, spread_over

DRAWS_FOR_SAMPLES, DRAWS_FOR_PREDICTIONS = 60, 1000
_ROWS_AT_ONCE = 2000
_ZERO_IF_ABSENT = ("baseline", "sigma", "drift_sd", "leak", "rundown", "lag_s", "light_shift_s")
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
    def of(cls, fit: FittedModel, most: int) -> Self:
        return cls.from_posterior(fit.posterior, KineticMetadata.of(fit), most)

    @classmethod
    def from_posterior(cls, posterior: xr.Dataset, metadata: KineticMetadata, most: int) -> Self:
        """Of up to so many draws, evenly spread."""
        values = kinetic_draws(posterior, metadata.scheme, False, most)

        def flat(name: str, absent: float = 0.0, count: int = len(metadata.cells)) -> Array:
            if name in posterior:
                return _thinned(posterior[name], most)
            return np.full((len(values), count), absent)

        rig = {name: flat(name) for name in _ZERO_IF_ABSENT}
        rig["gain"] = flat("gain", 1.0) * metadata.polarity
        rig["rho"] = flat("rho")[:, metadata.noise_group]
        rig["smoothing_s"] = np.zeros_like(rig["gain"]) + metadata.smoothing_s
        return cls(metadata.scheme, values, rig, flat("initial", count=len(metadata.sweeps)))

    def one(self, cell: int, initial: Array) -> Self:
        rig = {name: draws[:, [cell]] for name, draws in self.rig.items()}
        return replace(self, values=self.values[:, [cell]], rig=rig, initial=initial)

    @property
    def noise_sd(self) -> Array:
        """Of one sample about the curve."""
        return np.hypot(self.rig["sigma"], self.rig["drift_sd"])

    def active(self, light: Stretches, at: Array, since_s: Array) -> Array:
        opsin = self.scheme.relaxations(self.values, light, self.initial[:, light.run])
        return opsin.at(at, since_s)

    def current(
        self, light: Stretches, at: Array, since_s: Array, elapsed: Array | float = 0.0
    ) -> Array:
        """`elapsed` is the share of the recording for which the cell has leaked and run down."""
        response = self.scheme.relaxations(self.values, light, self.initial[:, light.run])
        rig, cell = self.rig, light.cell[at]
        if rig["lag_s"].all():
            response = response.lagged(rig["lag_s"][:, light.cell], light)
        since_s, width_s = since_s - rig["light_shift_s"][:, cell], rig["smoothing_s"][:, cell]
        active = sum(
            weight * response.at(*light.locate(at, since_s + offset * width_s))
            for offset, weight in (_WINDOW if width_s.any() else [(0.0, 1.0)])
        )
        gain = rig["gain"][:, cell] * (1 - rig["rundown"][:, cell] * elapsed)
        return rig["baseline"][:, cell] + rig["leak"][:, cell] * elapsed + gain * active

    def band(self, light: Stretches, at: Array, since_s: Array, in_current: bool) -> pd.DataFrame:
        """The curve's mean, q2.5, median and q97.5."""
        respond, parts = self.current if in_current else self.active, []
        for part in np.array_split(np.arange(len(at)), 1 + len(at) // _ROWS_AT_ONCE):
            draws = respond(light, at[part], since_s[part])
            parts.append(pd.DataFrame({"mean": draws.mean(axis=0), **median_and_band(draws)}))
        return pd.concat(parts, ignore_index=True)


def _thinned(variable: xr.DataArray, most: int) -> Array:
    draws = pooled_draws(variable)
    return draws[spread_over(len(draws), most)].astype(float)


def kinetic_draws(posterior: xr.Dataset, scheme: Scheme, of_population: bool, most: int) -> Array:
    """(draw, cell or species, name). A lone cell's spectra stand under the population's names."""
    columns = []
    for place in map(locate, scheme.names):
        is_own = not of_population and place.of_cells in posterior
        variable = posterior[place.of_cells if is_own else place.of_population]
        draws = _thinned(variable.sel(place.select), most)
        columns.append(draws.reshape(len(draws), -1))
    return np.stack(columns, axis=-1)


def new_cells(fit: FittedModel, rng: np.random.Generator) -> Iterator[tuple[str, CellDraws]]:
    """An unrecorded cell of each species. It borrows a recorded cell's gain and rig."""
    posterior, metadata, most = fit.posterior, KineticMetadata.of(fit), DRAWS_FOR_PREDICTIONS
    everyone, scheme = CellDraws.of(fit, most), metadata.scheme
    typical = kinetic_draws(posterior, scheme, True, most)
    spreads = dict.fromkeys(locate(name).spread for name in scheme.reported)
    sds = np.hstack([_thinned(posterior[name], most) for name in spreads])
    # A large fit's draws are rounded, which can leave a correlation matrix just indefinite.
    variances, axes = np.linalg.eigh(_thinned(posterior["correlation"], most))
    factor = axes * np.sqrt(np.maximum(variances, 0))[:, None]
    order, rows = [scheme.reported.index(name) for name in scheme.names], np.arange(len(typical))
    for index, label in enumerate(metadata.species):
        scatter = (factor @ rng.standard_normal((len(typical), len(order), 1)))[..., 0]
        values = typical[:, index] * np.exp(sds * scatter)[:, order]
        like = rng.choice(np.flatnonzero(metadata.cell_species == index), len(typical))
        initial = np.zeros(len(typical))
        if "initial_mode" in posterior:
            mode, total = (
                _thinned(posterior[name].broadcast_like(posterior["sigma"]), most)[rows, like]
                for name in ("initial_mode", "initial_concentration")
            )
            initial = rng.beta(1 + mode * total, 1 + (1 - mode) * total)
        rig = {name: draws[rows, like, None] for name, draws in everyone.rig.items()}
        yield label, CellDraws(scheme, values[:, None], rig, initial[:, None])


def with_noise(band: pd.DataFrame, sigma: Array) -> dict[str, Array]:
    """A curve's 95% band, widened in quadrature to one for recorded samples."""
    low, middle, high = band[["q2.5", "median", "q97.5"]].to_numpy().T
    below, above = np.hypot([middle - low, high - middle], Z_95 * sigma)
    return {"noisy_q2.5": middle - below, "noisy_q97.5": middle + above}


def recorded_curves(cells: CellDraws, constant: xr.Dataset, time_s: Array) -> Array:
    """At the shown samples: with the leak, the rundown and each sweep's own baseline."""
    light, stretch = Stretches.stored_in(constant), constant["shown_stretch"].to_numpy()
    sweep, since_s = light.sweep[stretch], time_s - light.start_s[stretch]
    curves = cells.current(light, stretch, since_s, light.elapsed(sweep, time_s))
    if "sweep_offset" in constant:  # which the prior alone does not give
        curves += constant["sweep_offset"].to_numpy()[sweep]
    return curves


def shown_samples(fit: FittedModel) -> pd.DataFrame:
    """Those that are checked and plotted, with the curve's band and that for recorded samples."""
    cells, constant = CellDraws.of(fit, DRAWS_FOR_SAMPLES), fit.group("constant_data")
    observed = fit.group("observed_data").sel(sample=fit.group("posterior_predictive")["sample"])
    shown = observed[["time_s", "current", "cell_index", "sweep_index"]].to_dataframe()
    cell, curves = shown["cell_index"], recorded_curves(cells, constant, shown["time_s"].to_numpy())
    shown = shown.assign(stretch=constant["shown_stretch"].to_numpy(), **median_and_band(curves))
    # Positive where the response is larger than the curve's.
    shown["residual"] = (shown["current"] - shown["median"]) * np.sign(cells.rig["gain"][0])[cell]
    return shown.assign(**with_noise(shown, np.median(cells.noise_sd, axis=0)[cell]))
