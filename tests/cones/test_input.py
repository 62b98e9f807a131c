import io
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

from melanozoo.cones.models.cast import MODEL
from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.options import resolve_options


def prepare(source, rename=None, where=None, **given):
    options = resolve_options(MODEL.options, given)
    return MODEL.prepare(MODEL.read(source, options, rename or {}, where or {}), options)


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T


SAVERS = {
    "plain.npz": lambda path, arrays: np.savez(path, **arrays),
    "packed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_v73,
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_arrays(arrays, tmp_path, name):
    colours = np.array([[3.0, 4, 0], [0, 2, 0], [0, 0, 5]])
    saved = {"STA": arrays["sta"], "counts": arrays["n_spikes"], "colors": colours}
    SAVERS[name](tmp_path / name, saved | {"stimulus_variance": 1.1, "other": np.arange(3)})
    data = prepare(tmp_path / name, rename={"n_spikes": "counts"})
    assert np.array_equal(data.sta, arrays["sta"])
    assert np.array_equal(data.n_spikes, arrays["n_spikes"])
    assert data.stimulus_variance == 1.1
    assert data.lattice.colours == pytest.approx(np.array([[0.6, 0.8, 0], [0, 1, 0], [0, 0, 1]]))


@pytest.mark.parametrize("name", SAVERS)
def test_cut_and_oversized_files_are_refused(arrays, tmp_path, name, monkeypatch):
    path = tmp_path / name
    SAVERS[name](path, arrays)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="once decompressed"):
        patch.setattr(limits, "MAX_DECOMPRESSED_BYTES", 1000)
        prepare(path)
    for length in 2000, 100, 0:
        path.write_bytes(path.read_bytes()[:length])
        with pytest.raises(InputError, match=name):
            prepare(path)


def test_a_huge_array_is_refused_by_its_header(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**4, 10**3, 10**3, 3)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        for name in "sta.npy", "n_spikes.npy":
            archive.writestr(name, header.getvalue())
    with pytest.raises(InputError, match="values in one array"):
        prepare(tmp_path / "huge.npz")


def test_too_many_connections_are_refused(arrays, fit, monkeypatch):
    monkeypatch.setattr("melanozoo.cones.mosaic.evidence.MOST_CONNECTIONS", 1000)
    with pytest.raises(InputError, match="over 1,000 ways"):
        fit(arrays)


def test_pickles_and_cell_arrays_are_not_loaded(arrays, tmp_path):
    arrays["sta"] = np.array([np.zeros(2), np.zeros(3)], dtype=object)
    for name in "plain.npz", "v7.mat":
        SAVERS[name](tmp_path / name, arrays)
        with pytest.raises(InputError, match="not one plain array"):
            prepare(tmp_path / name)


def with_nan(arrays):
    sta = arrays["sta"]
    sta[2, 3, 4, 1] = np.nan
    return {"sta": sta}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda a: {"sta": a["sta"][0]}, r"shape \[12, 14, 3\]"),
        (lambda a: {"sta": a["sta"].transpose(0, 3, 1, 2)}, "three colours"),
        (lambda a: {"sta": a["sta"][:, :0]}, "has the shape"),
        (lambda a: {"sta": a["sta"][..., None].repeat(3, -1)}, "lag_axis"),
        (lambda a: {"sta": a["sta"] * 4}, r"stimulus_variance=\d"),
        (lambda a: {"sta": np.ones((6, 1, 700, 3))}, "limit of 640"),
        (lambda a: {"sta": a["sta"] + 0.5}, "Subtract the mean"),
        (with_nan, "cell 2 .* y = 3, x = 4"),
        (lambda a: {"n_spikes": a["n_spikes"][1:]}, "sta has 6 cells"),
        (lambda a: {"n_spikes": -a["n_spikes"]}, "for cell 0"),
        (lambda a: {"n_spikes": 0 * a["n_spikes"]}, "every cell has no spikes"),
        (lambda a: {"stimulus_variance": 0}, "above 0"),
        (lambda a: {"colours": np.eye(2)}, "3 x 3"),
    ],
)
def test_bad_arrays_get_a_message_that_names_the_cause(arrays, spoil, message):
    with pytest.raises(InputError, match=message):
        prepare(arrays | spoil(arrays))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"roi": "0-13,0-5"}, "beyond the STAs"),
        ({"roi": "5-2,0-5"}, "TOP-BOTTOM"),
        ({"roi": "-1-5,0-5"}, "TOP-BOTTOM"),
        ({"colours": "1,2,3"}, "nine numbers"),
        ({"map_prior": "learnt"}, "one of: local, flat"),
        ({"cone_sd": 3}, "does not suit"),
        ({"lag_axis": 1}, "has the shape"),
        ({"rename": {"sta": "stas"}}, "It holds: sta, n_spikes"),
        ({"where": {"cell": 1}}, "--set roi"),
    ],
)
def test_bad_options_do_too(arrays, given, message):
    with pytest.raises(InputError, match=message):
        prepare(arrays, **given)


def test_what_is_not_a_set_of_arrays_is_refused(arrays, tmp_path):
    (tmp_path / "cells.csv").touch()
    cases = [
        (pd.DataFrame(), "takes arrays"),
        (tmp_path / "cells.csv", "not a .npz or .mat"),
        (tmp_path / "absent.npz", "no file"),
        ({"sta": arrays["sta"]}, "no array named 'n_spikes'"),
    ]
    for source, message in cases:
        with pytest.raises(InputError, match=message):
            prepare(source)


@pytest.mark.parametrize(("axis", "option"), [(1, None), (4, None), (3, 3)])
def test_a_lag_axis_is_reduced_by_each_cells_own_time_course(retina, axis, option):
    rng = np.random.default_rng(1)
    courses = np.array([np.roll([0.8, -0.6, 0, 0, 0], shift) for shift in range(6)])
    movie = np.einsum("cl,cyxk->clyxk", courses, retina.filters)
    movie += rng.standard_normal(movie.shape) / np.sqrt(retina.n_spikes).reshape(-1, 1, 1, 1, 1)
    data = prepare(
        {"sta": np.moveaxis(movie, 1, axis), "n_spikes": retina.n_spikes}, lag_axis=option
    )
    noise = (data.sta - retina.filters) * np.sqrt(retina.n_spikes).reshape(-1, 1, 1, 1)
    assert abs(np.mean(noise**2) - 1) < 4 * np.sqrt(2 / noise.size)
