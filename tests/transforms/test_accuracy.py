"""Test each method against the continuous transform and against published programs."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
import scipy.io

import frft_dask as fd
from frft_dask.transforms.methods import lean
from tests.oracles import dft_power, error, grid, hermite_gauss, method_two, noise, packets

pytestmark = pytest.mark.usefixtures("either_fft")

HALVES = np.arange(-3.5, 4, 1)
ORDERS = [*np.arange(-4, 5), *np.linspace(-3.93, 3.91, 15), *HALVES, *(HALVES - 1e-9), *(HALVES + 1e-9)]
CONTINUOUS = ["shear", "polyphase", "ozaktas", "fresnel", "candan", "pei"]


@pytest.mark.parametrize("method", CONTINUOUS)
@pytest.mark.parametrize("n", [255, 256, 257, 258, 509, 1024])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 1e-9), (np.complex64, 1e-5)])
def test_closed_form(method, n, dtype, tolerance):
    reach = 0.4 if method == "pei" else 0.5
    x = packets(n, 0, reach).astype(dtype)
    for order in ORDERS:
        got = fd.frft(x, order, method=method)
        assert got.dtype == dtype
        assert error(got, packets(n, order, reach)) < tolerance, order


def test_pei_where_the_gaussian_underflows():
    for order in (0.3, 1.4):
        assert error(fd.frft(packets(2048, 0, 0.4), order, method="pei"), packets(2048, order, 0.4)) < 1e-9


@pytest.mark.parametrize("method", ["shear", "polyphase", "fresnel"])
@pytest.mark.parametrize("n", [20_011, 48_000, 65_536])
def test_long_signals_in_single_precision(method, n):
    x = packets(n, 0).astype(np.complex64)
    for order in (0.3, 0.77, 1, -1.4, 1.8):
        expected = packets(n, order)
        assert error(fd.frft(x, order, method=method), expected) < 1e-5
        assert error(fd.frft(x.T.copy(), order, 0, method=method), expected.T) < 1e-5


def test_two_million_samples():
    x = noise(1 << 21)
    assert error(fd.frft(x, 1), dft_power(x, 1)) < 1e-14


@pytest.mark.parametrize("method", CONTINUOUS)
@pytest.mark.parametrize("order", [1e-12, -1e-15, 1e-300, 2 - 1e-12, 4 + 1e-12])
def test_orders_beside_a_whole_one(method, order):
    assert error(fd.frft(packets(256, 0, 0.4), order, method=method), packets(256, round(order), 0.4)) < 1e-9


@pytest.mark.parametrize("method", CONTINUOUS)
@pytest.mark.parametrize("n", [255, 256])
def test_hermite_gauss_functions_are_eigenfunctions(method, n):
    k = np.arange(8)
    functions = np.stack([hermite_gauss(index, n) for index in k])
    for order in (0.2, 0.77, -1.7):
        expected = np.exp(-0.5j * np.pi * order * k)[:, None] * functions
        assert error(fd.frft(functions, order, method=method), expected) < 1e-9


@pytest.mark.parametrize("n", [1, 2, 7, 16, 37, 74, 128])
def test_polyphase_is_method_two_on_any_signal(n):
    x = noise((3, n))
    for order in (0.3, 0.77, 1.7, -0.2, -1.6):
        for method in ("polyphase", "ozaktas"):
            assert error(fd.frft(x, order, method=method), method_two(x, order) if n > 1 else x) < 1e-12


def test_coordinates():
    np.testing.assert_array_equal(fd.coordinates(9), grid(9))
    np.testing.assert_array_equal(fd.coordinates(4, "krawtchouk"), [-0.75, -0.25, 0.25, 0.75])


def test_candans_matlab_matrix(data):
    matrix = scipy.io.loadmat(data / "reference/dFRT_N128_a125.mat")["matrix"]
    ours = fd.frft(np.eye(128), 1.25, axis=0, method="candan", approx_order=2)
    assert error(np.fft.ifftshift(ours), matrix) < 1e-10


def test_published_programs(data):
    published = np.load(data / "reference/published_programs.npz")
    orders = published["orders"]
    outputs = [name for name in published if name.startswith(("Disfrft", "fracF", "frft"))]
    assert len(outputs) == 14
    for name in outputs:
        program, length, *suffixes = name.split("_")
        if program == "Disfrft":
            x = published[f"noise_{length}"]
            choices = [{"method": "candan", "approx_order": int(suffixes[0][1:])}]
        else:
            x = published[f"packets_{length}"]
            choices = [{"method": "ozaktas"}, {"method": "polyphase"}]
        for options in choices:
            assert error(fd.sweep(x, orders, **options), published[name]) < 1e-10, name


@pytest.mark.parametrize("n", [255, 256, 514])
@pytest.mark.parametrize("order", [0.3, -0.7, 1, -1, 1.4, 1.8, -1.6])
def test_shear_without_tables_is_the_same_transform(n, order, monkeypatch):
    x = noise((2, n))
    with_tables = fd.frft(x, order)
    monkeypatch.setattr("frft_dask.transforms.catalogue.SHORTEST_LEAN", 1)
    monkeypatch.setattr("frft_dask.transforms.methods.lean.PIECE", 100)
    with mock.patch.object(lean, "_multiply", wraps=lean._multiply) as piecewise:
        assert error(fd.frft(x, order), with_tables) < 1e-12
    assert piecewise.called or abs(order) == 1


def test_the_round_trip_of_a_long_signal_takes_few_copies_of_it():
    x = noise(2**22 + 64, dtype=np.complex64)
    tracemalloc.start()
    try:
        back = fd.ifrft(fd.frft(x, 0.7), 0.7)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert error(back, x) < 5e-6
    assert peak < 3 * x.nbytes  # Beside what NumPy's FFT takes within a call, which is not traced.
