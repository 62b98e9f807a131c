import numpy as np
import pandas as pd
import pytest

from calibration import cones, uniformity
from calibration.__main__ import KEPT, cases, names, whole_table
from calibration.case import Case
from calibration.replicate import replicate
from calibration.runner import run_case
from calibration.table import verdicts
from melanozoo.engines import embedded
from melanozoo.registry import zoo
from tests import support  # noqa: F401  (registers decay)

TIMES = np.linspace(0, 1, 8)


def simulate(rng):
    true = {
        "amplitude": rng.normal(5, 1),
        "rate": rng.lognormal(0.5, 0.3),
        "sigma": rng.lognormal(-1, 0.3),
    }
    signal = rng.normal(true["amplitude"] * np.exp(-true["rate"] * TIMES), true["sigma"])
    return pd.DataFrame({"time_s": TIMES, "signal": signal}), true


def quantities(data, p):
    mean = p["amplitude"] * np.exp(-p["rate"] * TIMES)
    terms = -0.5 * ((data["signal"].to_numpy() - mean) / p["sigma"]) ** 2 - np.log(p["sigma"])
    return {**p, "log_likelihood": terms.sum()}


PRIORS = {"amplitude": "normal(5, 1)", "rate": "lognormal(0.5, 0.3)", "sigma": "lognormal(-1, 0.3)"}
CASE = Case("decay", PRIORS, simulate, quantities)


def test_a_right_likelihood_passes_and_one_counted_twice_fails(tmp_path, monkeypatch):
    assert verdicts({"decay": run_case(CASE, 100, tmp_path / "right")})["passes"].all()
    source, line = (
        embedded.expanded_source,
        "signal ~ normal(amplitude * exp(-rate * time_s), sigma);",
    )
    monkeypatch.setattr(embedded, "expanded_source", lambda p: source(p).replace(line, line * 2))
    assert not verdicts({"decay": run_case(CASE, 100, tmp_path / "broken")})["passes"].any()


def test_a_run_resumes_and_failed_fits_are_counted(tmp_path):
    first = run_case(CASE, 3, tmp_path)
    failing = Case("decay", PRIORS, lambda rng: 1 / 0, quantities)
    resumed = run_case(failing, 20, tmp_path)
    assert resumed["rate"][:3].tolist() == first["rate"].tolist()
    row = verdicts({"decay": resumed}).iloc[0]
    assert (row["replicates"], row["failed"], row["passes"]) == (20, 17, False)


def test_the_test_of_uniformity_holds_its_level():
    rng = np.random.default_rng(0)
    trials = rng.integers(uniformity.RANKS, size=(500, 200))
    rejected = np.array([uniformity.p_value(ranks) <= 0.1 for ranks in trials])
    assert abs(rejected.mean() - 0.1) < 4 * np.sqrt(0.1 * 0.9 / len(trials))
    assert uniformity.coverage(np.arange(uniformity.RANKS), 0.95) == 0.95


def test_every_model_with_a_fixed_prior_has_a_case():
    assert {case.model for case in cases().values()} == set(zoo()) - {"cones-cast"}


def test_the_record_of_the_last_calibration_is_complete():
    """This rereads committed ranks and fits nothing. Only `make calibrate` checks today's code."""
    ranks = {name: pd.read_csv(KEPT / f"{name}.csv") for name in names() if name != cones.MODEL}
    table = whole_table(ranks, cones.load(KEPT))
    assert table["model"].tolist() == names()
    ranked = table[table["model"] != cones.MODEL]  # its page states its own count and misses
    assert ranked["passes"].all()
    assert (ranked.loc[ranked["model"].isin(zoo()), "replicates"] >= 200).all()


@pytest.mark.parametrize("model", cases())
def test_each_case_still_runs(model):
    assert "log_likelihood" in replicate(cases()[model], 0)["ranks"]
