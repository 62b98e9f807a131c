"""A lab book as DATA: a table whose rows name files, label them and say how to read them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.names import Heading
from melanozoo.io.formats.opening import Source, is_table, open_grid, source_name
from melanozoo.io.grid import Grid
from melanozoo.io.listed_labels import ListedFile, join_entries
from melanozoo.io.one_file import read_file
from melanozoo.io.options import READER_OPTIONS
from melanozoo.io.request import TIME, Request
from melanozoo.io.selecting import NoSuchRows
from melanozoo.io.side_table import SideTable, read_side_table, settled, side_request
from melanozoo.io.table import Column, Table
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
_LARGEST_BYTES = 16 * 2**20
_MISSING_NAMED = 10


def is_manifest(source: Source, request: Request) -> bool:
    """A table of data may also say which file each row came from; then the names repeat."""
    if (grid := _small_grid(source, request)) is None:
        return False
    found = [at for at, each in enumerate(grid.headings) if _names(each, _FILE_COLUMN, request)]
    if not found:
        return False
    if not (files := [cell for cell in grid.sample(found[0]) if cell]):
        return not any(grid.sample(at) for at in range(len(grid.headings)))  # yet to be filled in
    exists = _any_exists(files, source)
    time = request.column(TIME)
    if time and any(_names(each, time, request) for each in grid.headings):
        # A lab book may give the time of day, and have a row for each sweep of a file.
        sweeps = [at for at, each in enumerate(grid.headings) if _names(each, _SWEEP, request)]
        rows = zip(*map(grid.sample, [found[0], *sweeps]), strict=False)
        is_listing = max(Counter(row for row in rows if row[0]).values()) == 1
        return is_listing and (exists or files[0].lower().endswith(_RECORDINGS))
    return exists or (
        re.search(r"\.[A-Za-z]\w{1,3}$", files[0]) is not None and not request.options["wide"]
    )


def column_of_files(source: Source, request: Request) -> str | None:
    """In a table that was not taken for a manifest, a heading above files that are there."""
    if (grid := _small_grid(source, request)) is None:
        return None
    for at, heading in enumerate(grid.headings[:_MISSING_NAMED]):
        files = [cell for cell in grid.sample(at) if cell.lower().endswith(_RECORDINGS)]
        if not _names(heading, _FILE_COLUMN, request) and _any_exists(files, source):
            return heading.text
    return None


def _small_grid(source: Source, request: Request) -> Grid | None:
    if not is_table(source):
        return None
    named = {FILE: request.rename[FILE]} if FILE in request.rename else {}
    side = replace(side_request(source, (), request), columns=[_FILE_COLUMN], rename=named)
    try:
        if not isinstance(source, pd.DataFrame) and _size(source) > _LARGEST_BYTES:
            return None
        return settled("sheet", lambda: open_grid(source, side), side, request)
    except (InputError, OSError):
        return None


def _any_exists(files: Sequence[str], manifest: Source) -> bool:
    return any(_path(cell, manifest).exists() for cell in files[:_MISSING_NAMED])


def _size(source: Any) -> int:
    return Path(source).expanduser().stat().st_size


def _names(heading: Heading, column: Column, request: Request) -> bool:
    if given := request.rename.get(column.name):
        return heading.rank_as_named(given) is not None
    return heading.rank_as(column) is not None


def _path(cell: str, manifest: Source) -> Path:
    folder = Path() if isinstance(manifest, pd.DataFrame) else Path(manifest).expanduser().parent
    cell = cell[:4096].replace("\0", "")
    path = folder / Path(cell.replace("\\", "/") if "\\" in cell else cell)
    return path if len(path.name.encode(errors="replace")) < 256 else folder / "name too long"


def read_manifest(source: Source, request: Request) -> Table:
    side = side_request(source, _OWN_COLUMNS, request)
    with side.opening(source):
        manifest = read_side_table(source, side, request)
    _refuse_options_in_other_units(manifest)
    rows = manifest.frame.to_dict("index")
    paths = {number: _path(row[FILE], source) for number, row in rows.items()}
    _refuse_missing(paths, manifest)
    request.make_optional(map(str, manifest.frame))
    requests = {number: _request_for(number, row, source, request) for number, row in rows.items()}
    entries, n_rows = [], 0
    for entry in _read_each(paths, requests, manifest):
        entries.append(entry)
        if not entry.shares_its_table:
            limits.check_rows(n_rows := n_rows + len(entry.table.frame), request.source)
    side.notes[:0] = [
        f"{side.source} is a manifest of {counted(len(set(paths.values())), 'file')}."
    ]
    table = join_entries(entries, manifest, request)
    own = () if isinstance(source, pd.DataFrame) else (Path(source).expanduser(),)
    return replace(table, files=(*own, *table.files))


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
        options = {
            each.name: _parsed(each, row[each.name])
            for each in READER_OPTIONS
            if row.get(each.name)
        }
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
        is_listed=True,
        listed_columns=[name for name, cell in row.items() if cell != "" and not pd.isna(cell)],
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
    paths: Mapping[Any, Path], requests: Mapping[Any, Request], manifest: SideTable
) -> Iterator[ListedFile]:
    """A file that several rows read alike, one for each sweep, is read once."""
    tables: dict[str, Table] = {}
    n_listings = Counter(path.resolve() for path in paths.values())
    unmatched: list[object] = []
    for number, request in requests.items():
        path = paths[number].resolve()
        key = repr((path, request.rename, request.where, request.options))
        is_read = key in tables
        try:
            tables[key] = tables[key] if is_read else read_file(paths[number], request)
        except NoSuchRows as error:
            if manifest.frame.get("where", {}).get(number) or len(unmatched) + 1 == len(requests):
                raise manifest.request.error(number, error.cause.rstrip("."), error.mend) from None
            unmatched.append(number)
            continue
        except InputError as error:
            mend = error.mend
            if "--set" in mend or "--column" in mend:
                mend += " For this file alone, give it in the manifest, in a column of its name."
            raise manifest.request.error(number, error.cause.rstrip("."), mend) from None
        yield ListedFile(number, path, tables[key], n_listings[path] > 1, is_read)
    if unmatched:
        manifest.request.note(
            f"Left out {counted(len(unmatched), 'file')} with no row for --where."
        )
