"""`fluorescence-gp`: the latent signal under an ROI's noisy, irregularly sampled trials."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.fluorescence import simulate as simulators
from melanozoo.fluorescence.gp.kernels import Weighted
from melanozoo.fluorescence.gp.mixture import Mixture
from melanozoo.fluorescence.inference.latent import (
    HYPERPARAMETERS,
    Estimate,
    LatentMode,
    default_priors,
)
from melanozoo.fluorescence.inference.mode import TrialMode, find_trial_mode
from melanozoo.fluorescence.latent.checks import (
    approximation_check,
    limits_check,
    refinement_change,
    resolution_check,
)
from melanozoo.fluorescence.latent.sampling import latent_sampler
from melanozoo.fluorescence.models import base
from melanozoo.fluorescence.plots.field import RESPONSE_MAP
from melanozoo.fluorescence.recording.samples import COLUMNS, TIME, RoiSamples, frame_interval
from melanozoo.fluorescence.results.checks import WINDOW_LENGTHSCALES, noise_checks, settled_check
from melanozoo.fluorescence.results.latent import (
    MOST_LATENT_TIMES,
    LatentPosterior,
    approximation_of,
    signal_table,
)
from melanozoo.fluorescence.results.plots import GP_PLOTS, RESPONSES
from melanozoo.fluorescence.results.sentences import trial_finding, trial_methods, trial_table
from melanozoo.fluorescence.trials.terms import (
    TRIAL_SLOTS,
    TRIAL_VARIABLES,
    Variation,
    trial_priors,
)
from melanozoo.fluorescence.warping import WARP, Warp, is_warped, named_warp
from melanozoo.io import Column, Table
from melanozoo.model import (
    Check,
    Citation,
    FittedModel,
    Priors,
    PriorSlot,
    Run,
    Simulation,
    StanProblem,
    Toy,
    Variable,
    estimate,
)
from melanozoo.options import Option, Options, choice, number
from melanozoo.phrases import counted
from melanozoo.stats.arrays import QUANTILES, Array

_INDUCING_NOTE = "On inducing inputs the model is the paper's: identical trials in white noise."
_COARSE_NOTE = (
    f"The draws of latent are kept at {MOST_LATENT_TIMES:,} times, too few to trace this signal. "
    "signal.csv has it in full."
)


@dataclass(frozen=True)
class Trace(base.RoiData):
    warp: Warp
    baseline: float

    def mode(self, priors: Priors) -> tuple[LatentMode, TrialMode]:
        signal = LatentMode(self.warp, self.baseline, priors, approximation_of(self.options))
        return signal, find_trial_mode(self.trials(), priors, signal, self.may_weight)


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
    columns = COLUMNS
    variables = (
        Variable("latent", ("time",), "{fluorescence}", "The mean response.", summarised=False),
        Variable("lengthscale_s", (), "s", "How long the signal stays alike.", headline=True),
        Variable("signal_sd", (), "{fluorescence}", "Sd of the signal.", headline=True),
        base.NOISE_SD,
        *TRIAL_VARIABLES,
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
    prior_slots = (*(PriorSlot(v.name, v.description) for v in variables[1:4]), *TRIAL_SLOTS)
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

    def prepare(self, table: Table, options: Options) -> Trace:
        recording = RoiSamples.of(table)
        baseline = recording.value.mean() if options["baseline"] is None else options["baseline"]
        warp = named_warp(options, recording.time)
        terms, notes = base.terms_and_notes(recording, options)
        if terms and options["approximation"] == "inducing":
            terms, notes = (), [*recording.pooling_notes(), _INDUCING_NOTE]
        if is_warped(options):
            notes.append(
                "Time was warped: lengthscale_s is in warped seconds, all else in real time."
            )
        return Trace(recording, options, terms, notes, warp, float(baseline))

    def default_priors(self, data: Trace) -> Priors:
        recording = data.recording
        own = default_priors(data.warp(recording.time), recording.trial, recording.value)
        return own | trial_priors(recording, data.terms)

    def stan_problem(self, data: Trace, priors: Priors, run: Run) -> StanProblem:
        return latent_sampler(*data.mode(priors), run)[0].problem()

    def sample(self, data: Trace, priors: Priors, run: Run) -> xr.DataTree:
        recording = data.recording
        found, mode = data.mode(priors)
        frames = found.profile.frames
        metadata: dict[str, Any] = {"baseline": data.baseline, "limits": found.profile.limits}
        metadata["sampling_step"] = frame_interval(frames.time)
        if data.is_map:
            estimates, stats = [found.estimate], xr.Dataset()
            scales = dict(zip(HYPERPARAMETERS, dataclasses.astuple(found.estimate), strict=False))
            variations = mode.variations(base.point_estimate_draws(run))
            values = base.point_estimate_values(scales, mode, variations)
        else:
            sampler, series = latent_sampler(found, mode, run)
            values, stats = sampler.draws()
            if not run.prior_only and mode.lost_the_signal(values):
                return self.sample_unweighted(data, priors, run)
            drawn = np.array([values[name] for name in HYPERPARAMETERS])
            estimates = [Estimate(*draw) for draw in drawn.T]
            if series:
                even = np.full(len(estimates), 1 / len(estimates))
                metadata["series_error"] = series.error(
                    Weighted(drawn[0], drawn[1] / drawn[2], even)
                )
                metadata |= {"basis_size": series.waves.size, "limits": series.lengthscales}
        variations = Variation.each_of(values, len(values["noise_sd"]))
        posterior = LatentPosterior(
            mode.trials,
            data.warp,
            data.baseline,
            found.approximation,
            estimates,
            variations,
            run.prior_only,
        )

        if data.is_map and not found.approximation.inducing:
            metadata["refinement_change"] = refinement_change(posterior.signal(0))

        time, rng = np.unique(recording.time), run.rng(2)
        if len(time) > MOST_LATENT_TIMES:
            time = posterior.grid(500, MOST_LATENT_TIMES)
        latent, terms, evidence = zip(*posterior.draws(time, recording.left_out, rng), strict=True)
        values["latent"] = np.concatenate(latent)

        curve = posterior.grid(300, max(3000, 2 * len(frames.time)))
        bands = {name: ("time", band) for name, band in posterior.at(curve, 100).bands().items()}
        coarse = len(time) == MOST_LATENT_TIMES < len(curve) / 2
        return self.tree(
            data,
            mode,
            values,
            {"time": time},
            stats,
            (terms, evidence),
            [_COARSE_NOTE] * coarse,
            metadata,
            constant_data=posterior.constant_data(),
            signal=xr.Dataset(bands, coords={"time": curve}),
            **posterior.sample_groups(recording.replicates, run.rng(3)),
        )

    def redraw(self, fit: FittedModel) -> Mapping[str, Array]:
        posterior, run = LatentPosterior.of(fit), Run(fit.seed, 1, 0, 0)
        latent = posterior.curves(
            0, posterior.signal(0), fit.posterior["time"].to_numpy(), run.rng(2)
        )
        groups = posterior.sample_groups(
            fit.group("posterior_predictive").sizes["draw"], run.rng(3)
        )
        found = {
            f"{group}/{name}": each[name].to_numpy()
            for group, each in groups.items()
            for name in each
        }
        bands = posterior.at(fit.group("signal")["time"].to_numpy()).bands()
        found |= {"posterior/latent": latent} | {f"signal/{name}": bands[name] for name in bands}
        return {key: found[key] for key in self.redrawn if key in found}

    def overview(self, fit: FittedModel) -> Mapping[str, float]:
        signal = fit.group("signal")
        mean, time = signal["mean"].to_numpy(), signal["time"].to_numpy()
        return fit.metadata.get("position", {}) | {
            "response_range": np.ptp(mean),
            "peak_s": time[mean.argmax()],
        }

    def check(self, fit: FittedModel) -> Sequence[Check]:
        window = WINDOW_LENGTHSCALES * float(np.median(fit.posterior["lengthscale_s"].to_numpy()))
        noise = noise_checks(fit, [window])
        return [approximation_check(fit), resolution_check(fit), *noise]

    def check_sampler(self, fit: FittedModel) -> Sequence[Check]:
        return [] if fit.prior_only else [limits_check(fit), *settled_check(fit)]

    def findings(self, fit: FittedModel) -> Sequence[str]:
        posterior, signal = fit.posterior, fit.group("signal")
        mean, time = signal["mean"].to_numpy(), signal["time"].to_numpy()
        band = np.array([signal[name].to_numpy() for name in QUANTILES])
        unit = posterior["noise_sd"].attrs["unit"]
        peak, middle = mean.argmax(), np.argsort(mean)[len(mean) // 2]
        trials = counted(int(fit.group("observed_data")["trial"].to_numpy().max()) + 1, "trial")
        first = (
            f"The mean response over {trials} was highest at {time[peak]:.3g} s, where it was "
            f"{estimate(band[:, peak], unit)}; its median over the trial was {mean[middle]:.2g}."
        )
        if band[0].max() < band[2].min():
            level = estimate(band[:, middle], unit)
            first = (
                f"The mean over {trials} stayed near {level}: a flat line fits within its band. "
                "melanozoo test-response can find a weaker response."
            )
        warped = " of warped time" * is_warped(fit.options)
        scale = f"It changed on a time scale of {estimate(posterior['lengthscale_s'])}{warped}."
        return [first, *[scale] * bool(band[0].max() >= band[2].min()), trial_finding(fit)]

    def methods(self, fit: FittedModel) -> str:
        text = (
            "The fluorescence was modelled as a latent signal common to all trials. "
            f"{trial_methods(fit)} The signal had a Gaussian process prior with a constant "
            f"mean of {fit.metadata['baseline']:.4g} and a squared exponential kernel"
        )
        if is_warped(fit.options):
            text += " on time warped by the stimulus's local autocorrelation"
        if fit.options["approximation"] == "inducing":
            text += ", approximated by Titsias's (2009) bound with evenly spaced inducing inputs"
        elif fit.is_mcmc:
            text += f", approximated by {fit.metadata['basis_size']:,} Fourier basis functions"
        else:
            text += ", approximated by Gaussian basis functions, 1.75 to a lengthscale"
        given = "each draw" if fit.is_mcmc else "a point estimate"
        return f"{text}. The signal was drawn exactly, given {given} of the hyperparameters."

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        return {"signal": signal_table(fit)} | trial_table(fit)

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        table = simulators.chirp_recording(rng, options)
        truth = xr.Dataset({"noise_sd": options["noise_sd"]})
        if options["rois"] == options["conditions"] == 1 and not options["silent"]:
            time = np.unique(table["time_s"])
            truth["latent"] = xr.DataArray(simulators.chirp_response()(time), coords={"time": time})
        return Simulation(table, truth)

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]:
        return TIME, base.HELD_OUT

    def signal_at(self, fit: FittedModel, protocol: pd.DataFrame) -> Mixture:
        return LatentPosterior.of(fit).at(protocol["time_s"].to_numpy())


MODEL = FluorescenceGp()
