"""Whether the cells have draws enough, for themselves and for the population."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from melanozoo.engines.chains import HOPELESS_R_HAT
from melanozoo.model import Check, FittedModel
from melanozoo.phrases import in_prose
from melanozoo.population.hierarchy import Hierarchy
from melanozoo.population.joint import Joint
from melanozoo.stats.arrays import Array
from melanozoo.stats.mixing import (
    MAX_DIVERGENT_FRACTION,
    MIN_ESS,
    RUN_LONGER,
    Mixing,
    has_mixed,
)

MOST_ERROR, MOST_WIDTH_ERROR = 0.15, 0.06
"""What the cells' draws may leave in a result of the population: in its mean, in posterior sds,
and in its width, as a share. A 95% interval then still holds the truth 94% of the time."""

_AIM = 0.83  # of those limits: twice the error is then 0.25 sd, and a tenth of the width
_SPARE, _LEAST_GROWTH = 1.2, 0.4


def _shares_of_limits(joint: Joint) -> Array:
    """(cell, error): of the variance that each scalar's mean may have, and then its width."""
    return np.hstack([joint.error_shares / MOST_ERROR**2, joint.width_shares / MOST_WIDTH_ERROR**2])


def further_ess(joint: Joint) -> dict[int, float]:
    """For each cell that needs more draws, how many effective ones."""
    shares = _shares_of_limits(joint) / _AIM**2
    to_blame = shares > 0.3 * shares.max(axis=0)
    for_population = (to_blame * shares.sum(axis=0)).max(axis=1)
    found = {}
    for cell, sample in enumerate(joint.samples):
        own = sample.overall
        if own.largest_r_hat > HOPELESS_R_HAT:  # it has had all the draws that could help
            continue
        left = joint.cell_mixing(cell, own)
        growth = max(for_population[cell], MIN_ESS / left.least_ess)
        if growth > 1 or not left.passes():
            found[cell] = own.least_ess * max(_SPARE * growth - 1, _LEAST_GROWTH)
    return found


@dataclass(frozen=True)
class CellMixing:
    """How well the first stage mixed, which the resampled draws no longer show."""

    of_variables: Mapping[str, Array]
    """(field of `Mixing`, scalar)"""
    of_cells: Mapping[str, Sequence[float]]
    error_sd: float
    width_error: float
    error_of: str

    @classmethod
    def of(cls, joint: Joint, hierarchy: Hierarchy) -> CellMixing:
        samples = list(enumerate(joint.samples))
        of_variables = {
            name: np.hstack([joint.cell_mixing(cell, own.mixing[name]) for cell, own in samples])
            for name in joint.samples[0].mixing
        }
        overall = [joint.cell_mixing(cell, own.overall) for cell, own in samples]
        of_cells: dict[str, Sequence[float]] = {
            "draws": [own.size for own in joint.samples],
            "divergent": [own.divergent for own in joint.samples],
            "jumps": [int(own.jumps) for own in joint.samples],
            "mode_r_hat": [own.mode_r_hat for own in joint.samples],
            "largest_r_hat": [own.largest_r_hat for own in overall],
            "least_ess": [own.least_ess for own in overall],
        }
        errors = [
            own.sum(axis=0).clip(0) ** 0.5 for own in (joint.error_shares, joint.width_shares)
        ]
        worst, names = _shares_of_limits(joint).sum(axis=0).argmax(), hierarchy.names
        scalars = [f"the {name} of {group}" for group in hierarchy.groups for name in names]
        scalars += [f"the sd of {name} between cells" for name in names]
        return cls(of_variables, of_cells, errors[0].max(), errors[1].max(), (2 * scalars)[worst])

    def group(self, posterior: xr.Dataset) -> xr.Dataset:
        """A fit's `mixing` group."""
        columns = {
            name: (("statistic", *variable.dims[2:]), own.reshape(-1, *variable.shape[2:]))
            for name, own in self.of_variables.items()
            if (variable := posterior.get(name)) is not None
        }
        return xr.Dataset(
            columns | {name: ("cell", own) for name, own in self.of_cells.items()},
            {"statistic": list(Mixing._fields), "cell": posterior["cell"]},
            {"error_sd": self.error_sd, "width_error": self.width_error, "error_of": self.error_of},
        )


def methods(fit: FittedModel) -> str:
    """For a fit in two stages; else nothing."""
    if "mixing" not in fit.idata.children:
        return ""
    group = fit.group("mixing")
    jumps = ", with Metropolis jumps between its transitions" * bool(group["jumps"].any())
    return (
        "The posterior was sampled in two stages (Lunn et al. 2013, doi:10.1111/rssc.12007). Each "
        f"cell was first sampled alone by NUTS{jumps}, for at least {int(group['draws'].min()):,} "
        "draws. The population was then sampled with the cells integrated out, and each cell's "
        "draws were resampled given it."
    )


def cell_checks(fit: FittedModel) -> list[Check]:
    """Of the first stage. The usual checks see the second, and the cells' ESS and R-hat."""
    if "mixing" not in fit.idata.children:
        return []
    group = fit.group("mixing")
    names = ["draws", "divergent", "mode_r_hat", "largest_r_hat", "least_ess"]
    cells, error = group[names].to_dataframe(), float(group.attrs["error_sd"])
    width_error = float(group.attrs["width_error"])
    failed = [
        own.Index
        for own in cells.itertuples()
        if not has_mixed(own.largest_r_hat, own.least_ess, own.mode_r_hat)
    ]
    draws = " to ".join(dict.fromkeys(f"{n:,}" for n in cells["draws"].agg(["min", "max"])))
    outcome = f"These did not converge: {in_prose(failed, 8)}." if failed else "All converged."
    share = cells["divergent"] / cells["draws"]
    few, worst = share.max() < MAX_DIVERGENT_FRACTION, share.idxmax()
    return [
        Check(
            "cells",
            not failed,
            f"Each cell was sampled alone, for {draws} draws. {outcome}",
            f"{RUN_LONGER} To see what is wrong with one, fit it alone: --where cell=NAME.",
            len(failed),
        ),
        Check(
            "cell_divergences",
            not share.any(),
            f"{cells['divergent'].sum():,} of the cells' {cells['draws'].sum():,} transitions "
            "diverged"
            + (
                f", and most often those of {worst} ({100 * share.max():.2g}%)."
                if share.any()
                else "."
            ),
            "That is under 1%, but the ends of its intervals may be off: confirm them with another "
            "--seed."
            if few
            else "Part of its posterior was missed. Give tighter priors or fit a simpler model.",
            float(share.max()),
            advisory=bool(few),
        ),
        Check(
            "cells_error",
            error <= MOST_ERROR and width_error <= MOST_WIDTH_ERROR,
            f"The cells' draws leave a Monte Carlo error of up to {error:.2f} posterior sd in the "
            f"population's results (limit: {MOST_ERROR}), and {width_error:.0%} in their widths "
            f"(limit: {MOST_WIDTH_ERROR:.0%}). It is largest for {group.attrs['error_of']}.",
            f"The cells say little of it. {RUN_LONGER}",
            error,
        ),
    ]
