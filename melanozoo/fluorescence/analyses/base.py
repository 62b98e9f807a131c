"""What the analyses share: reading, one result an ROI, the folder."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.fluorescence.recording.samples import ROGERSON, read_with_positions
from melanozoo.io import READER_OPTIONS, Column, Table, write_csv
from melanozoo.model import Plot
from melanozoo.model.run import check_seed
from melanozoo.options import Option, Options, integer, number, resolve_options
from melanozoo.report.page import Findings, Link, Note, Page, Section, plot_section, write_page
from melanozoo.results.fit import draw_named
from melanozoo.results.storage import (
    PathLike,
    atomic_folder,
    check_target,
    folder_names,
    write_result,
)

if TYPE_CHECKING:
    from plotnine import ggplot

REPLICATES = Option("replicates", 999, integer(19, 100_000), "Data sets drawn under the null.")


def alpha_option(default: float) -> Option:
    def parse(value: Any) -> float:
        if not 0 < (level := number(value)) <= 0.5:
            raise ValueError("a number above 0, up to 0.5")
        return level

    return Option("alpha", default, parse, "The false positive rate of each test.")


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


@dataclass(frozen=True)
class AnalysisRequest:
    """A command's data and settings."""

    table: Table
    options: Options
    seed: int
    simulated: bool

    @classmethod
    def read(
        cls,
        data: Any,
        declared: Iterable[Option],
        columns_for: Callable[[Options], Sequence[Column]],
        out: PathLike | None,
        seed: int,
        columns: Mapping[str, str] | None,
        where: Mapping[str, Any] | None,
        options: Options,
    ) -> AnalysisRequest:
        settings = checked_settings([*declared, *READER_OPTIONS], options, out)
        wanted = columns_for(settings)
        table = read_with_positions(data, wanted, columns, where, settings)
        return cls(table, settings, check_seed(seed), table.simulated)

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def part(self, rows: pd.DataFrame) -> AnalysisRequest:
        return dataclasses.replace(self, table=dataclasses.replace(self.table, frame=rows))

    @property
    def source(self) -> str:
        frame, name = self.table.frame, self.table.source
        if "roi" in frame and frame["roi"].nunique() == 1:
            name = f"{name}, ROI {frame['roi'].iloc[0]}"
        return f"{name} (simulated data)" if self.simulated else name


class Analysis(ABC):
    """A command's result. `verdict` says it in words; `notes` are what to keep in mind."""

    _command: ClassVar[str]
    _title: ClassVar[str]
    _rows_above_plots: ClassVar[int] = 12
    _plots: Sequence[Plot] = ()
    _request: AnalysisRequest
    verdict: str
    notes: list[str]

    @abstractmethod
    def _facts(self) -> dict[str, Any]:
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
        return [*self._request.table.reading, *self._request.table.warnings]

    def plot(self, name: str | None = None) -> ggplot:
        """One of the report's plots; the first by default."""
        return draw_named(list(self._plots), name or self._plots[0].name, self)

    def save(self, out: PathLike) -> Path:
        """Write result.json, the tables and report.html, whole or not at all."""
        with atomic_folder(out) as folder:
            self._write(folder)
        return Path(out)

    def _write(self, folder: Path) -> None:
        request = self._request
        settings = {
            "seed": request.seed,
            "options": request.options,
            "simulated": request.simulated,
        }
        notes = [*request.table.warnings, *self.notes]
        said = {"verdict": self.verdict, "notes": notes, "source": request.table.source}
        write_result(folder, self._command, self._facts() | said | settings)
        for name, table in self._tables().items():
            write_csv(table, folder / f"{name}.csv")
        summary = self.summary()
        is_long = len(summary) > self._rows_above_plots
        is_short = len(summary) > 0 and not is_long
        sections = [
            Section(
                "Findings", [Findings([self.verdict]), *map(Note, notes), *[summary] * is_short]
            ),
            *(plot_section(plot, self) for plot in self._plots),
            Section("Each test", [summary] * is_long),
            Section("Methods", [self._methods(), str(ROGERSON), " ".join(request.table.reading)]),
        ]
        write_page(folder / "report.html", Page(self._title, request.source, sections))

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
            rois = {label: result._facts() for label, result in self.items()}
            write_result(folder, first._command, {"rois": rois, "failures": self.failures})
            table = self.summary()
            write_csv(table, folder / "summary.csv")
            table["roi"] = [
                Link(label, f"{names[label]}/report.html") if label in self else label
                for label in table["roi"]
            ]
            caution = Note("Each ROI is tested by itself, with no correction for their number.")
            source = dataclasses.replace(first._request.table, frame=pd.DataFrame())
            subtitle = dataclasses.replace(first._request, table=source).source
            page = Page(first._title, subtitle, [Section("Results", [caution, table])])
            write_page(folder / "report.html", page)
        return Path(out)


def for_each_roi(
    request: AnalysisRequest,
    analyse: Callable[[AnalysisRequest], Analysis],
    plots: Sequence[Plot],
    out: PathLike | None,
    split: bool = True,
) -> Any:
    def illustrated(part: AnalysisRequest) -> Analysis:
        analysis = analyse(part)
        analysis._plots = plots
        return analysis

    frame = request.table.frame
    result: Analysis | Analyses
    if not split or "roi" not in frame or frame["roi"].nunique() == 1:
        result = illustrated(request)
    else:
        results, errors = {}, {}
        for label, rows in frame.groupby("roi", sort=False):
            try:
                results[str(label)] = illustrated(request.part(rows))
            except InputError as error:
                errors[str(label)] = error
        if not results:
            raise next(iter(errors.values()))
        result = Analyses(results, {label: str(error) for label, error in errors.items()})
    if out is not None:
        result.save(out)
    return result
