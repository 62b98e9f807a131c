"""The Stan data of the functional ANOVA."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from melanozoo.fluorescence.gp.effects import EffectBasis
from melanozoo.fluorescence.inference.effects import (
    EffectRegression,
    Errors,
    ModeSearch,
    Weights,
    in_chunks,
    signals_at_samples,
)
from melanozoo.fluorescence.inference.mode import TrialMode
from melanozoo.fluorescence.inference.problem import (
    WhitenedSampler,
    gain_contrasts,
    trial_data,
    whitening,
)
from melanozoo.model import Priors, Run
from melanozoo.stats.arrays import Array

SCALES = ("effect_sd", "column_lengthscale", "noise_sd")
_LEADING = 40


def effect_sampler(
    search: ModeSearch, mode: TrialMode, priors: Priors, run: Run
) -> tuple[WhitenedSampler, EffectBasis]:
    """On a basis that serves all the lengthscales that the mode's curvature allows."""
    spread, scales = search.laplace_sd(search.found), search.found.scales
    regression = search.regression(scales, np.maximum(2.5 * spread, 0.2))
    if run.prior_only:
        regression = regression.without_data()
    data = stan_data(Weights(regression, scales), mode) | trial_data(mode.trials, priors)
    data |= {
        "prior_effect_sd": priors["effect_sd"].stan(len(search.effects)),
        "prior_lengthscale": priors["lengthscale"].stan(len(search.data.axes)),
        "prior_noise_sd": priors["noise_sd"].stan(),
    }
    modes = dict(zip(SCALES, dataclasses.astuple(scales), strict=True))
    return WhitenedSampler("fluorescence_anova", data, modes, spread, mode, run), regression.basis


def _whitening(weights: Weights, mode: TrialMode) -> dict[str, Any]:
    data, basis = weights.regression.data, weights.regression.basis
    (distinct, cell), noise_sd = data.cells, weights.scales.noise_sd

    def project(values: Array) -> Array:
        totals = np.zeros((len(distinct), values.shape[1]))
        np.add.at(totals, cell, values)
        return np.sum([part.T @ totals[rows] for rows, part in in_chunks(basis, distinct)], axis=0)

    leading = np.eye(min(_LEADING, basis.size - 1), basis.size)
    signals = signals_at_samples(data, basis, np.vstack([weights.mean, leading]))
    gram = EffectRegression(data, basis, Errors(mode.trials, mode.variation)).gram
    each = gram.diagonal() / noise_sd**2, weights.mean, weights.prior_sd
    return whitening(mode, noise_sd, signals[0], signals[1:].T - data.value.mean(), project, each)


def stan_data(weights: Weights, mode: TrialMode) -> dict[str, Any]:
    """The basis, for fluorescence_anova.stan. The modes only ease the sampling."""
    regression, trials, order = weights.regression, mode.trials, mode.trials.succession.order
    basis, (points, point_of) = regression.basis, regression.data.cells
    column_of = np.repeat(np.arange(len(basis.columns)), [c.waves.size for c in basis.columns])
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
        "n_waves": len(column_of),
        "wave_column": column_of + 1,
        "wave_squared_frequency": np.concatenate([c.frequency**2 for c in basis.columns]),
        "wave_variance": in_column * np.concatenate([c.power for c in basis.columns]),
        "n_products": basis.size - 1,
        "effect": basis.effect_of + 1,
        "squared_frequency": basis.squared_frequency,
        "involves": (basis.factors >= 0).astype(float),
        "baseline_mean": trials.value.mean(),
        "baseline_sd": regression.baseline_sd,
        **_factored(basis, points),
        **_whitening(weights, mode),
    }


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
        "along": dataclasses.replace(basis, factors=along).at(points)[:, 1:],
        "across": dataclasses.replace(basis, factors=across).at(stimuli)[:, 1:],
        "stimulus_of": stimulus_of.ravel() + 1,
        "weight_of": weight_of.ravel() + 1,
    }
