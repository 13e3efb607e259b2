"""The search in images, and refocusing, against SciPy's 2-D FFT of a complex64 image."""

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
from benchmarks.harness import Row, race, require_close
from scorecard.ring_families import BUILDINGS, PHOTOGRAPHS, grey
from tests.oracles import noise, rings
from tests.scenes import blood_smear, in_line_hologram, specks, varied_holograms


def _scene(n: int) -> np.ndarray:
    return (128 + 600 * scipy.ndimage.gaussian_filter(noise((n, n)).real, 5) + 4 * noise((n, n), 1).real).astype("f4")


def _in_ffts(call: Callable[[], Any], shape: tuple[int, ...]) -> float:
    times = race({"fft": partial(scipy.fft.fft2, noise(shape, dtype=np.complex64)), "call": call}, 5)
    return times["call"] / times["fft"]


def _peak_bytes(call: Callable[[], Any]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _one_pattern(n: int, goals: tuple[float | None, ...]) -> Iterator[Row]:
    scene, flat = _scene(n), rings((n, n), (0.3, 0.6), amplitude=10).real.astype(np.float32)
    fading = 3 * flat / (1 + 32 / n**2 * np.square(np.indices((n, n), np.float32) - n // 2).sum(axis=0))
    for name, pattern, goal in zip(("no rings", "flat rings", "fading rings"), (0, flat, fading), goals, strict=True):
        call = partial(fd.find_chirps2, scene + pattern)
        require_close(np.nan_to_num(call().rate[0] * n) + 1, np.multiply([0.3, 0.6], np.any(pattern)) + 1, 2e-3)
        work = f"`find_chirps2`, {n} by {n}, {name}"
        yield Row(work, "2-D FFTs", _in_ffts(call, (n, n)), at_most=goal)
        if n == 2048:
            yield Row(work, "bytes for each pixel", _peak_bytes(call) / n**2, at_most=100)


def _without_fringes() -> Iterator[Row]:
    """Time `remove_chirps2` as `clean` calls it. The real images are in the folder that FRFT_DASK_TEST_DATA names."""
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


def rows() -> Iterator[Row]:
    yield from _without_fringes()
    yield from _one_pattern(2048, (12, 12, 12))
    yield from _one_pattern(512, (25, None, 50))
    counts = {512: 12, 2048: 192}
    calls = {n: partial(fd.find_chirps2, _scene(n) + specks((n, n), k, 0)[0], max_chirps=k) for n, k in counts.items()}
    for n, call in calls.items():
        require_close(np.isfinite(call().amplitude).sum(), counts[n], 0.1)
    times = race(calls, 3, warm=False)
    work = "`find_chirps2`, 192 specks on 2048 by 2048"
    yield Row(work, "times the cost of a pixel with 12 on 512 by 512", times[2048] / times[512] / 16, at_most=1.3)
    yield Row(work, "2-D FFTs", _in_ffts(calls[2048], (2048, 2048)), at_most=170)

    light = {"wavelength": 0.5, "spacing": 2}
    hologram = in_line_hologram((1024, 1024), [(300, 400), (700, 600)], 4, 3000, **light).astype(np.float32)
    require_close(fd.autofocus(hologram, (1000, 5000), **light).distance, 3000, 0.01)
    for name, argument, goal in (("propagate", 3000, None), ("autofocus", (1000, 5000), 200)):
        call = partial(getattr(fd, name), hologram, argument, **light)
        yield Row(f"`{name}`, 1024 by 1024", "2-D FFTs", _in_ffts(call, (1024, 1024)), at_most=goal)
    errors = [fd.autofocus(each, (400, 4000), **light).distance / true - 1 for each, true in varied_holograms(0)]
    yield Row("`autofocus`, 32 varied holograms", "within 1%", np.sum(np.abs(errors) < 0.01), at_least=30)
