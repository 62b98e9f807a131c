"""The models of the zoo. Listing them imports none of them."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from importlib import metadata
from typing import TYPE_CHECKING, Any

from melanozoo.errors import unknown_name

if TYPE_CHECKING:
    from melanozoo.model import Model, ZooModel

ENTRY_POINT_GROUP = "melanozoo.models"


@dataclass(frozen=True)
class Entry:
    source: str | Model[Any]
    """A model, or where to import it from, as `module` (its `MODEL`) or `module:name`."""
    question: str


# fmt: off
_ZOO = {
    "melanopsin-single": Entry("melanozoo.melanopsin.models.single", "How fast does one cell's opsin switch on and off?"),
    "melanopsin-hier": Entry("melanozoo.melanopsin.models.hier", "How do those rates vary over cells and species?"),
    "melanopsin-tristate": Entry("melanozoo.melanopsin.models.tristate", "Does a third state explain a current that sags?"),
    "melanopsin-wavelength": Entry("melanozoo.melanopsin.models.wavelength", "Which wavelengths switch the opsin on and off?"),
    "melanopsin-scheme": Entry("melanozoo.melanopsin.models.scheme", "Which photocycle, with which rates, gives the current?"),
    "calcium-constant": Entry("melanozoo.calcium.models.constant", "How fast and how regularly does a cell spike?"),
    "calcium-gp": Entry("melanozoo.calcium.models.gp", "How does its spike rate drift over time?"),
    "calcium-pwc": Entry("melanozoo.calcium.models.pwc", "Does its spike rate jump, and when?"),
    "calcium-hier": Entry("melanozoo.calcium.models.hier", "Does a treatment change how groups of cells spike?"),
    "fluorescence-gp": Entry("melanozoo.fluorescence.models.gp", "What signal lies under an ROI's noisy trials?"),
    "fluorescence-anova": Entry("melanozoo.fluorescence.models.anova", "Which stimulus features drive that signal?"),
    "rod-cascade": Entry("melanozoo.rod.models.cascade", "Which cascade rates give a rod's flash responses?"),
    "rod-hmm": Entry("melanozoo.rod.models.hmm", "Does a two-state Bayesian filter give them too?"),
    "cones-cast": Entry("melanozoo.cones.models.cast", "Where are the cones behind a set of STAs?"),
}
# fmt: on
_registered: dict[str, Entry] = {}


def zoo() -> list[str]:
    """The names of the package's own models."""
    return list(_ZOO)


def entries() -> dict[str, Entry]:
    """The zoo's own models, then those of installed packages and of `register`."""
    installed = {
        point.name: Entry(point.value, f"From the package {point.dist and point.dist.name}")
        for point in metadata.entry_points(group=ENTRY_POINT_GROUP)
        if point.name not in _ZOO
    }
    return _ZOO | installed | _registered


def register(model: Model[Any]) -> None:
    """Make a model of your own known to `fit`, `load` and `compare` in this process."""
    if model.name in _ZOO:
        raise ValueError(f"{model.name} is one of the zoo's own models. Choose another name.")
    _registered[model.name] = Entry(model, (model.__doc__ or "").strip().partition("\n")[0])


def zoo_model(name: str) -> ZooModel[Any]:
    return importlib.import_module(str(_ZOO[name].source)).MODEL


def get_model(name: str) -> Model[Any]:
    entry = _ZOO.get(name) or entries().get(name)
    if entry is None:
        raise unknown_name("model", name, entries())
    if not isinstance(entry.source, str):
        return entry.source
    module, _, attribute = entry.source.partition(":")
    return getattr(importlib.import_module(module), attribute or "MODEL")
