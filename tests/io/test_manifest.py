"""A lab book that names the files."""

from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from melanozoo.io import limits, read_table
from melanozoo.io import read as reader
from tests.io.abf_files import write_abf
from tests.io.columns import FLASHES, IMAGING, PATCH, SPIKES, STIMULATED, TIMED, TRACE, TRAINS

SPECTRUM = [replace(each, required=True) if each.unit == "nm" else each for each in PATCH]


@pytest.fixture(autouse=True)
def files(tmp_path):
    """Each sweep's current is its file's number; a tenth more for each later sweep."""
    (tmp_path / "rig").mkdir()
    for number in (1, 2, 3):
        write_abf(tmp_path / f"rig/{number}.abf", {("Im", "pA"): [np.full(100, number)]}, 10_000)
    for number in (4, 5):
        sweeps = number + np.outer([0, 0.25, 0.5], np.ones(100))
        write_abf(tmp_path / f"rig/{number}.abf", {("Im", "pA"): sweeps}, 10_000, [0, 100, 200])


def by_current(frame, *names):
    """The labels that each recording's rows all have."""
    rows = frame[["current", *names]].drop_duplicates()
    assert rows.current.is_unique
    return rows.to_numpy().tolist()


BOOK = [
    ["File", "Cell", "Species", "Wavelength (nm)", "blue", "window", "Rs"],
    ["rig/1.abf", "007", "mouse", 470, "0.2-0.3", "", 8],
    ["rig\\2.abf", "007", "mouse", 560, "0.4-0.5,0.7-0.8", "0.3-0.9", 9],
    ["rig/3.abf", "c2", "rat", 470, "", "", 8],
]


@pytest.mark.parametrize("form", ["csv", "semicolons", "xlsx", "frame"])
def test_a_folder_becomes_an_action_spectrum(tmp_path, monkeypatch, form):
    source = frame = pd.DataFrame(BOOK[1:], columns=BOOK[0])
    if form == "frame":
        monkeypatch.chdir(tmp_path)
    elif form == "xlsx":
        book = openpyxl.Workbook()
        book.create_sheet("notes").append(["Read me"])
        for row in [["Lab book, May"], [], *BOOK]:
            book.active.append(row)
        book.save(source := tmp_path / "book.xlsx")
    else:
        frame.to_csv(source := tmp_path / "book.csv", index=False, sep=",;"[form != "csv"])
    table = read_table(source, SPECTRUM, options={"blue": "0-0.05"})
    assert by_current(table.frame, "cell", "sweep", "species", "wavelength_nm") == [
        [1, "007", "1", "mouse", 470],
        [2, "007", "2", "mouse", 560],
        [3, "c2", "1", "rat", 470],
    ]
    assert table.frame.groupby("current").blue.agg(["size", "sum"]).to_numpy().tolist() == [
        [100, 10],
        [60, 20],
        [100, 5],
    ]
    assert table.units["current"] == "pA"
    assert "Files that differ in 'Rs' are sweeps of one cell." in table.notes


def test_files_are_one_cell_only_where_the_manifest_says_so(read):
    apart = read("file,flash\nrig/1.abf,10\nrig/2.abf,30\n", FLASHES)
    assert by_current(apart.frame, "cell", "flash") == [[1, "1", 10], [2, "2", 30]]
    assert any("so no two files share a cell" in note for note in apart.notes)
    family = read("file,trial,flash\nrig/1.abf,dim,10\nrig/2.abf,bright,30\n", FLASHES).frame
    assert by_current(family, "sweep") == [[1, "dim"], [2, "bright"]] and "cell" not in family
    drugged = read("file,cell,condition\nrig/1.abf,1,control\nrig/2.abf,1,drug\n").frame
    assert by_current(drugged, "cell") == [[1, "control:1"], [2, "drug:1"]]


def test_a_series_of_stimuli_without_a_cell_column_is_warned_of(read):
    assert "no cell column" in read("file,flash\nrig/1.abf,1\nrig/2.abf,10\n", FLASHES).warnings[0]
    assert not read("file,flash\nrig/1.abf,1\nrig/2.abf,1\n", FLASHES).warnings


def test_each_species_may_number_its_cells_from_1(read):
    table = read("file,cell,species\nrig/1.abf,1,mouse\nrig/2.abf,1,rat\n", PATCH, blue="0-0.5")
    assert by_current(table.frame, "cell", "species") == [
        [1, "mouse:1", "mouse"],
        [2, "rat:1", "rat"],
    ]


