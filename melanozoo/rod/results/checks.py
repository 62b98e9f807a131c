"""Does a rod model describe the recording, and was it solved closely enough?

A miss is measured as a share of the largest response. The fitted noise can grow until it covers any
miss, so a large one is held against noise that the fit has no say in: the scatter between repeats,
or else the wander of the baseline.
"""

from functools import partial

import numpy as np
from scipy import stats
from scipy.ndimage import uniform_filter1d

from melanozoo.errors import InputError
from melanozoo.model import Check
from melanozoo.rod.cascade.equations import BayesianFilter, ExtendedCascade, solve
from melanozoo.rod.cascade.solver import take
from melanozoo.rod.inference.problem import NOISE
from melanozoo.rod.results.posterior import FittedEnsemble, FittedRod
from melanozoo.stats.arrays import Array
from melanozoo.stats.residuals import FALSE_ALARMS, measure_misfit, uneven_powers

_MOST_RMS, _MOST_GAP = 0.05, 0.15
_MOST_SYSTEMATIC_GAP = 0.03
_MOST_OVER_NOISE = 2.5
_FALSE_CAUTIONS = 0.01
_SLOW_COMPONENTS = 12
_FEWEST_BASELINE_POINTS, _FEWEST_REPEATS = 8, 3
_MOST_SOLVER_ERROR = 1.0
_POWER_TOLERANCE = 2.0
_BAND_EDGES = np.array([8, 4, 2])  # the highest frequency over each
_FEW_PHOTONS = 10


def model_checks(rod: FittedRod) -> list[Check]:
    gaps = np.array([np.abs(_smooth(c.data - c.median)).max() for c in rod.curves])
    gaps /= rod.recording.size
    size = _size_check(rod, gaps, _advice(rod))
    is_advised = not (size.passed or size.advisory)
    shape = _shape_check(rod, gaps, "" if is_advised else _advice(rod))
    found = [_response_check(rod), size, shape, _noise_check(rod)]
    if len(rod.curves) > 1:
        found.append(_evenness_check(rod))
    if (light := rod.recording.repeated_light) is not None:
        found.append(_variation_check(rod, light))
    return found


def solver_check(rod: FittedRod) -> Check:
    """One draw's response on the fixed steps, against the simulator's adaptive solution."""
    draw, steps, errors = take(rod.values, slice(-1, None)), rod.likelihood.steps, []
    exact, current = rod.mechanism.at(draw, 0), rod.recording.polarity * draw["dark_current"]
    advice = f"Fit again with --set solver_steps={2 * steps}."
    if isinstance(exact, BayesianFilter):
        advice += " If the error stays, lower filter_step_s."
    for curves in rod.curves:
        timebase, light = curves.ensemble.timebase, rod.recording.lights[curves.ensemble.light]
        try:
            states = exact.respond(partial(solve, exact, light, rtol=1e-8), timebase.time_s)
        except InputError as error:
            return Check("solver", False, error.cause, error.mend)
        errors.append(-current * (timebase.averaging @ states["current"]) - curves.draws[-1:])
    size = rod.likelihood.size_in_noise(draw, errors)
    finding = (
        f"On {steps} steps, the solver's error over all the data is {size:.2f} standard "
        f"deviations of the noise (limit: {_MOST_SOLVER_ERROR:g})."
    )
    return Check("solver", size < _MOST_SOLVER_ERROR, finding, advice, size)


def still_quotable(rod: FittedRod, failed: set[str]) -> str:
    if "response" in failed:
        return "What may be quoted is that no response stood out of the noise."
    largest = max(rod.curves, key=lambda curves: np.abs(curves.median).max())
    return (
        f"The measured peak of {rod.recording.name_sweeps(largest.ensemble)} needs no model and "
        f"may be quoted: {_peak(rod, largest, _smooth(largest.data))}."
    )


def _response_check(rod: FittedRod) -> Check:
    peaks = np.hstack([rod.recording.polarity * curves.draws for curves in rod.curves]).max(axis=1)
    clarity = float(np.median(peaks) / peaks.std())
    return Check(
        "response",
        clarity > 3,
        f"The largest fitted response is {clarity:,.1f} times its uncertainty (needed: 3).",
        "The data show no clear response. Check the polarity, and that the flash is at time 0.",
        clarity,
    )


