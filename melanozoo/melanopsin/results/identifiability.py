"""Say which rates the protocol left open, and which it could not tell apart."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from melanozoo.melanopsin.kinetics.mirror import lag_is_slower, switches_on_faster
from melanozoo.melanopsin.results.curves import CellDraws
from melanozoo.model import POSITIVE, Priors
from melanozoo.phrases import in_prose
from melanozoo.stats.identifiability import CENTRAL_90, TANGLED_BEYOND, tangled_pairs, width_ratio

_SHARE_OF_PRIOR_WIDTH = 0.45
_WORTH_NAMING = 0.025  # of the posterior: enough to reach into a 95% interval


def undecided(cells: CellDraws, priors: Priors) -> list[str]:
    """The rates whose interval, in the median cell, the prior sets much of."""
    draws = dict(zip(cells.scheme.names, np.moveaxis(cells.values, -1, 0), strict=True))
    return [
        name
        for name in cells.scheme.reported
        if width_ratio(draws[name], priors[name].quantile(CENTRAL_90, POSITIVE))
        > _SHARE_OF_PRIOR_WIDTH
    ]


def notes(cells: CellDraws, labels: Sequence[str], loose: Sequence[str]) -> list[str]:
    """`loose` has the `undecided` rates."""
    return _mirror_notes(cells, labels) + _slow_lag_notes(cells, labels) + _open_rates(cells, loose)


def _open_rates(cells: CellDraws, loose: Sequence[str]) -> list[str]:
    """Judged on the posterior of the median cell."""
    draws = dict(zip(cells.scheme.names, np.moveaxis(cells.values, -1, 0), strict=True))
    found = []
    if loose:
        found.append(
            f"The data say little of {in_prose(loose)}, or give only a bound on one side: "
            "the prior sets much of the interval."
        )
    if pairs := tangled_pairs(draws | {"the gain": np.abs(cells.rig["gain"])}):
        found.append(
            f"This protocol can hardly tell {in_prose([f'{a} from {b}' for a, b in pairs])}: their "
            f"posterior correlation is beyond {TANGLED_BEYOND}. A second pulse or a second "
            "intensity would help."
        )
    return found


def _slow_lag_notes(cells: CellDraws, labels: Sequence[str]) -> list[str]:
    """Where the draws take the rise for the rig's, and not the opsin's."""
    share = lag_is_slower(cells.scheme, cells.values, cells.rig["lag_s"]).mean(axis=0)
    if not (whose := [c for c, own in zip(labels, share, strict=True) if own > _WORTH_NAMING]):
        return []
    return [
        f"The rise of {in_prose(whose)} may be the rig's lag, after a faster switch-on (up to "
        f"{share.max():.0%} of the draws). The intervals allow for that. If you know your rig's "
        "lag, give it as a prior on lag_s."
    ]


def _mirror_notes(cells: CellDraws, labels: Sequence[str]) -> list[str]:
    """Where the draws hold both solutions of three states."""
    if not cells.scheme.has_mirror:
        return []
    share = switches_on_faster(cells.scheme, np.log(cells.values)).mean(axis=0)
    if not (both := np.minimum(share, 1 - share) > _WORTH_NAMING).any():
        return []
    example = int(both.argmax())
    whose = in_prose([label for label, has in zip(labels, both, strict=True) if has])
    return [
        f"Two sets of rates fit {whose}, and the "
        f"intervals hold both: a fast switch-on with a slow step into E ({share[example]:.0%} "
        f"of the draws of {labels[example]}), and the reverse. They give the same current "
        "under one pulse from rest, and a mean may lie between them: quote the time constants "
        "instead. Further pulses before the cell recovers part them."
    ]
