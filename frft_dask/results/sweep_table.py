"""The fields of a plain sweep's table, which has a row for each item and step."""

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
    peak, position = np.moveaxis(peak, 0, -1), np.moveaxis(position, 0, peak.ndim - 1)
    is_images = position.ndim > peak.ndim
    steps = grid.reshape(len(grid), -1) if is_images and dim == "order" else grid
    steps = np.broadcast_to(steps, position.shape if dim == "order" else peak.shape)
    fields = {dim: steps, "peak": peak, "position": position}
    if sampling is None:
        return fields
    n, step = (np.array(sampling[key]) if is_images else sampling[key][0] for key in ("samples", "steps"))
    place = np.where(position < 0, np.nan, position)
    if dim == "distance":
        return fields | {"center": place * step}
    rate, angle = rate_of(steps, n), steps * np.pi / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        if is_images:
            return fields | {"rate": rate / step**2, "center": (n // 2 + (place - n // 2) / np.cos(angle)) * step}
        frequency = (place - n // 2) / (n * np.sin(angle)) + rate * ((n - 1) / 2 - n // 2)
    return fields | {"rate": rate / step**2, "frequency": frequency / step}
