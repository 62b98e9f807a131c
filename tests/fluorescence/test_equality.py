import numpy as np
import pandas as pd
import pytest
from scipy import stats

import melanozoo as mz
from melanozoo.fluorescence.analyses.contrast import SignalContrast, contrast
from melanozoo.fluorescence.gp.frames import Frames
from melanozoo.fluorescence.gp.kernels import BumpKernel, LatentScales
from tests.fluorescence import dense

SCALES = LatentScales(0.4, 1.0, 0.3)


def trials(rng, sizes, bump=0.0, gain_sd=0.0, noise_ratio=1):
    """The second condition has a bump from about 2.5 to 3.5 s."""
    time, parts = np.arange(0, 6, 0.1), []
    for condition, size, height in zip("ab", sizes, (0, bump), strict=True):
        for trial in range(size):
            signal = np.sin(2 * time) + height * np.exp(-0.5 * ((time - 3) / 0.25) ** 2)
            noise_sd = 0.3 * (noise_ratio if condition == "a" else 1)
            value = signal * rng.lognormal(0, gain_sd) + noise_sd * (rng.exponential(size=60) - 1)
            columns = {"time_s": time, "fluorescence": value, "trial": trial}
            parts.append(pd.DataFrame(columns).assign(condition=condition))
    return pd.concat(parts, ignore_index=True)


def test_every_replicate_is_two_exact_gp_fits():
    (time, value), grid = dense.uneven_samples(), np.linspace(0.5, 9.5, 20)
    unit, first = np.arange(len(time)) % 5, np.array([True, False, True, False, False])
    pooled = BumpKernel().signal(Frames.of(time, value), SCALES)
    found = contrast(pooled, value, unit, first, grid, 99, 0.5, np.random.default_rng(0))

    def posterior(rows, y, at):
        pairs = ((time[rows],) * 2, (at, time[rows]), (at, at))
        return dense.conditional(*(dense.rbf(a, b, 0.4) for a, b in pairs), 0.3, y[rows])

    residual = value - posterior(slice(None), value, time)[0]
    assert (found.null, len(found.z)) == ("permutation", 10)
    for row, units in ((0, [0, 2]), (9, [3, 4])):
        side = np.isin(unit, units)
        (m1, v1), (m2, v2) = (posterior(rows, residual, grid) for rows in (side, ~side))
        np.testing.assert_allclose(found.difference[row], m1 - m2, atol=2e-3)
        noisiness = found.sd[row] ** 2 / (v1 + v2).diagonal()
        assert np.ptp(noisiness) < 0.01
        assert 0.6 < noisiness[0] < 1.6


def test_euler_characteristic_counts_stretches():
    z = np.array([[4, 4, 0, 3.5, -3.5, 1, 6]])
    found = SignalContrast(z, np.ones_like(z), np.ones(1), "", z, z)
    assert [found.euler(threshold)[0] for threshold in (3, 3.7, 5, 7)] == [4, 2, 1, 0]


@pytest.mark.parametrize(
    ("sizes", "gain_sd", "noise_ratio"),
    [((3, 7), 0.3, 1), ((2, 3), 0.3, 1), ((1, 1), 0, 1), ((4, 12), 0, 2)],
)
def test_null_p_values_are_not_too_small(sizes, gain_sd, noise_ratio):
    rng, p_values = np.random.default_rng(0), []
    for _ in range(150):
        table = trials(rng, sizes, gain_sd=gain_sd, noise_ratio=noise_ratio)
        time, value = table["time_s"].to_numpy(), table["fluorescence"].to_numpy()
        unit, first = np.arange(len(table)) // 60, np.arange(sum(sizes)) < sizes[0]
        pooled = BumpKernel().signal(Frames.of(time, value), SCALES)
        p_values.append(contrast(pooled, value, unit, first, time[:60], 59, 0.05, rng).p_value)
    for level in (0.05, 0.25):
        assert np.sum(np.array(p_values) <= level) <= stats.binom.ppf(0.999, 150, level)
    assert np.median(p_values) < 0.7


@pytest.mark.parametrize(
    ("sizes", "null"), [((6, 6), "permutation"), ((3, 3), "rotation"), ((1, 1), "signs")]
)
def test_finds_where_the_signals_differ(sizes, null):
    result = mz.test_equality(trials(np.random.default_rng(0), sizes, bump=3))
    assert result._contrast.null == null
    assert result.p_value <= 0.05
    largest = result.regions.loc[result.regions["z"].idxmin()]
    assert 2 < largest["start_s"] < 3 < largest["end_s"] < 4
    assert largest["difference"] < -1.5


def test_band_does_not_grow_with_the_difference():
    def width(bump):
        band = mz.test_equality(trials(np.random.default_rng(0), (8, 8), bump)).difference
        return (band["upper"] - band["lower"]).median()

    assert width(10) < 2 * width(0)


def test_band_leaves_out_zero_exactly_when_the_test_rejects():
    rng = np.random.default_rng(0)
    results = [mz.test_equality(trials(rng, (5, 5), bump)) for bump in np.linspace(0, 1, 10)]
    rejects = [result.p_value <= 0.05 for result in results]
    assert rejects == [len(result.regions) > 0 for result in results]
    assert 0 < sum(rejects) < 10


def test_frames_missing_from_one_condition_widen_the_band():
    table = trials(np.random.default_rng(0), (5, 5))
    table.loc[(table["condition"] == "b") & table["time_s"].between(2, 4), "fluorescence"] = np.nan
    band = mz.test_equality(table).difference.set_index("time_s")["sd"]
    assert band[2.8:3.2].min() > 3 * band[4.5:5.5].max()


def test_trials_without_labels_are_found_where_time_starts_again():
    table = trials(np.random.default_rng(0), (4, 5), bump=1)
    assert mz.test_equality(table.drop(columns="trial")).p_value == mz.test_equality(table).p_value


def test_each_roi_has_its_own_result_and_a_constant_one_stops_nothing():
    rng = np.random.default_rng(0)
    rois = {"same": trials(rng, (5, 5)), "other": trials(rng, (5, 5), bump=2)}
    rois["flat"] = rois["same"].assign(fluorescence=1.0)
    results = mz.test_equality(pd.concat(rois, names=["roi"]).reset_index(level=0))
    assert results["other"].p_value < 0.01
    assert results["same"].p_value == mz.test_equality(rois["same"]).p_value
    assert "is constant" in results.failures["flat"]


TABLE = trials(np.random.default_rng(0), (2, 2))
IS_B = TABLE["condition"] == "b"


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE[IS_B], {}, "the other has no rows"),
        (TABLE, {"levels": "a,c"}, "'c' has no rows"),
        (TABLE.assign(fluorescence=TABLE["fluorescence"].mask(IS_B)), {}, "'b' has no rows"),
        (TABLE.assign(condition=np.arange(240) // 60), {}, "--set levels=A,B"),
        (TABLE.assign(time_s=TABLE["time_s"] + 10 * IS_B), {}, "no time at which"),
        (TABLE, {"by": "drug"}, "no column drug"),
        (TABLE, {"alpha": 0.0001}, "cannot reach"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(mz.InputError, match=message):
        mz.test_equality(table, **options)
