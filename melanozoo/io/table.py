"""What is asked of a file, what is noted while it is read, and the table that comes of it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from melanozoo.errors import InputError
from melanozoo.phrases import listed

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Codes = NDArray[np.intp]

TIME = "time_s"
SWEEP_START = "sweep_start_s"  # with the time added, the recording's own clock
START, END = "start_s", "end_s"  # of a trial of events
ONSET, TRIGGER = "onset_s", "trigger"  # read for option onsets, and given to no model
LIGHTS = ("blue", "green")
CELL_LABELS = ("cell", "roi")
REPEAT_LABELS = ("sweep", "trial")
WARNING = "Warning: "
_MOST_NOTES = 30


@dataclass(frozen=True)
class Column:
    """A column that a model reads.

    `unit` is the unit that values are converted to. A `measured` column is the recorded signal:
    it may have missing samples, keeps the file's own unit, and is what a wide table or an
    instrument's channel supplies. Any other column may be blank only if `may_be_blank`.
    Where the times of events may be, a trial or cell without any is one row with no time.
    """

    name: str
    description: str
    kind: Literal["number", "label"] = "number"
    required: bool = True
    unit: str = ""
    measured: bool = False
    aliases: tuple[str, ...] = ()
    may_be_blank: bool = False


@dataclass(frozen=True)
class Table:
    """The declared columns that a file holds, under our names.

    Numbers are float64 and labels are text. The index is the row number in the user's file,
    for messages; it repeats where one row of the file held several cells or sweeps.
    """

    frame: pd.DataFrame
    source: str
    units: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """How it was read. Those that start with WARNING are shown even where the rest are not."""
    files: tuple[Path, ...] = ()
    simulated: bool = False

    @property
    def warnings(self) -> list[str]:
        return [note for note in self.notes if note.startswith(WARNING)]

    @property
    def reading(self) -> list[str]:
        """The notes that are not warnings."""
        plain = [note for note in self.notes if not note.startswith(WARNING)]
        return ["These data are simulated."] * self.simulated + plain

    def was_read_from(self, path: Path) -> bool:
        return path.exists() and any(path.samefile(file) for file in self.files)


def notes_to_show(notes: Iterable[str], quiet: bool) -> list[str]:
    """For a terminal: the first notes unless it is to be quiet, and then every warning."""
    distinct = list(dict.fromkeys(notes))
    warnings = [note for note in distinct if note.startswith(WARNING)]
    plain = [note for note in distinct if not (quiet or note.startswith(WARNING))]
    if len(plain) > _MOST_NOTES:
        plain[_MOST_NOTES - 1 : -1] = ["To see how another file was read, give it alone."]
    return [*plain, *warnings]


@dataclass
class Notes:
    """What is found out while one file is read."""

    sentences: list[str] = field(default_factory=list)
    used_options: set[str] = field(default_factory=set)
    units: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    """Headings, until one turns out to tell recordings or channels apart."""
    clock_zero_s: float | None = None
    """Where times were written as a clock's, the one that became 0."""

    def add(self, sentence: str) -> None:
        if sentence not in self.sentences:
            self.sentences.append(sentence)

    def warn(self, sentence: str) -> None:
        """For what may make a result wrong, as against how the file was read."""
        self.add(WARNING + sentence)

    def found_use_for(self, heading: str) -> None:
        self.unused = [each for each in self.unused if each != heading]

    def add_unused(self) -> None:
        if self.unused:
            self.add(f"Not used: {listed(self.unused, 8)}.")

    def units_of(self, frame: pd.DataFrame) -> dict[str, str]:
        return {name: unit for name, unit in self.units.items() if unit and name in frame}


@dataclass(frozen=True)
class Request:
    """What is asked of one file. A request that is made from it writes to the same notes."""

    source: str
    columns: Sequence[Column]
    rename: Mapping[str, str]
    where: Mapping[str, object]
    options: Mapping[str, Any]
    in_manifest: Collection[str] = ()
    """The columns that the file's row fills in, where a manifest lists it."""
    notes: Notes = field(default_factory=Notes, compare=False)

    def option(self, name: str) -> Any:
        """An option's value. Asking is noted, so that one given in vain can be reported."""
        self.notes.used_options.add(name)
        return self.options[name]

    def note(self, sentence: str) -> None:
        self.notes.add(sentence)

    def requiring(self, column: Column) -> Self:
        others = [each for each in self.columns if each.name != column.name]
        return replace(self, columns=[*others, column])

    def not_requiring(self, names: Iterable[str]) -> Self:
        """For columns that a manifest or a table of onsets gives."""
        given = set(names) - set(LIGHTS)
        columns = [replace(c, required=False) if c.name in given else c for c in self.columns]
        return replace(self, columns=columns)

    def without_renaming(self, names: Collection[str]) -> Self:
        return replace(
            self, rename={n: given for n, given in self.rename.items() if n not in names}
        )

    def column(self, name: str) -> Column | None:
        return next((column for column in self.columns if column.name == name), None)

    @property
    def signal(self) -> Column | None:
        """The recorded signal; None where the model takes event times."""
        return next((column for column in self.columns if column.measured), None)

    @property
    def keeps_silence(self) -> bool:
        """Whether the model takes a trial or cell without events, as a row with no time."""
        time = self.column(TIME)
        return self.signal is None and time is not None and time.may_be_blank

    def require_signal(self, holding: str) -> Column:
        if self.signal is None:
            cause = f"{self.source} holds {holding}, but this model takes event times."
            raise InputError(cause, "Find the events first, with melanozoo detect-spikes.")
        return self.signal

    def label_among(self, names: Sequence[str]) -> str:
        """The model's own word for one of several synonyms, such as sweep and trial."""
        return next((name for name in names if self.column(name)), names[0])

    def error(self, row: object, cause: str, mend: str) -> InputError:
        return InputError(f"{self.source}, row {row}: {cause}.", mend)

    def unfinished(self, fault: str) -> InputError:
        return InputError(f"{self.source} {fault}.", "Check that the export finished.")
