"""The options of `cones-cast` and of its simulator."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from melanozoo.cones.inference.chain import N_LEVELS
from melanozoo.cones.recording.movie import MOST_LAGS
from melanozoo.cones.simulate import CONE_SD, SIZES
from melanozoo.options import Option, between, choice, integer, non_negative, number, positive, text

SEARCHES = ("lazy", "greedy")
METHODS = (*SEARCHES, "mcmc", "cast")
ESTIMATE = "estimate"


def _pixels(value: Any) -> float | str:
    if str(value).strip().lower() == ESTIMATE:
        return ESTIMATE
    try:
        return positive(value)
    except ValueError:
        raise ValueError(f"a number of pixels above 0, or {ESTIMATE}") from None


def _numbers(value: Any, separators: str, count: int, expected: str) -> list[float]:
    try:
        items = re.findall(f"[^{separators}]+", value) if isinstance(value, str) else value
        numbers = [number(item) for item in np.ravel(items)]
    except ValueError:
        numbers = []
    if len(numbers) != count:
        raise ValueError(expected)
    return numbers


def _colours(value: Any) -> list[float]:
    expected = "nine numbers: the red, green and blue sensitivities of L, then M, then S cones"
    return _numbers(value, r",;\s\[\]", 9, expected)


def _roi(value: Any) -> list[int]:
    expected = "whole pixels from 0 as TOP-BOTTOM,LEFT-RIGHT, such as 10-36,0-46"
    if isinstance(value, str) and re.search(r"(^|[,:-])\s*-", value):
        raise ValueError(expected)
    top, bottom, left, right = edges = _numbers(value, r",:\s-", 4, expected)
    if not (0 <= top < bottom and 0 <= left < right and all(e.is_integer() for e in edges)):
        raise ValueError(expected)
    return [int(edge) for edge in edges]


OPTIONS = (
    Option(
        "method", "cast", choice(*METHODS), "For one map, lazy or greedy; for draws, mcmc or cast."
    ),
    Option("cone_sd", CONE_SD, _pixels, "Width (sd) of a cone's field, in pixels; or estimate."),
    Option("exclusion", 2.3, _pixels, "No two cones are this close, in pixels; or estimate."),
    Option(
        "colours",
        None,
        _colours,
        "Sensitivity of L, M and S cones to red, green and blue: nine numbers, row by row. "
        "By default the file's, or a CRT's.",
    ),
    Option("roi", None, _roi, "Pixels to fit, as TOP-BOTTOM,LEFT-RIGHT from 0, ends left out."),
    Option(
        "stimulus_variance", None, positive, "Of one pixel's colour; by default the file's or 1."
    ),
    Option("lag_axis", None, integer(1, 4), "Which axis of a five-axis sta is time, from 0."),
    Option(
        "stimulus", None, text, "The movie's file (.npy, .npz, .mat), if apart from the spikes."
    ),
    Option("lags", None, integer(1, MOST_LAGS), "Frames of a movie to average; by default 0.25 s."),
    Option(
        "min_evidence",
        None,
        non_negative,
        "The evidence, in nats, that a cone must have on its own. By default what noise seldom "
        "reaches, or under map_prior=local none; 0 is the paper's rule.",
    ),
    Option(
        "map_prior",
        "local",
        choice("local", "learnt", "flat"),
        "The prior of mcmc and cast. local learns from the greedy map how readily a gap holds a "
        "cone, and how bright one would be there. learnt learns only the first, and understates "
        "doubtful cones; flat is the paper's, and overstates them.",
    ),
    Option(
        "thin",
        None,
        integer(1),
        "Iterations for each draw; by default one for each cone in warm-up, then half as many.",
    ),
    Option("levels", 7, integer(2, N_LEVELS), "Levels of the ladder that cast's fast chain uses."),
)

SIMULATION_OPTIONS = (
    Option(
        "size",
        "small",
        choice(*SIZES),
        "One of tiny, small (21 cells, 26 x 46 px, 124 cones) or large (324, 160 x 160, 2,000).",
    ),
    Option("spikes", 20_000, positive, "Spikes of the median cell."),
    Option("bits_per_spike", None, non_negative, "The signal; by default 0.1, or 0.055 if large."),
    Option("cone_sd", CONE_SD, between(0.4, 3), "In pixels: the same retina under other pixels."),
)
