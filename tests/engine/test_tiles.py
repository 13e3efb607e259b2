"""Check that images are cut into tiles, and merged again without seams or double rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import frft_dask as fd
from frft_dask.chirps.overlapping import distinct_detections
from frft_dask.workflow.dataflow.tiling import TileRow
from tests.oracles import noise
from tests.scenes import specks
from tests.support import arrays_of, store, workflow

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
MERGED = {"save": {"name": "whole", "merge_tiles": True}}


@given(st.integers(1, 200), st.integers(1, 60), st.floats(0, 0.99), st.data())
def test_tiles_cover_the_image_and_fade_into_each_other(whole, size, share, data):
    row = TileRow("x", "tile_x", whole, size, int(share * size))
    start = data.draw(st.integers(0, whole - 1))
    wanted = slice(start, data.draw(st.integers(start + 1, whole)))
    merged = np.full(whole, np.nan)
    for tile in range(row.count):
        own = row.share(tile)
        assert 0 <= row.start(tile) <= own.start < own.stop <= row.start(tile) + row.size <= whole
        assert (tile in np.r_[row.sharing(wanted)]) == (own.start < wanted.stop and wanted.start < own.stop)
        row.blend(merged[own], np.full(own.stop - own.start, float(tile)), 0, tile, own)
    assert (np.diff(merged) >= 0).all() and merged[0] == 0 and merged[-1] > row.count - 2
    assert np.diff(merged).max(initial=0) <= 2 / max(1, min(row.overlap // 2, row.hop))


@pytest.mark.parametrize("dtype", ["u8", "f4", "c16"])
@pytest.mark.parametrize("tiles", [{"size": [32, 20], "overlap": [7, 12]}, {"size": 25}, {"size": 999, "overlap": 9}])
def test_with_nothing_in_between_that_is_the_image(tmp_path, dtype, tiles):
    x = noise((70, 2, 53))
    x = {"u8": (abs(x) * 2**61).astype("u8") + 1, "f4": x.real.astype("f4"), "c16": x}[dtype]
    if dtype != "u8":
        x[30, 0, 15:17] = np.nan, np.inf
    store(tmp_path / "in.zarr", x, (16, 1, 30), dimension_names="xcy")
    flow = workflow(tmp_path, [{"save": "tiles"}, MERGED], axes=["y", "x"], spacing=[2, 3], tiles=tiles)
    result = fd.open_result(fd.run(flow).output)
    np.testing.assert_array_equal(result.array("whole"), x, strict=True)
    np.testing.assert_array_equal(fd.lazy(flow).whole, x, strict=True)
    last = result.array("tiles")[-1, -1]
    assert last.dims == ("x", "c", "y")
    np.testing.assert_array_equal(last, x[int(last.tile_x_start) // 3 :, :, int(last.tile_y_start) // 2 :])


def test_a_background_a_mask_and_a_crop_are_those_of_whole_images(tmp_path):
    store(tmp_path / "in.zarr", x := noise((5, 90, 100)).real, (1, 30, 30), dimension_names="tyx")
    np.save(tmp_path / "gain.npy", gain := noise((80, 70), 1).real)
    Image.fromarray(np.full((80, 70), 255, "u1")).save(tmp_path / "mask.png")
    steps = [
        {"crop": [[10, 90], [0, 70]]},
        {"reduce": {"name": "background", "along": "t", "statistic": "median"}},
        {"find_chirps": {"mask": str(tmp_path / "mask.png")}},
        {"subtract": "background"},
        {"multiply": str(tmp_path / "gain.npy")},
        MERGED,
    ]
    output = fd.run(workflow(tmp_path, steps, axes=["y", "x"], tiles={"size": 48, "overlap": 10})).output
    got, part = xr.open_zarr(output), x[:, 10:, :70]
    np.testing.assert_array_equal(got.background, np.median(part, 0))
    np.testing.assert_array_equal(got.whole, (part - np.median(part, 0)) * gain)
    assert got.y[0] == 10
    for name, shape in (("background", (80, 70)), ("whole", (5, 80, 70))):
        fd.export(output, tmp_path / f"{name}.npy", name=name)
        assert np.load(tmp_path / f"{name}.npy").shape == shape


def test_a_speck_gets_one_row_wherever_it_lies_and_leaves_no_seam(tmp_path):
    rings, centres = specks((700, 900), 30, 3)
    scene = 100 + noise(rings.shape).real
    store(tmp_path / "in.zarr", (scene + rings).astype("f4"), (256, 256))
    given = {"axes": [0, 1], "spacing": 0.5, "tiles": {"size": 448, "overlap": 192}}
    output = fd.run(workflow(tmp_path, [{"remove_chirps": {"max_chirps": 30}}, MERGED], **given)).output
    fd.export(output, tmp_path / "rows.csv", distinct=True)
    found = pd.read_csv(tmp_path / "rows.csv")[["center_y", "center_x"]].to_numpy() / 0.5
    assert len(fd.open_result(output).table()) > 1.5 * len(found) and len(found) == len(centres)
    assert np.linalg.norm(found[:, None] - centres, axis=2).min(axis=0).max() < 0.5
    left = arrays_of(output)["whole"] - scene
    assert left.std() < 0.05 * rings.std()
    assert max(np.abs(np.diff(left, axis=axis)).mean(axis=1 - axis).max() for axis in (0, 1)) < 0.1
    fd.report(output, tmp_path / "page.html")
    assert "cannot be read" not in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("steps", "given", "words"),
    [
        ([MERGED], {}, "no tiles to merge"),
        ([MERGED], {"tiles": {"size": 8, "overlap": 8}}, "less than size"),
        ([MERGED], {"tiles": {"size": 8}, "axes": [0]}, "Only images"),
        ([{"highpass": 1}, {"crop": [[0, 4], [0, 4]]}, MERGED], {"tiles": {"size": 8}}, "Move crop before"),
    ],
)
def test_what_cannot_be_done_is_refused(tmp_path, steps, given, words):
    store(tmp_path / "in.zarr", noise((20, 20)))
    with pytest.raises(fd.InputError, match=words):
        fd.plan(workflow(tmp_path, steps, **{"axes": [0, 1]} | given))


def test_a_row_stands_only_for_a_pattern_like_it_that_was_treated_alike():
    corners, centres = np.array([[0, 0], [0, 80], [80, 0], [80, 80]]), np.full((4, 2), 88.0)
    rates, removed = np.array([[1, 1], [1.1, 1], [9, 9], [1, 1]]) * 1e-3, np.array([False, False, False, True])
    is_distinct = distinct_detections(centres, rates, removed, corners, np.array([100, 100]))
    assert is_distinct.tolist() == [True, False, True, True]
