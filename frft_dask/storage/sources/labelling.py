"""Summarise the names, units and coordinates around an input, so that a later run can tell whether they changed."""

import math
from typing import Any

import numpy as np
import xxhash

from frft_dask.storage.sources.sampling import Surroundings
from frft_dask.storage.zarr_reading import Node

# Of a coordinate with over 4 million entries only the ends are read, as when its steps are checked.
_READ_AT_ONCE = 1 << 20
_READS_AT_AN_END = 2
# Those attributes of a coordinate that say what its numbers mean.
_MEANINGS = ("units", "calendar", "scale_factor", "add_offset")


def _digest(coordinate: Node) -> str:
    digest = xxhash.xxh3_64(repr([coordinate.attrs.get(key) for key in _MEANINGS]).encode())
    rows = max(1, _READ_AT_ONCE // max(1, math.prod(coordinate.shape[1:])))
    starts = range(0, coordinate.shape[0], rows) if coordinate.shape else range(0)
    starts_read = sorted({*starts[:_READS_AT_AN_END], *starts[-_READS_AT_AN_END:]})
    regions: list[Any] = [slice(start, min(start + rows, coordinate.shape[0])) for start in starts_read]
    for region in regions or [...]:
        try:
            values = np.asarray(coordinate[region])
        except (ValueError, RuntimeError):
            return "damaged"  # The damage is reported when the coordinate is copied into the result.
        digest.update(repr(values.tolist()).encode() if values.dtype.kind in "OT" else values.tobytes())
    return digest.hexdigest()


def survey(surroundings: Surroundings) -> dict[str, Any]:
    """Return the summary, as plain JSON. Each entry is a shape, and a value that must not change while that stays."""
    labels: dict[str, Any] = {
        "names of dimensions": [[], list(surroundings.dims())],
        "units": [[], str(surroundings.array.attrs.get("units"))],
        "OME-Zarr metadata": [[], surroundings.image and xxhash.xxh3_64_hexdigest(repr(surroundings.image).encode())],
    }
    for name, (_, coordinate) in surroundings.coordinates().items():
        labels[f"coordinate '{name}'"] = [list(coordinate.shape), _digest(coordinate)]
    return labels


def changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Return what differs, in words. A coordinate that has grown with its input is written again, and is no change."""
    if not old:
        return []
    changed = []
    for name in old | new:
        old_shape, before = old.get(name, (None, None))
        new_shape, now = new.get(name, (None, None))
        if before != now and (old_shape == new_shape or None in (old_shape, new_shape)):
            changed.append(f"the input's {name} changed")
    return changed
