"""What earlier releases saved reads as today's fits do."""

import pandas as pd
import pytest

import melanozoo as mz
from melanozoo.fluorescence.results.latent import LatentMetadata
from tests.support import ROOT

SAVED = ROOT / "tests" / "saved_fits"


def test_a_fit_from_before_trials_could_differ_is_a_plain_one():
    fit = mz.load(SAVED / "format-1" / "fluorescence-gp")
    about = LatentMetadata.of(fit)
    assert (fit.options["noise"], about.terms, about.kernel) == ("plain", (), "sinusoids")
    assert about.approximation_error == pytest.approx(0.010837, rel=1e-4)
    methods = fit.definition.methods(fit)
    assert "independent and Gaussian" in methods and "105 Fourier basis functions" in methods


@pytest.mark.parametrize("folder", ["format-1", "format-2"])
def test_it_predicts_the_curve_that_it_saved(folder):
    saved = pd.read_csv(SAVED / folder / "fluorescence-gp" / "signal.csv")
    now = mz.load(SAVED / folder / "fluorescence-gp").predict(saved[["time_s"]])
    pd.testing.assert_frame_equal(now[["mean", "sd"]], saved[["mean", "sd"]], atol=1e-3)
