"""Does a rod model describe the recording, and was it solved closely enough?"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import stats

from melanozoo.errors import InputError
from melanozoo.model import Check, FittedModel
from melanozoo.rod.fitted import FittedFamily, fitted
from melanozoo.rod.misfit import shape_checks
from melanozoo.rod.solver import take
from melanozoo.stats.residuals import FALSE_ALARMS, uneven_powers

_MOST_SOLVER_ERROR = 1.0
_POWER_TOLERANCE = 2.0
_FEW_PHOTONS = 10


def model_checks(fit: FittedModel) -> list[Check]:
    view = fitted(fit)
    found = [_response_check(view), *shape_checks(fit), _noise_check(view)]
    if len(view.groups) > 1:
        found.append(_evenness_check(view))
    return [*found, _variation_check(view)] if view.family.repeated else found


def solver_check(fit: FittedModel) -> Check:
    """One draw's response on the fixed steps, against the simulator's adaptive solution."""
    view = fitted(fit)
    draw, steps, errors = take(view.values, slice(-1, None)), fit.metadata["solver_steps"], []
    advice = f"Fit again with --set solver_steps={2 * steps}."
    if "filter_step_s" in fit.options:
        advice += " If the error stays, lower filter_step_s."
    for curves in view.groups:
        timebase, light = curves.group.timebase, view.family.lights[curves.group.light]
        try:
            level = view.mechanism.exact_level(draw, light, timebase.time_s)
        except InputError as error:
            return Check("solver", False, error.cause, error.mend)
        exact = -view.family.polarity * draw["dark_current"] * (timebase.averaging @ level)
        errors.append(exact - curves.fit[-1:])
    size = view.likelihood.size_in_noise(draw, errors)
    finding = (
        f"On {steps} steps, the solver's error over all the data is {size:.2f} standard "
        f"deviations of the noise (limit: {_MOST_SOLVER_ERROR:g})."
    )
    return Check("solver", size < _MOST_SOLVER_ERROR, finding, advice, size)


def _response_check(view: FittedFamily) -> Check:
    peaks = np.hstack([view.family.polarity * curves.fit for curves in view.groups]).max(axis=1)
    clarity = float(np.median(peaks) / peaks.std())
    return Check(
        "response",
        clarity > 3,
        f"The largest fitted response is {clarity:,.1f} times its uncertainty (needed: 3).",
        "The data show no clear response. Check the polarity, and that the flash is at time 0.",
        clarity,
    )


def _evenness_check(view: FittedFamily) -> Check:
    powers, is_off = uneven_powers([curves.whitened for curves in view.groups], _POWER_TOLERANCE)
    return Check(
        "even_noise",
        not is_off,
        f"From light to light, the residual has {powers.min():.2f} to {powers.max():.2f} times the "
        "fitted noise's power.",
        "The sweeps are wrongly weighted. If they are means of different numbers of trials, give "
        "those in an n_trials column.",
        float(powers.max() / powers.min()),
    )


def _noise_check(view: FittedFamily) -> Check:
    """The residual's power in four bands of frequency, over the fitted noise's."""
    residuals = [curves.whitened for curves in view.groups]
    ratios, is_off = uneven_powers(
        [
            np.hstack(
                [r[:, int(low * r.shape[1]) : int(high * r.shape[1])].ravel() for r in residuals]
            )
            for low, high in itertools.pairwise((0, 1 / 8, 1 / 4, 1 / 2, 1))
        ],
        _POWER_TOLERANCE,
    )
    return Check(
        "noise",
        not is_off,
        f"Across frequencies, the residual has {min(ratios):.2f} to {max(ratios):.2f} times the "
        "fitted noise's power.",
        "The intervals may be off. If the recording was low-pass filtered or has mains hum, "
        "average it further with a lower --set max_points.",
        float(ratios.max() / ratios.min()),
        advisory=True,
    )


def _variation_check(view: FittedFamily) -> Check:
    """Poisson isomerisations give amplitudes a squared CV of one over their mean number."""
    family = view.family
    light = family.dimmest_repeated
    trials = view.single_trials(light)
    amplitudes = np.concatenate([curves.amplitudes for curves in trials])
    noise = float(np.mean([curves.amplitude_noise for curves in trials]))
    count, variance = len(amplitudes), float(amplitudes.var(ddof=1))

    def exceeds(expected: float) -> bool:
        return bool(stats.chi2.sf((count - 1) * variance / expected, count - 1) < FALSE_ALARMS)

    lead = f"Over {count} repeats of {view.family.describe(light)}, the amplitude varies"
    if not exceeds(noise):
        return Check("trial_variation", True, f"{lead} no more than the noise explains.", value=0)
    photons = 1 / (variance - noise)
    finding = (
        f"{lead} from trial to trial by {photons**-0.5:.0%} of its mean, beyond the noise. Single "
        f"photons would do that at a mean of {photons:.2g} photoisomerisations a flash."
    )
    if photons < 3:
        finding += (
            f" {np.exp(-photons):.0%} of flashes would then fail, and "
            f"{np.mean(amplitudes < 0.5 / photons):.0%} gave under half of one photon's response."
        )
    advice = ""
    if family.knows_flash and exceeds(noise + 2 / family.strength[light]):
        advice = "That is far below the flash given: look for rundown, or a wrong calibration."
    elif not family.varies:
        advice = "The intervals are too narrow: drop trial_variation=false."
    elif photons < _FEW_PHOTONS:
        advice = (
            "The fit is of the mean response. Its intervals allow for this variation as a "
            "Gaussian, not as whole photons."
        )
    return Check("trial_variation", not advice, finding, advice, photons**-0.5, advisory=True)
