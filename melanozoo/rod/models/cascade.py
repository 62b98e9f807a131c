"""`rod-cascade`: the biochemical cascade, the paper's or an extended one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from melanozoo.errors import InputError
from melanozoo.io import Table
from melanozoo.model import FittedModel, Priors, Simulation, Toy, Variable, lognormal
from melanozoo.options import Option, Options, choice, flag
from melanozoo.rod import declarations as shared
from melanozoo.rod import simulate
from melanozoo.rod.cascade.equations import DARK_CALCIUM, TABLE_1, Cascade, ExtendedCascade, solve
from melanozoo.rod.cascade.solver import cgmp_fall, current_fall
from melanozoo.rod.models.base import RodModel
from melanozoo.rod.recording.light import Illumination
from melanozoo.rod.recording.sweeps import ResponseFamily
from melanozoo.rod.solver import Mechanism, Values
from melanozoo.stats.arrays import Array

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


@dataclass(frozen=True)
class CalciumLoop(Mechanism):
    is_free: bool

    program = "rod_cascade"
    parameters = optional = ("kappa", "k_cyc")

    def stan_data(self) -> dict[str, Any]:
        return {"free_feedback": int(self.is_free)}

    def fall(self, values: Values, photons: Array, background: Array, step_s: Array) -> Array:
        return cgmp_fall(Cascade.of(values), photons, background, step_s)

    def exact_level(self, draw: Values, light: Illumination, time_s: Array) -> Array:
        cascade = Cascade.of(draw, 0)
        return cascade.current(solve(cascade, light, time_s, 1e-8).cgmp)

    def guesses(self, rate: float) -> Sequence[dict[str, float]]:
        # Fast feedback nearly doubles the rate at which cGMP recovers.
        slow_calcium = [{"beta_dark": rate, "kappa": rate}] if self.is_free else []
        return [{"beta_dark": rate / 2}, *slow_calcium]

    def derived(self, values: Values) -> dict[str, Array]:
        return {_AMPLIFICATION.name: values["gain"]}


@dataclass(frozen=True)
class CooperativeLoop(Mechanism):
    holds_rhodopsin: bool

    program = "rod_cascade_extended"
    parameters = tuple(variable.name for variable in _OWN)
    optional = ("shutoff_speedup",)
    cascade = ExtendedCascade

    def stan_data(self) -> dict[str, Any]:
        return {"rhodopsin_feedback": int(self.holds_rhodopsin)}

    def fall(self, values: Values, photons: Array, background: Array, step_s: Array) -> Array:
        return current_fall(ExtendedCascade.of(values), photons, background, step_s)

    def exact_level(self, draw: Values, light: Illumination, time_s: Array) -> Array:
        cascade = ExtendedCascade.of(draw, 0)
        return cascade.current(solve(cascade, light, time_s - draw["delay_s"], 1e-8).cgmp)

    def guesses(self, rate: float) -> Sequence[dict[str, float]]:
        return [{"beta_dark": rate / 4, "kappa": times * rate} for times in (1, 8)]

    def stan_start(self, start: Values, data: Mapping[str, Any]) -> dict[str, Any]:
        slower, faster = np.sort([start["k_r"], start["k_pde"]])
        odds = (start["k_cyc"] / DARK_CALCIUM) ** start["cyclase_hill"]
        share = data["current_scale"] / start["dark_current"]
        return {
            **start,
            "gain_by_current": start["gain"] * start["dark_current"],
            "saturation": share + np.log(-np.expm1(-share)),
            "shutoff_mean": np.sqrt(faster * slower),
            "shutoff_ratio": faster / slower,
            "cyclase_odds": odds,
            "cyclase_slope": start["cyclase_hill"] / (1 + odds),
        }

    def derived(self, values: Values) -> dict[str, Array]:
        return {_AMPLIFICATION.name: values["gain"] * values["channel_hill"]}


class RodCascade(RodModel):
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
        *shared.OPTIONS,
    )
    simulation_options = (*simulate.EXTENDED_OPTIONS, *simulate.OPTIONS)
    variables = (*shared.VARIABLES[:5], *_OWN, _AMPLIFICATION, *shared.VARIABLES[5:])
    prior_slots = (*shared.SLOTS, *shared.slots(*_OWN))
    toy = Toy(
        recovers=("k_r", "k_pde", "beta_dark", "gain", "dark_current", "amplification", "sigma"),
        unrecovered=shared.UNRECOVERED,
        simulate={"flash": [500, 5000], "duration_s": 8, "sample_rate_hz": 10},
    )

    def mechanism(self, options: Options) -> Mechanism:
        # A fit that was saved before these options existed has neither.
        if options.get("cascade") == "extended":
            return CooperativeLoop(options["rhodopsin_feedback"])
        return CalciumLoop(options["feedback"] == "free")

    def prepare(self, table: Table, options: Options) -> ResponseFamily:
        if options["rhodopsin_feedback"] and options["cascade"] != "extended":
            raise InputError(
                "The paper's cascade has no feedback on rhodopsin.", "Add --set cascade=extended."
            )
        return super().prepare(table, options)

    def default_priors(self, data: ResponseFamily) -> Priors:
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
        if "delay_s" in fit.posterior:
            held = " Calcium also slowed rhodopsin's shut-off, with a Hill coefficient of 2."
            return (
                f"{lead}extended by a delay and by Hill coefficients for the channels and the "
                "cyclase, as in Nikonov, Engheta and Pugh (1998, doi:10.1085/jgp.111.1.7). The "
                "response was the dark current times the fractional fall of the open channels. "
                f"The rate and strength of calcium feedback were fitted, with {DARK_CALCIUM} uM of "
                f"calcium in the dark.{held * ('shutoff_speedup' in fit.posterior)} "
            ) + self.shared_methods(fit)
        fitted = "except kappa and K_cyc, which were fitted, " * ("kappa" in fit.posterior)
        return (
            f"{lead}taking the response as the dark current times the fractional fall of cGMP. The "
            f"parameters of calcium feedback {fitted}were those of their Table 1. "
        ) + self.shared_methods(fit)

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        return simulate.simulate(rng, options, filtered=False)


MODEL = RodCascade()
