"""A program's log density on Stan's unconstrained scale, and its modes.

That scale is the same on both engines. The embedded one always evaluates it here, because CmdStan
would start a process for every gradient.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from melanozoo.engines import embedded
from melanozoo.engines.interface import Nuts, StanDraws, Values, group_columns
from melanozoo.engines.programs import program_path, sample_stan
from melanozoo.errors import SamplingError
from melanozoo.model import Run, StanProblem
from melanozoo.stats.arrays import Array, Mask
from melanozoo.stats.modes import NEGLIGIBLE_LOG_MASS, Laplace, distinct, optimise

_SCATTERS = (1.0, 0.5, 0.25, 0.1, 0.0)


class Density:
    def __init__(self, program: str | Path, data: Values) -> None:
        self._path, self._data = program_path(program), data
        with embedded.stan_errors(self._path):
            self._model = embedded.bind(self._path, data)

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The log density, Jacobian included, and its gradient."""
        try:
            height, gradient = self._model.log_prob_grad(point)
        except RuntimeError:
            height, gradient = -np.inf, point * np.nan
        return (height if np.isfinite(height + gradient.sum()) else -np.inf), gradient

    def heights(self, points: Array) -> Array:
        return np.array([self(point)[0] for point in points])

    def gradient_squares(self, points: Array) -> Array:
        """The sum of the gradients' outer products. Over draws, its mean is the mean curvature."""
        gradients = np.nan_to_num([self(point)[1] for point in points], posinf=0, neginf=0)
        return gradients.T @ gradients

    @cached_property
    def parameters(self) -> set[str]:
        return {name.split("[")[0] for name in self._model.constrained_names}

    def unconstrain(self, values: Values) -> Array:
        with embedded.stan_errors(self._path):
            return embedded.unconstrain(self._model, values)

    def unconstrain_draws(self, variables: Values, empty: Values) -> Array:
        """(chain, draw, coordinate). `empty` has the parameters of size 0, which draws lack."""
        shape = variables[next(iter(self.parameters))].shape[:2]
        # As lists, since they travel as JSON.
        columns = {name: np.concatenate(variables[name]).tolist() for name in self.parameters}
        absent = {name: np.asarray(value).tolist() for name, value in empty.items()}
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        points = [self._model.unconstrain(absent | row) for row in rows]
        return np.reshape(points, (*shape, -1))

    def constrain(self, point: Array) -> dict[str, Array]:
        """Every variable there. stanli gives them only as a draw, so take one that stays put."""
        still = {"adapt_engaged": False, "step_size": 1e-300, "max_depth": 1, "metric": "unit_e"}
        with embedded.stan_errors(self._path):
            fit = self._model.sample(chains=1, warmup=0, samples=1, inits=point, refresh=0, **still)
        return group_columns(fit.names, fit.draws()[0, 0])

    def walk(
        self, points: Array, length: int, nuts: Nuts, step: float, seed: int
    ) -> tuple[list[str], Array]:
        with embedded.stan_errors(self._path):
            return embedded.walk(self._model, points, length, nuts, step, seed)

    def sample(self, run: Run, inits: Sequence[Values], nuts: Nuts) -> StanDraws:
        """On the run's engine. The embedded one need not bind the data again."""
        if run.engine != "embedded":
            return sample_stan(self._path, self._data, run, inits, nuts)
        with embedded.stan_errors(self._path):
            return embedded.sample_bound(self._model, run, inits, nuts)

    def coordinates(self, names: Iterable[str], start: Values) -> Mask:
        """Which coordinates belong to these parameters."""
        point = self.unconstrain(start)
        moved = self.constrain(point + 1e-3)
        own = {name: moved[name] for name in self.parameters & set(names)}
        return self.unconstrain({**start, **own}) != point

    def scattered(self, mode: Laplace, count: int, rng: np.random.Generator) -> list[Array]:
        """Draws from the approximation, each pulled in until the posterior allows it."""
        points = []
        for z in rng.standard_normal((count, len(mode.centre))):
            for scatter in _SCATTERS:
                point = mode.centre + scatter * mode.spread @ z
                if self(point)[0] > mode.height - 10 - z @ z:
                    break
            points.append(point)
        return points


def find_modes(
    problem: StanProblem, density: Density | None = None, depth: float = NEGLIGIBLE_LOG_MASS
) -> list[Laplace]:
    """The modes above the problem's starts that hold any mass, the largest first."""
    density = density or Density(problem.program, problem.data)
    if problem.variances is not None:
        centre = density.unconstrain(problem.starts[0])
        return [Laplace(centre, np.diag(problem.variances**0.5), density(centre)[0])]
    free = ~density.coordinates(problem.hold, problem.starts[0]) if problem.hold else None
    with np.errstate(all="ignore"):
        optima = [optimise(density, density.unconstrain(start), free) for start in problem.starts]
    if not (found := [summit for summit in optima if summit is not None]):
        raise SamplingError(
            "The model gives these data no probability at any starting point. "
            "Check the data's units, and any priors that you gave."
        )
    return distinct(found, depth)
