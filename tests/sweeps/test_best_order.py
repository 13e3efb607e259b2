"""Test `best_order` and `best_order2`, against known orders and a plain search of the sharpness."""

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import xarray as xr
from PIL import Image

import frft_dask as fd
from tests.oracles import grid, noise, pulse, rings
from tests.scenes import smeared_lines, under_fringes


def order_of(k):
    return 1 + 2 / np.pi * np.arctan(k)


def sharpness(lines, order):
    n = lines.shape[-1]
    return np.sum(
        np.abs(np.fft.fft(lines * np.exp(-1j * np.pi * np.tan((order - 1) * np.pi / 2) * grid(n) ** 2), 2 * n)) ** 4
    )


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("seed", range(4))
def test_lines_that_share_a_smear(seed):
    lines, truth = smeared_lines(seed)
    found = fd.best_order(lines.T, axis=0, shared=1)
    top = scipy.optimize.minimize_scalar(
        lambda a: -sharpness(lines, a), bounds=truth + np.array([-2e-3, 2e-3]), options={"xatol": 1e-8}
    )
    assert found.order.shape == found.rate.shape == found.gain_db.shape == (32,)
    np.testing.assert_allclose(found.order, truth, atol=5e-4)
    np.testing.assert_allclose(found.order, top.x, atol=2e-5)
    median = np.median([sharpness(lines, order) for order in np.linspace(0.5, 1.5, 51)])
    np.testing.assert_allclose(found.gain_db, 10 * np.log10(-top.fun / median), atol=0.02)


@pytest.mark.parametrize("name", ["sar_1.npy", "sar_2.npy"])
def test_the_rate_of_real_radar_follows_any_smear(data, name):
    lines, smears = np.load(data / "signals" / name), np.array([0, 0.05, -0.2, 0.4, -0.7, 0.9])
    n = lines.shape[1]
    found = fd.best_order(lines * np.exp(1j * np.pi * smears[:, None, None] * grid(n) ** 2), shared=1).rate[:, 0] * n
    assert abs(found[0]) < 0.01
    np.testing.assert_allclose(found - found[0], smears, atol=1e-4)


@pytest.mark.parametrize("name", ["camera.png", "astronaut.png", "moon.png", "text.png", "fir.png", "hologram.jpg"])
def test_fringes_over_a_photograph(data, name):
    frames, truth = under_fringes(
        np.asarray(Image.open(data / "images" / name).convert("L"))[:512, :512], seed=1, count=4
    )
    np.testing.assert_allclose(fd.best_order2(frames).order, truth, atol=5e-4)


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("k", [(0.3, 0.6), (0.5, -0.2), (-0.4, -0.7)])
@pytest.mark.parametrize("is_real", [False, True])
def test_an_images_orders_bring_it_into_focus(k, is_real):
    image = rings((90, 120), k, (40, 70)) + 0.3 * noise((90, 120))
    found = fd.best_order2(image.real if is_real else image, spacing=(2, 0.5))
    expected = np.array(k) * (np.sign(k[0]) if is_real else 1)
    np.testing.assert_allclose(found.order, order_of(expected), atol=2e-3)
    np.testing.assert_allclose(found.rate, expected / (90 * 2**2, 120 * 0.5**2), rtol=0.02)


@pytest.mark.parametrize("k", [-0.3, 0.25])
def test_a_real_signal_gets_the_sign_of_its_positive_frequencies(k):
    found = fd.best_order(1e4 + pulse(1000, k / 1000, 0.25).real, sample_rate=50)
    assert found.rate == pytest.approx(k * 50**2 / 1000, rel=1e-3)


@pytest.mark.parametrize("order", [-0.1, 0.05, 2.3])
def test_a_defocused_picture_is_sharp_near_order_0(order):
    points = np.exp(-(((np.arange(400) - np.array([[150], [190], [260]])) / 1.5) ** 2)).sum(axis=0)
    assert fd.best_order(fd.ifrft(points, order), (order - 0.33, order + 0.4)).order == pytest.approx(order, abs=3e-4)


def test_there_is_no_order_at_an_end_of_the_range_or_in_a_blank():
    x = np.array(
        [pulse(256, k / 256) * scale for k, scale in ((0.9, 1), (0.1, 0), (0.1, np.nan), (0.1, 1e30), (0.1, 1e-30))],
        "c8",
    )
    x[3, 200:] = np.nan
    found = fd.best_order(x, (0.8, 1.2))
    np.testing.assert_allclose(found.order, [np.nan] * 3 + [order_of(0.1)] * 2, atol=1e-5)
    assert np.isnan(found.rate[:3]).all() and np.isnan(found.gain_db[:3]).all()
    assert np.isnan(fd.frft(x, found.order)[:3]).all()


def test_a_top_just_inside_the_range_is_found():
    assert fd.best_order(pulse(256, 0.3 / 256), (0.5, order_of(0.3) + 1e-3)).order == pytest.approx(
        order_of(0.3), abs=1e-5
    )


def test_labelled_lazy_data_comes_into_focus():
    k = np.array([[0.2, -0.5], [0.7, 0.1], [-0.3, 0.4]])
    images = da.from_array(np.array([[rings((40, 48), pair)] * 2 for pair in k]), (2, 1, 20, 24))
    data = xr.DataArray(images, {"t": [3, 4, 5]}, ("t", "c", "y", "x"))
    found = fd.best_order2(data, axes=("y", "x"), shared="c")
    assert found.order.dims == ("t", "c", "axis") and isinstance(found.order.data, da.Array)
    np.testing.assert_allclose(found.order, np.stack([order_of(k)] * 2, axis=1), atol=1e-5)
    assert (abs(fd.frft2(data, found.order, ("y", "x"))).max(("y", "x")) > 0.7 * (40 * 48) ** 0.5).all()


def test_every_small_shape_and_an_empty_batch():
    for n in range(1, 12):
        assert fd.best_order(noise((3, n))).order.shape == (3,)
        assert fd.best_order2(np.arange(3 * n).reshape(n, 3) % 5).order.shape == (2,)
    assert fd.best_order(np.zeros((0, 5, 8)), shared=1).order.shape == (0, 5)


@pytest.mark.parametrize("orders", [0.5, (1.5, 0.5), (0, np.nan), np.linspace(0, 1, 5), "all", (-3, 3)])
def test_a_bad_range_is_refused(orders):
    with pytest.raises(fd.InputError, match="range"):
        fd.best_order(noise(16), orders)
