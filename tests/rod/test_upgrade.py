import pandas as pd
import pytest

import melanozoo as mz
from melanozoo.rod.results.posterior import RodMetadata, upgrade
from tests.support import ROOT

SAVED = ROOT / "tests" / "saved_fits" / "format-1"


@pytest.mark.parametrize(
    ("name", "mechanism", "words"),
    [("rod-cascade", "paper", "their Table 1"), ("rod-cascade-0.3.0", "extended", "also slowed")],
)
def test_a_released_fit_keeps_its_mechanism_and_predicts_its_own_peaks(name, mechanism, words):
    fit = mz.load(SAVED / name)
    assert RodMetadata.of(fit).mechanism == mechanism
    assert words in fit.definition.methods(fit)
    sweep = fit.group("observed_data").isel(sweep=0)
    saved = fit.posterior.isel(sweep=0).median(["chain", "draw"])
    light = {column: float(sweep[column]) for column in ("flash", "background")}
    found = fit.predict(pd.DataFrame({"time_s": [0, float(saved["time_to_peak_s"]), 6], **light}))
    assert found["median"][1] == pytest.approx(float(saved["peak_response"]), rel=0.01)


@pytest.mark.parametrize(("saved", "kind"), [({}, "free"), ({"filter": "matched"}, "matched")])
def test_a_filter_is_free_unless_its_fit_says_otherwise(saved, kind):
    options, metadata = {"filter_step_s": 0.001, **saved}, {}
    for _ in range(2):
        upgrade(options, metadata)
        assert (options["filter"], metadata["mechanism"]) == (kind, "filter")
