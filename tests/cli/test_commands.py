import contextlib
import os
import pty
import subprocess
import sys

import pandas as pd
import pytest

import melanozoo as mz
from melanozoo.registry import zoo
from tests.support import QUICK_FLAGS, plugin_environment

GOOD = "time_s,current,blue\n" + "".join(f"{i},{i % 7},{int(10 <= i < 20)}\n" for i in range(40))


@pytest.mark.parametrize(
    ("content", "arguments", "cause", "mend"),
    [
        (GOOD.replace("current", "xyz"), [], "current", "--column"),
        (GOOD.replace("\n5,5,", "\n5,oops,"), [], "oops", "row 7"),
        ("", [], "empty", "cells.csv"),
        (GOOD.replace("\n5,5,", "\n4,5,"), [], "time", "sweep"),
        (GOOD.replace(",1\n", ",0\n"), [], "light", "blue"),
        (GOOD, ["--set", "nois=ar1"], "Unknown option", "Did you mean 'noise'"),
        (GOOD, ["--set", "seed=3"], "Unknown option", "Choose from"),
        (GOOD, ["--set", "noise=pink"], "pink", "one of"),
        (GOOD, ["--set", "noise"], "Cannot read", "NAME=VALUE"),
        (GOOD, ["--prior", "sgima=normal(0, 1)"], "Unknown prior", "sigma"),
        (GOOD, ["--engine", "jags"], "Unknown engine", "embedded"),
        (GOOD, ["--chains", "0"], "chains", "1 or more"),
        (None, [], "no such file", "check its name"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_bad_input_is_one_message_and_leaves_nothing(
    cli, tmp_path, content, arguments, cause, mend
):
    if content is not None:
        (tmp_path / "cells.csv").write_text(content)
    before = set(tmp_path.iterdir())
    status, _, errors = cli(
        "fit",
        "melanopsin-hier",
        tmp_path / "cells.csv",
        "--out",
        tmp_path / "a" / "b",
        "--quiet",
        *arguments,
    )
    (message,) = errors.splitlines()
    assert status == 2 and cause.lower() in message.lower() and mend.lower() in message.lower()
    assert set(tmp_path.iterdir()) == before


def test_list_and_an_unknown_model_both_name_the_zoo(cli, tmp_path):
    status, _, errors = cli("fit", "melanopsin", "--out", tmp_path / "out")
    assert status == 2
    assert all(name in errors and name in cli("list")[1] for name in zoo())


def test_simulate_then_fit_says_simulated_and_strict_reports_a_short_run(cli, tmp_path):
    data, out = tmp_path / "decay.csv", tmp_path / "out"
    assert cli("simulate", "decay", "--out", data, "--seed", 4)[0] == 0
    assert pd.read_csv(tmp_path / "decay.truth.csv", index_col=0).loc["rate", "true_value"] == 2
    arguments = ["fit", "decay", data, "--out", out, "--no-report", "--strict"]
    status, output, errors = cli(*arguments, "--prior", "sigma=normal(0.2, 0.1)")
    assert status == 0 and "The sampler converged" in output
    assert " ".join(output.split()).startswith(" ".join(mz.load(out).findings()))
    assert "simulated" in errors and "sigma ~ normal(0.2, 0.1)" in errors
    assert "Sampling: 100%" in errors and "\x1b" not in errors
    status, output, errors = cli(*arguments, "--draws", 20, "--quiet")
    assert (status, output) == (3, "") and "did not converge" in errors
    assert not mz.load(out).diagnose().converged


def test_a_terminal_gets_a_bar_from_a_model_installed_as_an_entry_point(tmp_path):
    mz.simulate("decay").to_csv(tmp_path / "decay.csv", index=False)
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "melanozoo", "fit", "decay", "decay.csv", "--out", "out"]
    environment = plugin_environment(tmp_path) | {"TERM": "xterm"}
    process = subprocess.Popen(
        [*command, *QUICK_FLAGS],
        cwd=tmp_path,
        env=environment,
        stdout=subprocess.DEVNULL,
        stderr=theirs,
    )
    os.close(theirs)
    shown = b""
    # Linux ends a terminal's output with an error.
    with contextlib.suppress(OSError), os.fdopen(ours, "rb", buffering=0) as terminal:
        while chunk := terminal.read(4096):
            shown += chunk
    assert process.wait() == 0 and "━" in shown.decode()
    assert (tmp_path / "out" / "report.html").exists()