def test_sweeps_of_two_files_never_share_a_label_or_a_clock(read):
    frame = read("file,cell\nrig/4.abf,a\nrig/5.abf,a\nrig/1.abf,a\n", TIMED, blue="0-0.1").frame
    assert list(frame.sweep.unique()) == ["4:1", "4:2", "4:3", "5:1", "5:2", "5:3", "1"]
    starts = frame.groupby("sweep", sort=False).sweep_start_s.first()
    np.testing.assert_array_equal(starts, [0, 1, 2, 0, 1, 2, 0])
    for book in (
        "window\nrig/1.abf,a,0-0.2\nrig/5.abf,a,0.6-1",
        "sweep\nrig/1.abf,a,x\nrig/5.abf,a,2\nrig/5.abf,a,3",
    ):
        late = read(f"file,cell,{book}\n", TIMED, blue="0-0.1").frame.query("current > 4")
        assert (late.sweep_start_s + late.time_s).min() == 0
    same = read("file,cell,sweep\nrig/1.abf,a,x\nrig/2.abf,a,x\n").frame
    assert same.sweep.nunique() == 2


def test_a_row_for_each_sweep_of_a_file_which_is_read_once(read, refusal, monkeypatch):
    opened, read_file = [], reader.read_file
    monkeypatch.setattr(reader, "read_file", lambda *given: opened.append(1) or read_file(*given))
    book = "file,cell,sweep,flash\nrig/4.abf,a,1,10\nrig/4.abf,a,3,90\n"
    assert by_current(read(book, FLASHES).frame, "sweep", "flash") == [[4, "1", 10], [4.5, "3", 90]]
    assert len(opened) == 1
    assert "row 3: 4.abf has no sweep '7'" in refusal(book.replace(",3,", ",7,"), FLASHES)
    assert set(read("file,where\nrig/4.abf,sweep=2\n").frame.current) == {4.25}


def test_where_and_column_go_to_the_manifest_or_else_to_the_files(read, tmp_path):
    book = "Datei,Zelle,quality\nrig/4.abf,a,good\nrig/1.abf,b,good\nabsent.abf,c,bad\n"
    rename = {"file": "Datei", "cell": "Zelle", "current": "Im"}
    table = read(book, rename=rename, where={"quality": "good", "sweep": 2})
    assert by_current(table.frame, "cell") == [[4.25, "a"]]
    assert "Left out 1 file with no row for --where." in table.notes


def test_rois_are_the_same_across_files_only_under_the_same_label(read, tmp_path):
    for number in (1, 2):
        (tmp_path / f"{number}.csv").write_text(f"time,ROI 1,ROI 2\n0,{number},5\n1,{number},6\n")
    frame = read("file,condition\n1.csv,control\n2.csv,drug\n", STIMULATED).frame
    assert list(frame.roi.unique()) == ["1:ROI 1", "1:ROI 2", "2:ROI 1", "2:ROI 2"]
    frame = read("file,cell,condition\n1.csv,s,control\n2.csv,s,drug\n", STIMULATED).frame
    assert frame.groupby("roi").condition.nunique().to_dict() == {"s:ROI 1": 2, "s:ROI 2": 2}
    (tmp_path / "onsets.csv").write_text("onset\n1\n")
    frame = read("file,onsets\n2.csv,onsets.csv\n", IMAGING).frame
    assert frame.time_s.tolist() == [0, 0] and frame.fluorescence.tolist() == [2, 6]


def test_files_of_spikes_with_their_own_ends_and_an_empty_one(read, tmp_path):
    for name, content in (("a", "time\n1\n2\n"), ("b", "time\n"), ("c", "time\n")):
        (tmp_path / f"{name}.csv").write_text(content)
    book = (
        "file,trial,start,End (min),time\na.csv,1,0,1,14:00\nb.csv,2,0,2,14:10\nc.csv,3,0,2,14:20"
    )
    frame = read(book, TRAINS).frame
    np.testing.assert_array_equal(
        frame[["time_s", "end_s"]].T, [[1, 2, np.nan, np.nan], [60, 60, 120, 120]]
    )


def test_a_table_of_data_that_names_its_files_is_no_manifest(read):
    frame = read("file,time\nrig/1.abf,0.5\nrig/1.abf,0.7\n", SPIKES).frame
    assert frame.time_s.tolist() == [0.5, 0.7]


