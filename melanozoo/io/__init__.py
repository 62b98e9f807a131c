"""Users' files to checked tables."""

from melanozoo.io import limits
from melanozoo.io.formats.text import write_csv
from melanozoo.io.joining import concat_tables
from melanozoo.io.options import READER_OPTIONS
from melanozoo.io.read import read_table
from melanozoo.io.table import (
    CELL_LABELS,
    LIGHTS,
    REPEAT_LABELS,
    WARNING,
    Column,
    Table,
    notes_to_show,
)

__all__ = [
    "CELL_LABELS",
    "LIGHTS",
    "READER_OPTIONS",
    "REPEAT_LABELS",
    "WARNING",
    "Column",
    "Table",
    "concat_tables",
    "limits",
    "notes_to_show",
    "read_table",
    "write_csv",
]
