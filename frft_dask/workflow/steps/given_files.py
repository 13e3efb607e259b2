"""The files that steps name: a replica, a mask or a background."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from frft_dask.common.boxes import Box
from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats.recording import Stated, blamed
from frft_dask.storage.locations import is_local, locate
from frft_dask.workflow.dataflow.flow import Flow

# They travel in every task.
LARGEST_IMAGE = 1 << 26


@dataclass(frozen=True, eq=False)
class GivenFile:
    """`values` has any further axes, such as colour, before those of the image."""

    location: str
    values: Array
    attrs: dict[str, Any]

    @classmethod
    def read(cls, role: str, name: str, folder: Path, most: int) -> "GivenFile":
        from frft_dask.formats.opening import opened  # Most workflows need none of its libraries.

        location = locate(name, folder)
        if not is_local(location) or not (path := Path(location)).is_file():
            raise InputError(f"The {role} {location} is no file on this machine. Check the path.")
        with opened(path, Stated()) as found, blamed(path):
            if math.prod(found.shape) > most:
                raise InputError(f"It has over {most:,} samples. Cut the {role} out of it.")
            found.check()
            values = found.whole()
        if len(found.core) == 2:
            values = np.moveaxis(values, found.core, (-2, -1))
        return cls(location, np.ascontiguousarray(values), found.attrs)

    @property
    def digest(self) -> str:
        return f"{self.values.dtype.name} {self.values.shape} {xxhash.xxh3_64_hexdigest(self.values.data)}"

    def as_items(self, flow: Flow) -> Array:
        """With one axis before those of an item."""
        values, rank = self.values, len(flow.core)
        values = values if flow.images else np.atleast_1d(values.squeeze())
        if values.shape[-rank:] != flow.item_shape:
            raise InputError(
                f"{self.location} has the shape {values.shape}, and each item here {flow.item_shape}. "
                "Give a file of that size, or move this step before any crop."
            )
        return values.reshape(-1, *flow.item_shape)

    def channel_axis(self, flow: Flow) -> int | None:
        """The batch axis that its channels follow, if it has several."""
        if (count := len(self.as_items(flow))) == 1:
            return None
        matching = [axis for axis in flow.batch if axis.size == count]
        matching = [axis for axis in matching if axis.name == "colour"] or matching
        if len(matching) != 1:
            raise InputError(
                f"{self.location} has {count} channels or pages, and the input has no single axis of that size. "
                "Give a file with one."
            )
        return matching[0].batch

    def for_box(self, flow: Flow, box: Box) -> Array:
        """Such that it broadcasts to a block of those items."""
        items, axis = self.as_items(flow), self.channel_axis(flow)
        if axis is None:
            return items[0]
        return items[box[axis]].reshape(-1, *[1] * (len(box) - axis - 1), *flow.item_shape)
