import re

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import melanozoo as mz
from calibration.cones import reported_cones
from melanozoo.cones.inference.chain import ChainDraws
from melanozoo.cones.inference.search import Search, greedy_search
from melanozoo.cones.mosaic.state import Mosaic
from melanozoo.cones.results import posterior
from melanozoo.cones.simulate import CONE_SD
from melanozoo.report.figures import render
from studies import cones_recovery
from tests.cones import reference

SHORT = {"chains": 2, "warmup": 400, "draws": 40}


def table(result, name="cones"):
    return result.definition.tables(result)[name]


def failed(checks):
    return {check.name for check in checks if not check.passed}


@pytest.fixture(scope="module")
def cast(retina, fit):
    return fit({"sta": retina.sta, "n_spikes": retina.n_spikes}, "cast", **SHORT)


def test_cast_finds_the_cones_and_denoises_the_fields(cast, retina):
    scores = cones_recovery.score(cast, retina)
    assert scores["found"] >= 0.9
    assert scores["real"] >= 0.9
    assert scores["right_type"] >= 0.9
    assert scores["worst_cell_error"] < 0.5
    assert cast.diagnose().describes_data


def test_the_findings_count_the_sure_cones_and_hold_the_true_share_of_l(cast, retina):
    cones = reported_cones(cast, retina).query("probability > 0.9")
    placed, share = cast.findings()[-2:]
    assert f"placed {len(cones)} cones" in placed
    _, nearest = KDTree(retina.positions).query(cones[["y_px", "x_px"]])
    n_l, n_m, _ = np.bincount(retina.types[nearest], minlength=3)
    median = float(re.search(r"([\d.]+)%", share)[1])
    assert abs(median - 100 * n_l / (n_l + n_m)) < 100 * 2 / len(cones)


def test_bits_per_spike_are_the_papers_whatever_the_prior(cast, retina):
    cones = cast.group("mosaics")["site"].to_numpy()[0, 0]
    nats = reference.log_likelihood(cones[cones >= 0], retina.sta, retina.n_spikes, CONE_SD)
    bits = cast.posterior["bits_per_spike"][0, 0]
    assert bits == pytest.approx(nats / np.log(2) / retina.n_spikes.sum())


def test_the_folder_holds_the_cones_and_the_plots_draw_after_loading(cast, tmp_path):
    loaded = mz.load(cast.save(tmp_path / "fit", report=False))
    cones = pd.read_csv(tmp_path / "fit" / "cones.csv")
    assert list(cones) == ["y_px", "x_px", "type", "probability"]
    assert cones["probability"].between(0.05, 1).all()
    assert set(loaded.group("progress")["method"].values) == {"lazy", "greedy", "mcmc", "cast"}
    for plot in loaded.definition.plots:
        assert render(plot.draw(loaded)).startswith(b"\x89PNG")


def test_a_cones_probability_type_and_weights_average_over_the_draws(evidence):
    cone = greedy_search(evidence).cones[0]
    other = cone + 3 - cone % 3 + (1 if cone % 3 == 0 else 0)  # one site along, another type
    draws = [np.array(cones, dtype=int) for cones in ([cone], [cone], [other], [])]
    places = posterior.find_places(evidence, draws)
    labels = posterior.label_sites(evidence.lattice, places)
    found = posterior.describe_cones(evidence, [draws[:2], draws[2:]], places, (0, 0))
    assert found["probability"].to_numpy().tolist() == [0.75]
    assert found["chain_probability"].to_numpy().tolist() == [[1], [0.5]]
    assert found["type_probability"][cone % 3, 0] == pytest.approx(2 / 3)

    row = posterior.describe_cells(evidence, draws, labels, 1.0)[0].iloc[0]
    given = [list(evidence.conditional_weights(draw))[int(row["cell"])] for draw in draws]
    means, variances = ([part[i].sum() for part in given] for i in (1, 2))
    assert row["weight"] == pytest.approx(np.mean(means))
    assert row["sd"] ** 2 == pytest.approx(np.mean(variances) + np.var(means))


def test_chains_with_different_maps_are_said_not_to_have_mixed(arrays, fit, monkeypatch):
    def apart(evidence, plan, run):
        cones = np.array(greedy_search(evidence).cones)
        totals = np.random.default_rng(1).normal(size=(2, run.draws)).tolist()
        return [ChainDraws([cones[i:10:2]] * run.draws, totals[i]) for i in (0, 1)]

    monkeypatch.setattr("melanozoo.cones.models.cast._run_chains", apart)
    diagnosis = fit(arrays, "mcmc", chains=2, draws=600, map_prior="flat").diagnose()
    assert failed(diagnosis.sampler_checks) == {"same_map"}
    assert not diagnosis.converged
    assert "have not mixed" in " ".join(str(diagnosis).split())


