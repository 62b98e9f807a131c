"""How far the fitted responses are from the data, as a share of the largest response.

The fitted noise can grow until it covers any miss. So a large miss is held against noise that the
fit has no say in: the scatter between repeats, or else the wander of the baseline.
"""

from __future__ import annotations

import numpy as np
from scipy import stats
from scipy.ndimage import uniform_filter1d

from melanozoo.model import Check, FittedModel
from melanozoo.rod.fitted import FittedFamily, FittedGroup, fitted
from melanozoo.rod.noise import NOISE
from melanozoo.stats.arrays import Array
from melanozoo.stats.residuals import FALSE_ALARMS, measure_misfit

_MOST_RMS, _MOST_GAP = 0.05, 0.15
_MOST_SYSTEMATIC_GAP = 0.03
_MOST_OVER_NOISE = 2.5
_FALSE_CAUTIONS = 0.01
_SLOW_WAVES = 12
_FEWEST_BASELINE_POINTS, _FEWEST_REPEATS = 8, 3


def shape_checks(fit: FittedModel) -> list[Check]:
    view, advice = fitted(fit), _advice(fit)
    gaps = np.array([np.abs(_smooth(c.data - c.median)).max() for c in view.groups])
    gaps /= view.family.size
    size = _size_check(view, gaps, advice)
    is_advised = not (size.passed or size.advisory)
    return [size, _shape_check(fit, gaps, "" if is_advised else advice)]


def measured_peak(fit: FittedModel, curves: FittedGroup) -> str:
    return _peak(fit, curves, _smooth(curves.data))


def _size_check(view: FittedFamily, gaps: Array, advice: str) -> Check:
    rms, over_noise = np.array([_sizes(view, curves) for curves in view.groups]).T
    is_large = (rms > _MOST_RMS) | (gaps > _MOST_GAP)
    fails = is_large & (over_noise > _MOST_OVER_NOISE)
    worst = int(np.argmax(rms + is_large + fails))
    sweeps = view.family.name_sweeps(view.groups[worst].group)
    finding = (
        f"Beyond the fast noise, the fit misses {sweeps} "
        f"by {rms[worst]:.1%} rms of the largest response (limit: {_MOST_RMS:.0%}), and by "
        f"{gaps[worst]:.0%} at worst (limit: {_MOST_GAP:.0%})."
    )
    if is_large.any() and not fails.any():
        finding += " The baseline, or the repeats, vary about as much."
        advice = "The recording is too noisy to test the model's shape. Average more trials."
    return Check("misfit", not is_large.any(), finding, advice, float(rms.max()), not fails.any())


def _sizes(view: FittedFamily, curves: FittedGroup) -> tuple[float, float]:
    """A group's rms miss as a share of the largest response, and as a multiple of its noise."""
    group, residual = curves.group, curves.data - curves.median
    fast = (np.median(np.abs(np.diff(residual, 2))) / 0.675) ** 2 / 6
    if len(group.sweeps) >= _FEWEST_REPEATS:
        noise = np.sum(group.deviations**2) / (len(group.sweeps) - 1) / group.points.size
        noise /= group.timebase.run
    else:
        noise = _baseline_variance(view) / (len(group.sweeps) * group.timebase.n_trials)
    counts = group.timebase.counts
    misfit = measure_misfit(residual, fast * counts[0] / counts, counts, view.family.size)
    return misfit.rms, float(np.sqrt(residual.var() / max(noise, fast, 1e-300)))


def _baseline_variance(view: FittedFamily) -> float:
    """Of one trial's points before the light; 0 where there are too few."""
    parts = [
        (group.points[:, before].var(axis=1, ddof=1) * group.timebase.n_trials)
        for group in view.family.groups
        if (before := group.timebase.point_s <= group.onset_s).sum() >= _FEWEST_BASELINE_POINTS
    ]
    return float(np.concatenate(parts).mean()) if parts else 0.0


def _shape_check(fit: FittedModel, gaps: Array, advice: str) -> Check:
    """A smaller miss still biases the rates, where it is clearly not noise."""
    view = fitted(fit)
    worst, chance = view.groups[int(gaps.argmax())], _slow_wave_chance(view)
    finding = (
        f"Fit and data differ by up to {gaps.max():.0%} of the largest response, in "
        f"{view.family.name_sweeps(worst.group)}."
    )
    if view.family.strength[worst.group.light]:
        data, model = measured_peak(fit, worst), _peak(fit, worst, worst.median)
        finding += f" The data peak at {data}, and the fit at {model}."
    is_off, is_doubtful = chance < FALSE_ALARMS, chance < _FALSE_CAUTIONS
    if is_doubtful:
        finding += f" The fitted noise {'cannot' if is_off else 'can hardly'} explain the gap."
    is_minor = not is_off or bool(gaps.max() < _MOST_SYSTEMATIC_GAP)
    passed = bool(not is_doubtful and gaps.max() <= _MOST_GAP)
    return Check("shape", passed, finding, advice, float(gaps.max()), is_minor)


def _advice(fit: FittedModel) -> str:
    family = fitted(fit).family
    advice = "Look for drift in the residuals, and check the flash strengths and their timing."
    if "delay_s" not in fit.posterior:
        option = "--set cascade=extended"
        advice = (
            "Real rods have a delay, and cooperative channels and cyclase: try "
            f"{option if 'feedback' in fit.options else f'rod-cascade with {option}'}. {advice}"
        )
    elif "shutoff_speedup" not in fit.posterior:
        advice = f"Try --set rhodopsin_feedback=true. {advice}"
    if not family.varies:
        advice += " If sweeps are single trials, try --set trial_variation=true."
    if not family.knows_flash and len(family.light_of_sweep) > 1:
        advice += " Sweeps of different strengths need a flash column."
    return advice


def _slow_wave_chance(view: FittedFamily) -> float:
    """How often noise would leave such slow waves: in one light, in all, or in a single wave."""
    slow = [c.whitened.mean(axis=0)[:_SLOW_WAVES] * np.sqrt(len(c.whitened)) for c in view.groups]
    pooled = np.concatenate(slow)
    chances = [stats.chi2.sf(waves @ waves, len(waves)) for waves in (*slow, pooled)]
    # Noise that has grown to cover a misfit leaves one wave far above the rest (Cochran's test).
    *rest, largest = np.sort(pooled**2)
    freedom = len(rest) - len(set(view.values) - set(NOISE))
    lone = len(pooled) * stats.f.sf(largest * freedom / sum(rest), 1, freedom) if freedom > 0 else 1
    return float(min(len(chances) * min(chances), lone))


def _smooth(points: Array) -> Array:
    return uniform_filter1d(points, 1 + 2 * (len(points) // 100))


def _peak(fit: FittedModel, curves: FittedGroup, points: Array) -> str:
    top = int((fitted(fit).family.polarity * points).argmax())
    size = f"{points[top]:.3g} {fit.unit('response')}".rstrip()
    return f"{size} at {curves.group.timebase.point_s[top]:.3g} s"
