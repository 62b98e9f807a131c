"""A mechanism's responses to a set of lights, for many draws at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from melanozoo.rod.cascade.equations import Cascade
from melanozoo.rod.cascade.solver import SolverGrid
from melanozoo.rod.recording.light import Illumination
from melanozoo.stats.arrays import Array

Values = Mapping[str, Array]
"""Each parameter's draws, along one axis."""

_BATCH = 500


class Mechanism(ABC):
    """What turns light into a response: all that the rod's programs do not share."""

    program: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]
    """Its own, of which a fit has those with a prior."""
    optional: ClassVar[tuple[str, ...]]
    """Those that its program declares as vectors, of one element or none."""
    cascade: ClassVar[type[Cascade]] = Cascade

    @abstractmethod
    def stan_data(self) -> dict[str, Any]: ...

    @abstractmethod
    def fall(self, values: Values, photons: Array, background: Array, step_s: Array) -> Array:
        """The response as a share of the dark current: (draw, light, node)."""

    @abstractmethod
    def exact_level(self, draw: Values, light: Illumination, time_s: Array) -> Array:
        """The current as a share of the dark's, for one draw, by the simulator."""

    @abstractmethod
    def guesses(self, rate: float) -> Sequence[dict[str, float]]:
        """Values that make its own stage of the response relax at about this rate."""

    @property
    def lead_s(self) -> float:
        """How long before each node `fall` holds."""
        return 0.0

    def stan_start(self, start: Values, data: Mapping[str, Any]) -> dict[str, Any]:
        """One draw, with any further parameters that its program samples."""
        return dict(start)

    def derived(self, values: Values) -> dict[str, Array]:
        return {}


class Solver:
    """On a grid that reaches the last of `time_s`, the times at which the response is wanted."""

    def __init__(
        self, mechanism: Mechanism, lights: Sequence[Illumination], steps: int, time_s: Array
    ) -> None:
        self.mechanism, times = mechanism, np.unique(time_s[time_s > 0])
        self.grid = grid = SolverGrid(steps, times[-1] + mechanism.lead_s, lights)
        self.photons = np.column_stack([grid.photons(light) for light in lights])
        self.background = np.array([light.background for light in lights])
        # A delayed response begins between nodes, so it is read at sample times near the nodes.
        self.is_delayed = "delay_s" in mechanism.parameters
        nearest = np.interp(grid.time_s, times, np.arange(len(times))).round().astype(int)
        self.readout_s = times[np.unique(nearest)] if self.is_delayed else grid.time_s

    def fall(self, values: Values, scale: Any = 1) -> Array:
        """At the nodes, before any delay, with the stimuli multiplied by `scale` (draw, light)."""
        photons = self.photons[:, None] * scale
        return self.mechanism.fall(values, photons, self.background, self.grid.step_s)

    def response(self, values: Values) -> Array:
        """(draw, light, readout), positive whatever the recording's polarity."""
        fall = self.fall(values)
        if self.is_delayed:
            times = self.readout_s - values["delay_s"][:, None]
            fall = np.array(list(map(self.grid.interpolated, fall, times)))
        return values["dark_current"][:, None, None] * fall

    def interpolation(self, time_s: Array, averaging: Any = None) -> Array:
        """The matrix from `response` to the response at `time_s`, or its averages."""
        return self.grid.interpolation(time_s + self.mechanism.lead_s, averaging, self.readout_s)


def take(values: Values, index: Any) -> dict[str, Array]:
    return {name: draws[index] for name, draws in values.items()}


def in_batches(function: Callable[[Values], Array], values: Values) -> Array:
    """Apply a function to a few hundred draws at a time, to bound the memory."""
    starts = range(0, len(values["gain"]), _BATCH)
    return np.concatenate([function(take(values, slice(at, at + _BATCH))) for at in starts])
