"""calcium-constant: one intensity for the whole recording."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.calcium.inference.stan_data import (
    renewal_data,
    renewal_draw,
    renewal_start,
    rough_regularity,
)
from melanozoo.calcium.models.base import (
    ERROR_SHARES,
    ERROR_SLOTS,
    PRIOR_SLOTS,
    VARIABLES,
    RenewalModel,
)
from melanozoo.calcium.recording.data import DETECTION, OPTIONS
from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal.curves import Steps
from melanozoo.calcium.renewal.maximum_likelihood import maximum_likelihood
from melanozoo.calcium.renewal.process import Renewal
from melanozoo.calcium.results.doubts import doubt_tables
from melanozoo.calcium.results.posterior import renewal_tree
from melanozoo.calcium.simulate import WINDOW, simulation_options
from melanozoo.engines import sample_posterior
from melanozoo.model import FittedModel, Priors, PriorSlot, Run, StanProblem, Toy, lognormal
from melanozoo.stats.arrays import median_and_band, pooled_draws


class Constant(RenewalModel):
    """Spike trains of one constant intensity: the rate, the regularity, the refractory period."""

    name = "calcium-constant"
    example = "calcium_constant.csv"
    example_options = WINDOW
    options = (*OPTIONS, DETECTION)
    variables = (*VARIABLES, *ERROR_SHARES)
    prior_slots = (
        PriorSlot("intensity", "The intensity.", variable="mean_intensity"),
        *PRIOR_SLOTS,
        *ERROR_SLOTS,
    )
    simulation_options = simulation_options([2.0], "steps")
    toy = Toy(("mean_intensity", "isi_cv", "isi_shape"), options=WINDOW)

    def default_priors(self, data: Trains) -> Priors:
        intensity = lognormal(data.rate, 2)
        return {"intensity": intensity, **super().default_priors(data)}

    def stan_problem(self, data: Trains, priors: Priors, run: Run) -> StanProblem:
        regularity = rough_regularity(np.log(data.gaps[data.gaps > 0]), data.imperfect)
        return StanProblem(
            "calcium_constant",
            renewal_data(data, priors, run.prior_only),
            [renewal_start(data, regularity)],
            target_accept=0.95 if data.refractory is None else 0.9,
        )

    def sample(self, data: Trains, priors: Priors, run: Run) -> xr.DataTree:
        draws = sample_posterior(self.stan_problem(data, priors, run), run)

        own = dict(draws.variables)
        level = own.pop("intensity")

        def process_at(*index: int) -> Renewal:
            return renewal_draw(data, own, index, Steps.flat(data.window, level[index]))

        wanted = not (run.prior_only or data.imperfect)
        estimates = maximum_likelihood(data) if wanted else {}
        listed = ", ".join(f"{name} {value:.4g}" for name, value in estimates.items())
        note = (
            f"Maximum-likelihood estimates: {listed}."
            if estimates
            else "No maximum-likelihood estimate exists: the likelihood keeps rising as the "
            "refractory period nears the shortest interval. The posterior is not affected."
        )
        return renewal_tree(
            data,
            run,
            process_at,
            self.variables,
            own,
            draws.stats,
            notes=[note] * wanted,
            metadata={"maximum_likelihood": estimates},
        )

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        rows = [
            {
                "parameter": name,
                "mle": estimate,
                **median_and_band(pooled_draws(fit.posterior[name])),
            }
            for name, estimate in fit.metadata["maximum_likelihood"].items()
        ]
        return ({"maximum_likelihood": pd.DataFrame(rows)} if rows else {}) | doubt_tables(fit)

    def curves(
        self,
        fit: FittedModel,
        span: tuple[float, float],
        draws: list[int],
        rng: np.random.Generator,
    ) -> list[Steps]:
        return [Steps.flat(span, x) for x in pooled_draws(fit.posterior["mean_intensity"])[draws]]

    def describe_intensity(self, fit: FittedModel) -> str:
        return "The intensity was constant."


MODEL = Constant()
