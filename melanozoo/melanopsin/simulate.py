"""Simulated photocurrents, by matrix exponentials that share nothing with the likelihood."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, signal

from melanozoo.errors import InputError
from melanozoo.melanopsin.kinetics.scheme_file import Diagram, parse_diagram, scheme_text
from melanozoo.model import Simulation
from melanozoo.options import Option, Options, between, integer, non_negative, number, positive
from melanozoo.stats.arrays import Array

MAX_ROWS = 50_000_000
_IN_PULSE = {"fast": 40.0, "": 6.0, "slow": 0.5}  # relaxations
_UNEVEN = (1.0, 1.5, 0.6, 0.4, 0.8, 0.25, 0.7)  # so that the rates of one pace differ
_CONDUCTANCE = 0.25

Values = Mapping[str, float]


@dataclass(frozen=True)
class Light:
    duration_s: float
    blue: int = 0
    green: int = 0
    wavelength_nm: float = 0.0
    intensity: float = 1.0


@dataclass(frozen=True)
class Network:
    """Any states, of which the first is at rest."""

    rates: Array
    """(from, to)"""
    conductance: Array


def _chain(on: float, off: float, to_e: float = 0.0, from_e: float = 0.0) -> Network:
    return Network(np.array([[0, on, 0], [off, 0, to_e], [0, from_e, 0]]), np.array([0, 1, 0]))


PROTOCOL = (Light(10), Light(20, blue=1), Light(40), Light(20, green=1), Light(30))
StepRates = Callable[[Values, Light], Network]


def simulation_options(cells: int, rates: Values) -> list[Option]:
    return [
        Option("cells", cells, integer(1, 10_000), "Number of cells."),
        Option("sweeps", 1, integer(1, 10_000), "Repeats of the protocol for each cell."),
        Option("sample_rate_hz", 5.0, positive, "Samples a second."),
        Option("sigma", 20.0, positive, "Noise sd, where the gain is about 400."),
        Option(
            "rho",
            0.4,
            between(-1, 1, ends=False),
            "Correlation of the noise from one sample to the next.",
        ),
        Option("cell_sd", 0.25, non_negative, "Sd of the log rates between cells."),
        Option(
            "drift", 0.005, non_negative, "Sd of the baseline's wander, as a share of the gain."
        ),
        Option("drift_time_s", 8.0, positive, "How long that wander remembers."),
        Option(
            "leak",
            0.01,
            non_negative,
            "Sd of the baseline's change over a cell's recording, as a share of the gain.",
        ),
        Option("rundown", 0.04, between(0, 1), "Each cell loses up to this share of its gain."),
        Option("lag_s", 0.05, non_negative, "Time constant with which the current follows."),
        Option("light_shift_s", 0.0, number, "How much later than its rows the light changes."),
        Option(
            "blips",
            1,
            integer(0, 10_000),
            "Blips in each sweep: three samples, 30 to 60% of the gain.",
        ),
        Option("hum", 0.0, non_negative, "Amplitude of hum near 50 Hz, as a share of the gain."),
        *(Option(name, rate, positive, "Typical true value.") for name, rate in rates.items()),
    ]


def switched_rates(rate: Values, light: Light) -> Network:
    """R, M and E, from rates named as in `blue_on`."""
    lights = ["blue"] * light.blue + ["green"] * light.green + ["dark"]
    rates = (
        next((rate[f"{on}_{step}"] for on in lights if f"{on}_{step}" in rate), 0.0)
        for step in ("on", "off", "to_e", "from_e")
    )
    return _chain(*rates)


def tuned_rates(true: Values, light: Light) -> Network:
    """R and M under Gaussian spectra."""
    rates = []
    for step in ("on", "off"):
        distance = (light.wavelength_nm - true[f"peak_{step}_nm"]) / true[f"width_{step}_nm"]
        added = light.blue * true[f"light_{step}"] * np.exp(-(distance**2) / 2)
        rates.append(true[f"dark_{step}"] + added)
    return _chain(*rates)


def active_trace(
    values: Values,
    protocol: Sequence[Light],
    step_s: float,
    step_rates: StepRates,
    lag_s: float = 0.0,
    shift_s: float = 0.0,
) -> tuple[Array, Array]:
    """M, after any lag, at each sample of a sweep from rest; and its place in the protocol."""
    ends = np.rint(np.cumsum([light.duration_s for light in protocol]) / step_s).astype(int)
    switches = np.r_[0, ends[:-1] + shift_s / step_s, ends[-1]].clip(0, ends[-1])  # in steps
    size = len(step_rates(values, protocol[0]).rates) + 1  # with the lagged M
    state, parts, woken = np.eye(1, size), [], False
    for light, start, end in zip(protocol, switches[:-1], switches[1:], strict=True):
        woken = woken or bool(light.blue or light.green)
        network, generator = step_rates(values, light), np.zeros((size, size))
        generator[:-1, :-1] = woken * step_s * (network.rates - np.diag(network.rates.sum(axis=1)))
        generator[:, -1] = np.append(network.conductance, -1) * (step_s / lag_s if lag_s else 0)
        count = math.ceil(end) - math.ceil(start)
        states = state @ linalg.expm(generator * (math.ceil(start) - start))
        while len(states) < count:
            states = np.vstack([states, states @ linalg.expm(generator * len(states))])
        parts.append(states[:count, -1] if lag_s else states[:count, :-1] @ network.conductance)
        state = state @ linalg.expm(generator * (end - start))
    return np.concatenate(parts), np.repeat(np.arange(len(protocol)), np.diff(ends, prepend=0))


def _artefacts(rng: np.random.Generator, count: int, options: Options) -> Array:
    """Drift, blips and hum in one sweep, as shares of the gain."""
    step_s = 1 / options["sample_rate_hz"]
    added = ar1_noise(rng, count, options["drift"], np.exp(-step_s / options["drift_time_s"]))
    for first in rng.integers(count, size=int(options["blips"])):
        added[first : first + 3] += rng.choice([-1, 1]) * rng.uniform(0.3, 0.6)
    cycles = rng.uniform(49.9, 50.1) * step_s * np.arange(count) + rng.random()
    return added + options["hum"] * np.sin(2 * np.pi * cycles)


def ar1_noise(rng: np.random.Generator, count: int, sigma: float, rho: float) -> Array:
    shocks = rng.normal(0, sigma, count)
    shocks[1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)


def simulate_cells(
    rng: np.random.Generator,
    options: Options,
    typical: Mapping[str, Values],
    sweeps: Sequence[Sequence[Light]] = (PROTOCOL,),
    step_rates: StepRates = switched_rates,
) -> Simulation:
    """Cells shared out among the species of `typical`. Values in nm are the same in every cell."""
    count, step_s = int(options["cells"]), 1 / options["sample_rate_hz"]
    sweeps = list(sweeps) * options["sweeps"]
    seconds = sum(light.duration_s for protocol in sweeps for light in protocol)
    if not 20 * len(sweeps) * count <= count * seconds / step_s <= MAX_ROWS:
        raise InputError(
            f"These settings give {count * seconds / step_s:,.0f} rows: a sweep needs 20, "
            f"and the limit is {MAX_ROWS:,}.",
            "Change sample_rate_hz, cells or sweeps.",
        )
    names = list(typical)[:count]
    species = [names[(len(names) * (index + 1) - 1) // count] for index in range(count)]
    cells = [f"c{index + 1:02d}" for index in range(count)]
    transitions = [name for name in typical[names[0]] if not name.endswith("_nm")]
    centre = np.array([[typical[name][rate] for rate in transitions] for name in names])
    # Cells that are quick in one step tend to be quick in the others.
    scatter = rng.normal(0, np.sqrt(0.7), (count, len(transitions)))
    scatter += rng.normal(0, np.sqrt(0.3), (count, 1))
    spread = options["cell_sd"] * (count > 1)
    rates = centre[[names.index(name) for name in species]] * np.exp(spread * scatter)
    gain, baseline = 400 * np.exp(rng.normal(0, 0.25, count)), rng.normal(-50, 15, count)

    rig = rng.spawn(1)[0]  # a stream of its own, so that the faults change nothing else
    leak, rundown = rig.normal(0, options["leak"], count), rig.uniform(0, options["rundown"], count)

    frames, decimals = [], max(0, math.ceil(2 - np.log10(options["sigma"])))
    for index, cell in enumerate(cells):
        values = {**typical[species[index]], **dict(zip(transitions, rates[index], strict=True))}
        done_s = 0.0
        for sweep, protocol in enumerate(sweeps, 1):
            active, place = active_trace(
                values, protocol, step_s, step_rates, options["lag_s"], options["light_shift_s"]
            )
            elapsed = (done_s + step_s * np.arange(len(active))) / seconds
            done_s += step_s * len(active)
            seen = (1 - rundown[index] * elapsed) * active - leak[index] * elapsed
            seen += _artefacts(rig, len(active), options)
            noise = ar1_noise(rng, len(active), options["sigma"], options["rho"])
            frame = {
                "cell": cell,
                "species": species[index],
                "sweep": str(sweep),
                "time_s": np.round(np.arange(len(active)) * step_s, 9),
                "current": np.round(baseline[index] - gain[index] * seen + noise, decimals),
            }
            for column in ("blue", "green", "wavelength_nm", "intensity"):
                frame[column] = np.array([getattr(light, column) for light in protocol])[place]
            frames.append(pd.DataFrame(frame))
    table = pd.concat(frames, ignore_index=True)
    idle = [name for name in ("green", "wavelength_nm") if not table[name].any()]
    idle += ["intensity"] * bool((table["intensity"] == 1).all())
    idle += ["species"] * (len(names) == 1) + ["sweep"] * (len(sweeps) == 1)
    terms = {"gain": gain, "baseline": baseline, "leak": leak * gain, "rundown": rundown}
    terms |= {name: np.full(count, options[name]) for name in ("lag_s", "sigma")}
    truth = xr.Dataset(coords={"cell": cells, "transition": transitions})
    truth["rate"] = (("cell", "transition"), rates)
    truth.update({name: ("cell", values) for name, values in terms.items()})
    if count > 1:
        truth.coords["species"] = names if len(names) > 1 else ["all"]
        truth["population_rate"] = (("species", "transition"), centre)
        truth["species_ratio"] = (("species", "transition"), centre / centre[0])
    return Simulation(table.drop(columns=idle), truth)


def _scheme_rates(diagram: Diagram, half: float | None) -> StepRates:
    """Rates are named as in a fit. They saturate at `half`, with a Hill exponent of 1."""
    conductance = np.zeros(len(diagram.states))
    conductance[diagram.open] = _CONDUCTANCE
    conductance[diagram.open[0]] = 1

    def network(value: Values, light: Light) -> Network:
        index = diagram.states.index
        share = (1 + half) / (1 + half / light.intensity) if half else light.intensity
        rates = np.zeros((len(diagram.states),) * 2)
        for rate in diagram.rates:
            on = 1.0 if rate.light == "dark" else getattr(light, rate.light) * share
            rates[index(rate.source), index(rate.target)] += on * value[rate.name]
        return Network(rates, conductance)

    return network


def simulate_scheme(rng: np.random.Generator, options: Options) -> Simulation:
    diagram = parse_diagram(scheme_text(options["scheme"]), options["scheme"])
    pulse_s, levels = options["pulse_s"], options["intensities"]
    rates = {
        rate.name: _IN_PULSE[rate.pace] * uneven / pulse_s
        if isinstance(rate.pace, str)
        else rate.pace
        for rate, uneven in zip(diagram.rates, np.resize(_UNEVEN, len(diagram.rates)), strict=True)
    }
    has_green, sweeps = any(rate.light == "green" for rate in diagram.rates), []
    for level in np.divide(levels, max(levels)):
        pulse = [Light(pulse_s, blue=1, intensity=level), Light(pulse_s)]
        pulse += [Light(pulse_s / 2, green=1, intensity=level), Light(pulse_s / 2)] * has_green
        sweeps.append([Light(pulse_s / 3), *pulse * options["pulses"]])
    step_rates = _scheme_rates(diagram, options["half_intensity"])
    return simulate_cells(rng, options, {"all": rates}, sweeps, step_rates)
