"""The paper's two-state model for one cell."""

from __future__ import annotations

import numpy as np

from melanozoo.melanopsin.inference.problem import KineticProblem, informed_rates
from melanozoo.melanopsin.kinetics.rates import Scheme
from melanozoo.melanopsin.models import base as shared
from melanozoo.melanopsin.models.base import MelanopsinModel
from melanozoo.melanopsin.recording.photocurrents import Photocurrents
from melanozoo.melanopsin.results import plots
from melanozoo.melanopsin.simulate import simulate_cells, simulation_options
from melanozoo.model import Simulation, Toy
from melanozoo.options import Options

# The paper's first cell, from %/s to rates
TRUE_RATES = {"dark_on": 0.014, "dark_off": 0.04, "blue_on": 0.49, "green_off": 0.32}


class Single(MelanopsinModel):
    name = "melanopsin-single"
    example = "melanopsin_cell.csv"
    split_by = "cell"
    samples_cells_apart = False
    options = shared.OPTIONS
    simulation_options = simulation_options(1, TRUE_RATES)
    variables = (
        shared.RATE,
        *shared.measure_variables("", "cell"),
        *shared.paper_variables("", "cell", headline=True),
        *shared.CELL_VARIABLES,
    )
    prior_slots = (*shared.rate_slots(shared.TWO_STATE_RATES), *shared.CELL_SLOTS)
    plots = (plots.PREDICTIVE, plots.RESIDUALS)
    toy = Toy(recovers=("rate", "sigma"), unrecovered=shared.UNRECOVERED)

    def choose_rates(
        self, recording: Photocurrents, options: Options, source: str
    ) -> KineticProblem:
        names, notes = informed_rates(recording, shared.TWO_STATE_RATES, options)
        return KineticProblem(recording, Scheme(names, 2), False, options, tuple(notes))

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        return simulate_cells(rng, options, {"all": {name: options[name] for name in TRUE_RATES}})


MODEL = Single()
