"""What a model declares, and the small records that it returns."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from melanozoo.model.priors import POSITIVE, Support
from melanozoo.options import Options

if TYPE_CHECKING:
    from plotnine import ggplot


@dataclass(frozen=True)
class Variable:
    """A posterior variable. In `unit`, `{current}` stands for that column's unit in the file."""

    name: str
    dims: tuple[str, ...]
    unit: str
    description: str
    summarised: bool = True
    """False keeps a long curve out of summary.csv. Convergence is still checked on it."""
    headline: bool = False
    """Printed after the fit, shown first in the report, and used for prior sensitivity."""
    headline_unless: str = ""
    """Another variable, which takes this one's place as a headline where a fit has both."""


def fill_unit(template: str, units: Mapping[str, str]) -> str:
    return re.sub(r"\{(\w+)\}", lambda name: units.get(name[1]) or f"{name[1]} units", template)


@dataclass(frozen=True)
class PriorSlot:
    """A name that `--prior` takes, and the posterior values that the prior is a density of."""

    name: str
    description: str
    support: Support = POSITIVE
    variable: str | tuple[str, ...] | None = None
    """The posterior variable, where its name is not the slot's; of several, the first present."""
    select: Mapping[str, str] = field(default_factory=dict)
    """Coordinates within the variable, as in {"transition": "blue_on"}."""
    families: tuple[str, ...] = ()
    """The only families that the sampler can take here; empty for any."""


@dataclass(frozen=True)
class Citation:
    text: str
    doi: str = ""

    def __str__(self) -> str:
        return f"{self.text} doi:{self.doi}" if self.doi else self.text


@dataclass(frozen=True)
class Check:
    """One test of a fit, in plain words: what was found, and what to do if it failed."""

    name: str
    passed: bool
    finding: str
    advice: str = ""
    value: float | None = None
    advisory: bool = False
    """A failure is shown as a caution, and leaves the verdict alone."""


@dataclass(frozen=True)
class Plot:
    """A picture of a fit. `draw` returns None where it does not apply to that fit."""

    name: str
    title: str
    caption: str
    draw: Callable[[Any], ggplot | None]


@dataclass(frozen=True)
class Simulation:
    """Simulated data as a user would supply them, and the true values of posterior variables."""

    data: pd.DataFrame | Mapping[str, np.ndarray]
    truth: xr.Dataset


@dataclass(frozen=True)
class Proposal:
    """The next protocol, as `predict` takes it, with the intervals that it should give."""

    protocol: pd.DataFrame
    intervals: pd.DataFrame
    verdict: str
    plot: ggplot


@dataclass(frozen=True)
class Toy:
    """A fit of a few CPU seconds, in which CI checks every headline variable against the truth."""

    recovers: tuple[str, ...]
    """The variables that must also come out with an sd under half their true value."""
    simulate: Options = field(default_factory=dict)
    options: Options = field(default_factory=dict)
    warmup: int = 200
    draws: int = 200
    unrecovered: Mapping[str, str] = field(default_factory=dict)
    """Each headline variable that the simulation has no true value of, and why."""
