from types import SimpleNamespace

import numpy as np
import pytest

import melanozoo as mz
from melanozoo.melanopsin.results.curves import new_cells
from tests.melanopsin.support import quick_fit, stepped_active, sweep_frame

TRAIN = sweep_frame([(5, 0, 0), *[(3, 1, 0), (12, 0, 0), (4, 0, 1)] * 3], 0.5)


def width(prediction):
    return (prediction["q97.5"] - prediction["q2.5"]).to_numpy()


def test_a_new_protocol_gives_each_cells_true_response(population):
    cells, fit = population
    truth = cells.attrs["truth"]
    for cell, predicted in fit.predict(TRAIN).groupby("cell"):
        rates = {n: truth[f"rate[{cell}, {n}]"] for n in fit.posterior["transition"].values}
        true = truth[f"baseline[{cell}]"] - truth[f"gain[{cell}]"] * stepped_active(TRAIN, rates)
        assert (np.abs(predicted["mean"] - true) < width(predicted)).all()  # 3.9 sd
        assert (predicted["noisy_q2.5"] < predicted["q2.5"]).all()


def test_new_cells_are_less_certain_than_recorded_ones(population):
    _, fit = population
    new = fit.predict(TRAIN, cells="new", response="active")
    assert list(new["species"].unique()) == ["human", "mouse"]
    assert width(new).mean() > 2 * width(fit.predict(TRAIN, response="active")).mean()
    assert fit.definition.plot_prediction(fit, new).draw().axes


def test_new_cells_follow_a_correlation_that_rounding_left_indefinite(population):
    _, fit = population
    correlation = np.eye(fit.posterior.sizes["transition"])
    correlation[:3, :3] = [[1, 0.6, 0.8], [0.6, 1, -0.001], [0.8, -0.001, 1]]
    assert np.linalg.eigvalsh(correlation)[0] < 0
    posterior = fit.posterior.assign(
        correlation=0 * fit.posterior["correlation"] + correlation,
        cell_sd=0 * fit.posterior["cell_sd"] + 1,
        population_rate=0 * fit.posterior["population_rate"] + 1,
    )
    rounded = SimpleNamespace(posterior=posterior, metadata=fit.metadata)
    cells = [cell for _, cell in new_cells(rounded, np.random.default_rng(1))]
    order = [cells[0].scheme.names.index(name) for name in cells[0].scheme.reported]
    logs = np.log(np.vstack([cell.values[:, 0, order] for cell in cells]))
    standard_error = np.sqrt((1 + correlation**2) / len(logs))
    assert (np.abs(np.cov(logs.T) - correlation) < 4 * standard_error).all()


def test_an_untested_wavelength_is_predicted(spectra):
    protocol = sweep_frame([(4, 0, 0, 0, 0), (30, 1, 0, 0.5, 485), (20, 1, 0, 1, 580)], 0.5)
    true = stepped_active(
        protocol, {o.name: o.default for o in spectra.definition.simulation_options}
    )
    predicted = spectra.predict(protocol, response="active")
    assert (np.abs(predicted["mean"] - true) <= width(predicted)).all()


def test_what_the_fit_cannot_know_is_refused():
    fit = quick_fit("single", mz.simulate("melanopsin-single").query("time_s < 70"), draws=10)
    with pytest.raises(ValueError, match="green_off is unknown"):
        fit.predict(TRAIN)
    with pytest.raises(ValueError, match="multiple of the recorded light"):
        fit.predict(TRAIN.assign(green=0, intensity=50))
    with pytest.raises(ValueError, match="wavelengths"):
        fit.predict(TRAIN.assign(green=0, wavelength_nm=470 + 100 * (TRAIN.time_s > 5)))
    with pytest.raises(ValueError, match="has one cell"):
        fit.predict(TRAIN.assign(green=0), cells="new")
