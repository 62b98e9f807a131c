"""The one way in: a user's file, manifest, files or DataFrame to a checked table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from melanozoo.errors import InputError, unknown_name
from melanozoo.io.formats import Source, files_of, open_table, source_name
from melanozoo.io.formats.raw import opening
from melanozoo.io.joining import concat_tables
from melanozoo.io.manifest import FILE, column_of_files, is_manifest, read_manifest
from melanozoo.io.options import READER_OPTIONS
from melanozoo.io.side_table import find_onsets
from melanozoo.io.steps.assembling import check_blanks, tabulate
from melanozoo.io.steps.channels import take_channels, to_dff
from melanozoo.io.steps.labels import keep_apart, with_plain_labels
from melanozoo.io.steps.light import add_light
from melanozoo.io.steps.resampling import crop, resample, shift, warn_of_samples
from melanozoo.io.steps.trials import cut_trials, warn_of_unaligned_trials
from melanozoo.io.table import CELL_LABELS, ONSET, Column, Request, Table
from melanozoo.locations import is_simulated
from melanozoo.options import resolve_options
from melanozoo.phrases import counted, quoted


def read_table(
    source: Source | Sequence[Source],
    columns: Sequence[Column],
    *,
    rename: Mapping[str, str] | None = None,
    where: Mapping[str, object] | None = None,
    options: Mapping[str, object] | None = None,
) -> Table:
    """Read the `columns` that a model declares. Several sources are joined as different cells.

    `rename` maps our names to the file's headings or channels. `where` keeps the rows with a
    value in any column of the file. Of `options`, those in READER_OPTIONS are used.
    Whatever is wrong or ambiguous raises InputError.
    """
    names = [column.name for column in columns]
    if isinstance(source, list | tuple):
        if not source:
            raise InputError("The list of data files is empty.", "Give at least one.")
        tables = [
            read_table(each, columns, rename=rename, where=where, options=options)
            for each in source
        ]
        return concat_tables(tables, next((name for name in CELL_LABELS if name in names), "cell"))
    assert not isinstance(source, Sequence) or isinstance(source, str)
    given = {option.name: (options or {}).get(option.name) for option in READER_OPTIONS}
    request = Request(
        source=source_name(source),
        columns=columns,
        rename={ours: str(theirs) for ours, theirs in (rename or {}).items()},
        where=where or {},
        options=resolve_options(READER_OPTIONS, given),
    )
    lists_files = is_manifest(source, request)
    beside = [FILE] * lists_files + [ONSET] * bool(lists_files or request.options["onsets"])
    for ours in request.rename:
        if ours not in (*names, *beside):
            raise unknown_name("model column", ours, names)
    if lists_files:
        return read_manifest(source, request, read_file)
    try:
        return read_file(source, request)
    except InputError as error:
        if (heading := column_of_files(source, request)) is None:
            raise
        mend = f"If it lists your recordings, give --column file={quoted(heading)}. Otherwise: "
        raise InputError(error.cause, mend + error.mend) from None


def read_file(source: Source, asked: Request) -> Table:
    """The steps from one recording's file to its checked table, in their order."""
    with opening(source):
        onsets, request = find_onsets(source, asked)
        frame = tabulate(open_table(source, request), request)
    notes = request.notes
    for step in (check_blanks, take_channels, keep_apart, add_light, crop):
        frame = step(frame, request)
    notes.add_unused()
    warn_of_samples(frame, request)
    if onsets is not None:
        frame = keep_apart(cut_trials(frame, onsets, request), request)
        request = replace(request, columns=asked.columns)
        frame = check_blanks(frame.filter([column.name for column in asked.columns]), request)
    warn_of_unaligned_trials(frame, request)
    for step in (to_dff, resample, shift, with_plain_labels):
        frame = step(frame, request)
    for option in READER_OPTIONS:
        if request.options[option.name] != option.default and option.name not in notes.used_options:
            notes.add(f"Option {option.name} has no effect on this file.")
    notes.add(f"{counted(len(frame), 'row')} of {', '.join(frame.columns)}.")
    units, said = notes.units_of(frame), tuple(notes.sentences)
    return Table(frame, request.source, units, said, files_of(source), is_simulated(source))
