"""Several reversible-jump chains, run for as long as they need."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats

from melanozoo.calcium.inference.rjmcmc import StepSampler
from melanozoo.calcium.inference.step_prior import StepPrior
from melanozoo.calcium.recording.trains import Trains, time_bins
from melanozoo.calcium.renewal.curves import Steps
from melanozoo.calcium.renewal.process import Renewal
from melanozoo.engines.workers import run_chains
from melanozoo.model import Priors, Run
from melanozoo.stats.arrays import Array

_FIRST_THIN = (5, 50)
_SPIKES_PER_ITERATION = 25
_MOST_THIN = 1000
_WANTED_ESS_SHARE = 0.055


@dataclass(frozen=True)
class Chain:
    sampler: StepSampler
    draws: list[Renewal[Steps]]


def sample_chains(
    trains: Trains, prior: StepPrior, priors: Priors, run: Run, thin: int | None
) -> tuple[list[Chain], int]:
    """The chains, and the iterations between draws: `thin`, or else doubled until they mix."""
    fewest, most = _FIRST_THIN
    between = thin or min(fewest + trains.spikes.size // _SPIKES_PER_ITERATION, most)

    def begin(index: int, rng: np.random.Generator, progress: Callable[[float], None]) -> Chain:
        sampler = StepSampler(trains, prior, priors, rng, run.prior_only)
        sampler.warm_up(run.warmup * between)
        return _extend(Chain(sampler, []), run.draws, between, progress)

    chains = run_chains(begin, run)
    while not thin and 2 * between <= _MOST_THIN and not _mixed(trains, chains):
        between *= 2
        halved = [Chain(chain.sampler, chain.draws[::-2][::-1]) for chain in chains]
        chains = run_chains(functools.partial(_resume, halved, run.draws, between), run)
    return chains, between


def _resume(
    chains: list[Chain],
    draws: int,
    thin: int,
    index: int,
    _: np.random.Generator,
    progress: Callable[[float], None],
) -> Chain:
    """A sampler carries its own generator, so it goes on with fresh random numbers."""
    return _extend(chains[index], draws, thin, progress)


def _extend(chain: Chain, draws: int, thin: int, progress: Callable[[float], None]) -> Chain:
    while len(chain.draws) < draws:
        chain.sampler.advance(thin)
        chain.draws.append(chain.sampler.state)
        if len(chain.draws) % 100 == 0:
            progress(len(chain.draws) / draws)
    return chain


def changes_in(bins: Array, steps: Steps) -> Array:
    """1 for each time bin that holds a change, else 0."""
    changed = np.zeros(bins.size - 1)
    changed[bins[1:-1].searchsorted(steps.edges[1:-1])] = 1
    return changed


def _mixed(trains: Trains, chains: Sequence[Chain]) -> bool:
    """Judged on quantities that keep their meaning whatever the number of changes."""
    bins, times = time_bins(trains.window, trains.spikes.size)

    def watch(draw: Renewal[Steps]) -> Array:
        scalars = draw.intensity.heights.size, draw.shape, draw.refractory
        return np.concatenate([scalars, draw.intensity.at(times), changes_in(bins, draw.intensity)])

    watched = np.array([[watch(draw) for draw in chain.draws] for chain in chains])
    watched = watched[..., np.ptp(watched, axis=(0, 1)) > 0]
    axes = {"chain_axis": 0, "draw_axis": 1}
    total = watched.shape[0] * watched.shape[1]
    bulk = array_stats.ess(watched, method="bulk", **axes)
    if bulk.min(initial=total) < _WANTED_ESS_SHARE * total:
        return False
    tail = array_stats.ess(watched, method="tail", prob=(0.05, 0.95), **axes)
    if tail.min(initial=total) < _WANTED_ESS_SHARE * total:
        return False
    # Few draws have a high R-hat by chance, however well they mix.
    return len(chains) < 2 or bool((array_stats.rhat(watched, **axes) < 1.008 + 12 / total).all())
