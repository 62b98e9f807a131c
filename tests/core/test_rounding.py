import numpy as np
import pytest
import xarray as xr

import melanozoo as mz
from melanozoo.model.posterior import round_large_arrays
from melanozoo.stats.criteria import waic
from tests.support import decay


def test_a_large_fit_shrinks_and_keeps_its_answers(tmp_path, monkeypatch):
    data = mz.simulate("decay").sample(400, replace=True, random_state=0)
    exact = mz.fit("decay", data, jobs=1, quiet=True, out=tmp_path / "exact", report=False)
    sample = decay.MODEL.sample

    def rounded(*arguments):
        round_large_arrays(tree := sample(*arguments))
        return tree

    monkeypatch.setattr(decay.MODEL, "sample", rounded)
    fit = mz.fit("decay", data, jobs=1, quiet=True, out=tmp_path / "small", report=False)
    large, small = (
        (tmp_path / name / "posterior.nc").stat().st_size for name in ("exact", "small")
    )
    assert small < large / 3 and mz.load(tmp_path / "small").idata.equals(fit.idata)
    assert fit.posterior.equals(exact.posterior)
    before, after = (waic(each.pointwise_log_likelihood()).elpd.sum() for each in (exact, fit))
    assert after == pytest.approx(before, abs=0.01)


def test_no_draw_moves_by_more_than_the_manual_says():
    z = np.random.default_rng(0).normal(size=(4, 1000, 100))
    arrays = {
        "offset": 1e6 + z,
        "signed": 1e-9 * z,
        "long_tailed": np.exp(5 * z),
        "fixed": 0 * z + 0.1,
    }
    arrays["signed"][..., 0] = np.nan
    dims = ("chain", "draw", "cell")
    tree = xr.DataTree.from_dict(
        {"posterior": xr.Dataset({k: (dims, v) for k, v in arrays.items()})}
    )
    tree.attrs["point_estimate"] = 0
    round_large_arrays(tree)
    moved = {name: np.abs(tree["posterior"][name].to_numpy() - v) for name, v in arrays.items()}
    assert 0 < moved["offset"].max() < 0.01 and 0 < np.nanmax(moved["signed"]) < 0.01 * 1e-9
    assert 0 < (moved["long_tailed"] / arrays["long_tailed"]).max() < 0.0005
    assert not moved["fixed"].any() and tree["posterior"]["signed"][..., 0].isnull().all()
