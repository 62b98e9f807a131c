"""The two-state model for a population of cells, with species as a factor."""

from __future__ import annotations

import numpy as np

from melanozoo.melanopsin.inference.problem import KineticProblem, informed_rates
from melanozoo.melanopsin.inference.sampling import whole_hierarchy
from melanozoo.melanopsin.kinetics.rates import Scheme
from melanozoo.melanopsin.models import base as shared
from melanozoo.melanopsin.models.base import MelanopsinModel
from melanozoo.melanopsin.recording.photocurrents import Photocurrents
from melanozoo.melanopsin.results import plots
from melanozoo.melanopsin.simulate import simulate_cells, simulation_options
from melanozoo.model import Priors, Run, Simulation, StanProblem, Toy
from melanozoo.options import Option, Options, integer

# The paper's human population, from %/s to rates. It prints none for mouse: those are invented.
TRUE_RATES = {"dark_on": 0.005, "dark_off": 0.027, "blue_on": 0.47, "green_off": 0.12}
MOUSE_RATIO = {"dark_on": 1.0, "dark_off": 1.6, "blue_on": 0.7, "green_off": 1.0}


class Hierarchical(MelanopsinModel):
    name = "melanopsin-hier"
    example = "melanopsin_species.csv"
    pool_by = "cell"
    options = (*shared.OPTIONS, shared.REFERENCE)
    simulation_options = (
        *simulation_options(27, TRUE_RATES),
        Option("species", 2, integer(1, 2), "1 for human cells alone, 2 for mouse cells too."),
    )
    variables = (
        *shared.POPULATION_VARIABLES,
        *shared.paper_variables("population_", "species", headline=True),
        *shared.measure_variables("population_", "species"),
        shared.RATE,
        *shared.measure_variables("", "cell"),
        *shared.paper_variables("", "cell", headline=False),
        *shared.CELL_VARIABLES,
    )
    prior_slots = (
        *shared.rate_slots(shared.TWO_STATE_RATES),
        *shared.POPULATION_SLOTS,
        *shared.CELL_SLOTS[:-1],
    )
    plots = (plots.PREDICTIVE, plots.RESIDUALS, *plots.POPULATION)
    toy = Toy(
        recovers=("rate", "population_rate"),
        unrecovered=shared.UNRECOVERED,
        simulate={"cells": 6, "sample_rate_hz": 2},
    )

    def choose_rates(
        self, recording: Photocurrents, options: Options, source: str
    ) -> KineticProblem:
        names, notes = informed_rates(recording, shared.TWO_STATE_RATES, options)
        return KineticProblem(recording, Scheme(names, 2), True, options, tuple(notes))

    def stan_problem(self, data: KineticProblem, priors: Priors, run: Run) -> StanProblem:
        return whole_hierarchy(data, priors, run)

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        typical = {"human": {name: options[name] for name in TRUE_RATES}}
        if options["species"] == 2:
            typical["mouse"] = {name: options[name] * MOUSE_RATIO[name] for name in TRUE_RATES}
        return simulate_cells(rng, options, typical)


MODEL = Hierarchical()
