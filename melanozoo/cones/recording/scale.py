"""The width and spacing of the cones, measured from the STAs alone.

On the brightest patch, cones are fitted in luminance with free places, free weights and one
shared width. They are added where the residual asks for one and dropped when idle. No lattice and
no exclusion distance enter, so neither can imprint itself on the answer.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special
from scipy.spatial import KDTree

from melanozoo.cones.mosaic.lattice import pixel_profiles, unit_rows

_PATCH_PX = 32
_MOST_CELLS = 40
_CLEAR_SCORE = 5.0
_FIRST_SDS = (0.55, 0.8, 1.15, 1.65, 2.4)
_SD_LIMITS = (0.25, 6.0)
_ROUNDS = 12
_STEPS_PER_ROUND = 6
_FALSE_CONE_RATE = 1e-3
_RIDGE = 1e-5
_LEAST_NOVELTY = 0.2
"""Of a cone's squared length, outside the span of the others. With less it only shifts them."""
_FEWEST_CONES = 5
_MOST_OVERLAP = 0.45
_ERROR_FACTOR = 1.5
"""The curvature leaves out the doubt about which cones there are. Set on simulated retinas."""
_WELL_PLACED = 0.15
"""The largest standard error of a place that counts towards the spacing, in cone widths."""
_CLOSE_QUANTILE = 0.1
_EXCLUSION_SHARE = 0.9
"""Of a close pair's distance. The slack is for the lattice, and for closer pairs elsewhere."""


@dataclass(frozen=True)
class Scale:
    cone_sd: float
    log_error: float
    """The standard error of log(cone_sd)."""
    exclusion: float
    n_cones: int

    @property
    def is_blurred(self) -> bool:
        """Neighbours that overlap this much merge in the fit, and the width comes out too high."""
        return self.cone_sd > _MOST_OVERLAP * self.exclusion


def measure_scale(sta: np.ndarray, precisions: np.ndarray, colours: np.ndarray) -> Scale | None:
    """From STAs whose noise has these precisions. None if too few cones stand out."""
    luminance = unit_rows(colours[0] + colours[1]).astype(sta.dtype)
    images = _brightest_patch((sta @ luminance) * np.sqrt(precisions)[:, None, None])
    if not len(images):
        return None
    fit = max((_pursue(images, sd) for sd in _FIRST_SDS), key=lambda fit: fit.merit)
    if len(fit.places) < _FEWEST_CONES or not _SD_LIMITS[0] < fit.cone_sd < _SD_LIMITS[1]:
        return None
    errors = np.sqrt(np.linalg.inv(fit.normal_equations()[0]).diagonal())
    inside = ((fit.places > 0) & (fit.places < images.shape[1:])).all(axis=1)
    sharp = errors[:-1].reshape(2, -1).max(axis=0) < _WELL_PLACED * fit.cone_sd
    if len(places := fit.places[inside & sharp]) < _FEWEST_CONES:
        return None
    close = np.quantile(KDTree(places).query(places, k=[2])[0], _CLOSE_QUANTILE)
    exclusion = max(_EXCLUSION_SHARE * float(close), fit.cone_sd)
    return Scale(fit.cone_sd, _ERROR_FACTOR * float(errors[-1]), exclusion, len(places))


