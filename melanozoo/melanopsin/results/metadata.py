"""What a fit keeps beside its arrays, and the step that brings an earlier release's up to date."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from melanozoo.melanopsin.kinetics.photocycle import Photocycle
from melanozoo.melanopsin.kinetics.rates import Scheme, SpectralScheme
from melanozoo.model import Metadata
from melanozoo.stats.arrays import Array


@dataclass(frozen=True)
class KineticMetadata(Metadata):
    kinetics: str
    """The `kind` of the scheme, which the next three describe. Only a photocycle has a text."""
    names: tuple[str, ...]
    states: int
    scheme_text: str
    pooled: bool
    knows_decay: bool
    """Whether the fit can say what happens in the dark after light."""
    cells: list[str]
    sweeps: list[str]
    species: list[str]
    reference: int
    brightest: float | None
    samples: int

    # One entry a cell
    cell_species: Array
    noise_group: Array
    polarity: Array
    span: Array
    floor_sd: Array
    step_s: Array
    smoothing_s: Array
    light_lead_s: Array
    """How far its light was moved ahead of the rows before fitting, which only 0.2.0 did."""

    # Empty where the prior alone was sampled
    slow_power: Array
    decided: list[str]

    @cached_property
    def scheme(self) -> Scheme:
        if self.kinetics == Photocycle.kind:
            return Photocycle(self.names, self.states, self.scheme_text)
        scheme = SpectralScheme if self.kinetics == SpectralScheme.kind else Scheme
        return scheme(self.names, self.states)


def upgrade(tree: xr.DataTree, options: dict[str, Any], metadata: dict[str, Any]) -> None:
    """Fill in what 0.3.0 and earlier left unsaid. Their noise=ar1 stays, as a record."""
    if "kinetics" in metadata:
        return
    names, zeros = metadata["names"], np.zeros(len(metadata["cells"]))
    scheme = SpectralScheme if "peak_on_nm" in names else Scheme
    unseen = metadata.pop("unseen", None)
    implied = {
        "kinetics": Photocycle.kind if unseen else scheme.kind,
        "scheme_text": "",
        "pooled": "population_rate" in tree["posterior"],
        "knows_decay": not unseen["dark"] if unseen else "dark_off" in names,
        "span": zeros + np.nan,  # not measured before 0.3.0, and only a new fit's checks need it
        **dict.fromkeys(("floor_sd", "smoothing_s", "light_lead_s"), zeros),
        "slow_power": [],
        "decided": [],
    }
    metadata.update(implied | metadata)
    if "carry_over" not in options:  # before 0.3.0 every sweep started afresh
        options["carry_over"] = "no"
        constant = tree.children["constant_data"]
        constant["stretch_carries_on"] = xr.zeros_like(constant.dataset["stretch_blue"])
