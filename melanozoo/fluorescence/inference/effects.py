"""The functional ANOVA given its hyperparameters, and their posterior mode."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.optimize import minimize

from melanozoo.fluorescence.gp.effects import DEFAULT_SIZE, Axis, Effect, EffectBasis
from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.inference.latent import LARGEST_RATIO
from melanozoo.fluorescence.trials.regression import TrialRegression
from melanozoo.fluorescence.trials.terms import NO_VARIATION, Variation
from melanozoo.model import POSITIVE, Prior, Priors, lognormal
from melanozoo.stats.arrays import Array, Indices
from melanozoo.stats.laplace import curvature

BASELINE_SDS = 10.0
"""The baseline's prior sd about the mean of the data, in sds of the data: next to flat."""
_STRIDE = math.log(1.7)  # how far a log lengthscale may move before the basis is rebuilt
_ROWS_AT_ONCE = 5000


@dataclass(frozen=True)
class Observations:
    axes: Sequence[Axis]
    inputs: Array
    """One row a sample, one column an axis."""
    value: Array

    @cached_property
    def centred(self) -> Array:
        return self.value - self.value.mean()

    @cached_property
    def cells(self) -> tuple[Array, Indices]:
        """The distinct inputs, and which of them each sample has."""
        distinct, cell = np.unique(self.inputs, axis=0, return_inverse=True)
        return distinct, cell.ravel()

    def steady_columns(self, trial: Indices) -> list[int]:
        """The columns that make a stimulus: those that never change within a trial."""
        steady = (pd.DataFrame(self.inputs).groupby(trial).nunique() == 1).all()
        return [c for c, axis in enumerate(self.axes) if steady[c] and axis.name != "time_s"]

    def stimulus(self, trial: Indices) -> Indices:
        """A number for each combination of those columns."""
        steady = np.column_stack([np.zeros(len(trial)), self.inputs[:, self.steady_columns(trial)]])
        return np.unique(steady, axis=0, return_inverse=True)[1].ravel()

    def centred_time(self, inputs: Array) -> Array:
        """From the middle of a trial; 0 where time is no column."""
        for axis, values in zip(self.axes, inputs.T, strict=True):
            if axis.name == "time_s":
                return values - (axis.low + axis.high) / 2
        return np.zeros(len(inputs))


@dataclass(frozen=True)
class Scales:
    """The hyperparameters: an sd for each effect, a lengthscale for each axis, and the noise."""

    effect_sd: Array
    lengthscale: Array
    noise_sd: float

    @classmethod
    def from_log(cls, x: Array, effects: int) -> Scales:
        return cls(np.exp(x[:effects]), np.exp(x[effects:-1]), math.exp(x[-1]))

    def log(self) -> Array:
        return np.log([*self.effect_sd, *self.lengthscale, self.noise_sd])


def default_priors(data: Observations) -> dict[str, Prior]:
    """Tuning to a stimulus is expected to be smoother than the response is in time."""
    is_time = np.array([axis.name == "time_s" for axis in data.axes])
    spread = float(data.value.std())
    return {
        "effect_sd": lognormal(spread / 4, 1.25),
        "lengthscale": Prior(
            "lognormal", np.where(is_time, -1.4, 0.3), np.where(is_time, 0.8, 0.6)
        ),
        "noise_sd": lognormal(spread / 2, 1.5),
    }


@dataclass(frozen=True)
class Errors:
    """All that is not the signal."""

    trials: Trials
    variation: Variation
    noise_sd: float | None = None
    """That which the trials' sds go with. Without it, the trials' deviations are ignored."""


