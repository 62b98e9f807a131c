import numpy as np
import pytest
import stanli
from scipy import integrate

import melanozoo as mz
from melanozoo.locations import shipped
from melanozoo.model import POSITIVE, Prior
from melanozoo.model.priors import FAMILIES
from tests.support import QUICK

SPECS = [
    "normal(0.2, 0.5)",
    "lognormal(-1, 0.7)",
    "student_t(4, 0.1, 2)",
    "cauchy(0.3, 2)",
    "gamma(2, 3)",
    "inv_gamma(3, 2)",
    "exponential(4)",
    "beta(2, 5)",
]


def test_every_family_is_covered():
    assert [Prior.parse(spec).family for spec in SPECS] == list(FAMILIES)


@pytest.mark.parametrize("spec", SPECS)
def test_a_prior_as_data_is_the_same_as_that_text_in_stan(spec):
    prior = Prior.parse(spec)
    literal = spec.replace("(", "_lpdf(x | ")
    code = f"""
        functions {{ {(shipped("stan") / "functions" / "priors.stan").read_text()} }}
        data {{ vector[4] one; matrix[2, 4] two; int form; }}
        parameters {{ real x; }}
        model {{
          if (form == 1) target += {literal};
          if (form == 2) target += prior_lpdf(x | one);
          if (form == 3) target += priors_lpdf([x, x]' | two) / 2;
        }}"""
    for form in (1, 2, 3):
        data = {"one": prior.stan(), "two": prior.stan(2), "form": form}
        density, _ = stanli.Model(stan_code=code, data=data).log_prob_grad([0.37])
        assert density == pytest.approx(prior.logpdf(0.37), rel=1e-12)


def test_quantiles_are_those_of_the_truncated_density():
    prior = Prior("normal", 0.02, 0.03)

    def mass(upper):
        return integrate.quad(lambda x: np.exp(prior.logpdf(x)), 0, upper)[0]

    assert mass(prior.quantile(0.3, POSITIVE)) / mass(1) == pytest.approx(0.3)


def test_prior_only_returns_the_users_prior():
    priors = {"sigma": "normal(0.02, 0.03)"}
    fit = mz.fit("decay", mz.simulate("decay"), priors=priors, prior_only=True, quiet=True)
    row = fit.summary().set_index("parameter").loc["sigma"]
    grid = np.linspace(0, 0.3, 10_001)
    mean = np.average(grid, weights=np.exp(-0.5 * ((grid - 0.02) / 0.03) ** 2))
    assert abs(row["mean"] - mean) < 4 * row["sd"] / np.sqrt(row["ess_bulk"])
    assert fit.diagnose().describes_data is None


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ({"sigma": "normal(1)"}, "takes 2 numbers"),
        ({"sigma": "normal(1, -1)"}, "positive"),
        ({"sigma": "normal(nan, 1)"}, "finite"),
        ({"sigma": "0.5"}, "Cannot read"),
        ({"sigma": "gauss(0, 1)"}, "Unknown prior distribution"),
        ({"sigma": "uniform(0, 1)"}, "rules out"),
        ({"sigma": "normal(-5, 0.1)"}, "no weight"),
        ({"amplitude": "gamma(2, 1)"}, "covers only part"),
        ({"sigm": "normal(0, 1)"}, "Did you mean 'sigma'"),
    ],
)
def test_bad_priors_are_refused(priors, cause):
    with pytest.raises(mz.InputError, match=cause):
        mz.fit("decay", mz.simulate("decay"), priors=priors, **QUICK)
