"""The path from a family's typed posterior to a fit, and back from its folder."""

import shutil
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

from melanozoo.fitting import one_fit
from melanozoo.locations import PACKAGE, shipped
from melanozoo.model import FittedModel, LogLikelihood, Metadata, Posterior, Run, Variable
from melanozoo.registry import get_model
from melanozoo.stats.arrays import Array


@dataclass(frozen=True)
class Axis:
    name: str
    ends: tuple[float, float]


@dataclass(frozen=True)
class Kept(Metadata):
    axes: list[Axis]
    step_s: Array
    error: Axis | None = None


class Line(Posterior[None]):
    def arrays(self):
        return {"slope": np.ones((2, 5)), "undeclared": np.ones((2, 5))}

    def sample_stats(self):
        return xr.Dataset()

    def observed(self):
        return xr.Dataset({"y": ("sample", [1.0, 2.0, 3.0])})

    def log_likelihood(self):
        return LogLikelihood("y", "sample", -np.ones((2, 5, 3)), "one sample", total=np.eye(2, 5))

    def replicates(self):
        return None

    def metadata(self):
        return Kept([Axis("time_s", (0.0, 2.0))], np.array([0.1, 0.2]))


def tree_of(prior_only):
    return Line([Variable("slope", (), "", "")], None, {}, Run(1, 2, 0, 5, prior_only)).to_tree()


def test_metadata_come_back_in_their_types():
    kept = Kept.of(FittedModel(tree_of(False), {}))
    assert kept.axes == [Axis("time_s", (0.0, 2.0))] and kept.error is None
    assert (10 * kept.step_s).tolist() == [1, 2]


def test_the_likelihood_is_kept_unless_the_prior_alone_was_sampled():
    tree = tree_of(False)
    assert list(tree["posterior"].data_vars) == ["slope"]
    assert tree["log_likelihood"].attrs["left_out_unit"] == "one sample"
    assert tree["sample_stats"]["total_log_likelihood"].sum() == 2
    assert "log_likelihood" not in tree_of(True).children


@pytest.mark.parametrize("allowed", [True, False])
def test_only_a_posterior_that_allows_it_is_rounded(allowed, monkeypatch):
    values = np.random.default_rng(0).normal(size=(2, 500, 1500))
    monkeypatch.setattr(Line, "arrays", lambda self: {"slope": values})
    monkeypatch.setattr(Line, "may_be_rounded", allowed)
    tree = Line([Variable("slope", ("cell",), "", "")], None, {}, Run(1, 2, 0, 500, True)).to_tree()
    assert (tree["posterior"]["slope"] != values).any() == allowed


@pytest.mark.parametrize(
    "changed",
    [
        "stan/melanopsin_scheme.stan",
        "stan/functions/priors.stan",
        "melanozoo/stats/mixing.py",
        "melanozoo/melanopsin/kinetics/presets/four-state.txt",
    ],
)
def test_a_rerun_knows_of_a_change_anywhere_in_the_code(changed, tmp_path, monkeypatch):
    for folder in (PACKAGE, shipped("stan")):
        shutil.copytree(folder, tmp_path / folder.name, ignore=shutil.ignore_patterns("*.pyc"))
    monkeypatch.setattr(one_fit, "PACKAGE", tmp_path / "melanozoo")
    monkeypatch.setattr(one_fit, "shipped", tmp_path.joinpath)
    code_hash, model = one_fit.code_hash.__wrapped__, type(get_model("melanopsin-scheme"))
    before = code_hash(model)
    (tmp_path / changed).write_text("changed")
    assert code_hash(model) != before
