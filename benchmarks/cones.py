"""cones-cast at the paper's large size, on simulated STAs: 324 cells, 160 x 160 px, 2,000 cones."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Iterator

import numpy as np

import melanozoo as mz
from benchmarks.harness import CPU, PEAK, Row, cost
from melanozoo.cones.inference.moves import Mover
from melanozoo.cones.inference.search import lazy_search
from melanozoo.cones.mosaic.evidence import weigh_evidence
from melanozoo.cones.mosaic.lattice import DEFAULT_COLOURS, Lattice
from melanozoo.cones.mosaic.state import Mosaic
from melanozoo.cones.simulate import CONE_SD, SIZES, Size, simulate_retina

LARGE = SIZES["large"]
FOUR_TIMES = dataclasses.replace(LARGE, height_px=320, width_px=320, n_cells=1296, n_cones=8000)
MILLION = {"chains": 1, "warmup": 16, "draws": 40, "thin": 25_000}
"""A million iterations of both chains, after a warm-up of 400,000."""


def whole_fit(method: str, **settings: int) -> dict[str, float]:
    """From the arrays to the diagnosed fit. Returns each method's last bits per spike."""
    data = mz.simulate("cones-cast", size="large")
    fit = mz.fit("cones-cast", data, method=method, jobs=1, quiet=True, **settings)
    steps = fit.group("progress").to_dataframe()
    return steps.groupby("method")["bits_per_spike"].last().to_dict()


def warmed_up(size: Size) -> tuple[Mosaic, Mover]:
    rng = np.random.default_rng(1)
    retina = simulate_retina(rng, size)
    lattice = Lattice(size.height_px, size.width_px, CONE_SD, 2.3, DEFAULT_COLOURS)
    evidence = weigh_evidence(lattice, retina.sta, retina.n_spikes, 1.0)
    mosaic, mover = Mosaic(evidence, lazy_search(evidence).cones), Mover(evidence)
    mover.sweep(mosaic, rng)
    return mosaic, mover


def move_rows() -> list[Row]:
    (mosaic, mover), (wide_mosaic, wide_mover) = map(warmed_up, (LARGE, FOUR_TIMES))
    rng, spent, repeats, n_moves = np.random.default_rng(2), np.zeros(2), 6, 5000
    for _ in range(repeats):  # alternately, so that both sizes meet the same load
        for index, (by, on) in enumerate([(mover, mosaic), (wide_mover, wide_mosaic)]):
            start = time.process_time()
            by.advance(on, n_moves, rng)
            spent[index] += 1e6 * (time.process_time() - start) / (repeats * n_moves)

    return [
        Row("one move at four times the area", "CPU microseconds", spent[1], spent[0], "160 x 160"),
    ]


def rows() -> Iterator[Row]:
    greedy = cost(lambda: whole_fit("greedy"))
    yield Row("greedy, whole fit", CPU, greedy.cpu_seconds)
    yield from cost(move_rows).result
    cast, case = cost(lambda: whole_fit("cast", **MILLION)), "a million CAST iterations, whole fit"
    yield Row(case, CPU, cast.cpu_seconds)
    yield Row(case, PEAK, cast.peak_mb)
    yield Row(case, "bits per spike", cast.result["cast"], cast.result["greedy"], "greedy", True)
