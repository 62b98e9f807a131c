import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from melanozoo.engines.cmdstan import installation
from melanozoo.engines.interface import group_columns

# Its mistake is on line 8, which the include moves down.
SHIFTED = """functions {
  #include functions/priors.stan
}
parameters {
  real x;
}
model {
  x ~ normal(centre, 1);
}
"""


def assert_same_means(first, second):
    """Within 4 Monte Carlo standard errors, for draws of shape (chain, draw, ...)."""
    for name, values in first.items():
        pair = (values, second[name])
        error = np.hypot(*(array_stats.mcse(x, chain_axis=0, draw_axis=1) for x in pair))
        gap = np.abs(pair[0].mean(axis=(0, 1)) - pair[1].mean(axis=(0, 1)))
        assert (gap <= 4 * error + 1e-9).all(), (name, gap / error)


def run_export(folder, built=None):
    """Run the README's commands in a shell, with fewer draws. Given a build, skip the first."""
    (commands,) = re.findall(r"```sh\n(.*?)```", (folder / "README.md").read_text(), re.DOTALL)
    commands = re.sub(r"num_samples=\d+", "num_samples=300", commands)
    if built:
        shutil.copy(built, folder / "model")
        commands = commands.partition("\n")[2]
    shell = installation().with_its_compiler(["bash", "-ec", commands])
    result = subprocess.run(shell, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0 and "lp__" in result.stdout, result.stdout + result.stderr
    files = sorted(folder.glob("draws_?.csv"))
    used = re.search(r"inverse mass matrix:\n# (.*)", files[0].read_text())[1]
    given = np.atleast_2d(json.loads((folder / "metric.json").read_text())["inv_metric"])[0]
    np.testing.assert_allclose(np.array(used.split(","), float), given, rtol=1e-4)
    chains = [pd.read_csv(file, comment="#") for file in files]
    return group_columns(chains[0].columns, np.array(chains))
