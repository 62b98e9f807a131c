"""The look that every plot shares. Colours are Okabe and Ito's colour-blind safe set."""

import math
from collections.abc import Iterable

import numpy as np
import plotnine as p9
from mizani.breaks import breaks_extended

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
SKY = "#56B4E9"
PURPLE = "#CC79A7"
INK = "#222222"
GREY = "#8A8F98"

DATA = INK
FIT = VERMILION
PALETTE = (BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE, INK, GREY)


def theme(height: float = 4.0, width: float = 9.0) -> p9.theme:
    """Sizes are in inches; the report's column is 9 wide."""
    return p9.theme_minimal(base_size=10) + p9.theme(
        figure_size=(width, height),
        dpi=110,
        plot_background=p9.element_rect(fill="white", colour="white"),
        panel_grid_minor=p9.element_blank(),
        panel_grid_major=p9.element_line(colour="#E8EAED", size=0.5),
        axis_text=p9.element_text(colour="#4A4F57"),
        axis_ticks=p9.element_blank(),
        strip_text=p9.element_text(weight="bold", size=9),
        panel_spacing_y=0.1 / height,
        legend_position="top",
    )


def band(alpha: float = 0.25, prefix: str = "") -> p9.geom_ribbon:
    """The fit's 95% band, from the columns q2.5 and q97.5."""
    return p9.geom_ribbon(
        p9.aes(ymin=f"{prefix}q2.5", ymax=f"{prefix}q97.5"), fill=FIT, alpha=alpha
    )


def colours(count: int) -> list[str]:
    """Distinct colours for `scale_colour_manual`; beyond the palette, steps along viridis."""
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    from matplotlib import colormaps, colors

    return [colors.to_hex(colormaps["viridis"](0.9 * i / (count - 1))) for i in range(count)]


def plain(label: object, longest: int = 40) -> str:
    """A user's label for a plot: shortened, on one line, and never read as mathematics."""
    text = " ".join(str(label).split())
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[-(longest // 2 - 1) :]}"
    return text.replace("$", r"\$")


def with_unit(quantity: str, unit: str) -> str:
    """An axis's title, with the unit of the user's file where it has one."""
    return f"{quantity} ({plain(unit)})" if unit else quantity


def plain_labels(labels: Iterable[object], longest: int = 40) -> dict[str, str]:
    """Each distinct label to its `plain` form, in order, still distinct after shortening."""
    shown: dict[str, str] = {}
    taken: set[str] = set()
    for label in dict.fromkeys(map(str, labels)):
        text = plain(label, longest)
        shown[label] = f"{text} ({len(shown) + 1})" if text in taken else text
        taken.add(shown[label])
    return shown


def log_breaks(limits: tuple[float, float]) -> list[float]:
    """Round numbers for a logarithmic axis, however little or much it spans."""
    decades = 10.0 ** np.arange(np.floor(np.log10(limits[0])), np.ceil(np.log10(limits[1])) + 1)
    for steps in ([1], [1, 3], [1, 2, 5], [1, 1.5, 2, 3, 5, 7]):
        inside = [x for x in np.outer(decades, steps).ravel() if limits[0] <= x <= limits[1]]
        if len(inside) >= 4:
            return inside[:: 1 + len(inside) // 8]
    return list(breaks_extended(5)(limits))  # so narrow a range is nearly linear


def grid_height(panels: int, columns: int, row_height: float = 1.6) -> float:
    return 0.9 + row_height * math.ceil(panels / columns)
