"""Checked spike-triggered averages: one spatial image for each cell that spiked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from melanozoo.cones.mosaic.lattice import DEFAULT_COLOURS, Lattice, unit_rows
from melanozoo.cones.recording.reading import Arrays, region_of
from melanozoo.cones.recording.scale import Scale, measure_scale
from melanozoo.errors import InputError
from melanozoo.options import Options
from melanozoo.phrases import in_prose

ESTIMATE = "estimate"
_FEWEST_VALUES = 300
_NOISIEST = 8.0
_MOST_LISTED = 30

Lister = Callable[[np.ndarray], str]
"""Names some cells for a message, from their indices."""


@dataclass(frozen=True)
class StaSet:
    sta: np.ndarray
    """[cell, y, x, rgb], over the region of interest."""
    n_spikes: np.ndarray
    effective_spikes: np.ndarray
    """Fewer than `n_spikes` where an STA is clearly noisier than they imply."""
    cells: np.ndarray
    """The index of each cell in the user's arrays, or its number in `spike_cell`."""
    origin: tuple[int, int]
    stimulus_variance: float
    lattice: Lattice
    scale: Scale | None
    """Measured where `cone_sd` or `exclusion` is to be estimated."""
    noise_ratio: float | None
    """The median cell's noise variance over what its spikes imply; None if too small to say."""
    options: Options
    notes: list[str]


def prepare_stas(arrays: Arrays, options: Options) -> StaSet:
    source, notes = arrays.source, list[str]()
    if "origin" in arrays:  # averaged from a movie, over the roi
        sta, (top, left), names = arrays["sta"], arrays["origin"].tolist(), arrays["cell_ids"]
    else:
        sta = _standard_axes(arrays["sta"], options["lag_axis"], source, notes)
        rows, columns = region_of(sta.shape[2], sta.shape[3], options["roi"], source)
        sta, top, left = sta[:, :, rows, columns], rows.start, columns.start
        names = np.arange(len(sta))

    def listed(cells: np.ndarray) -> str:
        how = "as in spike_cell" if "cell_ids" in arrays else "counting from 0"
        return f"({how}): {in_prose([str(name) for name in names[cells]], _MOST_LISTED)}."

    n_spikes = _spike_counts(arrays["n_spikes"], len(sta), source)
    cells = _usable_cells(sta, n_spikes, (top, left), source, notes, listed)
    images, n_spikes = _images(sta, cells, notes, listed), n_spikes[cells]
    colours = _colours(arrays, options, notes)
    variance = options["stimulus_variance"] or _stimulus_variance(arrays)

    ratios, noisy = map(np.array, zip(*map(noise_ratio, images, variance / n_spikes), strict=True))
    typical = None if np.isnan(ratios).all() else float(np.nanmedian(ratios))
    _check_units(images, n_spikes, variance, typical, source)
    if noisy.any():
        notes.append(
            f"Some STAs have up to {ratios[noisy].max():.1f} times the noise variance that their "
            "spike counts imply, as bursts would cause. These cells count as having that many "
            f"times fewer spikes {listed(cells[noisy])}"
        )
    effective = n_spikes / np.where(noisy, ratios, 1)
    scale = None
    if ESTIMATE in (options["cone_sd"], options["exclusion"]):
        scale = measure_scale(images, effective / variance, colours)
        if scale is None:
            raise InputError(
                f"{source}: too few cones stand out from the noise to estimate their size and "
                "spacing.",
                "Give cone_sd and exclusion in pixels, or a wider roi. If a pixel is wider than "
                "the cones' spacing, they cannot be told apart.",
            )
    return StaSet(
        sta=images,
        n_spikes=n_spikes,
        effective_spikes=effective,
        cells=names[cells],
        origin=(top, left),
        stimulus_variance=variance,
        lattice=Lattice(images.shape[1], images.shape[2], *_sizes(options, scale, notes), colours),
        scale=scale,
        noise_ratio=typical,
        options=options,
        notes=notes,
    )


