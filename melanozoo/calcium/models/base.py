"""What the calcium models share: all but the prior on the intensity."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from plotnine import ggplot

from melanozoo.calcium import predict
from melanozoo.calcium.predict import WindowDraws
from melanozoo.calcium.recording.trains import (
    CELL_COLUMNS,
    CELL_OPTIONS,
    DETECTION,
    Trains,
    prepare_trains,
)
from melanozoo.calcium.renewal.process import FAMILIES, Renewal
from melanozoo.calcium.results import fitted
from melanozoo.calcium.results.checks import check_renewal
from melanozoo.calcium.results.findings import error_findings, mean_rate_sentence, raw_count
from melanozoo.calcium.results.fitted import SpikeMetadata
from melanozoo.calcium.results.plots import CHECKS, DOUBTS, JOINT, RATE, draw_prediction
from melanozoo.calcium.simulate import WINDOW, simulate_cells
from melanozoo.io import Column, Table
from melanozoo.model import (
    UNIT_INTERVAL,
    Check,
    Citation,
    FittedModel,
    Plot,
    Predicts,
    Prior,
    Priors,
    PriorSlot,
    Simulation,
    Variable,
    ZooModel,
)
from melanozoo.model.posterior import Data
from melanozoo.options import Option, Options

CITATIONS = (
    Citation("Powell J. Cell Signalling. PhD thesis (draft), University of Nottingham."),
    Citation(
        "Brown EN, Barbieri R, Ventura V, Kass RE, Frank LM (2002). The time-rescaling theorem "
        "and its application to neural spike train data analysis. Neural Comput 14: 325-346.",
        "10.1162/08997660252741149",
    ),
)
headline = partial(Variable, headline=True)
REFRACTORY = headline("refractory_s", (), "s", "The dead time after a spike.")
VARIABLES = (
    headline("mean_intensity", (), "1/s", "The intensity's mean over the window."),
    headline("mean_spike_rate", (), "1/s", "Spikes per second, with a refractory period."),
    headline("isi_cv", (), "", "Sd over mean of the rescaled intervals; 1 for Poisson spikes."),
    Variable("isi_shape", (), "", "The interval family's shape."),
    REFRACTORY,
    Variable(
        "intensity",
        ("time",),
        "1/s",
        "The spike rate outside refractory periods.",
        summarised=False,
    ),
)
LATE_EARLY_RATIO = headline(
    "late_early_ratio",
    (),
    "",
    "The intensity in the last quarter of the window, over that in the first.",
)
PRIOR_SLOTS = (
    PriorSlot("isi_shape", "The interval family's shape."),
    PriorSlot("refractory_s", "An estimated refractory period; cut off at the shortest interval."),
)
ERROR_SHARES = (
    headline("missed_share", (), "", "The share of true spikes that were missed."),
    headline("false_share", (), "", "The share of listed spikes that are false."),
)
ERROR_SLOTS = tuple(PriorSlot(each.name, each.description, UNIT_INTERVAL) for each in ERROR_SHARES)


def interval_priors(trains: Trains) -> dict[str, Prior]:
    priors = {}
    if trains.family.default_prior is not None:
        priors["isi_shape"] = trains.family.default_prior
    if trains.refractory is None:
        priors["refractory_s"] = Prior("normal", 0, trains.gaps.mean())
    if trains.imperfect:  # 95% lies below 18%
        priors |= dict.fromkeys(("missed_share", "false_share"), Prior("beta", 1, 15))
    return priors


class CalciumModel(ZooModel[Data], Predicts):
    citations: Sequence[Citation] = CITATIONS
    prediction_options = predict.OPTIONS

    def upgrade(self, tree: xr.DataTree, options: dict[str, Any], metadata: dict[str, Any]) -> None:
        fitted.upgrade_fit(tree, options, metadata)

    def predictive_data(self, fit: FittedModel) -> tuple[xr.Dataset, xr.Dataset]:
        return fitted.with_spike_counts(fit)

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]:
        return predict.COLUMNS

    def windows(self, fit: FittedModel, protocol: pd.DataFrame) -> pd.DataFrame:
        """A protocol's rows, as they are to be predicted."""
        return predict.mark_beyond(protocol, *SpikeMetadata.of(fit).window)

    @abstractmethod
    def processes(self, window: WindowDraws) -> list[Renewal]:
        """One for each of its draws, carried beyond the recording as the prior would."""

    def predict(
        self, fit: FittedModel, protocol: Table, options: Options, rng: np.random.Generator
    ) -> pd.DataFrame:
        windows = self.windows(fit, predict.checked_windows(protocol))
        return predict.predict_spikes(fit, windows, self.processes, options["trains"], rng)

    def plot_prediction(self, fit: FittedModel, prediction: pd.DataFrame) -> ggplot:
        return draw_prediction(prediction)

    @abstractmethod
    def describe_intensity(self, fit: FittedModel) -> str:
        """The prior on the intensity, as sentences of the methods."""

    @abstractmethod
    def describe_spikes(self, fit: FittedModel) -> str:
        """The start of the methods: what was modelled, and as what."""

    def methods(self, fit: FittedModel) -> str:
        about, observed = SpikeMetadata.of(fit), fit.group("observed_data")
        sentences = [
            f"{self.describe_spikes(fit)} (Powell; Brown et al. 2002) with rescaled intervals "
            f"{FAMILIES[fit.options['isi']].formula}.",
            self.describe_intensity(fit),
        ]
        if refractory := fit.options["refractory"]:
            length = "estimated length" if refractory == "estimate" else f"{refractory:g} s"
            sentences.append(f"Rescaled time stood still for a refractory period of {length}.")
        if about.imperfect:
            sentences.append(
                "Each spike could be missed, at most four in a row, and false ones arrived as a "
                "Poisson process, at most two in a row; which spikes were real was summed out."
            )
        first = "taken to be a Poisson event" if "start_s" in observed else "conditioned on"
        tail = "Poisson" if about.poisson_tails else "interval family's"
        last = (
            f"the silence after its last had the {tail} survival probability"
            if "end_s" in observed
            else "observation stopped at its last spike"
        )
        return " ".join([*sentences, f"A train's first spike was {first}, and {last}."])


