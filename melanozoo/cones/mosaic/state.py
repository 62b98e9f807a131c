"""The state of a chain: a set of cones and its running, perhaps tempered, log likelihood."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.blas import dger

from melanozoo.cones.mosaic.evidence import Connections, Evidence
from melanozoo.cones.mosaic.lattice import Lattice, Packing

Connection = tuple[int, float, float, float]
"""A cone, with its score, ridge and price."""

DEGENERATE = 1e-8
"""A cone with less than this outside the span of the others has no proper weight prior."""
_SPARE_SLOTS = 4
_REMEMBERED_CONES = 50_000


class Cell:
    """Holds `explained` = z' H^-1 z and its `cost`, whose difference is twice the cell's term.

    See `Connections` for H and the cost. Each cone has a slot. `table` is H^-1 with the row H^-1 z
    under it, zero at free slots, so that one product with a new cone's overlaps gives all that is
    needed to judge it, and one rank-one update takes it in or out. This is the sampler's inner
    loop: it counts NumPy calls.
    """

    __slots__ = ("columns", "cost", "explained", "free", "lattice", "rows", "slots", "table")

    def __init__(self, lattice: Lattice, links: Connections) -> None:
        cones, scores, ridges, prices = links
        size, gram = len(cones), lattice.gram(cones) + np.diag(ridges)
        inverse = np.linalg.inv(gram)
        self.lattice = lattice
        self.cost = float(prices.sum() + (np.linalg.slogdet(gram)[1] if ridges.any() else 0.0))
        self.table = np.vstack([inverse, inverse @ scores])
        self.explained = float(self.table[-1] @ scores)
        self.rows, self.columns = np.divmod(cones, lattice.row_length)
        self.slots = dict(zip(cones.tolist(), range(size), strict=True))
        self.free: list[int] = []
        self._grow()

    def after(self, gone: Sequence[Connection], come: Sequence[Connection]) -> tuple[float, float]:
        """What `explained` and `cost` would become. Degenerate cones cost infinitely much."""
        if len(gone) > 1 or len(come) > 1:
            trial = self._copy()
            for connection in gone:
                trial.remove(connection)
            for connection in come[1:]:
                if trial.add(connection) < DEGENERATE:
                    return 0.0, math.inf
            return trial.after((), come[:1])

        table, explained, cost = self.table, self.explained, self.cost
        if gone:
            slot = self.slots[gone[0][0]]
            pivot, weight = table.item(slot, slot), table.item(-1, slot)
            explained = max(explained - weight * weight / pivot, 0.0)
            cost -= _cost(gone[0], 1 / pivot)
        if not come:
            return explained, cost
        cone, score, ridge, _ = come[0]
        overlaps = self._overlaps(cone)
        product = table.dot(overlaps)
        novelty = 1.0 + ridge - float(overlaps.dot(product[:-1]))
        residual = score - product.item(-1)
        if gone:
            share = product.item(slot)
            novelty += share * share / pivot
            residual += share * weight / pivot
        if novelty <= DEGENERATE:
            return 0.0, math.inf
        return explained + residual * residual / novelty, cost + _cost(come[0], novelty)

    def add(self, connection: Connection) -> float:
        """Take a cone in, and return the squared length of what was new in it."""
        cone, score, ridge, _ = connection
        if not self.free:
            self._grow()
        overlaps = self._overlaps(cone)
        update = self.table.dot(overlaps)
        head = update[:-1]
        novelty = 1.0 + ridge - float(overlaps.dot(head))
        if novelty <= 0:
            return 0.0
        residual = score - update.item(-1)
        self.slots[cone] = slot = self.free.pop()
        self.rows[slot], self.columns[slot] = divmod(cone, self.lattice.row_length)
        update[slot], update[-1] = -1.0, -residual
        dger(1.0 / novelty, head, update, 1, 1, self.table.T, 1, 1, 1)  # in place
        self.explained += residual * residual / novelty
        self.cost += _cost(connection, novelty)
        return novelty

    def remove(self, connection: Connection) -> None:
        table, slot = self.table, self.slots.pop(connection[0])
        update = table[:, slot].copy()
        pivot, weight = update.item(slot), update.item(-1)
        dger(-1.0 / pivot, update[:-1], update, 1, 1, table.T, 1, 1, 1)  # in place
        table[slot] = table[:, slot] = 0.0
        self.free.append(slot)
        self.explained = max(self.explained - weight * weight / pivot, 0.0) if self.slots else 0.0
        self.cost -= _cost(connection, 1 / pivot)

    def _overlaps(self, cone: int) -> np.ndarray:
        lattice = self.lattice
        row, column = divmod(cone, lattice.row_length)
        overlaps = lattice.row_overlap[row].take(self.rows)
        overlaps *= lattice.column_overlap[column].take(self.columns)
        return overlaps

    def _grow(self) -> None:
        size = len(self.rows)
        table = np.zeros((size + _SPARE_SLOTS + 1, size + _SPARE_SLOTS))
        table[:size, :size], table[-1, :size] = self.table[:-1], self.table[-1]
        self.table = table
        unused = np.zeros(_SPARE_SLOTS, dtype=np.intp)
        self.rows = np.concatenate([self.rows, unused])
        self.columns = np.concatenate([self.columns, unused])
        self.free.extend(range(size, size + _SPARE_SLOTS))

    def _copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.lattice, twin.explained, twin.cost = self.lattice, self.explained, self.cost
        twin.table = self.table.copy()
        twin.rows, twin.columns = self.rows.copy(), self.columns.copy()
        twin.slots, twin.free = self.slots.copy(), self.free.copy()
        return twin


def _cost(connection: Connection, novelty: float) -> float:
    _, _, ridge, price = connection
    return price + math.log(novelty) if ridge else price


class Mosaic:
    """Cell i adds beta_i / 2 * (explained_i ^ delta_i - cost_i) to the target.

    Each cone adds its log activity, which is never tempered.
    """

    def __init__(self, evidence: Evidence, cones: ArrayLike = ()) -> None:
        self.evidence = evidence
        self.beta = [1.0] * evidence.n_cells
        self.delta = [1.0] * evidence.n_cells
        self._log_activity = np.array(evidence.log_activity)
        self._links: dict[int, list[tuple[int, Connection]]] = {}
        self.reset(cones)

    def reset(self, cones: ArrayLike) -> None:
        """Rebuild from scratch, in a form that depends on the set of cones and on nothing else."""
        ordered, lattice = np.sort(np.asarray(cones, dtype=np.intp)), self.evidence.lattice
        self.packing = Packing(lattice, ordered.tolist())
        self.cells = [Cell(lattice, links) for links in self.evidence.by_cell(ordered)]

    @property
    def cones(self) -> list[int]:
        return self.packing.cones

    @property
    def log_likelihood(self) -> float:
        """Untempered."""
        return 0.5 * sum(cell.explained - cell.cost for cell in self.cells)

    def change(self, removed: Sequence[int], added: Sequence[int]) -> float:
        """How the target would change. Only the cells connected to these cones are visited."""
        edits: dict[int, tuple[list[Connection], list[Connection]]] = {}
        prior, log_activity = 0.0, self.evidence.log_activity
        for cone in removed:
            prior -= log_activity[cone % 3]
            for index, connection in self._connections(cone):
                edits.setdefault(index, ([], []))[0].append(connection)
        for cone in added:
            prior += log_activity[cone % 3]
            for index, connection in self._connections(cone):
                edits.setdefault(index, ([], []))[1].append(connection)
        total = 0.0
        for index, (gone, come) in edits.items():
            cell, delta = self.cells[index], self.delta[index]
            after, cost = cell.after(gone, come)
            if cost == math.inf:
                return -math.inf
            total += self.beta[index] * (after**delta - cell.explained**delta - cost + cell.cost)
        return 0.5 * total + prior

    def apply(self, removed: Sequence[int], added: Sequence[int]) -> None:
        for cone in removed:
            self.packing.remove(cone)
            for index, connection in self._connections(cone):
                self.cells[index].remove(connection)
        for cone in added:
            self.packing.add(cone)
            for index, connection in self._connections(cone):
                self.cells[index].add(connection)

    def gains(self, candidates: np.ndarray) -> np.ndarray:
        """`change` for the birth of each of many neighbouring cones."""
        evidence, lattice = self.evidence, self.evidence.lattice
        owner, entries = evidence.connections(candidates)
        indices, ridges = evidence.cells[entries], evidence.ridges[entries]
        involved = np.bincount(indices).nonzero()[0]
        cells = [self.cells[index] for index in involved.tolist()]

        rows, columns = np.divmod(candidates, lattice.row_length)
        overlaps = _block(lattice.row_overlap, rows, [cell.rows for cell in cells])
        overlaps *= _block(lattice.column_overlap, columns, [cell.columns for cell in cells])
        spanned, predicted = np.empty((2, len(cells), len(candidates)))
        start = 0
        for position, cell in enumerate(cells):
            own = overlaps[:, start : (start := start + len(cell.rows))]
            product = own @ cell.table.T
            np.vecdot(own, product[:, :-1], out=spanned[position])
            predicted[position] = product[:, -1]

        position_of = involved.searchsorted(indices)
        before, beta, delta = np.array(
            [
                (cell.explained, self.beta[index], self.delta[index])
                for index, cell in zip(involved.tolist(), cells, strict=True)
            ]
        ).T.take(position_of, axis=1)
        novelty = np.maximum(1.0 + ridges - spanned[position_of, owner], DEGENERATE)
        residual = evidence.scores[entries] - predicted[position_of, owner]
        after = before + residual * residual / novelty
        cost = evidence.prices[entries] + (ridges > 0) * np.log(novelty)
        terms = beta * (after**delta - before**delta - cost)
        terms[novelty <= DEGENERATE] = -np.inf
        return 0.5 * np.bincount(owner, terms, len(candidates)) + self._log_activity[candidates % 3]

    def _connections(self, cone: int) -> list[tuple[int, Connection]]:
        links = self._links.get(cone)
        if links is None:
            if len(self._links) > _REMEMBERED_CONES:
                self._links.clear()
            evidence = self.evidence
            own = slice(evidence.starts.item(cone), evidence.starts.item(cone + 1))
            columns = evidence.cells, evidence.scores, evidence.ridges, evidence.prices
            rows = zip(*(column[own].tolist() for column in columns), strict=True)
            links = [(i, (cone, z, ridge, price)) for i, z, ridge, price in rows]
            self._links[cone] = links
        return links


def _block(table: np.ndarray, near: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """table[near][:, others], by the fastest route where `near` spans a short range."""
    first, last = near.item(near.argmin()), near.item(near.argmax())  # min() is slower
    return table[first : last + 1].take(np.concatenate(others), 1).take(near - first, 0)
