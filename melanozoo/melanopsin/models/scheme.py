"""Any linear scheme of up to eight states, for one cell or a population."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np

from melanozoo.melanopsin.inference.problem import KineticProblem, exercised, with_shared_priors
from melanozoo.melanopsin.kinetics.photocycle import HALF, Photocycle, odds_name
from melanozoo.melanopsin.kinetics.rates import locate
from melanozoo.melanopsin.kinetics.scheme_file import (
    PRESETS,
    Diagram,
    Rate,
    parse_diagram,
    scheme_text,
)
from melanozoo.melanopsin.models import base as shared
from melanozoo.melanopsin.models.base import MelanopsinModel
from melanozoo.melanopsin.recording.photocurrents import Photocurrents
from melanozoo.melanopsin.results import plots, wording
from melanozoo.melanopsin.results.curves import scheme_from
from melanozoo.melanopsin.results.rate_plots import DIAGRAM, OCCUPANCY
from melanozoo.melanopsin.simulate import simulate_scheme, simulation_options
from melanozoo.model import (
    Citation,
    FittedModel,
    Prior,
    Priors,
    PriorSlot,
    Simulation,
    Toy,
    Variable,
    lognormal,
)
from melanozoo.options import Option, Options, choice, integer, list_of, positive, text
from melanozoo.phrases import in_prose

_SCHEME_LOG_SD = 1.5  # 95% within a factor of 20
_FAST_IN_RISE, _SLOW_IN_PULSE = 0.3, 0.3


def choose_values(recording: Photocurrents, options: Options) -> KineticProblem:
    text = scheme_text(options["scheme"])
    diagram, notes = parse_diagram(text, options["scheme"]), []
    rates, light = list(diagram.rates), recording.stretches

    def leave_out(dropped: list[Rate], cause: str, consequence: str = "") -> None:
        if dropped:
            rates[:] = [rate for rate in rates if rate not in dropped]
            names = in_prose([rate.name for rate in dropped])
            notes.append(
                f"{cause}, so {names} {'are' if dropped[1:] else 'is'} left out{consequence}."
            )

    if not exercised(recording)["green"].any():
        leave_out([rate for rate in rates if rate.light == "green"], "There was no green light")
    intensities = len(np.unique(light.intensity[light.lit]))
    if options["dark_steps"] == "auto" and intensities == 1 and _one_pulse(recording):
        leave_out(
            _hidden_by_light(diagram),
            "One pulse at one intensity cannot tell a step's dark rate from what light adds to it",
            " (taken as 0). To fit every rate, use --set dark_steps=all",
        )
    names = [rate.name for rate in rates] + [odds_name(state) for state in diagram.conducting[1:]]
    if options["saturation"] == "yes" or (options["saturation"] == "auto" and intensities > 1):
        names += [HALF, *dict.fromkeys(f"hill_{r.hill}" for r in rates if r.light != "dark")]
    if diagram.swaps():
        notes.append(
            "Some states of this scheme could swap names. Of those, the one that is listed first "
            "is taken to be the one that is left faster."
        )
    scheme = Photocycle(tuple(names), len(diagram.states), text)
    return KineticProblem(recording, scheme, len(recording.cells) > 1, options, tuple(notes))


def _one_pulse(recording: Photocurrents) -> bool:
    return np.bincount(recording.stretches.run, recording.stretches.lit).max() < 2


def _hidden_by_light(diagram: Diagram) -> list[Rate]:
    """The dark rates of steps that blue light drives too."""
    driven = {(rate.source, rate.target) for rate in diagram.rates if rate.light == "blue"}
    return [r for r in diagram.rates if r.light == "dark" and (r.source, r.target) in driven]


def scheme_priors(problem: KineticProblem, scheme: Photocycle) -> dict[str, Prior]:
    """Rates lie between the speed of the response's rise and that of its pulse."""
    binned = problem.recording.binned
    fast = _FAST_IN_RISE / np.median([cell.rise_s for cell in binned])
    slow = _SLOW_IN_PULSE / np.median([cell.pulse_s for cell in binned])
    paces: dict[str | float, float] = {"fast": fast, "slow": slow, "": np.sqrt(10 * fast * slow)}
    priors = {
        rate.name: lognormal(paces.get(rate.pace, rate.pace), _SCHEME_LOG_SD)
        for rate in scheme.rates
    }
    of_kind = {"conductance": lognormal(0.2, 1.5), "half": lognormal(1, 1.5)}
    for name in scheme.names[len(scheme.rates) :]:
        priors[name] = of_kind.get(name.split("_")[0], lognormal(1, 0.4))
    priors = with_shared_priors(problem, priors)
    light = problem.recording.stretches
    if "lag_s" in priors and len(np.unique(light.intensity[light.blue])) > 1:
        # The opsin's rise quickens with the light and the lag does not, so the data tell them
        # apart, and the lag need not be taken for the faster.
        priors["lag_s"] = Prior("gamma", 1.5, [0.5 / cell.rise_s for cell in binned])
    if problem.pooled and len(scheme.names) > len(scheme.rates):
        priors["coefficient_sd"] = priors["cell_sd"]
    return priors


SCHEME = Option(
    "scheme", "four-state", text, f"The path of a scheme file, or one of: {', '.join(PRESETS)}."
)
_PYRHO = Citation(
    "Evans BD, Jarvis S, Schultz SR, Nikolic K (2016). PyRhO: a multiscale optogenetics "
    "simulation platform. Front Neuroinform 10: 8.",
    "10.3389/fninf.2016.00008",
)
_SCHEME_MEANINGS = {
    "dark": "Rate of {} to {}, with or without light, per second.",
    "blue": "Rate of {} to {} that the brightest blue light adds, per second.",
    "green": "Rate of {} to {} that the brightest green light adds, per second.",
    "conductance": "The {} of {}'s conductance, as a share of the first conducting state's.",
    "half": "The {} that half saturates the rates, over the brightest.",
    "hill": "The Hill exponent {} of that saturation.",
}
_COEFFICIENTS = "Conductances as odds, and the half_intensity and Hill exponents of saturation."


