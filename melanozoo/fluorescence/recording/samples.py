"""One ROI's samples, read and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import Column, Table, read_table
from melanozoo.model import Citation
from melanozoo.options import Options
from melanozoo.stats.arrays import Array, Indices

ROGERSON = Citation(
    "Rogerson LE, Zhao Z, Franke K, Euler T, Berens P (2019). Bayesian hypothesis testing and "
    "experimental design for two-photon imaging data. PLoS Comput Biol 15: e1007205. "
    "Correction: doi:10.1371/journal.pcbi.1007473.",
    "10.1371/journal.pcbi.1007205",
)
TIME = Column("time_s", "Time from the start of the trial.", unit="s")
FLUORESCENCE = Column(
    "fluorescence", "The signal, in any unit.", measured=True, aliases=("dff", "df/f", "f")
)
COLUMNS = (
    TIME,
    FLUORESCENCE,
    Column("roi", "Region of interest.", "label", required=False),
    Column("trial", "Repeat of the stimulus.", "label", required=False),
    Column("condition", "Experimental condition.", "label", required=False),
)
POSITIONS = tuple(
    Column(name, "Where the ROI lies in the field.", required=False, may_be_blank=True)
    for name in ("x", "y")
)
FEWEST_SAMPLES = 8
TRIAL_SDS = ("gain_sd", "offset_sd", "slope_sd")
TERMS = (*TRIAL_SDS, "noise_correlation", "noise_growth")
"""The ways in which trials and their noise may vary: see gp/trials.py."""
_FEWEST_IN_TRIAL = 6
_FEWEST_FOR_GROWTH = 50
_LEAST_OVERLAP = 0.5
_MOST_UNREPEATED = 0.75  # stimuli over trials


@dataclass(frozen=True)
class RoiSamples:
    """The rows that hold a sample, with trials numbered from 0."""

    frame: pd.DataFrame
    time: Array
    value: Array
    trial: Indices

    @classmethod
    def of(cls, table: Table, apart: Sequence[str] = ()) -> Self:
        """Trials that share a label are still two where `condition` or a column `apart` differs."""
        frame = table.frame
        if (is_missing := np.isnan(frame["fluorescence"].to_numpy(float))).any():
            frame = frame[~is_missing]
        time, value = frame["time_s"].to_numpy(float), frame["fluorescence"].to_numpy(float)
        times = len(np.unique(time))
        if len(frame) < FEWEST_SAMPLES or times < 3:
            raise InputError(
                f"{_name_of(table)} has {len(frame)} samples at {times} distinct times.",
                f"Give at least {FEWEST_SAMPLES} samples at 3 or more times.",
            )
        if is_constant(value):
            raise InputError(
                f"The fluorescence in {_name_of(table)} is constant ({value[0]:g}), so there is "
                "no signal and no noise to estimate.",
                "Leave this ROI out; it may be saturated or outside the scan field.",
            )
        return cls(frame, time, value, _number_trials(frame, apart))

    @property
    def trials(self) -> int:
        return int(self.trial.max()) + 1

    def pooling_notes(self) -> list[str]:
        conditions = self.frame["condition"].nunique() if "condition" in self.frame else 1
        if conditions == 1:
            return []
        return [
            f"The {conditions} conditions are pooled. Fit one with --where condition=NAME, or "
            "compare two with melanozoo test-equality."
        ]

    @property
    def position(self) -> dict[str, float]:
        """x and y, where the file gives the ROI one place."""
        if not all(n in self.frame and self.frame[n].nunique() == 1 for n in ("x", "y")):
            return {}
        return {name: float(self.frame[name].max()) for name in ("x", "y")}


@dataclass(frozen=True)
class RoiData:
    """One ROI as a model takes it, with the terms for its trials that it can support."""

    recording: RoiSamples
    options: Options
    stimulus: Indices
    """Of each sample, numbered from 0."""
    terms: tuple[str, ...]
    notes: list[str]


def usable_terms(
    recording: RoiSamples, options: Options, stimuli: int = 1
) -> tuple[tuple[str, ...], list[str]]:
    """The terms that these data can tell from the signal, and notes on any that they cannot."""
    terms, notes = list(TERMS), recording.pooling_notes()
    if options["noise"] == "plain":
        return (), notes
    times = [recording.time[rows] for rows in rows_of_each(recording.trial)]
    reason = ""
    if len(times) == 1:
        reason = "With one trial"
    elif np.median([len(part) for part in times]) < _FEWEST_IN_TRIAL:
        reason = f"With under {_FEWEST_IN_TRIAL} samples a trial"
    elif sum(np.ptp(part) for part in times) < (1 + _LEAST_OVERLAP) * np.ptp(recording.time):
        reason = "With trials that hardly overlap in time_s"
    if reason:
        terms = ["noise_growth"]
        notes.append(
            f"{reason}, a trial's gain, offset and slope and the noise's memory cannot be told "
            "from the signal, and are left out. The band is for the signal as recorded, slow "
            "noise included, not for the mean over repeats."
        )
    elif stimuli > _MOST_UNREPEATED * len(times):
        terms.remove("gain_sd")
        notes.append(
            "With so few repeats of a stimulus, a trial's gain cannot be told from the tuning, and "
            "is left out."
        )
    if len(recording.value) < _FEWEST_FOR_GROWTH:
        terms.remove("noise_growth")
        notes.append(
            f"With under {_FEWEST_FOR_GROWTH} samples, the noise is taken to be of one size."
        )
    return tuple(terms), notes


def read_with_positions(
    source: Any,
    columns: Sequence[Column],
    rename: Mapping[str, str] | None,
    where: Options | None,
    options: Options,
) -> Table:
    """Columns named x and y may hold anything else, and are then ignored as any other would be."""
    read = partial(read_table, source, rename=rename, where=where, options=options)
    taken = {*(column.name for column in columns), *(rename or {}).values()}
    if (taken & {"x", "y"} and not {"x", "y"} <= set(rename or ())) or options.get("wide"):
        return read(columns)
    try:
        return read([*columns, *POSITIONS])
    except InputError:
        if {"x", "y"} & set(rename or ()):
            raise
        return read(columns)


def _name_of(table: Table) -> str:
    if "roi" in table.frame and table.frame["roi"].nunique() == 1:
        return f"ROI {table.frame['roi'].iloc[0]} of {table.source}"
    return table.source


def is_constant(value: Array) -> bool:
    return bool(np.ptp(value) <= 1e-12 * np.abs(value).max())


def _number_trials(frame: pd.DataFrame, apart: Sequence[str]) -> Indices:
    """By their labels; where time plainly starts again under one label, so does a trial."""
    labels = [n for n in dict.fromkeys(("roi", "condition", *apart, "trial")) if n in frame]
    group = np.zeros(len(frame), np.intp)
    for name in labels:  # numbered in the order in which they first appear
        codes, distinct = frame[name].array.factorize(use_na_sentinel=False)
        group = pd.factorize(group * len(distinct) + codes)[0]
    order = np.argsort(group, kind="stable")
    time, same = frame["time_s"].to_numpy()[order], np.diff(group[order]) == 0
    falls = -np.diff(time) * same
    restarts = falls > 0.25 * np.ptp(time)
    if ((falls > 0) != restarts).any():  # the rows are in no order of time
        return group
    trial = np.empty_like(group)
    trial[order] = np.append(0, np.cumsum(restarts | ~same))
    return trial


def rows_of_each(group: Indices) -> list[Indices]:
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


def frame_interval(time: Array, trial: Indices | None = None) -> float:
    """The usual step between a trial's samples, or between all, not counting long gaps."""
    trial = np.zeros(len(time), np.intp) if trial is None else trial
    order = np.lexsort((time, trial))
    steps = np.diff(time[order])[np.diff(trial[order]) == 0]
    if not (steps > 0).any():
        steps = np.diff(np.unique(time))
    steps = steps[steps > 0]
    rank = int(0.95 * (len(steps) - 1))
    return float(steps[steps <= np.partition(steps, rank)[rank]].mean())
