"""What earlier releases saved says what they said, and predicts what they predicted."""

import pandas as pd
import pytest

import melanozoo as mz
from tests.support import ROOT

SAVED = ROOT / "tests" / "saved_fits" / "format-1"


@pytest.mark.parametrize(
    ("name", "phrase", "counts"),
    [
        ("calcium-pwc", "a step function", [81.4]),
        ("calcium-gp-0.3.0", "written as 20 sines and cosines", [111.65]),
        ("calcium-hier-0.3.0", "of degree 2", [1.85, 3.15, 1.9]),
    ],
)
def test_its_methods_checks_and_predictions_hold(name, phrase, counts, tmp_path):
    old = mz.load(SAVED / name)
    for fit in (old, mz.load(old.save(tmp_path / "again", report=False))):
        methods = fit.definition.methods(fit)
        assert phrase in methods
        assert ("could be missed" in methods) == (name != "calcium-pwc")
        assert "missed or false spikes" not in {check.name for check in fit.definition.check(fit)}
        predicted = fit.predict(pd.DataFrame({"start_s": [0], "end_s": [30]}))
        assert list(predicted["mean"]) == pytest.approx(counts)
