"""The transforms against SciPy's FFT and a dense product."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft

import frft_dask as fd
from benchmarks.harness import ORDERS, Row, fft_library, race, require_close
from tests.oracles import noise, packets

SAMPLES = 1 << 21
LENGTHS = (256, 1024, 4096, 16384, 65536)
GOALS = {("shear", "scipy"): 4, ("shear", "fftw"): 2.2, ("polyphase", "scipy"): 10, ("polyphase", "fftw"): 7}


def batch(n: int, samples: int = SAMPLES) -> np.ndarray:
    """Noise, after seven packets whose transform is known."""
    x = noise((samples // n, n), dtype=np.complex64)
    x[:7] = packets(n, 0)
    return x


def checked(x: np.ndarray, method: str) -> dict[float, partial]:
    calls = {order: partial(fd.frft, x, order, method=method) for order in ORDERS}
    for order, call in calls.items():
        require_close(call()[:7], packets(x.shape[1], order))
    return calls


def against_fft() -> Iterator[Row]:
    for (method, library), goal in GOALS.items():
        for n in LENGTHS:
            x = batch(n)
            with fft_library(library):
                times = race({"fft": partial(scipy.fft.fft, x), **checked(x, method)}, 15)
            worst = max(times[order] for order in ORDERS) / times["fft"]
            yield Row(f"`{method}`, {library}, N = {n}", "FFTs", worst, at_most=goal)


def awkward_lengths() -> Iterator[Row]:
    for method in ("shear", "polyphase"):
        worst = 0.0
        for n, power in ((257, 256), (1021, 1024), (2 * 2053, 4096), (31 * 31, 1024), (65537, 65536)):
            arrays = {size: batch(size) for size in (n, power)}
            times = race({(size, a): call for size, x in arrays.items() for a, call in checked(x, method).items()}, 5)
            ratio = max(times[n, a] / times[power, a] for a in ORDERS) * arrays[power].size / arrays[n].size
            worst = max(worst, ratio)
        yield Row(f"`{method}`, worst of N = 257, 961, 1021, 4106, 65537", "times the nearest power of two", worst, 5)


def one_signal() -> Iterator[Row]:
    x = batch(256)[0]

    def often(call: partial) -> None:
        for _ in range(2000):
            call()

    calls = {"fft": partial(scipy.fft.fft, x), **{order: partial(fd.frft, x, order) for order in ORDERS}}
    require_close(calls[0.77](), packets(256, 0.77)[0])
    times = race({name: partial(often, call) for name, call in calls.items()})
    yield Row("`shear`, one signal of 256", "FFTs", max(times[order] for order in ORDERS) / times["fft"], at_most=8)


def eigenbases() -> Iterator[Row]:
    for n in (256, 1024):
        x, matrix = batch(n), noise((n, n), dtype=np.complex64)
        times = race({"dense": partial(np.matmul, x, matrix), **checked(x, "candan")})
        worst = max(times[order] for order in ORDERS) / times["dense"]
        yield Row(f"`candan`, N = {n}", "dense complex products", worst, at_most=0.7)
    x, worst = batch(1024, 1 << 16), 0.0
    for orders in (np.arange(256) / 64, np.arange(256) / 128, np.linspace(0, 2, 256)):
        require_close(fd.sweep(x, orders, method="candan")[77, :7], packets(1024, orders[77]))
        # The FFT gets as many samples as the sweep writes, so that both pay for memory alike.
        repeated = np.tile(x, (256, 1, 1))
        times = race(
            {"fft": partial(scipy.fft.fft, repeated), "sweep": partial(fd.sweep, x, orders, method="candan")}, 5
        )
        worst = max(worst, times["sweep"] / times["fft"])
    yield Row("`candan` sweep, 256 even orders, N = 1024", "FFTs for each order", worst, at_most=2.5)


def rows() -> Iterator[Row]:
    yield from against_fft()
    with fft_library("scipy"):
        yield from awkward_lengths()
        yield from one_signal()
        yield from eigenbases()
