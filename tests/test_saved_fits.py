"""Fits saved by a release must open, whole, in every later one. Never regenerate these."""

import json

import pandas as pd
import pytest

import melanozoo as mz
from melanozoo.registry import zoo
from tests.support import ROOT, assert_arviz_draws_its_predictive_plots

FOLDERS = sorted((ROOT / "tests" / "saved_fits").glob("format-*/*"))


def test_every_family_has_one():
    families = {folder.name.partition("-")[0] for folder in FOLDERS}
    assert families >= {name.partition("-")[0] for name in zoo()}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_it_opens_with_its_numbers_verdicts_and_report(folder, tmp_path):
    again = mz.load(folder).save(tmp_path / "again")
    for table in folder.glob("*.csv"):
        pd.testing.assert_frame_equal(
            pd.read_csv(again / table.name), pd.read_csv(table), rtol=1e-3
        )
    old, new = (json.loads((path / "run.json").read_text()) for path in (folder, again))
    assert new["verdict"] == old["verdict"]
    assert "<figure>" in (again / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_arviz_draws_its_predictive_plots(folder):
    fit = mz.load(folder)
    assert_arviz_draws_its_predictive_plots(fit)
    assert fit.idata.identical(mz.load(folder).idata)


def test_spikes_reach_arviz_as_counts_in_bins():
    fit = mz.load(ROOT / "tests" / "saved_fits" / "format-1" / "calcium-pwc")
    observed = fit.to_arviz().observed_data
    assert observed["spike_count"].sum() == observed["time_s"].size == 58


@pytest.mark.parametrize("cells", ["fitted", "new"])
@pytest.mark.parametrize("name", ["melanopsin-hier-0.3.0", "melanopsin-scheme-0.3.0"])
def test_a_population_predicts_what_its_release_did(name, cells):
    saved = ROOT / "tests" / "saved_fits"
    then = pd.read_csv(saved / "predictions.csv").query("fit == @name and cells == @cells")
    protocol = then[["time_s", "blue"]].drop_duplicates()
    now = mz.load(saved / "format-1" / name).predict(protocol, cells=cells)
    assert now["median"].to_numpy() == pytest.approx(then["median"].to_numpy(), rel=1e-4)
