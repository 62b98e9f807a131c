"""Reversible-jump MCMC over step functions (Green 1995, doi:10.1093/biomet/82.4.711).

Birth, death, move and height steps are one operation: cut a run of steps anew, and draw the new
heights from a gamma approximation to their conditional. New heights are drawn, not derived from
the old, so no Jacobian arises. For Poisson intervals the approximation is exact; for others it
screens out hopeless proposals cheaply (Christen and Fox 2005, doi:10.1198/106186005X76983).
Regular trains need two more moves: whole runs of changes, and the reshaping of a pause.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable
from math import copysign, exp, expm1, inf, lgamma, log, sqrt
from operator import lt
from typing import Self

import numpy as np

from melanozoo.calcium.inference.steps import (
    LONGEST_RUN,
    NOTHING,
    Pauses,
    Staircases,
    StepLikelihood,
    StepPrior,
    Tallies,
    Tally,
    approximate,
    log_density_of,
)
from melanozoo.calcium.recording.trains import Trains
from melanozoo.calcium.renewal.process import Renewal, Steps
from melanozoo.model import Priors

_ITERATIONS_PER_SWEEP = 10
_LOOKS = 20
_FIRM_SHAPE = 150  # intervals; with more, no run of changes can move the shape far
# The screen forgives this much, in log probability, as its approximation is rough near an edge.
_SCREEN_SLACK = 4.0
_LOWEST_HEIGHT = 1e-100
_SLIDES = 0.3  # of the moves of a pause
_MOVES = ["birth", "death", "move"] * 2 + ["pair_birth", "pair_death", "height"]
_MOVES += ["pause"] * 4 + ["run"] * 10
_TEMPER = 0.7
"""Of the regularity in the proposal of runs, which should be a little wider than their target."""


class StepSampler:
    """One chain. Under `prior_only` it makes the same moves, with no data."""

    def __init__(
        self,
        trains: Trains,
        prior: StepPrior,
        priors: Priors,
        rng: np.random.Generator,
        prior_only: bool = False,
    ) -> None:
        self.trains, self.prior, self.rng = trains, prior, rng
        self.likelihood = None if prior_only else StepLikelihood(trains)
        self.tally = (lambda time: NOTHING) if prior_only else Tallies(trains)
        self.pauses = Pauses(trains)
        self.duration, self.trials = trains.duration, len(trains.spiking)
        self.densities = {name: log_density_of(each) for name, each in priors.items()}
        self.tried: Counter[str] = Counter()
        self.accepted: Counter[str] = Counter()
        self.step_sizes = {"isi_shape": 3 / sqrt(trains.gaps.size), "refractory_s": 1.0}
        self.iterations = 0
        self.staircases: Staircases | None = None
        self.draws: list[Renewal[Steps]] = []

        # Chains start apart, so that R-hat can tell when they have not met.
        self.edges = prior.draw_edges(rng, trains.window)
        self.tallies = [NOTHING, *map(self.tally, self.edges[1:])]
        scatter = rng.lognormal(0, 0.2, len(self.edges) - 1)
        self.heights: list[float] = (trains.rate * scatter).tolist()
        self.shape = trains.family.shape_for(rng.lognormal(0, 0.5))
        self.regularity = trains.family.information(self.shape)
        self.shortest_gap, self.mean_gap = float(trains.gaps.min()), float(trains.gaps.mean())
        fixed = trains.refractory
        self.refractory = self.shortest_gap * rng.uniform(0.1, 0.9) if fixed is None else fixed
        self.log_prior = self._log_prior(self.shape, self.refractory)
        if self.likelihood:
            self.likelihood.propose_all(self.edges, self.heights, self.shape, self.refractory)
            self.likelihood.accept()

    @property
    def state(self) -> Renewal[Steps]:
        steps = Steps(np.array(self.edges), np.array(self.heights))
        return Renewal(steps, self.shape, self.refractory)

    def warm_up(self, iterations: int) -> None:
        """Tune the proposals, which then stay as they are."""
        for _ in range(2):
            seen = []
            for _ in range(_LOOKS):
                self.advance(iterations // (2 * _LOOKS), adapt=True)
                seen.append((self.regularity, self.refractory))
            regularity, refractory = np.median(seen[_LOOKS // 2 :], axis=0).tolist()
            tempered = 1 + _TEMPER * (regularity - 1)
            self.staircases = Staircases(self.trains, self.prior, self.tally, tempered, refractory)
        self.tried.clear()
        self.accepted.clear()

    def sample(self, draws: int, thin: int, progress: Callable[[float], None]) -> Self:
        """Run on until it has so many draws, `thin` iterations apart."""
        while len(self.draws) < draws:
            self.advance(thin)
            self.draws.append(self.state)
            if len(self.draws) % 100 == 0:
                progress(len(self.draws) / draws)
        return self

    def advance(self, iterations: int, adapt: bool = False) -> None:
        """An iteration is one birth or death (of a change or a pair), move, height or run."""
        moves = [(name, getattr(self, f"_{name}")) for name in _MOVES]
        with np.errstate(all="ignore"):  # a proposal whose ratio is NaN is rejected
            for pick in self.rng.integers(len(moves), size=iterations).tolist():
                name, move = moves[pick]
                self.tried[name] += 1
                if move():
                    self.accepted[name] += 1
                self.iterations += 1
                if self.iterations % _ITERATIONS_PER_SWEEP == 0:
                    self._sweep(adapt)

    def _birth(self) -> bool:
        changes = len(self.heights) - 1
        if changes == self.prior.max_changes:
            return False
        time = self.edges[0] + self.duration * self.rng.random()
        step = bisect_right(self.edges, time, hi=changes + 1) - 1
        return self._recut(step, step + 1, [time], self._log_birth_ratio(changes))

    def _death(self) -> bool:
        if not (changes := len(self.heights) - 1):
            return False
        step = int(changes * self.rng.random())
        return self._recut(step, step + 2, [], -self._log_birth_ratio(changes - 1))

    def _pair_birth(self) -> bool:
        changes = len(self.heights) - 1
        if changes + 2 > self.prior.max_changes or not (cuts := self.pauses.draw(self.rng)):
            return False
        step = bisect_right(self.edges, sum(cuts) / 2) - 1
        return self._recut(step, step + 1, cuts, self._log_pair_ratio(changes, *cuts))

    def _pair_death(self) -> bool:
        if (changes := len(self.heights) - 1) < 2:
            return False
        step = int((changes - 1) * self.rng.random())
        log_ratio = -self._log_pair_ratio(changes - 2, *self.edges[step + 1 : step + 3])
        return self._recut(step, step + 3, [], log_ratio)

    def _move(self) -> bool:
        if not (changes := len(self.heights) - 1):
            return False
        step = int(changes * self.rng.random())
        reach = (self.edges[step + 2] - self.edges[step]) * 0.5 * 50 ** -self.rng.random()
        return self._recut(step, step + 2, [self.edges[step + 1] + reach * self.rng.normal()], 0.0)

    def _height(self) -> bool:
        step = int(len(self.heights) * self.rng.random())
        if self.rng.random() < 0.5:
            return self._recut(step, step + 1, [], 0.0)
        # A random walk too, which reaches where the approximation's tails are too thin.
        before, after = self.tallies[step : step + 2]
        count, _, _ = approximate(before, after, self.regularity, self.refractory, self.trials)
        jump = 2 * self.rng.normal() / sqrt(1 + self.prior.height_shape + count)
        return self._reshape(step, self.edges[step : step + 2], jump, 0.0)

    def _pause(self) -> bool:
        """Slide or stretch a step that is below both its neighbours, keeping the area.

        A pause can be deep and short, or shallow and long. Other moves cross between these slowly.
        """
        h, rng = self.heights, self.rng
        if not (pauses := [j for j in range(1, len(h) - 1) if h[j - 1] > h[j] < h[j + 1]]):
            return False
        step = pauses[int(len(pauses) * rng.random())]
        begin, end = self.edges[step : step + 2]
        left, right = h[step - 1] - h[step], h[step + 1] - h[step]
        jump = log_ratio = 0.0
        if rng.random() < _SLIDES:
            area = rng.normal() * 0.3
            edges = [begin + area / left, end + area / right]
        else:
            jump = 2 * rng.normal() * 4 ** -rng.random()
            if (rise := h[step] * expm1(jump)) >= min(left, right):
                return False
            left, right = left / (left - rise), right / (right - rise)
            pivot = begin + (end - begin) * rng.random()
            edges = [pivot - left * (pivot - begin), pivot + right * (end - pivot)]
            # The Jacobian, and the chance of the same pivot on the way back.
            log_ratio = log(left * right * (end - begin) / (edges[1] - edges[0]))
        is_ordered = self.edges[step - 1] < edges[0] < edges[1] < self.edges[step + 2]
        return is_ordered and self._reshape(step, edges, jump, log_ratio)

    def _reshape(self, step: int, own_edges: list[float], jump: float, log_ratio: float) -> bool:
        """Propose other edges for one step, and a `jump` in its log height."""
        edges, heights, tallies = self.edges.copy(), self.heights.copy(), self.tallies.copy()
        edges[step : step + 2] = own_edges
        heights[step] *= exp(jump)
        if heights[step] < _LOWEST_HEIGHT:
            return False
        tallies[step : step + 2] = [self.tally(t) if t > edges[0] else NOTHING for t in own_edges]
        log_ratio += jump + self._log_heights_ratio(heights, self.refractory)
        for j in range(max(step - 1, 0), min(step + 2, len(heights))):
            log_ratio += log((edges[j + 1] - edges[j]) / (self.edges[j + 1] - self.edges[j]))
            log_ratio += (tallies[j + 1][0] - tallies[j][0]) * log(heights[j])
            log_ratio -= (self.tallies[j + 1][0] - self.tallies[j][0]) * log(self.heights[j])
        if self.likelihood:
            begin = min(own_edges[0], self.edges[step])
            end = max(own_edges[1], self.edges[step + 1])
            log_ratio += self.likelihood.propose(edges, heights, begin, end)
        if accepted := self._accept(log_ratio):
            self.edges, self.heights, self.tallies = edges, heights, tallies
        return accepted

    def _run(self) -> bool:
        """Redraw several changes, and scale the shape to how well the new steps fit."""
        if self.staircases is None:
            return False
        steps = len(self.heights)
        first = int(steps * self.rng.random())
        if (stop := first + 1 + int((LONGEST_RUN + 1) * self.rng.random())) > steps:
            return False
        old_edges = self.edges[first : stop + 1]
        if not (drawn := self.staircases.redraw(self.rng, old_edges, steps - stop + first)):
            return False
        cuts, log_ratio = drawn
        edges = [old_edges[0], *cuts, old_edges[-1]]
        tallies = [self.tallies[first], *map(self.tally, cuts), self.tallies[stop]]
        heights: list[float] = []
        new, new_rest, _ = self._weigh(first, stop, edges, tallies, heights, self.regularity)
        if new == -inf:
            return False
        edges = self.edges[:first] + edges + self.edges[stop + 1 :]
        heights = self.heights[:first] + heights + self.heights[stop:]

        shape, family, likelihood = self.shape, self.trains.family, self.likelihood
        if likelihood and family.has_shape and self.trains.gaps.size < _FIRM_SHAPE:
            shape *= family.shape_for(1 / likelihood.scatter(edges, heights))
            shape /= family.shape_for(1 / likelihood.scatter(self.edges, self.heights))
        regularity = family.information(shape)
        old, old_rest, _ = self._weigh_current(first, stop, regularity)
        log_prior = self._log_prior(shape, self.refractory)
        log_ratio += new - old + log(steps / len(heights)) + log_prior - self.log_prior
        if likelihood:
            log_ratio += new_rest - old_rest
            if shape == self.shape:
                log_ratio += likelihood.propose(edges, heights, old_edges[0], old_edges[-1])
            else:
                log_ratio += likelihood.propose_all(edges, heights, shape, self.refractory)
        if accepted := self._accept(log_ratio):
            self.edges, self.heights, self.tallies[first : stop + 1] = edges, heights, tallies
            self.shape, self.regularity, self.log_prior = shape, regularity, log_prior
        return accepted

    def _log_birth_ratio(self, changes: int) -> float:
        """The priors of the number and positions, times the proposal ratio."""
        return self.prior.log_one_more(changes, self.duration) + log(self.duration / (changes + 1))

    def _log_pair_ratio(self, changes: int, first: float, second: float) -> float:
        log_prior = sum(self.prior.log_one_more(k, self.duration) for k in (changes, changes + 1))
        return log_prior - log(changes + 1) - self.pauses.log_density(first, second)

    def _recut(self, first: int, stop: int, cuts: list[float], log_ratio: float) -> bool:
        """Propose steps that meet at `cuts`, in place of steps `first` to `stop - 1`."""
        begin, end = self.edges[first], self.edges[stop]
        edges = [begin, *cuts, end]
        if not all(map(lt, edges, edges[1:])):
            return False
        tallies = [self.tallies[first], *map(self.tally, cuts), self.tallies[stop]]

        # 1. Draw the heights, and find the ratio that would hold if the approximation did.
        heights: list[float] = []
        new, new_rest, new_is_close = self._weigh(
            first, stop, edges, tallies, heights, self.regularity
        )
        old, old_rest, old_is_close = self._weigh_current(first, stop, self.regularity)
        log_ratio += new - old
        # 2. Screen on that. Any function that is odd in the log ratio keeps detailed balance.
        screen = 0.0
        if new_is_close and old_is_close and abs(log_ratio) > _SCREEN_SLACK:
            screen = log_ratio - copysign(_SCREEN_SLACK, log_ratio)
        if screen < 0 and self.rng.random() >= exp(screen):
            return False
        # 3. Put the true likelihood in place of the approximation.
        edges = self.edges[:first] + edges + self.edges[stop + 1 :]
        heights = self.heights[:first] + heights + self.heights[stop:]
        if self.likelihood:
            log_ratio += new_rest - old_rest + self.likelihood.propose(edges, heights, begin, end)
        if accepted := self._accept(log_ratio - screen):
            self.edges, self.heights = edges, heights
            self.tallies[first : stop + 1] = tallies
        return accepted

    def _weigh_current(self, first: int, stop: int, regularity: float) -> tuple[float, float, bool]:
        edges, tallies = self.edges[first : stop + 1], self.tallies[first : stop + 1]
        return self._weigh(first, stop, edges, tallies, self.heights[first:stop], regularity)

    def _weigh(
        self,
        first: int,
        stop: int,
        edges: list[float],
        tallies: list[Tally],
        heights: list[float],
        regularity: float,
    ) -> tuple[float, float, bool]:
        """A run of steps' log of prior x approximate likelihood / proposal; draws absent heights.

        Also returns the log intensity at its spikes, less that approximate log likelihood, and
        whether the approximation is close.
        """
        shape, linked = self.prior.height_shape, self.prior.martingale
        follows = linked and first
        rate = shape / self.heights[first - 1] if follows else self.prior.rate_at(self.refractory)
        weight, rest, all_close = 0.0, 0.0, True
        for j in range(len(edges) - 1):
            count, exposure, is_close = approximate(
                tallies[j], tallies[j + 1], regularity, self.refractory, self.trials
            )
            all_close &= is_close
            if j == len(heights):
                heights.append(self.rng.standard_gamma(shape + count) / (rate + exposure))
            if (height := heights[j]) < _LOWEST_HEIGHT:
                return -inf, 0.0, True
            weight += log(edges[j + 1] - edges[j]) + shape * log(rate) - lgamma(shape)
            weight += lgamma(shape + count) - (shape + count) * log(rate + exposure)
            rest += (tallies[j + 1][0] - tallies[j][0] - count) * log(height) + exposure * height
            if linked:
                rate = shape / height
        if linked and stop < len(self.heights):
            weight += shape * log(rate) - rate * self.heights[stop]
        return weight, rest, all_close

    def _sweep(self, adapt: bool) -> None:
        """Random-walk steps on what every interval shares."""
        for name, move in (("isi_shape", self._shape), ("refractory_s", self._refractory)):
            if name in self.densities:
                accepted = move(self.step_sizes[name] * self.rng.normal())
                self.tried[name] += 1
                self.accepted[name] += accepted
                if adapt:
                    self.step_sizes[name] *= exp((accepted - 0.4) / sqrt(3 + self.tried[name]))

    def _shape(self, jump: float) -> bool:
        return self._change_all(self.heights, self.shape * exp(jump), self.refractory, 0.0)

    def _refractory(self, jump: float) -> bool:
        """Walk on its logit, keeping each step's mean interval and the intervals' spread."""
        odds = exp(jump) * self.refractory / (self.shortest_gap - self.refractory)
        refractory = self.shortest_gap * odds / (1 + odds)
        waits = [1 / height + self.refractory - refractory for height in self.heights]
        if min(waits) <= 0 or not 0 < refractory < self.shortest_gap:
            return False
        log_ratio = -2 * sum(log(w * h) for w, h in zip(waits, self.heights, strict=True))
        heights = [1 / wait for wait in waits]
        log_ratio += self._log_heights_ratio(heights, refractory)
        shape_for = self.trains.family.shape_for
        stretch = shape_for((self.mean_gap - refractory) ** 2)
        stretch /= shape_for((self.mean_gap - self.refractory) ** 2)
        return self._change_all(heights, self.shape * stretch, refractory, log_ratio)

    def _change_all(
        self, heights: list[float], shape: float, refractory: float, log_ratio: float
    ) -> bool:
        log_prior = self._log_prior(shape, refractory)
        log_ratio += log_prior - self.log_prior
        if self.likelihood:
            log_ratio += self.likelihood.propose_all(self.edges, heights, shape, refractory)
            for j, (new, old) in enumerate(zip(heights, self.heights, strict=True)):
                log_ratio += (self.tallies[j + 1][0] - self.tallies[j][0]) * log(new / old)
        if accepted := self._accept(log_ratio):
            self.heights, self.shape, self.refractory = heights, shape, refractory
            self.log_prior, self.regularity = log_prior, self.trains.family.information(shape)
        return accepted

    def _log_prior(self, shape: float, refractory: float) -> float:
        """As a density of the log of the shape and the logit of the refractory period."""
        total = 0.0
        if density := self.densities.get("isi_shape"):
            total += density(shape) + log(shape)
        if density := self.densities.get("refractory_s"):
            total += density(refractory) + log(refractory * (self.shortest_gap - refractory))
        return float(total)

    def _log_heights_ratio(self, heights: list[float], refractory: float) -> float:
        current = self.prior.log_heights(self.heights, self.refractory)
        return self.prior.log_heights(heights, refractory) - current

    def _accept(self, log_ratio: float) -> bool:
        accepted = log_ratio >= 0 or self.rng.random() < exp(log_ratio)
        if accepted and self.likelihood:
            self.likelihood.accept()
        return accepted
