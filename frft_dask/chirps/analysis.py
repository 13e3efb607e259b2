"""Run the search for chirps on a whole NumPy array, tile by tile. The arguments are already checked."""

import importlib
import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from frft_dask.chirps.options import Search
from frft_dask.chirps.results import empty_report
from frft_dask.common.boxes import Tile, tiles
from frft_dask.common.dtypes import Array, float_dtype
from frft_dask.common.errors import InputError
from frft_dask.common.threads import share

TILE_SAMPLES = 1 << 17


class SearchContext(NamedTuple):
    """A search context tells a search how the items relate, and where in an image to look.

    The mask is passed separately, because it may be as large as the data.
    """

    shared: int | None = None  # The batch axis along which signals or images have the same chirps.
    bright_field_only: bool = False


def _import_search(name: str) -> ModuleType:
    """Import a module of the search on first use, since it is slow to load and most runs do without it."""
    try:
        return importlib.import_module(f"frft_dask.chirps.{name}")
    except ImportError as error:
        raise InputError(
            f"The search for chirps needs Numba, which cannot be loaded ({error}). Try: pip install --upgrade numba"
        ) from None


def check_signals(search: Search, n: int, real: bool, shared: int | None) -> None:
    """Raise an InputError if `search` cannot run on signals of `n` samples with that `shared` axis."""
    search.check_band(n, real)
    if search.screened and shared is not None:
        raise InputError(
            "The screened search cannot be combined with shared. Leave that out, or use another search on frames."
        )


def analyse(
    x: Array,
    mask: Array | None,
    axes: Sequence[int],
    search: Search,
    mode: str | None,
    pixels: SearchContext,
    threads: int = 1,
) -> tuple[Array | None, Array]:
    """Return `x` without its chirps (None if `mode` is None), and a record of them for each signal or image.

    `mask` is for images, and broadcasts to `x`. The mode ``"separate"`` gives the chirps' waves instead, along an axis
    after all those of `x`.
    """
    axes = [axis % x.ndim for axis in axes]
    are_images = len(axes) == 2
    report = empty_report(tuple(size for axis, size in enumerate(x.shape) if axis not in axes), are_images, search)
    chirp_axis_shape = (search.max_chirps,) if mode == "separate" else ()
    cleaned = np.empty((*chirp_axis_shape, *x.shape), float_dtype(x.dtype)) if mode else None
    item_axes = axes if pixels.shared is None else [pixels.shared, *axes]

    def by_item(values: Array) -> Array:
        return np.moveaxis(values, [axis - x.ndim for axis in item_axes], range(-len(item_axes), 0))

    src = by_item(x)
    records = report
    if pixels.shared is not None:
        records = np.moveaxis(report, pixels.shared - sum(axis < pixels.shared for axis in axes), -1)
    batch_shape = src.shape[: -len(item_axes)]
    item_shape = src.shape[-len(axes) :]

    def work(tile: Tile) -> None:
        is_in_place = cleaned is not None and are_images and by_item(cleaned)[tile].flags.c_contiguous
        if cleaned is not None and is_in_place:  # That spares a copy of the image.
            by_item(cleaned)[tile] = src[tile]
            items = by_item(cleaned)[tile].reshape(-1, *item_shape)
        else:
            items = np.array(src[tile], float_dtype(x.dtype), order="C").reshape(-1, *item_shape)
        tile_records = empty_report((len(items),), are_images, search)
        if are_images:
            measuring = _import_search("images.measuring")
            masks = None if mask is None else by_item(np.broadcast_to(mask, x.shape))[tile].reshape(items.shape)
            if pixels.bright_field_only:
                masks = measuring.within_bright_field(items, masks)
            measuring.analyse(items, masks, search, mode, tile_records)
        else:
            items = _import_search("signals.reporting").analyse(
                items, search, mode, tile_records, pixels.shared is not None
            )
        records[tile] = tile_records.reshape(records[tile].shape)
        if cleaned is not None and chirp_axis_shape:
            np.moveaxis(by_item(cleaned), 0, -2)[tile] = items.reshape(*src[tile].shape[:-1], *chirp_axis_shape, -1)
        elif cleaned is not None and not is_in_place:
            by_item(cleaned)[tile] = items.reshape(src[tile].shape)

    if x.size:
        most_rows = TILE_SAMPLES // (item_shape[0] * math.prod(chirp_axis_shape))
        rows = (
            1 if are_images or pixels.shared is not None else max(1, min(most_rows, math.prod(batch_shape) // threads))
        )
        share(work, list(tiles(batch_shape, rows)), threads)
    if cleaned is not None and chirp_axis_shape:
        cleaned = np.moveaxis(cleaned, 0, -1)
    return cleaned, report
