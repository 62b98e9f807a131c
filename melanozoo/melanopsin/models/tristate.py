"""Three states, R <-> M <-> E, for one cell or a population."""

from melanozoo.melanopsin.inference.problem import informed_rates
from melanozoo.melanopsin.kinetics.rates import Scheme
from melanozoo.melanopsin.models import base
from melanozoo.melanopsin.recording.photocurrents import Photocurrents
from melanozoo.melanopsin.simulate import Light, simulation_options
from melanozoo.model import Toy
from melanozoo.options import Option, Options, choice

E_RATES = {
    "blue": ("blue_to_e", "blue_from_e", "dark_from_e"),
    "constant": ("dark_to_e", "dark_from_e"),
    "all": ("blue_to_e", "blue_from_e", "green_to_e", "green_from_e", "dark_to_e", "dark_from_e"),
}
TRUE_RATES = {
    "dark_on": 0.005,
    "dark_off": 0.06,
    "blue_on": 0.8,
    "green_off": 0.3,
    "dark_from_e": 0.01,
    "blue_to_e": 0.15,
    "blue_from_e": 0.1,
}


class Tristate(base.MelanopsinModel):
    name = "melanopsin-tristate"
    example = "melanopsin_sag.csv"
    options = (
        *base.OPTIONS,
        base.REFERENCE,
        Option(
            "e_steps",
            "auto",
            choice("auto", *E_RATES),
            "auto: as blue, less dark_from_e where no sweep has a second light to show it. "
            "blue: blue light drives M to E and back, and E also empties slowly without it. "
            "constant: neither step depends on light. all: a rate for each step under each light.",
        ),
    )
    true_values = TRUE_RATES
    protocol = (Light(10), *(Light(30, blue=1), Light(40), Light(20, green=1), Light(20)) * 2)
    simulation_options = simulation_options(6, TRUE_RATES)
    variables = (
        *base.POPULATION_VARIABLES,
        *base.POPULATION_MEASURES,
        base.RATE,
        *base.MEASURES,
        *base.CELL_VARIABLES,
    )
    prior_slots = (
        *base.value_slots(*base.TWO_STATE_RATES, *E_RATES["all"]),
        *base.POPULATION_SLOTS,
        *base.CELL_SLOTS,
    )
    plots = (*base.TRACE_PLOTS, *base.POPULATION_PLOTS)
    toy = Toy(recovers=("rate",), unrecovered=base.UNRECOVERED, simulate={"cells": 1})

    def choose_scheme(self, recording: Photocurrents, options: Options) -> tuple[Scheme, list[str]]:
        *strong, weak = base.TWO_STATE_RATES
        steps = options["e_steps"]
        wanted = [*strong, *E_RATES["blue" if steps == "auto" else steps], weak]
        if one_pulse := steps == "auto" and recording.stretches.has_one_pulse:
            wanted.remove("dark_from_e")
        chosen = informed_rates(recording, wanted, options)
        if one_pulse:
            chosen.notes.append(
                "No sweep has a second light to show how fast E empties, and the tail of one pulse "
                "cannot tell that from dark_off and dark_on. So dark_from_e is left out (taken as "
                "0), and those two describe the whole tail. To fit it, use --set e_steps=blue."
            )
        chosen.notes.append(
            "R and E are both silent. They are told apart only in that every sweep is taken to "
            "open with E empty, so the cell must have recovered between sweeps."
        )
        return Scheme(tuple(chosen.names), 3), chosen.notes


MODEL = Tristate()
