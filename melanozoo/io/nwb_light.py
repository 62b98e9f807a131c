"""An NWB file's light, on the samples of its sweeps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from melanozoo.errors import InputError
from melanozoo.io.nwb_series import Floats, named, path_of, times_of, values_of
from melanozoo.io.request import LIGHTS, Request
from melanozoo.io.steps.light import FAINTEST_PULSE, find_light, note_unequal_pulses
from melanozoo.phrases import counted, listed


def light_sources(
    stimuli: Sequence[Any], everything: Sequence[Any], request: Request
) -> dict[str, list[Any]]:
    """The series that the user named; else one wavelength is blue, and a longer second green."""
    lights = [name for name in LIGHTS if request.column(name)]
    given = {
        n: named(request.rename[n], everything, request) for n in lights if n in request.rename
    }
    if given or not lights or any(request.options[name] for name in lights):
        return given
    by_colour: dict[float, list[Any]] = {}
    for each in stimuli:
        colour = float(each.site.excitation_lambda)
        by_colour.setdefault(colour if colour > 0 else 0.0, []).append(each)
    unknown = {each.site.name for each in by_colour.get(0.0, ())}
    n_colours = len(by_colour) + max(len(unknown) - 1, 0)
    if not 1 <= n_colours <= (1 if unknown else len(lights)):
        raise InputError(
            f"{request.source} has optogenetic series of {counted(n_colours, 'wavelength')}"
            f"{', not all known' * bool(unknown)}. "
            f"Its series are {listed(map(path_of, everything))}.",
            "Name the light's with --column blue=NAME, or give its times, as in --set blue=10-20.",
        )
    return dict(zip(lights, (by_colour[colour] for colour in sorted(by_colour)), strict=False))


def light_on(
    sources: Sequence[Any],
    clocks: Sequence[Floats],
    own_sources: Sequence[int] | None,
    light: str,
    request: Request,
    is_power: bool,
) -> Floats:
    """`own_sources` gives each sweep's one series, where the sweeps share no clock."""
    traces = [values_of(each, request) for each in sources]
    joined, name = np.concatenate(traces), path_of(sources[0])
    if is_missing := np.isnan(joined).any():
        request.warn(
            f"{listed(map(path_of, sources), 3)} has {counted(np.isnan(joined).sum(), 'value')} "
            f"of NaN, where {light} is taken to be off. If it was on, give --set {light}=10-20."
        )
    if is_power:
        joined = np.nan_to_num(joined)
        heights = np.where(joined > FAINTEST_PULSE * joined.max(), joined, 0.0)
        request.note(f"{light} is on where {listed(map(path_of, sources), 3)} has power.")
    else:
        joined = (
            np.nan_to_num(joined, nan=np.nanmin(joined, initial=np.inf)) if is_missing else joined
        )
        _, heights = find_light(joined, name, light, request)
    if heights.any():
        note_unequal_pulses(heights, name, request, can_be_intensity=False)
    states = np.split(heights > 0, np.cumsum([len(trace) for trace in traces])[:-1])
    if own_sources is not None:
        pairs = zip(own_sources, clocks, strict=True)
        return np.concatenate([held(sources[at], states[at], clock) for at, clock in pairs])
    clock = np.concatenate(clocks)
    is_on = np.zeros(len(clock))
    for each, state in zip(sources, states, strict=True):
        np.maximum(is_on, held(each, state, clock), out=is_on)
    return is_on


def held(series: Any, values: Any, clock: Floats) -> Floats:
    """Each value of a series holds until its next; outside the series it is 0."""
    times = times_of(series)
    last_step = times[-1] - times[-2] if len(times) > 1 else 0.0
    edges = np.append(times, times[-1] + last_step) - 1e-9
    inside = np.flatnonzero((clock >= edges[0]) & (clock < edges[-1]))
    sampled = np.zeros(len(clock))
    sampled[inside] = values[np.searchsorted(edges, clock[inside], side="right") - 1]
    return sampled


def pair_with_sweeps(
    sources: Sequence[Any], sweeps: Sequence[Any], all_sweeps: Sequence[Any], request: Request
) -> list[int]:
    """Where sweeps overlap on the file's clock, only their order says whose light is whose."""
    if len(sources) == 1:
        request.note(f"The sweeps share a start, so each has the light of {path_of(sources[0])!r}.")
        return [0] * len(sweeps)
    if len(sources) != len(all_sweeps) or not all(each in all_sweeps for each in sweeps):
        raise InputError(
            f"{request.source}: its sweeps overlap in time, so it does not say which of "
            f"{listed(map(path_of, sources), 4)} is each one's light.",
            "Give one of each with --set series=NAME --column blue=NAME, or each sweep's times, "
            "as in --set 'blue=1:10-20;2:10-30'.",
        )
    places = [all_sweeps.index(each) for each in sweeps]
    request.warn(
        "The sweeps share a start, so they are paired with the lights in the order of their "
        f"names: {path_of(sweeps[0])!r} with {path_of(sources[places[0]])!r}, and so on."
    )
    return places
