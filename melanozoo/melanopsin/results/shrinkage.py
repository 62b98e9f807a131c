"""How far the population moves each cell's rates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from melanozoo.model import FittedModel
from melanozoo.stats.arrays import median_and_band, pooled_draws


def cell_rates(fit: FittedModel) -> pd.DataFrame:
    """Each rate's interval beside its value fitted alone, and the population's share in it."""
    rate, metadata = fit.posterior["rate"], fit.metadata
    transitions = list(rate["transition"].values)
    places = [metadata["names"].index(name) for name in transitions]
    alone, error = fit.group("constant_data")["fitted_alone"].to_numpy()[..., places]
    spread = fit.posterior["cell_sd"].median(("chain", "draw")).to_numpy()
    return pd.DataFrame(
        {
            "cell": np.repeat(metadata["cells"], len(places)),
            "species": np.repeat(
                np.array(metadata["species"])[metadata["cell_species"]], len(places)
            ),
            "transition": np.tile(transitions, len(metadata["cells"])),
            "alone": np.exp(alone).ravel(),
            **median_and_band(pooled_draws(rate).reshape(-1, alone.size)),
            "shrinkage": (error**2 / (error**2 + spread**2)).ravel(),
        }
    )


def shrinkage_tables(fit: FittedModel) -> dict[str, pd.DataFrame]:
    """0 where a cell's own data set its rate, 1 where the population does."""
    if fit.prior_only or "cell_sd" not in fit.posterior:
        return {}
    by_rate = cell_rates(fit).groupby("transition", sort=False)["shrinkage"]
    table = by_rate.agg(["median", "min", "max"]).round(3).reset_index()
    table.columns = ["transition", "population's share in the median cell", "least", "most"]
    return {"shrinkage": table}
