"""What the calcium models share: all but the prior on the intensity."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.calcium import predict as prediction
from melanozoo.calcium import simulate
from melanozoo.calcium.recording.data import COLUMNS, OPTIONS, check_trains
from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal.curves import Curve
from melanozoo.calcium.renewal.intervals import FAMILIES
from melanozoo.calcium.renewal.process import Renewal
from melanozoo.calcium.results import checks, findings
from melanozoo.calcium.results.doubts import check_detection, doubt_tables
from melanozoo.calcium.results.plots import CHECKS, DOUBTS, JOINT, RATE, draw_prediction, rate_band
from melanozoo.calcium.results.spike_counts import with_spike_counts
from melanozoo.io import Column, Table
from melanozoo.model import (
    UNIT_INTERVAL,
    Check,
    Citation,
    FittedModel,
    Plot,
    Prior,
    Priors,
    PriorSlot,
    Simulation,
    Variable,
    ZooModel,
)
from melanozoo.model.posterior import Data
from melanozoo.options import Option, Options
from melanozoo.stats.arrays import pooled_draws

if TYPE_CHECKING:
    from plotnine import ggplot

CITATIONS = (
    Citation("Powell J. Cell Signalling. PhD thesis (draft), University of Nottingham."),
    Citation(
        "Brown EN, Barbieri R, Ventura V, Kass RE, Frank LM (2002). The time-rescaling theorem "
        "and its application to neural spike train data analysis. Neural Comput 14: 325-346.",
        "10.1162/08997660252741149",
    ),
)
REFRACTORY = Variable("refractory_s", (), "s", "The dead time after a spike.", headline=True)
VARIABLES = (
    Variable("mean_intensity", (), "1/s", "The intensity's mean over the window.", headline=True),
    Variable(
        "mean_spike_rate", (), "1/s", "Spikes per second, with a refractory period.", headline=True
    ),
    Variable(
        "isi_cv",
        (),
        "",
        "Sd over mean of the rescaled intervals; 1 for Poisson spikes.",
        headline=True,
    ),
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
LATE_EARLY_RATIO = Variable(
    "late_early_ratio",
    (),
    "",
    "The intensity in the last quarter of the window, over that in the first.",
    headline=True,
)
PRIOR_SLOTS = (
    PriorSlot("isi_shape", "The interval family's shape."),
    PriorSlot("refractory_s", "An estimated refractory period; cut off at the shortest interval."),
)
ERROR_SHARES = (
    Variable("missed_share", (), "", "The share of true spikes that were missed.", headline=True),
    Variable("false_share", (), "", "The share of listed spikes that are false.", headline=True),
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


def describe_intervals(fit: FittedModel) -> str:
    """What the methods say of refractory periods, detection errors and the ends of trains."""
    options, observed, sentences = fit.options, fit.group("observed_data"), []
    if refractory := options["refractory"]:
        length = "estimated length" if refractory == "estimate" else f"{refractory:g} s"
        sentences.append(f"Rescaled time stood still for a refractory period of {length}.")
    if "doubts" in fit.idata.children:
        sentences.append(
            "Each spike could be missed, at most four in a row, and false ones arrived as a "
            "Poisson process, at most two in a row; which spikes were real was summed out."
        )
    first = "taken to be a Poisson event" if "start_s" in observed else "conditioned on"
    tail = "Poisson" if options.get("ends") == "thesis" else "interval family's"
    last = (
        f"the silence after its last had the {tail} survival probability"
        if "end_s" in observed
        else "observation stopped at its last spike"
    )
    return " ".join([*sentences, f"A train's first spike was {first}, and {last}."])


class CalciumModel(ZooModel[Data]):
    citations: Sequence[Citation] = CITATIONS
    prediction_options = prediction.OPTIONS

    def predictive_data(self, fit: FittedModel) -> tuple[xr.Dataset, xr.Dataset]:
        return with_spike_counts(fit)

    def protocol_columns(self, fit: FittedModel) -> Sequence[Column]:
        return prediction.COLUMNS

    def windows(self, fit: FittedModel, protocol: pd.DataFrame) -> pd.DataFrame:
        """A protocol's rows, as they are to be predicted."""
        return prediction.mark_beyond(protocol, *fit.metadata["window"])

    @abstractmethod
    def processes(
        self, fit: FittedModel, window: pd.Series, draws: list[int], rng: np.random.Generator
    ) -> list[Renewal]:
        """For each of those draws, a process over one of the windows."""

    def predict(
        self, fit: FittedModel, protocol: Table, options: Options, rng: np.random.Generator
    ) -> pd.DataFrame:
        windows = self.windows(fit, prediction.checked(protocol))
        return prediction.predict_spikes(fit, windows, self.processes, options["trains"], rng)

    def plot_prediction(self, fit: FittedModel, prediction: pd.DataFrame) -> ggplot:
        return draw_prediction(prediction)


class RenewalModel(CalciumModel[Trains]):
    """Of one cell."""

    columns = COLUMNS
    options: Sequence[Option] = OPTIONS
    plots: Sequence[Plot] = (RATE, DOUBTS, *CHECKS)
    joint_plots = JOINT
    split_by = "cell"

    def prepare(self, table: Table, options: Options) -> Trains:
        return check_trains(table, options)

    def default_priors(self, data: Trains) -> Priors:
        return interval_priors(data)

    def check(self, fit: FittedModel) -> Sequence[Check]:
        return [check for check in (*checks.check_trains(fit), check_detection(fit)) if check]

    def findings(self, fit: FittedModel) -> list[str]:
        return [*findings.cell_findings(fit), *findings.error_findings(fit)]

    def still_quotable(self, fit: FittedModel, failed: Sequence[Check]) -> str:
        return findings.raw_count(fit)

    def processes(
        self, fit: FittedModel, window: pd.Series, draws: list[int], rng: np.random.Generator
    ) -> list[Renewal]:
        curves = self.curves(fit, (window["start_s"], window["end_s"]), draws, rng)
        shared = (pooled_draws(fit.posterior[n])[draws] for n in ("isi_shape", "refractory_s"))
        return list(map(Renewal, curves, *shared))

    @abstractmethod
    def curves(
        self,
        fit: FittedModel,
        span: tuple[float, float],
        draws: list[int],
        rng: np.random.Generator,
    ) -> Sequence[Curve]:
        """Each draw's intensity over a span, carried beyond the recording as its prior would."""

    def tables(self, fit: FittedModel) -> Mapping[str, pd.DataFrame]:
        return {"spike_rate": rate_band(fit), **doubt_tables(fit)}

    def simulate(self, rng: np.random.Generator, options: Options) -> Simulation:
        return simulate.simulate(rng, options)

    @abstractmethod
    def describe_intensity(self, fit: FittedModel) -> str:
        """The prior on the intensity, as sentences of the methods."""

    def methods(self, fit: FittedModel) -> str:
        options, (start, end) = fit.options, fit.metadata["window"]
        observed = fit.group("observed_data")
        spikes, trials = observed.sizes["spike"], len(fit.metadata["trials"])
        pooled = f" in {trials} trials of one intensity" if trials > 1 else ""
        sentences = [
            f"The {spikes} spikes{pooled}, from {start:g} to {end:g} s, were modelled as a "
            "time-rescaled renewal process (Powell; Brown et al. 2002) with rescaled intervals "
            f"{FAMILIES[options['isi']].formula}.",
            self.describe_intensity(fit),
        ]
        return " ".join([*sentences, describe_intervals(fit)])
