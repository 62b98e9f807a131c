"""One cell: the search for its modes, its Stan problem, and the results of its draws."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from melanozoo.engines import Density, find_modes
from melanozoo.melanopsin.inference.stan_data import (
    CELL_TERMS,
    HIGHEST_FLOOR,
    CellProblem,
    Values,
    first_guess,
    noise_limits,
    stan_data,
    start_at,
)
from melanozoo.melanopsin.kinetics.derived import derived
from melanozoo.melanopsin.kinetics.photocycle import HALF, Photocycle, in_order
from melanozoo.melanopsin.kinetics.rates import lag_exchanged, mirrored
from melanozoo.melanopsin.recording.bins import BinnedCell
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.model import Prior, Run, StanProblem
from melanozoo.population.cell import CellResults
from melanozoo.population.interim import SEARCH_DEPTH, Pilot, pilot_draws
from melanozoo.stats.arrays import Array
from melanozoo.stats.criteria import block_log_densities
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


LEFT_OUT_UNIT = (
    "one block of consecutive bins within a sweep (bins are shortest just after the light "
    "changes), predicted from all the bins outside it"
)
_BINS_IN_UNIT, _UNITS_IN_ALL, _MOST_BINS_IN_UNIT = 2, 400, 8


class CellLikelihood(NamedTuple):
    terms: Array
    """(draw, left-out unit)"""
    total: Array
    """Of the bins and of the scatter within them, less a constant."""
    slow_power: Array
    """The mean sum of squares of the slowest third of the components, and their number."""


def bins_in_unit(cells: Sequence[BinnedCell]) -> int:
    bins = sum(len(cell.bins.count) for cell in cells)
    return int(np.clip(round(bins / _UNITS_IN_ALL), _BINS_IN_UNIT, _MOST_BINS_IN_UNIT))


def cell_likelihood(cell: BinnedCell, curve: Array, noise: Array, unit: int) -> CellLikelihood:
    """From the programs' `curve` and `noise`, by draw."""
    of_bands = noise[:, curve.shape[1] :] ** 2
    total = -(np.log(of_bands) + cell.scatter.power / of_bands) @ cell.scatter.count / 2
    terms, slow_power = [], np.zeros(2)
    for own, components in cell.blocks:
        rotation, variance = components.rotation, noise[:, own] ** 2
        rotated = (cell.bins.current[own] - curve[:, own]) @ rotation.T
        terms.append(block_log_densities(rotation, variance, rotated, np.arange(len(own)) // unit))
        scores, slow = rotated**2 / variance, max(1, len(own) // 3)
        total += np.linalg.slogdet(rotation)[1]
        total -= (np.log(2 * np.pi * variance) + scores).sum(axis=1) / 2
        slow_power += scores[:, :slow].sum(axis=1).mean(), slow
    return CellLikelihood(np.hstack(terms), total, slow_power)


def log_likelihood_group(cells: Sequence[BinnedCell], terms: Array) -> xr.Dataset:
    """From every cell's terms (chain, draw, left-out unit)."""
    places, unit = [], bins_in_unit(cells)
    for cell in cells:
        for own in cell.block_places:
            samples = np.bincount(np.arange(len(own)) // unit, cell.bins.count[own])
            places.append([cell.bins.sweep[own[::unit]], cell.bins.start_s[own[::unit]], samples])
    sweep, start_s, samples = np.hstack(places)
    return xr.Dataset(
        {"current": (("chain", "draw", "block"), terms)},
        coords={
            "block": np.arange(len(sweep)),
            "block_sweep": ("block", sweep.astype(int)),
            "block_start_s": ("block", start_s),
            "block_samples": ("block", samples.astype(int)),
        },
    )


_STATES_THAT_JUMP = 4
_EASY_ACCEPT, _USUAL_ACCEPT = 0.7, 0.9
_JUMPING_ACCEPT = 0.99  # the ends of the ridges are far stiffer than their middles


@dataclass(frozen=True)
class SurveyedCell:
    cell: CellProblem
    survey: Survey
    pulse: Stretches
    """Which the peak and the time constants refer to."""
    bins_in_unit: int
    prior_only: bool

    @property
    def is_nearly_normal(self) -> bool:
        is_plain = self.cell.scheme.program == "melanopsin_single"
        return is_plain and self.survey.has_one_mode and not self.survey.missed_sd

    def problem(self, priors: Sequence[Prior], run: Run) -> StanProblem:
        cell, scheme = dataclasses.replace(self.cell, value_priors=priors), self.cell.scheme
        data = stan_data(cell, self.survey.missed_sd, self.prior_only)
        # Under every name, or a mode that touches its renamed twin would count twice.
        starts = [
            start_at(data, mode | {"log_rate": mode["log_rate"][way]})
            for mode in self.survey.modes
            for way in cell.relabellings
        ]
        accept = _EASY_ACCEPT if self.is_nearly_normal else _USUAL_ACCEPT
        plain = StanProblem(
            scheme.program, data, starts, target_accept=accept, watch=(*CELL_TERMS, "log_rate")
        )
        if not isinstance(scheme, Photocycle) or not self._has_ridges:
            return plain
        return dataclasses.replace(
            plain,
            data=data | {"beside": scheme.beside},
            starts=[at | {"raw_log_rate": scheme.in_totals(at["log_rate"])} for at in starts],
            target_accept=_JUMPING_ACCEPT,
            jumps=True,
        )

    @property
    def _has_ridges(self) -> bool:
        """Several intensities pin a cell down, and NUTS alone is then the faster."""
        scheme = self.cell.scheme
        return scheme.states >= _STATES_THAT_JUMP and not (HALF in scheme.names or self.prior_only)

    def results(self, variables: Mapping[str, Array]) -> CellResults:
        cell, shape = self.cell, variables["log_rate"].shape[:2]
        logs = in_order(cell.scheme, cell.relabellings, variables["log_rate"])
        rig = {
            name: variables[name].reshape(*shape, -1) for name in CELL_TERMS if name in variables
        }
        values, step_s = np.exp(logs)[:, :, None], np.array([cell.binned.step_s])
        reported = rig | derived(cell.scheme, values, rig.get("gain", 1.0), self.pulse, step_s)
        if self.prior_only:
            return CellResults(logs, reported)
        curve, noise = (np.concatenate(variables[name]) for name in ("curve", "noise"))
        found = cell_likelihood(cell.binned, curve, noise, self.bins_in_unit)
        carried = {name: getattr(found, name).reshape(*shape, -1) for name in ("terms", "total")}
        averaged = {"curve": curve.mean(axis=0), "slow_power": found.slow_power[None]}
        return CellResults(logs, reported, carried, averaged)
