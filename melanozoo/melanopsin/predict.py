"""The response to a protocol that was never recorded."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import Table
from melanozoo.melanopsin.kinetics.photocycle import Photocycle
from melanozoo.melanopsin.kinetics.rates import SpectralScheme
from melanozoo.melanopsin.recording.light import Stretches, find_stretches
from melanozoo.melanopsin.recording.photocurrents import sort_into_sweeps
from melanozoo.melanopsin.results import curves
from melanozoo.melanopsin.results.metadata import KineticMetadata
from melanozoo.model import FittedModel
from melanozoo.options import Option, Options, choice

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
_MOST_RELATIVE_INTENSITY = 4


def predict(
    fit: FittedModel, protocol: Table, options: Options, rng: np.random.Generator
) -> pd.DataFrame:
    sweeps, metadata = sort_into_sweeps(protocol.frame, protocol.source), KineticMetadata.of(fit)
    rows, at_rest = sweeps.rows, fit.options["initial"] == "rest"
    light, stretch = find_stretches(
        rows, sweeps.row_sweep, sweeps.sweep_cell, metadata.brightest, at_rest, protocol.source
    )
    _require_fitted_rates(fit, metadata, light, protocol.source)
    since_s = rows["time_s"].to_numpy() - light.start_s[stretch]
    new, in_current = options["cells"] == "new", options["response"] == "current"
    if new and not metadata.pooled:
        raise InputError(
            "This fit has one cell, so it cannot say how new cells would differ.",
            "Fit several cells together (melanopsin-hier does), or leave out cells=new.",
        )

    tables = []
    for label, cell in curves.new_cells(fit, rng) if new else _fitted_cells(fit, metadata.cells):
        cell = dataclasses.replace(cell, initial=cell.initial.repeat(len(sweeps.labels), axis=1))
        band = cell.band(light, stretch, since_s, in_current)
        if in_current:
            band = band.assign(**curves.with_noise(band, np.sqrt(np.mean(cell.noise_sd**2))))
        table = rows.reset_index(drop=True).join(band)
        if len(sweeps.labels) > 1:
            table["sweep"] = np.array(sweeps.labels)[sweeps.row_sweep]
        table.insert(0, "species" if new else "cell", label)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def _fitted_cells(fit: FittedModel, labels: list[str]) -> Iterator[tuple[str, curves.CellDraws]]:
    cells, light = curves.CellDraws.of(fit, curves.DRAWS_FOR_PREDICTIONS), Stretches.of(fit)
    for index, label in enumerate(labels):
        yield label, cells.one(index, cells.initial[:, light.run[light.cell == index][:1]])


def _require_fitted_rates(
    fit: FittedModel, metadata: KineticMetadata, light: Stretches, source: str
) -> None:
    for kind, what, is_known in (
        ("green", "green light", metadata.scheme.has_green),
        ("dark", "darkness after light", metadata.knows_decay),
    ):
        if (light.conditions[kind] & (light.duration_s > 0)).any() and not is_known:
            rate = "its effect" if isinstance(metadata.scheme, Photocycle) else f"{kind}_off"
            raise InputError(
                f"{source} has {what}, but the fitted recording had none, so {rate} is unknown.",
                f"Take the {what} out of the protocol, or fit a recording that has some.",
            )
    if metadata.brightest is None and light.intensity.max() > _MOST_RELATIVE_INTENSITY:
        raise InputError(
            f"{source} has an intensity of {light.intensity.max():g}, but the fitted recording "
            "gave no intensity to relate it to.",
            f"Give it as a multiple of the recorded light, up to {_MOST_RELATIVE_INTENSITY}.",
        )
    asked, recorded = set(light.wavelengths_nm), set(Stretches.of(fit).wavelengths_nm) - {0}
    if not isinstance(metadata.scheme, SpectralScheme):
        if (asked - recorded - {0}) if recorded else len(asked) > 1:
            raise InputError(
                f"{source} has wavelengths that {fit.model} was not fitted to.",
                "Leave out wavelength_nm, or fit melanopsin-wavelength.",
            )
    elif 0 in asked:
        raise InputError(f"{source} has light with a wavelength of 0.", "Give wavelength_nm there.")
