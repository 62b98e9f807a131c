import numpy as np
import pandas as pd
import pytest
from scipy import stats

import melanozoo as mz
from tests.rod.support import QUICK, assert_recovered, check_named

FAMILY = {"flash": [300, 3000, 30000], "duration_s": 10, "sample_rate_hz": 10}


@pytest.fixture(scope="module")
def family():
    return mz.simulate("rod-cascade", **FAMILY)


@pytest.fixture(scope="module")
def cascade(family):
    return mz.fit("rod-cascade", family, **QUICK)


def test_a_family_is_recovered_and_described(family, cascade):
    assert_recovered(cascade, family)
    assert cascade.diagnose().describes_data
    assert check_named(cascade, "solver").passed
    assert not any("dim flash" in note for note in cascade.notes)


def test_the_intensity_response_curve_marks_its_half_saturation(cascade):
    layers = cascade.plot("intensity_response").layers
    marks = next(each.geom.data for each in layers if "segment" in type(each.geom).__name__)
    half = cascade.posterior["half_saturating_flash"].median(["chain", "draw"])
    assert marks["flash"].tolist() == pytest.approx(half.to_numpy())
    current = float(cascade.posterior["dark_current"].median())
    assert marks["median"].iloc[0] == pytest.approx(current / 2, rel=0.02)


def test_a_mammalian_family_of_negative_polarity_in_amperes():
    units = {"dark_current": 2e-11, "sigma": 2e-13}
    frame = mz.simulate(
        "rod-cascade", rod="mammalian", polarity="negative", sample_rate_hz=50, **units
    )
    fit = mz.fit("rod-cascade", frame, **QUICK)
    assert_recovered(fit, frame)
    assert (fit.posterior["peak_response"] < 0).all()


def test_compare_prefers_the_model_that_made_the_data(family, cascade):
    table = mz.compare({"cascade": cascade, "filter": mz.fit("rod-hmm", family, **QUICK)})
    assert table["model"].tolist() == ["cascade", "filter"]


def test_a_large_miss_fails_however_the_noise_grows_and_names_its_sweep(family):
    # An electroretinogram's b-wave, which is no rod's, in the middle sweep.
    wave = 8 * np.exp(-(((family["time_s"] - 2) / 0.8) ** 2)) * (family["sweep"] == 2)
    fit = mz.fit("rod-cascade", family.assign(response=family["response"] - wave), **QUICK)
    misfit = check_named(fit, "misfit")
    assert not (misfit.passed or misfit.advisory or fit.diagnose().describes_data)
    assert "sweep 2 (the flash of 3,000 R*)" in misfit.finding
    assert fit.diagnose().misfit == misfit.value


@pytest.mark.parametrize(
    ("protocol", "options", "message"),
    [
        ({"background": 5}, {}, "no stimulus"),
        ({"flash": 5}, {"fitted_flash": 2}, "was given its flash"),
        ({"light_per_s": 5}, {}, "before time 0"),
    ],
)
def test_bad_protocols_are_named(cascade, protocol, options, message):
    with pytest.raises(mz.InputError, match=message):
        cascade.predict(pd.DataFrame({"time_s": [-1, 0, 1], **protocol}), **options)


def test_noise_that_grew_to_cover_the_wrong_model_is_seen_through():
    fit = mz.fit("rod-hmm", mz.simulate("rod-cascade"), **QUICK)
    assert fit.posterior["slow_time_s"].median() > 2 * 0.3
    assert not check_named(fit, "shape").passed


def test_too_few_solver_steps_fail_the_sampler_check(family):
    fit = mz.fit("rod-cascade", family, solver_steps=16, **QUICK)
    assert not check_named(fit, "solver").passed


def test_mislabelled_flashes_fail_the_shape_check(family):
    wrong = family.assign(flash=family["flash"].replace({3000: 12000}))
    assert not check_named(mz.fit("rod-cascade", wrong, **QUICK), "shape").passed


def test_noise_alone_is_not_a_response():
    frame = mz.simulate("rod-cascade", flash=1e-6, duration_s=5, sample_rate_hz=10).drop(
        columns="flash"
    )
    assert not check_named(mz.fit("rod-cascade", frame, **QUICK), "response").passed


def test_data_without_noise_give_the_true_rates():
    frame = mz.simulate("rod-cascade", flash=[300, 3000], sigma=0, duration_s=6, sample_rate_hz=10)
    fit = mz.fit("rod-cascade", frame, **QUICK)
    assert float(fit.posterior["k_r"].median()) == pytest.approx(12, rel=0.01)


def test_means_of_unequal_numbers_of_trials_need_their_counts():
    parts = [
        mz.simulate("rod-cascade", **FAMILY | {"flash": flash}, sigma=0.5 / n**0.5, seed=n).assign(
            sweep=n, n_trials=n
        )
        for flash, n in [(300, 50), (3000, 10), (30000, 2)]
    ]
    counted, uncounted = pd.concat(parts), pd.concat(parts).drop(columns="n_trials")
    assert not check_named(mz.fit("rod-cascade", uncounted, **QUICK), "even_noise").passed
    fit = mz.fit("rod-cascade", counted, **QUICK)
    assert fit.diagnose().describes_data
    assert abs(fit.posterior["sigma"].mean() - 0.5) < 4 * fit.posterior["sigma"].std()


