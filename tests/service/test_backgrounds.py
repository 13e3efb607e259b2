"""Test the workflow for a movie of holograms, and `find` and `clean` with a background or with tiles."""

import numpy as np
import pandas as pd
import pytest
import tifffile

import frft_dask as fd
from tests.oracles import noise
from tests.scenes import drifting_particles, specks
from tests.support import ROOT, cli, store


def matched(table, places):
    """Return the nearest row for each of `places`, and how far off that is."""
    apart = np.linalg.norm(table[["center_y", "center_x"]].to_numpy()[:, None] - places, axis=2)
    return table.iloc[apart.argmin(axis=0)], apart.min(axis=0)


def test_the_shipped_workflow_gives_each_particles_place_and_depth(tmp_path):
    movie, paths = drifting_particles(0)
    path = store(tmp_path / "in.zarr", movie, (1, *movie.shape[1:]), dimension_names="tyx")
    changes = [f"input.path={path}", f"output.path={tmp_path}/out.zarr"]
    table = fd.open_result(fd.run(ROOT / "workflows/hologram-movie.yaml", overrides=changes).output).table()
    rows, misses = zip(*(matched(table[table.t == t], now[:, :2]) for t, now in enumerate(paths)), strict=True)
    assert len(table) == paths[..., 0].size and np.max(misses) < 2
    assert np.median(abs(pd.concat(rows).distance / paths[..., 2].ravel() - 1)) < 0.01


@pytest.mark.usefixtures("undrawn")
def test_clean_divides_by_the_median_of_the_files_and_keeps_their_brightness(tmp_path):
    movie, paths = drifting_particles(1, frames=9)
    (tmp_path / "in").mkdir()
    for number, frame in enumerate(movie):
        tifffile.imwrite(tmp_path / f"in/{number}.tif", frame)
    words = ("clean", tmp_path / "in", "--out", tmp_path / "out")
    assert "median along file" in cli(*words, "--background")
    table, cleaned = pd.read_csv(tmp_path / "out/chirps.csv"), tifffile.imread(tmp_path / "out/cleaned/4.tif")
    assert matched(table[table.file == "4.tif"], paths[4, :, :2] / 2.2)[1].max() < 1
    assert cleaned.dtype == movie.dtype and abs(cleaned.mean() / movie.mean() - 1) < 0.05
    assert cleaned.std() < 0.5 * movie[4].std()
    assert "cannot be read" not in (tmp_path / "out/report.html").read_text()
    assert "--overwrite" in cli(*words, status=2)


@pytest.mark.parametrize(
    ("shape", "axes", "words"), [((2, 64, 64), "1,2", "at least 3"), ((5, 999), "1", "for images")]
)
def test_a_background_needs_a_stack_of_images(tmp_path, shape, axes, words):
    np.save(tmp_path / "in.npy", 9 + noise(shape).real)
    assert words in cli(
        "find", tmp_path / "in.npy", "--axes", axes, "--out", tmp_path / "out", "--background", status=2
    )


def test_an_image_that_does_not_fit_is_cleaned_in_tiles(tmp_path):
    rings, centres = specks((1500, 1700), 12, 0)
    scene = np.rint(1000 + noise(rings.shape).real)
    tifffile.imwrite(tmp_path / "mosaic.tif", np.rint(scene + rings).astype("u2"))
    assert "cut into tiles" in cli("clean", tmp_path / "mosaic.tif", "--out", tmp_path / "out", "--memory", "100MiB")
    table = pd.read_csv(tmp_path / "out/chirps.csv")
    assert len(table) == len(centres) and matched(table, centres)[1].max() < 0.5
    assert (tifffile.imread(tmp_path / "out/cleaned/mosaic.tif") - scene).std() < 0.2 * rings.std()


@pytest.mark.usefixtures("undrawn")
def test_find_continues_with_a_workflow_that_has_a_background(tmp_path):
    path = store(tmp_path / "in.zarr", 9 + noise((3, 40, 40)).real, dimension_names="tyx")
    first, again = (fd.find(path, tmp_path / "out", background=True) for _ in range(2))
    assert "Each image is divided by the median along t." in first.notes and again.notes == first.notes


def unevenly_lit(levels, frames=5):
    """Return frames without rings, of the shape (frames, levels, y, x). The light doubles from left to right."""
    light = np.linspace(2 / 3, 4 / 3, 48) * np.reshape(levels, (-1, 1, 1))
    return np.rint(light + noise((frames, len(levels), 40, 48)).real).astype("u2")


def assert_even_at(levels, cleaned):
    for side in (cleaned[..., :8], cleaned[..., -8:]):
        np.testing.assert_allclose(side.mean(axis=(-2, -1)), np.broadcast_to(levels, side.shape[:-2]), rtol=0.01)


@pytest.mark.usefixtures("undrawn")
def test_each_movie_and_channel_keeps_its_own_brightness(tmp_path):
    (tmp_path / "in").mkdir()
    for name, levels in (movies := {"dim.tif": (300, 9000), "bright.tif": (20000, 700)}).items():
        tifffile.imwrite(tmp_path / "in" / name, unevenly_lit(levels), imagej=True, metadata={"axes": "TCYX"})
    assert fd.clean(tmp_path / "in", tmp_path / "out", background=True).rows == 0
    for name, levels in movies.items():
        assert_even_at(levels, tifffile.imread(tmp_path / "out/cleaned" / name))
    assert (pd.read_csv(tmp_path / "out/cleaned.csv").file_change > 0.1).all()


@pytest.mark.usefixtures("undrawn")
def test_frames_in_files_keep_each_channels_brightness_and_an_odd_one_fails(tmp_path):
    (tmp_path / "in").mkdir()
    for number, frame in enumerate(unevenly_lit(levels := (300, 9000))):
        frame = frame[:, :30] if number == 4 else frame
        tifffile.imwrite(tmp_path / f"in/{number}.tif", frame, imagej=True, metadata={"axes": "CYX"})
    assert list(fd.clean(tmp_path / "in", tmp_path / "out", background=True).failures) == ["4.tif"]
    assert_even_at(levels, tifffile.imread(tmp_path / "out/cleaned/2.tif"))
