"""A fit of an earlier release says what that release did."""

import pytest

import melanozoo as mz
from tests.support import ROOT

PAPERS, LOCAL = "The weights were integrated out", "on the nearby cones of a greedy map"
FLAT, LEARNT = "flat over maps", "estimated from a greedy map by pseudo-likelihood"
SWEEP, GUIDED = "one Gibbs sweep a draw", "guided by the warm-up"


@pytest.mark.parametrize(
    ("name", "map_prior", "said"),
    [
        ("cones-cast", "flat", {PAPERS, FLAT, SWEEP}),
        ("cones-cast-0.2.0", "learnt", {PAPERS, LEARNT, GUIDED}),
        ("cones-cast-learnt-0.3.0", "learnt", {PAPERS, LEARNT, GUIDED}),
        ("cones-cast-0.3.0", "local", {LOCAL, LEARNT, GUIDED}),
    ],
)
def test_the_methods_stay_true_when_it_is_saved_again(name, map_prior, said, tmp_path):
    fit = mz.load(ROOT / "tests" / "saved_fits" / "format-1" / name)
    again = mz.load(fit.save(tmp_path / "again", report=False))
    text = again.definition.methods(again)
    assert text == fit.definition.methods(fit)
    assert again.options["map_prior"] == map_prior
    assert {part for part in (PAPERS, LOCAL, FLAT, LEARNT, SWEEP, GUIDED) if part in text} == said
