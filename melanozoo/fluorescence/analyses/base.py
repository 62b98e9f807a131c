"""What the analyses share: their settings, one result an ROI, and the folder."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from plotnine import ggplot

from melanozoo.errors import InputError
from melanozoo.fluorescence.recording.samples import ROGERSON
from melanozoo.io import Table, write_csv
from melanozoo.model import Plot
from melanozoo.model.run import check_seed
from melanozoo.options import Option, Options, integer, number, positive, resolve_options
from melanozoo.report.page import Findings, Link, Note, Page, Section, plot_section, write_page
from melanozoo.results.fit import draw_named
from melanozoo.results.storage import (
    PathLike,
    atomic_folder,
    check_target,
    folder_names,
    write_result,
)

REPLICATES = Option("replicates", 999, integer(19, 100_000), "Data sets drawn under the null.")
THRESHOLD = Option("threshold", 3.0, positive, "The z at which p_euler counts stretches.")


def rate(value: Any) -> float:
    if not 0 < (level := number(value)) <= 0.5:
        raise ValueError("a number above 0, up to 0.5")
    return level


def alpha_option(default: float) -> Option:
    return Option("alpha", default, rate, "The false positive rate of each test.")


def checked_settings(declared: Iterable[Option], given: Options, out: PathLike | None) -> Options:
    """Refuses, before any slow work, what could not succeed."""
    settings = resolve_options(declared, given)
    level = settings.get("alpha") or settings["fdr"]
    if level * (settings["replicates"] + 1) < 1:
        raise InputError(
            f"{settings['replicates']} replicates cannot reach p = {level}.",
            f"Give --set replicates={round(10 / level) - 1}.",
        )
    if out is not None:
        check_target(out)
    return settings


def source_of(table: Table) -> str:
    frame, name = table.frame, table.source
    if "roi" in frame and frame["roi"].nunique() == 1:
        name = f"{name}, ROI {frame['roi'].iloc[0]}"
    return f"{name} (simulated data)" if table.simulated else name


class Analysis(ABC):
    """A command's result. `verdict` says it in words; `notes` are what to keep in mind."""

    _command: ClassVar[str]
    _title: ClassVar[str]
    _rows_above_plots: ClassVar[int] = 12
    _plots: ClassVar[Sequence[Plot]]
    verdict: str
    notes: list[str]

    def __init__(self, table: Table, options: Options, seed: int) -> None:
        self._table, self._options, self._seed = table, options, check_seed(seed)
        self._rng = np.random.default_rng(self._seed)

    @abstractmethod
    def _record(self) -> dict[str, Any]:
        """For result.json."""

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]:
        """Each is written as `<name>.csv`."""

    @abstractmethod
    def _methods(self) -> str: ...

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """The table that the command prints."""

    @property
    def reading(self) -> list[str]:
        """How the data were read."""
        return [*self._table.reading, *self._table.warnings]

    def plot(self, name: str | None = None) -> ggplot:
        """One of the report's plots; the first by default."""
        return draw_named(list(self._plots), name or self._plots[0].name, self)

    def save(self, out: PathLike) -> Path:
        """Write result.json, the tables and report.html, whole or not at all."""
        with atomic_folder(out) as folder:
            self._write(folder)
        return Path(out)

    def _write(self, folder: Path) -> None:
        data, notes = self._table, [*self._table.warnings, *self.notes]
        said = {"verdict": self.verdict, "notes": notes, "source": data.source}
        settings = {"seed": self._seed, "options": self._options, "simulated": data.simulated}
        write_result(folder, self._command, self._record() | said | settings)
        for name, table in self._tables().items():
            write_csv(table, folder / f"{name}.csv")
        summary = self.summary()
        is_long = len(summary) > self._rows_above_plots
        findings = [Findings([self.verdict]), *map(Note, notes)]
        sections = [
            Section("Findings", [*findings, *[summary] * (len(summary) > 0 and not is_long)]),
            *(plot_section(plot, self) for plot in self._plots),
            Section("Each test", [summary] * is_long),
            Section("Methods", [self._methods(), str(ROGERSON), " ".join(data.reading)]),
        ]
        write_page(folder / "report.html", Page(self._title, source_of(data), sections))

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *(f"Note: {note}" for note in self.notes)])


class Analyses(dict[str, Analysis]):
    """One result an ROI. `failures` holds the reason for each ROI that has none."""

    def __init__(self, results: Mapping[str, Analysis], failures: Mapping[str, str]) -> None:
        super().__init__(results)
        self.failures = dict(failures)

    def summary(self) -> pd.DataFrame:
        said = {label: result.verdict for label, result in self.items()} | self.failures
        return pd.DataFrame(said.items(), columns=["roi", "result"])

    def save(self, out: PathLike) -> Path:
        """A folder for each ROI, and a joint result.json and report.html."""
        names, first = folder_names(self), next(iter(self.values()))
        with atomic_folder(out) as folder:
            for label, result in self.items():
                (folder / names[label]).mkdir()
                result._write(folder / names[label])
            rois = {label: result._record() for label, result in self.items()}
            write_result(folder, first._command, {"rois": rois, "failures": self.failures})
            table = self.summary()
            write_csv(table, folder / "summary.csv")
            table["roi"] = [
                Link(label, f"{names[label]}/report.html") if label in self else label
                for label in table["roi"]
            ]
            caution = Note("Each ROI is tested by itself, with no correction for their number.")
            subtitle = source_of(replace(first._table, frame=pd.DataFrame()))
            page = Page(first._title, subtitle, [Section("Results", [caution, table])])
            write_page(folder / "report.html", page)
        return Path(out)


def for_each_roi(table: Table, analyse: Callable[[Table], Analysis]) -> Analysis | Analyses:
    if "roi" not in table.frame or table.frame["roi"].nunique() == 1:
        return analyse(table)
    results, errors = {}, {}
    for label, rows in table.frame.groupby("roi", sort=False):
        try:
            results[str(label)] = analyse(replace(table, frame=rows))
        except InputError as error:
            errors[str(label)] = error
    if not results:
        raise next(iter(errors.values()))
    return Analyses(results, {label: str(error) for label, error in errors.items()})


def saved(result: Analysis | Analyses, out: PathLike | None) -> Any:
    if out is not None:
        result.save(out)
    return result
