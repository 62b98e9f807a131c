"""Three states, R <-> M <-> E, for one cell or a population."""

from __future__ import annotations

import numpy as np

from melanozoo.melanopsin.inference.problem import KineticProblem, informed_rates
from melanozoo.melanopsin.kinetics.rates import Scheme
from melanozoo.melanopsin.models import base as shared
from melanozoo.melanopsin.models.base import MelanopsinModel
from melanozoo.melanopsin.recording.photocurrents import Photocurrents
from melanozoo.melanopsin.results import plots
from melanozoo.melanopsin.simulate import Light, simulate_cells, simulation_options
from melanozoo.model import Simulation, Toy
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
PROTOCOL = (Light(10), *(Light(30, blue=1), Light(40), Light(20, green=1), Light(20)) * 2)


class Tristate(MelanopsinModel):
    name = "melanopsin-tristate"
    example = "melanopsin_sag.csv"
    pool_by = "cell"
    options = (
        *shared.OPTIONS,
        shared.REFERENCE,
        Option(
            "e_steps",
            "auto",
            choice("auto", *E_RATES),
            "auto: as blue, less dark_from_e where no sweep has a second light to show it. "
            "blue: blue light drives M to E and back, and E also empties slowly without it. "
            "constant: neither step depends on light. all: a rate for each step under each light.",
        ),
    )
    simulation_options = simulation_options(6, TRUE_RATES)
    variables = (
        *shared.POPULATION_VARIABLES,
        *shared.measure_variables("population_", "species"),
        shared.RATE,
        *shared.measure_variables("", "cell"),
        *shared.CELL_VARIABLES,
    )
    prior_slots = (
        *shared.rate_slots((*shared.TWO_STATE_RATES, *E_RATES["all"])),
        *shared.POPULATION_SLOTS,
        *shared.CELL_SLOTS,
    )
    plots = (plots.PREDICTIVE, plots.RESIDUALS, *plots.POPULATION)
    toy = Toy(recovers=("rate",), unrecovered=shared.UNRECOVERED, simulate={"cells": 1})

    def choose_rates(
        self, recording: Photocurrents, options: Options, source: str
    ) -> KineticProblem:
        *strong, weak = shared.TWO_STATE_RATES
        steps, light = options["e_steps"], recording.stretches
        wanted = [*strong, *E_RATES["blue" if steps == "auto" else steps], weak]
        if one_pulse := steps == "auto" and np.bincount(light.run, light.lit).max() < 2:
            wanted.remove("dark_from_e")
        names, notes = informed_rates(recording, wanted, options)
        if one_pulse:
            notes.append(
                "No sweep has a second light to show how fast E empties, and the tail of one pulse "
                "cannot tell that from dark_off and dark_on. So dark_from_e is left out (taken as "
                "0), and those two describe the whole tail. To fit it, use --set e_steps=blue."
            )
        notes.append(
            "R and E are both silent. They are told apart only in that every sweep is taken to "
            "open with E empty, so the cell must have recovered between sweeps."
        )
        pooled = len(recording.cells) > 1
        return KineticProblem(recording, Scheme(names, 3), pooled, options, tuple(notes))

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        typical = {"all": {name: options[name] for name in TRUE_RATES}}
        return simulate_cells(rng, options, typical, [PROTOCOL])


MODEL = Tristate()
