"""Check how the transforms treat their arguments: types, axes, NaN, Dask and xarray arrays, and bad requests."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import frft_dask as fd
from frft_dask.common import machine
from tests.oracles import error, noise

pytestmark = pytest.mark.usefixtures("either_fft")

METHODS = ["shear", "polyphase", "ozaktas", "fresnel", "candan", "pei", "krawtchouk", "weighted"]


def never(*args, **kwargs):
    """Fail when called. As Dask's scheduler, this shows that nothing is computed."""
    raise AssertionError("computed too early")


@pytest.mark.parametrize(
    ("given", "result"),
    [(name, "c8") for name in ("f2", "f4", "c8", "i1", "u1", "i2", "u2", ">f4", ">i2")]
    + [(name, "c16") for name in ("f8", "c16", "i4", "u8", "?", "g", ">c16")],
)
@pytest.mark.parametrize("method", ["shear", "polyphase", "candan"])
def test_precision(given, result, method):
    x = np.arange(12).astype(given)
    got = fd.frft(x, 0.7, method=method)
    assert got.dtype == result
    assert error(got, fd.frft(x.astype(complex), 0.7, method=method)) < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_any_axis_and_layout_and_the_input_is_untouched(method):
    x = noise((5, 6, 14))[::-1, :, ::2]
    x.flags.writeable = False
    for axis in (0, 1, -1):
        expected = np.apply_along_axis(lambda row: fd.frft(row.copy(), 0.6, method=method), axis, x)
        assert error(fd.frft(x, 0.6, axis, method=method), expected) < 1e-13
    assert not np.shares_memory(fd.frft(x, 0, method=method), x)
    assert fd.frft(np.zeros((0, 8)), 0.5, method=method).shape == (0, 8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("order", [(0.6, 1.7), (2, 1), (0, 2)])
def test_images_are_two_passes(method, order):
    x = noise((9, 3, 12))
    expected = fd.frft(fd.frft(x, order[0], 2, method=method), order[1], 0, method=method)
    assert error(fd.frft2(x, order, (2, 0), method=method), expected) < 1e-13


def test_a_large_stack_comes_back():
    x = noise((5, 301, 450), dtype=np.complex64)
    assert error(fd.ifrft2(fd.frft2(x, (0.6, 0.3), workers=2), (0.6, 0.3)), x) < 1e-5


@pytest.mark.parametrize("method", ["shear", "candan"])
@pytest.mark.parametrize("orders", [np.linspace(0, 2, 9), [(0.1, 0.2), (0.3, 0.2), (0.1, 1.5)], [(0.1, 0.2)]])
def test_sweep_of_images(method, orders):
    x = noise((2, 65, 40))
    expected = np.stack([fd.frft2(x, order, method=method) for order in orders])
    assert error(fd.sweep2(x, orders, method=method), expected) < 1e-12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nan_spoils_only_its_own_signal(method, bad):
    x = noise((600, 64))
    clean = fd.frft(x, 0.7, method=method)
    x[3, 5] = bad
    got = fd.frft(x, 0.7, method=method)
    assert not np.isfinite(got[3]).all()
    np.testing.assert_array_equal(np.delete(got, 3, 0), np.delete(clean, 3, 0))


@pytest.mark.parametrize(
    "call",
    [
        lambda x: fd.frft(x, 0.4),
        lambda x: fd.ifrft(x, 0.4, 0, method="candan"),
        lambda x: fd.frft2(x, (0.4, 1.1), method="pei"),
        lambda x: fd.sweep(x, [0.1, 0.2, 0.3], method="polyphase"),
        lambda x: fd.sweep2(x, [0.1, 0.2], method="candan"),
        lambda x: fd.mfrft(x, np.arange(30) / 7, method="givens"),
        lambda x: fd.frct(x, 0.4),
        lambda x: fd.frst(x, 0.4),
    ],
)
def test_dask_is_lazy_and_rechunks(call):
    x = noise((6, 20, 30), dtype=np.complex64)
    with dask.config.set({"scheduler": never, "array.chunk-size": "20kB"}):
        lazy = call(da.from_array(x, chunks=(2, 7, 11)))
    assert isinstance(lazy, da.Array)
    assert lazy.dtype == np.complex64
    assert error(lazy.compute(), call(x)) < 1e-6


def test_xarray_keeps_names_and_other_coordinates():
    coords = {"time": np.arange(16.0), "ping": [7, 8], "depth": ("ping", [1.0, 2.0])}
    x = xr.DataArray(noise((16, 2)), coords, ("time", "ping"), "iq", {"units": "V"})
    got = fd.frft(x, 0.5, "time")
    assert (got.name, got.dims, got.attrs, set(got.coords)) == ("iq", x.dims, x.attrs, {"ping", "depth"})
    np.testing.assert_array_equal(got, fd.frft(x.values, 0.5, 0))
    swept = fd.sweep(x.chunk(time=4), [0.2, 0.5], "time")
    assert isinstance(swept.data, da.Array)
    np.testing.assert_allclose(swept.sel(order=0.5), got)
    assert list(fd.sweep2(x, [(0.1, 0.2)], ("time", "ping")).order_ping) == [0.2]


X = np.ones((4, 8))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fd.frft(X, np.nan), "finite"),
        (lambda: fd.sweep(X, [0, np.inf]), "finite"),
        (lambda: fd.frft(X, 1j), "real number"),
        (lambda: fd.frft(X, [0.1, 0.2]), "sweep takes many"),
        (lambda: fd.frft(X, 0.5, 2), "no axis 2"),
        (lambda: fd.frft(X, 0.5, "time"), "no names"),
        (lambda: fd.frft2(X, 0.5, (1, -1)), "same axis"),
        (lambda: fd.frft(np.ones((3, 0)), 0.5), "empty"),
        (lambda: fd.frft(np.array(["a"]), 0.5), "not numeric"),
        (lambda: fd.frft(X, 0.5, method="sheer"), "Did you mean 'shear'"),
        (lambda: fd.frft(X, 1, approx_order=2), "takes no approx_order"),
        (lambda: fd.frft(X, 0.5, method="candan", approx_order=3), "even"),
        (lambda: fd.frft(X, 0.5, method="givens"), "mfrft"),
        (lambda: fd.mfrft(X, np.ones(8), method="shear"), "candan"),
        (lambda: fd.mfrft(X, np.ones(7)), "Give 8"),
        (lambda: fd.frft(X, 0.5, workers=0), "workers"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(fd.InputError, match=words):
        call()


@pytest.mark.parametrize("x", [np.ones(65536), da.ones(65536)])
def test_a_basis_that_cannot_fit_is_refused(monkeypatch, x):
    monkeypatch.setattr(machine, "memory", lambda: 24 << 30)
    with pytest.raises(MemoryError, match=r"16\.0 GiB.*shear.*polyphase"):
        fd.frft(x, 0.5, method="candan")
