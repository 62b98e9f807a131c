"""Each cell's weights on the cones, and the receptive field that they make."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from melanozoo.cones.mosaic.evidence import Evidence
from melanozoo.stats.arrays import spread_over

_DRAWS_FOR_WEIGHTS = 200


def conditional_weights(
    evidence: Evidence, cones: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each cell: its cones, and the mean and covariance of its weights on them."""
    lengths = np.zeros(len(evidence.alone))
    lengths[cones] = evidence.lattice.lengths(cones)
    members = evidence.by_cell(cones)
    for (connected, scores, ridges, _), precision in zip(members, evidence.precision, strict=True):
        inverse = np.linalg.inv(evidence.lattice.gram(connected) + np.diag(ridges))
        scale = 1 / (np.sqrt(precision) * lengths[connected])
        yield connected, scale * (inverse @ scores), inverse * np.outer(scale, scale)


def describe_cells(
    evidence: Evidence, draws: Sequence[np.ndarray], labels: np.ndarray, stimulus_variance: float
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Weights on the reported cones, then denoised and thresholded STAs [cell, y, x, rgb].

    A weight is 0 in a draw that lacks the cone or the connection, so its sd includes that doubt.
    """
    draws = [draws[index] for index in spread_over(len(draws), _DRAWS_FOR_WEIGHTS)]
    parts = [
        (np.full(len(cones), cell), cones, mean, covariance.diagonal() + mean**2)
        for draw in draws
        for cell, (cones, mean, covariance) in enumerate(conditional_weights(evidence, draw))
    ]
    columns = map(np.concatenate, zip(*parts, strict=True))
    terms = pd.DataFrame(dict(zip(("cell", "site", "weight", "square"), columns, strict=True)))
    terms = terms.assign(connected=1.0).groupby(["cell", "site"]).sum().div(len(draws))
    terms = terms.reset_index()
    terms["cone"] = labels[terms["site"].to_numpy() // 3]

    weights = terms[terms["cone"] >= 0].drop(columns="site").groupby(["cell", "cone"]).sum()
    weights["sd"] = np.sqrt(weights.pop("square") - weights["weight"] ** 2)
    sure = weights.index[weights["weight"].abs() > 2 * weights["sd"]]
    kept = terms[pd.MultiIndex.from_frame(terms[["cell", "cone"]]).isin(sure)]
    denoised, thresholded = (_render(evidence, t, stimulus_variance) for t in (terms, kept))
    return weights.reset_index(), denoised, thresholded


def _render(evidence: Evidence, terms: pd.DataFrame, scale: float) -> np.ndarray:
    lattice = evidence.lattice
    images = np.zeros((evidence.n_cells, lattice.height_px, lattice.width_px, 3), dtype=np.float32)
    for cell, own in terms.groupby("cell"):
        image = scale * lattice.render(own["site"].to_numpy(), own["weight"].to_numpy())
        images[cell] = np.where(np.abs(image) > 1e-7 * np.abs(image).max(), image, 0)  # to compress
    return images
