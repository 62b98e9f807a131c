"""Draws of the mosaic, laid out as the groups of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.cones.inference.chain import ChainDraws
from melanozoo.cones.mosaic.evidence import Evidence
from melanozoo.cones.mosaic.lattice import TYPES, site_centres
from melanozoo.cones.mosaic.packing import NO_CONE
from melanozoo.cones.options import ESTIMATE
from melanozoo.cones.recording.stas import StaSet
from melanozoo.cones.results import summaries
from melanozoo.cones.results.weights import conditional_weights, describe_cells

_IMAGE = ("cell", "y", "x", "rgb")
_CELLS_SHOWN = 4


def draw_groups(
    data: StaSet,
    evidence: Evidence,
    papers: Evidence,
    records: Sequence[ChainDraws],
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Bits are counted under the paper's prior on weights, so that any two fits compare."""
    axes = ("chain", "draw")
    sizes = np.array([[len(draw) for draw in record.draws] for record in records])
    total = np.array([record.log_likelihood for record in records])
    padded = np.full((*sizes.shape, max(sizes.max(), 1)), NO_CONE, dtype=np.int32)
    for (chain, draw), size in np.ndenumerate(sizes):
        padded[chain, draw, :size] = records[chain].draws[draw]
    shown = ((padded != NO_CONE) & evidence.seen[padded // 3]).sum(axis=2)
    nats = total
    if evidence.ridges.any():
        nats = np.array([[papers.log_likelihood(draw) for draw in r.draws] for r in records])
    posterior = {"n_cones": shown, "bits_per_spike": nats / evidence.nats_per_bit}
    if data.scale and data.options["cone_sd"] == ESTIMATE:
        error = data.scale.log_error if total.size > 1 else 0.0
        posterior["cone_sd"] = data.lattice.cone_sd * rng.lognormal(0, error, total.shape)
    return {
        "posterior": xr.Dataset({name: (axes, values) for name, values in posterior.items()}),
        "sample_stats": xr.Dataset({"total_log_likelihood": (axes, total)}),
        "mosaics": xr.Dataset({"site": ((*axes, "slot"), padded)}),
    }


def _image_coords(data: StaSet) -> dict[str, Any]:
    (top, left), lattice = data.origin, data.lattice
    return {
        "cell": data.cells,
        "y": top + np.arange(lattice.height_px),
        "x": left + np.arange(lattice.width_px),
        "rgb": ["red", "green", "blue"],
    }


def data_groups(data: StaSet, evidence: Evidence) -> dict[str, Any]:
    lattice = data.lattice
    observed = {"sta": (_IMAGE, data.sta), "n_spikes": ("cell", data.n_spikes)}
    alone = evidence.alone.reshape(lattice.shape).astype(np.float32)
    constant = {
        "stimulus_variance": ((), data.stimulus_variance),
        "effective_spikes": ("cell", data.effective_spikes),
        "colours": (("type", "rgb"), lattice.colours),
        "evidence": (("y_px", "x_px", "type"), alone),
    }
    coords = {
        "cell": data.cells,
        "type": list(TYPES),
        "y_px": data.origin[0] + site_centres(np.arange(lattice.shape[0])),
        "x_px": data.origin[1] + site_centres(np.arange(lattice.shape[1])),
    }
    return {
        "observed_data": xr.Dataset(observed, _image_coords(data)),
        "constant_data": xr.Dataset(constant, coords),
    }


def result_groups(
    data: StaSet,
    evidence: Evidence,
    records: Sequence[ChainDraws],
    sampled: bool,
    rng: np.random.Generator,
) -> dict[str, Any]:
    chains = [record.draws for record in records]
    draws = [draw for chain in chains for draw in chain]
    places = summaries.find_places(evidence, draws)
    labels = summaries.label_sites(data.lattice, places)
    cones = summaries.describe_cones(evidence, chains, places, data.origin)
    if not sampled:
        cones["probability"][:] = summaries.probability_given_the_rest(evidence, draws[0], labels)
    weights, denoised, thresholded = describe_cells(evidence, draws, labels, data.stimulus_variance)
    weights["cell"] = data.cells[weights["cell"]]
    fields = {"denoised": (_IMAGE, denoised), "thresholded": (_IMAGE, thresholded)}
    strength = np.array([np.square(image).sum() for image in denoised]) * data.effective_spikes
    ranks = np.linspace(0, 0.8 * (len(strength) - 1), _CELLS_SHOWN).round().astype(int)
    shown = np.argsort(-strength, kind="stable")[np.unique(ranks)]
    replicates = np.array([[_replicate(data, evidence, c[-1], shown, rng)] for c in chains])
    return {
        "cones": cones,
        "weights": xr.Dataset({name: ("connection", weights[name].to_numpy()) for name in weights}),
        "receptive_fields": xr.Dataset(fields, _image_coords(data)),
        "posterior_predictive": xr.Dataset(
            {"sta": (("chain", "draw", *_IMAGE), replicates.astype(np.float32))},
            _image_coords(data) | {"cell": data.cells[shown]},
        ),
    }


def _replicate(
    data: StaSet,
    evidence: Evidence,
    cones: np.ndarray,
    cells: np.ndarray,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """New STAs for a few cells, given one draw of the mosaic."""
    given, images = list(conditional_weights(evidence, cones)), []
    for cell in cells:
        connected, mean, covariance = given[cell]
        weights = mean + np.linalg.cholesky(covariance) @ rng.standard_normal(len(mean))
        signal = data.stimulus_variance * data.lattice.render(connected, weights)
        images.append(rng.normal(signal, np.sqrt(data.stimulus_variance / evidence.n_spikes[cell])))
    return images


def progress_group(evidence: Evidence, runs: dict[str, list[ChainDraws]]) -> xr.Dataset:
    rows = [
        (method, chain, seconds, value / evidence.nats_per_bit)
        for method, records in runs.items()
        for chain, record in enumerate(records)
        for seconds, value in record.trace
    ]
    frame = pd.DataFrame(rows, columns=["method", "run", "cpu_seconds", "bits_per_spike"])
    return xr.Dataset({name: ("step", np.array(frame[name].tolist())) for name in frame})
