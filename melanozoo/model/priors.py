"""Priors as data: parsed from text, printed, evaluated in NumPy and handed to Stan."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from melanozoo.errors import InputError

Support = tuple[float, float]
REAL: Support = (-math.inf, math.inf)
POSITIVE: Support = (0.0, math.inf)
UNIT_INTERVAL: Support = (0.0, 1.0)


@dataclass(frozen=True)
class _Family:
    arguments: tuple[str, ...]
    support: Support
    frozen: Callable[..., Any]  # (scipy.stats, *arguments) -> a SciPy distribution


# A family's position here, from 1, is its code in stan/functions/priors.stan.
FAMILIES = {
    "normal": _Family(("mean", "sd"), REAL, lambda s, m, sd: s.norm(m, sd)),
    "lognormal": _Family(
        ("log_median", "log_sd"), POSITIVE, lambda s, m, sd: s.lognorm(sd, scale=np.exp(m))
    ),
    "student_t": _Family(("df", "centre", "scale"), REAL, lambda s, df, m, sd: s.t(df, m, sd)),
    "cauchy": _Family(("centre", "scale"), REAL, lambda s, m, sd: s.cauchy(m, sd)),
    "gamma": _Family(("shape", "rate"), POSITIVE, lambda s, a, b: s.gamma(a, scale=1 / b)),
    "inv_gamma": _Family(("shape", "scale"), POSITIVE, lambda s, a, b: s.invgamma(a, scale=b)),
    "exponential": _Family(("rate",), POSITIVE, lambda s, b: s.expon(scale=1 / b)),
    "beta": _Family(("a", "b"), UNIT_INTERVAL, lambda s, a, b: s.beta(a, b)),
}
_LOCATIONS = {"mean", "log_median", "centre"}


@dataclass(frozen=True, init=False)
class Prior:
    """A distribution in Stan's notation and the user's units: `Prior("normal", 0.02, 0.01)`.

    It is truncated to the support of the parameter that it is put on. An argument may be a
    sequence, with one value for each element along that parameter's last axis.
    """

    family: str
    arguments: tuple[float | tuple[float, ...], ...]

    def __init__(self, family: str, *arguments: ArrayLike) -> None:
        values = [np.asarray(argument, dtype=float) for argument in arguments]
        names = _family(family).arguments
        if len(values) != len(names):
            raise InputError(
                f"The prior {family} takes {len(names)} numbers, not {len(values)}.",
                f"Write {family}({', '.join(names)}).",
            )
        for name, value in zip(names, values, strict=True):
            if not np.isfinite(value).all() or (name not in _LOCATIONS and (value <= 0).any()):
                wanted = "finite" if name in _LOCATIONS else "positive"
                raise InputError(
                    f"The {name} of a {family} prior cannot be {value}.", f"Give a {wanted} number."
                )
        plain = tuple(tuple(v.tolist()) if v.ndim else float(v) for v in values)
        object.__setattr__(self, "family", family)
        object.__setattr__(self, "arguments", plain)

    @classmethod
    def parse(cls, spec: str) -> Prior:
        match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", spec)
        try:
            arguments = [float(part) for part in match[2].split(",")] if match else []
        except ValueError:
            match = None
        if match is None:
            raise InputError(
                f"Cannot read the prior {spec!r}.",
                "Write a distribution with plain numbers, such as 'normal(0.02, 0.01)'.",
            )
        return cls(match[1].lower(), *arguments)

    def __str__(self) -> str:
        return f"{self.family}({', '.join(map(_argument_text, self.arguments))})"

    @property
    def support(self) -> Support:
        return FAMILIES[self.family].support

    def stan(self, size: int | None = None) -> NDArray[np.float64]:
        """`vector[4]` for `prior_lpdf`; with a size, `matrix[size, 4]` for `priors_lpdf`."""
        fields = [list(FAMILIES).index(self.family) + 1, *self.arguments, 0, 0][:4]
        shape = () if size is None else (size,)
        return np.stack([np.broadcast_to(np.asarray(f, float), shape) for f in fields], axis=-1)

    def element(self, index: int) -> Prior:
        """That of one element, where the arguments are sequences."""
        own = (each[index] if isinstance(each, tuple) else each for each in self.arguments)
        return Prior(self.family, *own)

    def distribution(self) -> Any:
        """The frozen SciPy distribution, before truncation."""
        from scipy import stats

        return FAMILIES[self.family].frozen(stats, *map(np.asarray, self.arguments))

    def logpdf(self, x: ArrayLike) -> NDArray[np.float64]:
        """The log density, without the constant that truncation adds."""
        return self.distribution().logpdf(x)

    def quantile(self, p: ArrayLike, support: Support = REAL) -> NDArray[np.float64]:
        """Quantiles of the prior truncated to `support`."""
        distribution = self.distribution()
        low, high = distribution.cdf(support[0]), distribution.cdf(support[1])
        return distribution.ppf(low + (high - low) * np.asarray(p))


Priors = Mapping[str, Prior]


def _family(name: str) -> _Family:
    if name == "uniform":
        raise InputError(
            "A uniform prior rules out every value beyond its ends, whatever the data say.",
            "Give a normal or lognormal that covers the same range.",
        )
    if name not in FAMILIES:
        forms = (f"{known}({', '.join(f.arguments)})" for known, f in FAMILIES.items())
        raise InputError(f"Unknown prior distribution {name!r}.", f"Use {', '.join(forms)}.")
    return FAMILIES[name]


def _argument_text(value: float | tuple[float, ...]) -> str:
    low, high = f"{np.min(value):.4g}", f"{np.max(value):.4g}"
    return low if low == high else f"{low} to {high}"


def lognormal(median: ArrayLike, log_sd: ArrayLike) -> Prior:
    return Prior("lognormal", np.log(median), log_sd)


UNUSED = Prior("normal", 0, 1)
"""Fills a Stan program's data for a parameter that this fit leaves out."""