def _brightest_patch(images: np.ndarray) -> np.ndarray:
    """[cell, y, x]: the square that is best covered, and the cells that show most in it."""
    scores = ndimage.gaussian_filter(images, (0, 1, 1), mode="constant") * np.sqrt(4 * np.pi)
    power = np.where(np.abs(scores) > _CLEAR_SCORE, scores**2, 0.0)
    cover = ndimage.uniform_filter(np.log1p(power.sum(axis=0)), _PATCH_PX, mode="constant")
    centre = np.array(np.unravel_index(cover.argmax(), cover.shape))
    top, left = np.minimum(centre - _PATCH_PX // 2, np.subtract(cover.shape, _PATCH_PX)).clip(0)
    patch = np.s_[:, top : top + _PATCH_PX, left : left + _PATCH_PX]
    strength = power[patch].sum(axis=(1, 2))
    cells = np.argsort(-strength)[: min(np.count_nonzero(strength), _MOST_CELLS)]
    return images[patch][cells].astype(float)


def _pursue(images: np.ndarray, cone_sd: float) -> _FreeCones:
    """The width is held at first, or a few cones would swell to whole receptive fields."""
    best = _FreeCones(images, np.empty((0, 2)), cone_sd)
    for hold_width in True, False:
        for _ in range(_ROUNDS):
            if not len((fit := best.with_more()).places):
                return best
            fit = fit.refined(hold_width).without_idle()
            gained, best = fit.merit - best.merit, max(best, fit, key=lambda fit: fit.merit)
            if gained < 1:
                break
    return best.refined(hold_width=False) if len(best.places) else best


class _FreeCones:
    """The least-squares fit of images, whose noise has variance 1, by cones at given places."""

    def __init__(self, images: np.ndarray, places: np.ndarray, cone_sd: float) -> None:
        self.images, self.places, self.cone_sd = images, places, cone_sd
        self.y, self.x = (self._profiles(places[:, axis], axis, cone_sd) for axis in (0, 1))
        gram = (self.y @ self.y.T) * (self.x @ self.x.T)
        self.inverse = np.linalg.inv(gram + _RIDGE * np.eye(len(gram)))
        scores = _products(images, self.y, self.x)
        self.weights = scores @ self.inverse
        self.explained = float((self.weights * scores).sum())
        self.price = float(special.chdtri(len(images), _FALSE_CONE_RATE))
        self.merit = self.explained - self.price * len(places)

    def _profiles(self, centres: np.ndarray, axis: int, cone_sd: float) -> np.ndarray:
        """Of about unit length, and less for a cone that lies partly outside."""
        length = (4 * np.pi * (cone_sd**2 + 1 / 12)) ** -0.25
        return pixel_profiles(centres, self.images.shape[1 + axis], cone_sd) / length

    def _residual(self) -> np.ndarray:
        return self.images - (self.y.T * self.weights[:, None]) @ self.x

    def with_more(self) -> _FreeCones:
        """With a cone at each peak of the gain, on a half-pixel grid, that is worth its price."""
        grids = [np.arange(0.25, size, 0.5) for size in self.images.shape[1:]]
        y, x = (unit_rows(self._profiles(grids[axis], axis, self.cone_sd)) for axis in (0, 1))
        overlaps = (y @ self.y.T)[:, None] * (x @ self.x.T)
        novelty = 1 - np.vecdot(overlaps @ self.inverse, overlaps)
        gain = np.square(y @ self._residual() @ x.T).sum(axis=0) / novelty.clip(_LEAST_NOVELTY)
        highest = ndimage.maximum_filter(gain, 2 * round(4 * self.cone_sd) + 1)
        rows, columns = np.nonzero((gain == highest) & (gain > self.price))
        new = np.column_stack([grids[0][rows], grids[1][columns]])
        return _FreeCones(self.images, np.vstack([self.places, new]), self.cone_sd)

    def without_idle(self) -> _FreeCones:
        fit = self
        while len(fit.places) > 1:
            loss = np.square(fit.weights).sum(axis=0) / fit.inverse.diagonal()
            if loss.min() > self.price:
                break
            fit = _FreeCones(fit.images, np.delete(fit.places, loss.argmin(), 0), fit.cone_sd)
        return fit

    def refined(self, hold_width: bool) -> _FreeCones:
        """Levenberg and Marquardt's steps in the places and the width; weights are profiled."""
        fit, damping = self, 0.01
        for _ in range(_STEPS_PER_ROUND):
            curvature, slope = fit.normal_equations()
            if hold_width:
                curvature[-1, :-1] = curvature[:-1, -1] = slope[-1] = 0.0
            while True:
                step = np.linalg.solve(curvature + damping * np.diag(curvature.diagonal()), slope)
                trial = fit._stepped(step)
                if trial.explained > fit.explained:
                    break
                if (damping := 10 * damping) > 100:
                    return fit
            if trial.explained < fit.explained + 0.5:
                return trial
            fit, damping = trial, damping / 5
        return fit

    def _stepped(self, step: np.ndarray) -> _FreeCones:
        sd = self.cone_sd
        places = self.places + step[:-1].reshape(2, -1).T.clip(-sd, sd)
        places = places.clip(-sd, np.add(self.images.shape[1:], sd))
        return _FreeCones(self.images, places, float(np.clip(sd * np.exp(step[-1]), *_SD_LIMITS)))

    def normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss and Newton's, in each y, each x and log(cone_sd). Every slope is separable."""
        count, sd, tiny = len(self.places), self.cone_sd, 1e-5
        moved, widened = (
            [
                (self._profiles(self.places[:, axis] + shift, axis, sd * factor) - now) / tiny
                for axis, now in enumerate((self.y, self.x))
            ]
            for shift, factor in ((tiny, 1.0), (0.0, 1 + tiny))
        )
        y = np.vstack([moved[0], self.y, widened[0], self.y])
        x = np.vstack([self.x, moved[1], self.x, widened[1]])
        shared = (y @ self.y.T) * (x @ self.x.T)
        weights = np.tile(self.weights, 4)
        curvature = (y @ y.T) * (x @ x.T) - shared @ self.inverse @ shared.T
        curvature *= weights.T @ weights
        slope = (weights * _products(self._residual(), y, x)).sum(axis=0)
        starts = np.arange(2 * count + 1)  # the last gathers every cone's terms for the width
        curvature = np.add.reduceat(np.add.reduceat(curvature, starts, 0), starts, 1)
        return curvature + 1e-3 * np.eye(len(starts)), np.add.reduceat(slope, starts)


def _products(images: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """[cell, field]: of each image with each separable field."""
    return np.vecdot(y @ images, x)
