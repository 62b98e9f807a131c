"""NumPy's curves and Stan's against SciPy's expm, and Stan's density against plain arithmetic."""

import numpy as np
import pytest

from melanozoo.melanopsin.inference.stan_data import RIG_NAMES
from melanozoo.melanopsin.results.curves import CellDraws
from tests.melanopsin.photocycle.support import RING, TWINS, response, written
from tests.melanopsin.support import (
    awkward_recording,
    bin_windows,
    prepared,
    rig_of,
    sweep_frame,
    unfitted_cells,
)
from tests.melanopsin.test_log_density import (
    assert_is_the_density_times_a_jacobian,
    rate_prior,
    rig_prior,
)

OWN = {"ring": RING, "twins": TWINS}


def problem_for(scheme, frame, folder, **options):
    path = written(folder, OWN[scheme]) if scheme in OWN else scheme
    return prepared("scheme", frame, scheme=path, **options)


@pytest.mark.parametrize("spread", [0, 1e-6, 3], ids=["equal", "nearly equal", "stiff"])
@pytest.mark.parametrize("name", ["three-state", "four-state", "six-state", "melanopsin", *OWN])
def test_curves_equal_expm_at_every_sample(name, spread, tmp_path):
    lights = [
        (5, 0, 0, 0),
        (30, 1, 0, 1),
        (30, 0, 0, 0),
        (9, 1, 1, 0.3),
        (1, 0, 1, 1),
        (25, 0, 0, 0),
    ]
    frame, rng = sweep_frame(lights, 0.2), np.random.default_rng(0)
    frame["current"] = frame["blue"] + rng.normal(0, 0.1, len(frame))
    problem = problem_for(name, frame, tmp_path)[1]
    scheme, recording = problem.scheme, problem.recording
    values = rng.lognormal(0, spread, (2, 1, len(scheme.names)))
    values[..., len(scheme.rates) :] **= 0.2
    rig = dict.fromkeys((*RIG_NAMES, "smoothing_s"), 0.0)
    rig |= {"gain": 1.0, "lag_s": 0.13, "light_shift_s": 0.07}
    cells = CellDraws(
        scheme, values, {n: np.full((2, 1), x) for n, x in rig.items()}, np.zeros((2, 1))
    )
    since_s = recording.time_s - recording.stretches.start_s[recording.stretch]
    curves = cells.current(recording.stretches, recording.stretch, since_s)
    for own, curve in zip(values, curves, strict=True):
        at = response(
            scheme.diagram, dict(zip(scheme.names, own[0], strict=True)), frame, 0.13, 0.07
        )
        assert curve == pytest.approx([at(time_s)[0] for time_s in frame["time_s"]], abs=1e-6)


def bound(name, cells, folder, prior_only=False, **options):
    frame = awkward_recording(np.random.default_rng(cells), cells)
    model, problem = problem_for(name, frame, folder, **options)
    priors = model.default_priors(problem)
    beside = np.zeros((len(problem.scheme.names),) * 2)
    beside[1:3, 0] = 1  # which must not matter
    return frame, problem, priors, unfitted_cells(problem, priors, prior_only, beside=beside)


@pytest.mark.parametrize(
    ("name", "cells", "options"),
    [
        ("four-state", 3, {}),
        ("six-state", 1, {"initial": "free"}),
        ("melanopsin", 1, {"noise": "independent", "saturation": "no"}),
        ("ring", 1, {}),
    ],
    ids=str,
)
def test_stans_bins_equal_expm(name, cells, options, tmp_path):
    frame, problem, _, bound_cells = bound(name, cells, tmp_path, **options)
    scheme, rng = problem.scheme, np.random.default_rng(1)
    for (_, cell), binned, (data, density, centre) in zip(
        frame.groupby("cell"), problem.recording.binned, bound_cells, strict=True
    ):
        values = density.constrain(centre + rng.uniform(-1, 1, len(centre)))
        value = dict(zip(scheme.names, np.exp(values["log_rate"]), strict=True))
        rig, found = rig_of(values), []
        timing = rig["lag_s"] or 1e-8, np.clip(rig["light_shift_s"], -data["reach"], data["reach"])
        for number, (_, sweep) in enumerate(cell.groupby("sweep")):
            own = binned.bins.sweep == binned.bins.sweep[0] + number
            initial = values["initial"][number] if "initial" in values else None
            at = response(scheme.diagram, value, sweep, *timing, initial, brightest=2)
            found += [(at(b)[1] - at(a)[1]) / (b - a) for a, b in bin_windows(binned)[own]]
        gain = data["polarity"] * rig["gain"] * (1 - rig["rundown"] * data["elapsed"])
        stans = (values["curve"] - rig["baseline"] - rig["leak"] * data["elapsed"]) / gain
        assert stans == pytest.approx(found, abs=1e-4 * np.ptp(found))


def test_the_density_is_the_prior_times_the_jacobian(tmp_path):
    _, problem, priors, ((_, density, centre),) = bound("three-state", 1, tmp_path, True)

    def natural(point):
        values = density.constrain(point)
        flat, height = rig_prior(values, priors, 0)
        logs = values["log_rate"]
        return np.append(flat, logs), height + rate_prior(logs, problem, priors)

    assert_is_the_density_times_a_jacobian(density, centre, natural, lambda point: 0)
