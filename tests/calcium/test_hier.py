import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import melanozoo as mz
from melanozoo.calcium.models import hier
from melanozoo.calcium.recording.experiment import doses_of, in_order
from melanozoo.calcium.renewal import likelihood
from melanozoo.calcium.renewal.process import Polyline, Renewal
from melanozoo.engines import Density
from melanozoo.io import Table
from melanozoo.model import Run
from melanozoo.options import resolve_options
from tests.calcium.reference import SHORT, failed, z_scores

QUICK = SHORT | {"chains": 1, "warmup": 100, "draws": 150}


def prepare(spikes, **options):
    labels = dict.fromkeys(spikes.columns.intersection(["cell", "dish", "condition"]), str)
    table = Table(spikes.astype(labels), "spikes.csv")
    return hier.MODEL.prepare(table, resolve_options(hier.MODEL.options, options))


def small(**options):
    return mz.simulate("calcium-hier", **{"cells": 4, "end": 500} | options)


@pytest.mark.parametrize(
    "options",
    [
        {"isi": "poisson"},
        {"isi": "gamma", "switch": 250},
        {"isi": "inverse-gaussian", "refractory": 2},
        {"isi": "lognormal", "refractory": "estimate"},
        {"isi": "weibull", "detection": "imperfect", "switch": "200,260", "refractory": 2},
    ],
)
def test_the_program_has_each_cells_likelihood_with_its_intensity_integrated(options):
    spikes = small(dishes=2, refractory=3, isi=options["isi"])
    spikes = spikes[(spikes["cell"] != 2) | (spikes["time_s"] < 300)]
    spikes.loc[spikes["cell"] == 2, "end_s"] = 300
    experiment = prepare(spikes, **options)
    priors = hier.MODEL.default_priors(experiment)
    problem = hier.MODEL.stan_problem(experiment, priors, Run(1, 1, 1, 1))
    density, prior = (Density(problem.program, problem.data | {"prior_only": i}) for i in (0, 1))
    point = density.unconstrain(problem.starts[0])
    step = np.random.default_rng(0).normal(0, 0.1, point.size)
    point += step
    at, expected = density.constrain(point), 0.0
    for number, trains in enumerate(experiment.trains):
        cell, knots = experiment.series["cell"][number], np.linspace(*trains.window, 400)
        time, middle = knots / 500 - 0.5, -0.2 if cell == 1 else 0
        logs = at["trend"] * time + (at["cell_trend"][cell] - at["trend"]) * (time - middle)
        for degree, bend in enumerate(at["bend"], 2):
            logs += (
                bend * special.eval_legendre(degree, 2 * time) * np.sqrt(2 * degree + 1) / degree
            )
        curve = Polyline(knots, at["cell_intensity"][number] * np.exp(logs))
        process = Renewal(curve, at["shape"][number], float(at["dead_s"]))
        if trains.imperfect:
            errors = at["missed_share"][0], at["false_share"][0], at["false_rate"][number]
            process = Renewal(curve, process.shape, process.refractory, *errors)
        expected += likelihood.log_likelihood(trains, [process])[0]
    # The program takes each stretch's geometric mean intensity for its mean.
    assert density(point)[0] - prior(point)[0] == pytest.approx(expected, abs=0.05)
    rise = density(point + 1e-5 * step)[0] - density(point - 1e-5 * step)[0]
    assert density(point)[1] @ step == pytest.approx(rise / 2e-5, rel=1e-4)


def test_with_precise_cells_the_ratio_has_the_interval_of_a_t_test():
    spikes = mz.simulate("calcium-hier", cells=6, isi_shape=300, end=400, trend=0, trend_sd=0)
    fit = mz.fit("calcium-hier", spikes, **SHORT | {"draws": 400})
    logs = -np.log(spikes.groupby("cell")["time_s"].agg(lambda times: np.diff(times).mean()))
    test = stats.ttest_ind(logs[6:], logs[:6])
    difference = logs[6:].mean() - logs[:6].mean()
    # A flat prior on cell_sd takes one degree of freedom from the t-test's ten.
    law = stats.t(9, difference, difference / test.statistic * np.sqrt(10 / 9))
    draws = np.log(fit.posterior["rate_ratio"].sel(condition="drug"))
    for level in (0.1, 0.5, 0.9):
        assert abs((draws < law.ppf(level)).mean() - level) < 4 * np.sqrt(level * (1 - level) / 400)
    assert "in control (6 cells)" in " ".join(fit.findings())


def test_conditions_called_before_and_after_speak_of_no_switch(tmp_path, cli):
    fit = mz.fit("calcium-hier", small(conditions="before,after"), **QUICK)
    findings = " ".join(fit.findings())
    assert "the condition 'after'" in findings and "switch" not in findings
    listed = cli("plot", fit.save(tmp_path / "fit", report=False))[1].split()
    assert "rates" in listed and not {"doses", "doubts"} & set(listed)


def test_a_decline_is_not_taken_for_the_effect_of_a_switch():
    settings = {"conditions": "drug", "rate_ratio": 1, "trend": -1, "cell_sd": 0.8, "switch": 450}
    spikes = mz.simulate("calcium-hier", **settings, response_sd=0.05, isi_shape=30)
    assert (spikes["time_s"] > 450).mean() / (spikes["time_s"] < 450).mean() < 0.7
    fit = mz.fit("calcium-hier", spikes, switch=450, **QUICK)
    logs = np.log(fit.posterior["rate_ratio"].sel(condition="drug"))
    assert z_scores(logs, 0) < 3.5 and logs.std() < 0.08
    assert z_scores(fit.posterior["trend"], -1) < 3.5
    assert not failed(fit)
    fit.plot("predictive").draw()


