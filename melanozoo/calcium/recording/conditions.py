"""What the names of conditions say: which is the control, and whether they are doses."""

from __future__ import annotations

import re
from collections.abc import Sequence

from melanozoo.options import NUMBER_PATTERN

_CONTROL = re.compile(r"control|ctrl?|ctl|vehicle|veh|dmso|untreated|baseline|before|pre|wt", re.I)
_DOSE = re.compile(rf"([^\d.]*?[ _:]|){NUMBER_PATTERN}([^\d]*)")
_MOLAR = {"pM": 1e-12, "nM": 1e-9, "uM": 1e-6, "µM": 1e-6, "μM": 1e-6, "mM": 1e-3, "M": 1.0}
_FEWEST_DOSES = 3


def is_control(label: str) -> bool:
    return _CONTROL.fullmatch(label.strip()) is not None


def doses_of(labels: Sequence[str]) -> tuple[dict[str, float], str]:
    """Each label's dose and their unit, for labels such as "vehicle", "300 nM" and "1 uM".

    Empty unless all are amounts of one thing in units that convert, with one control at most.
    """
    matches = {label: _DOSE.fullmatch(label) for label in labels if not is_control(label)}
    found = {k: (m[1].strip(), float(m[2]), m[3].strip()) for k, m in matches.items() if m}
    if len(labels) < _FEWEST_DOSES or len(found) < max(len(matches), len(labels) - 1):
        return {}, ""
    given = sorted(
        (amount * _MOLAR.get(unit, 1), name, unit)
        for name, amount, unit in found.values()
        if amount
    )
    units = {unit for _, _, unit in given}
    if not given or given[0][0] < 0 or len({name for _, name, _ in given}) > 1:
        return {}, ""
    # "dish 1" and "dish 2" are names; "1" and "2", or "ATP 1 mM", are amounts.
    if (len(units) > 1 and not units <= set(_MOLAR)) or (given[0][1] and units == {""}):
        return {}, ""
    unit = given[len(given) // 2][2]
    doses = {
        k: amount * _MOLAR.get(u, 1) / _MOLAR.get(unit, 1) for k, (_, amount, u) in found.items()
    }
    return {label: doses.get(label, 0.0) for label in labels}, unit


def in_order(labels: Sequence[str]) -> list[str]:
    """By dose, or else any control first and the rest as they came."""
    doses, _ = doses_of(labels)
    return sorted(labels, key=lambda label: doses.get(label, not is_control(label)))