def _size_check(rod: FittedRod, gaps: Array, advice: str) -> Check:
    rms, over_noise = np.array([_sizes(rod, curves) for curves in rod.curves]).T
    is_large = (rms > _MOST_RMS) | (gaps > _MOST_GAP)
    fails = is_large & (over_noise > _MOST_OVER_NOISE)
    worst = int(np.argmax(rms + is_large + fails))
    sweeps = rod.recording.name_sweeps(rod.curves[worst].ensemble)
    finding = (
        f"Beyond the fast noise, the fit misses {sweeps} "
        f"by {rms[worst]:.1%} rms of the largest response (limit: {_MOST_RMS:.0%}), and by "
        f"{gaps[worst]:.0%} at worst (limit: {_MOST_GAP:.0%})."
    )
    if is_large.any() and not fails.any():
        finding += " The baseline, or the repeats, vary about as much."
        advice = "The recording is too noisy to test the model's shape. Average more trials."
    return Check("misfit", not is_large.any(), finding, advice, float(rms.max()), not fails.any())


def _sizes(rod: FittedRod, curves: FittedEnsemble) -> tuple[float, float]:
    """An ensemble's rms miss as a share of the largest response, and as a multiple of its noise."""
    ensemble, residual = curves.ensemble, curves.data - curves.median
    fast = (np.median(np.abs(np.diff(residual, 2))) / 0.675) ** 2 / 6
    if len(ensemble.sweeps) >= _FEWEST_REPEATS:
        noise = np.sum(ensemble.deviations**2) / (len(ensemble.sweeps) - 1) / ensemble.points.size
        noise /= ensemble.timebase.samples_per_point
    else:
        noise = _baseline_variance(rod) / (len(ensemble.sweeps) * ensemble.timebase.n_trials)
    counts = ensemble.timebase.counts
    misfit = measure_misfit(residual, fast * counts[0] / counts, counts, rod.recording.size)
    return misfit.rms, float(np.sqrt(residual.var() / max(noise, fast, 1e-300)))


def _baseline_variance(rod: FittedRod) -> float:
    """Of one trial's points before the light; 0 where there are too few."""
    parts = [
        ensemble.points[:, ensemble.is_baseline].var(axis=1, ddof=1) * ensemble.timebase.n_trials
        for ensemble in rod.recording.ensembles
        if ensemble.is_baseline.sum() >= _FEWEST_BASELINE_POINTS
    ]
    return float(np.concatenate(parts).mean()) if parts else 0.0


def _shape_check(rod: FittedRod, gaps: Array, advice: str) -> Check:
    """A smaller miss still biases the rates, where it is clearly not noise."""
    worst, chance = rod.curves[int(gaps.argmax())], _slow_residual_chance(rod)
    finding = (
        f"Fit and data differ by up to {gaps.max():.0%} of the largest response, in "
        f"{rod.recording.name_sweeps(worst.ensemble)}."
    )
    if rod.recording.strength[worst.ensemble.light]:
        data, model = _peak(rod, worst, _smooth(worst.data)), _peak(rod, worst, worst.median)
        finding += f" The data peak at {data}, and the fit at {model}."
    is_off, is_doubtful = chance < FALSE_ALARMS, chance < _FALSE_CAUTIONS
    if is_doubtful:
        finding += f" The fitted noise {'cannot' if is_off else 'can hardly'} explain the gap."
    is_minor = not is_off or bool(gaps.max() < _MOST_SYSTEMATIC_GAP)
    passed = bool(not is_doubtful and gaps.max() <= _MOST_GAP)
    return Check("shape", passed, finding, advice, float(gaps.max()), is_minor)


