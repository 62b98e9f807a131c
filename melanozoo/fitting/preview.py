"""`melanozoo read`: from a user's request to the table that `fit` would see, and its picture."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.fitting.datasets import Gathered, gather
from melanozoo.fitting.progress import Console
from melanozoo.fitting.request import data_and_options, say_how_read
from melanozoo.io import Table
from melanozoo.model import Model
from melanozoo.options import Options
from melanozoo.registry import get_model
from melanozoo.report.figures import save_plot
from melanozoo.report.input_plots import image_plot, table_plot
from melanozoo.results.storage import PathLike, csv_path, save_table

_MOST_REFUSALS = 10


def preview(
    name: str,
    data: Any,
    out: PathLike,
    *,
    options: Options,
    columns: Mapping[str, str],
    where: Options,
    quiet: bool,
) -> list[str]:
    """Write both, even where the model would refuse the data. Returns each such refusal."""
    model, target, console = get_model(name), csv_path(out, "table"), Console(quiet)
    data, settings = data_and_options(model, data, options)
    gathered = gather(model, data, settings, columns, where)
    if not gathered.datasets:
        raise InputError(next(iter(gathered.unreadable.values())))
    _refuse_own_input(target, gathered, settings)
    say_how_read(gathered, console)
    refusals = _refusals(model, gathered, settings)
    first = next(iter(gathered.datasets.values()))
    if isinstance(first.content, Table):
        frame, units = _one_frame(gathered), first.content.units
        if any(each.content.units != units for each in gathered.datasets.values()):
            units = {}
            console.say("The files differ in their units, and each keeps its own.")
        for column in model.columns_for(settings):
            if column.measured and column.name in units:
                console.say(f"{column.name} is in {units[column.name]}.")
        plot = table_plot(frame, model.columns_for(settings), units, bool(settings.get("onsets")))
    elif refusals:  # arrays of the wrong shape cannot be drawn
        raise InputError(refusals[0])
    else:
        frame, plot = _array_sizes(gathered), image_plot(first.content[model.columns[0].name])
    save_plot(plot, target.with_suffix(".png"))
    save_table(frame, target)
    return list(dict.fromkeys(refusals))


def _refuse_own_input(target: Path, gathered: Gathered, settings: Options) -> None:
    files = {
        file for each in gathered.datasets.values() for file in getattr(each.content, "files", ())
    }
    files |= {Path(value) for value in settings.values() if isinstance(value, str)}
    if target.exists() and any(file.exists() and target.samefile(file) for file in files):
        raise InputError(
            f"{target} is among the files that are read.", "Write the table elsewhere."
        )


def _one_frame(gathered: Gathered) -> pd.DataFrame:
    """Each separate fit's rows under the label that its results would have."""
    frames = {label: each.content.frame for label, each in gathered.datasets.items()}
    if len(frames) == 1:
        return next(iter(frames.values()))
    return pd.concat(
        [rows.assign(**{gathered.label_name: label}) for label, rows in frames.items()]
    )


def _array_sizes(gathered: Gathered) -> pd.DataFrame:
    rows = [
        (each.source, name, " x ".join(map(str, array.shape)), np.nanmin(array), np.nanmax(array))
        for each in gathered.datasets.values()
        for name, array in each.content.items()
    ]
    return pd.DataFrame(rows, columns=["file", "array", "shape", "min", "max"])


def _refusals(model: Model[Any], gathered: Gathered, settings: Options) -> list[str]:
    refusals = list(gathered.unreadable.values())
    for dataset in gathered.datasets.values():
        try:
            model.prepare(dataset.content, settings)
        except InputError as error:
            refusals.append(str(error))
        if len(refusals) >= _MOST_REFUSALS:
            break
    return refusals
