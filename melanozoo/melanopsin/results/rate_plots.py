"""The parameters in pictures and a table: cells, species, spectra and the scheme."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
import plotnine as p9
import xarray as xr

from melanozoo.melanopsin.kinetics.photocycle import Photocycle
from melanozoo.melanopsin.kinetics.rates import DIRECTIONS, SpectralScheme
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.melanopsin.results.curves import kinetic_draws
from melanozoo.melanopsin.results.metadata import KineticMetadata
from melanozoo.model import FittedModel, Plot
from melanozoo.report import theme
from melanozoo.stats.arrays import QUANTILES, Array, median_and_band

_WIDTH = 1.7  # of the ring of states, over its height
_NODE, _APART, _LINE = 0.2, 0.04, 0.115
_COLOURS = {"dark": theme.INK, "blue": theme.BLUE, "green": theme.GREEN}


def shrinkage_tables(fit: FittedModel) -> dict[str, pd.DataFrame]:
    """0 where a cell's own data set its rate, 1 where the population does."""
    if fit.prior_only or not KineticMetadata.of(fit).pooled:
        return {}
    spread = fit.posterior["cell_sd"].median(("chain", "draw"))
    variance = _fitted_alone(fit)[1] ** 2
    share = variance / (variance + spread.to_numpy() ** 2)
    columns = {
        "transition": spread["transition"].values,
        "population's share in the median cell": np.median(share, axis=0),
        "least": share.min(axis=0),
        "most": share.max(axis=0),
    }
    return {"shrinkage": pd.DataFrame(columns).round(3)}


def _fitted_alone(fit: FittedModel) -> Array:
    """The log rates (cell, transition), and their errors."""
    scheme, stored = KineticMetadata.of(fit).scheme, fit.group("constant_data")["fitted_alone"]
    return stored.to_numpy()[..., scheme.places(scheme.transitions)]


def cells_plot(fit: FittedModel) -> p9.ggplot | None:
    metadata = KineticMetadata.of(fit)
    if fit.prior_only or not metadata.pooled:
        return None
    species = "cell", np.array(metadata.species)[metadata.cell_species]
    cells = _intervals(fit.posterior["rate"].assign_coords(species=species), metadata)
    cells["alone"] = np.exp(_fitted_alone(fit)[0]).ravel()
    cells = cells.sort_values(["transition", "species", "median"])
    by_rate = cells.groupby("transition", observed=True)
    cells["place"] = by_rate.cumcount() + 1
    # A cell that says little alone can lie far off, and would squeeze the rest.
    limits = by_rate["q2.5"].transform("min") / 3, by_rate["q97.5"].transform("max") * 3
    near = cells[cells["alone"].between(*limits)]
    extent = cells.groupby(["transition", "species"], observed=True)["place"].agg(["min", "max"])
    typical = _intervals(fit.posterior["population_rate"], metadata)
    typical = typical.join(extent + np.array([-0.5, 0.5]), on=["transition", "species"])
    size, colours = 1.6 if len(metadata.cells) <= 40 else 0.5, theme.colours(len(metadata.species))
    band = p9.aes(xmin="min", xmax="max", ymin="q2.5", ymax="q97.5", fill="species")
    return (
        p9.ggplot(cells, p9.aes("place", "median", colour="species"))
        + p9.geom_rect(band, typical, inherit_aes=False, alpha=0.15)
        + p9.geom_segment(p9.aes("min", xend="max", yend="median"), typical, size=0.6)
        + p9.geom_point(p9.aes(y="alone"), near, shape="x", colour=theme.GREY, size=size)
        + p9.geom_linerange(p9.aes(ymin="q2.5", ymax="q97.5"), size=0.3 * size)
        + p9.geom_point(size=size)
        + p9.scale_y_log10(breaks=theme.log_breaks, labels=short_numbers)
        + p9.scale_x_continuous(breaks=[])
        + p9.scale_colour_manual(colours)
        + p9.scale_fill_manual(colours)
        + p9.labs(x="Cells", y="Rate (1/s)", colour="", fill="")
        + _panel_for_each_rate(by_rate.ngroups, 2.2, "free_y")
        + p9.theme(legend_position="top" if 1 < len(colours) <= 12 else "none")
    )


