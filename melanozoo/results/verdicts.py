"""The two verdicts, the checks of whether a sampler converged, and what may then be quoted."""

import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.model import Check, FittedModel, Model, three_digits
from melanozoo.model.findings import after_a_number, headline_findings
from melanozoo.stats.mixing import (
    MAX_DIVERGENT_FRACTION,
    MAX_MODE_R_HAT,
    MAX_R_HAT,
    MIN_BFMI,
    MIN_ESS,
    RUN_LONGER,
    has_mixed,
    smallest_bfmi,
)

POINT_ESTIMATE = Check(
    "point_estimate",
    passed=False,
    finding="This is a point estimate, not a full posterior.",
    advice="Its intervals leave out the doubt in what was optimised: sample before you publish.",
    advisory=True,
)


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """Two verdicts, kept apart, and the checks behind each."""

    sampler_checks: Sequence[Check]
    model_checks: Sequence[Check]

    @property
    def converged(self) -> bool:
        return _all_pass(self.sampler_checks)

    @property
    def describes_data(self) -> bool | None:
        """None where nothing was checked, as under `prior_only`."""
        return _all_pass(self.model_checks) if self.model_checks else None

    @property
    def passed(self) -> bool:
        """Neither verdict failed."""
        return self.converged and self.describes_data is not False

    @property
    def misfit(self) -> float | None:
        """How far the curve is from the data, as a share of the response; None if not a trace."""
        return next((check.value for check in self.model_checks if check.name == "misfit"), None)

    def verdicts(self) -> list[tuple[bool | None, str, Sequence[Check]]]:
        """Each verdict, its sentence and its checks."""
        optimised = any(check.name == POINT_ESTIMATE.name for check in self.sampler_checks)
        method = "search for the best fit" if optimised else "sampler"
        sampler = {
            True: f"The {method} converged.",
            False: f"The {method} did not converge: do not use these numbers yet.",
        }
        model = {
            True: "The model describes the data.",
            False: "The model does not describe the data: its parameters are not to be quoted.",
            None: "The model was not checked against the data.",
        }
        return [
            (self.converged, sampler[self.converged], self.sampler_checks),
            (self.describes_data, model[self.describes_data], self.model_checks),
        ]

    def __repr__(self) -> str:
        lines = []
        for _, sentence, checks in self.verdicts():
            lines.append(sentence)
            for check in checks:
                text = check.finding if check.passed else f"{check.finding} {check.advice}"
                lead = f"  {status(check):<8}"
                lines += textwrap.wrap(text, 100, initial_indent=lead, subsequent_indent=" " * 10)
        return "\n".join(lines)


def status(check: Check) -> str:
    if check.passed:
        return "ok"
    return "caution" if check.advisory else "failed"


def _all_pass(checks: Sequence[Check]) -> bool:
    return all(check.passed or check.advisory for check in checks)


def mixing_checks(statistics: pd.DataFrame, chains: int) -> list[Check]:
    """R-hat and effective sample sizes, from `summary.statistics`."""
    checks = []
    if len(broken := statistics[~statistics["finite"]]):
        finding = f"Some draws of {broken['parameter'].iloc[0]} are not finite."
        checks.append(Check("finite", False, finding, "Give tighter priors with --prior."))
    rows = statistics[statistics["varies"] & statistics["finite"]].set_index("parameter")
    if rows.empty:
        return [*checks, Check("moved", False, "The chains never moved.", RUN_LONGER)]
    checks.append(_r_hat_check(rows["r_hat"], chains))
    for kind in ("bulk", "tail"):
        sizes = rows[f"ess_{kind}"].fillna(0)
        finding = (
            f"The smallest {kind} effective sample size is {sizes.min():,.0f}, "
            f"for {sizes.idxmin()} (needed: {MIN_ESS})."
        )
        passed = has_mixed(ess=sizes.min())
        checks.append(Check(f"ess_{kind}", passed, finding, RUN_LONGER, float(sizes.min())))
    return checks


def _r_hat_check(r_hat: pd.Series, chains: int) -> Check:
    if chains < 2:
        return Check("r_hat", False, "One chain cannot show convergence.", "Use --chains 4.")
    r_hat = r_hat.fillna(np.inf)
    return Check(
        "r_hat",
        has_mixed(r_hat=r_hat.max()),
        f"The largest R-hat is {r_hat.max():.3f}, for {r_hat.idxmax()} (limit: {MAX_R_HAT}).",
        f"The chains disagree. {RUN_LONGER} If they still do, the posterior may have several "
        "modes: look at the rank plot, and give tighter priors or a simpler model.",
        float(r_hat.max()),
    )


