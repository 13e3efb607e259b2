"""Test `sweep_peaks` and `sweep_peaks2`, against known chirps and particles, and against noise."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import frft_dask as fd
from tests.oracles import noise, pulse, rate_bound, rings
from tests.scenes import field_of_points

ORDERS, N = np.linspace(0.5, 1.5, 101), 1024
LIGHT = {"wavelength": 0.5, "spacing": 0.8}


def order_of(k):
    return 1 + 2 / np.pi * np.arctan(k)


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("n", [97, 1000, 1024])
@pytest.mark.parametrize("count", [7, 101, 700])
def test_a_lone_chirp_has_one_exact_row_on_any_grid(n, count):
    k, frequency = np.random.default_rng(n).uniform([-0.8, -0.1], [0.8, 0.1], (5, 2)).T
    x = np.array([3 * pulse(n, *pair) for pair in zip(k / n, frequency, strict=True)])
    found = fd.sweep_peaks(x, np.linspace(0.5, 1.5, count), max_peaks=3, sample_rate=200)
    assert np.isnan(found.order[:, 1:]).all()
    np.testing.assert_allclose(found.order[:, 0], order_of(k), atol=1e-5 / n**0.5)
    np.testing.assert_allclose(found.rate[:, 0], k * 200**2 / n, rtol=1e-4)
    np.testing.assert_allclose(found.frequency[:, 0], 200 * frequency, atol=1e-3 * 200 / n)
    np.testing.assert_allclose(found.height[:, 0], 3 * n**0.5 * (1 + k**2) ** 0.25, rtol=1e-4)


def test_in_noise_it_agrees_with_find_chirps_and_reaches_the_bound():
    k = np.random.default_rng(0).uniform(-0.8, 0.8, 200)
    x = np.array([0.4 * pulse(N, rate, 0.05) for rate in k / N]) + noise((200, N))
    found, chirps = fd.sweep_peaks(x.astype("c8"), ORDERS), fd.find_chirps(x)
    assert np.std(found.rate[:, 0] - k / N) < 1.2 * rate_bound(N, 20 * np.log10(0.4))
    for name, within in (("order", 2e-5), ("position", 0.01), ("frequency", 1e-5), ("snr_db", 0.3)):
        assert np.median(np.abs(getattr(found, name) - getattr(chirps, name))) < within, name


@pytest.mark.parametrize("order", [-0.9, -0.2, 0.0, 0.3, 1.8, 2.2, 3.1])
def test_a_peak_lies_where_the_transform_has_it(order):
    focused = np.exp(-(((np.arange(400) - 230.3) / 2) ** 2)) + 0j
    found = fd.sweep_peaks(fd.ifrft(focused, order), order + np.linspace(-0.41, 0.4, 41))
    np.testing.assert_allclose([found.order, found.position, found.height], [[order], [230.3], [1]], atol=0.01)


def test_chirps_that_cross_and_a_near_echo_each_get_a_row():
    chirps = [(0.5, 0.1, 1), (-0.3, 0.1, 0.5), (0.5, 0.1 + 9 / N, 0.3), (0.1, -0.2, 0.15)]
    x = sum(pulse(N, k / N, frequency, amplitude) for k, frequency, amplitude in chirps) + 0.1 * noise(N)
    k, frequency, _ = np.transpose(chirps)
    found = fd.sweep_peaks(x, ORDERS, max_peaks=6)
    np.testing.assert_allclose(found.order, [*order_of(k), np.nan, np.nan], atol=3e-4)
    np.testing.assert_allclose(found.frequency[:4], frequency, atol=0.1 / N)
    apart = fd.sweep_peaks(x, ORDERS, max_peaks=6, separation=20 / N).to_pandas()
    np.testing.assert_allclose(apart.frequency, [0.1, -0.2], atol=0.1 / N)
    assert len(fd.sweep_peaks(x, ORDERS, max_peaks=6, min_snr_db=found.snr_db[1] - 1).to_pandas()) == 2


@pytest.mark.parametrize(("k", "start"), [(-0.3, 0), (0.3, 0), (0.9, 800)])
def test_a_real_chirp_has_one_row_with_the_sign_of_its_rate(k, start):
    """The last one's line passes the middle of the signal below 0 Hz."""
    wave = pulse(N, k / N, 0.22, start=start).real
    found = fd.sweep_peaks(500 + wave * np.pad(np.hanning(N - start), (start, 0)), ORDERS, max_peaks=2)
    np.testing.assert_allclose(found.rate * N, [k, np.nan], rtol=0.01)


