"""A gamma renewal process with a GP for its log intensity, in NumPyro.

Each case returns its kernel, its warm-up, its start, and the function that picks its results.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import gammaincc
from numpyro import distributions as dist
from numpyro.contrib.hsgp.approximation import hsgp_squared_exponential
from numpyro.infer import NUTS, init_to_median

WARMUP = 500


def hyperparameters(data):
    def lognormal(name):
        return numpyro.sample(name, dist.LogNormal(*data[f"prior_{name}"][1:3]))

    amplitude = numpyro.sample("amplitude", dist.HalfNormal(data["prior_amplitude"][2]))
    return lognormal("intensity"), lognormal("lengthscale_s"), amplitude, lognormal("isi_shape")


def observe(intensity, shape, data):
    """The intensity runs straight between its knots."""
    ahead = jnp.append(intensity[1:], intensity[-1])
    area = jnp.cumsum(intensity) - (intensity + intensity[0]) / 2

    def value_and_area(end):
        knot, fraction = data[f"{end}_knot"] - 1, data[f"{end}_fraction"]
        value = intensity[knot] + fraction * (ahead - intensity)[knot]
        return value, area[knot] + fraction * (intensity[knot] + value) / 2

    (_, before), (at_end, after) = value_and_area("begin"), value_and_area("end")
    wait, intervals, tail = jnp.split(data["spacing_s"] * (after - before), [1, len(after) - 1])
    renewal = dist.Gamma(shape, shape).log_prob(intervals).sum() - wait[0]
    silence = jnp.log(gammaincc(shape, shape * tail[0]))
    numpyro.factor("spikes", jnp.log(at_end[:-1]).sum() + renewal + silence)
    numpyro.deterministic("mean_intensity", area[-1] / (len(intensity) - 1))


def case(model):
    def results(draw):
        return jnp.array([draw[name] for name in ("mean_intensity", "isi_shape", "lengthscale_s")])

    return NUTS(model, target_accept_prob=0.9, init_strategy=init_to_median), WARMUP, None, results


def plain(data, _):
    """With NumPyro's own Hilbert-space GP."""
    knots = (np.arange(data["n_knots"]) - (data["n_knots"] - 1) / 2) * data["spacing_s"]

    def model():
        typical, lengthscale, amplitude, shape = hyperparameters(data)
        gp = hsgp_squared_exponential(knots, amplitude**2, lengthscale, 2 * knots[-1], 30)
        observe(typical * jnp.exp(gp), shape, data)

    return case(model)


def ours(data, _):
    """The posterior of calcium_gp.stan, on its basis, with non-centred weights."""

    def model():
        typical, lengthscale, amplitude, shape = hyperparameters(data)
        weight = numpyro.sample("weight", dist.Normal().expand([int(data["n_basis"])]).to_event())
        sd = amplitude * jnp.sqrt(lengthscale * np.sqrt(2 / np.pi) * data["bandwidth"])
        sd *= jnp.exp(-((lengthscale * data["frequency"]) ** 2) / 4)
        observe(typical * jnp.exp(data["basis"] @ (sd * weight)), shape, data)

    return case(model)
