"""The light stimuli of Rogerson et al. (2019), as contrasts from -1 (dark) to 1 (bright)."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from melanozoo.stats.arrays import Array

CHIRP_DURATION_S = 32.0


def chirp(time: Array) -> Array:
    """A step, a sweep of frequency and a sweep of contrast."""
    segments: dict[int, Any] = {
        2: -1.0,
        5: 1.0,
        8: -1.0,
        10: 0.0,
        18: np.sin(np.pi * (time - 10) ** 2),
        20: 0.0,
        28: (time - 20) / 8 * np.sin(4 * np.pi * (time - 20)),
        30: 0.0,
    }
    return np.select([time < end for end in segments], list(segments.values()), -1.0)


def blue_noise(count: int, circular: list[bool], rng: np.random.Generator) -> Array:
    """Random points in the unit cube that keep their distance (Mitchell's best candidate)."""
    wraps = np.array(circular)
    points = rng.random((1, len(wraps)))
    while len(points) < count:
        candidates = rng.random((min(10 * len(points), 300), len(wraps)))
        squared = np.zeros((len(candidates), len(points)))
        for axis, wrap in enumerate(wraps):
            apart = cdist(candidates[:, [axis]], points[:, [axis]])
            squared += (np.minimum(apart, 1 - apart) if wrap else apart) ** 2
        points = np.vstack([points, candidates[squared.min(axis=1).argmax()]])
    return points
