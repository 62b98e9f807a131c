"""A finished fit as its checks, sentences and plots read it: its metadata, curves and tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from melanozoo.calcium.inference.steps import StepPrior
from melanozoo.calcium.recording.experiment import Course
from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal.process import midpoints, spike_rate
from melanozoo.model import FittedModel, Metadata
from melanozoo.stats.arrays import Array, Indices, median_and_band, pooled_draws
from melanozoo.stats.gp_basis import Span

LISTED = 0.2
"""The probability of an error from which a spike or gap is listed."""
_SPIKES_IN_BIN = 3
_BINS = (10, 100)


@dataclass(frozen=True)
class SpikeMetadata(Metadata):
    window: Span
    trials: tuple[str, ...]
    imperfect: bool
    poisson_tails: bool
    cells: Sequence[str] = field(default=(), kw_only=True)
    """The label of each series, where one fit has several."""
    trial_series: Sequence[int] = field(default=(), kw_only=True)

    @classmethod
    def for_trains(cls, trains: Trains, *own: Any, **named: Any) -> Self:
        shared = trains.window, trains.labels, trains.imperfect, trains.poisson_tails
        return cls(*shared, *own, **named)

    def series_at(self, trials: pd.Series) -> Indices:
        return np.take(self.trial_series, trials) if self.cells else np.zeros(len(trials), int)

    def cell_at(self, trials: pd.Series) -> Array:
        return np.take(self.cells or [""], self.series_at(trials))


@dataclass(frozen=True)
class ConstantMetadata(SpikeMetadata):
    maximum_likelihood: dict[str, float]


@dataclass(frozen=True)
class GpMetadata(SpikeMetadata):
    basis_size: int
    knots: int
    unresolved: float
    quadrature_sd: float


@dataclass(frozen=True)
class StepMetadata(SpikeMetadata):
    step_prior: StepPrior
    thin: int


@dataclass(frozen=True)
class ExperimentMetadata(SpikeMetadata):
    series: dict[str, Any]
    """The columns of `series_of`."""
    reference: str
    course: Course

    def course_factor(self, posterior: xr.Dataset, times: Array, draws: Indices | slice) -> Array:
        """(draw, time): what the course multiplies every intensity by."""
        positions = self.course.position(times)
        trend, bend = (pooled_draws(posterior[name])[draws] for name in ("trend", "bend"))
        return np.exp(trend[:, None] * positions + bend @ self.course.shapes(positions).T)

    def intensity(self, posterior: xr.Dataset, number: int, times: Array, draws: Indices) -> Array:
        """(draw, time) of one series, on the clock of its spikes."""
        times, middle = times - self.series["origin"][number], self.series["middle"][number]
        level = pooled_draws(posterior["cell_intensity"][..., number])[draws]
        own = pooled_draws(posterior["cell_trend"][..., number]) - pooled_draws(posterior["trend"])
        tilt = np.outer(own[draws], self.course.position(times) - middle)
        return level[:, None] * np.exp(tilt) * self.course_factor(posterior, times, draws)


def upgrade_fit(tree: xr.DataTree, options: dict[str, Any], metadata: dict[str, Any]) -> None:
    """What 0.3.0 and the releases before it saved, in today's form."""
    metadata.setdefault("imperfect", options.get("detection") == "imperfect")
    metadata.setdefault("poisson_tails", options.get("ends") == "thesis")
    if "waves" in metadata:
        metadata["basis_size"] = metadata.pop("waves")
    if "length" not in tree["rescaled"]:  # before 0.3.0, detection was not checked
        tree["rescaled/length"] = xr.full_like(tree["rescaled"].dataset["trial"], np.nan, float)


def series_of(fit: FittedModel) -> pd.DataFrame:
    """A row for each cell under each condition, in the order of the posterior's `cell`."""
    about = ExperimentMetadata.of(fit)
    series = pd.DataFrame(about.series).assign(label=list(about.cells))
    return series.assign(condition=fit.posterior["condition"].to_numpy()[series["condition"]])


