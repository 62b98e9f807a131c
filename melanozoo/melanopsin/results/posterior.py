"""The draws as the variables that users see, and the groups of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from melanozoo.melanopsin.inference import surveyed_cell as pointwise
from melanozoo.melanopsin.inference.problem import KineticProblem
from melanozoo.melanopsin.inference.sampling import Draws
from melanozoo.melanopsin.kinetics.derived import Arrays, by_kind, coordinates, derived
from melanozoo.melanopsin.kinetics.photocycle import in_order
from melanozoo.melanopsin.kinetics.rates import template_width
from melanozoo.melanopsin.results import curves as samples
from melanozoo.melanopsin.results import wording
from melanozoo.melanopsin.results import wording as identifiability
from melanozoo.melanopsin.results.curves import CellDraws
from melanozoo.model import Priors, Run, Variable, build_tree, label_draws
from melanozoo.population.joint import Population
from melanozoo.stats.arrays import Array

_GAIN_LOG_SD = 0.7
_DRAWS_FOR_NOTES = 1000
_SPREADS = {
    "rate": "cell_sd",
    "coefficient": "coefficient_sd",
    "cell_peak_nm": "peak_sd",
    "cell_width_nm": "width_sd",
}


def fit_tree(
    problem: KineticProblem,
    priors: Priors,
    draws: Draws,
    variables: Sequence[Variable],
    of_scheme: Mapping[str, Any],
    run: Run,
) -> xr.DataTree:
    """`of_scheme` is the metadata that `curves.scheme_from` needs."""
    recording = problem.recording
    posterior = label_draws(variables, _arrays(problem, draws, run.rng(3)), _coordinates(problem))
    metadata = {**of_scheme, **_metadata(problem, draws)}
    shown = samples.shown_samples(recording)
    alone = [
        [
            in_order(problem.scheme, own.cell.relabellings, own.survey.modes[0]["log_rate"]),
            own.survey.error,
        ]
        for own in draws.cells
    ]
    constant = recording.stretches.to_dataset().assign(
        shown_stretch=("shown", recording.stretch[shown]),
        fitted_alone=(("estimate_and_error", "cell", "value"), np.swapaxes(alone, 0, 1)),
    )
    stats, terms, notes = draws.stats, None, list(problem.notes)
    if not run.prior_only:
        cells = CellDraws.from_posterior(posterior, metadata, _DRAWS_FOR_NOTES)
        terms = pointwise.log_likelihood_group(recording.binned, draws.carried["terms"])
        total = draws.carried["total"].sum(axis=-1, dtype=float)
        stats = stats.assign(total_log_likelihood=(("chain", "draw"), total))
        constant = constant.merge(samples.fitted_bins(problem, cells, draws.averaged["curve"]))
        loose = identifiability.undecided(cells, priors)
        metadata["slow_power"] = draws.averaged["slow_power"]
        metadata["decided"] = [name for name in problem.scheme.reported if name not in loose]
        notes += identifiability.notes(cells, recording.cells, loose)
        notes += wording.timing_notes(recording, cells)
    observed = samples.observed_data(recording, shown)
    replicates = samples.posterior_predictive(
        posterior, metadata, constant, observed.sel(sample=shown), run.rng(2)
    )
    further: dict[str, Any] = {"mixing": draws.mixing.group(posterior)} if draws.mixing else {}
    return build_tree(
        posterior=posterior,
        sample_stats=stats,
        observed_data=observed,
        posterior_predictive=replicates,
        log_likelihood=terms,
        left_out_unit=pointwise.LEFT_OUT_UNIT,
        notes=[*notes, *wording.recording_notes(problem, len(shown))],
        metadata=metadata,
        constant_data=constant,
        **further,
    )


def _metadata(problem: KineticProblem, draws: Draws) -> dict[str, Any]:
    recording = problem.recording
    return {
        "cells": recording.cells,
        "sweeps": recording.sweeps,
        "species": recording.species,
        "cell_species": recording.cell_species,
        "reference": _reference_species(problem),
        "polarity": recording.polarity,
        "span": recording.span,
        "floor_sd": [cell.survey.missed_sd for cell in draws.cells],
        "noise_group": np.arange(len(recording.cells)),
        "step_s": recording.step_s,
        "smoothing_s": problem.smoothing_s,
        "brightest": recording.brightest,
        "samples": len(recording.current),
    }


def _coordinates(problem: KineticProblem) -> dict[str, Any]:
    recording, light = problem.recording, problem.recording.stretches
    by_cell = problem.pooled or problem.options["noise"] == "ar1_per_cell"
    rate_hz = float(f"{1 / recording.step_s[0]:.3g}")
    return coordinates(problem.scheme) | {
        "cell": recording.cells,
        "species": recording.species,
        "noise_group": recording.cells if by_cell else [f"{rate_hz:g} Hz"],
        "sweep": [recording.sweeps[sweep] for sweep in light.sweep[light.starts_afresh]],
    }


def _arrays(problem: KineticProblem, draws: Draws, rng: np.random.Generator) -> Arrays:
    """Each (chain, draw, ...)."""
    arrays = dict(draws.reported)
    if draws.population is not None:
        arrays |= _of_population(problem, draws, draws.population, rng)
    for name in ("peak_nm", "width_nm"):  # of the one species, or of the lone cell
        if (own := arrays.pop(f"{'population_' * problem.pooled}cell_{name}", None)) is not None:
            arrays[name] = own[:, :, 0]
    if "peak_nm" in arrays and "width_nm" not in arrays:
        arrays["width_nm"] = template_width(arrays["peak_nm"])
    return arrays


def _of_population(
    problem: KineticProblem, draws: Draws, population: Population, rng: np.random.Generator
) -> Arrays:
    scheme, species = problem.scheme, problem.recording.cell_species
    step_s = [np.median(problem.recording.step_s[species == k]) for k in range(species.max() + 1)]
    gain = draws.reported.get("gain", np.ones((*population.cell_sd.shape[:2], len(species))))
    typical = derived(
        scheme,
        np.exp(population.log_mean),
        _typical_gain(gain, species, rng),
        draws.cells[0].pulse,
        np.array(step_s),
    )
    arrays = {f"population_{name}": values for name, values in typical.items()}
    arrays |= {_SPREADS[kind]: sd for kind, sd in by_kind(scheme, population.cell_sd).items()}
    order = [scheme.names.index(name) for name in scheme.reported]
    arrays["correlation"] = population.correlation[..., order, :][..., order]
    arrays["species_ratio"] = typical["rate"] / typical["rate"][:, :, [_reference_species(problem)]]
    return arrays


def _typical_gain(gain: Array, species: Array, rng: np.random.Generator) -> Array:
    """Each species' geometric mean, with the standard error that its cells' spread gives it."""
    count, logs = np.bincount(species), np.log(gain)
    mean = logs @ np.eye(len(count))[species] / count
    squares = np.square(logs - mean[..., species]).sum(axis=-1, keepdims=True)
    # One more cell, _GAIN_LOG_SD from its species' mean, serves where there are few.
    variance = (squares + _GAIN_LOG_SD**2) / (len(species) - len(count) + 1)
    return np.exp(mean + np.sqrt(variance / count) * rng.standard_normal(mean.shape))


def _reference_species(problem: KineticProblem) -> int:
    given = problem.options.get("reference")
    return 0 if given is None else problem.recording.species.index(given)
