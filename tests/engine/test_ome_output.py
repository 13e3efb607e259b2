"""What a viewer is told of a result whose input is OME-Zarr."""

import numpy as np
import pytest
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
    steps = [median, {"divide": "background"}, {"highpass": 1}, {"save": {"name": "even", "merge_tiles": True}}]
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
