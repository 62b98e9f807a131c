"""`fluorescence-anova`: which features of the stimulus drive an ROI, alone and together."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.fluorescence import simulate as simulators
from melanozoo.fluorescence.effects.posterior import EffectPosterior
from melanozoo.fluorescence.effects.sampling import SCALES, effect_sampler
from melanozoo.fluorescence.gp.mixture import Mixture
from melanozoo.fluorescence.inference.effects import (
    EffectRegression,
    ModeSearch,
    Scales,
    Weights,
    default_priors,
)
from melanozoo.fluorescence.inference.mode import TrialMode, find_trial_mode
from melanozoo.fluorescence.models import base
from melanozoo.fluorescence.plots.anova import ANOVA_PLOTS
from melanozoo.fluorescence.plots.field import TUNING_MAP
from melanozoo.fluorescence.recording.experiment import (
    EFFECT_OPTIONS,
    KNOWN_STIMULI,
    Experiment,
    columns_for,
)
from melanozoo.fluorescence.recording.samples import COLUMNS, TIME
from melanozoo.fluorescence.results.checks import WINDOW_LENGTHSCALES, noise_checks, settled_check
from melanozoo.fluorescence.results.effects import (
    common_part,
    describe_effects,
    describe_samples,
    each_signal,
    effect_findings,
    effect_sizes,
    effect_tables,
    log_likelihoods,
    peaks_of,
)
from melanozoo.fluorescence.results.sentences import trial_finding, trial_methods, trial_table
from melanozoo.fluorescence.trials.regression import TrialRegression
from melanozoo.fluorescence.trials.terms import (
    TRIAL_SLOTS,
    TRIAL_VARIABLES,
    Variation,
    trial_priors,
)
from melanozoo.io import Column, Table
from melanozoo.model import (
    Check,
    FittedModel,
    Priors,
    PriorSlot,
    Run,
    Simulation,
    StanProblem,
    Toy,
    Variable,
)
from melanozoo.options import Options, integer
from melanozoo.stats.arrays import Indices

_LARGEST_LOST_VARIANCE = 0.05
_LARGEST_EDGE_ERROR = 0.05
_STEEPEST_SLOPE = 0.25
_UNIT = "{fluorescence}"


@dataclass(frozen=True)
class AnovaData(base.RoiData):
    experiment: Experiment
    stimulus: Indices

    def mode(self, priors: Priors) -> tuple[ModeSearch, TrialMode]:
        data = self.experiment.observations
        search = ModeSearch(data, self.experiment.effects, priors, self.options["basis_size"])
        return search, find_trial_mode(self.trials(self.stimulus), priors, search, self.may_weight)


class FluorescenceAnova(base.FluorescenceModel[AnovaData]):
    """Smooth effects and interactions of time and of stimulus columns, in trials that differ."""

    name = "fluorescence-anova"
    columns = (*COLUMNS, *KNOWN_STIMULI)
    variables = (
        Variable(
            "effect_size",
            ("effect",),
            _UNIT,
            "Root mean square of the effect in this ROI.",
            headline=True,
        ),
        Variable("effect_sd", ("effect",), _UNIT, "Sd of the effect's Gaussian process."),
        Variable("lengthscale", ("effect",), "sd", "Geometric mean of its columns' lengthscales."),
        Variable("column_lengthscale", ("column",), "sd", "Lengthscale over the column's sd."),
        Variable("baseline", (), _UNIT, "The signal, averaged over every column's range."),
        base.NOISE_SD,
        *TRIAL_VARIABLES,
    )
    options = (
        *EFFECT_OPTIONS,
        base.METHOD,
        base.NOISE,
        dataclasses.replace(base.BASIS_SIZE, parse=integer(64, 4000)),
    )
    simulation_options = simulators.STIMULUS_OPTIONS
    prior_slots = (
        PriorSlot("effect_sd", "Each effect's sd."),
        PriorSlot(
            "lengthscale", "Each column's lengthscale, over its sd.", variable="column_lengthscale"
        ),
        PriorSlot("noise_sd", base.NOISE_SD.description),
        *TRIAL_SLOTS,
    )
    plots = ANOVA_PLOTS
    joint_plots = (TUNING_MAP,)
    example = "fluorescence_moving_bar.csv"
    toy = Toy(("effect_size", "noise_sd"), simulate={"trials": 16, "frame_rate_hz": 4})
    draws = 750

    def columns_for(self, options: Options) -> Sequence[Column]:
        return columns_for(options)

    def prepare(self, table: Table, options: Options) -> AnovaData:
        experiment = Experiment.of(table, options, phase_replaces_time=True)
        recording = experiment.recording
        stimulus = experiment.observations.stimulus(recording.trial)
        terms, notes = base.terms_and_notes(recording, options, int(stimulus.max()) + 1)
        return AnovaData(recording, options, terms, notes, experiment, stimulus)

    def default_priors(self, data: AnovaData) -> Priors:
        own = default_priors(data.experiment.observations)
        return own | trial_priors(data.recording, data.terms)

    def stan_problem(self, data: AnovaData, priors: Priors, run: Run) -> StanProblem:
        return effect_sampler(*data.mode(priors), priors, run)[0].problem()

    def sample(self, data: AnovaData, priors: Priors, run: Run) -> xr.DataTree:
        experiment = data.experiment
        recording, observations = experiment.recording, experiment.observations
        (search, mode), rng = data.mode(priors), run.rng(2)
        trials = mode.trials
        metadata: dict[str, Any] = {"effects": experiment.effects}
        if data.is_map:
            found, variations = search.found, mode.variations(base.point_estimate_draws(run))
            metadata["slope"] = search.steepest_slope(found)
            basis, weights = found.regression.basis, found.draws(len(variations), rng)
            scales = dict(zip(SCALES, dataclasses.astuple(found.scales), strict=True))
            values, stats = base.point_estimate_values(scales, mode, variations), xr.Dataset()
            if trials.differ:
                regression = TrialRegression(trials, trials.noise(mode.variation, search.noise_sd))
                variations = [
                    regression.drawn(variation, signal, rng)
                    for variation, signal in zip(
                        variations, each_signal(observations, basis, weights), strict=True
                    )
                ]
        else:
            sampler, basis = effect_sampler(search, mode, priors, run)
            values, stats = sampler.draws()
            if not run.prior_only and mode.lost_the_signal(values):
                return self.sample_unweighted(data, priors, run)
            weights = values.pop("weight")
            variations = Variation.each_of(values, len(weights))
        response = weights
        if trials.differ:
            plain = Weights(EffectRegression(observations, basis), search.found.scales)
            response = weights + common_part(plain, trials, variations, rng)
        values["baseline"] = recording.value.mean() + response[:, 0]
        values["effect_size"] = effect_sizes(basis, response)
        logs = np.log(values["column_lengthscale"])
        values["lengthscale"] = np.exp([logs[:, e].mean(axis=1) for e in experiment.effects]).T

        draws = zip(
            each_signal(observations, basis, weights), values["noise_sd"], variations, strict=True
        )
        terms, totals = zip(
            *(log_likelihoods(trials, *draw, recording.left_out) for draw in draws), strict=True
        )
        coords = {
            "effect": [experiment.name(effect) for effect in experiment.effects],
            "column": [axis.name for axis in observations.axes],
        }
        some = [Scales(*each) for each in zip(*(values[n][::10] for n in SCALES), strict=True)]
        lost = [basis.share_lost(s.lengthscale) @ (s.effect_sd / s.noise_sd) ** 2 for s in some]
        metadata |= {
            "axes": [dataclasses.asdict(axis) for axis in observations.axes],
            "basis_size": basis.size,
            "variance_lost": np.mean(lost),
            "edge_error": np.mean([basis.edge_error(s.lengthscale) for s in some]),
        }
        inputs = {"input": (("sample", "column"), observations.inputs)}
        return self.tree(
            data,
            mode,
            values,
            coords,
            stats,
            (terms, totals),
            [],
            metadata,
            constant_data=xr.Dataset(inputs | trials.constant_data()),
            effects=describe_effects(experiment, basis, response),
            **describe_samples(
                experiment, basis, weights, response, trials, values["noise_sd"], variations, rng
            ),
        )

    def overview(self, fit: FittedModel) -> Mapping[str, float]:
        row = dict(fit.metadata.get("position", {}))
        periods = {axis["name"]: axis["high"] for axis in fit.metadata["axes"] if axis["circular"]}
        for name, peak in peaks_of(fit).items():
            value = np.nan if peak is None else peak[1]
            row[f"peak[{name}]"] = value % periods[name] if name in periods else value
        return row

    def check(self, fit: FittedModel) -> Sequence[Check]:
        lost, edge = fit.metadata["variance_lost"], fit.metadata["edge_error"]
        approximation = Check(
            "approximation",
            lost < _LARGEST_LOST_VARIANCE and edge < _LARGEST_EDGE_ERROR,
            f"The {fit.metadata['basis_size']} basis functions leave out variance equal to "
            f"{lost:.1%} of the noise's, and are off by {edge:.1%} at the ends of a column "
            "(limits: 5%).",
            "Raise --set basis_size, or fit fewer effects. For a long, fast signal in time, fit "
            "fluorescence-gp.",
            lost,
        )
        lengthscales = fit.posterior["column_lengthscale"].median(("chain", "draw")).to_numpy()
        windows = [np.inf] + [
            WINDOW_LENGTHSCALES * lengthscale * axis["scale"]
            for axis, lengthscale in zip(fit.metadata["axes"], lengthscales, strict=True)
            if axis["name"] == "time_s"
        ]
        return [approximation, *noise_checks(fit, windows)]

    def check_sampler(self, fit: FittedModel) -> Sequence[Check]:
        if fit.is_mcmc:
            return []
        slope = fit.metadata["slope"]
        finding = f"The slope left at the mode is {slope:.2g} (limit: {_STEEPEST_SLOPE})."
        advice = "The search stopped short. Fit fewer effects, or use --set method=nuts."
        return [Check("mode", slope < _STEEPEST_SLOPE, finding, advice, slope), *settled_check(fit)]

    def findings(self, fit: FittedModel) -> Sequence[str]:
        return [*effect_findings(fit), trial_finding(fit)]

    def methods(self, fit: FittedModel) -> str:
        effects = ", ".join(map(str, fit.posterior["effect"].to_numpy()))
        circular = ", ".join(axis["name"] for axis in fit.metadata["axes"] if axis["circular"])
        return (
            "The fluorescence was modelled as a baseline and one "
            f"Gaussian process for each of these effects: {effects}. Each column had a squared "
            "exponential kernel, centred over the column's range"
            + (f" and wrapped round the circle for {circular}" if circular else "")
            + "; the kernel of an interaction was the product of its columns' kernels. They were "
            f"approximated by {fit.metadata['basis_size']} sinusoidal basis functions. "
            + trial_methods(fit)
            + ("" if fit.is_mcmc else " The log hyperparameters were fixed at their mode.")
        )

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        return effect_tables(fit) | trial_table(fit)

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        table = simulators.stimulus_recording(rng, options)
        truth = xr.Dataset({"noise_sd": options["noise_sd"]})
        if options["stimulus"] == "moving_bar" and options["rois"] == 1:
            sizes = simulators.moving_bar_effect_sizes(table["time_s"].max())
            truth["effect_size"] = xr.DataArray(list(sizes.values()), {"effect": list(sizes)})
        return Simulation(table, truth)

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]:
        names = [axis["name"] for axis in fit.metadata["axes"]]
        inputs = (TIME if name == "time_s" else Column(name, "A stimulus.") for name in names)
        return (*inputs, base.HELD_OUT)

    def signal_at(self, fit: FittedModel, protocol: pd.DataFrame) -> Mixture:
        posterior = EffectPosterior.of(fit)
        return posterior.at(protocol[[axis.name for axis in posterior.data.axes]].to_numpy(float))


MODEL = FluorescenceAnova()
