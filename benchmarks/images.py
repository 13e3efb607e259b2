"""Time the search in images, and refocusing, against SciPy's 2-D FFT of a complex64 image."""

import os
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

import frft_dask as fd
from benchmarks.harness import Row, median_times, require_close
from scorecard.ring_families import BUILDINGS, PHOTOGRAPHS, grey
from tests.oracles import noise, rings
from tests.scenes import blood_smear, in_line_hologram, specks, varied_holograms


def _scene(n: int) -> np.ndarray:
    """Return a smooth random image of `n` by `n` pixels, with a little noise."""
    smooth = scipy.ndimage.gaussian_filter(noise((n, n)).real, 5)
    return (128 + 600 * smooth + 4 * noise((n, n), 1).real).astype("f4")


def _in_ffts(call: Callable[[], Any], shape: tuple[int, ...]) -> float:
    """Return the time of a call, in 2-D FFTs of that shape."""
    times = median_times({"fft": partial(scipy.fft.fft2, noise(shape, dtype=np.complex64)), "call": call}, 5)
    return times["call"] / times["fft"]


def _peak_bytes(call: Callable[[], Any]) -> int:
    """Return the most memory that a call allocates at once, as `tracemalloc` sees it."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _one_pattern(n: int, goals: tuple[float | None, ...]) -> Iterator[Row]:
    """Yield the cost of searching an image with no rings, flat ones and fading ones. `goals` has one for each."""
    scene = _scene(n)
    flat = rings((n, n), (0.3, 0.6), amplitude=10).real.astype(np.float32)
    squared_radii = np.square(np.indices((n, n), np.float32) - n // 2).sum(axis=0)
    fading = 3 * flat / (1 + 32 / n**2 * squared_radii)
    for name, pattern, goal in zip(("no rings", "flat rings", "fading rings"), (0, flat, fading), goals, strict=True):
        call = partial(fd.find_chirps2, scene + pattern)
        true_rates = np.array([0.3, 0.6]) if np.any(pattern) else np.zeros(2)
        # Adding 1 lets a relative error judge rates of 0, which stand for no rings.
        require_close(np.nan_to_num(call().rate[0] * n) + 1, true_rates + 1, 2e-3)
        work = f"`find_chirps2`, {n} by {n}, {name}"
        yield Row(work, "2-D FFTs", _in_ffts(call, (n, n)), at_most=goal)
        if n == 2048:
            yield Row(work, "bytes for each pixel", _peak_bytes(call) / n**2, at_most=100)


def _without_fringes() -> Iterator[Row]:
    """Yield the cost of `remove_chirps2`, as `clean` calls it, on images that have no fringes.

    The real images are in the folder that FRFT_DASK_TEST_DATA names.
    """
    groups = {"made fields of round cells": [blood_smear(radius, radius) for radius in (12, 18, 24, 36, 48)]}
    if data := os.environ.get("FRFT_DASK_TEST_DATA"):
        others = (*PHOTOGRAPHS, "images/phantom.png", "images/text.png")
        groups["photographs, a phantom and a text"] = [grey(Path(data, name)) for name in others]
        groups["photographs of buildings"] = [grey(Path(data, name)) for name in BUILDINGS]
    for name, images in groups.items():
        calls = [partial(fd.remove_chirps2, image, curved=True, max_chirps=4) for image in images]
        costs = [_in_ffts(call, image.shape) for call, image in zip(calls, images, strict=True)]
        yield Row(f"`remove_chirps2`, {len(images)} {name}", "2-D FFTs, median", np.median(costs), at_most=60)
        yield Row(f"`remove_chirps2`, {len(images)} {name}", "2-D FFTs, worst", max(costs), at_most=200)


def _many_specks() -> Iterator[Row]:
    """Yield the cost of a large image with many small patterns, against a small image with the same density."""
    counts = {512: 12, 2048: 192}
    calls = {n: partial(fd.find_chirps2, _scene(n) + specks((n, n), k, 0)[0], max_chirps=k) for n, k in counts.items()}
    for n, call in calls.items():
        require_close(np.isfinite(call().amplitude).sum(), counts[n], 0.1)
    times = median_times(calls, 3, warm=False)
    work = "`find_chirps2`, 192 specks on 2048 by 2048"
    yield Row(work, "times the cost of a pixel with 12 on 512 by 512", times[2048] / times[512] / 16, at_most=1.3)
    yield Row(work, "2-D FFTs", _in_ffts(calls[2048], (2048, 2048)), at_most=170)


def _refocusing() -> Iterator[Row]:
    """Yield the costs of `propagate` and `autofocus`, and how often the latter finds the distance."""
    light = {"wavelength": 0.5, "spacing": 2}
    hologram = in_line_hologram((1024, 1024), [(300, 400), (700, 600)], 4, 3000, **light).astype(np.float32)
    require_close(fd.autofocus(hologram, (1000, 5000), **light).distance, 3000, 0.01)
    for name, argument, goal in (("propagate", 3000, None), ("autofocus", (1000, 5000), 200)):
        call = partial(getattr(fd, name), hologram, argument, **light)
        yield Row(f"`{name}`, 1024 by 1024", "2-D FFTs", _in_ffts(call, (1024, 1024)), at_most=goal)
    errors = [fd.autofocus(image, (400, 4000), **light).distance / truth - 1 for image, truth in varied_holograms(0)]
    yield Row("`autofocus`, 32 varied holograms", "within 1%", np.sum(np.abs(errors) < 0.01), at_least=30)


def rows() -> Iterator[Row]:
    """Yield all figures for images."""
    yield from _without_fringes()
    yield from _one_pattern(2048, (12, 12, 12))
    yield from _one_pattern(512, (25, None, 50))
    yield from _many_specks()
    yield from _refocusing()
