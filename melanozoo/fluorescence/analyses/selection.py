"""Which effects does an ROI have? Forward selection by likelihood ratio."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc, chdtri
from scipy.stats import rankdata

from melanozoo.errors import InputError
from melanozoo.fluorescence.analyses.base import (
    REPLICATES,
    Analysis,
    AnalysisRequest,
    alpha_option,
)
from melanozoo.fluorescence.analyses.evidence_gain import EvidenceGain
from melanozoo.fluorescence.analyses.trial_shuffles import TrialShuffles
from melanozoo.fluorescence.gp.effects import Effect
from melanozoo.fluorescence.inference.effects import ModeSearch, Weights, default_priors
from melanozoo.fluorescence.recording.experiment import EFFECT_OPTIONS, Experiment
from melanozoo.options import Option, choice
from melanozoo.phrases import counted
from melanozoo.stats.arrays import Array

OPTIONS = (
    *EFFECT_OPTIONS,
    Option(
        "test",
        "permutation",
        choice("permutation", "chi2"),
        "permutation of whole trials, or the paper's chi2, which correlated noise fools.",
    ),
    alpha_option(0.01),
    REPLICATES,
)
_FEWEST_TRIALS = 5
_MOST_SAMPLES = 50_000
_ENTRIES_AT_ONCE = 4_000_000


class Selection(Analysis):
    _command = "select-kernel"
    _title = "Selection of effects"

    def __init__(self, request: AnalysisRequest) -> None:
        options, self._request, self._rng = request.options, request, request.rng()
        self._experiment = experiment = Experiment.of(
            request.table, options, phase_replaces_time=False
        )
        self._permutes = options["test"] == "permutation"
        _check_size(request, experiment, self._permutes)
        chosen: list[Effect] = []
        tables = []
        while candidates := [effect for effect in experiment.effects if effect not in chosen]:
            test = self._permutation_test if self._permutes else self._chi_square_test
            statistic, p_value, critical = test(chosen, candidates)
            significant = p_value <= options["alpha"]
            best, accepted = int(np.argmax(statistic * significant)), bool(significant.any())
            columns = {
                "pass": len(chosen) + 1,
                "effect": [experiment.name(effect) for effect in candidates],
                "statistic": statistic,
                "critical": critical,
                "p_value": p_value,
                "chosen": accepted & (np.arange(len(candidates)) == best),
            }
            tables.append(pd.DataFrame(columns))
            if not accepted:
                break
            chosen.append(candidates[best])
        self.passes = pd.concat(tables, ignore_index=True)
        self.effects = [experiment.name(effect) for effect in chosen]
        self.verdict = "No effect is beyond chance."
        if chosen:
            self.verdict = f"The effects chosen, in order: {','.join(self.effects)}"
        self.notes = experiment.recording.pooling_notes()
        if not self._permutes:
            self.notes.append(
                "The chi-square test assumes independent noise. Where noise is correlated within "
                "a trial, as in most recordings, it selects stimulus effects that are not there."
            )

    def _fit(self, effects: Sequence[Effect]) -> Weights:
        data = self._experiment.observations
        return ModeSearch(data, effects, default_priors(data)).mode()

    def _chi_square_test(
        self, chosen: list[Effect], candidates: list[Effect]
    ) -> tuple[Array, Array, Array]:
        evidence = np.array([self._fit([*chosen, effect]).log_evidence for effect in candidates])
        statistic = np.maximum(2 * (evidence - self._fit(chosen).log_evidence), 0)
        critical = chdtri(1, self._request.options["alpha"])
        return statistic, chdtrc(1, statistic), np.full(len(candidates), critical)

    def _permutation_test(
        self, chosen: list[Effect], candidates: list[Effect]
    ) -> tuple[Array, Array, Array]:
        """Freedman and Lane's: the current fit, plus its residuals moved from trial to trial."""
        data, recording = self._experiment.observations, self._experiment.recording
        current, (distinct, cell) = self._fit(chosen), data.cells
        design = current.regression.basis.at(distinct)
        explained = design @ current.spread / current.scales.noise_sd  # E, where the fit is E E'y
        fitted = (design @ current.mean)[cell]
        residual, count = data.centred - fitted, np.bincount(cell)
        in_cell = sparse.csr_array((np.ones(len(cell)), (np.arange(len(cell)), cell)))
        gains = [EvidenceGain(current, explained, effect) for effect in candidates]

        def statistics(values: Array, tested: Sequence[EvidenceGain]) -> Array:
            totals = values @ in_cell
            scores = totals @ explained
            misfit = (values**2).sum(axis=1) - (scores**2).sum(axis=1)
            left = totals - count * (scores @ explained.T)
            return np.array([gain(left, misfit, len(cell)) for gain in tested])

        shuffles = TrialShuffles(recording.time, recording.trial)
        moved = [shuffles.differs_by_trial(values) for values in data.inputs.T]
        by_trial = [any(moved[c] for c in effect) for effect in candidates]
        replicates, alpha = self._request.options["replicates"], self._request.options["alpha"]
        found = np.empty((len(gains), 1 + replicates))
        found[:, :1] = statistics(data.centred[None], gains)
        parts = np.array_split(
            np.arange(replicates), 1 + replicates * len(cell) // _ENTRIES_AT_ONCE
        )
        for draw, wanted in ((shuffles.permuted, True), (shuffles.shifted, False)):
            tested = np.flatnonzero(np.equal(by_trial, wanted))
            for part in parts if len(tested) else ():
                values = fitted + residual[draw(len(part), self._rng)]
                found[np.ix_(tested, 1 + part)] = statistics(values, [gains[i] for i in tested])
        return found[:, 0], *_adjusted(found, alpha)

    def summary(self) -> pd.DataFrame:
        """The table of each pass."""
        return self.passes

    def _facts(self) -> dict[str, Any]:
        return {"effects": self.effects, "passes": self.passes.to_dict("records")}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"passes": self.passes}

    def _methods(self) -> str:
        options = self._request.options
        null = "a chi-square distribution with one degree of freedom"
        if self._permutes:
            null = (
                f"{options['replicates']:,} replicates, in which the current model's residuals "
                "were permuted between whole trials (or, for effects of time alone, shifted "
                "circularly within each trial), allowing for the number of candidates"
            )
        return (
            "Effects of a Gaussian process ANOVA were added one at a time. In each pass, twice "
            f"each candidate's gain in log marginal likelihood was compared with {null}, and "
            f"the best effect with p at most {options['alpha']:g} was added."
        )


