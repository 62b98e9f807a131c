"""How noisy each STA is, against the stimulus variance over its spike count.

A frame with n spikes enters an STA n times, so a fast or bursty cell's is noisier than that.
"""

from __future__ import annotations

import numpy as np
from scipy import special

_FEWEST_BLOCKS = 20
_QUIET = special.chdtri(3, 0.05)
_CLEAR_ERRORS = 4.0
_HAAR = 0.5 * np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])


def noise_ratio(image: np.ndarray, expected_variance: float) -> tuple[float, bool]:
    """The variance over what is expected, and whether it is clearly above 1. NaN if unknown.

    It is read from the differences within blocks of 2 x 2 pixels, in the blocks whose means show
    no signal. In white noise the two are independent, so the choice brings no bias.
    """
    height, width = (length // 2 for length in image.shape[:2])
    if height * width < _FEWEST_BLOCKS:
        return np.nan, False
    blocks = image[: 2 * height, : 2 * width].reshape(height, 2, width, 2, 3)
    parts = _HAAR @ blocks.transpose(1, 3, 0, 2, 4).reshape(4, -1)
    power = np.square(parts).reshape(4, -1, 3) / expected_variance
    rough = np.median(power[3]) / special.chdtri(1, 0.5)
    quiet = power[0].sum(axis=1) < _QUIET * max(rough, 1.0)
    if quiet.sum() < _FEWEST_BLOCKS:
        return np.nan, False
    # Faint cones still show in green edges; in checks, red and blue they hardly do.
    samples = np.append(power[3, quiet], power[1:3, quiet, ::2])
    ratio = float(samples.mean())
    return ratio, ratio > 1 + _CLEAR_ERRORS * np.sqrt(2 / samples.size)
