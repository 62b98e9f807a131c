"""Chains that go on from where they stopped, for as long as they have not mixed."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from melanozoo.engines.interface import Chains, Nuts, StanDraws, Values, end_to_end
from melanozoo.model import Run
from melanozoo.stats.mixing import Mixing, smallest_bfmi


@dataclass
class NutsChains:
    sample: Callable[[Run, Sequence[Values], Nuts], StanDraws]
    inits: Sequence[Values]
    nuts: Nuts
    run: Run
    retuning: int = 0
    """Iterations before each later part, where the first's warm-up may have replaced the metric.
    With none, the first part's step size is kept."""
    _parts: list[StanDraws] = field(default_factory=list, init=False)

    def extended(self, draws: int) -> StanDraws:
        run = dataclasses.replace(self.run, draws=draws)
        self._parts.append(last := self.sample(run, self.inits, self.nuts))
        self.inits, self.run = ends(self.inits, last), run.stage(1, 0).reseeded(104)
        if self.retuning:
            self.run = dataclasses.replace(self.run, warmup=min(run.warmup, self.retuning))
        else:
            step_size = float(last.stats["step_size"].median())
            self.nuts = dataclasses.replace(self.nuts, step_size=step_size)
        return end_to_end(self._parts)


def ends(inits: Sequence[Values], draws: StanDraws) -> list[Values]:
    """Where the chains that began at these are now. A parameter of size 0 has no draws."""
    found = draws.variables
    return [
        {name: found[name][chain, -1] if name in found else own for name, own in start.items()}
        for chain, start in enumerate(inits)
    ]


MOST_PARTS = 4
_FEWEST_DRAWS = 2000
HOPELESS_R_HAT = 1.1
MARGIN = 0.9  # derived quantities are judged too


def is_a_trial(run: Run) -> bool:
    """So short a run cannot converge, and is not extended."""
    return run.chains < 2 or run.chains * run.draws < _FEWEST_DRAWS


def sample_until_mixed(chains: Chains, watched: Sequence[str], run: Run) -> StanDraws:
    draws = chains.extended(run.draws)
    for parts in range(2, MOST_PARTS + 1):
        if is_a_trial(run) or not (watched and _would_gain(draws, watched)):
            break
        run.say("The chains have not mixed yet, and run on.")
        draws = _thinned(chains.extended(run.draws), parts)
    return draws


def _thinned(draws: StanDraws, thin: int) -> StanDraws:
    variables = {name: values[:, ::thin].copy() for name, values in draws.variables.items()}
    stats = draws.stats.isel(draw=slice(None, None, thin)).copy(deep=True)
    stats.attrs |= {"thin": thin, "e_bfmi": smallest_bfmi(draws.stats)}
    diverging = draws.stats["diverging"].to_numpy()
    stats["diverging"][:] = diverging.reshape(len(diverging), -1, thin).any(axis=-1)
    return StanDraws(variables, stats, draws.mode_shares)


def _would_gain(draws: StanDraws, watched: Sequence[str]) -> bool:
    kept = [draws.variables[name] for name in watched if name in draws.variables]
    values = np.dstack([x.reshape(*x.shape[:2], -1) for x in kept])
    mixing = Mixing.of(np.moveaxis(values, -1, 0))
    is_done = mixing.passes(MARGIN, draws.stats.attrs.get("mode_r_hat", 1))
    return not is_done and mixing.largest_r_hat < HOPELESS_R_HAT
