"""Run Stan programs: as they are, or with their modes and metric worked out first."""

from melanozoo.engines.density import Density, find_modes
from melanozoo.engines.interface import Nuts, StanDraws
from melanozoo.engines.posterior import sample_posterior, start_chains
from melanozoo.engines.programs import ENGINES, get_engine, sample_stan
