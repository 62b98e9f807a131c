"""What the two fluorescence models declare, and do, alike."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from plotnine import ggplot

from melanozoo.errors import InputError
from melanozoo.fluorescence.gp.mixture import Mixture
from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.groups import draw_numbers, draws_group
from melanozoo.fluorescence.inference.mode import TrialMode
from melanozoo.fluorescence.recording.samples import (
    FLUORESCENCE,
    ROGERSON,
    RoiSamples,
    read_with_positions,
)
from melanozoo.fluorescence.results.plot_parts import prediction_plot
from melanozoo.fluorescence.results.sentences import trial_notes
from melanozoo.fluorescence.trials.terms import TRIAL_SDS, Variation, terms_of
from melanozoo.io import Table
from melanozoo.model import (
    Check,
    Citation,
    FittedModel,
    Predicts,
    Priors,
    Run,
    Variable,
    ZooModel,
    build_tree,
    label_draws,
)
from melanozoo.options import Option, Options, choice, flag, integer
from melanozoo.stats.arrays import Array, Indices

NOISE_SD = Variable("noise_sd", (), "{fluorescence}", "Sd of one sample's noise.", headline=True)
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
HELD_OUT = dataclasses.replace(
    FLUORESCENCE, required=False, description="Held-out samples, to be scored as log_density."
)
_MAP_NOTE = (
    "This is a point estimate: the hyperparameters{} are fixed at their posterior mode, so they "
    "have no intervals, and the bands leave out their uncertainty."
)
_STRAYED_NOTE = (
    "With the samples weighted by the noise's size, the chains took the response for slow noise. "
    "This is a second run, without those weights."
)
_MAP_DRAWS = 200


@dataclass(frozen=True)
class RoiData:
    """One ROI, with the terms for its trials that it can support."""

    recording: RoiSamples
    options: Options
    terms: tuple[str, ...]
    notes: list[str]
    may_weight: bool = dataclasses.field(default=True, kw_only=True)
    """Whether samples may count for less where the noise is larger."""

    @property
    def is_map(self) -> bool:
        return self.options["method"] == "map"

    def trials(self, stimulus: Indices | None = None) -> Trials:
        recording = self.recording
        return Trials.unfitted(
            recording.time, recording.trial, recording.value, self.terms, stimulus
        )


Data = TypeVar("Data", bound=RoiData)


class FluorescenceModel(ZooModel[Data], Predicts):
    rounds_large_fits = True
    citations: tuple[Citation, ...] = (ROGERSON,)
    prediction_options = (
        Option("noise", False, flag, "Predict a sample of a new trial, not the mean response."),
    )
    split_by = "roi"
    warmup = 300

    @abstractmethod
    def signal_at(self, fit: FittedModel, protocol: pd.DataFrame) -> Mixture: ...

    def read(self, source: Any, options: Options, rename: Mapping[str, str], where: Options) -> Any:
        reading = {option.name: options[option.name] for option in self.reader_options}
        return read_with_positions(source, self.columns_for(options), rename, where, reading)

    def sample_unweighted(self, data: Data, priors: Priors, run: Run) -> xr.DataTree:
        run.say("The chains took the response for noise, and start again without weights.")
        notes = [*data.notes, _STRAYED_NOTE]
        return self.sample(dataclasses.replace(data, may_weight=False, notes=notes), priors, run)

    def tree(
        self,
        data: Data,
        mode: TrialMode,
        values: Mapping[str, Array],
        coords: Mapping[str, Any],
        stats: xr.Dataset,
        log_likelihoods: tuple[Sequence[Array], Sequence[float]],
        notes: Sequence[str],
        metadata: Mapping[str, Any],
        **groups: Any,
    ) -> xr.DataTree:
        """From draws chain after chain, with their pointwise and total log likelihoods."""
        recording, trials, chains = data.recording, mode.trials, stats.sizes.get("chain", 1)
        arrays = {name: v.reshape(chains, -1, *v.shape[1:]) for name, v in values.items()}
        if trials.fixed_growth != 1:
            arrays["noise_growth"] = np.full_like(arrays["noise_sd"], trials.fixed_growth)
        terms = np.array(log_likelihoods[0], np.float32).reshape(
            chains, -1, len(recording.left_out)
        )
        totals = draws_group("total_log_likelihood", np.reshape(log_likelihoods[1], (chains, -1)))
        axes = {"trial": np.arange(trials.count) + 1, **coords}
        axes |= draw_numbers(*arrays["noise_sd"].shape).indexes
        observed = {"fluorescence": trials.value, "time_s": trials.time, "trial": trials.trial}
        of_trials = {
            "terms": trials.terms,
            "fixed_growth": trials.fixed_growth,
            "settled": mode.settled,
        }
        point_note = [_MAP_NOTE.format(", but for the trials' sds," * trials.differ)] * data.is_map
        return build_tree(
            posterior=label_draws(self.variables, arrays, axes),
            sample_stats=stats.assign(totals) if stats else totals,
            observed_data=xr.Dataset({name: ("sample", each) for name, each in observed.items()}),
            log_likelihood=xr.Dataset(
                {"fluorescence": (("chain", "draw", "sample"), terms)},
                {"sample": recording.left_out, **draw_numbers(*terms.shape[:2]).indexes},
            ),
            left_out_unit=recording.left_out_unit,
            notes=[*data.notes, *point_note, *trial_notes(trials), *notes],
            metadata={**metadata, **of_trials, "position": recording.position},
            point_estimate=data.is_map,
            **groups,
        )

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


def point_estimate_draws(run: Run) -> int:
    """How many draws of the signal `method=map` keeps."""
    if run.prior_only:
        raise InputError(
            "A point estimate cannot show the prior.", "Drop --set method=map or --prior-only."
        )
    return min(run.draws, _MAP_DRAWS)


def point_estimate_values(
    scales: Mapping[str, Any], mode: TrialMode, variations: Sequence[Variation]
) -> dict[str, Array]:
    """As draws, in which only the trials' sds vary."""
    fixed = {**scales, **mode.variation.named(mode.trials.terms)}
    values = {name: np.repeat([value], len(variations), axis=0) for name, value in fixed.items()}
    sds = zip(TRIAL_SDS, np.transpose([each.sds for each in variations]), strict=True)
    values |= {name: draws for name, draws in sds if name in values}
    return values


def terms_and_notes(
    recording: RoiSamples, options: Options, stimuli: int = 1
) -> tuple[tuple[str, ...], list[str]]:
    terms, notes = ((), []) if options["noise"] == "plain" else terms_of(recording, stimuli)
    return terms, recording.pooling_notes() + notes
