"""Fits of earlier releases, some with options that are gone, say and predict what they did."""

import pandas as pd
import pytest

import melanozoo as mz
from melanozoo.melanopsin.results.metadata import KineticMetadata
from tests.support import ROOT

SAVED = ROOT / "tests" / "saved_fits" / "format-1"
PULSE = pd.DataFrame({"time_s": [0, 1, 2, 5, 10, 30], "blue": [0, 1, 1, 1, 0, 0]})
PREDICTED_BY_0_3_0 = {
    "single-ar1-0.3.0": [-57.515, -59.882, -226.996, -427.046, -468.711, -275.908],
    "hier-ar1_per_cell-0.3.0": [
        *(-58.262, -98.796, -253.319, -406.368, -433.082, -264.219),
        *(-61.266, -65.745, -176.468, -357.295, -434.477, -209.511),
    ],
}


@pytest.mark.parametrize("name", PREDICTED_BY_0_3_0)
def test_a_fit_with_ar1_noise_predicts_what_its_release_did(name):
    median = mz.load(SAVED / f"melanopsin-{name}").predict(PULSE)["median"]
    assert median.tolist() == pytest.approx(PREDICTED_BY_0_3_0[name], abs=1e-3)


@pytest.mark.parametrize("name", ["hier", *PREDICTED_BY_0_3_0])
def test_its_methods_claim_no_rig(name):
    fit = mz.load(SAVED / f"melanopsin-{name}")
    methods = fit.definition.methods(fit)
    assert fit.options["noise"].startswith("ar1") and "plus AR(1) Gaussian noise" in methods
    assert not [word for word in ("rundown", "carried on", "two stages") if word in methods]
    assert ("bins" in methods) == name.endswith("0.3.0")


@pytest.mark.parametrize(
    ("name", "kinetics", "pooled"),
    [
        ("hier", "two lights", True),
        ("single-ar1-0.3.0", "two lights", False),
        ("scheme-0.3.0", "photocycle", True),
    ],
)
def test_the_upgrade_names_the_kinetics_and_is_done_once(name, kinetics, pooled, tmp_path):
    fit = mz.load(SAVED / f"melanopsin-{name}")
    metadata = KineticMetadata.of(fit)
    assert (metadata.kinetics, metadata.pooled, metadata.knows_decay) == (kinetics, pooled, True)
    again = mz.load(fit.save(tmp_path / "again", report=False))
    assert again.idata.identical(fit.idata) and again.options == fit.options
    assert again.predict(PULSE).equals(fit.predict(PULSE))
