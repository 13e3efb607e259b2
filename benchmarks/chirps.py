"""The chirp search against SciPy's FFT."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft
import scipy.ndimage

import frft_dask as fd
from benchmarks.harness import Row, race, require_close
from tests.oracles import noise, pulse, rings


def chirps(count: int, snr_db: float, seed: int = 0, n: int = 1024) -> tuple[np.ndarray, np.ndarray]:
    """Signals in white noise, each filled by a chirp with |k| <= 1, and their rates."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(-1, 1, count) / n
    clean = np.stack([pulse(n, rate, rng.uniform(-0.5, 0.5), phase=rng.uniform(0, 7)) for rate in rates])
    return (clean * 10 ** (snr_db / 20) + noise(clean.shape, seed + 1)).astype(np.complex64), rates


def rows() -> Iterator[Row]:
    for snr_db in (10, 0, -9):
        x, rates = chirps(2048, snr_db)
        found = fd.find_chirps(x).rate[:, 0]
        require_close(found[np.isfinite(found)], rates[np.isfinite(found)], 1e-3)
        require_close(np.isfinite(found).mean(), 1, 0.02)
        times = race({"fft": partial(scipy.fft.fft, x), "find": partial(fd.find_chirps, x)})
        yield Row(f"`find_chirps`, N = 1024, {snr_db} dB", "FFTs", times["find"] / times["fft"], at_most=100)
    times = race({search: partial(fd.find_chirps, x[:64], search=search) for search in ("fast", "exhaustive")}, 3)
    yield Row("`find_chirps`, fast", "times as fast as exhaustive", times["exhaustive"] / times["fast"], at_least=10)

    scene = 128 + 600 * scipy.ndimage.gaussian_filter(noise((512, 512)).real, 5) + 4 * noise((512, 512), 1).real
    image = (scene + rings(scene.shape, (0.3, 0.6), amplitude=10).real).astype(np.float32)
    require_close(fd.find_chirps2(image).rate[0] * 512, [0.3, 0.6], 5e-3)
    for name, each in (("with rings", image), ("without", scene.astype(np.float32))):
        times = race(
            {"fft": partial(scipy.fft.fft2, each.astype(np.complex64)), "find": partial(fd.find_chirps2, each)}
        )
        yield Row(f"`find_chirps2`, 512 by 512, {name}", "2-D FFTs", times["find"] / times["fft"], at_most=200)
