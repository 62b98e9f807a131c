"""The analyses as a user calls them: read the data, analyse, and save with pictures."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.fluorescence.analyses import clustering, equality, responsiveness, selection
from melanozoo.fluorescence.analyses.base import AnalysisRequest, checked_settings, for_each_roi
from melanozoo.fluorescence.analyses.clustering import Clustering
from melanozoo.fluorescence.analyses.design import DESIGN_OPTIONS, first_batch, next_batch
from melanozoo.fluorescence.analyses.equality import Equality
from melanozoo.fluorescence.analyses.field_responses import (
    population_columns,
    population_of_fits,
)
from melanozoo.fluorescence.analyses.responsiveness import Responsiveness
from melanozoo.fluorescence.analyses.selection import Selection
from melanozoo.fluorescence.plots.clustering import CLUSTER_PLOTS, RESPONSE_PLOTS
from melanozoo.fluorescence.plots.design import design_plot
from melanozoo.fluorescence.plots.equality import EQUALITY_PLOTS
from melanozoo.fluorescence.plots.selection import SELECTION_PLOTS
from melanozoo.fluorescence.recording.experiment import columns_for
from melanozoo.fluorescence.recording.samples import COLUMNS
from melanozoo.io import Column, Table
from melanozoo.model import Designs
from melanozoo.model.run import check_count, check_seed
from melanozoo.options import resolve_options
from melanozoo.registry import get_model
from melanozoo.report.figures import save_plot
from melanozoo.report.proposal import NextProtocol, next_protocol
from melanozoo.results.batch import Batch, open_saved
from melanozoo.results.fit import Fit
from melanozoo.results.storage import PathLike, csv_path, save_table

if TYPE_CHECKING:
    from plotnine import ggplot


def test_equality(
    data: Any,
    *,
    by: str = "condition",
    out: PathLike | None = None,
    seed: int = 1,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Test whether two conditions have the same latent signal.

    Returns a result with `p_value`, `p_euler`, `regions`, `difference`, `euler`, `plot()` and
    `save()`; for several ROIs, a dict of them.

    Args:
        data: a file or a DataFrame.
        by: the column that holds the conditions.
        out: a folder for result.json, the tables and report.html.
        columns, where: as for `fit`.
        options: levels, warp, alpha, replicates, threshold, and those for reading files.
    """
    if by in ("time_s", "fluorescence"):
        raise InputError(f"{by} cannot hold the conditions.", "Give --by a column of labels.")
    wanted = [*(c for c in COLUMNS if c.name != by), Column(by, "The condition.", "label")]
    request = AnalysisRequest.read(
        data, equality.OPTIONS, lambda _: wanted, out, seed, columns, where, options
    )
    return for_each_roi(
        request, lambda part: Equality(part, by), EQUALITY_PLOTS, out, split=by != "roi"
    )


test_equality.__test__ = False  # type: ignore[attr-defined]  # or pytest collects it on import


def cluster(
    data: Any,
    *,
    out: PathLike | None = None,
    seed: int = 1,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    **options: Any,
) -> Clustering:
    """Cluster ROIs by the shape of their latent signal, splitting while a test supports it.

    Returns a result with `clusters` (roi, cluster), `membership`, `means`, `nodes`, `plot()` and
    `save()`.

    Args:
        data: files, a suite2p folder or a DataFrame, with several ROIs; or a batch of
            `fluorescence-anova` fits, or its folder.
        out: a folder for those four tables, result.json and report.html.
        columns, where: as for `fit`.
        options: clusters, fdr, stimuli, warp, alpha, replicates, threshold, and those for reading
            files.
    """
    if (fits := _as_fits(data)) is None:
        request = AnalysisRequest.read(
            data, clustering.OPTIONS, population_columns, out, seed, columns, where, options
        )
        return for_each_roi(request, Clustering, CLUSTER_PLOTS, out, split=False)
    if columns or where:
        raise InputError("Fits have no columns to name or rows to keep.", "Give those to fit.")
    declared = [
        option for option in clustering.OPTIONS if option.name not in ("stimuli", "warp", "fdr")
    ]
    settings, first = checked_settings(declared, options, out), next(iter(fits.values()))
    source = f"the fits of {first.record['data']['source']}"
    table = Table(pd.DataFrame(), source, simulated=first.simulated)
    request = AnalysisRequest(table, settings, check_seed(seed), first.simulated)
    analyse = partial(Clustering, population=population_of_fits(fits))
    return for_each_roi(request, analyse, CLUSTER_PLOTS, out, split=False)


