import dataclasses

import numpy as np
import pytest

from melanozoo.cones.inference.chain import BETA, DELTA
from melanozoo.cones.inference.moves import Mover, interactions
from melanozoo.cones.inference.search import greedy_search, lazy_search
from melanozoo.cones.mosaic.evidence import weigh_evidence, weight_priors, with_local_priors
from melanozoo.cones.mosaic.lattice import Lattice
from melanozoo.cones.mosaic.state import Mosaic
from melanozoo.cones.simulate import CONE_SD
from tests.cones import reference

ACTIVITY = (-1.0, -2.5, -4.0)


def dense(retina, cones):
    return reference.log_likelihood(cones, retina.sta, retina.n_spikes, CONE_SD)


def test_two_cones_give_the_values_checked_by_quadrature():
    lattice = Lattice(6, 6, 0.8, 2.3, reference.COLOURS)
    cones = np.ravel_multi_index(([8, 13], [7, 15], [0, 1]), lattice.shape)
    sta = np.array([0.6, -0.4]) @ reference.fields(cones, (6, 6), 0.8)
    sta += 0.01 * np.cos(np.arange(108))
    evidence = weigh_evidence(lattice, sta.reshape(1, 6, 6, 3), np.array([400.0]), 0.7)
    mosaic = Mosaic(evidence, cones)
    precision = evidence.precision[0]
    assert precision - 400 * 0.7 == pytest.approx(8.9231078231, abs=1e-9)
    assert mosaic.cells[0].explained * precision / 400**2 == pytest.approx(0.0494598160, abs=1e-9)
    assert mosaic.log_likelihood == pytest.approx(10.2174259623, abs=1e-9)
    assert Mosaic(evidence).change([], cones.tolist()) == pytest.approx(10.2174259623, abs=1e-9)
    # These are given to seven decimals: allow one unit in the last, then check densely.
    assert evidence.alone[cones] == pytest.approx([7.1733902, 1.3083629], abs=1e-7)
    _, mean, covariance = next(evidence.conditional_weights(cones))
    assert mean == pytest.approx([0.8285398, -0.5546751], abs=1e-7)
    w = reference.fields(cones, (6, 6), 0.8)
    *_, alone = next(reference.cell_terms(w, [sta], [400], 0.7))
    assert evidence.alone[cones] == pytest.approx(alone, abs=1e-12)
    assert mean == pytest.approx(400 / precision * np.linalg.solve(w @ w.T, w @ sta), abs=1e-12)
    assert covariance == pytest.approx(np.linalg.inv(w @ w.T) / precision, rel=1e-9)


def test_the_running_likelihood_survives_30_000_moves(retina, weighed):
    evidence, dense = weighed
    mosaic, mover, rng = Mosaic(evidence), Mover(evidence), np.random.default_rng(1)
    mosaic.beta = [0.05] * evidence.n_cells  # hot, so that many moves are accepted
    mover.advance(mosaic, 30_000, rng)
    assert len(+mover.accepted) == 5
    assert mover.accepted.total() > 6_000
    exact = pytest.approx(dense(mosaic.cones), abs=1e-7)
    assert mosaic.log_likelihood == exact
    assert evidence.log_likelihood(np.array(mosaic.cones)) == exact
    y, x, _ = reference.places(mosaic.cones, retina.sta.shape[1:3])
    distances = np.hypot(y[:, None] - y, x[:, None] - x)
    assert distances[np.triu_indices(len(y), 1)].min() > 2.3


def tempered_from_scratch(mosaic, cones):
    cells = Mosaic(mosaic.evidence, cones).cells
    terms = zip(cells, mosaic.beta, mosaic.delta, strict=True)
    prior = sum(ACTIVITY[cone % 3] for cone in cones)
    return prior + sum(b / 2 * (cell.explained**d - cell.cost) for cell, b, d in terms)


