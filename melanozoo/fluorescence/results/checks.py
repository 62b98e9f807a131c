"""Does the curve follow the trials, and is what they leave over the noise that was assumed?

The residuals are taken from one posterior draw, less what the noise's memory foretold and over its
sd. Under the model they are then independent normal values, however flexible the signal is. A check
fails only where the departure is both beyond chance and large enough to change the bands.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.special import ndtr

from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.model import Check, FittedModel
from melanozoo.stats.arrays import Array
from melanozoo.stats.residuals import measure_misfit, power_limits

WINDOW_LENGTHSCALES = 2.5
"""The area under the kernel: how long a stretch the signal averages over."""
_CHANCE = 3.5  # standard errors
_LARGEST_EXCESS = 1.25
_LARGEST_SD_RATIO = 1.75
_LARGEST_SKEW = 0.75
_LARGEST_MISFIT = 0.05
_LARGEST_GAIN_SD = 0.5
_TRIALS_ADVICE = "; given repeated trials, the default noise=trials allows for more"


def noise_checks(fit: FittedModel, windows: Sequence[float]) -> list[Check]:
    """`windows` are the times over which the model averages a trial's samples, in seconds."""
    trials, fitted = Trials.of(fit), fit.group("fitted")
    mean, used = fitted["mean"].to_numpy(), ~trials.artefact
    if trials.are_plain:
        residual = trials.value - fitted["draw_of_signal"].to_numpy()
    else:
        residual = fitted["innovation"].to_numpy()[used]
    residual = (residual - residual.mean()) / residual.std()
    checks = [
        _independence(residual, trials.time[used], trials.trial[used], windows, trials.differ),
        _evenness(residual, mean[used], "noise_growth" in trials.terms or trials.fixed_growth != 1),
        _symmetry(residual),
    ]
    if trials.differ:
        checks += [*_misfit(trials, fitted), *_likeness(fit)]
    return checks


def settled_check(fit: FittedModel) -> list[Check]:
    if fit.is_mcmc or not fit.metadata.get("terms"):
        return []
    settled = fit.metadata["settled"]
    finding = f"The signal's and the noise's estimates {'settled' if settled else 'kept moving'}."
    return [Check("turns", settled, finding, "Use --set method=nuts.")]


def _misfit(trials: Trials, fitted: xr.Dataset) -> list[Check]:
    """What the trials share and the curve misses. Neither memory nor growth can hide that."""
    used, mean = ~trials.artefact, fitted["mean"].to_numpy()
    place = trials.places()[used]
    residual, sd = (
        (trials.value - fitted["in_trial"].to_numpy())[used],
        fitted["noise_sd"].to_numpy()[used],
    )
    count = np.bincount(place)
    if not (repeated := count > 1).any():
        return []
    miss, time = (
        np.bincount(place, x)[repeated] / count[repeated] for x in (residual, trials.time[used])
    )
    scatter = np.bincount(place, residual**2)[repeated] / count[repeated] - miss**2
    size = max(float(np.ptp(mean)), float(sd.mean()))
    found = measure_misfit(miss, scatter / (count[repeated] - 1), count[repeated], size)
    where = f"; most near {time[found.place]:.3g} s" if found.rms else ""
    finding = (
        f"Beyond the noise, the curve misses the mean of the trials by {found.rms:.1%} of the "
        f"response, and surely by {found.at_least:.1%} (limit: {_LARGEST_MISFIT:.0%}){where}."
    )
    advice = (
        "The response is sharper in places than one lengthscale allows: try warp, or more effects."
    )
    return [Check("misfit", found.at_least < _LARGEST_MISFIT, finding, advice, found.rms)]


def _likeness(fit: FittedModel) -> list[Check]:
    if "gain_sd" not in fit.posterior:
        return []
    low, median = np.quantile(fit.posterior["gain_sd"].to_numpy(), [0.025, 0.5])
    finding = (
        f"The gain varies from trial to trial by {median:.0%}, and by {low:.0%} at least "
        f"(limit: {_LARGEST_GAIN_SD:.0%})."
    )
    advice = (
        "These trials are hardly repeats of one response. Is a stimulus or a condition left out?"
    )
    return [Check("like_trials", low < _LARGEST_GAIN_SD, finding, advice, float(median))]


def _independence(
    residual: Array, time: Array, trial: Array, windows: Sequence[float], differ: bool
) -> Check:
    """The bands assume that noise averages away over a window as independent noise would."""
    found = []
    for window in windows:
        step = ((time - time.min()) / window).astype(np.intp)
        group = np.unique(trial * (step.max() + 1) + step, return_inverse=True)[1]
        count = np.bincount(group)
        factor = math.sqrt(np.mean(np.bincount(group, residual) ** 2 / count))
        limit = math.sqrt(power_limits(len(count), _LARGEST_EXCESS**2, ndtr(-_CHANCE))[1])
        found.append((factor, limit))
    factor, limit = max(found, key=lambda pair: pair[0] / pair[1])
    return Check(
        "independent_noise",
        factor < limit,
        f"Averaged over stretches of a trial, the residuals are {factor:.2f} times as large as "
        f"independent noise would be (limit: {limit:.2f}).",
        "Trials differ by more than the model allows, so the bands are too narrow by that factor. "
        f"Remove slow drift, or fit each stimulus apart{'' if differ else _TRIALS_ADVICE}.",
        factor,
    )


def _evenness(residual: Array, signal: Array, grows: bool) -> Check:
    fifth = max(2, len(signal) // 5)
    order = np.argsort(signal, kind="stable")
    low, high = (np.sqrt(np.mean(residual[part] ** 2)) for part in (order[:fifth], order[-fifth:]))
    ratio = float(high / low)
    limit = max(_LARGEST_SD_RATIO, math.exp(_CHANCE / math.sqrt(fifth)))
    return Check(
        "even_noise",
        1 / limit < ratio < limit,
        f"The noise{', beyond its fitted growth,' * grows} is {ratio:.2f} times as large where the "
        "signal is highest as where it is "
        f"lowest (limits: {1 / limit:.2f} to {limit:.2f}).",
        "The bands are too narrow where the noise is large. Fit the square root or the "
        "logarithm of the fluorescence.",
        ratio,
    )


def _symmetry(residual: Array) -> Check:
    skew = float(np.mean(residual**3))
    limit = max(_LARGEST_SKEW, _CHANCE * math.sqrt(6 / len(residual)))
    return Check(
        "symmetric_noise",
        abs(skew) < limit,
        f"The residuals have a skewness of {skew:.2f} (limit: {limit:.2f}).",
        "The band with noise is off on one side; the latent band is little affected.",
        skew,
        advisory=True,
    )
