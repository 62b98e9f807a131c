"""Maps over the imaging field."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.model import Plot
from melanozoo.report import theme

_WHEEL = [theme.BLUE, theme.GREEN, theme.ORANGE, theme.PURPLE]


def colour_bar() -> p9.guide_colorbar:
    """In a browser, the default shading of an SVG bar is brighter than the colours it is for."""
    return p9.guide_colorbar(display="rectangles", nbin=60)


def field_map(rois: pd.DataFrame, *layers: Any, **looks: str) -> p9.ggplot | None:
    """A point at each ROI's x and y, with y running down as in an image. None without places."""
    if "x" not in rois or (rois := rois.dropna(subset=["x", "y"])).empty:
        return None
    size = float(np.clip(45 / np.sqrt(len(rois)), 1.5, 5))
    return (
        p9.ggplot(rois, p9.aes("x", "y", **looks))
        + p9.geom_point(size=size, stroke=0)
        + list(layers)
        + p9.scale_y_reverse()
        + p9.coord_fixed()
        + theme.theme(5.5, 7)
        + p9.theme(legend_position="right")
    )


def _response_map(batch: Any) -> p9.ggplot | None:
    legend = p9.labs(colour="Range of the\nresponse"), p9.guides(colour=colour_bar())
    return field_map(batch.table(), *legend, colour="response_range")


def tuning_map(rois: pd.DataFrame, axes: list[dict[str, Any]]) -> p9.ggplot | None:
    """Of the first stimulus column that has peaks, a circular one before others."""
    for axis in sorted(axes, key=lambda axis: not axis["circular"]):
        if (name := f"peak[{axis['name']}]") in rois:
            scale = p9.scale_colour_gradientn(
                [*_WHEEL, _WHEEL[0]] if axis["circular"] else _WHEEL,
                limits=(axis["low"], axis["high"]),
                breaks=list(np.linspace(axis["low"], axis["high"], 5).round(2)),
                na_value="#C9CCD1",
                guide=colour_bar(),
            )
            title = p9.labs(colour=f"Preferred\n{theme.plain(axis['name'], 20)}")
            return field_map(
                rois.assign(peak=rois[name].astype(float)), scale, title, colour="peak"
            )
    return None


RESPONSE_MAP = Plot(
    "response_map",
    "Responses over the field",
    "The range of each ROI's mean response: its highest value less its lowest.",
    _response_map,
)
TUNING_MAP = Plot(
    "tuning_map",
    "Tuning over the field",
    "Where each ROI's main effect peaks; grey where it has no single clear peak.",
    lambda batch: tuning_map(batch.table(), next(iter(batch.values())).metadata["axes"]),
)