def _as_fits(data: Any) -> Mapping[str, Fit] | None:
    data = data[0] if isinstance(data, list | tuple) and len(data) == 1 else data
    if isinstance(data, str | os.PathLike) and (Path(data) / "run.json").is_file():
        data = open_saved(Path(data))
    if isinstance(data, Fit):
        raise InputError("That is the fit of one ROI.", "Give the folder of a whole batch.")
    return data if isinstance(data, Batch) else None


def test_response(
    data: Any,
    *,
    out: PathLike | None = None,
    seed: int = 1,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    **options: Any,
) -> Responsiveness:
    """Test whether each ROI responds at all, with the false discovery rate held.

    Returns a result with `rois` (each one's test), `responding` (the samples of those that do),
    `plot()` and `save()`.

    Args:
        data: files, a suite2p folder or a DataFrame, with repeated trials of each ROI.
        out: a folder for rois.csv, responding.csv, result.json and report.html.
        columns, where: as for `fit`.
        options: fdr, stimuli, warp, replicates, and those for reading files.
    """
    request = AnalysisRequest.read(
        data, responsiveness.OPTIONS, population_columns, out, seed, columns, where, options
    )
    return for_each_roi(request, Responsiveness, RESPONSE_PLOTS, out, split=False)


test_response.__test__ = False  # type: ignore[attr-defined]


def select_kernel(
    data: Any,
    *,
    out: PathLike | None = None,
    seed: int = 1,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Add main effects and interactions one at a time, while the best left is beyond chance.

    Returns a result with `effects` (as `fluorescence-anova` takes them), `passes`, `plot()` and
    `save()`; for several ROIs, a dict of them.

    Args:
        data: a file or a DataFrame.
        out: a folder for result.json, passes.csv and report.html.
        columns, where: as for `fit`.
        options: effects (the candidates), stimuli, circular, test, alpha, replicates, and those
            for reading files.
    """
    request = AnalysisRequest.read(
        data, selection.OPTIONS, columns_for, out, seed, columns, where, options
    )
    return for_each_roi(request, Selection, SELECTION_PLOTS, out)


class Design(pd.DataFrame):
    """The stimuli, one a row, the most useful first.

    `uncertainty` maps the signal's sd over the stimuli, now and once these have been shown; it is
    None for a first batch. `verdict` says in words what was done.
    """

    _metadata: ClassVar[list[str]] = ["verdict", "uncertainty"]
    verdict: str
    uncertainty: pd.DataFrame | None

    def plot(self) -> ggplot:
        """The stimuli, on the map of uncertainty where there is one."""
        return design_plot(pd.DataFrame(self), self.uncertainty)

    def save(self, out: PathLike) -> list[Path]:
        """Write the stimuli to `out`, and beside it their picture and the map as a table."""
        path = csv_path(out, "stimuli")
        tables = {path: pd.DataFrame(self)}
        if self.uncertainty is not None:
            tables[path.with_suffix(".map.csv")] = self.uncertainty
        for target, table in tables.items():
            save_table(table, target)
        save_plot(self.plot(), path.with_suffix(".map.png"))
        return [*tables, path.with_suffix(".map.png")]


def design(
    fit: Fit | PathLike | None = None,
    *,
    n: int = 30,
    out: PathLike | None = None,
    seed: int = 1,
    **options: Any,
) -> Design | NextProtocol:
    """Choose the next `n` stimuli, each the one that lowers the total variance most.

    For a melanopsin fit, propose the next light protocol instead; see docs/schemes.md.

    Args:
        fit: a `fluorescence-anova` fit, or its folder. With none yet, the batch is blue noise.
        out: a CSV file for the stimuli; the map of uncertainty is written beside it.
        options: ranges, and for a first batch, circular.
    """
    n = check_count("number of stimuli", n, 1, 1000)
    rng = np.random.default_rng(check_seed(seed))
    if out is not None:
        csv_path(out, "stimuli")
    opening = "There is no fit yet"
    if isinstance(fit, str | os.PathLike):
        folder = Path(fit)
        opening = f"There is no fit in {folder} yet"
        is_empty = not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))
        fit = None if is_empty else open_saved(folder)
    if isinstance(fit, Fit) and isinstance(fit.definition, Designs):
        return next_protocol(fit.definition, fit, options, out)
    if isinstance(fit, Batch) and isinstance(get_model(fit.model), Designs):
        raise InputError("A design is for one fit.", "Give one cell's fit or subfolder.")
    settings = resolve_options(DESIGN_OPTIONS, options)
    if fit is None:
        chosen = first_batch(n, settings, rng, opening)
    elif isinstance(fit, Fit):
        chosen = next_batch(fit, n, settings)
    else:
        raise InputError("A design is for the fit of one ROI.", "Give one ROI's fit or subfolder.")
    batch = Design(chosen.stimuli)
    batch.verdict, batch.uncertainty = chosen.verdict, chosen.uncertainty
    if out is not None:
        batch.save(out)
    return batch
