"""A fitted rod's response to any light."""

from __future__ import annotations

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import Table
from melanozoo.model import FittedModel
from melanozoo.options import Option, Options, positive
from melanozoo.rod import data
from melanozoo.rod.fitted import fitted
from melanozoo.rod.recording.light import Illumination, lights_of
from melanozoo.rod.solver import Mechanism, Solver, Values, take
from melanozoo.stats.arrays import Array, median_and_band

_LIGHT = ("flash", "light_per_s", "background")
COLUMNS = tuple(c for c in data.COLUMNS if c.name in ("time_s", "sweep", *_LIGHT))
OPTIONS = (
    Option(
        "fitted_flash",
        None,
        positive,
        "The strength of the fitted flash, in the protocol's units, if the fit was not given it.",
    ),
)
_STEP_COUNTS = (128, 256, 512, 1024, 2048, 4096)
_TOLERANCE = 1e-3  # of the largest response
_ROWS_AT_ONCE = 2000


def predict(fit: FittedModel, protocol: Table, options: Options) -> pd.DataFrame:
    """Each sweep's response from its own baseline, with the recording's polarity."""
    view, frame = fitted(fit), protocol.frame
    if not {"flash", "light_per_s"} & set(frame) or not (frame["time_s"] > 0).any():
        raise InputError(
            f"{protocol.source} has no stimulus, or no time after 0.",
            "Give a flash or a light_per_s column, and a row for each time that you want.",
        )
    if view.family.knows_flash == (options["fitted_flash"] is not None):
        raise InputError(
            f"The fit was {'' if view.family.knows_flash else 'not '}given its flash's strength.",
            "Leave out fitted_flash."
            if view.family.knows_flash
            else "Say what it was with --set fitted_flash=X; 1 counts light in such flashes.",
        )
    values = view.values | {"gain": view.values["gain"] / (options["fitted_flash"] or 1)}
    sweeps = data.read_sweeps(protocol)
    lights, light_of_sweep = lights_of(sweeps, fit.options["flash_duration_s"])
    time_s, sweep_of = sweeps["time_s"].to_numpy(), sweeps["sweep_index"].to_numpy()
    tables = []
    for sweep, label in enumerate(sweeps["sweep"].to_numpy()):
        times, light = time_s[sweep_of == sweep], lights[light_of_sweep[sweep]]
        solver = _close_enough(view.mechanism, light, np.r_[times, time_s.max()], values)
        response = view.family.polarity * solver.response(values)[:, 0]
        for some in np.array_split(times, -(-len(times) // _ROWS_AT_ONCE)):
            draws = response @ solver.interpolation(some).T
            columns = {"sweep": label, "time_s": some, "mean": draws.mean(axis=0)}
            tables.append(pd.DataFrame(columns | median_and_band(draws)))
    given = data.in_sweeps(frame)[["time_s", *(name for name in _LIGHT if name in frame)]]
    table = pd.concat(tables, ignore_index=True)
    return pd.concat([table[["sweep"]], given.reset_index(drop=True), table.iloc[:, 2:]], axis=1)


def _close_enough(
    mechanism: Mechanism, light: Illumination, time_s: Array, values: Values
) -> Solver:
    last = None
    for count in _STEP_COUNTS:
        solver = Solver(mechanism, [light], count, time_s)
        some = time_s[:: max(1, len(time_s) // _ROWS_AT_ONCE)]
        curve = solver.interpolation(some) @ solver.response(take(values, slice(1)))[0, 0]
        if (
            last is not None
            and np.abs(curve - last).max()
            <= _TOLERANCE * np.abs(curve).max() + 1e-9 * values["dark_current"][0]
        ):
            return solver
        last = curve
    raise InputError(
        f"The light changes too often to be followed on {count:,} steps.",
        "Predict a shorter stretch of it.",
    )
