"""The places and types that a cone can take, and what a cone there sees.

A cone is one integer, `(row * n_columns + column) * 3 + type`, on a lattice four times finer
than the pixels. Its receptive field is separable in y, x and colour, so the overlap of two cones
is a product of entries in small tables and no receptive field is ever built to find it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

SITES_PER_PIXEL = 4
TYPES = ("L", "M", "S")
_SITES_PER_BAND = 32
_NEGLIGIBLE = 1e-18  # below rounding error; left in, it breeds slow subnormal numbers


def unit_rows(matrix: ArrayLike) -> np.ndarray:
    rows = np.asarray(matrix, dtype=float)
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


DEFAULT_COLOURS = unit_rows(
    [[0.4044, 0.8854, 0.2292], [0.1483, 0.9161, 0.3726], [0.0174, 0.0792, 0.9967]]
)
"""The sensitivities of macaque L, M and S cones (rows) to a CRT's red, green and blue."""


def pixel_profiles(centres: np.ndarray, n_pixels: int, cone_sd: float | np.ndarray) -> np.ndarray:
    """[centre, pixel]: the share of a Gaussian that falls on each pixel of one axis."""
    edges = np.arange(n_pixels + 1) - centres[:, None]
    return np.diff(ndtr(edges / np.reshape(cone_sd, (-1, 1))), axis=1)


def site_centres(sites: np.ndarray) -> np.ndarray:
    """Rows or columns of the lattice, in pixels."""
    return (sites + 0.5) / SITES_PER_PIXEL


def in_sites(distance_px: float) -> float:
    """A hair over, so that a site at just that distance is within it."""
    return distance_px * SITES_PER_PIXEL + 1e-9


def disc(radius_px: float) -> np.ndarray:
    """A square mask of the sites no further than the radius from its centre."""
    radius = in_sites(radius_px)
    steps = np.arange(-int(radius), int(radius) + 1)
    return np.hypot(steps[:, None], steps) <= radius


@dataclass(frozen=True, eq=False)
class Lattice:
    height_px: int
    width_px: int
    cone_sd: float
    exclusion: float
    colours: np.ndarray
    """[type, rgb], rows of unit length."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.height_px * SITES_PER_PIXEL, self.width_px * SITES_PER_PIXEL, len(TYPES)

    @cached_property
    def row_length(self) -> int:
        """`divmod(cone, row_length)` indexes `row_overlap` and `column_overlap`."""
        return self.shape[1] * len(TYPES)

    @cached_property
    def row_profiles(self) -> np.ndarray:
        return pixel_profiles(site_centres(np.arange(self.shape[0])), self.height_px, self.cone_sd)

    @cached_property
    def column_profiles(self) -> np.ndarray:
        return pixel_profiles(site_centres(np.arange(self.shape[1])), self.width_px, self.cone_sd)

    @cached_property
    def bands(self) -> tuple[list[tuple[slice, np.ndarray]], ...]:
        return _bands(self.row_profiles), _bands(self.column_profiles)

    @cached_property
    def row_overlap(self) -> np.ndarray:
        return _cosines(self.row_profiles)

    @cached_property
    def column_overlap(self) -> np.ndarray:
        """Over (column, type) pairs, which saves the sampler one look-up in three."""
        return np.kron(_cosines(self.column_profiles), _cosines(self.colours))

    def locate(self, cones: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, column and type of each cone."""
        row, column, kind = np.unravel_index(np.asarray(cones, dtype=np.intp), self.shape)
        return row, column, kind

    def positions(self, cones: ArrayLike) -> np.ndarray:
        """[cone, (y, x)], in pixels."""
        return site_centres(np.column_stack(self.locate(cones)[:2]))

    def gram(self, cones: np.ndarray) -> np.ndarray:
        """The overlaps of the cones' receptive fields, each scaled to unit length."""
        row, rest = np.divmod(cones, self.row_length)
        return self.row_overlap[row[:, None], row] * self.column_overlap[rest[:, None], rest]

    def lengths(self, cones: np.ndarray) -> np.ndarray:
        """The length of each cone's receptive field before that scaling."""
        row, column, _ = self.locate(cones)
        along_y = np.linalg.norm(self.row_profiles[row], axis=1)
        return along_y * np.linalg.norm(self.column_profiles[column], axis=1)

    def render(self, cones: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """[y, x, rgb]: the weighted sum of the cones' receptive fields."""
        row, column, kind = self.locate(cones)
        along_y, along_x = self.row_profiles[row].T, self.column_profiles[column]
        planes = [(along_y * plane) @ along_x for plane in weights * self.colours[kind].T]
        return np.stack(planes, axis=-1)


def _bands(profiles: np.ndarray) -> list[tuple[slice, np.ndarray]]:
    """Unit profiles as dense blocks, each with its pixels, without what rounds to zero."""
    bands = []
    for first in range(0, len(profiles), _SITES_PER_BAND):
        block = unit_rows(profiles[first : first + _SITES_PER_BAND])
        seen = np.flatnonzero(block.max(axis=0) > 1e-17)
        pixels = slice(seen[0], seen[-1] + 1)
        bands.append((pixels, block[:, pixels].copy()))
    return bands


def _cosines(profiles: np.ndarray) -> np.ndarray:
    unit = unit_rows(profiles)
    cosines = unit @ unit.T
    return np.where(np.abs(cosines) < _NEGLIGIBLE, 0.0, cosines)
