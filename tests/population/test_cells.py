"""Cells as tasks: spread, kept, lengthened and judged one by one."""

import dataclasses

import numpy as np
import pytest

import melanozoo as mz
from melanozoo.errors import SamplingError
from melanozoo.model import Run
from melanozoo.population import stages
from melanozoo.population.cell import CellResults
from tests.melanopsin.support import quick_fit
from tests.population.support import Cell, fitted

SHORT, FULL = Run(1, 2, 50, 60), Run(1, 4, 150, 1000)
ALIKE = [Cell((x, x)) for x in (0.0, 0.3, -0.2, 0.1)]


class Sluggish(Cell):
    """It also reports a scalar that stays put for ten draws at a time."""

    def results(self, variables):
        found = super().results(variables)
        slow = found.log_values[:, ::10].repeat(10, axis=1)[:, : found.log_values.shape[1]]
        return CellResults(found.log_values, {"log_value": slow}, found.carried)


class Broken(Cell):
    def problem(self, priors, run):
        return dataclasses.replace(super().problem(priors, run), starts=[{"log_value": [np.nan]}])


def test_a_cell_that_needs_more_draws_gets_them_and_the_others_do_not():
    joint = fitted([[*ALIKE, Sluggish((0.1, 0.1))]], FULL)
    *others, slow = (sample.size for sample in joint.samples)
    assert slow > 2 * max(others)
    assert joint.cell_mixing(4, joint.samples[4].overall).passes


def test_a_cells_ess_counts_its_distinct_draws():
    joint = fitted([ALIKE], FULL)
    for index, (sample, picks) in enumerate(zip(joint.samples, joint.picks, strict=True)):
        ess = joint.cell_mixing(index, sample.overall).ess_bulk.item()
        assert 400 < ess < len(np.unique(picks)) < picks.size / 2


def test_progress_counts_cells():
    said = []
    fitted([ALIKE], dataclasses.replace(SHORT, progress=lambda _, count="": said.append(count)))
    assert [f"{n} of 4 cells sampled" for n in range(1, 5)] == [s for s in said if "sampled" in s]


def test_a_cell_that_cannot_be_sampled_is_named():
    with pytest.raises(SamplingError, match="Cell 'c4'"):
        fitted([[*ALIKE, Broken((0, 0))]], SHORT)


@pytest.fixture(scope="module")
def cells():
    return mz.simulate("melanopsin-hier", cells=4, sample_rate_hz=1)


@pytest.fixture(scope="module")
def serial(cells):
    return quick_fit("hier", cells)


def test_the_draws_are_the_same_on_any_number_of_processes(cells, serial):
    assert quick_fit("hier", cells, jobs=3).idata.equals(serial.idata)


def test_an_interrupted_fit_keeps_its_finished_cells(cells, serial, monkeypatch, capsys):
    sampled, sample_cell = [], stages.sample_cell

    def counting(*arguments):
        sampled.append(arguments)
        if len(sampled) == 4:
            raise KeyboardInterrupt
        return sample_cell(*arguments)

    monkeypatch.setattr(stages, "sample_cell", counting)
    with pytest.raises(KeyboardInterrupt):
        quick_fit("hier", cells)
    assert quick_fit("hier", cells, quiet=False).idata.equals(serial.idata)
    assert len(sampled) == 5
    assert "Taking up 3 of 4 cells" in capsys.readouterr().err


def test_the_verdict_names_the_cell_whose_own_chains_failed(cells, monkeypatch):
    sample_cell = stages.sample_cell

    def one_stuck(cell, prior, *rest):
        sample = sample_cell(cell, prior, *rest)
        if cell.cell.light.sweep[0] != 2:
            return sample
        reported = dict(sample.results.reported)
        reported["sigma"] = reported["sigma"] + 5 * np.arange(2)[:, None, None]
        return dataclasses.replace(
            sample, results=dataclasses.replace(sample.results, reported=reported)
        )

    monkeypatch.setattr(stages, "sample_cell", one_stuck)
    diagnosis = mz.fit("melanopsin-hier", cells, jobs=1, quiet=True).diagnose()
    checks = {check.name: check for check in diagnosis.sampler_checks}
    assert not diagnosis.converged
    assert checks["cells"].finding.endswith("These did not converge: c03.")
    assert "sigma[c03]" in checks["r_hat"].finding


def test_the_error_that_short_cells_leave_in_the_population_fails_the_verdict(cells):
    checks = {c.name: c for c in quick_fit("hier", cells, draws=10).diagnose().sampler_checks}
    assert not checks["cells_error"].passed
