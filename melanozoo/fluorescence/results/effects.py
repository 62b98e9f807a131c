"""The posterior of `fluorescence-anova`: its effects, their sizes and where they peak."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.errors import InputError
from melanozoo.fluorescence.gp.effects import (
    DEFAULT_SIZE,
    EffectBasis,
    EffectRegression,
    EffectScales,
    Errors,
    Weights,
)
from melanozoo.fluorescence.gp.trials import TrialRegression, Variation, named_deviations
from melanozoo.fluorescence.inference.effects import EffectSearch
from melanozoo.fluorescence.recording.experiment import Axis, Effect, Observations, input_grid
from melanozoo.fluorescence.results.posterior import (
    FittedSignal,
    InTrials,
    LogDensities,
    Mixture,
    RoiMetadata,
    RoiPosterior,
)
from melanozoo.model import FittedModel
from melanozoo.stats.arrays import QUANTILES, Array, spread_over

_COMPONENTS = 40
_CURVE_POINTS, _PEAK_POINTS, _MAP_POINTS = 120, 720, 36
_SLICES = 3
_DRAWS_FOR_BANDS = 400
_ENTRIES_AT_ONCE = 20_000_000


@dataclass(frozen=True)
class EffectMetadata(RoiMetadata):
    axes: list[Axis]
    effects: list[Effect]
    basis_size: int
    variance_lost: float
    edge_error: float
    slope: float = 0.0
    """What a point estimate leaves of the log posterior's."""


@dataclass(frozen=True)
class FittedEffects(FittedSignal):
    data: Observations
    effects: Sequence[Effect]
    size: int

    @classmethod
    def of(cls, fit: FittedModel) -> Self:
        about, inputs = EffectMetadata.of(fit), fit.group("constant_data")["input"].to_numpy()
        data = Observations(about.axes, inputs, fit.group("observed_data")["fluorescence"].data)
        return cls._of(fit, data, about.effects, fit.options["basis_size"] or DEFAULT_SIZE)

    @cached_property
    def scales(self) -> list[EffectScales]:
        return self.distinct(EffectScales)

    def quantile(self, level: float) -> EffectScales:
        logs = np.quantile([scales.log() for scales in self.scales], level, axis=0)
        return EffectScales.from_log(logs, len(self.effects))

    def typical_weights(self, inputs: Array) -> Weights:
        """At the median of each hyperparameter and term."""
        middle = np.median([[*v.sds, v.correlation, v.growth] for v in self.variations], axis=0)
        variation, scales = Variation(middle[:3], middle[3], middle[4]), self.quantile(0.5)
        return Weights(self._regression(self._basis(inputs), variation, scales.noise_sd), scales)

    def _regression(
        self, basis: EffectBasis, variation: Variation, noise_sd: float
    ) -> EffectRegression:
        errors = Errors(self.trials, variation, noise_sd) if self.trials.terms else None
        regression = EffectRegression(self.data, basis, errors)
        return regression.without_data() if self.prior_only else regression

    def _basis(self, inputs: Array) -> EffectBasis:
        """One that serves the draws, and reaches `inputs` too."""
        beyond = np.zeros(len(self.data.axes))
        for c, axis in enumerate(self.data.axes):
            if not axis.circular:
                beyond[c] = max(0, axis.low - inputs[:, c].min(), inputs[:, c].max() - axis.high)
            if beyond[c] > axis.high - axis.low:
                raise InputError(
                    f"{axis.name} was recorded from {axis.low:g} to {axis.high:g}, and the fit "
                    f"says nothing of values {beyond[c]:g} beyond that.",
                    "Stay within one such range of what was recorded, or check the unit.",
                )
        low, middle, high = (self.quantile(level) for level in (0.01, 0.5, 0.99))
        high = high._replace(column_lengthscale=1.2 * high.column_lengthscale)
        return EffectBasis.serving(self.data, self.effects, [low, middle, high], self.size, beyond)

    def at(self, inputs: Array) -> Mixture:
        chosen, basis = spread_over(len(self.scales), _COMPONENTS), self._basis(inputs)
        components: list[Weights] = []
        for draw in chosen:
            scales = self.scales[draw]
            if self.trials.terms or not components:
                regression = self._regression(basis, self.variations[draw], scales.noise_sd)
            components.append(Weights(regression, scales))
        distinct, cell = np.unique(inputs, axis=0, return_inverse=True)
        mean, variance = np.empty((2, len(chosen), len(distinct)))
        for rows, design in basis.in_chunks(distinct):
            for k, weights in enumerate(components):
                mean[k, rows] = self.data.value.mean() + design @ weights.mean
                variance[k, rows] = ((design @ weights.spread) ** 2).sum(axis=1)
        time, cell = self.trials.middle + self.data.centred_time(inputs), cell.ravel()
        return self.mixture(time, mean[:, cell], variance[:, cell], chosen, _COMPONENTS)


