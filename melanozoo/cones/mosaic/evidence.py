"""All that the likelihood needs of the STAs: which cells each possible cone connects to.

For a cell with N spikes and STA y, under stimulus variance s2 (Sadeghi et al. 2013):

    g = s2^2 / |y|^2,    precision = N s2 + g,    kappa = N^2 / precision,
    penalty = log(precision / g).

A cone with receptive field w has the score sqrt(kappa) w.y / |w|, a standard normal number where
the STA is noise. It connects to the cell where score^2 > penalty.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from melanozoo.cones.mosaic.lattice import SITES_PER_PIXEL, TYPES, Lattice
from melanozoo.errors import InputError

FALSE_DISCOVERY_RATE = 0.01
MOST_CONNECTIONS = 100_000_000


class Connections(NamedTuple):
    """One cell's connections. With Gram matrix G, and H = G + diag(ridges), twice its term is

        scores' H^-1 scores - sum(prices) - log |H|.

    Under the paper's prior the ridges are 0, the prices are the penalty, and log |H| cancels.
    """

    cones: np.ndarray
    scores: np.ndarray
    ridges: np.ndarray
    prices: np.ndarray


@dataclass(frozen=True, eq=False)
class Evidence:
    """The connections, sorted by cone: those of cone c lie in `starts[c]:starts[c + 1]`."""

    lattice: Lattice
    n_spikes: np.ndarray
    precision: np.ndarray
    starts: np.ndarray
    cells: np.ndarray
    scores: np.ndarray
    ridges: np.ndarray
    prices: np.ndarray
    alone: np.ndarray
    """[cone]: the log likelihood of that cone with no others, the paper's V."""
    allowed: np.ndarray
    """[cone]: whether the prior admits it."""
    seen: np.ndarray
    """[site]: whether the cells would show a cone there. Elsewhere the prior alone speaks."""
    floor: float = 0.0
    """The evidence that a cone must exceed under the paper's prior."""
    log_activity: tuple[float, ...] = (0.0, 0.0, 0.0)
    """[type]: what each allowed cone adds to the log prior. Zeros are the flat prior."""

    @property
    def n_cells(self) -> int:
        return len(self.n_spikes)

    @property
    def nats_per_bit(self) -> float:
        """A log likelihood over this is in bits per spike."""
        return float(np.log(2) * self.n_spikes.sum())

    def connections(self, cones: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each connection of these cones: its index in `cones`, and its entry here."""
        first = self.starts[cones]
        counts = self.starts[cones + 1] - first
        owner = np.arange(len(cones)).repeat(counts)
        entries = (first - counts.cumsum() + counts)[owner] + np.arange(len(owner))
        return owner, entries

    def by_cell(self, cones: np.ndarray) -> list[Connections]:
        """Each cell's connections to these cones."""
        owner, entries = self.connections(cones)
        cells = self.cells[entries]
        order = np.argsort(cells, kind="stable")
        cuts = np.searchsorted(cells[order], np.arange(1, self.n_cells))
        columns = cones[owner], self.scores[entries], self.ridges[entries], self.prices[entries]
        ordered, bounds = [column[order] for column in columns], [0, *cuts.tolist(), len(order)]
        return [
            Connections(*(column[a:b] for column in ordered)) for a, b in itertools.pairwise(bounds)
        ]

    def log_likelihood(self, cones: np.ndarray) -> float:
        """Of one map, from scratch."""
        total = 0.0
        for connected, scores, ridges, prices in self.by_cell(cones):
            gram = self.lattice.gram(connected) + np.diag(ridges)
            total += scores @ np.linalg.solve(gram, scores) - prices.sum()
            total -= np.linalg.slogdet(gram)[1] if ridges.any() else 0.0
        return 0.5 * float(total)


def weigh_evidence(
    lattice: Lattice,
    sta: np.ndarray,
    n_spikes: np.ndarray,
    stimulus_variance: float,
    floor: float | None = None,
) -> Evidence:
    """Score every possible cone against every STA. A floor of None is set from the noise."""
    energy = np.array([np.square(image, dtype=float).sum() for image in sta])
    prior_precision = stimulus_variance**2 / energy
    precision = n_spikes * stimulus_variance + prior_precision
    penalty = np.log(precision / prior_precision)

    def connect(image: np.ndarray, scale: float, cost: float) -> Connections:
        scores = score_cones(lattice, image, scale).ravel()
        cones = np.flatnonzero(np.abs(scores) > np.sqrt(cost))
        return Connections(
            cones, scores[cones], *(np.broadcast_to(v, len(cones)) for v in (0.0, cost))
        )

    links = map(connect, sta, n_spikes / np.sqrt(precision), penalty)
    evidence = gather(lattice, n_spikes, precision, links)
    if floor is None:
        floor = _noise_floor(lattice, evidence.alone.reshape(lattice.shape).max(axis=2), penalty)
    return replace(evidence, allowed=evidence.alone > floor, floor=floor)


def score_cones(lattice: Lattice, image: np.ndarray, scale: float) -> np.ndarray:
    """[row, column, type]: the product of an image with each cone's field, of length `scale`."""
    along_y, along_x = lattice.bands
    by_type = (image @ (scale * lattice.colours.T)).transpose(1, 0, 2)
    by_column = np.concatenate([np.tensordot(block, by_type[px], 1) for px, block in along_x])
    by_column = by_column.transpose(1, 0, 2).reshape(lattice.height_px, -1)
    return np.concatenate([block @ by_column[px] for px, block in along_y]).reshape(lattice.shape)


def gather(
    lattice: Lattice,
    n_spikes: np.ndarray,
    precision: np.ndarray,
    links: Iterable[Connections],
) -> Evidence:
    """Sort each cell's connections by cone. Every cone that has one is allowed."""
    alone = np.zeros(np.prod(lattice.shape))
    counts = np.zeros(len(alone), dtype=np.intp)
    connected, total = [], 0
    for cones, score, ridge, price in links:
        connected.append((cones, score, ridge, price))
        alone[cones] += 0.5 * (score**2 / (1 + ridge) - price - np.log1p(ridge))
        counts[cones] += 1
        if (total := total + len(cones)) > MOST_CONNECTIONS:
            raise InputError(
                f"These STAs connect cells to possible cones in over {MOST_CONNECTIONS:,} ways.",
                "Check that an STA is noise about 0 away from its receptive field, or fit a part "
                "at a time with --set roi.",
            )

    starts = np.concatenate([[0], counts.cumsum()])
    cells, (scores, ridges, prices) = np.empty(total, dtype=np.int32), np.empty((3, total))
    filled = starts[:-1].copy()
    for cell, (cones, score, ridge, price) in enumerate(connected):
        slots = filled[cones]
        cells[slots], scores[slots], ridges[slots], prices[slots] = cell, score, ridge, price
        filled[cones] += 1
    seen = np.ones(len(alone) // len(TYPES), dtype=bool)
    return Evidence(
        lattice, n_spikes, precision, starts, cells, scores, ridges, prices, alone, counts > 0, seen
    )


def _noise_floor(lattice: Lattice, best: np.ndarray, penalty: np.ndarray) -> float:
    """The lowest evidence above which noise would explain few of the map's peaks.

    Noise passes the connectivity rule for some cell over much of any image, and a flat prior
    then fills it with confident cones. This is Benjamini and Hochberg's rule, on peaks.
    """
    highest = ndimage.maximum_filter(best, size=2 * SITES_PER_PIXEL + 1)
    peaks = np.sort(best[(best == highest) & (best > 0)])
    levels = np.arange(0.0, 100.0, 0.1)
    observed = np.maximum(len(peaks) - np.searchsorted(peaks, levels), 1)
    safe = expected_noise_peaks(lattice, penalty, levels) <= FALSE_DISCOVERY_RATE * observed
    return float(levels[np.argmax(safe)] if safe.any() else levels[-1])


def expected_noise_peaks(lattice: Lattice, penalty: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """How many peaks of evidence above each level STAs of pure noise would give, at most.

    A cone's chance connections are a Poisson number, and each adds a little less than a unit
    exponential. Their tail, times the area, over the area of one peak, counts the peaks.
    """
    rate = special.chdtrc(1, penalty).sum()
    count = np.arange(1, 200)[:, None]
    poisson = np.exp(special.xlogy(count, rate) - rate - special.gammaln(count + 1))
    tail = (poisson * special.gammaincc(count, levels)).sum(axis=0)
    peak_area = 4 * np.pi * (lattice.cone_sd**2 + 1 / 12) / (penalty.mean() + 2 * levels + 1)
    return 3 * lattice.height_px * lattice.width_px * tail / peak_area
