"""From a user's names for effects and stimulus columns to the inputs of the functional ANOVA."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from melanozoo.errors import InputError
from melanozoo.fluorescence.gp.frames import summing
from melanozoo.fluorescence.recording.samples import COLUMNS, POSITIONS, RoiSamples
from melanozoo.io import Column, Table
from melanozoo.options import Option, Options, list_of, positive, text
from melanozoo.stats.arrays import Array, Indices

Effect = tuple[int, ...]
"""The positions of an effect's columns among the axes."""

KNOWN_STIMULI = (
    Column("direction_deg", "Direction of motion; circular.", required=False),
    Column("orientation_deg", "Orientation; circular over 180.", required=False),
    Column("phase_deg", "Phase of a periodic stimulus; circular.", required=False),
    Column("frequency_hz", "Temporal frequency.", required=False),
    Column("contrast", "Contrast of the stimulus.", required=False),
)
_KNOWN_PERIODS = {"direction_deg": 360.0, "orientation_deg": 180.0, "phase_deg": 360.0}
_HIGHEST_ORDER = 3
MOST_COLUMNS = 6
MOST_SAMPLES = 200_000


def _effect(value: Any) -> str:
    names = [name.strip() for name in text(value).split(":")]
    if not all(names) or len(set(names)) < len(names):
        raise ValueError("columns, joined by : for an interaction, as in time_s,time_s:contrast")
    return ":".join(names)


def _circular(value: Any) -> str:
    name, _, period = (part.strip() for part in text(value).partition(":"))
    try:
        return f"{name}:{positive(period):.17g}" if period else name
    except ValueError:
        raise ValueError("columns, each with its period if not 360, as in axis_deg:180") from None


CIRCULAR = Option(
    "circular",
    None,
    list_of(_circular),
    "Columns that wrap round, at 360 or as in axis_deg:180; a name in _rad wraps at 2 pi.",
)
EFFECT_OPTIONS = (
    Option(
        "effects",
        None,
        list_of(_effect),
        "Main effects and interactions, as in time_s,direction_deg,time_s:direction_deg.",
    ),
    Option(
        "stimuli",
        None,
        list_of(text),
        "Without effects: the stimulus columns, of which all effects up to three-way are taken.",
    ),
    CIRCULAR,
)


def _named_columns(options: Options) -> list[str]:
    named = [name for effect in options["effects"] or () for name in effect.split(":")]
    return list(dict.fromkeys(named or options["stimuli"] or ()))


def columns_for(options: Options) -> Sequence[Column]:
    own = {column.name: column for column in COLUMNS}
    named = _named_columns(options)
    if barred := [name for name in named if name in own and name != "time_s"]:
        raise InputError(
            f"{barred[0]} cannot be an effect.", "Name time_s, or columns of numbers for stimuli."
        )
    if named:
        return (*COLUMNS, *(Column(name, "A stimulus.") for name in named if name not in own))
    circular = [item.partition(":")[0] for item in options["circular"] or ()]
    known = {column.name for column in (*COLUMNS, *KNOWN_STIMULI)}
    others = (Column(name, "A stimulus.") for name in circular if name not in known)
    return (*COLUMNS, *KNOWN_STIMULI, *others)


def periods(options: Options, names: Sequence[str]) -> dict[str, float]:
    """The period of each circular column among `names`."""
    found = {name: period for name, period in _KNOWN_PERIODS.items() if name in names}
    for item in options["circular"] or ():
        name, _, period = item.partition(":")
        if name not in names:
            raise InputError(
                f"The circular column {name} is not in use.", f"Choose from: {', '.join(names)}."
            )
        usual = found.get(name, 2 * math.pi if name.endswith("_rad") else 360.0)
        found[name] = float(period or usual)
    return found


@dataclass(frozen=True)
class Axis:
    """A column as an input. Lengthscales are in units of `scale`, its standard deviation."""

    name: str
    low: float
    high: float
    scale: float
    circular: bool = False

    @classmethod
    def of(cls, name: str, values: Array, period: float | None) -> Self:
        if period:  # as if its cosine and sine had each been z-scored
            return cls(name, 0.0, period, period / (2 * math.pi * math.sqrt(2)), circular=True)
        return cls(name, float(values.min()), float(values.max()), float(values.std()))

    @property
    def extent(self) -> float:
        return (self.high - self.low) / self.scale

    def grid(self, points: int) -> Array:
        return np.linspace(self.low, self.high, points, endpoint=not self.circular)


def input_grid(axes: Sequence[Axis], varied: Sequence[int], points: int) -> Array:
    """Every combination of even steps along the `varied` axes; the others are at their low end."""
    steps = [axis.grid(points) if c in varied else [axis.low] for c, axis in enumerate(axes)]
    return np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).reshape(-1, len(axes))


