"""Do the cone probabilities hold on STAs that break the model's assumptions, as a rig's do?

python -m studies.cones_faults
"""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from calibration.cones import USUAL, fit_retina, reported_cones
from calibration.cones_table import as_markdown, summary
from melanozoo.cones.mosaic.lattice import unit_rows
from melanozoo.cones.simulate import CONE_SD, Retina, record, simulate_retina

OTHER_DISPLAY = unit_rows([[0.2895, 0.9294, 0.2289], [0.1061, 0.9381, 0.3298], [0.055, 0.12, 0.99]])
FAULTS = ("bursts", "uneven widths", "cones beyond the edge", "another display")
RETINAS = 3


def faulty(fault: str, rng: np.random.Generator) -> Retina:
    if fault == "cones beyond the edge":
        size = dataclasses.replace(USUAL, height_px=22, width_px=26, n_cells=10, n_cones=59)
        whole = simulate_retina(rng, size)
        places = whole.positions - 2
        near = ((places > -1) & (places < (19, 23))).all(axis=1)
        cut = {"positions": places[near], "types": whole.types[near]}
        return dataclasses.replace(whole, sta=whole.sta[:, 2:-2, 2:-2], **cut)
    plain = simulate_retina(rng, USUAL)
    if fault == "bursts":
        return dataclasses.replace(plain, n_spikes=2 * plain.n_spikes)
    cells = plain.positions, plain.types, plain.weights, plain.n_spikes, USUAL.bits_per_spike
    shape = USUAL.height_px, USUAL.width_px
    if fault == "uneven widths":
        return record(rng, shape, *cells, CONE_SD * rng.lognormal(0, 0.15, USUAL.n_cones))
    return record(rng, shape, *cells, colours=OTHER_DISPLAY)


def row(fault: str) -> dict[str, str]:
    retinas = [faulty(fault, np.random.default_rng(seed)) for seed in range(RETINAS)]
    fits = [fit_retina(retina, chains=1, draws=60) for retina in retinas]
    cones = pd.concat(map(reported_cones, fits, retinas), ignore_index=True)
    warned = sum(not fit.diagnose().describes_data for fit in fits)
    n_true = sum(len(retina.types) for retina in retinas)
    return summary(cones, n_true) | {"Verdict warns": f"{warned} of {RETINAS}"}


if __name__ == "__main__":
    print(as_markdown(pd.DataFrame({fault: row(fault) for fault in FAULTS}).T.rename_axis("Fault")))
