"""Sizes beyond which a file is refused before it can exhaust the memory."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path

from melanozoo.errors import InputError

MAX_ROWS = 100_000_000
MAX_COLUMNS = 100_000
MAX_LABELS = 1_000_000
MAX_ARRAY_VALUES = 1_000_000_000
MAX_DECOMPRESSED_BYTES = 4 * 2**30
MAX_LINE_CHARACTERS = 8 * 2**20
# Recordings compress about tenfold. Far more than that, in a large file, is refused at once.
MAX_COMPRESSION = 300
ANY_COMPRESSION_BYTES = 256 * 2**20


def _check(count: int, limit: int, what: str, source: str, mend: str) -> None:
    if count > limit:
        raise InputError(f"{source} holds more than the limit of {limit:,} {what}.", mend)


def check_rows(count: int, source: str) -> None:
    _check(count, MAX_ROWS, "rows", source, "Split it by cell, or save a shorter stretch.")


def check_columns(count: int, source: str) -> None:
    _check(count, MAX_COLUMNS, "columns", source, "Split it into several files.")


def check_labels(count: int, source: str) -> None:
    """Refuse too many distinct cells, ROIs or sweeps."""
    mend = "Check that the label column is the right one, or split the file."
    _check(count, MAX_LABELS, "different cells, ROIs or sweeps", source, mend)


def check_array(shape: Sequence[int], source: str) -> None:
    """Refuse an array by the shape in its header, before it is read."""
    count = math.prod(int(length) for length in shape)
    _check(count, MAX_ARRAY_VALUES, "values in one array", source, "Save a part of it.")


def check_line(n_characters: int, source: str) -> None:
    mend = "Check that it is a table, with one row on each line."
    _check(n_characters, MAX_LINE_CHARACTERS, "characters in one line", source, mend)


def check_decompressed(n_bytes: int, source: str, packed: Path | None = None) -> None:
    if packed and n_bytes > ANY_COMPRESSION_BYTES:
        what = f"bytes once decompressed ({MAX_COMPRESSION} times its size)"
        mend = "If it is a real recording, save it without compression."
        _check(n_bytes, MAX_COMPRESSION * packed.stat().st_size, what, source, mend)
    mend = "Save a part of it, or split it into several files."
    _check(n_bytes, MAX_DECOMPRESSED_BYTES, "bytes once decompressed", source, mend)


def check_archive(path: Path) -> None:
    """Refuse a zip archive (.npz, .xlsx) by the sizes in its directory.

    zipfile never yields more than a member's stated size, so the directory can be trusted.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile as error:
        raise InputError(
            f"{path.name} is damaged, or is not the kind of file that its name says.",
            "Save or copy it again.",
        ) from error
    check_decompressed(size, path.name, path)
