"""A Stan problem as files that CmdStan, cmdstanr or cmdstanpy run with no help from us."""

import dataclasses
from pathlib import Path

from cmdstanpy import write_stan_json
from scipy.special import softmax

from melanozoo.engines.density import Density, find_modes
from melanozoo.engines.interface import without_empty
from melanozoo.engines.posterior import tuned_start
from melanozoo.engines.programs import expanded_source, program_path
from melanozoo.model import Run, StanProblem

_STEP_SIZE_WARMUP = 200
_LEAST_ACCEPT = 0.95  # no verdict will catch a chain that sticks in a tail, so steps are short

_README = """\
# {title}

| File | Holds |
|---|---|
| `model.stan` | the program, with its includes written in |
| `data.json` | the data as melanozoo prepared them, and the priors |
| `inits.json` | a starting point in the bulk of the posterior |
| `metric.json` | the posterior's {spread} on Stan's unconstrained scale, as NUTS's metric |

The commands keep that metric, and tune only the step size. Without it, Stan needs a long warm-up
and may not converge. If you change the parameters, leave out the metric and the three buffer and
window settings; if you change the data much, export again.

## CmdStan

With `CMDSTAN` set to its folder (activating conda-forge's `cmdstan` does that):

```sh
make -C "$CMDSTAN" "$PWD/model"
./model sample num_chains={chains} num_warmup={warmup} num_samples={draws} \\
  adapt delta={delta} init_buffer=0 window=0 term_buffer={warmup} \\
  algorithm=hmc metric={metric} metric_file=metric.json \\
  data file=data.json init=inits.json random seed={seed} output file=draws.csv
"$CMDSTAN/bin/stansummary" draws*.csv
```

## R

```r
library(cmdstanr)
fit <- cmdstan_model("model.stan")$sample(
  data = "data.json", init = rep("inits.json", {chains}), seed = {seed},
  chains = {chains}, iter_warmup = {warmup}, iter_sampling = {draws}, adapt_delta = {delta},
  metric = "{metric}", metric_file = "metric.json",
  init_buffer = 0, window = 0, term_buffer = {warmup}
)
fit$summary()
```

## What is left to you

`melanozoo fit` also derives further quantities from the draws, and checks the model against the
data. These files do neither. The chains share one start, so R-hat will not reveal other modes.
"""
_SEVERAL_MODES = """
**This posterior has {count} modes**, holding very roughly {shares} of its mass.
The commands above start in the first, and their intervals are too narrow if they stay there.
Run them again with `inits-mode2.json` and `metric-mode2.json`, and so on, to see the others.
`melanozoo fit` holds them all, in proportion to their masses.
"""


def write_export(problem: StanProblem, run: Run, folder: Path, title: str, more: str) -> int:
    """Fill the folder, and count the modes. `more` ends the README."""
    problem = dataclasses.replace(problem, data={**problem.data, **problem.export_data})
    density = Density(problem.program, problem.data)
    modes = find_modes(problem, density)
    source = expanded_source(program_path(problem.program))
    (folder / "model.stan").write_text(source, encoding="utf-8")
    write_stan_json(str(folder / "data.json"), problem.data)
    tuning = dataclasses.replace(run, engine="embedded")
    accept = _LEAST_ACCEPT
    for number, mode in enumerate(modes, 1):
        inits, nuts, _ = tuned_start(problem, density, mode, tuning)
        accept = max(accept, nuts.target_accept)
        ending = f"-mode{number}.json" if number > 1 else ".json"
        write_stan_json(str(folder / f"inits{ending}"), without_empty(inits[0]))
        write_stan_json(str(folder / f"metric{ending}"), {"inv_metric": nuts.inverse_metric})
    text = _README.format(
        title=title,
        spread="covariance" if problem.metric == "dense_e" else "variances",
        metric=problem.metric,
        delta=round(accept, 3),
        warmup=_STEP_SIZE_WARMUP,
        chains=run.chains,
        draws=run.draws,
        seed=run.seed,
    )
    if len(modes) > 1:
        shares = ", ".join(f"{share:.0%}" for share in softmax([m.log_mass for m in modes]))
        text += _SEVERAL_MODES.format(count=len(modes), shares=shares)
    (folder / "README.md").write_text(text + more, encoding="utf-8")
    return len(modes)