def nuts_checks(stats: xr.Dataset) -> list[Check]:
    """Divergences, tree depth and E-BFMI; nothing for a sampler other than NUTS."""
    if "diverging" not in stats:
        return []
    total, divergent = stats["diverging"].size, int(stats["diverging"].sum())
    few = divergent < MAX_DIVERGENT_FRACTION * total
    is_thinned = "thin" in stats.attrs  # a kept draw then answers for those dropped beside it
    diverged = "draws had a divergence before thinning" if is_thinned else "transitions diverged"
    limit = int(stats.attrs.get("max_tree_depth", 10))
    deepest = int((stats["tree_depth"] >= limit).sum())
    bfmi = smallest_bfmi(stats)
    return [
        Check(
            "divergences",
            divergent == 0,
            f"{divergent:,} of {total:,} {diverged}.",
            "That is under 1%, but the ends of the intervals may be off: confirm them with "
            "another --seed."
            if few
            else "Part of the posterior was missed. Give tighter priors or fit a simpler model.",
            divergent,
            advisory=few,
        ),
        Check(
            "tree_depth",
            deepest < 0.01 * total,
            f"{deepest:,} of {total:,} transitions reached the tree depth limit of {limit}.",
            "This costs time, and does not bias the draws.",
            deepest,
            advisory=True,
        ),
        Check(
            "e_bfmi",
            bfmi >= MIN_BFMI,
            f"The smallest E-BFMI is {bfmi:.2f} (needed: {MIN_BFMI}).",
            "The tails were poorly explored. Give tighter priors on the scales.",
            bfmi,
        ),
        *_joined_mode_checks(stats),
    ]


def _joined_mode_checks(stats: xr.Dataset) -> list[Check]:
    if (r_hat := stats.attrs.get("mode_r_hat")) is None:
        return []
    finding = (
        "Several modes were sampled apart and joined. Within them the largest R-hat is "
        f"{r_hat:.3f} (limit: {MAX_MODE_R_HAT})."
    )
    return [Check("modes", has_mixed(mode_r_hat=r_hat), finding, RUN_LONGER, float(r_hat))]


_NOT_CONVERGED = (
    "The fit did not converge, so nothing here may be quoted yet: the numbers that follow are "
    "a rough guide, and the verdict says what to try."
)
_NOT_DESCRIBED = "The model does not describe these data, so its parameters are not to be quoted."
_SIMULATED = "These data are simulated."
_PRIOR_ONLY = "The likelihood was switched off: these numbers show the priors alone."


def findings_of(
    fit: FittedModel, diagnosis: Diagnosis, model: Model[Any] | None = None
) -> list[str]:
    """Where a verdict failed, the first item says what may be quoted."""
    failed = [check for check in diagnosis.model_checks if status(check) == "failed"]
    own, quotable = [], ""
    if model is not None and not fit.prior_only:
        try:
            own = list(model.findings(fit))
            quotable = model.still_quotable(fit, failed) if failed else ""
        except Exception as error:  # a sentence must not cost the user the posterior
            message = f"The findings could not be written ({type(error).__name__}: {error})."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
    warning = ""
    if not diagnosis.converged:
        warning = _NOT_CONVERGED
    elif failed:
        warning = f"{_NOT_DESCRIBED} {quotable or failed[0].finding}"
    opening = [
        warning,
        _SIMULATED if fit.simulated else "",
        _PRIOR_ONLY if fit.prior_only else "",
    ]
    return [*filter(None, opening), *(own or headline_findings(fit.posterior))]


def batch_findings(verdicts: pd.DataFrame, headlines: pd.DataFrame, simulated: bool) -> list[str]:
    """How the main results range over the fits that passed. The first item counts those.

    Args:
        verdicts: `Batch.diagnose()`.
        headlines: `Batch.headlines()`.
    """
    passed = verdicts["converged"].eq(True) & verdicts["describes_data"].ne(False)
    count, total = int(passed.sum()), len(verdicts)
    if count == total:
        sentences = [f"None of the {total:,} fits failed a verdict."]
    elif count:
        sentences = [
            f"Of {total:,} fits, {count:,} passed both verdicts. Only those may be quoted, so "
            "the others are left out of what follows."
        ]
    else:
        sentences = [f"None of the {total:,} fits passed both verdicts, so none may be quoted."]
    sentences += [_SIMULATED] * simulated
    rows = headlines[headlines["label"].isin(verdicts.iloc[:, 0][passed])]
    for name, own in rows.groupby("parameter", sort=False):
        low, middle, high = map(three_digits, own["median"].quantile([0, 0.5, 1]))
        spread = f"in the median fit, and ranged from {low} to {high}" if len(own) > 1 else "there"
        sentences.append(f"{name} was {middle}{after_a_number(own['unit'].iloc[0])} {spread}.")
    return sentences
