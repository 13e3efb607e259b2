"""Test the steps that are mainly for images: arithmetic, crops, masks and refocusing."""

import json

import jsonschema
import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import xarray as xr
from PIL import Image

import frft_dask as fd
from tests.oracles import noise, rings
from tests.scenes import ellipses, in_line_hologram
from tests.support import cli, result_of, store, workflow, written

LIGHT = {"wavelength": 0.5, "spacing": 2}


def opened(folder, steps, group=None, axes=(-2, -1), **given):
    """Run the steps, and return the result as a Dataset. They must also pass the schema that editors use."""
    flow = workflow(folder, steps, axes=list(axes), **given)
    jsonschema.validate(flow, json.loads(cli("schema")))
    output = fd.run(written(folder / "flow.yaml", flow), overwrite=True).output
    return xr.open_zarr(output, group=group).load()


def labelled(folder, values, **coords):
    array = xr.DataArray(values, coords, ("t", "y", "x"))
    array.to_dataset(name="images").to_zarr(folder / "in.zarr", consolidated=False)
    return array


@pytest.mark.parametrize("name", ["camera.png", "astronaut.png"])
def test_rings_that_multiply_the_scene(tmp_path, data, name):
    scene = np.asarray(Image.open(data / "images" / name).convert("L"))
    spoiled = (scene * (1 + 0.15 * rings(scene.shape, (0.3, 0.6)).real)).astype(np.float32)
    store(tmp_path / "in.zarr", spoiled)
    cleaned = opened(tmp_path, ["log", "remove_chirps", "exp", {"save": "cleaned"}]).cleaned.values
    assert (cleaned - scene).std() < 1
    assert (scene == 0).any()
    assert (cleaned[scene == 0] == 0).all()


def test_a_spacing_without_a_unit_is_not_called_samples(tmp_path):
    labelled(tmp_path, rings((32, 32), (0.5, 0.5), (12, 20)).real[None], y=2.0 * np.arange(32), x=2.0 * np.arange(32))
    centre = opened(tmp_path, ["find_chirps"], "chirps").center
    np.testing.assert_allclose(centre[0, 0], (24, 40))
    assert centre.units == "unit"


def test_log_exp_and_highpass(tmp_path):
    x = np.random.default_rng(0).integers(-3, 200, (2, 40, 50)).astype(np.int16)
    store(tmp_path / "in.zarr", x)
    steps = [{"log": {"offset": 4}}, {"save": "logs"}, {"exp": {"offset": 4}}, {"save": "back"}, {"highpass": 2.5}]
    got = opened(tmp_path, [*steps, {"save": "detail"}])
    np.testing.assert_allclose(got.logs, np.log(x + 4.0), atol=1e-6)
    np.testing.assert_allclose(got.back, x, atol=1e-3)
    np.testing.assert_allclose(got.detail, x - scipy.ndimage.gaussian_filter(1.0 * x, (0, 2.5, 2.5)), atol=1e-3)
    store(tmp_path / "in.zarr", np.where(x > 0, 7, x))
    detail = opened(tmp_path, ["log", {"highpass": {"width": 3}}, {"save": "detail"}]).detail
    np.testing.assert_allclose(detail, np.where(x > 0, 0, -np.inf), atol=1e-5)


@pytest.mark.parametrize(
    "crop", [[[3, 20], [-10, None]], {"x": [20, 30], "y": [3, 20]}, {"ranges": [[3, -4], [20, 30]]}]
)
def test_a_crop_keeps_its_coordinates(tmp_path, crop):
    array = labelled(tmp_path, noise((2, 24, 30)).real, t=[5, 6], y=100 + 0.5 * np.arange(24), x=2.0 * np.arange(30))
    xr.testing.assert_equal(opened(tmp_path, [{"crop": crop}, {"save": "part"}]).part, array[:, 3:20, 20:])


