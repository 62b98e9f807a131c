"""What is fitted to a recording: the values that it can inform, and their default priors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from melanozoo.melanopsin.kinetics.rates import COEFFICIENTS, Scheme
from melanozoo.melanopsin.recording.photocurrents import Photocurrents
from melanozoo.model import Prior, lognormal
from melanozoo.options import Options
from melanozoo.phrases import in_prose
from melanozoo.stats.arrays import Array

_LEAST_SAMPLES = 3


@dataclass(frozen=True)
class KineticProblem:
    recording: Photocurrents
    scheme: Scheme
    pooled: bool
    """Whether the cells are drawn from a population."""
    options: Options
    notes: tuple[str, ...] = ()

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
    """For blue, green and the dark after light: which cells were recorded in it."""
    light = recording.stretches
    conditions = {"blue": light.blue, "green": light.green, "dark": ~light.lit & ~light.dormant}
    # A pulse with no samples of its own still shows in those that follow it.
    seen = np.maximum(recording.samples_in_stretch, _LEAST_SAMPLES * light.lit)
    last_seen = np.zeros(len(recording.sweeps), int)
    last_seen[light.sweep[recording.stretch]] = recording.stretch
    seen = seen * (light.duration_s > 0) * (np.arange(len(light)) <= last_seen[light.sweep])
    return {
        name: np.bincount(light.cell, seen * applies) >= _LEAST_SAMPLES
        for name, applies in conditions.items()
    }


def informed_rates(
    recording: Photocurrents, wanted: Iterable[str], options: Options
) -> tuple[tuple[str, ...], list[str]]:
    """Those of the wanted values that the protocol can inform, and why the others are left out."""
    seen, fits_gain = exercised(recording), options["rescale"] == "none"
    names, notes = list(wanted), []

    def leave_out(dropped: list[str], cause: str, consequence: str = "") -> None:
        if dropped := [name for name in dropped if name in names]:
            names[:] = [name for name in names if name not in dropped]
            verb = "is" if len(dropped) == 1 else "are"
            notes.append(f"{cause}, so {in_prose(dropped)} {verb} left out{consequence}.")

    if not seen["green"].any():
        leave_out([n for n in names if n.startswith("green_")], "There was no green light")
    if not seen["dark"].any():
        # A dark rate also acts under any light that does not drive its step.
        hidden = [
            name
            for name in names
            if name.startswith("dark_")
            and {"dark_on": not seen["green"].any(), "dark_off": fits_gain}.get(
                name,
                name.replace("dark", "blue") in names or name.replace("dark", "light") in names,
            )
        ]
        leave_out(
            hidden,
            "Nothing was recorded in the dark after light",
            " (taken as 0): the rates under light and the gain take up their effect",
        )
    for condition, cells in seen.items():
        if cells.any() and not cells.all():
            lacking = [label for label, has in zip(recording.cells, cells, strict=True) if not has]
            what = "dark period after light" if condition == "dark" else f"{condition} light"
            notes.append(
                f"There was no {what} for {in_prose(lacking)}: the {condition} rates given there "
                "come from the other cells of that species, or else from the prior."
            )
    return tuple(names), notes


_RATE_LOG_SD = 2.0  # 95% within a factor of 50
_RELAXATIONS_IN_STRETCH = {"on": 10.0, "off": 3.0, "to_e": 3.0, "from_e": 3.0}
_DARK_RELAXATIONS = {"on": 0.3, "off": 3.0, "to_e": 1.0, "from_e": 1.0}


def default_priors(problem: KineticProblem) -> dict[str, Prior]:
    rates = {name: _kinetic_prior(name, problem.recording) for name in problem.scheme.reported}
    return with_shared_priors(problem, rates)


def with_shared_priors(problem: KineticProblem, kinetic: dict[str, Prior]) -> dict[str, Prior]:
    """Those of the kinetics, with those of the population and the rig."""
    recording, priors = problem.recording, dict(kinetic)
    if problem.pooled:
        # No two cells are alike to a few per cent, and allowing it would only slow the sampler.
        priors["cell_sd"] = Prior("gamma", 2.5, 5)
        if "peak_on_nm" in priors:
            priors["peak_sd"] = Prior("normal", 0, 0.05)
        if "width_on_nm" in priors:
            priors["width_sd"] = Prior("normal", 0, 0.3)
    if not recording.starts_at_rest:
        priors["initial_mode" if problem.pooled else "initial"] = Prior("beta", 1, 3)
        if problem.pooled:
            priors["initial_concentration"] = Prior("lognormal", 3, 1)
    return priors | _rig_priors(problem)


def spread_slot(name: str) -> str:
    """The prior on a value's sd between cells."""
    if name.startswith(COEFFICIENTS):
        return "coefficient_sd"
    return f"{name.split('_')[0]}_sd" if name.endswith("_nm") else "cell_sd"


def _rig_priors(problem: KineticProblem) -> dict[str, Prior]:
    recording, options, span = problem.recording, problem.options, problem.recording.span
    priors = {}
    if options["rescale"] == "none":
        priors["gain"] = lognormal(1.3 * span, 1)
        priors["baseline"] = Prior("normal", recording.rest, span)
    priors["sigma"] = lognormal(0.03 * span, 1.5)
    if options["noise"] != "independent":
        priors["rho"] = Prior("normal", 0.5, 1)
    if options["light_timing"] == "auto":
        # The light's timing is known to a sample, and less well for a long pulse.
        scale_s = [max(cell.step_s / 2, cell.pulse_s / 1000) for cell in recording.binned]
        priors["light_shift_s"] = Prior("student_t", 4, 0, scale_s)
    if options["noise"] == "drift":
        rise_s, pulse_s = np.transpose([(c.rise_s, c.pulse_s) for c in recording.binned])
        light = recording.stretches
        pulses_long = np.bincount(light.cell, light.duration_s) / pulse_s
        priors |= {
            "drift_sd": lognormal(0.003 * span, 1.3),
            "leak": Prior("normal", 0, 0.04 * span),
            # Within one pulse, rundown looks like a sag: it may explain only a few per cent there.
            "rundown": Prior("normal", 0, np.minimum(0.015 * pulses_long, 0.1)),
            # A slow lag after a fast opsin looks much like the reverse: the lag is the faster.
            "lag_s": Prior("gamma", 1.5, 7.5 / rise_s),
        }
    return priors


def _kinetic_prior(name: str, recording: Photocurrents) -> Prior:
    """Experimenters hold a light for a few relaxation times, whatever those are."""
    light = recording.stretches
    kind, step = name.split("_", 1)
    if kind == "width":
        return lognormal(50, 0.4)
    if kind == "peak":
        low, high = np.log([(tested := light.wavelength_nm[light.blue]).min(), tested.max()])
        return Prior("lognormal", (low + high) / 2, max((high - low) / 3, 0.1))
    applies = {"dark": ~light.lit & ~light.dormant, "green": light.green}.get(kind, light.blue)
    if not (applies & (light.duration_s > 0)).any():
        applies = light.blue
    relaxations = (_DARK_RELAXATIONS if kind == "dark" else _RELAXATIONS_IN_STRETCH)[step]
    return lognormal(relaxations / light.typical_s(applies), _RATE_LOG_SD)
