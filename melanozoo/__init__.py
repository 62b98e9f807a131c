"""Bayesian models for photoreceptor and cell-signalling recordings.

The public API is what this module and `melanozoo.extend` export. Names load on first use, so
that the command line starts quickly.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from melanozoo.version import __version__ as __version__

if TYPE_CHECKING:
    from melanozoo.calcium.detection.detect import detect_spikes
    from melanozoo.errors import InputError, SamplingError
    from melanozoo.fitting.request import fit
    from melanozoo.fitting.saved_fits import compare, load
    from melanozoo.fitting.simulation import simulate
    from melanozoo.fluorescence.analyses.clustering import cluster
    from melanozoo.fluorescence.analyses.design import design
    from melanozoo.fluorescence.analyses.equality import test_equality
    from melanozoo.fluorescence.analyses.responsiveness import test_response
    from melanozoo.fluorescence.analyses.selection import select_kernel
    from melanozoo.results.batch import Batch
    from melanozoo.results.fit import Fit

_HOMES = {
    "Batch": "results.batch",
    "Fit": "results.fit",
    "InputError": "errors",
    "SamplingError": "errors",
    "cluster": "fluorescence.analyses.clustering",
    "compare": "fitting.saved_fits",
    "design": "fluorescence.analyses.design",
    "detect_spikes": "calcium.detection.detect",
    "fit": "fitting.request",
    "load": "fitting.saved_fits",
    "select_kernel": "fluorescence.analyses.selection",
    "simulate": "fitting.simulation",
    "test_equality": "fluorescence.analyses.equality",
    "test_response": "fluorescence.analyses.responsiveness",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'melanozoo' has no attribute {name!r}")
    return getattr(importlib.import_module(f"melanozoo.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
