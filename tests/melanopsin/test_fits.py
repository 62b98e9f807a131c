"""Recovery from recordings as they come, and the groups that a fit holds."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import melanozoo as mz
from melanozoo.melanopsin.results import posterior
from melanozoo.melanopsin.results.wording import findings
from melanozoo.melanopsin.simulate import ar1_noise
from tests.melanopsin.support import (
    awkward_recording,
    bin_windows,
    prepared,
    quick_fit,
    standard_scores,
    stepped_active,
    sweep_frame,
    window_means,
)
from tests.support import ROOT


def test_other_units_and_polarity_with_missing_samples():
    cell = mz.simulate("melanopsin-single", sample_rate_hz=30, sweeps=2)
    truth = {name: 1e3 * value for name, value in cell.attrs["truth"].items()}
    rng = np.random.default_rng(1)
    cell = cell.assign(time_s=(cell.time_s / 1e3).round(6), current=-1e-12 * cell.current)
    cell = cell.assign(current=cell.current.mask(rng.random(len(cell)) < 0.1))
    fit = quick_fit("single", cell.drop(index=range(400, 450)))
    assert np.abs(standard_scores(fit, truth, "rate")).max() < 4
    assert abs(standard_scores(fit, {"sigma[c01]": 20e-12}, "sigma")) < 4
    assert fit.diagnose().describes_data


def test_brief_pulses_of_rising_intensity():
    rng, rates, sweeps = (
        np.random.default_rng(2),
        {"blue_on": 900, "dark_off": 60, "dark_on": 1},
        [],
    )
    for power in (1, 2, 4, 8):
        sweep = sweep_frame([(200, 0, 0, 0), (50, 1, 0, power), (900, 0, 0, 0)], 1e-4, sweep=power)
        active = stepped_active(sweep, rates, brightest=8)
        sweeps.append(sweep.assign(current=-500 * active + ar1_noise(rng, len(sweep), 8, 0.7)))
    fit = quick_fit("single", pd.concat(sweeps, ignore_index=True))
    truth = {f"rate[cell, {name}]": rate for name, rate in rates.items()}
    assert np.abs(standard_scores(fit, truth, "rate")).max() < 4


def test_population_ratios_refer_to_the_chosen_species(population):
    cells, fit = population
    assert np.abs(standard_scores(fit, cells.attrs["truth"], "rate")).max() < 4
    rate = fit.posterior["population_rate"]
    assert np.allclose(fit.posterior["species_ratio"], rate / rate.sel(species="mouse"))
    assert (
        fit.definition.tables(fit)["shrinkage"].set_index("transition").iloc[:, 0].idxmax()
        == "dark_on"
    )


def test_simulated_peaks_are_found_within_5_nm(spectra):
    peaks = spectra.posterior["peak_nm"].median(("chain", "draw"))
    assert peaks.to_numpy() == pytest.approx([470, 560], abs=5)


def test_three_states_beat_two_on_a_sag(sagging):
    two = mz.compare(dict(zip(("two", "three"), sagging, strict=True))).loc["two"]
    assert two["elpd_diff"] < -2 * two["dse"]


@pytest.mark.parametrize(("on", "to_e"), [(100, 35), (45, 90)])
def test_one_pulse_leaves_both_solutions_in_the_draws(on, to_e):
    pulse = sweep_frame([(100, 0), (500, 1)], 1e-3)
    rates = {"blue_on": on, "dark_off": 30, "blue_to_e": to_e, "blue_from_e": 10}
    active = stepped_active(pulse, rates)
    current = 300 * active / active.max() + ar1_noise(np.random.default_rng(1), len(pulse), 3, 0.3)
    fit = quick_fit("tristate", pulse.assign(current=current))
    blue_on = fit.posterior["rate"].sel(transition="blue_on")
    tau_on = fit.posterior["tau_on_s"]
    assert 0.05 < float((blue_on > fit.posterior["rate"].sel(transition="blue_to_e")).mean()) < 0.95
    assert blue_on.quantile(0.025) < on < blue_on.quantile(0.975)
    assert tau_on.std() < 0.1 * tau_on.mean()
    assert "Two sets of rates" in " ".join(fit.notes)


def test_two_pulses_leave_no_rival():
    # In the example's noise, four times this, several per cent of the posterior is the mirror's.
    fit = quick_fit("tristate", mz.simulate("melanopsin-tristate", cells=1, sigma=5))
    assert "sets of rates" not in " ".join(fit.notes)
    assert "may be the rig's lag" not in " ".join(fit.notes)


def test_a_lag_that_may_be_the_slower_is_in_the_draws_in_proportion():
    """Without a dark rate, switching on and the lag are exactly alike, and so are their priors."""
    pulse = sweep_frame([(100, 0), (400, 1)], 1e-3)
    since_s = np.maximum(pulse["time_s"] - pulse["time_s"][100], 0)
    active = 1 - (100 * np.exp(-20 * since_s) - 20 * np.exp(-100 * since_s)) / 80
    noise = ar1_noise(np.random.default_rng(1), len(pulse), 3, 0.3)
    priors = {"blue_on": "lognormal(3, 2)", "lag_s": "lognormal(-3, 2)"}
    fit = quick_fit("single", pulse.assign(current=300 * active + noise), priors=priors, draws=500)
    is_slower = fit.posterior["rate"].sel(transition="blue_on") * fit.posterior["lag_s"] > 1
    assert float(is_slower.mean()) == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(is_slower.size))
    assert "may be the rig's lag" in " ".join(fit.notes)


def test_the_findings_give_time_constants_and_say_whether_species_differ(population, sagging):
    assert "typical mouse current" in " ".join(population[1].findings())
    assert "mouse" in population[1].findings()[-1]
    assert "sagged to" in " ".join(sagging[1].findings())
    assert "needs no model" in sagging[0].definition.still_quotable(sagging[0], [])


def test_the_findings_name_a_lag_that_rivals_the_rise(sagging, monkeypatch):
    fit = sagging[1]
    assert "a lag of" not in " ".join(findings(fit))
    slow = fit.posterior.assign(lag_s=fit.posterior["tau_on_s"])
    monkeypatch.setattr(type(fit), "posterior", slow)
    assert "That leaves out a lag of" in findings(fit)[1]


def test_a_fit_of_an_older_release_is_named_for_fitting_again(tmp_path):
    old = mz.load(ROOT / "tests" / "saved_fits" / "format-1" / "melanopsin-hier")
    samples = old.group("observed_data").to_dataframe()
    cell, metadata = samples["cell_index"], old.metadata
    species = np.array(metadata["species"])[metadata["cell_species"]][cell]
    table = samples.assign(cell=np.array(metadata["cells"])[cell], species=species)
    new = quick_fit("hier", table.drop(columns=["cell_index", "sweep_index"]), warmup=10, draws=10)
    with pytest.raises(ValueError, match=r"old was fitted by melanozoo 0\.[12]\.0\. Fit it again"):
        mz.compare({"new": new, "old": old})


def test_the_papers_choices_can_be_compared_with_ours():
    cell = mz.simulate("melanopsin-single")
    paper = quick_fit("single", cell, initial="free", noise="independent")
    assert (
        mz.compare({"paper": paper, "ours": quick_fit("single", cell)})["model"].iloc[0] == "ours"
    )


def test_the_prior_predictive_follows_the_priors_given():
    cell = mz.simulate("melanopsin-single", sample_rate_hz=1)
    priors = {"sigma": "normal(0.02, 0.01)", "blue_on": "gamma(4, 2)"}
    fit = quick_fit("single", cell, priors=priors, prior_only=True, draws=500)
    summary = fit.summary().set_index("parameter")
    for name, prior in {
        "sigma[c01]": stats.truncnorm(-2, np.inf, 0.02, 0.01),
        "rate[c01, blue_on]": stats.gamma(4, scale=0.5),
    }.items():
        error = prior.std() / np.sqrt(summary.loc[name, "ess_bulk"])
        assert summary.loc[name, "mean"] == pytest.approx(prior.mean(), abs=4 * error)
    assert "log_likelihood" not in fit.idata.children


def test_each_block_is_the_gaussian_conditional_on_all_the_rest():
    frame = awkward_recording(np.random.default_rng(4), cells=1)
    settings = {"noise": "independent", "light_timing": "rows"}
    fit = quick_fit("single", frame, warmup=30, draws=4, **settings)
    draw, terms = fit.posterior.isel(chain=1, draw=2, cell=0), fit.group("log_likelihood")
    binned = prepared("single", frame, **settings)[1].recording.binned[0]
    bins, windows = binned.bins, bin_windows(binned)
    rates, expected = draw["rate"].to_series().to_dict(), []
    for index, (_, sweep) in enumerate(frame.groupby("sweep")):
        own = bins.sweep == index
        active = window_means(sweep, rates, windows[own], 0, 0, None, 2)
        curve = draw["baseline"].item() + draw["gain"].item() * active
        sd = draw["sigma"].item() / np.sqrt(bins.count[own])
        starts = terms["block_start_s"][terms["block_sweep"] == index].to_numpy()
        block = np.searchsorted(starts, bins.start_s[own], side="right") - 1
        expected += list(np.bincount(block, stats.norm.logpdf(bins.current[own], curve, sd)))
    assert len(expected) > 15
    assert terms["current"][1, 2].to_numpy() == pytest.approx(expected, abs=1e-3)


def test_a_long_file_is_fitted_whole_and_stored_thinned(monkeypatch):
    monkeypatch.setattr(posterior, "MOST_STORED", 5_000)
    monkeypatch.setattr(posterior, "MOST_SHOWN", 2_000)
    cell = mz.simulate("melanopsin-single", sample_rate_hz=400, rho=0.8, blips=0)
    fit = quick_fit("single", cell)
    assert fit.group("observed_data").sizes["sample"] <= 2_001
    set_aside = prepared("single", cell)[1].recording.binned[0].blips
    assert fit.group("log_likelihood")["block_samples"].sum() == len(cell) - set_aside
    assert np.abs(standard_scores(fit, cell.attrs["truth"], "rate")).max() < 4
    assert fit.diagnose().describes_data

    hidden = np.setdiff1d(cell.index, fit.group("observed_data")["sample"])[-1]
    cell.loc[hidden, "current"] += 1
    with pytest.raises(ValueError, match="data"):
        mz.compare({"a": fit, "b": quick_fit("single", cell, warmup=20, draws=10)})
