"""What a model provides and is given."""

from melanozoo.model.declarations import (
    Check,
    Citation,
    Plot,
    PriorSlot,
    Proposal,
    Simulation,
    Toy,
    Variable,
    fill_unit,
)
from melanozoo.model.findings import differs, estimate, ratio_sentence, three_digits
from melanozoo.model.fitted import FittedModel
from melanozoo.model.posterior import LogLikelihood, Metadata, Posterior, build_tree, label_draws
from melanozoo.model.priors import POSITIVE, REAL, UNIT_INTERVAL, UNUSED, Prior, Priors, lognormal
from melanozoo.model.protocol import Designs, Exports, Model, Predicts, ZooModel
from melanozoo.model.run import Run, Stages, StanProblem
