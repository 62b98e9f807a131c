"""Missed and false spikes, against a sum over every labelling of a short train."""

import functools
import itertools

import numpy as np
import pytest
from scipy import integrate, special, stats

import melanozoo as mz
from melanozoo.calcium.inference import gp_basis
from melanozoo.calcium.inference.gp_basis import Basis
from melanozoo.calcium.inference.stan_data import renewal_data
from melanozoo.calcium.models import constant, gp
from melanozoo.calcium.renewal import likelihood
from melanozoo.calcium.renewal.process import Renewal, Steps
from tests.calcium.reference import SHORT, distribution, failed, log_rate, prepare, stan_total

SHAPES = {"gamma": 20.0, "inverse-gaussian": 15.0, "lognormal": 0.03, "weibull": 5.0}
TRAIN = np.array([0.6, 1.7, 2.05, 2.8, 5.1, 6.0, 7.2])
RATE, MISSED, FALSE = 0.95, 0.06, 0.05
WINDOWS = [{"start": 0, "end": 8}, {}, {"end": 8}]


def false_rate(intensity, refractory):
    return FALSE / (1 - FALSE) * (1 - MISSED) / (1 / intensity + refractory)


def process(isi, refractory=0.0):
    flat = Steps.flat((0, 20), RATE)
    return Renewal(flat, SHAPES[isi], refractory, MISSED, FALSE, false_rate(RATE, refractory))


def labellings(times, isi, refractory=0.0, start=None, end=None):
    """The likelihood of each choice of real spikes, with no limit on the errors in a row."""
    one, k = distribution(isi, SHAPES[isi]), np.arange(2, 30)
    sums = stats.gamma(k / one.var(), scale=one.var())
    if isi == "inverse-gaussian":
        sums = stats.invgauss(one.var() / k, scale=k**2 / one.var())

    @functools.cache
    def thinned(kind, seconds):
        first, later = (getattr(law, kind) for law in (one, sums))
        joined = MISSED ** (k - 1) @ later(RATE * (seconds - k * refractory))
        return (1 - MISSED) * (first(RATE * (seconds - refractory)) + joined)

    begin, stop = times[0] if start is None else start, times[-1] if end is None else end
    stream, listed, found = false_rate(RATE, refractory), (1 - MISSED) * RATE, {}
    for labels in itertools.product([True, False], repeat=len(times)):
        real = times[list(labels)]
        value = stream ** (len(times) - len(real)) * np.exp(-stream * (stop - begin))
        if start is None:
            value *= (1 - FALSE) / listed if labels[0] else FALSE / stream
        if len(real):
            value *= listed * np.exp(-listed * (real[0] - begin)) * thinned("sf", stop - real[-1])
            value *= np.prod([RATE * thinned("pdf", gap) for gap in np.diff(real)])
        else:
            value *= np.exp(-listed * (stop - begin))
        found[labels] = value
    return found


@pytest.mark.parametrize("isi", SHAPES)
@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize(("option", "refractory"), [(0, 0.0), ("estimate", 0.2)])
def test_numpy_and_stan_equal_the_sum_over_all_labellings(isi, window, option, refractory):
    options = {"isi": isi, "refractory": option, "detection": "imperfect", **window}
    trains = prepare(constant.MODEL, [TRAIN], **options)
    at = [process(isi, refractory)]
    (ours,) = likelihood.log_likelihood(trains, at)
    every = labellings(TRAIN, isi, refractory, **window)
    assert ours == pytest.approx(np.log(sum(every.values())), abs=1e-3)
    # What is left is the limit of two false spikes in a row, then that of four missed ones.
    allowed = [v for labels, v in every.items() if "000" not in "".join(map("{:d}".format, labels))]
    assert ours == pytest.approx(np.log(sum(allowed)), abs=10 * MISSED**5)

    assert likelihood.pointwise_log_likelihood(trains, at).sum() == pytest.approx(ours)
    data = renewal_data(trains, constant.MODEL.default_priors(trains), False)
    values = {"missed_share": [MISSED], "false_share": [FALSE]}
    values["log_rate"] = log_rate(trains, RATE, refractory)
    theirs = stan_total("calcium_constant", data, trains, SHAPES[isi], refractory, **values)
    assert theirs == pytest.approx(ours, abs=1e-7)


