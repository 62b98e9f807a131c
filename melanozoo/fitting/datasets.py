"""From what the user pointed at to the data sets that are fitted one by one."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import Table, concat_tables
from melanozoo.locations import is_path, is_simulated
from melanozoo.model import Model
from melanozoo.options import Options
from melanozoo.phrases import listed


@dataclass(frozen=True)
class Dataset:
    """What one fit is given: a Table, or the arrays of a model that reads its own."""

    content: Any
    source: str
    simulated: bool
    label: str = ""
    """Which part of the source this is, as in "cell 5"."""

    @property
    def notes(self) -> Sequence[str]:
        return getattr(self.content, "notes", ())

    def describe(self) -> dict[str, Any]:
        return {
            "source": self.source,
            "label": self.label,
            "simulated": self.simulated,
            "sha256": self._hash(),
            "units": dict(getattr(self.content, "units", {})),
            "reading": list(self.notes),
        }

    def _hash(self) -> str:
        """Of the values as read, so that the same data in another dialect hash alike."""
        columns = self.content.frame if isinstance(self.content, Table) else self.content
        digest = hashlib.sha256()
        for name in sorted(columns):
            values = np.asarray(columns[name])
            if values.dtype.kind in "OU":
                values = _label_hashes(values)
            digest.update(f"{name}{values.shape}".encode())
            digest.update(np.ascontiguousarray(values).data)
        return digest.hexdigest()


def _label_hashes(labels: np.ndarray) -> np.ndarray:
    """What `hash_array` gives, without the Categorical that it would build on the way."""
    codes, distinct = pd.factorize(labels.astype(object).ravel())
    of_missing = np.uint64(2**64 - 1)
    return np.append(pd.util.hash_array(distinct, categorize=False), of_missing)[codes]


@dataclass(frozen=True)
class Gathered:
    label_name: str
    datasets: dict[str, Dataset]
    unreadable: dict[str, str]


def gather(
    model: Model[Any], data: Any, options: Options, rename: Mapping[str, str], where: Options
) -> Gathered:
    """Read each source, then join or split them as the model asks."""
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources:
        raise InputError("The list of data files is empty.", "Give at least one.")

    def read(source: Any) -> Dataset:
        content = model.read(source, options, rename, where)
        name = Path(source).name if is_path(source) else "data in memory"
        return Dataset(content, name, is_simulated(source) or getattr(content, "simulated", False))

    if len(sources) == 1:
        return Gathered(model.split_by or "file", _split(model, read(sources[0])), {})
    if model.pool_by:
        parts = [read(source) for source in sources]
        table = concat_tables([part.content for part in parts], model.pool_by)
        joined = Dataset(table, f"{len(parts)} files", any(part.simulated for part in parts))
        return Gathered("file", {"": joined}, {})
    datasets: dict[str, Dataset] = {}
    unreadable = {}
    for name, source in zip(_source_names(sources), sources, strict=True):
        try:
            pieces = _split(model, read(source))
        except InputError as error:
            unreadable[name] = str(error)
            continue
        for label, piece in pieces.items():
            label = name if len(pieces) == 1 else f"{name}_{label}"
            while label in datasets:
                label += "+"
            datasets[label] = piece
    return Gathered(model.split_by or "file", datasets, unreadable)


def _split(model: Model[Any], dataset: Dataset) -> dict[str, Dataset]:
    table = dataset.content
    if model.split_by is None or model.split_by not in table.frame:
        return {"": dataset}
    parts = dict(list(table.frame.groupby(model.split_by, sort=False, observed=True)))
    silent = [
        label for label, rows in parts.items() if "time_s" in rows and rows["time_s"].isna().all()
    ]
    if silent and len(silent) < len(parts):
        note = f"With no spike, there is nothing to fit in {model.split_by} {listed(silent, 8)}."
        table = dataclasses.replace(table, notes=(*table.notes, note))
        parts = {label: rows for label, rows in parts.items() if rows["time_s"].notna().any()}
    return {
        str(label): dataclasses.replace(
            dataset,
            content=dataclasses.replace(table, frame=rows),
            label=f"{model.split_by} {label}",
        )
        for label, rows in parts.items()
    }


def _source_names(sources: Sequence[Any]) -> list[str]:
    """File stems, with as many parent folders as it takes to tell them apart."""
    if not all(map(is_path, sources)):
        return [str(number) for number in range(1, len(sources) + 1)]
    paths = [Path(source).resolve() for source in sources]
    if len(set(paths)) < len(paths):
        repeated = next(path for path in paths if paths.count(path) > 1)
        raise InputError(f"{repeated.name} is given twice.", "Give each file once.")
    for depth in range(1, max(len(path.parts) for path in paths)):
        names = ["_".join(path.with_suffix("").parts[-depth:]) for path in paths]
        if len(set(names)) == len(names):
            return names
    return [f"{number}_{path.name}" for number, path in enumerate(paths, 1)]