def species_plot(fit: FittedModel) -> p9.ggplot | None:
    metadata = KineticMetadata.of(fit)
    if not (others := len(metadata.species) - 1):
        return None
    ratios = _intervals(fit.posterior["species_ratio"], metadata)
    reference = ratios["species"].cat.categories[metadata.reference]
    ratios = ratios[ratios["species"] != reference]
    rows, rates = "transition" if others == 1 else "species", ratios["transition"].nunique()
    plot = (
        p9.ggplot(ratios, p9.aes("median", rows, yend=rows))
        + p9.geom_vline(xintercept=1, colour=theme.GREY, linetype="dashed")
        + p9.geom_segment(p9.aes("q2.5", xend="q97.5"), colour=theme.BLUE, size=0.6)
        + p9.geom_segment(p9.aes("q25", xend="q75"), colour=theme.BLUE, size=2)
        + p9.geom_point(colour=theme.BLUE, fill="white", size=3, stroke=0.8)
        + p9.scale_x_log10(breaks=theme.log_breaks, labels=short_numbers)
        + p9.scale_y_discrete(limits=list(ratios[rows].unique())[::-1])
        + p9.labs(x=f"Rate relative to {reference}", y="")
    )
    if others == 1:
        return plot + p9.facet_wrap("species") + theme.theme(1.2 + 0.35 * rates)
    return plot + _panel_for_each_rate(rates, 0.7 + 0.22 * min(others, 40), "free_x")


def _panel_for_each_rate(rates: int, row_height: float, scales: str) -> list[object]:
    columns = 3 if rates in (3, 5, 6, 9) else 2
    height = min(theme.grid_height(rates, columns, row_height), 24)
    return [p9.facet_wrap("transition", ncol=columns, scales=scales), theme.theme(height)]


def _intervals(draws: xr.DataArray, metadata: KineticMetadata) -> pd.DataFrame:
    """A row for each cell or species, and each transition."""
    levels, names = QUANTILES | {"q25": 0.25, "q75": 0.75}, theme.plain_labels(metadata.species)
    points = draws.quantile([*levels.values()], ("chain", "draw"))
    table = points.assign_coords(quantile=[*levels]).to_dataset("quantile").to_dataframe()
    table = table.reset_index()
    return table.assign(
        species=pd.Categorical(table["species"].map(names), [*names.values()]),
        transition=pd.Categorical(table["transition"], draws["transition"].values),
    )


def short_numbers(values: Sequence[float]) -> list[str]:
    return [f"{value:,.6g}" for value in values]


def spectra_plot(fit: FittedModel) -> p9.ggplot:
    metadata, tested = KineticMetadata.of(fit), Stretches.of(fit).wavelengths_nm
    scheme = cast(SpectralScheme, metadata.scheme)
    grid = np.linspace(tested[0] - 30, tested[-1] + 30, 120)

    def curves(of_population: bool, most: int) -> pd.DataFrame:
        values = kinetic_draws(fit.posterior, scheme, of_population, most)
        value = scheme.by_name(values[:, :, None])
        added = [value[f"light_{way}"] * scheme.tuning(way, value, grid) for way in DIRECTIONS]
        titles = pd.CategoricalIndex(ways := [f"Switching {way}" for way in DIRECTIONS], ways)
        rows = pd.MultiIndex.from_product([titles, range(values.shape[1]), grid])
        band = median_and_band(np.stack(added, axis=1).reshape(-1, len(rows)))
        return pd.DataFrame(band, rows).reset_index(names=["direction", "cell", "nm"])

    band = p9.aes(ymin="q2.5", ymax="q97.5", fill="direction")
    return (
        p9.ggplot(curves(metadata.pooled, 1000), p9.aes("nm", "median", colour="direction"))
        + p9.geom_ribbon(band, colour="none", alpha=0.25)
        + p9.geom_line(p9.aes(group="cell"), curves(False, 100), size=0.3, alpha=0.6)
        + p9.geom_line(size=1)
        + p9.geom_rug(p9.aes("nm"), pd.DataFrame({"nm": tested}), inherit_aes=False, sides="b")
        + p9.facet_wrap("direction", scales="free_y")
        + p9.scale_colour_manual([theme.BLUE, theme.ORANGE], guide=None)
        + p9.scale_fill_manual([theme.BLUE, theme.ORANGE], guide=None)
        + p9.labs(x="Wavelength (nm)", y="Rate added by light (1/s)")
        + theme.theme(3.6)
    )


