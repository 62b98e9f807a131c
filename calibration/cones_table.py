"""The results of `calibration.cones` to a verdict and the tables of docs/cones.md."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from calibration.cones import ESTIMATED, GIVEN, MODEL, Results
from melanozoo.cones.mosaic.evidence import FALSE_DISCOVERY_RATE
from studies.pages import rewrite_below, table_text

MOST_DIFFERENCE, LEVEL = 0.05, 0.05
"""A share holds if it is this near what was stated, or a binomial test at this level allows it."""
MOST_ERRORS = 4.0
MOST_WIDTH_ERROR = 0.1
PRESENCE_BINS = {0.2: "0.05 to 0.2", 0.5: "0.2 to 0.5", 0.9: "0.5 to 0.9", 0.99: "0.9 to 0.99"}
TYPE_BINS = {0.7: "up to 0.7", 0.9: "0.7 to 0.9", 0.99: "0.9 to 0.99"}
PAGE = Path(__file__).parents[1] / "docs" / "cones.md"
HEADING = "### Results of the calibration\n"


def reliability(cones: pd.DataFrame) -> pd.DataFrame:
    """A row for each bin of a cone's probability, then of its type's among the real cones."""
    real, rows = cones[cones["real"]], {}
    for what, stated, right, bins in (
        ("cone", cones["probability"], cones["real"], PRESENCE_BINS),
        ("type", real["type_probability"], real["right_type"], TYPE_BINS),
    ):
        names = [*bins.values(), "over 0.99"]
        which = np.searchsorted(list(bins), stated)
        for index in np.unique(which):
            inside = which == index
            rows[f"{what}, {names[index]}"] = _share(stated[inside].mean(), right[inside])
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Probability")


def _share(stated: float, outcomes: pd.Series) -> dict[str, object]:
    p, true = stats.binomtest(outcomes.sum(), len(outcomes), stated).pvalue, outcomes.mean()
    holds = abs(true - stated) < MOST_DIFFERENCE or p > LEVEL
    return {"Cones": len(outcomes), "Stated": stated, "True": true, "p": p, "Holds": bool(holds)}


def outcomes(results: Results) -> dict[str, bool]:
    """Whether each test holds."""
    noise, widths = results["noise"].iloc[0], _widths(results)
    false = stats.binom.sf(noise["with_a_cone"] - 1, noise["data_sets"], FALSE_DISCOVERY_RATE)
    return reliability(_cones(results))["Holds"].to_dict() | {
        "enumeration": bool(results["enumeration"]["z"].abs().max() < MOST_ERRORS),
        "pure noise": bool(false > LEVEL),
        "cone_sd within 10%": bool((widths["error"].abs() < MOST_WIDTH_ERROR).all()),
        "interval of cone_sd": bool(_share(0.95, widths["covered"])["Holds"]),
    }


def missed(results: Results) -> list[str]:
    return failures(results) or [name for name, holds in outcomes(results).items() if not holds]


def failures(results: Results) -> list[str]:
    failed = results["retinas"].dropna(subset="failure").query("failure != ''")
    return [f"{row.task}: {row.failure}" for row in failed.itertuples()]


def verdict(results: Results) -> dict[str, object]:
    """Its row in the table of all the models, without the columns that only ranks have."""
    failed, misses = len(failures(results)), missed(results)
    row = {"model": MODEL, "replicates": len(results["retinas"]), "failed": failed}
    if not failed:
        row |= {"quantities": len(outcomes(results)), "for": "; ".join(misses)}
    return row | {"passes": not misses}


def markdown(results: Results) -> str:
    if failed := failures(results):
        return f"Fails, because {len(failed)} tasks did:\n\n" + "".join(f"- {f}\n" for f in failed)
    cones, misses, widths = _cones(results), missed(results), _widths(results)
    retinas, noise = results["retinas"], results["noise"].iloc[0]
    worst = results["enumeration"].groupby("method")["z"].agg(lambda z: z.abs().max())
    by_regime = {
        regime: summary(part, retinas.loc[retinas["regime"] == regime, "true_cones"].sum())
        for regime, part in cones.groupby("regime", sort=False)
    }
    groups = widths.groupby("true")
    by_width = pd.DataFrame(
        {
            "Retinas": groups.size(),
            "Estimated": groups["error"].count(),
            "Mean error": groups["error"].mean().map("{:+.1%}".format),
            "Worst": groups["error"].agg(lambda error: f"{error.abs().max():.1%}"),
            "Truth in the 95% interval": groups["covered"].sum(),
        }
    )
    return (
        (f"**Fails** on: {'; '.join(misses)}.\n" if misses else "**Passes.**\n")
        + f"The largest error against the enumeration is {worst['mcmc']:.1f} Monte Carlo standard "
        f"errors for `mcmc` and {worst['cast']:.1f} for `cast`.\n"
        f"Pure noise admits a cone in {noise['with_a_cone']} of {noise['data_sets']} data sets.\n"
        f"The second verdict holds on {retinas['describes_data'].sum()} of the {len(retinas)} "
        f"retinas. Over them all:\n\n{as_markdown(reliability(cones))}\n"
        f"Each regime alone. The rows *{ESTIMATED}* and *{GIVEN}* are of the same retinas.\n\n"
        f"{as_markdown(pd.DataFrame(by_regime).T.rename_axis('Regime'))}\n"
        f"{as_markdown(by_width.rename_axis('True `cone_sd`'))}"
    )


def summary(cones: pd.DataFrame, n_true: int) -> dict[str, str]:
    """How good a set of maps is, and the bins in which its probabilities do not hold."""
    sure, bins = cones[cones["probability"] > 0.9], reliability(cones)
    typed = sure[sure["real"] & (sure["type_probability"] > 0.9)]
    off = [
        f"{name} ({b['Stated']:.2f}, {b['True']:.2f})"
        for name, b in bins.iterrows()
        if not b["Holds"]
    ]
    return {
        "True cones": f"{n_true:,}",
        "Found": f"{(cones['real'] & (cones['probability'] > 0.5)).sum() / n_true:.1%}",
        "Real, of those over 0.9": f"{sure['real'].mean():.1%}",
        "Right, of types over 0.9": f"{typed['right_type'].mean():.1%}",
        "Bins that fail (stated, true)": "; ".join(off) or "none",
    }


def publish(results: Results) -> None:
    """Rewrite the end of docs/cones.md."""
    rewrite_below(PAGE, HEADING, markdown(results))


def _cones(results: Results) -> pd.DataFrame:
    cones = results["cones"].merge(results["retinas"], on="task")
    return cones.loc[cones.index.repeat(cones["count"])].reset_index(drop=True)


def _widths(results: Results) -> pd.DataFrame:
    """A retina that gave no estimate counts as a miss."""
    widths = results["widths"]
    ratio = widths["estimate"] / widths["true"]
    return widths.assign(error=ratio - 1, covered=np.log(ratio).abs() < 1.96 * widths["log_error"])


def as_markdown(table: pd.DataFrame) -> str:
    formats = {"Cones": "{:,}", "Stated": "{:.3f}", "True": "{:.3f}", "p": "{:.2g}"}
    text = table.apply(lambda column: column.map(formats.get(column.name, "{}").format))
    text = text.replace({"True": "yes", "False": "**no**"}).reset_index().astype(str)
    return table_text([list(text), ["---"] + ["--:"] * table.shape[1], *text.to_numpy()])
