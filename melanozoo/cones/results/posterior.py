"""Draws of the mosaic, laid out as the groups of a fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, special
from scipy.spatial import KDTree

from melanozoo.cones.inference.chain import ChainDraws
from melanozoo.cones.mosaic.evidence import Evidence
from melanozoo.cones.mosaic.lattice import (
    NO_CONE,
    SITES_PER_PIXEL,
    TYPES,
    Lattice,
    disc,
    site_centres,
)
from melanozoo.cones.mosaic.state import Mosaic
from melanozoo.cones.options import ESTIMATE
from melanozoo.cones.recording.stas import StaSet
from melanozoo.stats.arrays import spread_over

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
    places = find_places(evidence, draws)
    labels = label_sites(data.lattice, places)
    cones = describe_cones(evidence, chains, places, data.origin)
    if not sampled:
        cones["probability"][:] = probability_given_the_rest(evidence, draws[0], labels)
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


LEAST_PROBABILITY = 0.05

Chains = Sequence[Sequence[np.ndarray]]


def find_places(evidence: Evidence, draws: Sequence[np.ndarray]) -> np.ndarray:
    """[place, (y, x)]: where the draws put cones that the cells would show, from the top."""
    lattice, cones = evidence.lattice, np.concatenate(draws)
    peaks = _label_peaks(lattice, draws)[cones // 3]
    positions, label = lattice.positions(cones[peaks >= 0]), peaks[peaks >= 0]
    places = np.column_stack(
        [np.bincount(label, axis) / np.bincount(label) for axis in positions.T]
    )
    row, column = (SITES_PER_PIXEL * places).astype(int).T
    places = places[evidence.seen[row * lattice.shape[1] + column]]
    label = label_sites(lattice, places)[cones // 3]
    counts = np.bincount(label[label >= 0], minlength=len(places))
    return places[counts >= LEAST_PROBABILITY * len(draws)]


def claim(places: np.ndarray, positions: np.ndarray, exclusion: float) -> np.ndarray:
    """For cones at these positions: the place that holds each, or -1.

    This is what a place's probability means, of the draws and of the truth alike: a cone lies
    within 1 px of it, and nearer to it than to any other place. The radius is less where that
    would leave room for two.
    """
    distance, nearest = KDTree(places).query(positions)
    return np.where(distance <= _radius(exclusion), nearest, -1)


def label_sites(lattice: Lattice, places: np.ndarray) -> np.ndarray:
    """[site]: the place that holds it, or -1."""
    sites = lattice.positions(np.arange(0, np.prod(lattice.shape), len(TYPES)))
    return claim(places, sites, lattice.exclusion)


def _radius(exclusion: float) -> float:
    return min(1.0, exclusion / 2)


def _label_peaks(lattice: Lattice, draws: Sequence[np.ndarray]) -> np.ndarray:
    """[site]: the disc about a peak of occupancy that it lies in, or -1. Higher peaks go first."""
    inside = disc(_radius(lattice.exclusion))
    reach = len(inside) // 2
    steps = np.arange(-reach, reach + 1) / SITES_PER_PIXEL
    kernel = inside * np.exp(-2 * (steps[:, None] ** 2 + steps**2))
    shape, margin = lattice.shape[:2], 3 * reach
    counts = np.bincount(np.concatenate(draws) // 3, minlength=np.prod(shape))
    occupancy = np.pad(counts.reshape(shape) / len(draws), margin)
    smooth = ndimage.correlate(occupancy, kernel)
    discs = []
    while smooth.flat[peak := smooth.argmax()] > LEAST_PROBABILITY / 4:
        row, column = np.unravel_index(peak, smooth.shape)
        near = np.s_[row - reach : row + reach + 1, column - reach : column + reach + 1]
        taken = occupancy[near] * inside
        if taken.sum() >= LEAST_PROBABILITY:
            discs.append((row, column, near, taken > 0))
        occupancy[near] -= taken
        wider = tuple(slice(axis.start - reach, axis.stop + reach) for axis in near)
        smooth[wider] -= ndimage.correlate(np.pad(taken, reach), kernel, mode="constant")
    labels = np.full(smooth.shape, -1)
    for label, (_, _, near, members) in enumerate(sorted(discs, key=lambda found: found[:2])):
        labels[near][members] = label
    return labels[margin : margin + shape[0], margin : margin + shape[1]].ravel()


def describe_cones(
    evidence: Evidence, chains: Chains, places: np.ndarray, origin: tuple[int, int]
) -> xr.Dataset:
    labels, n_cones, n_draws = label_sites(evidence.lattice, places), len(places), len(chains[0])
    by_chain = [np.concatenate(draws) for draws in chains]
    by_chain = [cones[labels[cones // 3] >= 0] for cones in by_chain]
    cones = np.concatenate(by_chain)
    label = labels[cones // 3]
    counts = np.bincount(label, minlength=n_cones)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(label, values, n_cones) / counts

    kind, offsets = cones % 3, evidence.lattice.positions(cones) - places[label]
    found = {"probability": counts / (n_draws * len(chains))}
    for index, axis in enumerate("yx"):
        found[f"{axis}_px"] = places[:, index] + origin[index]
        found[f"{axis}_sd_px"] = np.sqrt(mean(offsets[:, index] ** 2))
    found["evidence"] = mean(evidence.alone[cones])
    seen = [np.bincount(labels[own // 3], minlength=n_cones) / n_draws for own in by_chain]
    return xr.Dataset(
        {name: ("cone", values) for name, values in found.items()}
        | {
            "type_probability": (("type", "cone"), [mean(kind == each) for each in range(3)]),
            "chain_probability": (("chain", "cone"), seen),
        },
        coords={"cone": np.arange(n_cones), "type": list(TYPES)},
    )


def probability_given_the_rest(
    evidence: Evidence, cones: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """For one map: the chance of each cone against none, with all the others held fixed."""
    mosaic, chances = Mosaic(evidence, cones), np.empty(len(cones))
    for cone in cones.tolist():
        chances[labels[cone // 3]] = special.expit(-mosaic.change([cone], []))
    return chances


_DRAWS_FOR_WEIGHTS = 200


def conditional_weights(
    evidence: Evidence, cones: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each cell: its cones, and the mean and covariance of its weights on them."""
    lengths = np.zeros(len(evidence.alone))
    lengths[cones] = evidence.lattice.lengths(cones)
    members = evidence.by_cell(cones)
    for (connected, scores, ridges, _), precision in zip(members, evidence.precision, strict=True):
        inverse = np.linalg.inv(evidence.lattice.gram(connected) + np.diag(ridges))
        scale = 1 / (np.sqrt(precision) * lengths[connected])
        yield connected, scale * (inverse @ scores), inverse * np.outer(scale, scale)


