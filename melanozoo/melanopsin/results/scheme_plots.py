"""The scheme with its rates, and its states over time."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.melanopsin.kinetics.photocycle import Photocycle
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.melanopsin.results.curves import CellDraws, kinetic_draws, scheme_from
from melanozoo.model import FittedModel, Plot
from melanozoo.report import theme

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