def _check_units(
    sta: np.ndarray, n_spikes: np.ndarray, variance: float, ratio: float | None, source: str
) -> None:
    if sta[0].size >= _FEWEST_VALUES and sta.min() > 5 * np.sqrt(variance / n_spikes.min()):
        raise InputError(
            f"{source}: all of sta is well above 0 (its median is {np.median(sta):.3g}).",
            "Subtract the mean of the stimulus, so that an STA is 0 where the cell sees nothing.",
        )
    if ratio is not None and ratio > _NOISIEST:
        raise InputError(
            f"{source}: the STAs' noise has {ratio:.3g} times the variance that n_spikes and a "
            f"stimulus variance of {variance:g} imply.",
            f"If the STAs are plain averages, give --set stimulus_variance={ratio * variance:.3g}. "
            "If each was rescaled, save them unscaled.",
        )


def _standard_axes(
    sta: np.ndarray, lag_axis: int | None, source: str, notes: list[str]
) -> np.ndarray:
    """A view with the axes [cell, lag, y, x, rgb]."""
    shape = list(sta.shape)
    if sta.ndim == 4 and lag_axis is None:
        sta = sta[:, None]
    elif sta.ndim == 5:
        if lag_axis is None and sta.shape[3] == sta.shape[4] == 3:
            raise InputError(
                f"{source}: sta has the shape {shape}, so either of its last two axes could be "
                "the colour.",
                "Say which axis is the lag, as in --set lag_axis=4.",
            )
        lag_axis = lag_axis or (1 if sta.shape[4] == 3 else 4)
        sta = np.moveaxis(sta, lag_axis, 1)
        notes.append(
            f"Axis {lag_axis} of sta was taken as {sta.shape[1]} lags (see --set lag_axis), and "
            "each cell's STA was projected on its own time course."
        )
    if sta.ndim != 5 or sta.shape[4] != 3 or sta.size == 0:
        raise InputError(
            f"{source}: sta has the shape {shape}.",
            "It must be [cell, y, x, rgb] with three colours, or that with one more axis for the "
            "lag: [cell, lag, y, x, rgb], [cell, y, x, rgb, lag], or as --set lag_axis says.",
        )
    return sta


def _spike_counts(counts: np.ndarray, n_cells: int, source: str) -> np.ndarray:
    if counts.size != n_cells or np.squeeze(counts).ndim > 1:
        raise InputError(
            f"{source}: n_spikes has the shape {list(counts.shape)}, but sta has {n_cells} cells "
            "along its first axis.",
            "Give one count for each cell, and put the cells first in sta.",
        )
    counts = counts.ravel().astype(float)
    if len(bad := np.flatnonzero(~np.isfinite(counts) | (counts < 0))):
        raise InputError(
            f"{source}: n_spikes is {counts[bad[0]]:g} for cell {bad[0]} (counting from 0).",
            "Give the number of spikes that its STA averages; 0 leaves the cell out.",
        )
    return counts


def _usable_cells(
    sta: np.ndarray,
    n_spikes: np.ndarray,
    origin: tuple[int, int],
    source: str,
    notes: list[str],
    listed: Lister,
) -> np.ndarray:
    silent = n_spikes == 0
    for cell in np.flatnonzero(~silent):
        if len(bad := np.argwhere(~np.isfinite(sta[cell]))):
            y, x = bad[0, 1:3] + origin
            raise InputError(
                f"{source}: the STA of cell {cell} (counting from 0) has {len(bad):,} NaN or "
                f"infinite values, the first at y = {y}, x = {x}.",
                "Set its n_spikes to 0 to leave it out, or avoid those pixels with --set roi.",
            )
    blank = np.array([not image.any() for image in sta]) & ~silent
    for left_out, reason in (silent, "no spikes"), (blank, "an STA of zeros"):
        if left_out.any():
            notes.append(f"Cells with {reason} were left out {listed(np.flatnonzero(left_out))}")
    if (silent | blank).all():
        raise InputError(
            f"{source}: every cell has no spikes or an STA of zeros.", "Check n_spikes and sta."
        )
    return np.flatnonzero(~silent & ~blank)


