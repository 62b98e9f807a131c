"""`melanozoo read`, and spike tables from the file to the rate."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import melanozoo as mz
from melanozoo.io import read_table
from melanozoo.options import resolve_options
from melanozoo.registry import get_model
from melanozoo.report.input_plots import table_plot
from tests.io.abf_files import write_abf
from tests.io.columns import PATCH

TIMES = np.arange(400) / 100
LED = 5.0 * ((TIMES >= 1) & (TIMES < 2))


def test_a_folder_of_abfs_is_written_as_one_table_with_its_picture(cli, tmp_path):
    for number in (1, 2):
        current = -number * LED + np.random.default_rng(number).normal(0, 0.3, 400)
        channels = {("Im", "pA"): [current], ("LED", "V"): [LED]}
        write_abf(tmp_path / f"{number}.abf", channels, 10_000)
    (book := tmp_path / "book.csv").write_text("file,cell\n1.abf,a\n2.abf,b\n")
    status, _, notes = cli("read", "melanopsin-single", book, "--out", tmp_path / "table.csv")
    assert status == 0 and "current is in pA" in notes and "would refuse" not in notes
    lit = pd.read_csv(tmp_path / "table.csv").query("blue == 1").groupby("cell")
    assert lit.time_s.min().to_dict() == {"a": 1, "b": 1}
    assert lit.current.mean().tolist() == pytest.approx([-5, -10], abs=0.12)  # four standard errors
    assert (tmp_path / "table.png").read_bytes().startswith(b"\x89PNG")
    status, _, error = cli("read", "melanopsin-single", book, "--out", book)
    assert status == 2 and "among the files that are read" in error


def test_what_the_model_would_refuse_is_still_written(cli, tmp_path):
    (path := tmp_path / "spikes.csv").write_text("time\n1\n2.5\n")
    status, _, notes = cli("read", "calcium-constant", path, "--out", tmp_path / "table.csv")
    assert status == 0 and "would refuse this" in notes
    assert pd.read_csv(tmp_path / "table.csv").time_s.tolist() == [1, 2.5]


def test_the_picture_marks_the_light_and_keeps_a_brief_artefact():
    times = np.arange(100_000) / 10_000
    frame = pd.DataFrame({"time_s": times, "current": 0.0, "blue": 1.0 * (abs(times - 3) < 1)})
    frame.loc[54_321, "current"] = -900
    plot = table_plot(frame, PATCH, {}, False)
    assert len(plot.data) < 3000 and plot.data.signal.min() == -900
    pulses = plot.layers[0].geom.data
    assert pulses[["start", "stop"]].to_numpy().tolist() == [pytest.approx([2, 4], abs=2e-4)]


def test_empty_columns_of_spikes_lower_the_rate(tmp_path):
    rng = np.random.default_rng(1)
    trials = {
        f"Trial {n}": np.sort(rng.uniform(0, 60, size)) for n, size in enumerate([40, 30, 0, 0])
    }
    pd.DataFrame({name: pd.Series(each) for name, each in trials.items()}).to_csv(
        path := tmp_path / "ragged.csv", index=False
    )
    fit = mz.fit("calcium-constant", path, isi="poisson", start=0, end=60, jobs=1, quiet=True)
    exact = stats.gamma(70, scale=1 / 240)  # under a flat prior on the log rate
    assert abs(float(fit.posterior["mean_intensity"].mean()) - exact.mean()) < exact.std() / 2


def test_start_and_end_never_add_silence_to_a_trials_own_window():
    model, spikes = get_model("calcium-constant"), pd.DataFrame({"time_s": np.arange(60) ** 1.01})
    for options, limits in [
        ({"end": 60}, [[0, 0], [20, 20]]),
        ({"start": -5, "end": 19.9}, [[0, 0], [19.9, 19.9]]),
    ]:
        settings = resolve_options(model.options, options)
        cutting = {"onsets": "5,25", "around": "0-20"}
        trains = model.prepare(read_table(spikes, model.columns, options=cutting), settings)
        assert trains.limits.tolist() == limits


def test_the_picture_marks_a_rods_light_and_names_no_colour_that_it_does_not_know():
    frame = pd.DataFrame({"time_s": TIMES, "current": 0.0})
    for light in ({"light_per_s": 40 * LED + 3}, {"blue": LED, "wavelength_nm": 560}):
        pulses = table_plot(frame.assign(**light), PATCH, {}, False).layers[0].geom.data
        assert pulses[["light", "start", "stop"]].to_numpy().tolist() == [["on", 1, 2]]


@pytest.mark.parametrize(("later", "is_free"), [(0.5, False), (20, True)])
def test_cells_recorded_at_other_times_get_axes_of_their_own(later, is_free):
    frame = pd.DataFrame({"time_s": TIMES, "current": 0.0, "blue": LED, "cell": "a"})
    frame = pd.concat([frame, frame.assign(time_s=TIMES + later, cell="b")])
    plot = table_plot(frame, PATCH, {}, False)
    assert plot.facet.free["x"] == is_free
    assert plot.layers[0].geom.data["start"].tolist() == [1, 1 + later]
