"""A rod fit in the words of a paper's Results. Only what the data decide is quoted."""

from __future__ import annotations

import numpy as np

from melanozoo.model import FittedModel, estimate
from melanozoo.phrases import in_prose
from melanozoo.rod.fitted import fitted
from melanozoo.rod.misfit import measured_peak
from melanozoo.rod.results import findings as identifiability

_RATES = ("k_r", "k_pde", "beta_dark")


def findings(fit: FittedModel) -> list[str]:
    view, draws = fitted(fit), fit.posterior.isel(background=0)
    level = float(draws["background"])
    adapted = f"On a background of {level:,g} R*/s" if level else "In the dark"
    if identifiability.is_dim(view.family, view.values):
        return [
            f"{adapted}, the dim-flash sensitivity was {estimate(draws['sensitivity'])}.",
            f"The time to peak was {estimate(draws['dim_time_to_peak_s'])}, and the integration "
            f"time {estimate(draws['integration_time_s'])}.",
            "Light this dim does not decide the cascade's rates or its saturation.",
        ]

    table = identifiability.table(fit)
    loose = set(table.loc[table["decided by"].str.startswith("the prior"), "parameter"])
    rates = [
        f"{name} {'left to its prior' if name in loose else estimate(draws[name])}"
        for name in _RATES
    ]
    own, words = "amplification", "amplification constant"
    if own not in draws:
        own, words = "filter_time_constant_s", "filter's time constant"
    return [
        f"{adapted}, the half-saturating flash was {estimate(draws['half_saturating_flash'])}, "
        f"and the dark current {estimate(draws['dark_current'])}.",
        f"The fitted rates were {in_prose(rates)}.",
        f"The {words} was {estimate(draws[own])}, and the dominant time constant "
        f"{estimate(draws['dominant_time_constant_s'])}.",
    ]


def still_quotable(fit: FittedModel, failed: set[str]) -> str:
    if "response" in failed:
        return "What may be quoted is that no response stood out of the noise."
    view = fitted(fit)
    largest = view.groups[np.argmax([np.abs(curves.median).max() for curves in view.groups])]
    return (
        f"The measured peak of {view.family.name_sweeps(largest.group)} needs no model and may be "
        f"quoted: {measured_peak(fit, largest)}."
    )
