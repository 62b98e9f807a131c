"""`fluorescence-gp`: the latent signal under an ROI's noisy, irregularly sampled trials."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.fluorescence import simulate as simulators
from melanozoo.fluorescence.gp.kernels import Kernel
from melanozoo.fluorescence.inference.latent import LatentSearch, default_priors
from melanozoo.fluorescence.inference.mode import trial_priors
from melanozoo.fluorescence.models import base
from melanozoo.fluorescence.recording import samples
from melanozoo.fluorescence.recording.stimuli import WARP, Warp, is_warped, named_warp
from melanozoo.fluorescence.results import checks, latent, sentences
from melanozoo.fluorescence.results.plots import GP_PLOTS, RESPONSE_MAP, RESPONSES
from melanozoo.fluorescence.results.posterior import Mixture, trial_table
from melanozoo.io import Column, Table
from melanozoo.model import Citation, FittedModel, Priors, PriorSlot, Run, Simulation, Toy, Variable
from melanozoo.options import Option, Options, choice, number
from melanozoo.stats.arrays import QUANTILES, Array

_INDUCING_NOTE = "On inducing inputs the model is the paper's: identical trials in white noise."
_WARP_NOTE = "Time was warped: lengthscale_s is in warped seconds, all else in real time."


@dataclass(frozen=True)
class Trace(samples.RoiData):
    warp: Warp
    baseline: float


class FluorescenceGp(base.FluorescenceModel[Trace]):
    """A smooth mean response, under trials that differ and noise that has memory."""

    name = "fluorescence-gp"
    citations = (
        *base.FluorescenceModel.citations,
        Citation(
            "Solin A, Särkkä S (2020). Hilbert space methods for reduced-rank Gaussian process "
            "regression. Stat Comput 30: 419-446.",
            "10.1007/s11222-019-09886-w",
        ),
    )
    columns = samples.COLUMNS
    variables = (
        Variable("latent", ("time",), base.UNIT, "The mean response.", summarised=False),
        Variable("lengthscale_s", (), "s", "How long the signal stays alike.", headline=True),
        Variable("signal_sd", (), base.UNIT, "Sd of the signal.", headline=True),
        base.NOISE_SD,
        *base.TRIAL_VARIABLES,
    )
    options = (
        base.METHOD,
        base.NOISE,
        Option(
            "approximation",
            "basis",
            choice("basis", "inducing"),
            "basis: basis functions, the fastest; inducing: the paper's inducing inputs.",
        ),
        base.BASIS_SIZE,
        WARP,
        Option("baseline", None, number, "The signal's prior mean; by default, that of the data."),
    )
    simulation_options = simulators.CHIRP_OPTIONS
    prior_slots = (*(PriorSlot(v.name, v.description) for v in variables[1:4]), *base.TRIAL_SLOTS)
    plots = GP_PLOTS
    joint_plots = (RESPONSES, RESPONSE_MAP)
    redrawn = (
        "posterior/latent",
        "posterior_predictive/fluorescence",
        *(f"signal/{name}" for name in ("mean", "sd", *QUANTILES, "noisy_q2.5", "noisy_q97.5")),
        *(f"fitted/{name}" for name in ("draw_of_signal", "in_trial", "noise_sd", "innovation")),
    )
    example = "fluorescence_chirp.csv"
    toy = Toy(
        ("latent", "noise_sd"),
        simulate={"duration_s": 5.5, "noise_sd": 0.04},
        unrecovered=dict.fromkeys(
            ("lengthscale_s", "signal_sd"),
            "The simulated cell is no Gaussian process: it has none.",
        ),
    )
    draws = 500
    posterior_type, metadata_type = latent.LatentPosterior, latent.LatentMetadata
    check = staticmethod(checks.latent_checks)
    check_sampler = staticmethod(checks.latent_sampler_checks)
    findings = staticmethod(sentences.latent_findings)
    methods = staticmethod(sentences.latent_methods)

    def prepare(self, table: Table, options: Options) -> Trace:
        recording = samples.RoiSamples.of(table)
        baseline = recording.value.mean() if options["baseline"] is None else options["baseline"]
        warp = named_warp(options, recording.time)
        terms, notes = samples.usable_terms(recording, options)
        if terms and options["approximation"] == "inducing":
            terms, notes = (), [*recording.pooling_notes(), _INDUCING_NOTE]
        notes += [_WARP_NOTE] * is_warped(options)
        return Trace(recording, options, 0 * recording.trial, terms, notes, warp, float(baseline))

    def default_priors(self, data: Trace) -> Priors:
        recording = data.recording
        own = default_priors(data.warp(recording.time), recording.trial, recording.value)
        return own | trial_priors(data)

    def search(self, data: Trace, priors: Priors) -> LatentSearch:
        return LatentSearch(data.warp, data.baseline, priors, Kernel.chosen_by(data.options))

    def redraw(self, fit: FittedModel) -> Mapping[str, Array]:
        signal, run = latent.FittedLatent.of(fit), Run(fit.seed, 1, 0, 0)
        curves = signal.curves(0, signal.signal(0), fit.posterior["time"].to_numpy(), run.rng(2))
        count = fit.group("posterior_predictive").sizes["draw"]
        fitted, replicates = signal.at_samples(count, run.rng(3))
        bands = signal.at(fit.group("signal")["time"].to_numpy()).bands()
        found = {"posterior/latent": curves, "posterior_predictive/fluorescence": replicates}
        found |= {f"signal/{name}": bands[name] for name in bands}
        found |= {f"fitted/{name}": fitted[name] for name in fitted}
        return {key: found[key] for key in self.redrawn if key in found}

    def overview(self, fit: FittedModel) -> Mapping[str, float]:
        mean, time = (fit.group("signal")[name].to_numpy() for name in ("mean", "time"))
        response = {"response_range": np.ptp(mean), "peak_s": time[mean.argmax()]}
        return latent.LatentMetadata.of(fit).position | response

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        return {"signal": latent.signal_table(fit)} | trial_table(fit)

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        table = simulators.chirp_recording(rng, options)
        truth = xr.Dataset({"noise_sd": options["noise_sd"]})
        if options["rois"] == options["conditions"] == 1 and not options["silent"]:
            time = np.unique(table["time_s"])
            truth["latent"] = xr.DataArray(simulators.chirp_response()(time), coords={"time": time})
        return Simulation(table, truth)

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]:
        return samples.TIME, base.HELD_OUT

    def signal_at(self, fit: FittedModel, protocol: pd.DataFrame) -> Mixture:
        return latent.FittedLatent.of(fit).at(protocol["time_s"].to_numpy())


MODEL = FluorescenceGp()
