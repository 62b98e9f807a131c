"""A first look at one cell: the floor under its bins' errors, its modes, and some rough draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from melanozoo.engines import Density, find_modes
from melanozoo.melanopsin.inference.cell import CellProblem
from melanozoo.melanopsin.inference.stan_data import (
    HIGHEST_FLOOR,
    Values,
    first_guess,
    noise_limits,
    stan_data,
    start_at,
)
from melanozoo.melanopsin.kinetics.mirror import lag_exchanged, mirrored
from melanozoo.model import Run, StanProblem
from melanozoo.population.interim import SEARCH_DEPTH, Pilot, pilot_draws
from melanozoo.stats.arrays import Array
from melanozoo.stats.laplace import Laplace
from melanozoo.stats.modes import NEGLIGIBLE_LOG_MASS, distinct, with_exchanges
from melanozoo.stats.residuals import measure_misfit

_NOISE = ("sigma", "raw_rho", "drift_sd")
_FIRST_FLOOR = 0.01  # of the response: enough that the fastest edge does not rule the search
_ODDS_FOR_FLOOR = 100
_HIDDEN_ERROR, _WIDEST_FLOOR = 4.0, 0.02


@dataclass(frozen=True)
class Survey:
    missed_sd: float
    modes: Sequence[Values]
    """Every variable at each, the largest first."""
    error: Array
    """Of the log values at the largest."""
    pilot: Pilot | None = None
    has_one_mode: bool = True


class _Search(NamedTuple):
    missed_sd: float
    problem: StanProblem
    density: Density
    modes: list[Laplace]
    values: list[Values]


def survey(cell: CellProblem, with_pilot: bool, run: Run) -> Survey:
    size = len(cell.usual_logs)
    if run.prior_only:
        return Survey(0.0, [first_guess(cell) | {"log_rate": cell.usual_logs}], np.zeros(size))
    found, pilot = _search(cell, SEARCH_DEPTH if with_pilot else NEGLIGIBLE_LOG_MASS), None
    if with_pilot:
        logs, weight = pilot_draws(found.problem, found.density, found.modes, "log_rate", run)
        ways = cell.relabellings  # so that the interim prior favours none of them
        pilot = Pilot(logs[:, ways].reshape(-1, size), weight.repeat(len(ways)))
    # The log values are the program's first coordinates.
    error = np.sqrt(np.diag(found.modes[0].covariance))[:size]
    return Survey(found.missed_sd, found.values, error, pilot, len(distinct(found.modes)) == 1)


def _search(cell: CellProblem, depth: float) -> _Search:
    """Drift would let a wrong curve match the fast edges and sit far from the rest. So the closest
    curve is found first, without drift, and what that surely misses becomes the floor: unless
    drift alone explains it as well, since a floor would then hide the drift and narrow the rates.
    """
    scheme, own, data, rig = cell.scheme, cell.binned, stan_data(cell, 0.0), first_guess(cell)

    def optimise(
        guesses: Sequence[Values], missed_sd: float, hold: tuple[str, ...] = ()
    ) -> _Search:
        given = data | ({"floor_sd": missed_sd} if hold else noise_limits(missed_sd, own.span))
        # Drift starts large: from below, the search can stall on a curve that has followed it.
        large = np.full_like(rig["drift_sd"], (3 * given["least_drift"] + given["drift_limit"]) / 4)
        starts = [start_at(given, at if hold else at | {"drift_sd": large}) for at in guesses]
        problem = StanProblem(scheme.program, given, starts, hold)
        density = Density(scheme.program, given)
        modes = find_modes(problem, density, NEGLIGIBLE_LOG_MASS if hold else depth)
        modes = modes if hold else with_exchanges(density, modes, scheme.exchangeable, depth)
        values = [rig | density.constrain(mode.centre) for mode in modes]
        return _Search(missed_sd, problem, density, modes, values)

    guesses = [rig | {"log_rate": guess} for guess in _rate_guesses(cell)]
    guesses = optimise(guesses, _FIRST_FLOOR * own.span, _NOISE).values
    closest = guesses[0]["curve"]
    guesses += mirrored(scheme, guesses[0]) + lag_exchanged(scheme, guesses[0])

    def sure_miss(variance: Array) -> float:
        miss, weights = own.bins.current - closest, (own.bins.count, np.ones(len(closest)))
        return max(measure_misfit(miss, variance, weight, 1).at_least for weight in weights)

    missed_sd = sure_miss(own.fast_variance)
    if not (sure_miss(own.most_fast_variance) and data["has_faults"]):
        return optimise(guesses, 0.0)
    if (wider_sd := _widened(cell, missed_sd)) > missed_sd:
        return optimise(guesses, wider_sd)
    floored = optimise(guesses, missed_sd)
    if missed_sd > HIGHEST_FLOOR * own.span:
        return floored
    drifting = optimise(guesses, 0.0)
    miss = own.bins.current - drifting.values[0]["curve"]
    missed = measure_misfit(miss, own.fast_variance, own.bins.count, own.span).rms
    needs_floor = floored.modes[0].log_mass - drifting.modes[0].log_mass > np.log(_ODDS_FOR_FLOOR)
    return floored if needs_floor or missed > 0.75 * HIGHEST_FLOOR else drifting


def _widened(cell: CellProblem, missed_sd: float) -> float:
    """Four or more states bend to hide most of their error, so what is left understates it."""
    if cell.scheme.states < 4 or cell.options.get("floor") != "auto":
        return missed_sd
    return min(_HIDDEN_ERROR * missed_sd, _WIDEST_FLOOR * cell.binned.span)


def _rate_guesses(cell: CellProblem) -> list[Array]:
    names = cell.scheme.names
    usual = dict(zip(names, np.exp(cell.usual_logs), strict=True))
    guesses = cell.scheme.guesses(usual, 0.3 / cell.binned.rise_s, cell.light)
    return [np.log([guess[name] for name in names]) for guess in guesses]
