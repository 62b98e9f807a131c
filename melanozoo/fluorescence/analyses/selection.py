"""Which effects does an ROI have? Forward selection by likelihood ratio."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9
from scipy.special import chdtrc, chdtri
from scipy.stats import rankdata

from melanozoo.errors import InputError
from melanozoo.fluorescence.analyses import base
from melanozoo.fluorescence.gp.effects import EffectBasis, Weights
from melanozoo.fluorescence.inference.effects import EffectSearch, default_priors
from melanozoo.fluorescence.recording.experiment import (
    EFFECT_OPTIONS,
    Effect,
    Experiment,
    columns_for,
)
from melanozoo.fluorescence.recording.samples import RoiSamples, frame_interval, read_with_positions
from melanozoo.io import READER_OPTIONS, Table
from melanozoo.model import Plot
from melanozoo.options import Option, Options, choice
from melanozoo.phrases import counted
from melanozoo.report import theme
from melanozoo.results.storage import PathLike
from melanozoo.stats.arrays import Array, Indices

_TEST = Option(
    "test",
    "permutation",
    choice("permutation", "chi2"),
    "permutation of whole trials, or the paper's chi2, which correlated noise fools.",
)
OPTIONS = (*EFFECT_OPTIONS, _TEST, base.alpha_option(0.01), base.REPLICATES, *READER_OPTIONS)
_Tested = tuple[Array, Array, Array]
"""Each candidate's statistic, p-value and critical value."""
_FEWEST_TRIALS = 5
_MOST_SAMPLES = 50_000
_ENTRIES_AT_ONCE = 4_000_000
_CANDIDATE_SIZE = 250
_STRETCHES = np.array([0.5, 1.0, 2.0])  # of the lengthscales, tried for each candidate
_GAINS = np.geomspace(1e-4, 1e3, 36)  # its variance over the noise's


