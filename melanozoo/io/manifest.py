"""A lab book as DATA: a table whose rows name files, label them and say how to read them."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.names import Heading
from melanozoo.io.columns.values import RawTable
from melanozoo.io.formats import Source, files_of, is_typed, open_table, source_name
from melanozoo.io.formats.raw import opening
from melanozoo.io.joining import ListedFile, join_entries
from melanozoo.io.options import READER_OPTIONS
from melanozoo.io.side_table import SideTable, read_side_table, settled, side_request
from melanozoo.io.steps.labels import NoSuchRows
from melanozoo.io.table import TIME, Column, Request, Table
from melanozoo.options import Option, resolve_options
from melanozoo.phrases import counted, quoted

FILE = "file"
_FILE_COLUMN = Column(FILE, "", "label", aliases=("file name", "path", "file path"))
_SWEEP = Column("sweep", "", "label", aliases=("trial",))
_RECORDINGS = (".abf", ".nwb", ".atf", ".csv", ".tsv", ".txt", ".xlsx", ".mat", ".npy", ".npz")
_FLAGS = ("column", "where")
_OWN_COLUMNS = (
    _FILE_COLUMN,
    *(
        Column(name, "", "label", required=False, may_be_blank=True, aliases=(f"{name} s",))
        for name in [*(option.name for option in READER_OPTIONS), *_FLAGS]
    ),
)
_MOST_BYTES = 16 * 2**20
_MISSING_NAMED = 10
_FOR_ONE_FILE = " For this file alone, give it in the manifest, in a column of its name."
ReadFile = Callable[[Source, Request], Table]


def is_manifest(source: Source, request: Request) -> bool:
    """A table of data may also say which file each row came from; then the names repeat."""
    if (table := _small_table(source, request)) is None:
        return False

    def under(column: Column) -> list[list[str]]:
        is_it = [heading.stands_for(column, request.rename) for heading in table.headings]
        return [table.sample(at) for at in range(len(is_it)) if is_it[at]]

    if not (found := under(_FILE_COLUMN)):
        return False
    if not (files := [cell for cell in found[0] if cell]):
        return not any(map(table.sample, range(len(table.headings))))  # yet to be filled in
    exists = _any_exists(files, source)
    if (time := request.column(TIME)) and under(time):
        # A lab book may give the time of day, and have a row for each sweep of a file.
        rows = zip(found[0], *under(_SWEEP), strict=False)
        is_listing = max(Counter(row for row in rows if row[0]).values()) == 1
        return is_listing and (exists or files[0].lower().endswith(_RECORDINGS))
    has_suffix = re.search(r"\.[A-Za-z]\w{1,3}$", files[0]) is not None
    return exists or (has_suffix and not request.options["wide"])


def column_of_files(source: Source, request: Request) -> str | None:
    """In a table that was not taken for a manifest, a heading above files that are there."""
    if (table := _small_table(source, request)) is None:
        return None
    for at, heading in enumerate(table.headings[:_MISSING_NAMED]):
        files = [cell for cell in table.sample(at) if cell.lower().endswith(_RECORDINGS)]
        if not heading.stands_for(_FILE_COLUMN, request.rename) and _any_exists(files, source):
            return heading.text
    return None


def _small_table(source: Source, request: Request) -> RawTable | None:
    named = {FILE: request.rename[FILE]} if FILE in request.rename else {}
    side = replace(side_request(source, (), request), columns=[_FILE_COLUMN], rename=named)
    with suppress(InputError, OSError):
        if all(is_typed(file) and file.stat().st_size <= _MOST_BYTES for file in files_of(source)):
            return settled(partial(open_table, source), side, request)
    return None


def _any_exists(files: Sequence[str], manifest: Source) -> bool:
    return any(_path(cell, manifest).exists() for cell in files[:_MISSING_NAMED])


def _path(cell: str, manifest: Source) -> Path:
    folder = Path() if isinstance(manifest, pd.DataFrame) else Path(manifest).expanduser().parent
    cell = cell[:4096].replace("\0", "")
    path = folder / cell.replace("\\", "/")
    return path if len(path.name.encode(errors="replace")) < 256 else folder / "name too long"


def read_manifest(source: Source, request: Request, read_file: ReadFile) -> Table:
    with opening(source):
        manifest = read_side_table(source, side_request(source, _OWN_COLUMNS, request), request)
    request, side = manifest.left_to_files, manifest.request
    _refuse_options_in_other_units(manifest)
    rows = manifest.frame.to_dict("index")
    paths = {number: _path(row[FILE], source) for number, row in rows.items()}
    _refuse_missing(paths, manifest)
    requests = {number: _request_for(number, row, source, request) for number, row in rows.items()}
    entries = list(_read_each(paths, requests, side, read_file))
    table = join_entries(entries, manifest.frame, side, request)
    title = f"{side.source} is a manifest of {counted(len(set(paths.values())), 'file')}."
    return replace(table, notes=(title, *table.notes), files=files_of(source) + table.files)


def _refuse_options_in_other_units(manifest: SideTable) -> None:
    for name in map(str, manifest.frame):
        heading = Heading.parse(name)
        if heading.unit and heading.name.lower() in manifest.request.options:
            cause = f"{manifest.request.source}: column {quoted(name)} is not in seconds."
            raise InputError(cause, f"Give seconds, under the heading {heading.name.lower()}.")


def _refuse_missing(paths: Mapping[Any, Path], manifest: SideTable) -> None:
    if missing := [number for number, path in paths.items() if not path.exists()]:
        each = [f"row {row}, {quoted(manifest.frame[FILE][row], 200)}" for row in missing]
        more = f"; and {len(each) - _MISSING_NAMED:,} more" * (len(each) > _MISSING_NAMED)
        raise InputError(
            f"{manifest.request.source} names {counted(len(missing), 'file')} that cannot be "
            f"found: {'; '.join(each[:_MISSING_NAMED])}{more}.",
            "Give each name with its extension, and its path from the manifest's folder.",
        )


def _request_for(number: Any, row: Mapping[Any, Any], source: Source, request: Request) -> Request:
    """A row's cells prevail over the command line, which fills their blanks."""
    try:
        given = [option for option in READER_OPTIONS if row.get(option.name)]
        options = {option.name: _parsed(option, row[option.name]) for option in given}
        rename, where = (_pairs(row.get(flag, ""), flag) for flag in _FLAGS)
    except InputError as error:
        raise request.error(number, error.cause.rstrip("."), error.mend) from None
    if isinstance(onsets := options.get("onsets"), str) and _path(onsets, source).is_file():
        options["onsets"] = str(_path(onsets, source))
    return Request(
        source_name(_path(row[FILE], source)),
        request.columns,
        {**request.rename, **rename},
        {**request.where, **where},
        {**request.options, **options},
        in_manifest=[name for name, cell in row.items() if cell != "" and not pd.isna(cell)],
    )