def test_the_gp_program_matches_numpy_on_several_trials():
    options = {"detection": "imperfect", "refractory": 0.2, "silent_trials": 1, **WINDOWS[0]}
    trains = prepare(gp.MODEL, [TRAIN, TRAIN[3:], [4.0]], **options)
    basis = Basis(trains.window, cutoff=3, longest=30)
    weights = np.random.default_rng(0).normal(size=basis.sinusoids.size)
    curve = basis.curve(RATE, 0.3 * basis.sinusoids.weight_sd(1.5) * weights)
    rough, priors = gp_basis.RoughFit(curve, 1, 1, 1), gp.MODEL.default_priors(trains)
    values = {"innovation": weights, "log_rate": np.log(RATE), "lengthscale_s": 1.5}
    values |= {"amplitude": 0.3, "missed_share": [MISSED], "false_share": [FALSE]}
    data = gp_basis.problem_on(basis, rough, trains, priors, True).data
    at = Renewal(curve, 20.0, 0.2, MISSED, FALSE, false_rate(curve.values.mean(), 0.2))
    found = stan_total("calcium_gp", data, trains, 20.0, 0.2, **values)
    assert found == pytest.approx(likelihood.log_likelihood(trains, [at])[0], abs=1e-7)
    assert found == pytest.approx(likelihood.pointwise_log_likelihood(trains, [at]).sum(), abs=1e-7)


def test_the_chance_that_each_spike_is_false_is_that_of_the_labellings():
    trains = prepare(constant.MODEL, [TRAIN], detection="imperfect", **WINDOWS[0])
    every = labellings(TRAIN, "gamma", **WINDOWS[0])
    expected = np.average(~np.array(list(every)), axis=0, weights=list(every.values()))
    found = likelihood.doubts(trains, [process("gamma")])
    assert found["false"] == pytest.approx(expected, abs=1e-3)
    assert found["missed_before"].argmax() == 4 and found["n_missed"][4] == pytest.approx(1, 0.1)


def test_the_next_listed_spike_comes_or_not_with_total_probability_one():
    def last_term(times, **window):
        trains = prepare(constant.MODEL, [times], detection="imperfect", refractory=0.2, **window)
        terms = likelihood.pointwise_log_likelihood(trains, [process("gamma", 0.2)])
        return np.exp(terms[0, -1])

    seen = integrate.fixed_quad(np.vectorize(lambda t: last_term([*TRAIN, t])), 7.2, 9.5, n=40)[0]
    assert seen + last_term(TRAIN, end=9.5) == pytest.approx(1, abs=1e-3)


def test_simulated_errors_give_uniform_residuals():
    trains = prepare(constant.MODEL, [TRAIN] * 200, detection="imperfect", start=0, end=20)
    at = process("gamma")
    listed = trains.replicate(np.random.default_rng(0), at)
    trains = prepare(constant.MODEL, listed, detection="imperfect", start=0, end=20)
    (quantiles,) = likelihood.uniform_residuals(trains, [at])
    assert stats.kstest(quantiles, "uniform").pvalue > 0.001
    assert np.std(special.ndtri(quantiles)) == pytest.approx(1, abs=4 / np.sqrt(2 * quantiles.size))


@pytest.fixture(scope="module")
def spoilt():
    """A regular train that lacks two spikes and has two too many."""
    spikes = mz.simulate("calcium-constant", isi_shape=40, end=36)
    times = spikes["time_s"].to_numpy()
    false = times[[30, 60]] + 0.1
    spikes = spikes.drop([10, 45]).reset_index(drop=True)
    spikes.loc[len(spikes)], spikes.loc[len(spikes) + 1] = false
    return spikes, times[[10, 45]], false


@pytest.mark.parametrize("model", ["calcium-constant", "calcium-gp"])
def test_the_option_recovers_the_shape_and_lists_the_errors(model, spoilt, tmp_path):
    spikes, missed, false = spoilt
    fit = mz.fit(model, spikes, detection="imperfect", **SHORT | {"chains": 1})
    logs = np.log(fit.posterior["isi_shape"])
    assert abs(logs.mean() - np.log(40)) < 3 * logs.std() < 0.8
    assert not failed(fit)
    tables = mz.load(fit.save(tmp_path / "fit", report=False)).definition.tables(fit)
    gaps = tables["doubtful_gaps"].query("probability > 0.5")
    assert len(gaps) == 2 and ((gaps["from_s"] < missed) & (missed < gaps["to_s"])).all()
    doubted = tables["doubtful_spikes"].query("probability_false > 0.5")["time_s"]
    assert doubted.to_numpy() == pytest.approx(false, abs=0.11)


@pytest.mark.parametrize("model", ["calcium-constant", "calcium-gp", "calcium-pwc"])
def test_without_the_option_a_check_names_it(model, spoilt):
    thin = {"thin": 10} if model == "calcium-pwc" else {}
    diagnosis = mz.fit(model, spoilt[0], **SHORT | {"chains": 1} | thin).diagnose()
    assert diagnosis.describes_data is False
    assert "detection=imperfect" in str(diagnosis)
    findings = " ".join(check.finding for check in diagnosis.model_checks)
    assert ("too high by roughly" in findings) == (model != "calcium-pwc")


def test_poisson_intervals_are_refused():
    with pytest.raises(mz.InputError, match="leave a Poisson train Poisson"):
        mz.fit("calcium-constant", isi="poisson", detection="imperfect")
