"""The options, variables and priors that both rod models share."""

from __future__ import annotations

import math

from melanozoo.model import POSITIVE, UNIT_INTERVAL, PriorSlot, Variable
from melanozoo.options import Option, choice, flag, integer
from melanozoo.rod.simulate import CURRENT_SIGNS, FLASH_DURATION

SUPPORTS = dict.fromkeys(("slow_fraction", "t01", "t10"), UNIT_INTERVAL)
SUPPORTS["shutoff_speedup"] = (1, math.inf)
OPTIONS = (
    Option(
        "polarity",
        "auto",
        choice("auto", "positive", "negative", **CURRENT_SIGNS),
        "Whether light raises the response (positive, outward) or lowers it (negative, inward).",
    ),
    FLASH_DURATION,
    Option("trial_variation", None, flag, "Let amplitudes vary; by default, with 5 repeats."),
    Option("max_points", 160, integer(10, 2000), "Longer sweeps are averaged to this many points."),
    Option("solver_steps", None, integer(16, 2000), "By default, as many as the noise calls for."),
)
VARIABLES = (
    Variable("k_r", (), "1/s", "Shut-off rate of rhodopsin.", headline=True),
    Variable("k_pde", (), "1/s", "Shut-off rate of PDE.", headline=True),
    Variable("beta_dark", (), "1/s", "Rate of cGMP hydrolysis in the dark.", headline=True),
    Variable(
        "gain", (), "1/s² per R*", "Rise in that rate: nu_RPDE times beta_sub.", headline=True
    ),
    Variable("dark_current", (), "{response}", "Size of a saturated response.", headline=True),
    Variable("sigma", (), "{response}", "Standard deviation of one sample's noise, in one trial."),
    Variable("slow_fraction", (), "", "Share of the noise's variance that is correlated."),
    Variable("slow_time_s", (), "s", "Correlation time of that share."),
    Variable("amplitude_cv", (), "", "Trial-to-trial sd of the dimmest response, over its mean."),
    Variable("dominant_time_constant_s", (), "s", "1 / the slower shut-off rate.", headline=True),
    Variable(
        "sensitivity",
        ("background",),
        "{response} per R*",
        "Peak of a dim response.",
        headline=True,
    ),
    Variable("dim_time_to_peak_s", ("background",), "s", "Time to that peak.", headline=True),
    Variable("integration_time_s", ("background",), "s", "Its area over its peak.", headline=True),
    Variable(
        "half_saturating_flash",
        ("background",),
        "R*",
        "The flash whose peak is half the current that flows on that background.",
        headline=True,
    ),
    Variable("peak_response", ("sweep",), "{response}", "Fitted peak, from the sweep's baseline."),
    Variable("time_to_peak_s", ("sweep",), "s", "From the start of the flash to that peak."),
)


def slots(*variables: Variable) -> tuple[PriorSlot, ...]:
    return tuple(
        PriorSlot(v.name, v.description, SUPPORTS.get(v.name, POSITIVE)) for v in variables
    )


SLOTS = slots(*VARIABLES[:9])
UNRECOVERED = dict.fromkeys(
    ("sensitivity", "dim_time_to_peak_s", "integration_time_s", "half_saturating_flash"),
    "It follows from the rates, which are recovered.",
)
