"""The five families of intervals between spikes, each of mean 1 in rescaled time."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from melanozoo.model import Prior
from melanozoo.stats.arrays import Array

Shape = float | Array
"""One value, or an array that broadcasts against the intervals."""


class IntervalFamily(ABC):
    """A density of rescaled intervals `z`, with one positive shape parameter."""

    name: str
    formula: str
    default_prior: Prior | None
    """On the shape: a CV of about 0.4, within a factor of 7. None where there is no shape."""

    @property
    def has_shape(self) -> bool:
        return self.default_prior is not None

    @property
    def code(self) -> int:
        """Its number in stan/functions/calcium_renewal.stan."""
        return list(FAMILIES).index(self.name) + 1

    @abstractmethod
    def log_density(self, z: Array, shape: Shape) -> Array: ...

    @abstractmethod
    def log_survival(self, z: Array, shape: Shape) -> Array: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: float, size: int) -> Array: ...

    @abstractmethod
    def cv(self, shape: Array) -> Array:
        """The coefficient of variation, which compares across families."""

    @abstractmethod
    def information(self, shape: float) -> float:
        """What one interval tells of the log intensity (its Fisher information)."""

    @abstractmethod
    def shape_for(self, information: float) -> float:
        """Roughly the inverse of `information`, for starting values and proposals."""


class Gamma(IntervalFamily):
    name = "gamma"
    formula = "Gamma(shape, rate = shape)"
    default_prior: Prior | None = Prior("lognormal", 1.8, 2.0)

    def log_density(self, z: Array, shape: Shape) -> Array:
        return (
            (shape - 1) * np.log(z) - shape * z + (shape * np.log(shape) - special.gammaln(shape))
        )

    def log_survival(self, z: Array, shape: Shape) -> Array:
        survival = special.gammaincc(shape, shape * z)
        if survival.all():
            return np.log(survival)
        # Where it underflows, a few terms of Legendre's continued fraction are exact.
        far = survival == 0
        z, shape = (each[far] for each in np.broadcast_arrays(z, shape))
        fraction = excess = shape * (z - 1)
        for n in (4, 3, 2, 1):
            fraction = excess + 2 * n - 1 + n * (shape - n) / fraction
        result = np.log(np.where(far, 1.0, survival))
        result[far] = self.log_density(z, shape) + np.log(z / fraction)
        return result

    def draw(self, rng: np.random.Generator, shape: float, size: int) -> Array:
        return rng.gamma(shape, 1 / shape, size)

    def cv(self, shape: Array) -> Array:
        return shape**-0.5

    def information(self, shape: float) -> float:
        return shape

    def shape_for(self, information: float) -> float:
        return information


class Poisson(Gamma):
    name = "poisson"
    formula = "Exponential(1)"
    default_prior = None

    def log_density(self, z: Array, shape: Shape) -> Array:
        return -z

    def log_survival(self, z: Array, shape: Shape) -> Array:
        return -z

    def shape_for(self, information: float) -> float:
        return 1.0


class InverseGaussian(IntervalFamily):
    name = "inverse-gaussian"
    formula = "inverse Gaussian(mean 1, shape)"
    default_prior = Prior("lognormal", 1.8, 2.0)

    def log_density(self, z: Array, shape: Shape) -> Array:
        constant = 0.5 * np.log(shape / (2 * math.pi)) + shape
        return constant - 1.5 * np.log(z) - 0.5 * shape * (z + 1 / z)

    def log_survival(self, z: Array, shape: Shape) -> Array:
        root = np.sqrt(shape / np.maximum(z, 1e-200))
        direct = special.log_ndtr(root * (1 - z))
        reflected = 2 * shape + special.log_ndtr(-root * (1 + z))
        return direct + np.log1p(-np.exp(reflected - direct))

    def draw(self, rng: np.random.Generator, shape: float, size: int) -> Array:
        return rng.wald(1.0, shape, size)

    def cv(self, shape: Array) -> Array:
        return shape**-0.5

    def information(self, shape: float) -> float:
        return shape + 0.5

    def shape_for(self, information: float) -> float:
        return information


class LogNormal(IntervalFamily):
    name = "lognormal"
    formula = "log-normal(log mean = -shape, log variance = 2 shape)"
    default_prior = Prior("lognormal", -2.6, 1.8)

    def log_density(self, z: Array, shape: Shape) -> Array:
        log_z = np.log(z)
        return -log_z - (log_z + shape) ** 2 / (4 * shape) - 0.5 * np.log(4 * math.pi * shape)

    def log_survival(self, z: Array, shape: Shape) -> Array:
        return special.log_ndtr(-(np.log(np.maximum(z, 1e-200)) + shape) / np.sqrt(2 * shape))

    def draw(self, rng: np.random.Generator, shape: float, size: int) -> Array:
        return rng.lognormal(-shape, math.sqrt(2 * shape), size)

    def cv(self, shape: Array) -> Array:
        return np.sqrt(np.expm1(np.minimum(2 * shape, 700)))

    def information(self, shape: float) -> float:
        return 0.5 / shape

    def shape_for(self, information: float) -> float:
        return 0.5 / information


class Weibull(IntervalFamily):
    name = "weibull"
    formula = "Weibull(shape, scale = 1 / Γ(1 + 1 / shape))"
    default_prior = Prior("lognormal", 1.0, 1.1)

    def log_density(self, z: Array, shape: Shape) -> Array:
        log_z = np.log(z)
        log_hazard_sum = shape * (log_z + special.gammaln(1 + 1 / shape))
        return np.log(shape) - log_z + log_hazard_sum - np.exp(log_hazard_sum)

    def log_survival(self, z: Array, shape: Shape) -> Array:
        return -(z**shape) * np.exp(shape * special.gammaln(1 + 1 / shape))

    def draw(self, rng: np.random.Generator, shape: float, size: int) -> Array:
        return rng.weibull(shape, size) * math.exp(-math.lgamma(1 + 1 / shape))

    def cv(self, shape: Array) -> Array:
        log_ratio = special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape)
        return np.sqrt(np.expm1(np.minimum(log_ratio, 700)))

    def information(self, shape: float) -> float:
        return shape**2

    def shape_for(self, information: float) -> float:
        return math.sqrt(information)


FAMILIES: dict[str, IntervalFamily] = {
    family.name: family
    for family in (Poisson(), Gamma(), InverseGaussian(), LogNormal(), Weibull())
}
