"""The paper's two-state model for one cell."""

from melanozoo.melanopsin.models import base
from melanozoo.melanopsin.simulate import simulation_options
from melanozoo.model import Toy

# The paper's first cell, from %/s to rates
TRUE_RATES = {"dark_on": 0.014, "dark_off": 0.04, "blue_on": 0.49, "green_off": 0.32}


class Single(base.MelanopsinModel):
    name = "melanopsin-single"
    example = "melanopsin_cell.csv"
    split_by = "cell"
    pool_by = None
    samples_cells_apart = False
    options = base.OPTIONS
    true_values = TRUE_RATES
    simulation_options = simulation_options(1, TRUE_RATES)
    variables = (base.RATE, *base.MEASURES, *base.PAPER_VARIABLES, *base.CELL_VARIABLES)
    prior_slots = (*base.value_slots(*base.TWO_STATE_RATES), *base.CELL_SLOTS)
    plots = base.TRACE_PLOTS
    toy = Toy(recovers=("rate", "sigma"), unrecovered=base.UNRECOVERED)


MODEL = Single()
