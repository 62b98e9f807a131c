"""What a functional ANOVA's draws of the weights say about its effects and its samples."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from melanozoo.fluorescence.effects.posterior import effect_at, input_grid
from melanozoo.fluorescence.gp.effects import Axis, EffectBasis
from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.inference.effects import (
    Observations,
    Weights,
    in_chunks,
    signals_at_samples,
)
from melanozoo.fluorescence.recording.experiment import Experiment
from melanozoo.fluorescence.trials.terms import Variation
from melanozoo.model import FittedModel, estimate
from melanozoo.phrases import in_prose
from melanozoo.stats.arrays import QUANTILES, Array, Indices, pooled_draws

_CURVE_POINTS = 120
_PEAK_POINTS = 720
MAP_POINTS = 36
_SLICES = 3
_MOST_QUOTED = 3
_DRAWS_FOR_BANDS = 400
_ENTRIES_AT_ONCE = 20_000_000


def effect_sizes(basis: EffectBasis, weights: Array) -> Array:
    """Each effect's root mean square over the ranges of its columns, for each draw."""
    products = []
    for column in basis.columns:
        axis, points = column.axis, 4 * len(column.frequency) + 100
        values = column.at(axis.low + (axis.high - axis.low) * (np.arange(points) + 0.5) / points)
        products.append(values.T @ values / points)
    sizes = []
    for number, effect in enumerate(basis.effects):
        own = np.flatnonzero(basis.effect_of == number)
        factors = basis.factors[own]
        gram = np.prod([products[c][np.ix_(factors[:, c], factors[:, c])] for c in effect], axis=0)
        sizes.append(np.sqrt(((weights[:, own + 1] @ gram) * weights[:, own + 1]).sum(axis=1)))
    return np.column_stack(sizes)


def common_part(
    plain: Weights, trials: Trials, variations: Sequence[Variation], rng: np.random.Generator
) -> Array:
    """For each draw, weights for how far the mean of all trials may be from that of these.

    It is what the fit would make of one more gain for each stimulus, and one offset and slope.
    """
    data, basis = plain.regression.data, plain.regression.basis
    (distinct, cell), stimuli = data.cells, trials.stimulus.max() + 1
    shapes = trials.sample_shapes
    columns = np.column_stack([trials.stimulus, np.full((len(cell), 2), [stimuli, stimuli + 1])])
    totals = sparse.csr_array((shapes.ravel(), (cell.repeat(3), columns.ravel())))
    scores = np.sum([totals[rows].T @ part for rows, part in in_chunks(basis, distinct)], axis=0)
    each = scores @ plain.spread @ plain.spread.T / plain.scales.noise_sd**2
    sds = trials.common_sds(np.array([variation.sds for variation in variations]))
    return rng.normal(0, sds.repeat([stimuli, 1, 1], axis=1)) @ each


