import numpy as np
import pandas as pd
import pytest

import melanozoo as mz
from tests.melanopsin.support import prepared


@pytest.fixture(scope="module")
def cells():
    return mz.simulate("melanopsin-hier", cells=2, sample_rate_hz=1)


BAD_TABLES = {
    "repeated times": (lambda t: t.drop(columns=["cell", "species"]), "repeated within a sweep"),
    "one repeated row": (lambda t: pd.concat([t, t.iloc[[7]]]), "time_s 7 is repeated"),
    "unnamed sweeps": (
        lambda t: t.assign(time_s=t.time_s + 0.3 * (t.cell == "c02"), cell="c", species="s"),
        "starts again",
    ),
    "no light": (lambda t: t.assign(blue=0, green=0), "no light at all"),
    "green alone": (lambda t: t.assign(blue=0), "no blue light"),
    "light as a voltage": (lambda t: t.assign(blue=5 * t.blue), "not 0 or 1"),
    "negative intensity": (lambda t: t.assign(intensity=-1), "blank or negative"),
    "flat current": (lambda t: t.assign(current=3.0), "never changes"),
    "short cell": (lambda t: t.iloc[:125], "has 5 samples"),
    "empty cell": (lambda t: t.assign(current=t.current.where(t.cell == "c01")), "has 0 samples"),
    "two species": (lambda t: t.assign(species=np.where(t.time_s < 5, "a", "b")), "both"),
}


@pytest.mark.parametrize("case", BAD_TABLES)
def test_bad_tables_get_one_message_and_leave_nothing(case, cells, cli, tmp_path):
    spoil, cause = BAD_TABLES[case]
    spoil(cells).to_csv(tmp_path / "cells.csv", index=False)
    status, _, errors = cli(
        "fit", "melanopsin-hier", tmp_path / "cells.csv", "--out", tmp_path / "o"
    )
    assert status == 2
    assert cause in " ".join(errors.split())
    assert [path.name for path in tmp_path.iterdir()] == ["cells.csv"]


@pytest.mark.parametrize(
    ("model", "changes", "options", "cause"),
    [
        ("hier", {}, {"reference": "rat"}, "Choose from: human, mouse"),
        ("hier", {}, {"noise": "ar1"}, "one of: drift, independent"),
        ("hier", {}, {"noise": "ar1_per_cell"}, "one of: drift, independent"),
        ("wavelength", {"wavelength_nm": 470}, {}, "has green light"),
        ("wavelength", {"wavelength_nm": 470, "green": 0}, {}, "needs at least 3"),
        ("wavelength", {"wavelength_nm": 0.47, "green": 0}, {}, "in nanometres"),
    ],
)
def test_what_a_model_cannot_take_is_refused(cells, model, changes, options, cause):
    with pytest.raises(ValueError, match=cause):
        prepared(model, cells.assign(**changes), **options)


def test_the_order_of_rows_does_not_matter(cells):
    one = cells[cells.cell == "c01"]
    for rows in (one.sample(frac=1, random_state=1), one.iloc[::-1]):
        assert (prepared("hier", rows)[1].recording.current == one["current"]).all()


def test_times_may_start_again_at_each_wavelength(cells):
    runs = cells.assign(
        wavelength_nm=np.where(cells.cell == "c01", 470, 500), cell="c", species="s"
    )
    for rows in (runs, runs.assign(wavelength_nm=runs.wavelength_nm.where(runs.blue == 1))):
        assert prepared("hier", rows)[1].recording.sweeps == ["c: 470 nm", "c: 500 nm"]


@pytest.mark.parametrize("start_s", [0, 10])
@pytest.mark.parametrize("initial", ["rest", "free"])
def test_polarity_is_found_for_each_cell(cells, start_s, initial):
    flipped = cells.assign(current=cells.current * np.where(cells.cell == "c01", 1, -1))
    _, problem = prepared("hier", flipped[flipped.time_s >= start_s], initial=initial)
    assert list(problem.recording.polarity) == [-1, 1]


@pytest.mark.parametrize(
    ("rows", "kept", "note"),
    [
        ("time_s < 70", {"blue_on", "dark_on", "dark_off"}, "no green light, so green_off is left"),
        ("time_s < 30", {"blue_on"}, "dark_off and dark_on are left out"),
        (
            "time_s < 70 or cell == 'c01'",
            {"blue_on", "dark_on", "dark_off", "green_off"},
            "for c02",
        ),
    ],
)
def test_rates_that_the_protocol_cannot_inform_are_left_out(cells, rows, kept, note):
    _, problem = prepared("hier", cells.query(rows))
    assert set(problem.scheme.names) == kept
    assert note in " ".join(problem.notes)


def test_default_priors_follow_the_units(cells):
    model, slow = prepared("hier", cells)
    _, fast = prepared(
        "hier", cells.assign(time_s=cells.time_s / 1e3, current=cells.current / 1e12)
    )
    before, after = model.default_priors(slow), model.default_priors(fast)
    for name, factor in {"blue_on": 1e3, "dark_off": 1e3, "gain": 1e-12, "sigma": 1e-12}.items():
        assert after[name].quantile(0.9) / before[name].quantile(0.9) == pytest.approx(
            factor, rel=1e-6, abs=0
        )
