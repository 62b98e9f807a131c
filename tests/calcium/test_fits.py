import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import stats

import melanozoo as mz
from melanozoo.calcium.models import constant
from melanozoo.calcium.renewal.likelihood import maximum_likelihood
from melanozoo.calcium.simulate import cosines
from tests.calcium.reference import SHAPES, SHORT, distribution, failed, prepare, z_scores

WINDOW = {"start": 0, "end": 20}
MODELS = ["calcium-constant", "calcium-gp", "calcium-pwc"]


def fit(model, spikes, **options):
    thin = {"thin": 30} if model == "calcium-pwc" else {}
    return mz.fit(model, spikes, **SHORT | thin | options)


@pytest.fixture(scope="module")
def cosine_fits():
    spikes = mz.simulate("calcium-gp", intensity="cosines", isi_shape=10)
    return {model: fit(model, spikes, **WINDOW) for model in MODELS}


@pytest.mark.parametrize("model", MODELS)
def test_the_thesis_constant_case_is_recovered(model):
    fitted = fit(model, mz.simulate("calcium-constant", intensity=2, isi_shape=10), **WINDOW)
    assert z_scores(fitted.posterior["intensity"], 2).max() < 3.5
    assert z_scores(fitted.posterior["isi_shape"], 10) < 3
    assert fitted.posterior["mean_intensity"].std() < 0.15
    assert not failed(fitted)


@pytest.mark.parametrize("model", MODELS[1:])
def test_the_thesis_cosines_are_recovered(cosine_fits, model):
    posterior = cosine_fits[model].posterior
    truth = cosines(posterior["time"])
    assert (z_scores(posterior["intensity"], truth) < 2.5).mean() > 0.8
    assert np.corrcoef(posterior["intensity"].mean(("chain", "draw")), truth)[0, 1] > 0.9
    assert z_scores(posterior["isi_shape"], 10) < 3
    assert not failed(cosine_fits[model])


def test_a_constant_rate_is_rejected_and_ranked_last_for_the_cosines(cosine_fits):
    assert {"spike counts over time", "serial correlation"} <= failed(cosine_fits[MODELS[0]])
    assert mz.compare(cosine_fits)["model"].iloc[-1] == "calcium-constant"


def test_the_wrong_family_is_rejected_and_ranked_last():
    spikes = mz.simulate("calcium-constant", isi="lognormal", isi_shape=0.2, end=400)
    families = ("poisson", "weibull", "lognormal")
    fits = {isi: fit("calcium-constant", spikes, isi=isi) for isi in families}
    assert list(mz.compare(fits)["model"]) == list(families)[::-1]
    assert "interval distribution" in failed(fits["poisson"])
    assert not failed(fits["lognormal"])


def test_short_trials_pass_the_checks_though_their_long_intervals_are_cut_off():
    spikes = mz.simulate("calcium-constant", isi="poisson", end=1.5, trials=300)
    silent = 300 - spikes["trial"].nunique()
    fitted = fit("calcium-constant", spikes, isi="poisson", start=0, end=1.5, silent_trials=silent)
    assert fitted.metadata["maximum_likelihood"]["mean_intensity"] == pytest.approx(
        len(spikes) / 450
    )
    assert not failed(fitted)


def test_a_poisson_train_has_the_conjugate_posterior():
    spikes = mz.simulate("calcium-constant", isi="poisson")
    options = {"isi": "poisson", "priors": {"intensity": "gamma(6, 5)"}, "draws": 1000}
    draws = fit("calcium-constant", spikes, **options, **WINDOW).posterior["mean_intensity"]
    uniform = stats.gamma.cdf(draws, 6 + len(spikes), scale=1 / 25)
    for level in (0.1, 0.5, 0.9):
        size = array_stats.ess((uniform < level).astype(float), method="mean")
        assert abs(np.mean(uniform < level) - level) < 4 * np.sqrt(level * (1 - level) / size)


@pytest.mark.parametrize("model", MODELS)
def test_a_refractory_period_is_recovered(model):
    spikes = mz.simulate(model, intensity=3, isi_shape=2, refractory=0.25, trials=3)
    posterior = fit(model, spikes, refractory="estimate", **WINDOW).posterior
    assert z_scores(posterior["refractory_s"], 0.25) < 3.5
    assert posterior["refractory_s"].std() < 0.05
    assert z_scores(posterior["mean_spike_rate"], 1 / (0.25 + 1 / 3)) < 3.5


