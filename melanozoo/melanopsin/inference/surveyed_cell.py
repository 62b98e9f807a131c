"""One cell: the search for its modes, its Stan problem, and the results of its draws."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from melanozoo.engines import Density, find_modes
from melanozoo.melanopsin.inference import stan_data as stan
from melanozoo.melanopsin.inference.stan_data import CELL_TERMS, HIGHEST_FLOOR, CellProblem, Values
from melanozoo.melanopsin.kinetics.derived import derived
from melanozoo.melanopsin.kinetics.photocycle import HALF, Photocycle, exchangeable, in_order
from melanozoo.melanopsin.kinetics.rates import Scheme
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.model import Prior, Run, StanProblem
from melanozoo.population.cell import CellResults
from melanozoo.population.interim import SEARCH_DEPTH, Pilot, pilot_draws
from melanozoo.stats.arrays import Array
from melanozoo.stats.criteria import block_log_densities
from melanozoo.stats.modes import NEGLIGIBLE_LOG_MASS, Laplace, distinct, with_exchanges
from melanozoo.stats.residuals import measure_misfit

_NOISE = ("sigma", "raw_rho", "drift_sd")
_FIRST_FLOOR = 0.01  # of the response: enough that the fastest edge does not rule the search
_ODDS_FOR_FLOOR = 100
_HIDDEN_ERROR, _WIDEST_FLOOR = 4.0, 0.02
_STATES_THAT_JUMP = 4
_EASY_ACCEPT, _USUAL_ACCEPT = 0.7, 0.9
_JUMPING_ACCEPT = 0.99  # the ends of the ridges are far stiffer than their middles


@dataclass(frozen=True)
class Survey:
    """A first look at a cell: the floor under its bins' errors, its modes, some rough draws."""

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
        return Survey(0.0, [stan.first_guess(cell) | {"log_rate": cell.usual_logs}], np.zeros(size))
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
    scheme, own, data, rig = (
        cell.scheme,
        cell.binned,
        stan.stan_data(cell, 0.0),
        stan.first_guess(cell),
    )

    def optimise(
        guesses: Sequence[Values], missed_sd: float, hold: tuple[str, ...] = ()
    ) -> _Search:
        given = data | ({"floor_sd": missed_sd} if hold else stan.noise_limits(missed_sd, own.span))
        # Drift starts large: from below, the search can stall on a curve that has followed it.
        large = np.full_like(rig["drift_sd"], (3 * given["least_drift"] + given["drift_limit"]) / 4)
        starts = [stan.start_at(given, at if hold else at | {"drift_sd": large}) for at in guesses]
        problem = StanProblem(scheme.program, given, starts, hold)
        density = Density(scheme.program, given)
        modes = find_modes(problem, density, NEGLIGIBLE_LOG_MASS if hold else depth)
        modes = modes if hold else with_exchanges(density, modes, exchangeable(scheme), depth)
        values = [rig | density.constrain(mode.centre) for mode in modes]
        return _Search(missed_sd, problem, density, modes, values)

    rates = scheme.guesses(scheme.by_name(np.exp(cell.usual_logs)), 0.3 / own.rise_s, cell.light)
    guesses = [rig | {"log_rate": np.log([at[name] for name in scheme.names])} for at in rates]
    guesses = optimise(guesses, _FIRST_FLOOR * own.span, _NOISE).values
    closest = guesses[0]["curve"]
    guesses += _twins(scheme, guesses[0])

    def sure_miss(variance: Array) -> float:
        miss, weights = own.bins.current - closest, (own.bins.count, np.ones(len(closest)))
        return max(measure_misfit(miss, variance, weight, 1).at_least for weight in weights)

    missed_sd = sure_miss(own.fast_variance)
    if not (sure_miss(own.most_fast_variance) and data["has_faults"]):
        return optimise(guesses, 0.0)
    # Four or more states bend to hide most of their error, so what is left understates it.
    wider_sd = min(_HIDDEN_ERROR * missed_sd, _WIDEST_FLOOR * own.span)
    if scheme.states >= 4 and cell.options["floor"] == "auto" and wider_sd > missed_sd:
        return optimise(guesses, wider_sd)
    floored = optimise(guesses, missed_sd)
    if missed_sd > HIGHEST_FLOOR * own.span:
        return floored
    drifting = optimise(guesses, 0.0)
    miss = own.bins.current - drifting.values[0]["curve"]
    missed = measure_misfit(miss, own.fast_variance, own.bins.count, own.span).rms
    needs_floor = floored.modes[0].log_mass - drifting.modes[0].log_mass > np.log(_ODDS_FOR_FLOOR)
    return floored if needs_floor or missed > 0.75 * HIGHEST_FLOOR else drifting


