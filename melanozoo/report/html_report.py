"""What the reports of a fit and of a batch say, and in what order."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
import plotnine as p9
from plotnine import ggplot

from melanozoo.model import Citation, Plot
from melanozoo.phrases import counted
from melanozoo.report import plots, theme
from melanozoo.report.page import (
    UNFOLDED_ROWS,
    Findings,
    Link,
    Note,
    Page,
    Section,
    Verdict,
    plot_section,
    write_page,
)
from melanozoo.report.plots import CHAIN_PLOTS
from melanozoo.results.batch import Batch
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


_MOST_PANELS = 8
_MOST_NAMED = 40


def batch_page(batch: Batch, folder: Path) -> Page:
    table = batch.diagnose()
    fitted = table[table["failure"] == ""]
    name, verdict, first = batch.label_name, batch.verdict, next(iter(batch.values()))
    verdicts: list[Verdict | Note] = [
        Verdict(
            verdict[key], f"The {claim} for {int(fitted[key].sum()):,} of {len(fitted):,} fits."
        )
        for key, claim in (
            (
                "converged",
                "sampler converged" if first.is_mcmc else "search for the best fit converged",
            ),
            ("describes_data", "model describes the data"),
        )
        if verdict[key] is not None
    ]
    if False in verdict.values():
        verdicts.append(
            Note('Do not quote a fit with a "no" below. Its own report, or run.json, says why.')
        )
    pages = {label: f"{home}/report.html" for label, home in batch.folder_names.items()}
    links = [Link(k, pages[k]) if (folder / pages[k]).exists() else k for k in fitted[name]]
    failures = table.loc[table["failure"] != "", [name, "failure"]]
    return Page(
        batch.model,
        f"{len(table):,} data sets, fitted one by one",
        [
            Section("Findings", [Findings(batch.findings(), False not in verdict.values())]),
            Section("Verdict", verdicts),
            Section("Not fitted", [failures] if len(failures) else []),
            *(plot_section(plot, batch) for plot in batch.plots()),
            Section("Each fit", [fitted.drop(columns="failure").assign(**{name: links})]),
            Section("All parameters", [batch.summary()]),
        ],
    )


def _parameters(batch: Batch) -> p9.ggplot | None:
    name, rows = batch.label_name, batch.headlines(_MOST_PANELS)
    rows = rows[rows["sd"] > 0].copy()
    if rows.empty:
        return None
    panels = [
        theme.plain(f"{parameter} ({unit})" if unit else parameter)
        for parameter, unit in zip(rows["parameter"], rows["unit"], strict=True)
    ]
    rows["panel"] = pd.Categorical(panels, list(dict.fromkeys(panels)))
    count = len(rows["panel"].cat.categories)
    columns = count if count <= 3 else -(-count // 2)
    facets = p9.facet_wrap("panel", ncol=columns, scales="free_x")
    if len(batch) > _MOST_NAMED:
        return (
            p9.ggplot(rows, p9.aes("median"))
            + p9.geom_histogram(bins=30, fill=theme.BLUE)
            + facets
            + p9.labs(x="Posterior median", y="Fits")
            + theme.theme(theme.grid_height(count, columns, 2.2))
        )
    labels = theme.plain_labels(batch)
    rows["label"] = pd.Categorical(rows["label"].map(labels), list(labels.values())[::-1])
    return (
        p9.ggplot(rows, p9.aes("median", "label"))
        + p9.geom_segment(p9.aes(x="q2.5", xend="q97.5", yend="label"), colour=theme.BLUE)
        + p9.geom_point(colour=theme.BLUE)
        + facets
        + p9.labs(x="", y="ROI" if name == "roi" else name.capitalize())
        + theme.theme(theme.grid_height(count, columns, 0.7 + 0.19 * len(batch)))
        + p9.theme(panel_spacing_x=0.03)
    )


PARAMETERS_PLOT = Plot(
    "parameters",
    "The fits side by side",
    f"Each fit's median and 95% interval; beyond {_MOST_NAMED} fits, a histogram of the medians.",
    _parameters,
)


class HtmlReport:
    def fit_plots(self) -> Sequence[Plot]:
        return [plots.PRIOR_PLOT, *CHAIN_PLOTS]

    def batch_plots(self) -> Sequence[Plot]:
        return [PARAMETERS_PLOT]

    def comparison_plot(self, table: pd.DataFrame, ic: str) -> ggplot:
        return plots.comparison_plot(table, ic)

    def write_fit(self, fit: Fit, tables: Mapping[str, pd.DataFrame], folder: Path) -> None:
        write_page(folder / "report.html", fit_page(fit, tables))

    def write_batch(self, batch: Batch, folder: Path) -> None:
        write_page(folder / "report.html", batch_page(batch, folder))


REPORT = HtmlReport()
