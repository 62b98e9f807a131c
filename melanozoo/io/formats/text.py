"""CSV and its relatives: reading them as they were saved, and writing our own."""

import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.headers import SEARCHED_ROWS, Header, describe_header, find_header
from melanozoo.io.columns.values import (
    MISSING,
    Kinds,
    RawTable,
    Row,
    Values,
    as_block,
    as_label,
    choose_parser,
    collect,
    is_missing,
    looks_like_number,
    number_positions,
    refuse_totals,
)
from melanozoo.io.options import SEPARATORS
from melanozoo.io.table import Request
from melanozoo.phrases import counted, in_prose, quoted

BLOCK_CHARACTERS = 2**21
# The first that is valid counts, after any byte-order mark. Every file is valid in the last.
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]
# pandas pads a short row in silence, so each line is given a last cell that shows where it ended.
_END, _GAP = "\x01", "\x02"
_COMMENT_MARK = re.compile(r"^(#+|%+|//)\s+|^#(?=[A-Za-z])")
_WORD_AND_UNIT = re.compile(r'"[^"]*"|(?<!\S)([^\s"]+ [(\[][^)\]"\n]{0,40}[)\]])')
_REST_OF_QUOTED_ROW = re.compile(r'[^"]*"(?:[^"\n]|"[^"]*")*\n')
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_SIGNED_NUMBER = re.compile(r"[+-](\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
# Before 3.1 the default converter of pandas could be off in the last digit.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_text(path: Path, request: Request) -> RawTable:
    with path.open("rb") as stream:
        is_gzipped = stream.read(2) == b"\x1f\x8b"
    text, encoding = _text(_bytes(path, is_gzipped, request), request)
    separator, header = _best_reading(_first_lines(text, request), request)
    name = next((f"{word}s" for word in SEPARATORS if SEPARATORS[word] == separator), None)
    layout = f"separated by {name or quoted(separator)}" if header.headings[1:] else "in one column"
    request.note(f"Read as {'gzipped ' * is_gzipped}{encoding.upper()} text, {layout}.")
    describe_header(header, request)
    is_guessed = encoding in _ENCODINGS[1:] and not request.options["encoding"]
    body = _Body(text, separator, header, is_guessed, request)
    return RawTable(header.headings, header.sample, body.read)


def _bytes(path: Path, is_gzipped: bool, request: Request) -> bytes:
    """Rows are counted before any is parsed, which is far slower and fills the memory."""
    chunks: list[bytes] = []
    n_bytes = n_lines = 0
    may_be_long = is_gzipped or path.stat().st_size >= limits.MAX_ROWS
    try:
        with gzip.open(path) if is_gzipped else path.open("rb") as stream:
            while chunk := stream.read(2**26):
                if not chunks:
                    _refuse_binary(chunk[:4096], request)
                chunks.append(chunk)
                n_lines += (chunk.count(b"\n") or chunk.count(b"\r")) if may_be_long else 0
                limits.check_rows(n_lines - 1, request.source)
                limits.check_decompressed(n_bytes := n_bytes + len(chunk), request.source, path)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        cause = f"{request.source} is a damaged or incomplete gzip file."
        raise InputError(cause, "Copy or compress it again.") from error
    return b"".join(chunks)


def decoded(data: bytes, encoding: str | None = None) -> Any:
    """The text is its `unicode_markup`."""
    from bs4 import UnicodeDammit

    return UnicodeDammit(data, user_encodings=[encoding, *_ENCODINGS] if encoding else _ENCODINGS)


def _decode(data: bytes, request: Request) -> Any:
    if len(data) <= 4 and not data.strip(b"\xef\xbb\xbf\xfe\xff\0"):  # a mark at most
        raise request.unfinished("is empty")
    return decoded(data, request.options["encoding"])


def _refuse_binary(start: bytes, request: Request) -> None:
    found = _decode(start, request)
    n_controls = len(re.findall(r"[\x00-\x08\x0e-\x1f]", found.unicode_markup))
    if n_controls > 2 + 0.05 * len(start) and not found.detector.sniffed_encoding:
        raise InputError(
            f"{request.source} is not a text table, or is UTF-16 with no byte-order mark.",
            "Give a text table, an .xlsx, .abf, .nwb, .mat or .npy file, or a suite2p folder; or "
            "name its encoding, as in --set encoding=utf-16-le.",
        )


def _text(data: bytes, request: Request) -> tuple[str, str]:
    """With a line feed after every line; and the encoding."""
    found = _decode(data, request)
    text, encoding = found.unicode_markup, found.original_encoding
    stated = found.detector.sniffed_encoding or request.option("encoding")
    if stated and stated != encoding:
        mend = "Save it as UTF-8, or name its encoding with --set encoding=NAME."
        raise InputError(f"{request.source} is not valid {stated} text.", mend)
    # pandas would end a cell at a NUL, and the marks are our own.
    for old, new in ("\r\n", "\n"), ("\r", "\n"), ("\0", ""), (_END, "\ufffd"), (_GAP, "\ufffd"):
        text = text.replace(old, new) if old[0] in text else text
    return text if text.endswith("\n") else text + "\n", encoding


def _first_lines(text: str, request: Request) -> dict[int, str]:
    """Those that are not blank, by number. A header may be written as a comment, as NumPy does."""
    lines: dict[int, str] = {}
    for number, match in enumerate(re.finditer(".*\n", text), start=1):
        limits.check_line(len(line := match[0]), request.source)
        if as_label(line) and not line.startswith("```"):
            lines[number] = _COMMENT_MARK.sub("", line[:-1]) + "\n"
        is_long = match.end() > BLOCK_CHARACTERS // 8 and (len(lines) > 20 or number > 100_000)
        if is_long or len(lines) == SEARCHED_ROWS:
            break
    return lines


def _best_reading(lines: dict[int, str], request: Request) -> tuple[str, Header]:
    given, start = request.option("separator"), "".join(lines.values())
    headers = {}
    for separator in [SEPARATORS.get(given, given)] if given else SEPARATORS.values():
        # Without any tab, that reading is the one of a single column. Spaces take in tabs too.
        if given or separator == "\t" or separator in start.replace("\t", " "):
            split = zip(lines, _split(start, separator, close_quotes=True), strict=False)
            rows = [(number, [cell.strip() for cell in cells]) for number, cells in split]
            if rows := [row for row in rows if any(row[1])]:
                headers[separator] = find_header(rows, request)
    if not headers:
        raise request.unfinished("is empty")
    # Spaces do not separate where another mark splits the header and the rows alike.
    if " " in headers and any(
        header.row and header.row == headers[" "].row and header.fits_data and header.n_known
        for separator, header in headers.items()
        if separator != " " and header.headings[1:]
    ):
        del headers[" "]

    def merit(separator: str) -> tuple[int, ...]:
        # Any sentence splits at spaces, so that reading counts only if the rows bear it out.
        header = headers[separator]
        return (separator != " " or header.fits_data or header.n_known > 1, *header.merit)

    return (best := max(headers, key=merit)), headers[best]


def _parse(text: str, separator: str, line_end: str, tail: str = "", **how: Any) -> pd.DataFrame:
    if separator == " ":
        text = text.replace("\t", " ")
        if " (" in text or " [" in text:  # `Time (ms)` is one cell
            text = _WORD_AND_UNIT.sub(lambda cell: f'"{cell[1]}" ' if cell[1] else cell[0], text)
    marked = text.encode().replace(b"\n", (separator + _END + line_end).encode()) + tail.encode()
    how |= {"header": None, "skipinitialspace": True, "keep_default_na": False, "low_memory": False}
    return pd.read_csv(io.BytesIO(marked), **how)


def _split(text: str, separator: str, close_quotes: bool = False) -> list[list[str]]:
    """Rows of any width, as text. With `close_quotes`, a title's stray quote ends with its line.

    pandas makes only rectangles, so it is told that separators end lines, and gives one column.
    """
    line_end, last_quote = '"' * close_quotes + separator, f' {_END}"'
    how = {"sep": _GAP, "lineterminator": separator, "skip_blank_lines": separator == " "}
    cells = _parse(text, separator, line_end, last_quote, names=[0], dtype=object, **how)[0]
    joined = _GAP.join(["", *cells.tolist()]).replace(separator + _END + separator, "\n")
    return [row.removeprefix('"')[1:-1].split(_GAP) for row in joined.split(_END)]


@dataclass(frozen=True)
class _Body:
    """The lines below the header."""

    text: str
    separator: str
    header: Header
    encoding_is_guessed: bool
    request: Request

    def read(self, kinds: Kinds) -> Values:
        numbers = number_positions(kinds)
        # The first rows show the decimal mark, which is in doubt only if a cell can hold a comma.
        is_in_doubt = ('"' if self.separator == "," else ",") in self.text
        stretches = self._stretches(2**13) if is_in_doubt else ()
        rows = (row for lines, text in stretches for row in self._rows(lines[0], text, {}))
        parse = choose_parser((cells[at] for _, cells in rows for at in numbers), self.request)
        blocks = self._blocks(kinds, parse.mark)
        values = collect(blocks, self.header.headings, kinds, parse, self.request)
        for at in (at for at in kinds if kinds[at] == "label" and self.encoding_is_guessed):
            self._check_western(pd.Series(values.columns[at], values.rows))
        return values

    def _stretches(self, size: int) -> Iterator[tuple[range, str]]:
        """Runs of whole rows, each with the numbers of its lines."""
        text, first_line, start = self.text, self.header.first_data_row, 0
        has_quotes = '"' in text
        for _ in range(first_line - 1):
            start = text.index("\n", start) + 1
        while start < len(text):
            stop = text.find("\n", start + size) + 1 or len(text)
            limits.check_line(stop - start - size, self.request.source)
            is_quoted = has_quotes and text.count('"', start, stop) % 2
            if is_quoted and (rest := _REST_OF_QUOTED_ROW.match(text, stop)):
                stop = rest.end()
            lines = range(first_line, first_line + text.count("\n", start, stop))
            yield lines, text[start:stop]
            first_line, start = lines.stop, stop

    def _blocks(self, kinds: Kinds, decimal: str) -> Iterator[Values]:
        marks: dict[int, str] = {}
        ends: list[Iterable[Row]] = []
        # Parsing has a cost for each column, so a wide table is taken in longer stretches.
        size = BLOCK_CHARACTERS * min(1 + len(self.header.headings) // 500, 16)
        for lines, text in self._stretches(size):
            if block := self._plain_block(lines, text, kinds, decimal):
                ends.append(self._rows(lines[-2:][0], "\n".join(text.rsplit("\n", 3)[-3:]), marks))
            elif rows := list(self._rows(lines[0], text, marks)):
                block = as_block(rows, kinds)
                ends.append(rows[-2:])
            if block:
                yield block
        if marks:
            passed = in_prose(list(marks.values()), 8)
            self.request.note(f"Passed over event marks among the data: {passed}.")
        refuse_totals([row for end in ends[-2:] for row in end][-2:], self.request)

    def _plain_block(self, lines: range, text: str, kinds: Kinds, decimal: str) -> Values | None:
        """None unless every line is a whole row with plain numbers."""
        if decimal == self.separator or text.startswith("#") or "\n#" in text:
            return None
        numbers, width = number_positions(kinds), len(self.header.headings)
        labels = [at for at in kinds if kinds[at] in ("label", "unused")]
        try:
            frame = _parse(
                text,
                self.separator,
                "\n",
                sep=r"\s+" if self.separator == " " else self.separator,
                decimal=decimal,
                usecols=[*kinds, width],
                # As categories, 007 would become 7. One byte is the cheapest way to read the mark.
                dtype={**dict.fromkeys(labels, object), width: "S1"},
                na_values=dict.fromkeys(numbers, MISSING),
                **_EXACT_FLOATS,
            )
        except (ValueError, OverflowError):
            return None
        is_whole = np.sum(np.asarray(frame[width], "S1") == _END.encode()) == len(lines)
        if not is_whole or any(dtype.kind not in "if" for dtype in frame.dtypes[numbers]):
            return None
        values = frame[numbers].to_numpy(dtype=np.float64)
        if np.isnan(values).all(axis=1).any() or np.isinf(values).any():
            return None
        columns = dict(zip(numbers, values.T, strict=True)) | {at: frame[at] for at in labels}
        return Values(pd.RangeIndex.from_range(lines), columns)

    def _rows(self, first_line: int, text: str, marks: dict[int, str]) -> Iterator[Row]:
        """The rows that hold data, each as wide as the header. Event marks go to `marks`."""
        names, notes = [heading.text for heading in self.header.headings], self.request.notes
        lines, stop = text.split("\n"), 0
        for cells in _split(text, self.separator):
            row, content = first_line + stop, "".join(cells)
            start, stop = stop, stop + 1 + content.count("\n")
            if "\n" in content:
                self._check_quotes(row, cells, "\n".join(lines[start:stop]))
            if not content.strip().strip("\x1a"):
                continue
            first, is_short = cells[0].strip().lstrip("\ufeff"), len(cells) < self.header.n_named
            if first.startswith(("# ", "```")) or (first[:1] == "#" and is_short):
                notes.add("Passed over comment lines among the data.")
            elif first == names[0] and [as_label(cell) for cell in cells] == names:
                notes.add("Passed over repeats of the header among the data.")
            elif is_short and self._is_event_mark(cells):
                marks[row] = f"{quoted(cells[1].strip(), 40)} at {first}"
            elif is_short or "".join(cells[len(names) :]).strip():
                raise self._wrong_width(row, cells)
            else:
                yield row, cells + [""] * (len(names) - len(cells))

    def _check_quotes(self, row: int, cells: list[str], text: str) -> None:
        """pandas lets a stray quote swallow every line up to the next quote."""
        for cell in (cell.replace('"', '""') for cell in cells if "\n" in cell):
            if f'"{cell}"' not in text:
                cause = "a quotation mark is not closed or has text after it"
                raise self.request.error(row, cause, 'Close it, and write one in a label as "".')

    def _is_event_mark(self, cells: list[str]) -> bool:
        """A time and a remark, as MetaFluor logs them, where a row would have numbers."""
        if len(cells) != 2 or not looks_like_number(cells[0]) or is_missing(cells[1]):
            return False
        is_numbers = any(map(looks_like_number, self.header.sample(1)[:5]))
        return is_numbers and any(letter.isalpha() for letter in cells[1].replace("e", ""))

    def _wrong_width(self, row: int, cells: list[str]) -> InputError:
        text, width = quoted(self.separator.join(cells)), len(self.header.headings)
        cause = f"{text} has {counted(len(cells), 'cell')}, but the table has {width}"
        if len(cells) < width:
            mend = "Complete the row, writing NA for a missing sample, or delete it."
        elif self.separator == ",":
            mend = "Quote labels that hold a comma; with decimal commas, separate by semicolons."
        else:
            mend = "Give every column a heading, and quote labels that hold the separator."
        return self.request.error(row, cause, mend)

    def _check_western(self, labels: pd.Series) -> None:
        """Three accents in a row are another script, which would be published as nonsense."""
        mend = "name the code page, as in --set encoding=cp1251 (or cp1252, gbk, shift_jis, cp949)."
        for label in (label for label in labels.cat.categories if not label.isascii()):
            if re.search(r"[^\x00-\x7f]{3}", label):
                cause = "a label is not UTF-8 text, and the file does not say what its encoding is"
                raise self.request.error(
                    (labels == label).idxmax(), cause, f"Save it as UTF-8, or {mend}"
                )
            self.request.note(f"Labels were read as Windows-1252. If they look wrong, {mend}")


def _as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    is_formula = _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell)
    # The csv module leaves a carriage return unquoted, and what follows it would start a row.
    return "'" * bool(is_formula) + cell.replace("\r", "\n")


def _is_plain_numbers(frame: pd.DataFrame) -> bool:
    if not 0 < frame.size < 100_000 or set(frame.dtypes) != {np.dtype(float)}:
        return False
    names = all(isinstance(n, str) and re.fullmatch(r"[a-z][\w.]*", n) for n in frame.columns)
    return names and bool(np.isfinite(frame.to_numpy()).all())


def write_csv(frame: pd.DataFrame, path: str | PathLike[str] | IO[str]) -> None:
    """Write UTF-8 without the index, with an apostrophe before text that would run as a formula."""
    if isinstance(path, Path) and _is_plain_numbers(frame):  # the same text, four times as fast
        rows = (",".join(map(repr, row)) for row in frame.to_numpy().tolist())
        path.write_bytes("\n".join([",".join(frame.columns), *rows, ""]).encode())
        return
    safe = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_as_text))
    safe.columns = pd.Index([_as_text(name) for name in frame.columns])
    safe.to_csv(path, index=False, lineterminator="\n")
