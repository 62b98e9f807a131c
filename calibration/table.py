"""Ranks to the table and the picture of the manual."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import plotnine as p9

from calibration import uniformity
from melanozoo.report import theme
from melanozoo.stats.mixing import MAX_DIVERGENT_FRACTION

FAMILY_WISE_LEVEL = 0.01


def ranks_of(replicates: pd.DataFrame) -> dict[str, np.ndarray]:
    """A failed fit is never dropped: it takes rank 0, which counts against the model."""
    quantities = replicates.drop(columns=["failure", "mixed", "divergent"])
    return {name: quantities[name].fillna(0).to_numpy(int) for name in quantities}


def level_of_each(results: Mapping[str, pd.DataFrame]) -> float:
    """Bonferroni's share of the family-wise level, over every quantity of every model."""
    return FAMILY_WISE_LEVEL / max(1, sum(len(ranks_of(r)) for r in results.values()))


def verdicts(results: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    rows = []
    for model, replicates in results.items():
        ranks = ranks_of(replicates)
        p_values = {name: uniformity.p_value(values) for name, values in ranks.items()}
        pooled = np.concatenate([*ranks.values()] or [[0]])
        fitted = replicates[replicates["failure"].isna() | (replicates["failure"] == "")]
        smallest = min(p_values.values(), default=0.0)
        rows.append(
            {
                "model": model,
                "replicates": len(replicates),
                "failed": len(replicates) - len(fitted),
                "slow to mix": int((~fitted["mixed"].astype(bool)).sum()),
                "divergent": int((fitted["divergent"] >= MAX_DIVERGENT_FRACTION).sum()),
                "quantities": len(ranks),
                "in 50%": round(uniformity.coverage(pooled, 0.5), 3),
                "in 95%": round(uniformity.coverage(pooled, 0.95), 3),
                "smallest p": float(f"{smallest:.2g}"),
                "for": min(p_values, key=p_values.__getitem__, default=""),
                "passes": smallest > level_of_each(results),
            }
        )
    return pd.DataFrame(rows)


def ecdf_plot(results: Mapping[str, pd.DataFrame]) -> p9.ggplot:
    lines, bands, x = [], [], uniformity.GRID
    for model, replicates in results.items():
        low, high = uniformity.band(len(replicates), level_of_each(results))
        bands.append(pd.DataFrame({"model": model, "x": x, "low": low - x, "high": high - x}))
        for name, ranks in ranks_of(replicates).items():
            kind = "log likelihood" if name == "log_likelihood" else "other quantities"
            gap = uniformity.counts_below(ranks) / len(ranks) - x
            lines.append(
                pd.DataFrame({"model": model, "x": x, "gap": gap, "name": name, "kind": kind})
            )
    columns = min(len(results), 4)
    return (
        p9.ggplot(pd.concat(lines), p9.aes("x"))
        + p9.geom_ribbon(
            p9.aes(ymin="low", ymax="high"), pd.concat(bands), fill=theme.GREY, alpha=0.25
        )
        + p9.geom_line(p9.aes(y="gap", group="name", colour="kind"), size=0.4)
        + p9.facet_wrap("model", ncol=columns)
        + p9.scale_colour_manual([theme.VERMILION, theme.BLUE], name=" ")
        + p9.scale_x_continuous(breaks=[0, 0.5, 1], limits=[0, 1])
        + p9.labs(x="Rank of the truth among the draws", y="ECDF less the uniform's")
        + theme.theme(theme.grid_height(len(results), columns))
    )
