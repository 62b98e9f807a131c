"""Each Stan program against plain NumPy, at random parameters."""

import itertools

import numpy as np
import pytest
from scipy import stats

from melanozoo.engines import Density
from melanozoo.melanopsin.inference.stan_data import RIG_NAMES
from melanozoo.model import Prior, Run
from tests.melanopsin import support

PAPER = {"noise": "independent", "rescale": "percentile", "initial": "free", "light_timing": "rows"}
CASES = [
    ("single", 1, {}),
    ("single", 1, PAPER),
    ("single", 1, {"noise": "independent", "polarity": "inward"}),
    ("hier", 1, {"initial": "free"}),
    ("hier", 3, {}),
    ("hier", 3, PAPER),
    ("hier", 3, {"noise": "independent"}),
    ("tristate", 1, {}),
    ("tristate", 1, {"e_steps": "constant", "initial": "free"}),
    ("tristate", 3, {"e_steps": "all"}),
    ("wavelength", 1, {"template": "govardovskii", "states": 2}),
    ("wavelength", 3, {"states": 2}),
    ("wavelength", 1, {"states": 3, "initial": "free"}),
]


def with_priors(name, frame, options):
    model, problem = support.prepared(name, frame, **options)
    return model, problem, {**model.default_priors(problem), "sigma": Prior("normal", 0.02, 30)}


def plain_curves(frame, problem, index, values):
    """For each sweep of a cell: its bins' places, and the curve's means over them."""
    brightest = frame["intensity"].max() if "intensity" in frame else 1.0
    cell, binned = [own for _, own in frame.groupby("cell")][index], problem.recording.binned[index]
    rates = dict(zip(problem.scheme.names, np.exp(values["log_rate"]), strict=True))
    rig = support.rig_of(values)
    shift_s = np.clip(rig["light_shift_s"], -binned.reach_s, binned.reach_s)
    length_s, done_s = cell.groupby("sweep")["time_s"].agg(np.ptp).sum(), 0.0
    for number, (_, sweep) in enumerate(cell.groupby("sweep")):
        own = np.flatnonzero(binned.bins.sweep == binned.bins.sweep[0] + number)
        centre = binned.bins.centre_s[own]
        initial = values["initial"][number] if "initial" in values else None
        windows = support.bin_windows(binned)[own]
        active = support.window_means(
            sweep, rates, windows, rig["lag_s"], shift_s, initial, brightest
        )
        elapsed = (done_s + centre - sweep["time_s"].iloc[0]) / length_s
        done_s += np.ptp(sweep["time_s"])
        gain = problem.recording.polarity[index] * rig["gain"] * (1 - rig["rundown"] * elapsed)
        yield own, rig["baseline"] + rig["leak"] * elapsed + gain * active


def plain_log_likelihood(frame, problem, index, values):
    """Of a cell's bins' components, and of the scatter within the bins."""
    of_bins, cell, rig = 0.0, problem.recording.binned[index], support.rig_of(values)
    rho, drift = rig["rho"], rig["drift_sd"]

    def fast_power(roughness):
        return rig["sigma"] ** 2 * (1 - rho**2) / (1 + rho**2 - rho * (2 - roughness))

    for own, curve in plain_curves(frame, problem, index, values):
        (parts,) = [parts for places, parts in cell.blocks if places[0] == own[0]]
        longest = max(np.ptp(cell.bins.centre_s[places]) for places, _ in cell.blocks)
        variance = fast_power(parts.roughness)
        variance += drift**2 * 6 / (longest / cell.step_s + 1) * parts.walk
        variance += (0.01 * cell.span) ** 2 * np.diag(parts.rotation @ parts.rotation.T)
        has_own_baseline = own[0] > 0 and problem.options["noise"] == "drift"
        level = drift**2 + has_own_baseline * (0.2 * cell.span) ** 2
        variance[0] += level * cell.bins.count[own].sum()
        rotated = parts.rotation @ (cell.bins.current[own] - curve)
        of_bins += stats.norm.logpdf(rotated, 0, np.sqrt(variance)).sum()
    sd = np.sqrt(fast_power(cell.scatter.roughness))
    return of_bins, cell.scatter.count @ stats.norm.logpdf(np.sqrt(cell.scatter.power), 0, sd)


