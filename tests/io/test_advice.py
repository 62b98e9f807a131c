"""A refusal offers only the ways that are open to that file, and they work."""

import numpy as np
import pandas as pd
import pytest

from melanozoo.errors import InputError
from melanozoo.fitting.request import data_and_options
from melanozoo.io import read_table
from melanozoo.melanopsin.results.wording import recording_notes
from melanozoo.registry import get_model
from tests.io.abf_files import write_abf
from tests.io.columns import FLASHES, IMAGING, PATCH, TRAINS


def test_a_file_with_no_column_to_spare_is_not_told_to_name_one(read, refusal):
    for content, columns, option, value in [
        ("time,I\n0,1\n1,2\n", PATCH, "blue", "0-1"),
        ("0.5\n0.7\n0.6\n", IMAGING, "frame_rate", 5),
    ]:
        message = refusal(content, columns)
        assert "--column" not in message and f"--set {option}" in message
        assert len(read(content, columns, **{option: value}).frame) > 1


def test_an_abf_with_one_channel_is_asked_for_the_lights_times(tmp_path):
    path = write_abf(tmp_path / "a.abf", {("Im", "pA"): [np.ones(100)]}, 10_000)
    with pytest.raises(InputError, match="did not record the light") as caught:
        read_table(path, PATCH)
    assert "--column" not in caught.value.mend
    assert read_table(path, PATCH, options={"blue": "0.1-0.2"}).frame.blue.sum() == 10
    with pytest.raises(InputError, match=r"\*\.abf, or list them in a manifest"):
        read_table(tmp_path, PATCH)


def test_a_first_row_of_data_with_a_flaw_is_pointed_out(refusal):
    content = " ,Mean1,Mean2\n1,#DIV/0!,97.5\n2,100.8,102.1\n3,98.9,99.9\n"
    assert "mend '#DIV/0!'" in refusal(content, IMAGING, frame_rate=5)


def test_a_manifest_that_is_not_filled_in(refusal):
    assert "a header but no rows" in refusal("file,cell\n", PATCH)


def test_what_a_manifest_leaves_open_is_settled_as_it_asks(read, refusal, tmp_path):
    write_abf(tmp_path / "a.abf", {("Im", "pA"): [np.ones(100)]}, 10_000)
    book = "file;flash\na.abf;1,200\n"
    assert "--set decimal=comma" in refusal(book, FLASHES)
    assert set(read(book, FLASHES, decimal="comma").frame.flash) == {1.2}
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as sheets:
        for month, flash in (("May", 5), ("June", 6)):
            pd.DataFrame({"file": ["a.abf"], "flash": flash}).to_excel(sheets, sheet_name=month)
    with pytest.raises(InputError, match="--set sheet=NAME"):
        read_table(path, FLASHES)
    assert set(read_table(path, FLASHES, options={"sheet": "June"}).frame.flash) == {6}


def test_a_trace_is_not_taken_for_spikes_in_silence(read):
    rng = np.random.default_rng(0)
    frames, spikes = (
        np.arange(200) / 5 + rng.normal(0, 0.001, 200),
        rng.gamma(20, size=200).cumsum(),
    )
    trace, train = (
        read("time,dF/F\n" + "".join(f"{time},1\n" for time in times), TRAINS)
        for times in (frames, spikes)
    )
    assert "detect-spikes" in trace.warnings[0] and not train.warnings


@pytest.mark.parametrize("n_wavelengths", [2, 3])
def test_two_melanopsin_models_do_not_recommend_each_other(n_wavelengths):
    times = np.arange(100) / 50
    sweep = pd.DataFrame({"time_s": times, "blue": 1.0 * (abs(times - 1) < 0.4)})
    data = pd.concat(
        sweep.assign(sweep=n, wavelength_nm=440 + 40 * n) for n in range(n_wavelengths)
    )
    data["current"] = -20 * data.blue + np.random.default_rng(0).normal(size=len(data))

    def advice(name):
        model = get_model(name)
        _, options = data_and_options(model, data, {})
        try:
            problem = model.prepare(model.read(data, options, {}, {}), options)
        except InputError as error:
            return error.mend
        return " ".join(recording_notes(problem, len(data)))

    is_spectrum = n_wavelengths > 2
    assert ("melanopsin-wavelength" in advice("melanopsin-single")) == is_spectrum
    assert ("melanopsin-single" in advice("melanopsin-wavelength")) != is_spectrum
