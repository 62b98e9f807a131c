"""The two stages against quadrature, and their pieces against plain SciPy."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import logsumexp, softmax

from melanozoo.engines import Density
from melanozoo.model import Prior, Run
from melanozoo.population.hierarchy import Hierarchy, LogNormals
from melanozoo.population.joint import Scatter, resampled, smoothed
from melanozoo.population.second_stage import Evidence, population_problem, without_prior
from melanozoo.population.stages import sample_prior
from melanozoo.stats import mixtures
from tests.population.support import MEAN_PRIOR, SD_PRIOR, Cell, Exact, fitted, hierarchy_of

RUN = Run(1, 4, 300, 1000)
# A lone cell and a pair with two solutions each, and cells that say more or less of their value
GROUPS = [
    [Cell((-1, 2), share=0.85)],
    [Cell((-2, 1.5)), Cell((-1.7, 1.6), share=0.3)],
    [
        Cell((x, x), width)
        for x, width in ((0.2, 0.05), (0.7, 0.05), (0.5, 0.5), (-1, 1), (0.3, 0.1))
    ],
]


def assert_is_exact(groups, joint, mean_prior=MEAN_PRIOR):
    """Within 4 Monte Carlo standard errors, which include those of the cells' own draws."""
    exact, of_cells = Exact(groups, mean_prior), joint.error_shares.sum(axis=0).clip(0)

    def assert_mean(draws, expected, first_stage):
        error = np.sqrt(array_stats.mcse(draws) ** 2 + first_stage * draws.var())
        assert abs(draws.mean() - expected) < 4 * error

    assert_mean(joint.population.cell_sd[..., 0], (exact.of_sd * exact.sds).sum(), of_cells[-1])
    for group, mass in enumerate(exact.of_groups):
        draws, centre = joint.population.log_mean[:, :, group, 0], (mass * exact.means).sum()
        assert_mean(draws, centre, of_cells[group])
        assert_mean(
            (draws - centre) ** 2, (mass * (exact.means - centre) ** 2).sum(), of_cells[group]
        )
    values = joint.of_cells("reported")["log_value"]
    cells = [(group, cell) for group, own in enumerate(groups) for cell in own]
    for index, (group, cell) in enumerate(cells):
        ess = joint.cell_mixing(index, joint.samples[index].overall).ess_bulk.item()
        assert_mean(values[..., index], exact.mean_of_cell(group, cell), 1 / ess)
    assert np.abs(joint.of_cells("carried")["follower"] - values).max() < 0.06


@pytest.mark.parametrize("mean_prior", [MEAN_PRIOR, Prior("gamma", 1.2, 0.6)], ids=str)
def test_every_solution_of_every_group_is_held_in_proportion(mean_prior):
    joint = fitted(GROUPS, RUN, mean_prior)
    assert_is_exact(GROUPS, joint, mean_prior)
    for group in (0, 1):
        is_low = 1.0 * (joint.population.log_mean[:, :, group, 0] < 0)
        assert 0.05 < is_low.mean() < 0.95 and array_stats.ess(is_low) > 1000


def test_the_cells_own_draws_correct_a_mixture_that_fits_them_poorly(monkeypatch):
    monkeypatch.setattr(mixtures, "_MOST_COMPONENTS", 1)
    groups = [[Cell((0, 1), share=0.8), Cell((0.1, 0.9), share=0.7), Cell((0.2, 0.2))]]
    assert_is_exact(groups, fitted(groups, RUN))


def test_a_cells_far_lighter_mode_wins_where_it_agrees_with_the_other_cells():
    alike = [Cell((x, x), 0.03) for x in np.linspace(-0.1, 0.1, 12)]
    groups = [[*alike, Cell((0, 3), 0.03, share=np.exp(-12))]]
    joint = fitted(groups, RUN)
    assert_is_exact(groups, joint)
    assert np.median(joint.population.cell_sd) < 0.15


def test_a_cell_far_from_the_others_is_pulled_in_beyond_its_first_draws():
    alike = [Cell((x, x), 0.03) for x in np.linspace(-0.3, 0.3, 40)]
    groups = [[*alike, far := Cell((4, 4), 0.45)]]
    exact, fits = Exact(groups), [fitted(groups, Run(seed, 4, 300, 1000)) for seed in range(1, 7)]
    # The sd between cells has a long tail here, so the error is taken from the repeats.
    for found, expected in (
        ([own.population.cell_sd.mean() for own in fits], (exact.of_sd * exact.sds).sum()),
        (
            [own.of_cells("reported")["log_value"][..., -1].mean() for own in fits],
            exact.mean_of_cell(0, far),
        ),
    ):
        assert abs(np.mean(found) - expected) < 4 * stats.sem(found)
    assert min(own.efficiency[-1] for own in fits) > 0.1


def test_many_cells_are_sampled_under_what_the_first_of_them_show():
    places = np.random.default_rng(0).normal(0, 0.2, 90)
    groups = [
        [Cell((x, x), 0.15) for x in own] for own in (places[:86], places[86:89], places[89:])
    ]
    joint = fitted(groups, RUN)
    assert_is_exact(groups, joint)
    assert np.median(joint.efficiency) > 0.8


