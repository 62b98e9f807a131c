"""How far a curve is from a trace, and whether the residuals are as large as the noise says.

With enough samples any departure is significant, so one counts only where it is both beyond chance
and larger than a `tolerance`: the factor in power that would change a result.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from melanozoo.stats.arrays import Array

_STANDARD_ERRORS = 3.0


@dataclass(frozen=True)
class Misfit:
    """All as shares of the response's size."""

    rms: float
    at_least: float
    """The rms that the fast noise cannot explain even on an unlucky day."""
    place: int
    """Where the miss stands out most, beyond the noise there."""
    miss: float
    """The data less the curve at that place."""


def measure_misfit(residual: Array, noise_variance: Array, weight: Array, size: float) -> Misfit:
    """From the data less the curve in each bin, and the variance that fast noise gives that."""
    weight = weight / weight.sum()
    excess = float(weight @ (residual**2 - noise_variance))
    error = float(np.sqrt(2 * np.sum((weight * noise_variance) ** 2)))
    place = int(np.argmax(np.abs(residual) - _STANDARD_ERRORS * np.sqrt(noise_variance)))
    return Misfit(
        rms=np.sqrt(max(excess, 0)) / size,
        at_least=np.sqrt(max(excess - _STANDARD_ERRORS * error, 0)) / size,
        place=place,
        miss=float(residual[place]) / size,
    )


FALSE_ALARMS = 0.001


def power_limits(
    freedom: ArrayLike, tolerance: float, false_alarms: float = FALSE_ALARMS
) -> tuple[Array, Array]:
    """The least and most mean square to accept of `freedom` standard normal values.

    Chance passes each limit no more often than `false_alarms`.
    """
    low, high = (chdtri(freedom, p) / freedom for p in (1 - false_alarms, false_alarms))
    return np.minimum(low, 1 / tolerance), np.maximum(high, tolerance)


def uneven_powers(groups: Sequence[Array], tolerance: float) -> tuple[Array, bool]:
    """Each group's mean square, and whether any is too far from 1, above or below."""
    powers = np.array([np.mean(group**2) for group in groups])
    sizes = [group.size for group in groups]
    low, high = power_limits(sizes, tolerance, FALSE_ALARMS / (2 * len(groups)))
    return powers, bool(((powers < low) | (powers > high)).any())