@pytest.mark.parametrize("model", MODELS[:2])
def test_prior_only_returns_the_prior(model):
    priors = {"intensity": "lognormal(3, 0.5)", "isi_shape": "lognormal(-1, 0.3)"}
    posterior = mz.fit(model, prior_only=True, priors=priors, **SHORT).posterior
    level = posterior.get("typical_intensity", posterior["mean_intensity"])
    for draws, mean, sd in ((level, 3, 0.5), (posterior["isi_shape"], -1, 0.3)):
        logs = np.log(draws.to_numpy())
        assert abs(logs.mean() - mean) < 4 * sd / np.sqrt(array_stats.ess(logs, method="mean"))


def test_chains_do_not_depend_on_the_number_of_processes():
    one, two = (
        mz.fit("calcium-pwc", **SHORT | {"draws": 20, "warmup": 5, "jobs": n}) for n in (1, 2)
    )
    assert one.posterior.equals(two.posterior)


def test_maximum_likelihood_matches_scipy():
    times = mz.simulate("calcium-constant", isi_shape=3, refractory=0.3, end=200)["time_s"]
    for option, fixed in ((0, {"floc": 0}), ("estimate", {"loc": 0.25})):
        shape, refractory, scale = stats.gamma.fit(np.diff(times), 3, **fixed)
        found = maximum_likelihood(prepare(constant.MODEL, [times], refractory=option))
        ours = found["isi_shape"], found["mean_intensity"], found.get("refractory_s", 0)
        assert ours == pytest.approx((shape, 1 / (shape * scale), refractory), rel=2e-3)


def test_no_maximum_likelihood_is_claimed_where_none_exists():
    times = mz.simulate("calcium-constant", isi_shape=0.6, refractory=0.3, end=100)["time_s"]
    assert not maximum_likelihood(prepare(constant.MODEL, [times], refractory="estimate"))


@pytest.mark.parametrize("isi", SHAPES)
def test_simulated_intervals_follow_their_family(isi):
    spikes = mz.simulate("calcium-gp", isi=isi, isi_shape=SHAPES[isi], refractory=0.1, end=2000)
    times = spikes["time_s"].to_numpy()

    def area(t):
        return 4 * np.sin(t / 2) + 4 * np.sin(t / 4) + 2.8 * t

    rescaled = area(times[1:]) - area(times[:-1] + 0.1)
    assert stats.kstest(rescaled, distribution(isi, SHAPES[isi]).cdf).pvalue > 0.001


def test_the_histogram_of_a_thousand_trains_follows_the_intensity():
    spikes = mz.simulate("calcium-gp", intensity="cosines", isi_shape=10, trials=1000)
    edges = np.linspace(0, 20, 81)
    area = 4 * np.sin(edges / 2) + 4 * np.sin(edges / 4) + 2.8 * edges
    settled = area[:-1] > 2
    counts, expected = np.histogram(spikes["time_s"], edges)[0], 1000 * np.diff(area)
    # Poisson standard errors, which are a little wide for regular trains.
    errors = ((counts - expected) / np.sqrt(expected))[settled]
    assert np.abs(errors).max() < 4
    assert np.mean(errors**2) < 1


GOOD = [1.0, 2.1, 2.9, 4.2, 5.0, 6.3]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([*GOOD, 4.2], {}, "rows 4 and 7: two spikes are tied at 4.2 s, which isi=gamma forbids"),
        ([*GOOD, 4.2], {"isi": "poisson", "refractory": 0.1}, "a refractory period forbids"),
        (GOOD, {"end": 5.5}, "row 6: .* 1 spike outside the window.* 6.3 s is after end=5.5"),
        (GOOD, {"start": 2.5}, "row 1: .* 2 spikes outside the window.* before start=2.5"),
        (GOOD, {"start": 7, "end": 0}, "starts at 7 s and ends at 0 s"),
        (GOOD[:3], {}, "too short to fit"),
        (GOOD, {"refractory": 0.9}, "0.8 s apart, within the refractory period"),
        (GOOD, {"refractory": "soon"}, "or the word estimate"),
        (GOOD, {"silent_trials": 2}, "need a window"),
        ([1, 2, 3, 4, 5], {}, "no variation"),
        ([2, 2, 2, 2], {"isi": "poisson"}, "all the spikes are tied"),
    ],
)
def test_bad_trains_get_a_clear_message(times, options, message):
    with pytest.raises(mz.InputError, match=message):
        mz.fit("calcium-constant", pd.DataFrame({"time_s": times}), quiet=True, **options)


