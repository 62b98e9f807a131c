"""Which of a scheme's values a recording can inform, and their default priors."""

from __future__ import annotations

import numpy as np

from melanozoo.melanopsin.inference.priors import with_shared_priors
from melanozoo.melanopsin.inference.problem import KineticProblem, exercised
from melanozoo.melanopsin.kinetics.photocycle import HALF, Photocycle, odds_name
from melanozoo.melanopsin.kinetics.scheme_file import Diagram, Rate, parse_diagram, scheme_text
from melanozoo.melanopsin.recording.photocurrents import Photocurrents
from melanozoo.model import Prior, lognormal
from melanozoo.options import Options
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
