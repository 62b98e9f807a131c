"""The calcium family's command."""

from pathlib import Path
from typing import Annotated, Any

import typer

from melanozoo.cli import printing
from melanozoo.cli.arguments import (
    ColumnOption,
    QuietOption,
    SetOption,
    WhereOption,
    pairs,
    settings,
)
from melanozoo.errors import InputError
from melanozoo.phrases import counted


def detect_spikes(
    trace: Annotated[list[Path], typer.Argument(help="Files of calcium traces, or a manifest.")],
    out: Annotated[Path, typer.Option(help="The CSV file to write; a PNG is drawn beside it.")],
    threshold: Annotated[
        float | None,
        typer.Option(help="A fixed threshold. Without it, drift and noise are allowed for."),
    ] = None,
    set_: SetOption = None,
    column: ColumnOption = None,
    where: WhereOption = None,
    quiet: QuietOption = False,
) -> None:
    """Find the spikes in a calcium trace."""
    from melanozoo.calcium.detection import detect

    options: dict[str, Any] = {**settings(set_, detect.OPTIONS)}
    if threshold is not None and "threshold" in options:
        raise InputError("The threshold is given twice.", "Give it once.")
    spikes = detect.detect_spikes(
        trace,
        columns=pairs(column, "--column"),
        where=pairs(where, "--where"),
        out=out,
        **{"threshold": threshold, **options},
    )
    printing.how_read(spikes.attrs["reading"], quiet)
    for note in spikes.attrs["notes"]:
        printing.paragraph(note)
    if not quiet:
        found = spikes.dropna(subset="time_s")
        n_cells = len(found.filter(["condition", "dish", "cell"]).drop_duplicates())
        cells = f" in {counted(n_cells, 'cell')}" if "cell" in found and n_cells else ""
        print(f"Found {counted(len(found), 'spike')}{cells}, and wrote them to {out}")
        print(f"Check them against the trace in {detect.picture_path(out)}")