def describe_samples(
    experiment: Experiment,
    basis: EffectBasis,
    weights: Array,
    response: Array,
    trials: Trials,
    noise_sd: Array,
    variations: Sequence[Variation],
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """The signal at each sample, the sd of the mean `response` there, and replicated data."""
    data = experiment.observations
    distinct, cell = data.cells
    chosen = rng.permutation(len(weights))[:_DRAWS_FOR_BANDS]
    sd = np.hstack(
        [(response[chosen] @ part.T).std(axis=0) for _, part in in_chunks(basis, distinct)]
    )
    chosen = chosen[: experiment.recording.replicates]
    signals = signals_at_samples(data, basis, np.vstack([weights.mean(axis=0), weights[chosen]]))
    groups = trials.sample_groups(
        signals[0], signals[1:], list(noise_sd[chosen]), [variations[i] for i in chosen], rng
    )
    return groups | {"fitted": groups["fitted"].assign(sd=("sample", sd[cell] * trials.stretch()))}


def each_signal(data: Observations, basis: EffectBasis, weights: Array) -> Iterator[Array]:
    """At the samples, with a few draws in memory at once."""
    for some in np.array_split(weights, 1 + len(weights) * len(data.value) // _ENTRIES_AT_ONCE):
        yield from signals_at_samples(data, basis, some)


def log_likelihoods(
    trials: Trials, signal: Array, noise_sd: float, variation: Variation, left_out: Indices
) -> tuple[Array, float]:
    """Of each sample given the others, and of them all."""
    noise = trials.noise(variation, noise_sd)
    white = noise.whiten(trials.value - signal - trials.shift(variation))
    total = -0.5 * (white @ white + noise.log_determinant)
    return trials.pointwise_terms(signal, variation, noise, noise_sd, left_out), total


def describe_effects(experiment: Experiment, basis: EffectBasis, weights: Array) -> xr.Dataset:
    """Main effects as curves, with where they peak; interactions as maps of their mean."""
    axes, found = experiment.observations.axes, xr.Dataset()
    mains = {n: effect[0] for n, effect in enumerate(basis.effects) if len(effect) == 1}
    if mains:
        curves, peaks = [], []
        for number, c in mains.items():
            draws = effect_at(basis, number, input_grid(axes, [c], _CURVE_POINTS), weights)
            curves.append([draws.mean(axis=0), *np.quantile(draws, list(QUANTILES.values()), 0)])
            draws = effect_at(basis, number, input_grid(axes, [c], _PEAK_POINTS), weights)
            peaks.append(_peak(axes[c], draws))
        found["main"] = (("main_column", "statistic", "step"), curves)
        found["peak"] = (("main_column", "quantile"), peaks)
        found = found.assign_coords(
            main_column=[axes[c].name for c in mains.values()],
            statistic=["mean", *QUANTILES],
            quantile=list(QUANTILES),
            value=(("main_column", "step"), [axes[c].grid(_CURVE_POINTS) for c in mains.values()]),
        )
    maps, panels = [], []
    for number, effect in enumerate(basis.effects):
        if len(effect) < 2:
            continue
        inputs = input_grid(axes, effect[:2], MAP_POINTS)
        for share in (np.arange(_SLICES) + 0.5) / _SLICES if len(effect) > 2 else [0.0]:
            for c in effect[2:]:
                inputs[:, c] = axes[c].low + share * (axes[c].high - axes[c].low)
            mean = effect_at(basis, number, inputs, weights.mean(axis=0, keepdims=True))[0]
            maps.append([inputs[:, effect[0]], inputs[:, effect[1]], mean])
            at = "".join(f"\nat {axes[c].name} {inputs[0, c]:.3g}" for c in effect[2:])
            panels.append(f"{axes[effect[1]].name} (up) by {axes[effect[0]].name}{at}")
    if maps:
        found["interaction"] = (("panel", "part", "pixel"), maps)
        found = found.assign_coords(panel=panels, part=["x", "y", "mean"])
    return found


def _peak(axis: Axis, draws: Array) -> Array:
    """Quantiles of where the effect is highest. On a circle they run on from the mean's peak."""
    grid = axis.grid(draws.shape[1])
    peaks = grid[draws.argmax(axis=1)]
    if axis.circular:
        centre = grid[draws.mean(axis=0).argmax()]
        peaks = centre + (peaks - centre + axis.high / 2) % axis.high - axis.high / 2
    return np.quantile(peaks, list(QUANTILES.values()))


def peaks_of(fit: FittedModel) -> dict[str, Array | None]:
    """For each stimulus column, quantiles of where its effect is highest; None if anywhere."""
    effects, found = fit.group("effects"), {}
    for axis in (Axis(**axis) for axis in fit.metadata["axes"]):
        if axis.name != "time_s" and "peak" in effects and axis.name in effects["main_column"]:
            peak = effects["peak"].sel(main_column=axis.name).to_numpy()
            found[axis.name] = peak if np.ptp(peak) < (axis.high - axis.low) / 3 else None
    return found


def effect_findings(fit: FittedModel) -> list[str]:
    sizes = fit.posterior["effect_size"]
    order = np.argsort(-pooled_draws(sizes).mean(axis=0))[:_MOST_QUOTED]
    parts = [f"{estimate(sizes[..., i])} for {sizes['effect'].item(i)}" for i in order]
    which = "largest " * (len(order) < sizes.sizes["effect"])
    sentences = [f"The {which}effects had root mean square sizes of {in_prose(parts)}."]
    peaks = peaks_of(fit)
    clear = [f"a {name} of {estimate(at, '')}" for name, at in peaks.items() if at is not None]
    if clear:
        sentences.append(f"The response was largest at {in_prose(clear)}.")
    if unclear := [name for name, at in peaks.items() if at is None]:
        sentences.append(f"The response had no single clear peak in {in_prose(unclear)}.")
    return sentences


def effect_tables(fit: FittedModel) -> dict[str, pd.DataFrame]:
    effects = fit.group("effects")
    if "main" not in effects:
        return {}
    scales = {axis["name"]: axis["scale"] for axis in fit.metadata["axes"]}
    peaks = effects["peak"].to_pandas().add_prefix("peak_").rename_axis(columns=None)
    lengthscale = fit.posterior["column_lengthscale"].median(("chain", "draw")).to_pandas()
    peaks["lengthscale"] = lengthscale * pd.Series(scales)
    curves = effects["main"].to_dataset("statistic").to_dataframe().reset_index()
    return {
        "peaks": peaks.rename_axis("column").reset_index(),
        "main_effects": curves.rename(columns={"main_column": "column"})[
            ["column", "value", "mean", "q2.5", "median", "q97.5"]
        ],
    }
