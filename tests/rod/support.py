import numpy as np

from melanozoo.io import read_table
from melanozoo.options import resolve_options
from melanozoo.registry import get_model
from melanozoo.rod.inference.problem import Likelihood

QUICK = {"chains": 2, "warmup": 150, "draws": 200, "seed": 1, "jobs": 1, "quiet": True}
RATES = ("k_r", "k_pde", "beta_dark", "gain", "dark_current", "sigma")


def assert_recovered(fit, frame, names=RATES):
    for name in names:
        draws = np.log(fit.posterior[name].to_numpy())
        assert abs(draws.mean() - np.log(frame.attrs["truth"][name])) < 4 * draws.std(), name
        assert draws.std() < 0.4, name


def prepare(frame, model="rod-cascade", **options):
    definition = get_model(model)
    table = read_table(frame, definition.columns)
    return definition.prepare(table, resolve_options(definition.options, options))


def likelihood_of(frame, model="rod-cascade", steps=64, **options):
    recording = prepare(frame, model, **options)
    return Likelihood(get_model(model).mechanism(recording.options), recording, steps)


def one_draw(values):
    return {name: np.array([float(value)]) for name, value in values.items()}


def check_named(fit, name):
    diagnosis = fit.diagnose()
    return next(c for c in (*diagnosis.model_checks, *diagnosis.sampler_checks) if c.name == name)
