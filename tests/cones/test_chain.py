import numpy as np
import pytest

import melanozoo as mz
from melanozoo.cones.inference import chain
from melanozoo.cones.inference.chain import ChainPlan, CoupledChains, run_chain
from melanozoo.cones.inference.moves import Mover
from melanozoo.cones.inference.search import lazy_search
from melanozoo.cones.mosaic.state import Mosaic

PLAN = ChainPlan(n_levels=4, warmup=400, draws=45, thin=10)


def run(evidence, path=None, stop_at=2.0):
    fractions = []

    def progress(fraction):
        fractions.append(fraction)
        if fraction >= stop_at:
            raise KeyboardInterrupt

    record = run_chain(evidence, PLAN, np.random.default_rng(1), progress, path)
    return record, fractions


@pytest.fixture(scope="module")
def whole(evidence):
    return run(evidence)


def assert_same(record, other):
    assert record.log_likelihood == other.log_likelihood
    assert [d.tolist() for d in record.draws] == [d.tolist() for d in other.draws]
    assert record.accepted == other.accepted
    assert record.level_visits.tolist() == other.level_visits.tolist()


@pytest.mark.parametrize("stop_at", [0.15, 0.45, 0.7])
def test_a_resumed_chain_is_the_same_bit_for_bit(evidence, whole, stop_at, tmp_path, monkeypatch):
    monkeypatch.setattr(chain, "CHECKPOINT_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        run(evidence, tmp_path / "chain.npz", stop_at)
    record, fractions = run(evidence, tmp_path / "chain.npz")
    assert fractions[0] > stop_at
    assert fractions[-1] == 1
    assert_same(record, whole[0])


def test_a_damaged_checkpoint_starts_the_chain_again(evidence, whole, tmp_path):
    (tmp_path / "chain.npz").write_bytes(b"PK\x03\x04 cut short")
    record, fractions = run(evidence, tmp_path / "chain.npz")
    assert fractions == whole[1]
    assert_same(record, whole[0])


@pytest.mark.parametrize(("is_changed", "chains_run"), [(False, 1), (True, 2)])
def test_an_interrupted_fit_resumes_under_the_same_code(
    arrays, monkeypatch, is_changed, chains_run
):
    settings = {"chains": 2, "warmup": 20, "draws": 10, "jobs": 1, "quiet": True}
    expected = mz.fit("cones-cast", arrays, **settings)
    save, sweep, sweeps = chain._Chain.save, Mover.sweep, []

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(chain._Chain, "save", save_and_stop)
        mz.fit("cones-cast", arrays, **settings)
    if is_changed:
        monkeypatch.setattr("melanozoo.fitting.one_fit.code_hash", lambda model: "another")
    monkeypatch.setattr(Mover, "sweep", lambda *given: sweeps.append(given) or sweep(*given))
    resumed = mz.fit("cones-cast", arrays, **settings)
    assert len(sweeps) == chains_run * (15 + 10)  # a chain's survey and draws
    for group in "posterior", "mosaics", "cones", "weights":
        assert resumed.group(group).identical(expected.group(group))


def test_a_group_is_the_same_from_any_member_and_after_its_exchange(evidence):
    rng = np.random.default_rng(1)
    slow, fast = (Mosaic(evidence, lazy_search(evidence, rng).cones) for _ in range(2))
    pair = CoupledChains(slow, fast, Mover(evidence), 4)
    of_slow, of_fast = max((pair.group(cone) for cone in slow.cones), key=lambda g: len(g[0]))
    assert len(of_slow) > 1
    slow.apply(of_slow, of_fast)
    fast.apply(of_fast, of_slow)
    for cone in of_slow + of_fast:
        assert list(map(set, pair.group(cone))) == [set(of_fast), set(of_slow)]
    assert all(m.packing.crowding(cone) == 1 for m in (slow, fast) for cone in m.cones)