def diagram_plot(fit: FittedModel) -> p9.ggplot:
    metadata = KineticMetadata.of(fit)
    scheme, every = cast(Photocycle, metadata.scheme), fit.posterior["sigma"][..., 0].size
    diagram = scheme.diagram
    values = kinetic_draws(fit.posterior, scheme, metadata.pooled, every)[:, 0]
    angle = np.pi * (0.5 + (1 - 2 * np.arange(scheme.states)) / scheme.states)
    ring = (_WIDTH * np.cos(angle) + 1j * np.sin(angle)) * max(1, scheme.states / 5)
    place = dict(zip(diagram.states, ring, strict=True))
    steps = pd.DataFrame([vars(rate) | {"name": rate.name} for rate in scheme.rates])
    points = np.quantile(values[:, : len(steps)], [0.5, 0.025, 0.975], axis=0).T
    steps["label"] = [
        f"{_two_digits(middle)} ({_two_digits(low)}\N{EN DASH}{_two_digits(high)})"
        + " ?" * (name not in metadata.decided)
        for name, (middle, low, high) in zip(steps["name"], points, strict=True)
    ]
    arrows, labels = [], []
    for (source, target), own in steps.groupby(["source", "target"], sort=False):
        start, end = place[source], place[target]
        along = (end - start) / abs(end - start)
        left, light = 1j * along, min(own["light"], key=lambda name: name == "dark")
        ends = start + _NODE * along + _APART * left, end - _NODE * along + _APART * left
        arrows.append((ends[0].real, ends[0].imag, ends[1].real, ends[1].imag, light))
        side = "center" if abs(left.real) < 0.2 else "left" if left.real > 0 else "right"
        middle = (start + end) / 2 + left * (0.1 + abs(left.imag) * _LINE * len(own) / 2)
        for line, row in enumerate(own.itertuples()):
            height = middle.imag + _LINE * ((len(own) - 1) / 2 - line)
            labels.append((middle.real, height, row.label, row.light, side))
    share = np.median(scheme.conductance(values), axis=0)
    nodes = pd.DataFrame({"x": ring.real, "y": ring.imag, "share": share, "label": diagram.states})
    nodes["label"] += [f"\n{part:.0%}" * bool(part and diagram.conducting[1:]) for part in share]
    top, right = np.abs(ring.imag).max() + 0.4, np.abs(ring.real).max() + 1.1
    bottom = ring.imag.min() - 0.4
    caption = f"The median cell of {theme.plain(metadata.species[0])}."
    blank = ("axis_text", "axis_ticks", "axis_line", "panel_grid", "panel_border")
    return (
        p9.ggplot(nodes, p9.aes("x", "y"))
        + p9.geom_segment(
            p9.aes(xend="xend", yend="yend", colour="light"),
            pd.DataFrame(arrows, columns=["x", "y", "xend", "yend", "light"]),
            arrow=p9.arrow(angle=20, length=0.12, type="closed"),
            size=0.7,
        )
        + p9.geom_point(p9.aes(fill="share > 0"), size=18, colour=theme.INK)
        + p9.geom_text(p9.aes(label="label"), size=8)
        + p9.geom_text(
            p9.aes(label="label", colour="light", ha="side"),
            pd.DataFrame(labels, columns=["x", "y", "label", "light", "side"]),
            size=8,
        )
        + p9.scale_colour_manual(_COLOURS, guide=None)
        + p9.scale_fill_manual({False: "white", True: theme.ORANGE}, guide=None)
        + p9.coord_fixed(xlim=(-right, right), ylim=(bottom, top), expand=False)
        + p9.labs(x="", y="", caption=caption * (len(metadata.species) > 1))
        + theme.theme(min(5.0, 0.4 + 3.5 * (top - bottom) / right))
        + p9.theme(**dict.fromkeys(blank, p9.element_blank()))
    )


def _two_digits(rate: float) -> str:
    return f"{float(f'{rate:.2g}'):,g}"


CELLS = Plot(
    "cells",
    "Cells against the population",
    "Each cell's rate with its 95% interval, in order of size. The line and band are the "
    "population's rate. A cross is the cell fitted alone: its distance from the dot is shrinkage.",
    cells_plot,
)
SPECIES = Plot(
    "species",
    "Species differences",
    "Each species' rate over the reference species', with 50% and 95% intervals. An interval "
    "that spans 1 shows no clear difference.",
    species_plot,
)
SPECTRA = Plot(
    "spectra",
    "Action spectra",
    "The rate that light adds to switching on and off, with 95% bands; thin lines are single "
    "cells. Ticks mark the wavelengths tested: between and beyond them the shape is assumed.",
    spectra_plot,
)
DIAGRAM = Plot(
    "scheme",
    "The scheme",
    "Rates per second with 95% intervals: black in the dark, and coloured for what a light adds. "
    "A question mark is a rate that the data do not decide. Filled states conduct, by the "
    "share shown where there are several.",
    diagram_plot,
)
