"""The whole fit: the cells, the population, and more draws of whichever falls short."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np
import xarray as xr

from melanozoo.engines import sample_posterior, start_chains
from melanozoo.engines.chains import MOST_PARTS, is_a_trial
from melanozoo.engines.interface import Chains
from melanozoo.model import Run, Stages, StanProblem
from melanozoo.population.cell import FIRST_ESS, Cell, CellSample, sample_cell
from melanozoo.population.convergence import further_ess
from melanozoo.population.hierarchy import Hierarchy, LogNormals
from melanozoo.population.interim import WIDER_SD, Pilot, interim_priors
from melanozoo.population.joint import Candidates, Joint, Population
from melanozoo.population.second_stage import (
    Evidence,
    evidence_of,
    population_problem,
    prior_problem,
)
from melanozoo.population.spreading import CellWorkers
from melanozoo.stats.arrays import Array, spread_over
from melanozoo.stats.mixing import Mixing

_CELLS_SHARE = 0.85  # of the progress
_SHORTER_LOOK, _MOST_LOOKS = 8, 3
_TOO_WIDE, _FEW_THAT_COUNT, _FLATTER = 1.8, 0.1, 1.5
_SCOUTS = 40


class FirstStage(NamedTuple):
    samples: list[CellSample]
    problem: StanProblem
    """The second stage that they lead to, with its chains and their draws so far."""
    chains: Chains
    draws: int


def first_stage(
    hierarchy: Hierarchy,
    cells: Sequence[Cell],
    pilots: Sequence[Pilot],
    workers: CellWorkers,
    run: Run,
) -> FirstStage:
    priors, rough_sd = interim_priors(hierarchy, pilots)
    wanted, again = dict(enumerate(priors)), set[int]()
    samples: dict[int, CellSample] = {}
    evidence: dict[int, Evidence] = {}
    length = 0 if is_a_trial(run) else max(run.draws // _SHORTER_LOOK, 1)

    def sample(under: Mapping[int, LogNormals], part: Run, done: str) -> None:
        tasks = {i: functools.partial(_sample_and_evidence, cells[i], under[i]) for i in under}
        for cell, found in workers.each(tasks, part, done).items():
            samples[cell], evidence[cell] = found

    def second_stage(of: Hierarchy, part: Run) -> tuple[StanProblem, Chains]:
        problem = population_problem(of, [evidence[cell] for cell in sorted(evidence)], rough_sd)
        return problem, start_chains(problem, part.reseeded(111))

    scouts = _scouts(hierarchy)
    if length and 2 * len(scouts) < len(cells):
        share = _CELLS_SHARE * len(scouts) / len(cells)
        sample({cell: wanted.pop(cell) for cell in scouts}, run.stage(0, share), "sampled first")
        few = dataclasses.replace(hierarchy, cell_group=hierarchy.cell_group[scouts])
        look = Candidates(few, second_stage(few, run.stage(share, 0))[1].extended(length), run)
        wanted = {cell: look.prediction(hierarchy.cell_group[cell], WIDER_SD) for cell in wanted}
        run = run.stage(share, 1 - share)
    for looks_left in reversed(range(_MOST_LOOKS + 1)):
        sample(wanted, run.stage(0, _CELLS_SHARE), "sampled")
        problem, chains = second_stage(hierarchy, run.stage(_CELLS_SHARE, 1 - _CELLS_SHARE))
        in_order = [samples[cell] for cell in range(len(cells))]
        if not (length and looks_left):
            return FirstStage(in_order, problem, chains, 0)
        look = Candidates(hierarchy, chains.extended(length), run)
        if not (wanted := _astray(hierarchy, in_order, evidence, look, again)):
            break
        run.say(f"Sampling again, in {len(wanted):,} of {len(cells):,} cells that lie far out.")
        run, again = run.stage(1, 0), again | {*wanted}
    return FirstStage(in_order, problem, chains, length)


def _scouts(hierarchy: Hierarchy) -> list[int]:
    """Cells of every group, whose draws predict the rest better than all the pilots do."""
    group = hierarchy.cell_group
    members = [np.flatnonzero(group == own) for own in range(len(hierarchy.groups))]
    counts = [max(2, round(_SCOUTS * len(own) / len(group))) for own in members]
    chosen = [own[spread_over(len(own), count)] for own, count in zip(members, counts, strict=True)]
    return sorted(np.concatenate(chosen).tolist())


def _astray(
    hierarchy: Hierarchy,
    samples: Sequence[CellSample],
    evidence: Mapping[int, Evidence],
    look: Candidates,
    again: Set[int],
) -> dict[int, LogNormals]:
    """Better interim priors. A cell far from the others is first given a wide one, and the
    population may then pull it to where it has no draws."""
    found = {}
    for cell in np.flatnonzero(~hierarchy.is_lone[hierarchy.cell_group]).tolist():
        sample, prior = samples[cell], look.prediction(hierarchy.cell_group[cell])
        could_gain = cell in again or (sample.prior.sd > _TOO_WIDE * prior.sd).any()
        if could_gain and look.efficiency(cell, sample) < _FEW_THAT_COUNT:
            found[cell] = _with_the_same_pull(prior, evidence[cell].mean_under(prior))
    return found


def _with_the_same_pull(prior: LogNormals, place: Array) -> LogNormals:
    """But flatter, since a far cell moves with every change in the sd between cells."""
    return LogNormals(place - _FLATTER**2 * (place - prior.centre), _FLATTER * prior.sd)


def _sample_and_evidence(cell: Cell, prior: LogNormals, run: Run) -> tuple[CellSample, Evidence]:
    sample = sample_cell(cell, prior, FIRST_ESS, run)
    draws = np.concatenate(sample.results.log_values)
    return sample, evidence_of(draws, prior, sample.ess_of_values)


_MARGIN = 0.8  # what is derived from the population is judged too
# Of many cells, a few fall short by chance every time. They are cheap, and get more iterations.
_USUAL_ITERATIONS, _MOST_ITERATIONS, _STRAGGLERS = 3, 8, 0.05
_GUIDE = """\
This population is fitted in two stages (Lunn et al. 2013, doi:10.1111/rssc.12007).

