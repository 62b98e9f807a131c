"""The picture of a selection of effects."""

from __future__ import annotations

import pandas as pd
import plotnine as p9

from melanozoo.fluorescence.analyses.selection import Selection
from melanozoo.model import Plot
from melanozoo.report import theme


def _passes_plot(result: Selection) -> p9.ggplot:
    table = result.passes.assign(panel=[f"Pass {n:>2}" for n in result.passes["pass"]])
    labels = theme.plain_labels(table["effect"])
    table["effect"] = pd.Categorical(table["effect"].map(labels), list(labels.values())[::-1])
    passes = table["pass"].nunique()
    return (
        p9.ggplot(table, p9.aes("statistic", "effect"))
        + p9.geom_point(p9.aes(x="critical"), shape="|", size=4, stroke=1)
        + p9.geom_point(p9.aes(colour="chosen"), size=2.5, show_legend=False)
        + p9.scale_colour_manual({True: theme.FIT, False: theme.GREY})
        + p9.expand_limits(x=0)
        + p9.facet_wrap("panel", ncol=min(passes, 3), scales="free_x")
        + p9.labs(x="Twice the gain in log marginal likelihood", y="")
        + theme.theme(theme.grid_height(passes, 3, 0.6 + 0.2 * len(labels)))
        + p9.theme(panel_spacing_x=0.03)
    )


SELECTION_PLOTS = (
    Plot(
        "passes",
        "Each pass",
        "Of the candidates beyond their critical value (the tick), the best is chosen (red).",
        _passes_plot,
    ),
)
