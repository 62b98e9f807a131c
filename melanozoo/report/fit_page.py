"""What a fit's report says, and in what order."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from melanozoo.model import Citation, Plot
from melanozoo.phrases import counted
from melanozoo.report.page import (
    UNFOLDED_ROWS,
    Findings,
    Note,
    Page,
    Section,
    Verdict,
    plot_section,
)
from melanozoo.report.plots import CHAIN_PLOTS
from melanozoo.results.fit import Fit
from melanozoo.results.sensitivity import THRESHOLD, prior_sensitivity
from melanozoo.results.summary import SUMMARY_COLUMNS

_STAN = Citation(
    "Carpenter B et al. (2017). Stan: a probabilistic programming language. J Stat Softw 76: 1-32.",
    "10.18637/jss.v076.i01",
)
_R_HAT = Citation(
    "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner PC (2021). Rank-normalization, folding, "
    "and localization: an improved R-hat for assessing convergence of MCMC. "
    "Bayesian Anal 16: 667-718.",
    "10.1214/20-BA1221",
)
_HEADLINE_ROWS = 40
_HOW_TO_PLOT = (
    "The command “melanozoo plot FOLDER” lists this fit's plots by name. Add “NAME --out "
    "figure.pdf” to save one, with its numbers beside it as CSV."
)
# Each of these plots is drawn only where a check that it explains did not pass.
_EXPLAINS = {
    "ranks": {"r_hat", "modes"},
    "autocorrelation": {"ess_bulk", "ess_tail"},
    "pairs": {"divergences", "tree_depth", "e_bfmi"},
}


def fit_page(fit: Fit, tables: Mapping[str, pd.DataFrame]) -> Page:
    first, *later = [plot_section(plot, fit) for plot in _plots(fit)]
    short = {name: table for name, table in tables.items() if len(table) <= UNFOLDED_ROWS}
    notes = [Note(text) for text in fit.notes]
    return Page(
        fit.model,
        _subtitle(fit),
        [
            Section("Findings", [Findings(fit.findings(), fit.diagnose().passed), *_standing(fit)]),
            first,
            Section("Verdict", [*(Verdict(*v) for v in fit.diagnose().verdicts()), *notes]),
            Section("Main results", [_shown(fit, fit.headline(_HEADLINE_ROWS))]),
            *(Section(name.replace("_", " ").capitalize(), [t]) for name, t in short.items()),
            *later,
            _sensitivity(fit),
            Section("Plots for a paper", [_HOW_TO_PLOT]),
            Section("All parameters", [_glossary(fit), _shown(fit, fit.summary())]),
            *(Section(f"{name}.csv", [t]) for name, t in tables.items() if name not in short),
            Section("Priors", [_priors(fit)] if fit.priors else []),
            Section("Methods", [_methods(fit), *map(str, _citations(fit))]),
            Section("How the data were read", fit.record["data"]["reading"]),
        ],
    )


def _standing(fit: Fit) -> list[Note | str]:
    """What a reader who stops at the findings must still know of the section on the verdicts."""
    diagnosis = fit.diagnose()
    if not (diagnosis.converged and diagnosis.describes_data):
        return []
    checks = (*diagnosis.sampler_checks, *diagnosis.model_checks)
    counts = {"caution": sum(not check.passed for check in checks), "note": len(fit.notes)}
    remarks = " and ".join(counted(count, kind) for kind, count in counts.items() if count)
    text = "The fit converged, and the model describes the data."
    return [Note(f"{text} Before you quote it, read {remarks} under Verdict.") if remarks else text]


def _plots(fit: Fit) -> list[Plot]:
    troubles = {check.name for check in fit.diagnose().sampler_checks if not check.passed}
    return [
        plot
        for plot in fit.plots()
        if plot not in CHAIN_PLOTS or plot.name not in _EXPLAINS or troubles & _EXPLAINS[plot.name]
    ]


def _subtitle(fit: Fit) -> str:
    source = fit.record["data"]["source"]
    data = f"simulated data ({source})" if fit.simulated else source
    label = fit.record["data"].get("label")
    return (
        f"{'Priors for' if fit.prior_only else 'Fitted to'} {data}{f', {label}' if label else ''}"
    )


def _shown(fit: Fit, rows: pd.DataFrame) -> pd.DataFrame:
    return rows[SUMMARY_COLUMNS if fit.is_mcmc else SUMMARY_COLUMNS[:-2]]


def _glossary(fit: Fit) -> pd.DataFrame:
    rows = [
        (name, variable.attrs.get("unit", ""), variable.attrs.get("description", ""))
        for name, variable in fit.posterior.data_vars.items()
    ]
    return pd.DataFrame(rows, columns=["variable", "unit", "meaning"])


def _priors(fit: Fit) -> pd.DataFrame:
    meaning = {slot.name: slot.description for slot in fit.definition.slots_for(fit.priors)}
    rows = [
        (name, prior["text"], "default" if prior["default"] else "yours", meaning.get(name, ""))
        for name, prior in fit.record["priors"].items()
    ]
    return pd.DataFrame(rows, columns=["name", "prior", "source", "meaning"])


def _sensitivity(fit: Fit) -> Section:
    heading = "Prior sensitivity"
    if (table := prior_sensitivity(fit)) is None:
        return Section(heading, [])
    leaning = table.loc[table["rests on"] != "the data", "parameter"]
    finding = (
        f"These results move with the priors: {'; '.join(leaning)}. Quote them with their priors."
        if len(leaning)
        else "None of the main results moves with the priors."
    )
    method = (
        "Each number is how far a result's posterior shifts when the priors, or the likelihood, "
        f"are given slightly more or less weight. Above {THRESHOLD}, it is sensitive (power "
        "scaling: Kallioinen et al. 2024, doi:10.1007/s11222-023-10366-5)."
    )
    return Section(heading, [Note(finding) if len(leaning) else finding, method, table.round(3)])


def _used_nuts(fit: Fit) -> bool:
    return "diverging" in fit.group("sample_stats")


def _methods(fit: Fit) -> str:
    record, sizes = fit.record, fit.posterior.sizes
    sentences = [fit.definition.methods(fit)]
    if fit.priors:
        priors = "; ".join(f"{name} ~ {prior}" for name, prior in fit.priors.items())
        sentences.append(f"Priors, each truncated to its parameter's range, were: {priors}.")
    if fit.is_mcmc:
        sentences.append(f"We kept {sizes['draw']:,} draws from each of {sizes['chain']} chains")
        if _used_nuts(fit):
            sentences[-1] += (
                f" of Stan's No-U-Turn sampler ({record['versions']['stan']}), after "
                f"{record['warmup']:,} warm-up iterations"
            )
        if "jumps" in fit.group("sample_stats").attrs:
            sentences[-1] += ", with Metropolis jumps between its transitions"
        if thin := fit.group("sample_stats").attrs.get("thin"):
            sentences[-1] += f", keeping one in {thin}"
        sentences[-1] += "."
        sentences += [
            check.finding
            for check in fit.diagnose().sampler_checks
            if check.name in ("r_hat", "ess_bulk", "divergences")
        ]
    sentences.append(
        f"Intervals are central 95% intervals. The analysis used melanozoo "
        f"{record['versions']['melanozoo']} with seed {fit.seed}."
    )
    return " ".join(sentences)


def _citations(fit: Fit) -> list[Citation]:
    return [
        *fit.definition.citations,
        *([_STAN] if _used_nuts(fit) else []),
        *([_R_HAT] if fit.is_mcmc else []),
    ]