def test_fits_of_differently_averaged_data_do_not_compare(family, cascade):
    with pytest.raises(mz.InputError, match="different units"):
        mz.compare([cascade, mz.fit("rod-cascade", family, max_points=55, **QUICK)])


def test_hum_earns_a_caution(family):
    hum = family.assign(
        response=family["response"] + 0.7 * np.sin(2 * np.pi * 1.9 * family["time_s"])
    )
    assert not check_named(mz.fit("rod-cascade", hum, **QUICK), "noise").passed


def test_priors_can_make_rhodopsin_the_slower(family):
    priors = {"k_r": "lognormal(-0.5, 1)", "k_pde": "lognormal(2.5, 1)"}
    k_r = mz.fit("rod-cascade", family, priors=priors, **QUICK).posterior["k_r"]
    assert abs(k_r.mean() - 0.625) < 4 * k_r.std()


def test_an_unknown_dim_flash_leaves_the_transitions_to_the_prior():
    frame = mz.simulate("rod-hmm", flash=50, sigma=0.03, duration_s=8, sample_rate_hz=10)
    fit = mz.fit("rod-hmm", frame.drop(columns="flash"), **QUICK | {"chains": 1, "warmup": 100})
    notes = " ".join(fit.notes)
    assert "folded into the gain" in notes
    assert "only the product of flash strength, gain and dark current" in notes
    assert "t01 and t10 come from the prior" in notes
    assert not any("R*" in variable.attrs["unit"] for variable in fit.posterior.values())
    assert "does not decide the cascade's rates" in " ".join(fit.findings())
    fit.plot("predictive").draw()
    twice = mz.simulate("rod-hmm", flash=100, sigma=0, duration_s=8, sample_rate_hz=10)
    with pytest.raises(mz.InputError, match="fitted_flash"):
        fit.predict(twice)
    found = fit.predict(twice, fitted_flash=50)
    assert found["mean"].max() == pytest.approx(twice["response"].max(), rel=0.1)


@pytest.mark.slow
def test_single_photons_are_counted_from_the_variation():
    quiet = {
        "sigma": 0.003,
        "k_on": 1e-6,
        "spontaneous_rhodopsin": 0,
        "duration_s": 5,
        "sample_rate_hz": 8,
    }
    frame = mz.simulate("rod-cascade", flash=2, sweeps=200, stochastic=True, **quiet)
    fit = mz.fit("rod-cascade", frame, **QUICK)
    # The standard error of a Poisson sample's CV is about 0.04 here.
    assert check_named(fit, "trial_variation").value == pytest.approx(2**-0.5, abs=4 * 0.04)
    assert fit.group("log_likelihood").attrs["left_out_unit"].startswith("one sweep")


def test_prior_only_draws_the_prior(family):
    fit = mz.fit("rod-hmm", family, prior_only=True, **QUICK | {"draws": 1000})
    for name in ("gain", "beta_dark", "slow_fraction"):
        draws = fit.posterior[name].to_numpy()[:, ::5].ravel()
        assert stats.kstest(draws, fit.priors[name].distribution().cdf).pvalue > 1e-3


@pytest.mark.slow
def test_the_toad_mean(real_data):
    path = real_data / "rod" / "toad_dim_flash_mean.csv"
    fixed, free = (
        mz.fit("rod-cascade", path, feedback=feedback, seed=1, jobs=1, quiet=True)
        for feedback in ("fixed", "free")
    )
    for fit in (fixed, free):
        assert fit.diagnose().converged
        assert float(fit.posterior["peak_response"].mean()) == pytest.approx(0.648, rel=0.2)
        assert float(fit.posterior["time_to_peak_s"].mean()) == pytest.approx(2.07, abs=0.35)
    assert not check_named(fixed, "shape").passed
    assert check_named(free, "shape").value < check_named(fixed, "shape").value


@pytest.mark.slow
def test_the_toad_trials(real_data):
    fit = mz.fit("rod-cascade", real_data / "rod" / "toad_dim_flash_trials.csv", **QUICK)
    assert float(fit.posterior["peak_response"].mean()) == pytest.approx(0.648, rel=0.2)
    # Its failure rate suggests 0.6 isomerisations a flash; 350 trials give that to about 0.07.
    assert check_named(fit, "trial_variation").value ** -2 == pytest.approx(0.6, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("rod", ["amphibian", "mammalian"])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_default_fits_of_families_converge(rod, seed):
    frame = mz.simulate("rod-cascade", rod=rod, seed=seed)
    fit = mz.fit("rod-cascade", frame, seed=seed, quiet=True)
    assert_recovered(fit, frame)
    assert fit.diagnose().converged
    assert not fit.group("sample_stats")["diverging"].any()
