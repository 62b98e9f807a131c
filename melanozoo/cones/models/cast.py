"""`cones-cast`: the places and types of cones, from the STAs of the ganglion cells they feed."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from melanozoo.cones.inference.chain import N_LEVELS, ChainDraws, ChainPlan, run_chain
from melanozoo.cones.inference.search import METHODS, SEARCHES, greedy_search, lazy_search, rescored
from melanozoo.cones.mosaic.evidence import (
    Evidence,
    learn_log_activity,
    weigh_evidence,
    with_local_priors,
)
from melanozoo.cones.recording.movie import MOST_LAGS
from melanozoo.cones.recording.reading import Arrays, read_arrays
from melanozoo.cones.recording.stas import ESTIMATE, StaSet, prepare_stas
from melanozoo.cones.results.checks import model_checks, sampler_checks
from melanozoo.cones.results.plots import PLOTS
from melanozoo.cones.results.posterior import MosaicPosterior, cone_tables, upgrade_fit
from melanozoo.cones.results.sentences import findings_text, methods_text
from melanozoo.cones.simulate import CONE_SD, SIMULATION_OPTIONS, simulate_stas
from melanozoo.engines.workers import run_chains
from melanozoo.errors import InputError
from melanozoo.io import Column
from melanozoo.model import Citation, Priors, Run, Toy, Variable, ZooModel
from melanozoo.options import Option, Options, choice, integer, non_negative, number, positive, text

_FEWEST_CONES_PLANNED_FOR = 20
_CONES_PER_ITERATION = 2


def _pixels(value: Any) -> float | str:
    if str(value).strip().lower() == ESTIMATE:
        return ESTIMATE
    try:
        return positive(value)
    except ValueError:
        raise ValueError(f"a number of pixels above 0, or {ESTIMATE}") from None


def _numbers(value: Any, separators: str, count: int, expected: str) -> list[float]:
    try:
        items = re.findall(f"[^{separators}]+", value) if isinstance(value, str) else value
        numbers = [number(item) for item in np.ravel(items)]
    except ValueError:
        numbers = []
    if len(numbers) != count:
        raise ValueError(expected)
    return numbers


def _colours(value: Any) -> list[float]:
    expected = "nine numbers: the red, green and blue sensitivities of L, then M, then S cones"
    return _numbers(value, r",;\s\[\]", 9, expected)


def _roi(value: Any) -> list[int]:
    expected = "whole pixels from 0 as TOP-BOTTOM,LEFT-RIGHT, such as 10-36,0-46"
    if isinstance(value, str) and re.search(r"(^|[,:-])\s*-", value):
        raise ValueError(expected)
    top, bottom, left, right = edges = _numbers(value, r",:\s-", 4, expected)
    if not (0 <= top < bottom and 0 <= left < right and all(e.is_integer() for e in edges)):
        raise ValueError(expected)
    return [int(edge) for edge in edges]


OPTIONS = (
    Option(
        "method", "cast", choice(*METHODS), "For one map, lazy or greedy; for draws, mcmc or cast."
    ),
    Option("cone_sd", CONE_SD, _pixels, "Width (sd) of a cone's field, in pixels; or estimate."),
    Option("exclusion", 2.3, _pixels, "No two cones are this close, in pixels; or estimate."),
    Option(
        "colours",
        None,
        _colours,
        "Sensitivity of L, M and S cones to red, green and blue: nine numbers, row by row. "
        "By default the file's, or a CRT's.",
    ),
    Option("roi", None, _roi, "Pixels to fit, as TOP-BOTTOM,LEFT-RIGHT from 0, ends left out."),
    Option(
        "stimulus_variance", None, positive, "Of one pixel's colour; by default the file's or 1."
    ),
    Option("lag_axis", None, integer(1, 4), "Which axis of a five-axis sta is time, from 0."),
    Option(
        "stimulus", None, text, "The movie's file (.npy, .npz, .mat), if apart from the spikes."
    ),
    Option("lags", None, integer(1, MOST_LAGS), "Frames of a movie to average; by default 0.25 s."),
    Option(
        "min_evidence",
        None,
        non_negative,
        "The evidence, in nats, that a cone must have on its own. By default what noise seldom "
        "reaches, or under map_prior=local none; 0 is the paper's rule.",
    ),
    Option(
        "map_prior",
        "local",
        choice("local", "flat"),
        "The prior of mcmc and cast. local learns from the greedy map how readily a gap holds a "
        "cone, and how bright one would be there. flat is the paper's, and overstates doubtful "
        "cones.",
    ),
    Option(
        "thin",
        None,
        integer(1),
        "Iterations for each draw; by default one for each cone in warm-up, then half as many.",
    ),
    Option("levels", 7, integer(2, N_LEVELS), "Levels of the ladder that cast's fast chain uses."),
)


class ConesCast(ZooModel[StaSet]):
    """Cone mosaic from spike-triggered averages, with the cells' weights integrated out."""

    name = "cones-cast"
    citations = (
        Citation(
            "Sadeghi K, Gauthier JL, Field GD, Greschner M, Agne M, Chichilnisky EJ, Paninski L "
            "(2013). Monte Carlo methods for localization of cones given multielectrode retinal "
            "ganglion cell recordings. Network 24: 27-51."
        ),
    )
    columns = (
        Column("sta", "Array [cell, y, x, rgb] of spike-triggered averages; may have a lag axis."),
        Column("n_spikes", "Array [cell]: the spikes that each STA averages."),
        Column("stimulus_variance", "Of one colour of one pixel; 1 if absent.", required=False),
        Column("colours", "Array [3, 3]: rows L, M, S; columns red, green, blue.", required=False),
        Column("spike_times", "In place of sta and n_spikes: array [spike], in s.", required=False),
        Column("spike_cell", "With spike_times: the number of each spike's cell.", required=False),
        Column("stimulus", "With spike_times: the movie [frame, y, x, rgb].", required=False),
        Column("frame_times", "With stimulus: when each frame appeared, in s.", required=False),
        Column("frame_rate", "In place of frame_times: in Hz, starting at 0 s.", required=False),
    )
    variables = (
        Variable("n_cones", (), "", "Cones that the recorded cells show.", headline=True),
        Variable(
            "bits_per_spike",
            (),
            "bits/spike",
            "Log marginal likelihood of the map, against no cones.",
            headline=True,
        ),
        Variable("cone_sd", (), "px", "Width of a cone's field, if estimated.", headline=True),
    )
    toy = Toy(
        ("n_cones",),
        unrecovered={"bits_per_spike": "It scores the fit, and has no truth."},
        simulate={"size": "tiny"},
        warmup=300,
        draws=100,
    )
    example = "cones_simulated.npz"
    options = OPTIONS
    reader_options = ()
    simulation_options = SIMULATION_OPTIONS
    plots = PLOTS
    uses_stan = False
    warmup = 500
    draws = 800  # cones that touch move slowly, so only about a third of these are effective

    check = staticmethod(model_checks)
    check_sampler = staticmethod(sampler_checks)
    findings = staticmethod(findings_text)
    methods = staticmethod(methods_text)
    tables = staticmethod(cone_tables)
    upgrade = staticmethod(upgrade_fit)
    simulate = staticmethod(simulate_stas)

    def read(
        self, source: Any, options: Options, rename: Mapping[str, str], where: Options
    ) -> Arrays:
        if where:
            raise InputError(
                "--where picks rows of a table, and cones-cast reads arrays.",
                "Pick pixels with --set roi, or leave a cell out by setting its n_spikes to 0.",
            )
        return read_arrays(source, rename, options)

    def prepare(self, table: Arrays, options: Options) -> StaSet:
        return prepare_stas(table, options)

    def posterior(self, data: StaSet, priors: Priors, run: Run) -> MosaicPosterior:
        options, method = data.options, data.options["method"]
        if run.prior_only and method in SEARCHES:
            raise InputError(f"method={method} does not sample a prior.", "Use method=mcmc.")
        stas = data.sta, data.effective_spikes, data.stimulus_variance
        evidence = papers = weigh_evidence(data.lattice, *stas, options["min_evidence"])
        searches = {"lazy": lazy_search(papers)}
        if method != "lazy":
            searches["greedy"] = greedy_search(papers)
        plan = _plan(options, run, len(searches["lazy"].cones))
        sampled = {}
        if method not in SEARCHES and papers.allowed.any():
            evidence = _under_map_prior(papers, searches["greedy"].cones, data)
            searches = {name: rescored(search, evidence) for name, search in searches.items()}
            sampled[method] = _run_chains(evidence, plan, run)
            if plan.n_levels:  # for the plot that compares the methods
                plain = ChainPlan(0, plan.warmup // 2, 0, plan.thin)
                saved = run.checkpoints and run.checkpoints / "comparison.npz"
                sampled["mcmc"] = [run_chain(evidence, plain, run.rng(0), checkpoint=saved)]
        runs = {name: [ChainDraws.of_search(search)] for name, search in searches.items()} | sampled
        return MosaicPosterior(self.variables, data, priors, run, papers, evidence, runs, plan.thin)


def _under_map_prior(papers: Evidence, greedy: list[int], data: StaSet) -> Evidence:
    """The target that the chains sample."""
    if data.options["map_prior"] == "flat":
        return papers
    evidence = with_local_priors(papers, greedy, data.sta, data.stimulus_variance)
    if data.options["min_evidence"] is not None:
        evidence = replace(evidence, allowed=evidence.allowed & papers.allowed)
    return replace(evidence, log_activity=tuple(learn_log_activity(data.lattice, greedy).tolist()))


def _plan(options: Options, run: Run, n_cones: int) -> ChainPlan:
    """Draws need fewer iterations than the warm-up, because guided moves do most of their work."""
    n_cones = max(n_cones, _FEWEST_CONES_PLANNED_FOR)
    return ChainPlan(
        n_levels=options["levels"] if options["method"] == "cast" and not run.prior_only else 0,
        warmup=run.warmup * (options["thin"] or n_cones),
        draws=run.draws,
        thin=options["thin"] or n_cones // _CONES_PER_ITERATION,
        prior_only=run.prior_only,
    )


def _run_chains(evidence: Evidence, plan: ChainPlan, run: Run) -> list[ChainDraws]:
    folder = run.checkpoints

    def chain(index: int, rng: np.random.Generator, report: Callable[[float], None]) -> ChainDraws:
        return run_chain(evidence, plan, rng, report, folder and folder / f"chain{index}.npz")

    return run_chains(chain, run)


MODEL = ConesCast()
