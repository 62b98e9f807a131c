"""The active fraction M under stretches of constant light, in closed form.

The NumPy twin of stan/functions/melanopsin_kinetics.stan and of the lag in melanopsin_rig.stan.
Arrays are (draw, stretch).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.stats.arrays import Array

_TINY_RATE = 1e-30  # keeps 0 / 0 out of a stretch in which no step is open


@dataclass(frozen=True)
class Relaxations:
    """t seconds into a stretch, the response is level + sum of amplitude * exp(-speed * t)."""

    level: Array
    amplitudes: Sequence[Array]
    speeds: Sequence[Array]

    def at(self, stretch: Array, since_s: Array | float) -> Array:
        """`stretch` is (point,) or (draw, point)."""
        place = slice(None) if stretch.ndim == 1 else np.arange(len(stretch))[:, None], stretch
        response = self.level[place]
        for amplitude, speed in zip(self.amplitudes, self.speeds, strict=True):
            response = response + amplitude[place] * np.exp(-speed[place] * since_s)
        return response.real

    def derivative(self) -> "Relaxations":
        slopes = [-k * a for a, k in zip(self.amplitudes, self.speeds, strict=True)]
        return Relaxations(0 * self.level, slopes, self.speeds)

    def lagged(self, lag_s: Array, light: Stretches) -> "Relaxations":
        """After the filter lag * dy/dt = M - y."""
        scaled = [a / (1 - k * lag_s) for a, k in zip(self.amplitudes, self.speeds, strict=True)]
        settled, every = Relaxations(self.level, scaled, self.speeds), np.arange(len(light))
        at_start, at_end = settled.at(every, 0.0), settled.at(every, light.duration_s)
        behind, decay = self.at(every, 0.0) - at_start, np.exp(-light.duration_s / lag_s)
        for s in np.flatnonzero(~light.starts_afresh):
            behind[:, s] = at_end[:, s - 1] + behind[:, s - 1] * decay[:, s - 1] - at_start[:, s]
        return Relaxations(self.level, [*scaled, behind], [*self.speeds, 1 / lag_s])


def two_states(on: Array, off: Array, light: Stretches, initial: Array) -> Relaxations:
    """`initial` is M where a stretch starts afresh."""
    speed = on + off + _TINY_RATE
    level, decay = on / speed, np.exp(-speed * light.duration_s)
    away = initial - level
    for s in np.flatnonzero(~light.starts_afresh):
        away[:, s] = level[:, s - 1] + away[:, s - 1] * decay[:, s - 1] - level[:, s]
    return Relaxations(level, [away], [speed])


def three_states(
    on: Array, off: Array, to_e: Array, from_e: Array, light: Stretches, initial: Array
) -> Relaxations:
    off, from_e = off + 2 * _TINY_RATE, from_e + _TINY_RATE
    total, product = on + off + to_e + from_e, on * (to_e + from_e) + off * from_e
    split = np.sqrt((on + off - to_e - from_e) ** 2 + 4 * off * to_e + (1e-5 * total) ** 2)
    slow = 2 * product / (total + split)
    fast = slow + split
    levels = np.array([on * from_e, on * to_e]) / product

    # What is slow of a departure of (M, E) from their levels
    slow_part = np.array([[fast - on - off - to_e, from_e - on], [to_e, fast - from_e]]) / split
    fast_decay = np.exp(-fast * light.duration_s)
    slow_excess = np.exp(-slow * light.duration_s) - fast_decay
    away = np.array([initial - levels[0], -levels[1]])
    for s in np.flatnonzero(~light.starts_afresh):
        before = away[..., s - 1]
        lasting = slow_excess[:, s - 1] * (slow_part[..., s - 1] * before).sum(axis=1)
        away[..., s] = levels[..., s - 1] + fast_decay[:, s - 1] * before + lasting - levels[..., s]
    slow_m = (slow_part[0] * away).sum(axis=0)
    return Relaxations(levels[0], [slow_m, away[0] - slow_m], [slow, fast])
