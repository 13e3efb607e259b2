"""Test `propagate` against closed forms, and `autofocus` on synthetic and real holograms."""

import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
from PIL import Image

import frft_dask as fd
from frft_dask.optics import propagation
from tests.oracles import noise
from tests.scenes import in_line_hologram
from tests.support import arrays_of, store, workflow

LIGHT = {"wavelength": 0.5, "spacing": 2}


def gaussian_beam(y, x, waist, distance, wavelength):
    spread = 1 + 1j * distance * wavelength / (np.pi * waist**2)
    return np.exp(2j * np.pi * distance / wavelength - (y[:, None] ** 2 + x**2) / (waist**2 * spread)) / spread


def centred(n, step):
    return (np.arange(n) - n // 2) * step


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("distance", [0, 3000.1, -5000.2])
def test_a_gaussian_beam(distance):
    y, x = centred(192, 4), centred(251, 3)
    got = fd.propagate(gaussian_beam(y, x, 40, 0, 0.5), distance, wavelength=0.5, spacing=(4, 3))
    # The closed form leaves out the square of the beam's angle, 1.6e-5.
    np.testing.assert_allclose(got, gaussian_beam(y, x, 40, distance, 0.5), atol=2e-5)


def test_steep_and_evanescent_waves():
    x = np.arange(64) * 0.1
    for cycles, along in ((10, np.sqrt(4 - (10 / 6.4) ** 2)), (20, 1j * np.sqrt((20 / 6.4) ** 2 - 4))):
        wave = np.tile(np.exp(2j * np.pi * cycles * x / 6.4), (8, 1))
        got = fd.propagate(wave, 0.3, wavelength=0.5, spacing=0.1)
        np.testing.assert_allclose(got, wave * np.exp(2j * np.pi * along * 0.3), atol=1e-12)
    assert np.abs(fd.propagate(wave, -0.3, wavelength=0.5, spacing=0.1)).max() < 0.02


@pytest.mark.parametrize("distance", [800, 30_000, -90_000])
def test_a_gaussian_beam_that_outgrows_the_sensor(distance):
    start = xr.DataArray(gaussian_beam(centred(128, 2), centred(161, 2), 16, 0, 0.5), dims=("y", "x"))
    got = fd.propagate(start, distance, method="fresnel", **LIGHT)
    expected = np.abs(gaussian_beam(got.y.values, got.x.values, 16, distance, 0.5))
    magnified = float(np.diff(got.y)[0] * np.diff(got.x)[0]) / 4
    np.testing.assert_allclose(np.abs(got), expected * magnified**0.5, atol=1e-8)
    orders = 2 / np.pi * np.arctan(0.5 * distance / (4 * np.array([128, 161])))
    np.testing.assert_allclose(got, fd.frft2(start.values, orders), atol=1e-12)


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("method", ["angular", "fresnel"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 1e-5), (np.complex128, 1e-12)])
def test_a_round_trip(method, dtype, tolerance):
    x = noise((45, 3, 64), dtype=dtype)
    there = fd.propagate(x, 1e5, (0, 2), method=method, **LIGHT)
    assert there.dtype == dtype
    np.testing.assert_allclose(fd.propagate(there, -1e5, (0, 2), method=method, **LIGHT), x, atol=tolerance)


def test_a_cell_is_flattest_in_focus(data):
    field = np.load(data / "images/cell_field.npy")
    focus = fd.autofocus(field, (-5, 5), wavelength=0.647 / 1.333, spacing=0.139, measure="flat")
    assert focus.distance == pytest.approx(-0.88, abs=0.1)
    assert focus.distances[focus.sharpness.argmax()] == pytest.approx(-0.88, abs=0.2)


@pytest.mark.parametrize(("width", "distances"), [(3, (0.7, 1.5)), (30, (0.5, 2))])
def test_an_off_axis_hologram_of_a_die(data, width, distances):
    hologram = np.asarray(Image.open(data / "images/die.bmp").convert("L"), np.float32)
    hologram -= scipy.ndimage.gaussian_filter(hologram, width)
    options = {"wavelength": 632.8e-9, "spacing": 6.8e-6, "method": "fresnel", "region": [[260, 470], [400, 620]]}
    assert fd.autofocus(hologram, distances, **options).distance == pytest.approx(1.054, rel=0.1)


