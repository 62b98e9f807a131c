"""What a fit says: its findings, its notes and its methods paragraph."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

import numpy as np
import xarray as xr

from melanozoo.melanopsin.inference.problem import KineticProblem, exercised
from melanozoo.melanopsin.kinetics.photocycle import HALF, Photocycle
from melanozoo.melanopsin.kinetics.rates import SpectralScheme
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.melanopsin.results.curves import CellDraws
from melanozoo.melanopsin.results.metadata import KineticMetadata
from melanozoo.model import Check, FittedModel, differs, estimate, ratio_sentence, three_digits
from melanozoo.phrases import counted, in_prose
from melanozoo.population import convergence
from melanozoo.stats.identifiability import TANGLED_BEYOND, tangled_pairs

_MOST_GROUPS = 3
_SAGS_BELOW = 0.97
_TELLING_LAG = 0.5  # of the rise's time constant
_WORTH_NAMING = 0.025  # of the posterior: enough to reach into a 95% interval


def findings(fit: FittedModel) -> list[str]:
    posterior, metadata, sentences = fit.posterior, KineticMetadata.of(fit), []
    groups = len(metadata.species)
    if has_spectra := isinstance(metadata.scheme, SpectralScheme):
        on, off = (estimate(posterior["peak_nm"].sel(direction=way)) for way in ("on", "off"))
        sentences.append(f"The action spectrum peaked at {on} for switching on, and {off} for off.")
    sentences += [_response(fit, metadata, index) for index in range(min(groups, _MOST_GROUPS))]
    # Where a reader would not find the quoted rise and peak in the recording
    lag_s = posterior.get("lag_s", 0 * posterior["sigma"]).mean("cell")
    if lag_s.median() >= _TELLING_LAG * posterior["tau_on_s"].mean("cell").median():
        sentences.append(
            f"That leaves out a lag of {_time(lag_s)}, which the fit puts down to the rig: the "
            "recorded current rose more slowly, and any brief peak in it was lower."
        )
    if groups > 1:
        sentences += _differences(posterior["species_ratio"], metadata.species[metadata.reference])
    elif not has_spectra:
        rates = posterior["population_rate" if metadata.pooled else "rate"][:, :, 0]
        sentences.append(_decided_rates(rates, metadata.decided))
    if groups > _MOST_GROUPS:
        sentences.append(f"The table has the other {groups - _MOST_GROUPS} groups.")
    return sentences


def still_quotable(fit: FittedModel, failed: Sequence[Check]) -> str:
    """What stands when the kinetics do not."""
    span, unit = KineticMetadata.of(fit).span, fit.unit("current") or "current units"
    if fit.options["rescale"] != "none":
        return ""
    size = " to ".join(dict.fromkeys(map(three_digits, (span.min(), span.max()))))
    return f"The measured size of the response, {size} {unit}, needs no model and may be quoted."


def _response(fit: FittedModel, metadata: KineticMetadata, index: int) -> str:
    prefix = "population_" * metadata.pooled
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
    pulse_s, whose = Stretches.of(fit).standard_pulse().duration_s[0], "the current"
    if metadata.pooled:
        group = f"{metadata.species[index]} " * (len(metadata.species) > 1)
        cells = counted(np.sum(metadata.cell_species == index), "cell")
        whose = f"the typical {group}current ({cells})"
    return f"Under a {pulse_s:.3g} s pulse, {whose} {in_prose(parts)}."


def _decided_rates(rates: xr.DataArray, decided: Sequence[str]) -> str:
    names = [name for name in rates["transition"].values if name in decided]
    if parts := [f"{name} {estimate(rates.sel(transition=name))}" for name in names]:
        return f"The rates that the data decide are {in_prose(parts, most=8)}."
    return "The data decide no single rate: quote the time constants."


def _differences(ratio: xr.DataArray, reference: str) -> list[str]:
    others = ratio.drop_sel(species=reference)
    pairs = {
        (species, name): others.sel(species=species, transition=name)
        for species in others["species"].values
        for name in others["transition"].values
    }
    clear = [pair for pair, draws in pairs.items() if differs(draws, 1)]
    sentences = [
        ratio_sentence(f"The rate {name}", species, reference, pairs[species, name])
        for species, name in clear[:_MOST_GROUPS]
    ]
    if len(clear) > _MOST_GROUPS:
        return [*sentences, f"In all, {len(clear)} rates differ: see species_ratio."]
    if len(clear) < len(pairs):
        other = "other " * bool(clear)
        sentences.append(f"No {other}rate differed clearly from that in {reference}.")
    return sentences


def _time(seconds: xr.DataArray) -> str:
    return estimate(seconds, "s") if seconds.median() >= 0.1 else estimate(1e3 * seconds, "ms")


def recording_notes(problem: KineticProblem, shown: int) -> Iterator[str]:
    recording, light = problem.recording, problem.recording.stretches
    if recording.brightest is not None:
        saturates = HALF in problem.scheme.names
        shape = "follows a Hill curve of" if saturates else "is taken as proportional to"
        yield (
            f"Rates under light are those at the highest intensity, {recording.brightest:.4g}; "
            f"what light adds {shape} its intensity."
        )
    if (count := len(light.wavelengths_nm)) > 1 and not isinstance(problem.scheme, SpectralScheme):
        yield (
            f"The file has {count} wavelengths, which this model takes as one light. Choose one "
            f"with --where wavelength_nm=...{', or fit melanopsin-wavelength.' * (count > 2)}"
        )
    yield (
        f"The peak and the time constants are those of the opsin itself under one "
        f"{light.standard_pulse().duration_s[0]:.3g} s pulse from rest, without the rig's lag."
    )
    yield from _cleaning_notes(problem)
    if carried := int(light.carries_on.sum()):
        yield (
            f"{counted(carried, 'sweep')} carried on from the state that the sweep before had "
            "left. To start each at rest, use --set carry_over=no."
        )
    if len(set(recording.polarity)) > 1:
        inward = _those(recording.cells, recording.polarity < 0)
        yield f"Light lowers the current of {inward}, and raises that of the rest."
    if problem.options["rescale"] == "percentile":
        yield (
            "Each cell's current was rescaled so that its central 95% spans 0 to 1; sigma and the "
            "plots are on that scale."
        )
    elif problem.options["initial"] == "free" and not exercised(recording)["green"].any():
        yield (
            "With a free initial state and no green light, the data cannot part the baseline from "
            "activity in the dark: dark_on and the equilibrium lean on their priors."
        )
    lone = _those(recording.species, np.bincount(recording.cell_species) == 1)
    if problem.pooled and lone:
        yield (
            f"There is only one cell of {lone}. The population rates there are as "
            "uncertain as cells differ (cell_sd), which comes from other species or the prior."
        )
    if shown < len(recording.current):
        yield (
            f"All {len(recording.current):,} samples were fitted. The checks, plots and replicates "
            f"use {shown:,} of them, most densely after the light changes."
        )


def _those(labels: Sequence[str], holds: Iterable[object]) -> str:
    """In prose, or nothing where there are none."""
    return in_prose(chosen) if (chosen := list(compress(labels, holds))) else ""


def _cleaning_notes(problem: KineticProblem) -> Iterator[str]:
    labels, binned = problem.recording.cells, problem.recording.binned
    if any(blips := [cell.blips for cell in binned]):
        yield (
            f"Blips were set aside: {counted(sum(blips), 'sample')} of {_those(labels, blips)}, "
            "far from those around them. The plots still show them."
        )
    if any(hums := [cell.hum for cell in binned]):
        hz, amplitude = max(filter(None, hums), key=lambda hum: hum[1])
        yield (
            f"Mains hum at {hz:.1f} Hz, with an amplitude of up to {amplitude:.2g}, was taken "
            f"out of {_those(labels, hums)} before fitting."
        )
    if smoothed := _those(labels, problem.smoothing_s):
        yield (
            f"The noise of {smoothed} shows a low-pass filter that smooths over "
            f"up to {1e3 * problem.smoothing_s.max():.2g} ms (the sd of its kernel). The fitted "
            "curve is smoothed likewise, so that the rates leave the filter out."
        )


def notes_on_draws(problem: KineticProblem, cells: CellDraws, decided: list[str]) -> Iterator[str]:
    """Second solutions, rates that the protocol left open, and light that was mistimed."""
    scheme, labels = problem.scheme, problem.recording.cells
    if scheme.mirror:
        on, to_e, from_e = cells.values.T[scheme.mirror]
        share = (on > to_e + from_e).mean(axis=1)
        if (both := np.minimum(share, 1 - share) > _WORTH_NAMING).any():
            yield (
                f"Two sets of rates fit {_those(labels, both)}, and the intervals hold both: a "
                f"fast switch-on with a slow step into E ({share[both.argmax()]:.0%} of the draws "
                f"of {labels[both.argmax()]}), and the reverse. They give the same current under "
                "one pulse from rest, and a mean may lie between them: quote the time constants "
                "instead. Further pulses before the cell recovers part them."
            )
    lag_is_slower = cells.values[..., scheme.switches_on].sum(axis=-1) * cells.rig["lag_s"] > 1
    if whose := _those(labels, (share := lag_is_slower.mean(axis=0)) > _WORTH_NAMING):
        yield (
            f"The rise of {whose} may be the rig's lag, after a faster switch-on (up to "
            f"{share.max():.0%} of the draws). The intervals allow for that. If you know your "
            "rig's lag, give it as a prior on lag_s."
        )
    if loose := [name for name in scheme.reported if name not in decided]:
        yield (
            f"The data say little of {in_prose(loose)}, or give only a bound on one side: "
            "the prior sets much of the interval."
        )
    if pairs := tangled_pairs(scheme.by_name(cells.values) | {"the gain": abs(cells.rig["gain"])}):
        yield (
            f"This protocol can hardly tell {in_prose([f'{a} from {b}' for a, b in pairs])}: their "
            f"posterior correlation is beyond {TANGLED_BEYOND}. A second pulse or a second "
            "intensity would help."
        )
    low, shift_s, high = np.quantile(cells.rig["light_shift_s"], [0.005, 0.5, 0.995], axis=0)
    if (moved := (low > 0) | (high < 0)).any():
        most = np.abs(shift_s * moved).argmax()
        is_at_limit = bool(abs(shift_s[most]) > 0.9 * problem.recording.binned[most].reach_s)
        yield (
            f"The light of {_those(labels, moved)} does not change just when its rows say, but up "
            f"to {1e3 * abs(shift_s[most]):.2g} ms {'later' if shift_s[most] > 0 else 'earlier'}, "
            "as after averaging, filtering or a shutter. The intervals allow for that."
        ) + " That is as far as the fit can move it: check the light's times." * is_at_limit


def methods(fit: FittedModel) -> str:
    return " ".join(filter(None, _methods(fit, KineticMetadata.of(fit))))


def _methods(fit: FittedModel, metadata: KineticMetadata) -> Iterator[str]:
    scheme, resting, states = metadata.scheme, "R", "a resting state R and an active state M"
    if isinstance(scheme, Photocycle):
        resting, conducting = scheme.diagram.states[0], scheme.diagram.conducting
        states = (
            f"the states {in_prose(scheme.diagram.states, 8)}, where M is the occupancy of "
            f"{in_prose(conducting, 8)}{', weighted by conductance' * (len(conducting) > 1)}"
        )
    elif scheme.states == 3:
        states = (
            "a resting state R, an active state M and a silent state E, with no step from R to E"
        )
    yield (
        f"We modelled {metadata.samples:,} samples from {counted(len(metadata.cells), 'cell')} by "
        f"first-order steps between {states} (after Ehinger et al. 2016), solved exactly in each "
        "stretch of constant light."
    )
    if isinstance(scheme, SpectralScheme):
        shape = "Gaussian" if scheme.gaussian else "Govardovskii et al. (2000) A1"
        yield f"Light added to the steps into M by one {shape} spectrum,"
        yield "and to those out of M by another."
    yield f"The rates fitted were {in_prose(scheme.transitions, most=20)}."
    if fit.options["initial"] == "rest":
        yield f"The opsin was wholly in {resting} until the first light."
    else:
        yield "The active fraction at the start of a sweep was unknown."
    if fit.options["rescale"] == "none":
        yield "The current was linear in M, with a gain and a baseline for each cell,"
    else:
        yield "The current, rescaled between its 2.5th and 97.5th percentiles, was M,"
    yield f"plus {'AR(1)' if 'rho' in fit.posterior else 'independent'} Gaussian noise."
    if Stretches.of(fit).carries_on.any():
        yield "Sweeps carried on from the state that the sweep before had left."
    if "drift_sd" in fit.posterior:
        yield (
            "It followed M through a first-order lag, with a linear leak and rundown, a baseline "
            "that walked at random, and a floor under the error of each bin."
        )
    if smoothing_s := metadata.smoothing_s.max():
        yield (
            "The curve was smoothed as the noise showed the recording to have been, by a kernel "
            f"with an sd of up to {1e3 * smoothing_s:.2g} ms."
        )
    if "light_shift_s" in fit.posterior:
        yield "The timing of each cell's light was a parameter."
    if bins := fit.group("constant_data").sizes.get("bin"):
        yield (
            f"The samples were averaged in {bins:,} bins that widened after each change of light, "
            "and their scatter within the bins measured the fast noise."
        )
    if lead_s := metadata.light_lead_s.max():
        yield (
            f"Changes of light were advanced by up to {1e3 * lead_s:.2g} ms, to where each cell's "
            "rising edge extrapolated to its baseline."
        )
    if metadata.pooled:
        centre = "for each species " * (len(metadata.species) > 1)
        yield (
            f"Cells' log parameters were multivariate normal, with a mean {centre}and one "
            "covariance, whose correlation matrix had an LKJ(2) prior."
        )
    yield convergence.methods(fit)
    if isinstance(scheme, Photocycle):
        shape = "followed a Hill curve of" if HALF in scheme.names else "was proportional to"
        yield f"What light added to a rate {shape} its intensity."
