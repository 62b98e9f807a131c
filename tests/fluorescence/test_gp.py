import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import optimize, special, stats

import melanozoo as mz
from melanozoo.fluorescence.gp.bumps import Bumps, Regression
from melanozoo.fluorescence.gp.frames import Frames
from melanozoo.fluorescence.recording.stimuli import chirp, named_warp
from melanozoo.fluorescence.results.plot_parts import interpolated_trials
from melanozoo.fluorescence.results.posterior import Mixture
from tests.fluorescence import dense

HYPERPARAMETERS = ["lengthscale_s", "signal_sd", "noise_sd"]
PRIORS = dict(
    zip(HYPERPARAMETERS, ["lognormal(-1, 1)", "lognormal(0, 1)", "normal(0, 1)"], strict=True)
)
TIME, VALUE = dense.uneven_samples()
UNEVEN = pd.DataFrame({"time_s": TIME, "fluorescence": VALUE})


def fit_gp(data, **options):
    """The paper's model, which has exact answers. test_trials.py has the default one."""
    return mz.fit(
        "fluorescence-gp",
        data,
        **{"method": "map", "quiet": True, "jobs": 1, "noise": "plain"} | options,
    )


def checks(fit):
    return {check.name: check.passed for check in fit.diagnose().model_checks}


def log_prior(logs):
    """Of PRIORS, on the log scale."""
    return -0.5 * ((logs[0] + 1) ** 2 + logs[1] ** 2 + np.exp(2 * logs[2])) + logs[2]


@pytest.fixture(scope="module")
def quadrature():
    """Exact posterior means of the log hyperparameters, and of the signal at the first time."""
    signal, noise = np.meshgrid(np.linspace(-1.5, 1.5, 31), np.linspace(-1.7, -0.6, 31))
    densities, values = [], []
    for log_lengthscale in np.linspace(-1.8, 0.2, 41):
        kernel = dense.rbf(TIME, TIME, np.exp(log_lengthscale))
        spectrum, vectors = np.linalg.eigh(kernel)
        variance = np.exp(2 * signal[..., None]) * spectrum + np.exp(2 * noise[..., None])
        projection, logs = vectors.T @ VALUE, np.broadcast_arrays(log_lengthscale, signal, noise)
        density = -0.5 * (np.log(variance) + projection**2 / variance).sum(axis=-1)
        densities.append(density + log_prior(logs))
        first = np.exp(2 * signal) * ((projection / variance) @ (kernel[TIME.argmin()] @ vectors))
        values.append([*logs, first])
    return np.einsum("lij,lqij->q", special.softmax(densities), values)


@pytest.mark.parametrize(
    "approximation", ["basis", pytest.param("inducing", marks=pytest.mark.slow)]
)
def test_nuts_matches_quadrature(quadrature, approximation):
    settings = {"chains": 1, "warmup": 150, "draws": 400, "approximation": approximation}
    fit = fit_gp(UNEVEN, method="nuts", priors=PRIORS, baseline=0, **settings)
    draws = [np.log(fit.posterior[name]) for name in HYPERPARAMETERS]
    draws = np.array([*draws, fit.posterior["latent"][..., 0]])
    error = array_stats.mcse(draws, method="mean")
    assert (np.abs(draws.mean(axis=(1, 2)) - quadrature) < 4 * error).all()
    assert checks(fit)["approximation"]


def test_map_is_the_mode_of_the_exact_posterior():
    def loss(logs):
        kernel = np.exp(2 * logs[1]) * dense.rbf(TIME, TIME, np.exp(logs[0]))
        return -dense.log_evidence(kernel, np.exp(logs[2]), VALUE) - log_prior(logs)

    exact = np.exp(optimize.minimize(loss, [-1, 0, -1]).x)
    found = fit_gp(UNEVEN, priors=PRIORS, baseline=0).summary()["mean"].to_numpy()
    np.testing.assert_allclose(found, exact, rtol=0.005)


def test_prediction_with_and_without_noise():
    fit, new = fit_gp(UNEVEN), pd.DataFrame({"time_s": [-50, 2.0, 5.0], "fluorescence": 0.1})
    lengthscale, signal, noise = fit.summary()["mean"].to_numpy()
    pairs = ((TIME, TIME), (new["time_s"].to_numpy(), TIME), (new["time_s"].to_numpy(),) * 2)
    kernels = (signal**2 * dense.rbf(a, b, lengthscale) for a, b in pairs)
    mean, covariance = dense.conditional(*kernels, noise, VALUE - VALUE.mean())
    latent = stats.norm(mean + VALUE.mean(), np.sqrt(covariance.diagonal()))
    noisy = stats.norm(latent.mean(), np.hypot(latent.std(), noise))
    np.testing.assert_allclose(fit.predict(new)["q97.5"], latent.ppf(0.975), atol=2e-3)
    np.testing.assert_allclose(fit.predict(new, noise=True)["q2.5"], noisy.ppf(0.025), atol=2e-3)
    np.testing.assert_allclose(fit.predict(new)["log_density"], noisy.logpdf(0.1), atol=5e-3)


