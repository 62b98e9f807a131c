import inspect
import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import melanozoo as mz
from melanozoo.engines.workers import run_chains
from melanozoo.model import Run
from melanozoo.registry import entries, get_model
from tests.support import QUICK


@pytest.fixture(scope="module")
def saved(decay_fit, tmp_path_factory):
    return decay_fit.save(tmp_path_factory.mktemp("saved") / "fit")


def test_the_posterior_matches_quadrature(decay_fit):
    data = mz.simulate("decay")
    axes = {"amplitude": (4.5, 5.6), "rate": (1.7, 2.4), "sigma": (0.1, 0.32)}
    grid = dict(zip(axes, np.meshgrid(*(np.linspace(*e, 50) for e in axes.values())), strict=True))
    density = sum(decay_fit.priors[name].logpdf(values) for name, values in grid.items())
    for t, y in zip(data["time_s"], data["signal"], strict=True):
        mean = grid["amplitude"] * np.exp(-grid["rate"] * t)
        density += stats.norm.logpdf(y, mean, grid["sigma"])
    for row in decay_fit.summary().itertuples():
        exact = np.average(grid[row.parameter], weights=np.exp(density - density.max()))
        assert abs(row.mean - exact) < 4 * row.sd / np.sqrt(row.ess_bulk)


def test_variables_keep_their_units_and_roles(decay_fit):
    assert list(decay_fit.summary()["unit"]) == ["signal units", "1/s", "signal units"]
    assert list(decay_fit.headline(10)["parameter"]) == ["rate"]


def test_draws_depend_on_the_seed_and_not_on_the_cores():
    def draws(**settings):
        return mz.fit("decay", mz.simulate("decay"), **QUICK, **settings).posterior

    assert draws(seed=5, jobs=1).equals(draws(seed=5, jobs=2))
    assert not draws(seed=5).equals(draws(seed=6))


def test_numpy_chains_differ_from_each_other_and_not_by_process():
    def draws(jobs):
        return run_chains(lambda index, rng, progress: rng.random(), Run(3, 3, 1, 1, jobs=jobs))

    assert draws(1) == draws(2)
    assert len(set(draws(1))) == 3


def test_a_saved_fit_opens_whole(decay_fit, saved):
    assert {p.name for p in saved.iterdir()} == {
        "posterior.nc",
        "summary.csv",
        "run.json",
        "report.html",
    }
    again = mz.load(saved)
    assert again.idata.equals(decay_fit.idata)
    assert again.priors == decay_fit.priors
    assert repr(again.diagnose()) == repr(decay_fit.diagnose())
    pd.testing.assert_frame_equal(again.summary(), decay_fit.summary())
    pd.testing.assert_frame_equal(pd.read_csv(saved / "summary.csv"), decay_fit.summary())
    record = json.loads((saved / "run.json").read_text())
    assert record["verdict"] == {"converged": True, "describes_data": True}


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def change_a_draw(path):
    with h5py.File(path, "r+") as file:
        file["posterior/rate"][0, 0] += 1


def make_newer(path):
    if path.suffix == ".json":
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    else:
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 99


@pytest.mark.parametrize(
    ("harm", "name", "cause"),
    [
        (truncate, "posterior.nc", "damaged"),
        (truncate, "run.json", "damaged"),
        (change_a_draw, "posterior.nc", "has changed"),
        (lambda path: path.unlink(), "posterior.nc", "damaged"),
        (make_newer, "run.json", "newer melanozoo"),
        (make_newer, "posterior.nc", "newer melanozoo"),
    ],
)
def test_a_damaged_or_newer_folder_is_named(saved, tmp_path, harm, name, cause):
    copy = shutil.copytree(saved, tmp_path / "fit")
    harm(copy / name)
    with pytest.raises(mz.InputError, match=cause):
        mz.load(copy)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_installed_arviz_takes_the_fit_and_its_file(decay_fit, saved):
    import arviz as az

    ours = mz.compare([decay_fit, decay_fit]).iloc[0]
    for data in (decay_fit.to_arviz(), az.from_netcdf(saved / "posterior.nc")):
        assert list(az.summary(data).index) == ["amplitude", "rate", "sigma"]
        theirs = az.loo(data)
        elpd = theirs.elpd_loo if az.__version__.startswith("0.") else theirs.elpd
        assert ours["elpd"] == pytest.approx(elpd, abs=0.02)


@pytest.mark.parametrize("name", entries())
def test_no_option_is_hidden_by_another_or_by_a_keyword(name):
    model = get_model(name)
    names = [option.name for option in (*model.options, *model.reader_options)]
    assert len(names) == len(set(names))
    assert not set(names) & set(inspect.signature(mz.fit).parameters)
