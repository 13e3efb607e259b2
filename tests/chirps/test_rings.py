"""Test the search on rings as real images hold them: local, many, imperfect, tilted, or not there at all."""

import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
from PIL import Image

import frft_dask as fd
from tests.oracles import noise, rings
from tests.scenes import ellipses, in_line_hologram, reframed, round_things, specks


@pytest.fixture
def grey(data):
    return lambda name: np.asarray(Image.open(data / "images" / name).convert("L"), np.float32)


def misses(found, centres):
    """Return the distance from each true centre to the nearest that was found."""
    return np.nanmin(np.linalg.norm(found.center[:, None] - np.array(centres), axis=-1), axis=0)


@pytest.mark.parametrize("name", ["camera.png", "astronaut.png", "text.png", "moon.png", "phantom.png"])
def test_pictures_without_rings_stay(data, name):
    picture = np.atleast_3d(Image.open(data / "images" / name))
    for options in ({"max_chirps": 5}, {"shared": 2, "curved": True}):
        assert np.abs(fd.remove_chirps2(picture, (0, 1), **options)[0] - picture).max() <= 1


def test_a_wave_at_the_highest_frequency_is_not_taken_for_a_huge_one(data):
    """Its samples may all lie near its zeros, and then fit any amplitude."""
    y, x = np.indices((128, 160))
    wave = 100 + 10 * np.cos(np.pi * (x + 0.2 + 2e-4 * ((y - 60) ** 2 + (x - 70) ** 2))) + noise(y.shape).real
    np.testing.assert_allclose(fd.find_chirps2(wave, max_chirps=3).amplitude, [10, np.nan, np.nan], rtol=0.02)
    colours = np.asarray(Image.open(data / "images/newton_centred.jpg"))
    assert 40 < np.nanmax(fd.find_chirps2(colours, (0, 1), max_chirps=3).amplitude) < 128


