"""What a fit says: its findings, its notes and its methods paragraph."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from melanozoo.melanopsin.inference.problem import KineticProblem, exercised
from melanozoo.melanopsin.kinetics.derived import standard_pulse
from melanozoo.melanopsin.kinetics.rates import lag_is_slower, switches_on_faster
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.melanopsin.recording.photocurrents import Photocurrents
from melanozoo.melanopsin.results.curves import CellDraws
from melanozoo.model import (
    POSITIVE,
    FittedModel,
    Priors,
    differs,
    estimate,
    ratio_sentence,
    three_digits,
)
from melanozoo.phrases import counted, in_prose
from melanozoo.population import convergence
from melanozoo.stats.identifiability import CENTRAL_90, TANGLED_BEYOND, tangled_pairs, width_ratio

_MOST_GROUPS = 3
_SAGS_BELOW = 0.97
_TELLING_LAG = 0.5  # of the rise's time constant


def findings(fit: FittedModel) -> list[str]:
    posterior = fit.posterior
    pooled = "population_rate" in posterior
    groups = fit.metadata["species" if pooled else "cells"]
    sentences = []
    if "peak_nm" in posterior:
        on, off = (estimate(posterior["peak_nm"].sel(direction=way)) for way in ("on", "off"))
        sentences.append(f"The action spectrum peaked at {on} for switching on, and {off} for off.")
    sentences += [_response(fit, index, pooled) for index in range(min(len(groups), _MOST_GROUPS))]
    sentences += _telling_lag(posterior)
    if "species_ratio" in posterior and len(groups) > 1:
        sentences += _differences(posterior["species_ratio"], fit.metadata["reference"])
    elif "peak_nm" not in posterior:
        sentences += _rates(fit, posterior["population_rate" if pooled else "rate"][:, :, 0])
    if len(groups) > _MOST_GROUPS:
        sentences.append(f"The table has the other {len(groups) - _MOST_GROUPS} groups.")
    return sentences


def measured_peak(fit: FittedModel) -> str:
    """What stands when the kinetics do not."""
    span, unit = np.array(fit.metadata["span"]), fit.unit("current") or "current units"
    if fit.options["rescale"] != "none":
        return ""
    size = " to ".join(dict.fromkeys(map(three_digits, (span.min(), span.max()))))
    return f"The measured size of the response, {size} {unit}, needs no model and may be quoted."


def _response(fit: FittedModel, index: int, pooled: bool) -> str:
    prefix, metadata = "population_" * pooled, fit.metadata
    own = {
        name: fit.posterior[prefix + name][:, :, index]
        for name in ("peak", "steady_over_peak", "tau_on_s", "tau_off_s")
        if prefix + name in fit.posterior
    }
    parts = [f"rose with a time constant of {_time(own['tau_on_s'])}"]
    parts[0] += f" to {estimate(own['peak'])}" * (fit.options["rescale"] == "none")
    if own["steady_over_peak"].median() < _SAGS_BELOW:
        parts.append(f"sagged to {estimate(100 * own['steady_over_peak'], '%')} of that")
    if "tau_off_s" in own:
        parts.append(f"decayed in the dark with a time constant of {_time(own['tau_off_s'])}")
    pulse_s = standard_pulse(Stretches.from_dataset(fit.group("constant_data"))).duration_s[0]
    whose = "the current"
    if pooled:
        cells = counted(list(metadata["cell_species"]).count(index), "cell")
        group = f"{metadata['species'][index]} " * (len(metadata["species"]) > 1)
        whose = f"the typical {group}current ({cells})"
    return f"Under a {pulse_s:.3g} s pulse, {whose} {in_prose(parts)}."


def _telling_lag(posterior: xr.Dataset) -> list[str]:
    """Where a reader would not find the quoted rise and peak in the recording."""
    if "lag_s" not in posterior:
        return []
    lag_s = posterior["lag_s"].mean("cell")
    if lag_s.median() < _TELLING_LAG * posterior["tau_on_s"].mean("cell").median():
        return []
    return [
        f"That leaves out a lag of {_time(lag_s)}, which the fit puts down to the rig: the "
        "recorded current rose more slowly, and any brief peak in it was lower."
    ]


def _rates(fit: FittedModel, rates: xr.DataArray) -> list[str]:
    decided = [name for name in rates["transition"].values if name in fit.metadata["decided"]]
    parts = [f"{name} {estimate(rates.sel(transition=name))}" for name in decided]
    if not parts:
        return ["The data decide no single rate: quote the time constants."]
    return [f"The rates that the data decide are {in_prose(parts, most=8)}."]


def _differences(ratio: xr.DataArray, reference: int) -> list[str]:
    species = [str(name) for name in ratio["species"].values]
    pairs = [
        (s, str(t)) for s in species if s != species[reference] for t in ratio["transition"].values
    ]
    clear = [(s, t) for s, t in pairs if differs(ratio.sel(species=s, transition=t), 1)]
    sentences = [
        ratio_sentence(f"The rate {t}", s, species[reference], ratio.sel(species=s, transition=t))
        for s, t in clear[:_MOST_GROUPS]
    ]
    if len(clear) > _MOST_GROUPS:
        return [*sentences, f"In all, {len(clear)} rates differ: see species_ratio."]
    if len(clear) < len(pairs):
        other = "other " * bool(clear)
        sentences.append(f"No {other}rate differed clearly from that in {species[reference]}.")
    return sentences


def _time(seconds: xr.DataArray) -> str:
    return estimate(seconds, "s") if seconds.median() >= 0.1 else estimate(1e3 * seconds, "ms")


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


_SHARE_OF_PRIOR_WIDTH = 0.45
_WORTH_NAMING = 0.025  # of the posterior: enough to reach into a 95% interval


def undecided(cells: CellDraws, priors: Priors) -> list[str]:
    """The rates whose interval, in the median cell, the prior sets much of."""
    draws = dict(zip(cells.scheme.names, np.moveaxis(cells.values, -1, 0), strict=True))
    return [
        name
        for name in cells.scheme.reported
        if width_ratio(draws[name], priors[name].quantile(CENTRAL_90, POSITIVE))
        > _SHARE_OF_PRIOR_WIDTH
    ]


def notes(cells: CellDraws, labels: Sequence[str], loose: Sequence[str]) -> list[str]:
    """`loose` has the `undecided` rates."""
    return _mirror_notes(cells, labels) + _slow_lag_notes(cells, labels) + _open_rates(cells, loose)


def _open_rates(cells: CellDraws, loose: Sequence[str]) -> list[str]:
    """Judged on the posterior of the median cell."""
    draws = dict(zip(cells.scheme.names, np.moveaxis(cells.values, -1, 0), strict=True))
    found = []
    if loose:
        found.append(
            f"The data say little of {in_prose(loose)}, or give only a bound on one side: "
            "the prior sets much of the interval."
        )
    if pairs := tangled_pairs(draws | {"the gain": np.abs(cells.rig["gain"])}):
        found.append(
            f"This protocol can hardly tell {in_prose([f'{a} from {b}' for a, b in pairs])}: their "
            f"posterior correlation is beyond {TANGLED_BEYOND}. A second pulse or a second "
            "intensity would help."
        )
    return found


def _slow_lag_notes(cells: CellDraws, labels: Sequence[str]) -> list[str]:
    """Where the draws take the rise for the rig's, and not the opsin's."""
    share = lag_is_slower(cells.scheme, cells.values, cells.rig["lag_s"]).mean(axis=0)
    if not (whose := [c for c, own in zip(labels, share, strict=True) if own > _WORTH_NAMING]):
        return []
    return [
        f"The rise of {in_prose(whose)} may be the rig's lag, after a faster switch-on (up to "
        f"{share.max():.0%} of the draws). The intervals allow for that. If you know your rig's "
        "lag, give it as a prior on lag_s."
    ]


def _mirror_notes(cells: CellDraws, labels: Sequence[str]) -> list[str]:
    """Where the draws hold both solutions of three states."""
    if not cells.scheme.has_mirror:
        return []
    share = switches_on_faster(cells.scheme, np.log(cells.values)).mean(axis=0)
    if not (both := np.minimum(share, 1 - share) > _WORTH_NAMING).any():
        return []
    example = int(both.argmax())
    whose = in_prose([label for label, has in zip(labels, both, strict=True) if has])
    return [
        f"Two sets of rates fit {whose}, and the "
        f"intervals hold both: a fast switch-on with a slow step into E ({share[example]:.0%} "
        f"of the draws of {labels[example]}), and the reverse. They give the same current "
        "under one pulse from rest, and a mean may lie between them: quote the time constants "
        "instead. Further pulses before the cell recovers part them."
    ]
