import numpy as np
import pytest
import xarray as xr
from scipy import signal

import melanozoo as mz
from melanozoo.results.sensitivity import prior_sensitivity
from melanozoo.results.summary import statistics
from melanozoo.results.verdicts import Diagnosis, mixing_checks, nuts_checks
from tests.support import QUICK


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(size=(4, 1000))


def failed(checks):
    return {check.name for check in checks if not check.passed}


def mixing(**variables):
    posterior = xr.Dataset({name: (("chain", "draw"), x) for name, x in variables.items()})
    return mixing_checks(statistics(posterior, mcmc=True), posterior.sizes["chain"])


def nuts(noise, divergent=0, depth=3, **attrs):
    diverging = np.arange(noise.size).reshape(noise.shape) < divergent
    values = {"diverging": diverging, "tree_depth": np.full(noise.shape, depth), "energy": noise}
    stats = {name: (("chain", "draw"), x) for name, x in values.items()}
    return nuts_checks(xr.Dataset(stats, attrs=attrs))


def test_independent_draws_pass_beside_fixed_and_left_out_values(noise):
    assert not failed(mixing(x=noise, fixed=np.ones_like(noise), absent=noise * np.nan))
    assert not failed(nuts(noise))


def test_each_fault_of_mixing_is_caught(noise):
    assert "r_hat" in failed(mixing(x=noise + np.array([[0], [0], [0], [0.6]])))
    assert "r_hat" in failed(mixing(x=noise * np.array([[1], [1], [1], [3]])))
    assert "r_hat" in failed(mixing(x=noise, stuck=np.arange(4.0)[:, None] + 0 * noise))
    assert "r_hat" in failed(mixing(x=noise[:1]))
    assert "ess_bulk" in failed(mixing(x=signal.lfilter([1], [1, -0.95], noise)))
    assert "finite" in failed(mixing(x=noise, y=np.where(noise > 3, np.inf, noise)))
    assert "moved" in failed(mixing(x=0 * noise))


def test_a_few_divergences_are_a_caution_and_many_a_failure(noise):
    assert failed(nuts(noise, divergent=1)) == {"divergences"}
    assert Diagnosis(nuts(noise, divergent=39), []).converged
    assert not Diagnosis(nuts(noise, divergent=40), []).converged
    assert failed(nuts(noise, depth=10)) == {"tree_depth"}
    assert failed(nuts(noise.cumsum(axis=1))) == {"e_bfmi"}


def test_thinned_draws_are_not_called_transitions(noise):
    assert nuts(noise, divergent=5)[0].finding == "5 of 4,000 transitions diverged."
    assert "draws had a divergence" in nuts(noise, divergent=5, thin=4)[0].finding


def test_the_two_verdicts_are_apart():
    data = mz.simulate("decay")
    data["signal"] += np.sin(9 * data["time_s"])
    diagnosis = mz.fit("decay", data, quiet=True).diagnose()
    assert (diagnosis.converged, diagnosis.describes_data) == (True, False)


def test_sensitivity_tells_the_data_from_the_prior(decay_fit):
    def rests_on(fit):
        return prior_sensitivity(fit).set_index("parameter").loc["rate", "rests on"]

    assert rests_on(decay_fit) == "the data"
    clashing = mz.fit("decay", mz.simulate("decay"), priors={"rate": "normal(1.6, 0.1)"}, **QUICK)
    assert rests_on(clashing).startswith("both")
    at_time_zero = mz.simulate("decay").assign(time_s=1e-9, signal=lambda d: 5 + np.sin(d.index))
    blind = mz.fit("decay", at_time_zero, priors={"rate": "lognormal(0, 1)"}, quiet=True)
    assert rests_on(blind) == "the prior"


def test_sensitivity_equals_arviz(decay_fit):
    import arviz_stats

    tree = decay_fit.idata.copy()
    posterior = decay_fit.posterior
    terms = {k: posterior[k].copy(data=p.logpdf(posterior[k])) for k, p in decay_fit.priors.items()}
    tree["log_prior"] = xr.Dataset(terms)
    ours = prior_sensitivity(decay_fit).iloc[0]
    for part in ("prior", "likelihood"):
        theirs = arviz_stats.psense(tree, var_names=["rate"], group=part)["rate"]
        assert ours[part] == pytest.approx(float(theirs), rel=0.03)


def test_a_few_draws_do_not_cost_the_report(tmp_path):
    mz.fit("decay", mz.simulate("decay"), chains=1, warmup=20, draws=4, out=tmp_path, quiet=True)
    assert "Main results" in (tmp_path / "report.html").read_text()