def select_kernel(
    data: Any,
    *,
    out: PathLike | None = None,
    seed: int = 1,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Add main effects and interactions one at a time, while the best left is beyond chance.

    Returns a result with `effects` (as `fluorescence-anova` takes them), `passes`, `plot()` and
    `save()`; for several ROIs, a dict of them.

    Args:
        data: a file or a DataFrame.
        out: a folder for result.json, passes.csv and report.html.
        columns, where: as for `fit`.
        options: effects (the candidates), stimuli, circular, test, alpha, replicates, and those
            for reading files.
    """
    settings = base.checked_settings(OPTIONS, options, out)
    table = read_with_positions(data, columns_for(settings), columns, where, settings)
    analyse = partial(Selection, options=settings, seed=seed)
    return base.saved(base.for_each_roi(table, analyse), out)


class Selection(base.Analysis):
    _command = "select-kernel"
    _title = "Selection of effects"

    def __init__(self, table: Table, options: Options, seed: int) -> None:
        super().__init__(table, options, seed)
        experiment = Experiment.of(table, options, phase_replaces_time=False)
        self._recording, self._data = experiment.recording, experiment.observations
        self._permutes = options["test"] == "permutation"
        _check_size(base.source_of(table), self._recording, self._permutes)
        test = self._permutation_test if self._permutes else self._chi_square_test
        chosen: list[Effect] = []
        tables = []
        while candidates := [effect for effect in experiment.effects if effect not in chosen]:
            statistic, p_value, critical = test(chosen, candidates)
            significant = p_value <= options["alpha"]
            best, accepted = int(np.argmax(statistic * significant)), bool(significant.any())
            columns = {
                "pass": len(chosen) + 1,
                "effect": [self._data.name(effect) for effect in candidates],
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
        self.effects = [self._data.name(effect) for effect in chosen]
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
        return EffectSearch(self._data, effects, default_priors(self._data)).optimise()

    def _chi_square_test(self, chosen: list[Effect], candidates: list[Effect]) -> _Tested:
        evidence = np.array([self._fit([*chosen, effect]).log_evidence for effect in candidates])
        statistic = np.maximum(2 * (evidence - self._fit(chosen).log_evidence), 0)
        critical = chdtri(1, self._options["alpha"])
        return statistic, chdtrc(1, statistic), np.full(len(candidates), critical)

    def _permutation_test(self, chosen: list[Effect], candidates: list[Effect]) -> _Tested:
        """Freedman and Lane's: the current fit, plus its residuals moved from trial to trial."""
        data, recording = self._data, self._recording
        current, (distinct, cell) = self._fit(chosen), data.cells
        design = current.regression.basis.at(distinct)
        explained = design @ current.spread / current.scales.noise_sd  # E, where the fit is E E'y
        fitted = (design @ current.mean)[cell]
        residual, count = data.centred - fitted, np.bincount(cell)
        gains = [EvidenceGain(current, explained, effect) for effect in candidates]

        def statistics(values: Array, tested: Sequence[EvidenceGain]) -> Array:
            totals = values @ data.by_cell.T
            scores = totals @ explained
            misfit = (values**2).sum(axis=1) - (scores**2).sum(axis=1)
            left = totals - count * (scores @ explained.T)
            return np.array([gain(left, misfit, len(cell)) for gain in tested])

        shuffles = TrialShuffles(recording.time, recording.trial)
        moved = [shuffles.differs_by_trial(values) for values in data.inputs.T]
        by_trial = [any(moved[c] for c in effect) for effect in candidates]
        replicates, alpha = self._options["replicates"], self._options["alpha"]
        found = np.empty((len(gains), 1 + replicates))
        found[:, :1] = statistics(data.centred[None], gains)
        chunks = 1 + replicates * len(cell) // _ENTRIES_AT_ONCE
        for draw, wanted in ((shuffles.permuted, True), (shuffles.shifted, False)):
            tested = np.flatnonzero(np.equal(by_trial, wanted))
            for part in np.array_split(np.arange(replicates), chunks) if len(tested) else ():
                values = fitted + residual[draw(len(part), self._rng)]
                found[np.ix_(tested, 1 + part)] = statistics(values, [gains[i] for i in tested])
        return found[:, 0], *_adjusted(found, alpha)

    def summary(self) -> pd.DataFrame:
        """The table of each pass."""
        return self.passes

    def _record(self) -> dict[str, Any]:
        return {"effects": self.effects, "passes": self.passes.to_dict("records")}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"passes": self.passes}

    def _methods(self) -> str:
        options = self._options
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

    def _draw_passes(self) -> p9.ggplot:
        table = self.passes.assign(panel=[f"Pass {n:>2}" for n in self.passes["pass"]])
        labels = theme.plain_labels(table["effect"])
        table["effect"] = pd.Categorical(table["effect"].map(labels), list(labels.values())[::-1])
        passes = table["pass"].nunique()
        return (
            p9.ggplot(table, p9.aes("statistic", "effect"))
            + p9.geom_point(p9.aes(x="critical"), shape="|", size=4, stroke=1)
            + p9.geom_point(p9.aes(colour="chosen"), size=2.5, show_legend=False)
            + p9.scale_colour_manual({True: theme.FIT, False: theme.GREY})
            + p9.expand_limits(x=0)
            + p9.facet_wrap("panel", ncol=min(passes, 3), scales="free_x")
            + p9.labs(x="Twice the gain in log marginal likelihood", y="")
            + theme.theme(theme.grid_height(passes, 3, 0.6 + 0.2 * len(labels)))
            + p9.theme(panel_spacing_x=0.03)
        )

    _plots = (
        Plot(
            "passes",
            "Each pass",
            "Of the candidates beyond their critical value (the tick), the best is chosen (red).",
            _draw_passes,
        ),
    )


