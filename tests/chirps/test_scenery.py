"""Check that patterns which belong to the scene are listed and shown, but not removed.

The scorecard has the rates over many images.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import frft_dask as fd
from tests.scenes import RINGED, ellipses, in_line_hologram, in_perspective, ringed_subject
from tests.support import cli, store, workflow


def facade():
    """Return soft blinds in perspective: straight lines whose frequency doubles from one side to the other."""
    x = np.arange(256)
    return 128 + 40 * np.cos(2 * np.pi * (0.06 * x + 1.2e-4 * x**2)) + np.random.default_rng(0).normal(0, 2, (200, 256))


def test_no_building_changes(data):
    paths = sorted((data / "buildings").glob("*.png"))
    assert len(paths) == 25
    for path in paths:
        photo = np.asarray(Image.open(path).convert("L"))
        np.testing.assert_array_equal(fd.remove_chirps2(photo, curved=True)[0], photo, path.name)


@pytest.mark.parametrize("kind", ["a brick wall", "a chessboard", "a resolution target"])
def test_what_is_built_stays(kind):
    images = np.array([in_perspective(kind, seed) for seed in range(2)])
    cleaned, found = fd.remove_chirps2(images, curved=True)
    np.testing.assert_array_equal(cleaned, images)
    assert not found.removed.any()


@pytest.mark.parametrize("mode", ["subtract", "notch"])
def test_scenery_is_listed_and_goes_only_on_request(mode):
    cleaned, found = fd.remove_chirps2(facade(), mode=mode)
    np.testing.assert_array_equal(cleaned, facade())
    assert found.rate[0, 1] == pytest.approx(2.4e-4, rel=0.01) and found.removed.tolist() == [False]
    cleaned, found = fd.remove_chirps2(facade(), mode=mode, cautious=False)
    assert cleaned.std() < 0.7 * facade().std() and found.removed.tolist() == [True]


def test_scenery_takes_no_room_from_weaker_rings():
    rings = ellipses((200, 256), (1e-3, 1e-3), 0, (90, 120), 10)
    for room, removed in ((1, [True]), (3, [True, False, False])):
        cleaned, found = fd.remove_chirps2(facade() + rings, max_chirps=room)
        assert found.removed.tolist() == removed
        assert (cleaned - facade()).std() < 0.05 * rings.std()


def test_clean_says_what_it_left(tmp_path):
    Image.fromarray(facade().round().astype(np.uint8)).save(photo := tmp_path / "facade.png")
    said = cli("clean", photo, "--out", tmp_path / "out")
    assert "not removed: 1 pattern. --all" in said
    assert (tmp_path / "out/cleaned/facade.png").read_bytes() == photo.read_bytes()
    assert pd.read_csv(tmp_path / "out/chirps.csv").removed.tolist() == [False]
    assert "no: part of the scene" in (tmp_path / "out/report.html").read_text()
    cli("clean", photo, "--out", tmp_path / "out", "--all", status=2)
    cli("clean", photo, "--out", tmp_path / "out", "--all", "--overwrite")
    assert np.std(Image.open(tmp_path / "out/cleaned/facade.png")) < 3


def test_a_workflow_gives_depths_in_the_unit_of_the_spacing(tmp_path):
    store(tmp_path / "in.zarr", in_line_hologram((200, 200), [(90, 110)], 2.5, 2400, 0.5, 2))
    steps = [{"remove_chirps": {"wavelength": 0.5}}]
    output = fd.run(workflow(tmp_path, steps, axes=[0, 1], spacing=2)).output
    found = xr.open_zarr(output, group="removed")
    assert found.removed.dtype == bool and found.removed.all()
    np.testing.assert_allclose(found.distance, 2400, rtol=0.01)
    assert found.distance.units == found.center.units


@pytest.mark.parametrize("name", ["powder.tif", "fir.png"])
def test_clean_copies_a_file_whose_subject_is_rings(data, tmp_path, name):
    fd.clean(path := data / "images" / name, tmp_path / "out", workers=1)
    assert (tmp_path / "out/cleaned" / name).read_bytes() == path.read_bytes()


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(RINGED)))
def test_rings_that_are_the_subject_stay(seed, kind):
    image = ringed_subject(kind, seed)
    cleaned, found = fd.remove_chirps2(image, curved=seed % 2 == 0)
    np.testing.assert_array_equal(cleaned, image)
    assert not found.removed.any()


def test_fringes_over_a_trees_rings_are_removed(data):
    tree = np.asarray(Image.open(data / "images/fir.png").convert("L"), np.float32)[200:650, 200:700]
    fringes = ellipses(tree.shape, (6e-4, 6e-4), 0, (120, 150), 15)
    cleaned, found = fd.remove_chirps2(tree + fringes, max_chirps=2)
    assert found.removed.tolist() == [True, False]
    assert (cleaned - tree).std() < 0.1 * fringes.std()


def test_fringes_that_a_cameras_gamma_has_bent_are_removed():
    light = 0.5 + ellipses((200, 200), (1e-3, 1e-3), 0, (90, 110), 0.4)
    image = 255 * light**0.45 + np.random.default_rng(0).normal(0, 2, light.shape)
    assert fd.remove_chirps2(image)[0].std() < 0.25 * image.std()
