"""Compute the fields of a plain sweep's table, which has a row for each item and step."""

from typing import Any

import numpy as np

from frft_dask.common.dtypes import Array
from frft_dask.sweeps.dechirping import rate_of


def sweep_fields(
    dim: str, grid: Array, peak: Array, position: Array, sampling: dict[str, Any] | None
) -> dict[str, Array]:
    """Return the fields of a box of items, with the steps after the batch, from the arrays that the sweep stored.

    `dim` is "order" or "distance". With the items' `sampling`, the fields also come in physical units.
    """
    peak = np.moveaxis(peak, 0, -1)
    position = np.moveaxis(position, 0, peak.ndim - 1)
    is_images = position.ndim > peak.ndim
    steps = grid.reshape(len(grid), -1) if is_images and dim == "order" else grid
    steps = np.broadcast_to(steps, position.shape if dim == "order" else peak.shape)
    fields = {dim: steps, "peak": peak, "position": position}
    if sampling is None:
        return fields
    n = np.array(sampling["samples"]) if is_images else sampling["samples"][0]
    spacing = np.array(sampling["steps"]) if is_images else sampling["steps"][0]
    place = np.where(position < 0, np.nan, position)
    if dim == "distance":
        return fields | {"center": place * spacing}
    rate = rate_of(steps, n)
    angle = steps * np.pi / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        if is_images:
            return fields | {"rate": rate / spacing**2, "center": (n // 2 + (place - n // 2) / np.cos(angle)) * spacing}
        frequency = (place - n // 2) / (n * np.sin(angle)) + rate * ((n - 1) / 2 - n // 2)
    return fields | {"rate": rate / spacing**2, "frequency": frequency / spacing}
