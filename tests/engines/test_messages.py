"""What the engines say when they cannot run. None of this needs CmdStan."""

import pytest

import melanozoo as mz
from melanozoo.engines import sample_stan
from melanozoo.engines.cmdstan import explain_failure
from melanozoo.model import Run
from tests.engines.support import SHIFTED
from tests.support import OWN_MODEL, QUICK


def test_a_mistake_in_a_program_names_the_authors_line(tmp_path):
    (program := tmp_path / "mine.stan").write_text(SHIFTED)
    with pytest.raises(mz.SamplingError, match=r"mine\.stan', line 8,") as error:
        sample_stan(program, {}, Run(1, 1, 10, 10))
    assert " 8:    x ~ normal(centre, 1);" in str(error.value)


def test_a_mistake_in_an_include_names_that_file(tmp_path):
    (tmp_path / "part.stan").write_text("// the prior\nx ~ normal(centre, 1);")
    program = tmp_path / "mine.stan"
    program.write_text(SHIFTED.replace("x ~ normal(centre, 1);", "#include part.stan"))
    with pytest.raises(mz.SamplingError, match=r"part\.stan', line 2,"):
        sample_stan(program, {}, Run(1, 1, 10, 10))


@pytest.mark.parametrize(
    ("makefile", "cause"),
    [
        (None, "cmdstanpy says: CmdStan installation missing"),
        ("CMDSTAN_VERSION := 2.30.1\n", "is 2.30.1, and 2.37 or later is needed"),
    ],
)
def test_an_unusable_cmdstan_is_refused_with_the_reason(makefile, cause, tmp_path, monkeypatch):
    if makefile:
        (tmp_path / "bin").mkdir()
        (tmp_path / "bin" / "stanc").touch()
        (tmp_path / "makefile").write_text(makefile)
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    with pytest.raises(mz.InputError, match=cause):
        mz.fit("decay", mz.simulate("decay"), engine="cmdstan", **QUICK)


def test_a_missing_cmdstan_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "absent"))
    with pytest.raises(mz.InputError, match="make cmdstan"):
        mz.fit("decay", mz.simulate("decay"), engine="cmdstan", **QUICK)


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        ("ld: libtbb.so: undefined reference to `__cxa_call_terminate'", "not the one"),
        ("g++: fatal error: Killed signal terminated program cc1plus", "out of memory"),
        ("make: g++: No such file or directory", "no C++ compiler"),
        ("fatal error: error writing to model.s: No space left on device", "disk is full"),
    ],
)
def test_a_builds_log_is_told_as_its_cause(log, cause):
    assert cause in explain_failure(log, OWN_MODEL / "decay.stan")