@pytest.mark.parametrize("binning", [1, 3])
def test_two_particles_come_before_the_fringes_of_the_camera(grey, binning):
    image = np.asarray(Image.fromarray(grey("two_particles.png")).reduce(binning))
    cleaned, found = fd.remove_chirps2(image, spacing=binning, max_chirps=2)
    assert (np.linalg.norm(found.center + (binning - 1) / 2 - [(482, 376.2), (485, 908)], axis=1) <= 2).all()
    around = np.s_[330 // binning : 630 // binning, 230 // binning : 530 // binning]
    assert cleaned[around].std() < 0.5 * image[around].std()


@pytest.mark.parametrize("seed", range(4))
def test_each_real_particle_has_one_row(grey, seed):
    """Both spheres' rings come in zones of different rates, among larger and fainter fringes."""
    image, centres = reframed(grey("two_particles_later.png"), [(686, 582), (747, 885)], seed)
    options = {"curved": True, "min_rate": None} if seed % 2 else {}
    rows = fd.find_chirps2(image, max_chirps=2 + seed // 2, **options).center
    assert (np.linalg.norm(rows[:, None] - centres, axis=-1) < 6).sum(axis=0).tolist() == [1, 1]


def test_zones_about_one_centre_have_one_row_and_are_all_removed():
    hiss, square = noise((240, 240)).real, np.square(np.indices((240, 240)) - 110).sum(axis=0)
    inner, outer = (np.cos(np.pi * rate * square) * np.exp(-rate * square / 8) for rate in (4e-3, 1.5e-3))
    cleaned, found = fd.remove_chirps2(hiss + 30 * inner + 10 * outer, max_chirps=2)
    np.testing.assert_allclose(found.rate[:, 0], [4e-3, np.nan], rtol=0.02)
    assert (cleaned - hiss).std() < 0.05 * (30 * inner + 10 * outer).std()


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("degrees", [0, 45, 110])
def test_the_depth_of_an_elongated_particle_is_that_of_its_larger_rate(degrees, curved):
    fade = np.exp(-np.square(np.indices((160, 160)) - 80).sum(axis=0) / 3000)
    image = fade * ellipses(fade.shape, (2e-3, 1.5e-3), degrees, (80, 80)) + noise(fade.shape).real
    assert fd.find_chirps2(image, wavelength=0.5, curved=curved).distance == pytest.approx(1 / (0.5 * 2e-3), rel=0.01)


@pytest.mark.parametrize("mask", [None, "auto"])
@pytest.mark.parametrize(
    ("name", "rate", "centre", "within"),
    [("newton_centred.jpg", 1.72e-4, (447, 335), 20), ("newton_aside.jpg", 8e-5, (802, 24), 40)],
)
def test_newtons_rings_through_an_eyepiece(grey, name, rate, centre, within, mask):
    image = grey(name)
    cleaned, found = fd.remove_chirps2(image, max_chirps=3, mask=mask)
    assert np.isfinite(found.amplitude).sum() == 1
    np.testing.assert_allclose(found.rate[0], rate, rtol=0.12)
    assert misses(found, [centre]) <= within
    assert np.abs(cleaned - image)[image < 30].max() <= 1
    before, after = (each - scipy.ndimage.gaussian_filter(each, 12) for each in (image, cleaned))
    inner = scipy.ndimage.binary_erosion(image > 110, iterations=40)
    assert after[inner].std() < 0.6 * before[inner].std()


def test_rings_that_cover_a_dark_surround_too_are_removed_there(grey):
    scene = round_things(grey("camera.png"), 1)[0]
    cleaned, _ = fd.remove_chirps2(scene + rings(scene.shape, (0.3, 0.4), amplitude=8).real)
    assert (cleaned - scene).std() < 0.1


def test_two_hundred_specks_of_dust(grey):
    dust, centres = specks((2048, 2048), 200, 0)
    found = fd.find_chirps2(np.pad(grey("moon.png"), (0, 1536), "symmetric") + dust, max_chirps=200)
    assert np.mean(misses(found, centres) <= 2) >= 0.95


def test_the_strongest_of_many_comes_first(grey):
    y, x = np.indices((512, 512))
    centres = [(row, column) for row in (90, 256, 420) for column in (90, 256, 420)]
    image = grey("moon.png")
    for (row, column), amplitude in zip(centres, [8, 9, 10, 8, 9, 10, 30, 8, 9], strict=True):
        square = (y - row) ** 2 + (x - column) ** 2
        image = image + amplitude * np.cos(3e-3 * np.pi * square) * np.exp(-square / 1800)
    assert misses(fd.find_chirps2(image), centres[6:7]) < 0.5


def test_particles_give_their_places_and_their_distance():
    centres = [(70.3, 80), (180, 120.6), (90, 200)]
    hologram = in_line_hologram((256, 280), centres, 2.5, 2400, 0.5, 2) + 0.02 * noise((256, 280)).real
    found = fd.find_chirps2(hologram, spacing=2, max_chirps=5, wavelength=0.5)
    assert np.isfinite(found.amplitude).sum() == 3
    assert misses(found, 2 * np.array(centres)).max() < 1
    np.testing.assert_allclose(found.distance, [2400] * 3 + [np.nan] * 2, rtol=0.01)
    np.testing.assert_allclose(found.to_pandas().distance, 2400, rtol=0.01)
    assert fd.find_chirps2(hologram).distance is found.removed is None


@pytest.mark.parametrize(("rate", "degrees"), [(1e-5, 120), (1e-5, 10), (3e-5, 225)])
def test_nearly_straight_fringes(grey, rate, degrees):
    centre = 256 + np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))]) / (14 * rate)
    fringes = ellipses((512, 512), (rate, rate), 0, centre, 10)
    assert (fd.remove_chirps2(grey("camera.png") + fringes)[0] - grey("camera.png")).std() < 0.5


