"""The terms for trials and noise: their names, priors and values, and which a recording allows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from melanozoo.fluorescence.recording.samples import RoiSamples
from melanozoo.model import UNIT_INTERVAL, FittedModel, Prior, PriorSlot, Variable, lognormal
from melanozoo.stats.arrays import Array, pooled_draws

TRIAL_SDS = ("gain_sd", "offset_sd", "slope_sd")
DEVIATIONS = ("trial_gain", "trial_offset", "trial_slope")
TERMS = (*TRIAL_SDS, "noise_correlation", "noise_growth")
_UNIT = "{fluorescence}"
TRIAL_VARIABLES = (
    Variable("gain_sd", (), "", "Sd of the gain from trial to trial; its mean is 1."),
    Variable("offset_sd", (), _UNIT, "Sd of the offset from trial to trial."),
    Variable("slope_sd", (), f"{_UNIT}/s", "Sd of the slope from trial to trial."),
    Variable("noise_correlation", (), "", "Of the noise in successive frames."),
    Variable("noise_growth", (), "", "Noise sd where the signal is highest, over where lowest."),
    Variable("trial_gain", ("trial",), "", "Over the mean of its repeats.", summarised=False),
    Variable("trial_offset", ("trial",), _UNIT, "Less the trials' mean.", summarised=False),
    Variable("trial_slope", ("trial",), f"{_UNIT}/s", "Likewise.", summarised=False),
)
TRIAL_SLOTS = tuple(
    PriorSlot(v.name, v.description, UNIT_INTERVAL)
    if v.name == "noise_correlation"
    else PriorSlot(v.name, v.description)
    for v in TRIAL_VARIABLES[: len(TERMS)]
)
_FEWEST_IN_TRIAL = 6
_FEWEST_FOR_GROWTH = 50
_LEAST_OVERLAP = 0.5
_MOST_UNREPEATED = 0.75  # stimuli over trials


def terms_of(recording: RoiSamples, stimuli: int) -> tuple[tuple[str, ...], list[str]]:
    """The terms that these data can tell from the signal, and a note on any that they cannot."""
    terms, notes = list(TERMS), []
    order = np.argsort(recording.trial, kind="stable")
    times = np.split(recording.time[order], np.cumsum(np.bincount(recording.trial))[:-1])
    reason = ""
    if len(times) == 1:
        reason = "With one trial"
    elif np.median([len(part) for part in times]) < _FEWEST_IN_TRIAL:
        reason = f"With under {_FEWEST_IN_TRIAL} samples a trial"
    elif sum(np.ptp(part) for part in times) < (1 + _LEAST_OVERLAP) * np.ptp(recording.time):
        reason = "With trials that hardly overlap in time_s"
    if reason:
        terms = ["noise_growth"]
        notes.append(
            f"{reason}, a trial's gain, offset and slope and the noise's memory cannot be told "
            "from the signal, and are left out. The band is for the signal as recorded, slow "
            "noise included, not for the mean over repeats."
        )
    elif stimuli > _MOST_UNREPEATED * len(times):
        terms.remove("gain_sd")
        notes.append(
            "With so few repeats of a stimulus, a trial's gain cannot be told from the tuning, and "
            "is left out."
        )
    if len(recording.value) < _FEWEST_FOR_GROWTH:
        terms.remove("noise_growth")
        notes.append(
            f"With under {_FEWEST_FOR_GROWTH} samples, the noise is taken to be of one size."
        )
    return tuple(terms), notes


def trial_priors(recording: RoiSamples, terms: Sequence[str]) -> dict[str, Prior]:
    """Wide enough for trials that are alike, and for those that differ by the whole response."""
    size = recording.value.std() / 10
    priors = {
        "gain_sd": lognormal(0.1, 1),
        "offset_sd": lognormal(size, 1.5),
        "slope_sd": lognormal(2 * size / np.ptp(recording.time), 1.5),
        "noise_correlation": Prior("beta", 1, 2),
        "noise_growth": lognormal(1, 1),
    }
    return {name: priors[name] for name in terms}


@dataclass(frozen=True)
class Variation:
    """One value of each term. The defaults are the plain model."""

    sds: Array = field(default_factory=lambda: np.zeros(3))
    correlation: float = 0.0
    growth: float = 1.0
    deviations: Array | None = None
    """One row a trial: its gain less 1, its offset and its slope."""

    @classmethod
    def each_of(cls, draws: Mapping[str, Array], count: int) -> list[Variation]:
        """From pooled draws under the posterior's names."""
        sds = np.column_stack([draws.get(name, np.zeros(count)) for name in TRIAL_SDS])
        deviations: Any = [None] * count
        if "trial_gain" in draws:
            deviations = np.stack([draws[name] for name in DEVIATIONS], axis=-1) - [1, 0, 0]
        correlation = draws.get("noise_correlation", np.zeros(count))
        growth = draws.get("noise_growth", np.ones(count))
        return [cls(*each) for each in zip(sds, correlation, growth, deviations, strict=True)]

    @classmethod
    def each_in(cls, fit: FittedModel) -> list[Variation]:
        posterior = fit.posterior
        names = [*fit.metadata.get("terms", ()), *DEVIATIONS]
        draws = {name: pooled_draws(posterior[name]) for name in names if name in posterior}
        return cls.each_of(draws, posterior["noise_sd"].size)

    def named(self, terms: Sequence[str]) -> dict[str, Any]:
        every = dict(zip(TERMS, (*self.sds, self.correlation, self.growth), strict=True))
        named = {name: every[name] for name in terms}
        if self.deviations is not None:
            named |= zip(DEVIATIONS, (self.deviations + np.array([1, 0, 0])).T, strict=True)
        return named


NO_VARIATION = Variation()
