"""Pictures of the parameters: cells, species and spectra."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.melanopsin.kinetics.spectra import DIRECTIONS, SpectralScheme
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.melanopsin.results.curves import kinetic_draws, scheme_from
from melanozoo.melanopsin.results.shrinkage import cell_rates
from melanozoo.model import FittedModel
from melanozoo.report import theme
from melanozoo.stats.arrays import Array, spread_over

_QUANTILES = {"q2.5": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q97.5": 0.975}


def cells_plot(fit: FittedModel) -> p9.ggplot | None:
    if "population_rate" not in fit.posterior or fit.prior_only:
        return None
    cells = _labelled(cell_rates(fit), fit).sort_values(["transition", "species", "median"])
    cells["place"] = cells.groupby("transition", observed=True).cumcount() + 1
    # A cell that says little alone can lie far off, and would squeeze the rest.
    limits = cells.groupby("transition", observed=True)
    near = cells["alone"].between(
        limits["low"].transform("min") / 3, limits["high"].transform("max") * 3
    )
    extent = cells.groupby(["transition", "species"], observed=True)["place"].agg(["min", "max"])
    typical = _intervals(fit, "population_rate").join(extent, on=["transition", "species"])
    typical = typical.assign(left=typical["min"] - 0.5, right=typical["max"] + 0.5)
    count, colours = len(fit.metadata["cells"]), theme.colours(len(fit.metadata["species"]))
    size, panels = (1.6 if count <= 40 else 0.5), cells["transition"].nunique()
    columns = 3 if panels in (3, 5, 6, 9) else 2
    return (
        p9.ggplot(cells, p9.aes("place", "median", colour="species"))
        + p9.geom_rect(
            p9.aes(xmin="left", xmax="right", ymin="low", ymax="high", fill="species"),
            typical,
            inherit_aes=False,
            alpha=0.15,
        )
        + p9.geom_segment(p9.aes("left", xend="right", yend="median"), typical, size=0.6)
        + p9.geom_point(p9.aes(y="alone"), cells[near], shape="x", colour=theme.GREY, size=size)
        + p9.geom_linerange(p9.aes(ymin="low", ymax="high"), size=0.3 * size)
        + p9.geom_point(size=size)
        + p9.facet_wrap("transition", ncol=columns, scales="free_y")
        + p9.scale_y_log10(breaks=theme.log_breaks, labels=_short)
        + p9.scale_x_continuous(breaks=[])
        + p9.scale_colour_manual(colours)
        + p9.scale_fill_manual(colours)
        + p9.labs(x="Cells", y="Rate (1/s)", colour="", fill="")
        + theme.theme(theme.grid_height(panels, columns, 2.2))
        + p9.theme(legend_position="top" if 1 < len(colours) <= 12 else "none")
    )


def species_plot(fit: FittedModel) -> p9.ggplot | None:
    if "species_ratio" not in fit.posterior or len(fit.metadata["species"]) < 2:
        return None
    ratios = _intervals(fit, "species_ratio")
    reference = ratios["species"].cat.categories[fit.metadata["reference"]]
    ratios = ratios[ratios["species"] != reference]
    others, panels = len(fit.metadata["species"]) - 1, ratios["transition"].nunique()
    rows = "transition" if others == 1 else "species"
    plot = (
        p9.ggplot(ratios, p9.aes("median", rows, yend=rows))
        + p9.geom_vline(xintercept=1, colour=theme.GREY, linetype="dashed")
        + p9.geom_segment(p9.aes("low", xend="high"), colour=theme.BLUE, size=0.6)
        + p9.geom_segment(p9.aes("q25", xend="q75"), colour=theme.BLUE, size=2)
        + p9.geom_point(colour=theme.BLUE, fill="white", size=3, stroke=0.8)
        + p9.scale_x_log10(breaks=theme.log_breaks, labels=_short)
        + p9.scale_y_discrete(limits=list(ratios[rows].unique())[::-1])
        + p9.labs(x=f"Rate relative to {reference}", y="")
    )
    if others == 1:
        return plot + p9.facet_wrap("species") + theme.theme(1.2 + 0.35 * panels)
    columns = 3 if panels in (3, 5, 6, 9) else 2
    height = theme.grid_height(panels, columns, 0.7 + 0.22 * min(others, 40))
    return (
        plot
        + p9.facet_wrap("transition", ncol=columns, scales="free_x")
        + theme.theme(min(height, 24))
    )


def spectra_plot(fit: FittedModel) -> p9.ggplot | None:
    scheme = scheme_from(fit.metadata)
    if not isinstance(scheme, SpectralScheme):
        return None
    light = Stretches.from_dataset(fit.group("constant_data"))
    tested = np.unique(light.wavelength_nm[light.blue])
    grid = np.linspace(tested[0] - 30, tested[-1] + 30, 120)
    pooled = "population_rate" in fit.posterior
    typical, cells = (kinetic_draws(fit.posterior, scheme, level) for level in (pooled, False))

    def added(values: Array, direction: str, most: int) -> Array:
        values = values[spread_over(len(values), most), :, None]
        strength = values[..., scheme.names.index(f"light_{direction}")]
        return strength * scheme.tuning(values, direction, grid)

    bands, lines = [], []
    for direction in DIRECTIONS:
        name = f"Switching {direction}"
        points = np.quantile(added(typical, direction, 1000)[:, 0], [0.025, 0.5, 0.975], axis=0)
        band = pd.DataFrame(points.T, columns=["low", "median", "high"])
        bands.append(band.assign(nm=grid, direction=name))
        for cell, median in enumerate(np.median(added(cells, direction, 100), axis=0)):
            lines.append(
                pd.DataFrame({"nm": grid, "median": median, "direction": name, "cell": cell})
            )
    order = pd.CategoricalDtype([f"Switching {direction}" for direction in DIRECTIONS])
    band, thin = (pd.concat(parts).astype({"direction": order}) for parts in (bands, lines))
    return (
        p9.ggplot(band, p9.aes("nm", "median", colour="direction"))
        + p9.geom_ribbon(
            p9.aes(ymin="low", ymax="high", fill="direction"), colour="none", alpha=0.25
        )
        + p9.geom_line(p9.aes(group="cell"), thin, size=0.3, alpha=0.6)
        + p9.geom_line(size=1)
        + p9.geom_rug(p9.aes("nm"), pd.DataFrame({"nm": tested}), inherit_aes=False, sides="b")
        + p9.facet_wrap("direction", scales="free_y")
        + p9.scale_colour_manual([theme.BLUE, theme.ORANGE])
        + p9.scale_fill_manual([theme.BLUE, theme.ORANGE])
        + p9.labs(x="Wavelength (nm)", y="Rate added by light (1/s)")
        + theme.theme(3.6)
        + p9.theme(legend_position="none")
    )


def _intervals(fit: FittedModel, variable: str) -> pd.DataFrame:
    points = fit.posterior[variable].quantile(list(_QUANTILES.values()), ("chain", "draw"))
    table = points.assign_coords(quantile=list(_QUANTILES)).to_dataset("quantile").to_dataframe()
    return _labelled(table.reset_index(), fit)


def _labelled(table: pd.DataFrame, fit: FittedModel) -> pd.DataFrame:
    names = theme.plain_labels(fit.metadata["species"])
    return table.rename(columns={"q2.5": "low", "q97.5": "high"}).assign(
        species=pd.Categorical(table["species"].map(names), list(names.values())),
        transition=pd.Categorical(table["transition"], fit.posterior["transition"].values),
    )


def _short(values: Sequence[float]) -> list[str]:
    return [f"{value:,.6g}" for value in values]
