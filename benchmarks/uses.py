"""Measure the short-time transform, phase retrieval and the optimal filter."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft
from scipy import signal

import frft_dask as fd
from benchmarks.harness import ORDERS, Row, median_times, require_close
from tests.oracles import error, noise
from tests.scenes import swept_noise


def short_time() -> Iterator[Row]:
    """Yield the time of `stfrft`, over that of SciPy's STFT."""
    for shape, length in (((1 << 19,), 256), ((32, 1 << 15), 1024)):
        x = noise(shape)
        work = f"`stfrft` of {' by '.join(f'{n:,}' for n in shape)} samples, frames of {length}"
        theirs = signal.ShortTimeFFT(signal.get_window("hann", length), length // 4, 1, fft_mode="centered")
        require_close(fd.stfrft(x, 1, length=length), theirs.stft(x).swapaxes(-1, -2) / np.sqrt(length), 1e-12)
        calls = {order: partial(fd.stfrft, x, order, length=length) for order in ORDERS}
        times = median_times({"scipy": partial(theirs.stft, x), **calls}, 5)
        yield Row(work, "times SciPy's STFT", max(map(times.get, ORDERS)) / times["scipy"], at_most=1.5)
    x = noise(1 << 16)
    theirs = signal.ShortTimeFFT(signal.get_window("hann", 256), 64, 1, fft_mode="centered")
    times = median_times({"scipy": partial(theirs.stft, x), "auto": partial(fd.stfrft, x, "auto", length=256)}, 3)
    yield Row('`stfrft` with `"auto"`, frames of 256', "times SciPy's STFT", times["auto"] / times["scipy"])


def phase() -> Iterator[Row]:
    """Yield the cost of `retrieve_phase`, in 2-D FFTs for each plane and iteration."""
    orders, iterations = [0, 0.1, 0.4, 1], 50
    field = noise((256, 256))
    planes = np.abs(fd.sweep2(field, orders))
    retrieve = partial(fd.retrieve_phase, planes, orders, iterations=iterations, tolerance=1)
    times = median_times(
        {"fft": lambda: [scipy.fft.fft2(field) for _ in range(iterations * len(orders))], "ours": retrieve}, 3
    )
    cost = times["ours"] / times["fft"]
    yield Row("`retrieve_phase`, 256 by 256", "2-D FFTs for a plane and iteration", cost, at_most=3)


def filters() -> Iterator[Row]:
    """Yield the signal-to-error ratios of the optimal filter and of Wiener's, on signals that they have not seen."""
    rng = np.random.default_rng(0)
    examples = swept_noise(rng)
    clean, noisy = swept_noise(rng)
    for work, orders, goal in (("`optimal_filter` on swept noise", None, 26), ("Wiener's filter on it", [1], None)):
        filtered = fd.optimal_filter(*examples, orders=orders)(noisy)
        yield Row(work, "dB on fresh signals", -20 * np.log10(error(filtered, clean)), at_least=goal)


def rows() -> Iterator[Row]:
    """Yield the figures of all three."""
    for part in (short_time, phase, filters):
        yield from part()
