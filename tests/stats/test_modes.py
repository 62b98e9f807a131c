import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from melanozoo.stats.modes import optimise, with_exchanges

# The second has the first's 0 and 1 exchanged, and the third has the second's 1 and 2.
CENTRES = np.array([[0.0, 6, 12, 0], [6.5, -0.5, 12, 2], [6, 12.5, 0, -1]])
MASSES = np.array([0.01, 0.09, 0.9])


def mixture(point):
    terms = np.log(MASSES) - np.square(point - CENTRES).sum(axis=1) / 2 - 2 * np.log(2 * np.pi)
    return logsumexp(terms), softmax(terms) @ (CENTRES - point)


@pytest.mark.parametrize(("pairs", "count"), [([], 1), ([(0, 1)], 2), ([(0, 1), (1, 2)], 3)])
def test_exchanges_lead_from_mode_to_mode(pairs, count):
    found = with_exchanges(mixture, [optimise(mixture, CENTRES[0] + 0.5)], pairs)[::-1]
    np.testing.assert_allclose([mode.centre for mode in found], CENTRES[:count], atol=0.01)
    np.testing.assert_allclose(np.exp([mode.log_mass for mode in found]), MASSES[:count], rtol=0.01)
