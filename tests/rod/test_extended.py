"""The extended cascade and sustained light, against the calibration's independent solver."""

import numpy as np
import pandas as pd
import pytest

import melanozoo as mz
from calibration.rod import Light, cascade_level, extended_level, filter_level
from melanozoo.registry import get_model
from melanozoo.rod.cascade.equations import ExtendedCascade
from melanozoo.rod.results.posterior import FlashResponses
from tests.rod.support import QUICK, assert_recovered, check_named, likelihood_of, one_draw

ROD = {"k_r": 9, "k_pde": 0.7, "beta_dark": 1.3, "gain": 0.04, "dark_current": 20}
ROD |= {"kappa": 2.5, "k_cyc": 0.2, "channel_hill": 3, "cyclase_hill": 2, "delay_s": 0.04}
TIME_S = np.arange(-10, 81) / 10
STEP = Light(0, 0, 300, 3)


def recording(lights, level=extended_level, rod=ROD, sigma=0.0, time_s=TIME_S):
    rng, sweeps = np.random.default_rng(1), []
    for number, light in enumerate(lights):
        levels = level(rod, light, time_s)
        columns = {"sweep": number, "time_s": time_s, "flash": light.flash}
        columns["background"] = light.background
        columns["light_per_s"] = light.step * ((time_s >= 0) & (time_s < light.step_end_s))
        columns["response"] = rng.normal(rod["dark_current"] * (levels[0] - levels), sigma)
        sweeps.append(pd.DataFrame(columns))
    frame = pd.concat(sweeps, ignore_index=True)
    frame.attrs["truth"] = rod
    return frame


@pytest.mark.parametrize(
    ("model", "level", "own", "options"),
    [
        ("rod-cascade", extended_level, {}, {"cascade": "extended"}),
        (
            "rod-cascade",
            extended_level,
            {"shutoff_speedup": 4},
            {"cascade": "extended", "rhodopsin_feedback": True},
        ),
        ("rod-cascade", cascade_level, {}, {}),
        ("rod-hmm", filter_level, {"t01": 0.002, "t10": 0.001}, {}),
        ("rod-hmm", filter_level, {}, {"filter": "matched"}),
    ],
)
def test_fitted_curves_are_the_independent_solvers(model, level, own, options):
    lights = [Light(30), Light(5000), Light(500, 400), STEP, Light(1000, 100, 2000, 1)]
    frame = recording(lights, level, ROD | own)
    likelihood = likelihood_of(frame, model, steps=400, **options)
    fitted = get_model(model).default_priors(likelihood.recording)
    curves = likelihood.points(one_draw({k: v for k, v in (ROD | own).items() if k in fitted}))
    for ensemble, curve in zip(likelihood.recording.ensembles, curves, strict=True):
        assert curve[0] == pytest.approx(ensemble.points[0], abs=2e-3 * np.ptp(ensemble.points))


def test_the_simulator_is_the_independent_solver():
    rod = ROD | {"shutoff_speedup": 3}
    times = {"baseline_s": 1, "duration_s": 8, "sample_rate_hz": 10}
    ours = mz.simulate(
        "rod-cascade", cascade="extended", flash=800, background=200, sigma=0, **times, **rod
    )
    theirs = recording([Light(800, 200)], rod=rod)
    change = ours["response"].to_numpy() - ours["response"][0]
    assert change == pytest.approx(theirs["response"].to_numpy(), abs=2e-3)


@pytest.mark.parametrize("light", ["step", "periodic"])
def test_simulated_light_is_fitted_from_its_own_column(light):
    frame = mz.simulate("rod-cascade", light=light, intensity=500, sigma=0)
    likelihood = likelihood_of(frame, steps=200)
    table_1 = {"k_r": 12, "k_pde": 0.625, "beta_dark": 1, "gain": 0.0396, "dark_current": 20}
    (curve,), (ensemble,) = likelihood.points(one_draw(table_1)), likelihood.recording.ensembles
    assert curve[0] == pytest.approx(ensemble.points[0], abs=1e-3 * np.ptp(ensemble.points))


def test_half_saturation_and_the_curve_are_the_independent_solvers():
    likelihood = likelihood_of(recording([Light(100), Light(1000, 300)]), cascade="extended")
    flashes, time_s = FlashResponses(likelihood, one_draw(ROD)), np.arange(-1, 3000) / 1000
    halves = flashes.measures()["half_saturating_flash"][0]
    for half, background in zip(halves, (0, 300), strict=True):
        levels = extended_level(ROD, Light(half, background), time_s)
        assert levels.min() / levels[0] == pytest.approx(0.5, abs=1e-3)
    for row in flashes.intensity_response.iloc[::5].itertuples():
        levels = extended_level(ROD, Light(row.flash, row.background), time_s)
        assert row.median == pytest.approx(20 * np.ptp(levels[: levels.argmin() + 1]), rel=5e-3)


def test_amplification_gives_the_rising_phase():
    a = ExtendedCascade.from_options(ROD).derived()["amplification"]
    # Before anything shuts off, the current falls as exp(-A flash t^2 / 2).
    lasting = ROD | dict.fromkeys(("k_r", "k_pde", "beta_dark"), 1e-4)
    level = extended_level(lasting, Light(400), np.array([0.2 + 0.04 + 0.005]))
    assert level[0] == pytest.approx(np.exp(-a * 400 * 0.2**2 / 2), rel=2e-3)


@pytest.fixture(scope="module")
def family():
    return recording([Light(50), Light(400), Light(2500), Light(800, 300)], sigma=0.1)


@pytest.fixture(scope="module")
def extended(family):
    return mz.fit("rod-cascade", family, cascade="extended", **QUICK | {"warmup": 100})


def test_an_extended_family_is_recovered_and_described(family, extended):
    assert_recovered(extended, family, ("k_r", "k_pde", "beta_dark", "kappa", "channel_hill"))
    assert extended.diagnose().describes_data and check_named(extended, "solver").passed
    assert "half-saturating flash was" in " ".join(extended.findings())


def test_flashes_predict_the_same_rods_step(extended):
    true = recording([STEP])
    found = extended.predict(true.drop(columns="response"))
    sd = (found["q97.5"] - found["q2.5"]) / 4
    assert (abs(found["mean"] - true["response"]) <= 4 * sd + 1e-3).all()
    assert sd.max() < 0.02 * true["response"].max()


def test_the_papers_cascade_fails_there_and_names_the_extended_one(family):
    fit = mz.fit("rod-cascade", family, **QUICK)
    failed = [c for c in fit.diagnose().model_checks if not (c.passed or c.advisory)]
    assert any("cascade=extended" in c.advice and "sweep" in c.finding for c in failed)
    assert "needs no model and may be quoted" in fit.definition.still_quotable(fit, failed)


def test_feedback_on_rhodopsin_needs_the_extended_cascade(family):
    with pytest.raises(mz.InputError, match="cascade=extended"):
        mz.fit("rod-cascade", family, rhodopsin_feedback=True)


@pytest.mark.slow
def test_the_toad_mean_passes(real_data):
    path = real_data / "rod" / "toad_dim_flash_mean.csv"
    fit = mz.fit("rod-cascade", path, cascade="extended", seed=1, quiet=True)
    assert fit.diagnose().converged and fit.diagnose().describes_data
    assert float(fit.posterior["peak_response"].mean()) == pytest.approx(0.648, rel=0.05)
