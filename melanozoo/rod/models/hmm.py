"""`rod-hmm`: the two-state Bayesian filter in place of cGMP and calcium."""

import numpy as np

from melanozoo.model import FittedModel, Priors, Simulation, Toy, Variable, lognormal
from melanozoo.options import Option, Options, between, choice
from melanozoo.rod import simulate
from melanozoo.rod.cascade.equations import BayesianFilter
from melanozoo.rod.models import base
from melanozoo.rod.recording.sweeps import RodRecording

_TRANSITIONS = (
    Variable("t01", (), "per step", "Expected chance of state 0 turning to 1.", headline=True),
    Variable("t10", (), "per step", "Expected chance of state 1 turning to 0.", headline=True),
)
_TIME_CONSTANT = Variable(
    "filter_time_constant_s", (), "s", "How long the filter remembers, in the dark.", headline=True
)
_STEP = Option("filter_step_s", 0.001, between(1e-5, 0.01), "The time from one update to the next.")
_FILTER = Option(
    "filter",
    "free",
    choice("free", "matched"),
    "matched holds t01 and t10 at the paper's equation 23: 0.940 and 0.997.",
)


class RodHmm(base.RodModel):
    """Does a two-state Bayesian filter give a rod's flash responses?"""

    name = "rod-hmm"
    example = "rod_filter.csv"
    options = (_FILTER, _STEP, *base.OPTIONS)
    simulation_options = (
        Option("t01", 0.001, between(0, 1, ends=False), "Per step. The paper's figures use 0.1."),
        Option("t10", 0.001, between(0, 1, ends=False), "Per step. The paper's figures use 0.1."),
        _FILTER,
        _STEP,
        *simulate.OPTIONS,
    )
    variables = (_TIME_CONSTANT, *_TRANSITIONS, *base.VARIABLES)
    prior_slots = (*base.slots(*_TRANSITIONS), *base.SLOTS)
    toy = Toy(
        recovers=("filter_time_constant_s", "k_pde", "beta_dark", "gain", "dark_current", "sigma"),
        unrecovered=base.UNRECOVERED,
        simulate={
            "flash": [500, 5000, 50000],
            "duration_s": 10,
            "sample_rate_hz": 10,
            "sigma": 0.1,
        },
    )

    def mechanism(self, options: Options) -> BayesianFilter:
        return BayesianFilter.from_options(options)

    def default_priors(self, data: RodRecording) -> Priors:
        if data.options["filter"] == "matched":
            return super().default_priors(data)
        # Reaches from the paper's 0.1 a millisecond to a memory of seconds.
        transition = lognormal(3 * data.options["filter_step_s"], 2)
        return {"t01": transition, "t10": transition, **super().default_priors(data)}

    def methods(self, fit: FittedModel) -> str:
        is_free = fit.options["filter"] == "free"
        kept = "T01 + T10 < 1" if is_free else "T01 and T10 from equation 23"
        return (
            "We fitted the two-state Bayesian filter of Houillon, Bessière and Droulez (2010, "
            f"equation 11), updated every {1000 * fit.options['filter_step_s']:g} ms, with "
            f"{kept}. Its likelihood ratio followed from the rate of cGMP hydrolysis "
            "(equations 1 to 3) by equations 24 and 25, with lambda = 1 and their Table 1. The "
            "response was the dark current times the fractional fall of the posterior odds. "
            + self.shared_methods(fit)
        )

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        return simulate.simulate(rng, options, BayesianFilter, self.variables)


MODEL = RodHmm()
