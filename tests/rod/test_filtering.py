import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from melanozoo.rod.cascade.equations import TABLE_1, BayesianFilter, matched_filter

CASES = [(0.1, 0.1), (0.001, 0.02), (0.3, 0.7), (0.5, 0.5), (0.9, 0.8), (0.94, 0.997)]


def test_update_is_the_forward_algorithm():
    t01, t10, likelihood = 0.2, 0.05, np.array([0.3, 0.9])
    belief = np.array([0.6, 0.4]) @ [[1 - t01, t01], [t10, 1 - t10]] * likelihood
    assert BayesianFilter(t01=t01, t10=t10).update(0.4 / 0.6, 3) == pytest.approx(
        belief[1] / belief[0]
    )


@pytest.mark.parametrize(("t01", "t10"), CASES)
@pytest.mark.parametrize(("u0", "f"), [(0, 4), (30, 0.2), (1, 1)])
def test_closed_form_equals_iteration(t01, t10, u0, f):
    odds = BayesianFilter(t01=t01, t10=t10)
    iterated = odds.iterate(u0, np.full(80, f))
    closed = odds.closed_form(np.arange(81), u0, f)
    assert closed == pytest.approx(iterated, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize(("t", "signs"), [(0.1, [-1] * 4), (0.5, [0] * 4), (0.9, [1, -1] * 2)])
def test_the_three_cases_creep_land_and_oscillate(t, signs):
    odds = BayesianFilter(t01=t, t10=t)
    gap = odds.closed_form(np.arange(1, 5), 0, 2) - odds.steady_odds(2)
    assert np.sign(gap.round(12)).tolist() == signs


def test_equation_23():
    t01, t10, f = matched_filter(np.array([1, 4, 50]))
    assert (t01, t10) == pytest.approx((0.940188, 0.996867), abs=1e-6)
    assert BayesianFilter(t01=t01, t10=t10).steady_odds(f)[0] == pytest.approx(0.80604449)
    t01, t10, f = matched_filter(4, scale=0.5)
    assert 0.5 * BayesianFilter(t01=t01, t10=t10).steady_odds(f) == pytest.approx(
        TABLE_1.steady_calcium(4)
    )


@settings(max_examples=60, deadline=None)
@given(st.floats(0.01, 0.99), st.floats(0.01, 0.99), st.floats(1, 300))
def test_any_filter_settles_where_calcium_does(t01, t10, beta):
    odds = BayesianFilter(t01=t01, t10=t10)
    settled = odds.iterate(5.0, np.full(1500, odds.likelihood_ratio(beta)))[-1]
    assert settled == pytest.approx(TABLE_1.steady_calcium(beta), rel=1e-8)


def test_time_constant_is_how_fast_a_nudge_fades():
    odds, u = BayesianFilter(t01=0.001, t10=0.003), TABLE_1.steady_calcium(1)
    left = (odds.iterate(u + 1e-6, np.full(200, odds.likelihood_ratio(1)))[-1] - u) / 1e-6
    assert odds.derived()["filter_time_constant_s"] == pytest.approx(-0.2 / np.log(left), 1e-5)