@pytest.mark.parametrize("model", MODELS)
def test_poisson_intervals_may_be_tied(model):
    fitted = fit(model, pd.DataFrame({"time_s": [*GOOD, 4.2]}), isi="poisson", draws=20)
    assert np.isfinite(fitted.group("log_likelihood")["spikes"]).all()


def test_bad_cells_do_not_stop_the_others():
    cells = {"tied": [*GOOD, 4.2], "a": GOOD, "short": [1, 2], "late": [*GOOD, 9], "b": GOOD[1:]}
    spikes = pd.Series(cells, name="time_s").rename_axis("cell").explode().astype(float)
    batch = fit("calcium-constant", spikes.reset_index(), end=7)
    assert list(batch) == ["a", "b"]
    for cell, message in {"tied": "tied", "short": "too short", "late": "outside"}.items():
        assert message in batch.failures[cell]
    assert set(batch.plot("slopes").data["cell"]) == {"a", "b"}
    batch.plot("rates").draw()


def test_the_saved_steps_are_those_of_the_posterior_and_find_the_jumps():
    fitted = fit("calcium-pwc", None)
    steps, posterior = fitted.group("steps"), fitted.posterior
    assert np.array_equal(steps["height"].count("step") - 1, posterior["n_changes"])
    chance = posterior["change_probability"].mean(("chain", "draw"))
    for jump in (20 / 3, 40 / 3):
        assert (abs(steps["begin_s"] - jump) < 0.7).any("step").mean() > 0.9
        assert chance.sel(time=slice(jump - 0.7, jump + 0.7)).sum() > 0.9
    assert chance.sel(time=slice(8, 12)).sum() < 0.3


def test_the_default_heights_do_not_pull_a_long_refractory_period_down():
    spikes = mz.simulate("calcium-constant", intensity=7, isi_shape=3, refractory=0.85, end=26)
    medians = [
        np.median(fit(model, spikes, refractory="estimate", draws=draws).posterior["refractory_s"])
        for model, draws in (("calcium-constant", 8000), ("calcium-pwc", 2500))
    ]
    assert medians[1] == pytest.approx(medians[0], abs=0.05)


def test_each_trial_has_its_own_end_and_a_blank_row_is_a_silent_trial():
    rows = [("a", time, 10) for time in GOOD] + [("b", 15, 30), ("c", np.nan, 60)]
    spikes = pd.DataFrame(rows, columns=["trial", "time_s", "end_s"])
    for counted_again in (0, 1):
        options = {"isi": "poisson", "start": 0, "silent_trials": counted_again}
        fitted = fit("calcium-constant", spikes, **options)
        assert fitted.metadata["maximum_likelihood"]["mean_intensity"] == pytest.approx(0.07, 1e-5)
    assert fitted.plot().layers[0].geom.data["end"].max() == 60
    with pytest.raises(mz.InputError, match="rows 1 and 7: one train has two ends"):
        fit("calcium-constant", spikes.dropna().drop(columns="trial"))


def test_silent_trials_among_regular_ones_are_named_as_the_cause():
    rng = np.random.default_rng(0)
    times = [np.cumsum(rng.gamma(40, 1 / 40, 15)) for _ in range(3)] + [[np.nan]] * 3
    spikes = pd.concat(pd.DataFrame({"time_s": t, "trial": n}) for n, t in enumerate(times))
    regular = fit("calcium-constant", spikes, start=0, end=18)
    assert "3 of the 6 trials had no spike" in str(regular.diagnose())
    rates = fit("calcium-constant", spikes, start=0, end=18, isi="poisson").posterior
    assert z_scores(rates["mean_intensity"], 45 / 108) < 1
