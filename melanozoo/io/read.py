"""The one way in: a user's file, manifest, files or DataFrame to a checked table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from melanozoo.errors import InputError, unknown_name
from melanozoo.io.formats.opening import Source, source_name
from melanozoo.io.joining import concat_tables
from melanozoo.io.manifest import FILE, column_of_files, is_manifest, read_manifest
from melanozoo.io.one_file import read_file
from melanozoo.io.options import READER_OPTIONS
from melanozoo.io.request import CELL_LABELS, ONSET, Request
from melanozoo.io.table import Column, Table
from melanozoo.options import resolve_options
from melanozoo.phrases import quoted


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
        return read_manifest(source, request)
    try:
        return read_file(source, request)
    except InputError as error:
        if (heading := column_of_files(source, request)) is None:
            raise
        mend = f"If it lists your recordings, give --column file={quoted(heading)}. Otherwise: "
        raise InputError(error.cause, mend + error.mend) from None