@pytest.mark.parametrize(("excess", "degrees"), [(0.01, 45), (0.1, 160), (0.3, 90), (0.5, 45), (0.5, 110)])
def test_tilted_ellipses(grey, excess, degrees):
    photograph, rates = grey("camera.png"), (5e-4 * (1 + excess), 5e-4)
    image = (photograph + ellipses((512, 512), rates, degrees, (230, 280))).astype(np.float32)
    cleaned, found = fd.remove_chirps2(image, curved=True)
    assert (cleaned - photograph).std() < 0.2
    np.testing.assert_allclose(found.principal_rates[0], rates, rtol=1e-3)
    assert np.degrees(found.angle[0]) == pytest.approx(degrees, abs=1)
    assert misses(found, [(230, 280)]) < 0.1


@pytest.mark.parametrize("seed", range(6))
def test_a_ring_that_few_pixels_show_is_not_corrected_wildly(seed):
    """The last ring barely touches a corner, and others lie mostly under the mask."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((200, 200))
    radius = np.hypot(y - rng.uniform(-200, 100), x - rng.uniform(0, 200))
    image = 20 * (1 + np.sin(radius / 25)) * np.cos(np.pi * 4e-4 * radius**2) * np.exp(-radius / 300)
    image += 3 * noise(y.shape, seed).real
    mask = np.abs(radius - np.median(radius)) > 12
    cleaned, found = fd.remove_chirps2(image, mask=mask, curved=seed % 2 == 0, cautious=False)
    assert np.isfinite(found.amplitude).all()
    assert np.abs(cleaned).max() <= 1.2 * np.abs(image).max()


def test_tilted_lines_are_a_chirp_only_with_curved():
    scene = noise((200, 240)).real
    cleaned, found = fd.remove_chirps2(scene + ellipses(scene.shape, (1e-3, 0), 30, (60, 50), 5), curved=True)
    assert (cleaned - scene).std() < 0.05
    assert np.degrees(found.angle[0]) == pytest.approx(30, abs=0.1)
    assert fd.find_chirps2(scene).angle is None


def test_angles_and_rates_are_in_the_units_of_the_spacing():
    image = ellipses((160, 160), (2e-3, 1.5e-3), 25, (70, 90))[::2]
    found = fd.find_chirps2(image, spacing=(2, 1), curved=True)
    np.testing.assert_allclose(found.principal_rates[0], (2e-3, 1.5e-3), rtol=1e-6)
    np.testing.assert_allclose([np.degrees(found.angle[0]), *found.center[0]], [25, 70, 90], rtol=1e-6)


def test_curved_leaves_plain_rings_as_they_are():
    images = rings((96, 128), (0.4, 0.7), (40, 70)).real + noise((12, 96, 128)).real
    plain, curved = fd.find_chirps2(images), fd.find_chirps2(images, curved=True)
    assert np.abs(curved.rate - plain.rate).max() < 0.5 * plain.rate.std(axis=0).min()


def test_a_sphere_gives_the_rate_at_its_centre():
    y, x = np.indices((300, 300))
    field = np.exp(2j * np.pi * np.sqrt((y - 120) ** 2 + (x - 170) ** 2 + 900**2) / 1.6)
    cleaned, found = fd.remove_chirps2(field + 0.1 * noise(y.shape), curved=True)
    np.testing.assert_allclose(found.rate[0], 1 / (1.6 * 900), rtol=1e-3)
    assert (cleaned - 0.1 * noise(y.shape)).std() < 0.02


def test_thon_rings(data):
    spectrum = np.log(np.fromfile(data / "images/thon.mrc", "<f4", offset=1024).reshape(512, 512))
    found = fd.find_chirps2(spectrum, spacing=1 / (512 * 1.39955), curved=True)
    np.testing.assert_allclose(found.principal_rates[0] / (2 * 0.025079), (10865, 10571), rtol=0.01)
    assert np.degrees(found.angle[0]) == pytest.approx(79.1, abs=10)


def test_shared_rings_in_a_colour_photograph(data):
    photograph = np.asarray(Image.open(data / "images/astronaut.png"))[..., :3]
    amplitudes = np.array([3, 3 * np.exp(1j), 0.05])
    spoiled = (photograph + (rings((512, 512), (0.3, 0.6))[..., None] * amplitudes).real).astype(np.float32)
    cleaned, found = fd.remove_chirps2(spoiled, (0, 1), shared=-1)
    assert (cleaned - photograph).std(axis=(0, 1)).max() < 0.1
    np.testing.assert_allclose((found.amplitude * np.exp(1j * found.phase))[:, 0], amplitudes, atol=0.03)
    assert (found.center == found.center[0]).all()
    assert found.snr_db[2] < found.snr_db[0] - 20


@pytest.mark.parametrize("mode", ["subtract", "notch"])
@pytest.mark.parametrize("real", [False, True])
def test_masked_pixels_are_neither_fitted_nor_changed(mode, real):
    pattern, hiss = rings((128, 160), (0.4, 0.5), (50, 70), 10), noise((128, 160))
    pattern, hiss = (pattern.real, hiss.real) if real else (pattern, hiss)
    mask = np.random.default_rng(0).random(hiss.shape) > 0.03
    mask[20:60, 30:90] = False
    image = np.where(mask, pattern + hiss, 1e6)
    image[25, 40] = np.nan
    cleaned, found = fd.remove_chirps2(image, mask=mask, mode=mode)
    np.testing.assert_array_equal(cleaned[~mask], image[~mask])
    assert misses(found, [(50, 70)]) < 0.05
    assert (cleaned - hiss)[mask].std() < (0.01 if mode == "subtract" else 0.7) * pattern.std()


def test_masks_and_shared_axes_in_every_kind_of_array():
    x = (rings((64, 80), (0.4, 0.5), amplitude=5).real[:, None, :, None] + noise((64, 2, 80, 3)).real).copy()
    x[:9, 0, :30, 1], x[:, 1, :, 2] = np.nan, 0
    cleaned, found = fd.remove_chirps2(x, (0, 2), mask=np.isfinite(x), shared=3, curved=True)
    assert np.isnan(cleaned).sum() == 270
    assert np.nanstd(cleaned[..., :2]) < 0.75
    np.testing.assert_allclose(found.amplitude[..., 0], [[5, 5, 5], [5, 5, np.nan]], rtol=0.02)
    labelled = xr.DataArray(da.from_array(x, (20, 1, 50, 1)), dims=("y", "t", "x", "colour"))
    mask = np.isfinite(labelled).transpose("t", "colour", "x", "y")
    lazy, lazy_found = fd.remove_chirps2(labelled, ("y", "x"), mask=mask, shared="colour", curved=True)
    np.testing.assert_array_equal(lazy, cleaned)
    np.testing.assert_array_equal(lazy_found.principal_rates, found.principal_rates)
    assert lazy_found.principal_rates.dims == ("t", "colour", "chirp", "principal")
    one = np.isfinite(x[:, 0, :, 1])
    np.testing.assert_array_equal(
        fd.find_chirps2(labelled.data, (0, 2), mask=one).rate, fd.find_chirps2(x, (0, 2), mask=one).rate
    )


def test_a_mask_with_little_or_nothing_in_it():
    image = rings((64, 64), (0.5, 0.5)).real
    for mask in (np.zeros((64, 64)), np.eye(64), np.indices((64, 64)).sum(axis=0) % 2):
        assert np.isnan(fd.find_chirps2(image, mask=mask).amplitude).all()


def test_a_known_rate():
    image = (
        noise((128, 128)).real + rings((128, 128), (0.4, 0.4)).real + 3 * rings((128, 128), (0.9, 0.9), (30, 30)).real
    )
    np.testing.assert_allclose(fd.find_chirps2(image, rates=(0.4 / 128,) * 2).rate, 0.4 / 128, rtol=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mask": np.ones((16, 15))}, r"shape \(16, 15\).*Give one of the shape \(16, 16\)"),
        ({"mask": "mask.png"}, "or 'auto'"),
        ({"mask": np.full((16, 16), "a")}, "true where pixels count"),
        ({"shared": -1}, "an axis of the image"),
        ({"shared": "colour"}, "no axis 'colour'"),
        ({"wavelength": -1}, "wavelength is -1"),
        ({"curved": 1}, "True or False"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(fd.InputError, match=words):
        fd.find_chirps2(np.zeros((3, 16, 16)), **options)
