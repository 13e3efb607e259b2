"""Whole NumPy arrays through the search. The arguments are already checked."""

import importlib
import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.options import Search
from frft_dask.chirps.results import blank
from frft_dask.common.boxes import Tile, tiles
from frft_dask.common.dtypes import Array, float_dtype
from frft_dask.common.errors import InputError
from frft_dask.common.threads import share

TILE_SAMPLES = 1 << 17


class Pixels(NamedTuple):
    """What a search is told of the data beside the mask, which may be as large as that."""

    shared: int | None = None  # The batch axis along which signals or images have the same chirps.
    bright_field_only: bool = False


def _loaded(name: str) -> ModuleType:
    """The searches are slow to load, and most runs do without."""
    try:
        return importlib.import_module(f"frft_dask.chirps.{name}")
    except ImportError as error:
        raise InputError(
            f"The search for chirps needs Numba, which cannot be loaded ({error}). Try: pip install --upgrade numba"
        ) from None


def check_signals(search: Search, n: int, real: bool, shared: int | None) -> None:
    search.check_band(n, real)
    if search.screened and shared is not None:
        raise InputError("The screened search takes each signal alone. Leave out shared, or cut them into frames.")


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

    `mask` is for images, and broadcasts to `x`. The mode ``"separate"`` gives the chirps' waves instead, along an axis
    after all those of `x`.
    """
    axes, two = [axis % x.ndim for axis in axes], len(axes) == 2
    report = blank(tuple(size for axis, size in enumerate(x.shape) if axis not in axes), two, search)
    further = (search.max_chirps,) * (mode == "separate")
    cleaned = np.empty((*further, *x.shape), float_dtype(x.dtype)) if mode else None
    together = axes if pixels.shared is None else [pixels.shared, *axes]

    def by_item(values: Array) -> Array:
        return np.moveaxis(values, [axis - x.ndim for axis in together], range(-len(together), 0))

    src, records = by_item(x), report
    if pixels.shared is not None:
        records = np.moveaxis(report, pixels.shared - sum(axis < pixels.shared for axis in axes), -1)
    batch, core = src.shape[: -len(together)], src.shape[-len(axes) :]

    def work(tile: Tile) -> None:
        is_in_place = cleaned is not None and two and by_item(cleaned)[tile].flags.c_contiguous
        if cleaned is not None and is_in_place:  # That spares a copy of the image.
            by_item(cleaned)[tile] = src[tile]
            items = by_item(cleaned)[tile].reshape(-1, *core)
        else:
            items = np.array(src[tile], float_dtype(x.dtype), order="C").reshape(-1, *core)
        found = blank((len(items),), two, search)
        if two:
            measuring = _loaded("images.measuring")
            masks = None if mask is None else by_item(np.broadcast_to(mask, x.shape))[tile].reshape(items.shape)
            masks = measuring.within_bright_field(items, masks) if pixels.bright_field_only else masks
            measuring.analyse(items, masks, search, mode, found)
        else:
            items = _loaded("signals.reporting").analyse(items, search, mode, found, pixels.shared is not None)
        records[tile] = found.reshape(records[tile].shape)
        if cleaned is not None and further:
            np.moveaxis(by_item(cleaned), 0, -2)[tile] = items.reshape(*src[tile].shape[:-1], *further, -1)
        elif cleaned is not None and not is_in_place:
            by_item(cleaned)[tile] = items.reshape(src[tile].shape)

    if x.size:
        most = TILE_SAMPLES // (core[0] * math.prod(further))
        rows = 1 if two or pixels.shared is not None else max(1, min(most, math.prod(batch) // threads))
        share(work, list(tiles(batch, rows)), threads)
    return np.moveaxis(cleaned, 0, -1) if cleaned is not None and further else cleaned, report
