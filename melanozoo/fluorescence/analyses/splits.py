"""Do two groups of ROIs differ in data that had no part in forming them?"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from melanozoo.fluorescence.analyses.contrast import Contrast, p_value, relabelled
from melanozoo.fluorescence.analyses.field_responses import Population
from melanozoo.fluorescence.analyses.partition import Shapes, unit
from melanozoo.options import Options
from melanozoo.stats.arrays import Array, Indices, Mask

_BAND = 7  # frequencies over which the noise is taken to be much the same
_CLEAR = 0.8  # a correlation
_INDIVIDUAL = 0.1  # of an ROI's power, counted as noise so that no clean ROI outweighs the rest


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

    def __init__(self, population: Population, options: Options, rng: np.random.Generator) -> None:
        self.options, self.rng, folds = options, rng, population.folds
        self.by_trial = population.blocks is None
        self.held = np.arange(folds.shape[1]) % 3 == 1
        if (blocks := population.blocks) is not None:
            folds = np.stack(
                [_centred(folds[:, k], part) for k, part in enumerate((~blocks, blocks))], 1
            )
            self.folds, noise = folds, np.zeros(len(folds))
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

    def test(self, rows: Indices, first: Mask) -> ForkTest:
        """Of the ROIs `rows`, those marked `first` against the others."""
        alpha, replicates = self.options["alpha"], self.options["replicates"]
        folds, sizes = self.folds[rows], (int(first.sum()), int((~first).sum()))
        rest = Shapes(folds[:, self.held].mean(axis=1), self.found.noise[rows]).beyond_their_mean()
        null, _, signed = relabelled(first, replicates, alpha, self.rng)
        if self.by_trial:
            expected, differences, shared = _differences(folds[first], folds[~first], ~self.held)
            p_shift, found = self._against_trial_noise(
                expected, differences, shared, [folds[side] @ expected for side in (first, ~first)]
            )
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
        return ForkTest(
            sizes, p, p_shift, p_euler, null, split, found.difference[0].copy(), half_width
        )

    def _against_trial_noise(
        self,
        expected: Array,
        differences: Array,
        shared: Array,
        scores: Sequence[Array],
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
        smooth, spread = (
            np.convolve(x, np.ones(_BAND) / _BAND, "same") for x in (spectrum, wanted)
        )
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
        shape, rest = (
            unit(folds[:, ~self.held].mean(axis=1)),
            self._within_halves(folds.swapaxes(0, 1)),
        )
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
