"""Drop the digits of draws that lie far below their own spread, so that a large fit compresses.

It is done straight after sampling, so a loaded fit equals the one that was saved.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from melanozoo.stats.arrays import Array, spread_over

_LARGE_FIT_BYTES, _LARGE_ARRAY = 10**7, 16_000
_STEPS_PER_SD = {"posterior": 64, "log_likelihood": 16, "posterior_predictive": 16}
_DRAWS_FOR_SPREAD, _AT_ONCE = 200, 100
# Of a parameter itself, so that a tail towards 0, or a thin ridge between two, keeps its shape.
_LARGEST_SHARE = 2.0**-10


def round_large_arrays(tree: xr.DataTree) -> None:
    if tree.attrs["point_estimate"] or tree.nbytes < _LARGE_FIT_BYTES:
        return
    for name in set(_STEPS_PER_SD) & set(tree.children):
        for draws in tree.children[name].variables.values():
            if draws.dtype.kind == "f" and draws.ndim > 2 and draws.size >= _LARGE_ARRAY:
                draws.data = values = draws.to_numpy().copy()
                for first in range(0, values.shape[2], _AT_ONCE):
                    part = values[:, :, first : first + _AT_ONCE]
                    part[:] = _rounded(part, _STEPS_PER_SD[name], name == "posterior")


def _rounded(draws: Array, steps_per_sd: int, are_parameters: bool) -> Array:
    """Each element of (chain, draw, ...) on a grid of its own, whose step is a power of two."""
    pooled = draws.reshape(-1, *draws.shape[2:])
    some = pooled[spread_over(len(pooled), _DRAWS_FOR_SPREAD)]
    with np.errstate(all="ignore"):
        low, high = np.quantile(some, [0.16, 0.84], axis=0)
        step = (high - low) / (2 * steps_per_sd)
        if are_parameters:
            has_one_sign = (pooled > 0).all(axis=0) | (pooled < 0).all(axis=0)
            step = np.minimum(step, np.where(has_one_sign, np.abs(draws) * _LARGEST_SHARE, np.inf))
        step = np.exp2(np.floor(np.log2(step)))
        rounded = np.round(draws / step) * step
    # An element that is constant or missing has no grid.
    return np.where(np.isfinite(rounded), rounded, draws).astype(draws.dtype)
