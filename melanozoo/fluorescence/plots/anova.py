"""Pictures of a `fluorescence-anova` fit."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.fluorescence.effects.posterior import EffectPosterior
from melanozoo.fluorescence.gp.mixture import normal_band
from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.plots.field import colour_bar
from melanozoo.fluorescence.results.effects import effect_tables
from melanozoo.fluorescence.results.plot_parts import (
    MOST_PANELS,
    RESIDUALS,
    by_stimulus,
    panels,
    samples_and_bands,
    some_rows,
)
from melanozoo.fluorescence.trials.terms import Variation
from melanozoo.model import FittedModel, Plot
from melanozoo.report import theme


def _predictive(fit: FittedModel) -> p9.ggplot:
    data, table = EffectPosterior.of(fit).data, fit.group("observed_data").to_dataframe()
    steady = data.steady_columns(table["trial"].to_numpy())
    stimuli = {data.axes[c].name: data.inputs[:, c] for c in steady}
    fitted, trials = fit.group("fitted"), Trials.of(fit)
    mean, sd = fitted["mean"].to_numpy(), fitted["sd"].to_numpy()
    noise = np.asarray(fitted.get("noise_sd", fit.posterior["noise_sd"].median()))
    between = np.mean([each.sds**2 for each in Variation.each_in(fit)], axis=0)
    noisy = np.sqrt(sd**2 + noise**2 + trials.shapes(mean, trials.time) ** 2 @ between)
    table = table.assign(**stimuli, **normal_band(mean, sd) | normal_band(mean, noisy, "noisy_"))
    table = some_rows(by_stimulus(table, list(stimuli)))
    return panels(table, "time_s", "Time (s)", fit.unit("fluorescence")) + samples_and_bands(
        table, 1
    )


def _sizes(fit: FittedModel) -> p9.ggplot:
    sizes = fit.posterior["effect_size"].quantile([0.025, 0.5, 0.975], ("chain", "draw"))
    table = pd.DataFrame(sizes.to_numpy().T, columns=["low", "median", "high"])
    labels = list(theme.plain_labels(sizes["effect"].to_numpy()).values())
    table["effect"] = pd.Categorical(labels, labels[::-1])
    return (
        p9.ggplot(table, p9.aes("effect", "median", ymin="low", ymax="high"))
        + p9.geom_hline(yintercept=float(fit.posterior["noise_sd"].median()), linetype="dashed")
        + p9.geom_pointrange(colour=theme.FIT)
        + p9.expand_limits(y=0)
        + p9.coord_flip()
        + p9.labs(x="", y="Root mean square of the effect")
        + theme.theme(1.0 + 0.3 * len(table))
    )


def _main_effects(fit: FittedModel) -> p9.ggplot | None:
    if (table := effect_tables(fit).get("main_effects")) is None:
        return None
    labels = theme.plain_labels(table["column"])
    table = table.assign(column=pd.Categorical(table["column"].map(labels), labels.values()))
    return (
        p9.ggplot(table, p9.aes("value"))
        + p9.geom_hline(yintercept=0, colour=theme.GREY)
        + theme.band(0.3)
        + p9.geom_line(p9.aes(y="mean"), colour=theme.FIT)
        + p9.facet_wrap("column", ncol=min(3, len(labels)), scales="free_x")
        + p9.labs(x="", y="Change from the baseline")
        + theme.theme(theme.grid_height(len(labels), 3, 2.1))
    )


def _interactions(fit: FittedModel) -> p9.ggplot | None:
    if "interaction" not in (effects := fit.group("effects")):
        return None
    maps = effects["interaction"][:MOST_PANELS]
    table = maps.to_dataset("part").to_dataframe().reset_index()
    titles = {
        str(panel): "\n".join(theme.plain(line, 60) for line in str(panel).splitlines())
        for panel in maps["panel"].to_numpy()
    }
    table["panel"] = pd.Categorical(
        table["panel"].map(titles), list(dict.fromkeys(titles.values()))
    )
    reach = float(np.abs(table["mean"]).max())
    return (
        p9.ggplot(table, p9.aes("x", "y", fill="mean"))
        + p9.geom_raster(interpolation="bilinear")
        + p9.scale_fill_gradient2(
            low=theme.BLUE, high=theme.VERMILION, limits=(-reach, reach), guide=colour_bar()
        )
        + p9.facet_wrap("panel", ncol=min(3, len(titles)), scales="free")
        + p9.labs(x="", y="", fill="Change")
        + theme.theme(theme.grid_height(len(titles), 3, 2.4))
        + p9.theme(legend_position="right", panel_grid_major=p9.element_blank())
    )


ANOVA_PLOTS = (
    Plot(
        "predictive",
        "The data and the fit",
        f"Up to {MOST_PANELS} of the stimuli. The dark 95% band is for the signal, the pale one "
        "for a new sample with its noise.",
        _predictive,
    ),
    Plot(
        "sizes",
        "The size of each effect",
        "Medians and 95% intervals; the dashed line is the noise of one sample. A size cannot be "
        "negative: to ask whether an effect is there at all, run melanozoo select-kernel.",
        _sizes,
    ),
    Plot(
        "effects",
        "Main effects",
        "Each column's effect, averaged over the others, with its 95% band.",
        _main_effects,
    ),
    Plot(
        "interactions",
        "Interactions",
        "The posterior mean of what each interaction adds to the simpler effects.",
        _interactions,
    ),
    RESIDUALS,
)
