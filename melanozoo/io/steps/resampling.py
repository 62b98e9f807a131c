"""Along the time axis: cropping, averaging down and shifting."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io.steps.labels import group_codes, labels_in, rank_in_group
from melanozoo.io.table import END, LIGHTS, START, SWEEP_START, TIME, Codes, Floats, Mask, Request

SLACK_S = 1e-9  # a sample at 0.3 s may be stored as 0.29999999999999993


def within(times: Floats, interval: Sequence[float]) -> Mask:
    return (times >= interval[0] - SLACK_S) & (times < interval[1] - SLACK_S)


def span(interval: Sequence[float]) -> str:
    return f"{interval[0]:.10g} to {interval[1]:.10g} s"


def runs_of(is_on: Mask) -> tuple[Codes, Codes]:
    """Each pulse's first sample, and the sample after its last."""
    edges = np.flatnonzero(np.diff(is_on, prepend=False, append=False))
    return edges[::2], edges[1::2]


def some_within(times: Floats, interval: Sequence[float], option: str, request: Request) -> Mask:
    if not (inside := within(times, interval)).any():
        clock = span((np.nanmin(times), np.nanmax(times)))
        raise InputError(
            f"{request.source} has no time from {span(interval)}, which option {option} names.",
            f"Give seconds on the file's clock, which runs from {clock}.",
        )
    return inside


def warn_of_samples(frame: pd.DataFrame, request: Request) -> None:
    """A trace's times, given to a model of events, would be fitted as a very regular train."""
    if not request.keeps_silence or not request.notes.unused or len(frame) < 100:
        return
    steps = np.diff(frame[TIME].to_numpy()[:10_000])
    if np.mean(np.abs(steps - np.median(steps)) < 0.05 * np.median(steps)) > 0.9:
        request.notes.warn(
            "The times are evenly spaced, as a trace's are, but this model takes them for spikes. "
            "If it is a trace, find its spikes first, with melanozoo detect-spikes."
        )


def crop(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    if TIME not in frame or (window := request.option("window")) is None:
        return frame
    inside = some_within(frame[TIME].to_numpy(), window, "window", request)
    request.note(f"Kept the {inside.sum():,} of {len(frame):,} rows from {span(window)}.")
    if not request.keeps_silence:
        return frame[inside]
    # A train with no spike in the window was still recorded, and the window is its limit.
    trains = group_codes(frame, labels_in(frame, request))
    is_silent = (rank_in_group(trains) == 0) & ~np.isin(trains, trains[inside])
    frame = frame.assign(**{TIME: frame[TIME].where(~is_silent)})
    for name in (name for name in (START, END) if name in frame):
        frame[name] = frame[name].clip(*window)
    has_ended = (
        (frame[START] >= frame[END]).to_numpy() if START in frame and END in frame else False
    )
    return frame[(inside | is_silent) & np.logical_not(has_ended)]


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


def _sweeps(frame: pd.DataFrame) -> tuple[Codes, Codes]:
    """The rows grouped by their labels, and where a label changes or the clock starts again."""
    labels = [frame[name].cat.codes.to_numpy() for name in frame.select_dtypes("category")]
    order = np.lexsort(labels[::-1]) if labels else np.arange(len(frame))
    is_start = np.diff(frame[TIME].to_numpy()[order], prepend=np.inf) < 0
    for codes in labels:
        is_start[1:] |= np.diff(codes[order]) != 0
    return order, np.flatnonzero(is_start)


def _bins(
    times: Floats, rows: pd.Index, rate: float, request: Request
) -> tuple[Codes, Codes, Floats]:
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
    before: Codes,
    after: Codes,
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