class EffectPosterior(RoiPosterior):
    search: EffectSearch

    def derive(self, rng: np.random.Generator) -> tuple[list[LogDensities], InTrials]:
        values, found = self.values, self.search.weights
        self._regression = found.regression
        self._data, self._basis = found.regression.data, found.regression.basis
        if self.is_point_estimate:
            values["weight"] = found.draws(len(values["noise_sd"]), rng)
        signal = FittedSignal(self.trials, values, self.is_point_estimate, self.run.prior_only)
        self._response = values["weight"]
        if self.trials.differ:
            signal = self._with_drawn_deviations(signal, rng) if self.is_point_estimate else signal
            self._response = self._response + self._common_part(signal.variations, rng)
        values["baseline"] = self._data.value.mean() + self._response[:, 0]
        values["effect_size"] = _effect_sizes(self._basis, self._response)
        logs = np.log(values["column_lengthscale"])
        values["lengthscale"] = np.exp([logs[:, e].mean(axis=1) for e in self._basis.effects]).T
        return list(self._log_densities(signal)), self._in_trials(signal, rng)

    def _signals(self) -> Iterator[Array]:
        """Each draw at the samples, with a few in memory at once."""
        weights = self.values["weight"]
        chunks = 1 + len(weights) * len(self._data.value) // _ENTRIES_AT_ONCE
        for some in np.array_split(weights, chunks):
            yield from self._regression.signals(some)

    def _with_drawn_deviations(
        self, signal: FittedSignal, rng: np.random.Generator
    ) -> FittedSignal:
        """Those of a point estimate would not follow each draw of the signal."""
        noise = self.trials.noise(self.mode.variation, self.values["noise_sd"][0])
        regression = TrialRegression(self.trials, noise)
        pairs = zip(signal.variations, self._signals(), strict=True)
        drawn = [regression.drawn(each.sds, at_samples, rng) for each, at_samples in pairs]
        return replace(signal, values=self.values | named_deviations(np.array(drawn)))

    def _common_part(self, variations: Sequence[Variation], rng: np.random.Generator) -> Array:
        """For each draw, weights for how far the mean of all trials may be from that of these.

        It is what the fit would make of one more gain for each stimulus, and one offset and slope.
        """
        trials, stimuli = self.trials, self.trials.stimulus.max() + 1
        plain = Weights(EffectRegression(self._data, self._basis), self.search.scales)
        columns = np.column_stack(np.broadcast_arrays(trials.stimulus, stimuli, stimuli + 1))
        scores = plain.regression.project(self._data.in_columns(trials.sample_shapes, columns)).T
        each = scores @ plain.spread @ plain.spread.T / plain.scales.noise_sd**2
        sds = trials.common_sds(np.array([variation.sds for variation in variations]))
        return rng.normal(0, sds.repeat([stimuli, 1, 1], axis=1)) @ each

    def _log_densities(self, signal: FittedSignal) -> Iterator[LogDensities]:
        for draw, at_samples in enumerate(self._signals()):
            trials, variation = self.trials, signal.variations[draw]
            noise = trials.noise(variation, self.values["noise_sd"][draw])
            white = noise.whiten(trials.value - at_samples - trials.shift(variation))
            total = -0.5 * (white @ white + noise.log_determinant)
            yield signal.pointwise_terms(draw, at_samples, noise), total

    def _in_trials(self, signal: FittedSignal, rng: np.random.Generator) -> InTrials:
        """With the sd of the mean response at each sample."""
        (distinct, cell), weights = self._data.cells, self.values["weight"]
        chosen = rng.permutation(len(weights))[:_DRAWS_FOR_BANDS]
        parts = (self._response[chosen] @ part.T for _, part in self._basis.in_chunks(distinct))
        sd = np.hstack([part.std(axis=0) for part in parts])[cell] * self.trials.stretch()
        chosen = chosen[: self.replicate_count]
        signals = self._regression.signals(np.vstack([weights.mean(axis=0), weights[chosen]]))
        fitted, replicates = signal.in_trials(signals[0], signals[1:], chosen, rng)
        return fitted | {"sd": sd}, replicates

    def coords(self) -> dict[str, Any]:
        effects = [self._data.name(effect) for effect in self._basis.effects]
        return super().coords() | {"effect": effects, "column": [a.name for a in self._data.axes]}

    def curve(self) -> dict[str, xr.Dataset]:
        groups = self.groups({"input": (("sample", "column"), self._data.inputs)})
        return groups | {"effects": _describe_effects(self._data.axes, self._basis, self._response)}

    def metadata(self) -> EffectMetadata:
        effect_sd, lengthscales, noise_sd = (self.values[n][::10] for n in EffectScales._fields)
        basis, power = self._basis, (effect_sd / noise_sd[:, None]) ** 2
        lost = np.sum([basis.share_lost(each) for each in lengthscales] * power, axis=1)
        return EffectMetadata(
            **vars(super().metadata()),
            axes=list(self._data.axes),
            effects=list(basis.effects),
            basis_size=basis.size,
            variance_lost=np.mean(lost),
            edge_error=float(np.mean([basis.edge_error(each) for each in lengthscales])),
            slope=self.search.steepest_slope() if self.is_point_estimate else 0.0,
        )


