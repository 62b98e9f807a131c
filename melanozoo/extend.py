"""What a model of your own is built from. See docs/own-model.md."""

from melanozoo.engines import sample_stan
from melanozoo.io import Column
from melanozoo.model.findings import estimate
from melanozoo.model.priors import POSITIVE, REAL, Prior
from melanozoo.model.protocol import Check, Citation, Model, Plot, PriorSlot, Simulation, Variable
from melanozoo.model.run import StanProblem
from melanozoo.model.tree import build_tree, label_draws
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