class CellModel(CalciumModel[Trains]):
    columns = CELL_COLUMNS
    options: Sequence[Option] = (*CELL_OPTIONS, DETECTION)
    example_options = WINDOW
    plots: Sequence[Plot] = (RATE, DOUBTS, *CHECKS)
    joint_plots = JOINT
    split_by = "cell"

    def prepare(self, table: Table, options: Options) -> Trains:
        return prepare_trains(table, options)

    def default_priors(self, data: Trains) -> Priors:
        return interval_priors(data)

    def check(self, fit: FittedModel) -> Sequence[Check]:
        return check_renewal(fit)

    def findings(self, fit: FittedModel) -> list[str]:
        return [mean_rate_sentence(fit), *self.course_findings(fit), *error_findings(fit)]

    def course_findings(self, fit: FittedModel) -> list[str]:
        """How the rate changed over the recording."""
        return []

    def still_quotable(self, fit: FittedModel, failed: Sequence[Check]) -> str:
        return raw_count(fit)

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        return {"spike_rate": fitted.rate_band(fit), **fitted.doubt_tables(fit)}

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        return simulate_cells(rng, options)

    def describe_spikes(self, fit: FittedModel) -> str:
        about, spikes = SpikeMetadata.of(fit), fit.group("observed_data").sizes["spike"]
        (start, end), trials = about.window, len(about.trials)
        pooled = f" in {trials} trials of one intensity" if trials > 1 else ""
        return (
            f"The {spikes} spikes{pooled}, from {start:g} to {end:g} s, were modelled as a "
            "time-rescaled renewal process"
        )
