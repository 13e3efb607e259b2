"""Whole NumPy arrays through the search. The arguments are already checked."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from frft_dask.boxes import Tile, tiles
from frft_dask.chirps.options import Search
from frft_dask.chirps.results import blank
from frft_dask.dtypes import Array, float_dtype
from frft_dask.errors import InputError
from frft_dask.threads import share
from frft_dask.transforms.fft.backend import numba_works

TILE_SAMPLES = 1 << 17


class Pixels(NamedTuple):
    """What the search in images is told beside the mask, which may be as large as the data."""

    shared: int | None = None  # The batch axis along which images have the same rings.
    bright_field_only: bool = False


def _analyse_signals(items: Array, search: Search, mode: str | None, report: Array) -> None:
    if not numba_works():
        raise InputError(
            "The search in signals is compiled by Numba, which is switched off or cannot be loaded. "
            "Unset NUMBA_DISABLE_JIT, or try: pip install --upgrade numba"
        )
    from frft_dask.chirps.signals import measuring

    measuring.analyse(items, search, mode, report)


def analyse(
    x: Array,
    mask: Array | None,
    axes: Sequence[int],
    search: Search,
    mode: str | None,
    pixels: Pixels,
    threads: int = 1,
) -> tuple[Array | None, Array]:
    """`x` without its chirps, if there is a `mode`, and a record of them for each signal or image.

    `mask` is for images, and broadcasts to `x`.
    """
    axes, two = [axis % x.ndim for axis in axes], len(axes) == 2
    report = blank(tuple(size for axis, size in enumerate(x.shape) if axis not in axes), two, search)
    cleaned = np.empty(x.shape, float_dtype(x.dtype)) if mode else None
    together = axes if pixels.shared is None else [pixels.shared, *axes]

    def by_item(values: Array) -> Array:
        return np.moveaxis(values, together, range(-len(together), 0))

    src, records = by_item(x), report
    if pixels.shared is not None:
        records = np.moveaxis(report, pixels.shared - sum(axis < pixels.shared for axis in axes), -1)
    batch, core = src.shape[: -len(together)], src.shape[-len(axes) :]

    def work(tile: Tile) -> None:
        items = np.array(src[tile], float_dtype(x.dtype), order="C").reshape(-1, *core)
        found = blank((len(items),), two, search)
        if two:
            from frft_dask.chirps.images import ring_measuring  # Slow to load, and most runs do without.

            masks = None if mask is None else by_item(np.broadcast_to(mask, x.shape))[tile].reshape(items.shape)
            masks = ring_measuring.within_bright_field(items, masks) if pixels.bright_field_only else masks
            ring_measuring.analyse(items, masks, search, mode, found)
        else:
            _analyse_signals(items, search, mode, found)
        records[tile] = found.reshape(records[tile].shape)
        if cleaned is not None:
            by_item(cleaned)[tile] = items.reshape(src[tile].shape)

    if x.size:
        rows = 1 if two else max(1, min(TILE_SAMPLES // core[0], math.prod(batch) // threads))
        share(work, list(tiles(batch, rows)), threads)
    return cleaned, report
