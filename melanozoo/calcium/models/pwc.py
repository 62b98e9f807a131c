"""calcium-pwc: a piecewise constant intensity, with an unknown number of changes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.calcium.inference.chains import changes_in, sample_chains
from melanozoo.calcium.inference.step_prior import StepPrior
from melanozoo.calcium.models.base import (
    CITATIONS,
    LATE_EARLY_RATIO,
    PRIOR_SLOTS,
    VARIABLES,
    RenewalModel,
)
from melanozoo.calcium.recording.data import OPTIONS
from melanozoo.calcium.recording.trains import Trains, time_bins
from melanozoo.calcium.renewal.curves import Steps
from melanozoo.calcium.results.plots import CHANGE_COUNTS, CHANGE_TIMES, CHECKS, RATE, change_counts
from melanozoo.calcium.results.posterior import renewal_tree
from melanozoo.calcium.simulate import WINDOW, simulation_options
from melanozoo.io import Table
from melanozoo.model import Check, Citation, FittedModel, Priors, Run, Toy, Variable
from melanozoo.options import Option, Options, choice, integer, positive
from melanozoo.stats.arrays import pooled_draws


@dataclass(frozen=True, kw_only=True)
class StepTrains(Trains):
    """Trains with the options of this model."""

    prior: StepPrior
    thin: int | None


def _padded(steps: Sequence[Sequence[Steps]], most: int) -> xr.Dataset:
    """Each draw's steps, then NaN. The j-th step means different things in different draws."""
    values = np.full((2, len(steps), len(steps[0]), most + 1), np.nan)
    for chain, row in enumerate(steps):
        for draw, each in enumerate(row):
            values[:, chain, draw, : each.heights.size] = each.edges[:-1], each.heights
    dims = ("chain", "draw", "step")
    return xr.Dataset({"begin_s": (dims, values[0]), "height": (dims, values[1])})


class PiecewiseConstant(RenewalModel):
    """Spike trains whose intensity jumps: how often, when and by how much."""

    name = "calcium-pwc"
    example = "calcium_pwc.csv"
    example_options = WINDOW
    uses_stan = False
    draws = 2000
    citations = (
        *CITATIONS,
        Citation(
            "Green PJ (1995). Reversible jump Markov chain Monte Carlo computation and Bayesian "
            "model determination. Biometrika 82: 711-732.",
            "10.1093/biomet/82.4.711",
        ),
    )
    options = (
        *OPTIONS,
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
        *VARIABLES,
        LATE_EARLY_RATIO,
        Variable("n_changes", (), "", "The number of changes in the intensity.", headline=True),
        Variable(
            "change_probability",
            ("time",),
            "",
            "1 where a draw changes within the time bin, so its mean is the probability.",
            summarised=False,
        ),
    )
    prior_slots = PRIOR_SLOTS
    plots = (RATE, CHANGE_TIMES, CHANGE_COUNTS, *CHECKS)
    simulation_options = simulation_options([2.0, 5.0, 1.5], "steps")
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

    def sample(self, data: Trains, priors: Priors, run: Run) -> xr.DataTree:
        assert isinstance(data, StepTrains)
        chains, thin = sample_chains(data, data.prior, priors, run, data.thin)
        bins, _ = time_bins(data.window, data.spikes.size)
        steps = [[draw.intensity for draw in chain.draws] for chain in chains]
        counts = np.array([[each.heights.size - 1 for each in row] for row in steps])
        changed = np.array([[changes_in(bins, each) for each in row] for row in steps], np.float32)

        moves = sorted(set().union(*(chain.sampler.tried for chain in chains)))
        tallies = {
            name: (
                ("chain", "move"),
                [[getattr(c.sampler, name)[m] for m in moves] for c in chains],
            )
            for name in ("tried", "accepted")
        }
        log_prior = [
            [data.prior.log_weight(d.intensity.heights.tolist(), d.refractory) for d in chain.draws]
            for chain in chains
        ]
        stats = xr.Dataset(tallies, {"move": moves})
        stats["other_log_prior"] = ("chain", "draw"), log_prior
        tree = renewal_tree(
            data,
            run,
            lambda chain, draw: chains[chain].draws[draw],
            self.variables,
            {"n_changes": counts, "change_probability": changed},
            stats,
            metadata={"step_prior": asdict(data.prior), "thin": thin},
        )
        tree["steps"] = _padded(steps, int(counts.max()))
        return tree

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
        rate = super().tables(fit)["spike_rate"].assign(change_probability=chance)
        return {
            "number_of_changes": change_counts(fit),
            "acceptance_rates": moves.reset_index(),
            "spike_rate": rate,
        }

    def curves(
        self,
        fit: FittedModel,
        span: tuple[float, float],
        draws: list[int],
        rng: np.random.Generator,
    ) -> list[Steps]:
        prior, window = StepPrior(**fit.metadata["step_prior"]), fit.metadata["window"]
        begins, heights = (
            pooled_draws(each)[draws] for each in fit.group("steps")[["begin_s", "height"]].values()
        )
        curves = []
        for row, own, dead in zip(
            begins, heights, pooled_draws(fit.posterior["refractory_s"])[draws], strict=True
        ):
            known = Steps(np.r_[row[np.isfinite(row)], window[1]], own[np.isfinite(row)])
            curves.append(prior.continued(rng, known, span, dead))
        return curves

    def describe_intensity(self, fit: FittedModel) -> str:
        prior = fit.metadata["step_prior"]
        relief = prior["rate_relief"]
        less = f", less {relief:.3g} times the refractory period" if relief else ""
        gamma = f"Gamma({prior['height_shape']:g}, rate {prior['height_rate']:.4g} s{less})"
        heights = (
            f"The first height was {gamma}, and each later one gamma of the same shape, with the "
            "height before as its mean."
            if prior["martingale"]
            else f"The heights were independent {gamma}."
        )
        return (
            f"The intensity was a step function with k ~ Poisson({prior['mean_changes']:g}) "
            f"changes, at most {prior['max_changes']}, at the even order statistics of 2k + 1 "
            f"uniform times. {heights} It was sampled by reversible-jump MCMC (Green 1995), "
            f"keeping one iteration in {fit.metadata['thin']}."
        )


MODEL = PiecewiseConstant()
