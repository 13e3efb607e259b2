"""Time the search for chirps in signals against SciPy's FFT."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import scipy.signal

import frft_dask as fd
from benchmarks.harness import Row, median_times, require_close
from tests.oracles import noise, pulse
from tests.scenes import crowded, separate_pulses


def chirps(count: int, snr_db: float, seed: int = 0, n: int = 1024) -> tuple[np.ndarray, np.ndarray]:
    """Return signals in white noise, and their rates. Each is filled by one chirp, with |rate * n| <= 1."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(-1, 1, count) / n
    clean = np.stack([pulse(n, rate, rng.uniform(-0.5, 0.5), phase=rng.uniform(0, 7)) for rate in rates])
    return (clean * 10 ** (snr_db / 20) + noise(clean.shape, seed + 1)).astype(np.complex64), rates


def _cases() -> Iterator[tuple[str, np.ndarray, dict[str, Any], int, float]]:
    """Yield each case's name, signals of 1024 samples, search options, chirps in a signal, and goal in FFTs."""
    white = noise((256, 1024), dtype=np.complex64)
    rumble = scipy.signal.lfilter([1], [1, -0.95], 2**0.5 * white.real).astype(np.float32)
    yield "noise alone", white, {}, 0, 18
    for name, amplitudes, tapered, goal in (
        ("one chirp", [1], False, 22),
        ("three chirps", [3, 1.8, 1.1], False, 55),
        ("eight chirps", [3] * 8, False, 220),
        ("a tapered pulse", [10], True, 30),
        ("three tapered pulses", [20, 12, 7], True, 130),
    ):
        yield name, white + crowded(amplitudes, tapered, 1), {"max_chirps": len(amplitudes)}, len(amplitudes), goal
    yield "a real pulse in rumble", rumble + crowded([20], True, 1).real, {"max_chirps": 2}, 1, 70
    yield "one chirp, `exhaustive`", (white + crowded([1], False, 1))[:32], {"search": "exhaustive"}, 1, 1500


def rows() -> Iterator[Row]:
    """Yield the cost of each case in FFTs, the gain from a second thread, and the cost of a pulse among many."""
    reference = noise((2048, 1024), dtype=np.complex64)
    for name, x, options, count, goal in _cases():
        found_per_signal = np.isfinite(fd.find_chirps(x, **options).rate).sum() / len(x)
        if abs(found_per_signal - count) > 0.1 * max(count, 1):
            raise SystemExit(f"The search is wrong about {name}; see `make score`.")
        times = median_times({"fft": partial(scipy.fft.fft, reference), "find": partial(fd.find_chirps, x, **options)})
        cost = times["find"] / len(x) / (times["fft"] / len(reference))
        yield Row(f"`find_chirps`, {name}", "FFTs", cost, at_most=goal)

    x = crowded([20, 12, 7], True, 1, 2048) + reference
    times = median_times({workers: partial(fd.find_chirps, x, max_chirps=3, workers=workers) for workers in (1, 2)}, 5)
    yield Row("`find_chirps`, two threads", "times as fast as one", times[1] / times[2], at_least=1.6)
    calls = {count: partial(fd.find_chirps, separate_pulses(count, 0)[0], max_chirps=300) for count in (16, 256)}
    for count, call in calls.items():
        require_close(np.isfinite(call().rate).sum(), count, 0.05)
    times = median_times(calls, 5)
    ratio = times[256] / times[16] / 16
    yield Row("`find_chirps`, 256 pulses against 16", "times the cost of a pulse", ratio, at_most=1.3)
