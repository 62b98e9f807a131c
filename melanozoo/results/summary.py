"""A posterior as a table, one row a scalar."""

import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.stats.arrays import Array, median_and_band
from melanozoo.stats.mixing import Mixing, varies

SUMMARY_COLUMNS = [
    "parameter",
    "unit",
    "mean",
    "sd",
    "q2.5",
    "median",
    "q97.5",
    "ess_bulk",
    "r_hat",
]

# Neighbouring points of a curve mix alike, so an even spread of them stands for all.
_CURVE_POINTS_CHECKED = 60


def scalars(variable: xr.DataArray) -> tuple[list[str], Array]:
    """Each element's name, as in `rate[c1, blue_on]`, and its values (element, chain, draw)."""
    if missing := [dim for dim in ("chain", "draw") if dim not in variable.dims]:
        variable = variable.expand_dims(missing)
    dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
    labels = [[_label(value) for value in variable[dim].to_numpy()] for dim in dims]
    names = [
        f"{variable.name}[{', '.join(index)}]" if dims else str(variable.name)
        for index in itertools.product(*labels)
    ]
    values = variable.variable.transpose(*dims, "chain", "draw").to_numpy().astype(float)
    return names, values.reshape(len(names), *values.shape[-2:])


def draws_of(posterior: xr.Dataset, rows: pd.DataFrame) -> Array:
    """(row, chain, draw), for rows of `statistics`."""
    draws: dict[str, Array] = {}
    for variable in rows["variable"].unique():
        draws.update(zip(*scalars(posterior[variable]), strict=True))
    return np.array([draws[name] for name in rows["parameter"]])


def _label(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)


def statistics(posterior: xr.Dataset, mcmc: bool, mixing: xr.Dataset | None = None) -> pd.DataFrame:
    """The summary's columns, and what diagnostics and reports need to choose among its rows.

    Args:
        mixing: for variables whose draws were resampled, and would flatter, the fields of `Mixing`
            along their first axis.
    """
    tables: list[dict[str, Any]] = []
    for name in posterior.data_vars:
        variable = posterior.variables[name]
        summarised = bool(variable.attrs.get("summarised", 1))
        if variable.size == 0 or not (summarised or mcmc):
            continue
        names, values = scalars(posterior[name])
        kept = np.flatnonzero(~np.isnan(values).all(axis=(1, 2)))  # all NaN: left out of this fit
        if not summarised:
            kept = kept[:: max(1, len(kept) // _CURVE_POINTS_CHECKED)]
        if len(kept):
            about = {
                "parameter": [names[i] for i in kept],
                "variable": name,
                "unit": variable.attrs.get("unit", ""),
                "summarised": summarised,
                "headline": bool(variable.attrs.get("headline", 0)),
            }
            about = {key: v if key == "parameter" else [v] * len(kept) for key, v in about.items()}
            if mixing is not None and name in mixing:
                own = Mixing(*mixing[name].to_numpy().reshape(3, -1)[:, kept])
            else:
                own = Mixing.of(values[kept]) if mcmc else Mixing(*np.full((3, len(kept)), np.nan))
            tables.append(about | _describe(values[kept]) | own._asdict())
    return pd.DataFrame({key: [v for table in tables for v in table[key]] for key in tables[0]})


def _describe(values: Array) -> dict[str, Array | np.bool_]:
    pooled = values.reshape(len(values), -1)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        moves, band = varies(values), median_and_band(pooled, axis=1)
        mean, sd = pooled.mean(axis=1), np.where(moves, pooled.std(axis=1, ddof=1), 0.0)
    finite = np.isfinite(pooled).all(axis=1)
    return {"mean": mean, "sd": sd} | band | {"varies": moves, "finite": finite}
