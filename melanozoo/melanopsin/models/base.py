"""What the family's models share: columns, options, priors and variables, and their base class."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from melanozoo import model
from melanozoo.errors import unknown_name
from melanozoo.io import Column, Table
from melanozoo.melanopsin import design, predict
from melanozoo.melanopsin.inference import problem, sampling
from melanozoo.melanopsin.inference.problem import KineticProblem
from melanozoo.melanopsin.kinetics.rates import REPORTED_ORDER, SPECTRUM_OF_STEP, Scheme, locate
from melanozoo.melanopsin.recording.photocurrents import Photocurrents, read_photocurrents
from melanozoo.melanopsin.results import checks, metadata, rate_plots, trace_plots, wording
from melanozoo.melanopsin.results.posterior import KineticPosterior
from melanozoo.melanopsin.simulate import PROTOCOL, Light, simulate_cells
from melanozoo.model import POSITIVE, REAL, UNIT_INTERVAL, Citation, PriorSlot, Variable
from melanozoo.options import Option, Options, choice, text
from melanozoo.population.convergence import cell_checks

PAPER = Citation(
    "Ehinger BV, Eickelbeck D, Spoida K, Herlitze S, König P (2016). Understanding melanopsin "
    "using Bayesian generative models: an introduction. bioRxiv.",
    "10.1101/043273",
)

_sparse = functools.partial(Column, required=False, may_be_blank=True)
COLUMNS = (
    Column("time_s", "Time of each sample.", unit="s", aliases=("time", "t")),
    Column("current", "Recorded current, in any unit and of either sign.", measured=True),
    Column("blue", "1 while the activating light is on, else 0."),
    Column("green", "1 while the deactivating light is on, else 0.", required=False),
    Column("cell", "Which cell.", "label", required=False),
    Column("sweep", "Which sweep of the cell.", "label", required=False),
    _sparse(
        "sweep_start_s", "When the sweep began, on a clock that the cell's sweeps share.", unit="s"
    ),
    Column("species", "The cell's species, construct or group.", "label", required=False),
    _sparse("wavelength_nm", "Wavelength of the light.", unit="nm", aliases=("wavelength",)),
    _sparse("intensity", "Photon flux of the light, on any linear scale."),
)


OPTIONS = (
    Option(
        "noise",
        "drift",
        choice("drift", "independent"),
        "drift: fast AR(1) noise, and a rig that lags, leaks, runs down and wanders. independent, "
        "as in the paper, is too sure of itself on filtered recordings.",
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

TWO_STATE_RATES = ("blue_on", "green_off", "dark_off", "dark_on")
_STEPS = {"on": "R to M", "off": "M to R", "to_e": "M to E", "from_e": "E to M"}
_MEANINGS = {
    "dark": "Rate of {step} in the dark, per second.",
    "blue": "Rate of {step} under blue light, in total, per second.",
    "green": "Rate of {step} under green light, in total, per second.",
    "light": "Rate of {step} that light adds at the peak of the {way} spectrum, per second.",
    "peak": "The peak of the switch-{way} spectrum.",
    "width": "The width of the switch-{way} spectrum.",
}


def value_slot(name: str, meaning: str) -> PriorSlot:
    """A kinetic value's prior is on each species' typical one, or on that of a lone cell."""
    at = locate(name)
    return PriorSlot(name, meaning, variable=(at.of_population, at.of_cells), select=at.select)


def value_slots(*names: str) -> Iterator[PriorSlot]:
    """For a scheme of R, M and perhaps E."""
    for name in sorted(names, key=REPORTED_ORDER.index):
        kind, step = name.removesuffix("_nm").split("_", 1)
        yield value_slot(
            name, _MEANINGS[kind].format(step=_STEPS[step], way=SPECTRUM_OF_STEP[step])
        )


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
_HEADLINES = ("equilibrium", "tau_on_s", "tau_off_s")
_OF_PAPER = (
    ("equilibrium", "", "Active fraction that the dark rates settle at."),
    (
        "percent_per_s",
        "%/s",
        "The paper's chance of a step within a second; under light, what the light adds.",
        "transition",
    ),
    (
        "logit_c",
        "",
        "The paper's c: log odds of a step in the dark within one sample of this file.",
        "dark_transition",
    ),
    ("logit_L", "", "The paper's L: what light adds to those log odds.", "light_transition"),
)


def _derived(rows: Sequence[tuple[str, ...]]) -> tuple[list[Variable], list[Variable]]:
    """Of the cells, and of the population, whose headlines take the place of theirs."""
    of_cells, of_population = [], []
    for name, unit, meaning, *dims in rows:
        own = Variable(name, ("cell", *dims), unit, meaning, headline=name in _HEADLINES)
        of_cells.append(replace(own, headline_unless="population_rate"))
        of_population.append(replace(own, name=f"population_{name}", dims=("species", *dims)))
    return of_cells, of_population


MEASURES, POPULATION_MEASURES = _derived(_MEASURES)
PAPER_VARIABLES, POPULATION_PAPER_VARIABLES = _derived(_OF_PAPER)
UNRECOVERED = {
    prefix + name: "It follows from the rates, which are recovered."
    for prefix in ("", "population_")
    for name in _HEADLINES
}
TRACE_PLOTS = (trace_plots.PREDICTIVE, trace_plots.RESIDUALS)
POPULATION_PLOTS = (rate_plots.CELLS, rate_plots.SPECIES, trace_plots.NEW_CELLS)


class MelanopsinModel(
    model.ZooModel[KineticProblem], model.Exports[KineticProblem], model.Predicts, model.Designs
):
    """As it stands, the paper's two states, for one cell or a population."""

    citations: Sequence[Citation] = (PAPER,)
    columns: Sequence[Column] = COLUMNS
    pool_by: str | None = "cell"
    pools_a_lone_cell = False
    samples_cells_apart = True
    warmup = 300
    true_values: Mapping[str, float]
    """The defaults of the options that `simulate` takes them from."""
    protocol: Sequence[Light] = PROTOCOL
    prediction_options = predict.OPTIONS
    design_options = design.OPTIONS

    stan_problem = staticmethod(sampling.export_as_sampled)
    upgrade = staticmethod(metadata.upgrade)
    check = staticmethod(checks.check_fit)
    check_sampler = staticmethod(cell_checks)
    findings = staticmethod(wording.findings)
    still_quotable = staticmethod(wording.still_quotable)
    methods = staticmethod(wording.methods)
    tables = staticmethod(rate_plots.shrinkage_tables)
    predict = staticmethod(predict.predict)
    plot_prediction = staticmethod(trace_plots.prediction_plot)
    design = staticmethod(design.propose)

    def prepare(self, table: Table, options: Options) -> KineticProblem:
        recording = read_photocurrents(table, options)
        species, reference = recording.species, options.get("reference")
        if reference not in (None, *species):
            raise unknown_name("reference species", options["reference"], species)
        scheme, notes = self.choose_scheme(recording, options)
        pooled = self.pools_a_lone_cell or len(recording.cells) > 1
        place = 0 if reference is None else species.index(reference)
        return KineticProblem(recording, scheme, pooled, options, notes, place)

    def choose_scheme(self, recording: Photocurrents, options: Options) -> tuple[Scheme, list[str]]:
        """With the values that this recording can inform, and notes on the rest."""
        chosen = problem.informed_rates(recording, TWO_STATE_RATES, options)
        return Scheme(tuple(chosen.names), 2), chosen.notes

    def default_priors(self, data: KineticProblem) -> model.Priors:
        light = data.recording.stretches
        kinetic = {name: problem.kinetic_prior(name, light) for name in data.scheme.reported}
        return kinetic | problem.shared_priors(data)

    def posterior(
        self, data: KineticProblem, priors: model.Priors, run: model.Run
    ) -> KineticPosterior:
        sampled = sampling.sample(data, priors, run)
        return KineticPosterior(self.variables, data, priors, run, sampled)

    def protocol_columns(self, fit: model.FittedModel) -> Sequence[Column]:
        unused = ("current", "cell", "species", "sweep_start_s")
        return [column for column in self.columns if column.name not in unused]

    def simulate(self, rng: np.random.Generator, options: Options) -> model.Simulation:
        typical = {name: options[name] for name in self.true_values}
        return simulate_cells(rng, options, {"all": typical}, [self.protocol])
