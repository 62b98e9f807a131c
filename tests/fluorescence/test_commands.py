import json

import pandas as pd
import pytest
from typer.testing import CliRunner

import melanozoo as mz
from melanozoo.cli import app

# A plot that cannot be drawn only warns, and leaves its report without it.
pytestmark = pytest.mark.filterwarnings("error:This plot could not be drawn")


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def simulated(tmp_path, model, **options):
    mz.simulate(model, **options).to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


def result(folder):
    return json.loads((folder / "result.json").read_text())


def test_equality_command(tmp_path):
    data = simulated(tmp_path, "fluorescence-gp", conditions=2, trials=6, duration_s=8)
    assert "differ in" in run("test-equality", data, "--by", "condition", "--out", tmp_path / "out")
    found = result(tmp_path / "out")
    assert found["p_value"] < 0.01
    assert 0 < found["p_euler"] <= 1
    assert any(start < 4 < end for start, end in found["regions"])
    assert (tmp_path / "out" / "report.html").read_text().count("<img") == 3


def test_cluster_command(tmp_path):
    data = simulated(tmp_path, "fluorescence-gp", rois=12, duration_s=8, frame_rate_hz=8)
    run("cluster", data, "--out", tmp_path / "out", "--set", "warp=chirp")
    clusters = pd.read_csv(tmp_path / "out" / "clusters.csv")
    assert list(clusters.columns) == ["roi", "cluster"]
    assert (clusters["cluster"][::2].to_numpy() != clusters["cluster"][1::2].to_numpy()).all()


def test_response_command(tmp_path):
    data = simulated(tmp_path, "fluorescence-gp", rois=2, silent=1, duration_s=8, field=True)
    assert "2 of 3 ROIs respond" in run("test-response", data, "--out", tmp_path / "out")
    assert result(tmp_path / "out")["responding"] == ["on1", "off1"]


def test_select_kernel_command_writes_a_safe_folder_for_each_roi(tmp_path):
    table = mz.simulate("fluorescence-anova", frame_rate_hz=4)
    rois = [table.assign(roi="../a"), table.assign(roi="flat", fluorescence=1)]
    pd.concat(rois).to_csv(tmp_path / "data.csv", index=False)
    assert "is constant" in run("select-kernel", tmp_path / "data.csv", "--out", tmp_path / "out")
    (folder,) = (path for path in (tmp_path / "out").iterdir() if path.is_dir())
    assert "direction_deg" in result(folder)["effects"]
    assert result(tmp_path / "out")["rois"]["../a"]["effects"] == result(folder)["effects"]


def test_design_command_before_and_after_a_fit(tmp_path):
    folder, out = tmp_path / "fit", tmp_path / "next.csv"
    assert "blue noise" in run("design", folder, "--n", 12, "--out", out)
    assert pd.read_csv(out).shape == (12, 2)
    table = mz.simulate("fluorescence-anova", stimulus="sine", trials=12)
    mz.fit(
        "fluorescence-anova",
        table,
        method="map",
        basis_size=200,
        out=folder,
        report=False,
        quiet=True,
    )
    assert "should lower" in run("design", folder, "--n", 5, "--out", out)
    assert pd.read_csv(out).shape == (5, 2)
    assert (pd.read_csv(tmp_path / "next.map.csv").eval("sd_after < sd_now")).all()
    assert (tmp_path / "next.map.png").read_bytes().startswith(b"\x89PNG")
