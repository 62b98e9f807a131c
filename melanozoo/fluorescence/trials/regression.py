"""Each trial's gain, offset and slope, which are linear given the signal."""

from __future__ import annotations

import dataclasses

import numpy as np

from melanozoo.fluorescence.gp.ar1 import Ar1
from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.trials.terms import Variation
from melanozoo.stats.arrays import Array

_NO_SD = 1e-30  # stands for that of a term that is left out


class TrialRegression:
    """The trials' deviations, given what the signal leaves over. Arrays are (trial, 3, ...)."""

    def __init__(self, trials: Trials, noise: Ar1) -> None:
        self.trials = trials
        self.noise = noise
        self._shapes = noise.whiten(trials.sample_shapes)
        self.information = self._sums(self._shapes)

    def _sums(self, white: Array) -> Array:
        products = self._shapes[:, :, None] * white[:, None]
        return (self.trials.by_trial @ products.reshape(len(white), -1)).reshape(
            -1, *products.shape[1:]
        )

    def scores(self, residuals: Array) -> Array:
        """From one row a sample, and any number of columns."""
        return self._sums(self.noise.whiten(residuals))

    def _precision(self, sds: Array) -> Array:
        return self.information + np.diag(np.maximum(sds, _NO_SD) ** -2.0)

    def solve(self, scores: Array, sds: Array) -> Array:
        """The posterior mean of deviations that add up to zero."""
        covariance, groups = np.linalg.inv(self._precision(sds)), self.trials.gain_groups
        free = covariance @ scores
        # Hold each group's gains to a sum of zero, and then all the offsets and all the slopes.
        columns = np.concatenate([free, covariance[..., 1:]], axis=2)
        totals = np.zeros((groups.max() + 1, columns.shape[2]))
        np.add.at(totals, groups, columns[:, 0])
        totals /= np.bincount(groups, covariance[:, 0, 0])[:, None]
        columns -= covariance[..., :1] * totals[groups, None]
        free, lines = columns[..., :-2], columns[..., -2:]
        return free - lines @ np.linalg.solve(lines[:, 1:].sum(axis=0), free[:, 1:].sum(axis=0))

    def draws(self, scores: Array, sds: Array, rng: np.random.Generator) -> Array:
        root = np.linalg.cholesky(self._precision(sds))
        return self.solve(scores + root @ rng.standard_normal(scores.shape), sds)

    def drawn(self, variation: Variation, signal: Array, rng: np.random.Generator) -> Variation:
        scores = self.scores((self.trials.value - signal)[:, None])
        return dataclasses.replace(
            variation, deviations=self.draws(scores, variation.sds, rng)[..., 0]
        )

    def sd_log_likelihood(self, term: int, tried: Array, scores: Array, sds: Array) -> Array:
        """Of each sd tried for one term, without the deviations; averaged over columns."""
        covariance = np.linalg.inv(self._precision(sds * np.where(np.arange(3) == term, 3e4, 1)))
        estimate = (covariance @ scores)[:, term]
        weight = 1 / (covariance[:, term, term] + tried[:, None] ** 2)
        groups = self.trials.gain_groups * (term == 0)
        within = groups[:, None] == np.arange(groups.max() + 1)
        total, sums = weight @ within, (weight[:, None] * estimate.T) @ within
        scatter = weight @ (estimate**2).mean(axis=1) - ((sums**2).mean(axis=1) / total).sum(axis=1)
        return 0.5 * (np.log(weight).sum(axis=1) - np.log(total).sum(axis=1) - scatter)