def test_mixture_quantiles():
    mean, sd = np.array([[0.0], [0.5], [2.0]]), np.array([[1.0], [0.4], [1.5]])
    found = Mixture(mean, sd**2, np.ones(3)).describe()
    for name, level in {"q2.5": 0.025, "median": 0.5, "q97.5": 0.975}.items():
        assert stats.norm(mean, sd).cdf(found[name]).mean() == pytest.approx(level, abs=1e-5)


def test_prior_only_ignores_the_data():
    fit = fit_gp(UNEVEN, method="nuts", priors=PRIORS, prior_only=True, chains=2, draws=300)
    logs = np.log(fit.posterior["lengthscale_s"].to_numpy())
    assert abs(logs.mean() + 1) < 4 * array_stats.mcse(logs, method="mean")
    assert abs(np.mean((logs + 1) ** 2) - 1) < 4 * array_stats.mcse((logs + 1) ** 2, method="mean")
    assert fit.posterior["latent"].std(("chain", "draw")).min() > 1


REFERENCES = {
    "bipolar_glutamate.csv": ((0.033160, 0.695207, 0.233195), -3141.430, -0.862, 0.566),
    "rgc_chirp.csv": ((2.568101, 0.021497, 0.968614), -1121.506, -1.4385, 1.019),
}


def reference_split(path):
    table = pd.read_csv(path).query("roi != 'nds'")
    table["fluorescence"] = stats.zscore(table["fluorescence"])
    order = np.random.default_rng(0).permutation(len(table))
    return table.iloc[order[: int(0.8 * len(table))]], table.iloc[order[int(0.8 * len(table)) :]]


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_values_of_the_exact_gp(real_data, name):
    (lengthscale, signal, noise), evidence, held_out, rmse = REFERENCES[name]
    train, test = reference_split(real_data / "fluorescence" / name)
    frames = Frames.of(train["time_s"].to_numpy(), train["fluorescence"].to_numpy())
    regression = Regression(frames, Bumps.of(lengthscale, frames.span))
    assert regression.log_evidence(signal**0.5, noise**0.5) == pytest.approx(evidence, abs=0.01)

    for approximation in ("basis", "inducing"):
        scored = fit_gp(train, baseline=0, approximation=approximation).predict(test)
        assert scored["log_density"].mean() == pytest.approx(held_out, abs=0.002)
        error = np.sqrt(np.mean((scored["mean"] - scored["fluorescence"]) ** 2))
        assert error == pytest.approx(rmse, abs=0.002)

    # The references have no priors. That of rgc_chirp.csv is one of two peaks, 0.09 nats apart.
    priors = dict.fromkeys(HYPERPARAMETERS, "lognormal(0, 30)")
    best = fit_gp(train, baseline=0, priors=priors).group("sample_stats")["total_log_likelihood"]
    assert evidence - 0.01 < best.item() < evidence + 0.1

    def loss(logs):
        nearby = Regression(frames, Bumps.of(np.exp(logs[0]), frames.span))
        return -nearby.log_evidence(*np.exp(logs[1:] / 2))

    reference = np.log([lengthscale, signal, noise])
    peak = optimize.minimize(loss, reference + 0.05, bounds=reference[:, None] + [-0.3, 0.3]).x
    np.testing.assert_allclose(peak, reference, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_held_out_density_of_the_full_posterior(real_data, name):
    train, test = reference_split(real_data / "fluorescence" / name)
    fit = fit_gp(train, method="nuts", baseline=0, chains=2, warmup=200, draws=200)
    held_out = fit.predict(test)["log_density"].mean()
    print(f"{name}: {held_out:.4f}")
    assert held_out == pytest.approx(REFERENCES[name][2], abs=0.02)


def test_the_plain_model_flags_real_noise_that_grows_with_the_signal(real_data):
    assert not checks(fit_gp(real_data / "fluorescence" / "bipolar_glutamate.csv"))["even_noise"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"approximation": "inducing"},
        {"method": "nuts", "chains": 1, "warmup": 60, "draws": 30},
    ],
)
def test_too_small_a_basis_fails_its_check(options):
    assert not checks(fit_gp(UNEVEN, basis_size=10, **options))["approximation"]


