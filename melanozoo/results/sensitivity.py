"""Which results rest on the prior?

By power scaling: Kallioinen et al. 2024, doi:10.1007/s11222-023-10366-5.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.model import Prior, PriorSlot
from melanozoo.results.fit import Fit
from melanozoo.results.summary import draws_of

THRESHOLD = 0.05
_MOST_ROWS = 40


def governed(fit: Fit) -> Iterator[tuple[PriorSlot, Prior, xr.DataArray]]:
    """Each prior in use, with the posterior draws that it is a density of."""
    for slot in fit.definition.slots_for(fit.priors):
        wanted = slot.variable if isinstance(slot.variable, tuple) else [slot.variable or slot.name]
        name = next((name for name in wanted if name in fit.posterior), None)
        if slot.name in fit.priors and name is not None:
            yield slot, fit.priors[slot.name], fit.posterior[name].sel(dict(slot.select))


def prior_sensitivity(fit: Fit) -> pd.DataFrame | None:
    """How far each headline result moves as the priors, or the likelihood, gain weight."""
    import arviz_stats
    from arviz_base import from_dict

    terms = [_total(prior.logpdf(draws.to_numpy())) for _, prior, draws in governed(fit)]
    # Priors that are options, and not slots, as a reversible-jump sampler's are.
    if "other_log_prior" in (stats := fit.group("sample_stats")):
        terms.append(stats["other_log_prior"].to_numpy())
    log_likelihood = _total_log_likelihood(fit)
    if not terms or log_likelihood is None or fit.prior_only or not fit.is_mcmc:
        return None
    rows = fit.headline(_MOST_ROWS).query("varies and finite")
    if rows.empty:
        return None
    # ArviZ cannot smooth a tail of equal weights, as a discrete prior has, so ties are broken.
    hair = np.random.default_rng(0).normal(0, 1e-6, log_likelihood.shape)
    groups = {
        "posterior": np.moveaxis(draws_of(fit.posterior, rows), 0, -1),
        "log_prior": np.sum(terms, axis=0) + hair,
        "log_likelihood": log_likelihood + hair,
    }
    tree = from_dict({group: {"value": values} for group, values in groups.items()})
    table = pd.DataFrame({"parameter": list(rows["parameter"])})
    try:
        with warnings.catch_warnings(action="ignore"):
            for part in ("prior", "likelihood"):
                table[part] = arviz_stats.psense(tree, group=part)["value"].to_numpy()
    except ValueError:  # too few draws to have a tail
        return None
    table["rests on"] = np.select(
        [table["prior"] < THRESHOLD, table["likelihood"] < THRESHOLD],
        ["the data", "the prior"],
        "both: try another prior",
    )
    return table


def _total(terms: np.ndarray) -> np.ndarray:
    return np.nansum(terms.reshape(*terms.shape[:2], -1), axis=-1, dtype=float)


def _total_log_likelihood(fit: Fit) -> np.ndarray | None:
    if "total_log_likelihood" in (stats := fit.group("sample_stats")):
        return stats["total_log_likelihood"].to_numpy()
    return _total(fit.pointwise_log_likelihood()) if "log_likelihood" in fit.idata else None