def test_a_value_that_the_cells_hardly_inform_keeps_its_prior():
    groups = [[Cell((0, 0), 30)] * 12]
    joint = fitted(groups, RUN)
    assert_is_exact(groups, joint)
    assert joint.population.log_mean.std() == pytest.approx(2, rel=0.1)


def test_the_prior_alone_has_every_group_and_cell():
    population, _, logs = sample_prior(hierarchy_of(GROUPS), RUN)
    scores = (logs - population.log_mean[:, :, [0, 1, 1, 2, 2, 2, 2, 2]]) / population.cell_sd[
        :, :, None
    ]
    assert abs(np.square(scores).mean() - 1) < 4 * np.sqrt(2 / scores.size)
    for draws, expected in (
        (population.log_mean[:, :, 0, 0] ** 2, 4),
        (population.cell_sd[..., 0], 0.25),
    ):
        assert abs(draws.mean() - expected) < 4 * array_stats.mcse(draws)


def covariances(rng, count, size, scale):
    root = scale * rng.normal(size=(count, size, 3 * size)) / np.sqrt(3 * size)
    return root @ root.swapaxes(1, 2)


def log_mixture(log_weight, centres, spreads, at):
    parts = [
        stats.multivariate_normal.logpdf(at, *own) for own in zip(centres, spreads, strict=True)
    ]
    return logsumexp(np.transpose(parts) + log_weight, axis=-1)


def test_evidence_times_the_interim_prior_is_the_mixture():
    rng, prior = np.random.default_rng(0), LogNormals(np.array([1.0, -2, 0]), np.array([0.5, 2, 1]))
    mixture = mixtures.NormalMixture(
        np.array([0.3, 0.7]), rng.normal(size=(2, 3)), covariances(rng, 2, 3, 0.5)
    )
    z = rng.normal(size=(20, 3))
    logs = prior.centre + prior.sd * z
    ours = log_mixture(*without_prior(mixture, prior)[:3], logs) + prior.log_density(logs).sum(
        axis=1
    )
    assert np.ptp(ours - log_mixture(np.log(mixture.weight), *mixture[1:], z)) < 1e-8


def test_stans_likelihood_is_that_of_scipy():
    rng, size, cell_group = np.random.default_rng(0), 3, np.array([0, 1, 0, 0])
    hierarchy = Hierarchy("xyz", "ab", cell_group, [MEAN_PRIOR] * size, [SD_PRIOR] * size)
    evidence = [
        Evidence(
            rng.normal(size=k),
            x := rng.normal(0, 0.3, (k, size)),
            covariances(rng, k, size, 0.4),
            x,
        )
        for k in (1, 3, 2, 4)
    ]
    problem = population_problem(hierarchy, evidence, np.full(size, 0.3))
    density, gaps = Density(problem.program, problem.data), []
    for point in rng.normal(size=(4, len(density.unconstrain(problem.starts[0])))):
        values = density.constrain(point)
        root = values["cell_sd"][:, None] * values["correlation_factor"]
        centres, spreads = (values["solution_mean"][0], np.zeros(size)), (0, 4 * np.eye(size))
        plain = sum(
            log_mixture(
                own.log_weight, own.estimate, own.error + root @ root.T + spreads[g], centres[g]
            )
            for g, own in zip(cell_group, evidence, strict=True)
        )
        gaps.append(values["log_likelihood"][[0, -1]].sum() - plain)
    assert np.ptp(gaps) < 1e-5


def test_a_cell_is_resampled_by_its_plain_weights():
    rng, prior = np.random.default_rng(0), LogNormals(np.array([6.0, 0]), np.array([1.0, 2]))
    draws, count = rng.normal([6, 0], 0.5, (45, 2)), 20_000
    means, spreads = rng.normal([6, 0], 0.3, (2, 2)), covariances(rng, 2, 2, 0.6)
    picks, log_likelihood = resampled(
        draws, prior, means.repeat(count, 0), Scatter(spreads.repeat(count, 0)), rng
    )
    weights = [
        stats.multivariate_normal.logpdf(draws, *own) for own in zip(means, spreads, strict=True)
    ]
    weights = np.array(weights) - stats.norm.logpdf(draws, *prior).sum(axis=1)
    assert np.ptp(log_likelihood - logsumexp(weights, axis=1).repeat(count)) < 1e-4
    for own, share in zip(picks.reshape(2, -1), softmax(weights, axis=1), strict=True):
        counts = np.bincount(own, minlength=len(draws))
        assert (np.abs(counts - count * share) < 4 * np.sqrt(count * share) + 1).all()


def test_smoothing_trims_a_spike_and_leaves_the_other_weights():
    log_weight = np.append(np.random.default_rng(0).normal(size=3999), 9)
    change = smoothed(log_weight) - log_weight
    assert np.ptp(change[log_weight < 1]) < 1e-9
    assert change[-1] - np.median(change) < -3
    assert np.ptp(smoothed(np.zeros(4000))) == 0
