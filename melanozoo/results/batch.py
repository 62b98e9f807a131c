"""The fits of many cells, ROIs or files under one model."""

from __future__ import annotations

import csv
import shutil
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from melanozoo.io import write_csv
from melanozoo.registry import get_model
from melanozoo.results.fit import Fit, Report, draw_named
from melanozoo.results.saved_format import FORMAT_VERSION, read_fit, saved_record
from melanozoo.results.storage import (
    PathLike,
    atomic_folder,
    folder_names,
    link_or_copy,
    read_record,
    write_json,
)
from melanozoo.results.summary import SUMMARY_COLUMNS
from melanozoo.results.verdicts import batch_findings

if TYPE_CHECKING:
    from plotnine import ggplot

_HEADLINES_IN_FINDINGS = 3


class Batch(Mapping[str, Fit]):
    """A mapping from label to Fit. `failures` has the message of each that could not be fitted.

    Saved fits are opened one at a time as they are asked for, so a batch need not fit in memory.
    """

    def __init__(
        self,
        model: str,
        label_name: str,
        members: Mapping[str, Fit | Path],
        failures: Mapping[str, str],
        report: Report | None = None,
    ) -> None:
        self.model = model
        self.label_name = label_name
        self.failures = dict(failures)
        self._members = dict(members)
        self._report = report

    def __getitem__(self, label: str) -> Fit:
        member = self._members[str(label)]
        return open_saved(member, self._report) if isinstance(member, Path) else member

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __repr__(self) -> str:
        return f"<Batch of {self.model}: {len(self)} fitted, {len(self.failures)} failed>"

    def summary(self) -> pd.DataFrame:
        """Every fit's summary in one table, with the label first."""
        return self._summary.copy()

    def diagnose(self) -> pd.DataFrame:
        """Each label's two verdicts, or why it could not be fitted."""
        rows = [(label, *said[:2], "") for label, said in self._said.items()]
        rows += [(label, None, None, message) for label, message in self.failures.items()]
        names = [self.label_name, "converged", "describes_data", "failure"]
        return pd.DataFrame(rows, columns=names)

    def table(self) -> pd.DataFrame:
        """One row a fit: its verdicts, its model's own overview, and each parameter's median."""
        rows, name = self._summary, self.label_name
        medians: dict[str, dict[str, float]] = {
            label: dict(said[2]) for label, said in self._said.items()
        }
        for label, parameter, median in zip(
            rows[name], rows["parameter"], rows["median"], strict=True
        ):
            medians[label][_shared_name(parameter, label)] = median
        verdicts, table = self.diagnose(), pd.DataFrame.from_dict(medians, "index", float)
        return verdicts.join(table.rename(columns={c: f"{c}_median" for c in verdicts}), on=name)

    def findings(self) -> list[str]:
        """How many fits may be quoted, and how the main results range over those."""
        simulated = any(fit.simulated for fit in islice(self.values(), 1))
        return batch_findings(self.diagnose(), self.headlines(_HEADLINES_IN_FINDINGS), simulated)

    def plot(self, name: str = "parameters") -> ggplot:
        """One of the joint report's plots."""
        return draw_named(self.plots(), name, self)

    def save(self, out: PathLike, *, report: bool = True) -> Path:
        """Write a folder for each fit and the joint table and report, whole or not at all."""
        with atomic_folder(out) as folder:
            for label, name in self.folder_names.items():
                if isinstance(member := self._members[label], Path):
                    shutil.copytree(member, folder / name, copy_function=link_or_copy)
                else:
                    (folder / name).mkdir()
                    member.write_files(folder / name, report, len(self))
            self.write_joint_files(folder)
        return Path(out)

    # What follows is for the batch runner and the report.

    def plots(self) -> list[Any]:
        shared = self._report.batch_plots() if self._report else ()
        return [*get_model(self.model).joint_plots, *shared]

    def headlines(self, most: int) -> pd.DataFrame:
        """The summary's rows for the main results, under names that all the fits share."""
        label, first = next(iter(self.items()))
        wanted = [_shared_name(name, label) for name in first.headline(most)["parameter"]]
        rows = self._summary.rename(columns={self.label_name: "label"})
        rows["parameter"] = list(map(_shared_name, rows["parameter"], rows["label"]))
        return rows[rows["parameter"].isin(wanted)].copy()

    @cached_property
    def folder_names(self) -> dict[str, str]:
        names = folder_names([*self, *self.failures])
        return {label: names[label] for label in self}

    @property
    def verdict(self) -> dict[str, bool | None]:
        """True only where it is so for every fit."""
        table = self.diagnose().query("failure == ''")
        checked = table["describes_data"].dropna()
        return {
            "converged": bool(table["converged"].all()),
            "describes_data": bool(checked.all()) if len(checked) else None,
        }

    def write_joint_files(self, folder: Path) -> None:
        write_csv(self._summary, folder / "summary.csv")
        write_csv(self.diagnose(), folder / "verdicts.csv")
        write_csv(self.table(), folder / "table.csv")
        if self._report:
            self._report.write_batch(self, folder)
        record = {
            "format_version": FORMAT_VERSION,
            "model": self.model,
            "label": self.label_name,
            "verdict": self.verdict,
            "fits": self.folder_names,
            "failures": self.failures,
        }
        write_json(folder / "run.json", record)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        rows = [(label, *row) for label, each in self._members.items() for row in _summary_of(each)]
        return pd.DataFrame(rows, columns=[self.label_name, *SUMMARY_COLUMNS])

    @cached_property
    def _said(self) -> dict[str, tuple[bool | None, bool | None, Mapping[str, float]]]:
        return {label: _verdicts_and_overview(member) for label, member in self._members.items()}


def open_saved(path: Path, report: Report | None = None) -> Any:
    """The Fit or the Batch in a folder."""
    with saved_record(path) as record:
        if "fits" not in record:
            fit, diagnosis, findings = read_fit(path, record)
            return Fit(fit.idata, fit.record, diagnosis=diagnosis, report=report, findings=findings)
        folders = {
            label: path.resolve() / Path(home).name for label, home in record["fits"].items()
        }
        return Batch(record["model"], record["label"], folders, record["failures"], report)


def _shared_name(parameter: str, label: str) -> str:
    """A model of one cell puts that cell's label in its names."""
    return parameter.replace(f"[{label}]", "").replace(f"[{label}, ", "[")


def _summary_of(member: Fit | Path) -> Iterable[tuple[Any, ...]]:
    if isinstance(member, Fit):
        return member.summary().itertuples(index=False)
    with (member / "summary.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))[1:]
    return [(name, unit, *(float(text or "nan") for text in rest)) for name, unit, *rest in rows]


def _verdicts_and_overview(
    member: Fit | Path,
) -> tuple[bool | None, bool | None, Mapping[str, float]]:
    if isinstance(member, Fit):
        found = member.diagnose()
        return found.converged, found.describes_data, member.definition.overview(member)
    record = read_record(member) or {}
    verdict = record.get("verdict", {})
    return verdict.get("converged"), verdict.get("describes_data"), record.get("overview", {})
