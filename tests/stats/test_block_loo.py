import numpy as np
from scipy.stats import multivariate_normal

from melanozoo.stats.criteria import block_log_densities


def test_a_block_given_the_rest_is_the_joint_over_the_rests_marginal():
    rng = np.random.default_rng(0)
    rotation, variance = rng.normal(size=(9, 9)), rng.uniform(0.5, 2, (3, 9))
    residual, block = rng.normal(size=(3, 9)), np.array([0, 0, 0, 1, 2, 2, 2, 2, 0])
    found = block_log_densities(rotation, variance, residual @ rotation.T, block)
    for draw, index in np.ndindex(3, 3):
        covariance = np.linalg.inv(rotation.T / variance[draw] @ rotation)
        rest = block != index
        joint = multivariate_normal(cov=covariance).logpdf(residual[draw])
        marginal = multivariate_normal(cov=covariance[rest][:, rest]).logpdf(residual[draw, rest])
        np.testing.assert_allclose(found[draw, index], joint - marginal, rtol=1e-7)
