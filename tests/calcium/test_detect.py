import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import melanozoo as mz
from melanozoo.calcium.detection.detect import each_trace, trace_plot
from melanozoo.calcium.detection.peaks import find_spikes
from melanozoo.calcium.models import hier
from melanozoo.cli import app
from melanozoo.io import Table
from melanozoo.options import resolve_options
from tests.calcium.traces import RECIPES, Recipe, count_errors, simulate_trace


def detect(trace, **options):
    return mz.detect_spikes(trace, **options)["time_s"].to_numpy()


def test_the_24_real_spikes_are_found_and_nothing_else(real_data):
    folder = real_data / "calcium"
    names = ["time_s", "fluorescence"]
    trace = pd.read_csv(folder / "568region_A.txt", sep="\t", skiprows=2, names=names)
    expected = np.loadtxt(folder / "568regionA_ref_times.csv")
    assert detect(trace) == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize("name", RECIPES)
def test_simulated_spikes_are_found(name):
    """The false-alarm rate is set above zero, so over five traces one error is allowed."""
    recipe, rng = RECIPES[name], np.random.default_rng(0)
    errors = 0
    for _ in range(5):
        trace, true = simulate_trace(rng, recipe)
        errors += sum(count_errors(detect(trace), true, recipe.tolerance))
    assert errors <= 1


def test_units_and_offset_change_nothing():
    trace, _ = simulate_trace(np.random.default_rng(1), Recipe(drift=1))
    rescaled = trace.assign(fluorescence=1e-6 * trace["fluorescence"] - 3e-3)
    assert np.array_equal(detect(rescaled), detect(trace))


def test_a_threshold_gives_each_upward_crossing():
    values = [3, 0, 0, 2, 3, 0, 0, 0.9, 0, 1.5, 0, 0, 4, 4]
    trace = pd.DataFrame({"time_s": np.arange(len(values)), "fluorescence": values})
    assert list(detect(trace, threshold=1)) == [3, 9, 12]


def test_noise_at_the_threshold_does_not_split_a_spike():
    trace, true = simulate_trace(np.random.default_rng(2), Recipe(sampling_hz=50, noise=0.04))
    assert count_errors(detect(trace, threshold=10.5), true, 0.5) == (0, 0)


def test_cells_are_searched_apart_and_those_without_spikes_are_named():
    trace, true = simulate_trace(np.random.default_rng(3), Recipe(noise=0.03))
    flat, gappy = trace.assign(fluorescence=1.0), trace.copy()
    gappy.loc[300:400, "fluorescence"] = np.nan
    cells = {"a": trace, "flat": flat, "tiny": trace[:3], "gappy": gappy}
    spikes = mz.detect_spikes(pd.concat(cells, names=["cell"]).reset_index("cell"))
    assert (spikes["cell"] == "a").sum() == len(true)
    notes = " ".join(spikes.attrs["notes"])
    for expected in ("flat has no spikes", "tiny has 3 samples", "gappy has no samples for 20.4 s"):
        assert expected in notes


def test_the_command_writes_spikes_and_a_picture_but_never_over_the_trace(tmp_path):
    trace, true = simulate_trace(np.random.default_rng(4), Recipe(noise=0.03))
    source, out = tmp_path / "trace.csv", tmp_path / "spikes.csv"
    trace.to_csv(source, index=False)
    result = CliRunner().invoke(app, ["detect-spikes", str(source), "--out", str(out)])
    assert f"Found {len(true)} spike" in result.output
    assert pd.read_csv(out)["time_s"].to_numpy() == pytest.approx(true, abs=0.5)
    assert (tmp_path / "spikes.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(mz.InputError, match="the trace itself"):
        mz.detect_spikes(source, out=source)


def test_noise_that_grows_with_the_signal_would_split_spikes_if_it_were_not_levelled():
    trace, true = simulate_trace(np.random.default_rng(5), RECIPES["growing noise"])
    assert len(detect(trace)) == len(true) < len(find_spikes(trace["fluorescence"].to_numpy()))


def test_downward_spikes_are_found_or_with_a_threshold_flagged():
    trace, true = simulate_trace(np.random.default_rng(6), Recipe(spike_height=-1, noise=0.04))
    found = mz.detect_spikes(trace)
    assert count_errors(found["time_s"].to_numpy(), true, 0.5) == (0, 0)
    assert "has downward spikes" in found.attrs["notes"][0]
    assert "direction=down" in mz.detect_spikes(trace, threshold=9.5).attrs["notes"][0]
    assert count_errors(detect(trace, threshold=9.5, direction="down"), true, 0.5) == (0, 0)
    assert count_errors(detect(trace, direction="up"), true, 0.5)[0] > 0.9 * len(true)


def test_dips_with_no_fast_side_are_flagged():
    times = np.arange(0, 200, 0.2)
    dips = 5 - np.cos(np.pi * times / 20) ** 40 + np.random.default_rng(7).normal(0, 0.02, 1000)
    found = mz.detect_spikes(pd.DataFrame({"time_s": times, "fluorescence": dips}))
    assert "may have downward spikes" in found.attrs["notes"][0]


def test_a_minimum_interval_keeps_the_higher_peak_or_the_first_crossing():
    values = np.zeros(200)
    values[[20, 26, 100, 106, 150]] = 2, 3, 3, 2, 2
    trace = pd.DataFrame({"time_s": np.arange(200), "fluorescence": values})
    assert list(detect(trace)) == [20, 26, 100, 106, 150]
    assert list(detect(trace, min_interval=10)) == [26, 100, 150]
    assert list(detect(trace, min_interval=10, threshold=1)) == [20, 100, 150]


def test_labels_windows_and_silent_cells_reach_the_fit():
    trace, true = simulate_trace(np.random.default_rng(8), Recipe(noise=0.03))
    trace["condition"] = np.where(trace["time_s"].between(100, 199.9), "drug", "control")
    dishes = {("a", "1"): trace, ("b", "1"): trace.assign(fluorescence=1.0)}
    spikes = mz.detect_spikes(pd.concat(dishes, names=["dish", "cell"]).reset_index([0, 1]))
    options = resolve_options(hier.MODEL.options, {"paired": True})
    trains = hier.MODEL.prepare(Table(spikes, "spikes"), options).trains
    assert [each.spikes.size > 0 for each in trains] == [True, True, False, False]
    assert sum(each.spikes.size for each in trains) == len(true)
    for control, drug in (trains[:2], trains[2:]):
        assert pytest.approx(np.array([[0, 99.8], [200, 299.8]])) == control.limits.T
        assert drug.window == pytest.approx((100, 199.8))


def test_the_picture_shows_cells_of_every_condition_and_names_it():
    times = np.arange(200.0)
    rows = pd.DataFrame({"time_s": times, "fluorescence": times % 50, "is_spike": times == 49})
    cells = [
        rows.assign(cell=str(cell), condition="control" if cell < 15 else "drug")
        for cell in range(30)
    ]
    traces = {label: each for label, _, each in each_trace(Table(pd.concat(cells), "traces"))}
    titles = trace_plot(traces, None, "").data["panel"].cat.categories
    assert titles[0] == "condition control, cell 0: 1 spike"
    assert sum("drug" in title for title in titles) == 6 and len(titles) == 12
