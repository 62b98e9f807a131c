"""The classical pipeline, kept as a baseline: frame average, cubic spline, mean over trials."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from melanozoo.fluorescence.gp.mixture import normal_band
from melanozoo.stats.arrays import Array, Indices


def interpolated_trials(time: Array, trial: Indices, value: Array, grid: Array) -> Array:
    """Each trial on the grid, one a row; beyond its own ends it keeps its end values."""
    order = np.lexsort((time, trial))
    rows = []
    for members in np.split(order, np.flatnonzero(np.diff(trial[order])) + 1):
        frame = _frames(time[members])
        count = np.bincount(frame)
        x, y = (np.bincount(frame, column[members]) / count for column in (time, value))
        if len(x) == 1:
            rows.append(np.full(len(grid), y[0]))
        else:
            rows.append(CubicSpline(x, y)(np.clip(grid, x[0], x[-1])))
    return np.array(rows)


def classical_band(time: Array, trial: Indices, value: Array, grid: Array) -> pd.DataFrame:
    """The mean over trials, with 1.96 standard errors."""
    trials = interpolated_trials(time, trial, value, grid)
    error = trials.std(axis=0, ddof=1) / np.sqrt(len(trials)) if len(trials) > 1 else 0.0
    return pd.DataFrame({"time_s": grid} | normal_band(trials.mean(axis=0), error))


def _frames(time: Array) -> Indices:
    """Scan lines that cross an ROI in quick succession belong to one frame."""
    steps = np.diff(time)
    if not len(steps):
        return np.zeros(1, np.intp)
    return np.append(0, np.cumsum(steps > 0.2 * np.quantile(steps, 0.9)))
