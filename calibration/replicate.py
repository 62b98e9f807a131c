"""One replicate: simulate, fit, and rank the truth among the draws.

Talts et al. 2018, arXiv:1804.06788; the log likelihood as a quantity is from Modrak et al. 2025,
doi:10.1214/23-BA1404.
"""

from __future__ import annotations

import warnings
import zlib
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from calibration.case import Case
from melanozoo.fitting.datasets import gather
from melanozoo.fitting.one_fit import Job, parse_priors
from melanozoo.model import Run
from melanozoo.options import resolve_options
from melanozoo.registry import get_model
from melanozoo.results.fit import Fit

RANKED_DRAWS = 39
"""The truth then takes one of 40 ranks, so the central 50% and 95% are whole numbers of ranks."""

_LENGTHS = (1, 3, 9)


def replicate(case: Case, number: int) -> dict[str, Any]:
    rng = np.random.default_rng([zlib.crc32(case.name.encode()), number])
    data, parameters = case.simulate(rng)
    truth = case.quantities(data, parameters)
    for length in _LENGTHS:
        fit = _fit(case, data, int(rng.integers(2**31)), length)
        draws = _thinned_quantities(case, data, fit)
        if mixed := _are_nearly_independent(draws):
            break
    stats = fit.group("sample_stats")
    return {
        "ranks": {name: _rank(truth[name], draws[name].to_numpy(), rng) for name in truth},
        "mixed": mixed,
        "divergent": float(stats["diverging"].mean()) if "diverging" in stats else 0.0,
    }


def _fit(case: Case, data: pd.DataFrame, seed: int, length: int) -> Fit:
    model = get_model(case.model)
    options = resolve_options([*model.options, *model.reader_options], case.options)
    (dataset,) = gather(model, data, options, {}, {}).datasets.values()
    run = Run(seed, chains=1, warmup=case.warmup * min(length, 3), draws=case.draws * length)
    fit = Job(model, dataset, options, parse_priors(model, case.priors), run).execute(
        diagnose=False
    )
    if unfixed := set(fit.priors) - set(case.priors):
        raise ValueError(f"The case leaves priors to the data: {sorted(unfixed)}")
    return fit


def _thinned_quantities(case: Case, data: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    posterior = {name: v.to_numpy()[0] for name, v in fit.posterior.data_vars.items()}
    kept = np.linspace(0, fit.posterior.sizes["draw"] - 1, RANKED_DRAWS).round().astype(int)
    return pd.DataFrame(
        case.quantities(data, {name: values[draw] for name, values in posterior.items()})
        for draw in kept
    )


def _are_nearly_independent(draws: pd.DataFrame) -> bool:
    """Correlated draws would pile the ranks up at both ends."""
    with warnings.catch_warnings(action="ignore"):
        ranks = array_stats.compute_ranks(draws.to_numpy().T, axis=-1).astype(float)
        centred = ranks - ranks.mean(axis=1, keepdims=True)
        lag_one = (centred[:, 1:] * centred[:, :-1]).sum(axis=1) / (centred**2).sum(axis=1)
    return bool(np.isfinite(lag_one).any() and np.nanmax(lag_one) < 3 / np.sqrt(RANKED_DRAWS))


def _rank(truth: float, draws: np.ndarray, rng: np.random.Generator) -> int:
    if not (np.isfinite(truth) and np.isfinite(draws).all()):
        raise ValueError("A ranked quantity is not finite")
    return int((draws < truth).sum() + rng.integers((draws == truth).sum() + 1))
