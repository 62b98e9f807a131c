"""Drift, scatter and artefacts, against dense covariances and planted answers."""

import numpy as np
import pytest
from scipy import signal

from melanozoo.stats.noise import (
    ar1_mean_variance,
    ar1_power,
    find_blips,
    find_hum,
    independent_components,
    robust_sd,
    scatter_bands,
)

COUNT = np.array([20] * 5 + [1, 1, 1, 2, 3, 4, 6, 9, 13] + [20] * 10)
STEP = np.arange(COUNT.sum())
MEANS = np.repeat(np.eye(len(COUNT)) / COUNT, COUNT, axis=1)
APART = np.abs(STEP[:, None] - STEP)


@pytest.fixture(scope="module")
def components():
    centre = MEANS @ STEP
    return independent_components(centre, np.sqrt(MEANS @ STEP**2 - centre**2), COUNT)


def test_white_noise_and_a_walk_are_both_independent_along_the_components(components):
    of_samples = components.rotation @ MEANS
    assert of_samples @ of_samples.T == pytest.approx(np.eye(len(COUNT)), abs=1e-9)
    walk = of_samples[1:] @ np.minimum.outer(STEP, STEP) @ of_samples[1:].T
    assert walk == pytest.approx(np.diag(components.walk[1:]), abs=1e-6)


@pytest.mark.parametrize(("rho", "error_in_sd"), [(-0.3, 0.2), (0.4, 0.15), (0.7, 0.15)])
def test_ar1_noise_is_nearly_so(components, rho, error_in_sd):
    of_samples = components.rotation @ MEANS
    scale = np.sqrt(ar1_power(components.roughness, 1, rho))
    scaled = of_samples @ rho**APART @ of_samples.T / np.outer(scale, scale)
    assert np.sqrt(np.linalg.eigvalsh(scaled)) == pytest.approx(1, abs=error_in_sd)
    assert ar1_mean_variance(COUNT, 1, rho) == pytest.approx(np.diag(MEANS @ rho**APART @ MEANS.T))


@pytest.mark.parametrize("rho", [0, 0.6])
def test_the_scatter_gives_the_fast_noise_whatever_the_curve(rho):
    size = 40_000
    noise = signal.lfilter(
        [np.sqrt(1 - rho**2)], [1, -rho], np.random.default_rng(1).normal(size=size)
    )
    curve = 500 * np.sin(np.arange(size) / 900)
    first = np.arange(0, size, 100)
    sigma, found = scatter_bands(curve + 2 * noise, first, np.full(400, 100)).fit_ar1(0.99)
    assert found == pytest.approx(rho, abs=4 / np.sqrt(size))
    assert sigma == pytest.approx(2, abs=4 * 2 * np.sqrt((1 + rho**2) / (1 - rho**2) / (2 * size)))


def test_the_error_of_the_slow_power_is_its_spread_over_recordings():
    rng, rho, repeats, logs, errors = np.random.default_rng(1), 0.3, 300, [], []
    for _ in range(repeats):
        noise = signal.lfilter([1], [1, -rho], rng.normal(size=1200))
        bands = scatter_bands(noise, np.arange(0, 1200, 20), np.full(60, 20))
        sigma, found = bands.fit_ar1(0.99)
        logs.append(np.log(ar1_power(0, sigma, found)))
        errors.append(bands.slow_power_error(found))
    assert np.mean(errors) == pytest.approx(np.std(logs), rel=4 / np.sqrt(2 * repeats))


def test_blips_are_found_and_an_edge_is_not():
    values = np.random.default_rng(2).normal(size=3000) + 50 * (np.arange(3000) >= 1500)
    first = np.arange(0, 3000, 50)
    sd = robust_sd(values, first)
    assert not find_blips(values, first, sd).any()
    values[[400, 401, 402, 2222]] += 12
    assert {400, 401, 402, 2222} <= set(np.flatnonzero(find_blips(values, first, sd)))
    assert find_blips(values, first, sd).sum() < 10


def test_hum_is_found_only_where_it_is():
    time_s, first = np.arange(5000) / 1000, np.arange(0, 5000, 125)
    noise, hum = np.random.default_rng(3).normal(size=5000), np.sin(2 * np.pi * 59.9 * time_s + 1)
    assert find_hum(time_s, noise, first) is None
    hz, wave = find_hum(time_s, noise + hum, first)
    assert hz == pytest.approx(59.9, abs=0.02)
    assert np.std(wave - hum) < 0.1
