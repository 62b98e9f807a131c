"""Schemes that jump, and states that can swap names."""

import numpy as np
import pytest

import melanozoo as mz
from melanozoo.engines import Density
from melanozoo.melanopsin.inference.sampling import surveyed_cells
from melanozoo.model import Run
from melanozoo.population.spreading import CellWorkers
from tests.melanopsin.photocycle.support import TWINS, written
from tests.melanopsin.support import awkward_recording, prepared, quick_fit


def unfitted(**options):
    model, problem = prepared("scheme", awkward_recording(np.random.default_rng(1), 1), **options)
    run = Run(1, 1, 1, 1, prior_only=True)
    (cell,) = surveyed_cells(problem, model.default_priors(problem), CellWorkers(["c"], run), run)
    return type(cell)(**vars(cell) | {"prior_only": False})


def test_a_cell_that_jumps_starts_at_its_mode_in_the_coordinates_of_totals():
    cell = unfitted(saturation="no")
    problem = cell.problem(cell.cell.value_priors, None)
    density = Density(problem.program, problem.data)
    assert problem.jumps and problem.data["beside"].any()
    found = density.constrain(density.unconstrain(problem.starts[0]))
    assert found["log_rate"] == pytest.approx(cell.survey.modes[0]["log_rate"])


def test_states_that_can_swap_names_are_explored_under_each(tmp_path):
    cell = unfitted(scheme=written(tmp_path, TWINS), saturation="no")
    assert len(cell.problem(cell.cell.value_priors, None).starts) == 2


def test_each_cell_of_a_population_has_such_states_in_order(tmp_path):
    scheme = written(tmp_path, TWINS)
    cells = mz.simulate("melanopsin-scheme", scheme=scheme, cells=2, sample_rate_hz=1, pulses=1)
    rate = quick_fit("scheme", cells, scheme=scheme, warmup=30, draws=30).posterior["rate"]
    assert (rate.sel(transition="dark_X_R") >= rate.sel(transition="dark_Y_R")).all()


def test_a_short_fit_of_two_cells_jumps_and_says_so(tmp_path):
    cells = mz.simulate("melanopsin-scheme", cells=2, pulses=1)
    fit = quick_fit("scheme", cells, warmup=30, draws=30)
    assert fit.diagnose().misfit < 0.03
    assert "Metropolis jumps" in (fit.save(tmp_path / "fit") / "report.html").read_text()
