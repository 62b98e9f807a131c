"""From draws of the mosaic to a list of cones with their probabilities."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import ndimage, special
from scipy.spatial import KDTree

from melanozoo.cones.mosaic.evidence import Evidence
from melanozoo.cones.mosaic.lattice import SITES_PER_PIXEL, TYPES, Lattice, disc
from melanozoo.cones.mosaic.state import Mosaic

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
