"""Fit every real recording with every model that applies, and write docs/recordings.md.

Each row is kept in recordings.csv as it ends, and a rerun fits only the rows that are missing.
"""

from __future__ import annotations

import argparse
import functools
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import melanozoo as mz
from melanozoo.engines.workers import Failure, available_cores, run_tasks
from melanozoo.results.verdicts import status
from studies.pages import rewrite_below, table_text
from studies.real_data import REAL_DATA, RECORDINGS, Recording

KEPT = Path(__file__).with_name("recordings.csv")
PAGE = Path(__file__).parents[1] / "docs" / "recordings.md"
COUNTS = ["fits", "converged", "described", "both"]
COLUMNS = ["recording", "model", *COUNTS, "misfit", "cpu_s", "failed_checks", "error", "version"]
ROWS = {f"{each.title}: {model}": (each, model) for each in RECORDINGS for model in each.models}


def fit_row(recording: Recording, model: str) -> dict[str, Any]:
    name, *options = model.split()
    data: Any = REAL_DATA / recording.file
    started = time.process_time()
    if name.startswith("calcium") and data.suffix == ".txt":
        data = mz.detect_spikes(data)
    settings = {**recording.known, **dict(option.split("=") for option in options)}
    result = mz.fit(name, data, jobs=1, quiet=True, **settings)
    fits, failures = (
        (result.values(), result.failures) if isinstance(result, mz.Batch) else ([result], {})
    )
    verdicts = [fit.diagnose() for fit in fits]
    checks = (check for each in verdicts for check in (*each.sampler_checks, *each.model_checks))
    return {
        "fits": len(verdicts) + len(failures),
        "converged": sum(each.converged for each in verdicts),
        "described": sum(bool(each.describes_data) for each in verdicts),
        "both": sum(each.passed for each in verdicts),
        "misfit": max((each.misfit for each in verdicts if each.misfit is not None), default=None),
        "cpu_s": time.process_time() - started,
        "failed_checks": ", ".join(sorted({c.name for c in checks if status(c) == "failed"})),
        "error": next(iter(failures.values()), ""),
    }


def read_kept() -> dict[str, dict[str, Any]]:
    table = pd.read_csv(KEPT, keep_default_na=False) if KEPT.exists() else pd.DataFrame()
    rows = {f"{row['recording']}: {row['model']}": row for row in table.to_dict("records")}
    return {label: row for label, row in rows.items() if label in ROWS}


def publish(kept: Mapping[str, Mapping[str, Any]]) -> None:
    table = pd.DataFrame([kept[label] for label in ROWS if label in kept], columns=COLUMNS)
    table.to_csv(KEPT, index=False, float_format="%.3g")
    defaults = [label for label, (_, model) in ROWS.items() if " " not in model]
    done = [kept[label] for label in defaults if label in kept]
    total = {name: sum(row[name] for row in done) for name in COUNTS}
    quotable = {row["recording"] for row in done if row["both"] == row["fits"]}
    missing = len(defaults) - len(done)
    text = (
        f"Of {total['fits']} fits at the default settings, {total['converged']} converged, the "
        f"model described the data in {total['described']}, and {total['both']} passed both "
        f"verdicts. For {len(quotable)} of the {len(RECORDINGS)} data sets, at least one model "
        f"passed both in every cell.{f' {missing} rows have not been run.' if missing else ''}\n\n"
        f"{_table(defaults, kept)}\n### With one option changed\n\n"
        f"{_table([label for label in ROWS if label not in defaults], kept)}"
    )
    rewrite_below(PAGE, "## Results\n", text)


def _table(labels: list[str], kept: Mapping[str, Mapping[str, Any]]) -> str:
    rows = [
        ["Recording", "Model", "Converged", "Describes the data", "Misfit", "CPU s", "What failed"]
    ]
    rows.append(["---"] * len(rows[0]))
    for label in labels:
        recording, model = ROWS[label]
        name = recording.title if all(recording.title != row[0] for row in rows) else ""
        rows.append([name, f"`{model}`", *_cells(kept.get(label))])
    return table_text(rows)


def _cells(row: Mapping[str, Any] | None) -> list[str]:
    if row is None:
        return ["not run", "", "", "", ""]
    if row["error"] and row["fits"] == 1:
        return ["**not fitted**", "", "", "", row["error"].partition(". ")[0].replace("|", r"\|")]
    verdicts = [
        f"{row[name]} of {row['fits']}" if row["fits"] > 1 else "yes" if row[name] else "**no**"
        for name in ("converged", "described")
    ]
    misfit, seconds = row.get("misfit"), row.get("cpu_s")
    failed = filter(None, [row.get("failed_checks"), " ".join(row["error"].split())])
    return [
        *verdicts,
        "" if misfit in (None, "") else f"{float(misfit):.1%}",
        "" if seconds in (None, "") else f"{float(seconds):.0f}",
        "; ".join(failed).replace("|", r"\|"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the rows whose title or model holds one")
    parser.add_argument("--again", action="store_true", help="forget those rows' results first")
    parser.add_argument("--jobs", type=int, default=available_cores(), help="rows fitted at once")
    arguments = parser.parse_args()
    if not REAL_DATA.is_dir():
        sys.exit(f"{REAL_DATA} does not exist. Set MELANOZOO_REAL_DATA; see docs/recordings.md.")
    wanted = [label for label in ROWS if any(word in label for word in arguments.words or [""])]
    kept = {k: row for k, row in read_kept().items() if not (arguments.again and k in wanted)}
    publish(kept)
    waiting = sorted(set(wanted) - set(kept), key=lambda label: (ROWS[label][0].effort, label))
    tasks = {label: functools.partial(fit_row, *ROWS[label]) for label in waiting}
    for label, row in run_tasks(tasks, arguments.jobs):
        if isinstance(row, Failure):
            row = dict.fromkeys(COUNTS, 0) | {"fits": 1, "error": row.message}
        recording, model = ROWS[label]
        kept[label] = {
            "recording": recording.title,
            "model": model,
            "version": mz.__version__,
        } | row
        publish(kept)
        print(f"{label}: {' | '.join(_cells(kept[label]))}", flush=True)


if __name__ == "__main__":
    main()
