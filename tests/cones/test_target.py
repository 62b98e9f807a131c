"""The samplers against posteriors that are known exactly."""

import dataclasses
import functools
import math
from collections import Counter

import numpy as np
import pytest

from melanozoo.cones.inference import chain, moves
from melanozoo.cones.inference.adapted_moves import AdaptedMoves, WarmupSurvey
from melanozoo.cones.inference.moves import SHARES, Mover, redraw_patch
from melanozoo.cones.mosaic.evidence import weigh_evidence
from melanozoo.cones.mosaic.lattice import Lattice, square
from melanozoo.cones.mosaic.state import Mosaic
from tests.cones import exact, reference

MOST_ERRORS = 4.0
"""Monte Carlo standard errors; 14 normal errors pass it 999 times in 1,000."""


@pytest.mark.parametrize(
    ("method", "prior"), [("mcmc", "given"), ("cast", "given"), ("cast", "local")]
)
def test_draws_match_the_enumerated_posterior(method, prior, monkeypatch):
    monkeypatch.setattr(chain, "REGION_PX", 1)  # several regions, as in a real image
    assert exact.errors(method, 600, prior)["z"].abs().max() < MOST_ERRORS


@pytest.mark.parametrize("method", ["mcmc", "cast"])
def test_a_broken_proposal_ratio_fails_that_test(method, monkeypatch):
    monkeypatch.setattr(Mover, "birth_ratio", lambda self, n_before: 1.0)
    monkeypatch.setattr(AdaptedMoves, "advance", lambda *_: None)  # which would dilute the fault
    assert exact.errors(method, draws=500)["z"].abs().max() > MOST_ERRORS


def test_so_does_the_flat_prior():
    assert exact.errors("mcmc", draws=200, map_prior="flat")["z"].abs().max() > MOST_ERRORS


def test_so_does_the_papers_prior_on_weights_in_place_of_the_default(papers_weights):
    assert exact.errors("mcmc", 100, "local")["z"].abs().max() > MOST_ERRORS


def test_patches_alone_give_the_enumerated_posterior():
    evidence, rng = faint_evidence(exact.EXCLUSION), np.random.default_rng(1)
    mosaic, mover = Mosaic(evidence), Mover(evidence)
    maps, total = np.full((1, 2000, 4), -1), np.empty((1, 2000))
    for draw in range(2000):
        redraw_patch(mover, mosaic, square(*rng.integers(-3, [3, 5]), 10), rng.random())
        maps[0, draw, : len(mosaic.cones)], total[0, draw] = mosaic.cones, mosaic.log_likelihood
    assert exact.compare(maps, total)["z"].abs().max() < MOST_ERRORS


def faint_evidence(exclusion):
    lattice, data = Lattice(2, 3, 0.5, exclusion, reference.COLOURS), exact.faint_stas()
    evidence = weigh_evidence(lattice, data["sta"], data["n_spikes"], 1.0, 0.0)
    return dataclasses.replace(evidence, log_activity=exact.LOG_ACTIVITY)


def confined_to(allowed):
    """The evidence, and the posterior probability of each map."""
    data = exact.faint_stas()
    maps, _, chance = reference.enumerate_posterior(
        data["sta"], data["n_spikes"], 0.5, 1.0, allowed.ravel(), exact.LOG_ACTIVITY
    )
    posterior = {frozenset(m[m >= 0].tolist()): p for m, p in zip(maps, chance, strict=True)}
    return dataclasses.replace(faint_evidence(1.0), allowed=allowed.ravel()), posterior


@pytest.fixture(scope="module")
def crowded():
    """Few sites, so set that pushes run in chains, fork, and meet the border."""
    allowed = np.zeros((8, 12, 3), dtype=bool)
    allowed[3, [0, 1, 5, 6, 10, 11], 0] = allowed[[0, 6], 3:5, 1] = allowed[3, 0] = True
    allowed[4, 0, 0] = True
    return confined_to(allowed)


def blind_moves(mover, size):
    """Each move that could be chosen, with the chance of choosing it."""
    choices = {"birth": (len(mover.support), 1), "death": (size, 1)}
    for kind, shape in (choices | {"recolour": (size, 2), "shift": (size, 4)}).items():
        for index in np.ndindex(shape):
            which = np.add(index, 0.5) / shape
            move = getattr(mover, kind)
            yield SHARES[kind] / math.prod(shape), lambda m, f=move, u=which: f(m, *u, 0.5)


