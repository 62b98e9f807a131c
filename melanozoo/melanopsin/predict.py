"""The response to a protocol that was never recorded."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.errors import InputError
from melanozoo.io import Table
from melanozoo.melanopsin.recording.light import Stretches, find_stretches
from melanozoo.melanopsin.recording.photocurrents import sort_into_sweeps
from melanozoo.melanopsin.results.curves import CellDraws, kinetic_draws, with_noise
from melanozoo.model import FittedModel
from melanozoo.options import Option, Options, choice
from melanozoo.stats.arrays import Array, pooled_draws, spread_over

OPTIONS = (
    Option(
        "cells",
        "fitted",
        choice("fitted", "new"),
        "fitted: each recorded cell. new: an unrecorded cell of each species.",
    ),
    Option(
        "response",
        "current",
        choice("current", "active"),
        "The current, or the fraction of the opsin that is active.",
    ),
)
_DRAWS, _ROWS_AT_ONCE = 1000, 2000
_MOST_RELATIVE_INTENSITY = 4


def predict(
    fit: FittedModel, protocol: Table, options: Options, rng: np.random.Generator
) -> pd.DataFrame:
    sweeps = sort_into_sweeps(protocol.frame, protocol.source)
    at_rest = fit.options["initial"] == "rest"
    brightest = fit.metadata["brightest"] or 1.0
    light, stretch = find_stretches(
        sweeps.rows, sweeps.row_sweep, sweeps.sweep_cell, brightest, at_rest, protocol.source
    )
    _require_fitted_rates(fit, light, protocol.source)
    since_s = sweeps.rows["time_s"].to_numpy() - light.start_s[stretch]
    new, in_current = options["cells"] == "new", options["response"] == "current"

    tables = []
    for label, cell in new_cells(fit, rng) if new else _fitted_cells(fit):
        cell = dataclasses.replace(
            cell, initial=np.repeat(cell.initial, len(sweeps.labels), axis=1)
        )
        mean, low, median, high = bands(cell, light, stretch, since_s, in_current)
        table = sweeps.rows.assign(**{"mean": mean, "q2.5": low, "median": median, "q97.5": high})
        if in_current:
            sigma = np.sqrt(np.mean(cell.noise_sd**2))
            table["noisy_q2.5"], table["noisy_q97.5"] = with_noise(low, median, high, sigma)
        if len(sweeps.labels) > 1:
            table["sweep"] = np.array(sweeps.labels)[sweeps.row_sweep]
        table.insert(0, "species" if new else "cell", label)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def bands(cell: CellDraws, light: Stretches, at: Array, since_s: Array, in_current: bool) -> Array:
    """The mean and the 2.5%, 50% and 97.5% points of one cell's curve."""
    respond, parts = cell.current if in_current else cell.active, []
    for low in range(0, len(at), _ROWS_AT_ONCE):
        draws = respond(light, at[low : low + _ROWS_AT_ONCE], since_s[low : low + _ROWS_AT_ONCE])
        parts.append(
            np.vstack([draws.mean(axis=0), np.quantile(draws, [0.025, 0.5, 0.975], axis=0)])
        )
    return np.hstack(parts)


def new_cells(fit: FittedModel, rng: np.random.Generator) -> Iterator[tuple[str, CellDraws]]:
    """An unrecorded cell of each species. It borrows a recorded cell's gain and rig."""
    posterior = fit.posterior
    if "population_rate" not in posterior:
        raise InputError(
            "This fit has one cell, so it cannot say how new cells would differ.",
            "Fit several cells together (melanopsin-hier does), or leave out cells=new.",
        )
    everyone = CellDraws.from_posterior(posterior, fit.metadata, _DRAWS)
    kept = spread_over(posterior.sizes["chain"] * posterior.sizes["draw"], _DRAWS)
    scheme, rows = everyone.scheme, np.arange(len(kept))
    typical = kinetic_draws(posterior, scheme, population=True, kept=kept)
    sds = ("cell_sd", "peak_sd", "width_sd", "coefficient_sd")
    spreads = [pooled_draws(posterior[name]) for name in sds if name in posterior]
    # A large fit's draws are rounded, which can leave a correlation matrix just indefinite.
    variances, axes = np.linalg.eigh(pooled_draws(posterior["correlation"])[kept])
    factor = axes * np.sqrt(np.maximum(variances, 0))[:, None]
    order = [scheme.reported.index(name) for name in scheme.names]
    for index, label in enumerate(fit.metadata["species"]):
        scatter = (factor @ rng.standard_normal((len(kept), len(order), 1)))[..., 0]
        values = typical[:, index] * np.exp(np.hstack(spreads)[kept] * scatter)[:, order]
        like = rng.choice(np.flatnonzero(np.equal(fit.metadata["cell_species"], index)), len(kept))
        initial = np.zeros(len(kept))
        if "initial_mode" in posterior:
            mode, total = (
                (posterior[name] * xr.ones_like(posterior["sigma"])).pipe(pooled_draws)[kept, like]
                for name in ("initial_mode", "initial_concentration")
            )
            initial = rng.beta(1 + mode * total, 1 + (1 - mode) * total)
        rig = {name: draws[rows, like, None] for name, draws in everyone.rig.items()}
        yield label, CellDraws(scheme, values[:, None], rig, initial[:, None])


def _fitted_cells(fit: FittedModel) -> Iterator[tuple[str, CellDraws]]:
    cells = CellDraws.from_posterior(fit.posterior, fit.metadata, _DRAWS)
    light = Stretches.from_dataset(fit.group("constant_data"))
    for index, label in enumerate(fit.metadata["cells"]):
        rig = {name: draws[:, [index]] for name, draws in cells.rig.items()}
        initial = cells.initial[:, light.run[light.cell == index][:1]]
        yield label, CellDraws(cells.scheme, cells.values[:, [index]], rig, initial)


def _require_fitted_rates(fit: FittedModel, light: Stretches, source: str) -> None:
    names, lasting = fit.metadata["names"], light.duration_s > 0
    needs = {
        "green light": (light.green, "green_off"),
        "darkness after light": (~light.lit & ~light.dormant, "dark_off"),
    }
    for what, (applies, rate) in needs.items():
        if "unseen" in fit.metadata:  # a scheme's rates have names of their own
            rate = next(iter(fit.metadata["unseen"][rate.partition("_")[0]]), "")
        if (applies & lasting).any() and rate and rate not in names:
            raise InputError(
                f"{source} has {what}, but the fitted recording had none, so {rate} is unknown.",
                f"Take the {what} out of the protocol, or fit a recording that has some.",
            )
    if fit.metadata["brightest"] is None and light.intensity.max() > _MOST_RELATIVE_INTENSITY:
        raise InputError(
            f"{source} has an intensity of {light.intensity.max():g}, but the fitted recording "
            "gave no intensity to relate it to.",
            f"Give it as a multiple of the recorded light, up to {_MOST_RELATIVE_INTENSITY}.",
        )
    asked = set(light.wavelength_nm[light.blue])
    if "peak_on_nm" not in names:
        recorded = set(fit.group("constant_data")["stretch_wavelength_nm"].to_numpy()) - {0}
        if (asked - recorded - {0}) if recorded else len(asked) > 1:
            raise InputError(
                f"{source} has wavelengths that {fit.model} was not fitted to.",
                "Leave out wavelength_nm, or fit melanopsin-wavelength.",
            )
    elif 0 in asked:
        raise InputError(f"{source} has light with a wavelength of 0.", "Give wavelength_nm there.")
