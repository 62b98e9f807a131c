"""Pick stimuli one at a time by the fall in the signal's total variance, given those picked."""

from __future__ import annotations

import numpy as np

from melanozoo.fluorescence.effects.posterior import EffectPosterior
from melanozoo.fluorescence.inference.effects import Observations, Weights
from melanozoo.stats.arrays import Array, Indices

_MOST_FRAMES = 64
_NEGLIGIBLE = 1e-3  # share of the variance that a compression may drop


class Candidates:
    """What one trial of each stimulus would measure, in coordinates that are standard normal now.

    A new trial borrows its frames (time, phase) from the most similar trial already recorded.
    """

    def __init__(
        self, posterior: EffectPosterior, trial: Indices, steady: list[int], stimuli: Array
    ) -> None:
        inputs, samples = _frames(posterior.data, trial, steady, stimuli)
        regression = posterior.regression(inputs.reshape(-1, inputs.shape[-1]))
        weights = Weights(regression, posterior.typical)
        frames = inputs.shape[1]
        design = regression.basis.at(inputs.reshape(-1, inputs.shape[-1])) / np.sqrt(frames)

        # Keep the directions of the weights, then of each trial's frames, that hold any variance.
        spread = weights.spread
        self._importance, directions = _leading(spread.T @ (design.T @ design) @ spread)
        measured = (design @ (spread @ directions)).reshape(len(stimuli), frames, -1)
        _, patterns = _leading(measured @ measured.swapaxes(1, 2))
        self._measured = patterns.swapaxes(1, 2) @ measured
        self._noise_variance = weights.scales.noise_sd**2 / samples
        self.variance = (self._measured**2).sum(axis=(1, 2))
        """Of the signal, averaged over a trial of each stimulus."""

    def pick(self, count: int) -> tuple[list[int], Array]:
        """The stimuli in the order chosen, and `variance` once they have all been shown."""
        measured = self._measured
        picks: list[int] = []
        noise = self._noise_variance[:, None, None] * np.eye(measured.shape[1])
        covariance = measured.copy()  # of what each trial measures, with the coordinates
        for _ in range(count):
            observed = covariance @ measured.swapaxes(1, 2) + noise
            useful = (covariance * self._importance) @ covariance.swapaxes(1, 2)
            fall = np.trace(np.linalg.solve(observed, useful), axis1=1, axis2=2)
            # A neighbour teaches as much as a repeat, and more if the fit is too smooth.
            fall[picks[len(picks) - len(picks) % len(fall) :]] = -np.inf
            picks.append(best := int(fall.argmax()))
            update = np.linalg.solve(observed[best], covariance[best])
            covariance -= (covariance @ measured[best].T) @ update
        return picks, np.maximum((covariance * measured).sum(axis=(1, 2)), 0)


def _leading(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues and vectors that make up nearly all of each matrix's trace."""
    values, vectors = np.linalg.eigh(matrices)
    dropped = np.cumsum(values, axis=-1) <= _NEGLIGIBLE * values.sum(axis=-1, keepdims=True)
    first = int(dropped.sum(axis=-1).min())
    return values[..., first:], vectors[..., first:]


def _frames(
    data: Observations, trial: Indices, steady: list[int], stimuli: Array
) -> tuple[Array, Indices]:
    """Inputs (stimulus, frame, column) spread over a trial, and that trial's number of samples."""
    order, sizes = np.argsort(trial, kind="stable"), np.bincount(trial)
    starts = np.cumsum(sizes) - sizes
    shown = data.inputs[order[starts]][:, steady]
    scale = np.array([data.axes[c].scale for c in steady])
    distance = (((stimuli[:, None] - shown) / scale) ** 2).sum(axis=-1)
    # A trial that was cut short would make the stimuli near it look useless.
    nearest = np.where(sizes >= 0.8 * np.median(sizes), distance, np.inf).argmin(axis=1)
    frames = min(int(np.median(sizes)), _MOST_FRAMES)
    steps = ((np.arange(frames) + 0.5) / frames * sizes[nearest, None]).astype(int)
    inputs = data.inputs[order[starts[nearest, None] + steps]]
    inputs[:, :, steady] = stimuli[:, None]
    return inputs, sizes[nearest]