def flows(evidence, posterior, moves_from, monkeypatch):
    """The probability that flows from each map to each other."""
    proposals, ratios, flow = [], [], Counter()

    class Watched(Mosaic):
        def change(self, removed, added):
            proposals.append(frozenset(self.cones).difference(removed).union(added))
            return super().change(removed, added)

    monkeypatch.setattr(moves, "accepts", lambda log_ratio, _: ratios.append(log_ratio))
    for start, chance in posterior.items():
        mosaic = Watched(evidence, list(start))
        for rate, move in moves_from(len(start)):
            move(mosaic)
            if proposals:
                flow[start, proposals.pop()] += chance * rate * math.exp(min(ratios.pop(), 0))
    return flow


def imbalance(flow):
    return max(abs(1 - flow[end, start] / there) for (start, end), there in flow.items())


def test_every_blind_move_is_in_exact_detailed_balance(crowded, monkeypatch):
    flow = flows(*crowded, functools.partial(blind_moves, Mover(crowded[0])), monkeypatch)
    assert max(len(start - end) for start, end in flow) == 3  # a push of three was among them
    assert imbalance(flow) < 1e-9


def test_miscounting_the_cones_by_one_breaks_it(crowded, monkeypatch):
    right = Mover.birth_ratio
    monkeypatch.setattr(Mover, "birth_ratio", lambda self, n: right(self, max(n - 1, 0)))
    flow = flows(*crowded, functools.partial(blind_moves, Mover(crowded[0])), monkeypatch)
    assert imbalance(flow) > 0.1


def test_every_guided_move_is_in_exact_detailed_balance(monkeypatch):
    allowed = faint_evidence(1.0).allowed.reshape(8, 12, 3)
    allowed[np.arange(8) != allowed.any(axis=2).sum(axis=1).argmax()] = False  # the fullest row
    evidence, posterior = confined_to(allowed)
    touching = next(sorted(m) for m in posterior if len(m) == 2 and max(m) - min(m) == 3 * 5)
    guide = AdaptedMoves(Mover(evidence), WarmupSurvey([touching]), Mosaic(evidence))
    (table,) = guide.tables
    guided = [
        (0.5, functools.partial(guide.shift_pair, shift=shift, how=how, verdict=0.5))
        for shift in guide.shifts
        for how in (0.25, 0.75)
    ]
    guided += [
        (math.exp(value), functools.partial(table.offer, row=row, after=cone, verdict=0.5))
        for row, log_chances in enumerate(table.log_chances)
        for cone, value in log_chances.items()
    ]
    flow = flows(evidence, posterior, lambda size: guided, monkeypatch)
    kinds = {(len(start - end), len(end - start)) for start, end in flow}
    assert kinds == {(0, 1), (1, 0), (1, 1), (2, 2)}
    assert imbalance(flow) < 1e-9


def test_a_forked_push_is_refused(crowded):
    evidence, _ = crowded
    pusher, upper, lower = np.ravel_multi_index(([3, 0, 6], [0, 3, 3], [0, 1, 1]), (8, 12, 3))
    mover = Mover(evidence)
    assert mover.pushed(Mosaic(evidence, [pusher, upper]).packing, pusher, 0, 1) == [pusher, upper]
    assert mover.pushed(Mosaic(evidence, [pusher, upper, lower]).packing, pusher, 0, 1) == []


@pytest.mark.parametrize("prior", ["flat", "local"])
def test_draws_of_the_prior_match_its_enumeration(fit, prior, papers_weights):
    data = exact.faint_stas()
    maps, _, _ = reference.enumerate_posterior(data["sta"], data["n_spikes"], 0.5, 2.3)
    settings = {"cone_sd": 0.5, "min_evidence": 0, "chains": 2, "warmup": 20, "draws": 150}
    result = fit(data, "cast", prior_only=True, map_prior=prior, **settings)
    log_activity = np.array(result.metadata["log_activity"])
    assert log_activity.any() == (prior == "local")
    odds = np.exp(np.where(maps >= 0, log_activity[maps % 3], 0).sum(axis=1))
    sizes = (maps >= 0).sum(axis=1)
    mean, variance = np.average(sizes, weights=odds), np.cov(sizes, aweights=odds, ddof=0)
    row = result.summary().set_index("parameter").loc["n_cones"]
    assert abs(row["mean"] - mean) < MOST_ERRORS * np.sqrt(variance / row["ess_bulk"])