def in_chunks(basis: EffectBasis, inputs: Array) -> Iterator[tuple[slice, Array]]:
    """The design matrix, some rows at a time."""
    for start in range(0, len(inputs), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        yield rows, basis.at(inputs[rows])


def signals_at_samples(data: Observations, basis: EffectBasis, weights: Array) -> Array:
    """One row for each row of `weights`."""
    distinct, cell = data.cells
    parts = [weights @ design.T for _, design in in_chunks(basis, distinct)]
    return data.value.mean() + np.hstack(parts)[:, cell]


class EffectRegression:
    """The data on one basis, reduced to X'X and X'y."""

    def __init__(
        self, data: Observations, basis: EffectBasis, errors: Errors | None = None
    ) -> None:
        self.data = data
        self.basis = basis
        self.baseline_sd = BASELINE_SDS * float(data.value.std())
        self.gram = np.zeros((basis.size, basis.size))
        self.projection = np.zeros(basis.size)
        self.samples = len(data.value)
        if errors is None:
            self._sum_white()
        else:
            self._sum_under(errors)

    def _sum_white(self) -> None:
        data, basis = self.data, self.basis
        distinct, cell = data.cells
        count, total = np.bincount(cell), np.bincount(cell, data.centred)
        for rows, design in in_chunks(basis, distinct):
            self.projection += total[rows] @ design
            design *= np.sqrt(count[rows, None])
            self.gram += design.T @ design
        self.sum_of_squares = float(data.centred @ data.centred)

    def _sum_under(self, errors: Errors) -> None:
        """Weighted by the noise's precision, with the trials' deviations integrated out."""
        trials, (distinct, cell) = errors.trials, self.data.cells
        noise, samples = trials.noise(errors.variation), np.arange(len(cell))
        shapes = noise.precision_times(trials.sample_shapes)
        in_cell = sparse.csr_array((np.ones(len(cell)), (cell, samples)))
        precision = in_cell @ noise.precision() @ in_cell.T
        places = (cell.repeat(3), (3 * trials.trial[:, None] + np.arange(3)).ravel())
        crossed = sparse.csr_array((shapes.ravel(), places), (len(distinct), 3 * trials.count))
        weighted = noise.precision_times(self.data.centred)
        total, cross = in_cell @ weighted, np.zeros((3 * trials.count, self.basis.size))
        for rows, design in in_chunks(self.basis, distinct):
            near = np.unique(precision[rows].indices)
            nearby = (
                design
                if len(design) == len(near) == len(distinct)
                else self.basis.at(distinct[near])
            )
            self.gram += design.T @ (precision[rows][:, near] @ nearby)
            self.projection += total[rows] @ design
            cross += crossed[rows].T @ design
        self.sum_of_squares = float(self.data.centred @ weighted)
        self.samples = len(trials.succession.order)
        if errors.noise_sd and trials.differ:
            regression = TrialRegression(trials, noise)
            scores = np.column_stack([cross, regression.scores(self.data.centred[:, None]).ravel()])
            sds = errors.variation.sds / errors.noise_sd
            taken = scores.T @ np.concatenate(
                regression.solve(scores.reshape(trials.count, 3, -1), sds)
            )
            self.gram -= taken[:-1, :-1]
            self.projection -= taken[-1, :-1]
            self.sum_of_squares -= taken[-1, -1]

    def without_data(self) -> EffectRegression:
        """For draws from the prior, about the mean of the data."""
        empty = copy.copy(self)
        empty.gram, empty.projection = np.zeros_like(self.gram), np.zeros_like(self.projection)
        empty.baseline_sd = 1e-6 * self.baseline_sd
        return empty

    def weight_sd(self, scales: Scales) -> Array:
        spread = np.sqrt(self.basis.spectrum(scales.lengthscale)) + 1e-12
        return np.append(self.baseline_sd, scales.effect_sd[self.basis.effect_of] * spread)


class Weights:
    """The Gaussian posterior of the weights."""

    def __init__(self, regression: EffectRegression, scales: Scales) -> None:
        self.regression = regression
        self.scales = scales
        self.prior_sd = regression.weight_sd(scales)
        ratio = self.prior_sd / scales.noise_sd
        precision = regression.gram * ratio
        precision *= ratio[:, None]
        precision.flat[:: len(ratio) + 1] += 1
        self._root = linalg.cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
        self._whitened = self._solve(ratio * regression.projection / scales.noise_sd)
        self._standard = self._solve(self._whitened, "T")
        self.mean = self.prior_sd * self._standard

    def _solve(self, right: Array, transpose: str = "N") -> Array:
        return linalg.solve_triangular(self._root, right, transpose, True, check_finite=False)

    @cached_property
    def spread(self) -> Array:
        """S, where the covariance is S S'."""
        return (linalg.lapack.dtrtri(self._root, lower=1)[0] * self.prior_sd).T

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        white = rng.standard_normal((count, len(self.mean))).T
        return self.mean + self.prior_sd * self._solve(white, "T").T

    @property
    def _misfit(self) -> float:
        total = self.regression.sum_of_squares / self.scales.noise_sd**2
        return total - float(self._whitened @ self._whitened)

    @property
    def log_evidence(self) -> float:
        samples = self.regression.samples
        constant = samples * math.log(2 * math.pi * self.scales.noise_sd**2)
        return -0.5 * (constant + self._misfit) - float(np.log(self._root.diagonal()).sum())

    def log_evidence_slope(self) -> Array:
        """With respect to `scales.log()`."""
        basis = self.regression.basis
        variance = np.einsum("ij,ij->i", self.spread, self.spread) / self.prior_sd**2
        excess = self._standard**2 + variance - 1
        return np.concatenate(
            [
                np.bincount(basis.effect_of, excess[1:], len(basis.effects)),
                0.5 * excess[1:] @ basis.spectrum_slope(self.scales.lengthscale),
                [self._misfit - self.regression.samples - excess.sum()],
            ]
        )


class ModeSearch:
    """Finds the mode of the log hyperparameters, rebuilding the basis as lengthscales move."""

    found: Weights
    noise_sd: float

    def __init__(
        self, data: Observations, effects: Sequence[Effect], priors: Priors, size: int | None = None
    ) -> None:
        self.data = data
        self.effects = effects
        self.size = size or DEFAULT_SIZE
        self.errors: Errors | None = None
        counts = {"effect_sd": len(effects), "lengthscale": len(data.axes), "noise_sd": 1}
        self._priors = [priors[name].distribution() for name in counts]
        self._splits = np.cumsum(list(counts.values()))[:-1]
        self.start = Scales(
            np.full(len(effects), data.value.std() / 2),
            np.broadcast_to(priors["lengthscale"].quantile(0.5, POSITIVE), len(data.axes)),
            float(data.value.std()) / 2,
        )

    def regression(self, scales: Scales, reach: Array | float) -> EffectRegression:
        """On a basis that holds while each log hyperparameter is within `reach` of `scales`."""
        steps = np.outer([-1, 0, 1], np.broadcast_to(reach, len(scales.log())))
        low, middle, high = (Scales.from_log(scales.log() + s, len(self.effects)) for s in steps)
        lengthscales = np.array([low.lengthscale, middle.lengthscale, high.lengthscale])
        strength = len(self.data.value) * (high.effect_sd / scales.noise_sd) ** 2
        basis = EffectBasis.sized(self.data.axes, self.effects, lengthscales, strength, self.size)
        return EffectRegression(self.data, basis, self.errors)

    def mode(self) -> Weights:
        x, count = self.start.log(), len(self.effects)
        spread = math.log(self.data.value.std())
        for _ in range(8):
            regression = self.regression(Scales.from_log(x, count), _STRIDE)
            bounds = [(spread - 12, spread + 4)] * count
            bounds += [(each - _STRIDE, each + _STRIDE) for each in x[count:-1]]
            bounds += [(spread - math.log(LARGEST_RATIO), spread + 4)]
            stiffness = np.ones(len(x))
            stiffness[-1] = max(1, math.sqrt(len(self.data.value)) / 4)

            def scaled_loss(
                u: Array, regression: EffectRegression = regression, by: Array = stiffness
            ) -> tuple[float, Array]:
                loss, slope = self._loss(u / by, regression)
                return loss, slope / by

            found = minimize(
                scaled_loss,
                x * stiffness,
                jac=True,
                method="L-BFGS-B",
                bounds=np.array(bounds) * stiffness[:, None],
                options={"gtol": 0.05, "ftol": 1e-9},
            )
            moved, x = np.abs(found.x / stiffness - x), found.x / stiffness
            if moved[count:-1].max() < 0.9 * _STRIDE and moved[-1] < 2 * _STRIDE:
                break
        return Weights(regression, Scales.from_log(x, count))

    def refit(self, trials: Trials, variation: Variation, afresh: bool, last: bool) -> None:
        """The signal's side of the turns of `find_trial_mode`."""
        if variation is not NO_VARIATION:
            self.errors = Errors(trials, variation, self.noise_sd)
        self.found = self.mode()
        self.start, self.noise_sd = self.found.scales, self.found.scales.noise_sd

    def at_samples(self, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        weights = np.vstack([self.found.mean, self.found.draws(draws, rng)])
        signals = signals_at_samples(self.data, self.found.regression.basis, weights)
        return signals[0], signals[1:].T

    def steepest_slope(self, mode: Weights) -> float:
        """Of the log posterior, for a step of about one posterior sd: near 0 at a true mode."""
        slope = np.abs(self._loss(mode.scales.log(), mode.regression)[1])
        return float(max(slope[:-1].max() / 4, slope[-1] / math.sqrt(len(self.data.value))))

    def laplace_sd(self, mode: Weights) -> Array:
        """The posterior sd of each log hyperparameter, from the curvature at the mode."""
        bends = curvature(lambda x: self._loss(x, mode.regression), mode.scales.log())
        values, vectors = np.linalg.eigh(-bends)
        return np.sqrt(vectors**2 @ (1 / np.maximum(values, 1.0)))

    def _loss(self, x: Array, regression: EffectRegression) -> tuple[float, Array]:
        weights = Weights(regression, Scales.from_log(x, len(self.effects)))
        nearby = x + np.array([[-1e-4], [0], [1e-4]])
        parts = zip(self._priors, np.split(np.exp(nearby), self._splits, axis=1), strict=True)
        below, prior, above = np.hstack([p.logpdf(part) for p, part in parts]) + nearby
        slope = weights.log_evidence_slope() + (above - below) / 2e-4
        return -weights.log_evidence - prior.sum(), -slope
