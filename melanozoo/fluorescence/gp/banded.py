"""Positive definite band matrices, in time and memory linear in their size.

A band is stored as LAPACK stores a lower one: `band[d, j]` is the entry in row j + d, column j.
Whatever it holds for rows beyond the matrix is ignored.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from melanozoo.stats.arrays import Array

_ENTRIES_IN_CACHE = 2**16


def determinant_and_form(
    columns_of: Callable[[slice], Array], width: int, vector: Array
) -> tuple[float, float]:
    """log det A and v' inverse(A) v, where `columns_of` gives a fresh copy of part of A's band.

    The factor of a long band is never held whole: fresh memory for it would cost more than the
    arithmetic. Blocks overlap, and each hands on what is left of its last corner.
    """
    step = max(_ENTRIES_IN_CACHE // width, width)
    log_determinant = form = 0.0
    corner, corner_white = np.empty((0, 0)), np.empty(0)
    for start in range(0, len(vector), step):
        columns = slice(start, start + step + width)
        band, right = columns_of(columns), vector[columns].copy()
        if start:
            row, column = np.tril_indices(width)
            band[row - column, column] = (corner @ corner.T)[row, column]
            right[:width] = corner @ corner_white
        lower = Cholesky(band, overwrite=True).lower
        white = lapack.dtbtrs(lower, right, uplo="L")[0]
        is_last = columns.stop >= len(vector)
        done = slice(None if is_last else step)
        log_determinant += 2 * float(np.log(lower[0, done]).sum())
        form += float(white[done] @ white[done])
        if is_last:
            break
        row, column = np.indices((width, width))
        corner, corner_white = np.tril(lower[row - column, step + column]), white[step:]
    return log_determinant, form


class Cholesky:
    """The factor L of A = L L'."""

    def __init__(self, band: Array, overwrite: bool = False) -> None:
        self.lower, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=overwrite)
        if failed:
            raise np.linalg.LinAlgError("the band matrix is not positive definite")

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.lower[0]).sum())

    def solve(self, right: Array) -> Array:
        return lapack.dpbtrs(self.lower, right, lower=1)[0]

    def correlate(self, white: Array) -> Array:
        """Columns of white noise, given the covariance inverse(A)."""
        return lapack.dtbtrs(self.lower, white, uplo="L", trans="T")[0]

    def inverse_band(self) -> Array:
        """The entries of inverse(A) within the band: Takahashi's recursion, a block at a time."""
        width, size = self.lower.shape
        blocks = -(-size // width)
        padded = np.zeros((width, blocks * width))
        padded[0] = 1
        padded[:, :size] = self.lower
        for d in range(1, width):
            padded[d, max(size - d, 0) :] = 0
        offset, column = np.indices((width, width))

        # A panel holds a diagonal block and the block below it.
        panels = np.zeros((blocks, 2 * width, width))
        panels[:, offset + column, column] = padded.reshape(width, blocks, width).swapaxes(0, 1)
        inverse = np.linalg.inv(panels[:, :width])
        coupling = panels[:, width:] @ inverse
        panels[:, :width] = inverse.swapaxes(1, 2) @ inverse
        panels[-1, width:] = 0
        for k in range(blocks - 2, -1, -1):
            panels[k, width:] = -panels[k + 1, :width] @ coupling[k]
            panels[k, :width] -= coupling[k].T @ panels[k, width:]
        return panels[:, offset + column, column].swapaxes(0, 1).reshape(width, -1)[:, :size]
