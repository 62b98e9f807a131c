"""Action spectra of switching on and off, for one cell or a population."""

from dataclasses import replace

import numpy as np

from melanozoo.errors import InputError
from melanozoo.io import Table
from melanozoo.melanopsin.inference.problem import KineticProblem, informed_rates
from melanozoo.melanopsin.kinetics.rates import DIRECTIONS, Scheme, SpectralScheme
from melanozoo.melanopsin.models import base
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.melanopsin.recording.photocurrents import LONE_SPECIES, Photocurrents
from melanozoo.melanopsin.results.rate_plots import CELLS, SPECTRA
from melanozoo.melanopsin.results.trace_plots import PREDICTIVE, RESIDUALS
from melanozoo.melanopsin.simulate import Light, simulate_cells, simulation_options, tuned_rates
from melanozoo.model import Citation, PriorSlot, Simulation, Toy, Variable
from melanozoo.options import Option, Options, choice, integer
from melanozoo.phrases import counted

RATES = ("light_on", "dark_off", "light_off", "dark_on")
E_RATES = ("light_to_e", "light_from_e", "dark_from_e")
LEAST_WAVELENGTHS = 3
PLAUSIBLE_NM = (200, 2000)

TRUE_VALUES = {
    "dark_on": 0.005,
    "dark_off": 0.03,
    "light_on": 0.5,
    "light_off": 0.25,
    "peak_on_nm": 470.0,
    "peak_off_nm": 560.0,
    "width_on_nm": 40.0,
    "width_off_nm": 45.0,
}
# Each wavelength is shown from rest, and again once 470 nm has switched the opsin on.
SWEEPS = [
    (Light(5), test, Light(10), Light(10, 1, 0, 470), test, Light(15))
    for test in (Light(15, 1, 0, nm) for nm in (400, 440, 500, 530, 560, 600, 640))
]


class Wavelength(base.MelanopsinModel):
    name = "melanopsin-wavelength"
    example = "melanopsin_wavelengths.csv"
    citations = (
        base.PAPER,
        Citation(
            "Govardovskii VI, Fyhrquist N, Reuter T, Kuzmin DG, Donner K (2000). In search of the "
            "visual pigment template. Vis Neurosci 17: 509-528.",
            "10.1017/S0952523800174036",
        ),
    )
    columns = tuple(
        {
            "blue": replace(column, description="1 while the light is on, else 0."),
            "green": replace(column, description="0 throughout: there is one light."),
            "wavelength_nm": replace(column, required=True),
        }.get(column.name, column)
        for column in base.COLUMNS
    )
    options = (
        *base.OPTIONS,
        Option(
            "template",
            "gaussian",
            choice("gaussian", "govardovskii"),
            "The spectra's shape. govardovskii, the A1 pigment template, is set by its peak alone.",
        ),
        Option("states", 2, integer(2, 3), "3 adds the state E, for currents that sag."),
    )
    simulation_options = simulation_options(1, TRUE_VALUES)
    variables = (
        Variable("peak_nm", ("direction",), "nm", "Peak of each action spectrum.", headline=True),
        Variable(
            "width_nm",
            ("direction",),
            "nm",
            "Its Gaussian sd: the full width at half height is 2.355 times this.",
            headline=True,
        ),
        base.POPULATION_RATE,
        *base.SPREAD_VARIABLES,
        Variable("peak_sd", ("direction",), "", "Sd of the log peak between cells."),
        Variable("width_sd", ("direction",), "", "Sd of the log width between cells."),
        Variable("correlation", ("quantity", "other_quantity"), "", "Of cells' log values."),
        Variable("cell_peak_nm", ("cell", "direction"), "nm", "Each cell's own peak."),
        Variable("cell_width_nm", ("cell", "direction"), "nm", "Each cell's own width."),
        replace(
            base.RATE,
            description="Rate of each step. light_ rates are what light adds at the peak.",
        ),
        *base.POPULATION_MEASURES,
        *base.MEASURES,
        *base.CELL_VARIABLES,
    )
    prior_slots = (
        *base.value_slots(*TRUE_VALUES, *E_RATES),
        PriorSlot("peak_sd", "Sd of each log peak between cells."),
        PriorSlot("width_sd", "Sd of each log width between cells."),
        *base.POPULATION_SLOTS,
        *base.CELL_SLOTS,
    )
    plots = (PREDICTIVE, SPECTRA, RESIDUALS, CELLS)
    toy = Toy(
        recovers=("peak_nm", "width_nm"),
        unrecovered=base.UNRECOVERED,
        simulate={"sample_rate_hz": 2},
    )

    def prepare(self, table: Table, options: Options) -> KineticProblem:
        problem = super().prepare(table, options)
        _require_spectrum(problem.recording.stretches, table.source)
        one_species = np.zeros_like(problem.recording.cell_species)
        together = replace(problem.recording, species=[LONE_SPECIES], cell_species=one_species)
        return replace(problem, recording=together)

    def choose_scheme(self, recording: Photocurrents, options: Options) -> tuple[Scheme, list[str]]:
        parts = ("peak", "width") if options["template"] == "gaussian" else ("peak",)
        shapes = [f"{part}_{direction}_nm" for direction in DIRECTIONS for part in parts]
        wanted = (*shapes, *RATES[:-1], *E_RATES * (options["states"] == 3), RATES[-1])
        chosen = informed_rates(recording, wanted, options)
        flux = "intensity is taken as" if recording.brightest else "every wavelength is given equal"
        chosen.notes.append(
            f"Spectra are per photon: {flux} photon flux. If you measured power, give power "
            "times wavelength as the intensity, or each peak will be a few nm too long."
        )
        if len(recording.species) > 1:
            chosen.notes.append(
                f"The {len(recording.species)} species are taken as one population, and each cell "
                "has spectra of its own (cell_peak_nm). For one species, use --where species=NAME."
            )
        return SpectralScheme(tuple(chosen.names), options["states"]), chosen.notes

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        typical = {name: options[name] for name in TRUE_VALUES}
        simulation = simulate_cells(rng, options, {"all": typical}, SWEEPS, tuned_rates)
        truth = simulation.truth.drop_vars("species_ratio", errors="ignore")
        truth.coords["direction"] = list(DIRECTIONS)
        for part in ("peak", "width"):
            truth[f"{part}_nm"] = ("direction", [typical[f"{part}_{d}_nm"] for d in DIRECTIONS])
        return Simulation(simulation.data, truth)


def _require_spectrum(light: Stretches, source: str) -> None:
    tested = light.wavelengths_nm
    if light.green.any():
        raise InputError(
            f"{source} has green light, and this model has one light of any wavelength.",
            "On those rows set `blue` to 1, `green` to 0, and give wavelength_nm.",
        )
    if odd := [nm for nm in tested if not PLAUSIBLE_NM[0] <= nm <= PLAUSIBLE_NM[1]]:
        raise InputError(
            f"{source} has light with a wavelength_nm of {odd[0]:g}.",
            "Give the wavelength in nanometres on every row with light.",
        )
    if len(tested) < LEAST_WAVELENGTHS:
        raise InputError(
            f"{source} has light of {counted(len(tested), 'wavelength')}, "
            f"and a spectrum needs at least {LEAST_WAVELENGTHS}.",
            "Include more wavelengths, or fit melanopsin-single or melanopsin-hier.",
        )


MODEL = Wavelength()
