"""A fitted rod's response to any light."""

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import Table
from melanozoo.options import Option, positive
from melanozoo.rod.cascade.equations import Cascade, Values
from melanozoo.rod.cascade.solver import Solver, take
from melanozoo.rod.recording.light import Illumination, lights_of
from melanozoo.rod.recording.sweeps import COLUMNS, in_sweeps, read_sweeps
from melanozoo.rod.results.posterior import FittedRod
from melanozoo.stats.arrays import Array, median_and_band

_LIGHT = ("flash", "light_per_s", "background")
PROTOCOL_COLUMNS = tuple(c for c in COLUMNS if c.name in ("time_s", "sweep", *_LIGHT))
FITTED_FLASH = Option(
    "fitted_flash",
    None,
    positive,
    "The strength of the fitted flash, in the protocol's units, if the fit was not given it.",
)
_STEP_COUNTS = (128, 256, 512, 1024, 2048, 4096)
_TOLERANCE = 1e-3  # of the largest response
_ROWS_AT_ONCE = 2000


def predict(rod: FittedRod, protocol: Table, fitted_flash: float | None) -> pd.DataFrame:
    """Each sweep's response from its own baseline, with the recording's polarity."""
    recording, frame = rod.recording, protocol.frame
    if not {"flash", "light_per_s"} & set(frame) or not (frame["time_s"] > 0).any():
        raise InputError(
            f"{protocol.source} has no stimulus, or no time after 0.",
            "Give a flash or a light_per_s column, and a row for each time that you want.",
        )
    if recording.knows_flash and fitted_flash:
        raise InputError("The fit was given its flash's strength.", "Leave out fitted_flash.")
    if not (recording.knows_flash or fitted_flash):
        raise InputError(
            "The fit was not given its flash's strength.",
            "Say what it was with --set fitted_flash=X; 1 counts light in such flashes.",
        )
    values = rod.values | {"gain": rod.values["gain"] / (fitted_flash or 1)}
    sweeps = read_sweeps(protocol)
    lights, light_of_sweep = lights_of(sweeps, recording.options["flash_duration_s"])
    time_s, sweep_of = sweeps["time_s"].to_numpy(), sweeps["sweep_index"].to_numpy()
    tables = []
    for sweep, label in enumerate(sweeps["sweep"].to_numpy()):
        times, light = time_s[sweep_of == sweep], lights[light_of_sweep[sweep]]
        solver = _close_enough(rod.mechanism, light, np.r_[times, time_s.max()], values)
        response = recording.polarity * solver.response(values)[:, 0]
        for some in np.array_split(times, -(-len(times) // _ROWS_AT_ONCE)):
            draws = response @ solver.interpolation(some).T
            columns = {"sweep": label, "time_s": some, "mean": draws.mean(axis=0)}
            tables.append(pd.DataFrame(columns | median_and_band(draws)))
    given = in_sweeps(frame)[["time_s", *(name for name in _LIGHT if name in frame)]]
    table = pd.concat(tables, ignore_index=True)
    return pd.concat([table[["sweep"]], given.reset_index(drop=True), table.iloc[:, 2:]], axis=1)


def _close_enough(mechanism: Cascade, light: Illumination, time_s: Array, values: Values) -> Solver:
    some, last = time_s[:: max(1, len(time_s) // _ROWS_AT_ONCE)], np.inf
    for count in _STEP_COUNTS:
        solver = Solver(mechanism, [light], count, time_s)
        curve = solver.interpolation(some) @ solver.response(take(values, slice(1)))[0, 0]
        allowed = _TOLERANCE * np.abs(curve).max() + 1e-9 * values["dark_current"][0]
        if np.abs(curve - last).max() <= allowed:
            return solver
        last = curve
    raise InputError(
        f"The light changes too often to be followed on {count:,} steps.",
        "Predict a shorter stretch of it.",
    )
