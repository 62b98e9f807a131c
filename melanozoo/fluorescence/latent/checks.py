"""Checks of a `fluorescence-gp` fit's approximation, limits and resolution."""

from __future__ import annotations

import dataclasses

import numpy as np

from melanozoo.fluorescence.gp.bumps import Regression, Signal
from melanozoo.fluorescence.inference.latent import HYPERPARAMETERS, LARGEST_RATIO, Estimate
from melanozoo.fluorescence.results.latent import LatentPosterior
from melanozoo.model import Check, FittedModel

_LARGEST_SERIES_ERROR = 0.15
_LARGEST_LOST_VARIANCE = 0.02
_ROOM = 1.05  # a factor within which a value is at its limit
_FEWEST_STEPS = 0.7
_MORE_BASIS = "Leave out --set basis_size, or raise it."


def _typical(fit: FittedModel) -> Estimate:
    posterior = fit.posterior
    return Estimate(*(float(np.median(posterior.variables[name].data)) for name in HYPERPARAMETERS))


def refinement_change(signal: Signal) -> float:
    """In the log evidence, with a third more bumps."""
    regression, scales = signal.regression, (signal.signal_sd, signal.noise_sd)
    finer = Regression(regression.frames, dataclasses.replace(regression.bumps, refinement=4 / 3))
    return abs(finer.log_evidence(*scales) - regression.log_evidence(*scales))


def approximation_check(fit: FittedModel) -> Check:
    if (error := fit.metadata.get("series_error")) is not None:
        finding = (
            f"At the draws, the error of the {fit.metadata['basis_size']:,} basis functions is "
            f"{error:.2f} of what the data can detect (limit: {_LARGEST_SERIES_ERROR})."
        )
        return Check("approximation", error < _LARGEST_SERIES_ERROR, finding, _MORE_BASIS, error)

    if fit.options["approximation"] == "inducing":
        typical, posterior = _typical(fit), LatentPosterior.of(fit)
        frames = posterior.frames_for(0)
        regression = posterior.approximation.regression(frames, typical.lengthscale)
        lost = (
            regression.variance_lost / frames.samples * (typical.signal_sd / typical.noise_sd) ** 2
        )
        finding = (
            f"The variance that the inducing inputs leave out is {lost:.1%} of the noise's "
            f"(limit: {_LARGEST_LOST_VARIANCE:.0%})."
        )
        return Check("approximation", lost < _LARGEST_LOST_VARIANCE, finding, _MORE_BASIS, lost)
    if fit.options["basis_size"] and _typical(fit).lengthscale < _ROOM * fit.metadata["limits"][0]:
        finding = "The lengthscale is the shortest that so few basis functions allow."
        return Check("approximation", False, finding, _MORE_BASIS)

    change = fit.metadata["refinement_change"]
    limit = max(1.0, 1e-3 * fit.group("observed_data").sizes["sample"])
    finding = (
        f"A third more basis functions change the log evidence by {change:.2g} (limit: {limit:g})."
    )
    advice = "The data have next to no noise; --set approximation=inducing may suit them."
    return Check("approximation", change < limit, finding, advice, change)


def limits_check(fit: FittedModel) -> Check:
    """Does the mode, or more than a trace of the posterior, press on the ranges considered?"""
    lengthscale, signal, noise = (fit.posterior[name].to_numpy() for name in HYPERPARAMETERS)
    shortest, longest = fit.metadata["limits"]
    kind = "that its basis holds" if "series_error" in fit.metadata else "searched"
    span = f"the range {kind}, {shortest:.3g} to {longest:.3g} s"
    if np.mean((lengthscale < _ROOM * shortest) | (lengthscale > longest / _ROOM)) > 0.025:
        advice = _MORE_BASIS if fit.options["basis_size"] else "Widen the prior on lengthscale_s."
        return Check("limits", False, f"The lengthscale is at an end of {span}.", advice)
    if not _ROOM / LARGEST_RATIO < (ratio := np.median(signal / noise)) < LARGEST_RATIO / _ROOM:
        finding = f"signal_sd / noise_sd is {ratio:.3g}, beyond what can be fitted."
        return Check("limits", False, finding, "Give raw samples, not a smoothed or flat trace.")
    return Check("limits", True, f"The lengthscale lies inside {span}.")


def resolution_check(fit: FittedModel) -> Check:
    steps = _typical(fit).lengthscale / fit.metadata["sampling_step"]
    return Check(
        "resolution",
        steps > _FEWEST_STEPS,
        f"The lengthscale spans {steps:.3g} sampling steps (needed: {_FEWEST_STEPS}).",
        "The signal changes faster than it was sampled: between the samples it is unknown, and "
        "with one trial it cannot be told from noise.",
        steps,
        advisory=True,
    )
