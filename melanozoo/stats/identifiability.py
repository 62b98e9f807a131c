"""Which positive parameters the data decide, and which they cannot tell apart.

Draws are of shape (draw,) or (draw, cell). Of several cells, the median one is judged.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from melanozoo.stats.arrays import Array

CENTRAL_90 = np.array([0.05, 0.95])
TANGLED_BEYOND = 0.8
_LEAST_LOG_SD = 0.15  # a correlation between two well known values does no harm


def log_width(ends: Array) -> Array:
    return np.log(ends[1] / ends[0])


def width_ratio(draws: Array, prior_ends: Array) -> float:
    """The posterior's width over the prior's, whose `CENTRAL_90` quantiles are given."""
    return float(np.median(log_width(np.quantile(draws, CENTRAL_90, 0)) / log_width(prior_ends)))


def tangled_pairs(draws: Mapping[str, Array]) -> list[tuple[str, str]]:
    """The pairs that are both uncertain, and whose logarithms' correlation is `TANGLED_BEYOND`."""
    logs = {name: np.log(values) for name, values in draws.items()}
    scores = {
        name: (x - x.mean(axis=0)) / x.std(axis=0)
        for name, x in logs.items()
        if np.median(x.std(axis=0)) > _LEAST_LOG_SD
    }
    return [
        (first, second)
        for first, second in itertools.combinations(scores, 2)
        if np.median(np.abs(np.mean(scores[first] * scores[second], axis=0))) > TANGLED_BEYOND
    ]
