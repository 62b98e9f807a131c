"""The hyperparameters of the functional ANOVA: their priors, mode and Stan data."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from melanozoo.fluorescence.gp.effects import (
    DEFAULT_SIZE,
    EffectBasis,
    EffectRegression,
    EffectScales,
    Errors,
    Weights,
)
from melanozoo.fluorescence.gp.kernels import LARGEST_RATIO
from melanozoo.fluorescence.gp.trials import Trials, Variation
from melanozoo.fluorescence.inference.mode import ModeSearch, TrialMode
from melanozoo.fluorescence.inference.problem import gain_contrasts, whitening
from melanozoo.fluorescence.recording.experiment import Effect, Observations
from melanozoo.model import POSITIVE, Prior, Priors, lognormal
from melanozoo.stats.arrays import Array
from melanozoo.stats.modes import curvature

_STRIDE = math.log(1.7)  # how far a log lengthscale may move before the basis is rebuilt
_LEADING = 40


def default_priors(data: Observations) -> dict[str, Prior]:
    """Tuning to a stimulus is expected to be smoother than the response is in time."""
    is_time = [axis.name == "time_s" for axis in data.axes]
    log_median, log_sd = np.where(is_time, [[-1.4], [0.8]], [[0.3], [0.6]])
    spread = float(data.value.std())
    return {
        "effect_sd": lognormal(spread / 4, 1.25),
        "lengthscale": Prior("lognormal", log_median, log_sd),
        "noise_sd": lognormal(spread / 2, 1.5),
    }


class EffectSearch(ModeSearch):
    """By L-BFGS on the log hyperparameters, rebuilding the basis as the lengthscales move."""

    def __init__(
        self, data: Observations, effects: Sequence[Effect], priors: Priors, size: int | None = None
    ) -> None:
        self.data, self.effects, self.priors = data, effects, priors
        self.size = size or DEFAULT_SIZE
        self._errors: Errors | None = None
        self._is_first = True
        slots = "effect_sd", "lengthscale", "noise_sd"
        self._distributions = [priors[name].distribution() for name in slots]
        lengthscale = np.broadcast_to(priors["lengthscale"].quantile(0.5, POSITIVE), len(data.axes))
        spread = float(data.value.std()) / 2
        self.scales = EffectScales(np.full(len(effects), spread), lengthscale, spread)

    def refit(self, trials: Trials, variation: Variation, afresh: bool, last: bool) -> None:
        if not self._is_first:
            self._errors = Errors(trials, variation, self.scales.noise_sd)
        self.weights, self._is_first = self.optimise(), False

    def optimise(self) -> Weights:
        x, count = self.scales.log(), len(self.effects)
        spread = math.log(self.data.value.std())
        stiffness = np.append(np.ones(len(x) - 1), max(1, math.sqrt(len(self.data.value)) / 4))

        def scaled_loss(u: Array, regression: EffectRegression) -> tuple[float, Array]:
            loss, slope = self._loss(u / stiffness, regression)
            return loss, slope / stiffness

        for _ in range(8):
            regression = self._regression(x, _STRIDE)
            bounds = [(spread - 12, spread + 4)] * count
            bounds += [(each - _STRIDE, each + _STRIDE) for each in x[count:-1]]
            bounds += [(spread - math.log(LARGEST_RATIO), spread + 4)]
            found = minimize(
                scaled_loss,
                x * stiffness,
                args=(regression,),
                jac=True,
                method="L-BFGS-B",
                bounds=np.array(bounds) * stiffness[:, None],
                options={"gtol": 0.05, "ftol": 1e-9},
            )
            moved, x = np.abs(found.x / stiffness - x), found.x / stiffness
            if moved[count:-1].max() < 0.9 * _STRIDE and moved[-1] < 2 * _STRIDE:
                break
        self.scales = EffectScales.from_log(x, count)
        return Weights(regression, self.scales)

    def at_samples(self, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        weights = np.vstack([self.weights.mean, self.weights.draws(draws, rng)])
        signals = self.weights.regression.signals(weights)
        return signals[0], signals[1:].T

    def for_nuts(self, mode: TrialMode, prior_only: bool) -> tuple[str, dict[str, Any], Array]:
        x = self.scales.log()
        bends = curvature(lambda at: self._loss(at, self.weights.regression), x)
        values, vectors = np.linalg.eigh(-bends)
        spread = np.sqrt(vectors**2 @ (1 / np.maximum(values, 1.0)))
        regression = self._regression(x, np.maximum(2.5 * spread, 0.2))
        self.weights = Weights(regression.without_data() if prior_only else regression, self.scales)
        return "fluorescence_anova", stan_data(self.weights, mode, self.priors), spread

    def steepest_slope(self) -> float:
        """Of the log posterior, for a step of about one posterior sd: near 0 at a true mode."""
        slope = np.abs(self._loss(self.scales.log(), self.weights.regression)[1])
        return float(max(slope[:-1].max() / 4, slope[-1] / math.sqrt(len(self.data.value))))

    def _regression(self, x: Array, reach: Array | float) -> EffectRegression:
        """On a basis that holds while each log hyperparameter is within `reach` of `x`."""
        rows = [EffectScales.from_log(x + side * reach, len(self.effects)) for side in (-1, 0, 1)]
        basis = EffectBasis.serving(self.data, self.effects, rows, self.size)
        return EffectRegression(self.data, basis, self._errors)

    def _loss(self, x: Array, regression: EffectRegression) -> tuple[float, Array]:
        weights = Weights(regression, EffectScales.from_log(x, len(self.effects)))
        nearby = x + np.array([[-1e-4], [0], [1e-4]])
        parts = np.split(np.exp(nearby), [len(self.effects), -1], axis=1)
        densities = [own.logpdf(part) for own, part in zip(self._distributions, parts, strict=True)]
        below, prior, above = np.hstack(densities) + nearby
        slope = weights.log_evidence_slope() + (above - below) / 2e-4
        return -weights.log_evidence - prior.sum(), -slope


def stan_data(weights: Weights, mode: TrialMode, priors: Priors) -> dict[str, Any]:
    """The basis, for fluorescence_anova.stan. The modes only ease the sampling."""
    regression, trials, order = weights.regression, mode.trials, mode.trials.succession.order
    basis, (points, point_of) = regression.basis, regression.data.cells
    column_of = np.repeat(np.arange(len(basis.columns)), [c.sinusoids.size for c in basis.columns])
    contrasts = gain_contrasts(trials) if trials.differ else np.zeros((trials.count, 0))
    in_column = column_of == np.arange(len(basis.columns))[:, None]
    return {
        "n_gains": contrasts.shape[1],
        "gain_contrasts": contrasts,
        "n_points": len(points),
        "point_of": point_of[order] + 1,
        "sample_time_s": trials.time[order] - trials.middle,
        "point_time_s": regression.data.centred_time(points),
        "n_effects": len(basis.effects),
        "n_columns": len(basis.columns),
        "n_sinusoids": len(column_of),
        "sinusoid_column": column_of + 1,
        "sinusoid_squared_frequency": np.concatenate([c.frequency**2 for c in basis.columns]),
        "sinusoid_variance": in_column * np.concatenate([c.power for c in basis.columns]),
        "n_products": basis.size - 1,
        "effect": basis.effect_of + 1,
        "squared_frequency": basis.squared_frequency,
        "involves": (basis.factors >= 0).astype(float),
        "baseline_mean": trials.value.mean(),
        "baseline_sd": regression.baseline_sd,
        "prior_effect_sd": priors["effect_sd"].stan(len(basis.effects)),
        "prior_lengthscale": priors["lengthscale"].stan(len(basis.columns)),
        "prior_noise_sd": priors["noise_sd"].stan(),
        **_factored(basis, points),
        **_whitening(weights, mode),
    }


def _whitening(weights: Weights, mode: TrialMode) -> dict[str, Any]:
    regression, data, basis = weights.regression, weights.regression.data, weights.regression.basis
    leading = np.eye(min(_LEADING, basis.size - 1), basis.size)
    signals = regression.signals(np.vstack([weights.mean, leading]))
    gram = EffectRegression(data, basis, Errors(mode.trials, mode.variation)).gram
    noise_sd, design = weights.scales.noise_sd, signals[1:].T - data.value.mean()
    each = gram.diagonal() / noise_sd**2, weights.mean, weights.prior_sd
    return whitening(
        mode, noise_sd, signals[0], design, lambda v: regression.project(data.by_cell @ v), each
    )


def _factored(basis: EffectBasis, points: Array) -> dict[str, Any]:
    """The design matrix as two small ones, which spares Stan most of its arithmetic."""
    column = int(np.argmax([len(np.unique(values)) for values in points.T]))
    is_along = np.arange(points.shape[1]) == column
    factors = np.vstack([np.full(len(is_along), -1), basis.factors])
    along, along_of = np.unique(np.where(is_along, factors, -1), axis=0, return_inverse=True)
    across, across_of = np.unique(np.where(is_along, -1, factors), axis=0, return_inverse=True)
    stimuli, stimulus_of = np.unique(points * ~is_along, axis=0, return_inverse=True)
    weight_of = np.full((len(along), len(across)), basis.size)
    weight_of[along_of.ravel(), across_of.ravel()] = np.arange(basis.size)
    return {
        "n_along": len(along),
        "n_across": len(across),
        "n_stimuli": len(stimuli),
        "along": replace(basis, factors=along).at(points)[:, 1:],
        "across": replace(basis, factors=across).at(stimuli)[:, 1:],
        "stimulus_of": stimulus_of.ravel() + 1,
        "weight_of": weight_of.ravel() + 1,
    }