def _advice(rod: FittedRod) -> str:
    recording = rod.recording
    advice = "Look for drift in the residuals, and check the flash strengths and their timing."
    if not isinstance(rod.mechanism, ExtendedCascade):
        other_model = "rod-cascade with " if isinstance(rod.mechanism, BayesianFilter) else ""
        advice = (
            "Real rods have a delay, and cooperative channels and cyclase: try "
            f"{other_model}--set cascade=extended. {advice}"
        )
    elif not recording.options["rhodopsin_feedback"]:
        advice = f"Try --set rhodopsin_feedback=true. {advice}"
    if not recording.amplitudes_vary:
        advice += " If sweeps are single trials, try --set trial_variation=true."
    if not recording.knows_flash and len(recording.light_of_sweep) > 1:
        advice += " Sweeps of different strengths need a flash column."
    return advice


def _slow_residual_chance(rod: FittedRod) -> float:
    """How often noise would leave such slow components: in one light, in all, or in one alone."""
    means = (c.whitened.mean(axis=0) * np.sqrt(len(c.whitened)) for c in rod.curves)
    slow = [mean[:_SLOW_COMPONENTS] for mean in means]
    pooled = np.concatenate(slow)
    chances = [stats.chi2.sf(z @ z, len(z)) for z in (*slow, pooled)]
    # Noise that has grown to cover a misfit leaves one far above the rest (Cochran's test).
    *rest, largest = np.sort(pooled**2)
    freedom = len(rest) - len(set(rod.values) - set(NOISE))
    lone = len(pooled) * stats.f.sf(largest * freedom / sum(rest), 1, freedom) if freedom > 0 else 1
    return float(min(len(chances) * min(chances), lone))


def _smooth(points: Array) -> Array:
    return uniform_filter1d(points, 1 + 2 * (len(points) // 100))


def _peak(rod: FittedRod, curves: FittedEnsemble, points: Array) -> str:
    top = int((rod.recording.polarity * points).argmax())
    size = f"{points[top]:.3g} {rod.unit}".rstrip()
    return f"{size} at {curves.ensemble.timebase.point_s[top]:.3g} s"


def _evenness_check(rod: FittedRod) -> Check:
    advice = (
        "The sweeps are wrongly weighted. If they are means of different numbers of trials, give "
        "those in an n_trials column."
    )
    by_light = [curves.whitened for curves in rod.curves]
    return _power_check("even_noise", "From light to light", by_light, advice, advisory=False)


def _noise_check(rod: FittedRod) -> Check:
    advice = (
        "The intervals may be off. If the recording was low-pass filtered or has mains hum, "
        "average it further with a lower --set max_points."
    )
    split = (np.split(c.whitened, c.whitened.shape[1] // _BAND_EDGES, axis=1) for c in rod.curves)
    by_band = [np.concatenate(band, axis=None) for band in zip(*split, strict=True)]
    return _power_check("noise", "Across frequencies", by_band, advice, advisory=True)


def _power_check(name: str, across: str, parts: list[Array], advice: str, advisory: bool) -> Check:
    powers, is_off = uneven_powers(parts, _POWER_TOLERANCE)
    low, high = powers.min(), powers.max()
    finding = f"{across}, the residual has {low:.2f} to {high:.2f} times the fitted noise's power."
    return Check(name, not is_off, finding, advice, float(high / low), advisory)


def _variation_check(rod: FittedRod, light: int) -> Check:
    """Poisson isomerisations give amplitudes a squared CV of one over their mean number."""
    recording, trials = rod.recording, rod.single_trials
    amplitudes = np.concatenate([curves.amplitudes for curves in trials])
    noise = float(np.mean([curves.amplitude_noise for curves in trials]))
    count, variance = len(amplitudes), float(amplitudes.var(ddof=1))

    def exceeds(expected: float) -> bool:
        return bool(stats.chi2.sf((count - 1) * variance / expected, count - 1) < FALSE_ALARMS)

    lead = f"Over {count} repeats of {recording.name_light(light)}, the amplitude varies"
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
    if recording.knows_flash and exceeds(noise + 2 / recording.strength[light]):
        advice = "That is far below the flash given: look for rundown, or a wrong calibration."
    elif not recording.amplitudes_vary:
        advice = "The intervals are too narrow: drop trial_variation=false."
    elif photons < _FEW_PHOTONS:
        advice = (
            "The fit is of the mean response. Its intervals allow for this variation as a "
            "Gaussian, not as whole photons."
        )
    return Check("trial_variation", not advice, finding, advice, photons**-0.5, advisory=True)
