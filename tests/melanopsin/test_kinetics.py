import numpy as np
import pytest
import stanli
from scipy import linalg, special

from melanozoo.locations import shipped
from melanozoo.melanopsin.kinetics.derived import measures, paper_quantities, template_width
from melanozoo.melanopsin.kinetics.rates import Scheme, govardovskii_tuning
from melanozoo.melanopsin.kinetics.relaxations import three_states, two_states
from melanozoo.melanopsin.recording.light import find_stretches
from tests.melanopsin.support import stepped_active, sweep_frame

# Rates of R to M, M to R, M to E and E to M, in each of five stretches
RANDOM = np.random.default_rng(1).lognormal(0, 2, (5, 4))
STRETCHES = {
    "random": RANDOM,
    "rates coincide, no way into E": [RANDOM[0], [1, 2, 0, 3], [0, 2, 0, 2], *RANDOM[3:]],
    "rates coincide, no way back to R": [[3, 0, 1, 2], [2, 0, 2, 0], *RANDOM[2:]],
    "rates nearly coincide": [RANDOM[0], [1, 2, 1e-18, 3 + 1e-9], [3, 1e-12, 1, 2], *RANDOM[3:]],
    "all closed": [[0, 0, 0, 0], RANDOM[0], [0, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
    "stiff": RANDOM * [1e4, 1e-3, 1e3, 1e-4],
}


@pytest.fixture(scope="module")
def light():
    frame = sweep_frame([(7, 1), (5, 0), (9, 1), (4, 0), (8, 1)], 0.13)
    sweep = np.zeros(len(frame), int)
    stretches, at = find_stretches(frame, sweep, sweep[:1], 1.0, False, "test")
    return stretches, at, frame["time_s"].to_numpy() - stretches.start_s[at]


@pytest.fixture(scope="module")
def stan_three_states():
    source = (shipped("stan") / "functions" / "melanopsin_kinetics.stan").read_text()
    return stanli.Function("three_states", stan_code=f"functions {{ {source} }} model {{}}")


def active_fraction(rates, stretches, initial, at, since):
    solve = two_states if len(rates) == 2 else three_states
    return solve(*rates[:, None], stretches, np.full((1, len(stretches)), initial)).at(at, since)[0]


@pytest.mark.parametrize("case", STRETCHES)
def test_three_states_equal_the_matrix_exponential(case, light, stan_three_states):
    stretches, at, since = light
    rates, state, expected = np.array(STRETCHES[case], float), np.array([0.8, 0.2, 0]), []
    for on, off, to_e, from_e in rates[at]:
        expected.append(state[1])
        generator = np.array([[-on, on, 0], [off, -off - to_e, to_e], [0, from_e, -from_e]])
        state = state @ linalg.expm(0.13 * generator)

    assert active_fraction(rates.T, stretches, 0.2, at, since) == pytest.approx(expected, abs=1e-8)
    level, slow_part, slow, fast_part, fast = np.transpose(
        stan_three_states(
            **dict(zip(("on", "off", "to_e", "from_e"), rates.T.copy(), strict=True)),
            duration=stretches.duration_s,
            initial=np.array([0.2]),
            opening=2 * stretches.opens_sweep,
        )
    )[:, at]
    in_stan = level + slow_part * np.exp(-slow * since) + fast_part * np.exp(-fast * since)
    assert in_stan == pytest.approx(expected, abs=1e-8)


def test_three_states_are_two_when_e_is_closed(light):
    stretches, at, since = light
    two = active_fraction(RANDOM.T[:2], stretches, 0.2, at, since)
    three = active_fraction((RANDOM * [1, 1, 0, 1]).T, stretches, 0.2, at, since)
    assert three == pytest.approx(two, abs=1e-10)


@pytest.mark.parametrize("of_e", [{}, {"blue_to_e": 35.0, "blue_from_e": 10.0}])
def test_what_physiologists_quote_can_be_read_off_the_trace(of_e):
    rates = {"blue_on": 100.0, "dark_off": 30.0} | of_e
    frame = sweep_frame([(2000, 1), (2000, 0)], 5e-5)
    trace = stepped_active(frame, rates)
    sweep = np.zeros(len(frame), int)
    pulse = find_stretches(frame, sweep, sweep[:1], 1.0, True, "test")[0].standard_pulse()
    found = measures(Scheme(tuple(rates), 2 + bool(of_e)), np.array([[*rates.values()]]), pulse)
    assert {name: x.item() for name, x in found.items()} == pytest.approx(
        {
            "peak": trace.max(),
            "time_to_peak_s": 5e-5 * trace.argmax(),
            "steady_over_peak": trace[2000] / trace.max(),
            "tau_on_s": 5e-5 * np.argmax(trace > trace.max() * (1 - 1 / np.e)),
            "tau_off_s": 5e-5 * np.argmax(trace[2000:] < trace[2000] / np.e),
        },
        rel=0.01,
    )


def test_the_papers_quantities_step_the_same_chain():
    names, step_s = ["dark_on", "dark_off", "blue_on", "green_off"], np.array([0.1])
    found = paper_quantities(np.array([[[[0.0141, 0.0398, 0.5, 0.32]]]]), names, step_s)
    c, added = found["logit_c"].ravel(), found["logit_L"].ravel()
    in_blue = linalg.expm(0.1 * np.array([[-0.5, 0.5], [0.0398, -0.0398]]))
    assert special.expit(c[0] + added[0]) == pytest.approx(in_blue[0, 1])
    # The paper's first cell, at 10 Hz
    assert c[0] == pytest.approx(-6.55, abs=0.05)
    assert found["percent_per_s"].ravel() == pytest.approx([1.4, 3.9, 38.1, 24.7], rel=0.02)
    assert found["equilibrium"].item() == pytest.approx(0.26, abs=0.005)


def test_the_template_peaks_at_its_peak_and_has_its_width():
    nm = np.arange(420, 650, 0.02)
    sensitivity = govardovskii_tuning(nm, np.array(500.0))
    assert nm[sensitivity.argmax()] == pytest.approx(500, abs=1)
    assert sensitivity.max() == pytest.approx(1, abs=0.01)
    half_height = np.ptp(nm[sensitivity > 0.5])
    assert 2.355 * template_width(np.array(500.0)) == pytest.approx(half_height, rel=0.02)
