"""A fit's posterior.nc and run.json, written and read. docs/results.md describes the format."""

import contextlib
import dataclasses
import hashlib
import io
import json
import math
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from melanozoo.errors import InputError
from melanozoo.model import Check, FittedModel
from melanozoo.model.posterior import keep_metadata
from melanozoo.registry import zoo, zoo_model
from melanozoo.results.storage import read_record, write_json
from melanozoo.results.verdicts import Diagnosis, findings_of

FORMAT_VERSION = 1
COMPACT_VERSION = 2
"""Of a folder with posterior.npz. Any other still says 1, so that older releases open it."""

_SMALLEST_COMPRESSED, _FEWEST_IN_CHUNK = 4096, 2000
_ARRAYS = {FORMAT_VERSION: "posterior.nc", COMPACT_VERSION: "posterior.npz"}
_WRITTEN_AT_SAVING = {
    "findings",
    "overview",
    "verdict",
    "diagnostics",
    "notes",
    "posterior_sha256",
    "files",
}


def write_posterior_and_record(
    folder: Path,
    fit: FittedModel,
    diagnosis: Diagnosis,
    findings: list[str],
    overview: Mapping[str, float],
    left_out: Sequence[str] | None = None,
) -> None:
    """The last of a folder's files. With `left_out`, compact and without those variables."""
    version = FORMAT_VERSION if left_out is None else COMPACT_VERSION
    arrays = _netcdf(fit.idata) if left_out is None else to_archive(fit.idata, left_out)
    (folder / _ARRAYS[version]).write_bytes(arrays)
    checks = {"sampler": diagnosis.sampler_checks, "model": diagnosis.model_checks}
    outcome = {
        "findings": findings,
        "overview": overview,
        "verdict": {
            "converged": diagnosis.converged,
            "describes_data": diagnosis.describes_data,
            **({} if diagnosis.misfit is None else {"misfit": diagnosis.misfit}),
        },
        "diagnostics": {
            kind: [dataclasses.asdict(check) | {"passed": bool(check.passed)} for check in found]
            for kind, found in checks.items()
        },
        "notes": fit.notes,
        "posterior_sha256": hashlib.sha256(arrays).hexdigest(),
    }
    files = sorted({*(entry.name for entry in folder.iterdir()), "run.json"})
    record = {**fit.record, **outcome, "format_version": version, "files": files}
    write_json(folder / "run.json", record)


def _netcdf(idata: xr.DataTree) -> bytes:
    """Encoded in memory, because HDF5 does not recover from a full disk."""
    tree = idata.copy()
    tree.attrs["format_version"] = FORMAT_VERSION
    encoding = {
        node.path: {
            name: _compression(variable)
            for name, variable in node.to_dataset(inherit=False).variables.items()
            if variable.size >= _SMALLEST_COMPRESSED and variable.dtype.kind in "fiub"
        }
        for node in tree.subtree
    }
    # Near a Dask cluster, xarray would ask it for a lock on this buffer, and fail.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else contextlib.nullcontext():
        return bytes(tree.to_netcdf(engine="h5netcdf", encoding=encoding))


def _compression(variable: xr.Variable) -> dict[str, Any]:
    settings: dict[str, Any] = {"zlib": True, "complevel": 1, "shuffle": True}
    # One element's draws are more alike than one draw's elements, so they share a chunk.
    if variable.dims[:2] == ("chain", "draw") and math.prod(variable.shape[:2]) >= _FEWEST_IN_CHUNK:
        settings["chunksizes"] = (*variable.shape[:2], *[1] * (variable.ndim - 2))
    return settings


@contextlib.contextmanager
def saved_record(path: Path) -> Iterator[dict[str, Any]]:
    """The run.json of a fit or a batch. A key that the block misses in it means damage."""
    record = read_record(path)
    if record is None or "command" in record:
        if any((path / name).exists() for name in _ARRAYS.values()):
            raise _damaged(path, "run.json is missing or unreadable")
        cause = "is not a fit's folder" if path.exists() else "does not exist"
        raise InputError(f"{path} {cause}.", "Give a folder that `melanozoo fit --out` wrote.")
    try:
        _refuse_newer(path, record["format_version"])
        yield record
    except (KeyError, TypeError) as error:
        raise _damaged(path, f"run.json is incomplete ({error})") from error


def is_intact(folder: Path, record: Mapping[str, Any]) -> bool:
    """Whether the posterior is still the file that the record was written with."""
    try:
        with (folder / _ARRAYS[record["format_version"]]).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == record.get("posterior_sha256")
    except (OSError, KeyError):
        return False


