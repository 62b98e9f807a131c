import dataclasses
import json

import pytest

from melanozoo.engines import export, posterior
from melanozoo.extend import StanProblem
from tests.engines.test_posterior import TWO_MODES
from tests.support import OWN_MODEL, cells, decay


@pytest.fixture
def data(tmp_path, monkeypatch):
    def stan_problem(data, priors, run):
        values = {name: data[name].to_numpy() for name in data}
        values |= {f"prior_{name}": prior.stan() for name, prior in priors.items()}
        values |= {"N": data.sizes["sample"], "prior_only": int(run.prior_only)}
        start = {"amplitude": 1, "rate": 1, "sigma": 1}
        return StanProblem(OWN_MODEL / "decay.stan", values, [start])

    monkeypatch.setattr(decay.MODEL, "stan_problem", stan_problem, raising=False)
    cells(["a", "b"]).to_csv(tmp_path / "cells.csv", index=False)
    return tmp_path / "cells.csv"


def test_an_export_holds_the_program_the_data_and_the_users_prior(data, tmp_path, cli):
    out, prior = tmp_path / "out", "rate=normal(2, 0.5)"
    for _ in range(2):  # the second replaces the first
        assert (
            cli("export", "decay", data, "--out", out, "--where=cell=b", "--prior", prior)[0] == 0
        )
    assert "#include" not in (out / "model.stan").read_text()
    written = json.loads((out / "data.json").read_text())
    assert written["prior_rate"] == [1, 2, 0.5, 0]
    assert written["signal"] == pytest.approx(cells("ab").query("cell == 'b'")["signal"].tolist())
    assert json.loads((out / "inits.json").read_text())["rate"] == pytest.approx(2, abs=0.3)
    assert "`rate ~ normal(2, 0.5)`" in (out / "README.md").read_text()


def test_several_cells_are_refused_with_the_way_to_pick_one(data, tmp_path, cli):
    status, _, errors = cli("export", "decay", data, "--out", tmp_path / "out")
    assert status == 2 and "--where cell=LABEL" in errors and not (tmp_path / "out").exists()


def test_further_modes_are_written_and_warned_of(data, tmp_path, monkeypatch, cli):
    (program := tmp_path / "two.stan").write_text(TWO_MODES)
    problem = StanProblem(program, {"share": 0.7}, [{"x": [x] * 3} for x in (1, 40)])
    monkeypatch.setattr(decay.MODEL, "stan_problem", lambda *_: problem)
    _, _, errors = cli("export", "decay", data, "--out", tmp_path / "out", "--where=cell=a")
    assert "has 2 modes" in errors and "has 2 modes" in (tmp_path / "out" / "README.md").read_text()
    assert min(json.loads((tmp_path / "out" / "inits-mode2.json").read_text())["x"]) > 20


@pytest.mark.parametrize(("tuned", "exported"), [(0.8, 0.95), (0.983, 0.983)])
def test_an_export_takes_steps_no_longer_than_the_warm_up_chose(
    data, tmp_path, monkeypatch, cli, tuned, exported
):
    def tuned_start(*arguments):
        inits, nuts, rest = posterior.tuned_start(*arguments)
        return inits, dataclasses.replace(nuts, target_accept=tuned), rest

    monkeypatch.setattr(export, "tuned_start", tuned_start)
    cli("export", "decay", data, "--out", tmp_path / "out", "--where=cell=a")
    commands = (tmp_path / "out" / "README.md").read_text()
    assert f"delta={exported} " in commands and f"adapt_delta = {exported}," in commands


@pytest.mark.parametrize("model", ["calcium-pwc", "cones-cast"])
def test_the_numpy_models_say_why_they_have_none(model, tmp_path, cli):
    status, _, errors = cli("export", model, "--out", tmp_path / "out")
    assert status == 2 and "has no Stan program" in errors and "NumPy" in errors
