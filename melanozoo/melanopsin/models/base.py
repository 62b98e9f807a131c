"""What the family's models share: columns, options, priors and variables, and their base class."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.errors import unknown_name
from melanozoo.io import Column, Table
from melanozoo.melanopsin import design
from melanozoo.melanopsin import predict as prediction
from melanozoo.melanopsin.inference import sampling
from melanozoo.melanopsin.inference import sampling as exported
from melanozoo.melanopsin.inference.problem import KineticProblem, default_priors
from melanozoo.melanopsin.kinetics.rates import locate
from melanozoo.melanopsin.recording.photocurrents import Photocurrents, read_photocurrents
from melanozoo.melanopsin.results import wording
from melanozoo.melanopsin.results import wording as findings
from melanozoo.melanopsin.results.checks import check_fit
from melanozoo.melanopsin.results.posterior import fit_tree
from melanozoo.melanopsin.results.rate_plots import shrinkage_tables
from melanozoo.melanopsin.results.trace_plots import prediction_plot
from melanozoo.model import (
    POSITIVE,
    REAL,
    UNIT_INTERVAL,
    Check,
    Citation,
    FittedModel,
    Priors,
    PriorSlot,
    Proposal,
    Run,
    Stages,
    StanProblem,
    Variable,
    ZooModel,
)
from melanozoo.options import Option, Options, choice, text
from melanozoo.population.convergence import cell_checks

if TYPE_CHECKING:
    from plotnine import ggplot

PAPER = Citation(
    "Ehinger BV, Eickelbeck D, Spoida K, Herlitze S, König P (2016). Understanding melanopsin "
    "using Bayesian generative models: an introduction. bioRxiv.",
    "10.1101/043273",
)

TIME = Column("time_s", "Time of each sample.", unit="s", aliases=("time", "t"))
CURRENT = Column("current", "Recorded current, in any unit and of either sign.", measured=True)
BLUE = Column("blue", "1 while the activating light is on, else 0.")
GREEN = Column("green", "1 while the deactivating light is on, else 0.", required=False)
CELL = Column("cell", "Which cell.", "label", required=False)
SWEEP = Column("sweep", "Which sweep of the cell.", "label", required=False)
SPECIES = Column("species", "The cell's species, construct or group.", "label", required=False)
WAVELENGTH = Column(
    "wavelength_nm",
    "Wavelength of the light.",
    required=False,
    unit="nm",
    aliases=("wavelength",),
    may_be_blank=True,
)
INTENSITY = Column(
    "intensity", "Photon flux of the light, on any linear scale.", required=False, may_be_blank=True
)
SWEEP_START = Column(
    "sweep_start_s",
    "When the sweep began, on a clock that the cell's sweeps share.",
    required=False,
    unit="s",
    may_be_blank=True,
)
COLUMNS = (TIME, CURRENT, BLUE, GREEN, CELL, SWEEP, SWEEP_START, SPECIES, WAVELENGTH, INTENSITY)

OPTIONS = (
    Option(
        "noise",
        "drift",
        choice("drift", "ar1", "ar1_per_cell", "independent"),
        "drift: fast noise, and a rig that lags, leaks, runs down and wanders. ar1, or "
        "ar1_per_cell: fast noise alone. independent, as in the paper, is too sure of itself on "
        "filtered recordings.",
    ),
    Option(
        "rescale",
        "none",
        choice("none", "percentile"),
        "none fits each cell's gain and baseline. percentile, as in the paper, maps the central "
        "95% of its current onto 0 to 1 and takes that as the active fraction.",
    ),
    Option(
        "initial",
        "rest",
        choice("rest", "free"),
        "rest: nothing is active until the first light. free, as in the paper: each sweep starts "
        "at an unknown active fraction, and the dark rates act from the start.",
    ),
    Option(
        "polarity",
        "auto",
        choice("auto", "inward", "outward", negative="inward", positive="outward"),
        "Whether light raises the current (positive, outward) or lowers it (negative, inward); "
        "auto decides for each cell.",
    ),
    Option(
        "light_timing",
        "auto",
        choice("auto", "rows"),
        "auto: the light may change a little before or after its rows, by light_shift_s. "
        "rows: it changes just when the rows say.",
    ),
    Option(
        "carry_over",
        "auto",
        choice("auto", "yes", "no"),
        "Whether a sweep starts in the state that the one before it left. auto: where the file "
        "gives the sweeps' starts. yes: always, back to back if it gives none. no: never.",
    ),
)
REFERENCE = Option("reference", None, text, "The species to compare with; the first by default.")

_MEANINGS = {
    "dark_on": "R to M in the dark",
    "dark_off": "M to R in the dark",
    "blue_on": "R to M under blue light, in total",
    "green_off": "M to R under green light, in total",
    "dark_to_e": "M to E in the dark",
    "dark_from_e": "E to M in the dark",
    "blue_to_e": "M to E under blue light, in total",
    "blue_from_e": "E to M under blue light, in total",
    "green_to_e": "M to E under green light, in total",
    "green_from_e": "E to M under green light, in total",
    "light_on": "R to M that light adds at the peak of the on spectrum",
    "light_off": "M to R that light adds at the peak of the off spectrum",
    "light_to_e": "M to E that light adds at the peak of the off spectrum",
    "light_from_e": "E to M that light adds at the peak of the on spectrum",
}
TWO_STATE_RATES = ("blue_on", "green_off", "dark_off", "dark_on")


def rate_slots(names: Iterable[str]) -> list[PriorSlot]:
    """A rate's prior is on each species' typical rate, or on the rate of a lone cell."""
    return [
        PriorSlot(
            name,
            f"Rate of {meaning}, per second.",
            variable=("population_rate", "rate"),
            select=locate(name, population=True)[1],
        )
        for name, meaning in _MEANINGS.items()
        if name in names
    ]


_RIG = (
    ("gain", "{current}", POSITIVE, "Size of the current if all the opsin were active."),
    ("baseline", "{current}", REAL, "Current with none of it active."),
    ("sigma", "{current}", POSITIVE, "Sd of the fast noise."),
    ("drift_sd", "{current}", POSITIVE, "Sd of the baseline's wander within a sweep."),
    ("leak", "{current}", REAL, "Change in the baseline over the recording."),
    ("rundown", "", REAL, "Share of the gain that is lost over the recording."),
    ("lag_s", "s", POSITIVE, "Time constant with which the current follows the opsin."),
    ("light_shift_s", "s", REAL, "How much later than its rows the light changes."),
)
CELL_SLOTS = (
    *(PriorSlot(name, meaning, support) for name, _, support, meaning in _RIG),
    PriorSlot("rho", "Correlation of the noise from one sample to the next.", (-1.0, 1.0)),
    PriorSlot("initial", "A lone cell's active fraction as a sweep starts.", UNIT_INTERVAL),
)
POPULATION_SLOTS = (
    PriorSlot("cell_sd", "Sd of each log rate between cells."),
    PriorSlot(
        "initial_mode", "A cell's commonest active fraction as a sweep starts.", UNIT_INTERVAL
    ),
    PriorSlot("initial_concentration", "a + b - 2 of their beta distribution."),
)

RATE = Variable(
    "rate",
    ("cell", "transition"),
    "1/s",
    "Rate of each step. A rate under blue or green light is the total, the dark rate included.",
    headline=True,
    headline_unless="population_rate",
)
CELL_VARIABLES = (
    *(Variable(name, ("cell",), unit, meaning) for name, unit, _, meaning in _RIG),
    Variable("rho", ("noise_group",), "", "Correlation of the noise from one sample to the next."),
    Variable("initial", ("sweep",), "", "Active fraction as the sweep starts."),
)
POPULATION_RATE = Variable(
    "population_rate", ("species", "transition"), "1/s", "Rate of the median cell.", headline=True
)
SPREAD_VARIABLES = (
    Variable("cell_sd", ("transition",), "", "Sd of the log rate between cells of one species."),
    Variable("initial_mode", ("cell",), "", "Commonest active fraction as its sweeps start."),
    Variable("initial_concentration", ("cell",), "", "a + b - 2 of their beta distribution."),
)
POPULATION_VARIABLES = (
    POPULATION_RATE,
    Variable(
        "species_ratio",
        ("species", "transition"),
        "",
        "Population rate over that of the reference species.",
        headline=True,
    ),
    *SPREAD_VARIABLES,
    Variable(
        "correlation", ("transition", "other_transition"), "", "Correlation of cells' log rates."
    ),
)


_MEASURES = (
    ("peak", "{current}", "Size of the largest response to the recorded pulse, given from rest."),
    ("time_to_peak_s", "s", "When that comes; the pulse's length if the response never falls."),
    ("steady_over_peak", "", "The response at the end of that pulse, over the peak."),
    ("tau_on_s", "s", "Time to 63% of the highest response under that light."),
    ("tau_off_s", "s", "Time for 63% of the fall after that pulse."),
)


def measure_variables(prefix: str, dim: str) -> list[Variable]:
    """A population's take the place of the cells' as headlines."""
    return [
        Variable(
            f"{prefix}{name}",
            (dim,),
            unit,
            meaning,
            headline=name.startswith("tau"),
            headline_unless="" if prefix else "population_rate",
        )
        for name, unit, meaning in _MEASURES
    ]


def paper_variables(prefix: str, dim: str, headline: bool) -> list[Variable]:
    return [
        Variable(
            f"{prefix}equilibrium",
            (dim,),
            "",
            "Active fraction that the dark rates settle at.",
            headline=headline,
        ),
        Variable(
            f"{prefix}percent_per_s",
            (dim, "transition"),
            "%/s",
            "The paper's chance of a step within a second; under light, what the light adds.",
        ),
        Variable(
            f"{prefix}logit_c",
            (dim, "dark_transition"),
            "",
            "The paper's c: log odds of a step in the dark within one sample of this file.",
        ),
        Variable(
            f"{prefix}logit_L",
            (dim, "light_transition"),
            "",
            "The paper's L: what light adds to those log odds.",
        ),
    ]


UNRECOVERED = {
    f"{prefix}{name}": "It follows from the rates, which are recovered."
    for prefix in ("", "population_")
    for name in ("equilibrium", "tau_on_s", "tau_off_s")
}


class MelanopsinModel(ZooModel[KineticProblem]):
    samples_cells_apart = True
    rounds_large_fits = True
    citations: Sequence[Citation] = (PAPER,)
    columns: Sequence[Column] = COLUMNS
    warmup = 300
    prediction_options = prediction.OPTIONS
    design_options = design.OPTIONS

    @abstractmethod
    def choose_rates(
        self, recording: Photocurrents, options: Options, source: str
    ) -> KineticProblem:
        """Choose the rates that this recording can inform."""

    def prepare(self, table: Table, options: Options) -> KineticProblem:
        recording = read_photocurrents(table, options)
        if options.get("reference") not in (None, *recording.species):
            raise unknown_name("reference species", options["reference"], recording.species)
        return self.choose_rates(recording, options, table.source)

    def default_priors(self, data: KineticProblem) -> Priors:
        return default_priors(data)

    def stan_problem(self, data: KineticProblem, priors: Priors, run: Run) -> StanProblem | Stages:
        return exported.in_stages(data, priors, run)

    def sample(self, data: KineticProblem, priors: Priors, run: Run) -> xr.DataTree:
        draws = sampling.sample(data, priors, run)
        return fit_tree(data, priors, draws, self.variables, self.kinetic_metadata(data), run)

    def kinetic_metadata(self, data: KineticProblem) -> dict[str, Any]:
        """What `curves.scheme_from` needs."""
        return {"names": data.scheme.names, "states": data.scheme.states}

    def check(self, fit: FittedModel) -> Sequence[Check]:
        return check_fit(fit)

    def check_sampler(self, fit: FittedModel) -> Sequence[Check]:
        return cell_checks(fit)

    def findings(self, fit: FittedModel) -> list[str]:
        return findings.findings(fit)

    def still_quotable(self, fit: FittedModel, failed: Sequence[Check]) -> str:
        return findings.measured_peak(fit)

    def methods(self, fit: FittedModel) -> str:
        return wording.methods(fit)

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        return shrinkage_tables(fit)

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]:
        unused = ("current", "cell", "species", "sweep_start_s")
        return [column for column in self.columns if column.name not in unused]

    def predict(
        self, fit: FittedModel, protocol: Table, options: Options, rng: np.random.Generator
    ) -> pd.DataFrame:
        return prediction.predict(fit, protocol, options, rng)

    def design(self, fit: FittedModel, options: Options) -> Proposal:
        return design.propose(fit, options)

    def plot_prediction(self, fit: FittedModel, prediction: pd.DataFrame) -> ggplot:
        return prediction_plot(fit, prediction)
