"""A fitted model, as its own checks, plots and tables see it."""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import xarray as xr

from melanozoo.io import WARNING
from melanozoo.model.priors import Prior

METADATA = "facts"
"""The attribute under which the saved format keeps a fit's metadata."""


class FittedModel:
    """Draws, data and settings. `Fit` adds the summary, the verdicts and the folder."""

    def __init__(self, idata: xr.DataTree, record: Mapping[str, Any]) -> None:
        self.idata = idata
        self.record = record

    @property
    def model(self) -> str:
        return self.record["model"]

    @property
    def options(self) -> Mapping[str, Any]:
        return self.record["options"]

    @cached_property
    def priors(self) -> Mapping[str, Prior]:
        return {
            name: Prior(prior["family"], *prior["arguments"])
            for name, prior in self.record["priors"].items()
        }

    @property
    def seed(self) -> int:
        return self.record["seed"]

    @property
    def prior_only(self) -> bool:
        return self.record["prior_only"]

    @property
    def simulated(self) -> bool:
        return self.record["data"]["simulated"]

    @property
    def is_mcmc(self) -> bool:
        return not self.idata.attrs["point_estimate"]

    @property
    def notes(self) -> list[str]:
        """The reader's warnings, and then the model's own notes."""
        reading = self.record["data"]["reading"]
        warnings = [note.removeprefix(WARNING) for note in reading if note.startswith(WARNING)]
        return [*warnings, *json.loads(self.idata.attrs["notes"])]

    @cached_property
    def metadata(self) -> Mapping[str, Any]:
        """The small values that the model kept with `build_tree(metadata=...)`."""
        return json.loads(self.idata.attrs[METADATA])

    @property
    def posterior(self) -> xr.Dataset:
        return self.group("posterior")

    def group(self, name: str) -> xr.Dataset:
        return self.idata.children[name].to_dataset(inherit=False)

    def unit(self, column: str) -> str:
        """The unit that the file gave a column, or nothing."""
        return self.record["data"]["units"].get(column, "")
