"""Fit one model to one data set, here or on a worker."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import os
import platform
import shutil
import sys
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import xarray as xr
from filelock import Timeout

from melanozoo.engines import get_engine
from melanozoo.engines.workers import one_blas_thread
from melanozoo.errors import InputError, unknown_name
from melanozoo.fitting.datasets import Dataset
from melanozoo.fitting.progress import Console
from melanozoo.locations import PACKAGE, cache, shipped
from melanozoo.model import Model, Prior, Priors, Run, fill_unit
from melanozoo.options import Options
from melanozoo.report.html_report import REPORT
from melanozoo.results.fit import Fit
from melanozoo.results.storage import lock_for
from melanozoo.version import __version__


@dataclass(frozen=True)
class Job:
    model: Model[Any]
    dataset: Dataset
    options: Options
    priors: Priors
    """The user's own; defaults fill the rest."""
    run: Run

    @functools.cached_property
    def record(self) -> dict[str, Any]:
        """What determines the result, with a fingerprint by which a rerun knows it."""
        run = self.run
        settings: dict[str, Any] = {
            "model": self.model.name,
            "options": dict(self.options),
            "seed": run.seed,
            "engine": run.engine if self.model.uses_stan else "numpy",
            "chains": run.chains,
            "warmup": run.warmup,
            "draws": run.draws,
            "prior_only": run.prior_only,
            "data": self.dataset.describe(),
        }
        files = [Path(v) for v in self.options.values() if isinstance(v, str) and _is_file(v)]
        # How the rest of a file was read must not change what one of its cells is known by.
        essential = settings | {"data": settings["data"] | {"reading": None}}
        inputs = [essential, self.priors, code_hash(type(self.model)), _hash_files(files)]
        text = json.dumps(inputs, sort_keys=True, default=repr)
        return settings | {"fingerprint": hashlib.sha256(text.encode()).hexdigest()[:24]}

    def execute(self, console: Console | None = None, diagnose: bool = True) -> Fit:
        console = console or Console(quiet=True)
        with one_blas_thread():
            data, priors = self.prepare()
            if priors:
                console.say("Priors:\n" + "\n".join(f"  {k} ~ {p}" for k, p in priors.items()))
            started = time.perf_counter()
            with self._checkpoints() as checkpoints, console.bar("Sampling") as progress:
                run = dataclasses.replace(self.run, progress=progress, checkpoints=checkpoints)
                tree = self.model.sample(data, priors, run)
            self._annotate(tree)
            outcome = {
                "priors": {name: self._describe(name, prior) for name, prior in priors.items()},
                "versions": self._versions(),
                "sampling_seconds": round(time.perf_counter() - started, 2),
            }
            fit = Fit(tree, self.record | outcome, self.model, report=REPORT)
            if diagnose:
                fit.findings()  # and with them the verdicts
        return fit

    @contextlib.contextmanager
    def _checkpoints(self) -> Iterator[Path | None]:
        """For a sampler that can resume, removed on success. A twin running at once gets none."""
        if self.model.uses_stan and not self.model.samples_cells_apart:
            yield None
            return
        folder, is_ours = cache("checkpoints", self.record["fingerprint"]), False
        with contextlib.ExitStack() as held:
            with contextlib.suppress(Timeout, OSError):  # as with a read-only home
                held.enter_context(lock_for(folder).acquire(blocking=False))
                folder.parent.mkdir(parents=True, exist_ok=True)
                is_ours = os.access(folder.parent, os.W_OK)
            if not is_ours:
                self.run.say(
                    f"No checkpoints can be kept in {folder.parent}: this run cannot resume."
                )
            yield folder if is_ours else None
            if is_ours:
                shutil.rmtree(folder, ignore_errors=True)

    def prepare(self) -> tuple[Any, Priors]:
        """The model's checked data, and every prior in use."""
        data = self.model.prepare(self.dataset.content, self.options)
        defaults = self.model.default_priors(data)
        for name in self.priors:
            if name not in defaults:
                raise InputError(
                    f"The prior {name!r} has no part in this fit: the options or the data leave "
                    "that parameter out.",
                    f"Drop it. This fit's priors are: {', '.join(defaults) or 'none'}.",
                )
        return data, {**defaults, **self.priors}

    def _describe(self, name: str, prior: Prior) -> dict[str, Any]:
        return {"text": str(prior), "default": name not in self.priors, **dataclasses.asdict(prior)}

    def _annotate(self, tree: xr.DataTree) -> None:
        """Keep each variable's meaning in the file, so that a saved fit stands alone."""
        units = self.record["data"]["units"]
        posterior = tree.children["posterior"].variables
        for variable in self.model.variables:
            if variable.name in posterior:
                own = posterior[variable.name].attrs  # a model may know a unit only from the data
                posterior[variable.name].attrs.update(
                    unit=fill_unit(own.get("unit", variable.unit), units),
                    description=variable.description,
                    summarised=int(variable.summarised),
                    headline=int(variable.headline and variable.headline_unless not in posterior),
                )

    def _versions(self) -> dict[str, str]:
        versions = {"melanozoo": __version__, "python": platform.python_version()}
        if self.model.uses_stan:
            versions["stan"] = get_engine(self.run.engine).version()
        return versions | _library_versions()


def parse_priors(model: Model[Any], given: Mapping[str, str | Prior]) -> Priors:
    """The user's priors, each checked against the parameter that it is put on."""
    slots = {slot.name: slot for slot in model.slots_for(given)}
    priors = {}
    for name, spec in given.items():
        if name not in slots:
            raise unknown_name("prior", name, slots)
        prior = spec if isinstance(spec, Prior) else Prior.parse(str(spec))
        families, (low, high) = slots[name].families, slots[name].support
        if families and prior.family not in families:
            raise InputError(
                f"{name} cannot take a {prior.family} prior.", f"Use {' or '.join(families)}."
            )
        span = f"{name} ranges from {low:g} to {high:g}"
        if prior.support[0] > low or prior.support[1] < high:
            raise InputError(f"{span}, and {prior} covers only part of that.", "Use a normal.")
        if (prior.distribution().cdf(high) - prior.distribution().cdf(low) < 1e-6).any():
            raise InputError(f"{span}, where {prior} has no weight.", "Centre it in that range.")
        priors[name] = prior
    return priors


@functools.cache
def _library_versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("numpy", "scipy", "xarray", "arviz-stats")}


@functools.cache
def code_hash(model_class: type) -> str:
    """Of the package and the model, which can change between installs under one version number."""
    files = {path for folder in (PACKAGE, shipped("stan")) for path in folder.rglob("*")}
    source = getattr(sys.modules.get(model_class.__module__), "__file__", None)
    if source is not None and not Path(source).is_relative_to(PACKAGE):
        files |= {*Path(source).parent.rglob("*.py"), *Path(source).parent.glob("*.stan")}
    return __version__ + _hash_files(
        sorted(f for f in files if f.is_file() and "__pycache__" not in f.parts)
    )


def _hash_files(paths: list[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def _is_file(text: str) -> bool:
    try:
        return Path(text).is_file()
    except OSError:
        return False
