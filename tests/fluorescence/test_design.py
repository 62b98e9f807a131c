import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import melanozoo as mz
from melanozoo.fluorescence.results.effects import FittedEffects

BAR = mz.simulate("fluorescence-anova", trials=16, frame_rate_hz=4)


@pytest.fixture(scope="module")
def half_circle():
    return mz.fit("fluorescence-anova", BAR[BAR["direction_deg"] <= 180], method="map", quiet=True)


def test_first_batch_keeps_its_distance_within_the_ranges():
    batch = mz.design(n=30, ranges="size_um:100-800,contrast:-1-1")
    unit = (batch.to_numpy() - [100, -1]) / [700, 2]
    assert ((unit >= 0) & (unit <= 1)).all()
    uniform = [pdist(points).min() for points in np.random.default_rng(0).random((200, 30, 2))]
    assert pdist(unit).min() > max(uniform)


def test_picks_are_those_of_a_plain_greedy_search(half_circle):
    batch, posterior = mz.design(half_circle, n=4), FittedEffects.of(half_circle)
    weights, time = posterior.typical_weights(posterior.data.inputs), np.unique(BAR["time_s"])
    directions = batch.uncertainty["direction_deg"].to_numpy()
    trials = [
        weights.regression.basis.at(np.column_stack([time, 0 * time + d])) for d in directions
    ]
    everywhere = np.vstack(trials)
    covariance, overlap = weights.spread @ weights.spread.T, everywhere.T @ everywhere

    def after(trial):
        cross = covariance @ trial.T
        noise = weights.scales.noise_sd**2 * np.eye(len(trial))
        return covariance - cross @ np.linalg.solve(trial @ cross + noise, cross.T)

    for pick in batch["direction_deg"]:
        totals = np.array([np.sum(after(trial) * overlap) for trial in trials])
        chosen = np.flatnonzero(directions == pick)[0]
        assert totals[chosen] < 1.005 * totals.min()
        covariance = after(trials[chosen])
    predicted = (batch.uncertainty["sd_after"] ** 2).mean()
    assert predicted == pytest.approx(totals[chosen] / len(everywhere), rel=0.02)
    assert 200 < batch["direction_deg"][0] < 340


def test_ranges_bound_the_next_batch(half_circle):
    batch = mz.design(half_circle, n=10, ranges={"direction_deg": (10, 90)})
    assert batch["direction_deg"].between(10, 90).all()
    assert batch["direction_deg"].is_unique


def test_bad_input_is_named(half_circle):
    signal = mz.fit("fluorescence-gp", BAR, method="map", quiet=True)
    for fit, options, message in (
        (signal, {}, "Fit fluorescence-anova"),
        (half_circle, {"ranges": "speed:1-2"}, "Unknown stimulus column"),
        (None, {"ranges": "speed:2-1"}, "a low and a high end"),
        (None, {"n": 0}, "number of stimuli"),
        (None, {"out": "next"}, "Name a file ending in .csv"),
    ):
        with pytest.raises(mz.InputError, match=message):
            mz.design(fit, **options)


def test_a_batch_is_a_table():
    assert isinstance(mz.design(n=3, circular="direction_deg"), pd.DataFrame)
    assert mz.design(n=12, circular="direction_deg")["direction_deg"].max() > 270