def test_a_peak_beyond_the_grid_has_no_row_and_one_order_is_a_known_rate():
    x = pulse(N, 0.3 / N, 0.1) + noise(N)
    assert np.isnan(fd.sweep_peaks(x, np.linspace(0.9, order_of(0.29), 30)).order)
    assert fd.sweep_peaks(x, np.linspace(0.9, order_of(0.3), 30)).order == pytest.approx(order_of(0.3), abs=3e-4)
    known = fd.sweep_peaks(x, [order_of(0.3)])
    assert (known.order, known.frequency) == (pytest.approx(order_of(0.3)), pytest.approx(0.1, abs=1e-4))


@pytest.mark.parametrize("is_real", [False, True])
@pytest.mark.parametrize(
    ("n", "orders"), [(256, ORDERS[::10]), (256, np.linspace(0, 2, 41)), (512, ORDERS), (256, [1.2])]
)
def test_white_noise_gives_a_row_in_one_signal_of_a_hundred(is_real, n, orders):
    x = noise((4000, n), 3, "c8")
    assert 0.004 < np.isfinite(fd.sweep_peaks(x.real if is_real else x, orders).order).mean() < 0.016


@pytest.mark.parametrize("is_real", [False, True])
@pytest.mark.parametrize("grid", [{"orders": np.linspace(0, 1.5, 16)}, {"distances": np.linspace(0, 60, 16), **LIGHT}])
def test_white_noise_seldom_gives_a_row_in_an_image(is_real, grid):
    x = noise((400, 48, 40), 5, "c8")
    assert np.isfinite(fd.sweep_peaks2(x.real if is_real else x, **grid).height).mean() < 0.025
    assert np.isfinite(fd.sweep_peaks2(x[:4].real if is_real else x[:4], min_snr_db=0, **grid).height).any()


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("count", [9, 60])
def test_particles_are_placed_between_pixels_and_distances(count):
    places = np.array([(30.3, 40.5, 61.7), (70.1, 20.2, 93.2), (60.6, 85.4, 120.9)])
    field = field_of_points((120, 131), places, **LIGHT) * (1 + np.linspace(0, 0.5, 131)) + 1e-3 * noise((120, 131))
    found = fd.sweep_peaks2(field, distances=np.linspace(40, 140, count), max_peaks=5, **LIGHT).to_pandas()
    assert list(found.height) == sorted(found.height, reverse=True)
    found = found.sort_values("distance")
    np.testing.assert_allclose(found[["center_y", "center_x"]], places[:, :2], atol=0.15)
    np.testing.assert_allclose(found[["position_y", "position_x"]], found[["center_y", "center_x"]] / 0.8)
    np.testing.assert_allclose(found.distance, places[:, 2], rtol=0.02)
    np.testing.assert_allclose(found.rate_x, -1 / (0.5 * found.distance))


@pytest.mark.usefixtures("either_fft")
@pytest.mark.parametrize("is_real", [False, True])
def test_rings_have_the_order_rate_and_centre_that_find_chirps2_gives(is_real):
    image = rings((150, 200), (0.4, 0.55), (60, 110)) + noise((150, 200))
    image = image.real + np.linspace(0, 9, 200) if is_real else image
    pairs = [(down, across) for down in np.linspace(0.6, 1.4, 21) for across in np.linspace(0.6, 1.4, 21)]
    found, chirps = (
        fd.sweep_peaks2(image, pairs, spacing=2, wavelength=0.5),
        fd.find_chirps2(image, spacing=2, wavelength=0.5),
    )
    np.testing.assert_allclose(found.order, [order_of([0.4, 0.55])], atol=5e-4)
    np.testing.assert_allclose(found.center, [[120, 220]], atol=0.3)
    for name in ("position", "rate", "distance"):
        np.testing.assert_allclose(getattr(found, name), getattr(chirps, name), rtol=0.003)


