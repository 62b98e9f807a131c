"""The answer, in sentences for a paper's Results."""

from __future__ import annotations

import numpy as np
import xarray as xr

from melanozoo.melanopsin.kinetics.pulse_response import standard_pulse
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.model import FittedModel, differs, estimate, ratio_sentence, three_digits
from melanozoo.phrases import counted, in_prose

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
