"""What a fit says of itself: its notes and its methods paragraph."""

from __future__ import annotations

import numpy as np

from melanozoo.melanopsin.inference.problem import KineticProblem, exercised
from melanozoo.melanopsin.kinetics.pulse_response import standard_pulse
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.melanopsin.recording.photocurrents import Photocurrents
from melanozoo.melanopsin.results.curves import CellDraws
from melanozoo.model import FittedModel
from melanozoo.phrases import counted, in_prose
from melanozoo.population import convergence


def recording_notes(problem: KineticProblem, shown: int) -> list[str]:
    recording, notes = problem.recording, []
    light = recording.stretches
    if recording.brightest is not None:
        saturates = "half_intensity" in problem.scheme.names
        shape = "follows a Hill curve of" if saturates else "is taken as proportional to"
        notes.append(
            f"Rates under light are those at the highest intensity, {recording.brightest:.4g}; "
            f"what light adds {shape} its intensity."
        )
    wavelengths = np.unique(light.wavelength_nm[light.blue])
    if len(wavelengths) > 1 and "peak_on_nm" not in problem.scheme.names:
        notes.append(
            f"The file has {len(wavelengths)} wavelengths, which this model takes as one light. "
            "Choose one with --where wavelength_nm=..."
            + (", or fit melanopsin-wavelength." if len(wavelengths) > 2 else "")
        )
    notes.append(
        f"The peak and the time constants are those of the opsin itself under one "
        f"{standard_pulse(light).duration_s[0]:.3g} s pulse from rest, without the rig's lag."
    )
    notes += _cleaning_notes(problem)
    if carried := int(light.carries_on.sum()):
        notes.append(
            f"{counted(carried, 'sweep')} carried on from the state that the sweep before had "
            "left. To start each at rest, use --set carry_over=no."
        )
    if len(set(recording.polarity)) > 1:
        inward = [
            c for c, sign in zip(recording.cells, recording.polarity, strict=True) if sign < 0
        ]
        notes.append(
            f"Light lowers the current of {in_prose(inward)}, and raises that of the rest."
        )
    if problem.options["rescale"] == "percentile":
        notes.append(
            "Each cell's current was rescaled so that its central 95% spans 0 to 1; sigma and the "
            "plots are on that scale."
        )
    elif not (recording.starts_at_rest or exercised(recording)["green"].any()):
        notes.append(
            "With a free initial state and no green light, the data cannot part the baseline from "
            "activity in the dark: dark_on and the equilibrium lean on their priors."
        )
    lone = [s for k, s in enumerate(recording.species) if np.sum(recording.cell_species == k) == 1]
    if problem.pooled and lone:
        notes.append(
            f"There is only one cell of {in_prose(lone)}. The population rates there are as "
            "uncertain as cells differ (cell_sd), which comes from other species or the prior."
        )
    if shown < len(recording.current):
        notes.append(
            f"All {len(recording.current):,} samples were fitted. The checks, plots and replicates "
            f"use {shown:,} of them, most densely after the light changes."
        )
    return notes


def _cleaning_notes(problem: KineticProblem) -> list[str]:
    recording = problem.recording
    cells, notes = dict(zip(recording.cells, recording.binned, strict=True)), []
    if blips := {label: cell.blips for label, cell in cells.items() if cell.blips}:
        notes.append(
            f"Blips were set aside: {counted(sum(blips.values()), 'sample')} of "
            f"{in_prose(list(blips))}, far from those around them. The plots still show them."
        )
    if hums := {label: cell.hum for label, cell in cells.items() if cell.hum}:
        hz, amplitude = max(hums.values(), key=lambda hum: hum[1])
        notes.append(
            f"Mains hum at {hz:.1f} Hz, with an amplitude of up to {amplitude:.2g}, was taken "
            f"out of {in_prose(list(hums))} before fitting."
        )
    if smoothed := [label for label, s in zip(cells, problem.smoothing_s, strict=True) if s]:
        notes.append(
            f"The noise of {in_prose(smoothed)} shows a low-pass filter that smooths over "
            f"up to {1e3 * problem.smoothing_s.max():.2g} ms (the sd of its kernel). The fitted "
            "curve is smoothed likewise, so that the rates leave the filter out."
        )
    return notes


