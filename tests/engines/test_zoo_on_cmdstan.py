"""Every Stan model on real CmdStan: `make test-cmdstan`. Each program is built once."""

import json

import cmdstanpy
import numpy as np
import pytest
from arviz_stats.base import array_stats

import melanozoo as mz
from melanozoo.engines import Density, cmdstan
from melanozoo.engines.cmdstan import executable
from melanozoo.engines.interface import without_empty
from melanozoo.engines.programs import expanded_source, program_path
from melanozoo.fitting.simulation import write_simulated
from melanozoo.locations import shipped
from melanozoo.registry import get_model, zoo
from tests.engines.support import assert_same_means, run_export
from tests.test_zoo import assert_recovers, toy_fit

pytestmark = pytest.mark.cmdstan

MODELS = [name for name in zoo() if get_model(name).uses_stan]
PROGRAMS = sorted(shipped("stan").glob("*.stan"))
# Options that reach the programs which a default toy fit does not.
FURTHER = {
    "fluorescence_gp_inducing": (
        "fluorescence-gp",
        {"approximation": "inducing", "basis_size": 20},
    ),
    "rod_cascade_extended": ("rod-cascade", {"cascade": "extended"}),
}
CASES = {name.replace("-", "_"): (name, {}) for name in MODELS} | FURTHER


def test_the_cases_reach_every_program():
    assert {program.stem for program in PROGRAMS} <= {*CASES, "population"}


@pytest.mark.parametrize("case", [case for case in CASES if case != "melanopsin_hier"])
def test_a_model_on_cmdstan(case, tmp_path, monkeypatch, cli):
    """One test a program, so that parallel workers share out the builds."""
    name, options = CASES[case]
    program, data, inits, draws = fitted_on_both(name, options, monkeypatch)[-1]
    assert program.stem == case or not (shipped("stan") / f"{case}.stan").exists()
    assert_same_gradients(program, data, inits[0], draws.variables)
    assert_the_export_runs(exported(name, options, tmp_path, cli), program)


def test_a_population_on_cmdstan_in_two_stages_and_whole(tmp_path, monkeypatch, cli):
    calls = fitted_on_both("melanopsin-hier", {}, monkeypatch)
    assert {program.stem for program, *_ in calls} == {"melanopsin_single", "population"}
    program, data, inits, draws = calls[-1]
    assert_same_gradients(program, data, inits[0], draws.variables)

    out, whole = exported("melanopsin-hier", {}, tmp_path, cli), program_path("melanopsin_hier")
    sampled = assert_the_export_runs(out, whole)
    empty = {name: np.zeros((6, 0)) for name in ("initial_mode", "initial_concentration")}
    data = json.loads((out / "data.json").read_text())
    assert_same_gradients(whole, data, empty | {"initial": []}, sampled)


def test_both_stages_of_an_export_run(tmp_path, cli):
    write_simulated(mz.simulate("melanopsin-tristate", cells=2, sigma=5), tmp_path / "cells.csv")
    assert (
        cli("export", "melanopsin-tristate", tmp_path / "cells.csv", "--out", tmp_path / "o")[0]
        == 0
    )
    assert_the_export_runs(tmp_path / "o" / "population", program_path("population"))
    assert_the_export_runs(tmp_path / "o" / "cell-c02", program_path("melanopsin_tristate"))


def fitted_on_both(name, options, monkeypatch):
    """Each call to CmdStan: its program, data, inits and draws."""
    calls, sample = [], cmdstan.sample

    def record(program, data, *settings):
        calls.append((program, data, settings[1], sample(program, data, *settings)))
        return calls[-1][-1]

    monkeypatch.setattr(cmdstan, "sample", record)
    truth, fit = toy_fit(name, engine="cmdstan", **options)
    if not options:
        assert_recovers(name, truth, fit)
    recovered = get_model(name).toy.recovers
    embedded = toy_fit(name, **options)[1].posterior
    assert_same_means(*({v: p[v].to_numpy() for v in recovered} for p in (embedded, fit.posterior)))
    return calls


def assert_same_gradients(program, data, init, variables):
    compiled, density = cmdstanpy.CmdStanModel(exe_file=executable(program)), Density(program, data)
    for draw in (0, 1, -1):
        values = init | {name: variables[name][-1, draw] for name in density.parameters}
        height, gradient = density(density.unconstrain(values))
        theirs = compiled.log_prob(without_empty(values), dict(data), sig_figs=17).to_numpy()[0]
        assert height == pytest.approx(theirs[0], rel=1e-8)
        assert gradient == pytest.approx(theirs[1:], rel=1e-6, abs=1e-8 * np.abs(gradient).max())


def exported(name, options, folder, cli):
    toy, out = get_model(name).toy, folder / "export"
    write_simulated(mz.simulate(name, **toy.simulate), folder / "toy.csv")
    settings = [
        f"--set={key}={as_text(value)}" for key, value in {**toy.options, **options}.items()
    ]
    status, _, errors = cli("export", name, folder / "toy.csv", "--out", out, *settings)
    assert status == 0, errors
    return out


def assert_the_export_runs(out, program):
    """The README's commands run in a shell, with no melanozoo code, and sample well."""
    assert (out / "model.stan").read_text() == expanded_source(program)
    # The same text was built above. test_cmdstan.py runs a README's own build command.
    sampled = run_export(out, executable(program))
    assert sampled["divergent__"].mean() < 0.01
    assert array_stats.rhat(sampled["lp__"]) < 1.05
    return sampled


def as_text(value):
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else value
