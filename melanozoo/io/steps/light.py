"""When the light is on: as the user sets it, or from a recorded trigger or photodiode."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io.steps.labels import group_codes, rows_by_group
from melanozoo.io.steps.resampling import runs_of, some_within, span
from melanozoo.io.table import LIGHTS, REPEAT_LABELS, TIME, Floats, Mask, Request
from melanozoo.phrases import counted, listed, quoted

# Low enough for the weakest pulse of a power series, which half the peak would miss.
FAINTEST_PULSE = 0.02
_NOISE_SDS = 8


def add_light(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    for name in LIGHTS:
        if (intervals := request.option(name)) is None:
            continue
        if request.column(name) is None:
            raise InputError(f"This model takes no {name} light.", f"Leave out --set {name}.")
        if name in frame and frame[name].any():
            raise InputError(
                f"{request.source} already says when the {name} light is on.",
                f"Leave out --set {name}, or that column with --set ignore=HEADING.",
            )
        if isinstance(intervals, dict):
            is_on = _light_by_sweep(frame, intervals, name, request)
        else:
            is_on = _light(frame[TIME].to_numpy(), intervals, name, request)
            request.note(f"{name} is on from {', '.join(map(span, intervals))}, as set.")
        frame = frame.assign(**{name: is_on.astype(np.float64)})
    return frame


def _light(
    times: Floats, intervals: Sequence[Sequence[float]], name: str, request: Request
) -> Mask:
    is_on = np.zeros(len(times), dtype=bool)
    for interval in intervals:
        is_on |= some_within(times, interval, name, request)
    return is_on


def _light_by_sweep(
    frame: pd.DataFrame, given: dict[str, list[list[float]]], name: str, request: Request
) -> Mask:
    label = request.label_among(REPEAT_LABELS)
    sweeps = list(frame[label].unique()) if label in frame else []
    strays = [] if request.where else [each for each in given if each not in sweeps]
    if not sweeps or strays or any(each not in given for each in sweeps):
        raise InputError(
            f"Option {name} names the {label}s {listed(given, 8)}, but {request.source} has "
            f"{listed(sweeps, 8) or 'no ' + label + ' column'}.",
            f"Name each once, with none for a dark one, as in --set '{name}=1:10-20;2:none'.",
        )
    times, is_on = frame[TIME].to_numpy(), np.zeros(len(frame), dtype=bool)
    for sweep, rows in zip(sweeps, rows_by_group(group_codes(frame, [label])), strict=True):
        is_on[rows] = _light(times[rows], given[sweep], name, request)
    request.note(f"{name} is on as set for each of {counted(len(sweeps), label)}.")
    return is_on


def find_light(trace: Floats, channel: str, light: str, request: Request) -> tuple[Mask, Floats]:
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


def _first_level(trace: Floats) -> tuple[float, float]:
    """The level at which a trace starts, and how far from it a sample is at another."""
    noise = 1.05 * float(np.median(np.abs(np.diff(trace))))  # the SD, if the noise is Gaussian
    margin = max(FAINTEST_PULSE * float(np.ptp(trace)), _NOISE_SDS * noise)
    first = np.sort(trace[:5])[min(2, len(trace) - 1)]
    return float(np.median(trace[np.abs(trace - first) <= margin])), margin


def _wanders(trace: Floats) -> bool:
    """As an unplugged input does: it has no steady dark level, and no sharp edge."""
    size = np.ptp(trace)
    lower = trace[trace <= trace.min() + size / 2]
    spread = np.median(np.abs(lower - np.median(lower)))
    return bool(
        spread > FAINTEST_PULSE * size and np.abs(trace[3:] - trace[:-3]).max(initial=0) < size / 2
    )


def trigger_is_on(trace: Floats) -> Mask:
    """Exact levels are on above the lowest; a recorded voltage, above its noise."""
    if len(np.unique(trace)) <= max(len(trace) // 20, 2) and (trace == trace.min()).mean() > 0.2:
        return trace > trace.min()
    dark, margin = _first_level(trace)
    margin = max(margin, 0.1 * float(np.ptp(trace)))  # a marker has no faint pulses, but may ring
    if dark - trace.min() > trace.max() - dark:
        dark = float(trace.min())
    return trace > dark + margin


def note_unequal_pulses(
    heights: Floats, channel: str, request: Request, can_be_intensity: bool = True
) -> None:
    lit = heights[heights > 0]
    has_each_sweeps = {"sweep", "intensity"} <= set(request.in_manifest)
    if has_each_sweeps or lit.max() <= 1.1 * lit.min():
        return
    mend = "Fit one sweep with --where sweep=N"
    if can_be_intensity and request.column("intensity"):
        mend += f", or give --column intensity={quoted(channel)} if power is proportional to it"
    request.note(
        f"The pulses on {quoted(channel)} range from {lit.min():.3g} to {lit.max():.3g}, "
        f"but are read as equally bright. {mend}."
    )
