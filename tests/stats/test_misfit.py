import numpy as np
import pytest

from melanozoo.stats.residuals import measure_misfit

BINS = np.arange(4000)


def test_the_misfit_is_the_rms_of_the_miss_whatever_the_noise():
    miss = np.where((BINS >= 1000) & (BINS < 2000), -1.0, 0.0)
    noisy = miss + np.random.default_rng(0).normal(0, 0.3, len(BINS))
    found = measure_misfit(noisy, np.full(len(BINS), 0.09), np.ones(len(BINS)), size=10)
    assert found.rms == pytest.approx(0.05, abs=4 * 0.3 / np.sqrt(len(BINS)) / 10)
    assert found.at_least < found.rms and 1000 <= found.place < 2000 and found.miss < 0


def test_noise_alone_is_seldom_a_sure_misfit():
    noise = np.random.default_rng(0).normal(size=(500, 100))
    sure = [measure_misfit(row, np.ones(100), np.ones(100), 1).at_least > 0 for row in noise]
    assert np.mean(sure) < 0.02
