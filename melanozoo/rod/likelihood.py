"""The noise about a fitted response, sweep by sweep: for comparing fits, and for replicates."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from melanozoo.rod.noise import NOISE, draw_noise
from melanozoo.rod.recording.sweeps import ResponseFamily, SweepGroup
from melanozoo.rod.solver import Mechanism, Solver, Values, in_batches
from melanozoo.stats.arrays import Array
from melanozoo.stats.criteria import block_log_densities

_SWEEPS_AS_UNITS = 20
_FEWEST_BLOCKS, _LONGEST_BLOCK = 40, 10
_PREDICTED_VALUES = 400_000


class Likelihood:
    def __init__(self, mechanism: Mechanism, family: ResponseFamily, steps: int) -> None:
        time_s = np.concatenate([base.time_s for base in family.timebases])
        self.family, self.solver = family, Solver(mechanism, family.lights, steps, time_s)
        self.to_points = {
            base: family.polarity * self.solver.interpolation(base.time_s, base.averaging)
            for base in family.timebases
        }

    def points(self, values: Values) -> list[Array]:
        """Each group's fitted response: (draw, point)."""
        response = self.solver.response(values)
        return [response[:, g.light] @ self.to_points[g.timebase].T for g in self.family.groups]

    def parts(
        self, values: Values, points: list[Array] | None = None
    ) -> Iterator[tuple[SweepGroup, Array, Array, Array]]:
        """Each group with its fitted waves, their precision, and the variance of its amplitude."""
        noise, floor = [values[name][:, None] for name in NOISE], self.family.noise_floor**2
        precision = {base: 1 / (base.variance(*noise) + floor) for base in self.family.timebases}
        cv = values.get("amplitude_cv", 0 * values["gain"])[:, None]
        for group, fitted in zip(self.family.groups, points or self.points(values), strict=True):
            base, spread = group.timebase, cv**2 * self.family.photon_noise(group)
            yield group, fitted @ base.to_waves.T, precision[base], spread

    def size_in_noise(self, draw: Values, errors: list[Array]) -> float:
        """Of an error in each group's points, in standard deviations over all the data."""
        parts = self.parts(draw, errors)
        return float(np.sqrt(sum(len(g.sweeps) * np.sum(p * e**2) for g, e, p, _ in parts)))

    def by_sweep(self, values: Values) -> Array:
        """Each sweep's log density: (draw, sweep)."""
        terms = np.empty((len(values["gain"]), len(self.family.light_of_sweep)))
        for group, fitted, precision, spread in self.parts(values):
            mean = group.waves.mean(axis=0)
            shared, own, matched = mean - fitted, (group.waves - mean).T, precision * fitted
            squares = _dot(precision, shared**2) + 2 * (precision * shared) @ own
            along, inflation = (
                _dot(matched, shared) + matched @ own,
                1 + spread * _dot(matched, fitted),
            )
            squares += precision @ own**2 - spread * along**2 / inflation
            volume = np.log(precision / (2 * np.pi)).sum(axis=1, keepdims=True) - np.log(inflation)
            terms[:, group.sweeps] = (volume - squares) / 2
        return terms

    def by_block(self, values: Values, length: int, rng: np.random.Generator) -> Array:
        """Each block's log density given the rest of its sweep, in order of sweep and time.

        Where amplitudes vary, each draw takes one from the sweep's own posterior.
        """
        terms = {}
        for group, fitted, precision, spread in self.parts(values):
            rotation, matched = group.timebase.to_waves, precision * fitted
            doubt = spread / (1 + spread * _dot(matched, fitted))
            for sweep, waves in zip(group.sweeps, group.waves, strict=True):
                amplitude = rng.normal(1 + doubt * _dot(matched, waves - fitted), np.sqrt(doubt))
                residual, block = waves - amplitude * fitted, np.arange(rotation.shape[1]) // length
                terms[sweep] = block_log_densities(rotation, 1 / precision, residual, block)
        return np.hstack([terms[sweep] for sweep in sorted(terms)])

    def pointwise(self, values: Values, rng: np.random.Generator) -> tuple[Array, str]:
        """The terms (draw, unit) that `compare` leaves out, and what a unit is."""
        family = self.family
        points = sum(group.points.size for group in family.groups)
        # Part of the unit's name, so that fits of differently averaged data do not compare.
        in_all = f"(of {points:,} fitted points in all)"
        if len(family.light_of_sweep) >= _SWEEPS_AS_UNITS:
            return in_batches(self.by_sweep, values), f"one sweep {in_all}"
        shortest = min(len(base.point_s) for base in family.timebases)
        length = int(np.clip(points // _FEWEST_BLOCKS, 1, min(_LONGEST_BLOCK, shortest // 2)))
        span = length * family.timebases[0].run * family.timebases[0].interval_s
        terms = in_batches(lambda some: self.by_block(some, length, rng), values)
        return terms, f"one block of {span:.2g} s, given the rest of its sweep {in_all}"

    def replicates(self, draws: Values, rng: np.random.Generator) -> xr.Dataset:
        """A few whole recordings from `draws` (chain, draw), each sweep on its real baseline."""
        family, (chains, length) = self.family, draws["gain"].shape
        observed, sweep_of = (family.observed[k].to_numpy() for k in ("response", "sweep_index"))
        count = np.clip(_PREDICTED_VALUES // (len(observed) * chains), 1, min(25, length))
        kept = np.arange(count) * (length // count)
        values = {name: by_chain[:, kept].ravel() for name, by_chain in draws.items()}
        response = family.polarity * self.solver.response(values)
        cv = values.get("amplitude_cv", np.zeros(len(response)))[:, None]
        replicates = np.empty((len(response), len(observed)), np.float32)
        for group in family.groups:
            time_s, repeats = group.timebase.time_s, len(group.sweeps)
            mean = (response[:, group.light] @ self.solver.interpolation(time_s).T)[:, None]
            size = rng.normal(1, cv * np.sqrt(family.photon_noise(group)), (len(cv), repeats))
            noise = {name: np.repeat(values[name], repeats) for name in NOISE}
            noise["sigma"] = noise["sigma"] / np.sqrt(group.timebase.n_trials)
            samples = np.searchsorted(sweep_of, group.sweeps)[:, None] + np.arange(len(time_s))
            new = draw_noise(time_s, rng=rng, **noise).reshape(-1, *samples.shape)
            new += size[..., None] * mean
            before = time_s <= max(group.onset_s, time_s[0])
            baseline = (observed[samples] - new)[..., before].mean(axis=-1, keepdims=True)
            replicates[:, samples] = new + baseline
        shaped = replicates.reshape(chains, count, -1)
        return xr.Dataset({"response": (("chain", "draw", "sample"), shaped)}, {"draw": kept})


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("dk,dk->d", a, b)[:, None]