class EvidenceGain:
    """Twice the gain in log evidence from one more effect, for many data sets at once.

    The effects already chosen keep their hyperparameters, up to a common scale. The statistic is
    then a function of one projection of the data, so a replicate costs next to nothing.
    """

    def __init__(self, current: Weights, explained: Array, effect: Effect) -> None:
        data = current.regression.data
        lengthscales = np.outer(_STRETCHES, current.scales.column_lengthscale)
        strength = np.array([len(data.value) / 4])
        basis = EffectBasis.sized(data.axes, [effect], lengthscales, strength, _CANDIDATE_SIZE)
        distinct, cell = data.cells
        self.design = basis.at(distinct)[:, 1:]
        weighted = np.bincount(cell)[:, None] * self.design
        shared = explained.T @ weighted
        gram = self.design.T @ weighted - shared.T @ shared
        self.spectra = []
        for lengthscale in lengthscales:
            spread = np.sqrt(basis.spectrum(lengthscale))
            values, vectors = np.linalg.eigh(gram * np.outer(spread, spread))
            kept = values > 1e-9 * abs(values[-1])
            self.spectra.append((values[kept], spread[:, None] * vectors[:, kept]))

    def __call__(self, residual_totals: Array, misfit: Array, samples: int) -> Array:
        projection, best = residual_totals @ self.design, np.zeros(len(misfit))
        for values, vectors in self.spectra:
            inflation = 1 + np.outer(values, _GAINS)
            fall = (projection @ vectors) ** 2 @ (_GAINS / inflation) / misfit[:, None]
            ratio = -samples * np.log(np.maximum(1 - fall, 1e-12)) - np.log(inflation).sum(axis=0)
            best = np.maximum(best, ratio.max(axis=1))
        return best


class TrialShuffles:
    """Null data sets in which each trial's noise stays in one piece.

    Each method gives, for each replicate (a row) and sample, the sample that stands in for it.
    Where trials differ in their times, the stand-in is the one nearest in time.
    """

    def __init__(self, time: Array, trial: Indices) -> None:
        self.time = time - time.min()
        self.trial = trial
        self.trials = int(trial.max()) + 1
        self._step = frame_interval(time, trial)
        self._period = float(self.time.max()) + self._step
        keys = 3 * self._period * trial + self.time
        self._order = np.argsort(keys, kind="stable")
        self._boundaries = (keys[self._order][1:] + keys[self._order][:-1]) / 2

    def _nearest(self, trial: Indices, time: Array) -> Indices:
        return self._order[np.searchsorted(self._boundaries, 3 * self._period * trial + time)]

    def permuted(self, count: int, rng: np.random.Generator) -> Indices:
        donors = rng.permuted(np.tile(np.arange(self.trials), (count, 1)), axis=1)
        return self._nearest(donors[:, self.trial], self.time)

    def shifted(self, count: int, rng: np.random.Generator) -> Indices:
        """Each trial shifted circularly in time by its own random amount."""
        shift = rng.uniform(0, self._period, (count, self.trials))
        time = (self.time + shift[:, self.trial]) % self._period - self._step / 2
        return self._nearest(self.trial, time)

    def differs_by_trial(self, values: Array) -> bool:
        """False for what is the same function of time in every trial: permuting leaves it be."""
        longest = np.full_like(self.trial, np.bincount(self.trial).argmax())
        return bool(np.std(values - values[self._nearest(longest, self.time)]) > 0.3 * values.std())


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


def _check_size(source: str, recording: RoiSamples, permutes: bool) -> None:
    if permutes and recording.trials < _FEWEST_TRIALS:
        raise InputError(
            f"{source} has {counted(recording.trials, 'trial')}, too few to permute.",
            f"Give {_FEWEST_TRIALS} or more, in a column trial; --set test=chi2 needs none, but "
            "trusts the noise to be independent.",
        )
    if len(recording.value) > _MOST_SAMPLES:
        raise InputError(
            f"{source} has {len(recording.value):,} samples; selection takes {_MOST_SAMPLES:,}.",
            "Average them down with --set resample_hz=RATE.",
        )
