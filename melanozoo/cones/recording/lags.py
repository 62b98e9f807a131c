"""Reduce STAs with a lag axis to space, by each cell's time course."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from melanozoo.errors import InputError

_BRIGHTEST_VALUES = 120
_NOISE_TRIALS = 16
_CLEAR_SDS = 6.0


def project_on_time_courses(movies: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """Each [lag, y, x, rgb] as [y, x, rgb], and which cells borrowed their time course.

    A course has unit length, so noise keeps its size. One fitted to a cell with no clear signal
    would line up with its largest blob of noise and make a cone of it. Such a cell gets the
    course that the other cells share.
    """
    courses, strengths = map(np.array, zip(*map(_time_course, movies), strict=True))
    rng = np.random.default_rng(0)
    chance = [_time_course(rng.standard_normal(movies[0].shape))[1] for _ in range(_NOISE_TRIALS)]
    faint = strengths < np.mean(chance) + _CLEAR_SDS * np.std(chance)
    if faint.all() and len(movies) == 1:
        raise InputError(
            "The one cell's STA has no time course that stands out from noise.",
            "Give more cells, or reduce its lags yourself with a time course that you know.",
        )
    images = []
    for cell, movie in enumerate(movies):
        lenders = np.delete(courses, cell, axis=0) if faint.all() else courses[~faint]
        course = _first_direction(lenders.T)[0] if faint[cell] else courses[cell]
        images.append(np.tensordot(course, movie, axes=1))
    return images, faint


def _time_course(movie: np.ndarray) -> tuple[np.ndarray, float]:
    """From the brightest pixels after smoothing: over a whole large image, noise would decide."""
    movie = movie.astype(float)
    smooth = ndimage.gaussian_filter(movie, (0, 1, 1, 0), mode="constant").reshape(len(movie), -1)
    brightest = np.argsort(np.square(smooth).sum(axis=0))[-_BRIGHTEST_VALUES:]
    course, size = _first_direction(smooth[:, brightest])
    return course, size / np.sqrt(np.square(movie).mean())


def _first_direction(columns: np.ndarray) -> tuple[np.ndarray, float]:
    """The first singular vector, with its largest entry positive, and its singular value."""
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    first = vectors[:, 0]
    return first * np.sign(first[np.abs(first).argmax()]), values[0]
