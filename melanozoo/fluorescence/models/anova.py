"""`fluorescence-anova`: which features of the stimulus drive an ROI, alone and together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.fluorescence import simulate as simulators
from melanozoo.fluorescence.inference.effects import EffectSearch, default_priors
from melanozoo.fluorescence.inference.mode import trial_priors
from melanozoo.fluorescence.models import base
from melanozoo.fluorescence.recording.experiment import (
    EFFECT_OPTIONS,
    KNOWN_STIMULI,
    Experiment,
    columns_for,
)
from melanozoo.fluorescence.recording.samples import COLUMNS, TIME, RoiData, usable_terms
from melanozoo.fluorescence.results import checks, effects, sentences
from melanozoo.fluorescence.results.plots import ANOVA_PLOTS, TUNING_MAP
from melanozoo.fluorescence.results.posterior import Mixture, trial_table
from melanozoo.io import Column, Table
from melanozoo.model import FittedModel, Priors, PriorSlot, Simulation, Toy, Variable
from melanozoo.options import Options, integer


@dataclass(frozen=True)
class AnovaData(RoiData):
    experiment: Experiment


class FluorescenceAnova(base.FluorescenceModel[AnovaData]):
    """Smooth effects and interactions of time and of stimulus columns, in trials that differ."""

    name = "fluorescence-anova"
    columns = (*COLUMNS, *KNOWN_STIMULI)
    variables = (
        Variable(
            "effect_size",
            ("effect",),
            base.UNIT,
            "Root mean square of the effect in this ROI.",
            headline=True,
        ),
        Variable("effect_sd", ("effect",), base.UNIT, "Sd of the effect's Gaussian process."),
        Variable("lengthscale", ("effect",), "sd", "Geometric mean of its columns' lengthscales."),
        Variable("column_lengthscale", ("column",), "sd", "Lengthscale over the column's sd."),
        Variable("baseline", (), base.UNIT, "The signal, averaged over every column's range."),
        base.NOISE_SD,
        *base.TRIAL_VARIABLES,
    )
    options = (
        *EFFECT_OPTIONS,
        base.METHOD,
        base.NOISE,
        replace(base.BASIS_SIZE, parse=integer(64, 4000)),
    )
    simulation_options = simulators.STIMULUS_OPTIONS
    prior_slots = (
        PriorSlot("effect_sd", "Each effect's sd."),
        PriorSlot(
            "lengthscale", "Each column's lengthscale, over its sd.", variable="column_lengthscale"
        ),
        PriorSlot("noise_sd", base.NOISE_SD.description),
        *base.TRIAL_SLOTS,
    )
    plots = ANOVA_PLOTS
    joint_plots = (TUNING_MAP,)
    example = "fluorescence_moving_bar.csv"
    toy = Toy(("effect_size", "noise_sd"), simulate={"trials": 16, "frame_rate_hz": 4})
    draws = 750
    posterior_type, metadata_type = effects.EffectPosterior, effects.EffectMetadata
    check = staticmethod(checks.effect_checks)
    check_sampler = staticmethod(checks.effect_sampler_checks)
    findings = staticmethod(sentences.effect_findings)
    methods = staticmethod(sentences.effect_methods)
    columns_for = staticmethod(columns_for)

    def prepare(self, table: Table, options: Options) -> AnovaData:
        experiment = Experiment.of(table, options, phase_replaces_time=True)
        recording = experiment.recording
        stimulus = experiment.observations.stimulus(recording.trial)
        terms, notes = usable_terms(recording, options, int(stimulus.max()) + 1)
        return AnovaData(recording, options, stimulus, terms, notes, experiment)

    def default_priors(self, data: AnovaData) -> Priors:
        return default_priors(data.experiment.observations) | trial_priors(data)

    def search(self, data: AnovaData, priors: Priors) -> EffectSearch:
        experiment, size = data.experiment, data.options["basis_size"]
        return EffectSearch(experiment.observations, experiment.effects, priors, size)

    def overview(self, fit: FittedModel) -> Mapping[str, float]:
        about = effects.EffectMetadata.of(fit)
        row, periods = dict(about.position), {a.name: a.high for a in about.axes if a.circular}
        for name, peak in effects.peaks_of(fit).items():
            value = np.nan if peak is None else peak[1]
            row[f"peak[{name}]"] = value % periods[name] if name in periods else value
        return row

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        return effects.effect_tables(fit) | trial_table(fit)

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        table = simulators.stimulus_recording(rng, options)
        truth = xr.Dataset({"noise_sd": options["noise_sd"]})
        if options["stimulus"] == "moving_bar" and options["rois"] == 1:
            sizes = simulators.moving_bar_effect_sizes(table["time_s"].max())
            truth["effect_size"] = xr.DataArray(list(sizes.values()), {"effect": list(sizes)})
        return Simulation(table, truth)

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]:
        names = [axis.name for axis in effects.EffectMetadata.of(fit).axes]
        inputs = (TIME if name == "time_s" else Column(name, "A stimulus.") for name in names)
        return (*inputs, base.HELD_OUT)

    def signal_at(self, fit: FittedModel, protocol: pd.DataFrame) -> Mixture:
        signal = effects.FittedEffects.of(fit)
        return signal.at(protocol[[axis.name for axis in signal.data.axes]].to_numpy(float))


MODEL = FluorescenceAnova()
