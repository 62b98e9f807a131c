"""A cell that is ready to be sampled, alone or as one of a population."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from melanozoo.melanopsin.inference.cell import CELL_TERMS, CellProblem
from melanozoo.melanopsin.inference.modes import Survey
from melanozoo.melanopsin.inference.pointwise import cell_likelihood
from melanozoo.melanopsin.inference.stan_data import stan_data, start_at
from melanozoo.melanopsin.kinetics.derived import derived
from melanozoo.melanopsin.kinetics.ordering import in_order
from melanozoo.melanopsin.kinetics.photocycle import HALF, Photocycle
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.model import Prior, Run, StanProblem
from melanozoo.population.cell import CellResults
from melanozoo.stats.arrays import Array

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