def timing_notes(recording: Photocurrents, cells: CellDraws) -> list[str]:
    low, median, high = np.quantile(cells.rig["light_shift_s"], [0.005, 0.5, 0.995], axis=0)
    if not (moved := np.flatnonzero((low > 0) | (high < 0))).size:
        return []
    most = moved[np.abs(median[moved]).argmax()]
    note = (
        f"The light of {in_prose([recording.cells[k] for k in moved])} does not change just when "
        f"its rows say, but up to {1e3 * abs(median[most]):.2g} ms "
        f"{'later' if median[most] > 0 else 'earlier'}, as after averaging, filtering or a "
        "shutter. The intervals allow for that."
    )
    if abs(median[most]) > 0.9 * recording.binned[most].reach_s:
        note += " That is as far as the fit can move it: check the light's times."
    return [note]


def methods(fit: FittedModel, states: str = "", resting: str = "R") -> str:
    """`states` describes them, where they are not R, M and E."""
    metadata, options = fit.metadata, fit.options
    cells = len(metadata["cells"])
    states = states or (
        "a resting state R and an active state M"
        if metadata["states"] == 2
        else "a resting state R, an active state M and a silent state E, with no step from R to E"
    )
    sentences = [
        f"We modelled {metadata['samples']:,} samples from {counted(cells, 'cell')} by "
        f"first-order steps between {states} (after Ehinger et al. 2016), solved exactly in each "
        "stretch of constant light."
    ]
    if "peak_on_nm" in metadata["names"]:
        shape = (
            "Gaussian" if "width_on_nm" in metadata["names"] else "Govardovskii et al. (2000) A1"
        )
        sentences.append(
            f"Light added to the steps into M by one {shape} spectrum, and to those out of M by "
            "another."
        )
    sentences += [
        f"The rates fitted were {in_prose(list(fit.posterior['transition'].values), most=20)}.",
        f"The opsin was wholly in {resting} until the first light."
        if options["initial"] == "rest"
        else "The active fraction at the start of a sweep was unknown.",
        "The current was linear in M, with a gain and a baseline for each cell,"
        if options["rescale"] == "none"
        else "The current, rescaled between its 2.5th and 97.5th percentiles, was M,",
        f"plus {'AR(1)' if 'rho' in fit.posterior else 'independent'} Gaussian noise.",
    ]
    if Stretches.from_dataset(fit.group("constant_data")).carries_on.any():
        sentences.append("Sweeps carried on from the state that the sweep before had left.")
    if "drift_sd" in fit.posterior:
        sentences.append(
            "It followed M through a first-order lag, with a linear leak and rundown, a baseline "
            "that walked at random, and a floor under the error of each bin."
        )
    if smoothing_s := max(metadata.get("smoothing_s", [0])):
        sentences.append(
            "The curve was smoothed as the noise showed the recording to have been, by a kernel "
            f"with an sd of up to {1e3 * smoothing_s:.2g} ms."
        )
    if "light_shift_s" in fit.posterior:
        sentences.append("The timing of each cell's light was a parameter.")
    if bins := fit.group("constant_data").sizes.get("bin"):
        sentences.append(
            f"The samples were averaged in {bins:,} bins that widened after each change of light, "
            "and their scatter within the bins measured the fast noise."
        )
    if lead := max(metadata.get("light_lead_s", [0])):  # in the fits of 0.2.0
        sentences.append(
            f"Changes of light were advanced by up to {1e3 * lead:.2g} ms, to where each cell's "
            "rising edge extrapolated to its baseline."
        )
    if "population_rate" in fit.posterior:
        centre = "for each species " if len(metadata["species"]) > 1 else ""
        sentences.append(
            f"Cells' log parameters were multivariate normal, with a mean {centre}and one "
            f"covariance, whose correlation matrix had an LKJ(2) prior."
        )
    return " ".join([*sentences, convergence.methods(fit)]).strip()
