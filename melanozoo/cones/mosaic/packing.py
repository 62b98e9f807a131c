"""Where the cones stand, under the rule that no two come within the exclusion distance."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from melanozoo.cones.mosaic.lattice import Lattice, disc

NO_CONE = -1

Window = tuple[slice, slice]
"""Rows and columns of the lattice."""


def square(top: int, left: int, side: int) -> Window:
    return slice(max(top, 0), top + side), slice(max(left, 0), left + side)


class Packing:
    """A set of cones, with grids that answer questions about a neighbourhood at once."""

    def __init__(self, lattice: Lattice, cones: Iterable[int] = ()) -> None:
        self.n_rows, self.n_columns, _ = lattice.shape
        self._disc = disc(lattice.exclusion).astype(np.int8)
        self._span = len(self._disc)
        reach = self._span // 2
        padded = (self.n_rows + 2 * reach, self.n_columns + 2 * reach)
        inside = np.s_[reach : reach + self.n_rows, reach : reach + self.n_columns]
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
