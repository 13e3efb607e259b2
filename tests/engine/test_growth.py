"""Test runs on an input that grows, and on a selected part of an input."""

from unittest import mock

import numpy as np
import pytest
import xarray as xr
import zarr
from ome_zarr_models.v05.image import Image as OmeImage

import frft_dask as fd
from frft_dask.storage.results.result_store import ResultStore
from tests.oracles import noise, pulse
from tests.support import TRANSFORM, assert_same_result, interrupted, store, workflow

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
STEPS = [{"sweep": {"orders": [0.3, 1]}}, *TRANSFORM]
MERGED = [*STEPS[:2], {"save": {"name": "y", "merge_frames": True}}]


def assert_as_fresh(flow, folder):
    fresh = fd.run(flow | {"output": {"path": str(folder / "fresh.zarr")}}, overwrite=True).output
    assert_same_result(flow["output"]["path"], fresh)
    assert fd.verify(flow["output"]["path"]).sound and fd.status(flow["output"]["path"]).state == "done"


def append(folder, shape, axis):
    zarr.open_array(folder / "in.zarr").append(noise(shape, sum(shape), np.complex64), axis)


@pytest.mark.parametrize(
    ("shape", "chunks", "added", "axis", "steps", "given"),
    [
        ((1000, 512), (64, 512), (100, 512), 0, STEPS, {}),
        ((3, 600, 256), (1, 50, 256), (3, 300, 256), 1, STEPS, {}),
        ((2, 300_100), (1, 20_000), (2, 70_000), 1, STEPS, {"frames": {"length": 512, "hop": 200}}),
        ((2, 262_144), (1, 16_384), (2, 70_000), 1, MERGED, {"frames": {"length": 512, "hop": 256, "window": "hann"}}),
        ((2, 1000, 512), (1, 64, 512), (2, 100, 512), 1, STEPS, {"select": {"dim_0": 1, "dim_1": [100, None]}}),
    ],
)
def test_only_what_the_growth_touches_is_computed(tmp_path, shape, chunks, added, axis, steps, given):
    store(tmp_path / "in.zarr", noise(shape, dtype=np.complex64), chunks, compressors=None)
    first = fd.run(flow := workflow(tmp_path, steps, **given))
    zarr.open_group(first.output).attrs["mine"] = 1
    append(tmp_path, added, axis)
    planned, second = fd.plan(flow), fd.run(flow)
    assert second.units_skipped == planned.units_done >= first.units_total * 2 // 3
    assert zarr.open_group(first.output).attrs["mine"] == 1
    assert_as_fresh(flow, tmp_path)
    assert fd.run(flow).units_computed == 0


@pytest.mark.parametrize("rows", [10, 3000])
def test_a_small_input_that_grows_large(tmp_path, rows):
    """Its one unit spanned the axis, and it took another FFT."""
    store(tmp_path / "in.zarr", noise((3, 64), dtype=np.complex64), (4, 64), compressors=None)
    fd.run(flow := workflow(tmp_path, TRANSFORM))
    zarr.open_array(tmp_path / "in.zarr").resize((4 * rows, 64))
    zarr.open_array(tmp_path / "in.zarr")[3:40] = 1
    assert fd.run(flow).units_total < 100
    assert_as_fresh(flow, tmp_path)


@pytest.mark.parametrize("dies_in", ["write_metadata", "remove_other_ledgers", None])
def test_a_run_that_is_cut_short_while_it_enlarges_loses_nothing(tmp_path, monkeypatch, dies_in):
    store(tmp_path / "in.zarr", noise((2, 600, 256), dtype=np.complex64), (1, 50, 256), compressors=None)
    first = fd.run(flow := workflow(tmp_path, TRANSFORM))
    append(tmp_path, (2, 300, 256), 1)
    with monkeypatch.context() as patch:
        if dies_in:
            patch.setattr(ResultStore, dies_in, mock.Mock(side_effect=KeyboardInterrupt))
        interrupted(flow, 1)
    assert fd.run(flow).units_skipped >= first.units_total - 2
    assert_as_fresh(flow, tmp_path)


def test_an_input_may_grow_during_a_run(tmp_path):
    store(tmp_path / "in.zarr", noise((1000, 512), dtype=np.complex64), (64, 512), compressors=None)
    flow = workflow(tmp_path, TRANSFORM)
    fd.run(flow, scheduler="sync", progress=lambda _, done, total: done == 2 and append(tmp_path, (50, 512), 0))
    assert fd.run(flow).units_computed <= 2
    assert_as_fresh(flow, tmp_path)