def test_dishes_widen_the_interval():
    spikes = small(cells=12, dishes=3, dish_sd=0.5, cell_sd=0.1)
    widths = [
        np.log(mz.fit("calcium-hier", each, **QUICK).posterior["rate_ratio"][..., 1]).std()
        for each in (spikes, spikes.drop(columns="dish"))
    ]
    assert widths[0] > 1.5 * widths[1]


def test_doses_down_to_silence_are_ordered_counted_and_drawn():
    doses = {"conditions": "1 uM,vehicle,30 µM,100 nM", "rate_ratio": "0.1,1,0.0001,0.8"}
    fit = mz.fit("calcium-hier", small(**doses), **QUICK)
    ratio = fit.posterior["rate_ratio"]
    assert list(ratio["condition"]) == ["vehicle", "100 nM", "1 uM", "30 µM"]
    assert z_scores(np.log(ratio[..., 1:3]), np.log([0.8, 0.1])).max() < 3.5
    assert ratio[..., 3].quantile(0.975) < 0.1
    assert list(fit.plot("doses").data["dose"]) == pytest.approx([0, 0.1, 1, 30])
    fit.plot("doses").draw()
    assert (fit.definition.tables(fit)["cells"].query("condition == '30 µM'")["spikes"] == 0).all()


def test_a_few_cells_that_scatter_widely_fail_the_check_of_spread():
    tight = small(conditions="control", rate_ratio=1, cells=16, cell_sd=0.05)
    wide = small(conditions="drug", rate_ratio=1, cells=5, cell_sd=0.8, seed=2)
    fit = mz.fit("calcium-hier", pd.concat([tight, wide], ignore_index=True), **QUICK)
    assert "spread of cells" in failed(fit)
    assert "set paired=true" in " ".join(fit.notes)


def test_errors_are_named_without_the_option_and_allowed_for_with_it():
    errors = {"isi_shape": 40, "shape_sd": 0.1, "missed_share": 0.06, "false_share": 0.06}
    spikes = small(cells=2, end=900, rate_ratio="1,1", **errors)
    plain = mz.fit("calcium-hier", spikes, **QUICK)
    assert plain.diagnose().describes_data is False
    assert "detection=imperfect" in str(plain.diagnose())
    fit = mz.fit("calcium-hier", spikes, detection="imperfect", **QUICK)
    assert z_scores(np.log(fit.posterior["isi_shape"]), np.log(40)).max() < 3.5
    assert mz.compare({"plain": plain, "errors": fit})["model"].iloc[0] == "errors"
    fit.plot("doubts").draw()


def test_names_shared_between_conditions_are_one_cell_only_if_paired():
    spikes = small().assign(cell=lambda rows: (rows["cell"] - 1) % 4)
    assert prepare(spikes).series["cell"].nunique() == 8
    series = prepare(spikes, paired=True, reference="drug").series
    assert list(series["cell"]) == [0, 1, 2, 3] * 2
    assert list(series["baseline"]) == [4, 5, 6, 7, -1, -1, -1, -1]
    assert series["label"].is_unique


def test_a_switch_divides_the_spikes_and_leaves_out_the_wash_in():
    spikes = small(conditions="drug", rate_ratio=1)
    experiment = prepare(spikes.drop(columns="condition"), switch="200,260")
    assert experiment.conditions == ("before", "after")
    assert [each.window for each in experiment.trains] == [(0, 200), (260, 500)] * 4
    assert experiment.whole.spikes.size == (~spikes["time_s"].between(200, 260)).sum()


def test_each_recording_is_timed_from_its_own_start():
    spikes = small()
    moved = spikes.copy()
    moved.loc[moved["condition"] == "drug", ["time_s", "start_s", "end_s"]] += 5000
    assert prepare(moved).course == prepare(spikes).course
    assert "different times" in " ".join(prepare(moved.drop(columns="start_s")).notes)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda rows: rows.drop(columns="cell"), {}, "has no column cell"),
        (lambda rows: rows.query("cell == 1"), {}, "has 1 cell"),
        (lambda rows: rows, {"reference": "contrl"}, "control"),
        (lambda rows: rows, {"paired": True}, "no cell .* under two conditions"),
        (lambda rows: rows, {"switch": 9000}, "both before and after"),
        (lambda rows: rows, {"switch": "300,200"}, "two in order"),
    ],
)
def test_bad_experiments_get_a_clear_message(change, options, message):
    with pytest.raises(mz.InputError, match=message):
        prepare(change(small()), **options)


@pytest.mark.parametrize(
    ("labels", "doses"),
    [
        (["0", "10", "2.5"], [0, 10, 2.5]),
        (["ATP 1 mM", "control", "ATP 100uM"], [1, 0, 0.1]),
        (["1 mM", "2 mM"], []),
        (["group 1", "group 2", "group 3"], []),
        (["ATP 1 mM", "ADP 2 mM", "ATP 3 mM"], []),
        (["1 mM", "2 h", "3 mM"], []),
        (["1 mM", "2 mM", "washout"], []),
    ],
)
def test_doses_are_read_from_the_conditions_names(labels, doses):
    assert list(doses_of(labels)[0].values()) == pytest.approx(doses)
    assert in_order(labels) == [
        labels[i] for i in (np.argsort(doses) if doses else range(len(labels)))
    ]
