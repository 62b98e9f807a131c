"""`melanopsin-hier` in two stages, beside NUTS on the whole of stan/melanopsin_hier.stan.

python -m studies.melanopsin_stages [CASE ...]
"""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd

import melanozoo as mz
from melanozoo.engines import sample_posterior
from melanozoo.io import read_table
from melanozoo.melanopsin.models.hier import MODEL
from melanozoo.model import Run
from melanozoo.options import resolve_options

# Options of `simulate`. So slow a dark_on leaves each cell with only an upper bound on it.
CASES = {
    "example": {},
    "three": {"cells": 3},
    "uninformed": {"cells": 10, "dark_on": 1e-5},
}


def gaps(case: str, draws: int = 6000) -> pd.DataFrame:
    """For each log mean and each sd between cells: the gap in means, in posterior sds, and the
    ratio of the 95% intervals' widths. NUTS needs so many draws for the long tails of few cells."""
    cells = mz.simulate("melanopsin-hier", **CASES[case])
    fit = mz.fit("melanopsin-hier", cells, quiet=True)
    problem = MODEL.prepare(read_table(cells, MODEL.columns), resolve_options(MODEL.options, {}))
    run, names = Run(1, 4, 300, draws, jobs=2), list(problem.scheme.names)
    whole = sample_posterior(MODEL.stan_problem(problem, fit.priors, run), run)
    pairs = {
        "log population_rate": (np.log(fit.posterior["population_rate"]), "log_species_rate"),
        "cell_sd": (fit.posterior["cell_sd"], "cell_sd"),
    }
    rows = []
    for title, (ours, name) in pairs.items():
        ours, theirs = ours.sel(transition=names).to_numpy(), whole.variables[name]
        for place in np.ndindex(ours.shape[2:]):
            one, other = ours[:, :, *place], theirs[:, :, *place]
            widths = [np.ptp(np.quantile(own, [0.025, 0.975])) for own in (one, other)]
            gap = (one.mean() - other.mean()) / other.std()
            rows.append((f"{title}[{names[place[-1]]}]", gap, widths[0] / widths[1]))
    table = pd.DataFrame(rows, columns=["quantity", "gap_sd", "width_ratio"])
    table.attrs = {"converged": fit.diagnose().converged}
    table.attrs["divergent"] = float(whole.stats["diverging"].mean())
    return table


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        found = gaps(name)
        print(name, found.attrs, found.round(3).to_string(index=False), sep="\n", flush=True)
