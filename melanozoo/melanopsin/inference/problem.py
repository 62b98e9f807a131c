"""What is fitted to a recording: the values that it can inform, and their default priors."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from melanozoo.melanopsin.kinetics.rates import Scheme, locate
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.melanopsin.recording.photocurrents import Photocurrents
from melanozoo.model import Prior, lognormal
from melanozoo.options import Options
from melanozoo.phrases import in_prose
from melanozoo.stats.arrays import Array

_LEAST_SAMPLES = 3
_RATE_LOG_SD = 2.0  # 95% within a factor of 50
_RELAXATIONS_IN_STRETCH = {"on": 10.0, "off": 3.0, "to_e": 3.0, "from_e": 3.0}
_DARK_RELAXATIONS = {"on": 0.3, "off": 3.0, "to_e": 1.0, "from_e": 1.0}
_SPREAD_PRIORS = {
    # No two cells are alike to a few per cent, and allowing it would only slow the sampler.
    **dict.fromkeys(("cell_sd", "coefficient_sd"), Prior("gamma", 2.5, 5)),
    "peak_sd": Prior("normal", 0, 0.05),
    "width_sd": Prior("normal", 0, 0.3),
}


@dataclass(frozen=True)
class KineticProblem:
    recording: Photocurrents
    scheme: Scheme
    pooled: bool
    """Whether the cells are drawn from a population."""
    options: Options
    notes: Sequence[str]
    reference: int
    """The place of the species that the others are compared with."""

    @cached_property
    def smoothing_s(self) -> Array:
        """Of each cell's curve. Like the lag, it belongs to the rig of noise=drift."""
        measured = np.array([cell.smoothing_s for cell in self.recording.binned])
        return measured * (self.options["noise"] == "drift")

    @cached_property
    def own_baselines(self) -> Array:
        """The sweeps that get a baseline of their own: a cell's later ones, after a pause."""
        light, samples = self.recording.stretches, self.recording.samples_in_stretch
        opening = np.flatnonzero(light.opens_sweep)
        after_pause = ~light.carries_on[opening] | (samples[opening - 1] == 0)
        is_later = np.diff(light.cell[opening], prepend=-1) == 0
        return is_later & after_pause & (self.options["noise"] == "drift")


def exercised(recording: Photocurrents) -> dict[str, Array]:
    """For each of the light's `conditions`: which cells were recorded in it."""
    light = recording.stretches
    # A pulse with no samples of its own still shows in those that follow it.
    seen = np.maximum(recording.samples_in_stretch, _LEAST_SAMPLES * light.lit)
    last_seen = np.zeros(len(recording.sweeps), int)
    last_seen[light.sweep[recording.stretch]] = recording.stretch
    seen = seen * (light.duration_s > 0) * (np.arange(len(light)) <= last_seen[light.sweep])
    return {
        name: np.bincount(light.cell, seen * applies) >= _LEAST_SAMPLES
        for name, applies in light.conditions.items()
    }


class Selection:
    """Those of the wanted values that a protocol can inform, and why the others are left out."""

    def __init__(self, recording: Photocurrents, wanted: Iterable[str]) -> None:
        self.names, self.seen = list(wanted), exercised(recording)
        self.notes: list[str] = []
        if not self.seen["green"].any():
            green = [name for name in self.names if name.startswith("green_")]
            self.leave_out(green, "There was no green light")

    def leave_out(self, dropped: list[str], cause: str, consequence: str = "") -> None:
        if dropped:
            self.names = [name for name in self.names if name not in dropped]
            verb = "are" if dropped[1:] else "is"
            self.notes.append(f"{cause}, so {in_prose(dropped)} {verb} left out{consequence}.")


def informed_rates(recording: Photocurrents, wanted: Iterable[str], options: Options) -> Selection:
    """For a scheme of R, M and perhaps E."""
    chosen = Selection(recording, wanted)
    names, seen = chosen.names, chosen.seen
    if not seen["dark"].any():
        # A dark rate also acts under any light that does not drive its step.
        driven = (name.split("_", 1) for name in names if name.startswith(("blue", "light")))
        is_hidden = {f"dark_{step}": True for _, step in driven}
        is_hidden |= {"dark_on": not seen["green"].any(), "dark_off": options["rescale"] == "none"}
        chosen.leave_out(
            [name for name in names if is_hidden.get(name)],
            "Nothing was recorded in the dark after light",
            " (taken as 0): the rates under light and the gain take up their effect",
        )
    for condition, cells in seen.items():
        if cells.any() and not cells.all():
            lacking = list(itertools.compress(recording.cells, ~cells))
            what = "dark period after light" if condition == "dark" else f"{condition} light"
            chosen.notes.append(
                f"There was no {what} for {in_prose(lacking)}: the {condition} rates given there "
                "come from the other cells of that species, or else from the prior."
            )
    return chosen


def kinetic_prior(name: str, light: Stretches) -> Prior:
    """Experimenters hold a light for a few relaxation times, whatever those are."""
    kind, step = name.split("_", 1)
    if kind == "width":
        return lognormal(50, 0.4)
    if kind == "peak":
        low, high = np.log(light.wavelengths_nm[[0, -1]])
        return Prior("lognormal", (low + high) / 2, max((high - low) / 3, 0.1))
    applies = light.conditions.get(kind, light.blue)
    if not (applies & (light.duration_s > 0)).any():
        applies = light.blue
    relaxations = (_DARK_RELAXATIONS if kind == "dark" else _RELAXATIONS_IN_STRETCH)[step]
    return lognormal(relaxations / light.typical_s(applies), _RATE_LOG_SD)


def shared_priors(problem: KineticProblem) -> dict[str, Prior]:
    """Those of the population, and those of the rig, which are scaled to each cell's current."""
    recording, options, priors = problem.recording, problem.options, {}
    if problem.pooled:
        spreads = (locate(name).spread for name in problem.scheme.reported)
        priors = {name: _SPREAD_PRIORS[name] for name in spreads}
    if options["initial"] == "free":
        priors["initial_mode" if problem.pooled else "initial"] = Prior("beta", 1, 3)
        if problem.pooled:
            priors["initial_concentration"] = Prior("lognormal", 3, 1)
    span, rise_s, pulse_s = np.transpose([(c.span, c.rise_s, c.pulse_s) for c in recording.binned])
    if options["rescale"] == "none":
        cells = zip(recording.binned, recording.polarity, strict=True)
        at_rest = [sign * np.quantile(sign * cell.bins.current, 0.05) for cell, sign in cells]
        priors["gain"] = lognormal(1.3 * span, 1)
        priors["baseline"] = Prior("normal", at_rest, span)
    priors["sigma"] = lognormal(0.03 * span, 1.5)
    if options["light_timing"] == "auto":
        # The light's timing is known to a sample, and less well for a long pulse.
        scale_s = np.maximum(recording.step_s / 2, pulse_s / 1000)
        priors["light_shift_s"] = Prior("student_t", 4, 0, scale_s)
    if options["noise"] == "drift":
        light = recording.stretches
        pulses_long = np.bincount(light.cell, light.duration_s) / pulse_s
        priors |= {
            "rho": Prior("normal", 0.5, 1),
            "drift_sd": lognormal(0.003 * span, 1.3),
            "leak": Prior("normal", 0, 0.04 * span),
            # Within one pulse, rundown looks like a sag: it may explain only a few per cent there.
            "rundown": Prior("normal", 0, np.minimum(0.015 * pulses_long, 0.1)),
            # A slow lag after a fast opsin looks much like the reverse: the lag is the faster.
            "lag_s": Prior("gamma", 1.5, 7.5 / rise_s),
        }
    return priors
