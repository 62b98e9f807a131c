"""`rod-hmm`: the two-state Bayesian filter in place of cGMP and calcium."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from melanozoo.model import FittedModel, Priors, Simulation, Toy, Variable, lognormal
from melanozoo.options import Option, Options, between, choice
from melanozoo.rod import declarations as shared
from melanozoo.rod import filtering, simulate
from melanozoo.rod.cascade.equations import TABLE_1, Cascade, solve
from melanozoo.rod.cascade.solver import odds_fall
from melanozoo.rod.models.base import RodModel
from melanozoo.rod.recording.light import Illumination
from melanozoo.rod.recording.sweeps import ResponseFamily
from melanozoo.rod.solver import Mechanism, Values
from melanozoo.stats.arrays import Array

_TRANSITIONS = (
    Variable("t01", (), "per step", "Expected chance of state 0 turning to 1.", headline=True),
    Variable("t10", (), "per step", "Expected chance of state 1 turning to 0.", headline=True),
)
_TIME_CONSTANT = Variable(
    "filter_time_constant_s", (), "s", "How long the filter remembers, in the dark.", headline=True
)


_STEP = Option(
    "filter_step_s", filtering.STEP_S, between(1e-5, 0.01), "The time from one update to the next."
)


_FILTER = Option(
    "filter",
    "free",
    choice("free", "matched"),
    "matched holds t01 and t10 at the paper's equation 23: 0.940 and 0.997.",
)


@dataclass(frozen=True)
class Filter(Mechanism):
    step_s: float
    is_free: bool

    program = "rod_hmm"
    parameters = optional = ("t01", "t10")

    def stan_data(self) -> dict[str, Any]:
        return {"filter_step_s": self.step_s, "free_filter": int(self.is_free)}

    def transitions(self, values: Values, index: Any = (..., None)) -> tuple[Any, Any]:
        if self.is_free:
            return values["t01"][index], values["t10"][index]
        return filtering.matched_filter(1)[:2]

    @property
    def lead_s(self) -> float:
        return self.step_s / 2

    def fall(self, values: Values, photons: Array, background: Array, step_s: Array) -> Array:
        t01, t10 = self.transitions(values)
        return odds_fall(Cascade.of(values), t01, t10, self.step_s, photons, background, step_s)

    def exact_level(self, draw: Values, light: Illumination, time_s: Array) -> Array:
        cascade, nodes = Cascade.of(draw, 0), simulate.filter_nodes(time_s, self.step_s)
        beta = solve(cascade, light, nodes, 1e-8).beta
        odds = simulate.filter_odds(beta, nodes, time_s, *self.transitions(draw, 0), cascade)
        return odds[0] / cascade.steady_calcium(cascade.beta_dark)

    def guesses(self, rate: float) -> Sequence[dict[str, float]]:
        if not self.is_free:
            return [{"beta_dark": rate}]
        total = min(rate * self.step_s, 0.5)
        return [{"t01": share * total, "t10": (1 - share) * total} for share in (0.2, 0.8)]

    def derived(self, values: Values) -> dict[str, Array]:
        dark = TABLE_1.steady_calcium(values["beta_dark"])
        seconds = filtering.time_constant(dark, *self.transitions(values, ...), self.step_s)
        return {_TIME_CONSTANT.name: seconds}


class RodHmm(RodModel):
    """Does a two-state Bayesian filter give a rod's flash responses?"""

    name = "rod-hmm"
    example = "rod_filter.csv"
    options = (_FILTER, _STEP, *shared.OPTIONS)
    simulation_options = (
        Option("t01", 0.001, between(0, 1, ends=False), "Per step. The paper's figures use 0.1."),
        Option("t10", 0.001, between(0, 1, ends=False), "Per step. The paper's figures use 0.1."),
        _FILTER,
        _STEP,
        *simulate.OPTIONS,
    )
    variables = (_TIME_CONSTANT, *_TRANSITIONS, *shared.VARIABLES)
    prior_slots = (*shared.slots(*_TRANSITIONS), *shared.SLOTS)
    toy = Toy(
        recovers=("filter_time_constant_s", "k_pde", "beta_dark", "gain", "dark_current", "sigma"),
        unrecovered=shared.UNRECOVERED,
        simulate={
            "flash": [500, 5000, 50000],
            "duration_s": 10,
            "sample_rate_hz": 10,
            "sigma": 0.1,
        },
    )

    def mechanism(self, options: Options) -> Mechanism:
        return Filter(options["filter_step_s"], options.get("filter") != "matched")

    def default_priors(self, data: ResponseFamily) -> Priors:
        if data.options["filter"] == "matched":
            return super().default_priors(data)
        # Reaches from the paper's 0.1 a millisecond to a memory of seconds.
        transition = lognormal(3 * data.options["filter_step_s"], 2)
        return {"t01": transition, "t10": transition, **super().default_priors(data)}

    def methods(self, fit: FittedModel) -> str:
        kept = "T01 + T10 < 1" if "t01" in fit.posterior else "T01 and T10 from equation 23"
        return (
            "We fitted the two-state Bayesian filter of Houillon, Bessière and Droulez (2010, "
            f"equation 11), updated every {1000 * fit.options['filter_step_s']:g} ms, with "
            f"{kept}. Its likelihood ratio followed from the rate of cGMP hydrolysis "
            "(equations 1 to 3) by equations 24 and 25, with lambda = 1 and their Table 1. The "
            "response was the dark current times the fractional fall of the posterior odds. "
            + self.shared_methods(fit)
        )

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        if options["filter"] == "matched":
            t01, t10, _ = filtering.matched_filter(1)
            options = {**options, "t01": t01, "t10": t10}
        return simulate.simulate(rng, options, filtered=True)


MODEL = RodHmm()
