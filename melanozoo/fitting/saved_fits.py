"""`mz.load` and `mz.compare`: from saved folders to results that have their report."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from melanozoo.report.html_report import REPORT
from melanozoo.results.batch import Batch, open_saved
from melanozoo.results.comparison import Comparison, rank
from melanozoo.results.fit import Fit
from melanozoo.results.storage import PathLike


def load(folder: PathLike) -> Any:
    """The Fit in a folder, or the Batch where the folder holds one fit for each cell or ROI."""
    return open_saved(Path(folder), REPORT)


def compare(fits: Mapping[str, Any] | Sequence[Any], ic: str = "loo") -> Comparison:
    """Compare fits, batches or their folders, by name or in a list, by "loo" or "waic".

    Higher `elpd` is better. `elpd_diff` is each model's elpd less the best one's, `dse` the
    standard error of that paired difference, and `weight` its stacking weight.
    """
    return rank(_named(fits), ic, REPORT)


def _named(fits: Mapping[str, Any] | Sequence[Any]) -> dict[str, Fit | Batch]:
    def opened(fit: Any) -> Fit | Batch:
        return load(fit) if isinstance(fit, str | os.PathLike) else fit

    if isinstance(fits, Mapping):
        return {str(name): opened(fit) for name, fit in fits.items()}
    results = [opened(fit) for fit in fits]
    names = [result.model for result in results]
    if all(isinstance(fit, str | os.PathLike) for fit in fits):
        names = [Path(fit).resolve().name for fit in fits]
    if len(set(names)) < len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    return dict(zip(names, results, strict=True))
