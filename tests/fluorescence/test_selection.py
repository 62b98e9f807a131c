import numpy as np
import pandas as pd
import pytest
from scipy import stats

import melanozoo as mz
from melanozoo.fluorescence.analyses.selection import TrialShuffles

BAR = mz.simulate("fluorescence-anova", frame_rate_hz=4)


def untuned(rng):
    """A response in time, and an offset for each trial that has nothing to do with direction."""
    noise = rng.normal(0, 0.2, 24)[BAR["trial"]] + rng.normal(0, 0.1, len(BAR))
    return BAR.assign(fluorescence=np.sin(2 * BAR["time_s"]) + noise)


def test_a_tuned_cell_has_all_three_effects():
    assert set(mz.select_kernel(BAR).effects) == {"time_s", "direction_deg", "time_s:direction_deg"}


def test_an_additive_cell_has_no_interaction_even_with_frames_missing():
    rng = np.random.default_rng(0)
    value = np.sin(2 * BAR["time_s"]) + np.cos(np.radians(BAR["direction_deg"]))
    table = BAR.assign(fluorescence=rng.normal(value, 0.3)).sample(frac=0.85, random_state=rng)
    assert set(mz.select_kernel(table).effects) == {"time_s", "direction_deg"}


def test_correlated_noise_fools_chi_square_but_not_permutation():
    rng, found = np.random.default_rng(0), {"permutation": 0, "chi2": 0}
    for _ in range(8):
        table = untuned(rng)
        for test in found:
            effects = mz.select_kernel(table, test=test, effects="time_s,direction_deg").effects
            assert effects[0] == "time_s"
            found[test] += "direction_deg" in effects
    assert found["permutation"] <= stats.binom.ppf(0.999, 8, 0.01)
    assert found["chi2"] >= 5


def test_pure_noise_has_no_effects():
    table = BAR.assign(fluorescence=np.random.default_rng(0).normal(size=len(BAR)))
    assert mz.select_kernel(table).effects == []


def test_shuffles_move_trials_whole():
    time, trial = np.tile(np.arange(5) / 10, 4), np.repeat(np.arange(4), 5)
    shuffles, rng = TrialShuffles(time, trial), np.random.default_rng(0)
    permuted, shifted = shuffles.permuted(50, rng), shuffles.shifted(50, rng)
    assert (np.sort(permuted) == np.arange(20)).all()
    assert (time[permuted] == time).all()
    assert (np.ptp(trial[permuted].reshape(50, 4, 5), axis=2) == 0).all()
    assert (trial[shifted] == trial).all()
    assert (np.diff(shifted.reshape(50, 4, 5)) % 5 == 1).all()


def test_too_few_trials_are_refused():
    with pytest.raises(mz.InputError, match="3 trials, too few to permute"):
        mz.select_kernel(BAR[BAR["trial"] < 3])


def test_direction_is_selected_for_the_real_cell(real_data):
    cell = pd.read_csv(real_data / "fluorescence" / "rgc_moving_bar.csv").query("roi == 'ds'")
    assert "direction_deg" in mz.select_kernel(cell).effects
