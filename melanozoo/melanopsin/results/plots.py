"""The family's pictures, with their titles and captions."""

from __future__ import annotations

from melanozoo.melanopsin.results import rate_plots as population_plots
from melanozoo.melanopsin.results import trace_plots
from melanozoo.model import Plot

PREDICTIVE = Plot(
    "predictive",
    "The data and the fit",
    "The recorded current (black), the kinetic curve (red) and the band in which 95% of samples "
    "should lie. Bars along the top show the light.",
    trace_plots.predictive_plot,
)
RESIDUALS = Plot(
    "residuals",
    "Residuals",
    "The response less the kinetic curve, averaged in bins of time since the light changed: each "
    "cell in grey, their mean in red. Under a good model they stay near 0, with no shared shape.",
    trace_plots.residual_plot,
)
CELLS = Plot(
    "cells",
    "Cells against the population",
    "Each cell's rate with its 95% interval, in order of size. The line and band are the "
    "population's rate. A cross is the cell fitted alone: its distance from the dot is shrinkage.",
    population_plots.cells_plot,
)
POPULATION = (
    CELLS,
    Plot(
        "species",
        "Species differences",
        "Each species' rate over the reference species', with 50% and 95% intervals. An interval "
        "that spans 1 shows no clear difference.",
        population_plots.species_plot,
    ),
    Plot(
        "new_cells",
        "New cells",
        "The active fraction that an unrecorded cell would show under the first sweep's light: the "
        "median and a 95% band.",
        trace_plots.new_cells_plot,
    ),
)
SPECTRA = Plot(
    "spectra",
    "Action spectra",
    "The rate that light adds to switching on and off, with 95% bands; thin lines are single "
    "cells. Ticks mark the wavelengths tested: between and beyond them the shape is assumed.",
    population_plots.spectra_plot,
)
