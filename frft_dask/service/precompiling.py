"""Fill the cache of machine code ahead of time. Each part compiles by doing a little of its own work."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from frft_dask.common import machine
from frft_dask.common.errors import InputError, RunError


def _chirp_search() -> None:
    import numpy as np

    from frft_dask.arrays.chirps import find_chirps

    find_chirps(np.arange(16.0))


def _transforms(precision: str) -> None:
    import numpy as np

    from frft_dask.arrays.transforms import frft

    frft(np.zeros((1024, 256), precision), 0.5)
    for n in (256, 257):
        frft(np.zeros((1024, n), precision), np.full(1024, 0.5))


def _sweeps() -> None:
    import numpy as np

    from frft_dask.arrays.peaks import best_order, sweep_peaks, sweep_peaks2

    sweep_peaks(np.zeros((1024, 256)), [0.9, 1.1])
    sweep_peaks2(np.zeros((256, 256)), [0.9, 1.1])
    for precision in ("complex64", "complex128"):
        best_order(np.zeros((1024, 256), precision))


def _ring_search() -> None:
    """Compile the search of images. Rings that fade and stray from the model take every one of its loops."""
    import numpy as np

    from frft_dask.arrays.chirps import remove_chirps2

    squares = ((np.indices((128, 128)) - 60.0) ** 2).sum(axis=0)
    rings = np.cos(squares / 80 + np.sin(squares / 400) / 2) * np.exp(-squares / 1500)
    remove_chirps2(rings + np.random.default_rng(0).normal(0, 0.01, rings.shape), cautious=False)


# The slowest come first, so that the others share the remaining cores.
PARTS: dict[str, Callable[[], None]] = {
    "signals": _chirp_search,
    "complex64": partial(_transforms, "complex64"),
    "images": _ring_search,
    "sweeps": _sweeps,
    "complex128": partial(_transforms, "complex128"),
}


@contextmanager
def in_the_background(part: str) -> Iterator[subprocess.Popen[str]]:
    """Compile a part in another process while the context lasts, and yield that process.

    Numba compiles one thing at a time in each process. A call that needs the part waits for it.
    """
    command = [sys.executable, "-m", "frft_dask", "compile", part]
    env = os.environ | {"FRFT_DASK_CACHE": str(machine.cache_folder())}
    with subprocess.Popen(command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def _compile_in_a_process(part: str) -> None:
    with in_the_background(part) as process:
        _, errors = process.communicate()
        if process.returncode:
            raise RunError(f"The part {part} could not be compiled. {errors.strip()}")


def compile_parts(parts: Sequence[str]) -> None:
    """Compile the named `PARTS` into the cache, side by side as far as there are cores."""
    folder = machine.cache_folder() / "kernels"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        is_usable = os.access(folder, os.W_OK)
    except OSError:
        is_usable = False
    if not is_usable:
        raise InputError(f"{folder} cannot be written. Set FRFT_DASK_CACHE to a folder that can.")
    if len(parts) == 1:
        PARTS[parts[0]]()
        return
    with ThreadPoolExecutor(machine.cores()) as pool:
        list(pool.map(_compile_in_a_process, [part for part in PARTS if part in parts]))
