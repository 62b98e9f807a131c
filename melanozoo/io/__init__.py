"""Users' files to checked tables."""

from melanozoo.io import limits
from melanozoo.io.formats.text import decoded, write_csv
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