def test_real_swimmers(data):
    listed, light = pd.read_csv(data / "swimmers.csv"), np.asarray(Image.open(data / "swimmers_background.png"), float)
    errors = []
    for path in sorted((data / "swimmers").glob("*.png")):
        image, options = np.asarray(Image.open(path)) / light, {"wavelength": 0.4962, "spacing": 0.275}
        found = fd.sweep_peaks2(image, distances=range(10, 101), max_peaks=16, separation=3, **options)
        clear = listed[(listed.file == f"{int(path.stem)}.0.png") & (listed.voxels >= 500) & (listed.z > 35)]
        for row in clear.itertuples():
            misses = np.hypot(*(found.center - (row.y, row.x)).T)
            errors.append(abs(found.distance[np.nanargmin(misses)] - row.z) if np.nanmin(misses) < 3 else np.nan)
    assert len(errors) == 53 and np.isfinite(errors).mean() >= 0.9 and np.nanmedian(errors) < 1


def test_the_volume_is_never_held():
    image, signal = noise((128, 128), dtype="c8"), noise((4, 4096), dtype="c8")
    for call, item in (
        (lambda count: fd.sweep_peaks2(image, distances=np.linspace(10, 90, count), **LIGHT), image),
        (lambda count: fd.sweep_peaks(signal, np.linspace(0.5, 1.5, count)), signal),
    ):
        call(200)
        tracemalloc.start()
        call(2000)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 100 * item.nbytes


def test_labelled_lazy_data_gives_a_table():
    x = np.array([pulse(256, k / 256, 0.1) for k in (0.2, -0.5, 0.7)]).T * [1, 0, 1]
    data = xr.DataArray(da.from_array(x, (128, 2)), {"ping": ["a", "b", "c"]}, ("t", "ping"))
    found = fd.sweep_peaks(data, ORDERS, "t", max_peaks=2)
    assert found.order.dims == ("ping", "peak") and isinstance(found.order.data, da.Array)
    table = found.to_pandas()
    assert list(table.ping) == ["a", "c"] and list(table.peak) == [0, 0]
    np.testing.assert_allclose(table.order, order_of([0.2, 0.7]), atol=1e-6)


@pytest.mark.usefixtures("either_fft")
def test_blanks_gaps_extreme_scales_and_every_small_shape():
    x = np.array([pulse(256, 0.3 / 256) * scale for scale in (0, np.nan, 1, 1e30, 1e-30)], "c8")
    x[2, 200:] = np.nan
    np.testing.assert_allclose(fd.sweep_peaks(x, ORDERS).order[:, 0], [np.nan] * 2 + [order_of(0.3)] * 3, atol=3e-5)
    assert np.isnan(fd.sweep_peaks2(np.array([7, np.nan])[:, None, None] * np.ones((2, 20, 30)), ORDERS).height).all()
    for n in range(1, 12):
        for items in (noise((4, n, 3)), np.arange(12 * n).reshape(4, n, 3) % 5):
            assert fd.sweep_peaks(items, [0, 0.7, 1], 1, max_peaks=3, min_snr_db=0).order.shape == (4, 3, 3)
            assert fd.sweep_peaks2(items, [0, 0.7, 1], max_peaks=3, min_snr_db=0).order.shape == (4, 3, 2)
            assert fd.sweep_peaks2(items, distances=[0, 9], min_snr_db=0, **LIGHT).distance.shape == (4, 1)
    assert fd.sweep_peaks(np.zeros((0, 8)), ORDERS).order.shape == (0, 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "orders or distances"),
        ({"orders": [1], "distances": [1], **LIGHT}, "not both"),
        ({"orders": []}, "0 entries"),
        ({"distances": [1, 2], "spacing": 1}, "wavelength"),
        ({"distances": [1, 2], "wavelength": 1}, "spacing"),
        ({"distances": [1, np.nan], **LIGHT}, "finite"),
        ({"orders": [1], "max_peaks": 0}, "max_peaks"),
        ({"orders": [1], "separation": -1}, "separation"),
        ({"orders": [1], "min_snr_db": "high"}, "min_snr_db"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(fd.InputError, match=words):
        fd.sweep_peaks2(np.zeros((8, 8)), **options)
