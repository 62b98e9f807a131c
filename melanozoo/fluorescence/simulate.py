"""Simulated recordings under the paper's three stimuli. No Gaussian process is used."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from melanozoo.fluorescence.recording.stimuli import (
    CHIRP_DURATION_S,
    CONTRAST_RANGE,
    FREQUENCY_RANGE_HZ,
    blue_noise,
    chirp,
)
from melanozoo.io import limits
from melanozoo.options import Option, Options, choice, flag, integer, non_negative, positive
from melanozoo.stats.arrays import Array

_ARTEFACT_FRAMES = 6


def _correlation(value: Any) -> float:
    if (correlation := non_negative(value)) >= 1:
        raise ValueError("a number from 0, and below 1")
    return correlation


_SHARED_OPTIONS = (
    Option("noise_sd", 0.15, positive, "The noise on each sample; the signal peaks near 1."),
    Option("skew", 0.0, non_negative, "The skewness of the noise."),
    Option("gain_sd", 0.0, non_negative, "The sd of each trial's log gain."),
    Option("offset_sd", 0.0, non_negative, "The sd of each trial's offset."),
    Option("slope_sd", 0.0, non_negative, "The sd of each trial's slope, a second."),
    Option("noise_correlation", 0.0, _correlation, "Of the noise in successive frames."),
    Option("noise_growth", 1.0, positive, "The noise where the signal is highest, over noise_sd."),
    Option("artefact", 0.0, non_negative, "A dip of this size in one trial, as from motion."),
    Option("field", False, flag, "Give each ROI a place, x and y."),
)
CHIRP_OPTIONS = (
    Option("trials", 4, integer(1, 10_000), "Repeats of the chirp, in each condition."),
    Option("duration_s", CHIRP_DURATION_S, positive, "Beyond 32 s, the chirp starts again."),
    Option("frame_rate_hz", 15.625, positive, "Frames a second."),
    Option("rois", 1, integer(1, 100_000), "Several are ON and OFF cells by turns."),
    Option("silent", 0, integer(0, 100_000), "Further ROIs, which do not respond."),
    Option("conditions", 1, integer(1, 2), "Two are a local and a full-field chirp."),
    *_SHARED_OPTIONS,
)
STIMULUS_OPTIONS = (
    Option(
        "stimulus", "moving_bar", choice("moving_bar", "sine"), "The stimulus: moving_bar or sine."
    ),
    Option("trials", 24, integer(2, 10_000), "Bars in 8 directions by turns, or distinct sines."),
    Option("rois", 1, integer(1, 100_000), "Of the bar: each prefers a further 90 degrees."),
    Option("frame_rate_hz", None, positive, "By default 7.8 for the bar and 31 for the sine."),
    *_SHARED_OPTIONS,
)


@dataclass(frozen=True)
class Noise:
    """Noise on each sample, and a gain, an offset and a slope that each trial draws afresh."""

    sd: float = 0.15
    skew: float = 0.0
    gain_sd: float = 0.0
    offset_sd: float = 0.0
    slope_sd: float = 0.0
    noise_correlation: float = 0.0
    noise_growth: float = 1.0
    artefact: float = 0.0

    @classmethod
    def of(cls, options: Options) -> Self:
        return cls(options["noise_sd"], *(options[f.name] for f in dataclasses.fields(cls)[1:]))

    def added_to(self, signal: Array, frames: pd.DataFrame, rng: np.random.Generator) -> Array:
        """`frames` has trials of one length, one after another."""
        trial, time = frames["trial"].to_numpy(), frames["time_s"].to_numpy()
        trials, carried = int(trial.max()) + 1, self.noise_correlation
        value = signal * np.exp(self.gain_sd * rng.standard_normal(trials))[trial]
        if self.skew:
            shape = 4 / self.skew**2
            white = (rng.gamma(shape, size=len(signal)) - shape) / np.sqrt(shape)
        else:
            white = rng.standard_normal(len(signal))
        white = white.reshape(trials, -1)
        white[:, 1:] *= np.sqrt(1 - carried**2)
        level = (signal - signal.min()) / (np.ptp(signal) or 1)
        sd = self.sd * (1 + (self.noise_growth - 1) * level)
        value += sd * lfilter([1], [1, -carried], white).ravel()
        if self.offset_sd or self.slope_sd:
            offset, slope = rng.normal(0, [self.offset_sd, self.slope_sd], (trials, 2))[trial].T
            value += offset + slope * (time - time.mean())
        if self.artefact:
            value[rng.integers(len(value)) :][:_ARTEFACT_FRAMES] -= self.artefact
        return value


def _placed(
    table: pd.DataFrame, kind: int, options: Options, rng: np.random.Generator
) -> pd.DataFrame:
    """ROIs of one kind lie near each other."""
    if not options["field"]:
        return table
    x, y = rng.normal([64 + 128 * (kind % 2), 64 + 128 * (kind // 2)], 32).round(1)
    return table.assign(x=x, y=y)


def frame_times(duration: float, rate_hz: float, trials: int, staggered: bool) -> pd.DataFrame:
    """Staggered trials start at different phases of the scan, as in a real recording."""
    frames = np.arange(max(2, int(duration * rate_hz)))
    offset = np.arange(trials) % 4 / 4 if staggered else np.zeros(trials)
    time = (offset[:, None] + frames) / rate_hz
    trial = np.repeat(np.arange(trials), len(frames))
    return pd.DataFrame({"trial": trial, "time_s": time.ravel().round(6)})


@cache
def chirp_response(polarity: float = 1.0, surround: float = 0.5) -> Callable[[Array], Array]:
    """A bipolar cell: a fast centre less a slow surround, rectified, through the indicator."""
    step = 0.002
    clock = np.arange(0, CHIRP_DURATION_S, step)

    def smooth(x: Array, tau: float) -> Array:
        keep = np.exp(-step / tau)
        return lfilter([1 - keep], [1, -keep], x - x[0]) + x[0]

    light = polarity * chirp(clock)
    drive = smooth(smooth(light, 0.02), 0.02) - surround * smooth(light, 0.4)
    response = smooth(np.logaddexp(0, 4 * drive) / 4, 0.06)
    return lambda time: np.interp(time % CHIRP_DURATION_S, clock, response)


def chirp_recording(rng: np.random.Generator, options: Options) -> pd.DataFrame:
    """A full-field chirp drives the surround more than a local one."""
    frames = options["duration_s"] * options["frame_rate_hz"] * options["trials"]
    rois = options["rois"] + options["silent"]
    limits.check_rows(int(frames * rois * options["conditions"]), "The simulation")
    times = frame_times(options["duration_s"], options["frame_rate_hz"], options["trials"], True)
    surrounds = list({"local": 0.5, "global": 0.9}.items())[: options["conditions"]]
    parts = []
    for roi in range(rois):
        responds, is_off, own = roi < options["rois"], roi % 2, []
        label = f"{'off' if is_off else 'on'}{roi // 2 + 1}"
        label = label if responds else f"silent{roi + 1 - options['rois']}"
        for condition, surround in surrounds:
            response = chirp_response(-1.0 if is_off else 1.0, surround)(times["time_s"].to_numpy())
            value = Noise.of(options).added_to(responds * response, times, rng).round(4)
            own.append(times.assign(fluorescence=value, roi=label, condition=condition))
        parts.append(_placed(pd.concat(own), is_off + 2 * (not responds), options, rng))
    counts = {"roi": rois, "condition": options["conditions"]}
    return pd.concat(parts, ignore_index=True).drop(columns=[c for c in counts if counts[c] == 1])


def moving_bar_response(time: Array, direction_deg: Array) -> Array:
    """A direction-selective cell that answers both edges of the bar, and prefers 300 degrees."""
    leading, trailing = (np.exp(-0.5 * z**2) for z in ((time - 1.4) / 0.3, (time - 2.5) / 0.4))
    return (leading + 0.7 * trailing) * np.exp(1.2 * (np.cos(np.radians(direction_deg - 300)) - 1))


def moving_bar_effect_sizes(duration: float) -> dict[str, float]:
    response = moving_bar_response(np.linspace(0, duration, 400)[:, None], np.arange(360.0))
    time, direction = (response.mean(axis=a, keepdims=True) - response.mean() for a in (1, 0))
    effects = {"time_s": time, "direction_deg": direction}
    effects["time_s:direction_deg"] = response - time - direction
    return {name: effect.std() for name, effect in effects.items()}


def moving_bar(
    rng: np.random.Generator, trials: int, rate_hz: float, noise: Noise, rotation: float = 0.0
) -> pd.DataFrame:
    table = frame_times(4.0, rate_hz, trials, staggered=False)
    direction = table["trial"].to_numpy() % 8 * 45.0
    signal = moving_bar_response(table["time_s"].to_numpy(), direction - rotation)
    return table.assign(fluorescence=noise.added_to(signal, table, rng), direction_deg=direction)


def sine_response(phase_deg: Array, frequency_hz: Array, contrast: Array) -> Array:
    """A band-pass cell that lags the light and saturates with contrast."""
    gain = np.exp(-0.5 * (np.log(frequency_hz / 3) / 0.7) ** 2) * np.tanh(1.5 * contrast)
    return gain * (0.4 + np.sin(np.radians(phase_deg) - 0.35 * frequency_hz))


def sine_stimuli(count: int, rng: np.random.Generator) -> pd.DataFrame:
    low, high = np.transpose([FREQUENCY_RANGE_HZ, CONTRAST_RANGE])
    points = low + (high - low) * blue_noise(count, [False, False], rng)
    return pd.DataFrame(points.round(3), columns=["frequency_hz", "contrast"])


def sine_trials(
    rng: np.random.Generator, stimuli: pd.DataFrame, rate_hz: float, noise: Noise
) -> pd.DataFrame:
    """One second of each row of `stimuli`."""
    table = frame_times(1.0, rate_hz, len(stimuli), staggered=False)
    trial = table["trial"].to_numpy()
    frequency, contrast = (stimuli[name].to_numpy()[trial] for name in ("frequency_hz", "contrast"))
    phase = (360 * frequency * table["time_s"].to_numpy()).round(3) % 360
    value = noise.added_to(sine_response(phase, frequency, contrast), table, rng)
    return table.assign(
        fluorescence=value, phase_deg=phase, frequency_hz=frequency, contrast=contrast
    )


def stimulus_recording(rng: np.random.Generator, options: Options) -> pd.DataFrame:
    is_bar = options["stimulus"] == "moving_bar"
    rate_hz = options["frame_rate_hz"] or (7.8125 if is_bar else 31.25)
    limits.check_rows(int(4 * rate_hz * options["trials"] * options["rois"]), "The simulation")
    noise, parts = Noise.of(options), []
    sines = None if is_bar else sine_stimuli(options["trials"], rng)
    for roi in range(options["rois"]):
        if sines is None:
            table = moving_bar(rng, options["trials"], rate_hz, noise, 90.0 * roi)
        else:
            table = sine_trials(rng, sines, rate_hz, noise)
        table = table.assign(roi=f"roi{roi + 1}") if options["rois"] > 1 else table
        parts.append(_placed(table, roi % 4, options, rng))
    return pd.concat(parts, ignore_index=True).round({"fluorescence": 4})
