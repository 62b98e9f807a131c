"""What the cascade and the filter share as models: data, noise, results and report."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from plotnine import ggplot

from melanozoo.engines import sample_posterior
from melanozoo.io import Column, Table
from melanozoo.model import (
    POSITIVE,
    Check,
    Citation,
    Exports,
    FittedModel,
    Predicts,
    Prior,
    Priors,
    PriorSlot,
    Run,
    StanProblem,
    Variable,
    ZooModel,
    lognormal,
)
from melanozoo.options import Option, Options, choice, flag, integer
from melanozoo.rod.cascade.equations import TABLE_1, Cascade
from melanozoo.rod.inference.problem import SUPPORTS, Likelihood, stan_problem
from melanozoo.rod.predict import FITTED_FLASH, PROTOCOL_COLUMNS, predict
from melanozoo.rod.recording.sweeps import COLUMNS, RodRecording, read_sweeps
from melanozoo.rod.results import checks, plots
from melanozoo.rod.results.findings import findings
from melanozoo.rod.results.posterior import RodPosterior, fitted_rod, upgrade
from melanozoo.rod.simulate import CURRENT_SIGNS, FLASH_DURATION

_RATE_LOG_SD = 1.25  # puts a mouse rod's rates within two standard deviations of Table 1
OPTIONS = (
    Option(
        "polarity",
        "auto",
        choice("auto", "positive", "negative", **CURRENT_SIGNS),
        "Whether light raises the response (positive, outward) or lowers it (negative, inward).",
    ),
    FLASH_DURATION,
    Option("trial_variation", None, flag, "Let amplitudes vary; by default, with 5 repeats."),
    Option("max_points", 160, integer(10, 2000), "Longer sweeps are averaged to this many points."),
    Option("solver_steps", None, integer(16, 2000), "By default, as many as the noise calls for."),
)
VARIABLES = (
    Variable("k_r", (), "1/s", "Shut-off rate of rhodopsin.", headline=True),
    Variable("k_pde", (), "1/s", "Shut-off rate of PDE.", headline=True),
    Variable("beta_dark", (), "1/s", "Rate of cGMP hydrolysis in the dark.", headline=True),
    Variable(
        "gain", (), "1/s² per R*", "Rise in that rate: nu_RPDE times beta_sub.", headline=True
    ),
    Variable("dark_current", (), "{response}", "Size of a saturated response.", headline=True),
    Variable("sigma", (), "{response}", "Standard deviation of one sample's noise, in one trial."),
    Variable("slow_fraction", (), "", "Share of the noise's variance that is correlated."),
    Variable("slow_time_s", (), "s", "Correlation time of that share."),
    Variable("amplitude_cv", (), "", "Trial-to-trial sd of the dimmest response, over its mean."),
    Variable("dominant_time_constant_s", (), "s", "1 / the slower shut-off rate.", headline=True),
    Variable(
        "sensitivity",
        ("background",),
        "{response} per R*",
        "Peak of a dim response.",
        headline=True,
    ),
    Variable("dim_time_to_peak_s", ("background",), "s", "Time to that peak.", headline=True),
    Variable("integration_time_s", ("background",), "s", "Its area over its peak.", headline=True),
    Variable(
        "half_saturating_flash",
        ("background",),
        "R*",
        "The flash whose peak is half the current that flows on that background.",
        headline=True,
    ),
    Variable("peak_response", ("sweep",), "{response}", "Fitted peak, from the sweep's baseline."),
    Variable("time_to_peak_s", ("sweep",), "s", "From the start of the flash to that peak."),
)


def slots(*variables: Variable) -> tuple[PriorSlot, ...]:
    return tuple(
        PriorSlot(v.name, v.description, SUPPORTS.get(v.name, POSITIVE)) for v in variables
    )


SLOTS = slots(*VARIABLES[:9])
UNRECOVERED = dict.fromkeys(
    ("sensitivity", "dim_time_to_peak_s", "integration_time_s", "half_saturating_flash"),
    "It follows from the rates, which are recovered.",
)


class RodModel(ZooModel[RodRecording], Exports[RodRecording], Predicts):
    citations = (
        Citation(
            "Houillon A, Bessière P, Droulez J (2010). The probabilistic cell: implementation of a "
            "probabilistic inference by the biochemical mechanisms of phototransduction. "
            "Acta Biotheor 58: 103-120.",
            "10.1007/s10441-010-9104-y",
        ),
    )
    columns = COLUMNS
    split_by = "cell"
    plots = plots.PLOTS
    prediction_options = (FITTED_FLASH,)
    warmup = 300
    draws = 500

    @abstractmethod
    def mechanism(self, options: Options) -> Cascade: ...

    def prepare(self, table: Table, options: Options) -> RodRecording:
        return RodRecording(read_sweeps(table), options)

    def default_priors(self, data: RodRecording) -> Priors:
        # The dark current over the largest response.
        headroom = 1.5 if data.is_graded else 4 if data.is_sustained else 20
        priors = {
            "k_r": lognormal(TABLE_1.k_r, _RATE_LOG_SD),
            "k_pde": lognormal(TABLE_1.k_pde, _RATE_LOG_SD),
            "beta_dark": lognormal(TABLE_1.beta_dark, _RATE_LOG_SD),
            "gain": lognormal(TABLE_1.gain, 3 if data.knows_flash else 4),
            "dark_current": lognormal(headroom * data.size, 1),
            "sigma": lognormal(1.5 * data.noise_size, 1.5),
            "slow_fraction": Prior("beta", 1.5, 1.5),
            "slow_time_s": lognormal(data.end_s / 30, 1.25),
        }
        return priors | ({"amplitude_cv": lognormal(0.3, 1.5)} if data.amplitudes_vary else {})

    def stan_problem(self, data: RodRecording, priors: Priors, run: Run) -> StanProblem:
        return stan_problem(self.mechanism(data.options), data, priors, run.prior_only)

    def posterior(self, data: RodRecording, priors: Priors, run: Run) -> RodPosterior:
        problem = self.stan_problem(data, priors, run)
        likelihood = Likelihood(self.mechanism(data.options), data, problem.data["M"])
        sampled = sample_posterior(problem, run)
        return RodPosterior(self.variables, data, priors, run, likelihood, sampled)

    def upgrade(self, tree: xr.DataTree, options: dict[str, Any], metadata: dict[str, Any]) -> None:
        upgrade(options, metadata)

    def check(self, fit: FittedModel) -> Sequence[Check]:
        return checks.model_checks(fitted_rod(fit))

    def check_sampler(self, fit: FittedModel) -> Sequence[Check]:
        return () if fit.prior_only else [checks.solver_check(fitted_rod(fit))]

    def findings(self, fit: FittedModel) -> Sequence[str]:
        rod = fitted_rod(fit)
        return findings(fit.posterior, rod.mechanism, rod.identifiability)

    def still_quotable(self, fit: FittedModel, failed: Sequence[Check]) -> str:
        return checks.still_quotable(fitted_rod(fit), {check.name for check in failed})

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        if fit.prior_only:
            return {}
        return {
            "identifiability": fitted_rod(fit).identifiability.table(),
            "intensity_response": fitted_rod(fit).flashes.intensity_response,
        }

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]:
        return PROTOCOL_COLUMNS

    def predict(
        self, fit: FittedModel, protocol: Table, options: Options, rng: np.random.Generator
    ) -> pd.DataFrame:
        return predict(fitted_rod(fit), protocol, options["fitted_flash"])

    def plot_prediction(self, fit: FittedModel, prediction: pd.DataFrame) -> ggplot:
        return plots.predicted(fit, prediction)

    def shared_methods(self, fit: FittedModel) -> str:
        rod = fitted_rod(fit)
        amplitude = (
            " Each sweep's amplitude varied about the mean with a Gaussian of variance inversely "
            "proportional to the flash strength."
            if rod.recording.amplitudes_vary
            else ""
        )
        light = f"Flashes lasted {1000 * fit.options['flash_duration_s']:g} ms"
        if rod.recording.is_sustained:
            light = "The light was held from each sample to the next"
        return (
            f"{light}, and sweeps began from the "
            "steady state of their background. The equations were solved on "
            f"{rod.likelihood.steps} fourth-order backward difference steps. Data and "
            f"model were averaged alike to at most {fit.options['max_points']} points a sweep. The "
            "noise was the sum of a white and a first-order autoregressive Gaussian process, and "
            f"each sweep's baseline was integrated out.{amplitude}"
        )
