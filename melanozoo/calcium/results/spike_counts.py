"""Spikes counted in bins of time: unlike spike times, these have one shape in every replicate."""

from __future__ import annotations

import numpy as np
import xarray as xr

from melanozoo.model import FittedModel
from melanozoo.stats.arrays import Array

_SPIKES_IN_BIN = 3
_BINS = (10, 100)


def with_spike_counts(fit: FittedModel) -> tuple[xr.Dataset, xr.Dataset]:
    """The observed and the replicated spikes, each with `spike_count`, summed over trials."""
    observed, replicated = fit.group("observed_data"), fit.group("posterior_predictive")
    bins = int(np.clip(observed.sizes["spike"] // _SPIKES_IN_BIN, *_BINS))
    start, end = fit.metadata["window"]
    edges = np.linspace(start, end, bins + 1)

    def count(times: Array) -> Array:
        return np.histogram(times[np.isfinite(times)], edges)[0]

    def counted(group: xr.Dataset) -> xr.Dataset:
        counts = np.apply_along_axis(count, -1, group["time_s"].to_numpy())
        group = group.assign(spike_count=((*group["time_s"].dims[:-1], "bin_s"), counts))
        return group.assign_coords(bin_s=(edges[1:] + edges[:-1]) / 2)

    return counted(observed), counted(replicated)