def _parsed(option: Option, cell: str) -> Any:
    try:
        return resolve_options([option], {option.name: cell})[option.name]
    except InputError as error:
        try:  # as a spreadsheet with decimal commas saves it
            return option.parse(cell.replace(",", "."))
        except ValueError:
            other = f"If that column means something else, give --set ignore={option.name}."
            raise InputError(error.cause, f"{error.mend} {other}") from None


def _pairs(cell: str, flag: str) -> dict[str, str]:
    items = [item.partition("=") for item in cell.split(";") if item.strip()]
    if not all(name.strip() and equals for name, equals, _ in items):
        raise InputError(f"{flag} cannot be {quoted(cell)}.", "Write NAME=VALUE; NAME=VALUE.")
    return {name.strip(): value.strip() for name, _, value in items}


def _read_each(
    paths: Mapping[Any, Path], requests: Mapping[Any, Request], side: Request, read_file: ReadFile
) -> Iterator[ListedFile]:
    """A file that several rows read alike, one for each sweep, is read once."""
    tables: dict[str, Table] = {}
    n_listings = Counter(path.resolve() for path in paths.values())
    n_rows = n_unmatched = 0
    for number, request in requests.items():
        path = paths[number].resolve()
        if (key := repr((path, request.rename, request.where, request.options))) not in tables:
            try:
                tables[key] = read_file(paths[number], request)
            except InputError as error:
                mend = error.mend
                if isinstance(error, NoSuchRows):
                    n_unmatched += 1
                    if "where" not in request.in_manifest and n_unmatched < len(requests):
                        continue
                elif "--set" in mend or "--column" in mend:
                    mend += _FOR_ONE_FILE
                raise side.error(number, error.cause.rstrip("."), mend) from None
            limits.check_rows(n_rows := n_rows + len(tables[key].frame), side.source)
        yield ListedFile(number, path, tables[key], n_listings[path] > 1)
    if n_unmatched:
        side.note(f"Left out {counted(n_unmatched, 'file')} with no row for --where.")
