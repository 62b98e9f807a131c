"""Groups of ROIs whose responses are positive multiples of one shape, in noise.

Splits are found on some trials and tested on the others. A test on the data that chose a split
would find noise significant.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, special

from melanozoo.fluorescence.analyses.contrast import Contrast, p_value, relabelled
from melanozoo.fluorescence.analyses.field_responses import FieldResponses
from melanozoo.fluorescence.recording.samples import rows_of_each
from melanozoo.options import Options
from melanozoo.stats.arrays import Array, Indices, Mask

_BAND = 7  # frequencies over which the noise is taken to be much the same
_CLEAR = 0.8  # a correlation
_INDIVIDUAL = 0.1  # of an ROI's power, counted as noise so that no clean ROI outweighs the rest
_MOST_ROUNDS = 12
_STARTS = 3


def unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)


@dataclass(frozen=True)
class Shapes:
    values: Array
    """One row an ROI, centred, and scaled so that the noisier ones count for less."""
    noise: Array
    """How much of each row's sum of squares is noise."""

    def __getitem__(self, rows: Indices | Mask) -> Self:
        return type(self)(self.values[rows], self.noise[rows])

    def beyond_their_mean(self) -> Array:
        """Each row less its own positive multiple of the mean shape."""
        shared = unit(self.values.mean(axis=0))
        return self.values - np.outer(np.maximum(self.values @ shared, 0), shared)

    def likeness(self, group: Indices) -> Array:
        """(ROI, group): the length of each ROI along the mean of the group's others.

        With itself in that mean, an ROI's own noise would hold it in its group.
        """
        member = group[:, None] == np.arange(group.max() + 1)
        sums, own = member.T @ self.values, (self.values**2).sum(axis=1, keepdims=True)
        along = self.values @ sums.T
        squares = (sums**2).sum(axis=1) - member * (2 * along - own)
        # Without its noise, a small group's mean is as good a match as a large one's.
        noise = self.noise @ member - member * self.noise[:, None]
        length = np.sqrt(np.maximum(np.maximum(squares - noise, squares / 2), 1e-300))
        is_alone = member & (member.sum(axis=0) == 1)
        return np.where(is_alone, np.sqrt(own), (along - member * own) / length)

    def settled(self, group: Indices) -> Indices:
        """With each ROI moved to the group that it is most like. No group is emptied."""
        for _ in range(_MOST_ROUNDS):
            moved = self.likeness(group).argmax(axis=1)
            while len(lost := np.setdiff1d(group, moved)):
                moved = np.where(np.isin(group, lost), group, moved)
            if np.array_equal(moved, group):
                break
            group = moved
        return group

    def fork(self) -> tuple[Mask, float]:
        """The best split in two, and how much more of the rows two shapes explain than one."""
        rest = self.beyond_their_mean()
        rest -= rest.mean(axis=0)
        scores = np.random.default_rng(0).standard_normal((len(rest), min(_STARTS, len(rest) - 1)))
        for _ in range(20):  # the first principal components, by subspace iteration
            scores = np.linalg.qr(rest @ (rest.T @ scores))[0]
        sides = (score >= (score.max() if np.ptp(np.sign(score)) < 2 else 0) for score in scores.T)
        tried = [self.settled(side.astype(np.intp)) for side in sides]
        best = max(tried, key=self._explained)
        return best == best[0], self._explained(best) - self._explained(0 * best)

    def _explained(self, group: Indices) -> float:
        """A lone ROI explains itself, less its noise."""
        own = np.maximum(self.likeness(group)[np.arange(len(group)), group], 0)
        return float(np.sum(own**2 - self.noise * (np.bincount(group)[group] == 1)))

    def nearest_pairs(self, group: Indices) -> list[tuple[int, int]]:
        """Each group with the one most like it, the most alike first."""
        means = unit((group == np.arange(group.max() + 1)[:, None]) @ self.values)
        alike = means @ means.T - 3 * np.eye(len(means))
        nearest = enumerate(alike.argmax(axis=1).tolist())
        pairs = {(min(a, b), max(a, b)) for a, b in nearest if a != b}
        return sorted(pairs, key=lambda pair: -alike[pair])

    def joined(self, group: Indices, pair: tuple[int, int]) -> Indices:
        group = np.where(group == pair[1], pair[0], group)
        return self.settled(np.unique(group, return_inverse=True)[1])

    def parted(self, group: Indices, rows: Indices) -> Indices:
        """With these rows as a new group."""
        return self.settled(np.where(np.isin(np.arange(len(group)), rows), group.max() + 1, group))

    def exactly(self, count: int, group: Indices) -> Indices:
        """Join the most alike groups, or split those that gain most, until there are `count`."""
        while group.max() + 1 > count:
            group = self.joined(group, self.nearest_pairs(group)[0])
        while group.max() + 1 < count:
            forks = [(rows, *self[rows].fork()) for rows in rows_of_each(group) if len(rows) > 1]
            rows, first, _ = max(forks, key=lambda fork: fork[2])
            group = self.parted(group, rows[~first])
        return group


