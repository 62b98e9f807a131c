import numpy as np
import pytest
from scipy import integrate

from melanozoo.engines.embedded import bind
from melanozoo.stats.gp_basis import SinusoidBasis, cutoff_leaving, share_above

SPAN = (3.0, 13.0)
X = np.linspace(*SPAN, 41)
BASES = {
    "periodic": SinusoidBasis.periodic(20, np.arange(60), origin=3),
    "vanishing": SinusoidBasis.vanishing((-2, 18), 120),
    "crowded": SinusoidBasis.crowded(SPAN, cutoff=18, longest=40),
}


def covariance(waves, x, lengthscale):
    design = waves.at(x) * waves.weight_sd(lengthscale)
    return design @ design.T


def kernel(apart, lengthscale):
    return np.exp(-0.5 * (apart / lengthscale) ** 2)


@pytest.mark.parametrize(
    ("name", "lengthscale"),
    [*((name, each) for name in BASES for each in (0.3, 2.0)), ("crowded", 40.0)],
)
def test_the_waves_have_the_dense_kernel(name, lengthscale):
    exact = kernel(np.subtract.outer(X, X), lengthscale)
    # Crowded waves are a quadrature on uneven nodes; the others are exact but for their ends.
    tolerance = 0.02 if name == "crowded" else 1e-5
    np.testing.assert_allclose(covariance(BASES[name], X, lengthscale), exact, atol=tolerance)


def test_periodic_waves_have_the_wrapped_kernel():
    apart = np.subtract.outer(X, X)
    wrapped = sum(kernel(apart + 10 * turn, 4.0) for turn in range(-6, 7))
    np.testing.assert_allclose(
        covariance(SinusoidBasis.periodic(10, np.arange(9)), X, 4.0), wrapped
    )


@pytest.mark.parametrize("name", BASES)
def test_mean_and_variance_match_a_fine_grid(name):
    values = BASES[name].at(SPAN[0] + 10 * (np.arange(5000) + 0.5) / 5000)
    np.testing.assert_allclose(BASES[name].mean(SPAN), values.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(BASES[name].variance(SPAN), values.var(axis=0), atol=1e-5)


def test_the_share_above_a_frequency_is_the_tail_of_the_spectrum():
    def spectrum(frequency):
        return integrate.quad(kernel, 0, 10, (0.5,), weight="cos", wvar=frequency)[0] * 2 / np.pi

    assert share_above(3.0, 0.5) == pytest.approx(1 - integrate.quad(spectrum, 0, 3)[0])
    assert share_above(cutoff_leaving(0.01, 0.5), 0.5) == pytest.approx(0.01)


def test_stan_has_the_same_weights(tmp_path):
    (program := tmp_path / "waves.stan").write_text(
        """functions {
          #include functions/gp_basis.stan
        }
        data { int n; vector[n] frequency; vector[n] bandwidth; }
        parameters { vector[n] x; }
        model { target += dot_product(x, basis_weight_sd(frequency, bandwidth, 0.7)); }"""
    )
    waves = BASES["crowded"]
    data = {"n": waves.size, "frequency": waves.frequency, "bandwidth": waves.bandwidth}
    gradient = bind(program, data).log_prob_grad(np.zeros(waves.size))[1]
    np.testing.assert_allclose(gradient, waves.weight_sd(0.7), atol=1e-11)
