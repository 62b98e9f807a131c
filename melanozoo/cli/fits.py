"""The commands that take any model: from `read` and `fit` to `plot` and `predict`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from melanozoo.cli import printing
from melanozoo.cli.arguments import (
    ColumnOption,
    DataArgument,
    ModelArgument,
    PriorOnlyOption,
    PriorOption,
    QuietOption,
    SeedOption,
    SetOption,
    WhereOption,
    pairs,
    settings,
)
from melanozoo.errors import InputError
from melanozoo.phrases import printable
from melanozoo.registry import get_model

if TYPE_CHECKING:
    import pandas as pd
    from plotnine import ggplot

    from melanozoo.results.batch import Batch
    from melanozoo.results.fit import Fit

_PRINTED_ROWS = 24


def fit(
    model: ModelArgument,
    out: Annotated[Path, typer.Option(help="The folder for the results.")],
    data: DataArgument = None,
    seed: SeedOption = 1,
    chains: Annotated[int | None, typer.Option(help="Number of chains.")] = None,
    warmup: Annotated[int | None, typer.Option(help="Warm-up iterations a chain.")] = None,
    draws: Annotated[int | None, typer.Option(help="Draws kept a chain.")] = None,
    set_: SetOption = None,
    prior: PriorOption = None,
    prior_only: PriorOnlyOption = False,
    column: ColumnOption = None,
    where: WhereOption = None,
    engine: Annotated[str, typer.Option(help="embedded or cmdstan.")] = "embedded",
    jobs: Annotated[int | None, typer.Option(help="Cores to use; all by default.")] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="Run a batch, or a population's cells, on this Dask scheduler."
        ),
    ] = None,
    no_report: Annotated[
        bool,
        typer.Option("--no-report", help="Skip each fit's report; a batch keeps its joint one."),
    ] = False,
    quiet: QuietOption = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with status 3 if either verdict fails.")
    ] = False,
) -> None:
    """Fit a model, and write its posterior, summary and report."""
    definition = get_model(model)
    options = settings(set_, [*definition.options, *definition.reader_options])

    from melanozoo.fitting import request as fitting
    from melanozoo.results.batch import Batch

    result = fitting.fit(
        model,
        data or None,
        seed=seed,
        chains=chains,
        warmup=warmup,
        draws=draws,
        priors=pairs(prior, "--prior"),
        prior_only=prior_only,
        columns=pairs(column, "--column"),
        where=pairs(where, "--where"),
        engine=engine,
        jobs=jobs,
        scheduler=scheduler,
        out=out,
        report=not no_report,
        quiet=quiet,
        **options,
    )
    passed = _tell_batch(result, quiet) if isinstance(result, Batch) else _tell_fit(result, quiet)
    if not quiet:
        page = out / "report.html"
        print(f"\nThe report is {page}" if page.exists() else f"\nThe results are in {out}")
    if strict and not passed:
        raise typer.Exit(printing.DIAGNOSTICS_FAILED)


def export(
    model: ModelArgument,
    out: Annotated[Path, typer.Option(help="The folder to write.")],
    data: DataArgument = None,
    seed: SeedOption = 1,
    set_: SetOption = None,
    prior: PriorOption = None,
    prior_only: PriorOnlyOption = False,
    column: ColumnOption = None,
    where: WhereOption = None,
    quiet: QuietOption = False,
) -> None:
    """Write a model's Stan program and your data as files for CmdStan or R."""
    from melanozoo.fitting import export as exporting

    modes = exporting.export(
        model,
        data or None,
        out,
        seed=seed,
        options=pairs(set_, "--set"),
        priors=pairs(prior, "--prior"),
        prior_only=prior_only,
        columns=pairs(column, "--column"),
        where=pairs(where, "--where"),
        quiet=quiet,
    )
    if modes > 1:
        print(
            f"Warning: this posterior has {modes} modes. README.md says what to do.",
            file=sys.stderr,
        )
    if not quiet:
        print(f"Wrote the program and its input. The commands are in {out / 'README.md'}")


def compare(
    folders: Annotated[list[Path], typer.Argument(help="Two or more fits of the same data.")],
    ic: Annotated[str, typer.Option(help="loo or waic.")] = "loo",
    out: Annotated[
        Path | None, typer.Option(help="A CSV file for the table; the plot goes beside it.")
    ] = None,
) -> None:
    """Rank fits of the same data by how well they predict what is left out."""
    from melanozoo.fitting import saved_fits

    _check_table_name(out)
    ranking = saved_fits.compare(folders, ic)
    printing.table(ranking.round(2))
    print()
    for line in ranking.verdict.splitlines():
        printing.paragraph(line)
    if out is not None:
        _write_table_and_plot(ranking, ranking.plot(), out)


