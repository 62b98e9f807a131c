"""The two-state model for a population of cells, with species as a factor."""

import numpy as np

from melanozoo.melanopsin.inference.sampling import export_whole_hierarchy
from melanozoo.melanopsin.models import base
from melanozoo.melanopsin.simulate import simulate_cells, simulation_options
from melanozoo.model import Simulation, Toy
from melanozoo.options import Option, Options, integer

# The paper's human population, from %/s to rates. It prints none for mouse: those are invented.
TRUE_RATES = {"dark_on": 0.005, "dark_off": 0.027, "blue_on": 0.47, "green_off": 0.12}
MOUSE_RATIO = {"dark_on": 1.0, "dark_off": 1.6, "blue_on": 0.7, "green_off": 1.0}


class Hierarchical(base.MelanopsinModel):
    name = "melanopsin-hier"
    example = "melanopsin_species.csv"
    pools_a_lone_cell = True
    options = (*base.OPTIONS, base.REFERENCE)
    simulation_options = (
        *simulation_options(27, TRUE_RATES),
        Option("species", 2, integer(1, 2), "1 for human cells alone, 2 for mouse cells too."),
    )
    variables = (
        *base.POPULATION_VARIABLES,
        *base.POPULATION_PAPER_VARIABLES,
        *base.POPULATION_MEASURES,
        base.RATE,
        *base.MEASURES,
        *base.PAPER_VARIABLES,
        *base.CELL_VARIABLES,
    )
    prior_slots = (
        *base.value_slots(*base.TWO_STATE_RATES),
        *base.POPULATION_SLOTS,
        *base.CELL_SLOTS[:-1],
    )
    plots = (*base.TRACE_PLOTS, *base.POPULATION_PLOTS)
    stan_problem = staticmethod(export_whole_hierarchy)
    toy = Toy(
        recovers=("rate", "population_rate"),
        unrecovered=base.UNRECOVERED,
        simulate={"cells": 6, "sample_rate_hz": 2},
    )

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        typical = {"human": {name: options[name] for name in TRUE_RATES}}
        if options["species"] == 2:
            typical["mouse"] = {name: options[name] * MOUSE_RATIO[name] for name in TRUE_RATES}
        return simulate_cells(rng, options, typical)


MODEL = Hierarchical()