@pytest.mark.parametrize(("name", "cells", "options"), CASES, ids=str)
def test_curve_and_log_likelihood_equal_plain_numpy(name, cells, options):
    rng = np.random.default_rng(cells)
    frame = support.awkward_recording(rng, cells, one_light=name == "wavelength")
    _, problem, priors = with_priors(name, frame, options)
    for index, (_, density, centre) in enumerate(support.unfitted_cells(problem, priors)):
        for reach in (0.3, 2):
            values = density.constrain(centre + reach * rng.uniform(-1, 1, len(centre)))
            curve = np.concatenate([own for _, own in plain_curves(frame, problem, index, values)])
            assert values["curve"] == pytest.approx(curve, abs=1e-6 * np.ptp(curve))
            plain = plain_log_likelihood(frame, problem, index, values)[0]
            assert values["log_lik"].sum() == pytest.approx(plain, rel=1e-6)


def test_a_term_that_is_switched_off_is_not_sampled():
    frame = support.awkward_recording(np.random.default_rng(1), 1)
    ((_, density, _),) = support.unfitted_cells(*with_priors("single", frame, PAPER)[1:])
    assert density.parameters == {"log_rate", "initial", "sigma"}


@pytest.mark.parametrize("noise", ["drift", "independent"])
def test_every_choice_of_terms_has_a_density(noise):
    frame = support.awkward_recording(np.random.default_rng(1), 1)
    choices = ("none", "percentile"), ("rest", "free"), ("auto", "rows")
    for chosen in itertools.product(*choices):
        options = dict(zip(("rescale", "initial", "light_timing"), chosen, strict=True))
        _, problem, priors = with_priors("hier", frame, options | {"noise": noise})
        ((_, density, centre),) = support.unfitted_cells(problem, priors)
        assert np.isfinite(density(centre)[0]), options


def test_a_bins_mean_is_that_of_its_samples_in_long_stretches():
    frame = support.sweep_frame([(500, 0), (20_000, 1), (9_000, 0)], 5e-5, cell="c", sweep="s")
    rates = {"blue_on": 900, "dark_off": 30, "dark_on": 1}
    active = support.stepped_active(frame, rates)
    frame["current"] = 1e-9 * (-4 - active + np.random.default_rng(5).normal(0, 1e-5, len(frame)))
    _, problem, priors = with_priors("single", frame, {})
    ((data, density, centre),) = support.unfitted_cells(problem, priors, prior_only=True)
    true = {"raw_gain": 1e-9, "raw_baseline": (-4e-9 - data["current"][0]) / data["span"]}
    true |= {"leak": 0, "rundown": 0, "light_shift_s": 0, "raw_lag": -10}
    values = density.constrain(centre) | {name: [x] for name, x in true.items()}
    values |= dict.fromkeys(("initial", "initial_mode", "initial_concentration"), ())
    values["log_rate"] = np.log([rates[name] for name in problem.scheme.names])
    curve = density.constrain(density.unconstrain(values))["curve"]
    assert len(curve) < 120
    error = 1e9 * np.abs(curve - problem.recording.binned[0].bins.current)
    assert np.delete(error, 1).max() < 1e-3
    assert error[1] < 5e-3  # a window stands least well for its samples across the first corner


def rig_prior(values, priors, index):
    """A cell's parameters other than its rates as one vector, and their log prior density."""
    names = [n for n in priors if n in (*RIG_NAMES, "rho") or n.startswith("initial")]
    flat = [np.ravel(values[name]) for name in names]
    density = sum(
        priors[n].element(index).logpdf(x).sum() for n, x in zip(names, flat, strict=True)
    )
    if "initial_mode" in priors:
        mode, total = values["initial_mode"], values["initial_concentration"]
        shapes = 1 + mode * total, 1 + (1 - mode) * total
        density += stats.beta.logpdf(values["initial"], *shapes).sum()
        flat.append(values["initial"])
    return np.concatenate(flat), density


def rate_prior(log_rate, problem, priors):
    rates = zip(problem.scheme.names, np.exp(log_rate).T, strict=True)
    return sum(priors[name].logpdf(x).sum() for name, x in rates) + log_rate.sum()


