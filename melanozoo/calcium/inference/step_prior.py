"""The prior on step functions (Green 1995; the martingale is Arjas and Gasbarra's, 1994)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from math import lgamma, log

import numpy as np

from melanozoo.calcium.renewal.curves import Steps
from melanozoo.model import Prior


@dataclass(frozen=True)
class StepPrior:
    """Poisson changes at the even order statistics of 2k + 1 uniform points; gamma heights."""

    mean_changes: float
    max_changes: int
    martingale: bool
    height_shape: float
    height_rate: float
    rate_relief: float = 0.0
    """What each second of refractory period takes from `height_rate`."""

    def rate_at(self, refractory: float) -> float:
        return self.height_rate - self.rate_relief * refractory

    def draw_edges(self, rng: np.random.Generator, window: tuple[float, float]) -> list[float]:
        changes = min(int(rng.poisson(self.mean_changes)), self.max_changes)
        inner = np.sort(rng.uniform(*window, 2 * changes + 1))[1::2]
        return [window[0], *inner.tolist(), window[1]]

    def continued(
        self, rng: np.random.Generator, known: Steps, span: tuple[float, float], refractory: float
    ) -> Steps:
        """The steps, with further changes at the prior's pace wherever the span reaches beyond."""
        pace = min(self.mean_changes, self.max_changes) / np.ptp(known.edges)

        def onwards(edge: float, limit: float, height: float) -> tuple[list[float], list[float]]:
            count, heights = rng.poisson(pace * abs(limit - edge)), [height]
            for factor in rng.gamma(self.height_shape, 1 / self.height_shape, count):
                mean = (
                    heights[-1] if self.martingale else self.height_shape / self.rate_at(refractory)
                )
                heights.append(factor * mean)
            return [*(edge + (limit - edge) * np.sort(rng.random(count))), limit], heights[1:]

        first, last = known.edges[[0, -1]]
        early_edges, early = onwards(first, min(span[0], first), known.heights[0])
        late_edges, late = onwards(last, max(span[1], last), known.heights[-1])
        edges = np.r_[early_edges[::-1], known.edges[1:-1], late_edges]
        return Steps(edges, np.r_[early[::-1], known.heights, late])

    def log_one_more(self, changes: int, duration: float) -> float:
        """The log prior ratio of one more change, less the factor of each step's width."""
        orderings = (2 * changes + 2) * (2 * changes + 3)
        return log(self.mean_changes / (changes + 1) * orderings / duration**2)

    def log_weight(self, heights: list[float], refractory: float) -> float:
        """Of the number of changes and the log heights, and so free of the unit of time."""
        steps = len(heights)
        log_number = (steps - 1) * log(self.mean_changes) - lgamma(steps)
        log_density = self.log_heights(heights, refractory) - steps * lgamma(self.height_shape)
        return log_number + log_density + sum(map(log, heights))

    def log_heights(self, heights: list[float], refractory: float) -> float:
        """Up to a constant that depends on their number."""
        shape, rate, total = self.height_shape, self.rate_at(refractory), 0.0
        for height in heights:
            total += shape * log(rate) + (shape - 1) * log(height) - rate * height
            if self.martingale:
                rate = shape / height
        return total


def log_density_of(prior: Prior) -> Callable[[float], float]:
    """Up to a constant. SciPy's costs several iterations, so the default is written out."""
    if prior.family != "lognormal":
        return prior.distribution().logpdf
    return functools.partial(_lognormal, *map(float, np.ravel(prior.arguments)))


def _lognormal(centre: float, sd: float, value: float) -> float:
    return -log(value) - ((log(value) - centre) / sd) ** 2 / 2
