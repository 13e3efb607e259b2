"""Check which values of a step's `by` meet which of the data. xarray's alignment is the oracle."""

import pickle

import numpy as np
import pytest
import soundfile
import tifffile
import xarray as xr
import zarr
from PIL import Image

import frft_dask as fd
from frft_dask.storage.sources import axis_labels
from frft_dask.workflow.program import check
from tests.oracles import noise
from tests.support import members_of, store, workflow

# Zarr warns of the strings of fixed length that these tests write, as xarray does by default.
pytestmark = pytest.mark.filterwarnings(
    "ignore::zarr.errors.ZarrUserWarning", "ignore::zarr.errors.UnstableSpecificationWarning"
)
COLOURS = ["red", "green", "blue"]
DAYS = np.array(["2024-01-01", "2024-01-02", "2024-01-05"], "M8[ns]")
COORDS = {"t": DAYS, "c": COLOURS, "y": ("y", 0.1 * np.arange(8), {"units": "mm"}), "x": 2.0 * np.arange(9)}


def labelled(path, dims, shape, coords=None, seed=1):
    array = xr.DataArray(noise(shape, seed).real, coords, tuple(dims), "values")
    array.to_zarr(path, mode="w")
    return array


def movie(folder, coords=COORDS):
    return labelled(folder / "in.zarr", "tcyx", (3, 3, 8, 9), coords, seed=0)


def flow_of(folder, by="by.zarr", before=(), after=(), **given):
    steps = [*before, {"multiply": str(folder / by)}, *(after or [{"save": "product"}])]
    return workflow(folder, steps, **{"axes": ["y", "x"]} | given)


def product(folder, *arguments, **given):
    output = fd.run(flow_of(folder, *arguments, **given), scheduler="sync", overwrite=True).output
    return zarr.open_array(f"{output}/product")[...]


@pytest.mark.parametrize("select", [{"c": 1}, {"c": -1, "t": [1, 3]}, {"c": [1, 3]}])
@pytest.mark.parametrize("labels", [None, {"c": ["blue", "violet", "red", "green"]}])
def test_a_dimension_is_cut_as_the_input_is(tmp_path, select, labels):
    data, by = movie(tmp_path), labelled(tmp_path / "by.zarr", "cyx", (4 if labels else 3, 8, 9), labels)
    picks = {dim: slice(*pick) if isinstance(pick, list) else pick for dim, pick in select.items()}
    expected = (data * (by.sel(c=COLOURS) if labels else by)).isel(picks)
    np.testing.assert_array_equal(product(tmp_path, select=select), expected)


def test_dates_and_places_are_aligned_in_any_sequence_unit_and_precision(tmp_path):
    data, microns = movie(tmp_path), 100 * np.arange(9, -2, -1, dtype="f4")
    days = np.array(["2023-12-31T12", "2024-01-05", "2024-01-01", "2024-01-02"], "M8[ns]")
    by = labelled(tmp_path / "by.zarr", "yt", (11, 4), {"t": days, "y": ("y", microns, {"units": "um"})})
    expected = data * by.sel(t=DAYS, y=100 * np.arange(8)).drop_vars("y")
    np.testing.assert_array_equal(product(tmp_path), expected)
    np.testing.assert_array_equal(product(tmp_path, before=[{"crop": {"y": [2, 7]}}]), expected[:, :, 2:7])
    ones = [{"highpass": 0.01}, {"subtract": -1}]  # So narrow a blur changes nothing, but it takes tiles.
    merging = [{"save": {"name": "product", "merge_tiles": True}}]
    tiled = product(tmp_path, "by.zarr", ones, merging, tiles={"size": 5, "overlap": 2})
    np.testing.assert_allclose(tiled, expected / data)


def test_a_second_coordinate_labels_a_dimension_that_has_none_of_its_own(tmp_path):
    data = movie(tmp_path, {"dye": ("c", COLOURS)})
    by = labelled(tmp_path / "by.zarr", "c", (3,), {"dye": ("c", COLOURS[::-1])})
    np.testing.assert_array_equal(product(tmp_path), data * by[::-1].drop_vars("dye"))


def test_a_result_of_one_selection_does_not_serve_another(tmp_path):
    data = movie(tmp_path, None)
    part = workflow(tmp_path, [{"save": "part"}], {"path": str(tmp_path / "by.zarr")}, select={"c": [0, 2]})
    fd.run(part, scheduler="sync")
    np.testing.assert_array_equal(product(tmp_path, select={"c": [0, 2]}), data[:, :2] ** 2)
    with pytest.raises(fd.InputError, match=r"\[1, 2\], and .* \[0, 1\]"):
        fd.plan(flow_of(tmp_path, select={"c": [1, 3]}))


def test_coordinates_too_long_to_read_are_compared_by_their_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(axis_labels, "_END_ENTRIES", 2)
    data, by = movie(tmp_path), labelled(tmp_path / "by.zarr", "x", (9,), {"x": COORDS["x"]})
    np.testing.assert_array_equal(product(tmp_path), data * by)
    labelled(tmp_path / "by.zarr", "x", (9,), {"x": COORDS["x"][::-1]})
    with pytest.raises(fd.InputError, match="Along x, the data has the labels"):
        fd.plan(flow_of(tmp_path))


