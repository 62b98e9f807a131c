"""The first stage: one cell, sampled alone for as long as it needs."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from melanozoo.engines import StanDraws, start_chains
from melanozoo.engines.chains import HOPELESS_R_HAT, MOST_PARTS, is_a_trial
from melanozoo.model import Prior, Run, StanProblem
from melanozoo.population.hierarchy import LogNormals
from melanozoo.stats.arrays import Array
from melanozoo.stats.mixing import MIN_ESS, Mixing

FIRST_ESS = 1.4 * MIN_ESS
"""Of a cell's own draws: resampling usually leaves the verdict's number of those."""

_FIRST_SHARE, _FEWEST_DRAWS = 0.35, 700
_QUICK_WARMUP, _USUAL_WARMUP = 40, 160
_FEW_DIVERGENT, _POOR_SHARE = 0.003, 0.1
_USUAL_ACCEPT, _CAREFUL_ACCEPT = 0.9, 0.97


Arrays = Mapping[str, Array]


@dataclass(frozen=True)
class CellResults:
    """Arrays (chain, draw, element, ...). A population joins its cells' along the elements."""

    log_values: Array
    """(chain, draw, value): all that the population sees."""
    reported: Arrays
    """The posterior's variables, on which convergence is judged."""
    carried: Arrays = field(default_factory=dict)
    """Whatever else must come along with a draw, such as its log likelihood."""
    averaged: Arrays = field(default_factory=dict)
    """Means over the draws, of what is too large to carry."""


class Cell(Protocol):
    """What a family provides. It travels to a worker, so it holds one cell's data alone."""

    def problem(self, priors: Sequence[Prior], run: Run) -> StanProblem:
        """With these priors on its values, and a start in each of its modes."""

    def results(self, variables: Arrays) -> CellResults:
        """From any draws of that problem."""

    @property
    def is_nearly_normal(self) -> bool:
        """Whether the curvature at its mode may be tried as the metric, with a short warm-up."""


@dataclass(frozen=True)
class CellSample:
    results: CellResults
    prior: LogNormals
    divergent: int
    mode_r_hat: float
    jumps: bool

    @property
    def size(self) -> int:
        return self.results.log_values[..., 0].size

    @cached_property
    def mixing(self) -> dict[str, Mixing]:
        """Of each reported variable's scalars."""
        arrays = [x.reshape(*x.shape[:2], -1) for x in self.results.reported.values()]
        every = np.array(Mixing.of(np.moveaxis(np.dstack(arrays), -1, 0)))
        parts = np.hsplit(every, np.cumsum([x.shape[2] for x in arrays[:-1]]))
        return {name: Mixing(*own) for name, own in zip(self.results.reported, parts, strict=True)}

    @cached_property
    def ess_of_values(self) -> float:
        """In the bulk of the slowest, and no more than the draws."""
        ess = Mixing.of(np.moveaxis(self.results.log_values, -1, 0)).ess_bulk
        return float(np.fmin.reduce(ess, initial=self.size))

    @property
    def overall(self) -> Mixing:
        return Mixing(*np.hstack(list(self.mixing.values())))

    def joined(self, other: CellSample) -> CellSample:
        """With further draws under the same prior."""
        one, two, share = self.results, other.results, self.size / (self.size + other.size)
        results = CellResults(
            np.hstack([one.log_values, two.log_values]),
            {name: np.hstack([x, two.reported[name]]) for name, x in one.reported.items()},
            {name: np.hstack([x, two.carried[name]]) for name, x in one.carried.items()},
            {
                name: share * x + (1 - share) * two.averaged[name]
                for name, x in one.averaged.items()
            },
        )
        worst = max(self.mode_r_hat, other.mode_r_hat)
        return CellSample(
            results, self.prior, self.divergent + other.divergent, worst, self.jumps or other.jumps
        )


def sample_cell(cell: Cell, prior: LogNormals, wanted_ess: float, run: Run) -> CellSample:
    """Its chains run on until they agree, and every variable has so many effective draws."""
    is_trial, total = is_a_trial(run), run.chains * run.draws
    if cell.is_nearly_normal and run.chains >= 4:  # each chain costs a warm-up
        run = dataclasses.replace(run, chains=run.chains // 2, draws=total // (run.chains // 2))
    first = _FIRST_SHARE * total * wanted_ess / FIRST_ESS
    length = min(run.draws, round(max(first, _FEWEST_DRAWS) / run.chains))
    for problem, warmup in _attempts(cell, cell.problem(prior.priors(), run), run):
        chains = start_chains(problem, dataclasses.replace(run, warmup=warmup, draws=length))
        sample = _sample_of(cell, prior, draws := chains.extended(length))
        is_smooth = sample.divergent <= _FEW_DIVERGENT * sample.size
        if is_trial or (is_smooth and sample.overall.least_ess > _POOR_SHARE * sample.size):
            break
    while not is_trial:
        more = int(min(_shortfall(sample, wanted_ess) * length, MOST_PARTS * run.draws - length))
        if more < 1 or (length >= run.draws and sample.overall.largest_r_hat > HOPELESS_R_HAT):
            break
        draws, length = chains.extended(more), length + more
        if "mode_r_hat" in draws.stats.attrs:  # the modes were joined anew, in better proportions
            sample = _sample_of(cell, prior, draws)
        else:
            sample = sample.joined(_sample_of(cell, prior, draws.last(more)))
    return sample


def _attempts(cell: Cell, problem: StanProblem, run: Run) -> list[tuple[StanProblem, int]]:
    """With their warm-ups, the cheapest first."""
    if problem.jumps:
        return [(problem, run.warmup)]
    usual = dataclasses.replace(problem, target_accept=max(problem.target_accept, _USUAL_ACCEPT))
    careful = dataclasses.replace(problem, jumps=True, target_accept=_CAREFUL_ACCEPT)
    ladder = [(problem, _QUICK_WARMUP), (usual, _USUAL_WARMUP), (careful, run.warmup // 2)]
    return [(own, min(run.warmup, warmup)) for own, warmup in ladder[not cell.is_nearly_normal :]]


def _shortfall(sample: CellSample, wanted_ess: float) -> float:
    """How much longer the chains should run, as a share of their length."""
    mixing = sample.overall
    if mixing.passes(MIN_ESS / wanted_ess, sample.mode_r_hat):
        return 0.0
    return float(np.clip(1.1 * wanted_ess / mixing.least_ess - 1, 0.2, 0.6))


def _sample_of(cell: Cell, prior: LogNormals, draws: StanDraws) -> CellSample:
    found = cell.results(draws.variables)
    # Single precision halves the memory of a thousand cells.
    reported, carried = (
        {name: values.astype(np.float32) for name, values in arrays.items()}
        for arrays in (found.reported, found.carried)
    )
    return CellSample(
        dataclasses.replace(found, reported=reported, carried=carried),
        prior,
        int(draws.stats["diverging"].sum()),
        float(draws.stats.attrs.get("mode_r_hat", 1)),
        "jumps" in draws.stats.attrs,
    )