def _slots(names: Iterable[str]) -> list[PriorSlot]:
    slots = []
    for name in names:
        kind, *parts = name.split("_")
        if kind in _SCHEME_MEANINGS and len(parts) == _SCHEME_MEANINGS[kind].count("{}"):
            (typical, place), (own, _) = locate(name, True), locate(name, False)
            meaning = _SCHEME_MEANINGS[kind].format(*parts)
            slots.append(PriorSlot(name, meaning, variable=(typical, own), select=place))
    return slots


_SHARED_SLOTS = (
    *shared.POPULATION_SLOTS,
    PriorSlot("coefficient_sd", "Sd of each log coefficient between cells."),
    *shared.CELL_SLOTS,
)


class AnyScheme(MelanopsinModel):
    name = "melanopsin-scheme"
    example = "melanopsin_photocycle.csv"
    pool_by = "cell"
    citations = (shared.PAPER, _PYRHO)
    options = (
        SCHEME,
        Option(
            "saturation",
            "auto",
            choice("auto", "yes", "no"),
            "Whether rates under light follow a Hill curve of intensity, or are proportional to "
            "it. auto: a Hill curve where there are several intensities.",
        ),
        Option(
            "dark_steps",
            "auto",
            choice("auto", "all"),
            "auto: with only single pulses of one intensity, a step that blue light drives has no "
            "dark rate. all: every rate of the scheme is fitted.",
        ),
        Option(
            "floor",
            "auto",
            choice("auto", "measured"),
            "The error of shape that each bin is allowed. measured: what the closest curve surely "
            "misses, as in the other models. auto: with four or more states, four times that, up "
            "to 2% of the response.",
        ),
        *shared.OPTIONS,
        shared.REFERENCE,
    )
    simulation_options = (
        dataclasses.replace(SCHEME, description=f"{SCHEME.description} Its numbers are the truth."),
        Option("pulse_s", 30.0, positive, "Length of a pulse, which also scales the true rates."),
        Option("pulses", 2, integer(1, 100), "Pulses in a sweep."),
        Option("intensities", [1.0], list_of(positive), "One for each sweep."),
        Option("half_intensity", None, positive, "Makes rates saturate; a share of the brightest."),
        *simulation_options(1, {}),
    )
    variables = (
        *shared.measure_variables("population_", "species"),
        *shared.measure_variables("", "cell"),
        *shared.POPULATION_VARIABLES[:-1],
        Variable("population_coefficient", ("species", "term"), "", "Those of the median cell."),
        Variable("coefficient_sd", ("term",), "", "Sd of their logs between cells."),
        Variable("correlation", ("quantity", "other_quantity"), "", "Of cells' log values."),
        dataclasses.replace(
            shared.RATE,
            description="Rate of each step, as light_from_to. What a light adds is on top of any "
            "dark rate, at the highest intensity.",
        ),
        Variable("coefficient", ("cell", "term"), "", _COEFFICIENTS),
        Variable(
            "conductance", ("cell", "state"), "", "As a share of the first conducting state's."
        ),
        *shared.CELL_VARIABLES,
    )
    prior_slots = (  # those of the default scheme; another's are named in the same way
        *_slots(rate.name for rate in parse_diagram(PRESETS[SCHEME.default].read_text()).rates),
        *_slots(("conductance_odds_O2", HALF, "hill_p", "hill_q")),
        *_SHARED_SLOTS,
    )
    plots = (plots.PREDICTIVE, DIAGRAM, OCCUPANCY, plots.RESIDUALS, *plots.POPULATION)
    toy = Toy(
        recovers=("rate",),
        simulate={"scheme": "three-state"},
        options={"scheme": "three-state"},
        unrecovered=shared.UNRECOVERED,
    )

    def slots_for(self, names: Iterable[str]) -> Sequence[PriorSlot]:
        return [*_slots(names), *_SHARED_SLOTS]

    def choose_rates(
        self, recording: Photocurrents, options: Options, source: str
    ) -> KineticProblem:
        return choose_values(recording, options)

    def default_priors(self, data: KineticProblem) -> Priors:
        return scheme_priors(data, cast(Photocycle, data.scheme))

    def kinetic_metadata(self, data: KineticProblem) -> dict[str, Any]:
        scheme = cast(Photocycle, data.scheme)
        green = [rate.name for rate in parse_diagram(scheme.text).rates if rate.light == "green"]
        dark = [] if exercised(data.recording)["dark"].any() else ["the decay"]
        unseen = {"green": green or ["its effect"], "dark": dark}
        return super().kinetic_metadata(data) | {"scheme_text": scheme.text, "unseen": unseen}

    def methods(self, fit: FittedModel) -> str:
        scheme = cast(Photocycle, scheme_from(fit.metadata))
        diagram = scheme.diagram
        states = (
            f"the states {in_prose(diagram.states, 8)}, where M is the occupancy of "
            f"{in_prose(diagram.conducting, 8)}"
        ) + ", weighted by conductance" * bool(diagram.conducting[1:])
        shape = "followed a Hill curve of" if HALF in scheme.names else "was proportional to"
        return (
            f"{wording.methods(fit, states, diagram.states[0])} What light added to a rate "
            f"{shape} its intensity."
        )

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        return simulate_scheme(rng, options)


MODEL = AnyScheme()
