"""The commands of the fluorescence pipeline."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from melanozoo.cli import printing
from melanozoo.cli.arguments import (
    ColumnOption,
    QuietOption,
    SeedOption,
    SetOption,
    WhereOption,
    pairs,
    settings,
)
from melanozoo.errors import InputError

DataArgument = Annotated[list[Path], typer.Argument(help="Files of traces, or a manifest.")]
OutOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")]

_MOST_ROWS = 40


def test_equality(
    data: DataArgument,
    out: OutOption,
    by: Annotated[str, typer.Option(help="The column that holds the conditions.")] = "condition",
    seed: SeedOption = 1,
    set_: SetOption = None,
    column: ColumnOption = None,
    where: WhereOption = None,
    quiet: QuietOption = False,
) -> None:
    """Test whether two conditions give the same fluorescence signal.

    Options for --set: levels=A,B (which two), warp=chirp or a stimulus file, alpha=0.05,
    replicates=999, threshold=3 (for p_euler), and those for reading files.
    """
    _analyse("equality", "test_equality", data, out, set_, column, where, quiet, seed=seed, by=by)


def _command(module: str, name: str, description: str) -> Callable[..., None]:
    """For an analysis that takes the common arguments alone."""

    def command(
        data: DataArgument,
        out: OutOption,
        seed: SeedOption = 1,
        set_: SetOption = None,
        column: ColumnOption = None,
        where: WhereOption = None,
        quiet: QuietOption = False,
    ) -> None:
        _analyse(module, name, data, out, set_, column, where, quiet, seed=seed)

    command.__name__, command.__doc__ = name, description
    return command


test_response = _command(
    "responsiveness",
    "test_response",
    """Test which ROIs respond at all, with the false discovery rate held.

    Options for --set: fdr=0.05, stimuli=A,B (columns that tell stimuli apart), warp=chirp or a
    stimulus file, replicates=9999, and those for reading files.
    """,
)
cluster = _command(
    "clustering",
    "cluster",
    """Cluster ROIs by their signals, splitting while a test supports it.

    DATA may also be the folder of a batch of fluorescence-anova fits. Options for --set:
    clusters=N (to ask for a number), fdr=0.05 (to keep only ROIs that respond), stimuli=A,B
    (columns that tell stimuli apart), warp=chirp or a stimulus file, alpha=0.01, replicates=999,
    threshold=3 (for p_euler), and those for reading files.
    """,
)
select_kernel = _command(
    "selection",
    "select_kernel",
    """Find which stimulus effects and interactions an ROI has.

    Options for --set: stimuli=A,B (the stimulus columns) or effects=A,B,A:B (the candidates),
    circular=A, test=permutation or chi2, alpha=0.01, replicates=999, and those for reading files.
    """,
)


def design(
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The CSV file to write.")],
    fit: Annotated[
        Path | None,
        typer.Argument(
            metavar="[DIR]",
            help="A melanopsin fit, or a fluorescence-anova fit if there is one yet.",
        ),
    ] = None,
    n: Annotated[int, typer.Option("--n", help="How many stimuli.")] = 30,
    seed: SeedOption = 1,
    set_: SetOption = None,
    quiet: QuietOption = False,
) -> None:
    """Choose the next stimuli to show, or the next light protocol.

    Options for --set: ranges=frequency_hz:1-8,contrast:0.1-1 (where they may lie), and
    circular=A for a first batch. For a melanopsin fit: rates=A,B (which to narrow), budget_s=60,
    lights=blue,green, intensities=1,10 and cell=NAME.
    """
    from melanozoo.fluorescence.analyses import design as designs

    options = pairs(set_, "--set")
    if taken := {"fit", "n", "out", "seed"} & set(options):
        raise InputError(f"Unknown option {taken.pop()!r}.", "See `melanozoo design --help`.")
    batch = designs.design(fit, n=n, out=out, seed=seed, **options)
    if quiet:
        return
    printing.paragraph(batch.verdict)
    if isinstance(batch, designs.Design):
        print(f"The stimuli are in {out}, and their picture is {out.with_suffix('.map.png')}")
    else:
        printing.table(batch.intervals)
        print(f"The protocol is in {out}, and the picture is {out.with_suffix('.intervals.png')}")


def _analyse(
    module: str,
    name: str,
    data: list[Path],
    out: Path,
    set_: list[str] | None,
    column: list[str] | None,
    where: list[str] | None,
    quiet: bool,
    **keywords: Any,
) -> None:
    analysis = importlib.import_module(f"melanozoo.fluorescence.analyses.{module}")
    keywords |= {"columns": pairs(column, "--column"), "where": pairs(where, "--where")}
    result = getattr(analysis, name)(data, out=out, **keywords, **settings(set_, analysis.OPTIONS))
    first = next(iter(result.values())) if isinstance(result, dict) else result
    printing.how_read(first.reading, quiet)
    failures = getattr(result, "failures", {})
    for label, reason in failures.items():
        printing.paragraph(f"No result for {label}: {reason}")
    if quiet:
        return
    if isinstance(result, dict):
        for label, each in list(result.items())[:_MOST_ROWS]:
            printing.paragraph(f"{label}: {each.verdict}")
        notes = list(dict.fromkeys(note for each in result.values() for note in each.notes))
    else:
        if len(table := result.summary()):
            print()
            printing.table(table.head(_MOST_ROWS))
        print()
        printing.paragraph(result.verdict)
        notes = result.notes
    for note in notes:
        printing.paragraph(f"Note: {note}")
    print(f"\nThe report is {out / 'report.html'}")