def describe_cells(
    evidence: Evidence, draws: Sequence[np.ndarray], labels: np.ndarray, stimulus_variance: float
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Weights on the reported cones, then denoised and thresholded STAs [cell, y, x, rgb].

    A weight is 0 in a draw that lacks the cone or the connection, so its sd includes that doubt.
    """
    draws = [draws[index] for index in spread_over(len(draws), _DRAWS_FOR_WEIGHTS)]
    parts = [
        (np.full(len(cones), cell), cones, mean, covariance.diagonal() + mean**2)
        for draw in draws
        for cell, (cones, mean, covariance) in enumerate(conditional_weights(evidence, draw))
    ]
    columns = map(np.concatenate, zip(*parts, strict=True))
    terms = pd.DataFrame(dict(zip(("cell", "site", "weight", "square"), columns, strict=True)))
    terms = terms.assign(connected=1.0).groupby(["cell", "site"]).sum().div(len(draws))
    terms = terms.reset_index()
    terms["cone"] = labels[terms["site"].to_numpy() // 3]

    weights = terms[terms["cone"] >= 0].drop(columns="site").groupby(["cell", "cone"]).sum()
    weights["sd"] = np.sqrt(weights.pop("square") - weights["weight"] ** 2)
    sure = weights.index[weights["weight"].abs() > 2 * weights["sd"]]
    kept = terms[pd.MultiIndex.from_frame(terms[["cell", "cone"]]).isin(sure)]
    denoised, thresholded = (_render(evidence, t, stimulus_variance) for t in (terms, kept))
    return weights.reset_index(), denoised, thresholded


def _render(evidence: Evidence, terms: pd.DataFrame, scale: float) -> np.ndarray:
    lattice = evidence.lattice
    images = np.zeros((evidence.n_cells, lattice.height_px, lattice.width_px, 3), dtype=np.float32)
    for cell, own in terms.groupby("cell"):
        image = scale * lattice.render(own["site"].to_numpy(), own["weight"].to_numpy())
        images[cell] = np.where(np.abs(image) > 1e-7 * np.abs(image).max(), image, 0)  # to compress
    return images
