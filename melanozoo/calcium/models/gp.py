"""calcium-gp: a squared-exponential Gaussian process on the log intensity."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from melanozoo.calcium.inference import gp_basis
from melanozoo.calcium.inference.stan_data import drawn_processes
from melanozoo.calcium.models import base
from melanozoo.calcium.predict import WindowDraws, gp_curves
from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal.process import Polyline, Renewal
from melanozoo.calcium.results.findings import late_early_sentence, peak_findings
from melanozoo.calcium.results.fitted import GpMetadata
from melanozoo.calcium.results.posterior import CellPosterior
from melanozoo.calcium.simulate import WINDOW, cell_simulation
from melanozoo.engines import sample_posterior
from melanozoo.model import (
    Check,
    Exports,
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

_ATTEMPTS = 3


class GaussianProcess(base.CellModel, Exports[Trains]):
    """Spike trains whose intensity drifts smoothly, on a time scale that is inferred."""

    name = "calcium-gp"
    example = "calcium_gp.csv"
    variables = (
        *base.VARIABLES,
        *base.ERROR_SHARES,
        base.LATE_EARLY_RATIO,
        base.headline("lengthscale_s", (), "s", "The time over which the rate changes."),
        Variable("amplitude", (), "", "The GP's sd, in natural logs of the intensity."),
        Variable("typical_intensity", (), "1/s", "The intensity's geometric mean over the window."),
    )
    prior_slots = (
        PriorSlot("intensity", "The intensity's geometric mean.", variable="typical_intensity"),
        PriorSlot("lengthscale_s", "The GP's lengthscale."),
        PriorSlot("amplitude", "The GP's sd, in natural logs of the intensity."),
        *base.PRIOR_SLOTS,
        *base.ERROR_SLOTS,
    )
    simulation_options = cell_simulation("cosines", "lines")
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
        basis, rough = gp_basis.survey(data, priors, run.prior_only)
        return gp_basis.problem_on(basis, rough, data, priors, run.prior_only)

    def posterior(self, data: Trains, priors: Priors, run: Run) -> CellPosterior:
        larger, rough = gp_basis.survey(data, priors, run.prior_only)
        for _ in range(_ATTEMPTS):
            basis = larger
            problem = gp_basis.problem_on(basis, rough, data, priors, run.prior_only)
            draws = sample_posterior(problem, run)
            unresolved, error, larger = gp_basis.review(
                data, basis, draws.variables, run.prior_only
            )
            reaches_further = larger.sinusoids.reach > basis.sinusoids.reach
            if not reaches_further and replace(larger, cutoff=basis.cutoff) == basis:
                break
        curves = (Polyline(basis.knots, x) for chain in draws.variables["intensity"] for x in chain)
        processes = drawn_processes(data, draws.variables, curves)
        about = GpMetadata.for_trains(
            data, basis.sinusoids.size, basis.knots.size, unresolved, error
        )
        return CellPosterior(
            self.variables, data, priors, run, draws.variables, draws.stats, processes, about
        )

    def check_sampler(self, fit: FittedModel) -> Sequence[Check]:
        about = GpMetadata.of(fit)
        unresolved, error = about.unresolved, about.quadrature_sd
        advice = "Fit a shorter stretch of the recording, or use calcium-pwc for abrupt changes."
        basis = (
            f"The {about.basis_size} basis functions (at most {gp_basis.MOST_FUNCTIONS}) resolve "
            f"the lengthscale in {1 - unresolved:.1%} of draws."
        )
        knots = (
            f"With four times the {about.knots} knots, the log likelihood changes by "
            f"{error:.2g} (sd over draws; the limit is {gp_basis.MOST_QUADRATURE_SD})."
        )
        return (
            Check("GP basis", unresolved <= gp_basis.MOST_UNRESOLVED, basis, advice, unresolved),
            Check("GP quadrature", error <= gp_basis.MOST_QUADRATURE_SD, knots, advice, error),
        )

    def course_findings(self, fit: FittedModel) -> list[str]:
        return [*peak_findings(fit), late_early_sentence(fit)]

    def processes(self, window: WindowDraws) -> list[Renewal]:
        return window.processes(gp_curves(window))

    def describe_intensity(self, fit: FittedModel) -> str:
        about = GpMetadata.of(fit)
        return (
            "The log intensity was a level plus a Gaussian process with a squared-exponential "
            f"kernel, centred over the window, written as {about.basis_size} sines and "
            f"cosines, and integrated on {about.knots} knots."
        )


MODEL = GaussianProcess()
