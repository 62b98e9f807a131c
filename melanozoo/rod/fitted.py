"""A finished fit, rebuilt for its checks and plots."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.model import FittedModel
from melanozoo.registry import get_model
from melanozoo.rod.likelihood import Likelihood
from melanozoo.rod.recording.sweeps import ResponseFamily, SweepGroup
from melanozoo.rod.results.posterior import intensity_response
from melanozoo.stats.arrays import Array

_DRAWS = 400


@dataclass(frozen=True)
class FittedGroup:
    group: SweepGroup
    data: Array
    """The mean of its sweeps, from a baseline of 0."""
    fit: Array
    """(draw, point)"""
    whitened: Array
    """The residual waves (sweep, wave), which the model makes standard normal."""
    amplitudes: Array
    """Each sweep's, over the fitted one."""
    amplitude_noise: float
    """The variance that the noise alone gives those."""

    @cached_property
    def median(self) -> Array:
        return np.median(self.fit, axis=0)


class FittedFamily:
    def __init__(self, fit: FittedModel) -> None:
        model: Any = get_model(fit.model)
        self.family = ResponseFamily(fit.group("observed_data"), fit.options)
        self.mechanism = model.mechanism(fit.options)
        self.likelihood = Likelihood(self.mechanism, self.family, fit.metadata["solver_steps"])
        draws = {name: fit.posterior[name].to_numpy().ravel() for name in fit.priors}
        self.values = {name: v[:: max(1, len(v) // _DRAWS)] for name, v in draws.items()}

    @cached_property
    def groups(self) -> list[FittedGroup]:
        typical = {name: np.median(draws, keepdims=True) for name, draws in self.values.items()}
        points = self.likelihood.points(self.values)
        parts = self.likelihood.parts(typical, [fit.mean(axis=0, keepdims=True) for fit in points])
        found = []
        for fit, (group, waves, precision, spread) in zip(points, parts, strict=True):
            data, before = group.points.mean(axis=0), group.timebase.point_s <= group.onset_s
            baseline = (data - np.median(fit, axis=0))[before if before.sum() > 2 else ...].mean()
            root = np.sqrt(precision[0])
            residual, shape = root * (group.waves - waves), root * waves[0]
            power = max(shape @ shape, 1e-300)
            excess = residual @ shape / power
            residual -= np.outer(excess, shape) * (1 - (1 + spread[0] * power) ** -0.5)
            found.append(FittedGroup(group, data - baseline, fit, residual, 1 + excess, 1 / power))
        return found

    @cached_property
    def intensity_response(self) -> pd.DataFrame:
        values = self.values | self.mechanism.derived(self.values)
        return intensity_response(self.mechanism, self.family, values)

    def single_trials(self, light: int) -> list[FittedGroup]:
        return [f for f in self.groups if (f.group.light, f.group.timebase.n_trials) == (light, 1)]


@lru_cache(maxsize=1)
def fitted(fit: FittedModel) -> FittedFamily:
    return FittedFamily(fit)
