"""Simulated data from any model, with the true values beside them."""

from __future__ import annotations

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import write_csv
from melanozoo.locations import shipped, truth_path
from melanozoo.model.run import check_seed
from melanozoo.options import resolve_options
from melanozoo.registry import get_model, zoo, zoo_model
from melanozoo.results.storage import atomic_file, save_table
from melanozoo.results.summary import scalars


class SimulatedArrays(dict[str, np.ndarray]):
    """Named arrays, with `attrs` as a DataFrame has."""

    attrs: dict[str, Any]


def simulate(model: str, *, seed: int = 1, **options: Any) -> Any:
    """Simulated data that `fit` takes: a DataFrame, or a dict of arrays for `cones-cast`.

    `.attrs["truth"]` holds the true values, under the names that a fit's summary uses.
    """
    definition = get_model(model)
    settings = resolve_options(definition.simulation_options, options)
    simulation = definition.simulate(np.random.default_rng(check_seed(seed)), settings)
    truth: dict[str, float] = {}
    for variable in simulation.truth.data_vars.values():
        if variable.dtype.kind in "fiub":
            names, values = scalars(variable)
            truth.update(zip(names, values.ravel().tolist(), strict=True))
    data = simulation.data
    labelled = data if isinstance(data, pd.DataFrame) else SimulatedArrays(data)
    labelled.attrs = {"simulated": True, "truth": _Truth(truth)}
    return labelled


class _Truth(dict[str, float]):
    def __deepcopy__(self, memo: Any) -> _Truth:
        return self  # pandas would copy it at every operation on the table


def write_simulated(data: Any, out: Path, with_truth: bool = True) -> None:
    is_table = isinstance(data, pd.DataFrame)
    suffixes = (".csv", ".gz") if is_table else (".npz",)
    if out.suffix.lower() not in suffixes:
        raise InputError(
            f"These data cannot be written as {out.name}.", f"End it in {suffixes[0]}."
        )
    with atomic_file(out) as temporary:
        (write_csv if is_table else _write_npz)(data, temporary)
    if with_truth:
        truth = pd.DataFrame(data.attrs["truth"].items(), columns=["parameter", "true_value"])
        save_table(truth, truth_path(out))


def _write_npz(arrays: Mapping[str, np.ndarray], path: Path) -> None:
    """As `numpy.savez_compressed`, without the time stamps that change the file at each build."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in arrays.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(values), allow_pickle=False)


def example_makers() -> dict[str, str]:
    """Each shipped example's file name, and the model that simulates it."""
    makers: dict[str, str] = {}
    for name in zoo():
        makers.setdefault(zoo_model(name).example, name)
    return makers


if __name__ == "__main__":
    for example, maker in example_makers().items():
        write_simulated(simulate(maker), shipped("data") / example, with_truth=False)
        print(f"Simulated data/{example} from {maker}")
