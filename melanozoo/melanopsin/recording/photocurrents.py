"""The family's checked data: samples by cell and sweep, their light, and each cell's scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import Table
from melanozoo.melanopsin.recording.bins import BinnedCell, bin_cell
from melanozoo.melanopsin.recording.light import Stretches, find_stretches, joined
from melanozoo.options import Options
from melanozoo.stats.arrays import Array

LONE_CELL, LONE_SPECIES = "cell", "all"
MIN_SAMPLES = 10


@dataclass(frozen=True)
class Sweeps:
    rows: pd.DataFrame
    """Sorted by cell, sweep and time. Cells and sweeps keep the order of the file."""
    row_sweep: Array
    cells: list[str]
    sweep_cell: Array
    labels: list[str]
    """Each sweep's name within its cell; empty where nothing names it."""

    def full_labels(self) -> list[str]:
        if self.cells == [LONE_CELL]:
            return [f"sweep {label}".strip() for label in self.labels]
        return [
            f"{self.cells[cell]}: {label}" if label else self.cells[cell]
            for cell, label in zip(self.sweep_cell, self.labels, strict=True)
        ]


def sort_into_sweeps(frame: pd.DataFrame, source: str) -> Sweeps:
    cell, cells = label_codes(frame, "cell", LONE_CELL)
    named, names = label_codes(frame, "sweep", "")
    time = frame["time_s"].to_numpy()
    group = cell.astype(np.int64) * len(names) + named
    grouped = np.argsort(group, kind="stable")
    pieces: list[Array] = []
    labels: list[str] = []
    for members in np.split(grouped, np.flatnonzero(np.diff(group[grouped])) + 1):
        runs = {names[named[members[0]]]: members}
        if "sweep" not in frame and "wavelength_nm" in frame:
            runs = _runs_by_wavelength(frame, members)
        for label, run in runs.items():
            pieces.append(_in_time_order(run, time, frame.index, source))
            labels.append(label)
    order = np.concatenate(pieces)
    return Sweeps(
        rows=frame if (np.diff(order) == 1).all() else frame.iloc[order],
        row_sweep=np.repeat(np.arange(len(pieces), dtype=np.int32), [len(p) for p in pieces]),
        cells=cells,
        sweep_cell=cell[[piece[0] for piece in pieces]],
        labels=labels,
    )


def label_codes(frame: pd.DataFrame, column: str, absent: str) -> tuple[Array, list[str]]:
    """Each row's position among the column's labels, and those in order of appearance."""
    if column not in frame:
        return np.zeros(len(frame), np.int32), [absent]
    codes, labels = pd.factorize(frame[column])
    return codes.astype(np.int32), [str(label) for label in labels]


def _runs_by_wavelength(frame: pd.DataFrame, members: Array) -> dict[str, Array]:
    """A cell's times may start again at each new wavelength."""
    time = frame["time_s"].to_numpy()[members]
    restarts = np.flatnonzero(np.diff(time) <= 0) + 1
    if not restarts.size:
        return {"": members}
    wavelength = frame["wavelength_nm"].to_numpy()
    if not _are_long_runs(restarts, members):
        given = wavelength[members]
        if np.unique(time).size == time.size or not (given > 0).all():
            return {"": members}
        return {f"{nm:g} nm": members[given == nm] for nm in np.unique(given)}
    runs = np.split(members, restarts)
    shown = [np.nan_to_num(wavelength[run]).max() for run in runs]
    if (np.diff(shown) == 0).any():
        return {"": members}
    labels = [f"{nm:g} nm" for nm in shown]
    if len(set(labels)) < len(labels):
        labels = [f"{number} ({label})" for number, label in enumerate(labels, 1)]
    return dict(zip(labels, runs, strict=True))


def _are_long_runs(restarts: Array, members: Array) -> bool:
    """False for shuffled or reversed rows."""
    return 10 * len(restarts) < len(members)


