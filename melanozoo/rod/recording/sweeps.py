"""A user's table to a recording: sweeps are checked, pooled by light and averaged for fitting."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.ndimage import uniform_filter1d

from melanozoo.errors import InputError
from melanozoo.io import Column, Table
from melanozoo.options import Options
from melanozoo.phrases import quoted
from melanozoo.rod.recording.light import lights_of
from melanozoo.stats.arrays import Array, Indices, Mask

COLUMNS = (
    Column("time_s", "Time since the flash or light began; negative before it.", unit="s"),
    Column("response", "The current, of either polarity and on any baseline.", measured=True),
    Column("sweep", "One flash's record.", kind="label", required=False),
    Column("flash", "The flash's strength, in photoisomerisations.", required=False),
    Column(
        "light_per_s",
        "Any other light, in photoisomerisations per second; a row's holds until the next row.",
        required=False,
    ),
    Column("background", "Steady light, in photoisomerisations per second.", required=False),
    Column("n_trials", "How many trials a sweep is the mean of; 1 if absent.", required=False),
    Column("cell", "Cells are fitted one by one.", kind="label", required=False),
)

_FEWEST_SAMPLES = 10
_LONGEST_SWEEP_S = 300
_FEWEST_REPEATS = 5
_NOISE_FLOOR = 2e-4


class Timebase:
    """The sample times of sweeps that are each the mean of `n_trials` trials.

    Samples are averaged to at most `max_points`, and those are rotated into cosine components:
    the eigenvectors of their second difference. Dropping the constant one integrates each sweep's
    baseline out.
    """

    def __init__(self, time_s: Array, max_points: int, n_trials: float) -> None:
        self.time_s, self.n_trials = time_s, n_trials
        self.interval_s = float(np.median(np.diff(time_s)))
        self.samples_per_point = -(-len(time_s) // max_points)
        samples = np.arange(len(time_s))
        point = samples // self.samples_per_point
        self.counts = np.bincount(point)
        self.averaging = sparse.csr_array((1 / self.counts[point], (point, samples)))
        self.point_s: Array = self.averaging @ time_s

        coupling, root = self.interval_s / np.diff(self.point_s), np.sqrt(self.counts)
        roughness, vectors = eigh_tridiagonal(
            (np.r_[coupling, 0] + np.r_[0, coupling]) / self.counts,
            -coupling / (root[1:] * root[:-1]),
        )
        self.roughness: Array = np.minimum(roughness[1:] * self.samples_per_point**2, 4)
        """2 - 2 cos(a component's angle from one point to the next)."""
        self.to_components: Array = vectors[:, 1:].T * root


@dataclass(frozen=True)
class Ensemble:
    """The sweeps that share a light and a timebase."""

    light: int
    onset_s: float
    timebase: Timebase
    sweeps: Indices
    points: Array
    """(sweep, point)"""

    @property
    def is_baseline(self) -> Mask:
        return self.timebase.point_s <= self.onset_s

    @cached_property
    def components(self) -> Array:
        return self.points @ self.timebase.to_components.T

    @cached_property
    def deviations(self) -> Array:
        """A square root of the components' scatter about their mean, no taller than it is wide."""
        return np.asarray(np.linalg.qr(self.components - self.components.mean(axis=0), mode="r"))

    @cached_property
    def excursion(self) -> tuple[float, float]:
        """How soon the smoothed mean is halfway to its furthest point, and that signed size."""
        mean = self.points.mean(axis=0)
        baseline = mean[: max(1, int(self.is_baseline.sum()))].mean()
        smooth = uniform_filter1d(mean - baseline, 1 + 2 * (len(mean) // 50)) * ~self.is_baseline
        furthest = smooth[np.abs(smooth).argmax()]
        halfway = np.argmax(smooth * furthest >= furthest**2 / 2)
        return float(self.timebase.point_s[halfway] - self.onset_s), float(furthest)


class RodRecording:
    """Built from `observed_data` and the options, so that a saved fit can build it again."""

    def __init__(self, observed: xr.Dataset, options: Options) -> None:
        self.observed, self.options = observed, options
        self.knows_flash = "flash" in observed
        self.lights, self.light_of_sweep = lights_of(observed, options["flash_duration_s"])
        self.backgrounds = np.unique([light.background for light in self.lights])
        self.end_s = float(observed["time_s"].max())
        self.strength = np.array([light.total(self.end_s) for light in self.lights])
        """All of each light's photons."""
        self.is_sustained = any(light.is_sustained for light in self.lights)

        n_trials = observed["n_trials"].to_numpy()
        starts = np.flatnonzero(np.diff(observed["sweep_index"].to_numpy())) + 1
        responses = np.split(observed["response"].to_numpy(), starts)
        timebases: dict[tuple[bytes, float], Timebase] = {}
        members: dict[tuple[int, tuple[bytes, float]], list[int]] = {}
        for sweep, time_s in enumerate(np.split(observed["time_s"].to_numpy(), starts)):
            key = (time_s.round(8) + 0.0).tobytes(), float(n_trials[sweep])
            if key not in timebases:
                timebases[key] = Timebase(time_s, options["max_points"], key[1])
            members.setdefault((int(self.light_of_sweep[sweep]), key), []).append(sweep)
        self.timebases = list(timebases.values())
        self.ensembles: list[Ensemble] = []
        for (at, key), sweeps in sorted(members.items()):
            base, onset_s = timebases[key], self.lights[at].onset_s
            points = np.array([base.averaging @ responses[sweep] for sweep in sweeps])
            self.ensembles.append(Ensemble(at, onset_s, base, np.array(sweeps), points))

        self._lit = [ensemble for ensemble in self.ensembles if self.strength[ensemble.light] > 0]
        self.size = max(abs(ensemble.excursion[1]) for ensemble in self._lit)
        """The largest mean response."""
        self.noise_floor = _NOISE_FLOOR * self.size
        """Added to the white noise, so that data with none still have a posterior."""
        enough = np.bincount(self.light_of_sweep, n_trials == 1) >= _FEWEST_REPEATS
        repeated = np.flatnonzero(enough & (self.strength > 0)).tolist()
        self.repeated_light: int | None = min(repeated, key=self.strength.take, default=None)
        """The dimmest with enough single trials to show how its amplitude varies."""

    @cached_property
    def polarity(self) -> int:
        if self.options["polarity"] != "auto":
            return 1 if self.options["polarity"] == "positive" else -1
        votes = [len(ensemble.sweeps) * ensemble.excursion[1] for ensemble in self._lit]
        return 1 if sum(votes) >= 0 else -1

    @property
    def time_to_peak_s(self) -> float:
        """Roughly, of the dimmest clear response, from its rise: a step's may have no peak."""
        clear = next(each for each in self._lit if abs(each.excursion[1]) >= self.size / 10)
        return max(3 * clear.excursion[0], self.end_s / 100)

    @cached_property
    def noise_size(self) -> float:
        """The white noise of one sample, from second differences."""
        sizes = [
            np.median(np.abs(np.diff(ensemble.points, 2)))
            * np.sqrt(ensemble.timebase.samples_per_point / 6)
            / 0.675
            * np.sqrt(ensemble.timebase.n_trials)
            for ensemble in self.ensembles
        ]
        return max(float(np.median(sizes)), self.noise_floor)

    @property
    def amplitudes_vary(self) -> bool:
        wanted = self.options["trial_variation"]
        return self.repeated_light is not None if wanted is None else wanted

    @property
    def is_graded(self) -> bool:
        """Graded flashes near saturation. One flash, repeated, is nearly always a dim one."""
        flash = self.strength[self.strength > 0]
        return bool(flash.max() >= 4 * flash.min())

    def brightness(self, at: int) -> float:
        """A flash's strength, or a sustained light's highest rate."""
        light = self.lights[at]
        return float(light.rates.max() if light.is_sustained else self.strength[at])

    def name_light(self, at: int) -> str:
        light, brightness = self.lights[at], self.brightness(at)
        name = f"the flash of {brightness:,g} R*" if self.knows_flash else "the flash"
        if light.is_sustained:
            name = f"the light of up to {float(f'{brightness:.4g}'):,.10g} R*/s"
        return f"{name} on {light.background:,g} R*/s" if light.background else name

    def name_sweeps(self, ensemble: Ensemble) -> str:
        first, *more = self.observed["sweep"].to_numpy()[ensemble.sweeps]
        first = first if first.isdigit() else quoted(first)
        named = f"the mean of sweep {first} and {len(more)} more" if more else f"sweep {first}"
        return f"{named} ({self.name_light(ensemble.light)})" if self.knows_flash else named

    def photon_noise(self, ensemble: Ensemble) -> float:
        """The variance of a sweep's relative amplitude, over one trial's of the dimmest flash."""
        photons = self.strength[ensemble.light] * ensemble.timebase.n_trials
        return float(self.strength[self.strength > 0].min() / photons) if photons else 0.0


def read_sweeps(table: Table) -> xr.Dataset:
    """Samples in order of sweep and time, and the light. A protocol has no response."""
    frame, is_recorded = table.frame, "response" in table.frame
    for name in frame.columns.intersection(["flash", "light_per_s", "background"]):
        if (negative := frame[name] < 0).any():
            raise InputError(
                f"{table.source}, row {negative.idxmax()}: {name} is negative.",
                "Give photoisomerisations, not their logarithm or a filter's density.",
            )
    if "n_trials" in frame and (too_few := frame["n_trials"] < 1).any():
        raise InputError(
            f"{table.source}, row {too_few.idxmax()}: n_trials is below 1.",
            "Give the number of trials that were averaged into the sweep.",
        )
    frame, settings = in_sweeps(frame), _settings(frame)
    labels = frame["sweep"].unique()
    changes = _changes_of_light(frame, table.source)  # a missing sample's light still counts
    frame = frame.dropna(subset="response") if is_recorded else frame
    sweeps = frame.groupby("code")
    for code, rows in sweeps:
        where = f"{table.source}, sweep {labels[code]}"
        _check_sweep(rows, where, settings)
        if is_recorded:
            _check_response(rows, where, is_flash=not changes)
    light = {"background": np.zeros(len(labels)), "n_trials": np.ones(len(labels))}
    light |= {"flash": np.zeros(len(labels))} if "light_per_s" in frame else {}
    light |= {name: sweeps[name].first().to_numpy() for name in settings}
    if not changes:
        _check_flashes(light, table.source)
    samples = {"time_s": "time_s", "response": "response", "sweep_index": "code"}
    return xr.Dataset(
        {name: ("sample", frame[c].to_numpy()) for name, c in samples.items() if c in frame}
        | {name: ("sweep", values) for name, values in light.items()}
        | {name: ("light_change", values) for name, values in changes.items()},
        coords={"sweep": np.array(labels, dtype=str)},
    )


def in_sweeps(frame: pd.DataFrame) -> pd.DataFrame:
    """Sorted by sweep and time, with each sweep's label and `code`; empty ones are dropped."""
    frame = frame.assign(sweep=_labels(frame, _settings(frame)))
    recorded = frame.dropna(subset=frame.columns.intersection(["response"]))
    labels = pd.Index(recorded["sweep"].unique())
    frame = frame.assign(code=labels.get_indexer(pd.Index(frame["sweep"])))
    return frame[frame["code"] >= 0].sort_values(["code", "time_s"], kind="stable")


def _settings(frame: pd.DataFrame) -> list[str]:
    return [name for name in ("flash", "background", "n_trials") if name in frame]


def _changes_of_light(frame: pd.DataFrame, source: str) -> dict[str, Array]:
    if "light_per_s" not in frame or not frame["light_per_s"].any():
        return {}
    if (early := (frame["light_per_s"] > 0) & (frame["time_s"] < 0)).any():
        raise InputError(
            f"{source}, row {early.idxmax()}: light_per_s is above 0 before time 0.",
            "Put the light that the rod had adapted to in a background column, and count time "
            "from the start of the rest.",
        )
    before = frame.groupby("code")["light_per_s"].shift(fill_value=0)
    rows = frame[frame["light_per_s"].to_numpy() != before.to_numpy()]
    names = {"light_sweep": "code", "light_time_s": "time_s", "light_per_s": "light_per_s"}
    return {name: rows[column].to_numpy() for name, column in names.items()}


def _labels(frame: pd.DataFrame, settings: list[str]) -> Array:
    """Without a sweep column, a sweep is one light's rows until their time starts again."""
    if "sweep" in frame:
        return frame["sweep"].to_numpy()
    light = [frame[name].to_numpy() for name in settings] or [np.zeros(len(frame))]
    time_s = pd.Series(frame["time_s"].to_numpy())
    run = (time_s.groupby(light).diff() < 0).groupby(light).cumsum()
    return (run.groupby([*light, run], sort=False).ngroup() + 1).astype(str).to_numpy()


def _check_sweep(rows: pd.DataFrame, where: str, settings: list[str]) -> None:
    time_s = rows["time_s"].to_numpy()
    for name in settings:
        if np.ptp(rows[name].to_numpy()) > 0:
            raise InputError(
                f"{where}: {name} changes within the sweep.",
                f"Give the sweep's one {name} on all its rows, and each flash its own sweep label. "
                "Light that changes goes in a light_per_s column.",
            )
    if (repeated := np.diff(time_s) == 0).any():
        raise InputError(
            f"{where}, row {rows.index[repeated.argmax() + 1]}: "
            f"time {time_s[repeated.argmax()]:g} s occurs twice.",
            "Give each repeat its own label in a sweep column.",
        )


def _check_response(rows: pd.DataFrame, where: str, is_flash: bool) -> None:
    time_s = rows["time_s"].to_numpy()
    if (after := int((time_s > 0).sum())) < _FEWEST_SAMPLES:
        raise InputError(
            f"{where}: only {after} samples follow the flash, which is at time 0.",
            f"Give at least {_FEWEST_SAMPLES}, with times counted from the flash.",
        )
    if (is_flash and time_s[-1] > _LONGEST_SWEEP_S) or time_s[0] > time_s[-1] / 2:
        raise InputError(
            f"{where}: time runs from {time_s[0]:g} to {time_s[-1]:g} s, which is not one flash "
            "response.",
            "Count time from each flash, in seconds (or head the column time_ms).",
        )
    if not np.ptp(rows["response"].to_numpy()):
        raise InputError(
            f"{where}: the response never changes.", "Check the column, or leave the sweep out."
        )


def _check_flashes(light: dict[str, Array], source: str) -> None:
    if "flash" in light and not light["flash"].any():
        raise InputError(
            f"{source}: every flash is 0.",
            "Give the flash strengths, or drop the column if they are unknown.",
        )
    if "flash" not in light and light["background"].any():
        raise InputError(
            f"{source} has backgrounds but no flash column, and one gain cannot scale both.",
            "Add the flash strengths, or keep the dark sweeps with --where background=0.",
        )
