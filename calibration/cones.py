"""Is `cones-cast` calibrated? Its prior depends on the data, so ranks cannot say.

Instead: its draws against an enumerated posterior, its probabilities against the truth of
simulated retinas, its estimates of the cones' width, and how often it finds a cone in pure noise.
`run` measures these, `save` and `load` keep the results, and `calibration.cones_table` judges them.
"""

from __future__ import annotations

import dataclasses
import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import melanozoo as mz
from calibration.runner import run_kept
from melanozoo.cones.mosaic.evidence import weigh_evidence
from melanozoo.cones.mosaic.lattice import DEFAULT_COLOURS, TYPES, Lattice
from melanozoo.cones.recording.scale import measure_scale
from melanozoo.cones.results.posterior import MosaicMetadata, claim
from melanozoo.cones.simulate import CONE_SD, SIZES, Retina, Size, simulate_retina
from tests.cones import exact

MODEL = "cones-cast"

USUAL = Size(18, 22, 7, 41, 0.1)
"""The example's densities, on a smaller patch."""
ESTIMATED, GIVEN = "sizes estimated", "sizes given"
REGIMES = {
    "usual": (USUAL, 20_000),
    "few spikes": (USUAL, 5_000),
    "sparse": (dataclasses.replace(USUAL, n_cones=26), 20_000),
    "dense": (dataclasses.replace(USUAL, n_cones=48), 20_000),
    ESTIMATED: (USUAL, 20_000),
    GIVEN: (USUAL, 20_000),
}
"""A retina's size and its median cell's spikes. The last two share retinas, under other pixels."""
CONE_SDS = (0.6, 0.8, 1.0, 1.2, 1.4)
SHORT_RUN = {"chains": 1, "draws": 150}
ENUMERATION_DRAWS = 1000
NOISE_SETS = 400
PARTS = ("retinas", "cones", "widths", "enumeration", "noise")

Results = dict[str, pd.DataFrame]
"""A table for each of PARTS. A task that failed is a row of `retinas` with its `failure`."""
Rows = dict[str, list[dict[str, Any]]]


def run(replicates: int, folder: Path, jobs: int = 1, scheduler: str | None = None) -> Results:
    """Each finished task is kept in `folder`, so that a rerun resumes."""
    tasks: dict[str, Callable[[], Rows]] = {"noise": _noise}
    for method in "mcmc", "cast":
        tasks[f"enumeration-{method}"] = functools.partial(_enumeration, method)
    for number in range(replicates):
        tasks[f"retina-{number}"] = functools.partial(replicate, number)
        tasks[f"width-{number}"] = functools.partial(_width, number)

    kept = [
        {"retinas": [{"task": name, **rows}]} if "failure" in rows else rows
        for name, rows in run_kept(MODEL, tasks, folder, jobs, scheduler).items()
    ]
    return {p: pd.DataFrame([row for rows in kept for row in rows.get(p, [])]) for p in PARTS}


def save(results: Results, folder: Path) -> None:
    for part, table in results.items():
        table.to_csv(folder / f"{MODEL}-{part}.csv", index=False, float_format="%.5g")


def load(folder: Path) -> Results:
    return {part: pd.read_csv(folder / f"{MODEL}-{part}.csv") for part in PARTS}


def _rng(*stream: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(MODEL.encode()), *stream])


def replicate(number: int) -> Rows:
    """One simulated retina. Cones that are alike in every column share a row, with a count."""
    cycle, index = divmod(number, len(REGIMES))
    regime, task = list(REGIMES)[index], f"retina-{number}"
    (size, spikes), rng, sizes = REGIMES[regime], _rng(number), dict[str, Any]()
    if regime in (ESTIMATED, GIVEN):
        size, rng = size.magnified(CONE_SDS[cycle % len(CONE_SDS)]), _rng(cycle, 1)
        sizes = {"cone_sd": size.cone_sd, "exclusion": 2.3 * size.cone_sd / CONE_SD}
        sizes = sizes if regime == GIVEN else dict.fromkeys(sizes, "estimate")
    retina = simulate_retina(rng, size, spikes)
    fit = fit_retina(retina, seed=int(rng.integers(2**31)), **sizes, **SHORT_RUN)
    cones = reported_cones(fit, retina).round(3).assign(task=task)
    columns = ["task", "probability", "real", "type_probability", "right_type"]
    outcome = {"task": task, "failure": "", "regime": regime, "true_cones": len(retina.types)}
    return {
        "retinas": [outcome | {"describes_data": fit.diagnose().describes_data}],
        "cones": cones.value_counts(columns, sort=False).reset_index().to_dict("records"),
    }


def fit_retina(retina: Retina, **settings: Any) -> mz.Fit:
    arrays = {"sta": retina.sta, "n_spikes": retina.n_spikes}
    return mz.fit(MODEL, arrays, jobs=1, quiet=True, **settings)


def reported_cones(fit: mz.Fit, retina: Retina) -> pd.DataFrame:
    """cones.csv against the truth. A cone is `real` by the rule that counts it in a draw."""
    cones = fit.definition.tables(fit)["cones"]
    places = cones[["y_px", "x_px"]].to_numpy()
    held_by = claim(places, retina.positions, MosaicMetadata.of(fit).exclusion)
    true_type = np.full(len(cones), "")
    true_type[held_by[held_by >= 0]] = np.array(TYPES)[retina.types[held_by >= 0]]
    return cones.assign(
        type_probability=fit.group("cones")["type_probability"].to_numpy().max(axis=0),
        real=true_type != "",
        right_type=true_type == cones["type"],
    )


def _width(number: int) -> Rows:
    """The estimate alone, which needs no map. Every width meets the first four regimes in turn."""
    cycle, index = divmod(number, len(CONE_SDS))
    regime, true = list(REGIMES)[cycle % 4], CONE_SDS[index]
    size, spikes = REGIMES[regime]
    retina = simulate_retina(_rng(number, 2), size.magnified(true), spikes)
    scale = measure_scale(retina.sta, retina.n_spikes, DEFAULT_COLOURS)
    found = {"estimate": scale.cone_sd, "log_error": scale.log_error} if scale else {}
    return {"widths": [{"regime": regime, "true": true} | found]}


def _enumeration(method: str) -> Rows:
    errors = exact.errors(method, ENUMERATION_DRAWS, "local").reset_index(names="quantity")
    return {"enumeration": errors.assign(method=method).to_dict("records")}


def _noise() -> Rows:
    size, rng = dataclasses.replace(SIZES["small"], bits_per_spike=0), np.random.default_rng(1)
    lattice = Lattice(size.height_px, size.width_px, CONE_SD, 2.3, DEFAULT_COLOURS)
    retinas = (simulate_retina(rng, size) for _ in range(NOISE_SETS))
    false = sum(weigh_evidence(lattice, r.sta, r.n_spikes, 1.0).allowed.any() for r in retinas)
    return {"noise": [{"data_sets": NOISE_SETS, "with_a_cone": int(false)}]}
