"""Each check passes a right model and fails a wrong one."""

import numpy as np
import pytest
from scipy import signal

import melanozoo as mz
from tests.melanopsin.support import CLEAN, checks, quick_fit, stepped_active, sweep_frame

BRIEF = {"chains": 1, "draws": 60}


def test_two_states_are_caught_on_a_sag_that_the_band_covers(sagging):
    two, three = sagging
    assert checks(two)["coverage"].passed
    assert not two.diagnose().describes_data
    assert "sags" in checks(two)["sag"].finding
    assert "not to be quoted" in checks(two)["sag"].advice
    assert "melanopsin-tristate" in checks(two)["sag"].advice
    assert three.diagnose().describes_data
    assert three.diagnose().misfit < 0.03 < two.diagnose().misfit


def test_a_sag_of_15_per_cent_fails():
    pulse = sweep_frame([(100, 0), (400, 1), (400, 0)], 0.05)
    active = stepped_active(
        pulse, {"blue_on": 2, "dark_off": 0.3, "blue_to_e": 0.049, "blue_from_e": 0.16}
    )
    assert active[499] / active.max() == pytest.approx(0.85, abs=0.01)
    noise = np.random.default_rng(0).normal(0, 8, len(pulse))
    assert not checks(quick_fit("single", pulse.assign(current=400 * active + noise), **BRIEF))[
        "sag"
    ].passed


@pytest.mark.parametrize("blue", ["0.2-0.5,1.2-1.5", "0.2-0.5", "0.2-0.5,0.8-1.1"])
def test_a_wrong_protocol_fails_and_says_when(blue):
    pulses = sweep_frame([(200, 0), (300, 1), (700, 0), (300, 1), (500, 0)], 1e-3)
    current = -300 * stepped_active(pulses, {"blue_on": 20, "dark_off": 5})
    current += np.random.default_rng(0).normal(0, 5, len(pulses))
    trace = pulses.assign(time_s=(pulses["time_s"] + 1).round(4), current=current)
    fit = quick_fit("single", trace.drop(columns="blue"), blue=blue, **BRIEF)
    assert fit.diagnose().describes_data == blue.endswith("1.5")
    if not fit.diagnose().describes_data:
        assert "The clearest miss is at 1." in checks(fit)["residuals"].finding
        assert "light's times" in checks(fit)["residuals"].advice


def test_slow_noise_is_not_taken_for_a_wrong_curve():
    cell = mz.simulate("melanopsin-single", sample_rate_hz=20, rho=0.95, **CLEAN)
    assert quick_fit("single", cell, **BRIEF).diagnose().describes_data


def test_noise_through_an_amplifiers_filter_passes():
    cell = mz.simulate("melanopsin-single", sample_rate_hz=50, sigma=1e-3)
    white = np.random.default_rng(1).normal(0, 40, len(cell))
    cell["current"] += signal.lfilter(*signal.bessel(4, 0.4), white)
    assert quick_fit("single", cell, **BRIEF).diagnose().describes_data


def test_independent_noise_is_caught_on_correlated_noise():
    cell = mz.simulate("melanopsin-single", rho=0.8, **CLEAN)
    slow = checks(quick_fit("single", cell, noise="independent", **BRIEF))["slow_noise"]
    assert not slow.passed
    assert "noise=drift" in slow.advice


def test_a_band_that_is_too_narrow_is_caught():
    priors = {"sigma": "normal(10, 0.05)"}
    cell = mz.simulate("melanopsin-single")
    fit = quick_fit("single", cell, priors=priors, noise="independent", **BRIEF)
    assert not checks(fit)["coverage"].passed


@pytest.mark.parametrize("name", ["predictive", "residuals", "cells", "species", "new_cells"])
def test_population_plots_draw(population, name):
    assert population[1].plot(name).draw().axes


def test_spectra_draw(spectra):
    assert len(spectra.plot("spectra").draw().axes) == 2
