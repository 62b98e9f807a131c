"""Does the curve follow the trials, and is what they leave over the noise that was assumed?

The residuals are taken from one posterior draw, less what the noise's memory foretold and over its
sd. Under the model they are then independent normal values, however flexible the signal is. A check
fails only where the departure is both beyond chance and large enough to change the bands.
"""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.special import ndtr

from melanozoo.fluorescence.gp.kernels import LARGEST_RATIO, LatentScales
from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.results.effects import EffectMetadata
from melanozoo.fluorescence.results.latent import LatentMetadata
from melanozoo.fluorescence.results.posterior import RoiMetadata, trials_of
from melanozoo.model import Check, FittedModel
from melanozoo.stats.arrays import Array
from melanozoo.stats.residuals import measure_misfit, power_limits

_WINDOW_LENGTHSCALES = 2.5  # the area under the kernel: how long a stretch the signal averages over
_CHANCE = 3.5  # standard errors
_LARGEST_EXCESS = 1.25
_LARGEST_SD_RATIO = 1.75
_LARGEST_SKEW = 0.75
_LARGEST_MISFIT = 0.05
_LARGEST_GAIN_SD = 0.5
_TRIALS_ADVICE = "; given repeated trials, the default noise=trials allows for more"
_LARGEST_SERIES_ERROR = 0.15
_LARGEST_LOST_VARIANCE = 0.02
_ROOM = 1.05  # a factor within which a value is at its limit
_FEWEST_STEPS = 0.7
_MORE_BASIS = "Leave out --set basis_size, or raise it."
_LARGEST_EFFECT_ERROR = 0.05
_STEEPEST_SLOPE = 0.25


def latent_checks(fit: FittedModel) -> list[Check]:
    about, lengthscale = LatentMetadata.of(fit), np.median(fit.posterior["lengthscale_s"].data)
    steps = float(lengthscale / about.sampling_step)
    finding = f"The lengthscale spans {steps:.3g} sampling steps (needed: {_FEWEST_STEPS})."
    advice = (
        "The signal changes faster than it was sampled: between the samples it is unknown, and "
        "with one trial it cannot be told from noise."
    )
    resolution = Check("resolution", steps > _FEWEST_STEPS, finding, advice, steps, advisory=True)
    noise = _noise_checks(fit, [_WINDOW_LENGTHSCALES * lengthscale])
    return [_approximation(fit, about, lengthscale), resolution, *noise]


def _approximation(fit: FittedModel, about: LatentMetadata, lengthscale: float) -> Check:
    error, advice = about.approximation_error, _MORE_BASIS
    if about.kernel == "sinusoids":
        limit = _LARGEST_SERIES_ERROR
        finding = (
            f"At the draws, the error of the {about.basis_size:,} basis functions is {error:.2f} "
            f"of what the data can detect (limit: {limit})."
        )
    elif about.kernel == "inducing":
        limit = _LARGEST_LOST_VARIANCE
        finding = (
            f"The variance that the inducing inputs leave out is {error:.1%} of the noise's "
            f"(limit: {limit:.0%})."
        )
    elif about.basis_size and lengthscale < _ROOM * about.limits[0]:
        finding = "The lengthscale is the shortest that so few basis functions allow."
        return Check("approximation", False, finding, advice)
    else:
        limit = max(1.0, 1e-3 * fit.group("observed_data").sizes["sample"])
        finding = (
            f"A third more basis functions change the log evidence by {error:.2g} "
            f"(limit: {limit:g})."
        )
        advice = "The data have next to no noise; --set approximation=inducing may suit them."
    return Check("approximation", error < limit, finding, advice, error)


def latent_sampler_checks(fit: FittedModel) -> list[Check]:
    return [] if fit.prior_only else [_limits(fit), *_settled(fit)]


