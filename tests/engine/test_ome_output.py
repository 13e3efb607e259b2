"""Check the metadata that a viewer finds in a result whose input is OME-Zarr."""

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from ome_zarr_models.common.omero import Omero
from ome_zarr_models.v05.image import Image

import frft_dask as fd
from tests.support import arrays_of, workflow

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
WINDOW = {"min": 0, "max": 4095, "start": 100, "end": 900}


@pytest.fixture
def movie(tmp_path):
    axes = [{"name": "t", "type": "time", "unit": "second"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    place = [{"type": "scale", "scale": [30, 1, 0.5, 0.25]}, {"type": "translation", "translation": [0, 0, 7, 9]}]
    channels = [{"label": "DAPI", "color": "0000FF", "window": WINDOW}, {"label": "GFP", "color": "00FF00"}]
    image = {"version": "0.4", "axes": axes, "datasets": [{"path": "0", "coordinateTransformations": place}]}
    attrs = {"multiscales": [image], "omero": {"channels": channels}}
    values = np.random.default_rng(0).integers(100, 900, (3, 2, 700, 1100), "u2")
    group = zarr.create_group(tmp_path / "in.zarr", attributes=attrs, zarr_format=2)
    group.create_array("0", data=values, chunks=(1, 1, 512, 512))
    return values


def described(flow):
    return Image.from_zarr(zarr.open_group(fd.run(flow).output, mode="r")).attributes.ome


def channels(ome):
    return Omero.model_validate(ome.omero).channels


def places(image):
    return [
        (scale.scale, shift.translation) for scale, shift in (each.coordinateTransformations for each in image.datasets)
    ]


def test_a_crop_gets_a_pyramid_at_its_place_with_the_channels_and_the_time_step(tmp_path, movie):
    flow = workflow(tmp_path, [{"crop": [[100, 400], [40, 1041]]}, {"save": "part"}], axes=["y", "x"])
    ome, got = described(flow), arrays_of(tmp_path / "out.zarr")
    assert [(each.label, each.color) for each in channels(ome)] == [("DAPI", "0000FF"), ("GFP", "00FF00")]
    assert (channels(ome)[0].window.end, ome.multiscales[0].axes[0].unit) == (900, "second")
    assert places(ome.multiscales[0]) == [
        ([30, 1, 0.5, 0.25], [0, 0, 57, 19]),
        ([30, 1, 1, 0.5], [0, 0, 57.25, 19.125]),
        ([30, 1, 2, 1], [0, 0, 57.75, 19.375]),
    ]
    part = np.pad(movie[..., 100:400, 40:1041], [(0, 0)] * 3 + [(0, 1)], "edge")
    np.testing.assert_array_equal(got["level_1/part"], np.rint(part.reshape(3, 2, 150, 2, 501, 2).mean(axis=(3, 5))))
    assert (got["level_2/part"].shape, got["level_2/part"].dtype) == ((3, 2, 75, 251), np.uint16)
    np.testing.assert_array_equal(fd.lazy(flow)["level_2/part"], got["level_2/part"])
    assert fd.verify(tmp_path / "out.zarr").sound


def test_a_quotient_its_background_and_one_channel(tmp_path, movie):
    median = {"reduce": {"name": "background", "along": "t", "statistic": "median"}}
    steps = [median, {"divide": "background"}, {"save": {"name": "even", "merge_tiles": True}}]
    ome = described(
        workflow(tmp_path, steps, axes=["y", "x"], select={"c": [1, 2]}, tiles={"size": 600, "overlap": 32})
    )
    assert [(each.name, len(each.axes), len(each.datasets)) for each in ome.multiscales] == [
        ("even", 4, 4),
        ("background", 3, 4),
    ]
    assert [(each.label, each.window.end) for each in channels(ome)] == [("GFP", 2)]


def test_a_growing_movie_keeps_its_levels(tmp_path, movie):
    first = fd.run(flow := workflow(tmp_path, [{"save": "all"}], axes=["y", "x"]))
    zarr.open_array(tmp_path / "in.zarr/0").append(movie[:1])
    assert fd.run(flow).units_skipped >= first.units_total // 2
    smallest = arrays_of(first.output)["level_3/all"]
    np.testing.assert_array_equal(smallest[3], smallest[0])


@pytest.fixture
def small(tmp_path, movie):
    """Cut the movie down to images that need no pyramid, and return its values."""
    zarr.open_array(tmp_path / "in.zarr/0").resize((3, 2, 16, 64))
    return movie[..., :16, :64]


MEDIAN = {"reduce": {"name": "background", "along": "t", "statistic": "median"}}
TURN = {"transform": {"order": 0.5}}
MAGNITUDE = {"save": {"name": "shown", "as": "magnitude"}}
FRESNEL = {"propagate": {"distance": 32, "wavelength": 0.5, "method": "fresnel"}}


def test_each_image_has_the_size_of_its_own_pixels_and_the_usual_names(tmp_path, small):
    before = [MEDIAN, {"crop": [[4, 12], [0, 32]]}, {"save": "part"}, FRESNEL, MAGNITUDE]
    after = [TURN, {"save": {"name": "turned", "as": "power"}}, {"crop": [[0, 4], [0, 4]]}]
    flow = workflow(tmp_path, [*before, *after, {"save": {"name": "corner", "as": "real"}}], axes=["y", "x"])
    images = {image.name: image for image in described(flow).multiscales}
    assert list(images) == ["part", "shown", "turned", "corner", "background"]
    assert {"".join(axis.name for axis in image.axes) for image in images.values()} == {"tcyx", "cyx"}
    # Fresnel's pixel is the input's, times the secant of the angle whose tangent is wavelength z / (n spacing^2).
    magnified = [step * np.hypot(1, 0.5 * 32 / (n * step**2)) for n, step in ((8, 0.5), (32, 0.25))]
    pixels = {"part": [0.5, 0.25], "background": [0.5, 0.25], "shown": magnified}
    for name, pixel in (pixels | {"turned": [8**-0.5, 32**-0.5], "corner": [1, 1]}).items():
        np.testing.assert_allclose(places(images[name])[0][0][-2:], pixel, err_msg=name)
        assert images[name].axes[-1].unit == ("micrometer" if name in pixels else None)
    got = arrays_of(tmp_path / "out.zarr")
    np.testing.assert_array_equal(got[images["background"].datasets[0].path], np.median(small, 0))
    assert xr.open_zarr(tmp_path / "out.zarr").part.dims == tuple("tcyx")


@pytest.mark.parametrize("steps", [[{"save": "plain"}, TURN], [TURN, {"crop": [[0, 4], [0, 4]]}]], ids=str)
def test_a_tiff_of_a_fractional_domain_has_no_pixel_size(tmp_path, small, steps):
    output = fd.run(workflow(tmp_path, [*steps, MAGNITUDE], axes=["y", "x"])).output
    fd.export(output, tmp_path / "shown.tif", name="shown")
    with tifffile.TiffFile(tmp_path / "shown.tif") as file:
        assert (file.pages[0].resolution, file.imagej_metadata) == ((1, 1), None)


@pytest.mark.parametrize(
    ("steps", "form", "window"),
    [
        ([{"divide": 2}], None, (50, 450)),
        ([{"subtract": 500}, {"multiply": -2}], "power", (0, 800**2)),
        ([MEDIAN, {"subtract": "background"}], None, (-800, 800)),
        ([TURN], "phase", (-np.pi, np.pi)),
        ([TURN], "magnitude", None),
        (["log"], None, None),
        ([MEDIAN, {"divide": "background"}, {"highpass": 1}], None, None),
    ],
)
def test_a_window_shows_the_data_or_is_left_to_the_viewer(tmp_path, small, steps, form, window):
    flow = workflow(tmp_path, [*steps, {"save": {"name": "shown", "as": form}}], axes=["y", "x"], select={"c": 0})
    ome, shown = described(flow), arrays_of(tmp_path / "out.zarr")["shown"]
    if window is None:
        assert not hasattr(ome, "omero")
    else:
        assert (channels(ome)[0].window.start, channels(ome)[0].window.end) == window
        assert window[0] - 1e-6 <= shown.min() < shown.max() <= window[1] + 1e-6


def test_an_array_with_one_axis_of_space_is_not_an_image(tmp_path, small):
    profile = {"reduce": {"name": "profile", "along": "y"}}
    assert [image.name for image in described(workflow(tmp_path, [profile, {"save": "all"}])).multiscales] == ["all"]


def test_channels_are_matched_by_their_names(tmp_path, small):
    xr.DataArray([3, 2], {"c": ["GFP", "DAPI"]}, "c", "gain").to_zarr(tmp_path / "gain.zarr", zarr_format=2)
    flow = workflow(tmp_path, [{"multiply": str(tmp_path / "gain.zarr")}, {"save": "even"}], axes=["y", "x"])
    np.testing.assert_array_equal(fd.lazy(flow)["even"], small * np.reshape([2, 3], (2, 1, 1)))
