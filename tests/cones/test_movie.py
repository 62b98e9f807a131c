"""STAs from spike times and a stimulus movie."""

import tracemalloc

import numpy as np
import pytest
from scipy.spatial import KDTree

from melanozoo.cones.models.cast import MODEL
from melanozoo.errors import InputError
from melanozoo.options import resolve_options
from tests.cones.test_input import SAVERS

RATE, LAGS, IDS = 12.0, 3, [4, 17, 230]
STRETCH = "melanozoo.cones.recording.movie._VALUES_PER_STRETCH"


def read(source, **given):
    return MODEL.read(source, resolve_options(MODEL.options, given), {}, {})


@pytest.fixture
def spikes(monkeypatch):
    monkeypatch.setattr(STRETCH, 7000)  # so that lags span stretches
    rng = np.random.default_rng(1)
    return {
        "stimulus": 255 * rng.integers(2, size=(300, 5, 6, 3), dtype=np.uint8),
        "spike_times": rng.uniform(-1, 27, 900),
        "spike_cell": rng.choice(IDS, 900),
        "frame_rate": RATE,
    }


def assert_plain_average(found, spikes):
    movie = spikes["stimulus"] - spikes["stimulus"].mean(axis=0)
    for index, cell in enumerate(IDS):
        frames = np.floor(RATE * spikes["spike_times"][spikes["spike_cell"] == cell]).astype(int)
        frames = frames[(frames >= LAGS - 1) & (frames < len(movie))]
        assert found["n_spikes"][index] == len(frames)
        plain = [movie[frames - lag].mean(axis=0) for lag in range(LAGS)]
        np.testing.assert_allclose(found["sta"][index], plain, atol=1e-3)
    assert found["stimulus_variance"] == pytest.approx(movie.var(axis=0, ddof=1).mean(), rel=1e-5)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("frames_last", [False, True])
def test_every_format_gives_the_plain_average(spikes, tmp_path, name, frames_last):
    movie = spikes["stimulus"]
    movie = np.asfortranarray(np.moveaxis(movie, 0, 3)) if frames_last else movie
    SAVERS[name](tmp_path / name, spikes | {"stimulus": movie})
    assert_plain_average(read(tmp_path / name), spikes)


@pytest.mark.parametrize("name", ["movie.npy", "movie.npz"])
def test_the_movie_may_have_its_own_file_and_clock(spikes, tmp_path, name):
    (np.save if name.endswith("npy") else np.savez)(tmp_path / name, spikes["stimulus"] > 0)
    apart = {
        "spike_times": spikes["spike_times"] + 100,
        "spike_clusters": spikes["spike_cell"],
        "frame_times": 100 + np.arange(300) / RATE,
    }
    found = read(apart, stimulus=tmp_path / name, roi="1-5,2-6")
    assert_plain_average(found, spikes | {"stimulus": spikes["stimulus"][:, 1:, 2:] / 255})


@pytest.mark.parametrize("name", ["packed.npz", "v73.mat"])
def test_memory_does_not_grow_with_the_movie(spikes, tmp_path, name, monkeypatch):
    monkeypatch.setattr(STRETCH, 50_000)
    movie = np.random.default_rng(1).integers(2, size=(4000, 30, 30, 3), dtype=np.int8)
    SAVERS[name](tmp_path / name, spikes | {"stimulus": movie})
    tracemalloc.start()
    read(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < movie.nbytes / 4


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: {"stimulus": s["stimulus"][..., 0]}, "has the shape"),
        (lambda s: {"stimulus": s["stimulus"].repeat(2, 0)}, "successive frames"),
        (lambda s: {"stimulus": s["stimulus"].repeat(2, 2)}, "neighbouring columns"),
        (lambda s: {"stimulus": s["stimulus"][..., [0, 0, 0]]}, "colours correlate"),
        (lambda s: {"stimulus": s["stimulus"] * [1, 1, 3]}, "have the variances"),
        (lambda s: {"stimulus": s["stimulus"] * np.nan}, "NaN"),
        (lambda s: {"spike_times": 1000 * s["spike_times"]}, "in seconds"),
        (lambda s: {"spike_cell": s["spike_cell"][1:]}, "for each spike"),
        (lambda s: {"frame_times": np.arange(299)}, "300 rising times"),
        (lambda s: {"frame_rate": 0}, "when the frames were shown"),
    ],
)
def test_bad_recordings_get_a_message_that_names_the_cause(spikes, spoil, message):
    with pytest.raises(InputError, match=message):
        read(spikes | spoil(spikes))


def test_spiking_cells_give_the_true_cones_under_their_own_numbers(retina, fit):
    rng, n_frames = np.random.default_rng(1), 60_000
    movie = 2 * rng.integers(2, size=(n_frames, *retina.sta.shape[1:]), dtype=np.int8) - 1
    drive = movie.reshape(n_frames, -1) @ retina.filters.reshape(len(retina.filters), -1).T
    counts = rng.poisson(0.3 * np.exp(0.9 * np.roll(drive, 1, 0) - 0.43 * np.roll(drive, 2, 0)))
    frame, cell = (index.repeat(counts[counts > 0]) for index in counts.nonzero())
    times = (frame + rng.random(len(frame))) / RATE
    data = {"stimulus": movie, "spike_times": times, "spike_cell": 10 * cell + 3}
    result = fit(data | {"frame_rate": RATE}, roi="1-12,0-14", cone_sd="estimate")
    tables = result.definition.tables(result)
    distance, _ = KDTree(retina.positions).query(tables["cones"][["y_px", "x_px"]])
    assert (distance < 1).sum() >= 0.8 * max(len(retina.types), len(distance))
    assert set(tables["weights"]["cell"]) == set(range(3, 63, 10))
    assert result.diagnose().describes_data
