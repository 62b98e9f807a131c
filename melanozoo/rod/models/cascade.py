"""`rod-cascade`: the biochemical cascade, the paper's or an extended one."""

import numpy as np

from melanozoo.errors import InputError
from melanozoo.io import Table
from melanozoo.model import FittedModel, Priors, Simulation, Toy, Variable, lognormal
from melanozoo.options import Option, Options, choice, flag
from melanozoo.rod import simulate
from melanozoo.rod.cascade.equations import DARK_CALCIUM, MECHANISMS, TABLE_1, Cascade
from melanozoo.rod.models import base
from melanozoo.rod.recording.sweeps import RodRecording

_EXTENDED = "(cascade=extended)"
_OWN = (
    Variable("kappa", (), "1/s", "Rate of calcium extrusion, where it is fitted.", headline=True),
    Variable("k_cyc", (), "uM", "Calcium that halves the cyclase, where it is fitted."),
    Variable(
        "channel_hill", (), "", f"Hill coefficient of the channels {_EXTENDED}.", headline=True
    ),
    Variable("cyclase_hill", (), "", f"Hill coefficient of the cyclase {_EXTENDED}."),
    Variable("delay_s", (), "s", f"Of the response, filters included {_EXTENDED}.", headline=True),
    Variable(
        "shutoff_speedup", (), "", "k_r without calcium over k_r in the dark (rhodopsin_feedback)."
    ),
)
_AMPLIFICATION = Variable(
    "amplification", (), "1/s² per R*", "Gain times the channels' Hill coefficient.", headline=True
)


class RodCascade(base.RodModel):
    """Which cascade rates give a rod's flash responses?"""

    name = "rod-cascade"
    example = "rod_flashes.csv"
    options = (
        simulate.CASCADE,
        Option(
            "feedback",
            "fixed",
            choice("fixed", "free"),
            "free also fits kappa and k_cyc in the paper's cascade. The extended one always does.",
        ),
        Option(
            "rhodopsin_feedback",
            False,
            flag,
            f"Let a fall of calcium hasten rhodopsin's shut-off {_EXTENDED}.",
        ),
        *base.OPTIONS,
    )
    simulation_options = (*simulate.EXTENDED_OPTIONS, *simulate.OPTIONS)
    variables = (*base.VARIABLES[:5], *_OWN, _AMPLIFICATION, *base.VARIABLES[5:])
    prior_slots = (*base.SLOTS, *base.slots(*_OWN))
    toy = Toy(
        recovers=("k_r", "k_pde", "beta_dark", "gain", "dark_current", "amplification", "sigma"),
        unrecovered=base.UNRECOVERED,
        simulate={"flash": [500, 5000], "duration_s": 8, "sample_rate_hz": 10},
    )

    def mechanism(self, options: Options) -> Cascade:
        return MECHANISMS[options["cascade"]]()

    def prepare(self, table: Table, options: Options) -> RodRecording:
        if options["rhodopsin_feedback"] and options["cascade"] != "extended":
            raise InputError(
                "The paper's cascade has no feedback on rhodopsin.", "Add --set cascade=extended."
            )
        return super().prepare(table, options)

    def default_priors(self, data: RodRecording) -> Priors:
        priors = dict(super().default_priors(data))
        if data.options["cascade"] == "extended":  # docs/rod.md gives the sources
            priors["kappa"] = lognormal(8, 1.25)
            priors["k_cyc"] = lognormal(DARK_CALCIUM / 4, 0.7)
            priors["channel_hill"] = lognormal(2.5, 0.2)
            priors["cyclase_hill"] = lognormal(2, 0.35)
            priors["delay_s"] = lognormal(data.time_to_peak_s / 30, 1.25)
            if data.options["rhodopsin_feedback"]:
                priors["shutoff_speedup"] = lognormal(3, 0.7)
        elif data.options["feedback"] == "free":
            priors["kappa"] = lognormal(TABLE_1.kappa, 2)
            priors["k_cyc"] = lognormal(TABLE_1.k_cyc, 1)
        return priors

    def methods(self, fit: FittedModel) -> str:
        lead = (
            "We fitted the phototransduction cascade of Houillon, Bessière and Droulez (2010, "
            "equations 1 to 6), "
        )
        if fit.options["cascade"] == "extended":
            held = " Calcium also slowed rhodopsin's shut-off, with a Hill coefficient of 2."
            return (
                f"{lead}extended by a delay and by Hill coefficients for the channels and the "
                "cyclase, as in Nikonov, Engheta and Pugh (1998, doi:10.1085/jgp.111.1.7). The "
                "response was the dark current times the fractional fall of the open channels. "
                f"The rate and strength of calcium feedback were fitted, with {DARK_CALCIUM} uM of "
                f"calcium in the dark.{held * fit.options['rhodopsin_feedback']} "
            ) + self.shared_methods(fit)
        fitted = "except kappa and K_cyc, which were fitted, " * (fit.options["feedback"] == "free")
        return (
            f"{lead}taking the response as the dark current times the fractional fall of cGMP. The "
            f"parameters of calcium feedback {fitted}were those of their Table 1. "
        ) + self.shared_methods(fit)

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        return simulate.simulate(rng, options, MECHANISMS[options["cascade"]], self.variables)


MODEL = RodCascade()