def _in_time_order(members: Array, time: Array, row: pd.Index, source: str) -> Array:
    restarts = np.flatnonzero(np.diff(time[members]) <= 0) + 1
    if not restarts.size:
        return members
    order = np.argsort(time[members], kind="stable")
    ordered = members[order]
    mend = "Name each recording in a `cell` or `sweep` column, or remove the extra rows."
    if (repeats := np.flatnonzero(np.diff(time[ordered]) == 0)).size:
        one, other = ordered[repeats[0]], ordered[repeats[0] + 1]
        raise InputError(
            f"{source}, rows {row[one]} and {row[other]}: "
            f"time_s {time[one]:g} is repeated within a sweep.",
            mend,
        )
    # Sorting two sweeps whose times differ slightly would weave them into one.
    if _are_long_runs(restarts, members) and np.sum(np.diff(order) != 1) > 4 * len(restarts):
        raise InputError(
            f"{source}, row {row[members[restarts[0]]]}: time_s starts again within a sweep.", mend
        )
    return ordered


@dataclass(frozen=True)
class Photocurrents:
    """Missing samples are dropped here, after their rows have defined the light."""

    cells: list[str]
    species: list[str]
    sweeps: list[str]
    cell_species: Array
    stretches: Stretches
    brightest: float | None
    """The file's intensity that `stretches.intensity` is a fraction of."""

    # One entry a sample
    time_s: Array
    current: Array
    stretch: Array

    # One entry a cell
    step_s: Array
    polarity: Array
    """+1 where activation raises the current, -1 where it lowers it."""

    @cached_property
    def binned(self) -> list[BinnedCell]:
        light = self.stretches
        return [
            bin_cell(
                self.time_s[own],
                self.current[own],
                light.sweep[self.stretch[own]],
                light.select(light.cell == cell),
                self.step_s[cell],
                self.polarity[cell],
            )
            for cell, own in enumerate(_slices(light.cell[self.stretch], len(self.cells)))
        ]

    @cached_property
    def samples_in_stretch(self) -> Array:
        return np.bincount(self.stretch, minlength=len(self.stretches))


def read_photocurrents(table: Table, options: Options) -> Photocurrents:
    sweeps, source = sort_into_sweeps(table.frame, table.source), table.source
    rows, brightest = sweeps.rows, _brightest(sweeps.rows)
    stretches, stretch = find_stretches(
        rows, sweeps.row_sweep, sweeps.sweep_cell, brightest, options["initial"] == "rest", source
    )
    _require_light(stretches, source)
    time, current = rows["time_s"].to_numpy(), rows["current"].to_numpy()
    cell_rows = _slices(stretches.cell[stretch], len(sweeps.cells))
    row_step = np.where(np.diff(sweeps.row_sweep, prepend=-1) == 0, np.diff(time, prepend=0), 0)

    if not (present := np.isfinite(current)).all():
        time, current, stretch = time[present], current[present], stretch[present]
    cell_samples, scales = _slices(stretches.cell[stretch], len(sweeps.cells)), []
    for label, own, its_rows in zip(sweeps.cells, cell_samples, cell_rows, strict=True):
        _require_signal(current[own], row_step[its_rows], label, source)
        polarity = _polarity(current[own], stretch[own], stretches, options["polarity"])
        scales.append((_sampling_step(row_step[its_rows]), polarity))
    step_s, polarity = np.array(scales).T

    stretches, place = joined(stretches, _pauses(sweeps, step_s, options["carry_over"]), step_s)
    if options["rescale"] == "percentile":
        each = zip(cell_samples, polarity, sweeps.cells, strict=True)
        current = np.concatenate([_rescaled(sign * current[own], cell) for own, sign, cell in each])
        polarity = np.abs(polarity)
    cell_species, species = _species(sweeps, cell_rows, source)
    return Photocurrents(
        cells=sweeps.cells,
        species=species,
        sweeps=sweeps.full_labels(),
        cell_species=cell_species,
        stretches=stretches,
        brightest=brightest,
        time_s=time,
        current=current,
        stretch=place.astype(np.int32)[stretch],
        step_s=step_s,
        polarity=polarity,
    )


def _slices(cell: Array, count: int) -> list[slice]:
    edges = np.searchsorted(cell, np.arange(count + 1))
    return list(map(slice, edges[:-1], edges[1:]))


def _brightest(rows: pd.DataFrame) -> float | None:
    if "intensity" not in rows:
        return None
    lit = rows.filter(["blue", "green"]).ne(0).any(axis=1)
    brightest = float(rows["intensity"][lit.to_numpy()].max())
    return brightest if brightest > 0 else 1.0


