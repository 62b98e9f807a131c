"""calcium-pwc: a piecewise constant intensity, with an unknown number of changes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.calcium.inference.rjmcmc import StepSampler
from melanozoo.calcium.inference.steps import StepPrior
from melanozoo.calcium.models import base
from melanozoo.calcium.predict import WindowDraws, step_curves
from melanozoo.calcium.recording.trains import CELL_OPTIONS, Trains, time_bins
from melanozoo.calcium.renewal.process import Renewal, Steps
from melanozoo.calcium.results.findings import changes_sentence, late_early_sentence
from melanozoo.calcium.results.fitted import StepMetadata, change_counts, rate_band
from melanozoo.calcium.results.plots import CHANGE_COUNTS, CHANGE_TIMES, CHECKS, RATE
from melanozoo.calcium.results.posterior import StepPosterior
from melanozoo.calcium.simulate import WINDOW, cell_simulation
from melanozoo.engines.chains import MARGIN, is_a_trial
from melanozoo.engines.workers import run_chains
from melanozoo.io import Table
from melanozoo.model import Check, Citation, FittedModel, Priors, Run, Toy, Variable
from melanozoo.options import Option, Options, choice, integer, positive
from melanozoo.stats.arrays import Array
from melanozoo.stats.mixing import Mixing

_FIRST_THIN = (5, 50)
_SPIKES_PER_ITERATION = 25
_MOST_THIN = 1000


@dataclass(frozen=True, kw_only=True)
class StepTrains(Trains):
    """Trains with the options of this model."""

    prior: StepPrior
    thin: int | None


def _sample_chains(data: StepTrains, priors: Priors, run: Run) -> tuple[list[StepSampler], int]:
    """The chains, and the iterations between draws: as given, or else doubled until they mix."""
    fewest, most = _FIRST_THIN
    thin = data.thin or min(fewest + data.spikes.size // _SPIKES_PER_ITERATION, most)

    def begin(_: int, rng: np.random.Generator, progress: Callable[[float], None]) -> StepSampler:
        sampler = StepSampler(data, data.prior, priors, rng, run.prior_only)
        sampler.warm_up(run.warmup * thin)
        return sampler.sample(run.draws, thin, progress)

    chains = run_chains(begin, run)

    def resume(index: int, _: object, progress: Callable[[float], None]) -> StepSampler:
        """A sampler carries its own generator, so it goes on with fresh random numbers."""
        chains[index].draws = chains[index].draws[::-2][::-1]
        return chains[index].sample(run.draws, thin, progress)

    is_free = not (data.thin or is_a_trial(run))
    while is_free and 2 * thin <= _MOST_THIN and not _thinned_enough(data, chains):
        thin *= 2
        chains = run_chains(resume, run)
    return chains, thin


def _thinned_enough(trains: Trains, chains: Sequence[StepSampler]) -> bool:
    """Judged on quantities that keep their meaning whatever the number of changes."""
    bins, times = time_bins(trains.window, trains.spikes.size)

    def watch(draw: Renewal[Steps]) -> Array:
        scalars = draw.intensity.heights.size, draw.shape, draw.refractory
        return np.concatenate([scalars, draw.intensity.at(times), draw.intensity.changes_in(bins)])

    watched = np.array([[watch(draw) for draw in chain.draws] for chain in chains])
    return Mixing.of(np.moveaxis(watched, 2, 0)).passes(MARGIN)


class PiecewiseConstant(base.CellModel):
    """Spike trains whose intensity jumps: how often, when and by how much."""

    name = "calcium-pwc"
    example = "calcium_pwc.csv"
    uses_stan = False
    draws = 2000
    citations = (
        *base.CITATIONS,
        Citation(
            "Green PJ (1995). Reversible jump Markov chain Monte Carlo computation and Bayesian "
            "model determination. Biometrika 82: 711-732.",
            "10.1093/biomet/82.4.711",
        ),
    )
    options = (
        *CELL_OPTIONS,
        Option("mean_changes", 3.0, positive, "The mean of the Poisson prior on changes."),
        Option("max_changes", 30, integer(0, 1000), "The most changes allowed."),
        Option(
            "heights",
            "independent",
            choice("independent", "martingale"),
            "How the heights are drawn: independent, or martingale, where each "
            "height has the one before as its mean.",
        ),
        Option("height_shape", 1.0, positive, "The shape of the heights' gamma prior."),
        Option(
            "height_rate",
            None,
            positive,
            "Its rate, in seconds; by default the shape over the mean rate.",
        ),
        Option(
            "thin", None, integer(), "Iterations between draws; by default doubled until they mix."
        ),
    )
    variables = (
        *base.VARIABLES,
        base.LATE_EARLY_RATIO,
        base.headline("n_changes", (), "", "The number of changes in the intensity."),
        Variable(
            "change_probability",
            ("time",),
            "",
            "1 where a draw changes within the time bin, so its mean is the probability.",
            summarised=False,
        ),
    )
    prior_slots = base.PRIOR_SLOTS
    plots = (RATE, CHANGE_TIMES, CHANGE_COUNTS, *CHECKS)
    simulation_options = cell_simulation([2.0, 5.0, 1.5], "steps")
    toy = Toy(
        ("mean_intensity", "late_early_ratio", "isi_cv", "isi_shape", "n_changes"), options=WINDOW
    )

    def prepare(self, table: Table, options: Options) -> StepTrains:
        trains = super().prepare(table, options)
        rate = options["height_rate"] or options["height_shape"] / trains.rate
        # A longer refractory period means a higher intensity. If the default did not follow it,
        # every step would pull the estimate towards zero.
        follows = trains.refractory is None and options["height_rate"] is None
        prior = StepPrior(
            options["mean_changes"],
            options["max_changes"],
            options["heights"] == "martingale",
            options["height_shape"],
            rate,
            rate / float(trains.gaps.mean()) if follows else 0.0,
        )
        shared = {field.name: getattr(trains, field.name) for field in fields(trains)}
        return StepTrains(**shared, prior=prior, thin=options["thin"])

    def posterior(self, data: Trains, priors: Priors, run: Run) -> StepPosterior:
        assert isinstance(data, StepTrains)
        chains, thin = _sample_chains(data, priors, run)
        moves = sorted(set().union(*(chain.tried for chain in chains)))
        stats = xr.Dataset(coords={"move": moves})
        stats["tried"] = ("chain", "move"), [[c.tried[m] for m in moves] for c in chains]
        stats["accepted"] = ("chain", "move"), [[c.accepted[m] for m in moves] for c in chains]
        draws = [draw for chain in chains for draw in chain.draws]
        weights = [data.prior.log_weight(d.intensity.heights.tolist(), d.refractory) for d in draws]
        stats["other_log_prior"] = ("chain", "draw"), np.reshape(weights, (run.chains, -1))
        about = StepMetadata.for_trains(data, data.prior, thin)
        return StepPosterior(self.variables, data, priors, run, {}, stats, draws, about)

    def check(self, fit: FittedModel) -> Sequence[Check]:
        most = fit.options["max_changes"]
        share = float((fit.posterior["n_changes"] == most).mean())
        if most == 0 or most < fit.options["mean_changes"]:  # a cap that is meant to bind
            return super().check(fit)
        finding = f"{share:.1%} of draws have the most changes allowed, {most}."
        room = Check("room for changes", share < 0.05, finding, "Raise max_changes.", share)
        return [*super().check(fit), room]

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        moves = fit.group("sample_stats")[["tried", "accepted"]].sum("chain").to_dataframe()
        moves["acceptance_rate"] = moves["accepted"] / moves["tried"]
        chance = fit.posterior["change_probability"].mean(("chain", "draw")).to_numpy()
        rate = rate_band(fit).assign(change_probability=chance)
        return {
            "number_of_changes": change_counts(fit),
            "acceptance_rates": moves.reset_index(),
            "spike_rate": rate,
        }

    def course_findings(self, fit: FittedModel) -> list[str]:
        return [changes_sentence(fit), late_early_sentence(fit)]

    def processes(self, window: WindowDraws) -> list[Renewal]:
        return window.processes(step_curves(window))

    def describe_intensity(self, fit: FittedModel) -> str:
        about = StepMetadata.of(fit)
        prior, relief = about.step_prior, about.step_prior.rate_relief
        less = f", less {relief:.3g} times the refractory period" if relief else ""
        gamma = f"Gamma({prior.height_shape:g}, rate {prior.height_rate:.4g} s{less})"
        heights = (
            f"The first height was {gamma}, and each later one gamma of the same shape, with the "
            "height before as its mean."
            if prior.martingale
            else f"The heights were independent {gamma}."
        )
        return (
            f"The intensity was a step function with k ~ Poisson({prior.mean_changes:g}) "
            f"changes, at most {prior.max_changes}, at the even order statistics of 2k + 1 "
            f"uniform times. {heights} It was sampled by reversible-jump MCMC (Green 1995), "
            f"keeping one iteration in {about.thin}."
        )


MODEL = PiecewiseConstant()
