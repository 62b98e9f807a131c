"""When the light is on, from a recorded trigger or photodiode."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from melanozoo.errors import InputError
from melanozoo.io.request import Request
from melanozoo.phrases import counted, quoted

# Low enough for the weakest pulse of a power series, which half the peak would miss.
FAINTEST_PULSE = 0.02
_NOISE_SDS = 8


def find_light(
    trace: NDArray[np.float64], channel: str, light: str, request: Request
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Whether each sample is lit, and the height of its pulse above the dark level."""
    mend = f"Give the light's times instead, as in --set {light}=10-20,50-60."
    about = f"{request.source}: channel {quoted(channel)}"
    dark, margin = _first_level(trace)
    is_on, is_low = trace > dark + margin, trace < dark - margin
    starts, stops = runs_of(is_on)
    low_starts, low_stops = runs_of(is_low)
    # An undershoot is brief or shallow; darkness below a light that starts on is neither.
    is_deep = dark - trace.min() > trace.max() - dark and (low_stops - low_starts > 2).any()
    if _wanders(trace):
        raise InputError(f"{about} shows no pulse of light: it only hums or drifts.", mend)
    if is_deep or is_low.sum() > (~is_low & ~is_on).sum():
        cause = f"{about} starts high, so the light may be on when it is high or when it is low."
        raise InputError(cause, mend)
    if not len(starts) or trace.max() - dark < 2 * margin:
        raise InputError(f"{about} shows no pulse of light above its noise.", mend)
    if np.median(stops - starts) < 2:
        raise InputError(f"{about} shows no pulse of light: it flickers, like noise.", mend)
    heights = np.zeros(len(trace))
    for start, stop in zip(starts, stops, strict=True):
        heights[start:stop] = np.median(trace[start:stop]) - dark
    request.note(
        f"{light} is on where channel {quoted(channel)} is above {dark + margin:.3g}: "
        f"{counted(len(starts), 'pulse')}."
    )
    return is_on, heights


def _first_level(trace: NDArray[np.float64]) -> tuple[float, float]:
    """The level at which a trace starts, and how far from it a sample is at another."""
    noise = 1.05 * float(np.median(np.abs(np.diff(trace))))  # the SD, if the noise is Gaussian
    margin = max(FAINTEST_PULSE * float(np.ptp(trace)), _NOISE_SDS * noise)
    first = np.sort(trace[:5])[min(2, len(trace) - 1)]
    return float(np.median(trace[np.abs(trace - first) <= margin])), margin


def runs_of(is_on: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each pulse's first sample, and the sample after its last."""
    edges = np.flatnonzero(np.diff(is_on, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _wanders(trace: NDArray[np.float64]) -> bool:
    """As an unplugged input does: it has no steady dark level, and no sharp edge."""
    size = np.ptp(trace)
    lower = trace[trace <= trace.min() + size / 2]
    spread = np.median(np.abs(lower - np.median(lower)))
    return bool(
        spread > FAINTEST_PULSE * size and np.abs(trace[3:] - trace[:-3]).max(initial=0) < size / 2
    )


def trigger_is_on(trace: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Exact levels are on above the lowest; a recorded voltage, above its noise."""
    if len(np.unique(trace)) <= max(len(trace) // 20, 2) and (trace == trace.min()).mean() > 0.2:
        return trace > trace.min()
    dark, margin = _first_level(trace)
    margin = max(margin, 0.1 * float(np.ptp(trace)))  # a marker has no faint pulses, but may ring
    if dark - trace.min() > trace.max() - dark:
        dark = float(trace.min())
    return trace > dark + margin


def note_unequal_pulses(
    heights: NDArray[np.float64], channel: str, request: Request, can_be_intensity: bool = True
) -> None:
    lit = heights[heights > 0]
    has_each_sweeps = {"sweep", "intensity"} <= set(request.listed_columns)
    if has_each_sweeps or lit.max() <= 1.1 * lit.min():
        return
    mend = "Fit one sweep with --where sweep=N"
    if can_be_intensity and request.column("intensity"):
        mend += f", or give --column intensity={quoted(channel)} if power is proportional to it"
    request.note(
        f"The pulses on {quoted(channel)} range from {lit.min():.3g} to {lit.max():.3g}, "
        f"but are read as equally bright. {mend}."
    )
