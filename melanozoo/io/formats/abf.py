"""Axon binary files, versions 1 and 2, through pyabf."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io.columns.names import name_key
from melanozoo.io.columns.units import dimension, unit_symbol
from melanozoo.io.columns.values import RawTable
from melanozoo.io.formats.abf_header import AxonFile, Protocol, UnknownOutput
from melanozoo.io.formats.raw import instrument_table, reading, stack_traces
from melanozoo.io.steps.light import find_light, note_unequal_pulses
from melanozoo.io.table import LIGHTS, REPEAT_LABELS, SWEEP_START, Floats, Request
from melanozoo.phrases import counted, quoted

_VOLTAGE_NAME = re.compile(r"v(m|memb|oltage)?(?![a-z])", re.I)
_LIGHT_NAME = re.compile(r"(?<![a-z])led|light|laser|shutter|opto|blue|green|\d{3} ?nm", re.I)


def read_abf(path: Path, request: Request) -> RawTable:
    signal = request.require_signal("a continuous trace")
    with reading(
        request.source, "an Axon file", "Copy it again from the rig, or export it as text."
    ):
        file = AxonFile(path, request)
        lengths, starts = file.sweep_lengths, file.sweep_starts_s
        channels = _Channels(file, request)
    ratio = [channels.find(each, "ratio") for each in request.option("ratio") or ()]
    chosen = ratio[0] if ratio else channels.signal(signal.name)
    request.note(
        f"Read as ABF {file.version}: {counted(len(lengths), 'sweep')} at "
        f"{1e6 / file.interval_us:g} Hz; {signal.name} is channel "
        f"{' over '.join(map(channels.describe, ratio or [chosen]))}."
    )
    times = [np.arange(length) * file.interval_us / 1e6 for length in lengths]
    sweeps = [str(number + 1) for number in range(len(lengths))]
    frame = stack_traces(times, {request.label_among(REPEAT_LABELS): sweeps})
    frame[signal.name] = channels.values(chosen)
    if ratio:
        frame[signal.name] /= channels.values(ratio[1])
    if starts is not None and request.column(SWEEP_START):
        frame[SWEEP_START] = np.repeat(starts, lengths)
    _add_light(frame, channels, chosen, request)
    return instrument_table(frame, {signal.name: "" if ratio else channels.units[chosen]}, request)


class _Channels:
    """The recorded channels, and after them the outputs that the protocol drives."""

    def __init__(self, file: AxonFile, request: Request) -> None:
        self._data, self._request = file.abf.data[:, : sum(file.sweep_lengths)], request
        self._protocol = Protocol(file)
        self._bits = self._protocol.pulsed_digital_outputs
        self._commands = [c for c in self._protocol.analogue if c.follows_epochs and c.epochs]
        self.names, units = file.channels
        self.recorded = range(len(self.names))
        self.digital = range(len(self.names), len(self.names) + len(self._bits))
        self.names += [f"digital{bit}" for bit in self._bits]
        self.names += [each.name for each in self._commands]
        units += [""] * len(self._bits) + [each.unit for each in self._commands]
        self.units = [unit_symbol(unit) for unit in units]

    def values(self, channel: int) -> Floats:
        try:
            if channel in self.recorded:
                return self._data[channel].astype(np.float64)
            if channel in self.digital:
                return self._protocol.digital(self._bits[channel - self.digital.start])
            return self._protocol.command(self._commands[channel - self.digital.stop])
        except UnknownOutput as reason:
            raise InputError(
                f"{self._request.source}: {quoted(self.names[channel])} cannot be read from the "
                f"protocol, as {reason}.",
                "Give each sweep's times, as in --set 'blue=1:10-20;2:10-30'.",
            ) from None

    def describe(self, channel: int) -> str:
        return f"{channel} ({quoted(self.names[channel])}, {self.units[channel] or 'no unit'})"

    @property
    def outputs(self) -> str:
        names = ", ".join(map(quoted, self.names[len(self.recorded) :]))
        return f"Its protocol drives {names or 'no output'}."

    def ask(self, problem: str, name: str, otherwise: str = "") -> InputError:
        channels = ", ".join(map(self.describe, self.recorded))
        flag = "--set ratio=A/B" if name == "ratio" else f"--column {name}=CHANNEL"
        return InputError(
            f"{self._request.source} {problem}. Its channels are {channels}. {self.outputs}",
            f"Choose by number or name with {flag}{otherwise}.",
        )

    def find(self, given: str, name: str) -> int:
        named = [at for at, own in enumerate(self.names) if name_key(own) == name_key(given)]
        named = [at for at in named if at in self.recorded] or named
        if len(named) == 1:
            return named[0]
        if given.isdecimal() and int(given) in self.recorded:
            return int(given)
        raise self.ask(f"has no single channel {quoted(given)}", name)

    def given(self, name: str) -> int | None:
        given = self._request.rename.get(name)
        return None if given is None else self.find(given, name)

    def signal(self, name: str) -> int:
        if (given := self._request.rename.get(name) or self._request.option("channel")) is not None:
            return self.find(given, name)
        currents = [at for at in self.recorded if dimension(self.units[at]) == "current"]
        if len(currents) > 1:  # a voltage monitor is often left with the unit of a current
            currents = [at for at in currents if not _VOLTAGE_NAME.match(self.names[at])]
        if len(self.recorded) == 1:
            is_voltage = dimension(self.units[0]) == "voltage" or _VOLTAGE_NAME.match(self.names[0])
            if is_voltage and name != "fluorescence":
                self._request.notes.warn(
                    f"The only channel, {self.describe(0)}, is a voltage, but the model takes it "
                    f"for a current. If that is meant, say so with --column {name}=0."
                )
            return 0
        if len(currents) != 1 or name == "fluorescence":
            raise self.ask(f"does not say which channel is the {name}", name)
        return currents[0]

    def light(self, name: str, taken: set[int | None]) -> int | None:
        """The user's choice; else the one named like this light; else the one digital output."""
        if name in self._request.rename or self._request.options[name]:
            return self.given(name)
        has_green = self._request.column("green") is not None
        found = [
            at
            for at, own in enumerate(self.names)
            if at not in taken
            and _LIGHT_NAME.search(own)
            and (has_green and "green" in own.lower()) == (name == "green")
        ]
        column = self._request.column(name)
        is_required = column is not None and column.required
        found = [at for at in found if at in self.recorded] or found
        if not found and is_required:
            found = [at for at in self.digital if at not in taken]
        if len(found) == 1:
            return found[0]
        times = f"the light's times, as in --set {name}=10-20,50-60"
        if is_required and set(range(len(self.names))) <= taken:
            cause = f"{self._request.source} did not record the light, and its protocol sends none."
            raise InputError(cause, f"Give {times}.")
        if found or is_required:
            problem = f"does not say which channel is the {name} light"
            raise self.ask(problem, name, f", or give {times}")
        return None


def _add_light(frame: pd.DataFrame, channels: _Channels, signal: int, request: Request) -> None:
    taken = {signal, *(channels.given(name) for name in LIGHTS)}
    for name in (name for name in LIGHTS if request.column(name)):
        if (channel := channels.light(name, taken)) is None:
            continue
        called = channels.names[channel]
        try:
            is_on, heights = find_light(channels.values(channel), called, name, request)
        except InputError as error:
            if channel not in channels.recorded or not channels.digital:
                raise
            other = f"Or name an output with --column {name}=NAME. {channels.outputs}"
            raise InputError(error.cause, f"{error.mend} {other}") from None
        if channel not in channels.recorded:
            request.note(f"{quoted(called)} was not recorded: it is what the protocol sends.")
        frame[name] = is_on.astype(np.float64)
        if channels.given("intensity") == channel:
            frame["intensity"] = heights
            request.note(f"intensity is the height of each pulse, in {channels.units[channel]}.")
        else:
            note_unequal_pulses(heights, called, request)
    for name in request.rename:
        if name not in frame and (channel := channels.given(name)) is not None:
            frame[name] = channels.values(channel)