def read_fit(path: Path, record: Mapping[str, Any]) -> tuple[FittedModel, Diagnosis, list[str]]:
    """With its verdicts and findings as they were saved."""
    name, is_compact = (
        _ARRAYS[record["format_version"]],
        record["format_version"] == COMPACT_VERSION,
    )
    try:
        idata = from_archive(path / name) if is_compact else _from_netcdf(path)
    except InputError:
        raise
    except Exception as error:  # HDF5 raises almost anything on a broken file
        raise _damaged(path, f"{name} is missing or unreadable") from error
    if not is_intact(path, record):
        raise _damaged(path, f"{name} has changed since it was saved")
    fit = _upgraded(idata, {k: v for k, v in record.items() if k not in _WRITTEN_AT_SAVING})
    if is_compact:
        for key, values in zoo_model(fit.model).redraw(fit).items():
            idata[key].to_numpy()[:] = values
    checks = record["diagnostics"]
    diagnosis = Diagnosis(*([Check(**own) for own in checks[k]] for k in ("sampler", "model")))
    # Today's model cannot speak for a fit that was saved before fits had findings.
    return fit, diagnosis, record.get("findings") or findings_of(fit, diagnosis)


def _upgraded(idata: xr.DataTree, record: Mapping[str, Any]) -> FittedModel:
    """The one step that makes an earlier release's fit look like today's, in memory."""
    options, metadata = dict(record["options"]), dict(FittedModel(idata, record).metadata)
    if record["model"] in zoo():
        zoo_model(record["model"]).upgrade(idata, options, metadata)
        keep_metadata(idata, metadata)
    return FittedModel(idata, {**record, "options": options})


def _from_netcdf(path: Path) -> xr.DataTree:
    with xr.open_datatree(path / "posterior.nc", engine="h5netcdf") as stored:
        _refuse_newer(path, int(stored.attrs["format_version"]))
        return stored.load()


def _refuse_newer(path: Path, version: int) -> None:
    if version > COMPACT_VERSION:
        raise InputError(
            f"{path} was saved in format {version} by a newer melanozoo; this one reads formats "
            f"up to {COMPACT_VERSION}.",
            "Upgrade melanozoo.",
        )


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"The fit in {path} is damaged: {cause}.", "Restore a copy, or fit again.")


def to_archive(idata: xr.DataTree, left_out: Collection[str]) -> bytes:
    """The arrays as a NumPy archive, which costs a fiftieth of the time that NetCDF does.

    `layout` is JSON: each group's attributes, and each variable's axes, shape, type and attributes.
    Its values are under `group/name`, with any axis along which they do not vary cut to length 1.
    Variables that are `left_out` keep their place in the layout, and are read as zeros.
    """
    arrays: dict[str, Any] = {}
    groups = {}
    for group, node in idata.children.items():
        variables = {}
        for name, variable in node.variables.items():
            values, key = variable.values, f"{group}/{name}"
            values = values.astype(str) if values.dtype.kind == "O" else values
            variables[name] = [variable.dims, values.shape, values.dtype.str, variable.attrs]
            if key not in left_out:
                arrays[key] = _without_repeats(values)
        groups[group] = {"attrs": node.attrs, "variables": variables, "coords": list(node.coords)}
    layout = json.dumps({"attrs": idata.attrs, "groups": groups}, default=lambda x: x.tolist())
    np.savez(file := io.BytesIO(), layout=np.array(layout.encode()), **arrays)
    return file.getvalue()


def _without_repeats(values: np.ndarray) -> np.ndarray:
    for axis, size in enumerate(values.shape):
        if size > 1 and (values == (first := values.take([0], axis))).all():
            values = first
    return values


def from_archive(path: Path) -> xr.DataTree:
    with np.load(path, allow_pickle=False) as archive:
        layout = json.loads(archive["layout"].item())
        groups = {"/": xr.Dataset(attrs=layout["attrs"])}
        for group, about in layout["groups"].items():
            variables = {
                name: (dims, np.full(shape, archive.get(f"{group}/{name}", 0), kind), attrs)
                for name, (dims, shape, kind, attrs) in about["variables"].items()
            }
            coords = {name: variables.pop(name) for name in about["coords"]}
            groups[group] = xr.Dataset(variables, coords, about["attrs"])
    return xr.DataTree.from_dict(groups)
