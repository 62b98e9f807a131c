import numpy as np
import pandas as pd
import pytest

import melanozoo as mz
from tests.rod.support import prepare

SMALL = {"duration_s": 4, "sample_rate_hz": 10}


@pytest.fixture(scope="module")
def frame():
    return mz.simulate("rod-cascade", flash=[200, 2000], background=[0, 600], sweeps=2, **SMALL)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.assign(flash=-f["flash"]), "flash is negative"),
        (lambda f: f.assign(flash=0), "every flash is 0"),
        (lambda f: f.assign(flash=f["flash"] * (f["time_s"] == 0)), "changes within the sweep"),
        (lambda f: f.drop(columns="flash"), "backgrounds but no flash"),
        (lambda f: f.assign(sweep=(f["sweep"] + 1) // 2), "occurs twice"),
        (lambda f: f.assign(time_s=f["time_s"] * 1000), "time_ms"),
        (lambda f: f.assign(time_s=f["time_s"] + 10), "Count time from each flash"),
        (lambda f: f.assign(time_s=f["time_s"] - 10), "samples follow the flash"),
        (lambda f: f.assign(response=1.0), "never changes"),
    ],
)
def test_bad_input_is_named(frame, spoil, message):
    with pytest.raises(mz.InputError, match=message):
        prepare(spoil(frame))


def test_sweeps_are_found_without_their_column(frame):
    assert prepare(frame.drop(columns="sweep")).observed.equals(prepare(frame).observed)


def test_the_order_of_rows_does_not_matter(frame):
    shuffled = prepare(frame.sample(frac=1, random_state=1))
    for ours, theirs in zip(shuffled.ensembles, prepare(frame).ensembles, strict=True):
        assert ours.components.mean(axis=0) == pytest.approx(theirs.components.mean(axis=0))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("holding", [0, -50, 50])
def test_polarity_is_found_on_any_baseline(frame, sign, holding):
    assert prepare(frame.assign(response=sign * frame["response"] + holding)).polarity == sign


def test_a_light_file_gives_what_the_same_flash_does(tmp_path):
    path = tmp_path / "light.csv"
    pd.DataFrame({"time_s": [0, 0.01], "intensity": [20000, 0]}).to_csv(path, index=False)
    from_file = mz.simulate("rod-cascade", light_file=path, sigma=0, **SMALL)
    flash = mz.simulate("rod-cascade", flash=200, sigma=0, **SMALL)
    assert from_file["response"].to_numpy() == pytest.approx(flash["response"].to_numpy())


def test_steps_and_states_are_reachable_by_options():
    frame = mz.simulate("rod-hmm", light="step", intensity=100, states=True, duration_s=30)
    last = frame.iloc[-1]
    assert [last["calcium"], last["odds"]] == pytest.approx([0.64639480] * 2, 1e-6)


def test_stochastic_repeats_differ_by_their_photons():
    frame = mz.simulate(
        "rod-cascade", flash=100, sweeps=300, stochastic=True, states=True, duration_s=0.3
    )
    beta = frame.pivot(index="sweep", columns="time_s", values="beta")
    rise = beta[0.3] - beta[0.0]
    # Poisson photons, and the spontaneous PDE's change in that time.
    variance = rise.mean() ** 2 / 100 + 2 * 1.8e-4**2 * 2500 / 0.45 * -np.expm1(-0.45 * 0.3)
    assert rise.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 300))


@pytest.mark.parametrize(
    "options", [{"light": "file"}, {"flash": "-1"}, {"flash": ""}, {"duration_s": 1e9}, {"k_r": 0}]
)
def test_bad_simulation_options(options):
    with pytest.raises(mz.InputError):
        mz.simulate("rod-cascade", **options)
