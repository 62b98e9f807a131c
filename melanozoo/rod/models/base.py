"""What the cascade and the filter share as models: data, noise, results and report."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.engines import sample_posterior
from melanozoo.io import Column, Table
from melanozoo.model import (
    Check,
    Citation,
    FittedModel,
    Prior,
    Priors,
    Run,
    StanProblem,
    ZooModel,
    build_tree,
    label_draws,
    lognormal,
)
from melanozoo.options import Options
from melanozoo.rod import findings
from melanozoo.rod import predict as prediction
from melanozoo.rod.cascade.equations import TABLE_1
from melanozoo.rod.data import COLUMNS, read_sweeps
from melanozoo.rod.fitted import fitted
from melanozoo.rod.inference.problem import stan_problem
from melanozoo.rod.likelihood import Likelihood
from melanozoo.rod.recording.sweeps import ResponseFamily
from melanozoo.rod.results import checks, plots
from melanozoo.rod.results import findings as identifiability
from melanozoo.rod.results.posterior import measure
from melanozoo.rod.solver import Mechanism

if TYPE_CHECKING:
    from plotnine import ggplot


_RATE_LOG_SD = 1.25  # puts a mouse rod's rates within two standard deviations of Table 1


class RodModel(ZooModel[ResponseFamily]):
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
    prediction_options = prediction.OPTIONS
    warmup = 300
    draws = 500

    @abstractmethod
    def mechanism(self, options: Options) -> Mechanism: ...

    def prepare(self, table: Table, options: Options) -> ResponseFamily:
        return ResponseFamily(read_sweeps(table), options)

    def default_priors(self, data: ResponseFamily) -> Priors:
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
        return priors | ({"amplitude_cv": lognormal(0.3, 1.5)} if data.varies else {})

    def stan_problem(self, data: ResponseFamily, priors: Priors, run: Run) -> StanProblem:
        return stan_problem(self.mechanism(data.options), data, priors, run.prior_only)

    def sample(self, data: ResponseFamily, priors: Priors, run: Run) -> xr.DataTree:
        mechanism, problem = self.mechanism(data.options), self.stan_problem(data, priors, run)
        sampled = sample_posterior(replace(problem, data={**problem.data, "replicates": 0}), run)
        shape, steps = (run.chains, run.draws), problem.data["M"]
        draws = {name: sampled.variables[name].reshape(shape) for name in priors}
        values = {name: by_chain.ravel() for name, by_chain in draws.items()}
        likelihood = Likelihood(mechanism, data, steps)

        results = values | mechanism.derived(values)
        results |= measure(mechanism, data, results, steps)
        posterior = label_draws(
            self.variables,
            {name: flat.reshape(*shape, *flat.shape[1:]) for name, flat in results.items()},
            {"sweep": data.observed["sweep"], "background": np.unique(data.background)},
        )
        for variable in self.variables:
            if not data.knows_flash and "R*" in variable.unit and variable.name in posterior:
                unit = variable.unit.replace("per R*", "per flash").replace("R*", "times the flash")
                posterior[variable.name].attrs["unit"] = unit
        stats, terms, unit = sampled.stats, None, ""
        if not run.prior_only:
            pointwise, unit = likelihood.pointwise(values, run.rng(3))
            terms = xr.Dataset(
                {"response": (("chain", "draw", "unit"), pointwise.reshape(*shape, -1))}
            )
            total = sampled.variables["log_lik"].sum(axis=-1)
            stats = stats.assign(total_log_likelihood=(("chain", "draw"), total))
        return build_tree(
            posterior=posterior,
            sample_stats=stats,
            observed_data=data.observed,
            posterior_predictive=likelihood.replicates(draws, run.rng(4)),
            log_likelihood=terms,
            left_out_unit=unit,
            notes=identifiability.notes(data, priors, values, sampled.mode_shares, run.prior_only),
            metadata={"solver_steps": steps, "mode_shares": sampled.mode_shares},
        )

    def check(self, fit: FittedModel) -> Sequence[Check]:
        return checks.model_checks(fit)

    def check_sampler(self, fit: FittedModel) -> Sequence[Check]:
        return () if fit.prior_only else [checks.solver_check(fit)]

    def findings(self, fit: FittedModel) -> Sequence[str]:
        return findings.findings(fit)

    def still_quotable(self, fit: FittedModel, failed: Sequence[Check]) -> str:
        return findings.still_quotable(fit, {check.name for check in failed})

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        if fit.prior_only:
            return {}
        return {
            "identifiability": identifiability.table(fit),
            "intensity_response": fitted(fit).intensity_response,
        }

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]:
        return prediction.COLUMNS

    def predict(
        self, fit: FittedModel, protocol: Table, options: Options, rng: np.random.Generator
    ) -> pd.DataFrame:
        return prediction.predict(fit, protocol, options)

    def plot_prediction(self, fit: FittedModel, prediction: pd.DataFrame) -> ggplot:
        return plots.predicted(fit, prediction)

    def shared_methods(self, fit: FittedModel) -> str:
        amplitude = (
            " Each sweep's amplitude varied about the mean with a Gaussian of variance inversely "
            "proportional to the flash strength."
            if "amplitude_cv" in fit.posterior
            else ""
        )
        light = f"Flashes lasted {1000 * fit.options['flash_duration_s']:g} ms"
        if "light_per_s" in fit.group("observed_data"):
            light = "The light was held from each sample to the next"
        return (
            f"{light}, and sweeps began from the "
            "steady state of their background. The equations were solved on "
            f"{fit.metadata['solver_steps']} fourth-order backward difference steps. Data and "
            f"model were averaged alike to at most {fit.options['max_points']} points a sweep. The "
            "noise was the sum of a white and a first-order autoregressive Gaussian process, and "
            f"each sweep's baseline was integrated out.{amplitude}"
        )
