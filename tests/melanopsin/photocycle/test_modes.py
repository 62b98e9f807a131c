"""The search for a cell's modes, against a slow one from many random starts."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from melanozoo.melanopsin.inference import surveyed_cell
from melanozoo.melanopsin.inference.stan_data import cell_problems
from melanozoo.model import Run
from melanozoo.stats.modes import distinct, optimise, with_exchanges
from tests.melanopsin.support import prepared

pytestmark = pytest.mark.slow

STARTS, START_LOG_SD = 60, 2


def missed_share(found, density, centre, rng):
    """Of the mass of all the modes that either search finds."""
    rig = found[0].centre[len(centre) :]
    starts = [np.append(rng.normal(centre, START_LOG_SD), rig) for _ in range(STARTS)]
    with np.errstate(all="ignore"):
        every = distinct([*found, *filter(None, (optimise(density, start) for start in starts))])
    is_missed = [
        all(min(mode.distance(own.centre), own.distance(mode.centre)) > 2 for own in found)
        for mode in every
    ]
    return softmax([mode.log_mass for mode in every]) @ is_missed


@pytest.mark.parametrize("wavelength_nm", [390, 438, 485, 513, 560, 650])
def test_random_starts_find_little_more_in_the_real_cells(real_data, monkeypatch, wavelength_nm):
    cells = pd.read_csv(real_data / "opsin" / "seven_cells_six_wavelengths.csv")
    model, problem = prepared("scheme", cells[cells["wavelength_nm"] == wavelength_nm])
    priors, rng, missed = model.default_priors(problem), np.random.default_rng(1), []
    each = cell_problems(problem, priors, [priors[name] for name in problem.scheme.names])
    centre = each[0].usual_logs

    def judged(density, modes, pairs, depth):
        found = with_exchanges(density, modes, pairs)
        missed.append(missed_share(found, density, centre, rng))
        return found

    monkeypatch.setattr(surveyed_cell, "with_exchanges", judged)
    for cell in each:
        surveyed_cell.survey(cell, False, Run(1, 1, 1, 1))
    print(f"Missed shares at {wavelength_nm} nm: {np.round(missed, 3)}")
    assert len(missed) >= 7 and max(missed) < 0.05