def test_arrays_on_several_grids_stand_side_by_side(tmp_path):
    store(tmp_path / "in.zarr", x := noise((24, 30)))
    far = {"propagate": {"distance": 900, "wavelength": 0.5, "method": "fresnel"}}
    steps = [{"save": "whole"}, {"crop": {"x": [4, 20]}}, {"save": "part"}, far, {"save": "far"}]
    got = opened(tmp_path, [*steps, {"crop": {"y": [10, 24]}}, {"save": "less"}], spacing=2)
    assert [got[name].dims for name in ("whole", "part", "far")] == [("y", "x"), ("y_2", "x_2"), ("y_3", "x_3")]
    np.testing.assert_array_equal(got.x_2, 2 * np.arange(4, 20))
    expected = fd.propagate(xr.DataArray(x[:, 4:20], dims=("y_3", "x_3")), 900, method="fresnel", **LIGHT)
    xr.testing.assert_allclose(got.far, expected)
    np.testing.assert_allclose(got.y_4, expected.y_3[10:])


def test_a_crop_of_signals_and_of_a_spectrum(tmp_path):
    store(tmp_path / "in.zarr", x := noise((3, 64)))
    got = opened(tmp_path, [{"crop": [8, 40]}, {"save": "part"}], axes=[1], sample_rate=4)
    np.testing.assert_array_equal(got.part, x[:, 8:40])
    assert got.time[0] == 2
    got = opened(tmp_path, [{"lct": {"matrix": [[1, 2], [0, 1]]}}, {"crop": [8, 40]}, {"save": "part"}], axes=[1])
    np.testing.assert_allclose(got.part, fd.lct(x, [[1, 2], [0, 1]])[:, 8:40])
    assert "time" not in got.coords