@pytest.mark.parametrize(("n_removed", "n_added"), [(0, 1), (1, 0), (1, 1), (3, 0), (2, 3)])
def test_a_predicted_change_is_the_real_one_at_mixed_levels(evidence, weighed, n_removed, n_added):
    cones, evidence = greedy_search(evidence).cones, weighed[0]
    added, present = cones[:n_added], cones[n_added:]
    mosaic = Mosaic(dataclasses.replace(evidence, log_activity=ACTIVITY), present)
    mosaic.beta, mosaic.delta = BETA[:18:3], DELTA[:18:3]
    real = tempered_from_scratch(mosaic, added + present[n_removed:])
    real -= tempered_from_scratch(mosaic, present)
    assert mosaic.change(present[:n_removed], added) == pytest.approx(real, abs=1e-8)


def open_sites(mosaic):
    is_open = (mosaic.packing.crowd == 0).ravel().repeat(3)
    return np.flatnonzero(is_open & mosaic.evidence.allowed)


def test_many_births_at_once_equal_one_at_a_time(evidence, weighed):
    cones, evidence = greedy_search(evidence).cones[:8], weighed[0]
    mosaic = Mosaic(dataclasses.replace(evidence, log_activity=ACTIVITY), cones)
    mosaic.beta, mosaic.delta = BETA[:6], DELTA[:6]
    candidates = open_sites(mosaic)[::7]
    singly = [mosaic.change([], [cone]) for cone in candidates.tolist()]
    assert mosaic.gains(candidates) == pytest.approx(singly, abs=1e-8)


def test_many_pairs_of_births_at_once_equal_one_pair_at_a_time(evidence, weighed):
    mosaic = Mosaic(weighed[0], greedy_search(evidence).cones[:8])
    candidates = open_sites(mosaic)[::97]
    first, second = np.triu_indices(len(candidates), 1)
    singly = mosaic.gains(candidates)
    extra = interactions(mosaic, candidates, first, second)
    pairs = np.column_stack([candidates[first], candidates[second]]).tolist()
    assert np.abs(extra).max() > 1
    assert singly[first] + singly[second] + extra == pytest.approx(
        [mosaic.change([], pair) for pair in pairs], abs=1e-7
    )


def test_greedy_takes_the_best_cone_each_time_and_stops_when_none_helps(evidence, retina):
    search, mosaic = greedy_search(evidence), Mosaic(evidence)
    for cone in search.cones:
        candidates = open_sites(mosaic)
        assert cone == candidates[mosaic.gains(candidates).argmax()]
        mosaic.apply([], [cone])
    assert all(mosaic.change([], [cone]) <= 0 for cone in open_sites(mosaic).tolist())
    assert search.log_likelihood[-1] == pytest.approx(dense(retina, search.cones))


def test_lazy_goes_by_evidence_alone(evidence, retina):
    search = lazy_search(evidence)
    assert search.cones[0] == evidence.alone.argmax()
    assert (np.diff(evidence.alone[search.cones]) <= 0).all()
    assert search.log_likelihood[-1] == pytest.approx(dense(retina, search.cones))


def test_weights_under_the_local_prior_are_the_gaussian_conditional(retina, evidence):
    cones, shape = np.sort(greedy_search(evidence).cones), retina.sta.shape[1:3]
    local = with_local_priors(evidence, cones, retina.sta, 1.0)
    connected, mean, covariance = next(local.conditional_weights(cones))
    w, n = reference.fields(connected, shape, CONE_SD), retina.n_spikes[0]
    prior = reference.by_cone(weight_priors(evidence, cones), shape)[0][:, connected]
    unit = 1 / (np.sqrt(n) * np.linalg.norm(w, axis=1))
    precision = np.diag(1 / (prior[1] * unit**2))
    assert covariance == pytest.approx(np.linalg.inv(n * w @ w.T + precision))
    pull = n * w @ retina.sta[0].ravel() + precision @ (prior[0] * unit)
    assert mean == pytest.approx(covariance @ pull, rel=1e-4)


def test_the_ladder_is_the_papers():
    assert BETA[:3] + BETA[-3:] == pytest.approx([1, 0.976, 0.951, 0.353, 0.281, 0.2], abs=6e-4)
    assert DELTA[:3] + DELTA[-3:] == pytest.approx([1, 0.973, 0.945, 0.272, 0.192, 0.1], abs=6e-4)
