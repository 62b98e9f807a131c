"""What pyabf leaves out of an Axon file's header, or rounds: sweeps, units and the protocol."""

import struct
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from melanozoo.errors import InputError, import_extra
from melanozoo.io import limits
from melanozoo.io.table import Floats, Mask, Request

_BLOCK_BYTES = 512
_HEADER_BYTES = 6144
# Where each version counts its sweeps and the entries of its sections, the samples aside.
_COUNT_OFFSETS = {
    b"ABF ": (16, 48, 96),
    b"ABF2": (12, *(84 + 16 * section for section in range(18) if section != 10)),
}
_EPISODIC, _GAP_FREE = 5, 3
_WAITS_FOR_A_TRIGGER = (-1, -2, -4, -5)  # the space bar, or one of the digitiser's inputs
_STEP, _PULSE_TRAIN = 1, 3
_FROM_EPOCHS = 1
_FIRST_LISTED_EPOCH_VALUE = 9  # what a user list varies below this leaves a sweep's outputs alone


class AxonFile:
    """`abf` is pyabf's reading, samples and all. Offsets are those of Axon's ABFHEADR.H."""

    def __init__(self, path: Path, request: Request) -> None:
        self._path, self._source = path, request.source
        self._header = self.bytes_at(0, _HEADER_BYTES)
        self.abf = self._open(request)
        self.version: int = self.abf.abfVersion["major"]
        # From the header, because pyabf rounds the rate down to whole hertz.
        if self.version == 1:
            self.interval_us = float(self.field("f", 122)[0] * self.abf.channelCount)
            if self.field("f", 126)[0] not in (0, *self.field("f", 122)):
                cause = f"{self._source} changes its sample rate within each sweep."
                raise InputError(cause, "Export it from Clampfit as text, which holds the times.")
        else:
            self.interval_us = float(self.abf._protocolSection.fADCSequenceInterval)
        self._synch = self._synch_array()

    def bytes_at(self, offset: int, size: int) -> bytes:
        with self._path.open("rb") as stream:
            stream.seek(offset)
            return stream.read(size)

    def field(self, layout: str, offset: int) -> tuple[Any, ...]:
        return struct.unpack_from(f"<{layout}", self._header, offset)

    def text(self, length: int, offset: int) -> str:
        stored: bytes = self.field(f"{length}s", offset)[0]
        return stored.partition(b"\0")[0].decode("cp1252", "replace").strip()

    @property
    def channels(self) -> tuple[list[str], list[str]]:
        """Their names and units. In version 1 pyabf drops the micro sign, and so a factor."""
        if self.version == 2:
            names, units = self.abf.adcNames, self.abf.adcUnits
            return [each.strip("\0 ") for each in names], [each.strip("\0 ?") for each in units]
        inputs = self.field(f"{self.abf.channelCount}h", 410)
        names = [self.text(10, 442 + 10 * at) for at in inputs]
        return names, [self.text(8, 602 + 8 * at) for at in inputs]

    def _open(self, request: Request) -> Any:
        search_path = list(sys.path)
        with np.printoptions():  # importing pyabf changes both of these for the whole program
            pyabf = import_extra("pyabf", f"Reading {request.source}")
        sys.path[:] = search_path
        # pyabf makes lists as long as the header says, so one damaged byte can fill the memory.
        offsets = _COUNT_OFFSETS.get(self._header[:4], ())
        if any(self.field("I", at)[0] > limits.MAX_LABELS for at in offsets):
            raise InputError(f"{self._source} has a damaged header.", "Copy it again from the rig.")
        header = pyabf.ABF(self._path, loadData=False)
        limits.check_array((header.dataPointCount,), self._source)
        limits.check_rows(header.dataPointCount // header.channelCount, self._source)
        end = header.dataByteStart + header.dataPointCount * header.dataPointByteSize
        if end > self._path.stat().st_size:
            cause = f"{self._source} is cut short: it holds fewer samples than its header says."
            raise InputError(cause, "Copy it again from the rig.")
        return pyabf.ABF(self._path)

    def _synch_array(self) -> NDArray[np.int64] | None:
        """Each sweep's start in ticks, and its length in samples of all channels together."""
        if self.version == 1:
            block, count = self.field("II", 92)
        else:
            block, _, count = self.field("III", 316)
        stored = self.bytes_at(block * _BLOCK_BYTES, 8 * count)
        if self.abf.nOperationMode == _GAP_FREE or len(stored) != 8 * self.abf.sweepCount:
            return None
        entries = np.frombuffer(stored, "<u4").reshape(-1, 2).astype(np.int64)
        return entries if entries[:, 1].sum() == self.abf.dataPointCount else None

    @property
    def sweep_lengths(self) -> list[int]:
        """Event-driven sweeps differ in length."""
        if self._synch is None:
            return [self.abf.sweepPointCount] * self.abf.sweepCount
        return [int(length) // self.abf.channelCount for length in self._synch[:, 1]]

    @property
    def sweep_starts_s(self) -> Floats | None:
        """As they were recorded, or else as the protocol fixes them; None where neither says."""
        if self.version == 1:
            (tick_us,), (runs,) = self.field("f", 130), self.field("i", 150)
            trigger, _, _, _, start_to_start_s = self.field("hhhff", 168)
        else:
            protocol = self.abf._protocolSection
            tick_us, runs = protocol.fSynchTimeUnit, protocol.lRunsPerTrial
            trigger, start_to_start_s = protocol.nTriggerSource, protocol.fEpisodeStartToStart
        if runs > 1:  # each sweep is then a mean over runs
            return None
        if self._synch is not None:
            starts_us = self._synch[:, 0] * (tick_us or self.interval_us / self.abf.channelCount)
        elif self.abf.nOperationMode == _EPISODIC and trigger not in _WAITS_FOR_A_TRIGGER:
            starts_us = 1e6 * start_to_start_s * np.arange(self.abf.sweepCount)
        else:
            return None
        samples = np.round(starts_us / self.interval_us)  # the tick is only a 32-bit number
        is_in_order = (np.diff(samples) >= np.array(self.sweep_lengths[:-1]) - 1).all()
        return samples * self.interval_us / 1e6 if is_in_order else None


class UnknownOutput(Exception):
    """Says why the protocol does not fix an output."""


@dataclass(frozen=True)
class Epoch:
    """A column of Clampex's waveform table. Lengths are in samples of one channel."""

    number: int
    shape: int
    level: float
    level_step: float
    length: int
    length_step: int
    period: int
    width: int

    def in_pulse(self, length: int) -> Mask:
        return np.arange(length) % max(self.period, 1) < self.width


@dataclass(frozen=True)
class AnalogueOutput:
    name: str
    unit: str
    holding: float
    keeps_last_level: bool
    follows_epochs: bool
    epochs: list[Epoch]


class Protocol:
    """What was sent to the digital and analogue outputs, sweep by sweep.

    The timing follows Axon's own library: a holding period of 1/64 of the sweep, then the epochs in
    order. The digital outputs follow the epochs of the active analogue output.
    """

    def __init__(self, file: AxonFile) -> None:
        self._lengths = file.sweep_lengths
        self.analogue: list[AnalogueOutput] = []
        self._bits: dict[int, tuple[int, int]] = {}  # by epoch: those held high, those in a train
        self._active = self._holding = self._keeps_bits = self._trains_are_high = 0
        self._obstacle = ""
        if file.abf.nOperationMode != _EPISODIC:
            return
        if file.version == 2:
            self._read_version_2(file)
        elif file.field("f", 4)[0] >= 1.6:  # older headers end before these fields
            self._read_version_1(file)

    def _read_version_1(self, file: AxonFile) -> None:
        places = (("h", 2308), ("f", 2348), ("f", 2428), ("i", 2508), ("i", 2588))
        places_of_trains = (("i", 2136), ("i", 2216))
        fields = [file.field(f"20{kind}", at) for kind, at in (*places, *places_of_trains)]
        epochs = [Epoch(at % 10, *values) for at, values in enumerate(zip(*fields, strict=True))]
        for output in range(2):
            is_on, _, source, _, keeps = file.field("5h", 2296 + 2 * output)
            self.analogue.append(
                AnalogueOutput(
                    file.text(10, 1306 + 10 * output),
                    file.text(8, 1346 + 8 * output),
                    file.field("f", 1394 + 4 * output)[0],
                    bool(keeps),
                    bool(is_on) and source == _FROM_EPOCHS,
                    [epoch for epoch in epochs[10 * output :][:10] if epoch.shape],
                )
            )
        is_digital, _, self._active = file.field("3h", 1436)
        self._holding, self._keeps_bits, *steady = file.field("12h", 1584)
        *trains, self._trains_are_high = file.field("11h", 2668)
        if is_digital:
            self._bits = dict(enumerate(zip(steady, trains, strict=True)))
        lists = zip(file.field("4h", 3360), file.field("4h", 3368), strict=True)
        alternates = file.field("h", 5876)[0] or file.field("h", 5918)[0]
        self._find_obstacle([varied for is_on, varied in lists if is_on], alternates)

    def _read_version_2(self, file: AxonFile) -> None:
        protocol, outputs = file.abf._protocolSection, file.abf._dacSection
        strings = file.abf._stringsSection._indexedStrings
        table = _entries(file, 156, "hhhffiiii")
        for at, output in enumerate(outputs.nDACNum):
            epochs = [Epoch(number, *rest) for number, own, *rest in table if own == output]
            self.analogue.append(
                AnalogueOutput(
                    strings[outputs.lDACChannelNameIndex[at]],
                    strings[outputs.lDACChannelUnitsIndex[at]],
                    outputs.fDACHoldingLevel[at],
                    bool(outputs.nInterEpisodeLevel[at]),
                    outputs.nWaveformEnable[at] and outputs.nWaveformSource[at] == _FROM_EPOCHS,
                    [epoch for epoch in epochs if epoch.shape],
                )
            )
        self._active, self._holding = protocol.nActiveDACChannel, protocol.nDigitalHolding
        self._keeps_bits = protocol.nDigitalInterEpisode
        self._trains_are_high = protocol.nDigitalTrainActiveLogic
        if protocol.nDigitalEnable:
            self._bits = {at: (high, train) for at, high, train in _entries(file, 124, "hhh")}
        alternates = protocol.nAlternateDACOutputState or protocol.nAlternateDigitalOutputState
        self._find_obstacle([varied for *_, varied in _entries(file, 172, "hhh")], alternates)

    def _find_obstacle(self, varied: list[int], alternates: int) -> None:
        if any(parameter >= _FIRST_LISTED_EPOCH_VALUE for parameter in varied):
            self._obstacle = "a user list varies its epochs"
        elif alternates:
            self._obstacle = "its outputs alternate between sweeps"

    def _digital_epochs(self) -> list[Epoch]:
        is_there = self._bits and 0 <= self._active < len(self.analogue)
        return self.analogue[self._active].epochs if is_there else []

    @property
    def pulsed_digital_outputs(self) -> list[int]:
        pulsed = 0
        for epoch in self._digital_epochs():
            high, train = self._bits.get(epoch.number, (0, 0))
            pulsed |= (high | train) if epoch.length or epoch.length_step else 0
        return [bit for bit in range(8) if pulsed >> bit & 1]

    def _stretches(self, epochs: list[Epoch], sweep: int) -> Iterator[tuple[Epoch, slice]]:
        if self._obstacle:
            raise UnknownOutput(self._obstacle)
        total = self._lengths[sweep]
        start = max(total // 64, 1)
        for epoch in epochs:
            stop = min(start + max(epoch.length + sweep * epoch.length_step, 0), total)
            if stop > start:
                yield epoch, slice(start, stop)
            start = stop

    def digital(self, bit: int) -> Floats:
        """1 or 0 for each sample of the file."""
        sweeps, resting = [], self._holding >> bit & 1
        for sweep, length in enumerate(self._lengths):
            sent = np.full(length, float(resting))
            for epoch, during in self._stretches(self._digital_epochs(), sweep):
                high, train = (bits >> bit & 1 for bits in self._bits.get(epoch.number, (0, 0)))
                sent[during] = high
                if train and not high:
                    in_pulse = epoch.in_pulse(during.stop - during.start)
                    sent[during] = in_pulse == bool(self._trains_are_high)
                if self._keeps_bits:
                    sent[during.stop :] = resting = high
            sweeps.append(sent)
        return np.concatenate(sweeps)

    def command(self, output: AnalogueOutput) -> Floats:
        """The level above holding, for each sample of the file."""
        sweeps, resting = [], output.holding
        for sweep, length in enumerate(self._lengths):
            sent, before = np.full(length, resting), resting
            for epoch, during in self._stretches(output.epochs, sweep):
                level = epoch.level + sweep * epoch.level_step
                if epoch.shape == _STEP:
                    sent[during] = before = level
                elif epoch.shape == _PULSE_TRAIN:
                    in_pulse = epoch.in_pulse(during.stop - during.start)
                    sent[during] = np.where(in_pulse, level, before)
                else:
                    raise UnknownOutput("its epochs are not all steps and pulses")
                if output.keeps_last_level:
                    sent[during.stop :] = resting = before
            sweeps.append(sent)
        return np.concatenate(sweeps) - output.holding


def _entries(file: AxonFile, offset: int, layout: str) -> list[tuple[int, ...]]:
    """The first fields of each entry of a section. pyabf leaves out the digital trains."""
    block, size, count = file.field("III", offset)
    stored = file.bytes_at(block * _BLOCK_BYTES, min(size, _BLOCK_BYTES) * count)
    return [struct.unpack_from(f"<{layout}", stored, entry * size) for entry in range(count)]