def _images(sta: np.ndarray, cells: np.ndarray, notes: list[str], listed: Lister) -> np.ndarray:
    dtype = np.result_type(sta, np.float32)
    if sta.shape[1] == 1:
        return sta[cells, 0].astype(dtype, copy=False)
    images, borrowed = project_on_time_courses([sta[cell] for cell in cells])
    if borrowed.any():
        which = listed(cells[borrowed])
        notes.append(f"Cells with no clear time course were given that of the others {which}")
    return np.array(images, dtype=dtype)


def _colours(arrays: Arrays, options: Options, notes: list[str]) -> np.ndarray:
    if options["colours"] is not None:
        colours = np.reshape(options["colours"], (3, 3))
    elif "colours" in arrays:
        colours = arrays["colours"]
    else:
        notes.append(
            "No colour matrix was given, so a typical CRT's was used. Cone types depend on it: "
            "give your display's with --set colours."
        )
        return DEFAULT_COLOURS
    if colours.shape != (3, 3) or not np.isfinite(colours).all() or not colours.any(axis=1).all():
        raise InputError(
            f"{arrays.source}: colours must be 3 x 3 finite numbers with no row of zeros.",
            "Its rows are the L, M and S cones, and its columns red, green and blue.",
        )
    return unit_rows(colours)


def _stimulus_variance(arrays: Arrays) -> float:
    variance = arrays.get("stimulus_variance", np.ones(1))
    if variance.size != 1 or not 0 < variance.item() < np.inf:
        raise InputError(
            f"{arrays.source}: stimulus_variance must be one number above 0.",
            "Give the variance over time of one colour of one pixel.",
        )
    return float(variance.item())


def _sizes(options: Options, scale: Scale | None, notes: list[str]) -> tuple[float, float]:
    sizes = {name: options[name] for name in ("cone_sd", "exclusion")}
    if scale:
        measured = {n: round(getattr(scale, n), 3) for n in sizes if sizes[n] == ESTIMATE}
        said = in_prose([f"{name} is {value:g} px" for name, value in measured.items()])
        notes.append(f"As estimated from {scale.n_cones} clear cones, {said}.")
        sizes |= measured
    cone_sd, exclusion = sizes.values()
    if not 0.5 <= exclusion <= 50 or cone_sd > exclusion:
        raise InputError(
            f"An exclusion of {exclusion:g} px does not suit cones with an sd of {cone_sd:g} px.",
            "Give both in pixels, with exclusion from 0.5 to 50 and at least cone_sd; or give "
            "--set cone_sd=estimate --set exclusion=estimate.",
        )
    return cone_sd, exclusion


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


_FEWEST_BLOCKS = 20
_QUIET = special.chdtri(3, 0.05)
_CLEAR_ERRORS = 4.0
_HAAR = 0.5 * np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])


def noise_ratio(image: np.ndarray, expected_variance: float) -> tuple[float, bool]:
    """The variance over what is expected, and whether it is clearly above 1. NaN if unknown.

    A frame with n spikes enters an STA n times, so a fast or bursty cell's STA is noisier.
    The ratio is read from the differences within blocks of 2 x 2 pixels, in the blocks whose means
    show no signal. In white noise the two are independent, so the choice brings no bias.
    """
    height, width = (length // 2 for length in image.shape[:2])
    if height * width < _FEWEST_BLOCKS:
        return np.nan, False
    blocks = image[: 2 * height, : 2 * width].reshape(height, 2, width, 2, 3)
    parts = _HAAR @ blocks.transpose(1, 3, 0, 2, 4).reshape(4, -1)
    power = np.square(parts).reshape(4, -1, 3) / expected_variance
    rough = np.median(power[3]) / special.chdtri(1, 0.5)
    quiet = power[0].sum(axis=1) < _QUIET * max(rough, 1.0)
    if quiet.sum() < _FEWEST_BLOCKS:
        return np.nan, False
    # Faint cones still show in green edges; in checks, red and blue they hardly do.
    samples = np.append(power[3, quiet], power[1:3, quiet, ::2])
    ratio = float(samples.mean())
    return ratio, ratio > 1 + _CLEAR_ERRORS * np.sqrt(2 / samples.size)