@dataclass(frozen=True)
class ForkTest:
    sizes: tuple[int, int]
    p_value: float
    p_shift: float
    p_euler: float
    null: str
    split: bool
    difference: Array
    half_width: Array
    """Of a simultaneous band about the held-out difference."""


class HeldOut:
    """The ROIs' shapes from all the data, and from the part in which groups are `found`."""

    def __init__(self, field: FieldResponses, options: Options, rng: np.random.Generator) -> None:
        self.options, self.rng, folds = options, rng, field.folds
        self.by_trial = field.blocks is None
        self.held = np.arange(folds.shape[1]) % 3 == 1
        if (blocks := field.blocks) is not None:
            halves = _centred(folds[:, 0], ~blocks), _centred(folds[:, 1], blocks)
            self.folds, noise = np.stack(halves, axis=1), np.zeros(len(folds))
        else:
            folds = fft.dct(folds - folds.mean(axis=2, keepdims=True), norm="ortho")
            # Turn down the frequencies at which drift makes the trials differ more than usual.
            spectrum = self._noise_beside_gain(folds).mean(axis=0) + 1e-100
            usual = np.quantile(spectrum[: len(spectrum) // 4 + 2], 0.75)
            folds = fft.idct(folds * np.sqrt(np.minimum(usual / spectrum, 1)), norm="ortho")
            noise = self._noise_beside_gain(folds).sum(axis=1)
            power = (folds[:, ~self.held].mean(axis=1) ** 2).sum(axis=1)
            scale = noise / folds.shape[1] + _INDIVIDUAL * power + 1e-300
            self.folds, noise = folds / np.sqrt(scale)[:, None, None], noise / scale
        self.found = Shapes(self.folds[:, ~self.held].mean(axis=1), noise / np.sum(~self.held))
        self.whole = Shapes(self.folds.mean(axis=1), noise / folds.shape[1])

    def split_from_the_top(self) -> tuple[Indices, list[tuple[int, ForkTest]]]:
        """The groups, and each test with the number of the one above it."""
        group, waiting, tests = np.zeros(len(self.folds), np.intp), deque([(0, -1)]), []
        while waiting:
            number, above = waiting.popleft()
            if len(rows := np.flatnonzero(group == number)) > 1:
                first = self.found[rows].fork()[0]
                tests.append((above, test := self.test(rows, first)))
                if test.split:
                    group = self.found.parted(group, rows[~first])
                    waiting += [(each, len(tests) - 1) for each in (number, group.max())]
        return group, tests

    def rejoined(self, group: Indices) -> Indices:
        """An early split may cut through a kind, whose parts then end as neighbours."""
        shapes, apart = self.found, set()
        while group.max() > 1:
            for pair in shapes.nearest_pairs(group):
                rows = np.flatnonzero(np.isin(group, pair))
                first = group[rows] == pair[0]
                if (key := (rows.tobytes(), first.tobytes())) not in apart:
                    if not self.test(rows, first).split:
                        group = shapes.joined(group, pair)
                        break
                    apart.add(key)
            else:
                break
        return group

    def test(self, rows: Indices, first: Mask) -> ForkTest:
        """Of the ROIs `rows`, those marked `first` against the others."""
        alpha, replicates = self.options["alpha"], self.options["replicates"]
        folds, sizes = self.folds[rows], (int(first.sum()), int((~first).sum()))
        rest = Shapes(folds[:, self.held].mean(axis=1), self.found.noise[rows]).beyond_their_mean()
        null, _, signed = relabelled(first, replicates, alpha, self.rng)
        if self.by_trial:
            expected, differences, shared = _differences(folds[first], folds[~first], ~self.held)
            scores = [folds[side] @ expected for side in (first, ~first)]
            p_shift, found = self._against_trial_noise(expected, differences, shared, scores)
            p = p_value(signed @ (rest @ expected))
            if math.comb(len(rows), sizes[0]) * alpha < 5:  # too few ROIs to relabel
                p, null = p_shift, "trials"
        else:  # blocks of time have no shape in common to repeat
            variance = (rest**2).mean(axis=1)
            sd = np.sqrt(signed**2 @ variance)[:, None] * np.ones(rest.shape[1]) + 1e-300
            found = Contrast(signed @ rest, sd, signed @ first, null)
            p, p_shift = found.p_value, math.nan
        split = p <= alpha and not p_shift > alpha
        p_euler = p_value(found.euler(self.options["threshold"]))
        half_width = np.quantile(found.largest_z[1:], 1 - alpha) * found.sd[0]
        difference = found.difference[0].copy()
        return ForkTest(sizes, p, p_shift, p_euler, null, split, difference, half_width)

    def _against_trial_noise(
        self, expected: Array, differences: Array, shared: Array, scores: Sequence[Array]
    ) -> tuple[float, Contrast]:
        """A t test along the expected difference, with the trials' own noise at each frequency.

        Noise that neighbours share is in that, and a response is not, however periodic or slow.
        """
        held, freedom = int(self.held.sum()), max(len(self.held) - 2, 1)
        spectrum = (fft.dct(self._within_halves(differences), norm="ortho") ** 2).sum(axis=0)
        # Making the gains equal took the noise along the shared shape with it.
        kept = np.maximum(1 - fft.dct(shared, norm="ortho") ** 2, 0.25)
        spectrum = spectrum / (freedom * held * kept) + 1e-100
        wanted = fft.dct(expected, norm="ortho") ** 2 + 1e-30
        box = np.ones(_BAND) / _BAND
        smooth, spread = np.convolve(spectrum, box, "same"), np.convolve(wanted, box, "same")
        # A few trials may agree by luck, but never better than the ROIs' own noise allows.
        own = self._within_halves(np.vstack([side - side.mean(axis=0) for side in scores]).T)
        least = np.sum(own**2) / (freedom * held * max(own.shape[1] - 2, 1))
        least *= sum(1 / len(side) for side in scores)
        observed = differences[self.held].mean(axis=0)
        t = observed @ expected / math.sqrt(max(spectrum @ wanted, smooth @ wanted, least))
        shares = smooth * spread
        # Satterthwaite's count of frequencies, halved since neighbouring ones are not independent.
        p = float(special.stdtr(freedom * max(0.5 / np.sum((shares / shares.sum()) ** 2), 1), -t))

        white = self.rng.standard_normal((self.options["replicates"], len(spectrum)))
        rows = np.vstack([observed, fft.idct(white * np.sqrt(spectrum), norm="ortho")])
        sd = np.broadcast_to(math.sqrt(spectrum.mean()), rows.shape)
        return p, Contrast(rows, sd, np.eye(1, len(rows))[0], "trials")

    def _noise_beside_gain(self, folds: Array) -> Array:
        """Its variance in one fold of each ROI. A change of gain leaves the shape as it is."""
        shape = unit(folds[:, ~self.held].mean(axis=1))
        rest = self._within_halves(folds.swapaxes(0, 1))
        rest -= shape * (rest * shape).sum(axis=2, keepdims=True)
        return (rest**2).sum(axis=0) / max(len(self.held) - 2, 1)

    def _within_halves(self, folds: Array) -> Array:
        """Residuals that owe nothing to how the groups were found, where there are three folds."""
        parts = [folds[self.held], folds[~self.held]] if len(folds) > 2 else [folds]
        return np.vstack([part - part.mean(axis=0) for part in parts])


def _differences(first: Array, second: Array, found: Mask) -> tuple[Array, Array, Array]:
    """Between two groups: as found, and in each fold at equal gains; and their shared shape."""
    means = first.mean(axis=0), second.mean(axis=0)
    a, b = (unit(mean[found].mean(axis=0)) for mean in means)
    shared = a + math.copysign(1, a @ b) * b
    gain_a, gain_b = (np.abs(mean @ shared)[:, None] + 1e-100 for mean in means)
    # Scaled so that the noise is of one size in every fold, whatever the gains.
    scale = np.sqrt(gain_b**2 / len(first) + gain_a**2 / len(second))
    if all((unit(mean) @ shape > _CLEAR).all() for mean, shape in zip(means, (a, b), strict=True)):
        # Both respond clearly in every fold, so a gain that all ROIs share is no noise either.
        size = gain_a * gain_b / scale
        scale *= size / size.mean()
    usual = math.sqrt(1 / len(first) + 1 / len(second))
    return a - b, (gain_b * means[0] - gain_a * means[1]) / scale * usual, unit(shared)


def _centred(values: Array, part: Mask) -> Array:
    return (values - values[:, part].mean(axis=1, keepdims=True)) * part
