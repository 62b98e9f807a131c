"""A time-rescaled renewal process: its intervals, its intensity, and trains drawn from it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np
from scipy import special

from melanozoo.model import Prior
from melanozoo.stats.arrays import Array, Indices
from melanozoo.stats.gp_basis import Span

Shape = float | Array
"""One value, or an array that broadcasts against the intervals."""


class IntervalFamily(ABC):
    """A density of rescaled intervals `z`, of mean 1, with one positive shape parameter.

    Unless a family says otherwise, its shape is 1 / CV^2.
    """

    name: str
    formula: str
    default_prior: Prior | None = Prior("lognormal", 1.8, 2.0)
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

    def cv(self, shape: Array) -> Array:
        """The coefficient of variation, which compares across families."""
        return shape**-0.5

    def information(self, shape: float) -> float:
        """What one interval tells of the log intensity (its Fisher information)."""
        return shape

    def shape_for(self, information: float) -> float:
        """Roughly the inverse of `information`, for starting values and proposals."""
        return information


class Gamma(IntervalFamily):
    name = "gamma"
    formula = "Gamma(shape, rate = shape)"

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

    def information(self, shape: float) -> float:
        return shape + 0.5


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


def midpoints(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


@dataclass(frozen=True)
class Steps:
    """An intensity of `heights[j]` from `edges[j]` up to `edges[j + 1]`."""

    edges: Array
    heights: Array

    @classmethod
    def flat(cls, window: Span, height: float) -> Self:
        return cls(np.array(window), np.array([height]))

    @property
    def grid(self) -> Array:
        """Times over the window, between which rescaled time runs all but straight."""
        return self.edges

    def at(self, times: Array) -> Array:
        return self.heights[self.edges[1:-1].searchsorted(times, side="right")]

    def integral(self, times: Array) -> Array:
        """Rescaled time: the integral of the intensity from the start of the window."""
        return np.interp(times, self.edges, self._areas)

    def changes_in(self, bins: Array) -> Array:
        """1 for each time bin that holds a change, else 0."""
        changed = np.zeros(bins.size - 1, np.float32)
        changed[bins[1:-1].searchsorted(self.edges[1:-1])] = 1
        return changed

    @cached_property
    def _areas(self) -> Array:
        widths = self.edges[1:] - self.edges[:-1]
        return np.concatenate([[0.0], (self.heights * widths).cumsum()])


@dataclass(frozen=True)
class Polyline:
    """An intensity of straight lines between `values` at evenly spaced `knots`."""

    knots: Array
    values: Array

    @property
    def grid(self) -> Array:
        return np.linspace(self.knots[0], self.knots[-1], max(8 * self.knots.size, 512))

    def at(self, times: Array) -> Array:
        return np.interp(times, self.knots, self.values)

    def integral(self, times: Array) -> Array:
        knot, part = locate(self.knots, times)
        left, rise = self.values[knot], self.values[knot + 1] - self.values[knot]
        spacing = self.knots[1] - self.knots[0]
        return spacing * (self._sums[knot] + part * (left + rise * part / 2))

    @cached_property
    def _sums(self) -> Array:
        return np.concatenate([[0.0], midpoints(self.values).cumsum()])


def locate(knots: Array, times: Array) -> tuple[Indices, Array]:
    """The knot before each time, and the fraction of the way from it to the next."""
    position = (times - knots[0]) / (knots[1] - knots[0])
    knot = np.minimum(position.astype(np.intp), len(knots) - 2)
    return knot, position - knot


Curve = Steps | Polyline
Form = TypeVar("Form", bound=Curve, covariant=True)


@dataclass(frozen=True)
class Renewal(Generic[Form]):
    """One value of everything that is inferred."""

    intensity: Form
    shape: float = 1.0
    refractory: float = 0.0
    missed_share: float = 0.0
    false_share: float = 0.0
    false_rate: float = 0.0
    """Per second."""


def spike_rate(intensity: Array, refractory: Array | float) -> Array:
    """Spikes per second, where the intensity changes little within one interval."""
    return intensity / (1 + refractory * intensity)


def draw_train(
    rng: np.random.Generator,
    process: Renewal,
    family: IntervalFamily,
    span: Array,
    most: int,
    begins_with_spike: bool = False,
) -> Array:
    """Up to `most` spikes. The first is at the start of `span`, or an exponential wait after."""
    times = process.intensity.grid
    rescaled = process.intensity.integral(times)
    position, last = np.interp(span, times, rescaled).tolist()
    position += 0.0 if begins_with_spike else rng.exponential()
    intervals = _intervals(rng, family, process.shape)
    positions: list[float] = []
    while position <= last and len(positions) < most:
        positions.append(position)
        if process.refractory:
            recovered = np.interp(position, rescaled, times) + process.refractory
            position = np.interp(recovered, times, rescaled, right=np.inf)
        position += next(intervals)
    return np.interp(positions, rescaled, times)


def _intervals(rng: np.random.Generator, family: IntervalFamily, shape: float) -> Iterator[float]:
    while True:
        yield from family.draw(rng, shape, 64).tolist()


def as_listed(
    rng: np.random.Generator, spikes: Array, process: Renewal, span: Array, keep_first: bool = False
) -> Array:
    """What a detector makes of true spikes."""
    kept = rng.random(spikes.size) >= process.missed_share
    kept[:1] |= keep_first
    count = rng.poisson(min(process.false_rate * (span[1] - span[0]), 10 * spikes.size + 100))
    return np.sort(np.r_[spikes[kept], rng.uniform(span[0], span[1], count)])
