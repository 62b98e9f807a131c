"""calcium-gp: a squared-exponential Gaussian process on the log intensity."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from melanozoo.calcium.inference import gp_basis, gp_pilot
from melanozoo.calcium.inference.gp_basis import Basis, review
from melanozoo.calcium.inference.stan_data import (
    polyline_data,
    renewal_data,
    renewal_draw,
    renewal_start,
)
from melanozoo.calcium.models.base import (
    ERROR_SHARES,
    ERROR_SLOTS,
    LATE_EARLY_RATIO,
    PRIOR_SLOTS,
    VARIABLES,
    RenewalModel,
)
from melanozoo.calcium.recording.data import DETECTION, OPTIONS
from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal.curves import Polyline, Steps
from melanozoo.calcium.renewal.process import Renewal
from melanozoo.calcium.results.posterior import renewal_tree
from melanozoo.calcium.simulate import WINDOW, simulation_options
from melanozoo.engines import sample_posterior
from melanozoo.model import (
    POSITIVE,
    Check,
    FittedModel,
    Prior,
    Priors,
    PriorSlot,
    Run,
    StanProblem,
    Toy,
    Variable,
    lognormal,
)
from melanozoo.stats.arrays import pooled_draws
from melanozoo.stats.whitening import whitening_data

_ATTEMPTS = 3
_LEADING = 32


def problem_on(
    basis: Basis, rough: gp_pilot.RoughFit, trains: Trains, priors: Priors, prior_only: bool
) -> StanProblem:
    score, precision = gp_pilot.without_level(*gp_pilot.quadratic(trains, basis, rough)[:2])
    sd = rough.amplitude * basis.waves.weight_sd(rough.lengthscale)
    mode = gp_pilot.regress(score, precision, sd, np.ones(1))[1][0]
    # The program multiplies these by each draw's own regularity.
    share = 0 if prior_only else 1 / rough.regularity
    whitening = whitening_data(
        share * precision[: min(_LEADING, sd.size - 2)],
        share * precision.diagonal(),
        mode,
        share * (score - precision @ mode),
        sd * math.sqrt(rough.regularity),
    )
    data = (
        renewal_data(trains, priors, prior_only)
        | polyline_data(trains, basis.knots)
        | {
            "n_waves": basis.waves.size,
            "waves": basis.matrix,
            "frequency": basis.waves.frequency,
            "bandwidth": basis.waves.bandwidth,
            **whitening,
        }
    )
    scales = {"lengthscale_s": rough.lengthscale, "amplitude": rough.amplitude}
    start = renewal_start(trains, rough.regularity) | {"innovation": np.zeros(basis.waves.size)}
    return StanProblem("calcium_gp", data, [start | scales], tuple(scales), target_accept=0.95)


def _survey(trains: Trains, priors: Priors, prior_only: bool) -> tuple[Basis, gp_pilot.RoughFit]:
    basis, rough = gp_pilot.survey(trains, priors)
    shortest = float(priors["lengthscale_s"].quantile(0.005, POSITIVE))
    return replace(basis, cutoff=3 / shortest) if prior_only else basis, rough


class GaussianProcess(RenewalModel):
    """Spike trains whose intensity drifts smoothly, on a time scale that is inferred."""

    name = "calcium-gp"
    example = "calcium_gp.csv"
    example_options = WINDOW
    options = (*OPTIONS, DETECTION)
    variables = (
        *VARIABLES,
        *ERROR_SHARES,
        LATE_EARLY_RATIO,
        Variable("lengthscale_s", (), "s", "The time over which the rate changes.", headline=True),
        Variable("amplitude", (), "", "The GP's sd, in natural logs of the intensity."),
        Variable("typical_intensity", (), "1/s", "The intensity's geometric mean over the window."),
    )
    prior_slots = (
        PriorSlot("intensity", "The intensity's geometric mean.", variable="typical_intensity"),
        PriorSlot("lengthscale_s", "The GP's lengthscale."),
        PriorSlot("amplitude", "The GP's sd, in natural logs of the intensity."),
        *PRIOR_SLOTS,
        *ERROR_SLOTS,
    )
    simulation_options = simulation_options("cosines", "lines")
    toy = Toy(
        ("mean_intensity", "late_early_ratio", "isi_cv", "isi_shape"),
        options=WINDOW,
        unrecovered={"lengthscale_s": "The simulated rate is two cosines, which have none."},
    )

    def default_priors(self, data: Trains) -> Priors:
        # 95% lies between the window and twice the spacing of the spikes of all trials together.
        ratio = float(np.clip(data.spikes.size / 2, 4, 200))
        median = data.duration / math.sqrt(ratio)
        return {
            "intensity": lognormal(data.rate, 2),
            "lengthscale_s": lognormal(median, math.log(ratio) / 4),
            "amplitude": Prior("normal", 0, 1),
            **super().default_priors(data),
        }

    def stan_problem(self, data: Trains, priors: Priors, run: Run) -> StanProblem:
        return problem_on(*_survey(data, priors, run.prior_only), data, priors, run.prior_only)

    def sample(self, data: Trains, priors: Priors, run: Run) -> xr.DataTree:
        larger, rough = _survey(data, priors, run.prior_only)
        for _ in range(_ATTEMPTS):
            basis = larger
            draws = sample_posterior(problem_on(basis, rough, data, priors, run.prior_only), run)
            accuracy, larger = review(data, basis, draws.variables, run.prior_only)
            if (
                larger.waves.reach <= basis.waves.reach
                and replace(larger, cutoff=basis.cutoff) == basis
            ):
                break
        own = dict(draws.variables)
        at_knots = own.pop("intensity")

        def process_at(*index: int) -> Renewal:
            return renewal_draw(data, own, index, Polyline(basis.knots, at_knots[index]))

        sizes = {"waves": basis.waves.size, "knots": basis.knots.size, **accuracy}
        return renewal_tree(data, run, process_at, self.variables, own, draws.stats, metadata=sizes)

    def check_sampler(self, fit: FittedModel) -> Sequence[Check]:
        unresolved, error = fit.metadata["unresolved"], fit.metadata["quadrature_sd"]
        advice = "Fit a shorter stretch of the recording, or use calcium-pwc for abrupt changes."
        basis = (
            f"The {fit.metadata['waves']} basis functions (at most {gp_basis.MOST_WAVES}) resolve "
            f"the lengthscale in {1 - unresolved:.1%} of draws."
        )
        knots = (
            f"With four times the {fit.metadata['knots']} knots, the log likelihood changes by "
            f"{error:.2g} (sd over draws; the limit is {gp_basis.MOST_QUADRATURE_SD})."
        )
        return (
            Check("GP basis", unresolved <= gp_basis.MOST_UNRESOLVED, basis, advice, unresolved),
            Check("GP quadrature", error <= gp_basis.MOST_QUADRATURE_SD, knots, advice, error),
        )

    def curves(
        self,
        fit: FittedModel,
        span: tuple[float, float],
        draws: list[int],
        rng: np.random.Generator,
    ) -> list[Steps]:
        start, end = fit.metadata["window"]
        edges = np.linspace(start, end, fit.posterior.sizes["time"] + 1)
        names = "intensity", "lengthscale_s", "amplitude"
        values = zip(*(pooled_draws(fit.posterior[name])[draws] for name in names), strict=True)
        return [gp_basis.continued(rng, Steps(edges, x), span, *scales) for x, *scales in values]

    def describe_intensity(self, fit: FittedModel) -> str:
        return (
            "The log intensity was a level plus a Gaussian process with a squared-exponential "
            f"kernel, centred over the window, written as {fit.metadata['waves']} sines and "
            f"cosines, and integrated on {fit.metadata['knots']} knots."
        )


MODEL = GaussianProcess()
