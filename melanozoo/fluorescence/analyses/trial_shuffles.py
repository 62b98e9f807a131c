"""Null data sets for kernel selection, in which each trial's noise stays in one piece."""

from __future__ import annotations

import numpy as np

from melanozoo.fluorescence.recording.samples import frame_interval
from melanozoo.stats.arrays import Array, Indices


class TrialShuffles:
    """Each method gives, for each replicate (a row) and sample, the sample that stands in for it.

    Where trials differ in their times, the stand-in is the one nearest in time.
    """

    def __init__(self, time: Array, trial: Indices) -> None:
        self.time = time - time.min()
        self.trial = trial
        self.trials = int(trial.max()) + 1
        self._step = frame_interval(time, trial)
        self._period = float(self.time.max()) + self._step
        keys = 3 * self._period * trial + self.time
        self._order = np.argsort(keys, kind="stable")
        self._boundaries = (keys[self._order][1:] + keys[self._order][:-1]) / 2

    def _nearest(self, trial: Indices, time: Array) -> Indices:
        return self._order[np.searchsorted(self._boundaries, 3 * self._period * trial + time)]

    def permuted(self, count: int, rng: np.random.Generator) -> Indices:
        donors = rng.permuted(np.tile(np.arange(self.trials), (count, 1)), axis=1)
        return self._nearest(donors[:, self.trial], self.time)

    def shifted(self, count: int, rng: np.random.Generator) -> Indices:
        """Each trial turned round in time by its own random amount."""
        shift = rng.uniform(0, self._period, (count, self.trials))
        time = (self.time + shift[:, self.trial]) % self._period - self._step / 2
        return self._nearest(self.trial, time)

    def differs_by_trial(self, values: Array) -> bool:
        """False for what is the same function of time in every trial: permuting leaves it be."""
        longest = np.full_like(self.trial, np.bincount(self.trial).argmax())
        return bool(np.std(values - values[self._nearest(longest, self.time)]) > 0.3 * values.std())
