"""Calibrate the named models, or all, and rewrite the table in docs/calibration.md."""

from __future__ import annotations

import argparse
import hashlib
import importlib
import sys
from collections import Counter
from pathlib import Path

import pandas as pd

from calibration import cones, cones_table
from calibration.case import Case
from calibration.runner import run_case
from calibration.table import ecdf_plot, verdicts
from melanozoo.engines.workers import available_cores
from melanozoo.fitting.one_fit import code_hash
from melanozoo.registry import get_model, zoo
from melanozoo.report.figures import save_plot
from melanozoo.report.page import cell_text
from studies.pages import rewrite_below, table_text

FOLDER = Path(__file__).parent
KEPT = FOLDER / "ranks"
DOCS = FOLDER.parent / "docs"
HEADING = "## Results\n"
PUBLISHED_REPLICATES = 200


def cases() -> dict[str, Case]:
    """Of every model whose prior can be fixed, by name."""
    families = dict.fromkeys(name.partition("-")[0] for name in zoo() if name != cones.MODEL)
    return {
        case.name: case
        for name in families
        for case in importlib.import_module(f"calibration.{name}").CASES
    }


def names() -> list[str]:
    """Each model in the zoo's order, and after it its further cases."""
    further = [case for case in cases().values() if case.variant]
    return [n for model in zoo() for n in (model, *(c.name for c in further if c.model == model))]


def run_folder(name: str) -> Path:
    """Replicates are resumed only while the model and its case are unchanged."""
    model = name.partition(".")[0]
    source = FOLDER / f"{model.partition('-')[0]}.py"
    key = hashlib.sha256(source.read_bytes() + code_hash(type(get_model(model))).encode())
    return FOLDER / "runs" / f"{name}-{key.hexdigest()[:10]}"


def whole_table(ranks: dict[str, pd.DataFrame], of_cones: cones.Results | None) -> pd.DataFrame:
    rows = verdicts(ranks).to_dict("records")
    return pd.DataFrame([*rows, cones_table.verdict(of_cones)] if of_cones else rows, dtype=object)


def publish(fresh: dict[str, pd.DataFrame], of_cones: cones.Results | None) -> pd.DataFrame:
    """Keep what was just run, and rewrite the manual from all that is kept."""
    for model, replicates in fresh.items():
        replicates.to_csv(KEPT / f"{model}.csv", index=False, float_format="%.3g")
    if of_cones:
        cones.save(of_cones, KEPT)
    kept_cones = cones.load(KEPT)
    cones_table.publish(kept_cones)
    paths = {name: KEPT / f"{name}.csv" for name in names()}
    ranks = {model: pd.read_csv(path) for model, path in paths.items() if path.exists()}
    table = whole_table(ranks, kept_cones)
    rows = [list(table), ["---"] * table.shape[1], *table.map(cell_text).to_numpy().tolist()]
    picture = "![Rank ECDFs within their simultaneous bands](images/calibration.png)"
    rewrite_below(DOCS / "calibration.md", HEADING, f"{table_text(rows)}\n{picture}\n")
    save_plot(ecdf_plot(ranks), DOCS / "images" / "calibration.png")
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=", ".join(names()))
    parser.add_argument("--replicates", type=int, default=PUBLISHED_REPLICATES)
    parser.add_argument("--keep", action="store_true", help="publish a run of fewer replicates")
    parser.add_argument("--table-only", action="store_true", help="publish the kept ranks again")
    parser.add_argument("--jobs", type=int, default=available_cores())
    parser.add_argument("--scheduler", help="a Dask scheduler whose workers have this checkout")
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(names()):
        parser.error(f"no case for {', '.join(unknown)}; choose from {', '.join(names())}")
    count, workers = arguments.replicates, (arguments.jobs, arguments.scheduler)
    ranks, of_cones = {}, None
    for model in [] if arguments.table_only else arguments.models or names():
        if model == cones.MODEL:
            of_cones = cones.run(count, run_folder(model), *workers)
            failures = cones_table.failures(of_cones)
        else:
            ranks[model] = run_case(cases()[model], count, run_folder(model), *workers)
            failures = list(filter(None, ranks[model]["failure"]))
        for message, times in Counter(failures).items():
            print(f"{model}: {times} failed with: {message}")
    is_kept = arguments.keep or count >= PUBLISHED_REPLICATES
    table = (publish if is_kept else whole_table)(ranks, of_cones)
    print(table.map(cell_text).to_string(index=False))
    sys.exit(0 if table["passes"].all() else 1)


if __name__ == "__main__":
    main()