@dataclass(frozen=True)
class Observations:
    axes: Sequence[Axis]
    inputs: Array
    """One row a sample, one column an axis."""
    value: Array

    @cached_property
    def centred(self) -> Array:
        return self.value - self.value.mean()

    @cached_property
    def cells(self) -> tuple[Array, Indices]:
        """The distinct inputs, and which of them each sample has."""
        distinct, cell = np.unique(self.inputs, axis=0, return_inverse=True)
        return distinct, cell.ravel()

    @cached_property
    def by_cell(self) -> sparse.csr_array:
        return summing(self.cells[1]).tocsr()

    def in_columns(self, values: Array, columns: Indices) -> sparse.csr_array:
        """Sums over each cell, where a sample's row of `values` lies in its own `columns`."""
        cell = self.cells[1].repeat(values.shape[1])
        return sparse.csr_array((values.ravel(), (cell, columns.ravel())))

    def name(self, effect: Effect) -> str:
        return ":".join(self.axes[c].name for c in effect)

    def steady_columns(self, trial: Indices) -> list[int]:
        """The columns that make a stimulus: those that never change within a trial."""
        steady = (pd.DataFrame(self.inputs).groupby(trial).nunique() == 1).all()
        return [c for c, axis in enumerate(self.axes) if steady[c] and axis.name != "time_s"]

    def stimulus(self, trial: Indices) -> Indices:
        """A number for each combination of those columns."""
        steady = np.column_stack([np.zeros(len(trial)), self.inputs[:, self.steady_columns(trial)]])
        return np.unique(steady, axis=0, return_inverse=True)[1].ravel()

    def centred_time(self, inputs: Array) -> Array:
        """From the middle of a trial; 0 where time is no column."""
        for axis, values in zip(self.axes, inputs.T, strict=True):
            if axis.name == "time_s":
                return values - (axis.low + axis.high) / 2
        return np.zeros(len(inputs))


@dataclass(frozen=True)
class Experiment:
    recording: RoiSamples
    observations: Observations
    effects: Sequence[Effect]

    @classmethod
    def of(cls, table: Table, options: Options, *, phase_replaces_time: bool) -> Self:
        recording = RoiSamples.of(table)
        if len(recording.value) > MOST_SAMPLES:
            raise InputError(
                f"{table.source} has {len(recording.value):,} samples for one ROI; the ANOVA "
                f"takes {MOST_SAMPLES:,}.",
                "Average them down with --set resample_hz=RATE.",
            )
        names = _input_names(recording, options, phase_replaces_time)
        wraps = periods(options, list(dict.fromkeys([*names, *recording.frame])))
        inputs = recording.frame[names].to_numpy(float, copy=True)
        for name, values in zip(names, inputs.T, strict=True):
            if name in wraps:
                values %= wraps[name]
            if np.ptp(values) == 0:
                raise InputError(
                    f"{name} is {values[0]:g} in every row of {table.source}.",
                    "Its effect cannot be estimated: leave it out.",
                )
        axes = [Axis.of(n, values, wraps.get(n)) for n, values in zip(names, inputs.T, strict=True)]
        effects = _effects(names, options["effects"])
        return cls(recording, Observations(axes, inputs, recording.value), effects)


def _input_names(recording: RoiSamples, options: Options, phase_replaces_time: bool) -> list[str]:
    if options["effects"] and options["stimuli"]:
        raise InputError("Both effects and stimuli are given.", "Give one of them.")
    names = _named_columns(options)
    if not names:
        frame, own = recording.frame, {column.name for column in (*COLUMNS, *POSITIONS)}
        names = [name for name in frame if name not in own and frame[name].nunique() > 1]
        if not names:
            known = ", ".join(column.name for column in KNOWN_STIMULI)
            raise InputError(
                f"No stimulus column varies (looked for: {known}).",
                "Name yours with --set stimuli=A,B. For time alone, fit fluorescence-gp.",
            )
    if not options["effects"] and not (phase_replaces_time and "phase_deg" in names):
        names = list(dict.fromkeys(["time_s", *names]))
    if len(names) > MOST_COLUMNS:
        raise InputError(f"There are {len(names)} input columns.", f"Use {MOST_COLUMNS} at most.")
    return names


def _effects(names: list[str], given: Sequence[str] | None) -> list[Effect]:
    if not given:
        orders = range(1, _HIGHEST_ORDER + 1)
        return [e for order in orders for e in itertools.combinations(range(len(names)), order)]
    effects = [tuple(names.index(name) for name in effect.split(":")) for effect in given]
    if len(set(map(frozenset, effects))) < len(effects):
        raise InputError("An effect is given twice.", "Give each once; a:b is the same as b:a.")
    return effects
