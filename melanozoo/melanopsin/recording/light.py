"""A light protocol as stretches of constant light."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.errors import InputError
from melanozoo.model import FittedModel
from melanozoo.stats.arrays import Array

MAX_STRETCHES = 50_000


@dataclass(frozen=True)
class Stretches:
    """One entry a stretch, by sweep and then time. A row's light holds until the next row."""

    cell: Array
    sweep: Array
    start_s: Array
    duration_s: Array
    blue: Array
    green: Array
    intensity: Array
    """As a fraction of the brightest light that was fitted; 0 in the dark."""
    wavelength_nm: Array
    """0 in the dark, and where the file gives none."""
    dormant: Array
    """Before a sweep's first light, where nothing has left the resting state."""
    carries_on: Array
    """Opens a sweep in the state that the sweep before it ended in."""

    def __len__(self) -> int:
        return len(self.sweep)

    @property
    def opens_sweep(self) -> Array:
        return np.diff(self.sweep, prepend=-1) != 0

    @property
    def lit(self) -> Array:
        return self.blue | self.green

    @property
    def conditions(self) -> dict[str, Array]:
        """The stretches that inform each kind of rate. Dark is the dark after light."""
        return {"blue": self.blue, "green": self.green, "dark": ~self.lit & ~self.dormant}

    @property
    def starts_afresh(self) -> Array:
        return self.opens_sweep & ~self.carries_on

    @property
    def run(self) -> Array:
        """Counts the fresh starts: sweeps that carry on from each other share a number."""
        return np.cumsum(self.starts_afresh) - 1

    @property
    def has_one_pulse(self) -> bool:
        """Whether no run has a second light."""
        return bool(np.bincount(self.run, self.lit).max() < 2)

    @property
    def wavelengths_nm(self) -> Array:
        return np.unique(self.wavelength_nm[self.blue])

    @property
    def origin_s(self) -> Array:
        """Each stretch's start, on one clock along which they all lie end to end."""
        return np.cumsum(self.duration_s) - self.duration_s

    def typical_s(self, among: Array) -> float:
        """The median duration by time spent, so that the gaps in a train do not set the scale."""
        ordered = np.sort(self.duration_s[among])
        return float(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)])

    def locate(self, stretch: Array, since_s: Array) -> tuple[Array, Array]:
        """The same moments, where `since_s` may lead into a neighbouring stretch of the run."""
        origin, run = self.origin_s, self.run[stretch]
        first, end = (np.searchsorted(self.run, run, side) for side in ("left", "right"))
        moment = origin[stretch] + since_s
        found = np.clip(np.searchsorted(origin, moment, side="right") - 1, first, end - 1)
        return found, np.maximum(moment - origin[found], 0)

    def clock_s(self, sweep: Array, time_s: Array) -> Array:
        """Times within sweeps, on the clock of `origin_s`."""
        return (self.origin_s - self.start_s)[np.searchsorted(self.sweep, sweep)] + time_s

    def elapsed(self, sweep: Array, time_s: Array) -> Array:
        """The share of their cell's recording that has gone by at these times."""
        length = np.bincount(self.cell, self.duration_s)
        cell = self.cell[np.searchsorted(self.sweep, sweep)]
        return 1 + (self.clock_s(sweep, time_s) - np.cumsum(length)[cell]) / length[cell]

    def standard_pulse(self, near_nm: float = 0.0) -> Self:
        """The usual pulse at the highest intensity, of the wavelength nearest this, then dark."""
        chosen = self.blue & (self.duration_s > 0)
        if near_nm:
            distance = np.abs(self.wavelength_nm - near_nm)
            chosen &= distance == distance[chosen].min()
        chosen &= self.intensity == self.intensity[chosen].max()
        pulse = self.select(np.repeat(chosen.argmax(), 2))
        pulse.duration_s[:] = self.typical_s(chosen)
        pulse.cell[:] = pulse.green[:] = pulse.carries_on[:] = 0
        pulse.blue[1] = pulse.intensity[1] = 0
        return pulse

    def with_margins(self, margin_s: float) -> Self:
        """With a dormant stretch before each fresh start, and each run's last one drawn out."""
        is_last = np.roll(self.starts_afresh, -1)
        longer = replace(self, duration_s=self.duration_s + margin_s * is_last)
        light = longer.select(np.arange(len(self)).repeat(1 + self.starts_afresh))
        added = light.starts_afresh
        light.start_s[added] -= margin_s
        light.duration_s[added], light.dormant[added] = margin_s, True
        light.blue[added] = light.green[added] = light.intensity[added] = 0
        return light

    def select(self, keep: Array) -> Self:
        return type(self)(**{name: values[keep] for name, values in vars(self).items()})

    def to_dataset(self) -> xr.Dataset:
        return xr.Dataset({f"stretch_{name}": ("stretch", v) for name, v in vars(self).items()})

    @classmethod
    def of(cls, fit: FittedModel) -> Self:
        return cls.stored_in(fit.group("constant_data"))

    @classmethod
    def stored_in(cls, group: xr.Dataset) -> Self:
        return cls(*(group[f"stretch_{field.name}"].to_numpy() for field in fields(cls)))


