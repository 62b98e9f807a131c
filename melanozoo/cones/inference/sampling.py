"""Run the chosen method on a recording."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from melanozoo.cones.inference.chain import ChainDraws, ChainPlan, run_chain
from melanozoo.cones.inference.search import Search, greedy_search, lazy_search, rescored
from melanozoo.cones.mosaic.evidence import (
    Evidence,
    learn_log_activity,
    weigh_evidence,
    with_local_priors,
)
from melanozoo.cones.options import SEARCHES
from melanozoo.cones.recording.stas import StaSet
from melanozoo.cones.results import posterior as groups
from melanozoo.engines.workers import run_chains
from melanozoo.errors import InputError
from melanozoo.model import Run, build_tree
from melanozoo.options import Options

_FEWEST_CONES_PLANNED_FOR = 20
_CONES_PER_ITERATION = 2
_EMPTY = "No place in these STAs stands out from noise, so the map is empty."
_SEARCHED = "A search's probabilities hold all the other cones fixed, so they are too high."
_SAMPLED = {
    "local": "The map and n_cones cover only where the recorded cells would show a cone. A gap "
    "beyond their receptive fields may well hold one.",
    "learnt": "The map and n_cones leave out the cones that the recorded cells see too faintly. "
    "So a gap, or a place with a probability under 0.5, may well hold one. Do not rely on "
    "the type of a cone whose probability is under 0.9.",
    "flat": "Use the cones with a probability above 0.9. The flat prior puts doubtful ones in "
    "gaps: in simulations most of those are not real, and n_cones counts them.",
}


def sample_mosaic(data: StaSet, run: Run) -> xr.DataTree:
    options, method = data.options, data.options["method"]
    if run.prior_only and method in SEARCHES:
        raise InputError(f"method={method} does not sample a prior.", "Use method=mcmc.")
    evidence = first = weigh_evidence(
        data.lattice,
        data.sta,
        data.effective_spikes,
        data.stimulus_variance,
        options["min_evidence"],
    )
    searches = {"lazy": lazy_search(evidence)}
    if method != "lazy":
        searches["greedy"] = greedy_search(evidence)
    plan = _plan(options, run, len(searches["lazy"].cones))
    empty = not evidence.allowed.any()
    if sampled := method not in SEARCHES and not empty:
        evidence = under_map_prior(first, searches["greedy"].cones, data)
        searches = {name: rescored(search, evidence) for name, search in searches.items()}
    runs = {name: [_as_record(search)] for name, search in searches.items()}
    if sampled:
        runs[method] = _run_chains(evidence, plan, run)
        if plan.n_levels:  # for the plot that compares the methods
            plain = ChainPlan(0, plan.warmup // 2, 0, plan.thin)
            saved = run.checkpoints and run.checkpoints / "comparison.npz"
            runs["mcmc"] = [run_chain(evidence, plain, run.rng(0), checkpoint=saved)]
    records = runs.get(method, runs["lazy"])

    caveat = _EMPTY if empty else _SAMPLED[options["map_prior"]] if sampled else _SEARCHED
    metadata = {
        "cone_sd": data.lattice.cone_sd,
        "exclusion": data.lattice.exclusion,
        "blurred": bool(data.scale and data.scale.is_blurred),
        "thin": plan.thin,
        "min_evidence": evidence.floor,
        "log_activity": evidence.log_activity,
        "noise_ratio": data.noise_ratio,
        "empty": empty,
    }
    return build_tree(
        **groups.draw_groups(data, evidence, first, records, run.rng(2)),
        **groups.data_groups(data, first),
        **groups.result_groups(data, evidence, records, sampled, run.rng(1)),
        progress=groups.progress_group(evidence, runs),
        notes=[*data.notes, caveat],
        metadata=metadata | _move_counts(records),
        point_estimate=not sampled,
    )


def under_map_prior(first: Evidence, greedy: list[int], data: StaSet) -> Evidence:
    """The target that the chains sample."""
    evidence, options = first, data.options
    if options["map_prior"] == "flat":
        return evidence
    if options["map_prior"] == "local":
        evidence = with_local_priors(first, greedy, data.sta, data.stimulus_variance)
        if options["min_evidence"] is not None:
            evidence = dataclasses.replace(evidence, allowed=evidence.allowed & first.allowed)
    learnt = learn_log_activity(data.lattice, greedy)
    return dataclasses.replace(evidence, log_activity=tuple(learnt.tolist()))


def _plan(options: Options, run: Run, n_cones: int) -> ChainPlan:
    """Draws need fewer iterations than the warm-up, because guided moves do most of their work."""
    n_cones = max(n_cones, _FEWEST_CONES_PLANNED_FOR)
    tempered = options["method"] == "cast" and not run.prior_only
    return ChainPlan(
        n_levels=options["levels"] if tempered else 0,
        warmup=run.warmup * (options["thin"] or n_cones),
        draws=run.draws,
        thin=options["thin"] or n_cones // _CONES_PER_ITERATION,
        prior_only=run.prior_only,
    )


def _run_chains(evidence: Evidence, plan: ChainPlan, run: Run) -> list[ChainDraws]:
    folder = run.checkpoints

    def chain(
        index: int, rng: np.random.Generator, progress: Callable[[float], None]
    ) -> ChainDraws:
        return run_chain(evidence, plan, rng, progress, folder and folder / f"chain{index}.npz")

    return run_chains(chain, run)


def _as_record(search: Search) -> ChainDraws:
    trace = list(zip(search.seconds, search.log_likelihood, strict=True))
    return ChainDraws([np.sort(np.array(search.cones, dtype=np.int32))], [trace[-1][1]], trace)


def _move_counts(records: Sequence[ChainDraws]) -> dict[str, Any]:
    return {
        "judged": sum((record.judged for record in records), Counter[str]()),
        "accepted": sum((record.accepted for record in records), Counter[str]()),
        "level_visits": [record.level_visits for record in records],
    }
