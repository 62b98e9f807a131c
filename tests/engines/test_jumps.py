"""Jumps between transitions of NUTS, on curved ridges whose posterior is known exactly."""

import itertools

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import softmax

from melanozoo.engines import sample_posterior
from melanozoo.model import Run, StanProblem
from melanozoo.stats.mixtures import Proposal

# Each cell's x has a wide and a narrow mode, and its y follows a parabola of x.
PROGRAM = """
data { int C; array[C] vector[2] centre; vector[2] width; real spread; }
parameters { vector[C] x; real mean_x; vector[C] y; }
model {
  mean_x ~ normal(0, 2);
  x ~ normal(mean_x, spread);
  y ~ normal(square(x), 0.1);
  for (c in 1 : C) {
    target += log_mix(0.5, normal_lpdf(x[c] | centre[c, 1], width[1]),
                      normal_lpdf(x[c] | centre[c, 2], width[2]));
  }
}
"""
CENTRE, WIDTH, SPREAD = np.array([[-1.0, 2.0], [-2.0, 1.0], [-1.5, 3.0]]), np.array([0.2, 0.03]), 2


@pytest.fixture
def population(tmp_path):
    (program := tmp_path / "cells.stan").write_text(PROGRAM)
    data = {"C": len(CENTRE), "centre": CENTRE, "width": WIDTH, "spread": SPREAD}
    starts = [{"x": x, "mean_x": 0.0, "y": np.square(x)} for x in itertools.product(*CENTRE)]
    return StanProblem(program, data, starts, target_accept=0.95, jumps=True)


def exact_posterior():
    """Each combination of modes is normal: their choices, masses, and the moments of x."""
    choices = np.array(list(itertools.product((0, 1), repeat=len(CENTRE))))
    prior, log_masses, means, squares = 4 + SPREAD**2 * np.eye(len(CENTRE)), [], [], []
    for choice in choices:
        seen, total = CENTRE[np.arange(len(CENTRE)), choice], prior + np.diag(WIDTH[choice] ** 2)
        log_masses.append(stats.multivariate_normal.logpdf(seen, cov=total))
        means.append(prior @ np.linalg.solve(total, seen))
        squares.append(means[-1] ** 2 + np.diag(prior - prior @ np.linalg.solve(total, prior)))
    masses = softmax(log_masses)
    return choices, masses, masses @ means, masses @ squares


def errors_from(draws, exact):
    return abs(draws.mean() - exact) / array_stats.mcse(draws)


def test_every_combination_of_modes_is_held_in_proportion(population):
    draws = sample_posterior(population, Run(1, 4, 150, 1500))
    x, y = draws.variables["x"], draws.variables["y"]
    choices, masses, means, squares = exact_posterior()
    chosen = x > CENTRE @ [0.2, 0.8]
    found = [1.0 * (chosen == choice).all(axis=-1) for choice in choices]
    assert max(map(errors_from, found, masses)) < 4
    assert max(errors_from(own, 1 / len(choices)) for own in found) > 10  # as the cells are alone
    assert max(map(errors_from, np.moveaxis(x, -1, 0), means)) < 4
    assert max(map(errors_from, np.moveaxis(y, -1, 0), squares)) < 4
    assert errors_from(np.square(y - x**2).mean(axis=-1), 0.01) < 4
    assert min(map(array_stats.ess, found)) > 400


def test_the_draws_do_not_depend_on_the_number_of_processes(population):
    one, two = (sample_posterior(population, Run(1, 2, 30, 20, jobs=jobs)) for jobs in (1, 2))
    np.testing.assert_array_equal(one.variables["x"], two.variables["x"])


def test_a_proposal_draws_from_the_density_that_it_states():
    rng = np.random.default_rng(0)
    weight, centre, root = np.array([1.0, 3.0]), rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3))
    proposal = Proposal(weight, centre, root @ root.swapaxes(1, 2))
    points = proposal.draw(20_000, rng)
    parts = [stats.multivariate_t(*own, df=5) for own in zip(centre, proposal.scale, strict=True)]
    densities = weight[:, None] / 4 * [part.pdf(points) for part in parts]
    assert np.ptp(proposal.log_density(points) - np.log(densities.sum(axis=0))) < 1e-8
    # Only draws of the mixture give any other density a mean ratio of 1.
    other = stats.multivariate_normal(centre[1], proposal.scale[1] / 2).pdf(points)
    ratio = other / densities.sum(axis=0)
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio)
