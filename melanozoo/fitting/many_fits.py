"""Run a batch of jobs, keeping each result on disk as it comes so that a rerun can skip it."""

import contextlib
import dataclasses
import functools
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from melanozoo.engines.workers import Failure, run_tasks
from melanozoo.errors import InputError, SamplingError
from melanozoo.fitting.datasets import Gathered
from melanozoo.fitting.one_fit import Job
from melanozoo.fitting.progress import Console
from melanozoo.fitting.saved_fits import load
from melanozoo.report.html_report import REPORT
from melanozoo.results.batch import Batch
from melanozoo.results.saved_format import is_intact
from melanozoo.results.storage import (
    PathLike,
    atomic_folder,
    folder_names,
    link_or_copy,
    read_record,
)

_MANY_PAGES = 50


def run_batch(
    model: str,
    work: Mapping[str, Job],
    gathered: Gathered,
    jobs: int,
    scheduler: str | None,
    out: PathLike | None,
    report: bool,
    console: Console,
) -> Batch:
    # The cores go to whole fits, so each runs its chains one after another.
    work = {
        label: dataclasses.replace(job, run=dataclasses.replace(job.run, jobs=1))
        for label, job in work.items()
    }
    failures = {label: Failure(why, bad_input=True) for label, why in gathered.unreadable.items()}

    def successes(tasks: Mapping[str, Callable[[], Any]]) -> Iterator[tuple[str, Any]]:
        running: Any = run_tasks(tasks, jobs, scheduler)
        with console.bar(f"Fitting {len(tasks):,}") as progress, contextlib.closing(running):
            for done, (label, result) in enumerate(running, 1):
                if isinstance(result, Failure):
                    failures[label] = result
                else:
                    yield label, result
                progress(done / len(tasks))

    def batch_of(members: Mapping[str, Any]) -> Batch:
        if len(failures) == len(work) + len(gathered.unreadable):
            raise _nothing_fitted(failures)
        labels = [*gathered.unreadable, *work]
        fitted = {label: members[label] for label in work if label not in failures}
        messages = {label: failures[label].message for label in labels if label in failures}
        return Batch(model, gathered.label_name, fitted, messages, REPORT)

    if out is None:
        return batch_of(dict(successes({label: job.execute for label, job in work.items()})))

    names = folder_names([*work, *gathered.unreadable])
    with atomic_folder(out, resumable=True) as staging:
        folders = {label: staging / names[label] for label in work}
        done = _reuse(work, folders, staging, Path(out), report)
        if done:
            console.say(f"Skipping {len(done):,} of {len(work):,} fits that are already done.")
        if report and len(work) - len(done) > _MANY_PAGES:
            console.say(
                "A page for each fit takes seconds to draw; --no-report keeps only the joint one."
            )
        tasks = {
            label: functools.partial(_fit_to_files, job, report, len(work))
            for label, job in work.items()
            if label not in done
        }
        results: Any = successes(tasks)
        with contextlib.closing(results):
            for label, files in results:
                _write_files(files, folders[label])
        batch_of(folders).write_joint_files(staging)
    return load(out)


def _fit_to_files(job: Job, report: bool, one_of: int) -> dict[str, bytes]:
    """The files travel as bytes, so workers need not share a file system with us."""
    fit = job.execute()
    with tempfile.TemporaryDirectory() as scratch:
        fit.write_files(Path(scratch), report, one_of)
        return {path.name: path.read_bytes() for path in Path(scratch).iterdir()}


def _write_files(files: Mapping[str, bytes], folder: Path) -> None:
    unfinished = folder.with_name(".writing")
    unfinished.mkdir()
    for name, content in files.items():
        (unfinished / name).write_bytes(content)
    unfinished.rename(folder)


def _reuse(
    work: Mapping[str, Job], folders: Mapping[str, Path], staging: Path, out: Path, report: bool
) -> set[str]:
    """Leave in `staging` just the finished fits of these jobs, from there or from `out`."""
    done = {label for label, job in work.items() if _is_done(job, folders[label], report)}
    kept = {folders[label] for label in done}
    for entry in set(staging.iterdir()) - kept:
        if entry.is_dir() and not entry.is_symlink():
            shutil.rmtree(entry)
        else:
            entry.unlink()
    for label, job in work.items():
        earlier = out / folders[label].name
        if label not in done and _is_done(job, earlier, report):
            shutil.copytree(earlier, folders[label], copy_function=link_or_copy)
            done.add(label)
    return done


def _is_done(job: Job, folder: Path, report: bool) -> bool:
    record = read_record(folder)
    if record is None or record.get("fingerprint") != job.record["fingerprint"]:
        return False
    wanted = [*record.get("files", ()), *(["report.html"] if report else [])]
    return all((folder / name).exists() for name in wanted) and is_intact(folder, record)


def _nothing_fitted(failures: Mapping[str, Failure]) -> Exception:
    label = min(failures)
    message = f"None of the {len(failures):,} fits could run. {label}: {failures[label].message}"
    return InputError(message) if failures[label].bad_input else SamplingError(message)
