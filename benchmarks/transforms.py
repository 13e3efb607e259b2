"""Time the transforms against SciPy's FFT and a dense product."""

import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft
import zarr

import frft_dask as fd
from benchmarks.harness import ORDERS, Row, fft_library, median_times, require_close
from tests.oracles import noise, packets

SAMPLES = 1 << 21
# The most FFTs that each length may cost.
GOALS = {
    ("shear", "complex64"): {256: 1.2, 512: 1.2, 1000: 1.6, 1024: 1.2, 2048: 1.2, 4096: 1.2, 16384: 1.7, 65536: 1.7},
    ("shear", "complex128"): {256: 1.5, 1024: 1.5, 4096: 1.5, 65536: None},
    ("polyphase", "complex64"): {256: None, 1024: 3.5, 4096: None, 16384: None, 65536: 3},
}


def batch(n: int, samples: int = SAMPLES, dtype: str = "complex64") -> np.ndarray:
    """Return signals of length `n`, with `samples` samples in all.

    The first seven are packets whose transform is known, and the rest are noise.
    """
    x = noise((samples // n, n), dtype=dtype)
    x[:7] = packets(n, 0)[: len(x)]
    return x


def checked_calls(x: np.ndarray, method: str) -> dict[float, partial]:
    """Return a call of `frft` for each of `ORDERS`, after checking each on the packets with which `x` begins."""
    calls = {order: partial(fd.frft, x, order, method=method) for order in ORDERS}
    for order, call in calls.items():
        require_close(call()[:7], packets(x.shape[1], order)[: len(x)])
    return calls


def in_ffts(x: np.ndarray, calls: dict[float, partial]) -> float:
    """Return the time of the slowest order's call, in FFTs of `x`."""
    times = median_times({"fft": partial(scipy.fft.fft, x), **calls}, 31)
    return max(times[order] for order in ORDERS) / times["fft"]


def against_fft() -> Iterator[Row]:
    """Yield the cost in FFTs for each method, type and length in `GOALS`."""
    for (method, dtype), goals in GOALS.items():
        for n, goal in goals.items():
            x = batch(n, dtype=dtype)
            yield Row(f"`{method}`, {dtype}, N = {n}", "FFTs", in_ffts(x, checked_calls(x, method)), at_most=goal)


def other_shapes() -> Iterator[Row]:
    """Yield the cost in FFTs for integers, for columns, for very long signals, and without our kernels."""
    x = batch(1024)
    counts, columns = np.rint(1000 * x.real).astype(np.int16), np.ascontiguousarray(x.T)
    require_close(fd.frft(counts, 0.77), fd.frft(counts.astype(np.complex128), 0.77))
    require_close(fd.frft(columns, 0.77, 0).T[:7], packets(1024, 0.77))
    yield Row("`shear`, int16, N = 1024", "FFTs", in_ffts(x, {a: partial(fd.frft, counts, a) for a in ORDERS}))
    yield Row("`shear`, columns, N = 1024", "FFTs", in_ffts(x, {a: partial(fd.frft, columns, a, 0) for a in ORDERS}))
    for n in (1 << 18, 1 << 20):
        long = batch(n, max(n, SAMPLES // 2))
        yield Row(f"`shear`, {len(long)} by {n:,} samples", "FFTs", in_ffts(long, checked_calls(long, "shear")))
    with fft_library("scipy"):
        yield Row("`shear`, N = 1024, with `FRFT_DASK_FFT=scipy`", "FFTs", in_ffts(x, checked_calls(x, "shear")))


def sweep_step() -> Iterator[Row]:
    """Yield the cost of the `sweep` step in a whole run, with its reading and writing."""
    x, orders = batch(1024, 4 * SAMPLES), np.linspace(0, 2, 64)
    with tempfile.TemporaryDirectory() as folder:
        zarr.create_array(f"{folder}/in.zarr", data=x, chunks=(1024, 1024), compressors=None)
        for method, goal in (("shear", 1), ("polyphase", None)):
            steps = [{"sweep": {"orders": orders.tolist(), "method": method}}]
            flow = {"input": {"path": f"{folder}/in.zarr"}, "steps": steps, "output": {"path": f"{folder}/out.zarr"}}
            run = partial(fd.run, flow, workers=1, overwrite=True)
            heights = zarr.open_array(f"{run().output}/sweep/peak")
            require_close(heights[20, :7], abs(packets(1024, orders[20])).max(1))
            times = median_times({"fft": lambda: [scipy.fft.fft(part) for part in np.split(x, 4)], "sweep": run}, 5)
            work = f"the `sweep` step, `{method}`, 64 orders, peaks only, N = 1024"
            yield Row(work, "FFTs for each order", times["sweep"] / times["fft"] / len(orders), at_most=goal)


def awkward_lengths() -> Iterator[Row]:
    """Yield the worst cost of a sample at lengths with large prime factors, over that at a nearby power of two."""
    for method in ("shear", "polyphase"):
        worst = 0.0
        for n, power in ((257, 256), (1021, 1024), (2 * 2053, 4096), (31 * 31, 1024), (65537, 65536)):
            arrays = {size: batch(size) for size in (n, power)}
            calls = {(size, a): call for size, x in arrays.items() for a, call in checked_calls(x, method).items()}
            times = median_times(calls, 5)
            ratio = max(times[n, a] / times[power, a] for a in ORDERS) * arrays[power].size / arrays[n].size
            worst = max(worst, ratio)
        work = f"`{method}`, worst of N = 257, 961, 1021, 4106, 65537"
        yield Row(work, "times the nearest power of two", worst, at_most=2.5)


def one_signal() -> Iterator[Row]:
    """Yield the cost of a call on one short signal, where the overhead counts most."""
    x = batch(256)[0]

    def repeat(call: partial) -> None:
        for _ in range(2000):
            call()

    calls = {"fft": partial(scipy.fft.fft, x), **{order: partial(fd.frft, x, order) for order in ORDERS}}
    require_close(calls[0.77](), packets(256, 0.77)[0])
    times = median_times({name: partial(repeat, call) for name, call in calls.items()})
    yield Row("`shear`, one signal of 256", "FFTs", max(times[order] for order in ORDERS) / times["fft"], at_most=3)


def eigenbases() -> Iterator[Row]:
    """Yield the cost of `candan` against a dense product, and that of its sweep in FFTs."""
    for n in (256, 1024):
        x, matrix = batch(n), noise((n, n), dtype=np.complex64)
        times = median_times({"dense": partial(np.matmul, x, matrix), **checked_calls(x, "candan")})
        worst = max(times[order] for order in ORDERS) / times["dense"]
        yield Row(f"`candan`, N = {n}", "dense complex products", worst, at_most=0.7)
    x = batch(1024, 1 << 16)
    worst = 0.0
    for orders in (np.arange(256) / 64, np.arange(256) / 128, np.linspace(0, 2, 256)):
        require_close(fd.sweep(x, orders, method="candan")[77, :7], packets(1024, orders[77]))
        # The FFT gets as many samples as the sweep writes, so that both pay for memory alike.
        repeated = np.tile(x, (256, 1, 1))
        calls = {"fft": partial(scipy.fft.fft, repeated), "sweep": partial(fd.sweep, x, orders, method="candan")}
        times = median_times(calls, 5)
        worst = max(worst, times["sweep"] / times["fft"])
    yield Row("`candan` sweep, 256 even orders, N = 1024", "FFTs for each order", worst, at_most=2.5)


def rows() -> Iterator[Row]:
    """Yield all figures for the transforms."""
    for part in (against_fft, other_shapes, sweep_step, awkward_lengths, one_signal, eigenbases):
        yield from part()
