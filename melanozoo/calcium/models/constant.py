"""calcium-constant: one intensity for the whole recording."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from melanozoo.calcium.inference import stan_data
from melanozoo.calcium.models import base
from melanozoo.calcium.predict import WindowDraws
from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal.likelihood import maximum_likelihood
from melanozoo.calcium.renewal.process import Renewal, Steps
from melanozoo.calcium.results.fitted import ConstantMetadata, band_of, doubt_tables
from melanozoo.calcium.results.posterior import CellPosterior
from melanozoo.calcium.simulate import WINDOW, cell_simulation
from melanozoo.engines import sample_posterior
from melanozoo.model import (
    Exports,
    FittedModel,
    Priors,
    PriorSlot,
    Run,
    StanProblem,
    Toy,
    lognormal,
)


class Constant(base.CellModel, Exports[Trains]):
    """Spike trains of one constant intensity: the rate, the regularity, the refractory period."""

    name = "calcium-constant"
    example = "calcium_constant.csv"
    variables = (*base.VARIABLES, *base.ERROR_SHARES)
    prior_slots = (
        PriorSlot("intensity", "The intensity.", variable="mean_intensity"),
        *base.PRIOR_SLOTS,
        *base.ERROR_SLOTS,
    )
    simulation_options = cell_simulation([2.0], "steps")
    toy = Toy(("mean_intensity", "isi_cv", "isi_shape"), options=WINDOW)

    def default_priors(self, data: Trains) -> Priors:
        return {"intensity": lognormal(data.rate, 2), **super().default_priors(data)}

    def stan_problem(self, data: Trains, priors: Priors, run: Run) -> StanProblem:
        regularity = stan_data.rough_regularity(np.log(data.gaps[data.gaps > 0]), data.imperfect)
        return StanProblem(
            "calcium_constant",
            stan_data.renewal_data(data, priors, run.prior_only),
            [stan_data.renewal_start(data, regularity)],
            target_accept=0.95 if data.refractory is None else 0.9,
        )

    def posterior(self, data: Trains, priors: Priors, run: Run) -> CellPosterior:
        draws = sample_posterior(self.stan_problem(data, priors, run), run)
        curves = (Steps.flat(data.window, level) for level in draws.variables["intensity"].flat)
        processes = stan_data.drawn_processes(data, draws.variables, curves)
        wanted = not (run.prior_only or data.imperfect)
        estimates = maximum_likelihood(data) if wanted else {}
        listed = ", ".join(f"{name} {value:.4g}" for name, value in estimates.items())
        note = (
            f"Maximum-likelihood estimates: {listed}."
            if estimates
            else "No maximum-likelihood estimate exists: the likelihood keeps rising as the "
            "refractory period nears the shortest interval. The posterior is not affected."
        )
        about, notes = ConstantMetadata.for_trains(data, estimates), [note] * wanted
        return CellPosterior(
            self.variables, data, priors, run, draws.variables, draws.stats, processes, about, notes
        )

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        estimates = ConstantMetadata.of(fit).maximum_likelihood
        rows = [{"parameter": n, "mle": mle, **band_of(fit, n)} for n, mle in estimates.items()]
        return ({"maximum_likelihood": pd.DataFrame(rows)} if rows else {}) | doubt_tables(fit)

    def processes(self, window: WindowDraws) -> list[Renewal]:
        return window.processes(Steps.flat(window.span, x) for x in window.drawn("mean_intensity"))

    def describe_intensity(self, fit: FittedModel) -> str:
        return "The intensity was constant."


MODEL = Constant()