def _require_light(stretches: Stretches, source: str) -> None:
    if not (stretches.blue & (stretches.duration_s > 0)).any():
        cause = "no blue light" if stretches.green.any() else "no light at all"
        raise InputError(
            f"{source} has {cause}, so nothing switches the opsin on.",
            "Set `blue` to 1 on the rows with the activating light, "
            "or give its times in seconds, as in --set blue=10-20.",
        )


def _require_signal(current: Array, steps: Array, label: str, source: str) -> None:
    if len(current) < MIN_SAMPLES:
        fault = f"has {len(current)} samples of current, and a fit needs {MIN_SAMPLES}"
    elif not steps.any():
        fault = "has only one sample in each sweep"
    elif current.min() == current.max():
        fault = "has a current that never changes"
    else:
        return
    raise InputError(f"{source}: cell {label!r} {fault}.", "Check its columns, or remove the cell.")


def _sampling_step(steps: Array) -> float:
    """The usual short step, so that neither dropped rows nor rounded times mislead."""
    steps = steps[steps > 0]
    usual = np.quantile(steps, 0.25, method="lower")
    return float(steps[np.abs(steps - usual) < usual / 2].mean())


def _polarity(current: Array, stretch: Array, stretches: Stretches, given: str) -> float:
    if given != "auto":
        return 1.0 if given == "outward" else -1.0
    # A row's light acts after its time, so the response shows from the next sample on.
    dormant = stretches.dormant[stretch]
    driven = np.append(False, stretches.blue[stretch[:-1]]) & ~dormant
    if dormant.sum() >= 3 and driven.any():
        change = current[driven].mean() - current[dormant].mean()
    else:
        change = 0.0
        for pulse in np.unique(stretch[stretches.blue[stretch]]):
            first, end = np.searchsorted(stretch, [pulse, pulse + 1])
            before = 0 if stretches.opens_sweep[pulse] else min(first, 5)
            during, onset = current[first : end + 1], current[first - before : first + 1]
            change += during.sum() - len(during) * onset.mean()
    return -1.0 if change < 0 else 1.0


def _pauses(sweeps: Sweeps, step_s: Array, carry_over: str) -> Array:
    """From each sweep's last row to the next one's first; NaN where that one starts afresh."""
    step = step_s[sweeps.sweep_cell]
    pause = np.full(len(step), np.nan)
    if carry_over != "no" and "sweep_start_s" in sweeps.rows:
        clock = (sweeps.rows["sweep_start_s"] + sweeps.rows["time_s"]).to_numpy()
        pause[:-1] = np.diff(clock)[np.diff(sweeps.row_sweep) > 0]
        pause[pause <= 0] = np.nan  # the clocks of two files
    if carry_over == "yes":
        pause = np.where(np.isnan(pause), step, pause)
    return np.where(np.diff(sweeps.sweep_cell, append=-1) == 0, pause, np.nan)


def _rescaled(response: Array, cell: str) -> Array:
    """The paper's normalisation: the central 95% of a cell's samples spans 0 to 1."""
    low, high = np.quantile(response, [0.025, 0.975])
    if low == high:
        raise InputError(
            f"95% of the samples of cell {cell!r} are equal, so it cannot be rescaled.",
            "Leave out the rescale option.",
        )
    return (response - low) / (high - low)


def _species(sweeps: Sweeps, cell_rows: list[slice], source: str) -> tuple[Array, list[str]]:
    codes, species = label_codes(sweeps.rows, "species", LONE_SPECIES)
    cell_species = codes[[own.start for own in cell_rows]]
    if (odd := np.flatnonzero(codes != cell_species[sweeps.sweep_cell][sweeps.row_sweep])).size:
        cell = sweeps.sweep_cell[sweeps.row_sweep[odd[0]]]
        raise InputError(
            f"{source}, row {sweeps.rows.index[odd[0]]}: cell {sweeps.cells[cell]!r} belongs to "
            f"both {species[cell_species[cell]]!r} and {species[codes[odd[0]]]!r}.",
            "Give every cell one species, and a label that no other cell has.",
        )
    return cell_species, species
