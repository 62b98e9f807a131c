import numpy as np
import pytest
from scipy import integrate

from melanozoo.calcium.inference import gp_basis
from melanozoo.calcium.inference.gp_basis import Basis
from melanozoo.calcium.inference.stan_data import renewal_data
from melanozoo.calcium.models import constant, gp
from melanozoo.calcium.renewal.likelihood import pointwise_log_likelihood
from melanozoo.calcium.renewal.process import FAMILIES, Polyline, Renewal, Steps
from melanozoo.engines.embedded import bind
from melanozoo.engines.programs import program_path
from tests.calcium import reference
from tests.calcium.reference import SHAPES, log_rate, prepare, stan_total

# The second trial ends within a refractory period of the window's end.
TRIALS = [np.array([0.7, 1.9, 2.6, 4.4, 5.1, 6.9, 7.5]), np.array([1.3, 3.0, 3.8, 6.1, 8.2, 9.9])]
WINDOW = {"start": 0, "end": 10}
REFRACTORY = [(0, 0.0), (0.35, 0.35), ("estimate", 0.45)]
every_family = pytest.mark.parametrize("isi", SHAPES)


def numpy_total(trains, curve, shape, refractory):
    return pointwise_log_likelihood(trains, [Renewal(curve, shape, refractory)]).sum()


@every_family
@pytest.mark.parametrize("information", [0.6, 4, 60])
def test_each_density_integrates_to_one_with_mean_one_and_the_stated_cv(isi, information):
    family = FAMILIES[isi]
    shape = family.shape_for(information)

    def moment(power):
        def integrand(log_z):
            return np.exp(family.log_density(np.exp(log_z), shape) + (power + 1) * log_z)

        return integrate.quad(integrand, -60, 25, points=[-5, -1, 0, 1, 5], limit=200)[0]

    assert moment(0) == pytest.approx(1, abs=1e-8)
    assert moment(1) == pytest.approx(1, abs=1e-8)
    assert np.sqrt(moment(2) - 1) == pytest.approx(family.cv(np.array(shape)), abs=1e-7)


@every_family
@pytest.mark.parametrize("refractory", [0.0, 0.35])
def test_the_next_spike_is_seen_or_not_with_total_probability_one(isi, refractory):
    curve = Steps(np.array([0, 4.5, 6]), np.array([1.0, 0.4]))
    earlier = [0.5, 1.6, 2.5, 3.5]
    options = {"isi": isi, "refractory": refractory}

    def last_term(times, **window):
        trains = prepare(constant.MODEL, [times], **options, **window)
        (terms,) = pointwise_log_likelihood(trains, [Renewal(curve, SHAPES[isi], refractory)])
        return np.exp(terms[-1])

    seen = sum(
        integrate.fixed_quad(np.vectorize(lambda t: last_term([*earlier, t])), a, b, n=30)[0]
        for a, b in ((3.5 + refractory, 4.5), (4.5, 6))
    )
    assert seen + last_term(earlier, end=6) == pytest.approx(1, abs=1e-6)


@every_family
@pytest.mark.parametrize("refractory", [0.0, 0.35])
@pytest.mark.parametrize(("start", "end"), [(0, 10), (None, None)])
def test_numpy_matches_a_plain_likelihood(isi, refractory, start, end):
    trains = prepare(constant.MODEL, TRIALS, isi=isi, refractory=refractory, start=start, end=end)
    times = np.linspace(*trains.window, 6)
    values = np.array([0.5, 1.4, 0.8, 0.3, 1.1, 0.9])
    for curve in (Polyline(times, values), Steps(times, values[:-1])):
        settings = isi, SHAPES[isi], refractory, start, end
        expected = reference.log_likelihood(TRIALS, curve.at, times, *settings)
        assert numpy_total(trains, curve, SHAPES[isi], refractory) == pytest.approx(expected, 1e-10)


@every_family
@pytest.mark.parametrize(("option", "refractory"), REFRACTORY)
@pytest.mark.parametrize("window", [WINDOW, {}, {**WINDOW, "ends": "thesis", "silent_trials": 1}])
def test_both_stan_programs_match_numpy(isi, option, refractory, window):
    trains = prepare(gp.MODEL, TRIALS, isi=isi, refractory=option, **window)
    priors, shape = gp.MODEL.default_priors(trains), SHAPES[isi]
    shared = trains, shape, refractory
    level = log_rate(trains, 0.8, refractory)

    flat = Steps(np.array(trains.window), np.array([0.8]))
    found = stan_total(
        "calcium_constant", renewal_data(trains, priors, False), *shared, log_rate=level
    )
    assert found == pytest.approx(numpy_total(trains, flat, shape, refractory), abs=1e-8)

    basis = Basis(trains.window, cutoff=3, longest=30)
    weights = np.random.default_rng(0).normal(size=basis.sinusoids.size)
    curve = basis.curve(0.8, 0.6 * basis.sinusoids.weight_sd(1.5) * weights)
    # With no approximation to whiten by, the innovations are the weights.
    data = gp_basis.problem_on(basis, gp_basis.RoughFit(curve, 1, 1, 1), trains, priors, True).data
    values = {"innovation": weights, "log_rate": level}
    found = stan_total("calcium_gp", data, *shared, lengthscale_s=1.5, amplitude=0.6, **values)
    assert found == pytest.approx(numpy_total(trains, curve, shape, refractory), abs=1e-8)


@pytest.mark.parametrize("isi", list(SHAPES)[1:])
@pytest.mark.parametrize("tail", [1e-4, 0.4, 0.97, 1.05, 1.6, 6])
def test_stans_tail_and_its_gradient_hold_from_bursts_to_clockwork(isi, tail):
    trains = prepare(constant.MODEL, [[1, 2.01, 2.99, 4]], isi=isi, end=4 + tail)
    data = renewal_data(trains, constant.MODEL.default_priors(trains), False)
    posterior, prior = (
        bind(program_path("calcium_constant"), data | {"prior_only": i}) for i in (0, 1)
    )

    def expected(point):
        flat = Steps(np.array(trains.window), np.exp(point[:1]))
        return numpy_total(trains, flat, np.exp(point[1]), 0.0)

    for information in (0.2, 5, 150, 2000):
        point = np.log([1, trains.family.shape_for(information)])
        (total, slope), (less, less_slope) = (m.log_prob_grad(point) for m in (posterior, prior))
        differences = [(expected(point + h) - expected(point - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
        assert total - less == pytest.approx(expected(point), abs=1e-8, rel=1e-9)
        assert slope - less_slope == pytest.approx(differences, abs=2e-3, rel=2e-3)


def test_the_thesis_end_terms_are_those_of_its_equation_2_17():
    times, x, shape = TRIALS[0], 0.8, 4.0
    trains = prepare(constant.MODEL, [times], ends="thesis", **WINDOW)
    gaps = np.diff(times)
    inner = shape * x / 6 * (shape * x * gaps) ** (shape - 1) * np.exp(-shape * x * gaps)
    expected = np.log(x * np.exp(-x * times[0]) * np.exp(-x * (10 - times[-1])) * inner.prod())
    flat = Steps(np.array([0.0, 10]), np.array([x]))
    assert numpy_total(trains, flat, shape, 0.0) == pytest.approx(expected)
