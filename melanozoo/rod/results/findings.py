"""Which parameters the data decide, and which still come from their priors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from melanozoo.model import FittedModel, Priors
from melanozoo.phrases import in_prose
from melanozoo.rod.fitted import fitted
from melanozoo.rod.inference.problem import prior_quantile, r_is_faster
from melanozoo.rod.noise import NOISE
from melanozoo.rod.recording.sweeps import ResponseFamily
from melanozoo.rod.solver import Values
from melanozoo.stats.identifiability import (
    CENTRAL_90,
    TANGLED_BEYOND,
    log_width,
    tangled_pairs,
    width_ratio,
)

_LINEAR_BELOW = 0.25  # of the dark current
_DATA_BELOW, _PRIOR_ABOVE = 0.3, 0.6
_RATES = ("k_r", "k_pde", "beta_dark", "kappa")


def table(fit: FittedModel) -> pd.DataFrame:
    view = fitted(fit)
    widths = _widths(fit.priors, view.values)
    sources = [
        _source(view.family, fit.priors, view.values, name, width) for name, width in widths.items()
    ]
    return pd.DataFrame(
        {
            "parameter": list(widths),
            "posterior width / prior width": np.round(list(widths.values()), 2),
            "decided by": sources,
        }
    )


def notes(
    family: ResponseFamily,
    priors: Priors,
    values: Values,
    shares: Sequence[float],
    prior_only: bool,
) -> list[str]:
    faster, slower = ("k_r", "k_pde") if r_is_faster(priors) else ("k_pde", "k_r")
    said = [
        f"{faster} is held to be faster than {slower} in the dark, as in the priors."
        if "shutoff_speedup" in priors
        else "No flash response can tell k_r from k_pde: as in the priors, the faster is called "
        f"{faster} and the slower {slower}."
    ]
    if family.polarity < 0:
        said.append("The response is negative. Peaks keep that sign; dark_current is its size.")
    if not family.knows_flash:
        said.append(
            "The flash strength is unknown, so it is folded into the gain: gain and sensitivity "
            "are per flash, not per photoisomerisation (R*), and all sweeps count as repeats."
        )
    if prior_only:
        return said
    if is_dim(family, values):
        said.append(
            "A dim flash identifies only the product of flash strength, gain and dark current: "
            "apart, gain and dark_current come from their priors, and with them amplification and "
            "half_saturating_flash. It also gives its time constants without saying which stage "
            "has which. Quote the sensitivity, time to peak and integration time; add brighter "
            "flashes for the rates."
        )
    elif family.knows_flash:
        said.append(
            "The intervals take the lights' strengths as exact, and the rod as unchanging. Errors "
            "in the first, or rundown, make them too narrow, and those of predictions most of all."
        )
    widths = _widths(priors, values)
    if "t01" in widths:
        said.append(_transition_note(priors, values))
    if loose := [name for name, width in widths.items() if width > _PRIOR_ABOVE]:
        said.append(f"The data hardly narrow the priors of {', '.join(loose)}.")
    if "channel_hill" in widths and is_dim(family, values):
        said.append("A dim flash cannot tell channel_hill from the gain.")
    elif not is_dim(family, values) and (
        pairs := tangled_pairs({name: values[name] for name in widths})
    ):
        said.append(
            f"These lights can hardly tell {in_prose([f'{a} from {b}' for a, b in pairs])}: their "
            f"posterior correlation is beyond {TANGLED_BEYOND}.{_lights_to_add(family)}"
        )
    if len(shares) > 1:
        said.append(
            f"The posterior has {len(shares)} modes, with "
            f"{', '.join(f'{share:.1%}' for share in shares)} of its mass. They were sampled apart "
            "and joined by bridge sampling, so a rate's mean can fall between them."
        )
    return said


def _lights_to_add(family: ResponseFamily) -> str:
    has = {"backgrounds": family.background.any(), "steps": family.is_sustained}
    lacking = " or ".join(kind for kind, is_there in has.items() if not is_there)
    return f" {lacking.capitalize()} may help." if lacking else ""


def is_dim(family: ResponseFamily, values: Values) -> bool:
    return bool(family.size < _LINEAR_BELOW * np.median(values["dark_current"]))


def _widths(priors: Priors, values: Values) -> dict[str, float]:
    return {
        name: width_ratio(values[name], prior_quantile(priors, name, CENTRAL_90))
        for name in priors
        if name not in (*NOISE, "amplitude_cv")
    }


def _source(family: ResponseFamily, priors: Priors, values: Values, name: str, width: float) -> str:
    if name in ("gain", "dark_current") and is_dim(family, values):
        return "the prior: the data give only gain times dark_current"
    if name in _RATES and is_dim(family, values) and width <= _PRIOR_ABOVE:
        return "both: the priors say which stage has which rate"
    if name in ("t01", "t10") and _ratio_width(priors, values) > _PRIOR_ABOVE:
        return "the prior: the data give only the time constant"
    return "the data" if width < _DATA_BELOW else "the prior" if width > _PRIOR_ABOVE else "both"


def _ratio_width(priors: Priors, values: Values) -> float:
    prior = np.hypot(*(log_width(prior_quantile(priors, k, CENTRAL_90)) for k in ("t01", "t10")))
    return float(log_width(np.quantile(values["t01"] / values["t10"], CENTRAL_90)) / prior)


def _transition_note(priors: Priors, values: Values) -> str:
    width = _ratio_width(priors, values)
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