@pytest.mark.parametrize(
    ("book", "cause"),
    [
        ("file\nrig/1.abf\nrig/8.abf\nrig/2\n", "row 3, 'rig/8.abf'; row 4, 'rig/2'"),
        ("file,cell\nabsent.abf,a\n", "1 file that cannot be found: row 2"),
        ("file,cell\nrig/1.abf,a\nrig/2.abf,\n", "row 3: the value of cell is missing"),
        ("file,cell\nrig/1.abf,a\nrig/1.abf,b\n", "hold the same data"),
        ("file,window\nrig/1.abf,0-1\nrig/2.abf,soon\n", "row 3: Option window cannot be 'soon'"),
        ("file,window\nrig/1.abf,5-6\n", "row 2: 1.abf has no time from 5 to 6 s"),
        ("file,window (ms)\nrig/1.abf,5-6\n", "is not in seconds"),
        ("file,cell\nrig/1.abf,a\nrig/2.abf,b,c\n", "row 3"),
        ("file\ndata.csv\n", "row 2: data.csv has no column time_s"),
    ],
)
def test_refusals(refusal, book, cause):
    assert cause in refusal(book, TRACE)


def test_a_label_that_the_file_contradicts(refusal, tmp_path):
    (tmp_path / "a.csv").write_text("time,current,flash\n0,1,5\n")
    assert "row 2: flash is '9.0', but '5.0' in a.csv" in refusal("file,flash\na.csv,9\n", FLASHES)


def test_the_limit_on_rows_stops_the_reading_at_once(refusal, monkeypatch, tmp_path):
    (tmp_path / "rig/3.abf").write_text("never reached")
    monkeypatch.setattr(limits, "MAX_ROWS", 150)
    assert "150 rows" in refusal("file\nrig/1.abf\nrig/2.abf\nrig/3.abf\n")


def test_the_notes_do_not_grow_with_the_files(read, tmp_path):
    for number in range(40):
        (tmp_path / f"{number}.csv").write_text("time\n" + "\n".join(map(str, range(number + 1))))
    table = read("file\n" + "\n".join(f"{number}.csv" for number in range(40)), SPIKES)
    assert table.frame.cell.nunique() == 40 and len(table.notes) < 20


LIGHT = {"blue": "0.2-0.3"}


def test_labels_that_look_alike_between_files_get_a_warning(read):
    book = "file,cell,species\nrig/1.abf,a,mouse\nrig/2.abf,A,Mouse\nrig/3.abf,b,rat\n"
    warnings = " ".join(read(book, PATCH, **LIGHT).warnings)
    assert "cell: 'a', 'A' look alike" in warnings and "species: 'mouse', 'Mouse'" in warnings
    assert not read(book.replace("A,M", "c,m"), PATCH, **LIGHT).warnings


def test_a_lab_book_may_give_the_time_of_day(read, refusal):
    book = "file,sweep,time,intensity\nrig/4.abf,1,14:02,7\nrig/4.abf,3,14:02,9\n"
    assert by_current(read(book, PATCH, **LIGHT).frame, "intensity") == [[4, 7], [4.5, 9]]
    assert "2 files that cannot be found" in refusal("file,time\n1.abf,14:02\n2.abf,14:09\n")


def test_advice_on_a_lab_books_own_headings_can_be_followed(read, refusal):
    book = "recording,cell,ratio\nrig/1.abf,a,0.3\nrig/2.abf,b,0.4\n"
    assert "--column file='recording'" in refusal(book)
    assert "--set ignore=ratio" in refusal(book, rename={"file": "recording"})
    frame = read(book, rename={"file": "recording"}, ignore="ratio").frame
    assert by_current(frame, "cell") == [[1, "a"], [2, "b"]]


def test_a_blank_stimulus_is_named_by_its_row_of_the_manifest(read):
    book = "file,cell,wavelength_nm\nrig/1.abf,a,470\nrig/2.abf,a,\n"
    assert "data.csv gives no wavelength_nm in row 3." in read(book, PATCH, **LIGHT).notes


def test_pulses_are_not_called_equally_bright_where_each_sweep_has_its_intensity(read, tmp_path):
    led = np.outer([1, 3], np.arange(100) // 20 == 2)
    write_abf(tmp_path / "led.abf", {("Im", "pA"): -led, ("LED", "V"): led}, 10_000)
    whole, each = "file,intensity\nled.abf,1\n", "file,sweep,intensity\nled.abf,1,1\nled.abf,2,3\n"
    assert "equally bright" in " ".join(read(whole, PATCH).notes)
    assert "equally bright" not in " ".join(read(each, PATCH).notes)
