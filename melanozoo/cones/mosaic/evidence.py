"""What the STAs say of each possible cone, under the paper's priors or those of a first map.

For a cell with N spikes and STA y, under stimulus variance s2 (Sadeghi et al. 2013):

    g = s2^2 / |y|^2,    precision = N s2 + g,    kappa = N^2 / precision,
    penalty = log(precision / g).

A cone with receptive field w has the score sqrt(kappa) w.y / |w|, a standard normal number where
the STA is noise. It connects to the cell where score^2 > penalty.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special
from scipy.spatial import KDTree

from melanozoo.cones.mosaic.lattice import SITES_PER_PIXEL, TYPES, Lattice, Packing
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
    def support(self) -> np.ndarray:
        """The allowed cones."""
        return np.flatnonzero(self.allowed)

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

    def conditional_weights(self, cones: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For each cell: its cones, and the mean and covariance of its weights on them."""
        lengths = np.zeros(len(self.alone))
        lengths[cones] = self.lattice.lengths(cones)
        for links, precision in zip(self.by_cell(cones), self.precision, strict=True):
            inverse = np.linalg.inv(self.lattice.gram(links.cones) + np.diag(links.ridges))
            scale = 1 / (np.sqrt(precision) * lengths[links.cones])
            yield links.cones, scale * (inverse @ links.scores), inverse * np.outer(scale, scale)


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
        scores = _score_cones(lattice, image, scale).ravel()
        cones = np.flatnonzero(np.abs(scores) > np.sqrt(cost))
        ridges, prices = (np.broadcast_to(value, len(cones)) for value in (0.0, cost))
        return Connections(cones, scores[cones], ridges, prices)

    links = map(connect, sta, n_spikes / np.sqrt(precision), penalty)
    evidence = _gather(lattice, n_spikes, precision, links)
    if floor is None:
        floor = _noise_floor(lattice, evidence.alone.reshape(lattice.shape).max(axis=2), penalty)
    return replace(evidence, allowed=evidence.alone > floor, floor=floor)


def _score_cones(lattice: Lattice, image: np.ndarray, scale: float) -> np.ndarray:
    """[row, column, type]: the product of an image with each cone's field, of length `scale`."""
    along_y, along_x = lattice.bands
    by_type = (image @ (scale * lattice.colours.T)).transpose(1, 0, 2)
    by_column = np.concatenate([np.tensordot(block, by_type[px], 1) for px, block in along_x])
    by_column = by_column.transpose(1, 0, 2).reshape(lattice.height_px, -1)
    return np.concatenate([block @ by_column[px] for px, block in along_y]).reshape(lattice.shape)