def test_a_search_that_left_idle_cones_says_so(arrays, fit, monkeypatch):
    def careless(evidence):
        search, mosaic = Search(), Mosaic(evidence)
        for cone in np.argsort(-evidence.alone)[: evidence.allowed.sum()].tolist():
            if not mosaic.packing.crowding(cone):
                search.record(cone, mosaic.change([], [cone]))
                mosaic.apply([], [cone])
        return search

    monkeypatch.setattr("melanozoo.cones.models.cast.greedy_search", careless)
    assert "search" in failed(fit(arrays).diagnose().sampler_checks)


def test_pure_noise_gives_an_empty_map_that_says_so(fit, tmp_path):
    noise = mz.simulate("cones-cast", bits_per_spike=0)
    result = fit(noise, "cast", out=tmp_path / "fit")
    assert pd.read_csv(tmp_path / "fit" / "cones.csv").empty
    assert result.posterior["n_cones"].item() == 0
    assert failed(result.diagnose().model_checks) == {"signal"}
    assert "the map is empty" in (tmp_path / "fit" / "report.html").read_text()
    assert mz.load(tmp_path / "fit").group("cones").sizes["cone"] == 0
    assert len(table(fit(noise, min_evidence=0))) > 30  # what the paper's rule would report


def test_a_few_bursty_cells_do_not_make_cones_of_noise(fit):
    noise = mz.simulate("cones-cast", bits_per_spike=0)
    noise["sta"][[2, 5, 7]] *= np.sqrt(3)
    result = fit(noise)
    assert table(result).empty
    assert any(
        note.endswith("fewer spikes (counting from 0): 2, 5 and 7.") for note in result.notes
    )
    ratio = noise["n_spikes"] / result.group("constant_data")["effective_spikes"].to_numpy()
    assert ratio[[2, 5, 7]] == pytest.approx(3, rel=4 * np.sqrt(2 / 1900))


def test_nor_do_time_courses_fitted_to_noise(fit):
    sta = np.random.default_rng(1).standard_normal((21, 30, 26, 46, 3)) / 100
    result = fit({"sta": sta, "n_spikes": np.full(21, 10_000)})
    assert table(result).empty
    assert any("no clear time course" in note for note in result.notes)


def test_a_cell_with_no_spikes_is_left_out_by_name(arrays, fit):
    without = fit({name: np.delete(values, 1, axis=0) for name, values in arrays.items()})
    arrays["n_spikes"][1], arrays["sta"][1] = 0, np.nan
    result = fit(arrays)
    assert any("no spikes" in note and note.endswith(": 1.") for note in result.notes)
    assert table(result).equals(table(without))
    assert set(table(result, "weights")["cell"]) == {0, 2, 3, 4, 5}


def test_a_region_is_reported_in_the_whole_images_pixels(arrays, fit, retina):
    result = fit(arrays, roi="3-12,4-14")
    cones = table(result)[["y_px", "x_px"]]
    alone = table(fit(arrays | {"sta": arrays["sta"][:, 3:, 4:]}))[["y_px", "x_px"]]
    assert cones.equals(alone + np.array([3, 4]))
    assert np.median(KDTree(retina.positions).query(cones)[0]) < 0.5
    assert "cone_width" not in failed(result.diagnose().model_checks)


def test_the_units_of_the_stimulus_change_only_the_weights(arrays, fit):
    plain = fit(arrays)
    scaled = fit(arrays | {"sta": arrays["sta"] / 4, "stimulus_variance": 1 / 16})
    assert table(scaled).equals(table(plain))
    weights = [table(result, "weights")["weight"].to_numpy() for result in (scaled, plain)]
    assert weights[0] == pytest.approx(4 * weights[1])
    fields = [result.group("receptive_fields")["denoised"].values for result in (scaled, plain)]
    assert fields[0] == pytest.approx(fields[1] / 4, abs=1e-7)


@pytest.mark.parametrize(
    ("wrong", "check"),
    [
        ({"cone_sd": 0.55}, "cone_width"),
        ({"exclusion": 3.2}, "cone_spacing"),
        ({"stimulus_variance": 3}, "noise"),
        ({"colours": "1,0,0, 0,1,0, 0,0,1"}, "residual"),
    ],
)
def test_each_check_fails_when_its_setting_is_wrong(arrays, fit, wrong, check):
    assert check in failed(fit(arrays, **wrong).diagnose().model_checks)


@pytest.mark.slow
def test_the_measured_mosaic_is_recovered_on_ten_seeds(real_data):
    results = cones_recovery.study(real_data)
    assert (results["lazy"] < results["greedy"]).all()
    assert (results["greedy"] < results["cast"]).all()
    assert results["found"].mean() >= 0.95
    assert results["real"].min() >= 0.9
    assert results["worst_cell_error"].max() < 1
