"""Test the search for chirps in images, on known rings, photographs and noise."""

import numpy as np
import pytest
from PIL import Image

import frft_dask as fd
from tests.oracles import noise, psnr, rings

PHOTOGRAPHS = ["camera.png", "astronaut.png", "text.png"]


def grey(data, name):
    return np.asarray(Image.open(data / "images" / name).convert("L"))


@pytest.mark.parametrize("name", [*PHOTOGRAPHS, "hologram.jpg"])
@pytest.mark.parametrize("amplitude", [4, 10, 30])
def test_a_chirp_on_a_photograph(data, name, amplitude):
    photo = grey(data, name)
    spoiled = (photo + rings(photo.shape, (0.3, 0.6), amplitude=amplitude).real).astype(np.float32)
    cleaned, found = fd.remove_chirps2(spoiled)
    np.testing.assert_allclose(found.rate[0] * photo.shape, (0.3, 0.6), rtol=0.005)
    assert psnr(cleaned, photo) >= 50
    if amplitude == 30:
        assert psnr(fd.remove_chirps2(spoiled, mode="notch")[0], photo) >= psnr(spoiled, photo) + 6


@pytest.mark.parametrize("name", PHOTOGRAPHS)
def test_a_photograph_alone_is_left_alone(data, name):
    photo = np.atleast_3d(Image.open(data / "images" / name))
    cleaned, _ = fd.remove_chirps2(photo, axes=(0, 1), max_chirps=3)
    assert psnr(cleaned, photo) > 50


def test_hologram(data):
    found = fd.find_chirps2(grey(data, "hologram.jpg"))
    assert np.hypot(*(found.center[0] - (283.9, 256.6))) <= 1.5
    assert ((2 / found.rate > 2200) & (2 / found.rate < 2700)).all()


@pytest.mark.parametrize("search", ["fast", "exhaustive"])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("k", [(0.3, 0.6), (0.5, -0.2), (-0.4, -1.3)])
def test_exact_without_noise(search, real, k):
    shape, center, spacing = np.array([75, 96]), np.array([30.5, 55.2]), np.array([2.0, 0.5])
    x = rings(shape, k, center, 3, 0.4)
    found = fd.find_chirps2(x.real + 9 if real else x, spacing=spacing, max_chirps=2, search=search)
    sign = np.sign(k[0]) if real else 1
    assert np.isnan(found.amplitude[1])
    np.testing.assert_allclose(found.rate[0], sign * np.divide(k, shape) / spacing**2, rtol=1e-6)
    np.testing.assert_allclose(found.center[0], center * spacing, rtol=1e-6)
    np.testing.assert_allclose(found.frequency[0], found.rate[0] * (shape // 2 - center) * spacing, rtol=1e-5)
    middle = x[shape[0] // 2, shape[1] // 2]
    np.testing.assert_allclose(found.amplitude[0] * np.exp(1j * sign * found.phase[0]), middle, rtol=1e-6)
    if not real and abs(k[1]) < 1:
        peak = np.abs(fd.frft2(x, found.order[0], method="polyphase")).argmax()
        assert np.abs(np.unravel_index(peak, shape) - found.position[0]).max() <= 0.6


@pytest.mark.parametrize("fade", [lambda r: np.exp(-(r**2)), lambda r: 1 / (1 + 2 * r**2), lambda r: np.exp(-1.5 * r)])
def test_fading_rings_in_uneven_light(fade):
    y, x = np.indices((240, 300))
    scene = 90 + 0.3 * x + 40 * np.cos(y / 90) + 3 * noise(y.shape).real
    pattern = 40 * fade(np.hypot(y - 80, x - 190) / 70) * rings(y.shape, (0.5, 0.625), (80, 190), phase=1).real
    cleaned, found = fd.remove_chirps2(np.rint(scene + pattern).astype(np.uint8), max_chirps=3)
    assert cleaned.dtype == np.float32
    assert np.isfinite(found.amplitude).sum() == 1
    assert np.abs(found.center[0] - (80, 190)).max() < 0.2
    assert np.linalg.norm(cleaned - scene) < 0.1 * np.linalg.norm(pattern)


def test_two_patterns_and_a_grating_that_stays():
    kept = 20 * np.cos(0.9 * np.arange(200) + 0.4 * np.arange(160)[:, None]) + noise((160, 200)).real
    both = rings(kept.shape, (0.3, 0.4), (60, 70), 9).real + rings(kept.shape, (0.6, -0.5), (90, 120), 3).real
    cleaned, found = fd.remove_chirps2(kept + both, max_chirps=3)
    np.testing.assert_allclose(found.amplitude, [9, 3, np.nan], rtol=0.02)
    assert np.linalg.norm(cleaned - kept) < 0.02 * np.linalg.norm(both)


@pytest.mark.parametrize("real", [False, True])
def test_noise_alone(real):
    x = noise((100, 48, 64), 2, np.complex64)
    assert np.isfinite(fd.find_chirps2(x.real if real else x, false_alarm=0.02).amplitude).mean() <= 0.04


def test_silence_nan_and_small_images():
    x = np.stack([np.zeros((32, 32)), np.ones((32, 32)), *[rings((32, 32), (0.5, 0.5)).real] * 2])
    x[2, 3, 4] = np.nan
    assert list(np.isfinite(fd.find_chirps2(x).amplitude[:, 0])) == [False, False, False, True]
    for shape in [(1, 1), (1, 40), (8, 8), (9, 200)]:
        for image in (noise(shape).real, np.eye(*shape), np.indices(shape)[1] % 2):
            assert fd.find_chirps2(image).rate.shape == (1, 2)
