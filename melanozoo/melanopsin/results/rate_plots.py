"""Pictures of the parameters: cells, species, spectra and the scheme."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.melanopsin.kinetics.photocycle import Photocycle
from melanozoo.melanopsin.kinetics.rates import DIRECTIONS, SpectralScheme
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.melanopsin.results.curves import CellDraws, kinetic_draws, scheme_from
from melanozoo.model import FittedModel, Plot
from melanozoo.report import theme
from melanozoo.stats.arrays import Array, median_and_band, pooled_draws, spread_over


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


_DRAWS, _POINTS = 200, 600
_WIDTH = 1.7  # of the ring of states, over its height
_NODE, _APART, _LINE = 0.2, 0.04, 0.115
_COLOURS = {"dark": theme.INK, "blue": theme.BLUE, "green": theme.GREEN}


def diagram_plot(fit: FittedModel) -> p9.ggplot:
    scheme = cast(Photocycle, scheme_from(fit.metadata))
    diagram, pooled = scheme.diagram, "population_rate" in fit.posterior
    values = kinetic_draws(fit.posterior, scheme, pooled)[:, 0]
    angle = np.pi * (0.5 + (1 - 2 * np.arange(scheme.states)) / scheme.states)
    ring = (_WIDTH * np.cos(angle) + 1j * np.sin(angle)) * max(1, scheme.states / 5)
    place = dict(zip(diagram.states, ring, strict=True))
    steps = pd.DataFrame([vars(rate) | {"name": rate.name} for rate in scheme.rates])
    points = np.quantile(values[:, : len(steps)], [0.5, 0.025, 0.975], axis=0).T
    steps["label"] = [
        f"{_two_digits(middle)} ({_two_digits(low)}\N{EN DASH}{_two_digits(high)})"
        + " ?" * (name not in fit.metadata.get("decided", ()))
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
    several = pooled and len(fit.metadata["species"]) > 1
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
        + p9.labs(x="", y="", caption=f"The median cell of {_first(fit, 'species')}." * several)
        + theme.theme(min(5.0, 0.4 + 3.5 * (top - bottom) / right))
        + p9.theme(
            **dict.fromkeys(
                ("axis_text", "axis_ticks", "axis_line", "panel_grid", "panel_border"),
                p9.element_blank(),
            )
        )
    )


def occupancy_plot(fit: FittedModel) -> p9.ggplot:
    cells = CellDraws.from_posterior(fit.posterior, fit.metadata, _DRAWS)
    scheme, light = (
        cast(Photocycle, cells.scheme),
        Stretches.from_dataset(fit.group("constant_data")),
    )
    light = light.select(light.cell == 0)
    sweep = light.sweep[np.argmax(light.intensity * light.blue)]
    shown = np.flatnonzero(light.sweep == sweep)
    steps = np.linspace(0, 1, max(3, _POINTS // len(shown))) ** 3
    at, since_s = shown.repeat(len(steps)), np.outer(light.duration_s[shown], steps).ravel()
    frames, values = [], cells.values[:, :1]
    for state, alone in zip(scheme.diagram.states, np.eye(scheme.states), strict=True):
        weight = np.broadcast_to(alone, (len(values), 1, scheme.states))
        draws = scheme.weighted(values, light, cells.initial[:, light.run], weight).at(at, since_s)
        band = np.quantile(draws, [0.025, 0.5, 0.975], axis=0).T
        frame = pd.DataFrame(band, columns=["low", "median", "high"])
        frames.append(frame.assign(time_s=light.start_s[at] + since_s, state=state))
    lit = light.select(shown[light.lit[shown]])
    bars = pd.DataFrame({"xmin": lit.start_s, "xmax": lit.start_s + lit.duration_s})
    colours = theme.colours(scheme.states)
    which = theme.plain_labels(fit.metadata["sweeps"])[fit.metadata["sweeps"][sweep]]
    return (
        p9.ggplot(
            pd.concat(frames).astype({"state": pd.CategoricalDtype(scheme.diagram.states)}),
            p9.aes("time_s", "median"),
        )
        + p9.geom_rect(
            p9.aes(xmin="xmin", xmax="xmax", ymin=1.03, ymax=1.07),
            bars,
            inherit_aes=False,
            fill=np.where(lit.blue, theme.SKY, theme.GREEN).tolist(),
        )
        + p9.geom_ribbon(p9.aes(ymin="low", ymax="high", fill="state"), alpha=0.2)
        + p9.geom_line(p9.aes(colour="state"), size=0.7)
        + p9.scale_y_continuous(breaks=np.linspace(0, 1, 5))
        + p9.scale_colour_manual(colours)
        + p9.scale_fill_manual(colours)
        + p9.labs(x="Time (s)", y="Occupancy", colour="", fill="")
        + p9.labs(caption=f"Shown: {which}." * (len(fit.metadata["sweeps"]) > 1))
        + theme.theme(3.4)
    )


def _first(fit: FittedModel, kind: str) -> str:
    return next(iter(theme.plain_labels(fit.metadata[kind]).values()))


def _two_digits(rate: float) -> str:
    return f"{float(f'{rate:.2g}'):,g}"


DIAGRAM = Plot(
    "scheme",
    "The scheme",
    "Rates per second with 95% intervals: black in the dark, and coloured for what a light adds. "
    "A question mark is a rate that the data do not decide. Filled states conduct, by the "
    "share shown where there are several.",
    diagram_plot,
)
OCCUPANCY = Plot(
    "occupancy",
    "The states over time",
    "The share of the opsin in each state, with 95% bands, in the first cell's brightest sweep.",
    occupancy_plot,
)
