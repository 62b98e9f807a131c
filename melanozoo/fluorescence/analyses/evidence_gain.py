"""What one more effect adds to the evidence, cheaply enough for a permutation test."""

from __future__ import annotations

import numpy as np

from melanozoo.fluorescence.gp.effects import Effect, EffectBasis
from melanozoo.fluorescence.inference.effects import Weights
from melanozoo.stats.arrays import Array

_CANDIDATE_SIZE = 250
_STRETCHES = np.array([0.5, 1.0, 2.0])  # of the lengthscales, tried for each candidate
_GAINS = np.geomspace(1e-4, 1e3, 36)  # its variance over the noise's


class EvidenceGain:
    """Twice the gain in log evidence from one more effect, for many data sets at once.

    The effects already chosen keep their hyperparameters, up to a common scale. The statistic is
    then a function of one projection of the data, so a replicate costs next to nothing.
    """

    def __init__(self, current: Weights, explained: Array, effect: Effect) -> None:
        data, lengthscales = (
            current.regression.data,
            np.outer(_STRETCHES, current.scales.lengthscale),
        )
        strength = np.array([len(data.value) / 4])
        basis = EffectBasis.sized(data.axes, [effect], lengthscales, strength, _CANDIDATE_SIZE)
        distinct, cell = data.cells
        self.design = basis.at(distinct)[:, 1:]
        weighted = np.bincount(cell)[:, None] * self.design
        shared = explained.T @ weighted
        gram = self.design.T @ weighted - shared.T @ shared
        self.spectra = []
        for lengthscale in lengthscales:
            spread = np.sqrt(basis.spectrum(lengthscale))
            values, vectors = np.linalg.eigh(gram * np.outer(spread, spread))
            kept = values > 1e-9 * abs(values[-1])
            self.spectra.append((values[kept], spread[:, None] * vectors[:, kept]))

    def __call__(self, residual_totals: Array, misfit: Array, samples: int) -> Array:
        projection, best = residual_totals @ self.design, np.zeros(len(misfit))
        for values, vectors in self.spectra:
            inflation = 1 + np.outer(values, _GAINS)
            fall = (projection @ vectors) ** 2 @ (_GAINS / inflation) / misfit[:, None]
            ratio = -samples * np.log(np.maximum(1 - fall, 1e-12)) - np.log(inflation).sum(axis=0)
            best = np.maximum(best, ratio.max(axis=1))
        return best