def _gather(
    lattice: Lattice, n_spikes: np.ndarray, precision: np.ndarray, links: Iterable[Connections]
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


# Distances are in cone spacings, and weights in standard deviations of the STA's noise.
_OWN_RADIUS = 0.6
"""A first cone this near a site is the site's own, not its neighbour."""
_NEIGHBOUR_SD = 0.6
_REACH = 2.0
_BLANK_NEIGHBOURS = 0.1
"""So many of weight 0 are added, so that the prior fades to nothing away from the map."""
_SCATTER = 0.3
"""Of a weight about its neighbours' mean, as a share of it, even where they all agree."""
_LEAST_VARIANCE = 0.2
_CHANCE_SURPRISE = 16.0
"""Noise alone gives this square. If it widened the prior, a false cone would vouch for itself."""
_CONNECTED_POWER = 2.0
"""A cell connects to the sites where it expects a squared weight above this."""
_SEEN_POWER = 10.0
"""Where all the cells together expect less, a cone would not show, and none is reported."""


def with_local_priors(
    papers: Evidence, cones: Sequence[int], sta: np.ndarray, stimulus_variance: float
) -> Evidence:
    """The evidence under priors that are learnt from these cones, as `papers` weighs them.

    The paper gives every weight one wide prior, and connects a cell only where its STA stands out.
    So a faint cone pays as much as a bright one and is doubted too much, and its type decides which
    cells it has. Here a weight's prior comes from the same cell's weights on the neighbouring
    cones: one at the rim of a field is expected to be faint, and one at the middle bright.
    """
    lattice, precision = papers.lattice, papers.n_spikes * stimulus_variance
    power = np.zeros(lattice.shape[:2])

    def links() -> Iterator[Connections]:
        scales = papers.n_spikes / np.sqrt(precision)
        priors = weight_priors(papers, cones)
        for image, scale, (sites, mean, variance) in zip(sta, scales, priors, strict=True):
            power.flat[sites] += mean**2 + variance
            reached = (len(TYPES) * sites[:, None] + np.arange(len(TYPES))).ravel()
            mean, ridge = mean.repeat(len(TYPES)), 1 / variance.repeat(len(TYPES))
            scores = _score_cones(lattice, image, scale).ravel()[reached]
            prices = ridge * mean**2 - np.log(ridge)
            yield Connections(reached, scores + ridge * mean, ridge, prices)

    evidence = _gather(lattice, papers.n_spikes, precision, links())
    return replace(evidence, floor=papers.floor, seen=power.ravel() > _SEEN_POWER)


def weight_priors(papers: Evidence, cones: Sequence[int]) -> Iterator[tuple[np.ndarray, ...]]:
    """For each cell: the sites that it connects to, and its weight's mean and variance at each."""
    lattice, ordered = papers.lattice, np.sort(cones)
    around = _Neighbourhoods(lattice, ordered)
    for own in papers.by_cell(ordered):
        weights = np.zeros(len(ordered))
        fitted = np.linalg.solve(lattice.gram(own.cones), own.scores)
        weights[ordered.searchsorted(own.cones)] = fitted
        mean, square = around.average(weights), around.average(weights**2)
        variance = square - mean**2 + (_SCATTER * mean) ** 2
        # A first map lacks the faint cones, so where neighbours disagree their mean is too high.
        mean *= np.divide(mean**2, square, out=np.zeros_like(mean), where=square > 0)
        # A cone unlike its neighbours, as in an opponent cell, must not be forced to their mean.
        surprise = np.where(around.has_own, weights[around.nearest] - mean, 0.0)
        variance = np.maximum(variance, surprise**2 - _CHANCE_SURPRISE) + _LEAST_VARIANCE
        sites = np.flatnonzero(mean**2 + variance > _CONNECTED_POWER)
        yield sites, mean[sites], variance[sites]


class _Neighbourhoods:
    """The cones of a first map that lie about each site."""

    def __init__(self, lattice: Lattice, cones: np.ndarray) -> None:
        self._shape = lattice.shape[:2]
        self._sites = lattice.sites(cones)
        tree = KDTree(self._sites)
        apart = np.median(tree.query(self._sites, k=[2])[0])  # infinite for a lone cone
        spacing = min(apart, 2 * SITES_PER_PIXEL * lattice.exclusion)

        distance, self.nearest = tree.query(np.indices(self._shape).reshape(2, -1).T)
        self.has_own = distance <= _OWN_RADIUS * spacing
        steps = np.arange(-int(_REACH * spacing), int(_REACH * spacing) + 1)
        radius = np.hypot(steps[:, None], steps) / spacing
        is_neighbour = (radius > _OWN_RADIUS) & (radius <= _REACH)
        self._ring = is_neighbour * np.exp((1 - radius**2) / (2 * _NEIGHBOUR_SD**2))
        self._count = self._sum(np.ones(len(cones))) + _BLANK_NEIGHBOURS

    def average(self, values: np.ndarray) -> np.ndarray:
        """[site]: over its neighbours, of a value for each cone."""
        return self._sum(values) / self._count

    def _sum(self, values: np.ndarray) -> np.ndarray:
        span = len(self._ring)
        total = np.zeros(np.add(self._shape, span - 1))
        for (row, column), value in zip(self._sites[values != 0], values[values != 0], strict=True):
            total[row : row + span, column : column + span] += value * self._ring
        return total[span // 2 : -(span // 2), span // 2 : -(span // 2)].ravel()


_WIDEST_GAP = 2.0
"""A hole with a radius of more than this many cone spacings is one that no recorded cell sees."""
_PRIOR_CONES = 20 * np.array([0.46, 0.46, 0.08])
"""[type]: added to a map's counts, whose chance imbalance would otherwise decide doubtful types.

About 8% of a primate's cones are S. Neither L nor M is favoured, because retinas differ widely.
"""


def learn_log_activity(lattice: Lattice, cones: Sequence[int]) -> np.ndarray:
    """[type]: the pseudo-likelihood estimate, with one cone and one gap added.

    The prior is a hard-core point process: a map's probability is the product of its cones'
    activities. An activity of 1 is the paper's flat prior. With 48 possible cones to a pixel, that
    wants every gap filled, and the likelihood hardly objects to a cone that few cells connect to.

    Given all the others, a site with room has odds of holding a cone that equal the activity. So
    that is estimated by the number of cones over the number of sites with room for one more.
    A first map that is jammed full gives no more than the flat prior's 1.
    """
    packing = Packing(lattice, cones)
    room = np.count_nonzero((packing.crowd == 0) & _mapped(packing.standing > 0))
    counts = np.bincount(lattice.locate(cones)[2], minlength=len(TYPES)) + _PRIOR_CONES
    total = (len(cones) + 1) / (room + 1)
    return np.log(np.minimum(total * counts / counts.sum(), 1.0))


def _mapped(occupied: np.ndarray) -> np.ndarray:
    """[row, column]: all but the wide holes, which begin one spacing from the cones about them."""
    sites = np.argwhere(occupied)
    if len(sites) < 2:
        return np.ones_like(occupied)
    spacing = np.median(KDTree(sites).query(sites, k=[2])[0])
    remote = ndimage.distance_transform_edt(~occupied) > _WIDEST_GAP * spacing
    if not remote.any():
        return np.ones_like(occupied)
    return ndimage.distance_transform_edt(~remote) > (_WIDEST_GAP - 1) * spacing
