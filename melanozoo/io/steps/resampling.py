"""What the options do along the time axis: give the light, crop, average down and shift."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from melanozoo.errors import InputError
from melanozoo.io.grouping import group_codes, labels_in, rows_by_group
from melanozoo.io.request import END, LIGHTS, REPEAT_LABELS, START, SWEEP_START, TIME, Request
from melanozoo.io.steps.light import runs_of
from melanozoo.phrases import counted, listed

SLACK_S = 1e-9  # a sample at 0.3 s may be stored as 0.29999999999999993


def within(times: NDArray[np.float64], interval: Sequence[float]) -> NDArray[np.bool_]:
    return (times >= interval[0] - SLACK_S) & (times < interval[1] - SLACK_S)


def span(interval: Sequence[float]) -> str:
    return f"{interval[0]:.10g} to {interval[1]:.10g} s"


def _nothing_within(
    times: NDArray[np.float64], interval: Sequence[float], option: str, request: Request
) -> InputError:
    clock = span((np.nanmin(times), np.nanmax(times)))
    return InputError(
        f"{request.source} has no time from {span(interval)}, which option {option} names.",
        f"Give seconds on the file's clock, which runs from {clock}.",
    )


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
        times = frame[TIME].to_numpy()
        if isinstance(intervals, dict):
            is_on = _light_by_sweep(frame, intervals, name, request)
        else:
            is_on = _light(times, intervals, name, request)
            request.note(f"{name} is on from {', '.join(map(span, intervals))}, as set.")
        frame = frame.assign(**{name: is_on.astype(np.float64)})
    return frame


def _light(
    times: NDArray[np.float64], intervals: Sequence[Sequence[float]], name: str, request: Request
) -> NDArray[np.bool_]:
    is_on = np.zeros(len(times), dtype=bool)
    for interval in intervals:
        if not (inside := within(times, interval)).any():
            raise _nothing_within(times, interval, name, request)
        is_on |= inside
    return is_on


def _light_by_sweep(
    frame: pd.DataFrame, given: dict[str, list[list[float]]], name: str, request: Request
) -> NDArray[np.bool_]:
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


def crop(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    if TIME not in frame or (window := request.option("window")) is None:
        return frame
    times = frame[TIME].to_numpy()
    if not (inside := within(times, window)).any():
        raise _nothing_within(times, window, "window", request)
    request.note(f"Kept the {inside.sum():,} of {len(frame):,} rows from {span(window)}.")
    return _crop_trains(frame, inside, window, request) if request.keeps_silence else frame[inside]


def _crop_trains(
    frame: pd.DataFrame, inside: NDArray[np.bool_], window: Sequence[float], request: Request
) -> pd.DataFrame:
    """A train with no spike in the window was still recorded, and the window is its limit."""
    trains = group_codes(frame, labels_in(frame, request))
    is_silent = np.zeros(len(frame), dtype=bool)
    is_silent[np.unique(trains, return_index=True)[1]] = True
    is_silent &= ~np.isin(trains, trains[inside])
    frame = frame.assign(**{TIME: frame[TIME].where(~is_silent)})
    for name in (name for name in (START, END) if name in frame):
        frame[name] = frame[name].clip(*window)
    was_running = (
        ~(frame[START] >= frame[END]).to_numpy() if START in frame and END in frame else True
    )
    return frame[(inside | is_silent) & was_running]


def shift(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    if TIME not in frame or (zero := request.option("time_zero")) is None:
        return frame
    request.note(f"Times now count from {zero:.10g} s of the file's clock.")
    if SWEEP_START in frame:
        frame = frame.assign(**{SWEEP_START: frame[SWEEP_START].to_numpy() + zero})
    moved = [name for name in (TIME, START, END) if name in frame]
    return frame.assign(**{name: frame[name].to_numpy() - zero for name in moved})


def resample(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Average the signal in bins that start at each sweep's first sample.

    A bin stands at the centre of its samples, and takes all else from its middle sample.
    """
    if (rate := request.option("resample_hz")) is None:
        return frame
    if (signal := request.signal) is None:
        raise InputError("Event times cannot be resampled.", "Leave out --set resample_hz.")
    order, starts = _sweeps(frame)
    all_times, all_values = frame[TIME].to_numpy(), frame[signal.name].to_numpy()
    middles, centres, means = [], [], []
    for rows in np.split(order, starts[1:]):
        first, stop, centre = _bins(all_times[rows], frame.index[rows], rate, request)
        middle = rows[(first + stop - 1) // 2]
        values = all_values[rows[: stop[-1]]]
        with np.errstate(invalid="ignore"):
            n_present = np.add.reduceat(~np.isnan(values), first, dtype=np.int64)
            means.append(np.add.reduceat(np.nan_to_num(values), first) / n_present)
        _refuse_lost_pulses(frame, rows[: stop[-1]], middle, rate, request)
        middles.append(middle)
        centres.append(centre)
    averaged = frame.take(np.concatenate(middles))
    request.note(f"Averaged {len(frame):,} samples to {len(averaged):,}, at {rate:g} Hz.")
    return averaged.assign(**{TIME: np.concatenate(centres), signal.name: np.concatenate(means)})


def _sweeps(frame: pd.DataFrame) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The rows grouped by their labels, and where a label changes or the clock starts again."""
    labels = [frame[name].cat.codes.to_numpy() for name in frame.select_dtypes("category")]
    order = np.lexsort(labels[::-1]) if labels else np.arange(len(frame))
    is_start = np.diff(frame[TIME].to_numpy()[order], prepend=np.inf) < 0
    for codes in labels:
        is_start[1:] |= np.diff(codes[order]) != 0
    return order, np.flatnonzero(is_start)


def _bins(
    times: NDArray[np.float64], rows: pd.Index, rate: float, request: Request
) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]:
    """Each bin's first sample, the sample after its last, and its time."""
    steps = np.diff(times)
    if (steps == 0).any():
        repeat = int(np.argmin(steps)) + 1
        cause = f"the time {times[repeat]:.10g} s is repeated within a sweep"
        raise request.error(rows[repeat], cause, "Label each sweep, or delete the repeat.")
    step = float(np.median(steps)) if len(steps) else 0.0
    if step:
        step = float(steps[steps < 1.75 * step].mean())  # times are often rounded in the file
    if rate * step > 1.001:
        raise InputError(
            f"{request.source} is sampled at {1 / step:.4g} Hz, so it cannot be averaged to "
            f"{rate:g} Hz.",
            "Give a lower resample_hz, or leave it out.",
        )
    # Half a sample of slack keeps rounded times on the right side of an edge.
    bins = np.floor((times - times[0] + 0.499 * step) * rate)
    n_whole = np.floor((times[-1] - times[0] + 1.501 * step) * rate)
    bins = bins[bins < n_whole]
    if not len(bins):
        cause = f"the sweep that starts here is shorter than one sample at {rate:g} Hz"
        raise request.error(rows[0], cause, "Put the rows in time order, or raise resample_hz.")
    first = np.flatnonzero(np.diff(bins, prepend=-1))
    centres = times[0] + (bins[first] + 0.5) / rate - step / 2
    return first, np.append(first[1:], len(bins)), centres


def _refuse_lost_pulses(
    frame: pd.DataFrame,
    before: NDArray[np.intp],
    after: NDArray[np.intp],
    rate: float,
    request: Request,
) -> None:
    for name in (name for name in LIGHTS if name in frame):
        light = frame[name].to_numpy()
        old, new = light[before] > 0, light[after] > 0
        if len(runs_of(new)[0]) < len(runs_of(old)[0]):
            raise InputError(
                f"{request.source}: at {rate:g} Hz, {name} pulses would be lost or merged.",
                "Raise resample_hz until the shortest pulse and gap span several samples.",
            )
        if old.any() and abs(new.mean() / old.mean() - 1) > 0.05:
            request.note(
                f"At {rate:g} Hz the time under {name} light is off by more than 5%, and its "
                "rate will be too: raise resample_hz."
            )