def test_checks_pass_clean_data_and_catch_each_fault():
    def checked(**simulation):
        return checks(fit_gp(mz.simulate("fluorescence-gp", duration_s=10, trials=8, **simulation)))

    assert all(checked().values())
    assert not checked(gain_sd=0.6, noise_sd=0.08)["independent_noise"]
    assert not checked(skew=2)["symmetric_noise"]


def test_chirp_warp_meets_the_reference_times():
    time = np.array([0, 10, 18, 20, 28, 32.0])
    warp = named_warp({"warp": "chirp"}, time)
    np.testing.assert_allclose(warp(time), [0, 3.58, 21.28, 22.73, 30.31, 32], atol=0.1)
    np.testing.assert_allclose(warp.inverse(warp(time - 1)), time - 1, atol=1e-9)


def test_warp_from_a_file_outlives_the_file(tmp_path):
    clock, table = np.arange(0, 32.001, 0.002), mz.simulate("fluorescence-gp")
    pd.DataFrame({"time_s": clock, "stimulus": 100 + 50 * chirp(clock)}).to_csv(tmp_path / "s.csv")
    fit_gp(table, warp=tmp_path / "s.csv").save(tmp_path / "fit", report=False)
    (tmp_path / "s.csv").unlink()
    fit, named = mz.load(tmp_path / "fit"), fit_gp(table, warp="chirp")
    np.testing.assert_allclose(fit.posterior["time"], np.unique(table["time_s"]))
    assert np.abs(fit.predict(table)["mean"] - named.predict(table)["mean"]).mean() < 0.005


def test_compare_shows_whether_warping_helps():
    table = mz.simulate("fluorescence-gp")
    steady = table.assign(
        fluorescence=np.sin(9 * table["time_s"]) + 0.3 * np.random.default_rng(0).normal(size=2000)
    )
    for data, winner in ((table, "warped"), (steady, "plain")):
        ranking = mz.compare({"plain": fit_gp(data), "warped": fit_gp(data, warp="chirp")})
        assert ranking["model"].iloc[0] == winner
        assert -ranking["elpd_diff"].iloc[1] > 2 * ranking["dse"].iloc[1]


def test_missing_frames_and_a_single_trial():
    table = mz.simulate("fluorescence-gp", trials=1, duration_s=10).drop(columns="trial")
    truth = pd.Series(table.attrs["truth"]).filter(like="latent").to_numpy()
    lost = table["time_s"].between(6, 7.5)
    fit = fit_gp(table.assign(fluorescence=table["fluorescence"].mask(lost)))
    pd.testing.assert_frame_equal(fit.summary(), fit_gp(table[~lost]).summary())
    found = fit.predict(table[["time_s"]])
    assert found["sd"][lost].max() > 2 * found["sd"][~lost].median()
    assert np.sqrt(np.mean((found["mean"] - truth)[~lost] ** 2)) < 0.7 * 0.15


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (UNEVEN.assign(fluorescence=2.5), {}, "is constant"),
        (UNEVEN.head(4), {}, "has 4 samples"),
        (UNEVEN.assign(time_s=1000 * TIME), {"warp": "chirp"}, "from the start of each trial"),
        (UNEVEN, {"warp": "chrip"}, "Give chirp, or a table"),
        (UNEVEN, {"prior_only": True}, "cannot show the prior"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(mz.InputError, match=message):
        fit_gp(table, **options)


def test_classical_pipeline_averages_scan_lines_then_interpolates():
    time = (np.arange(10.0)[:, None] + [-0.002, 0.002]).ravel()
    value = time.round() ** 3 + np.tile([-1, 1], 10)
    grid = np.array([2.5, 7.25])
    np.testing.assert_allclose(interpolated_trials(time, np.zeros(20, int), value, grid), [grid**3])


def test_a_mode_at_a_limit_is_not_called_converged():
    assert fit_gp(UNEVEN).diagnose().converged
    assert not fit_gp(UNEVEN.assign(fluorescence=np.sin(TIME))).diagnose().converged


def test_the_lengthscale_is_not_confined_and_its_true_limits_are_checked():
    table = mz.simulate("fluorescence-gp", duration_s=6, noise_sd=0.05)
    short = {"method": "nuts", "chains": 1, "warmup": 80, "draws": 40}
    slow = {"lengthscale_s": "lognormal(0, 0.1)"}

    def within_limits(fit):
        return {check.name: check.passed for check in fit.diagnose().sampler_checks}["limits"]

    searched, sampled = fit_gp(table, priors=slow), fit_gp(table, priors=slow, **short)
    assert not within_limits(searched)
    assert sampled.posterior["lengthscale_s"].max() < searched.metadata["limits"][0]
    assert not within_limits(fit_gp(table, basis_size=10, **short))
