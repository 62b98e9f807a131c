"""Draws of the mosaic as a fit holds them: its cones' probabilities, and the cells' weights."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, special
from scipy.spatial import KDTree

from melanozoo.cones.inference.chain import ChainDraws
from melanozoo.cones.inference.search import SEARCHES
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
from melanozoo.cones.recording.stas import ESTIMATE, StaSet
from melanozoo.model import FittedModel, Metadata, Posterior
from melanozoo.stats.arrays import Array, spread_over

LEAST_PROBABILITY = 0.05
_DRAWS_FOR_WEIGHTS = 200
_CELLS_SHOWN = 4
_IMAGE = ("cell", "y", "x", "rgb")
_EMPTY = "No place in these STAs stands out from noise, so the map is empty."
_SEARCHED = "A search's probabilities hold all the other cones fixed, so they are too high."
_SAMPLED = {
    "local": "The map and n_cones cover only where the recorded cells would show a cone. A gap "
    "beyond their receptive fields may well hold one.",
    "flat": "Use the cones with a probability above 0.9. The flat prior puts doubtful ones in "
    "gaps: in simulations most of those are not real, and n_cones counts them.",
}


@dataclass(frozen=True)
class MosaicMetadata(Metadata):
    cone_sd: float
    exclusion: float
    """Both as they were used, whether given or estimated."""
    blurred: bool
    empty: bool
    noise_ratio: float | None
    min_evidence: float
    log_activity: tuple[float, ...]
    thin: int
    judged: dict[str, int]
    accepted: dict[str, int]
    level_visits: Array
    """[chain, level]"""
    guided: bool = True
    """Whether each draw had a round of adapted moves, or else a Gibbs sweep."""


def upgrade_fit(tree: xr.DataTree, options: dict[str, Any], metadata: dict[str, Any]) -> None:
    """0.1.0 had the flat prior and no adapted moves, and until 0.3.0 both sizes were given.

    A fit's `map_prior` may be "learnt": the paper's prior on weights, with learnt activities.
    """
    options.setdefault("map_prior", "flat")
    metadata.setdefault("guided", "log_activity" in metadata)
    metadata.setdefault("log_activity", [0.0] * len(TYPES))
    if "cone_sd" not in metadata:
        metadata.update(cone_sd=options["cone_sd"], exclusion=options["exclusion"], blurred=False)


@dataclass
class MosaicPosterior(Posterior[StaSet]):
    papers: Evidence
    """Under the paper's prior on weights, which counts the bits so that any two fits compare."""
    evidence: Evidence
    """That of this fit's own target."""
    runs: dict[str, list[ChainDraws]]
    """By method: the chosen one, unless the map is empty, and those that it is compared with."""
    thin: int

    @property
    def is_point_estimate(self) -> bool:
        return self.data.options["method"] in SEARCHES or not self.papers.allowed.any()

    @property
    def _chains(self) -> list[ChainDraws]:
        return self.runs.get(self.data.options["method"], self.runs["lazy"])

    @cached_property
    def _maps(self) -> np.ndarray:
        """[chain, draw, slot]: the cones, and then NO_CONE."""
        sizes = np.array([[len(draw) for draw in chain.draws] for chain in self._chains])
        maps = np.full((*sizes.shape, max(sizes.max(), 1)), NO_CONE, dtype=np.int32)
        for (chain, draw), size in np.ndenumerate(sizes):
            maps[chain, draw, :size] = self._chains[chain].draws[draw]
        return maps

    def arrays(self) -> dict[str, np.ndarray]:
        data, nats = self.data, np.array([chain.log_likelihood for chain in self._chains])
        if self.evidence is not self.papers:
            nats = np.array([list(map(self.papers.log_likelihood, c.draws)) for c in self._chains])
        shown = (self._maps != NO_CONE) & self.evidence.seen[self._maps // 3]
        arrays = {"n_cones": shown.sum(axis=2), "bits_per_spike": nats / self.papers.nats_per_bit}
        if data.scale and data.options["cone_sd"] == ESTIMATE:
            error = data.scale.log_error if nats.size > 1 else 0.0
            factors = self.run.rng(2).lognormal(0, error, nats.shape)
            arrays["cone_sd"] = data.lattice.cone_sd * factors
        return arrays

    def sample_stats(self) -> xr.Dataset:
        total = [chain.log_likelihood for chain in self._chains]
        return xr.Dataset({"total_log_likelihood": (("chain", "draw"), total)})

    def observed(self) -> xr.Dataset:
        data, (top, left) = self.data, self.data.origin
        coords = {
            "cell": data.cells,
            "y": top + np.arange(data.lattice.height_px),
            "x": left + np.arange(data.lattice.width_px),
            "rgb": ["red", "green", "blue"],
        }
        return xr.Dataset({"sta": (_IMAGE, data.sta), "n_spikes": ("cell", data.n_spikes)}, coords)

    def curve(self) -> dict[str, xr.Dataset]:
        mosaics = xr.Dataset({"site": (("chain", "draw", "slot"), self._maps)})
        return {
            "mosaics": mosaics,
            "constant_data": self._constant_data(),
            "progress": self._progress(),
            **self._cones_and_cells,
        }

    def _constant_data(self) -> xr.Dataset:
        data, shape = self.data, self.data.lattice.shape
        alone = self.papers.alone.reshape(shape).astype(np.float32)
        constant = {
            "stimulus_variance": ((), data.stimulus_variance),
            "effective_spikes": ("cell", data.effective_spikes),
            "colours": (("type", "rgb"), data.lattice.colours),
            "evidence": (("y_px", "x_px", "type"), alone),
        }
        y, x = (data.origin[axis] + site_centres(np.arange(shape[axis])) for axis in (0, 1))
        return xr.Dataset(constant, {"cell": data.cells, "type": list(TYPES), "y_px": y, "x_px": x})

    def _progress(self) -> xr.Dataset:
        rows = [
            (method, index, seconds, nats / self.papers.nats_per_bit)
            for method, chains in self.runs.items()
            for index, chain in enumerate(chains)
            for seconds, nats in chain.trace
        ]
        frame = pd.DataFrame(rows, columns=["method", "run", "cpu_seconds", "bits_per_spike"])
        return xr.Dataset({name: ("step", frame[name].tolist()) for name in frame})

    @cached_property
    def _cones_and_cells(self) -> dict[str, xr.Dataset]:
        data, evidence, chains = self.data, self.evidence, [c.draws for c in self._chains]
        draws = [draw for chain in chains for draw in chain]
        places = find_places(evidence, draws)
        labels = label_sites(data.lattice, places)
        cones = describe_cones(evidence, chains, places, data.origin)
        if self.is_point_estimate:
            cones["probability"][:] = probability_given_the_rest(evidence, draws[0], labels)
        variance = data.stimulus_variance
        weights, denoised, thresholded = describe_cells(evidence, draws, labels, variance)
        weights["cell"] = data.cells[weights["cell"]]
        fields = {"denoised": (_IMAGE, denoised), "thresholded": (_IMAGE, thresholded)}
        return {
            "cones": cones,
            "weights": xr.Dataset({n: ("connection", weights[n].to_numpy()) for n in weights}),
            "receptive_fields": xr.Dataset(fields, self.observed().coords),
        }

    def log_likelihood(self) -> None:
        """With the weights integrated out, there are no pointwise terms."""

    def replicates(self) -> xr.Dataset:
        """New STAs of a few cells, from the strongest to a weak one, on each chain's last map."""
        data, rng, variance = self.data, self.run.rng(1), self.data.stimulus_variance
        denoised = self._cones_and_cells["receptive_fields"]["denoised"].to_numpy()
        strength = np.array([np.square(image).sum() for image in denoised]) * data.effective_spikes
        ranks = np.linspace(0, 0.8 * (len(strength) - 1), _CELLS_SHOWN).round().astype(int)
        shown = np.argsort(-strength, kind="stable")[np.unique(ranks)]
        sta = np.empty((len(self._chains), 1, len(shown), *data.sta.shape[1:]), dtype=np.float32)
        for chain, images in zip(self._chains, sta[:, 0], strict=True):
            given = list(self.evidence.conditional_weights(chain.draws[-1]))
            for cell, image in zip(shown, images, strict=True):
                connected, mean, covariance = given[cell]
                weights = mean + np.linalg.cholesky(covariance) @ rng.standard_normal(len(mean))
                signal = variance * data.lattice.render(connected, weights)
                image[:] = rng.normal(signal, np.sqrt(variance / data.effective_spikes[cell]))
        coords = self.observed().isel(cell=shown).coords
        return xr.Dataset({"sta": (("chain", "draw", *_IMAGE), sta)}, coords)

    def notes(self) -> list[str]:
        caveat = _SEARCHED if self.is_point_estimate else _SAMPLED[self.data.options["map_prior"]]
        return [*self.data.notes, caveat if self.papers.allowed.any() else _EMPTY]

    def metadata(self) -> MosaicMetadata:
        data, chains = self.data, self._chains
        return MosaicMetadata(
            cone_sd=data.lattice.cone_sd,
            exclusion=data.lattice.exclusion,
            blurred=bool(data.scale and data.scale.is_blurred),
            empty=not self.papers.allowed.any(),
            noise_ratio=data.noise_ratio,
            min_evidence=self.evidence.floor,
            log_activity=self.evidence.log_activity,
            thin=self.thin,
            judged=dict(sum((chain.judged for chain in chains), Counter[str]())),
            accepted=dict(sum((chain.accepted for chain in chains), Counter[str]())),
            level_visits=np.array([chain.level_visits for chain in chains]),
        )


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
    evidence: Evidence,
    chains: Sequence[list[np.ndarray]],
    places: np.ndarray,
    origin: tuple[int, int],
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
        for cell, (cones, mean, covariance) in enumerate(evidence.conditional_weights(draw))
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


def cone_tables(fit: FittedModel) -> dict[str, pd.DataFrame]:
    found = fit.group("cones")
    chances = found["type_probability"].to_numpy()
    cones = found[["y_px", "x_px", "probability"]].to_dataframe().reset_index(drop=True)
    cones.insert(2, "type", np.array(TYPES)[chances.argmax(axis=0)])
    details = found[["y_sd_px", "x_sd_px", "evidence"]].to_dataframe().reset_index()
    for name, chance in zip(TYPES, chances, strict=True):
        details[f"p_{name}"] = chance
    details["chain_range"] = np.ptp(found["chain_probability"].to_numpy(), axis=0)
    weights = fit.group("weights").to_dataframe().reset_index(drop=True)
    return {
        "cones": cones.round(4),
        "cone_details": details.round(4),
        "weights": weights[["cell", "cone", "weight", "sd", "connected"]],
    }