def predict(
    folder: Annotated[Path, typer.Argument(help="A fit's folder.")],
    protocol: Annotated[Path, typer.Argument(help="A table of times and stimuli.")],
    out: Annotated[Path, typer.Option(help="A CSV file to write; a plot goes beside it.")],
    seed: SeedOption = 1,
    set_: SetOption = None,
    column: ColumnOption = None,
) -> None:
    """Predict the response to a protocol that was never recorded."""
    from melanozoo.fitting.saved_fits import load
    from melanozoo.results.batch import Batch

    _check_table_name(out)
    fitted = load(folder)
    if isinstance(fitted, Batch):
        example = folder / next(iter(fitted.folder_names.values()))
        raise InputError(f"{folder} holds {len(fitted)} fits.", f"Give one, such as {example}.")
    options = settings(set_, fitted.predictor.prediction_options)
    prediction = fitted.predict(protocol, seed=seed, columns=pairs(column, "--column"), **options)
    _warn_of_verdicts(fitted)
    _write_table_and_plot(prediction, fitted.predictor.plot_prediction(fitted, prediction), out)


def _tell_fit(result: Fit, quiet: bool) -> bool:
    from melanozoo.results.summary import SUMMARY_COLUMNS

    diagnosis = result.diagnose()
    if quiet:
        _warn_of_verdicts(result)
    else:
        print()
        printing.paragraph(" ".join(result.findings()))
        print()
        printing.table(result.headline(_PRINTED_ROWS)[SUMMARY_COLUMNS].dropna(axis=1, how="all"))
        print(f"\n{printable(str(diagnosis))}")
        for note in result.notes:
            printing.paragraph(f"Note: {note}")
    return diagnosis.passed


def _warn_of_verdicts(result: Fit) -> None:
    for passed, sentence, _ in result.diagnose().verdicts():
        if passed is False:
            print(f"Warning: {sentence}", file=sys.stderr)


def _tell_batch(batch: Batch, quiet: bool) -> bool:
    table = batch.diagnose().query("failure == ''").drop(columns="failure")
    for label, message in batch.failures.items():
        print(printable(f"Not fitted: {batch.label_name} {label}: {message}"), file=sys.stderr)
    counts = (
        f"Of {len(table):,} fits, {int(table['converged'].sum()):,} converged, and the model "
        f"describes the data of {int(table['describes_data'].sum()):,}."
    )
    passed = False not in batch.verdict.values()
    if not quiet:
        print()
        printing.paragraph(" ".join(batch.findings()))
        print()
        if len(table) <= _PRINTED_ROWS:
            printing.table(table)
        print(counts)
    elif not passed:
        print(f"Warning: {counts}", file=sys.stderr)
    return passed and not batch.failures


def _check_table_name(out: Path | None) -> None:
    if out is not None and out.suffix.lower() == ".png":
        raise InputError(f"--out names the table, not {out.name}.", "End it in .csv.")


def _write_table_and_plot(table: pd.DataFrame, plot: ggplot, out: Path) -> None:
    from melanozoo.report.figures import save_plot
    from melanozoo.results.storage import save_table

    save_table(table, out)
    print(f"Wrote {out}")
    save_plot(plot, out.with_suffix(".png"))
    print(f"Wrote {out.with_suffix('.png')}")


def plot(
    folder: Annotated[Path, typer.Argument(help="The folder of a fit or a batch.")],
    name: Annotated[str | None, typer.Argument(help="The plot; without it, list them.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="A .pdf, .svg or .png; its numbers go beside it.")
    ] = None,
    width: Annotated[float | None, typer.Option(min=1, max=50, help="In inches.")] = None,
    height: Annotated[float | None, typer.Option(min=1, max=50, help="In inches.")] = None,
    dpi: Annotated[int, typer.Option(min=30, max=1200, help="Of a PNG.")] = 300,
) -> None:
    """Save one of a fit's plots, and the numbers behind it."""
    import plotnine as p9

    from melanozoo.fitting.saved_fits import load
    from melanozoo.report import figures
    from melanozoo.results.storage import save_table

    result = load(folder)
    if name is None:
        drawn = [each for each in result.plots() if each.draw(result) is not None]
        printing.definitions("", [(each.name, each.title) for each in drawn])
        return
    out = out or Path(f"{name}.pdf")
    if out.suffix[1:].lower() not in figures.IMAGE_FORMATS:
        raise InputError(f"A plot cannot be saved as {out.name}.", "End it in .pdf, .svg or .png.")
    picture = result.plot(name)
    usual_width, usual_height = picture.theme.getp("figure_size")
    picture += p9.theme(figure_size=(width or usual_width, height or usual_height))
    # Not NAME.csv, which may be the recording itself or one of the fit's own tables.
    numbers = out.with_suffix(".plotted.csv")
    figures.save_plot(picture, out, dpi)
    save_table(figures.plotted_numbers(picture), numbers)
    print(f"Wrote {out}, and its numbers to {numbers}")


def read(
    model: ModelArgument,
    out: Annotated[Path, typer.Option(help="The CSV file to write; a PNG is drawn beside it.")],
    data: DataArgument = None,
    set_: SetOption = None,
    column: ColumnOption = None,
    where: WhereOption = None,
    quiet: QuietOption = False,
) -> None:
    """Write and draw the data as `fit` would see them, without fitting."""
    from melanozoo.fitting.preview import preview

    refusals = preview(
        model,
        data or None,
        out,
        options=pairs(set_, "--set"),
        columns=pairs(column, "--column"),
        where=pairs(where, "--where"),
        quiet=quiet,
    )
    for refusal in refusals:
        print(printable(f"Warning: {model} would refuse this: {refusal}"), file=sys.stderr)
    if not quiet:
        print(f"The table is {out}, and its picture is {out.with_suffix('.png')}")