def spikes_of(fit: FittedModel) -> pd.DataFrame:
    """Each one's `time_s`, the numbers of its `trial` and `series`, and the `length_s` before."""
    spikes = fit.group("observed_data")[["time_s", "trial"]].to_dataframe()
    lengths = spikes.groupby("trial")["time_s"].diff()
    return spikes.assign(series=SpikeMetadata.of(fit).series_at(spikes["trial"]), length_s=lengths)


def spike_counts(group: xr.Dataset, edges: Array) -> Array:
    """Of the observed or the replicated spikes, summed over trials."""
    times = group["time_s"].to_numpy()
    return np.apply_along_axis(lambda t: np.histogram(t[np.isfinite(t)], edges)[0], -1, times)


def with_spike_counts(fit: FittedModel) -> tuple[xr.Dataset, xr.Dataset]:
    """The observed and replicated spikes, each with counts, which unlike times have one shape."""
    observed, replicated = fit.group("observed_data"), fit.group("posterior_predictive")
    bins = int(np.clip(observed.sizes["spike"] // _SPIKES_IN_BIN, *_BINS))
    edges = np.linspace(*SpikeMetadata.of(fit).window, bins + 1)

    def with_counts(group: xr.Dataset) -> xr.Dataset:
        counts = (*group["time_s"].dims[:-1], "bin_s"), spike_counts(group, edges)
        return group.assign(spike_count=counts).assign_coords(bin_s=midpoints(edges))

    return with_counts(observed), with_counts(replicated)


def band_of(fit: FittedModel, name: str) -> dict[str, Array]:
    return median_and_band(pooled_draws(fit.posterior[name]))


def rate_draws(fit: FittedModel) -> Array:
    """(draw, time): the intensity, less what a refractory period takes from it."""
    intensity, refractory = (pooled_draws(fit.posterior[n]) for n in ("intensity", "refractory_s"))
    return spike_rate(intensity, refractory[:, None])


def rate_band(fit: FittedModel) -> pd.DataFrame:
    return pd.DataFrame({"time_s": fit.posterior["time"], **median_and_band(rate_draws(fit))})


def change_counts(fit: FittedModel) -> pd.DataFrame:
    prior = StepMetadata.of(fit).step_prior
    counts = fit.posterior["n_changes"].to_numpy().ravel()
    possible = np.arange(prior.max_changes + 1)
    before = special.softmax(stats.poisson.logpmf(possible, prior.mean_changes))
    after = np.bincount(counts, minlength=possible.size) / counts.size
    frame = pd.DataFrame({"n_changes": possible, "prior": before, "posterior": after})
    return frame.iloc[: counts.max() + 2]


def cell_table(fit: FittedModel) -> pd.DataFrame:
    table = series_of(fit)[["label", "condition", "spikes"]].rename(columns={"label": "cell"})
    for name, heading in (("cell_rate", "rate"), ("isi_cv", "isi_cv")):
        if name in fit.posterior:
            band = band_of(fit, name)
            table[heading] = band.pop("median")
            table = table.assign(**{f"{heading}_{edge}": values for edge, values in band.items()})
    return table


def doubt_tables(fit: FittedModel) -> dict[str, pd.DataFrame]:
    """The spikes that may be false, and the gaps that may hide missed ones."""
    about = SpikeMetadata.of(fit)
    if not about.imperfect or fit.prior_only:
        return {}
    spikes = spikes_of(fit).join(fit.group("doubts").to_dataframe())
    real = spikes["time_s"].where(spikes["false"] < 0.5)
    spikes["from_s"] = real.groupby(spikes["trial"]).transform(lambda t: t.ffill().shift())
    spikes["cell"] = about.cell_at(spikes["trial"])
    spikes["trial"] = np.take(about.trials, spikes["trial"])
    labels = [name for name in ("cell", "trial") if spikes[name].nunique() > 1]
    false = spikes[spikes["false"] >= LISTED].reset_index()
    gaps = spikes[spikes["missed_before"] >= LISTED].reset_index()
    return {
        "doubtful_spikes": false[[*labels, "time_s"]].assign(probability_false=false["false"]),
        "doubtful_gaps": gaps[[*labels, "from_s"]].assign(
            to_s=gaps["time_s"],
            probability=gaps["missed_before"],
            spikes_if_missed=gaps["n_missed"],
        ),
    }