@pytest.mark.parametrize(("radius", "count", "distance"), [(2, 12, 900), (4, 6, 1500), (8, 3, 2600), (20, 1, 2100)])
def test_an_in_line_hologram(radius, count, distance):
    centres = np.random.default_rng(count).uniform(80, 240, (count, 2))
    hologram = in_line_hologram((320, 320), centres, radius, distance, 0.5, 2) + 0.02 * noise((320, 320)).real
    assert fd.autofocus(hologram.astype(np.float32), (400, 4000), **LIGHT).distance == pytest.approx(distance, rel=0.01)


def test_a_real_particle_is_sharpest_at_the_distance_that_its_rings_tell(data):
    hologram = np.asarray(Image.open(data / "images/hologram.jpg").convert("L"))
    rate = fd.find_chirps2(hologram, spacing=0.0851, curved=True).rate.mean()
    focus = fd.autofocus(hologram, (5, 40), wavelength=0.496, spacing=0.0851)
    assert focus.distance == pytest.approx(1 / (0.496 * rate), rel=0.05)


@pytest.mark.parametrize(
    ("part", "distances", "truth"),
    [
        (np.s_[:], (0, 30e-3), 13e-3),
        (np.s_[300:1000, 200:900], (5e-3, 25e-3), 13e-3),
        (np.s_[:], (3e-3, 10e-3), np.nan),
    ],
)
def test_a_real_in_line_hologram_is_not_focused_on_its_dust(data, part, distances, truth):
    hologram = np.asarray(Image.open(data / "images/inline.png"))[part]
    focus = fd.autofocus(hologram, distances, wavelength=630e-9, spacing=1e-6)
    assert focus.distance == pytest.approx(truth, rel=0.02, nan_ok=True)


@pytest.mark.parametrize("region", [None, [[60, 200], [60, 200]], [[100, 130], [120, 160]]])
def test_an_in_line_hologram_by_the_fresnel_method(region):
    hologram = in_line_hologram((256, 256), [(110, 140)], 3, 1500, 0.5, 2)
    focus = fd.autofocus(hologram, (700, 3000), method="fresnel", region=region, **LIGHT)
    assert focus.distance == pytest.approx(1500, rel=0.005)


@pytest.mark.parametrize("options", [{}, {"method": "fresnel"}, {"measure": "flat"}])
@pytest.mark.parametrize("mean", [0, 10])
def test_noise_and_blank_images_have_no_focus(options, mean):
    images = noise((5, 96, 96)).real
    images[0], images[1] = 0, scipy.ndimage.gaussian_filter(images[1], 3)
    assert np.isnan(fd.autofocus(mean + images, (400, 4000), **LIGHT, **options).distance).all()


@pytest.mark.parametrize("passing_light", [0, 1])
def test_a_focus_outside_the_range_is_not_reported_as_its_end(passing_light):
    field = gaussian_beam(centred(128, 2), centred(128, 2), 6, -900, 0.5) * np.exp(2j * np.pi * 900 / 0.5)
    ranges = [(400, 880), (920, 2000), (880, 920), (400, 2000)]
    distances = [fd.autofocus(passing_light - field, ends, **LIGHT).distance for ends in ranges]
    np.testing.assert_allclose(distances, [np.nan, np.nan, 900, 900], rtol=0.005)