def _twins(scheme: Scheme, mode: Values) -> Iterator[Values]:
    """Near the solutions that give much the same current, to which no optimiser crosses."""
    rate, is_on = np.exp(mode["log_rate"]), scheme.switches_on
    if scheme.mirror:
        (on, to_e, from_e), twin = scheme.mirror, rate.copy()
        twin[on] = rate[to_e] + rate[from_e]
        twin[to_e] = max(rate[on] - rate[from_e], 0.1 * rate[on])
        yield mode | {"log_rate": np.log(twin)}
    if is_on.any() and len(mode["lag_s"]):  # a slow lag after a fast opsin rises like the reverse
        log_rate = np.where(is_on, -np.log(mode["lag_s"]), mode["log_rate"])
        yield mode | {"log_rate": log_rate, "lag_s": 1 / rate[is_on][:1]}


@dataclass(frozen=True)
class SurveyedCell:
    cell: CellProblem
    survey: Survey
    pulse: Stretches
    """Which the peak and the time constants refer to."""
    bins_in_unit: int
    """Of those that are left out together, when fits are compared."""
    prior_only: bool

    @property
    def is_nearly_normal(self) -> bool:
        is_plain = self.cell.scheme.program == "melanopsin_single"
        return is_plain and self.survey.has_one_mode and not self.survey.missed_sd

    def problem(self, priors: Sequence[Prior], run: Run) -> StanProblem:
        cell, scheme = dataclasses.replace(self.cell, value_priors=priors), self.cell.scheme
        data = stan.stan_data(cell, self.survey.missed_sd, self.prior_only)
        # Under every name, or a mode that touches its renamed twin would count twice.
        starts = [
            stan.start_at(data, mode | {"log_rate": mode["log_rate"][way]})
            for mode in self.survey.modes
            for way in cell.relabellings
        ]
        accept = _EASY_ACCEPT if self.is_nearly_normal else _USUAL_ACCEPT
        watched = (*CELL_TERMS, "log_rate")
        plain = StanProblem(scheme.program, data, starts, target_accept=accept, watch=watched)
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
        terms, total, slow_power = self._likelihood(curve, noise)
        carried = {"terms": terms.reshape(*shape, -1), "total": total.reshape(*shape, 1)}
        averaged = {"curve": curve.mean(axis=0), "slow_power": slow_power[None]}
        return CellResults(logs, reported, carried, averaged)

    def _likelihood(self, curve: Array, noise: Array) -> tuple[Array, Array, Array]:
        """From the programs' `curve` and `noise`, by draw.

        Returns the log density of each left-out unit, given everything outside it; that of the bins
        and their scatter, less a constant; and the mean sum of squares of the slowest third of the
        components, with their number.
        """
        cell, of_bands = self.cell.binned, noise[:, curve.shape[1] :] ** 2
        total = -(np.log(of_bands) + cell.scatter.power / of_bands) @ cell.scatter.count / 2
        terms, slow_power = [], np.zeros(2)
        for own, components in cell.blocks:
            rotation, variance = components.rotation, noise[:, own] ** 2
            rotated = (cell.bins.current[own] - curve[:, own]) @ rotation.T
            unit = np.arange(len(own)) // self.bins_in_unit
            terms.append(block_log_densities(rotation, variance, rotated, unit))
            scores, slow = rotated**2 / variance, max(1, len(own) // 3)
            total += np.linalg.slogdet(rotation)[1]
            total -= (np.log(2 * np.pi * variance) + scores).sum(axis=1) / 2
            slow_power += scores[:, :slow].sum(axis=1).mean(), slow
        return np.hstack(terms), total, slow_power