def _limits(fit: FittedModel) -> Check:
    """Does the mode, or more than a trace of the posterior, press on the ranges considered?"""
    lengthscale, signal, noise = (fit.posterior[name].to_numpy() for name in LatentScales._fields)
    about = LatentMetadata.of(fit)
    shortest, longest = about.limits
    kind = "that its basis holds" if about.kernel == "sinusoids" else "searched"
    span = f"the range {kind}, {shortest:.3g} to {longest:.3g} s"
    if np.mean((lengthscale < _ROOM * shortest) | (lengthscale > longest / _ROOM)) > 0.025:
        advice = _MORE_BASIS if fit.options["basis_size"] else "Widen the prior on lengthscale_s."
        return Check("limits", False, f"The lengthscale is at an end of {span}.", advice)
    if not _ROOM / LARGEST_RATIO < (ratio := np.median(signal / noise)) < LARGEST_RATIO / _ROOM:
        finding = f"signal_sd / noise_sd is {ratio:.3g}, beyond what can be fitted."
        return Check("limits", False, finding, "Give raw samples, not a smoothed or flat trace.")
    return Check("limits", True, f"The lengthscale lies inside {span}.")


def effect_checks(fit: FittedModel) -> list[Check]:
    about = EffectMetadata.of(fit)
    lost, edge = about.variance_lost, about.edge_error
    approximation = Check(
        "approximation",
        lost < _LARGEST_EFFECT_ERROR and edge < _LARGEST_EFFECT_ERROR,
        f"The {about.basis_size} basis functions leave out variance equal to {lost:.1%} of the "
        f"noise's, and are off by {edge:.1%} at the ends of a column (limits: 5%).",
        "Raise --set basis_size, or fit fewer effects. For a long, fast signal in time, fit "
        "fluorescence-gp.",
        lost,
    )
    lengthscales = fit.posterior["column_lengthscale"].median(("chain", "draw")).to_numpy()
    pairs = zip(about.axes, _WINDOW_LENGTHSCALES * lengthscales, strict=True)
    windows = [window * axis.scale for axis, window in pairs if axis.name == "time_s"]
    return [approximation, *_noise_checks(fit, [np.inf, *windows])]


def effect_sampler_checks(fit: FittedModel) -> list[Check]:
    if fit.is_mcmc:
        return []
    slope = EffectMetadata.of(fit).slope
    finding = f"The slope left at the mode is {slope:.2g} (limit: {_STEEPEST_SLOPE})."
    advice = "The search stopped short. Fit fewer effects, or use --set method=nuts."
    return [Check("mode", slope < _STEEPEST_SLOPE, finding, advice, slope), *_settled(fit)]


def _settled(fit: FittedModel) -> list[Check]:
    if fit.is_mcmc or not (about := RoiMetadata.of(fit)).terms:
        return []
    outcome = "settled" if about.settled else "kept moving"
    finding = f"The signal's and the noise's estimates {outcome}."
    return [Check("iterations", about.settled, finding, "Use --set method=nuts.")]


def _noise_checks(fit: FittedModel, windows: Sequence[float]) -> list[Check]:
    """`windows` are the times over which the model averages a trial's samples, in seconds."""
    trials, fitted = trials_of(fit), fit.group("fitted")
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


def _misfit(trials: Trials, fitted: xr.Dataset) -> list[Check]:
    """What the trials share and the curve misses. Neither memory nor growth can hide that."""
    used, place = ~trials.artefact, trials.places()
    count = np.bincount(place, used)
    if not (repeated := count > 1).any():
        return []
    residual, count = trials.value - fitted["in_trial"].to_numpy(), count[repeated]
    miss, square, time = (
        np.bincount(place, x * used)[repeated] / count for x in (residual, residual**2, trials.time)
    )
    size = max(np.ptp(fitted["mean"].to_numpy()), fitted["noise_sd"].to_numpy()[used].mean())
    found = measure_misfit(miss, (square - miss**2) / (count - 1), count, size)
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
        f"signal is highest as where it is lowest (limits: {1 / limit:.2f} to {limit:.2f}).",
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