@pytest.mark.parametrize("method", ["angular", "fresnel"])
@pytest.mark.parametrize("focused", [0, 1])
def test_the_step_passes_on_nan_where_there_is_no_focus_and_the_page_is_made(tmp_path, method, focused):
    holograms = [in_line_hologram((96, 96), [(40, 50)], 3, 500, 0.5, 2)] * focused
    store(tmp_path / "in.zarr", np.array([10 + noise((96, 96)).real, np.ones((96, 96)), *holograms]))
    steps = [{"autofocus": {"distances": [200, 700], "method": method, **LIGHT}}, {"save": "sharp"}]
    summary = fd.run(workflow(tmp_path, steps, axes=[1, 2]))
    assert any(note.endswith("no order or distance was found for them: 2.") for note in summary.notes)
    output = summary.output
    fd.report(output, tmp_path / "page.html")
    arrays = arrays_of(output)
    np.testing.assert_allclose(arrays["focus/distance"], [np.nan, np.nan, 500][: 2 + focused], rtol=0.01)
    assert np.isnan(arrays["sharp"][:2]).all() and np.isfinite(arrays["sharp"][2:]).all()
    assert "The focus curve" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize("mean", [0, 10])
def test_a_search_takes_one_forward_fft(monkeypatch, mean):
    directions, real = [], propagation.fft_in_place

    def counted(x, axes, inverse=False):
        directions.append(inverse)
        return real(x, axes, inverse)

    monkeypatch.setattr(propagation, "fft_in_place", counted)
    fd.autofocus(mean + noise((64, 64)), (1, 1000), **LIGHT)
    assert directions.count(False) == 1 and directions.count(True) > 27


@pytest.mark.parametrize("distances", [(1400, 1600), (100, 20000)])
def test_a_narrow_or_a_wide_range_in_an_image_of_odd_sides(distances):
    hologram = in_line_hologram((255, 301), [(100, 120), (160, 200)], 5, 1500, 0.5, 2)
    assert fd.autofocus(1e30 * hologram, distances, **LIGHT).distance == pytest.approx(1500, rel=0.003)


@pytest.mark.parametrize("method", ["angular", "fresnel"])
def test_each_image_of_a_lazy_stack_goes_to_its_own_focus(method):
    images = np.array([in_line_hologram((96, 96), [(40, 50)], 3, distance, 0.5, 2) for distance in (300, 500, 0.1)])
    images[2] = 1
    stack = xr.DataArray(da.from_array(images, (2, 50, 96)), {"t": [1, 2, 3]}, ("t", "y", "x"))
    focus, eager = (fd.autofocus(each, (200, 700), method=method, **LIGHT) for each in (stack, images))
    assert focus.sharpness.dims == ("t", "distances")
    assert isinstance(focus.distance.data, da.Array)
    np.testing.assert_array_equal(focus.distances, eager.distances)
    np.testing.assert_array_equal(focus.distance, eager.distance)
    assert np.isnan(eager.distance[2])
    sharp = fd.propagate(stack, focus.distance, method=method, **LIGHT)
    np.testing.assert_array_equal(sharp[1], fd.propagate(images[1], eager.distance[1], method=method, **LIGHT))
    assert np.isnan(sharp[2]).all()
    if method == "fresnel":
        np.testing.assert_allclose(sharp.x_spacing, 2 * np.hypot(1, eager.distance / (8 * 96)))


@pytest.mark.parametrize(
    ("call", "argument", "options", "words"),
    [
        (fd.propagate, np.nan, {}, "finite number"),
        (fd.propagate, 1j, {}, "finite number"),
        (fd.propagate, [1, 2, 3], {}, r"shape \(2,\)"),
        (fd.propagate, 1, {"wavelength": 0}, "wavelength is 0"),
        (fd.propagate, 1, {"method": "fresnl"}, "fresnel"),
        (fd.autofocus, 5, {}, r"\(low, high\)"),
        (fd.autofocus, (5, 1), {}, "low below high"),
        (fd.autofocus, (1, 5), {"measure": "edge"}, "edges"),
        (fd.autofocus, (1, 5), {"region": [[0, 8], [4, 40]]}, "within the 16 by 16"),
        (fd.autofocus, (1, 5), {"region": [0, 8]}, "whole numbers"),
    ],
)
def test_refusals(call, argument, options, words):
    with pytest.raises(fd.InputError, match=words):
        call(np.ones((2, 16, 16)), argument, **LIGHT | options)
