"""A filter's width from the noise, against kernels that are known."""

import numpy as np
import pytest
from scipy import ndimage, signal

from melanozoo.stats.noise import smoothing_sd

SAMPLES = 8000
UNFILTERED = {
    "white": lambda white: white,
    "walk": np.cumsum,
    "ar1": lambda white: signal.lfilter([1], [1, -0.9], white),
    "hum": lambda white: white + 30 * np.sin(0.2 * np.arange(SAMPLES)),
    "decay": lambda white: white + 1000 * np.exp(-np.arange(SAMPLES) / 300),
}


def white_noises(count):
    return np.random.default_rng(0).normal(size=(count, SAMPLES))


@pytest.mark.parametrize("kind", UNFILTERED)
def test_noise_that_no_filter_has_seen_shows_none(kind):
    assert not any(smoothing_sd([UNFILTERED[kind](white)]) for white in white_noises(100))


@pytest.mark.parametrize("kind", ["white", "walk", "hum"])
@pytest.mark.parametrize("sd", [1, 2, 4])
def test_a_gaussian_kernel_is_measured_to_within_a_half(kind, sd):
    trace = ndimage.gaussian_filter1d(UNFILTERED[kind](white_noises(1)[0]), sd)
    assert smoothing_sd([trace]) == pytest.approx(sd, rel=0.5)


@pytest.mark.parametrize("poles", [4, 8])
def test_so_is_an_amplifiers_bessel_filter(poles):
    bessel = signal.bessel(poles, 0.15, norm="mag")
    kernel, delay = signal.lfilter(*bessel, signal.unit_impulse(200)), np.arange(200)
    sd = np.sqrt(kernel @ delay**2 - (kernel @ delay) ** 2)
    trace = signal.lfilter(*bessel, white_noises(1)[0])
    assert smoothing_sd([trace]) == pytest.approx(sd, rel=0.5)


def test_a_short_trace_is_too_little_to_tell():
    assert smoothing_sd([ndimage.gaussian_filter1d(white_noises(1)[0, :2000], 2)]) == 0