def test_dividing_by_a_colour_background_that_must_not_change(tmp_path):
    rng = np.random.default_rng(0)
    x, background = rng.integers(0, 255, (4, 20, 24, 3), np.uint8), rng.integers(1, 255, (20, 24, 3), np.uint8)
    background[2, 3, 1] = 0
    store(tmp_path / "in.zarr", x, (1, 20, 24, 1))
    Image.fromarray(background).save(tmp_path / "light.png")
    got = opened(tmp_path, [{"divide": "light.png"}, {"save": "even"}], axes=(1, 2)).even
    np.testing.assert_allclose(got, np.where(background, x / background.clip(1), 1), rtol=1e-6)
    assert fd.run(tmp_path / "flow.yaml").units_computed == 0
    Image.fromarray(background // 2).save(tmp_path / "light.png")
    with pytest.raises(fd.InputError, match=r"divide\.by was"):
        fd.run(tmp_path / "flow.yaml")


@pytest.mark.parametrize("file", ["mask.png", "mask.jpg", "mask.npy"])
def test_a_mask_file_and_a_shared_axis(tmp_path, file):
    pattern = ellipses((64, 80), (8e-3, 6e-3), 30, (30, 45), 3)
    x = (pattern[..., None] * [1, 0.5, 0.05] + noise((4, 64, 80, 3)).real).astype(np.float32)
    mask = np.ones((64, 80), bool)
    mask[:16, :24] = False
    x[:, ~mask] = np.nan
    if "npy" in file:
        np.save(tmp_path / file, mask)
    else:
        Image.fromarray(mask).convert("RGB").save(tmp_path / file)
    store(tmp_path / "in.zarr", x, (1, 64, 80, 1), dimension_names=["t", "y", "x", "colour"])
    steps = [{"remove_chirps": {"mask": file, "shared": "colour", "curved": True}}, {"save": "cleaned"}]
    flow = workflow(tmp_path, steps, {"chunks": {"colour": 2}}, axes=["y", "x"])
    result = result_of(written(tmp_path / "flow.yaml", flow))
    cleaned, found = fd.remove_chirps2(x, (1, 2), mask=mask, shared=3, curved=True)
    np.testing.assert_allclose(result["cleaned"][:], cleaned, atol=1e-3)
    np.testing.assert_allclose(result["removed/angle"][:], found.angle, atol=1e-4)
    cli("export", tmp_path / "out.zarr", tmp_path / "rings.csv")
    table = pd.read_csv(tmp_path / "rings.csv")
    assert len(table) == 12
    np.testing.assert_allclose(table[["principal_rates_1", "principal_rates_2"]].mean(), (8e-3, 6e-3), rtol=0.01)
    cli("report", tmp_path / "out.zarr", tmp_path / "page.html")
    assert "Before and after cleaning" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize("method", ["angular", "fresnel"])
def test_autofocus_passes_on_the_field_in_focus(tmp_path, method):
    images = np.array([in_line_hologram((96, 100), [(40, 50)], 3, distance, 0.5, 2) for distance in (300, 500)])
    labelled(tmp_path, images, t=[5, 6], y=2.0 * np.arange(96), x=2.0 * np.arange(100))
    options = {"wavelength": 0.5, "method": method}
    steps = [{"autofocus": {"distances": [200, 700], "region": [[10, 90], [10, 90]], **options}}, {"save": "sharp"}]
    got, focus = opened(tmp_path, steps), xr.open_zarr(tmp_path / "out.zarr", group="focus")
    expected = fd.autofocus(images, (200, 700), spacing=2, region=np.s_[10:90, 10:90], **options)
    for name in ("distance", "distances", "sharpness"):
        np.testing.assert_allclose(focus[name], getattr(expected, name), rtol=1e-6)
    np.testing.assert_allclose(got.sharp, fd.propagate(images, focus.distance.values, spacing=2, **options), atol=1e-9)
    assert list(focus.t) == [5, 6]
    assert ("x" in got.coords) == (method == "angular")
    if method == "fresnel":
        np.testing.assert_allclose(focus.spacing.sel(axis="x"), 2 * np.hypot(1, focus.distance / 800))
    cli("report", tmp_path / "out.zarr", tmp_path / "page.html")


@pytest.mark.parametrize(
    ("steps", "axes", "words"),
    [
        ([{"crop": [[0, 40], [0, 4]]}], [1, 2], "outside the 16"),
        ([{"crop": [0, 4]}], [1, 2], "for each of: y, x"),
        ([{"crop": {"z": [0, 4]}}], [1, 2], "not among input.axes"),
        (["crop"], [1, 2], "required"),
        ([{"highpass": 0}], [1, 2], "greater than 0"),
        ([{"highpass": 500}], [1, 2], "at most 20"),
        ([{"divide": "none.png"}], [1, 2], "neither a file nor a store"),
        ([{"divide": "small.npy"}], [1, 2], r"shape \(4, 4\)"),
        ([{"divide": "black.npy"}], [1, 2], "only zeros"),
        ([{"divide": "pages.npy"}], [1, 2], r"shape \(5, 16, 20\), which does not fit"),
        ([{"find_chirps": {"mask": "small.npy"}}], [1, 2], r"shape \(4, 4\)"),
        ([{"find_chirps": {"mask": "black.npy"}}], [1, 2], "black all over"),
        ([{"find_chirps": {"mask": "auto"}}], [2], "for images"),
        ([{"find_chirps": {"shared": "y"}}], [1, 2], "an axis of the image"),
        ([{"propagate": {"distance": 1, "wavelength": 1}}], [1, 2], "pixel size is unknown"),
        ([{"propagate": {"distance": 1, **LIGHT}}], [2], "for images"),
        (["log", {"propagate": {"distance": 1, **LIGHT}}], [1, 2], "Put exp before"),
        ([{"autofocus": {"distances": [2, 1], **LIGHT}}], [1, 2], "low below high"),
        ([{"lct": {"matrix": [[1, 1], [1, 1]]}}], [2], "A D - B C = 0"),
    ],
)
def test_refusals(tmp_path, steps, axes, words):
    store(tmp_path / "in.zarr", np.ones((2, 16, 20)))
    for name, values in {"small": np.ones((4, 4)), "black": np.zeros((16, 20)), "pages": np.ones((5, 16, 20))}.items():
        np.save(tmp_path / name, values)
    with pytest.raises(fd.InputError, match=words):
        fd.run(written(tmp_path / "flow.yaml", workflow(tmp_path, [*steps, {"save": "out"}], axes=axes)))
    assert not (tmp_path / "out.zarr").exists()
