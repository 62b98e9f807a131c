"""States that can swap names are put in order: the first listed is left the fastest."""

from __future__ import annotations

import dataclasses

import numpy as np

from melanozoo.melanopsin.kinetics.photocycle import Photocycle, odds_name
from melanozoo.melanopsin.kinetics.rates import Scheme
from melanozoo.model import Priors
from melanozoo.stats.arrays import Array, Indices


def relabellings(scheme: Scheme, priors: Priors) -> Indices:
    """(way, name): the orders of the values that give one posterior density, as it stands first."""
    found = [list(range(len(scheme.names)))]
    if not isinstance(scheme, Photocycle):
        return np.array(found)
    for new in scheme.diagram.swaps():
        renamed = {odds_name(state): odds_name(other) for state, other in new.items()}
        for rate in scheme.rates:
            moved = dataclasses.replace(rate, source=new[rate.source], target=new[rate.target])
            renamed[rate.name] = moved.name
        names = [renamed.get(name, name) for name in scheme.names]
        if all(priors[a] == priors[b] for a, b in zip(names, scheme.names, strict=True)):
            found.append([scheme.names.index(name) for name in names])
    return np.array(found)


def in_order(scheme: Scheme, ways: Indices, log_rate: Array) -> Array:
    """Log rates (..., name), each set under the one of these relabellings that puts it in order."""
    if len(ways) == 1 or not isinstance(scheme, Photocycle):
        return log_rate
    exits = -np.diagonal(scheme.flow, axis1=1, axis2=2)
    leaving = np.exp(log_rate[..., ways[:, : len(exits)]]) @ exits
    places = ways[np.argmin(np.log(leaving + 1e-300) @ np.arange(scheme.states), axis=-1)]
    return np.take_along_axis(log_rate, places, -1)
