import gzip

import numpy as np
import pytest

from melanozoo.errors import InputError
from melanozoo.io import read_table
from melanozoo.io.formats import text as text_format
from tests.io.columns import PATCH, SPIKES, TRACE

CLEAN = "cell,time_s,current\n007,0,-1.5\n007,0.7,2\nNA,0,1250.25\n"
SAME_AS_CLEAN = {
    "title": "Time course\n\n" + CLEAN,
    "details": "Cell,a\nTime,12:03\nRate,20000\n\n" + CLEAN,
    "details padded": "Time,12.5,\nOperator,AB,\n,,\n" + CLEAN,
    "stray quote in title": '"Cell 1, 5 Hz\n' + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "numpy comment": "# " + CLEAN.replace(",", " "),
    "comments": CLEAN.replace("NA,", "# second cell\nNA,"),
    "aligned": "cell  Time (s)  I [pA]\n 007     0    -1.5\n 007   0.7  2  \n  NA  0 1250.25\n",
    "aligned by tabs": "cell\ttime_s\tcurrent\n007\t0\t\t-1.5\n007\t0.7\t\t2\nNA\t0\t1250.25",
    "milliseconds": "Cell,Time (ms),I [nA]\n007,0,-1.5\n007,700,2\nNA,0,1250.25\n",
    "suffix": "CELL , TIME_MS ,current_pA\n007,0,-1.5\n007,700,2\nNA,0,1250.25\n",
    "units row": "cell,t,current\n,ms,pA\n007,0,-1.5\n007,700,2\nNA,0,1250.25\n",
    "no units": CLEAN.replace("current\n", "current\n-,,---\n"),
    "quoted decimal commas": 'cell,time,current\n007,0,"-1,5"\n007,"0,7",2\nNA,0,"1.250,25"\n',
    "thousands": CLEAN.replace("1250.25", '"1,250.25"'),
    "narrow spaces": CLEAN.replace("1250.25", "1\u202f250.25").replace("-", "\u2212"),
    "index column": ",cell,time_s,current\n0,007,0,-1.5\n1,007,0.7,2\n2,NA,0,1250.25\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": CLEAN.replace("5\n", "5,\n"),
    "empty rows": CLEAN.replace("\n", "\n,,\n  \n\n"),
    "joined files": CLEAN.replace("NA,", "\ufeffcell,time_s,current\nNA,"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "DOS": CLEAN.replace("\n", "\r\n") + "\x1a",
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "UTF-16": CLEAN.encode("utf-16"),
    "Japanese title": ("\u7d30\u80de\u3001\n" + CLEAN).encode("shift_jis"),
    "padded with NUL": CLEAN + "\0\0",
    "UTF-32": CLEAN.encode("utf-32"),
    "code page in title": ("\u041a\u043b\u0435\u0442\u043a\u0430\n" + CLEAN).encode("cp1251"),
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_a_resaved_table_reads_as_the_clean_one(read, name):
    assert read(SAME_AS_CLEAN[name]).frame.to_dict("list") == {
        "time_s": [0, 0.7, 0],
        "current": [-1.5, 2, 1250.25],
        "cell": ["007", "007", "NA"],
    }


REFUSED = [
    ("", "is empty"),
    ("\ufeff\n  \n", "is empty"),
    ("time,current\n", "no rows of data"),
    ("time,voltage\n0,1\n", "no column current. Its columns are 'time', 'voltage'"),
    ("Title\nx;y\n0;1,5\n1;2\n", "Its columns are 'x', 'y'"),
    ("0,1\n1,2\n", "Its columns are '1', '2'"),
    ("time,current\n0,1\n\n1,oops\n", "row 4: 'oops' in column 'current' is not a number"),
    ("time,current\nx,1\n1,2\ntime,current\n2,3\n3,4\n", "row 2: 'x'"),
    ("time,current\n0,#DIV/0!\n", "row 2: '#DIV/0!'"),
    ("time,current\n0,True\n1,False\n", "row 2: 'True'"),
    ("time,current\n0,1\n1,inf\n", "row 3: 'inf'"),
    ("time,current\n0,1\n1,1e999\n", "row 3: current is infinite"),
    ("time,current\n0,1\n1,1_0\n", "row 3: '1_0'"),
    ("time,current\n0,1\n,2\n", "row 3: the value of time_s is missing"),
    ("cell,time,current\na,0,1\n,1,2\n", "row 3: the value of cell is missing"),
    ("time,current\n0,\n1,\n", "column current is empty"),
    ("time,current\n0,5,1,5\n1,5,2,5\n", "row 2: '0,5,1,5' has 4 cells"),
    ("time,current,x\n0,1,2\n1,2\n", "row 3: '1,2' has 2 cells"),
    ("time current x\n0 1 2\n1   2\n", "row 3: '1 2' has 2 cells"),
    ("time;current\n1;1,234\n2;2,345\n", "'1,234' may be a decimal mark or may group"),
    ("time;current\n0,5;1,5\n1,5;1.234\n", "row 3: '1.234'"),
    ("time;current\n0.5;1.5\n1.5;1,234\n", "row 3: '1,234'"),
    ('cell,time,current\na,0,1\n"a,1,2\na,2,3\n', "row 3: a quotation mark"),
    ('cell,time,current\na,0,1\n"a,1,2\n"a,2,3\n', "row 3: a quotation mark is not closed"),
    ('time,current,cell\n0,1,a\n1,2,"a\n', "row 3: a quotation mark is not"),
    ("time current x\n0 1 2\n1 2 \n", "row 3: '1 2' has 2"),
    ("cell,time,current\na,0,1\na,1,2\nTotal,1,3\n", "row 4: 'Total'"),
    ("cell,t,I\nwt,0,1\nWT,1,1\nwt,2,1\nwt,3,1\n", "row 3: cell is 'WT' here alone"),
    ("time,current,Current\n0,1,2\n", "2 columns that could be current"),
    ("time,current_A,current_B\n0,1,2\n", "2 columns that could be current"),
    ("time (pA),current\n0,1\n", "cannot be converted to s"),
    ("time (m),current\n0,1\n", "cannot be converted to s"),
    ("time_s (ms),current\n0,1\n", "in 'ms' and in 's'"),
    ("time (frames),current\n0,1\n", "frame_rate"),
    ("a,b\n1,2\n3,4\n5,6\ntime,current\n0,1\n1,2\n", "row 2: numbers start here"),
    ("cell,time,current\n\u041a\u043b\u0435,0,1\n".encode("cp1251"), "row 2: a label is not UTF-8"),
    (gzip.compress(CLEAN.encode())[:-12], "damaged or incomplete gzip"),
    (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    (bytes(range(256)) * 4, "not a text table"),
    (b"\xd0\xcf\x11\xe0" + bytes(99), "old or encrypted Excel"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_bad_or_ambiguous_file_is_refused_with_its_cause(refusal, content, cause):
    message = refusal(content)
    assert cause in message
    assert "data.csv" in message


def test_a_very_long_cell_is_refused_in_a_short_message(refusal):
    assert len(refusal("time\n" + "1" * 100_000 + "x\n2\n", SPIKES)) < 300


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv cannot be read"):
        read_table(tmp_path / "absent.csv", TRACE)


@pytest.mark.parametrize(("decimal", "expected"), [("comma", 1.234), ("point", 1234)])
def test_the_user_settles_the_decimal_mark(read, decimal, expected):
    assert read("time;current\n1;1,234\n", decimal=decimal).frame.current.tolist() == [expected]


def test_one_column_of_decimal_commas_is_not_two_columns(read):
    assert read("time\n1,5\n2,25\n", SPIKES).frame.time_s.tolist() == [1.5, 2.25]


def test_a_bare_list_is_event_times_and_loses_no_first_row(read):
    assert read("2.2\n5.2\n8\n", SPIKES).frame.time_s.tolist() == [2.2, 5.2, 8]


def test_columns_without_a_header_go_by_number(read):
    table = read("1 2 NA\n2 1 6\n3 2 7\n", rename={"time_s": "1", "current": "3"})
    np.testing.assert_array_equal(table.frame, [[1, np.nan], [2, 6], [3, 7]])


def test_code_pages(read):
    western = read("cell,time (\xb5s),I (\xb5A)\nGr\xf6\xdfe,5,1\n".encode("cp1252"))
    assert western.frame.iloc[0].tolist() == [5e-6, 1, "Gr\xf6\xdfe"]
    assert western.units["current"] == "\xb5A"
    assert any("Windows-1252" in note for note in western.notes)
    chinese = read("cell,time,current\n\u7ec6\u80de,0,1\n".encode("gbk"), encoding="gbk")
    assert chinese.frame.cell.tolist() == ["\u7ec6\u80de"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize("label", ["\xb5", "Z\xfcrich", "37 \xb0C", "a \u2013 b"])
@pytest.mark.parametrize("n_before", [0, 2000])
def test_one_sign_is_read_rightly_wherever_it_stands(read, encoding, label, n_before):
    content = "cell,time\n" + "a,1\n" * n_before + f"{label},2\n"
    assert read(content.encode(encoding), SPIKES).frame.cell.iloc[-1] == label


def test_utf_16_without_its_mark_asks_for_the_encoding(read, refusal):
    content = CLEAN.encode("utf-16-be")
    assert "--set encoding=" in refusal(content)
    assert read(content, encoding="utf-16-be").frame.equals(read(CLEAN).frame)


def test_a_given_encoding_is_never_exchanged_for_another(refusal):
    assert "not valid utf-8" in refusal("t,I (\xb5A)\n0,1\n".encode("cp1252"), encoding="utf-8")


def test_labels_stay_as_typed_and_lookalikes_are_pointed_out(read):
    labels = ["007", "7", "1e3", "None", "#1", "WT", "wt", "-60 mV"]
    table = read("cell,time\n" + "".join(f"{label},1\n" for label in labels), SPIKES)
    assert table.frame.cell.tolist() == labels
    assert any("'WT', 'wt' look alike" in note for note in table.notes)


def test_blanks_where_they_are_allowed(read):
    table = read(
        "time,current,blue,Wavelength (um),species\n0,,FALSE,,\n1,n/a,TRUE,0.5,\n2,3,on,0.5,\n",
        PATCH,
    )
    assert list(table.frame) == ["time_s", "current", "blue", "wavelength_nm"]
    expected = [[0, np.nan, 0, np.nan], [1, np.nan, 1, 500], [2, 3, 1, 500]]
    np.testing.assert_array_equal(table.frame, expected)


def test_times_in_other_units_by_option(read):
    assert read("t,I\n250,1\n", time_unit="ms").frame.time_s.tolist() == [0.25]
    assert read("t (ms) - 0,I\n250,1\n", rename={"time_s": 1}).frame.time_s.tolist() == [0.25]
    assert read("Cell A,Cell H\n1,2\n", SPIKES).frame.time_s.tolist() == [1, 2]
    assert read("Frame,I\n15,1\n", frame_rate=30).frame.time_s.tolist() == [0.5]


def test_the_notes_say_how_the_file_was_read(read):
    table = read("Run 4\nTime (ms);I [nA];Vm\n0,5;1;2\n", sheet="one")
    assert table.units == {"time_s": "s", "current": "nA"}
    notes = " ".join(table.notes)
    for words in ("semicolons", "decimal comma", "'Run 4'", "ms to s", "'Vm'", "sheet has no"):
        assert words in notes


def test_row_numbers_hold_across_blocks_blank_lines_and_quoted_line_ends(read, monkeypatch):
    monkeypatch.setattr(text_format, "BLOCK_CHARACTERS", 30)
    lines = ["cell,time,current"]
    for index in range(200):
        lines += [""] * (index % 37 == 0)
        row = len(lines) + 1
        lines += ['"a', f'b",{row},1'] if index % 23 == 0 else [f"c,{row},1"]
    frame = read("\n".join(lines)).frame
    assert len(frame) == 200
    assert frame.index.tolist() == frame.time_s.tolist()