def _effect_sizes(basis: EffectBasis, weights: Array) -> Array:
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


def _effect_at(basis: EffectBasis, effect: int, inputs: Array, weights: Array) -> Array:
    """One effect alone, for each row of `weights`."""
    own = np.append(False, basis.effect_of == effect)
    return weights[:, own] @ basis.at(inputs)[:, own].T


def _describe_effects(axes: Sequence[Axis], basis: EffectBasis, weights: Array) -> xr.Dataset:
    """Main effects as curves, with where they peak; interactions as maps of their mean."""
    found = xr.Dataset()
    mains = {n: effect[0] for n, effect in enumerate(basis.effects) if len(effect) == 1}
    if mains:
        curves, peaks = [], []
        for number, c in mains.items():
            draws = _effect_at(basis, number, input_grid(axes, [c], _CURVE_POINTS), weights)
            curves.append([draws.mean(axis=0), *np.quantile(draws, list(QUANTILES.values()), 0)])
            draws = _effect_at(basis, number, input_grid(axes, [c], _PEAK_POINTS), weights)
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
        inputs = input_grid(axes, effect[:2], _MAP_POINTS)
        for share in (np.arange(_SLICES) + 0.5) / _SLICES if len(effect) > 2 else [0.0]:
            for c in effect[2:]:
                inputs[:, c] = axes[c].low + share * (axes[c].high - axes[c].low)
            mean = _effect_at(basis, number, inputs, weights.mean(axis=0, keepdims=True))[0]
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
    for axis in EffectMetadata.of(fit).axes:
        if axis.name != "time_s" and "peak" in effects and axis.name in effects["main_column"]:
            peak = effects["peak"].sel(main_column=axis.name).to_numpy()
            found[axis.name] = peak if np.ptp(peak) < (axis.high - axis.low) / 3 else None
    return found


def effect_tables(fit: FittedModel) -> dict[str, pd.DataFrame]:
    effects = fit.group("effects")
    if "main" not in effects:
        return {}
    scales = {axis.name: axis.scale for axis in EffectMetadata.of(fit).axes}
    peaks = effects["peak"].to_pandas().add_prefix("peak_").rename_axis(columns=None)
    lengthscale = fit.posterior["column_lengthscale"].median(("chain", "draw")).to_pandas()
    peaks["lengthscale"] = lengthscale * pd.Series(scales)
    curves = effects["main"].to_dataset("statistic").to_dataframe().reset_index()
    curves = curves.rename(columns={"main_column": "column"})
    curves = curves[["column", "value", "mean", *QUANTILES]]
    return {"peaks": peaks.rename_axis("column").reset_index(), "main_effects": curves}
