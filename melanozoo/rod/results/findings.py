"""Which parameters the data decide, and a fit's sentences. Only what the data decide is quoted."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.model import Priors, estimate
from melanozoo.phrases import in_prose
from melanozoo.rod.cascade.equations import BayesianFilter, Cascade, Values
from melanozoo.rod.inference.problem import NOISE, faster_and_slower, prior_quantile
from melanozoo.rod.recording.sweeps import RodRecording
from melanozoo.stats.identifiability import (
    CENTRAL_90,
    TANGLED_BEYOND,
    log_width,
    tangled_pairs,
    width_ratio,
)

_LINEAR_BELOW = 0.25  # of the dark current
_DATA_BELOW, _PRIOR_ABOVE = 0.3, 0.6
_RATES = ("k_r", "k_pde", "beta_dark")


class Identifiability:
    def __init__(self, recording: RodRecording, priors: Priors, values: Values) -> None:
        self.recording, self.values, self.priors = recording, values, priors
        self.is_dim = recording.size < _LINEAR_BELOW * np.median(values["dark_current"])
        judged = (name for name in priors if name not in (*NOISE, "amplitude_cv"))
        self.prior_ends = {name: prior_quantile(priors, name, CENTRAL_90) for name in judged}
        self.widths = {k: width_ratio(values[k], ends) for k, ends in self.prior_ends.items()}

    @property
    def _transitions_width(self) -> float:
        """That of t01 over t10, as a share of the prior's."""
        prior = np.hypot(log_width(self.prior_ends["t01"]), log_width(self.prior_ends["t10"]))
        ratio = self.values["t01"] / self.values["t10"]
        return float(log_width(np.quantile(ratio, CENTRAL_90)) / prior)

    def decided_by(self, name: str) -> str:
        width = self.widths[name]
        if name in ("gain", "dark_current") and self.is_dim:
            return "the prior: the data give only gain times dark_current"
        if name in (*_RATES, "kappa") and self.is_dim and width <= _PRIOR_ABOVE:
            return "both: the priors say which stage has which rate"
        if name in ("t01", "t10") and self._transitions_width > _PRIOR_ABOVE:
            return "the prior: the data give only the time constant"
        if width > _PRIOR_ABOVE:
            return "the prior"
        return "the data" if width < _DATA_BELOW else "both"

    def table(self) -> pd.DataFrame:
        rows = [(k, np.round(width, 2), self.decided_by(k)) for k, width in self.widths.items()]
        columns = ["parameter", "posterior width / prior width", "decided by"]
        return pd.DataFrame(rows, columns=columns)

    def notes(self, mode_shares: Sequence[float], prior_only: bool) -> Iterator[str]:
        recording, (faster, slower) = self.recording, faster_and_slower(self.priors)
        if "shutoff_speedup" in self.priors:
            yield f"{faster} is held to be faster than {slower} in the dark, as in the priors."
        else:
            yield (
                "No flash response can tell k_r from k_pde: as in the priors, the faster is called "
                f"{faster} and the slower {slower}."
            )
        if recording.polarity < 0:
            yield "The response is negative. Peaks keep that sign; dark_current is its size."
        if not recording.knows_flash:
            yield (
                "The flash strength is unknown, so it is folded into the gain: gain and "
                "sensitivity are per flash, not per photoisomerisation (R*), and all sweeps count "
                "as repeats."
            )
        if prior_only:
            return
        if self.is_dim:
            yield (
                "A dim flash identifies only the product of flash strength, gain and dark current: "
                "apart, gain and dark_current come from their priors, and with them amplification "
                "and half_saturating_flash. It also gives its time constants without saying which "
                "stage has which. Quote the sensitivity, time to peak and integration time; add "
                "brighter flashes for the rates."
            )
        elif recording.knows_flash:
            yield (
                "The intervals take the lights' strengths as exact, and the rod as unchanging. "
                "Errors in the first, or rundown, make them too narrow, and those of predictions "
                "most of all."
            )
        if "t01" in self.priors:
            yield _transitions_note(self._transitions_width)
        if loose := [name for name, width in self.widths.items() if width > _PRIOR_ABOVE]:
            yield f"The data hardly narrow the priors of {', '.join(loose)}."
        if self.is_dim and "channel_hill" in self.priors:
            yield "A dim flash cannot tell channel_hill from the gain."
        if not self.is_dim and (pairs := tangled_pairs({k: self.values[k] for k in self.widths})):
            has = {"backgrounds": recording.backgrounds.any(), "steps": recording.is_sustained}
            lacking = " or ".join(kind for kind, is_there in has.items() if not is_there)
            yield (
                f"These lights can hardly tell {in_prose([f'{a} from {b}' for a, b in pairs])}: "
                f"their posterior correlation is beyond {TANGLED_BEYOND}."
            ) + (f" {lacking.capitalize()} may help." if lacking else "")
        if len(mode_shares) > 1:
            yield (
                f"The posterior has {len(mode_shares)} modes, with "
                f"{', '.join(f'{share:.1%}' for share in mode_shares)} of its mass. They were "
                "sampled apart and joined by bridge sampling, so a rate's mean can fall between "
                "them."
            )


def _transitions_note(width: float) -> str:
    if width > _PRIOR_ABOVE:
        return (
            "t01 and t10 come from the prior, apart from the time constant that they give "
            f"together: their ratio keeps {width:.0%} of its prior width. Quote "
            "filter_time_constant_s."
        )
    return (
        "Dim flashes give only the filter's time constant, and leave t01 and t10 to the prior. "
        f"Here the larger responses narrow their ratio to {width:.0%} of its prior width."
    )


def findings(posterior: xr.Dataset, mechanism: Cascade, judged: Identifiability) -> list[str]:
    draws = posterior.isel(background=0)
    background = float(draws["background"])
    adapted = f"On a background of {background:,g} R*/s" if background else "In the dark"
    if judged.is_dim:
        return [
            f"{adapted}, the dim-flash sensitivity was {estimate(draws['sensitivity'])}.",
            f"The time to peak was {estimate(draws['dim_time_to_peak_s'])}, and the integration "
            f"time {estimate(draws['integration_time_s'])}.",
            "Light this dim does not decide the cascade's rates or its saturation.",
        ]

    loose = [name for name in _RATES if judged.decided_by(name) == "the prior"]
    rates = [f"{k} {'left to its prior' if k in loose else estimate(draws[k])}" for k in _RATES]
    own, words = "amplification", "amplification constant"
    if isinstance(mechanism, BayesianFilter):
        own, words = "filter_time_constant_s", "filter's time constant"
    return [
        f"{adapted}, the half-saturating flash was {estimate(draws['half_saturating_flash'])}, "
        f"and the dark current {estimate(draws['dark_current'])}.",
        f"The fitted rates were {in_prose(rates)}.",
        f"The {words} was {estimate(draws[own])}, and the dominant time constant "
        f"{estimate(draws['dominant_time_constant_s'])}.",
    ]
