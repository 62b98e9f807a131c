"""`melanozoo export`: from a user's request to the files that plain Stan runs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from melanozoo.engines.export import write_export
from melanozoo.errors import InputError
from melanozoo.fitting.datasets import gather
from melanozoo.fitting.one_fit import Job, parse_priors
from melanozoo.fitting.progress import Console
from melanozoo.fitting.request import data_and_options, say_how_read
from melanozoo.model import Exports, Run, Stages
from melanozoo.model.run import check_seed
from melanozoo.options import Options
from melanozoo.phrases import listed
from melanozoo.registry import get_model
from melanozoo.results.storage import (
    PathLike,
    atomic_folder,
    check_target,
    folder_names,
    write_result,
)


def export(
    name: str,
    data: Any,
    out: PathLike,
    *,
    seed: int,
    options: Options,
    priors: Mapping[str, str],
    prior_only: bool,
    columns: Mapping[str, str],
    where: Options,
    quiet: bool,
) -> int:
    """Write the folder, and count the modes that the posterior was found to have."""
    model = get_model(name)
    if not model.uses_stan:
        raise InputError(
            f"{name} has no Stan program. The number of its unknowns is itself unknown, which "
            "Stan cannot sample, so its sampler is written in NumPy.",
            "Run `melanozoo fit`: the draws in its posterior.nc open in R as NetCDF.",
        )
    if not isinstance(model, Exports):
        raise InputError(
            f"{name} does not say what it hands to Stan.", "Give the model a stan_problem method."
        )
    data, settings = data_and_options(model, data, options)
    own_priors = parse_priors(model, priors)
    check_target(out)
    gathered = gather(model, data, settings, columns, where)
    if gathered.unreadable:
        raise InputError(next(iter(gathered.unreadable.values())))
    if len(gathered.datasets) > 1:
        raise InputError(
            f"These data are {len(gathered.datasets)} separate fits "
            f"({listed(gathered.datasets, 5)}), and an export holds one.",
            f"Give one file, and pick from it with --where {gathered.label_name}=LABEL."
            if model.split_by
            else "Give one file.",
        )
    say_how_read(gathered, Console(quiet))
    (dataset,) = gathered.datasets.values()
    run = Run(check_seed(seed), model.chains, model.warmup, model.draws, prior_only)
    job = Job(model, dataset, settings, own_priors, run)
    prepared, all_priors = job.prepare()
    problem = model.stan_problem(prepared, all_priors, run)
    source = f"simulated data ({dataset.source})" if dataset.simulated else dataset.source
    more = _bullets(
        "Priors, each truncated to its parameter's range",
        [f"`{k} ~ {p}`" for k, p in all_priors.items()],
    )
    more += _bullets("How the data were read", dataset.notes)
    more += _bullets("Cite", model.citations)
    with atomic_folder(out) as folder:
        title = f"{name}{', priors alone,' if prior_only else ''} for {source}"
        if isinstance(problem, Stages):
            modes = _write_stages(problem, run, folder, title, more)
        else:
            modes = write_export(problem, run, folder, title, more)
        write_result(folder, "export", job.record)
    return modes


def _write_stages(stages: Stages, run: Run, folder: Path, title: str, more: str) -> int:
    names, most = folder_names(stages.problems), 1
    for stage, problem in stages.problems.items():
        (own := folder / names[stage]).mkdir()
        most = max(most, write_export(problem, run, own, f"{title}: {stage}", ""))
    folders = _bullets("Folders, each with its own README", [f"`{n}`" for n in names.values()])
    text = f"# {title}\n\n{stages.guide}{folders}{more}"
    (folder / "README.md").write_text(text, encoding="utf-8")
    return most


def _bullets(heading: str, items: Any) -> str:
    return f"\n## {heading}\n\n" + "".join(f"- {item}\n" for item in items) if items else ""
