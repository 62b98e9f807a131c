"""The peak of a costly function of one number, from a good guess."""

from __future__ import annotations

from collections.abc import Callable

_NARROWING = 6


def peak_near(
    height: Callable[[float], float],
    guess: float,
    step: float,
    limits: tuple[float, float],
    rounds: int = 1,
) -> float:
    """Walk uphill in steps, then take the top of a parabola; each further round in finer steps.

    From a guess within half a step, a round costs three values. SciPy's searches take ten.
    """
    low, high = limits
    seen: dict[float, float] = {}

    def at(x: float) -> float:
        if x not in seen:
            seen[x] = height(x)
        return seen[x]

    for _ in range(rounds):
        step = min(step, (high - low) / 2)
        middle = min(max(guess, low + step), high - step)
        points = [middle - step, middle, middle + step]
        while at(points[2]) > at(points[1]) and points[2] < high - 1e-12:
            points = [*points[1:], min(points[2] + 1.5 * (points[2] - points[1]), high)]
        while at(points[0]) > at(points[1]) and points[0] > low + 1e-12:
            points = [max(points[0] - 1.5 * (points[1] - points[0]), low), *points[:2]]
        a, b, c = points
        rise, fall = (at(b) - at(a)) / (b - a), (at(c) - at(b)) / (c - b)
        guess = max(points, key=at)
        if fall < rise:
            guess = min(max((a + b) / 2 + rise / (rise - fall) * (c - a) / 2, a), c)
        if c - a > 3 * step and min(guess - low, high - guess) > step:  # too wide to trust
            guess = peak_near(at, guess, step, (a, c))
        step /= _NARROWING
    return guess