def _adjusted(found: Array, alpha: float) -> tuple[Array, Array]:
    """Each candidate's p-value and critical value, given that any of them might be picked.

    Westfall and Young's smallest p: correlated noise inflates some gains far more than others, so
    gains (a row a candidate, the observed one first) are compared by their rank in their own row.
    """
    found = found.round(6)
    tie_break = found / (1 + found + np.quantile(found, 0.95, axis=1, keepdims=True))
    score = rankdata(found, "min", axis=1) + tie_break
    best = score.max(axis=0)
    critical = np.sort(best)[::-1][int(alpha * len(best) + 1e-9)]
    return (best >= score[:, :1]).mean(axis=1), np.where(score <= critical, found, 0).max(axis=1)


def _check_size(request: AnalysisRequest, experiment: Experiment, permutes: bool) -> None:
    recording = experiment.recording
    if permutes and recording.trials < _FEWEST_TRIALS:
        raise InputError(
            f"{request.source} has {counted(recording.trials, 'trial')}, too few to permute.",
            f"Give {_FEWEST_TRIALS} or more, in a column trial; --set test=chi2 needs none, but "
            "trusts the noise to be independent.",
        )
    if len(recording.value) > _MOST_SAMPLES:
        raise InputError(
            f"{request.source} has {len(recording.value):,} samples; selection takes "
            f"{_MOST_SAMPLES:,}.",
            "Average them down with --set resample_hz=RATE.",
        )
