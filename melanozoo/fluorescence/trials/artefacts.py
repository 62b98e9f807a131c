"""Stretches where one trial leaps away from the others, as when the tissue moves."""

from __future__ import annotations

import dataclasses

import numpy as np

from melanozoo.fluorescence.gp.trials import Trials
from melanozoo.fluorescence.trials.terms import Variation
from melanozoo.stats.arrays import Array, Mask

_FEWEST_TRIALS = 3
_CORE, _EDGE = 6.0, 2.5  # in sds, of a mean over three frames and of one frame
_MOST_SHARE = 0.1
_FAINTEST_ECHO = 0.15  # of a true response, in the other repeats


def find_artefacts(trials: Trials, residual: Array) -> Mask:
    """From the samples less their trial's fit, over the noise's relative size."""
    nothing = np.zeros(len(residual), bool)
    if not trials.differ or trials.count < _FEWEST_TRIALS:
        return nothing
    order = np.lexsort((trials.time, trials.trial))
    single, same = residual[order], np.diff(trials.trial[order]) == 0
    smooth = single + np.append(0, same * single[:-1]) + np.append(same * single[1:], 0)
    # A high quantile, so that the tail of skewed noise is not taken for artefacts.
    sds = np.quantile(np.abs([single, smooth]), 0.85, axis=1) / 1.44 + 1e-300
    single, smooth = single / sds[0], smooth / sds[1]
    size, known = np.abs(smooth), trials.artefact[order]
    if size.max() < _CORE:
        return nothing

    # A response that the curve misses is in every trial, and must stay to be seen.
    place = trials.places()[order]
    others = np.bincount(place, smooth)[place] - smooth
    shared = others / np.maximum(np.bincount(place)[place] - 1, 1) * np.sign(smooth) > size / 3
    # An artefact drags the curve from the other trials too, so the worst go first.
    worst = size[~known & ~shared].max(initial=0)
    core = (size > _CORE) & ~shared & (known | (size > worst / 2))

    side = np.sign(single) * (np.abs(single) > _EDGE)
    run = np.append(0, np.cumsum((np.diff(side) != 0) | ~same))
    found = nothing.copy()
    found[order] = (np.bincount(run, core)[run] > 0) & (side != 0)
    return found if found.mean() <= _MOST_SHARE else nothing


def artefacts_behind_gains(trials: Trials, variation: Variation, mean: Array) -> Mask:
    """With few repeats the curve follows an artefact, and wild gains then explain the rest.

    A response under a high gain goes the cell's usual way, or is in the other repeats too, more
    weakly. Only what does neither is taken for an artefact.
    """
    assert variation.deviations is not None
    lines = dataclasses.replace(variation, deviations=variation.deviations * [0, 1, 1])
    level = trials.value - trials.shift(lines)
    found = find_artefacts(trials, level - mean)
    own, place = level - trials.rest, trials.places()
    others = (np.bincount(place, own)[place] - own) / np.maximum(np.bincount(place)[place] - 1, 1)
    echo, power = (np.bincount(trials.trial, found * own * each) for each in (others, own))
    is_against = own * np.sum((mean - trials.rest) ** 3) < 0
    return found & is_against & (echo < _FAINTEST_ECHO * power)[trials.trial]
