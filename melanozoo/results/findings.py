"""A fit's answer in sentences, and what its verdicts allow to be quoted."""

from __future__ import annotations

import warnings
from typing import Any

import pandas as pd

from melanozoo.model import FittedModel, Model, three_digits
from melanozoo.model.findings import after_a_number, headline_findings
from melanozoo.results.diagnostics import Diagnosis, status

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
