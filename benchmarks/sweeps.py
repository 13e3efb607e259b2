"""Time the search for the peaks of sweeps, against SciPy's FFT and against the same search in plain SciPy."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage
import zarr

import frft_dask as fd
from benchmarks.harness import Row, median_times, require_close
from tests.oracles import grid, noise, pulse
from tests.scenes import field_of_points, under_fringes

N, ORDERS, DISTANCES = 1024, np.linspace(0.5, 1.5, 101), np.linspace(10, 100, 91)
LIGHT = {"wavelength": 0.5, "spacing": 0.5}


def chirps_in_noise(count: int, chirps: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return signals with so many chirps each, and the order of the strongest."""
    rng = np.random.default_rng(0)
    k, frequencies = rng.uniform(-0.8, 0.8, (chirps, count)), rng.uniform(-0.1, 0.1, (chirps, count))
    x = noise((count, N))
    for rates, middle_frequencies, amplitude in zip(k / N, frequencies, (3, 1.8, 1.1), strict=False):
        x += [pulse(N, *pair, amplitude) for pair in zip(rates, middle_frequencies, strict=True)]
    return x.astype(np.complex64), 1 + 2 / np.pi * np.arctan(k[0])


def _by_plain_scipy(x: np.ndarray) -> np.ndarray:
    """Return the best order of the grid, by a dechirp and an FFT for each, on rows that stay in the cache."""
    chirps = np.exp(-1j * np.pi * np.outer(np.tan((ORDERS - 1) * np.pi / 2), grid(N) ** 2)).astype(np.complex64)
    heights = [
        [np.abs(scipy.fft.fft(rows * chirp, overwrite_x=True)).max(axis=1) for chirp in chirps]
        for rows in np.split(x, len(x) // 32)
    ]
    return ORDERS[np.concatenate(heights, axis=1).argmax(axis=0)]


def _particles_by_plain_scipy(hologram: np.ndarray) -> np.ndarray:
    """Return the distance of the highest pixel, with the same padding, and each pixel's highest power kept."""
    spectrum = scipy.fft.fft2(hologram - scipy.ndimage.gaussian_filter(hologram, 4), (N * 5 // 4,) * 2)
    squares = scipy.fft.fftfreq(len(spectrum), LIGHT["spacing"]) ** 2
    axial_frequencies = np.sqrt(LIGHT["wavelength"] ** -2 - squares[:, None] - squares)
    step = np.exp(2j * np.pi * axial_frequencies * (DISTANCES[1] - DISTANCES[0])).astype(np.complex64)
    spectrum *= np.exp(2j * np.pi * axial_frequencies * DISTANCES[0])
    highest, best_distance = np.zeros((2, N, N), np.float32)
    for distance in DISTANCES:
        magnitudes = np.abs(scipy.fft.ifft2(spectrum)[:N, :N])
        np.putmask(best_distance, magnitudes > highest, distance)
        np.maximum(highest, magnitudes, out=highest)
        spectrum *= step
    return best_distance.flat[highest.argmax()]


def _two_threads(call: Callable[..., Any]) -> float:
    """Return how many times as fast a call is with two workers as with one."""
    times = median_times({workers: partial(call, workers=workers) for workers in (1, 2)}, 5)
    return times[1] / times[2]


def _order_per_signal() -> Iterator[Row]:
    """Yield the cost of `frft` with a different order for each signal."""
    x = noise((2048, N), dtype=np.complex64)
    orders = np.random.default_rng(0).uniform(-2, 2, 2048)
    require_close(fd.frft(x, orders)[:20], [fd.frft(*pair) for pair in zip(x[:20], orders, strict=False)])
    times = median_times({"fft": partial(scipy.fft.fft, x), "own": partial(fd.frft, x, orders)})
    yield Row("`frft` with an order for each signal", "FFTs", times["own"] / times["fft"], at_most=3)


def _signals() -> Iterator[Row]:
    """Yield the costs of `sweep_peaks` and `best_order`."""
    x, truth = chirps_in_noise(2048)
    three, strongest = chirps_in_noise(2048, 3)
    calls: dict[str, Callable[..., Any]] = {
        "one": partial(fd.sweep_peaks, x, ORDERS),
        "room": partial(fd.sweep_peaks, x, ORDERS, max_peaks=3),
        "three": partial(fd.sweep_peaks, three, ORDERS, max_peaks=3),
        "scipy": partial(_by_plain_scipy, x),
        "best": partial(fd.best_order, x),
    }
    require_close(calls["one"]().order[:, 0], truth, 1e-4)
    require_close(np.median(calls["three"]().order[:, 0] / strongest), 1, 1e-4)
    require_close(calls["scipy"](), truth, 1e-2)
    require_close(calls["best"]().order, truth, 1e-4)
    times = median_times(calls | {"fft": partial(scipy.fft.fft, x)}, 5)
    works = {"one": "one chirp", "room": "one chirp, with room for three", "three": "three chirps"}
    for name, work in works.items():
        cost = times[name] / times["fft"] / len(ORDERS)
        yield Row(f"`sweep_peaks`, {work}", "FFTs for each order", cost, at_most=0.5)
    yield Row("`sweep_peaks`, one chirp", "times as fast as plain SciPy", times["scipy"] / times["one"])
    yield Row("`sweep_peaks`, two threads", "times as fast as one", _two_threads(calls["one"]), at_least=1.8)
    yield Row("`best_order`", "FFTs", times["best"] / times["fft"])


def _steps() -> Iterator[Row]:
    """Yield the costs of the `sweep` step in whole runs, from Zarr to Zarr."""
    x = np.tile(chirps_in_noise(2048)[0], (4, 1))
    options = {"heights alone": {}, "heights and a peak": {"peaks": 1}, "a peak alone": {"peaks": 1, "heights": False}}
    with tempfile.TemporaryDirectory() as folder:
        zarr.create_array(f"{folder}/in.zarr", data=x, chunks=(1024, N), compressors=None)
        flow = {"input": {"path": f"{folder}/in.zarr"}, "output": {"path": f"{folder}/out.zarr"}}
        calls: dict[str, Callable[..., Any]] = {}
        for name, step_options in options.items():
            steps = [{"sweep": {"orders": ORDERS.tolist(), **step_options}}]
            calls[name] = partial(fd.run, flow | {"steps": steps}, overwrite=True, workers=1)
        # The FFT gets a quarter of the signals, so the runs' times are divided by 4 below.
        times = median_times(calls | {"fft": partial(scipy.fft.fft, x[:2048])}, 3)
        for name in options:
            yield Row(f"the `sweep` step, {name}", "FFTs for each order", times[name] / 4 / times["fft"] / len(ORDERS))
        speedup = _two_threads(calls["heights and a peak"])
        yield Row("the `sweep` step, two threads", "times as fast as one", speedup, at_least=1.8)


def _images() -> Iterator[Row]:
    """Yield the costs of `sweep_peaks2` and `best_order2`."""
    places = np.random.default_rng(0).uniform([30, 30, 30], [480, 480, 90], (16, 3))
    hologram = (np.abs(field_of_points((N, N), places, **LIGHT)) ** 2 + 0.002 * noise((N, N)).real).astype(np.float32)
    search = partial(fd.sweep_peaks2, distances=DISTANCES, max_peaks=16, separation=3, **LIGHT)
    require_close(np.sort(search(hologram).distance), np.sort(places[:, 2]), 0.01)
    nearest_error = np.abs(places[:, 2] / _particles_by_plain_scipy(hologram) - 1).min()
    require_close(nearest_error + 1, 1, 0.05)  # The plain search must give the distance of one of the particles.
    fft = partial(scipy.fft.fft2, noise((N, N), dtype=np.complex64))
    calls = {"fft": fft, "ours": partial(search, hologram), "scipy": partial(_particles_by_plain_scipy, hologram)}
    times = median_times(calls, 3)
    work = "`sweep_peaks2`, 16 particles"
    yield Row(work, "2-D FFTs for each distance", times["ours"] / times["fft"] / len(DISTANCES), at_most=1)
    yield Row(work, "times as fast as plain SciPy", times["scipy"] / times["ours"])
    speedup = _two_threads(partial(search, np.array([hologram] * 2)))
    yield Row("`sweep_peaks2`, two threads", "times as fast as one", speedup, at_least=1.8)

    frames, truth = under_fringes(128 + 600 * scipy.ndimage.gaussian_filter(noise((512, 512)).real, 5), 0)
    require_close(fd.best_order2(frames).order, truth, 1e-4)
    fft = partial(scipy.fft.fft2, frames[0].astype(np.complex64))
    times = median_times({"fft": fft, "ours": partial(fd.best_order2, frames)}, 5)
    yield Row("`best_order2`, 512 by 512, real", "2-D FFTs", times["ours"] / len(frames) / times["fft"], at_most=40)


def rows() -> Iterator[Row]:
    """Yield all figures for sweeps."""
    for part in (_order_per_signal, _signals, _steps, _images):
        yield from part()
