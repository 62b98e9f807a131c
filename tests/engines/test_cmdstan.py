"""The cmdstan engine on real CmdStan, with small programs: `make test-cmdstan`."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from arviz_stats.base import array_stats

import melanozoo as mz
from melanozoo.engines import Nuts, sample_stan
from melanozoo.engines.cmdstan import Installation, executable, installation
from melanozoo.engines.export import write_export
from melanozoo.locations import shipped
from melanozoo.model import Run
from tests.engines.support import SHIFTED, assert_same_means, run_export
from tests.engines.test_posterior import assert_the_metric_is_kept, ridge  # noqa: F401
from tests.support import OWN_MODEL

pytestmark = pytest.mark.cmdstan

DECAY = OWN_MODEL / "decay.stan"
INIT = {"amplitude": 4.0, "rate": 1.5, "sigma": 0.3}


@pytest.fixture(scope="module")
def data():
    table = mz.simulate("decay")
    priors = {f"prior_{name}": [1, 0, 5, 0] for name in INIT}
    return {"N": len(table), "prior_only": 0, **table.to_dict("list"), **priors}


@pytest.mark.parametrize(
    "program", [*sorted(shipped("stan").glob("*.stan")), DECAY], ids=lambda path: path.stem
)
def test_the_official_stanc_has_nothing_to_say(program, tmp_path):
    flags = [f"--include-paths={shipped('stan')}", f"--o={tmp_path / 'model.hpp'}"]
    command = [installation().path / "bin" / "stanc", *flags, program]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_both_engines_return_the_same_structure_and_posterior(data):
    def draw(engine):
        run = Run(1, 2, 400, 600, engine=engine, jobs=2)
        nuts = Nuts(metric="dense_e", inverse_metric=0.01 * np.eye(3))
        return sample_stan(DECAY, data, run, [INIT, INIT], nuts)

    compiled, embedded = draw("cmdstan"), draw("embedded")
    assert dict(compiled.stats.dtypes) == dict(embedded.stats.dtypes)
    assert compiled.stats.sizes == embedded.stats.sizes
    assert compiled.stats.attrs == embedded.stats.attrs
    assert list(compiled.variables) == list(embedded.variables)
    assert_same_means(embedded.variables, compiled.variables)
    assert np.array_equal(draw("cmdstan").variables["rate"], compiled.variables["rate"])


@pytest.mark.parametrize("warmup", [149, 400])
def test_no_warm_up_overwrites_the_metric(ridge, warmup):  # noqa: F811
    assert_the_metric_is_kept(ridge, "cmdstan", warmup)


def test_an_exports_commands_keep_its_metric_and_find_the_exact_mean(ridge, tmp_path):  # noqa: F811
    (out := tmp_path / "export").mkdir()
    write_export(ridge, Run(1, 4, 400, 300), out, "A ridge", "")
    sampled = run_export(out)
    assert sampled["n_leapfrog__"].mean() < 16
    x = sampled["x"]
    error = array_stats.mcse(x, chain_axis=0, draw_axis=1)
    assert np.abs((x.mean(axis=(0, 1)) - ridge.data["centre"]) / error).max() < 4.5


def test_a_failure_while_sampling_names_the_authors_line(data):
    line = DECAY.read_text().splitlines().index("  vector[N] signal;") + 1
    with pytest.raises(mz.SamplingError, match=rf"decay\.stan', line {line},") as error:
        sample_stan(DECAY, data | {"signal": [1.0]}, Run(1, 2, 10, 10, engine="cmdstan"))
    assert len(str(error.value).splitlines()) <= 6


def test_a_mistake_in_a_program_names_the_authors_line(tmp_path):
    (program := tmp_path / "mine.stan").write_text(SHIFTED)
    with pytest.raises(mz.SamplingError, match=r"mine\.stan', line 8,") as error:
        executable(program)
    assert " 8:    x ~ normal(centre, 1);" in str(error.value) and "make" not in str(error.value)


def test_a_program_is_built_once_until_an_include_changes(tmp_path, monkeypatch):
    monkeypatch.setenv("MELANOZOO_CACHE", str(tmp_path / "cache"))
    program, said = tmp_path / "model.stan", []
    program.write_text("parameters { real x; }\nmodel {\n#include part.stan\n}")
    (tmp_path / "part.stan").write_text("x ~ normal(0, 1);")
    with ThreadPoolExecutor(4) as threads:
        (built,) = set(threads.map(executable, [program] * 4, [said.append] * 4))
    assert len(said) == 1 and "happens once" in said[0]
    assert built.is_relative_to(tmp_path / "cache") and os.access(built, os.X_OK)
    (tmp_path / "part.stan").write_text("\nx ~ normal(0, 1)")
    with pytest.raises(mz.SamplingError, match="Syntax error"):
        executable(program, said.append)
    assert len(said) == 2


def test_a_failed_build_gives_its_cause_its_mend_and_its_log(tmp_path, monkeypatch):
    monkeypatch.setenv("MELANOZOO_CACHE", str(tmp_path))
    monkeypatch.setenv("CXX", "absent-c++")
    monkeypatch.setattr(Installation, "with_its_compiler", lambda self, command: command)
    with pytest.raises(mz.SamplingError, match=r"there is no C\+\+ compiler") as error:
        executable(DECAY)
    _, mend, last = str(error.value).splitlines()
    (log,) = tmp_path.rglob("build.log")
    assert "--engine embedded" in mend and str(log) in last and "absent-c++" in log.read_text()
