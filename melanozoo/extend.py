"""What a model of your own is built from. See docs/own-model.md."""

from melanozoo.engines import sample_stan
from melanozoo.io import Column
from melanozoo.model import (
    POSITIVE,
    REAL,
    Check,
    Citation,
    Model,
    Plot,
    Prior,
    PriorSlot,
    Simulation,
    StanProblem,
    Variable,
    build_tree,
    estimate,
    label_draws,
)
from melanozoo.options import Option
from melanozoo.registry import register
from melanozoo.report.theme import theme

__all__ = [
    "POSITIVE",
    "REAL",
    "Check",
    "Citation",
    "Column",
    "Model",
    "Option",
    "Plot",
    "Prior",
    "PriorSlot",
    "Simulation",
    "StanProblem",
    "Variable",
    "build_tree",
    "estimate",
    "label_draws",
    "register",
    "sample_stan",
    "theme",
]
