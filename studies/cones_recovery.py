"""Does `cones-cast` recover a measured mosaic from STAs simulated from it?

    python -m studies.cones_recovery

MELANOZOO_REAL_DATA holds cones/macaque_mosaic.npz: 480 cones and their weights onto 97 ganglion
cells, measured by the Chichilnisky laboratory. No STA here is recorded.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import melanozoo as mz
from calibration.cones import fit_retina, reported_cones
from calibration.cones_table import as_markdown, reliability
from melanozoo.cones.mosaic.lattice import SITES_PER_PIXEL
from melanozoo.cones.simulate import Retina, record
from studies.real_data import REAL_DATA

SHAPE = (26, 46)
MICRONS_PER_PIXEL = 3.0
SHORT_RUN = {"chains": 1, "draws": 40}
"""The default warm-up, with few draws, so that ten seeds take minutes."""


def measured_retina(folder: Path, seed: int) -> Retina:
    """The middle of the mosaic, and the 21 cells that draw most on it, at 0.1 bits a spike."""
    with np.load(folder / "cones" / "macaque_mosaic.npz") as mosaic:
        positions = mosaic["cone_xy_um"][:, ::-1] / MICRONS_PER_PIXEL + np.divide(SHAPE, 2)
        inside = ((positions >= 0) & (positions < SHAPE)).all(axis=1)
        types, weights = mosaic["cone_type"][inside], mosaic["weights"][:, inside]
    weights = weights[np.argsort(-np.square(weights).sum(axis=1))[:21]]
    spikes, rng = np.full(21, 20_000.0), np.random.default_rng(seed)
    return record(rng, SHAPE, positions[inside], types, weights, spikes, 0.1)


def score(fit: mz.Fit, retina: Retina) -> dict[str, float]:
    """`found` is of the true cones that the paper's rule connects to some cell."""
    cones = reported_cones(fit, retina)
    likely, sure = (cones[cones["probability"] > least] for least in (0.5, 0.9))
    rows, columns = (SITES_PER_PIXEL * retina.positions).astype(int).T
    visible = fit.group("constant_data")["evidence"].to_numpy()[rows, columns, retina.types] > 0
    distance, _ = KDTree(likely[["y_px", "x_px"]]).query(retina.positions)
    raw = np.square(retina.sta - retina.filters).sum(axis=(1, 2, 3))
    denoised = fit.group("receptive_fields")["denoised"].to_numpy()
    error = np.square(denoised - retina.filters).sum(axis=(1, 2, 3))
    bits = fit.group("progress").to_dataframe().groupby("method")["bits_per_spike"].last()
    return bits.to_dict() | {
        "found": (distance[visible] <= 1).mean(),
        "found_of_all": (distance <= 1).mean(),
        "real": sure["real"].mean(),
        "right_type": sure["right_type"][sure["real"]].mean(),
        "worst_cell_error": (error / raw).max(),
    }


def study(folder: Path, seeds: range = range(1, 11)) -> pd.DataFrame:
    """A row for each seed, with all their cones in `attrs`."""
    rows, cones = {}, []
    for seed in seeds:
        retina = measured_retina(folder, seed)
        fit = fit_retina(retina, seed=seed, **SHORT_RUN)
        sizes = {check.name: check.value for check in fit.diagnose().model_checks}
        rows[seed] = score(fit, retina) | sizes
        cones += reported_cones(fit, retina).to_dict("records")
    results = pd.DataFrame(rows).T
    results.attrs["cones"] = cones
    return results


if __name__ == "__main__":
    results = study(Path(sys.argv[1]) if sys.argv[1:] else REAL_DATA)
    print(results.round(4).to_string(), results.agg(["min", "mean", "max"]).T.round(4), sep="\n")
    print(as_markdown(reliability(pd.DataFrame(results.attrs["cones"]))))
