import itertools

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

from melanozoo.calcium.inference.rjmcmc import StepSampler
from melanozoo.calcium.inference.steps import StepLikelihood
from melanozoo.calcium.models import pwc
from melanozoo.calcium.renewal.likelihood import pointwise_log_likelihood
from melanozoo.calcium.renewal.process import FAMILIES
from melanozoo.model import Prior
from tests.calcium.reference import SHAPES, distribution, prepare

STANDARD_ERRORS = 4


def chain(trains, priors, draws, thin, prior_only=False):
    sampler = StepSampler(trains, trains.prior, priors, np.random.default_rng(0), prior_only)
    sampler.warm_up(2000)
    for _ in range(draws):
        sampler.advance(thin)
        yield sampler.state


def assert_mean(values, expected, its_error=0.0):
    values = np.asarray(values, float)
    error = np.hypot(
        values.std() / np.sqrt(array_stats.ess(values[None], method="mean")), its_error
    )
    assert abs(values.mean() - expected) < STANDARD_ERRORS * error


@pytest.mark.parametrize("heights", ["independent", "martingale"])
@pytest.mark.parametrize("length", [1, 20])
def test_without_the_likelihood_it_returns_its_prior(heights, length):
    spikes = 5 + length * np.array([0.1, 0.15, 0.5, 0.9])
    options = {"max_changes": 6, "height_shape": 2, "height_rate": 0.5, "isi": "poisson"}
    trains = prepare(pwc.MODEL, [spikes], start=5, end=5 + length, heights=heights, **options)
    steps = [draw.intensity for draw in chain(trains, {}, 8000, 10, prior_only=True)]

    counts = np.array([each.heights.size - 1 for each in steps])
    for count, probability in enumerate(special.softmax(stats.poisson.logpmf(range(7), 3))):
        assert_mean(counts == count, probability)

    changing = [each for each in steps if each.heights.size > 1]
    k = counts[counts > 0]
    first, last = (np.array([(each.edges[j] - 5) / length for each in changing]) for j in (1, -2))
    before, after = (np.array([each.heights[j] for each in changing]) for j in (-2, -1))
    rate = 2 / before if heights == "martingale" else 0.5
    for uniform in (
        stats.beta.cdf(first, 2, 2 * k),
        stats.beta.cdf(last, 2 * k, 2),
        stats.gamma.cdf([each.heights[0] * 0.5 for each in steps], 2),
        stats.gamma.cdf(after * rate, 2),
    ):
        for level in (0.1, 0.5, 0.9):
            assert_mean(uniform < level, level)


@pytest.mark.parametrize(
    ("isi", "heights", "refractory"),
    [("gamma", "independent", 0), ("weibull", "martingale", "estimate")],
)
def test_the_posterior_matches_importance_sampling_from_the_prior(isi, heights, refractory):
    times, end, most, size = np.array([0.4, 1.1, 1.6, 2.3, 5.9, 6.5, 7.4]), 8, 3, 400_000
    rng = np.random.default_rng(1)
    counts = rng.choice(most + 1, size, p=special.softmax(stats.poisson.logpmf(range(most + 1), 2)))
    points = rng.uniform(0, end, (size, 2 * most + 1))
    points[np.arange(2 * most + 1) > 2 * counts[:, None]] = end
    edges = np.pad(np.sort(points)[:, 1::2], [(0, 0), (1, 1)], constant_values=(0, end))
    levels = rng.gamma(2, 0.5, (size, most + 1))
    levels = levels.cumprod(axis=1) if heights == "martingale" else levels
    shape = rng.lognormal(np.log(SHAPES[isi]), 0.3, size)
    dead = rng.gamma(3, 0.05, size) if refractory else np.zeros(size)

    def area(time):
        return (levels * np.diff(np.minimum(edges, np.reshape(time, (-1, 1))))).sum(axis=1)

    def intensity(time):
        return levels[np.arange(size), (edges[:, 1:] <= time).sum(axis=1)]

    allowed = dead < np.diff(times).min()
    dead = dead * allowed
    levels *= (len(times) / end / (1 - dead / np.diff(times).mean()))[:, None]
    law = distribution(isi, shape)
    log_weights = sum(np.log(intensity(time)) for time in times) - area(times[0])
    for before, after in itertools.pairwise(times):
        log_weights += law.logpdf(area(after) - area(before + dead))
    log_weights += law.logsf(area(end) - area(times[-1] + dead))
    weights = special.softmax(np.where(allowed, log_weights, -np.inf))

    options = {"mean_changes": 2, "max_changes": most, "height_shape": 2}
    options |= {"isi": isi, "heights": heights, "refractory": refractory}
    trains = prepare(pwc.MODEL, [times], start=0, end=end, **options)
    priors = {"isi_shape": Prior("lognormal", np.log(SHAPES[isi]), 0.3)}
    priors |= {"refractory_s": Prior("gamma", 3, 20)} if refractory else {}
    draws = list(chain(trains, priors, 5000, 20))
    pairs = [
        ([draw.intensity.heights.size - 1 for draw in draws], counts),
        ([draw.shape + draw.refractory for draw in draws], shape + dead),
        *(([draw.intensity.at(t) for draw in draws], intensity(t)) for t in (1.0, 4.0, 7.0)),
        *[([draw.refractory for draw in draws], dead)] * bool(refractory),
    ]
    for ours, theirs in pairs:
        mean = weights @ theirs
        assert_mean(ours, mean, np.sqrt(weights**2 @ (theirs - mean) ** 2))


@pytest.mark.parametrize("isi", SHAPES)
@pytest.mark.parametrize("window", [{}, {"start": 0, "end": 25, "silent_trials": 1}])
def test_the_running_likelihood_stays_that_of_the_state(isi, window):
    rng = np.random.default_rng(2)
    trials = [rng.uniform(0.2, 1.3, 15).cumsum() for _ in range(3)]
    trials = [*(times + 4 for times in trials), [0.1], [24.9]]  # lone spikes set the window
    trains = prepare(pwc.MODEL, trials, isi=isi, refractory="estimate", **window)
    sampler = StepSampler(trains, trains.prior, pwc.MODEL.default_priors(trains), rng)
    sampler.warm_up(40)
    for _ in range(40):
        sampler.advance(13)
        state = sampler.state
        counts = np.diff([tally[0] for tally in sampler.tallies])
        total = sampler.likelihood.total + counts @ np.log(sampler.heights)
        assert total == pytest.approx(pointwise_log_likelihood(trains, [state]).sum())
    assert sampler.accepted["birth"] + sampler.accepted["run"] > 0


def test_a_move_evaluates_only_the_intervals_that_it_touches(monkeypatch):
    sizes = []
    density = FAMILIES["gamma"].log_density
    monkeypatch.setattr(
        FAMILIES["gamma"], "log_density", lambda z, shape: sizes.append(z.size) or density(z, shape)
    )
    times = np.arange(1000) + np.random.default_rng(3).uniform(0.1, 0.9, 1000)
    likelihood = StepLikelihood(prepare(pwc.MODEL, [times], start=0, end=1000))
    likelihood.propose_all([0, 1000], [1.0], 4.0, 0.0)
    likelihood.accept()
    likelihood.propose([0, 500, 505, 1000], [1.0, 2.0, 1.0], 500, 505)
    assert sizes == [999, 6]
