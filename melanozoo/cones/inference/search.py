"""The two greedy searches. Each returns its cones in the order that it placed them."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from melanozoo.cones.mosaic.evidence import Connections, Evidence
from melanozoo.cones.mosaic.lattice import SITES_PER_PIXEL, Packing, square
from melanozoo.cones.mosaic.state import DEGENERATE, Cell, Mosaic

SEARCHES = ("lazy", "greedy")
METHODS = (*SEARCHES, "mcmc", "cast")
_CHUNK = 4096


@dataclass
class Search:
    """The cones placed, with the log likelihood and the CPU time after each."""

    cones: list[int] = field(default_factory=list)
    log_likelihood: list[float] = field(default_factory=lambda: [0.0])
    seconds: list[float] = field(default_factory=lambda: [0.0])
    _began: float = field(default_factory=time.process_time)

    def record(self, cone: int, gain: float) -> None:
        self.cones.append(cone)
        self.log_likelihood.append(self.log_likelihood[-1] + gain)
        self.seconds.append(time.process_time() - self._began)


def lazy_search(evidence: Evidence, rng: np.random.Generator | None = None) -> Search:
    """Place cones in order of their evidence alone, passing over any that would do harm.

    With `rng` the order is shaken, so that chains begin from different maps.
    """
    search, mosaic, closed = Search(), Mosaic(evidence), Packing(evidence.lattice)
    support = evidence.support
    rank = evidence.alone[support] * (1.0 if rng is None else rng.random(len(support)))
    order = support[np.argsort(-rank, kind="stable")]
    for start in range(0, len(order), _CHUNK):
        chunk = order[start : start + _CHUNK]
        for cone in chunk[closed.crowd[evidence.lattice.locate(chunk)[:2]] == 0].tolist():
            if closed.crowding(cone):
                continue
            closed.close(cone)
            if (gain := mosaic.change([], [cone])) > 0:
                mosaic.apply([], [cone])
                search.record(cone, gain)
    return search


def greedy_search(evidence: Evidence) -> Search:
    """Place the cone that raises the likelihood most, until none does. For the paper's prior."""
    search, mosaic = Search(), Mosaic(evidence)
    packing = mosaic.packing
    prospects = [_Prospects(links) for links in evidence.by_cell(evidence.support)]
    gain = np.where(evidence.allowed, evidence.alone, -np.inf)
    gain_grid = gain.reshape(evidence.lattice.shape)
    reach = int(SITES_PER_PIXEL * evidence.lattice.exclusion) + 1
    while gain[cone := int(gain.argmax())] > 0:
        search.record(cone, float(gain[cone]))
        mosaic.apply([], [cone])
        row, column = packing.site(cone)
        near = square(row - reach, column - reach, 2 * reach)
        gain_grid[near][packing.crowd[near] > 0] = -np.inf
        for index in evidence.cells[evidence.starts[cone] : evidence.starts[cone + 1]].tolist():
            prospects[index].account_for(mosaic.cells[index], cone, gain)
    return search


def rescored(search: Search, evidence: Evidence) -> Search:
    """The same steps, with their log likelihood under other evidence."""
    mosaic, totals = Mosaic(evidence), [0.0]
    for cone in search.cones:
        totals.append(totals[-1] + mosaic.change([], [cone]) - evidence.log_activity[cone % 3])
        mosaic.apply([], [cone])
    return replace(search, log_likelihood=totals)


class _Prospects:
    """The cones that one cell might yet get, each with what its present cones leave of it."""

    def __init__(self, links: Connections) -> None:
        self.cones, self.residual = links.cones, links.scores
        self.novelty = np.ones(len(links.cones))

    def account_for(self, cell: Cell, newest: int, gain: np.ndarray) -> None:
        """One step of Gram and Schmidt against the cell's newest cone; updates `gain`."""
        is_open = gain[self.cones] > -np.inf
        cones, residual, novelty = (a[is_open] for a in (self.cones, self.residual, self.novelty))
        lattice, slot = cell.lattice, cell.slots[newest]
        direction = cell.table[:, slot] / np.sqrt(cell.table[slot, slot])
        used = np.flatnonzero(direction[:-1])
        rows, columns = np.divmod(cones, lattice.row_length)
        along_y = (lattice.row_overlap[cell.rows[used]].T * direction[used]).copy()
        along_x = lattice.column_overlap[cell.columns[used]].T.copy()
        projection = np.vecdot(along_y.take(rows, 0), along_x.take(columns, 0))

        self.cones = cones
        self.residual = residual - projection * direction[-1]
        self.novelty = np.maximum(novelty - projection**2, DEGENERATE)
        gain[cones] += 0.5 * (self.residual**2 / self.novelty - residual**2 / novelty)
        gain[cones[self.novelty == DEGENERATE]] = -np.inf