1. Each `cell-` folder samples one cell under a lognormal interim prior, which is in its data.
2. `population` samples the groups' means and the sds between cells. Its data hold what each cell
   says of its log values: a mixture of normals, fitted to draws of step 1 and divided by the
   interim prior. So it runs without step 1. Export again if a cell's data or program change.

The values are, in order: {values}. The mean of group `g`, in logs, is `solution_mean[solution[g]]`.
The groups are, in order: {groups}. A group of one cell is not among them, since its mean is
integrated out.

`melanozoo fit` goes on to correct the mixtures by the cells' own draws, and to resample each cell's
draws given the population. These files do neither.
"""


def fit_population(
    hierarchy: Hierarchy,
    cells: Sequence[Cell],
    pilots: Sequence[Pilot],
    workers: CellWorkers,
    run: Run,
) -> Joint:
    first = first_stage(hierarchy, cells, pilots, workers, run)
    samples, chains = first.samples, first.chains
    candidates = Candidates(hierarchy, chains.extended(run.draws - first.draws), run)
    joint = candidates.joined(samples)
    parts, iteration = 1, 0
    while not is_a_trial(run):
        scalars = np.moveaxis(joint.population.scalars, -1, 0)
        # First, since repeats among the population's draws make every cell look short of draws.
        if parts < MOST_PARTS and not Mixing.of(scalars).passes(_MARGIN):
            run.say("The population's chains have not mixed yet, and run on.")
            candidates, parts = Candidates(hierarchy, chains.extended(run.draws), run), parts + 1
        else:
            wanted, iteration = further_ess(joint), iteration + 1
            are_few = len(wanted) <= _STRAGGLERS * len(cells)
            if not wanted or iteration > (_MOST_ITERATIONS if are_few else _USUAL_ITERATIONS):
                break
            run.say(
                f"Sampling on, in {len(wanted):,} of {len(cells):,} cells that need more draws."
            )
            tasks = {
                cell: functools.partial(sample_cell, cells[cell], samples[cell].prior, ess)
                for cell, ess in wanted.items()
            }
            for cell, more in workers.each(tasks, run.stage(1, 0), "sampled on").items():
                samples[cell] = samples[cell].joined(more)
        joint = candidates.joined(samples)
    return joint


def both_stages(
    hierarchy: Hierarchy,
    cells: Mapping[str, Cell],
    pilots: Sequence[Pilot],
    workers: CellWorkers,
    run: Run,
) -> Stages:
    """For an export. The second stage's data are the first's results, so the cells are sampled."""
    priors, second = [hierarchy.of_any_cell] * len(cells), prior_problem(hierarchy)
    if not run.prior_only:
        samples, second, *_ = first_stage(hierarchy, list(cells.values()), pilots, workers, run)
        priors = [sample.prior for sample in samples]
    problems = {
        f"cell-{label}": cell.problem(prior.priors(), run)
        for (label, cell), prior in zip(cells.items(), priors, strict=True)
    }
    has_mean = ~hierarchy.is_lone | run.prior_only
    groups = [name for name, own in zip(hierarchy.groups, has_mean, strict=True) if own]
    guide = _GUIDE.format(values=", ".join(hierarchy.names), groups=", ".join(groups) or "none")
    return Stages(problems | {"population": second}, guide)


def sample_prior(hierarchy: Hierarchy, run: Run) -> tuple[Population, xr.Dataset, Array]:
    """The population, its `sample_stats`, and the cells' log values (chain, draw, cell, value)."""
    draws, groups = sample_posterior(prior_problem(hierarchy), run), len(hierarchy.groups)
    every = np.arange(run.chains * run.draws).reshape(run.chains, -1)
    population = Population.of(draws.variables, groups, np.arange(groups)).take(every)
    centre = population.log_mean[:, :, hierarchy.cell_group]
    root = np.linalg.cholesky(population.covariance).swapaxes(-1, -2)
    return population, draws.stats, centre + run.rng(113).standard_normal(centre.shape) @ root
