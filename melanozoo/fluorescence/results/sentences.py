"""A fit's findings and methods, in words."""

import numpy as np

from melanozoo.fluorescence.recording.stimuli import is_warped
from melanozoo.fluorescence.results.effects import EffectMetadata, peaks_of
from melanozoo.fluorescence.results.latent import LatentMetadata
from melanozoo.fluorescence.results.posterior import trials_of
from melanozoo.model import FittedModel, estimate
from melanozoo.phrases import counted, in_prose
from melanozoo.stats.arrays import QUANTILES, pooled_draws

_MOST_QUOTED = 3
_KERNELS = {
    "bumps": "Gaussian basis functions, 1.75 to a lengthscale",
    "inducing": "Titsias's (2009) bound with evenly spaced inducing inputs",
    "sinusoids": "{:,} Fourier basis functions",
}


def latent_findings(fit: FittedModel) -> list[str]:
    posterior, signal = fit.posterior, fit.group("signal")
    mean, time = signal["mean"].to_numpy(), signal["time"].to_numpy()
    band = np.array([signal[name].to_numpy() for name in QUANTILES])
    unit = posterior["noise_sd"].attrs["unit"]
    peak, middle = mean.argmax(), np.argsort(mean)[len(mean) // 2]
    trials = counted(int(fit.group("observed_data")["trial"].to_numpy().max()) + 1, "trial")
    if band[0].max() < band[2].min():
        return [
            f"The mean over {trials} stayed near {estimate(band[:, middle], unit)}: a flat line "
            "fits within its band. melanozoo test-response can find a weaker response.",
            _trial_finding(fit),
        ]
    warped = " of warped time" * is_warped(fit.options)
    return [
        f"The mean response over {trials} was highest at {time[peak]:.3g} s, where it was "
        f"{estimate(band[:, peak], unit)}; its median over the trial was {mean[middle]:.2g}.",
        f"It changed on a time scale of {estimate(posterior['lengthscale_s'])}{warped}.",
        _trial_finding(fit),
    ]


def latent_methods(fit: FittedModel) -> str:
    about, given = LatentMetadata.of(fit), "each draw" if fit.is_mcmc else "a point estimate"
    warped = " on time warped by the stimulus's local autocorrelation" * is_warped(fit.options)
    return (
        "The fluorescence was modelled as a latent signal common to all trials. "
        f"{_trial_methods(fit)} The signal had a Gaussian process prior with a constant mean of "
        f"{about.baseline:.4g} and a squared exponential kernel{warped}, approximated by "
        f"{_KERNELS[about.kernel].format(about.basis_size)}. The signal was drawn exactly, given "
        f"{given} of the hyperparameters."
    )


def effect_findings(fit: FittedModel) -> list[str]:
    sizes = fit.posterior["effect_size"]
    order = np.argsort(-pooled_draws(sizes).mean(axis=0))[:_MOST_QUOTED]
    parts = [f"{estimate(sizes[..., i])} for {sizes['effect'].item(i)}" for i in order]
    which = "largest " * (len(order) < sizes.sizes["effect"])
    sentences = [f"The {which}effects had root mean square sizes of {in_prose(parts)}."]
    peaks = peaks_of(fit)
    clear = [f"a {name} of {estimate(at, '')}" for name, at in peaks.items() if at is not None]
    if clear:
        sentences.append(f"The response was largest at {in_prose(clear)}.")
    if unclear := [name for name, at in peaks.items() if at is None]:
        sentences.append(f"The response had no single clear peak in {in_prose(unclear)}.")
    return [*sentences, _trial_finding(fit)]


def effect_methods(fit: FittedModel) -> str:
    about, effects = EffectMetadata.of(fit), ", ".join(fit.posterior["effect"].to_numpy())
    circular = ", ".join(axis.name for axis in about.axes if axis.circular)
    wrapped = f" and wrapped round the circle for {circular}" if circular else ""
    fixed = "" if fit.is_mcmc else " The log hyperparameters were fixed at their mode."
    return (
        "The fluorescence was modelled as a baseline and one Gaussian process for each of these "
        f"effects: {effects}. Each column had a squared exponential kernel, centred over the "
        f"column's range{wrapped}; the kernel of an interaction was the product of its columns' "
        f"kernels. They were approximated by {about.basis_size} sinusoidal basis functions. "
        f"{_trial_methods(fit)}{fixed}"
    )


def _trial_finding(fit: FittedModel) -> str:
    posterior = fit.posterior
    noise = f"noise of a sample had an sd of {estimate(posterior['noise_sd'])}"
    if "offset_sd" not in posterior:
        return f"The {noise}; the intervals do not allow for trials that differ."
    if "gain_sd" not in posterior:
        return f"The {noise}."
    gain = estimate(100 * posterior["gain_sd"].to_numpy(), "%")
    return f"The gain varied from trial to trial by {gain}, and the {noise}."


def _trial_methods(fit: FittedModel) -> str:
    trials = trials_of(fit)
    text = "The noise was independent and Gaussian"
    if trials.differ:
        text = (
            f"Each trial had its own {'gain, ' * ('gain_sd' in trials.terms)}offset and linear "
            "drift, drawn from normal distributions whose sds were estimated, and intervals are "
            "for the mean over trials. The noise was Gaussian and first-order autoregressive"
        )
    if "noise_growth" in trials.terms:
        text += ", with an sd that was linear in a first estimate of the signal"
    if trials.fixed_growth != 1:
        text += "; the bands were then scaled by a noise sd that was linear in the signal"
    if aside := int(trials.artefact.sum()):
        text += f". Outlying stretches of single trials were left out ({counted(aside, 'sample')})"
    return f"{text}."