def test_frames_that_xarray_appends_get_their_coordinates(tmp_path):
    def movie(times):
        values = noise((len(times), 16, 16), times[0]).real
        return xr.Dataset({"v": (("t", "y", "x"), values)}, {"t": np.array(times, "datetime64[s]")})

    movie([0, 5, 7]).to_zarr(tmp_path / "in.zarr", encoding={"v": {"chunks": (1, 16, 16)}})
    fd.run(flow := workflow(tmp_path, [{"save": "kept"}], axes=["y", "x"]))
    movie([9, 20]).to_zarr(tmp_path / "in.zarr", append_dim="t")
    assert fd.run(flow).units_computed == 1
    assert list(fd.open_result(tmp_path / "out.zarr").array("kept").t.dt.second) == [0, 5, 7, 9, 20]
    assert_as_fresh(flow, tmp_path)


@pytest.mark.parametrize("change", ["longer signals", "an old row too", "another order"])
def test_any_other_change_is_refused(tmp_path, change):
    store(tmp_path / "in.zarr", noise((10, 64), dtype=np.complex64), (4, 64))
    fd.run(flow := workflow(tmp_path, TRANSFORM))
    append(tmp_path, *(((10, 64), 1) if change == "longer signals" else ((3, 64), 0)))
    if change == "an old row too":
        zarr.open_array(tmp_path / "in.zarr")[0] = 0
    overrides = ["steps.0.transform.order=0.5"] if change == "another order" else []
    with pytest.raises(fd.InputError, match="another workflow or input"):
        fd.run(flow, overrides=overrides)


def test_select_takes_a_range_and_drops_an_index(tmp_path):
    values = noise((6, 3, 2048)) + pulse(2048, 0.3, 5) * (np.arange(6) == 3)[:, None, None]
    data = xr.Dataset(
        {"v": (("t", "c", "time"), values)}, {"c": np.array(["r", "g", "b"], object)}, {"sample_rate": 1000}
    )
    data.to_zarr(tmp_path / "in.zarr", encoding={"v": {"chunks": (1, 1, 2048)}})
    (tmp_path / "in.zarr/v/c/0/0/0").write_bytes(b"never read")
    flow = workflow(tmp_path, ["find_chirps", {"save": "y"}], select={"t": [2, -1], "c": 1}, frames={"length": 2048})
    result = fd.open_result(fd.run(flow).output)
    saved = result.array("y")
    np.testing.assert_array_equal(saved[:, 0], values[2:5, 1])
    assert (saved.dims, list(saved.t), saved.c) == (("t", "frame", "sample"), [2, 3, 4], "g")
    assert result.table(distinct=True)[["t", "c"]].values.tolist() == [[3, "g"]]
    np.testing.assert_array_equal(fd.lazy(flow)["y"], saved)
    fd.report(tmp_path / "out.zarr", tmp_path / "page.html")
    assert result.files.empty


@pytest.mark.parametrize(
    ("select", "words"),
    [
        ({"dim_0": 4}, "no index 4"),
        ({"dim_0": [3, 3]}, "is empty"),
        ({"time": [0, 4]}, "the step crop"),
        ({"dim0": 1}, "Did you mean 'dim_0'"),
        ({"dim_0": [1, 2, 3]}, "at most 2 items"),
    ],
)
def test_a_bad_selection(tmp_path, select, words):
    store(tmp_path / "in.zarr", noise((4, 8)))
    with pytest.raises(fd.InputError, match=f"input.select.*{words}"):
        fd.plan(workflow(tmp_path, TRANSFORM, select=select))


def test_a_part_of_an_ome_image_is_one_at_its_place(tmp_path):
    axes = [
        {"name": "t", "type": "time"},
        {"name": "c", "type": "channel"},
        *({"name": n, "type": "space"} for n in "yx"),
    ]
    levels = [{"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [2.0, 1.0, 0.5, 0.5]}]}]
    ome = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": levels}]}
    zarr.create_group(tmp_path / "in.zarr", attributes={"ome": ome}).create_array("0", data=noise((5, 2, 8, 8)).real)
    output = fd.run(workflow(tmp_path, [{"save": "part"}], axes=["y", "x"], select={"t": [3, 5], "c": 0})).output
    (image,) = OmeImage.from_zarr(zarr.open_group(output, mode="r")).attributes.ome.multiscales
    scale, translation = image.datasets[0].coordinateTransformations
    assert (scale.scale, translation.translation) == ([2, 0.5, 0.5], [6, 0, 0])
