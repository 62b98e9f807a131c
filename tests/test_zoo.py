"""What every model of the registry must do."""

import json

import numpy as np
import pandas as pd
import pytest

import melanozoo as mz
from melanozoo.fitting.simulation import example_makers, write_simulated
from melanozoo.locations import shipped
from melanozoo.registry import get_model, zoo
from tests.support import assert_arviz_draws_its_predictive_plots


def toy_fit(name, **settings):
    toy = get_model(name).toy
    data = mz.simulate(name, **toy.simulate)
    lengths = {"chains": 2, "warmup": toy.warmup, "draws": toy.draws}
    return data.attrs["truth"], mz.fit(
        name, data, jobs=1, quiet=True, **{**lengths, **toy.options, **settings}
    )


def assert_recovers(name, truth, fit):
    """Every headline result is within 4 posterior sd of the truth.

    So that a vague posterior cannot pass, the sd of those in `recovers` is under half the truth.
    """
    toy, rows = get_model(name).toy, fit.statistics.query("varies").set_index("parameter")
    rows["true"] = pd.Series(dict(truth))
    headlines, known = set(rows.query("headline")["variable"]), rows.dropna(subset="true")
    assert set(toy.recovers) - {"sigma", "noise_sd"}
    untested = {*headlines - set(toy.unrecovered), *toy.recovers} - set(known["variable"])
    assert not untested, "the simulation gives no truth for these"
    for variable, found in known.groupby("variable"):
        if variable in {*headlines, *toy.recovers}:
            assert (abs(found["mean"] - found["true"]) < 4 * found["sd"]).all(), found
        if variable in toy.recovers:
            assert np.median(found["sd"] / abs(found["true"])) < 0.5, found
    diagnosis = fit.diagnose()
    assert diagnosis.describes_data, [c.finding for c in diagnosis.model_checks if not c.passed]


@pytest.mark.parametrize("name", zoo())
def test_smoke_fit_recovers_the_truth_and_reopens_with_its_report(name, tmp_path):
    truth, fit = toy_fit(name)
    assert_recovers(name, truth, fit)
    assert {"sample_stats", "observed_data", "posterior_predictive"} <= set(fit.idata.children)
    assert_arviz_draws_its_predictive_plots(fit)
    again = mz.load(fit.save(tmp_path / "bare", report=False))
    assert again.idata.equals(fit.idata)
    out = again.save(tmp_path / "fit")
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "These data are simulated" in page and page.count("<figure>") >= 3
    assert get_model(name).findings(fit) and "95% interval" in " ".join(again.findings())
    assert "Prior sensitivity" in page or not get_model(name).uses_stan
    assert json.loads((out / "run.json").read_text())["verdict"]["describes_data"]


@pytest.mark.parametrize("name", zoo())
def test_describe_names_every_option_prior_and_parameter(name, cli):
    status, output, _ = cli("describe", name)
    model = get_model(name)
    assert status == 0
    for item in (*model.columns, *model.options, *model.prior_slots, *model.variables):
        assert item.name in output


@pytest.mark.parametrize("name", zoo())
def test_descriptions_are_sentences_and_no_two_options_share_a_name(name):
    model = get_model(name)
    groups = ([*model.options, *model.reader_options], model.simulation_options)
    for item in (*model.columns, *model.prior_slots, *model.variables, *groups[0], *groups[1]):
        assert item.description.endswith("."), item
    for options in groups:
        names = [option.name for option in options]
        assert len(set(names)) == len(names)


def test_options_reach_the_simulation_and_the_fit():
    data = mz.simulate("rod-cascade", sample_rate_hz=5, sweeps=2, polarity="inward")
    assert data["sweep"].nunique() == 16 and data["response"].mean() < 0
    fit = mz.fit("calcium-constant", end=25, chains=1, warmup=20, draws=20, quiet=True)
    assert fit.options["end"] == 25 and fit.metadata["window"] == [0, 25]


def test_an_option_s_old_name_is_refused_with_its_present_one():
    with pytest.raises(mz.InputError, match="Did you mean 'end"):
        mz.fit("calcium-constant", end_s=25)


@pytest.mark.parametrize(("example", "maker"), example_makers().items())
def test_the_shipped_example_is_what_make_data_writes(example, maker, tmp_path):
    fresh, kept = tmp_path / example, shipped("data") / example
    write_simulated(mz.simulate(maker), fresh, with_truth=False)
    if kept.suffix == ".npz":
        for name, values in np.load(kept).items():
            np.testing.assert_allclose(np.load(fresh)[name], values, rtol=1e-4, atol=1e-7)
    else:
        pd.testing.assert_frame_equal(pd.read_csv(fresh), pd.read_csv(kept), rtol=1e-4, atol=1e-4)