def find_stretches(
    rows: pd.DataFrame,
    sweep: Array,
    sweep_cell: Array,
    brightest: float | None,
    starts_at_rest: bool,
    source: str,
) -> tuple[Stretches, Array]:
    """The stretches of rows sorted by sweep and time, and each row's stretch.

    Intensities are taken as shares of `brightest`, where there is one.
    """
    time, unit = rows["time_s"].to_numpy(), brightest or 1.0
    blue, green = (_switch(rows, name, source) for name in ("blue", "green"))
    intensity = _while_lit(rows, "intensity", blue | green, source, absent=unit) / unit
    blue, green = blue & (intensity > 0), green & (intensity > 0)
    wavelength = _while_lit(rows, "wavelength_nm", blue, source, absent=0.0)

    opens = np.zeros(len(time), bool)
    opens[0] = True
    for column in (sweep, blue, green, intensity, wavelength):
        opens[1:] |= column[1:] != column[:-1]
    first = np.flatnonzero(opens)
    if len(first) > MAX_STRETCHES:
        raise InputError(
            f"{source}: the light changes {len(first):,} times; the limit is {MAX_STRETCHES:,}.",
            "Round intensity to the levels that were set, or crop with --set window=A-B.",
        )
    owner = sweep[first]
    goes_on = np.append(owner[1:] == owner[:-1], False)
    end = time[np.append(first[1:], len(time)) - 1 + goes_on]
    has_been_lit = pd.Series((blue | green)[first]).groupby(owner).cummax().to_numpy()
    stretches = Stretches(
        cell=sweep_cell[owner],
        sweep=owner,
        start_s=time[first],
        duration_s=end - time[first],
        blue=blue[first],
        green=green[first],
        intensity=intensity[first],
        wavelength_nm=wavelength[first],
        dormant=~has_been_lit & starts_at_rest,
        carries_on=np.zeros(len(first), bool),
    )
    return stretches, np.cumsum(opens, dtype=np.int32) - 1


def joined(light: Stretches, pause_s: Array, step_s: Array) -> tuple[Stretches, Array]:
    """The light where sweeps carry on from each other, and each old stretch's new place.

    `pause_s` is the time from each sweep's last row to the next one's first, or NaN where that
    starts afresh. The last row's light holds for one step, and the rest of the pause is dark.
    """
    pause = np.where(np.roll(light.opens_sweep, -1), pause_s[light.sweep], np.nan)
    held = np.minimum(np.nan_to_num(pause), step_s[light.cell])
    dark = np.nan_to_num(pause) - held
    carries_on = np.roll(np.isfinite(pause), 1)
    light = replace(light, duration_s=light.duration_s + held, carries_on=carries_on)
    copies = 1 + (dark > held / 2)
    light = light.select(np.arange(len(light)).repeat(copies))
    place = np.cumsum(copies) - copies
    added = place[copies == 2] + 1
    light.start_s[added] += light.duration_s[added]
    light.duration_s[added] = dark[copies == 2]
    for column in (light.blue, light.green, light.intensity, light.wavelength_nm, light.carries_on):
        column[added] = 0
    has_been_lit = pd.Series(light.lit).groupby(light.run).cummax().to_numpy()
    return replace(light, dormant=light.dormant & ~has_been_lit), place


def _switch(rows: pd.DataFrame, name: str, source: str) -> Array:
    if name not in rows:
        return np.zeros(len(rows), bool)
    values = rows[name].to_numpy()
    if (odd := np.flatnonzero((values != 0) & (values != 1))).size:
        raise InputError(
            f"{source}, row {rows.index[odd[0]]}: {name} is {values[odd[0]]:g}, not 0 or 1.",
            "Write 1 while the light is on and 0 otherwise; put its strength in `intensity`.",
        )
    return values == 1


def _while_lit(rows: pd.DataFrame, name: str, lit: Array, source: str, absent: float) -> Array:
    if name not in rows:
        return np.where(lit, absent, 0.0)
    values = np.where(lit, rows[name].to_numpy(), 0.0)
    if (odd := np.flatnonzero(~(values >= 0))).size:
        raise InputError(
            f"{source}, row {rows.index[odd[0]]}: the light is on but {name} is blank or negative.",
            f"Give {name} on every row with light.",
        )
    return values
