"""The light stimuli of Rogerson et al. (2019), and the clock by which a stimulus warps time.

That clock runs faster where the stimulus changes faster, so that one lengthscale fits all.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from melanozoo.errors import InputError
from melanozoo.io import Column, read_table
from melanozoo.options import Option, Options, text
from melanozoo.stats.arrays import Array

CHIRP_DURATION_S = 32.0
FREQUENCY_RANGE_HZ, CONTRAST_RANGE = (1.0, 8.0), (0.1, 1.0)  # of the sines
WARP = Option(
    "warp", None, text, "Warp time by the stimulus: chirp, or a file with time_s and stimulus."
)
STIMULUS_COLUMNS = (
    Column("time_s", "Time from the start of a trial.", unit="s"),
    Column("stimulus", "Light level, in any unit.", aliases=("intensity", "contrast", "light")),
)
_RATE_HZ = 1000
_HALF_WINDOW = 250  # samples
_WINDOWS_PER_S = 16
_LONGEST_S = 3600


def chirp(time: Array) -> Array:
    """A step, a sweep of frequency and a sweep of contrast, from -1 (dark) to 1 (bright)."""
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


@dataclass(frozen=True)
class Warp:
    """Real times and their warped ones. Beyond its ends it goes on at the speed it had there."""

    real: Array
    warped: Array

    def __call__(self, time: Array) -> Array:
        inside = np.clip(time, self.real[0], self.real[-1])
        speed = np.where(time < inside, self.speed[0], self.speed[-1])
        return np.interp(inside, self.real, self.warped) + speed * (time - inside)

    @property
    def speed(self) -> Array:
        return np.diff(self.warped) / np.diff(self.real)

    @property
    def inverse(self) -> Self:
        return type(self)(self.warped, self.real)


def stimulus_warp(time: Array, level: Array) -> Warp:
    """Sum 1 / lengthscale over windows of the stimulus's autocorrelation; keep the duration."""
    start, end = time[0], time[-1]
    dense = np.interp(np.arange(start, end, 1 / _RATE_HZ), time, level)
    dense = np.pad((dense - dense.mean()) / dense.std(), _HALF_WINDOW, mode="edge")
    edges = np.linspace(start, end, max(2, round((end - start) * _WINDOWS_PER_S)) + 1)
    centres = np.round(((edges[1:] + edges[:-1]) / 2 - start) * _RATE_HZ).astype(int)
    windows = dense[centres[:, None] + np.arange(2 * _HALF_WINDOW)]
    windows[np.abs(windows).max(axis=1) < 1e-9] = 1  # steady at the mean is as slow as any level

    lags = np.arange(1 - 2 * _HALF_WINDOW, 2 * _HALF_WINDOW)
    power = np.abs(np.fft.rfft(windows, 4 * _HALF_WINDOW)) ** 2
    autocorrelation = np.fft.irfft(power)[:, lags]
    # Least squares over the height, then the best of a fine grid of lengthscales.
    lengthscales = np.geomspace(0.002, 0.5, 600)
    curves = np.exp(-0.5 * (lags[:, None] / _RATE_HZ / lengthscales) ** 2)
    best = (autocorrelation @ (curves / np.linalg.norm(curves, axis=0))).argmax(axis=1)
    elapsed = np.concatenate([[0], np.cumsum(1 / lengthscales[best])])
    return Warp(edges, start + (end - start) * elapsed / elapsed[-1])


def is_warped(options: Options) -> bool:
    return (options["warp"] or "none").lower() != "none"


def named_warp(options: Options, time: Array) -> Warp:
    """The warp that the option `warp` names, checked against the times of a recording."""
    if not is_warped(options):
        return Warp(np.array([0.0, 1.0]), np.array([0.0, 1.0]))
    name = options["warp"]
    if name.lower() == "chirp":
        clock = np.linspace(0, CHIRP_DURATION_S, round(CHIRP_DURATION_S * _RATE_HZ) + 1)
        warp = stimulus_warp(clock, chirp(clock))
    else:
        warp = stimulus_warp(*_read_stimulus(name))
    start, end = warp.real[0], warp.real[-1]
    slack = 0.1 * (end - start)
    if time.min() < start - slack or time.max() > end + slack:
        raise InputError(
            f"The recording runs from {time.min():g} to {time.max():g} s, but the stimulus "
            f"{name} from {start:g} to {end:g} s.",
            "Measure time_s from the start of each trial's stimulus.",
        )
    return warp


def _read_stimulus(path: str) -> tuple[Array, Array]:
    try:
        frame = read_table(path, STIMULUS_COLUMNS).frame.sort_values("time_s", kind="stable")
    except InputError as error:
        raise InputError(
            f"Option warp: {error.cause}",
            "Give chirp, or a table with the columns time_s and stimulus.",
        ) from error
    time, level = frame["time_s"].to_numpy(), frame["stimulus"].to_numpy()
    if not 1 <= np.ptp(time) <= _LONGEST_S:
        raise InputError(
            f"The stimulus in {path} lasts {np.ptp(time):g} s.",
            f"Give one trial of 1 to {_LONGEST_S} s, with time_s in seconds.",
        )
    if np.ptp(level) == 0:
        raise InputError(f"The stimulus in {path} never changes.", "Leave the option warp out.")
    return time, level
