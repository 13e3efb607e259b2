"""Test `stfrft` and `istfrft`, against SciPy's short-time FFT and by their round trip."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import frft_dask as fd
from tests.oracles import error, noise

WINDOWS = st.sampled_from(["hann", "boxcar", ("kaiser", 6.0)])


@settings(max_examples=60)
@given(length=st.integers(3, 40), hop=st.integers(1, 45), size=st.integers(20, 150), window=WINDOWS)
def test_order_one_is_scipys(length, hop, size, window):
    x, theirs = noise((2, size)), signal.ShortTimeFFT(signal.get_window(window, length), hop, 1, fft_mode="centered")
    got = fd.stfrft(x.T, 1, 0, length=length, hop=hop, window=window)
    np.testing.assert_allclose(got * np.sqrt(length), theirs.stft(x).swapaxes(1, 2), atol=1e-12)


@settings(max_examples=60)
@given(
    length=st.integers(1, 40), hop=st.floats(0, 0.9), size=st.integers(1, 150), window=WINDOWS, kind=st.integers(0, 2)
)
def test_the_round_trip_is_exact(length, hop, size, window, kind):
    x, options = noise((2, size)).real, {"hop": max(1, int(hop * length)), "window": window}
    frames = fd.stfrft(x, 0, length=length, **options)
    for_each_frame = np.linspace(-5, 5, frames.shape[1])
    for_each_frame_and_row = np.arange(frames.size // length).reshape(2, -1) / 4
    order = [0.37 * size, for_each_frame, for_each_frame_and_row][kind]
    y = fd.stfrft(x, order, length=length, **options)
    for at in (0, frames.shape[1] // 2):
        np.testing.assert_allclose(
            y[1, at], fd.frft(frames[1, at], np.broadcast_to(order, y.shape[:2])[1, at]), atol=1e-12
        )
    assert error(fd.istfrft(y, order, size=size, **options), x) < 1e-13


@pytest.mark.parametrize("part", [np.asarray, np.real])
def test_parallel_chirps_come_apart(part):
    t = np.arange(1024)
    x = part(sum(np.exp(2j * np.pi * (start + 2e-4 * t) * t + 1j * start) for start in (0.03, 0.05)))

    def peaks(frame):
        """Return the widths of the peaks at positive frequencies that stand clear of their neighbours."""
        size = np.abs(frame[128:])
        return signal.find_peaks(size, prominence=0.7 * size.max(), width=0)[1]["widths"]

    y, orders = fd.stfrft(x, "auto", length=256)
    assert all(len(widths) == 2 and widths.max() < 2.5 for widths in map(peaks, y[5:-5]))
    spectra = np.abs(fd.stfrft(x, 1, length=256)[5:-5, 128:])
    assert (spectra > 0.3 * spectra.max(axis=1, keepdims=True)).sum(axis=1).min() > 12
    assert orders[5:-5] == pytest.approx(1 + 2 / np.pi * np.arctan(4e-4 * 256), abs=0.01)
    assert error(fd.istfrft(y, orders, size=1024), x) < 1e-13


def test_lazy_and_labelled_signals_in_single_precision():
    x = noise((700, 3), dtype=np.complex64)
    x[:300, 0] = 0
    labelled = xr.DataArray(da.from_array(x, (50, 2)), {"row": [4, 5, 6]}, ("t", "row"))
    (y, orders), (expected, expected_orders) = (fd.stfrft(each, "auto", 0, length=64, hop=24) for each in (labelled, x))
    assert (y.dims, y.dtype, y.frame.values[0], y.row.values[0]) == (("row", "frame", "t"), np.complex64, -24, 4)
    assert len(y.chunks[1]) > 5 and expected_orders[0, 3] == 1
    assert error(orders.values, expected_orders) == 0 and error(y.values, expected) < 1e-6
    back = fd.istfrft(y, orders, size=700, hop=24)
    assert (back.dims, back.dtype) == (("row", "t"), np.complex64) and error(back.values, x.T) < 1e-6


def test_refusals():
    y = fd.stfrft(x := noise(100), 0.5, length=16, hop=16)
    for call, words in [
        (lambda: fd.stfrft(x, 0.5, length=0), "whole number"),
        (lambda: fd.stfrft(x, [0.5, 0.6], length=16), "one for each frame"),
        (lambda: fd.stfrft(x, 0.5, length=16, window="han n"), "get_window"),
        (lambda: fd.stfrft(x, 0.5, length=16, window=np.ones(5)), "16 real numbers"),
        (lambda: fd.istfrft(y, 0.5, size=100), "Give the size, hop and window"),
        (lambda: fd.istfrft(y, 0.5, size=100, hop=16), "under no window"),
        (lambda: fd.istfrft(y, "auto", size=100, hop=16), "that stfrft returned"),
    ]:
        with pytest.raises(fd.InputError, match=words):
            call()
