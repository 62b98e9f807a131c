"""The state of a chain: a set of cones and its running, perhaps tempered, log likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from melanozoo.cones.mosaic.cell import DEGENERATE, Cell, Connection
from melanozoo.cones.mosaic.evidence import Evidence
from melanozoo.cones.mosaic.packing import Packing

_REMEMBERED_CONES = 50_000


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
            links = self._links[cone] = [
                (i, (cone, z, ridge, price)) for i, z, ridge, price in rows
            ]
        return links


def _block(table: np.ndarray, near: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """table[near][:, others], by the fastest route where `near` spans a short range."""
    first, last = near.item(near.argmin()), near.item(near.argmax())  # min() is slower
    return table[first : last + 1].take(np.concatenate(others), 1).take(near - first, 0)
