import numpy as np
import pytest

import melanozoo as mz
from melanozoo.cones.inference.search import greedy_search
from melanozoo.cones.mosaic.evidence import weigh_evidence, weight_priors, with_local_priors
from melanozoo.cones.mosaic.lattice import Lattice
from melanozoo.cones.simulate import CONE_SD, SIZES, simulate_retina
from tests.cones.reference import COLOURS, by_cone, log_likelihood


@pytest.fixture(scope="session")
def retina():
    return simulate_retina(np.random.default_rng(1), SIZES["tiny"])


@pytest.fixture(scope="session", params=["paper", "local"])
def weighed(request, retina, evidence):
    """The evidence under each prior on weights, and the dense log likelihood of any map."""
    priors = None
    if request.param == "local":
        cones = greedy_search(evidence).cones
        priors = by_cone(weight_priors(evidence, cones), retina.sta.shape[1:3])
        evidence = with_local_priors(evidence, cones, retina.sta, 1.0)
    return evidence, lambda c: log_likelihood(c, retina.sta, retina.n_spikes, CONE_SD, priors)


@pytest.fixture(scope="session")
def evidence(retina):
    lattice = Lattice(*retina.sta.shape[1:3], CONE_SD, 2.3, COLOURS)
    return weigh_evidence(lattice, retina.sta, retina.n_spikes, 1.0)


@pytest.fixture
def papers_weights(monkeypatch):
    """Of the default prior, only the activities are left."""
    monkeypatch.setattr("melanozoo.cones.models.cast.with_local_priors", lambda papers, *_: papers)


@pytest.fixture
def arrays(retina):
    return {"sta": retina.sta.copy(), "n_spikes": retina.n_spikes.copy()}


@pytest.fixture(scope="session")
def fit():
    def run(data, method="greedy", **options):
        return mz.fit("cones-cast", data, method=method, jobs=1, quiet=True, **options)

    return run
