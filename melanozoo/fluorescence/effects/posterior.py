"""The effects of a functional ANOVA, drawn exactly for each draw of its hyperparameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from melanozoo.errors import InputError
from melanozoo.fluorescence.gp.effects import DEFAULT_SIZE, Axis, Effect, EffectBasis
from melanozoo.fluorescence.gp.mixture import Mixture
from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.inference.effects import (
    EffectRegression,
    Errors,
    Observations,
    Scales,
    Weights,
    in_chunks,
)
from melanozoo.fluorescence.trials.terms import Variation
from melanozoo.model import FittedModel
from melanozoo.stats.arrays import Array, spread_over

_COMPONENTS = 40


@dataclass(frozen=True)
class EffectPosterior:
    data: Observations
    effects: Sequence[Effect]
    draws: Sequence[Scales]
    size: int
    trials: Trials
    variations: Sequence[Variation]
    prior_only: bool = False

    @classmethod
    def of(cls, fit: FittedModel) -> EffectPosterior:
        data = Observations(
            [Axis(**axis) for axis in fit.metadata["axes"]],
            fit.group("constant_data")["input"].to_numpy(),
            fit.group("observed_data")["fluorescence"].to_numpy(),
        )
        flat = fit.posterior.stack(pooled=("chain", "draw")).transpose("pooled", ...)
        names = ("effect_sd", "column_lengthscale", "noise_sd")
        draws = [Scales(*each) for each in zip(*(flat[n].to_numpy() for n in names), strict=True)]
        effects = [tuple(effect) for effect in fit.metadata["effects"]]
        size = fit.options["basis_size"] or DEFAULT_SIZE
        draws = draws if fit.is_mcmc else draws[:1]
        return cls(
            data, effects, draws, size, Trials.of(fit), Variation.each_in(fit), fit.prior_only
        )

    @property
    def typical(self) -> Scales:
        return self._quantile(0.5)

    def _quantile(self, level: float) -> Scales:
        logs = np.quantile([scales.log() for scales in self.draws], level, axis=0)
        return Scales.from_log(logs, len(self.effects))

    def regression(self, inputs: Array | None = None) -> EffectRegression:
        """Under typical noise."""
        middle = np.median([[*v.sds, v.correlation, v.growth] for v in self.variations], axis=0)
        variation = Variation(middle[:3], middle[3], middle[4])
        return self._regression(self._basis(inputs), variation, self.typical.noise_sd)

    def _regression(
        self, basis: EffectBasis, variation: Variation, noise_sd: float
    ) -> EffectRegression:
        errors = Errors(self.trials, variation, noise_sd) if self.trials.terms else None
        regression = EffectRegression(self.data, basis, errors)
        return regression.without_data() if self.prior_only else regression

    def _basis(self, inputs: Array | None) -> EffectBasis:
        """One that serves the draws, and reaches `inputs` too."""
        axes = self.data.axes
        beyond = np.zeros(len(axes))
        for c, axis in enumerate(axes):
            if inputs is not None and not axis.circular:
                beyond[c] = max(0, axis.low - inputs[:, c].min(), inputs[:, c].max() - axis.high)
            if beyond[c] > axis.high - axis.low:
                raise InputError(
                    f"{axis.name} was recorded from {axis.low:g} to {axis.high:g}, and the fit "
                    f"says nothing of values {beyond[c]:g} beyond that.",
                    "Stay within one such range of what was recorded, or check the unit.",
                )
        low, middle, high = (self._quantile(level) for level in (0.01, 0.5, 0.99))
        lengthscales = np.array([low.lengthscale, middle.lengthscale, 1.2 * high.lengthscale])
        strength = len(self.data.value) * (high.effect_sd / middle.noise_sd) ** 2
        return EffectBasis.sized(axes, self.effects, lengthscales, strength, self.size, beyond)

    def at(self, inputs: Array) -> Mixture:
        chosen, basis = spread_over(len(self.draws), _COMPONENTS), self._basis(inputs)
        variations = [self.variations[draw] for draw in chosen]
        components: list[Weights] = []
        for draw, variation in zip(chosen, variations, strict=True):
            if self.trials.terms or not components:
                regression = self._regression(basis, variation, self.draws[draw].noise_sd)
            components.append(Weights(regression, self.draws[draw]))
        distinct, cell = np.unique(inputs, axis=0, return_inverse=True)
        mean, variance = np.empty((2, len(chosen), len(distinct)))
        for rows, design in in_chunks(basis, distinct):
            for k, weights in enumerate(components):
                mean[k, rows] = self.data.value.mean() + design @ weights.mean
                variance[k, rows] = ((design @ weights.spread) ** 2).sum(axis=1)
        if len(self.draws) == 1 and self.trials.differ:
            variations = list(self.variations[:_COMPONENTS])
        noise_sd = np.array([self.draws[draw].noise_sd for draw in chosen])
        time, cell = self.trials.middle + self.data.centred_time(inputs), cell.ravel()
        return self.trials.mixture(time, mean[:, cell], variance[:, cell], noise_sd, variations)


def effect_at(basis: EffectBasis, effect: int, inputs: Array, weights: Array) -> Array:
    """One effect alone, for each row of `weights`."""
    own = np.append(False, basis.effect_of == effect)
    return weights[:, own] @ basis.at(inputs)[:, own].T


def input_grid(axes: Sequence[Axis], varied: Sequence[int], points: int) -> Array:
    """Every combination of even steps along the `varied` axes; the others are at their low end."""
    steps = [axis.grid(points) if c in varied else [axis.low] for c, axis in enumerate(axes)]
    return np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).reshape(-1, len(axes))
