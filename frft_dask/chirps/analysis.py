"""Whole NumPy arrays through the search. The arguments are already checked."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from frft_dask.boxes import Tile, tiles
from frft_dask.chirps.images import ring_measuring
from frft_dask.chirps.options import Search
from frft_dask.chirps.results import blank
from frft_dask.dtypes import Array, float_dtype
from frft_dask.errors import InputError
from frft_dask.threads import share
from frft_dask.transforms.fft.backend import numba_works

TILE_SAMPLES = 1 << 17


def _measuring(images: bool) -> Any:
    if images:
        return ring_measuring
    if not numba_works():
        raise InputError(
            "The search in signals is compiled by Numba, which is switched off or cannot be loaded. "
            "Unset NUMBA_DISABLE_JIT, or try: pip install --upgrade numba"
        )
    from frft_dask.chirps.signals import measuring

    return measuring


def analyse(
    x: Array, axes: Sequence[int], search: Search, mode: str | None = None, threads: int = 1
) -> tuple[Array | None, Array]:
    """`x` without its chirps, if there is a `mode`, and a record of them for each signal or image."""
    last, two = tuple(range(-len(axes), 0)), len(axes) == 2
    src = np.moveaxis(x, axes, last)
    batch, core = src.shape[: -len(axes)], src.shape[-len(axes) :]
    report = blank(batch, two, search)
    cleaned = np.empty(x.shape, float_dtype(x.dtype)) if mode else None

    def work(tile: Tile) -> None:
        items = np.array(src[tile], float_dtype(x.dtype), order="C").reshape(-1, *core)
        peak = np.abs(items.view(items.real.dtype)).max(axis=last)
        # Silence holds no chirp, and NaN and infinity pass through untouched.
        usable = np.flatnonzero(np.isfinite(peak) & (peak > np.finfo(peak.dtype).tiny))
        some = items if len(usable) == len(items) else items[usable]
        records = blank((len(usable),), two, search)
        _measuring(two).analyse(some, peak[usable], search, mode, records)
        report[tile].flat[usable] = records
        if cleaned is not None:
            items[usable] = some
            np.moveaxis(cleaned, axes, last)[tile] = items.reshape(src[tile].shape)

    if math.prod(batch):
        rows = 1 if two else max(1, min(TILE_SAMPLES // core[0], math.prod(batch) // threads))
        share(work, list(tiles(batch, rows)), threads)
    return cleaned, report
