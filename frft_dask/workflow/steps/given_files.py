"""The files and stores that steps name: a replica, a mask or a background."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats.recording import Stated, blamed
from frft_dask.storage.locations import is_local, locate
from frft_dask.storage.sources import fingerprint
from frft_dask.storage.sources.discovery import find_array
from frft_dask.storage.sources.packing import Packing
from frft_dask.storage.sources.sampling import Surroundings
from frft_dask.storage.sources.source import HeldArray, Source
from frft_dask.storage.zarr_reading import open_node
from frft_dask.workflow.dataflow.flow import Flow

# A file is read whole, by the process that starts a job.
LARGEST_IMAGE = 1 << 26


@dataclass(frozen=True, eq=False)
class GivenFile:
    """`values` has any further axes, such as colour, before those of the image."""

    location: str
    values: Array
    attrs: dict[str, Any]

    @classmethod
    def read(cls, role: str, name: str, folder: Path, most: int, cure: str = "") -> "GivenFile":
        from frft_dask.formats.opening import opened  # Most workflows need none of its libraries.

        location = locate(name, folder)
        if not is_local(location) or not (path := Path(location)).is_file():
            raise InputError(f"The {role} {location} is no file on this machine. Check the path.")
        with opened(path, Stated()) as found, blamed(path):
            if math.prod(found.shape) > most:
                raise InputError(f"It has over {most:,} samples. {cure or f'Cut the {role} out of it.'}")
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


class GivenArray(NamedTuple):
    """A file or a store of which a step reads parts. A resumed run knows it by `digest`, so it may move."""

    source: Source
    digest: str


def _store(location: str) -> GivenArray:
    root = open_node(location)
    try:
        path = find_array(root, None, location)
    except InputError as error:
        raise InputError(str(error).replace("Name one as input.array", "Give the path of one")) from None
    around = Surroundings.of(root, path)
    source = Source.of(around.array, location, path, Packing.of(around.array, zero_is_a_value=around.is_ome()))
    taken, present, empty = fingerprint.survey(source)
    if empty:
        raise InputError(f"{source.url}/{empty} is an empty file. Restore it.")
    source = replace(source, dims=around.dims(), complete=taken["absent"] == 0, present=present * bool(taken["absent"]))
    return GivenArray(source, f"{source.dtype.name} {source.shape} {taken.get('content', source.url)}")


def given_array(location: str, check: Callable[[Array], None]) -> GivenArray:
    """`check` is given the values of a file."""
    if not is_local(location) or Path(location).is_dir() or location.lower().endswith(".zip"):
        return _store(location)
    file = GivenFile.read("file", location, Path(), LARGEST_IMAGE, "Copy it into a store with `frft-dask ingest`.")
    check(file.values)
    return GivenArray(HeldArray.holding(file.values), file.digest)
