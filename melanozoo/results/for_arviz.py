"""A fit's groups in the shape that ArviZ's predictive plots take with no arguments."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

_OBSERVATION = "observation"  # ArviZ 1.x keeps the name `sample` for stacked chains and draws


def for_arviz(idata: xr.DataTree, predictive: tuple[xr.Dataset, xr.Dataset] | None) -> Any:
    """InferenceData for ArviZ 0.x, a DataTree for 1.x."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    groups = {name: node.to_dataset() for name, node in idata.children.items()}
    if predictive is not None:
        groups["observed_data"], groups["posterior_predictive"] = _comparable(*predictive)
    groups = {
        name: group.rename(sample=_OBSERVATION) if "sample" in group.dims else group
        for name, group in groups.items()
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=idata.attrs), **groups})


def _comparable(observed: xr.Dataset, replicated: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The observations that were replicated. All else, such as time, becomes a coordinate."""
    observed = observed.sel(
        {
            dim: replicated.indexes[dim]
            for dim in observed.indexes
            if dim in replicated.indexes and replicated.sizes[dim] < observed.sizes[dim]
        }
    )
    shared = [
        name
        for name, values in replicated.data_vars.items()
        if name in observed and values.dims[2:] == observed[name].dims
    ]
    if not shared:
        return observed, replicated
    observed = observed.set_coords([name for name in observed.data_vars if name not in shared])
    pair = observed, replicated[shared]
    if len(axes := observed[shared[0]].dims) > 1:  # an image: ArviZ wants one row of numbers
        return _flattened(pair[0], axes), _flattened(pair[1], axes)
    return pair


def _flattened(group: xr.Dataset, axes: Sequence[Hashable]) -> xr.Dataset:
    return group.stack({_OBSERVATION: axes}).reset_index(_OBSERVATION)
