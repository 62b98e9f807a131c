import numpy as np
import pytest

from melanozoo.cones.mosaic.evidence import learn_log_activity
from melanozoo.cones.mosaic.lattice import Lattice
from tests.cones.reference import COLOURS

SIDE_PX, EXCLUSION = 50, 2.3
ACTIVITY = np.array([0.012, 0.008, 0.002])


def lattice(side_px):
    return Lattice(side_px, side_px, 0.8, EXCLUSION, COLOURS)


@pytest.fixture(scope="module")
def sites():
    """[cone, (row, column, type)] from the hard-core process, by plain births and deaths."""
    rng, n_sites = np.random.default_rng(1), 4 * SIDE_PX
    volume, cones = ACTIVITY.sum() * n_sites**2, np.empty((0, 3), dtype=int)
    kinds = rng.choice(3, 30_000, p=ACTIVITY / ACTIVITY.sum())
    offers = np.column_stack([rng.integers(n_sites, size=(len(kinds), 2)), kinds])
    for offer, (which, verdict) in zip(offers, rng.random((len(kinds), 2)), strict=True):
        if which < 0.5:
            has_room = (np.hypot(*(cones - offer)[:, :2].T) > 4 * EXCLUSION).all()
            if has_room and verdict < volume / (len(cones) + 1):
                cones = np.vstack([cones, offer])
        elif verdict < len(cones) / volume:
            cones = np.delete(cones, rng.integers(len(cones)), axis=0)
    return cones


def learnt(sites, side_px):
    cones = np.ravel_multi_index(sites.T, lattice(side_px).shape)
    return learn_log_activity(lattice(side_px), cones.tolist())


def test_the_activities_of_a_hard_core_process_are_recovered(sites):
    errors = np.sqrt(2 / np.bincount(sites[:, 2]))  # the room is about as noisy as the count
    assert (np.abs(learnt(sites, SIDE_PX) - np.log(ACTIVITY)) < 3 * errors).all()


def test_a_blank_surround_is_not_taken_for_gaps(sites):
    """Nine times the area, which would be 4 nats if it all counted as room."""
    framed = sites + np.array([4 * SIDE_PX, 4 * SIDE_PX, 0])
    assert learnt(framed, 3 * SIDE_PX) == pytest.approx(learnt(sites, SIDE_PX), abs=0.7)


def test_a_few_cones_of_one_type_hardly_favour_it_and_many_do(sites):
    all_l = sites * np.array([1, 1, 0])
    few, many = (np.exp(learnt(cones, SIDE_PX)) for cones in (all_l[:3], all_l))
    assert 1 < few[0] / few[1] < 1.5
    assert many[0] / many[1] > 10


@pytest.mark.parametrize("cones", [[], [3 * 27]])
def test_an_empty_or_a_jammed_map_gives_a_proper_prior(cones):
    log_activity = learn_log_activity(lattice(2), cones)
    assert np.isfinite(log_activity).all() and (log_activity <= 0).all()
