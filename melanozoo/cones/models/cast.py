"""`cones-cast`: the places and types of cones, from the STAs of the ganglion cells they feed."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.cones.inference.sampling import sample_mosaic
from melanozoo.cones.mosaic.lattice import DEFAULT_COLOURS, TYPES
from melanozoo.cones.options import OPTIONS, SIMULATION_OPTIONS
from melanozoo.cones.recording.reading import Arrays, read_arrays
from melanozoo.cones.recording.stas import StaSet, prepare_stas
from melanozoo.cones.results.checks import model_checks, sampler_checks
from melanozoo.cones.results.plots import PLOTS
from melanozoo.cones.results.sentences import findings_text, methods_text
from melanozoo.cones.simulate import SIZES, simulate_retina
from melanozoo.errors import InputError
from melanozoo.io import Column
from melanozoo.model import (
    Check,
    Citation,
    FittedModel,
    Priors,
    Run,
    Simulation,
    Toy,
    Variable,
    ZooModel,
)
from melanozoo.options import Options


class ConesCast(ZooModel[StaSet]):
    """Cone mosaic from spike-triggered averages, with the cells' weights integrated out."""

    name = "cones-cast"
    citations = (
        Citation(
            "Sadeghi K, Gauthier JL, Field GD, Greschner M, Agne M, Chichilnisky EJ, Paninski L "
            "(2013). Monte Carlo methods for localization of cones given multielectrode retinal "
            "ganglion cell recordings. Network 24: 27-51."
        ),
    )
    columns = (
        Column("sta", "Array [cell, y, x, rgb] of spike-triggered averages; may have a lag axis."),
        Column("n_spikes", "Array [cell]: the spikes that each STA averages."),
        Column("stimulus_variance", "Of one colour of one pixel; 1 if absent.", required=False),
        Column("colours", "Array [3, 3]: rows L, M, S; columns red, green, blue.", required=False),
        Column("spike_times", "In place of sta and n_spikes: array [spike], in s.", required=False),
        Column("spike_cell", "With spike_times: the number of each spike's cell.", required=False),
        Column("stimulus", "With spike_times: the movie [frame, y, x, rgb].", required=False),
        Column("frame_times", "With stimulus: when each frame appeared, in s.", required=False),
        Column("frame_rate", "In place of frame_times: in Hz, starting at 0 s.", required=False),
    )
    variables = (
        Variable("n_cones", (), "", "Cones that the recorded cells show.", headline=True),
        Variable(
            "bits_per_spike",
            (),
            "bits/spike",
            "Log marginal likelihood of the map, against no cones.",
            headline=True,
        ),
        Variable("cone_sd", (), "px", "Width of a cone's field, if estimated.", headline=True),
    )
    toy = Toy(
        ("n_cones",),
        unrecovered={"bits_per_spike": "It scores the fit, and has no truth."},
        simulate={"size": "tiny"},
        warmup=300,
        draws=100,
    )
    example = "cones_simulated.npz"
    options = OPTIONS
    reader_options = ()
    simulation_options = SIMULATION_OPTIONS
    plots = PLOTS
    uses_stan = False
    warmup = 500
    draws = 800  # cones that touch move slowly, so only about a third of these are effective

    def read(
        self, source: Any, options: Options, rename: Mapping[str, str], where: Options
    ) -> Arrays:
        if where:
            raise InputError(
                "--where picks rows of a table, and cones-cast reads arrays.",
                "Pick pixels with --set roi, or leave a cell out by setting its n_spikes to 0.",
            )
        return read_arrays(source, rename, options)

    def prepare(self, table: Arrays, options: Options) -> StaSet:
        return prepare_stas(table, options)

    def sample(self, data: StaSet, priors: Priors, run: Run) -> xr.DataTree:
        return sample_mosaic(data, run)

    def check(self, fit: FittedModel) -> Sequence[Check]:
        return model_checks(fit)

    def check_sampler(self, fit: FittedModel) -> Sequence[Check]:
        return sampler_checks(fit)

    def findings(self, fit: FittedModel) -> list[str]:
        return findings_text(fit)

    def methods(self, fit: FittedModel) -> str:
        return methods_text(fit)

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        found = fit.group("cones")
        chances = found["type_probability"].to_numpy()
        cones = found[["y_px", "x_px", "probability"]].to_dataframe().reset_index(drop=True)
        cones.insert(2, "type", np.array(TYPES)[chances.argmax(axis=0)])
        details = found[["y_sd_px", "x_sd_px", "evidence"]].to_dataframe().reset_index()
        for name, chance in zip(TYPES, chances, strict=True):
            details[f"p_{name}"] = chance
        details["chain_range"] = np.ptp(found["chain_probability"].to_numpy(), axis=0)
        weights = fit.group("weights").to_dataframe().reset_index(drop=True)
        return {
            "cones": cones.round(4),
            "cone_details": details.round(4),
            "weights": weights[["cell", "cone", "weight", "sd", "connected"]],
        }

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        size = SIZES[options["size"]].magnified(options["cone_sd"])
        if options["bits_per_spike"] is not None:
            size = dataclasses.replace(size, bits_per_spike=options["bits_per_spike"])
        retina = simulate_retina(rng, size, options["spikes"])
        arrays = {
            "sta": retina.sta,
            "n_spikes": retina.n_spikes.astype(np.int64),
            "stimulus_variance": np.array(1.0),
            "colours": DEFAULT_COLOURS,
        }
        truth = {
            "n_cones": ((), size.n_cones),
            "cone_sd": ((), size.cone_sd),
            "y_px": ("cone", retina.positions[:, 0]),
            "x_px": ("cone", retina.positions[:, 1]),
            "type": ("cone", retina.types),
        }
        return Simulation(arrays, xr.Dataset(truth))


MODEL = ConesCast()
