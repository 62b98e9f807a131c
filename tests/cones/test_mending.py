"""The end of the warm-up frees a chain that one cone at a time could not."""

import numpy as np
import pytest

import melanozoo as mz
from melanozoo.cones.inference.moves import Mover, mend
from melanozoo.cones.mosaic.evidence import weigh_evidence
from melanozoo.cones.mosaic.lattice import Lattice
from melanozoo.cones.mosaic.state import Mosaic
from melanozoo.cones.simulate import CONE_SD, record
from tests.cones.reference import COLOURS

LATTICE = Lattice(10, 10, CONE_SD, 2.3, COLOURS)
ONE, TWO = [(20, 20)], [(20, 15), (20, 25)]


def l_cones(sites):
    return [int(np.ravel_multi_index((*site, 0), LATTICE.shape)) for site in sites]


@pytest.mark.parametrize(("true", "start"), [(ONE, TWO), (TWO, ONE), (ONE, [])])
def test_a_split_cone_is_merged_and_a_merged_pair_is_split(true, start):
    rng, places = np.random.default_rng(1), LATTICE.positions(l_cones(true))
    types, weights = np.zeros(len(true), int), np.ones((2, len(true)))
    retina = record(rng, (10, 10), places, types, weights, np.full(2, 20_000.0), 0.1)
    evidence = weigh_evidence(LATTICE, retina.sta, retina.n_spikes, 1.0)
    mosaic = Mosaic(evidence, l_cones(start))
    mend(Mover(evidence), mosaic, rng)
    assert sorted(mosaic.cones) == (l_cones(true) if start else [])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_the_example_converges_at_the_default_settings(seed):
    assert mz.fit("cones-cast", seed=seed, quiet=True).diagnose().converged
