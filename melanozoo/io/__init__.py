"""Users' files to checked tables."""

from melanozoo.io import limits
from melanozoo.io.joining import concat_tables
from melanozoo.io.options import READER_OPTIONS
from melanozoo.io.read import read_table
from melanozoo.io.request import CELL_LABELS, LIGHTS, REPEAT_LABELS
from melanozoo.io.table import WARNING, Column, Table, notes_to_show
from melanozoo.io.writing import write_csv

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
