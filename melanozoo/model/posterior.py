"""From draws to the DataTree that a fit holds."""

import dataclasses
import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from types import NoneType, UnionType
from typing import (
    Any,
    ClassVar,
    Generic,
    Self,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from melanozoo.model.declarations import Variable
from melanozoo.model.fitted import METADATA, FittedModel
from melanozoo.model.priors import Priors
from melanozoo.model.run import Run
from melanozoo.stats.arrays import Array, spread_over

Data = TypeVar("Data")


@dataclass(frozen=True)
class Metadata:
    """The small values that a family keeps with a fit. Its subclass declares them as fields.

    A field is what JSON holds, an `Array`, a tuple, another dataclass, or a list of any of those.
    """

    @classmethod
    def of(cls, fit: FittedModel) -> Self:
        return _typed(fit.metadata, cls)


_hints = cache(get_type_hints)


def _typed(value: Any, kind: Any) -> Any:
    """What JSON made of a value of that type, as it was."""
    origin, arguments = get_origin(kind), [own for own in get_args(kind) if own is not NoneType]
    if value is None:
        return None
    if origin in (Union, UnionType):
        return _typed(value, arguments[0])
    if kind == Array:
        return np.array(value)
    if origin is list:
        return [_typed(item, arguments[0]) for item in value]
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        names = {own.name for own in dataclasses.fields(kind)} & set(value)
        return kind(**{name: _typed(value[name], _hints(kind)[name]) for name in names})
    return tuple(value) if origin is tuple else value


@dataclass(frozen=True)
class LogLikelihood:
    """The pointwise terms that fits are compared by. See `build_tree`."""

    name: str
    dim: str
    terms: Array
    """(chain, draw, left-out unit)"""
    left_out_unit: str
    coords: Mapping[str, Any] = field(default_factory=dict)
    total: Array | None = None
    """(chain, draw), where the terms do not add up to it."""


@dataclass
class Posterior(ABC, Generic[Data]):
    """A family's draws with the data that they explain. A subclass adds what its sampler found."""

    variables: Sequence[Variable]
    data: Data
    priors: Priors
    run: Run

    may_be_rounded: ClassVar[bool] = False
    """Whether draws may lose digits far below their sd. Not for lists, such as of spike times."""

    @abstractmethod
    def arrays(self) -> Mapping[str, ArrayLike]:
        """Each (chain, draw, ...). Those that the model does not declare are dropped."""

    def coords(self) -> Mapping[str, Any]:
        return {}

    @cached_property
    def draws(self) -> xr.Dataset:
        """The fit's `posterior` group."""
        return label_draws(self.variables, self.arrays(), self.coords())

    @abstractmethod
    def sample_stats(self) -> xr.Dataset: ...

    @abstractmethod
    def observed(self) -> xr.Dataset: ...

    def curve(self) -> Mapping[str, xr.Dataset]:
        """The further groups, by name, that hold the fitted curve or what it is worked out from."""
        return {}

    @abstractmethod
    def log_likelihood(self) -> LogLikelihood | None:
        """Not asked for where the prior alone was sampled."""

    @abstractmethod
    def replicates(self) -> xr.Dataset | None: ...

    def notes(self) -> Sequence[str]:
        return ()

    @abstractmethod
    def metadata(self) -> Metadata: ...

    @property
    def is_point_estimate(self) -> bool:
        return False

    def to_tree(self) -> xr.DataTree:
        stats, by_draw = self.sample_stats(), ("chain", "draw")
        groups: dict[str, Any] = {"posterior": self.draws, **self.curve()}
        if found := None if self.run.prior_only else self.log_likelihood():
            terms = {found.name: ((*by_draw, found.dim), found.terms)}
            groups["log_likelihood"] = xr.Dataset(terms, found.coords)
            if found.total is not None:
                stats = stats.assign(total_log_likelihood=(by_draw, found.total))
        tree = build_tree(
            sample_stats=stats,
            observed_data=self.observed(),
            posterior_predictive=self.replicates(),
            left_out_unit=found.left_out_unit if found else "",
            notes=self.notes(),
            metadata=dataclasses.asdict(self.metadata()),
            point_estimate=self.is_point_estimate,
            **groups,
        )
        if self.may_be_rounded:
            round_large_arrays(tree)
        return tree


def label_draws(
    variables: Iterable[Variable], arrays: Mapping[str, ArrayLike], coords: Mapping[str, Any]
) -> xr.Dataset:
    """The declared variables found in `arrays`, each of shape (chain, draw, *dims)."""
    found = {
        variable.name: (("chain", "draw", *variable.dims), np.asarray(arrays[variable.name]))
        for variable in variables
        if variable.name in arrays
    }
    used = {dim for dims, _ in found.values() for dim in dims}
    return xr.Dataset(found, coords={dim: coords[dim] for dim in coords if dim in used})


def build_tree(
    *,
    posterior: xr.Dataset,
    sample_stats: xr.Dataset,
    observed_data: xr.Dataset,
    posterior_predictive: xr.Dataset | None = None,
    log_likelihood: xr.Dataset | None = None,
    left_out_unit: str = "",
    notes: Sequence[str] = (),
    metadata: Mapping[str, Any] | None = None,
    point_estimate: bool = False,
    **other_groups: xr.Dataset,
) -> xr.DataTree:
    """Join the groups of a fit.

    Args:
        sample_stats: `StanDraws.stats`, or a NumPy sampler's own. Where the pointwise terms do
            not add up to the log likelihood, add that as `total_log_likelihood`. The log
            density of priors that have no slot goes in `other_log_prior`.
        observed_data: the data as fitted. Two fits compare only where this group is equal, so
            what depends on the model or its options goes in `constant_data`.
        posterior_predictive: replicated data, thinned; with `chain` and `draw` axes.
        log_likelihood: one variable (chain, draw, unit) over all the draws. Two fits compare
            only where its coordinates and `left_out_unit` are equal.
        left_out_unit: what one pointwise term is, as in "one interval between spikes".
        notes: sentences that the user must see, such as a rate that was left out.
        metadata: small values, fit for JSON, that plots and checks read from `fit.metadata`.
        point_estimate: the draws are not from MCMC, so R-hat and ESS do not apply.
        other_groups: `constant_data`, and any of the model's own.
    """
    if log_likelihood is not None:
        log_likelihood = log_likelihood.assign_attrs(left_out_unit=left_out_unit)
    groups = {
        "posterior": posterior,
        "sample_stats": sample_stats,
        "observed_data": observed_data,
        "posterior_predictive": posterior_predictive,
        "log_likelihood": log_likelihood,
        **other_groups,
    }
    children = {name: xr.DataTree(_numbered(g)) for name, g in groups.items() if g is not None}
    tree = xr.DataTree()
    tree.children = children
    tree.attrs.update(notes=json.dumps(list(notes)), point_estimate=int(point_estimate))
    keep_metadata(tree, metadata or {})
    return tree


def keep_metadata(tree: xr.DataTree, metadata: Mapping[str, Any]) -> None:
    tree.attrs[METADATA] = json.dumps(metadata, default=lambda value: value.tolist())


def _numbered(group: xr.Dataset) -> xr.Dataset:
    bare = [dim for dim in ("chain", "draw") if dim in group.dims and dim not in group.coords]
    return (
        group.assign_coords(_counting(*((dim, group.sizes[dim]) for dim in bare)))
        if bare
        else group
    )


@lru_cache(maxsize=16)
def _counting(*sizes: tuple[str, int]) -> xr.Coordinates:
    return xr.Coordinates({dim: np.arange(size) for dim, size in sizes})


_LARGE_FIT_BYTES, _LARGE_ARRAY = 10**7, 16_000
_STEPS_PER_SD = {"posterior": 64, "log_likelihood": 16, "posterior_predictive": 16}
_DRAWS_FOR_SPREAD, _AT_ONCE = 200, 100
# Of a parameter itself, so that a tail towards 0, or a thin ridge between two, keeps its shape.
_LARGEST_SHARE = 2.0**-10


def round_large_arrays(tree: xr.DataTree) -> None:
    """Drop the digits of draws that lie far below their own spread, so that a large fit compresses.

    It is done straight after sampling, so a loaded fit equals the one that was saved.
    """
    if tree.attrs["point_estimate"] or tree.nbytes < _LARGE_FIT_BYTES:
        return
    for name in set(_STEPS_PER_SD) & set(tree.children):
        for draws in tree.children[name].variables.values():
            if draws.dtype.kind == "f" and draws.ndim > 2 and draws.size >= _LARGE_ARRAY:
                draws.data = values = draws.to_numpy().copy()
                for first in range(0, values.shape[2], _AT_ONCE):
                    part = values[:, :, first : first + _AT_ONCE]
                    part[:] = _rounded(part, _STEPS_PER_SD[name], name == "posterior")


def _rounded(draws: Array, steps_per_sd: int, are_parameters: bool) -> Array:
    """Each element of (chain, draw, ...) on a grid of its own, whose step is a power of two."""
    pooled = draws.reshape(-1, *draws.shape[2:])
    some = pooled[spread_over(len(pooled), _DRAWS_FOR_SPREAD)]
    with np.errstate(all="ignore"):
        low, high = np.quantile(some, [0.16, 0.84], axis=0)
        step = (high - low) / (2 * steps_per_sd)
        if are_parameters:
            has_one_sign = (pooled > 0).all(axis=0) | (pooled < 0).all(axis=0)
            step = np.minimum(step, np.where(has_one_sign, np.abs(draws) * _LARGEST_SHARE, np.inf))
        step = np.exp2(np.floor(np.log2(step)))
        rounded = np.round(draws / step) * step
    # An element that is constant or missing has no grid.
    return np.where(np.isfinite(rounded), rounded, draws).astype(draws.dtype)
