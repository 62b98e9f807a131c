"""`mz.fit`: from a user's request to one job, or to a batch of them."""

import dataclasses
import secrets
from collections.abc import Mapping
from typing import Any

from melanozoo.engines import ENGINES, get_engine
from melanozoo.engines.workers import available_cores
from melanozoo.errors import InputError, unknown_name
from melanozoo.fitting.datasets import Gathered, gather
from melanozoo.fitting.many_fits import run_batch
from melanozoo.fitting.one_fit import Job, parse_priors
from melanozoo.fitting.progress import Console
from melanozoo.io import notes_to_show
from melanozoo.locations import shipped
from melanozoo.model import Model, Run, ZooModel
from melanozoo.model.run import check_count, check_seed
from melanozoo.options import Options, resolve_options
from melanozoo.registry import get_model
from melanozoo.results.storage import PathLike, check_target


def fit(
    model: str,
    data: Any = None,
    *,
    seed: int | None = 1,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    priors: Mapping[str, str] | None = None,
    prior_only: bool = False,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    engine: str = "embedded",
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    report: bool = True,
    quiet: bool = False,
    **options: Any,
) -> Any:
    """Fit a model. Returns a Fit, or a Batch where cells, ROIs or files are fitted one by one.

    Args:
        model: a name from `melanozoo list`.
        data: a file, a list of files or a DataFrame; without it, the simulated example.
        seed: the same seed gives the same draws. None picks one, which the fit records.
        chains, warmup, draws: the sampler's length; each model has its own defaults.
        priors: as in {"sigma": "normal(0.02, 0.01)"}, in the units of the data.
        prior_only: ignore the likelihood, to see what the priors predict.
        columns: our column names to the file's, as in {"time_s": "day"}.
        where: keep only the rows with these values, as in {"wavelength_nm": 560}.
        engine: "embedded", or "cmdstan".
        jobs: cores to use; all by default.
        scheduler: the address of a Dask scheduler to run a batch, or a population's cells, on.
        out: a folder to save to. A batch then skips the fits that are already there.
        report: whether each fit saved to `out` gets its own report.html.
        quiet: print no progress.
        options: the model's own; see `melanozoo describe MODEL`.
    """
    definition = get_model(model)
    data, settings = data_and_options(definition, data, options)
    own_priors = parse_priors(definition, priors or {})
    console = Console(quiet)
    run = Run(
        seed=secrets.randbits(31) if seed is None else check_seed(seed),
        chains=_count("chains", chains, definition.chains, 1, 256),
        warmup=_count("warm-up iterations", warmup, definition.warmup, 1, 10**9),
        draws=_count("draws", draws, definition.draws, 4, 10**7),
        prior_only=bool(prior_only),
        engine=engine,
        jobs=_count("jobs", jobs, available_cores(), 1, 4096),
        say=console.say,
    )
    if engine not in ENGINES:
        raise unknown_name("engine", engine, ENGINES)
    if definition.uses_stan and scheduler is None:
        get_engine(engine).version()
    if out is not None:
        check_target(out)

    gathered = gather(definition, data, settings, columns or {}, where or {})
    say_how_read(gathered, console)
    work = {
        label: Job(definition, dataset, settings, own_priors, run)
        for label, dataset in gathered.datasets.items()
    }
    if len(work) != 1 or gathered.unreadable:
        return run_batch(model, work, gathered, run.jobs, scheduler, out, report, console)
    (job,) = work.values()
    if definition.samples_cells_apart:
        job = dataclasses.replace(job, run=dataclasses.replace(run, scheduler=scheduler))
    elif scheduler is not None:
        console.say("This is one fit, not a batch, so it runs here and not on the cluster.")
    result = job.execute(console)
    if out is not None:
        console.say("Writing the results")
        result.save(out, report=report)
    return result


def data_and_options(model: Model[Any], data: Any, given: Options) -> tuple[Any, Options]:
    """Every option's value. Without data, the model's example with the options that it needs."""
    if data is None:
        if not isinstance(model, ZooModel):
            raise InputError(f"{model.name} has no example data.", "Give a data file.")
        data, given = shipped("data") / model.example, {**model.example_options, **given}
    return data, resolve_options([*model.options, *model.reader_options], given)


def _count(name: str, given: int | None, default: int, minimum: int, maximum: int) -> int:
    return default if given is None else check_count(f"number of {name}", given, minimum, maximum)


def say_how_read(gathered: Gathered, console: Console) -> None:
    lines: dict[str, None] = {}
    for dataset in gathered.datasets.values():
        if dataset.simulated:
            lines[f"These data are simulated ({dataset.source})."] = None
        lines.update(dict.fromkeys(dataset.notes))
    for line in notes_to_show(lines, console.quiet):
        Console().say(line)
