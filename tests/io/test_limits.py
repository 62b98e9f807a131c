import gzip
import zipfile

import pytest

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.formats import text as text_format

TABLE = "cell,time,current\n" + "".join(f"c{row},{row},1\n" for row in range(50))


@pytest.mark.parametrize(
    ("limit", "value", "words"),
    [
        ("MAX_ROWS", 49, "49 rows"),
        ("MAX_COLUMNS", 2, "2 columns"),
        ("MAX_LABELS", 49, "49 different cells"),
        ("MAX_ARRAY_VALUES", 149, "149 values"),
        ("MAX_LINE_CHARACTERS", 17, "17 characters"),
        ("MAX_DECOMPRESSED_BYTES", len(TABLE) - 1, "once decompressed"),
    ],
)
def test_each_limit_holds_exactly(read, refusal, monkeypatch, limit, value, words):
    content = gzip.compress(TABLE.encode())
    monkeypatch.setattr(limits, limit, value + 1)
    assert len(read(content).frame) == 50
    monkeypatch.setattr(limits, limit, value)
    assert words in refusal(content)


def test_too_many_rows_are_refused_before_any_is_parsed(refusal, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 10)
    monkeypatch.delattr(text_format, "_parse")
    assert "10 rows" in refusal(TABLE)


def test_a_wide_table_counts_as_the_long_one_that_it_becomes(refusal, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 5)
    assert "5 rows" in refusal("time,cell1,cell2,cell3\n0,1,2,3\n1,1,2,3\n")


def test_a_small_file_that_unpacks_to_a_huge_one(refusal, monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "ANY_COMPRESSION_BYTES", 2**20)
    text = b"time,current\n" + b"0,0\n" * 2**20
    assert "times its size" in refusal(gzip.compress(text))
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", text)
    assert "times its size" in refusal((tmp_path / "book.xlsx").read_bytes())


def test_an_arrays_size_does_not_overflow():
    with pytest.raises(InputError, match="values in one array"):
        limits.check_array((2**32, 2**32), "huge.npz")
