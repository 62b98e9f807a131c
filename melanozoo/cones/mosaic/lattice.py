"""The places and types that a cone can take, and what a cone there sees.

A cone is one integer, `(row * n_columns + column) * 3 + type`, on a lattice four times finer
than the pixels. Its receptive field is separable in y, x and colour, so the overlap of two cones
is a product of entries in small tables and no receptive field is ever built to find it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

SITES_PER_PIXEL = 4
TYPES = ("L", "M", "S")
NO_CONE = -1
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

    def sites(self, cones: ArrayLike) -> np.ndarray:
        """[cone, (row, column)]"""
        return np.column_stack(self.locate(cones)[:2])

    def positions(self, cones: ArrayLike) -> np.ndarray:
        """[cone, (y, x)], in pixels."""
        return site_centres(self.sites(cones))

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


Window = tuple[slice, slice]
"""Rows and columns of the lattice."""


def square(top: int, left: int, side: int) -> Window:
    return slice(max(top, 0), top + side), slice(max(left, 0), left + side)


class Packing:
    """A set of cones, with grids that answer questions about a neighbourhood at once."""

    def __init__(self, lattice: Lattice, cones: Iterable[int] = ()) -> None:
        n_rows, self.n_columns, _ = lattice.shape
        self._disc = disc(lattice.exclusion).astype(np.int8)
        self._span = len(self._disc)
        reach = self._span // 2
        padded = (n_rows + 2 * reach, self.n_columns + 2 * reach)
        inside = np.s_[reach : reach + n_rows, reach : reach + self.n_columns]
        self._crowd = np.zeros(padded, dtype=np.int8)
        self._standing = np.zeros(padded, dtype=np.int32)
        self.crowd = self._crowd[inside]
        """[row, column]: how many cones exclude that site."""
        self.standing = self._standing[inside]
        """[row, column]: one more than the cone at that site, or 0."""
        self.cones: list[int] = []
        self._position: dict[int, int] = {}
        for cone in cones:
            self.add(cone)

    def __contains__(self, cone: int) -> bool:
        return cone in self._position

    def site(self, cone: int) -> tuple[int, int]:
        return divmod(cone // 3, self.n_columns)

    def crowding(self, cone: int) -> int:
        """How many cones are too near this one, itself included if it is present."""
        return self.crowd.item(divmod(cone // 3, self.n_columns))

    def occupant(self, window: Window) -> int:
        """The cone, or NO_CONE, in a window whose sites all exclude each other."""
        standing = self.standing[window]
        return standing.item(standing.argmax()) - 1

    def too_near(self, cone: int) -> list[int]:
        """Those cones."""
        near = self._standing[self._around(cone)] * self._disc
        return (near[near > 0] - 1).tolist()

    def has_room(self, removed: Sequence[int], added: Sequence[int]) -> bool:
        """Would each added cone be clear of the cones that stay?"""
        return all(other in removed for cone in added for other in self.too_near(cone))

    def add(self, cone: int) -> None:
        self._crowd[self._around(cone)] += self._disc
        self.standing[self.site(cone)] = cone + 1
        self._position[cone] = len(self.cones)
        self.cones.append(cone)

    def remove(self, cone: int) -> None:
        self._crowd[self._around(cone)] -= self._disc
        self.standing[self.site(cone)] = 0
        position, last = self._position.pop(cone), self.cones.pop()
        if last != cone:
            self.cones[position], self._position[last] = last, position

    def close(self, cone: int) -> None:
        """Close the sites that a cone would exclude, without placing it."""
        self._crowd[self._around(cone)] |= self._disc

    def _around(self, cone: int) -> tuple[slice, slice]:
        row, column = divmod(cone // 3, self.n_columns)
        return slice(row, row + self._span), slice(column, column + self._span)
