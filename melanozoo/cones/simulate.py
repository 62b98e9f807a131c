"""Simulated mosaics, ganglion cells and spike-triggered averages."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from melanozoo.cones.mosaic.lattice import DEFAULT_COLOURS, pixel_profiles
from melanozoo.model import Simulation
from melanozoo.options import Option, Options, between, choice, non_negative, positive

CONE_SD = 0.806
CLOSEST_PX = 2.5
TYPE_SHARES = (0.56, 0.37, 0.07)


@dataclass(frozen=True)
class Size:
    height_px: int
    width_px: int
    n_cells: int
    n_cones: int
    bits_per_spike: float
    cone_sd: float = CONE_SD

    def magnified(self, cone_sd: float) -> Self:
        """The same retina, under pixels in which a cone has this width."""
        height, width = (round(n * cone_sd / self.cone_sd) for n in (self.height_px, self.width_px))
        return replace(self, height_px=height, width_px=width, cone_sd=cone_sd)


SIZES = {
    "tiny": Size(12, 14, 6, 16, 0.1),
    "small": Size(26, 46, 21, 124, 0.1),
    "large": Size(160, 160, 324, 2000, 0.055),
}
"""The last two are the sizes of the two retinas of Sadeghi et al. (2013)."""

SIMULATION_OPTIONS = (
    Option(
        "size",
        "small",
        choice(*SIZES),
        "One of tiny, small (21 cells, 26 x 46 px, 124 cones) or large (324, 160 x 160, 2,000).",
    ),
    Option("spikes", 20_000, positive, "Spikes of the median cell."),
    Option("bits_per_spike", None, non_negative, "The signal; by default 0.1, or 0.055 if large."),
    Option("cone_sd", CONE_SD, between(0.4, 3), "In pixels: the same retina under other pixels."),
)


@dataclass(frozen=True)
class Retina:
    """A simulated recording and the truth behind it."""

    positions: np.ndarray
    """[cone, (y, x)], in pixels and off the lattice."""
    types: np.ndarray
    weights: np.ndarray
    """[cell, cone], before they are scaled to the signal."""
    filters: np.ndarray
    """[cell, y, x, rgb]: the STAs without noise, for a stimulus of variance 1."""
    sta: np.ndarray
    n_spikes: np.ndarray


def simulate_stas(rng: np.random.Generator, options: Options) -> Simulation:
    size = SIZES[options["size"]].magnified(options["cone_sd"])
    if options["bits_per_spike"] is not None:
        size = replace(size, bits_per_spike=options["bits_per_spike"])
    retina = simulate_retina(rng, size, options["spikes"])
    arrays = {
        "sta": retina.sta,
        "n_spikes": retina.n_spikes.astype(np.int64),
        "stimulus_variance": np.array(1.0),
        "colours": DEFAULT_COLOURS,
    }
    truth = {
        "n_cones": ((), size.n_cones),
        "cone_sd": ((), size.cone_sd),
        "y_px": ("cone", retina.positions[:, 0]),
        "x_px": ("cone", retina.positions[:, 1]),
        "type": ("cone", retina.types),
    }
    return Simulation(arrays, xr.Dataset(truth))


def simulate_retina(rng: np.random.Generator, size: Size, spikes: float = 20_000) -> Retina:
    zoom, shape = size.cone_sd / CONE_SD, (size.height_px, size.width_px)
    extent = np.array(shape) / zoom
    positions = _scatter(rng, size.n_cones, extent, CLOSEST_PX)
    types = rng.choice(3, size.n_cones, p=TYPE_SHARES)
    weights = _wire(rng, positions, types, size.n_cells, extent)
    n_spikes = np.ceil(spikes * rng.lognormal(0, 0.3, size.n_cells))
    signal = size.bits_per_spike
    return record(rng, shape, zoom * positions, types, weights, n_spikes, signal, size.cone_sd)


def record(
    rng: np.random.Generator,
    shape: tuple[int, int],
    positions: np.ndarray,
    types: np.ndarray,
    weights: np.ndarray,
    n_spikes: np.ndarray,
    bits_per_spike: float,
    cone_sd: float | np.ndarray = CONE_SD,
    colours: np.ndarray = DEFAULT_COLOURS,
) -> Retina:
    """STAs of cells with `weights[cell, cone]`, scaled together to the given information.

    A linear-nonlinear-Poisson cell's STA is its filter plus white noise of variance 1 / spikes.
    """
    along_y = pixel_profiles(positions[:, 0], shape[0], cone_sd)
    along_x = pixel_profiles(positions[:, 1], shape[1], cone_sd)
    along_x_rgb = (along_x[:, :, None] * colours[types, None]).reshape(len(types), -1)
    filters = np.empty((len(weights), *shape, 3), dtype=np.float32)
    for image, row in zip(filters, weights, strict=True):
        used = np.flatnonzero(row)
        image[:] = ((along_y[used].T * row[used]) @ along_x_rgb[used]).reshape(image.shape)
    nats = 0.5 * np.average([np.square(image).sum() for image in filters], weights=n_spikes)
    filters *= np.sqrt(bits_per_spike * np.log(2) / nats)
    sta = rng.standard_normal(filters.shape, dtype=np.float32)
    sta /= np.sqrt(n_spikes)[:, None, None, None]
    sta += filters
    return Retina(positions, types, weights, filters, sta, n_spikes)


def _scatter(rng: np.random.Generator, count: int, extent: np.ndarray, gap: float) -> np.ndarray:
    """Random points, pushed apart until no two are within `gap`."""
    points = rng.uniform(0.5, extent - 0.5, (count, 2))
    while len(pairs := KDTree(points).query_pairs(gap, output_type="ndarray")):
        apart = points[pairs[:, 0]] - points[pairs[:, 1]] + rng.normal(0, 0.02, (len(pairs), 2))
        distance = np.linalg.norm(apart, axis=1, keepdims=True)
        push = 0.5 * (1.1 * gap / distance - 1) * apart
        np.add.at(points, pairs[:, 0], push)
        np.add.at(points, pairs[:, 1], -push)
        points = points.clip(0.5, extent - 0.5)
    return points


def _wire(
    rng: np.random.Generator,
    positions: np.ndarray,
    types: np.ndarray,
    n_cells: int,
    extent: np.ndarray,
) -> np.ndarray:
    """[cell, cone]: small midget and large parasol cells, on or off, with weak surrounds."""
    n_parasols = n_cells // 6
    rows = []
    for count, radius in (n_cells - n_parasols, 3.2), (n_parasols, 6.5):
        spacing = 0.7 * np.sqrt(extent.prod() / (count + 1))
        for centre in _scatter(rng, count, extent, min(spacing, extent.min() / 2)):
            squared = np.square(positions - centre).sum(axis=1) / radius**2
            profile = np.exp(-squared / 2) - 0.1 * np.exp(-squared / 8)
            row = np.where(squared < 36, profile, 0.0) * rng.lognormal(0, 0.25, len(types))
            row[types == 2] *= 0.6
            rows.append(rng.choice([-1, 1]) * row / max(np.linalg.norm(row), 1e-12))
    return np.array(rows)