@pytest.mark.parametrize(
    ("dims", "shape", "labels", "words"),
    [
        ("c", (2,), {"c": ["green", "red"]}, r"labels \[red, green, blue\], and .* has \[green, red\]"),
        ("c", (1,), {"c": ["green"]}, r"has \[green\]"),
        ("c", (4,), {"c": [*COLOURS, "red"]}, "labels once"),
        ("x", (9,), {"x": 2.0 * np.arange(9) + 1}, "Along x"),
        ("y", (8,), {"y": ("y", 0.1 * np.arange(8), {"units": "s"})}, "Along y"),
        ("zyx", (3, 8, 9), None, "a dimension 'z'"),
        ("c", (2,), None, "the size 2 and the data here 3"),
    ],
)
def test_names_and_labels_that_do_not_cover_the_inputs_are_refused(tmp_path, dims, shape, labels, words):
    movie(tmp_path), labelled(tmp_path / "by.zarr", dims, shape, labels)
    with pytest.raises(fd.InputError, match=words):
        fd.plan(flow_of(tmp_path))


def test_axes_without_names_are_matched_only_where_there_is_one_reading(tmp_path):
    data, by = movie(tmp_path), noise((3, 8, 9), 1).real
    np.save(tmp_path / "by.npy", by)
    for select in ({}, {"c": 1}):
        with pytest.raises(fd.InputError, match=r"may be \(t, y, x\) or \(c, y, x\)"):
            fd.plan(flow_of(tmp_path, "by.npy", select=select))
    np.save(tmp_path / "by.npy", by[None])
    np.testing.assert_array_equal(product(tmp_path, "by.npy", select={"c": 1}), data[:, 1] * by[1])


def test_files_name_their_axes(tmp_path):
    data, by = movie(tmp_path), np.random.default_rng(0).integers(1, 255, (3, 8, 9), "u1")
    tifffile.imwrite(tmp_path / "c.tif", by, imagej=True, metadata={"axes": "CYX"})
    tifffile.imwrite(tmp_path / "z.tif", by, imagej=True, metadata={"axes": "ZYX"})
    Image.fromarray(np.moveaxis(by, 0, -1)).save(tmp_path / "c.png")
    xr.DataArray(by[::-1], {"c": COLOURS[::-1]}, tuple("cyx"), "flat").to_netcdf(tmp_path / "c.nc")
    for file in ("c.tif", "c.png", "c.nc"):
        np.testing.assert_array_equal(product(tmp_path, file, select={"c": 2}), data[:, 2] * by[2], file)
    with pytest.raises(fd.InputError, match="a dimension 'z'"):
        fd.plan(flow_of(tmp_path, "z.tif"))
    with pytest.raises(fd.InputError, match="3 images along z"):
        fd.plan(workflow(tmp_path, [{"find_chirps": {"mask": str(tmp_path / "z.tif")}}], axes=["y", "x"]))


def test_each_member_of_a_collection_is_matched_by_its_own_labels(tmp_path):
    (tmp_path / "in").mkdir()
    for name, heading in {"a": "left,right", "b": "right,left", "c": "left,rear"}.items():
        (tmp_path / f"in/{name}.csv").write_text(f"time (s),{heading}\n" + "".join(f"{k / 8},1,1\n" for k in range(9)))
    (tmp_path / "gains.csv").write_text("right,left\n3,2\n")
    flow = flow_of(tmp_path, "gains.csv") | {"input": {"files": str(tmp_path / "in")}}
    result = fd.open_result(fd.run(flow, scheduler="sync").output)
    assert [result.array("product", file).values[:, 0].tolist() for file in ("a.csv", "b.csv")] == [[2, 3], [3, 2]]
    assert "[left, rear]" in result.files.reason[2]


def test_a_sound_files_channels_are_cut_as_each_members_are(tmp_path):
    data, by = 0.1 * noise((2, 2), 0).real, 0.1 * noise((2, 2), 1).real
    soundfile.write(tmp_path / "a.wav", data, 8000, "DOUBLE")
    soundfile.write(tmp_path / "by.wav", by, 8000, "DOUBLE")
    flow = flow_of(tmp_path, "by.wav") | {"input": {"files": str(tmp_path / "a.wav"), "select": {"channel": 1}}}
    got = members_of(fd.run(flow, scheduler="sync").output, "product")["a.wav"]
    np.testing.assert_array_equal(got, (data * by)[:, 1])


def test_a_run_does_not_resume_with_other_labels(tmp_path):
    movie(tmp_path)
    (tmp_path / "by.csv").write_text("red,green,blue\n1,2,3\n")
    product(tmp_path, "by.csv")
    (tmp_path / "by.csv").write_text("green,red,blue\n1,2,3\n")
    with pytest.raises(fd.InputError, match=r"multiply\.by was"):
        fd.run(flow_of(tmp_path, "by.csv"))


def test_the_open_input_does_not_travel_with_a_program(tmp_path):
    store(tmp_path / "in.zarr", np.ones((2, 8)))
    program = check(workflow(tmp_path, [{"save": "copy"}])).program
    assert b"in.zarr" not in pickle.dumps(program)
