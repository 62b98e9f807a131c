"""What the two fluorescence models declare, and do, alike."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from plotnine import ggplot

from melanozoo.engines import sample_posterior
from melanozoo.errors import InputError
from melanozoo.fluorescence.gp.trials import DEVIATIONS
from melanozoo.fluorescence.inference.mode import ModeSearch, TrialMode, find_mode
from melanozoo.fluorescence.inference.problem import stan_problem
from melanozoo.fluorescence.recording import samples
from melanozoo.fluorescence.results.plots import prediction_plot
from melanozoo.fluorescence.results.posterior import Mixture, RoiMetadata, RoiPosterior
from melanozoo.io import Table
from melanozoo.model import (
    POSITIVE,
    UNIT_INTERVAL,
    Check,
    Citation,
    Exports,
    FittedModel,
    Predicts,
    Priors,
    PriorSlot,
    Run,
    StanProblem,
    Variable,
    ZooModel,
)
from melanozoo.options import Option, Options, choice, flag, integer
from melanozoo.stats.arrays import Array

UNIT = "{fluorescence}"
NOISE_SD = Variable("noise_sd", (), UNIT, "Sd of one sample's noise.", headline=True)
TRIAL_VARIABLES = (
    Variable("gain_sd", (), "", "Sd of the gain from trial to trial; its mean is 1."),
    Variable("offset_sd", (), UNIT, "Sd of the offset from trial to trial."),
    Variable("slope_sd", (), f"{UNIT}/s", "Sd of the slope from trial to trial."),
    Variable("noise_correlation", (), "", "Of the noise in successive frames."),
    Variable("noise_growth", (), "", "Noise sd where the signal is highest, over where lowest."),
    Variable("trial_gain", ("trial",), "", "Over the mean of its repeats.", summarised=False),
    Variable("trial_offset", ("trial",), UNIT, "Less the trials' mean.", summarised=False),
    Variable("trial_slope", ("trial",), f"{UNIT}/s", "Likewise.", summarised=False),
)
TRIAL_SLOTS = tuple(
    PriorSlot(v.name, v.description, UNIT_INTERVAL if v.name == "noise_correlation" else POSITIVE)
    for v in TRIAL_VARIABLES[: len(samples.TERMS)]
)
METHOD = Option(
    "method",
    "nuts",
    choice("nuts", "map"),
    "nuts: the full posterior. map: the paper's fast point estimate.",
)
NOISE = Option(
    "noise",
    "trials",
    choice("trials", "plain"),
    "trials: each has a gain, an offset and a slope, and noise has memory and grows with the "
    "signal. plain: the paper's identical trials in white noise.",
)
BASIS_SIZE = Option(
    "basis_size", None, integer(8, 10**7), "The most basis functions; by default, from the data."
)
HELD_OUT = replace(
    samples.FLUORESCENCE,
    required=False,
    description="Held-out samples, to be scored as log_density.",
)
_STRAYED_NOTE = (
    "With the samples weighted by the noise's size, the chains took the response for slow noise. "
    "This is a second run, without those weights."
)
_MAP_DRAWS = 200  # of the signal, for a point estimate

Data = TypeVar("Data", bound=samples.RoiData)


class FluorescenceModel(ZooModel[Data], Exports[Data], Predicts):
    posterior_type: type[RoiPosterior]
    metadata_type: type[RoiMetadata]
    citations: tuple[Citation, ...] = (samples.ROGERSON,)
    prediction_options = (
        Option("noise", False, flag, "Predict a sample of a new trial, not the mean response."),
    )
    split_by = "roi"
    warmup = 300

    @abstractmethod
    def search(self, data: Data, priors: Priors) -> ModeSearch: ...

    @abstractmethod
    def signal_at(self, fit: FittedModel, protocol: pd.DataFrame) -> Mixture: ...

    def read(self, source: Any, options: Options, rename: Mapping[str, str], where: Options) -> Any:
        reading = {option.name: options[option.name] for option in self.reader_options}
        columns = self.columns_for(options)
        return samples.read_with_positions(source, columns, rename, where, reading)

    def stan_problem(self, data: Data, priors: Priors, run: Run) -> StanProblem:
        search = self.search(data, priors)
        return stan_problem(search, find_mode(search, data), run.prior_only)

    def posterior(
        self, data: Data, priors: Priors, run: Run, may_weight: bool = True
    ) -> RoiPosterior:
        if (is_map := data.options["method"] == "map") and run.prior_only:
            raise InputError(
                "A point estimate cannot show the prior.", "Drop --set method=map or --prior-only."
            )
        search = self.search(data, priors)
        mode = find_mode(search, data, may_weight)
        if is_map:
            values, stats = mode.as_draws(search.scales, min(run.draws, _MAP_DRAWS)), xr.Dataset()
        else:
            values, stats = _sample(search, mode, run)
        if not (is_map or run.prior_only) and mode.lost_the_signal(values):
            run.say("The chains took the response for noise, and start again without weights.")
            data = replace(data, notes=[*data.notes, _STRAYED_NOTE])
            return self.posterior(data, priors, run, may_weight=False)
        return self.posterior_type(self.variables, data, priors, run, search, mode, values, stats)

    def upgrade(self, tree: xr.DataTree, options: dict[str, Any], metadata: dict[str, Any]) -> None:
        self.metadata_type.upgrade(options, metadata)

    def still_quotable(self, fit: FittedModel, failed: Sequence[Check]) -> str:
        if {check.name for check in failed} <= {"independent_noise", "even_noise"}:
            return (
                "The curve itself may still be shown as a smoothed mean of the trials, but its "
                f"band and the intervals are too narrow. {failed[0].finding}"
            )
        return f"Show the plain mean of the trials in place of the curve. {failed[0].finding}"

    def predict(
        self, fit: FittedModel, protocol: Table, options: Options, rng: np.random.Generator
    ) -> pd.DataFrame:
        """A held-out sample's density always includes the noise."""
        signal = self.signal_at(fit, protocol.frame)
        shown = signal.with_noise() if options["noise"] else signal
        table = protocol.frame.reset_index(drop=True).assign(**shown.describe())
        if "fluorescence" in table:
            table["log_density"] = signal.with_noise().log_density(table["fluorescence"].to_numpy())
        return table

    def plot_prediction(self, fit: FittedModel, prediction: pd.DataFrame) -> ggplot:
        inputs = [column.name for column in self.protocol_columns(fit) if column.required]
        return prediction_plot(fit, prediction, inputs)


def _sample(search: ModeSearch, mode: TrialMode, run: Run) -> tuple[dict[str, Array], xr.Dataset]:
    """Draws under the posterior's names, chain after chain; and the sampler's statistics."""
    problem, trials = stan_problem(search, mode, run.prior_only), mode.trials
    found = sample_posterior(problem, run)
    wanted = {*problem.watch, "weight", *DEVIATIONS * trials.differ} & set(found.variables)
    draws = {name: np.concatenate(found.variables[name]) for name in wanted}
    return draws | {name: draws[name][:, 0] for name in trials.terms}, found.stats
