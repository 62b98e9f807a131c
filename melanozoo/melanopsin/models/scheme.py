"""Any linear scheme of up to eight states, for one cell or a population."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import numpy as np

from melanozoo.melanopsin.inference.problem import KineticProblem, Selection, shared_priors
from melanozoo.melanopsin.kinetics.photocycle import HALF, Photocycle, odds_name
from melanozoo.melanopsin.kinetics.rates import Scheme
from melanozoo.melanopsin.kinetics.scheme_file import PRESETS, parse_diagram, scheme_text
from melanozoo.melanopsin.models import base
from melanozoo.melanopsin.recording.photocurrents import Photocurrents
from melanozoo.melanopsin.results.rate_plots import DIAGRAM
from melanozoo.melanopsin.results.trace_plots import OCCUPANCY, PREDICTIVE, RESIDUALS
from melanozoo.melanopsin.simulate import simulate_scheme, simulation_options
from melanozoo.model import Citation, Prior, Priors, PriorSlot, Toy, Variable, lognormal
from melanozoo.options import Option, Options, choice, integer, list_of, positive, text

_RATE_LOG_SD = 1.5  # 95% within a factor of 20
_FAST_IN_RISE, _SLOW_IN_PULSE = 0.3, 0.3
SCHEME = Option(
    "scheme", "four-state", text, f"The path of a scheme file, or one of: {', '.join(PRESETS)}."
)
_DEFAULT_RATES = [rate.name for rate in parse_diagram(scheme_text(SCHEME.default)).rates]
_PYRHO = Citation(
    "Evans BD, Jarvis S, Schultz SR, Nikolic K (2016). PyRhO: a multiscale optogenetics "
    "simulation platform. Front Neuroinform 10: 8.",
    "10.3389/fninf.2016.00008",
)
_MEANINGS = {
    "dark": "Rate of {} to {}, with or without light, per second.",
    "blue": "Rate of {} to {} that the brightest blue light adds, per second.",
    "green": "Rate of {} to {} that the brightest green light adds, per second.",
    "conductance": "The {} of {}'s conductance, as a share of the first conducting state's.",
    "half": "The {} that half saturates the rates, over the brightest.",
    "hill": "The Hill exponent {} of that saturation.",
}
_COEFFICIENTS = "Conductances as odds, and the half_intensity and Hill exponents of saturation."


def _slots(names: Iterable[str]) -> Iterator[PriorSlot]:
    for name in names:
        kind, *parts = name.split("_")
        if kind in _MEANINGS and len(parts) == _MEANINGS[kind].count("{}"):
            yield base.value_slot(name, _MEANINGS[kind].format(*parts))
    yield from base.POPULATION_SLOTS
    yield PriorSlot("coefficient_sd", "Sd of each log coefficient between cells.")
    yield from base.CELL_SLOTS


class AnyScheme(base.MelanopsinModel):
    name = "melanopsin-scheme"
    example = "melanopsin_photocycle.csv"
    citations = (base.PAPER, _PYRHO)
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
        *base.OPTIONS,
        base.REFERENCE,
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
        *base.POPULATION_MEASURES,
        *base.MEASURES,
        *base.POPULATION_VARIABLES[:-1],
        Variable("population_coefficient", ("species", "term"), "", "Those of the median cell."),
        Variable("coefficient_sd", ("term",), "", "Sd of their logs between cells."),
        Variable("correlation", ("quantity", "other_quantity"), "", "Of cells' log values."),
        dataclasses.replace(
            base.RATE,
            description="Rate of each step, as light_from_to. What a light adds is on top of any "
            "dark rate, at the highest intensity.",
        ),
        Variable("coefficient", ("cell", "term"), "", _COEFFICIENTS),
        Variable(
            "conductance", ("cell", "state"), "", "As a share of the first conducting state's."
        ),
        *base.CELL_VARIABLES,
    )
    # Those of the default scheme; another's are named in the same way.
    prior_slots = tuple(_slots((*_DEFAULT_RATES, "conductance_odds_O2", HALF, "hill_p", "hill_q")))
    plots = (PREDICTIVE, DIAGRAM, OCCUPANCY, RESIDUALS, *base.POPULATION_PLOTS)
    simulate = staticmethod(simulate_scheme)
    toy = Toy(
        recovers=("rate",),
        simulate={"scheme": "three-state"},
        options={"scheme": "three-state"},
        unrecovered=base.UNRECOVERED,
    )

    def slots_for(self, names: Iterable[str]) -> Sequence[PriorSlot]:
        return list(_slots(names))

    def choose_scheme(self, recording: Photocurrents, options: Options) -> tuple[Scheme, list[str]]:
        written, light = scheme_text(options["scheme"]), recording.stretches
        diagram = parse_diagram(written, options["scheme"])
        chosen = Selection(recording, [rate.name for rate in diagram.rates])
        intensities = len(np.unique(light.intensity[light.lit]))
        if options["dark_steps"] == "auto" and intensities == 1 and light.has_one_pulse:
            dark = [rate.name for rate in diagram.rates if rate.light == "dark"]
            chosen.leave_out(
                [name for name in dark if name.replace("dark", "blue", 1) in chosen.names],
                "One pulse at one intensity cannot tell a step's dark rate from what light adds "
                "to it",
                " (taken as 0). To fit every rate, use --set dark_steps=all",
            )
        names = [*chosen.names, *map(odds_name, diagram.conducting[1:])]
        if options["saturation"] == "yes" or (options["saturation"] == "auto" and intensities > 1):
            lit = [rate for rate in diagram.rates if rate.name in names and rate.light != "dark"]
            names += [HALF, *dict.fromkeys(f"hill_{rate.hill}" for rate in lit)]
        if diagram.swaps():
            chosen.notes.append(
                "Some states of this scheme could swap names. Of those, the one that is listed "
                "first is taken to be the one that is left faster."
            )
        return Photocycle(tuple(names), len(diagram.states), written), chosen.notes

    def default_priors(self, data: KineticProblem) -> Priors:
        """Rates lie between the speed of the response's rise and that of its pulse."""
        scheme, light = cast(Photocycle, data.scheme), data.recording.stretches
        rise_s, pulse_s = np.transpose([(c.rise_s, c.pulse_s) for c in data.recording.binned])
        fast, slow = _FAST_IN_RISE / np.median(rise_s), _SLOW_IN_PULSE / np.median(pulse_s)
        pace: dict[str | float, float] = {"fast": fast, "slow": slow, "": np.sqrt(10 * fast * slow)}
        priors = {r.name: lognormal(pace.get(r.pace, r.pace), _RATE_LOG_SD) for r in scheme.rates}
        of_kind = {"conductance": lognormal(0.2, 1.5), "half": lognormal(1, 1.5)}
        for name in scheme.names[len(scheme.rates) :]:
            priors[name] = of_kind.get(name.split("_")[0], lognormal(1, 0.4))
        priors |= shared_priors(data)
        if "lag_s" in priors and len(np.unique(light.intensity[light.blue])) > 1:
            # The opsin's rise quickens with the light and the lag does not, so the data tell them
            # apart, and the lag need not be taken for the faster.
            priors["lag_s"] = Prior("gamma", 1.5, 0.5 / rise_s)
        return priors


MODEL = AnyScheme()
