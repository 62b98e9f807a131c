"""Predictions as a mixture of Gaussians, one for each draw of the hyperparameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from melanozoo.stats.arrays import QUANTILES, Z_95, Array


@dataclass(frozen=True)
class Mixture:
    """One row a component, one column a point."""

    mean: Array
    variance: Array
    noise_variance: Array
    """What a single sample adds."""

    def with_noise(self) -> Mixture:
        return dataclasses.replace(self, variance=self.variance + self.noise_variance)

    def describe(self, levels: Mapping[str, float] = QUANTILES) -> dict[str, Array]:
        mean = self.mean.mean(axis=0)
        sd = np.sqrt(self.variance.mean(axis=0) + self.mean.var(axis=0))
        spread = np.sqrt(self.variance) + 1e-300
        columns = {"mean": mean}
        for name, level in levels.items():
            x = mean + sd * ndtri(level)
            for _ in range(6 if len(self.mean) > 1 else 0):  # Newton's method, with short steps
                z = (x - self.mean) / spread
                density = (np.exp(-0.5 * z**2) / spread).mean(axis=0) / np.sqrt(2 * np.pi)
                miss = ndtr(z).mean(axis=0) - level
                x = x - np.clip(miss / density, -sd / 3, sd / 3)
                if np.abs(miss).max() < 2e-4:
                    break
            columns[name] = x
        return columns | {"sd": sd}

    def log_density(self, value: Array) -> Array:
        terms = normal_log_density(value - self.mean, np.sqrt(self.variance))
        return logsumexp(terms, axis=0) - np.log(len(terms))

    def bands(self) -> dict[str, Array]:
        ends = {"noisy_q2.5": 0.025, "noisy_q97.5": 0.975}
        noisy = self.with_noise().describe(ends)
        return self.describe() | {name: noisy[name] for name in ends}


def normal_log_density(error: Array, sd: Array | float) -> Array:
    return -0.5 * (error / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


def normal_band(mean: Array, sd: Array | float, prefix: str = "") -> dict[str, Array]:
    return {"mean": mean, f"{prefix}q2.5": mean - Z_95 * sd, f"{prefix}q97.5": mean + Z_95 * sd}