def assert_is_the_density_times_a_jacobian(density, centre, natural, log_likelihood):
    """`natural` gives the model's own parameters at a point, and their log prior density."""
    constants = []
    for point in centre + np.random.default_rng(7).uniform(-0.5, 0.5, (2, len(centre))):
        here, expected = natural(point)
        jacobian = [(natural(point + h)[0] - here) / 1e-7 for h in 1e-7 * np.eye(len(point))]
        expected += np.linalg.slogdet(jacobian)[1] + log_likelihood(point)
        constants.append(density(point)[0] - expected)
    assert np.ptp(constants) < 1e-3


@pytest.mark.parametrize(
    ("name", "options", "prior_only"),
    [
        ("single", {}, False),
        ("single", PAPER, False),
        ("single", {"initial": "free"}, True),
        ("hier", {"initial": "free"}, False),
        ("tristate", {"initial": "free"}, False),
        ("wavelength", {}, False),
    ],
    ids=str,
)
def test_a_cells_density_is_prior_times_likelihood_times_jacobian(name, options, prior_only):
    frame = support.awkward_recording(np.random.default_rng(7), 1, one_light=name == "wavelength")
    _, problem, priors = with_priors(name, frame, options)
    ((_, density, centre),) = support.unfitted_cells(problem, priors, prior_only)

    def natural(point):
        values = density.constrain(point)
        flat, height = rig_prior(values, priors, 0)
        logs = values["log_rate"]
        return np.append(flat, logs), height + rate_prior(logs, problem, priors)

    def log_likelihood(point):
        values = density.constrain(point)
        return 0 if prior_only else sum(plain_log_likelihood(frame, problem, 0, values))

    assert_is_the_density_times_a_jacobian(density, centre, natural, log_likelihood)


@pytest.mark.parametrize("options", [{"initial": "free"}, PAPER | {"initial": "rest"}], ids=str)
def test_the_whole_hierarchys_density_is_prior_times_likelihood_times_jacobian(options):
    frame = support.awkward_recording(np.random.default_rng(7), 3)
    model, problem, priors = with_priors("hier", frame, options)
    whole, binned = model.stan_problem(problem, priors, Run(1, 1, 1, 1)), problem.recording.binned
    data = whole.data | {"floor_sd": 0.01 * np.array([cell.span for cell in binned])}
    density, first_starts = Density(whole.program, data), np.cumsum([0, *data["W"]])

    def cells(values):
        shared = ("log_species_rate", "cell_sd", "correlation_factor", "initial")
        for index, cell in enumerate(binned):
            own = {name: x[index] for name, x in values.items() if name not in shared}
            if "initial" in values:
                own["initial"] = values["initial"][first_starts[index] : first_starts[index + 1]]
            if "raw_lag" in own:
                own["baseline"] = cell.span * own["baseline_in_spans"]
                own["leak"] = cell.span * own["leak_in_spans"]
                own["light_shift_s"] = cell.reach_s * own["shift_in_reaches"]
                own["lag_s"] = cell.rise_s / 250 * np.logaddexp(0, own["raw_lag"]) ** 3
                below = -np.expm1(-((np.logaddexp(0, own["raw_rho"]) / 5) ** 2))
                own["rho"] = cell.bins.highest_rho - (1 + cell.bins.highest_rho) * below
            yield index, own

    def natural(point):
        values = density.constrain(point)
        flat, heights = zip(*(rig_prior(own, priors, i) for i, own in cells(values)), strict=True)
        typical, sd, factor = (
            values[name] for name in ("log_species_rate", "cell_sd", "correlation_factor")
        )
        correlation = factor @ factor.T
        deviation = values["log_rate"] - typical[problem.recording.cell_species]
        height = stats.multivariate_normal.logpdf(
            deviation, cov=correlation * np.outer(sd, sd)
        ).sum()
        height += np.linalg.slogdet(correlation)[1]  # LKJ(2)
        height += rate_prior(typical, problem, priors) + priors["cell_sd"].logpdf(sd).sum()
        more = values["log_rate"], typical, sd, correlation[np.tril_indices(len(sd), -1)]
        return np.concatenate([*flat, *map(np.ravel, more)]), height + sum(heights)

    def log_likelihood(point):
        each = cells(density.constrain(point))
        return sum(sum(plain_log_likelihood(frame, problem, *own)) for own in each)

    centre = density.unconstrain(whole.starts[0])
    assert_is_the_density_times_a_jacobian(density, centre, natural, log_likelihood)
